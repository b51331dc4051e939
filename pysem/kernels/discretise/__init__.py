"""A linear system over an interval of time, and in the long run."""
