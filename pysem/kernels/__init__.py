"""Compiled recursions on plain arrays, their adjoints, and the glue that makes them autograd primitives."""
