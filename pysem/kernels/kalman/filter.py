"""The Kalman filter, one observed cell at a time, and its adjoint (Durbin and Koopman 2012, section 6.4).

    x[t] = A x[t-1] + c + N(0, Q)        y[t] = C x[t] + d + N(0, R), R diagonal

Every matrix is a stack (n_slice, rows, cols). `index[t]` holds row t's slice of A, c, Q, C, d and R, in that order;
a slice of -1 for A means that no time passes before the row, so only c is added. `series[s]` holds a series' first
row, the row after its last, and its slices of x0 and P0. A missing cell of y is NaN.

Cells that resolve a diffuse direction are updated with a gain found in advance (see diffuse.py): `forced[s]` lists
them as row * n_obs + column, closed by -1, and `gains[s]` holds their gains.

c, d and x0 have W columns, which share the covariances. The first is the model's. Any others see data of zero, so if
they hold its derivatives in some parameters, their errors are the derivatives of its errors.

With a `plan` (see sharing.py) a row may borrow the covariances of an earlier one, its *holder*: that of another series
with the same history, or the row at which its own reached their steady state. `loans` (3, n_row), zero on entry, gets
how far back each row's holder is, whether a row is steady, and for each holder a number from 1.

`wide` is None for few states. `blas` is None unless there are many, and BLAS knows their type.
"""

from typing import Any

import numpy as np

from pysem.kernels.gaussian import SINGULAR
from pysem.runtime.jit import Size, kernel, scratch, sized, states

Array = np.ndarray

# P - m m'/f loses digits as r/f shrinks. Below this ratio a second, Joseph-form step restores them.
_CANCELS = 1e-4

# In the steady state the filter has forgotten all but this share of an error in x, and so its square of one in P.
_FORGOTTEN, _STILL = 1e-9, 1e-13  # and f changes by no more than this share


@kernel
def _product(out: Array, a: Array, b: Array, blas: Any) -> None:
    """out = a b, skipping a's zeros if it has many."""
    n = a.shape[0]
    if blas is not None:
        filled = 0
        for i in range(n):
            for q in range(n):
                filled += a[i, q] != 0
        if 6 * filled > n * n:
            np.dot(a, b, out)
            return
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for q in range(n):
            factor = a[i, q]
            if factor != 0:
                for j in range(n):
                    out[i, j] += factor * b[q, j]


@kernel
def _transpose(out: Array, a: Array) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[0]):
            out[i, j] = a[j, i]


