"""Smoothed states from the filter's tape.

The backward recursion for r and N (Durbin and Koopman 2012, section 6.4) gives the Rauch-Tung-Striebel
moments without inverting a predicted covariance, so that may be singular. Diffuse states are left to augmented_filter.py.
"""

import numpy as np

from pysem.runtime.jit import kernel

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
def smooth(
    y: Array, index: Array, series: Array, A: Array, Q: Array, C: Array,
    P_tape: Array, m_tape: Array, f_tape: Array, v: Array, x: Array, V_out: Array,
) -> None:  # fmt: skip
    """Turn filtered means x (n_row, n, k) into smoothed ones in place, and fill V_out (n_row, n, n).

    There is a column for each of k sets of prediction errors v (n_row, n_obs, k). The rest is as in filter.py.
    """
    n, width = A.shape[1], x.shape[2]
    r, moved = np.empty((n, width)), np.empty((n, width))
    N, old, work, k = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty(n)
    for s in range(series.shape[0]):
        r.fill(0.0)
        N.fill(0.0)
        for t in range(series[s, 1] - 1, series[s, 0] - 1, -1):
            P, V = P_tape[t], V_out[t]
            for i in range(n):  # r and N hold what the later rows say: x += P r, V = P - P N P
                for q in range(n):
                    V[i, q] = P[i, q]
                    for j in range(width):
                        x[t, i, j] += P[i, q] * r[q, j]
            _add_sandwich(V, -1.0, P, N, P, work)
            for i in range(n if t + 1 < series[s, 1] else 0):
                if P[i, i] > 0 and V[i, i] < _CANCELS * P[i, i]:
                    _rts_covariance(V, P, A[index[t + 1, 0]], Q[index[t + 1, 2]], V_out[t + 1], work)
                    break

            for col in range(y.shape[1] - 1, -1, -1):  # with L = I - k c': r = L'r + c v / f, N = L'N L + c c' / f
                if np.isnan(y[t, col]):
                    continue
                c, inverse = C[index[t, 3], col], 1.0 / f_tape[t, col]
                for i in range(n):
                    k[i] = m_tape[t, col, i] * inverse
                for j in range(width):
                    total = v[t, col, j] * inverse
                    for i in range(n):
                        total -= k[i] * r[i, j]
                    for i in range(n):
                        r[i, j] += c[i] * total
                for i in range(n):  # one side at a time, so that each removes the other's rounding error
                    total = 0.0
                    for q in range(n):
                        total += N[i, q] * k[q]
                    for q in range(n):
                        N[i, q] -= total * c[q]
                for q in range(n):
                    total = 0.0
                    for i in range(n):
                        total += k[i] * N[i, q]
                    for i in range(n):
                        N[i, q] = (N[i, q] - c[i] * total) + c[i] * c[q] * inverse

            if t > series[s, 0]:  # r = A'r, N = A'N A
                for i in range(n):
                    for q in range(n):
                        old[i, q], N[i, q] = N[i, q], 0.0
                    for j in range(width):
                        moved[i, j], r[i, j] = r[i, j], 0.0
                _add_sandwich(N, 1.0, A[index[t, 0]], old, A[index[t, 0]], work)
                for q in range(n):
                    for i in range(n):
                        for j in range(width):
                            r[i, j] += A[index[t, 0], q, i] * moved[q, j]
