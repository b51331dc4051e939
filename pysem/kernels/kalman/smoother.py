"""The smoother: what all of a series' data say about its states, and about each cell's error.

The backward recursion for r and N (Durbin and Koopman 2012, sections 4.5 and 6.4) gives the Rauch-Tung-Striebel
moments without inverting a predicted covariance, so that may be singular. For diffuse states see augmented_filter.py.
"""

import numpy as np

from pysem.kernels.kalman.arrays import Filtered, Observations, System
from pysem.runtime.jit import kernel, step

Array = np.ndarray

_CANCELS = 1e-4  # P - P N P loses digits once it is this much smaller than P, as it is under a huge P0
_DEPENDENT = 1e-13  # a pivot this much smaller than its variance marks a state that the ones before it determine


@kernel
def _add_sandwich(out: Array, sign: float, left: Array, middle: Array, right: Array, work: Array) -> None:
    """out += sign * left' middle right."""
    n = out.shape[0]
    for i in range(n):
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += middle[i, q] * right[q, j]
            work[i, j] = sign * total
    for q in range(n):
        for i in range(n):
            if left[q, i] != 0:
                for j in range(n):
                    out[i, j] += left[q, i] * work[q, j]


@kernel
def _rts_covariance(V: Array, P: Array, A: Array, Q: Array, V_next: Array, work: Array) -> None:
    """V = (I - J A) P (I - J A)' + J (Q + V_next) J' with gain J = P A' inv(A P A' + Q): a sum of positive terms."""
    n = V.shape[0]
    S, J, M = np.empty((n, n)), np.zeros((n, n)), np.empty((n, n))  # J and M hold transposes
    floor = np.empty(n)
    for i in range(n):
        for j in range(n):
            for q in range(n):
                J[i, j] += A[i, q] * P[q, j]
        for j in range(n):
            S[i, j] = Q[i, j]
            for q in range(n):
                S[i, j] += J[i, q] * A[j, q]
        floor[i] = _DEPENDENT * abs(S[i, i])
    for q in range(n):  # Gauss-Jordan, passing over dependent states
        scale = 1.0 / S[q, q] if abs(S[q, q]) > floor[q] else 0.0
        for j in range(n):
            S[q, j] *= scale
            J[q, j] *= scale
        for i in range(n):
            factor = S[i, q] if i != q else 0.0
            for j in range(n):
                S[i, j] -= factor * S[q, j]
                J[i, j] -= factor * J[q, j]
    for i in range(n):
        for j in range(n):
            V[i, j] = 0.0
            S[i, j] = Q[i, j] + V_next[i, j]
            M[i, j] = 1.0 if i == j else 0.0
            for q in range(n):
                M[i, j] -= A[q, i] * J[q, j]
    _add_sandwich(V, 1.0, M, P, M, work)
    _add_sandwich(V, 1.0, J, S, J, work)


@kernel
def _smooth_state(r: Array, N: Array, P: Array, x: Array, V: Array, work: Array) -> bool:
    """x += P r and V = P - P N P. Returns whether that has cancelled."""
    for i in range(P.shape[0]):
        for q in range(P.shape[0]):
            V[i, q] = P[i, q]
            for w in range(x.shape[1]):
                x[i, w] += P[i, q] * r[q, w]
    _add_sandwich(V, -1.0, P, N, P, work)
    cancelled = False
    for i in range(P.shape[0]):
        cancelled |= P[i, i] > 0 and V[i, i] < _CANCELS * P[i, i]
    return cancelled


@step
def _cell_cov_rev(h: Array, k: Array, inverse: float, N: Array) -> float:
    """N = L'N L + h h' / f with L = I - k h', one side at a time, so that each removes the other's rounding error.

    Returns 1 / f + k'N k, of N as it was.
    """
    n, precision = len(k), inverse
    for i in range(n):
        total = 0.0
        for q in range(n):
            total += N[i, q] * k[q]
        precision += k[i] * total
        for q in range(n):
            N[i, q] -= total * h[q]
    for q in range(n):
        total = 0.0
        for i in range(n):
            total += k[i] * N[i, q]
        for i in range(n):
            N[i, q] = (N[i, q] - h[i] * total) + h[i] * h[q] * inverse
    return precision


@step
def _times_transposed(A: Array, M: Array, out: Array) -> None:
    """out = M'A, over the cells of A that are not zero."""
    out.fill(0.0)
    for q in range(A.shape[0]):
        for i in range(A.shape[0]):
            if A[q, i] != 0:
                for j in range(M.shape[1]):
                    out[j, i] += A[q, i] * M[q, j]


@kernel
def _backwards(data: Observations, system: System, filtered: Filtered, V: Array | None, u: Array, D: Array) -> None:
    """Fills u, and D unless it is empty. With a V for their covariances, it also smooths the means in place."""
    (y, slices, series), (x, P, m, f, v), A = data, filtered, system.A
    n, W, with_N = A.shape[1], v.shape[2], V is not None or len(D) > 0
    r, moved, N, work, k = np.empty((n, W)), np.empty((W, n)), np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for s in range(series.shape[0]):
        r.fill(0.0)
        N.fill(0.0)
        for t in range(series[s, 1] - 1, series[s, 0] - 1, -1):  # r and N hold what the later rows say
            if V is not None:  # noqa: SIM102  Numba leaves the branch out only if this test stands alone
                if _smooth_state(r, N, P[t], x[t], V[t], work) and t + 1 < series[s, 1]:
                    _rts_covariance(V[t], P[t], A[slices[t + 1, 0]], system.Q[slices[t + 1, 2]], V[t + 1], work)
            for col in range(y.shape[1] - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                h, inverse = system.C[slices[t, 3], col], 1.0 / f[t, col]
                for w in range(W):  # u = v / f - k'r, and r += h u
                    u[t, col, w] = v[t, col, w] * inverse
                for i in range(n):
                    k[i] = m[t, col, i] * inverse
                    for w in range(W):
                        u[t, col, w] -= k[i] * r[i, w]
                for i in range(n):
                    if h[i] != 0:
                        for w in range(W):
                            r[i, w] += h[i] * u[t, col, w]
                if with_N:
                    precision = _cell_cov_rev(h, k, inverse, N)
                    if len(D):
                        D[t, col] = precision
            if t > series[s, 0] and slices[t, 0] >= 0:  # r = A'r, N = A'N A
                _times_transposed(A[slices[t, 0]], r, moved)
                for i in range(n):
                    for w in range(W):
                        r[i, w] = moved[w, i]
                if with_N:
                    _times_transposed(A[slices[t, 0]], N, work)
                    _times_transposed(A[slices[t, 0]], work, N)


def smoothed_states(data: Observations, system: System, filtered: Filtered) -> tuple[Array, Array]:
    """Their means (n_row, n, W) and covariances (n_row, n, n)."""
    x, V = filtered.x.copy(), np.empty_like(filtered.P)
    _backwards(data, system, filtered._replace(x=x), V, np.empty(filtered.v.shape), filtered.f[:0])
    return x, V


def disturbances(data: Observations, system: System, filtered: Filtered, D: Array | None = None) -> Array:
    """With S the covariance of the data: u = inv(S) (data - mean) for each column. Any D (zero) gets diag(inv(S)).

    A cell's error has the smoothed mean R u, and the variance R - R D R.
    """
    _backwards(data, system, filtered, None, u := np.zeros(filtered.v.shape), filtered.f[:0] if D is None else D)
    return u
