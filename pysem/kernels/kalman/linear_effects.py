"""Each unit's -2LL with its linear effects, b = V w for a standard normal w, integrated out.

The filter's further columns give the prediction errors' derivatives in b, so the errors are v (1, b)'. With S the sum
of v'v / f, split as (s, g'; g, H), and M = I + V'H V, the sum of squares s becomes s - g'V inv(M) V'g + log|M|.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.augmented_filter import add_products
from pysem.kernels.kalman.likelihood import design_correction, series_totals
from pysem.kernels.kalman.passes import FilterTape, Panel, run_reverse, tapes
from pysem.runtime.jit import alike, kernel, plain

Array = np.ndarray


@kernel
def _absorb(S: Array, V: Array, value: Array, moments: Array, V_bar: Array, weights: Array) -> None:
    """`moments` (n_unit, L, 1 + L) gets b's posterior mean and a root of its covariance; `weights` E[(1, b)'(1, b)]."""
    L = V.shape[1]
    HV, R, a = np.empty((L, 1 + L)), np.empty((L, L)), np.empty((L, 1 + L))  # HV is (g, H V)
    for u in range(S.shape[0]):
        for i in range(L):
            HV[i, 0] = S[u, 1 + i, 0]
            for j in range(L):
                total = 0.0
                for q in range(L):
                    total += S[u, 1 + max(i, q), 1 + min(i, q)] * V[u, q, j]
                HV[i, 1 + j] = total
        value[u] = S[u, 0, 0]
        for i in range(L):  # M = R R', and a = inv(R) (-V'g, I)
            for j in range(i + 1):
                total = 1.0 if i == j else 0.0
                for q in range(L):
                    total += V[u, q, i] * HV[q, 1 + j]
                for q in range(j):
                    total -= R[i, q] * R[j, q]
                R[i, j] = np.sqrt(total) if i == j else total / R[j, j]
            for j in range(1 + L):
                total = 1.0 if j == 1 + i else 0.0
                for q in range(0 if j else L):
                    total -= V[u, q, i] * HV[q, 0]
                for q in range(i):
                    total -= R[i, q] * a[q, j]
                a[i, j] = total / R[i, i]
            value[u] += 2.0 * np.log(R[i, i]) - a[i, 0] * a[i, 0]
        for i in range(L):  # w has the mean inv(R)' a[:, 0], kept in R's first column, and the root inv(R)'
            R[i, 0] = 0.0
            for q in range(i, L):
                R[i, 0] += a[q, 1 + i] * a[q, 0]
        for i in range(L):
            mean, slope = 0.0, HV[i, 0]
            for q in range(L):
                mean, slope = mean + V[u, i, q] * R[q, 0], slope + HV[i, 1 + q] * R[q, 0]
            moments[u, i, 0] = mean
            for j in range(L):
                V_bar[u, i, j] = 2.0 * slope * R[j, 0]
            for j in range(L):
                root, slope_sum = 0.0, 0.0
                for q in range(j + 1):
                    root, slope_sum = root + V[u, i, q] * a[j, 1 + q], slope_sum + HV[i, 1 + q] * a[j, 1 + q]
                moments[u, i, 1 + j] = root
                for q in range(j + 1):
                    V_bar[u, i, q] += 2.0 * slope_sum * a[j, 1 + q]
        weights[u, 0, 0] = 1.0
        for i in range(L):
            weights[u, 0, 1 + i] = weights[u, 1 + i, 0] = moments[u, i, 0]
            for j in range(i + 1):
                total = 0.0
                for q in range(1 + L):
                    total += moments[u, i, q] * moments[u, j, q]
                weights[u, 1 + i, 1 + j] = weights[u, 1 + j, 1 + i] = total


class Absorbed(NamedTuple):
    """By unit, but for `bars`, which are the stacks' gradients of the total, if asked for."""

    value: Array  # less constants; not finite where there is no density
    moments: Array  # see `_absorb`
    root_bar: Array
    bars: Sequence[Array]


def _resolved(tape: FilterTape) -> Array:
    """Takes the cells that resolve diffuse states off the tape's errors. Returns each series' sum of log f_inf."""
    cells = tape.forced[tape.forced >= 0]
    tape.v.reshape(tape.f.size, -1)[cells], tape.f.flat[cells] = 0.0, 1.0 + 0.0 * tape.f.flat[cells]
    return np.log(tape.f_inf).sum(axis=1)


def absorbed(panel: Panel, marginal: bool, stacks: Sequence[Array], units: Array, V: Array, reverse: bool) -> Absorbed:
    """`units` numbers the series, each of which has a row at least. V is (n_unit, L, L)."""
    system, (n, L, _) = System(*alike(*stacks)), V.shape
    bars = System(*(np.zeros(stack.shape) for stack in system)) if reverse else None
    value, moments, V_bar = np.zeros(n), np.empty((n, L, 1 + L)), np.empty((n, L, L))
    if L:
        S, weights, passes, rest = np.zeros((n, 1 + L, 1 + L)), np.empty((n, 1 + L, 1 + L)), [], []
        left = units
        for block, tape in tapes(panel, system):
            block_units, left = left[: len(block.series)], left[len(block.series) :]
            passes.append((block, tape, block_units))
            scored = tape
            if len(block.diffuse):
                scored = tape._replace(filtered=tape.filtered._replace(f=tape.f.copy(), v=tape.v.copy()))
            extra = _resolved(scored) if len(block.diffuse) else 0.0
            add_products(block.series, block_units, scored.f, scored.v, scored.v, True, S)
            rest.append(np.add.reduceat(np.append(np.log(scored.f), 0.0), block.series[:, 0] * tape.f.shape[1]) + extra)
        _absorb(S, plain(V), value, moments, V_bar, weights)
        if bars is not None:
            for block, tape, block_units in passes:
                run_reverse(block, system, tape, bars, weights[block_units])
    by_series = np.concatenate(rest) if L else series_totals(panel, system, bars)
    if marginal:
        by_series = by_series - design_correction(panel, system, bars)
    return Absorbed(value + np.bincount(units, by_series, n), moments, V_bar, bars or ())
