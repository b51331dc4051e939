"""Smoothed states from the filter's tape.

The backward recursion for r and N (Durbin and Koopman 2012, sections 5.3 and 6.4) gives the Rauch-Tung-Striebel
moments without inverting a predicted covariance, so that may be singular. In the diffuse phase r and N are series in
1 / kappa, kept as r[0], r[1] and N[0], N[1], N[2].
"""

import numpy as np

from pysem.kernels.jit import kernel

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
def _pull_back(
    r: Array, N: Array, orders: int, L0: Array, L1: Array, mixed: bool | np.bool_, old: Array, work: Array
) -> None:
    """r = L' r and N = L' N L, term by term, for L = L0 + L1 / kappa (L1 counts only if `mixed`)."""
    n = L0.shape[0]
    for order in range(orders - 1, -1, -1):  # downwards, so that lower orders are still the old ones
        for i in range(n):
            work[0, i] = 0.0
            for j in range(n):
                work[0, i] += L0[j, i] * r[order, j]
                if mixed and order == 1:
                    work[0, i] += L1[j, i] * r[0, j]
                old[i, j] = N[order, i, j]
                N[order, i, j] = 0.0
        for i in range(n):
            r[order, i] = work[0, i]
        _add_sandwich(N[order], 1.0, L0, old, L0, work)
        if mixed and order > 0:
            _add_sandwich(N[order], 1.0, L1, N[order - 1], L0, work)
            _add_sandwich(N[order], 1.0, L0, N[order - 1], L1, work)
        if mixed and order == 2:
            _add_sandwich(N[2], 1.0, L1, N[0], L1, work)


@kernel
def smooth(
    y: Array, index: Array, series: Array, forced: Array, gains: Array, f_inf: Array, A: Array, Q: Array, C: Array,
    x_tape: Array, P_tape: Array, m_tape: Array, f_tape: Array, v_tape: Array, P_inf: Array,
    x_out: Array, V_out: Array, V_inf: Array,
) -> None:  # fmt: skip
    """Fill x_out (n_row, n) and V_out (n_row, n, n); other arguments as in filter.py and diffuse.py.

    P_inf is the infinite part of each row's filtered covariance, and V_inf gets what smoothing leaves of it; both are
    empty with no diffuse state.
    """
    n, n_obs = A.shape[1], y.shape[1]
    r, N = np.empty((3, n)), np.empty((3, n, n))
    L0, L1, old, work = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    for s in range(series.shape[0]):
        last = -1
        while forced[s, last + 1] >= 0:
            last += 1
        for order in range(3):
            for i in range(n):
                r[order, i] = 0.0
                for j in range(n):
                    N[order, i, j] = 0.0
        orders = 1  # 3 once the backward pass has met a diffuse cell
        for t in range(series[s, 1] - 1, series[s, 0] - 1, -1):
            P, V = P_tape[t], V_out[t]
            for i in range(n):  # r and N hold what the later rows say
                x_out[t, i] = x_tape[t, i]
                for j in range(n):
                    x_out[t, i] += P[i, j] * r[0, j]
                    V[i, j] = P[i, j]
                    if P_inf.shape[0]:
                        x_out[t, i] += P_inf[t, i, j] * r[1, j]
                        V_inf[t, i, j] = P_inf[t, i, j]
            _add_sandwich(V, -1.0, P, N[0], P, work)
            if orders == 3:
                _add_sandwich(V, -1.0, P_inf[t], N[1], P, work)
                _add_sandwich(V, -1.0, P, N[1], P_inf[t], work)
                _add_sandwich(V, -1.0, P_inf[t], N[2], P_inf[t], work)
                _add_sandwich(V_inf[t], -1.0, P_inf[t], N[1], P_inf[t], work)
            elif t + 1 < series[s, 1]:
                for i in range(n):
                    if P[i, i] > 0 and V[i, i] < _CANCELS * P[i, i]:
                        _rts_covariance(V, P, A[index[t + 1, 0]], Q[index[t + 1, 2]], V_out[t + 1], work)
                        break

            iC = index[t, 3]
            for col in range(n_obs - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                f = f_tape[t, col]
                given = last >= 0 and forced[s, last] == t * n_obs + col
                inverse = 1.0 / (f_inf[s, last] if given else f)
                for i in range(n):
                    k = gains[s, last, i] if given else m_tape[t, col, i] * inverse
                    for j in range(n):
                        L0[i, j] = (1.0 if i == j else 0.0) - k * C[iC, col, j]
                        L1[i, j] = (k * f - m_tape[t, col, i]) * inverse * C[iC, col, j]
                if given:
                    orders, last = 3, last - 1
                _pull_back(r, N, orders, L0, L1, given, old, work)
                order = 1 if given else 0
                for i in range(n):
                    r[order, i] += C[iC, col, i] * v_tape[t, col] * inverse
                    for j in range(n):
                        outer = C[iC, col, i] * C[iC, col, j] * inverse
                        N[order, i, j] += outer
                        if given:
                            N[2, i, j] -= outer * f * inverse
            if t > series[s, 0]:  # a literal False would compile the callee a second time
                _pull_back(r, N, orders, A[index[t, 0]], L1, np.bool_(False), old, work)
