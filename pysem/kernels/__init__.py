"""Compiled recursions on plain arrays, each with its adjoint."""
