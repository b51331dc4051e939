"""Expectation propagation through series whose hidden cells are all intervals, one cell at a time.

The first pass of the filter matches each site to the cells before it. Each pass of the disturbance smoother then
matches it to all the others, and brings the change into its r and N at once, by the Sherman-Morrison formula. That
converges in a few passes, where updating all sites together takes dozens.
"""

import math

import numpy as np

from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.normal.intervals import of_normal_signal
from pysem.kernels.normal.states import advance, begin, predict, retreat, update
from pysem.runtime.jit import kernel, step

Array = np.ndarray
FAINT = 1e-7  # the least precision of an interval's site, as a share of its cavity's
_PASSES = 60


@step
def _match(limits: Array, sites: Array, i: int, j: int, mean: float, variance: float, work: Array) -> None:
    """The site for this cavity."""
    for row in range(4):
        work[row, 0] = 0.0
    of_normal_signal(limits[i, j, 0] - mean, limits[i, j, 1] - mean, limits[i, j, 2], variance, work, 0)
    curvature = work[2, 0] ** 2 - work[3, 0]
    w = max(curvature / max(1 - variance * curvature, 1e-10), FAINT / (variance + (limits[i, j, 2] > 0)))
    sites[i, j, 0], sites[i, j, 1] = mean + work[2, 0] * (variance + 1 / w), 1 / w


@kernel
def propagate_cells(data: Observations, system: System, limits: Array, sites: Array, tolerance: float) -> None:
    """`limits` (n_row, n_obs, 3) are the lower and the upper one and the noise, which is -1 for a Gaussian cell.

    `sites` (n_row, n_obs, 2) come with the data and 0, and get the pseudo-observations and their variances.
    """
    (y, slices, series), (A, c, Q, C, d, R, x0, P0) = data, system
    n, longest = A.shape[1], 0
    for s in range(len(series)):
        longest = max(longest, series[s, 1] - series[s, 0])
    S, work, k, g, scratch = np.empty((n + 1, n)), np.empty((n + 1, n)), np.empty(n), np.empty(n), np.empty((4, 1))
    tape = np.empty((longest, y.shape[1], n + 2))  # the gain, the error over its variance, and one over that variance
    for s in range(len(series)):
        first = series[s, 0]
        for turn in range(_PASSES):
            begin(S, x0, P0, series[s, 2], series[s, 3])
            for i in range(first, series[s, 1]):
                advance(S, work, A, c, Q, slices, i)
                for j in range(y.shape[1]):
                    if math.isnan(y[i, j]):
                        continue
                    m, f = predict(S, k, C, slices[i, 3], j)
                    m, f = m + d[slices[i, 4], j, 0], f + R[slices[i, 5], j, j]
                    if turn == 0 and limits[i, j, 2] >= 0:
                        _match(limits, sites, i, j, m, max(f, 0.0), scratch)
                    error, precision = sites[i, j, 0] - m, 1 / (f + sites[i, j, 1])
                    for a in range(n):
                        tape[i - first, j, a] = k[a] * precision
                    tape[i - first, j, n], tape[i - first, j, n + 1] = error * precision, precision
                    update(S, k, error, precision)
            S[:], largest = 0.0, 0.0  # now N and r
            for i in range(series[s, 1] - 1, first - 1, -1):
                for j in range(y.shape[1] - 1, -1, -1):
                    if math.isnan(y[i, j]):
                        continue
                    u, D, at = tape[i - first, j, n], tape[i - first, j, n + 1], slices[i, 3]
                    for a in range(n):
                        total = 0.0
                        for b in range(n):
                            total += S[a, b] * tape[i - first, j, b]
                        k[a], u, D = total, u - tape[i - first, j, a] * S[n, a], D + tape[i - first, j, a] * total
                    shift = shrink = 0.0
                    if limits[i, j, 2] >= 0:
                        z, variance = sites[i, j, 0], sites[i, j, 1]
                        cavity = max(1 / D - variance, 0.0)
                        _match(limits, sites, i, j, z - u / D, cavity, scratch)
                        precision = 1 / (cavity + sites[i, j, 1])
                        shift, shrink = ((sites[i, j, 0] - z + u / D) * precision - u) / D, (1 - precision / D) / D
                        largest = max(largest, abs(shift) * D * math.sqrt(cavity), abs(precision - D) * cavity)
                    for a in range(n):
                        g[a] = C[at, j, a] * D - k[a]
                    for a in range(n):
                        S[n, a] += C[at, j, a] * u + g[a] * shift
                        for b in range(n):
                            S[a, b] += C[at, j, a] * g[b] - k[a] * C[at, j, b] - g[a] * g[b] * shrink
                if slices[i, 0] >= 0:
                    retreat(S, work, A, slices[i, 0])
            if not largest > tolerance:
                break
