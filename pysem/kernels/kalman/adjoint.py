"""The filter's adjoint: the steps of filter.py, from the last to the first.

The moments before each cell are recovered by undoing its update, so the filter keeps them only once a row.
"""

from typing import NamedTuple

import numpy as np

from pysem.kernels.kalman import wide
from pysem.kernels.kalman.arrays import DiffuseGains, Filtered, Observations, System
from pysem.kernels.kalman.filter import load_cov, load_gain, load_mean
from pysem.kernels.kalman.reuse import Reuse, collect_cell, collect_cov, hand_on_cell, hand_on_cov
from pysem.runtime.jit import Size, by_size, scratch, sized, states, step

Array = np.ndarray


class Seeds(NamedTuple):
    """What is differentiated: the sum of log f + v M v' / f over the cells with no given gain, and the last moments."""

    weights: Array  # (n_series or 1, W, W) M
    last_x: Array  # (1, n, W) the adjoint of each series' last x
    shared: Array  # the adjoints of reused covariances; see reuse.py


@sized
def filter_rev(
    size: Size, width: Size, data: Observations, system: System, diffuse: DiffuseGains, reuse: Reuse, out: Filtered,
    seeds: Seeds, bars: System, gains_bar: Array,
) -> None:  # fmt: skip
    """Add the gradient to `bars`, and put that in the diffuse gains into `gains_bar`."""
    (y, slices, series), A, C, n, W = data, system.A, system.C, states(size), len(width)
    x, x_bar, v_bar = scratch(size, (n, W), A.dtype), scratch(size, (n, W), A.dtype), scratch(size, (W,), A.dtype)
    P, P_bar, work = scratch(size, (n, n), A.dtype), scratch(size, (n, n), A.dtype), scratch(size, (3, n, n), A.dtype)
    k, k_bar, m_bar = scratch(size, (n,), A.dtype), scratch(size, (n,), A.dtype), scratch(size, (n,), A.dtype)
    n_obs = y.shape[1]
    for s in range(series.shape[0] - 1, -1, -1):  # so rows come before those whose covariances they reuse
        first, last, n_given, iM = series[s, 0], series[s, 1] - 1, 0, min(s, seeds.weights.shape[0] - 1)
        if last < first:
            continue
        while diffuse.cells[s, n_given] >= 0:
            n_given += 1
        load_mean(size, width, out.x, last, x)
        load_mean(size, width, seeds.last_x, 0, x_bar)
        load_cov(size, out.P, last - reuse.back[last], P)
        for i in range(n):
            for j in range(n):
                P_bar[i, j] = 0.0  # it is kept symmetric
        for t in range(last, first - 1, -1):
            iA, iC, source = slices[t, 0], slices[t, 3], t - reuse.back[t]
            fresh, slot = source == t, reuse.slot[source]
            if fresh and slot:
                collect_cov(size, seeds.shared, slot, P_bar)

            for col in range(n_obs - 1, -1, -1):
                if np.isnan(y[t, col]):
                    continue
                given = n_given > 0 and diffuse.cells[s, n_given - 1] == t * n_obs + col  # [3] update
                inverse = 0.0 if given else 1.0 / out.f[t, col]
                if given:
                    n_given -= 1
                    load_gain(size, diffuse.gains, s, n_given, 1.0, k)
                else:
                    load_gain(size, out.m, source, col, inverse, k)
                f_bar = _update_mean_rev(size, width, k, inverse, out.v, t, col, x, x_bar, v_bar, k_bar, m_bar)
                if given:
                    f = out.f[t, col]
                    _given_gain_rev(size, k, out.m, f, t, col, fresh, P, P_bar, k_bar, gains_bar, s, n_given)
                if fresh:
                    f_bar += _update_cov_rev(size, k, out.m, t, col, P, P_bar, m_bar)

                f_bar += _density_rev(width, seeds.weights, iM, inverse, out.v, t, col, v_bar)  # [2] score
                _score_mean_rev(size, width, C, iC, col, slices[t, 4], x, v_bar, x_bar, bars.C, bars.d)
                if not fresh:
                    hand_on_cell(size, seeds.shared, slot, col, m_bar, f_bar)
                    continue
                if slot:
                    f_bar += collect_cell(size, seeds.shared, slot, col, m_bar)
                _score_cov_rev(size, C, iC, col, P, out.m, t, f_bar, m_bar, P_bar, bars.C)
                bars.R[slices[t, 5], col, col] += f_bar

            previous = t - 1 - reuse.back[t - 1] if t > first else t - 1  # [1] predict, from the moments before it
            load_mean(size, width, out.x if t > first else system.x0, t - 1 if t > first else series[s, 2], x)
            if fresh or previous == t - 1:
                load_cov(size, out.P if t > first else system.P0, previous if t > first else series[s, 3], P)
            _predict_mean_rev(size, width, A, iA, slices[t, 1], x, x_bar, k, bars.A, bars.c)
            if fresh and iA >= 0:
                _predict_cov_rev(size, A, iA, slices[t, 2], P, P_bar, work, bars.A, bars.Q)
                if previous < t - 1:
                    hand_on_cov(size, seeds.shared, reuse.slot[previous], P_bar)
        for i in range(n):
            for w in range(W):
                bars.x0[series[s, 2], i, w] += x_bar[i, w]
            for j in range(n):
                bars.P0[series[s, 3], i, j] += P_bar[i, j]


