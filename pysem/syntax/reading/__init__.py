"""From the characters of model text to the terms of its statements."""
