"""The filter of a state space whose matrices follow a Markov chain (Kim 1994), to any depth.

It keeps a normal distribution of the state for each history (see chain.py). In each row every history meets every
regime, and the pairs that differ only in their oldest regime are then *collapsed* into one with the same moments. Kim's
histories are one regime long. The filter is exact where the state, given the data, rests on no regime before those.

Each stack has a first axis for the regime. A covariance has a second layer if some states are
diffuse, for its infinite part; the cells that resolve that are conditioned on. adjoint.py retraces the numbered steps.
"""

from typing import NamedTuple

import numpy as np

from pysem.kernels.gaussian import LOG_2PI, SINGULAR
from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.switching.chain import MarkovChain
from pysem.runtime.jit import Size, sized, states, step

Array = np.ndarray


class DiffuseCells(NamedTuple):
    states: Array  # (n,) 1.0 for a diffuse state
    resolving: Array  # (n_row, n_obs) bool
    layers: Array  # (n_row,) 2 up to the last row that has such a cell, and then 1


class Histories(NamedTuple):
    """What the filter finds, given the rows so far. Only the histories with a probability have moments."""

    probability: Array  # (n_row, H)
    x: Array  # (n_row, H, n)
    P: Array  # (n_row, H, layers, n, n)
    pairs: Array  # (n_row, H, k) the probability of each earlier history with each regime
    logs: Array  # (n_row, H, k) the row's log density for each of those
    shares: Array  # (n_row,) of -2LL
    steps: Array  # (H, k + 2) a table for each history: where each regime leads, its last regime, and all but that


class PairSteps(NamedTuple):
    """Room for one pair's moments: before the row, before each of its cells, and after the last."""

    x: Array  # (n_obs + 2, n)
    P: Array  # (n_obs + 2, layers, n, n)
    m: Array  # (n_obs, layers, n) each cell's covariance with the state
    f: Array  # (n_obs, layers) its variance
    v: Array  # (n_obs,) its prediction error
    AP: Array  # (layers, n, n)


@sized
def switching_fwd(
    size: Size, data: Observations, system: System, chain: MarkovChain, diffuse: DiffuseCells, offsets: Array,
    out: Histories, work: PairSteps, xs: Array, Ps: Array,
) -> None:  # fmt: skip
    """Fill `out`. `offsets` (n_row, k) are added to the log densities. `xs` and `Ps` are room for every pair."""
    (H, k), n, last = out.pairs.shape[1:], states(size), data.y.shape[1] + 1
    stride = H // k
    for s in range(data.series.shape[0]):
        for t in range(data.series[s, 0], data.series[s, 1]):
            top, total, layers = -np.inf, 0.0, diffuse.layers[t]
            for h in range(H):
                out.probability[t, h] = 0.0
                for j in range(k):
                    out.pairs[t, h, j] = prior = pair_prior(chain, out.probability, s, t, h, out.steps[h, k], j)
                    out.logs[t, h, j] = -np.inf
                    if not prior > 0:
                        continue
                    squares, product, n_scored = pair_fwd(size, data, system, diffuse, out, s, t, h, j, work)
                    out.logs[t, h, j] = offsets[t, j] - 0.5 * (squares + np.log(product) + n_scored * LOG_2PI)
                    top = max(top, out.logs[t, h, j])
                    for i in range(n):
                        xs[h, j, i] = work.x[last, i]
                    for d in range(layers):
                        for i in range(n):
                            for q in range(n):
                                Ps[h, j, d, i, q] = work.P[last, d, i, q]
            for h in range(H):  # [4] weigh
                for j in range(k):
                    if out.pairs[t, h, j] != 0:
                        out.pairs[t, h, j] *= np.exp(out.logs[t, h, j] - top)
                        total += out.pairs[t, h, j]
            if not total > 0:
                out.shares[t] = np.inf
                break
            out.shares[t] = -2 * (top + np.log(total))
            for after in range(H):  # [5] collapse
                _collapse(size, after, stride, layers, 1 / total, xs, Ps, out, t)


@step
def pair_prior(chain: MarkovChain, probability: Array, s: int, t: int, h: int, last: int, j: int) -> float:
    if t > chain.starts[s]:
        return probability[t - 1, h] * chain.moves[chain.move_slice[t], last, j]
    return chain.first[chain.first_slice[s], j, 0] if h == 0 else 0.0


