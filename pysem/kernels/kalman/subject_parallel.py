"""The filter and the simulation smoother for many series side by side, for samplers.

The last axis of every array is the series, or *lane*, so each inner loop is one vector operation. A, Q and C are lists
of their cells that can be other than zero: `*_cells` (n_cell, 2) holds rows and columns, sorted by row, and the values
are (n_time, n_cell, n_lane), or (1, ...) if they do not vary in time. Q lists its lower triangle. `seen` (n_time,
n_obs, n_lane) is 1 or 0. With `still`, no time passes before the first row. Otherwise the model is that of filter.py.
"""

import numpy as np

from pysem.runtime.jit import kernel

Array = np.ndarray


@kernel
def gains(
    A_cells: Array, A: Array, Q_cells: Array, Q: Array, C_cells: Array, C: Array, R: Array, P: Array,
    seen: Array, still: bool, K: Array, F: Array,
) -> None:  # fmt: skip
    """Fill each cell's gain K (n_time, n_obs, n, n_lane) and variance F; 0 and 1 where it is missing.

    P (n, n, n_lane) enters as P0 and is overwritten. Only its lower triangle is used.
    """
    n, lanes = P.shape[0], P.shape[2]
    AP, m, f = np.empty((n, n, lanes)), np.empty((n, lanes)), np.empty(lanes)
    for t in range(seen.shape[0]):
        tA, tQ, tC, tR = t % A.shape[0], t % Q.shape[0], t % C.shape[0], t % R.shape[0]
        if t > 0 or not still:  # P = A P A' + Q
            AP.fill(0.0)
            for e in range(A_cells.shape[0]):
                i, q = A_cells[e, 0], A_cells[e, 1]
                for j in range(n):
                    high, low = max(q, j), min(q, j)
                    for w in range(lanes):
                        AP[i, j, w] += A[tA, e, w] * P[high, low, w]
            P.fill(0.0)
            for e in range(Q_cells.shape[0]):
                i, j = Q_cells[e, 0], Q_cells[e, 1]
                for w in range(lanes):
                    P[i, j, w] = Q[tQ, e, w]
            for e in range(A_cells.shape[0]):
                j, q = A_cells[e, 0], A_cells[e, 1]
                for i in range(j, n):
                    for w in range(lanes):
                        P[i, j, w] += AP[i, q, w] * A[tA, e, w]
        first = 0
        for col in range(seen.shape[1]):  # m = P c, f = c'm + r, k = m / f, P -= k m'
            stop = first
            while stop < C_cells.shape[0] and C_cells[stop, 0] == col:
                stop += 1
            m.fill(0.0)
            for e in range(first, stop):
                q = C_cells[e, 1]
                for i in range(n):
                    high, low = max(q, i), min(q, i)
                    for w in range(lanes):
                        m[i, w] += P[high, low, w] * C[tC, e, w]
            for w in range(lanes):
                f[w] = R[tR, col, w]
            for e in range(first, stop):
                q = C_cells[e, 1]
                for w in range(lanes):
                    f[w] += C[tC, e, w] * m[q, w]
            for w in range(lanes):
                F[t, col, w] = f[w] if seen[t, col, w] > 0 else 1.0
                f[w] = seen[t, col, w] / F[t, col, w]
            for i in range(n):
                for w in range(lanes):
                    K[t, col, i, w] = m[i, w] * f[w]
                for j in range(i + 1):
                    for w in range(lanes):
                        P[i, j, w] -= K[t, col, i, w] * m[j, w]
            first = stop


@kernel
def innovations(
    A_cells: Array, A: Array, c: Array, C_cells: Array, C: Array, x: Array, seen: Array, still: bool, K: Array, V: Array
) -> None:
    """V (n_time, n_obs, n_lane) enters as y - d and leaves as the prediction errors. x (n, n_lane) enters as x0."""
    n, lanes = x.shape
    moved = np.empty((n, lanes))
    for t in range(seen.shape[0]):
        tA, tc, tC = t % A.shape[0], t % c.shape[0], t % C.shape[0]
        keep = 1.0 if t == 0 and still else 0.0
        for i in range(n):
            for w in range(lanes):
                moved[i, w] = x[i, w]
                x[i, w] = keep * x[i, w] + c[tc, i, w]
        for e in range(A_cells.shape[0] if keep == 0 else 0):
            i, q = A_cells[e, 0], A_cells[e, 1]
            for w in range(lanes):
                x[i, w] += A[tA, e, w] * moved[q, w]
        e = 0
        for col in range(seen.shape[1]):
            while e < C_cells.shape[0] and C_cells[e, 0] == col:
                q = C_cells[e, 1]
                for w in range(lanes):
                    V[t, col, w] -= C[tC, e, w] * x[q, w]
                e += 1
            for w in range(lanes):
                V[t, col, w] = V[t, col, w] if seen[t, col, w] > 0 else 0.0
            for i in range(n):
                for w in range(lanes):
                    x[i, w] += K[t, col, i, w] * V[t, col, w]


@kernel
def backward(A_cells: Array, A: Array, C_cells: Array, C: Array, still: bool, K: Array, Z: Array, r: Array) -> None:
    """The smoother's r (n_time + 1, n, n_lane), zero on entry, from Z = V / F, which is overwritten.

    The smoothed noise of the step into row t is Q r[t + 1], and the smoothed start is x0 + P0 r[0].
    """
    n, lanes = r.shape[1], r.shape[2]
    for t in range(Z.shape[0] - 1, -1, -1):
        tA, tC, e = t % A.shape[0], t % C.shape[0], C_cells.shape[0] - 1
        for col in range(Z.shape[1] - 1, -1, -1):  # r += c (v / f - k'r)
            for i in range(n):
                for w in range(lanes):
                    Z[t, col, w] -= K[t, col, i, w] * r[t + 1, i, w]
            while e >= 0 and C_cells[e, 0] == col:
                q = C_cells[e, 1]
                for w in range(lanes):
                    r[t + 1, q, w] += C[tC, e, w] * Z[t, col, w]
                e -= 1
        if t == 0 and still:
            for i in range(n):
                for w in range(lanes):
                    r[0, i, w] = r[1, i, w]
        else:
            for e in range(A_cells.shape[0]):  # r = A'r
                i, q = A_cells[e, 0], A_cells[e, 1]
                for w in range(lanes):
                    r[t, q, w] += A[tA, e, w] * r[t + 1, i, w]


@kernel
def forward(A_cells: Array, A: Array, still: bool, x: Array) -> None:
    """x[t + 1] += A x[t] in place, where x (n_time + 1, n, n_lane) enters as the start and each row's own push."""
    for t in range(x.shape[0] - 1):
        if t == 0 and still:
            for i in range(x.shape[1]):
                for w in range(x.shape[2]):
                    x[1, i, w] += x[0, i, w]
            continue
        tA = t % A.shape[0]
        for e in range(A_cells.shape[0]):
            i, q = A_cells[e, 0], A_cells[e, 1]
            for w in range(x.shape[2]):
                x[t + 1, i, w] += A[tA, e, w] * x[t, q, w]


@kernel
def add_product(M_cells: Array, M: Array, x: Array, out: Array) -> None:
    """out[t] += M[t] x[t]."""
    for t in range(x.shape[0]):
        tM = t % M.shape[0]
        for e in range(M_cells.shape[0]):
            i, q = M_cells[e, 0], M_cells[e, 1]
            for w in range(x.shape[2]):
                out[t, i, w] += M[tM, e, w] * x[t, q, w]
