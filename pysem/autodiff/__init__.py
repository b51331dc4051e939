"""Derivatives: autograd primitives with hand-derived adjoints, dual numbers, replay, a scalar tape, and differences."""