@step
def _update_mean_rev(
    size: Size, width: Size, k: Array, inverse: complex, v: Array, t: int, col: int, x: Array,
    x_bar: Array, v_bar: Array, k_bar: Array, m_bar: Array,
) -> complex:  # fmt: skip
    """Undoes x += k v, with k = m * inverse. Sets the adjoints of v, k and m, and returns that of f."""
    n, f_bar = states(size), 0.0
    for w in range(len(width)):
        total = 0.0
        for i in range(n):
            total += x_bar[i, w] * k[i]
        v_bar[w] = total
        f_bar -= v[t, col, w] * total
    for i in range(n):
        total = 0.0
        for w in range(len(width)):
            total += x_bar[i, w] * v[t, col, w]
            x[i, w] -= k[i] * v[t, col, w]
        k_bar[i], m_bar[i] = total, total * inverse
    return f_bar * inverse


@step
def _given_gain_rev(
    size: Size, k: Array, m: Array, f: complex, t: int, col: int, fresh: bool, P: Array, P_bar: Array, k_bar: Array,
    gains_bar: Array, s: int, number: int,
) -> None:  # fmt: skip
    """For any gain the update is P += k f k' - k m' - m k'. This is its part in k f - m, which is 0 if k = m / f."""
    for i in range(states(size)):
        total = k_bar[i]
        if fresh:
            for j in range(states(size)):
                total += 2.0 * P_bar[i, j] * (k[j] * f - m[t, col, j])
                P[i, j] += (m[t, col, i] - k[i] * f) * k[j]
        gains_bar[s, number, i] = total


@step
def _update_cov_rev(size: Size, k: Array, m: Array, t: int, col: int, P: Array, P_bar: Array, m_bar: Array) -> complex:
    """Undoes P -= k m'. Adds to the adjoint of m, and returns that of f."""
    n, f_bar = states(size), 0.0
    for i in range(n):
        total, gain = 0.0, k[i]
        for j in range(n):
            total += P_bar[i, j] * k[j]
            P[i, j] += gain * m[t, col, j]
        m_bar[i] -= 2.0 * total
        f_bar += total * gain
    return f_bar


