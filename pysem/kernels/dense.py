"""Products of small square matrices, for other kernels."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from pysem.runtime.jit import step

Array = np.ndarray


@step
def multiply(out: Array, a: Array, b: Array) -> None:
    """out = a b, skipping a's zeros."""
    n = a.shape[0]
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for q in range(n):
            factor = a[i, q]
            if factor != 0:
                for j in range(n):
                    out[i, j] += factor * b[q, j]


@step
def transpose(out: Array, a: Array) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[0]):
            out[i, j] = a[j, i]


def multiply_large(out: Array, a: Array, b: Array) -> None:
    """`multiply`, or by BLAS if that knows their type and `a` has few zeros."""
    filled = 0
    for i in range(a.shape[0]):
        for q in range(a.shape[0]):
            filled += a[i, q] != 0
    if 6 * filled > a.size:
        np.dot(a, b, out)
    else:
        multiply(out, a, b)


@overload(multiply_large, strict=False)
def _for_type(out: Any, a: Any, b: Any) -> Any:
    return multiply_large if isinstance(out.dtype, types.Number) else multiply