@sized
def filter_fwd(
    size: Size, width: Size, wide: Any, blas: Any, y: Array, index: Array, series: Array, forced: Array, gains: Array,
    A: Array, c: Array, Q: Array, C: Array, d: Array, R: Array, x0: Array, P0: Array,
    x_tape: Array, P_tape: Array, m_tape: Array, f_tape: Array, v_tape: Array, plan: Array, loans: Array,
) -> tuple[int, int]:  # fmt: skip
    """Fill the tape. Returns -1, or the first cell whose prediction variance is not positive; and the number of
    holders. Such a cell gets a variance of NaN and ends its series.

    x_tape (n_row, n, W), P_tape (n_row, n, n): filtered moments. For each observed cell, m_tape (n_row, n_obs, n): its
    covariance with the state; f_tape (n_row, n_obs), v_tape (n_row, n_obs, W): its prediction variance and errors.
    A row that borrows leaves out P and m.
    """
    n, W, n_obs = states(size), len(width), y.shape[1]
    x = scratch(size, (n, W), A.dtype)
    moved = scratch(size, (n, W), A.dtype)
    k = scratch(size, (n,), A.dtype)
    work = scratch(size, (n,), A.dtype)
    P = scratch(size, (n, n), A.dtype)
    AP = scratch(size, (n, n), A.dtype)
    turned = scratch(size, (n, n), A.dtype)
    prior = scratch(size, (n,), y.dtype)
    probe = scratch(size, (3 * n,), y.dtype)  # an error in x, its next value, and its first
    failed, n_holders = -1, 0
    for s in range(series.shape[0]):
        for i in range(n):
            for w in range(W):
                x[i, w] = x0[series[s, 2], i, w]
            for j in range(n):
                P[i, j] = 0.5 * (P0[series[s, 3], i, j] + P0[series[s, 3], j, i])
        n_forced, alive, holder, calm = 0, True, series[s, 0] - 1, -1
        for t in range(series[s, 0], series[s, 1]):
            iA, ic, iQ, iC, id_, iR = index[t, 0], index[t, 1], index[t, 2], index[t, 3], index[t, 4], index[t, 5]
            before, holder, repeats = holder, t, False
            if plan.shape[1]:
                repeats = plan[1, t] > 0 and forced[s, n_forced] < 0
                if plan[0, t] < t:
                    holder = plan[0, t] - loans[0, plan[0, t]]
                elif repeats and loans[1, before]:
                    holder = before
            holds = holder == t
            if not holds:
                loans[0, t] = t - holder
                if not loans[2, holder]:
                    n_holders += 1
                    loans[2, holder] = n_holders
            elif before < t - 1:
                for i in range(n):
                    for j in range(n):
                        P[i, j] = P_tape[before, i, j]

            if iA >= 0:  # [1] predict: x = A x + c, P = A P A' + Q
                for w in range(W):
                    for i in range(n):
                        total = 0.0
                        for q in range(n):
                            total += A[iA, i, q] * x[q, w]
                        moved[i, w] = total
                    for i in range(n):
                        x[i, w] = moved[i, w]
                if holds and wide is not None:
                    _product(AP, A[iA], P, blas)
                    _transpose(turned, AP)
                    _product(AP, A[iA], turned, blas)
                elif holds:
                    for i in range(n):
                        for j in range(n):
                            total = 0.0
                            for q in range(n):
                                total += A[iA, i, q] * P[q, j]
                            AP[i, j] = total
                for i in range(n if holds else 0):
                    for j in range(i + 1):
                        total = 0.5 * (Q[iQ, i, j] + Q[iQ, j, i])
                        if wide is not None:
                            total += AP[i, j]
                        else:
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
                if holds:
                    f = r
                    for i in range(n):
                        total = 0.0
                        for j in range(n):
                            total += P[i, j] * C[iC, col, j]
                        m_tape[t, col, i] = total
                        f += C[iC, col, i] * total
                else:
                    f = f_tape[holder, col]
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
                    if holds and r.real <= 0:
                        for i in range(n):
                            floor += SINGULAR * C[iC, col, i].real * C[iC, col, i].real * prior[i]
                    if not f.real > floor:
                        failed, alive = t * n_obs + col if failed < 0 else failed, False
                        f_tape[t, col] = np.nan
                        break
                    inverse = 1.0 / f
                    for i in range(n):
                        k[i] = m_tape[holder, col, i] * inverse

                # [4] update: x += k v, P = (I - k c') P (I - k c')' + k r k', which is P - k m' if k = m / f
                for w in range(W):
                    v = v_tape[t, col, w]
                    for i in range(n):
                        x[i, w] += k[i] * v
                if not holds:
                    continue
                for i in range(n):
                    gain = k[i]
                    for j in range(n):
                        P[i, j] -= gain * m_tape[t, col, j]
                if given or r.real < _CANCELS * f.real:
                    for i in range(n):
                        total = 0.0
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
                for j in range(n if holds else 0):
                    P_tape[t, i, j] = P[i, j]

            # P alone cannot show the steady state, as it may stand still while its derivatives grow.
            if not (holds and repeats):
                calm = -1
                continue
            for i in range(n if calm < 0 else 0):
                probe[i] = probe[2 * n + i] = (1.0 + np.sqrt(prior[i])) * np.sqrt(i + 2.5)
            calm = max(calm, 0) + 1
            for i in range(n):
                probe[n + i] = 0.0
                for q in range(n):
                    probe[n + i] += A[iA, i, q].real * probe[q]
            for col in range(n_obs):
                if not np.isnan(y[t, col]):
                    error, variance = 0.0, f_tape[t, col].real
                    for i in range(n):
                        error += C[iC, col, i].real * probe[n + i]
                    for i in range(n):
                        probe[n + i] -= m_tape[t, col, i].real * (error / variance)
                    if not abs(variance - f_tape[t - 1, col].real) <= _STILL * variance:
                        calm = 0
            for i in range(n):
                probe[i] = probe[n + i]
                if not abs(probe[i]) <= _FORGOTTEN * probe[2 * n + i]:
                    calm = 0
            loans[1, t] = calm > n + 1
    return failed, n_holders