@step
def _density_rev(width: Size, M: Array, iM: int, inverse: complex, v: Array, t: int, col: int, v_bar: Array) -> complex:
    """Of log f + v M v' / f. Adds to the adjoint of v, and returns that of f."""
    f_bar = inverse
    for w in range(len(width)):
        z: complex = 0.0
        for q in range(len(width)):
            z += M[iM, w, q] * v[t, col, q]
        z *= inverse
        v_bar[w] += 2.0 * z
        f_bar -= v[t, col, w] * inverse * z
    return f_bar


@step
def _score_mean_rev(
    size: Size, width: Size, C: Array, iC: int, col: int, id_: int, x: Array, v_bar: Array, x_bar: Array,
    C_bar: Array, d_bar: Array,
) -> None:  # fmt: skip
    """Of v = y - d - h'x."""
    for w in range(len(width)):
        d_bar[id_, col, w] -= v_bar[w]
    for i in range(states(size)):
        total = 0.0
        for w in range(len(width)):
            total += v_bar[w] * x[i, w]
            x_bar[i, w] -= v_bar[w] * C[iC, col, i]
        C_bar[iC, col, i] -= total


def _add_symmetric_by_loops(size: Size, C: Array, iC: int, col: int, m_bar: Array, P_bar: Array) -> None:
    """P_bar += (h m_bar' + m_bar h') / 2. A column seldom loads on every state."""
    for i in range(states(size)):
        half = 0.5 * C[iC, col, i]
        if half != 0:
            for j in range(states(size)):
                total = half * m_bar[j]
                P_bar[i, j] += total
                P_bar[j, i] += total


_add_symmetric = by_size(_add_symmetric_by_loops, wide.add_symmetric)


@step
def _score_cov_rev(
    size: Size, C: Array, iC: int, col: int, P: Array, m: Array, t: int, f_bar: complex,
    m_bar: Array, P_bar: Array, C_bar: Array,
) -> None:  # fmt: skip
    """Of m = P h and f = h'm + r."""
    n = states(size)
    for i in range(n):
        m_bar[i] += f_bar * C[iC, col, i]
    for i in range(n):
        total = f_bar * m[t, col, i]
        for j in range(n):
            total += P[i, j] * m_bar[j]
        C_bar[iC, col, i] += total
    _add_symmetric(size, C, iC, col, m_bar, P_bar)


@step
def _predict_mean_rev(
    size: Size, width: Size, A: Array, iA: int, ic: int, x: Array, x_bar: Array, moved_bar: Array,
    A_bar: Array, c_bar: Array,
) -> None:  # fmt: skip
    """Of x = A x + c."""
    n = states(size)
    for w in range(len(width)):
        for i in range(n):
            moved_bar[i] = x_bar[i, w]
            c_bar[ic, i, w] += x_bar[i, w]
        if iA >= 0:
            for j in range(n):
                x_bar[j, w] = 0.0
            for i in range(n):
                bar = moved_bar[i]
                for j in range(n):
                    x_bar[j, w] += A[iA, i, j] * bar
                    A_bar[iA, i, j] += bar * x[j, w]


def _predict_cov_rev_by_loops(
    size: Size, A: Array, iA: int, iQ: int, P: Array, P_bar: Array, work: Array, A_bar: Array, Q_bar: Array
) -> None:
    """Of P = A P A' + Q. With T = P_bar A: A_bar += 2 T P, and P_bar = A' T."""
    n = states(size)
    for i in range(n):
        for j in range(n):
            Q_bar[iQ, i, j] += P_bar[i, j]
            total = 0.0
            for q in range(n):
                total += P_bar[i, q] * A[iA, q, j]
            work[0, i, j] = total
    for i in range(n):
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += work[0, i, q] * P[j, q]
            A_bar[iA, i, j] += 2.0 * total
        for j in range(i + 1):
            total = 0.0
            for q in range(n):
                total += A[iA, q, i] * work[0, q, j]
            P_bar[i, j] = P_bar[j, i] = total


_predict_cov_rev = by_size(_predict_cov_rev_by_loops, wide.predict_cov_rev)
