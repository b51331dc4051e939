"""Differentiable matrix functions on stacks.

A stack is an array (n_slice, rows, cols). The arguments of a function have the same number of slices, or one.
"""