@sized
def filter_rev(
    size: Size, width: Size, wide: Any, blas: Any, y: Array, index: Array, series: Array, forced: Array, gains: Array,
    A: Array, C: Array, x0: Array, P0: Array,
    x_tape: Array, P_tape: Array, m_tape: Array, f_tape: Array, v_tape: Array, loans: Array, owed: Array,
    x_end: Array, weights: Array, gains_bar: Array,
    A_bar: Array, c_bar: Array, Q_bar: Array, C_bar: Array, d_bar: Array, R_bar: Array, x0_bar: Array, P0_bar: Array,
) -> None:  # fmt: skip
    """Add to each `_bar` the gradient of the sum of log f + v M v' / f over the cells that are not forced.

    M is the series' slice of `weights` (n_series or 1, W, W). x_end (n, W) is the adjoint of each series' last x.
    owed (n_holder + 1, n_obs + n, n + 1) gathers, from its borrowers, the adjoints of a holder's m and f, and below
    them that of its P.
    The moments before each cell are recovered by undoing its update, so the tape needs them only once a row.
    """
    n, W, n_obs = states(size), len(width), y.shape[1]
    x = scratch(size, (n, W), A.dtype)
    x_bar = scratch(size, (n, W), A.dtype)
    moved = scratch(size, (n, W), A.dtype)
    v_bar = scratch(size, (W,), A.dtype)
    k = scratch(size, (n,), A.dtype)
    g = scratch(size, (n,), A.dtype)
    m_bar = scratch(size, (n,), A.dtype)
    P = scratch(size, (n, n), A.dtype)
    P_bar = scratch(size, (n, n), A.dtype)  # kept symmetric
    T = scratch(size, (n, n), A.dtype)
    U = scratch(size, (n, n), A.dtype)
    turned = scratch(size, (n, n), A.dtype)
    for s in range(series.shape[0] - 1, -1, -1):  # borrowers before their holders
        first, stop = series[s, 0], series[s, 1]
        if stop == first:
            continue
        last_forced, iM, turned_from = -1, min(s, weights.shape[0] - 1), -1
        while forced[s, last_forced + 1] >= 0:
            last_forced += 1
        for i in range(n):
            for w in range(W):
                x[i, w], x_bar[i, w] = x_tape[stop - 1, i, w], x_end[i, w]
            for j in range(n):
                P[i, j] = P_tape[stop - 1 - loans[0, stop - 1], i, j]
                P_bar[i, j] = 0.0
        for t in range(stop - 1, first - 1, -1):
            iA, ic, iQ, iC, id_, iR = index[t, 0], index[t, 1], index[t, 2], index[t, 3], index[t, 4], index[t, 5]
            holder = t - loans[0, t]
            holds, debt = holder == t, loans[2, holder]
            if holds and debt:
                for i in range(n):
                    for j in range(n):
                        P_bar[i, j] += owed[debt, n_obs + i, j]
            for col in range(n_obs - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                f = f_tape[t, col]
                given = last_forced >= 0 and forced[s, last_forced] == t * n_obs + col
                inverse = 0.0 if given else 1.0 / f
                if given:
                    for i in range(n):
                        k[i] = gains[s, last_forced, i]
                else:
                    for i in range(n):
                        k[i] = m_tape[holder, col, i] * inverse

                # [4] and [2] for the means
                f_bar = inverse
                for w in range(W):
                    z = 0.0
                    for q in range(W):
                        z += weights[iM, w, q] * v_tape[t, col, q]
                    z *= inverse
                    total = 2.0 * z
                    for i in range(n):
                        total += x_bar[i, w] * k[i]
                    v_bar[w] = total
                    d_bar[id_, col, w] -= total
                    f_bar -= v_tape[t, col, w] * inverse * (total - z)
                for i in range(n):
                    total, vjp = 0.0, 0.0
                    for w in range(W):
                        vjp += x_bar[i, w] * v_tape[t, col, w]
                        x[i, w] -= k[i] * v_tape[t, col, w]
                        total += v_bar[w] * x[i, w]
                        x_bar[i, w] -= v_bar[w] * C[iC, col, i]
                    C_bar[iC, col, i] -= total
                    m_bar[i] = vjp * inverse
                    if given:
                        gains_bar[s, last_forced, i] = vjp
                last_forced -= given
                if not holds:
                    for i in range(n):
                        owed[debt, col, i] += m_bar[i]
                    owed[debt, col, n] += f_bar
                    continue
                if debt:
                    for i in range(n):
                        m_bar[i] += owed[debt, col, i]
                    f_bar += owed[debt, col, n]

                # [4] as P += k f k' - k m' - m k', which holds for any gain
                for i in range(n):
                    total = 0.0
                    for j in range(n):
                        total += P_bar[i, j] * k[j]
                    g[i] = total
                    f_bar += total * k[i]
                # [3] k_bar gets 2 P_bar (k f - m), which is zero if k = m / f
                for i in range(n if given else 0):
                    total = 0.0
                    for j in range(n):
                        total += P_bar[i, j] * m_tape[t, col, j]
                        P[i, j] += (m_tape[t, col, i] - k[i] * f) * k[j]
                    gains_bar[s, last_forced + 1, i] += 2.0 * (g[i] * f - total)
                # [2]
                for i in range(n):
                    m_bar[i] += f_bar * C[iC, col, i] - 2.0 * g[i]
                for i in range(n):
                    total, gain, half_c = f_bar * m_tape[t, col, i], k[i], 0.5 * C[iC, col, i]
                    for j in range(n):
                        undone = P[i, j] + gain * m_tape[t, col, j]
                        P[i, j] = undone
                        total += undone * m_bar[j]
                    C_bar[iC, col, i] += total
                    if wide is not None:
                        half_m = 0.5 * m_bar[i]
                        for j in range(n):
                            P_bar[i, j] += half_m * C[iC, col, j] + half_c * m_bar[j]
                    elif half_c != 0:  # a column seldom loads on every state
                        for j in range(n):
                            total = half_c * m_bar[j]
                            P_bar[i, j] += total
                            P_bar[j, i] += total
                R_bar[iR, col, col] += f_bar

            # [1] with x and P the moments that the step started from
            before = t - 1 - loans[0, t - 1] if t > first else t - 1
            for i in range(n):
                for w in range(W):
                    c_bar[ic, i, w] += x_bar[i, w]
                    x[i, w] = x_tape[t - 1, i, w] if t > first else x0[series[s, 2], i, w]
                    moved[i, w] = x_bar[i, w]
                if t == first:
                    for j in range(n):
                        P[i, j] = 0.5 * (P0[series[s, 3], i, j] + P0[series[s, 3], j, i])
                elif holds or before == t - 1:
                    for j in range(n):
                        P[i, j] = P_tape[before, i, j]
            if iA < 0:
                continue
            for w in range(W):
                for j in range(n):
                    x_bar[j, w] = 0.0
                for i in range(n):
                    vjp = moved[i, w]
                    for j in range(n):
                        x_bar[j, w] += A[iA, i, j] * vjp
                        A_bar[iA, i, j] += vjp * x[j, w]
            if not holds:
                continue
            for i in range(n):
                for j in range(n):
                    Q_bar[iQ, i, j] += P_bar[i, j]
            if wide is not None:  # with T = P_bar A: A_bar += 2 T P, P_bar = A' T
                if turned_from != iA:
                    _transpose(turned, A[iA])
                    turned_from = iA
                _product(U, turned, P_bar, blas)
                _transpose(T, U)
                _product(U, T, P, blas)
                for i in range(n):
                    for j in range(n):
                        A_bar[iA, i, j] += 2.0 * U[i, j]
                _product(P_bar, turned, T, blas)
                for i in range(n):
                    for j in range(i):
                        P_bar[j, i] = P_bar[i, j]
            else:
                for i in range(n):
                    for j in range(n):
                        total = 0.0
                        for q in range(n):
                            total += P_bar[i, q] * A[iA, q, j]
                        T[i, j] = total
                for i in range(n):
                    for j in range(n):
                        total = 0.0
                        for q in range(n):
                            total += T[i, q] * P[j, q]
                        A_bar[iA, i, j] += 2.0 * total
                    for j in range(i + 1):
                        total = 0.0
                        for q in range(n):
                            total += A[iA, q, i] * T[q, j]
                        P_bar[i, j] = total
                        P_bar[j, i] = total
            for i in range(n if before < t - 1 else 0):
                for j in range(n):
                    owed[loans[2, before], n_obs + i, j] += P_bar[i, j]
                    P_bar[i, j] = 0.0
        for i in range(n):
            for w in range(W):
                x0_bar[series[s, 2], i, w] += x_bar[i, w]
            for j in range(n):
                P0_bar[series[s, 3], i, j] += P_bar[i, j]
