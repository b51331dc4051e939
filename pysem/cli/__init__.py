"""The pysem command."""
