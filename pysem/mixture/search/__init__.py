"""The search for the best of a mixture's many optima."""
