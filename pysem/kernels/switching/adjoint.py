"""The switching filter's adjoint: the steps of filter.py, from the last to the first.

Each pair's Kalman step is taken again, so the filter keeps only the collapsed moments. Probabilities have their
adjoints on the log scale.
"""

from typing import NamedTuple

import numpy as np

from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.switching.chain import MarkovChain
from pysem.kernels.switching.filter import DiffuseCells, Histories, PairSteps, pair_fwd
from pysem.runtime.jit import Size, scratch, sized, states, step

Array = np.ndarray


class HistoryBars(NamedTuple):
    """Room for the adjoints of the histories after a row, and of those before it, which take turns."""

    log_probability: Array  # (2, H)
    x: Array  # (2, H, n)
    P: Array  # (2, H, layers, n, n), kept symmetric


@sized
def switching_rev(
    size: Size, data: Observations, system: System, chain: MarkovChain, diffuse: DiffuseCells, out: Histories,
    weights: Array, work: PairSteps, room: HistoryBars, bars: System, moves_bar: Array, first_bar: Array,
) -> None:  # fmt: skip
    """Add the gradient of the series' -2LL, times their `weights`, to the `bars`."""
    (H, k), n, last, series = out.pairs.shape[1:], states(size), data.y.shape[1] + 1, data.series
    steps = out.steps
    x_bar, P_bar = scratch(size, (n,), out.x.dtype), scratch(size, (2, n, n), out.x.dtype)
    vectors, square = scratch(size, (3, n), out.x.dtype), scratch(size, (n, n), out.x.dtype)
    for s in range(series.shape[0]):
        _clear(size, room, (series[s, 1] - 1) % 2)
        for t in range(series[s, 1] - 1, series[s, 0] - 1, -1):
            now, before, layers, total_bar = t % 2, 1 - t % 2, diffuse.layers[t], -2 * weights[s]
            _clear(size, room, before)
            for h in range(H):
                total_bar -= room.log_probability[now, h]
            for h in range(H):
                for j in range(k):
                    if not out.pairs[t, h, j] > 0:
                        continue
                    pair_fwd(size, data, system, diffuse, out, s, t, h, j, work)
                    after = steps[h, j]  # [5] collapse
                    share, bar = out.pairs[t, h, j] / out.probability[t, after], room.log_probability[now, after]
                    for i in range(n):
                        vectors[0, i] = work.x[last, i] - out.x[t, after, i]
                    for i in range(n):
                        pull = 0.0
                        for q in range(n):
                            pull += room.P[now, after, 0, i, q] * vectors[0, q]
                        x_bar[i] = share * (room.x[now, after, i] + 2 * pull)
                        bar += (room.x[now, after, i] + pull) * vectors[0, i]
                    for d in range(layers):
                        for i in range(n):
                            for q in range(n):
                                P_bar[d, i, q] = share * room.P[now, after, d, i, q]
                                bar += room.P[now, after, d, i, q] * (work.P[last, d, i, q] - out.P[t, after, d, i, q])
                    bar = share * bar + out.pairs[t, h, j] * total_bar  # [4] weigh

                    _cells_rev(size, data, system, diffuse, t, j, work, -0.5 * bar, x_bar, P_bar, vectors, bars)
                    _predict_rev(size, data.slices, system, layers, t, j, work, x_bar, P_bar, vectors, square, bars)
                    if t == series[s, 0]:
                        first_bar[chain.first_slice[s], j, 0] += bar / chain.first[chain.first_slice[s], j, 0]
                        ix, iP = series[s, 2], series[s, 3]
                        for i in range(n):
                            bars.x0[j, ix, i, 0] += x_bar[i]
                            for q in range(n):
                                bars.P0[j, iP, i, q] += P_bar[0, i, q]
                        continue
                    moves_bar[chain.move_slice[t], steps[h, k], j] += (
                        bar / chain.moves[chain.move_slice[t], steps[h, k], j]
                    )
                    room.log_probability[before, h] += bar
                    for i in range(n):
                        room.x[before, h, i] += x_bar[i]
                    for d in range(layers):
                        for i in range(n):
                            for q in range(n):
                                room.P[before, h, d, i, q] += P_bar[d, i, q]


@step
def _clear(size: Size, room: HistoryBars, side: int) -> None:
    for h in range(room.x.shape[1]):
        room.log_probability[side, h] = 0.0
        for i in range(states(size)):
            room.x[side, h, i] = 0.0
        for d in range(room.P.shape[2]):
            for i in range(states(size)):
                for q in range(states(size)):
                    room.P[side, h, d, i, q] = 0.0


