"""Stability and the stationary covariance of many discrete-time systems at once, by repeated squaring."""

import numpy as np

from pysem.kernels.dense import multiply
from pysem.runtime.jit import kernel

MANY_SLICES = 8  # for fewer, LAPACK is quick enough, and needs no compiling
_SQUARINGS = 48  # enough for a root within 1e-12 of the unit circle


@kernel
def settle(A: np.ndarray, P: np.ndarray, stable: np.ndarray) -> None:
    """Flag the stable slices of A. Unless P is empty, turn its slices from Q into the sum of A^k Q A'^k."""
    n = A.shape[1]
    M, T, work, more = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    for s in range(A.shape[0]):
        stable[s] = False
        for i in range(n):
            for j in range(n):
                work[i, j] = A[s, i, j]
        for _ in range(_SQUARINGS):
            norm, trace = 0.0, 0.0
            for i in range(n):
                row = 0.0
                for j in range(n):
                    M[i, j], T[j, i] = work[i, j], work[i, j]
                    row += abs(work[i, j])
                norm, trace = max(norm, row), trace + work[i, i]
            if not abs(trace) <= n:  # the trace of a stable matrix's power is less than its size
                break
            if norm < (1e-15 if P.shape[0] else 0.99):
                stable[s] = True
                break
            if P.shape[0]:
                multiply(work, M, P[s])
                multiply(more, work, T)
                for i in range(n):
                    for j in range(n):
                        P[s, i, j] += more[i, j]
            multiply(work, M, M)
