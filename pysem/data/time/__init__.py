"""Times as people record them, and as numbers of steps."""
