"""The state recursion of a simulation."""

import numpy as np

from pysem.runtime.jit import kernel


@kernel
def propagate(A: np.ndarray, A_slice: np.ndarray, series: np.ndarray, start: np.ndarray, x: np.ndarray) -> None:
    """x[t] += A x[t-1] in place, where x (n_row, n) holds each row's input and noise on entry.

    start (n_series, n) stands for x[t-1] at a series' first row. A slice of -1 is the identity, as in arrays.py.
    """
    n = x.shape[1]
    for s in range(series.shape[0]):
        for t in range(series[s, 0], series[s, 1]):
            before = x[t - 1] if t > series[s, 0] else start[s]
            for i in range(n):
                if A_slice[t] < 0:
                    x[t, i] += before[i]
                else:
                    for j in range(n):
                        x[t, i] += A[A_slice[t], i, j] * before[j]
