"""Slow, obviously right versions of what pysem computes. They share no code with it."""