@step
def pair_fwd(
    size: Size, data: Observations, system: System, diffuse: DiffuseCells, out: Histories, s: int, t: int, h: int,
    j: int, work: PairSteps,
) -> tuple[float, float, int]:  # fmt: skip
    """One Kalman step, into `work`. Returns the sum of v^2 / f, the product of f, and their number; NaN if f <= 0."""
    (y, slices, series), (A, c, Q, C, offset, R, x0, P0), (x, P, m, f, v, AP) = data, system, work
    n, layers = states(size), diffuse.layers[t]
    if t > series[s, 0]:
        for i in range(n):
            x[0, i] = out.x[t - 1, h, i]
        for d in range(layers):
            for i in range(n):
                for q in range(n):
                    P[0, d, i, q] = out.P[t - 1, h, d, i, q]
    else:
        ix, iP = series[s, 2], series[s, 3]
        for i in range(n):
            x[0, i] = x0[j, ix, i, 0]
            for q in range(n):
                P[0, 0, i, q] = 0.5 * (P0[j, iP, i, q] + P0[j, iP, q, i])
                if layers > 1:
                    P[0, 1, i, q] = diffuse.states[i] if i == q else 0.0

    iA, ic, iQ = slices[t, 0], slices[t, 1], slices[t, 2]
    moves = slices[t, 0] >= 0
    for i in range(n):  # [1] predict
        total = c[j, ic, i, 0]
        if moves:
            for q in range(n):
                total += A[j, iA, i, q] * x[0, q]
        x[1, i] = total if moves else total + x[0, i]
    for d in range(layers):
        for i in range(n):
            for q in range(n):
                total = 0.0
                if moves:
                    for r in range(n):
                        total += A[j, iA, i, r] * P[0, d, r, q]
                AP[d, i, q] = total
        for i in range(n):
            for q in range(i + 1):
                total = P[0, d, i, q]
                if moves:
                    total = 0.0 if d else 0.5 * (Q[j, iQ, i, q] + Q[j, iQ, q, i])
                    for r in range(n):
                        total += AP[d, i, r] * A[j, iA, q, r]
                P[1, d, i, q] = P[1, d, q, i] = total

    iC, iR = slices[t, 3], slices[t, 5]
    squares, product, n_scored = 0.0, 1.0, 0
    for col in range(y.shape[1]):
        now, then = col + 1, col + 2
        if np.isnan(y[t, col]):
            for i in range(n):
                x[then, i] = x[now, i]
            for d in range(layers):
                for i in range(n):
                    for q in range(n):
                        P[then, d, i, q] = P[now, d, i, q]
            continue
        error, floor = y[t, col] - offset[j, slices[t, 4], col, 0], 0.0  # [2] score
        for i in range(n):
            error -= C[j, iC, col, i] * x[now, i]
            floor += SINGULAR * C[j, iC, col, i] ** 2 * abs(P[1, 0, i, i])
        v[col] = error
        for d in range(layers):
            variance = 0.0 if d else R[j, iR, col, col]
            for i in range(n):
                total = 0.0
                for q in range(n):
                    total += P[now, d, i, q] * C[j, iC, col, q]
                m[col, d, i] = total
                variance += C[j, iC, col, i] * total
            f[col, d] = variance

        if layers > 1 and diffuse.resolving[t, col]:  # [3] update, with the gain of the infinite part
            squares += 0.0 if f[col, 1] > 0 else np.nan
            for i in range(n):
                gain = m[col, 1, i] / f[col, 1]
                x[then, i] = x[now, i] + gain * error
                for q in range(n):
                    other = m[col, 1, q] / f[col, 1]
                    P[then, 0, i, q] = (
                        P[now, 0, i, q] + gain * (other * f[col, 0] - m[col, 0, q]) - m[col, 0, i] * other
                    )
                    P[then, 1, i, q] = P[now, 1, i, q] - gain * m[col, 1, q]
            continue
        inverse = 1 / f[col, 0] if f[col, 0] > floor else np.nan
        squares, product, n_scored = squares + error * error * inverse, product * f[col, 0], n_scored + 1
        if not 1e-100 < product < 1e100:
            squares, product = squares + np.log(product), 1.0
        for i in range(n):
            gain = m[col, 0, i] * inverse
            x[then, i] = x[now, i] + gain * error
            for q in range(n):
                P[then, 0, i, q] = P[now, 0, i, q] - gain * m[col, 0, q]
                if layers > 1:
                    P[then, 1, i, q] = P[now, 1, i, q]
    return squares, product, n_scored


@step
def _collapse(
    size: Size, after: int, stride: int, layers: int, scale: float, xs: Array, Ps: Array, out: Histories, t: int
) -> None:
    """The moments of the mixture of the pairs that lead to one history, once their weights are times `scale`."""
    k, n, mass = out.pairs.shape[2], states(size), 0.0
    j, newest = out.steps[after, k], out.steps[after, k + 1]
    for oldest in range(k):
        h = newest + oldest * stride
        out.pairs[t, h, j] *= scale
        mass += out.pairs[t, h, j]
    out.probability[t, after] = mass
    for i in range(n):
        out.x[t, after, i] = 0.0
    for d in range(layers):
        for i in range(n):
            for q in range(n):
                out.P[t, after, d, i, q] = 0.0
    for oldest in range(k):
        h = newest + oldest * stride
        if out.pairs[t, h, j] > 0:
            share = out.pairs[t, h, j] / mass
            for i in range(n):
                out.x[t, after, i] += share * xs[h, j, i]
    for oldest in range(k):
        h = newest + oldest * stride
        if out.pairs[t, h, j] > 0:
            share = out.pairs[t, h, j] / mass
            for i in range(n):
                away = xs[h, j, i] - out.x[t, after, i]
                for q in range(n):
                    out.P[t, after, 0, i, q] += share * (Ps[h, j, 0, i, q] + away * (xs[h, j, q] - out.x[t, after, q]))
                    if layers > 1:
                        out.P[t, after, 1, i, q] += share * Ps[h, j, 1, i, q]
