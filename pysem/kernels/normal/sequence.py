"""A Kalman filter that places each hidden cell's signal from a standard normal noise, given the cells before it.

The signal's predictive distribution N(m, f) is multiplied by a fixed Gaussian site, which stands for its own data and
for the later cells', and is cut to any limits. The signal is the quantile of that which its noise gives, as in the
simulator of Geweke, Hajivassiliou and Keane. The value is -2 log of the importance weight of those signals. With any
sites, the noises' density times that weight is the exact posterior; good ones leave the noises free of the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.normal.states import advance, begin, predict, retreat, update
from pysem.kernels.normal.univariate import pdf, within
from pysem.runtime.jit import kernel, step

Array = np.ndarray
MISSING, GAUSSIAN, SMOOTH, INTERVAL = range(4)
_KNOWN = 1e-11  # of a signal's variance before its row: with less left, the earlier cells determine it


class HiddenCells(NamedTuple):
    """(n_row, n_obs, ...)."""

    kinds: Array
    limits: Array  # lower and upper
    sites: Array  # the precision, and that times the mean
    noises: Array  # the noise, and the normal probabilities below and above it


class Placements(NamedTuple):
    """What the forward pass leaves."""

    value: Array  # (n_series,)
    signals: Array  # (n_row, n_obs)
    predicted: Array  # (n_row, n_obs, 2) m and f; f is 0 if the signal is known
    quantiles: Array  # (n_row, n_obs, 6) t; its slopes in the limits and the probability; the log mass's in the limits
    states: Array  # (n_row, 1 + n_obs, n + 1, n) P and then x: before the row's step, and before each of its cells


@step
def _keep(S: Array, tape: Array, i: int, place: int) -> None:
    for a in range(S.shape[0]):
        for b in range(S.shape[1]):
            tape[i, place, a, b] = S[a, b]


@kernel
def place_cells_fwd(data: Observations, system: System, cells: HiddenCells, out: Placements) -> None:
    (y, slices, series), (A, c, Q, C, d, R, x0, P0) = data, system
    n, kinds, tape = A.shape[1], cells.kinds, out.states
    S, work, k = np.empty((n + 1, n)), np.empty((n + 1, n)), np.empty(n)
    for s in range(len(series)):
        value = 0.0
        begin(S, x0, P0, series[s, 2], series[s, 3])
        for i in range(series[s, 0], series[s, 1]):
            _keep(S, tape, i, 0)
            advance(S, work, A, c, Q, slices, i)  # [1]
            for a in range(n):
                work[0, a] = S[a, a]
            for j in range(y.shape[1]):
                if kinds[i, j] == MISSING:
                    continue
                _keep(S, tape, i, 1 + j)
                m, f = predict(S, k, C, slices[i, 3], j)  # [2]
                m, f, spread = m + d[slices[i, 4], j, 0], f + R[slices[i, 5], j, j], 0.0
                for a in range(n):
                    spread += C[slices[i, 3], j, a] ** 2 * work[0, a]
                out.predicted[i, j, 0], out.predicted[i, j, 1], z = m, f, y[i, j]
                if kinds[i, j] == GAUSSIAN:
                    value += math.log(f) + LOG_2PI
                elif kinds[i, j] == SMOOTH and abs(f) <= _KNOWN * spread:
                    out.predicted[i, j, 1], out.signals[i, j] = 0.0, m
                    continue
                else:  # [3] the placement
                    g, t, mass = 1 + cells.sites[i, j, 0] * f, cells.noises[i, j, 0], 1.0
                    centre, sd = (m + f * cells.sites[i, j, 1]) / g, math.sqrt(f / g)
                    if kinds[i, j] == INTERVAL:
                        low, high = (cells.limits[i, j, 0] - centre) / sd, (cells.limits[i, j, 1] - centre) / sd
                        below, above = cells.noises[i, j, 1], cells.noises[i, j, 2]
                        mass, t = within(low, high, below, above)
                        at_low, at_high, unit = pdf(low), pdf(high), 1 / pdf(t)
                        out.quantiles[i, j, 1], out.quantiles[i, j, 2] = at_low * above * unit, at_high * below * unit
                        out.quantiles[i, j, 3] = mass * unit
                        out.quantiles[i, j, 4], out.quantiles[i, j, 5] = -at_low / mass, at_high / mass
                    z, out.quantiles[i, j, 0] = centre + sd * t, t
                    value += math.log(g / mass / mass) - t * t
                out.signals[i, j], value = z, value + (z - m) ** 2 / f
                update(S, k, z - m, 1 / f)  # [4]
        out.value[s] = value


@kernel
def place_cells_rev(
    data: Observations, system: System, cells: HiddenCells, out: Placements, cell_bars: Array, bars: System
) -> None:
    """`cell_bars` (n_row, n_obs, 3) come with a further gradient in each signal. They leave with that in its noise or,
    for an interval, in the probability below that; and with those in its limits.
    """
    (y, slices, series), A, C = data, system.A, system.C
    n, kinds, tape = A.shape[1], cells.kinds, out.states
    S_bar, work, k, k_bar = np.empty((n + 1, n)), np.empty((n + 1, n)), np.empty(n), np.empty(n)
    for s in range(len(series)):
        S_bar[:] = 0.0
        for i in range(series[s, 1] - 1, series[s, 0] - 1, -1):
            at, loads = slices[i, 0], slices[i, 3]
            for j in range(y.shape[1] - 1, -1, -1):
                if kinds[i, j] == MISSING:
                    continue
                m, f, m_bar, f_bar = out.predicted[i, j, 0], out.predicted[i, j, 1], cell_bars[i, j, 0], 0.0
                cell_bars[i, j, 0] = 0.0
                for a in range(n):
                    k[a], k_bar[a] = 0.0, 0.0
                    for b in range(n):
                        k[a] += tape[i, 1 + j, a, b] * C[loads, j, b]
                if f != 0:  # [4]
                    gain, along, square = (out.signals[i, j] - m) / f, 0.0, 0.0
                    for a in range(n):
                        total = 0.0
                        for b in range(n):
                            total += S_bar[a, b] * k[b]
                        k_bar[a], along, square = (
                            S_bar[n, a] * gain - 2 * total / f,
                            along + S_bar[n, a] * k[a],
                            square + total * k[a],
                        )
                    z_bar, m_bar = m_bar + 2 * gain + along / f, -2 * gain - along / f
                    f_bar = (square / f - along * gain) / f - gain * gain
                    if kinds[i, j] == GAUSSIAN:
                        f_bar += 1 / f
                    else:  # [3]
                        g, t = 1 + cells.sites[i, j, 0] * f, out.quantiles[i, j, 0]
                        centre, sd = (m + f * cells.sites[i, j, 1]) / g, math.sqrt(f / g)
                        centre_bar, log_sd_bar, t_bar = z_bar, z_bar * t * sd, z_bar * sd - 2 * t
                        cell_bars[i, j, 0] = t_bar * (out.quantiles[i, j, 3] if kinds[i, j] == INTERVAL else 1.0)
                        for end in range(2 if kinds[i, j] == INTERVAL else 0):
                            bar = (t_bar * out.quantiles[i, j, 1 + end] - 2 * out.quantiles[i, j, 4 + end]) / sd
                            cell_bars[i, j, 1 + end], centre_bar = bar, centre_bar - bar
                            log_sd_bar -= bar * (cells.limits[i, j, end] - centre)
                        g_bar = (1 - 0.5 * log_sd_bar - centre_bar * centre) / g
                        m_bar += centre_bar / g
                        f_bar += (
                            0.5 * log_sd_bar / f + centre_bar * cells.sites[i, j, 1] / g + g_bar * cells.sites[i, j, 0]
                        )
                bars.d[slices[i, 4], j, 0] += m_bar  # [2]
                bars.R[slices[i, 5], j, j] += f_bar
                for a in range(n):
                    k_bar[a] += f_bar * C[loads, j, a]
                for a in range(n):
                    total = m_bar * tape[i, 1 + j, n, a] + f_bar * k[a]
                    for b in range(n):
                        total += tape[i, 1 + j, a, b] * k_bar[b]
                        S_bar[a, b] += 0.5 * (k_bar[a] * C[loads, j, b] + k_bar[b] * C[loads, j, a])
                    bars.C[loads, j, a] += total
                    S_bar[n, a] += m_bar * C[loads, j, a]
            for a in range(n):  # [1]
                bars.c[slices[i, 1], a, 0] += S_bar[n, a]
            if at < 0:
                continue
            for a in range(n):
                k[a] = S_bar[n, a]
                for b in range(n):
                    bars.Q[slices[i, 2], a, b] += S_bar[a, b]
            retreat(S_bar, work, A, at)
            for a in range(n):
                for b in range(n):
                    total = k[a] * tape[i, 0, n, b]
                    for e in range(n):
                        total += 2 * work[a, e] * tape[i, 0, e, b]
                    bars.A[at, a, b] += total
        for a in range(n):
            bars.x0[series[s, 2], a, 0] += S_bar[n, a]
            for b in range(n):
                bars.P0[series[s, 3], a, b] += S_bar[a, b]
