"""The Kalman filter, one observed cell at a time, and its adjoint (Durbin and Koopman 2012, section 6.4).

    x[t] = A x[t-1] + c + N(0, Q)        y[t] = C x[t] + d + N(0, R), R diagonal

Every matrix is a stack (n_slice, rows, cols). `index[t]` holds row t's slice of A, c, Q, C, d and R, in that order;
a slice of -1 for A means that no time passes before the row, so only c is added. `series[s]` holds a series' first
row, the row after its last, and its slices of x0 and P0. A missing cell of y is NaN.

Cells that resolve a diffuse direction are updated with a gain found in advance (see diffuse.py): `forced[s]` lists
them as row * n_obs + column, closed by -1, and `gains[s]` holds their gains.

c, d and x0 have W columns, which share the covariances. The first is the model's. Any others see data of zero, so if
they hold its derivatives in some parameters, their errors are the derivatives of its errors.
"""

import numpy as np

from pysem.kernels.gaussian import SINGULAR
from pysem.kernels.jit import Size, sized

Array = np.ndarray

# P - m m'/f loses digits as r/f shrinks. Below this ratio a second, Joseph-form step restores them.
_CANCELS = 1e-4


@sized
def filter_fwd(
    size: Size, width: Size, y: Array, index: Array, series: Array, forced: Array, gains: Array,
    A: Array, c: Array, Q: Array, C: Array, d: Array, R: Array, x0: Array, P0: Array,
    x_tape: Array, P_tape: Array, m_tape: Array, f_tape: Array, v_tape: Array,
) -> int:  # fmt: skip
    """Fill the tape. Returns -1, or the first cell whose prediction variance is not positive. Such a cell gets a
    variance of NaN and ends its series.

    x_tape (n_row, n, W), P_tape (n_row, n, n): filtered moments. For each observed cell, m_tape (n_row, n_obs, n): its
    covariance with the state; f_tape (n_row, n_obs), v_tape (n_row, n_obs, W): its prediction variance and errors.
    """
    n, W, n_obs = len(size), len(width), y.shape[1]
    zero = A.dtype.type(0)
    x = np.empty((n, W), A.dtype)
    moved = np.empty((n, W), A.dtype)
    k = np.empty(n, A.dtype)
    work = np.empty(n, A.dtype)
    P = np.empty((n, n), A.dtype)
    AP = np.empty((n, n), A.dtype)
    prior = np.empty(n)
    failed = -1
    for s in range(series.shape[0]):
        for i in range(n):
            for w in range(W):
                x[i, w] = x0[series[s, 2], i, w]
            for j in range(n):
                P[i, j] = 0.5 * (P0[series[s, 3], i, j] + P0[series[s, 3], j, i])
        n_forced, alive = 0, True
        for t in range(series[s, 0], series[s, 1]):
            iA, ic, iQ, iC, id_, iR = index[t, 0], index[t, 1], index[t, 2], index[t, 3], index[t, 4], index[t, 5]
            if iA >= 0:  # [1] predict: x = A x + c, P = A P A' + Q
                for i in range(n):
                    for w in range(W):
                        moved[i, w] = zero
                    for j in range(n):
                        AP[i, j] = zero
                    for q in range(n):
                        a = A[iA, i, q]
                        if a != 0:
                            for w in range(W):
                                moved[i, w] += a * x[q, w]
                            for j in range(n):
                                AP[i, j] += a * P[q, j]
                for i in range(n):
                    for w in range(W):
                        x[i, w] = moved[i, w]
                    for j in range(i + 1):
                        total = 0.5 * (Q[iQ, i, j] + Q[iQ, j, i])
                        for q in range(n):
                            total += AP[i, q] * A[iA, j, q]
                        P[i, j] = total
                        P[j, i] = total
            for i in range(n):
                for w in range(W):
                    x[i, w] += c[ic, i, w]
                prior[i] = abs(P[i, i].real)

            for col in range(n_obs):
                if np.isnan(y[t, col]):
                    continue
                # [2] score: m = P c, f = c'm + r, v = y - d - c'x, with c this cell's row of C
                r = R[iR, col, col]
                f = r
                for i in range(n):
                    total = zero
                    for j in range(n):
                        total += P[i, j] * C[iC, col, j]
                    m_tape[t, col, i] = total
                    f += C[iC, col, i] * total
                f_tape[t, col] = f
                for w in range(W):
                    v = (0.0 if w else y[t, col]) - d[id_, col, w]
                    for i in range(n):
                        v -= C[iC, col, i] * x[i, w]
                    v_tape[t, col, w] = v

                # [3] the gain: k = m / f, unless it is given
                given = forced[s, n_forced] == t * n_obs + col
                if given:
                    for i in range(n):
                        k[i] = gains[s, n_forced, i]
                    n_forced += 1
                else:
                    floor = 0.0
                    if r.real <= 0:
                        for i in range(n):
                            floor += SINGULAR * C[iC, col, i].real * C[iC, col, i].real * prior[i]
                    if not f.real > floor:
                        failed, alive = t * n_obs + col if failed < 0 else failed, False
                        f_tape[t, col] = np.nan
                        break
                    inverse = 1.0 / f
                    for i in range(n):
                        k[i] = m_tape[t, col, i] * inverse

                # [4] update: x += k v, P = (I - k c') P (I - k c')' + k r k', which is P - k m' if k = m / f
                for i in range(n):
                    for w in range(W):
                        x[i, w] += k[i] * v_tape[t, col, w]
                    for j in range(n):
                        P[i, j] -= k[i] * m_tape[t, col, j]
                if given or r.real < _CANCELS * f.real:
                    for i in range(n):
                        total = zero
                        for j in range(n):
                            total += P[i, j] * C[iC, col, j]
                        work[i] = total - r * k[i]
                    for i in range(n):
                        for j in range(i + 1):
                            total = 0.5 * ((P[i, j] - work[i] * k[j]) + (P[j, i] - work[j] * k[i]))
                            P[i, j] = total
                            P[j, i] = total

            if not alive:
                break
            for i in range(n):
                for w in range(W):
                    x_tape[t, i, w] = x[i, w]
                for j in range(n):
                    P_tape[t, i, j] = P[i, j]
    return failed


