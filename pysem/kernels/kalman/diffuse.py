"""The exact diffuse start (Koopman and Durbin 2000): which cells resolve it, with what gains, and the adjoint.

The infinite part of the state covariance, L L', depends on A, C and the missing pattern alone, so it is run ahead of
the filter. Each resolving cell removes exactly one column of L, so the diffuse phase ends by counting. Arguments are
as in arrays.py; `states` lists the diffuse states, which start with an identity infinite part.
"""

import numpy as np

from pysem.runtime.jit import kernel

Array = np.ndarray

# A sum this much smaller than its terms is rounding error. The test is the same in any units.
_CANCELLED = 1e-10


@kernel
def _snap(total: complex, size: float) -> complex:
    """Zero for a cancelled sum, keeping its derivative."""
    return total - total.real if abs(total.real) <= _CANCELLED * size else total


@kernel
def diffuse_fwd(
    y: Array, index: Array, series: Array, states: Array, A: Array, C: Array,
    forced: Array, gains: Array, f_inf: Array, L_after: Array,
) -> None:  # fmt: skip
    """Fill forced (n_series, n_diffuse + 1), gains (n_series, n_diffuse, n) and f_inf (n_series, n_diffuse).

    L_after (n_row, n, n_diffuse), zero on entry, gets the factor after each row's cells.
    """
    n, n_obs, n_diffuse = A.shape[1], y.shape[1], states.shape[0]
    L = np.empty((n, n_diffuse), A.dtype)
    w = np.empty(n_diffuse, A.dtype)
    work = np.empty(n, A.dtype)
    for s in range(series.shape[0]):
        for j in range(n_diffuse):
            for i in range(n):
                L[i, j] = 1.0 if i == states[j] else 0.0
        rank = n_diffuse
        for t in range(series[s, 0], series[s, 1]):
            iA, iC = index[t, 0], index[t, 3]
            for j in range(rank):
                for i in range(n):  # [1] predict: L = A L
                    total, size = 0.0, 0.0
                    if iA >= 0:
                        for q in range(n):
                            total += A[iA, i, q] * L[q, j]
                            size += abs(A[iA, i, q].real * L[q, j].real)
                    work[i] = _snap(total, size) if iA >= 0 else L[i, j]
                for i in range(n):
                    L[i, j] = work[i]
            for col in range(n_obs):
                if np.isnan(y[t, col]):
                    continue
                f, pivot = 0.0, 0  # [2] w = L'c, f = w'w
                for j in range(rank):
                    total, size = 0.0, 0.0
                    for i in range(n):
                        total += C[iC, col, i] * L[i, j]
                        size += abs(C[iC, col, i].real * L[i, j].real)
                    w[j] = _snap(total, size)
                    f += w[j] * w[j]
                    if abs(w[j].real) > abs(w[pivot].real):
                        pivot = j
                if not f.real > 0:
                    continue
                done = n_diffuse - rank
                forced[s, done] = t * n_obs + col
                f_inf[s, done] = f
                # [3] k = L w / f, and L L' -= k f k': reflect w onto the pivot's axis, and drop that column
                root = np.sqrt(f.real) if w[pivot].real > 0 else -np.sqrt(f.real)
                norm = 0.5 * (root + f / root)  # with its derivative
                for i in range(n):
                    total = 0.0
                    for j in range(rank):
                        total += L[i, j] * w[j]
                    gains[s, done, i] = total / f
                    along = (total + L[i, pivot] * norm) / (f + w[pivot] * norm)
                    for j in range(rank):
                        L[i, j] = _snap(L[i, j] - along * w[j], abs(L[i, j].real))
                    L[i, pivot] = L[i, rank - 1]
                rank -= 1
            if rank == 0:
                break
            for j in range(rank):
                for i in range(n):
                    L_after[t, i, j] = L[i, j]


@kernel
def diffuse_rev(
    n_obs: int, index: Array, series: Array, A: Array, C: Array,
    forced: Array, gains: Array, f_inf: Array, L_after: Array, gains_bar: Array, A_bar: Array, C_bar: Array,
) -> None:  # fmt: skip
    """Add to A_bar and C_bar the gradient of sum(log f_inf) + <gains_bar, gains>, working with P = L L'.

    No time passes before the first row of a series with a diffuse start.
    """
    n, n_diffuse = A.shape[1], f_inf.shape[1]
    m_bar = np.empty(n, A.dtype)
    P = np.empty((n, n), A.dtype)
    P_bar = np.empty((n, n), A.dtype)
    T = np.empty((n, n), A.dtype)
    for s in range(series.shape[0]):
        last = -1
        while forced[s, last + 1] >= 0:
            last += 1
        if last < 0:
            continue
        top = forced[s, last] // n_obs
        for t in range(top, series[s, 0] - 1, -1):
            for i in range(n):
                for j in range(n):
                    total = 0.0
                    for q in range(n_diffuse):
                        total += L_after[t, i, q] * L_after[t, j, q]
                    P[i, j] = total
                    if t == top:
                        P_bar[i, j] = 0.0
            if t < top:  # [1] the step into row t + 1
                iA = index[t + 1, 0]
                for i in range(n):
                    for j in range(n):
                        total = 0.0
                        for q in range(n):
                            total += P_bar[i, q] * A[iA, q, j]
                        T[i, j] = total
                for i in range(n):
                    for j in range(n):
                        total, back = 0.0, 0.0
                        for q in range(n):
                            total += T[i, q] * P[q, j]
                            back += A[iA, q, i] * T[q, j]
                        A_bar[iA, i, j] += 2.0 * total
                        P_bar[i, j] = back
            iC = index[t, 3]
            while last >= 0 and forced[s, last] // n_obs == t:
                col, f = forced[s, last] % n_obs, f_inf[s, last]
                f_bar = 1.0 / f
                for i in range(n):  # [3] k = m / f, P -= m m' / f
                    total = 0.0
                    for j in range(n):
                        total += P_bar[i, j] * gains[s, last, j]
                        P[i, j] += gains[s, last, i] * f * gains[s, last, j]
                    m_bar[i] = gains_bar[s, last, i] / f - 2.0 * total
                    f_bar += (total - gains_bar[s, last, i] / f) * gains[s, last, i]
                for i in range(n):  # [2] m = P c, f = c'm
                    m_bar[i] += f_bar * C[iC, col, i]
                for i in range(n):
                    total = f_bar * f * gains[s, last, i]
                    for j in range(n):
                        total += P[i, j] * m_bar[j]
                        P_bar[i, j] += 0.5 * (m_bar[i] * C[iC, col, j] + C[iC, col, i] * m_bar[j])
                    C_bar[iC, col, i] += total
                last -= 1
