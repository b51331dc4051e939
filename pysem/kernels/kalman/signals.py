"""From the filter's tape to what the data say about each observed cell; arguments are as in filter.py."""

import numpy as np

from pysem.runtime.jit import kernel

Array = np.ndarray


@kernel
def disturbances(
    y: Array, index: Array, series: Array, A: Array, C: Array, m: Array, f: Array, v: Array, u: Array, D: Array
) -> None:
    """With S the covariance of the data: u = inv(S) (data - mean) by column and, unless empty, D = diag(inv(S)).

    Both are zero on entry. A cell's error has the smoothed mean R u, and the variance R - R D R (Durbin and Koopman
    2012, section 4.5).
    """
    n, W = A.shape[1], v.shape[2]
    r, moved = np.empty((n, W)), np.empty((n, W))
    N, T, Nk = np.empty((n, n)), np.empty((n, n)), np.empty(n)
    size = n if D.shape[0] else 0
    for s in range(series.shape[0]):
        r.fill(0.0)
        N.fill(0.0)
        for t in range(series[s, 1] - 1, series[s, 0] - 1, -1):
            for col in range(y.shape[1] - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                c, inverse, u_cell = C[index[t, 3], col], 1.0 / f[t, col], u[t, col]
                for w in range(W):
                    u_cell[w] = v[t, col, w] * inverse
                for i in range(n):
                    k = m[t, col, i] * inverse
                    for w in range(W):
                        u_cell[w] -= k * r[i, w]
                for i in range(n):
                    if c[i] != 0:
                        for w in range(W):
                            r[i, w] += c[i] * u_cell[w]
                total = inverse
                for i in range(size):
                    Nk[i] = 0.0
                    for j in range(n):
                        Nk[i] += N[i, j] * m[t, col, j] * inverse
                    total += Nk[i] * m[t, col, i] * inverse
                for i in range(size):
                    D[t, col] = total
                    for j in range(n):
                        N[i, j] += c[i] * (total * c[j] - Nk[j]) - Nk[i] * c[j]
            if index[t, 0] < 0 or t == series[s, 0]:
                continue
            moved.fill(0.0)  # r = A'r, N = A'N A
            T.fill(0.0)
            for q in range(n):
                for i in range(n):
                    a = A[index[t, 0], q, i]
                    if a != 0:
                        for w in range(W):
                            moved[i, w] += a * r[q, w]
                        for j in range(size):
                            T[j, i] += a * N[q, j]
            r, moved = moved, r
            N.fill(0.0)
            for q in range(size):
                for i in range(n):
                    a = A[index[t, 0], q, i]
                    if a != 0:
                        for j in range(n):
                            N[i, j] += a * T[q, j]


@kernel
def add_products(series: Array, f: Array, a: Array, b: Array, out: Array) -> None:
    """out[s] += the sum of a'b / f over the cells of series s. a and b are (n_row, n_obs, any)."""
    for s in range(series.shape[0]):
        sums = out[s]
        for t in range(series[s, 0], series[s, 1]):
            for col in range(f.shape[1]):
                inverse = 1.0 / f[t, col]
                for i in range(a.shape[2]):
                    z = a[t, col, i] * inverse
                    for j in range(b.shape[2] if z != 0 else 0):
                        sums[i, j] += z * b[t, col, j]
