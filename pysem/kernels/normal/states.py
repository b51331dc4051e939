"""The steps of a plain Kalman filter, on S (n + 1, n): the state's covariance, and then its mean."""

import numpy as np

from pysem.runtime.jit import step

Array = np.ndarray


@step
def begin(S: Array, x0: Array, P0: Array, mean: int, cov: int) -> None:
    n = S.shape[1]
    for a in range(n):
        S[n, a] = x0[mean, a, 0]
        for b in range(n):
            S[a, b] = P0[cov, a, b]


@step
def advance(S: Array, work: Array, A: Array, c: Array, Q: Array, slices: Array, i: int) -> None:
    """x = A x + c and P = A P A' + Q, for row i."""
    n, at = S.shape[1], slices[i, 0]
    for a in range(n + 1):
        for b in range(n):
            total = 0.0
            for e in range(n):
                total += S[a, e] * A[at, b, e]
            work[a, b] = total
    for a in range(n):
        S[n, a] = (work[n, a] if at >= 0 else S[n, a]) + c[slices[i, 1], a, 0]
        for b in range(n if at >= 0 else 0):
            total = Q[slices[i, 2], a, b]
            for e in range(n):
                total += A[at, a, e] * work[e, b]
            S[a, b] = total


@step
def retreat(S: Array, work: Array, A: Array, at: int) -> None:
    """The adjoint of `advance` in S. `work` is left with the old S times A."""
    n = S.shape[1]
    for a in range(n + 1):
        for b in range(n):
            total = 0.0
            for e in range(n):
                total += S[a, e] * A[at, e, b]
            work[a, b] = total
    for a in range(n):
        S[n, a] = work[n, a]
        for b in range(n):
            total = 0.0
            for e in range(n):
                total += A[at, e, a] * work[e, b]
            S[a, b] = total


@step
def predict(S: Array, k: Array, C: Array, at: int, j: int) -> tuple[float, float]:
    """The mean and the variance of column j of C x; k gets its covariances with x."""
    n, m, f = S.shape[1], 0.0, 0.0
    for a in range(n):
        total = 0.0
        for b in range(n):
            total += S[a, b] * C[at, j, b]
        k[a], m, f = total, m + C[at, j, a] * S[n, a], f + C[at, j, a] * total
    return m, f


@step
def update(S: Array, k: Array, error: float, precision: float) -> None:
    n = S.shape[1]
    for a in range(n):
        S[n, a] += k[a] * error * precision
        for b in range(n):
            S[a, b] -= k[a] * k[b] * precision