@step
def _cells_rev(
    size: Size, data: Observations, system: System, diffuse: DiffuseCells, t: int, j: int, work: PairSteps,
    weight: float, x_bar: Array, P_bar: Array, m_bar: Array, bars: System,
) -> None:  # fmt: skip
    """From the adjoints after a row's cells to those before. `weight` is that of the sum of log f + v^2 / f."""
    (y, slices, _), (x, P, m, f, v, _), C, n = data, work, system.C, states(size)
    iC = slices[t, 3]
    for col in range(y.shape[1] - 1, -1, -1):
        if np.isnan(y[t, col]):
            continue
        resolves = diffuse.layers[t] > 1 and diffuse.resolving[t, col]
        v_bar, f_bar, infinite_bar = 0.0, 0.0, 0.0
        inverse = 1 / f[col, 1 if resolves else 0]
        for i in range(n):  # [3] update
            pull = 0.0
            for q in range(n):
                pull += P_bar[0, i, q] * m[col, 0, q]
            if not resolves:
                gain = m[col, 0, i] * inverse
                m_bar[0, i] = (x_bar[i] * v[col] - 2 * pull) * inverse
                v_bar, f_bar = v_bar + x_bar[i] * gain, f_bar + (pull - x_bar[i] * v[col]) * gain * inverse
                continue
            finite, infinite, gain = 0.0, 0.0, m[col, 1, i] * inverse
            for q in range(n):
                finite += P_bar[0, i, q] * m[col, 1, q] * inverse
                infinite += P_bar[1, i, q] * m[col, 1, q] * inverse
            gain_bar = x_bar[i] * v[col] + 2 * (finite * f[col, 0] - pull) - infinite * f[col, 1]
            m_bar[0, i], m_bar[1, i] = -2 * finite, gain_bar * inverse - infinite
            v_bar, f_bar = v_bar + x_bar[i] * gain, f_bar + finite * gain
            infinite_bar -= gain_bar * gain * inverse
        if not resolves:
            v_bar += 2 * weight * v[col] * inverse
            f_bar += weight * inverse * (1 - v[col] * v[col] * inverse)

        bars.R[j, slices[t, 5], col, col] += f_bar  # [2] score
        bars.d[j, slices[t, 4], col, 0] -= v_bar
        for i in range(n):
            x_bar[i] -= v_bar * C[j, iC, col, i]
            bars.C[j, iC, col, i] -= v_bar * x[col + 1, i]
        for d in range(2 if resolves else 1):
            variance_bar = infinite_bar if d else f_bar
            for i in range(n):
                m_bar[d, i] += variance_bar * C[j, iC, col, i]
            for i in range(n):
                total = variance_bar * m[col, d, i]
                for q in range(n):
                    total += P[col + 1, d, i, q] * m_bar[d, q]
                    P_bar[d, i, q] += 0.5 * (m_bar[d, i] * C[j, iC, col, q] + C[j, iC, col, i] * m_bar[d, q])
                bars.C[j, iC, col, i] += total


@step
def _predict_rev(
    size: Size, slices: Array, system: System, layers: int, t: int, j: int, work: PairSteps, x_bar: Array,
    P_bar: Array, vectors: Array, square: Array, bars: System,
) -> None:  # fmt: skip
    """[1] from the adjoints of the predicted moments to those of the moments before the row."""
    A, n, ic = system.A, states(size), slices[t, 1]
    for i in range(n):
        bars.c[j, ic, i, 0] += x_bar[i]
        vectors[0, i] = x_bar[i]
    if slices[t, 0] < 0:
        return
    iA, iQ = slices[t, 0], slices[t, 2]
    for q in range(n):
        total = 0.0
        for i in range(n):
            total += A[j, iA, i, q] * vectors[0, i]
            bars.A[j, iA, i, q] += vectors[0, i] * work.x[0, q]
            bars.Q[j, iQ, i, q] += P_bar[0, i, q]
        x_bar[q] = total
    for d in range(layers):
        for i in range(n):
            for q in range(n):
                of_A, moved = 0.0, 0.0
                for r in range(n):
                    of_A += P_bar[d, i, r] * work.AP[d, r, q]
                    moved += P_bar[d, i, r] * A[j, iA, r, q]
                bars.A[j, iA, i, q] += 2 * of_A
                square[i, q] = moved
        for i in range(n):
            for q in range(i + 1):
                total = 0.0
                for r in range(n):
                    total += A[j, iA, r, i] * square[r, q]
                P_bar[d, i, q] = P_bar[d, q, i] = total
