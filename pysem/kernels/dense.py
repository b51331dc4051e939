"""Products of small square matrices, for other kernels."""

from functools import partial
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from pysem.runtime.jit import kernel, step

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


@partial(kernel, reorder=True)
def invert(stack: Array, scales: Array, log_det: Array) -> None:
    """Each matrix in place, by Gauss and Jordan, with pivots that are largest once the rows are times `scales`.

    The log of a negative determinant is NaN. `scales` is overwritten.
    """
    n, order, pivot_row = stack.shape[1], np.empty(stack.shape[1], np.int64), np.empty(stack.shape[1])
    for s in range(stack.shape[0]):
        a, sign, log_det[s] = stack[s], 1.0, 0.0
        for k in range(n):
            best = k
            for i in range(k + 1, n):
                best = i if abs(a[i, k]) * scales[s, i] > abs(a[best, k]) * scales[s, best] else best
            order[k], pivot, scales[s, best] = best, a[best, k], scales[s, k]
            sign, log_det[s] = sign * np.sign(pivot) * (1 if best == k else -1), log_det[s] + np.log(abs(pivot))
            a[best, k], scale = 1.0, 1.0 / pivot
            for j in range(n):
                pivot_row[j] = a[best, j] * scale
            for j in range(n):
                a[best, j] = a[k, j]
            for i in range(n):
                factor, a[i, k] = a[i, k], 0.0
                for j in range(n):
                    a[i, j] -= factor * pivot_row[j]
            for j in range(n):
                a[k, j] = pivot_row[j]
        for k in range(n - 1, -1, -1):
            for i in range(n if order[k] != k else 0):
                a[i, k], a[i, order[k]] = a[i, order[k]], a[i, k]
        log_det[s] = log_det[s] if sign > 0 else np.nan