@sized
def filter_rev(
    size: Size, width: Size, y: Array, index: Array, series: Array, forced: Array, gains: Array,
    A: Array, C: Array, x0: Array, P0: Array,
    x_tape: Array, P_tape: Array, m_tape: Array, f_tape: Array, v_tape: Array, weights: Array, gains_bar: Array,
    A_bar: Array, c_bar: Array, Q_bar: Array, C_bar: Array, d_bar: Array, R_bar: Array, x0_bar: Array, P0_bar: Array,
) -> None:  # fmt: skip
    """Add to each `_bar` the gradient of the sum of log f + v M v' / f over the cells that are not forced.

    M is the series' slice of `weights` (n_series or 1, W, W).
    The moments before each cell are recovered by undoing its update, so the tape needs them only once a row.
    """
    n, W, n_obs = len(size), len(width), y.shape[1]
    zero = A.dtype.type(0)
    x = np.empty((n, W), A.dtype)
    x_bar = np.empty((n, W), A.dtype)
    moved = np.empty((n, W), A.dtype)
    v_bar = np.empty(W, A.dtype)
    k = np.empty(n, A.dtype)
    g = np.empty(n, A.dtype)
    m_bar = np.empty(n, A.dtype)
    P = np.empty((n, n), A.dtype)
    P_bar = np.empty((n, n), A.dtype)  # kept symmetric
    T = np.empty((n, n), A.dtype)
    for s in range(series.shape[0]):
        first, stop = series[s, 0], series[s, 1]
        if stop == first:
            continue
        last_forced, iM = -1, min(s, weights.shape[0] - 1)
        while forced[s, last_forced + 1] >= 0:
            last_forced += 1
        for i in range(n):
            for w in range(W):
                x[i, w], x_bar[i, w] = x_tape[stop - 1, i, w], zero
            for j in range(n):
                P[i, j] = P_tape[stop - 1, i, j]
                P_bar[i, j] = zero
        for t in range(stop - 1, first - 1, -1):
            iA, ic, iQ, iC, id_, iR = index[t, 0], index[t, 1], index[t, 2], index[t, 3], index[t, 4], index[t, 5]
            for col in range(n_obs - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                f = f_tape[t, col]
                given = last_forced >= 0 and forced[s, last_forced] == t * n_obs + col
                inverse = zero if given else 1.0 / f
                for i in range(n):
                    k[i] = gains[s, last_forced, i] if given else m_tape[t, col, i] * inverse

                # [4] as x += k v, P += k f k' - k m' - m k', which holds for any gain
                f_bar = inverse
                for w in range(W):
                    z = zero
                    for q in range(W):
                        z += weights[iM, w, q] * v_tape[t, col, q]
                    z *= inverse
                    total = 2.0 * z
                    for i in range(n):
                        total += x_bar[i, w] * k[i]
                    v_bar[w] = total
                    f_bar -= v_tape[t, col, w] * inverse * (total - z)
                for i in range(n):
                    total, pull = zero, zero
                    for j in range(n):
                        total += P_bar[i, j] * k[j]
                    for w in range(W):
                        pull += x_bar[i, w] * v_tape[t, col, w]
                        x[i, w] -= k[i] * v_tape[t, col, w]
                    g[i], m_bar[i] = total, pull
                    f_bar += total * k[i]
                # [3] k_bar = x_bar v' + 2 P_bar (k f - m), whose second term is zero if k = m / f
                if given:
                    for i in range(n):
                        total = zero
                        for j in range(n):
                            total += P_bar[i, j] * m_tape[t, col, j]
                            P[i, j] += (m_tape[t, col, i] - k[i] * f) * k[j]
                        gains_bar[s, last_forced, i] = m_bar[i] + 2.0 * (g[i] * f - total)
                    last_forced -= 1
                # [2]
                for i in range(n):
                    m_bar[i] = m_bar[i] * inverse - 2.0 * g[i] + f_bar * C[iC, col, i]
                for i in range(n):
                    total = f_bar * m_tape[t, col, i]
                    for w in range(W):
                        total -= v_bar[w] * x[i, w]
                        x_bar[i, w] -= v_bar[w] * C[iC, col, i]
                    for j in range(n):
                        P[i, j] += k[i] * m_tape[t, col, j]
                        total += P[i, j] * m_bar[j]
                        P_bar[i, j] += 0.5 * (m_bar[i] * C[iC, col, j] + C[iC, col, i] * m_bar[j])
                    C_bar[iC, col, i] += total
                R_bar[iR, col, col] += f_bar
                for w in range(W):
                    d_bar[id_, col, w] -= v_bar[w]

            # [1] with x and P the moments that the step started from
            for i in range(n):
                for w in range(W):
                    c_bar[ic, i, w] += x_bar[i, w]
                    x[i, w] = x_tape[t - 1, i, w] if t > first else x0[series[s, 2], i, w]
                for j in range(n):
                    if t > first:
                        P[i, j] = P_tape[t - 1, i, j]
                    else:
                        P[i, j] = 0.5 * (P0[series[s, 3], i, j] + P0[series[s, 3], j, i])
            if iA < 0:
                continue
            for i in range(n):
                for w in range(W):
                    moved[i, w] = x_bar[i, w]
                for j in range(n):
                    Q_bar[iQ, i, j] += P_bar[i, j]
                    total = zero
                    for q in range(n):
                        total += P_bar[i, q] * A[iA, q, j]
                    T[i, j] = total
            for i in range(n):
                for w in range(W):
                    x_bar[i, w] = zero
                for j in range(n):
                    total, pull = zero, zero
                    for w in range(W):
                        x_bar[i, w] += A[iA, j, i] * moved[j, w]
                        pull += moved[i, w] * x[j, w]
                    for q in range(n):
                        total += T[i, q] * P[j, q]
                    A_bar[iA, i, j] += pull + 2.0 * total
                for j in range(i + 1):
                    total = zero
                    for q in range(n):
                        total += A[iA, q, i] * T[q, j]
                    P_bar[i, j] = total
                    P_bar[j, i] = total
        for i in range(n):
            for w in range(W):
                x0_bar[series[s, 2], i, w] += x_bar[i, w]
            for j in range(n):
                P0_bar[series[s, 3], i, j] += P_bar[i, j]
