"""The augmented filter (de Jong 1991): unknowns in the first state as further columns, and a regression on those.

Started at x0 + delta, the prediction errors are v (1, delta)'. The diffuse -2LL is the ordinary one at the generalised
least-squares delta, plus log|S|, where S is the information on delta. This draws on all the rows at once, so it keeps
its digits where the first rows barely tell the states apart, as with a yearly cycle in daily data. It costs more than
diffuse.py's recursion, so the likelihood uses it only where that fails. Scores always do.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.kernels.gaussian import covariance_root
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import FilterTape, Panel, run_filter, run_reverse
from pysem.runtime.jit import kernel, plain

Array = np.ndarray

_VAGUE = 1e8  # the ratio of a column's prediction variances, from which half the digits are gone


def widened(system: System, extra: int) -> System:
    """With more columns of means, which are zero."""
    padding = [(0, 0), (0, 0), (0, extra)]
    return system._replace(c=np.pad(system.c, padding), d=np.pad(system.d, padding), x0=np.pad(system.x0, padding))


def augmented(system: System, states: Array) -> System:
    """With a further column for the start of each of some states."""
    wide = widened(system, len(states))
    wide.x0[:, states, system.x0.shape[2] + np.arange(len(states))] = 1.0
    return wide


@kernel
def add_products(series: Array, units: Array, f: Array, a: Array, b: Array, lower: bool, out: Array) -> None:
    """Add a'b / f over each series' cells to its unit's slice, or its `lower` half. a is (n_row, n_obs, any)."""
    for s in range(series.shape[0]):
        sums = out[units[s]]
        for t in range(series[s, 0], series[s, 1]):
            for col in range(f.shape[1]):
                inverse = 1.0 / f[t, col]
                for i in range(a.shape[2]):
                    z = a[t, col, i] * inverse
                    if z != 0:
                        for j in range(i + 1 if lower else b.shape[2]):
                            sums[i, j] += z * b[t, col, j]


def _inverse_root(S: Array) -> tuple[Array, Array] | None:
    """U with U U' = inv(S), and log|S|, for each slice; None if one is singular. LAPACK would conjugate."""
    U, rest, log_det = np.eye(S.shape[1]) + 0 * S, S.copy(), 0 * S[:, 0, 0]
    for j in range(S.shape[1]):
        pivot = rest[:, j, j].copy()
        if not (pivot.real > 1e-14 * S[:, j, j].real).all():
            return None
        weights = rest[:, j : j + 1, j + 1 :] / pivot[:, None, None]
        rest[:, :, j + 1 :] -= rest[:, :, j : j + 1] * weights
        U[:, :, j + 1 :] -= U[:, :, j : j + 1] * weights
        U[:, :, j] /= np.sqrt(pivot)[:, None]
        log_det += np.log(pivot)
    return U, log_det


class DiffuseRegression:
    """One block's filter with a column for each diffuse state. Check `tape.failed` first."""

    def __init__(self, block: Panel, system: System) -> None:
        self.states, self.block = block.diffuse, replace(block, diffuse=block.diffuse[:0])
        # A finite variance on a diffuse state changes nothing, and gives an error-free first cell a density.
        noise = np.diagonal(system.Q, axis1=1, axis2=2).mean(axis=0)
        for extra in (noise[self.states], np.abs(noise.real).max(), 1.0):
            self.system = augmented(system._replace(P0=system.P0.copy()), self.states)
            self.system.P0[:, self.states, self.states] += extra
            self.tape = run_filter(self.block, self.system)
            if self.tape.failed < 0:
                break

    @cached_property
    def by_row(self) -> Array:
        """(n_row, n_diffuse, n_diffuse + 1) each row's share of S, and beside it of S delta."""
        v = self.tape.v
        return (v[:, :, 1:] / self.tape.f[:, :, None]).mT @ np.concatenate([v[:, :, 1:], -v[:, :, :1]], axis=2)

    @cached_property
    def by_series(self) -> Array:
        """The sums of `by_row`."""
        sums = np.zeros((len(self.block.series), *self.by_row.shape[1:]), self.by_row.dtype)
        np.add.at(sums, self.block.series_of_rows, self.by_row)
        return sums

    @cached_property
    def solution(self) -> tuple[Array, Array, Array] | None:
        """For each series: (1, delta)', U with U U' = inv(S), and log|S|. None unless all with rows resolve delta."""
        if self.tape.failed >= 0:
            return None
        empty = (self.block.series[:, 0] == self.block.series[:, 1])[:, None, None]
        if (found := _inverse_root(self.by_series[:, :, :-1] + empty * np.eye(len(self.states)))) is None:
            return None
        return np.insert(found[0] @ (found[0].mT @ self.by_series[:, :, -1:]), 0, 1.0, axis=1), *found

    def add_gradient(self, weights: Array, U: Array, bars: System) -> None:
        """That of the sum of squares at these `weights` on the columns, and of log|S|, which is one for each of U's."""
        root = np.concatenate([weights, np.insert(U, 0, 0.0, axis=1)], axis=2)
        wide = System(*map(np.zeros_like, self.system))
        run_reverse(self.block, self.system, self.tape, wide, plain(root @ root.mT, root.dtype))
        for bar, part in zip(bars, wide, strict=True):
            bar += part[:, :, : bar.shape[2]]


def spread_of_variances(block: Panel, tape: FilterTape) -> float:
    """The largest ratio of two prediction variances; within a column, so that units do not matter."""
    seen = ~np.isnan(block.y)
    return float((tape.f.max(axis=0, where=seen, initial=0.0) / tape.f.min(axis=0, where=seen, initial=np.inf)).max())


class VagueStart:
    """A start whose covariance dwarfs the noise, as a regression with a prior.

    The filter subtracts numbers of the size of P0 to get ones of the size of the noise, and the smoother multiplies
    what is left by P0 again. So here the filter starts from a small `share` of P0, and the rest is the prior of delta.
    Given the data, delta is `shift` (n_series, n, 1) plus `root` times a normal vector.
    """

    def __init__(self, block: Panel, system: System, root: Array, share: float) -> None:
        n = system.A.shape[1]
        self.system = augmented(system._replace(P0=share * system.P0), np.arange(n))
        self.tape = tape = run_filter(block, self.system)
        if tape.failed >= 0:
            return
        prior = np.sqrt(1 - share) * root[block.series[:, 3]]
        rows = np.concatenate([-tape.v[:, :, 1:] @ prior[block.series_of_rows], tape.v[:, :, :1]], axis=2)
        parts = np.split(rows / np.sqrt(tape.f)[:, :, None], block.series[1:, 0])
        # By QR, since the normal equations would square the ratio of the sizes.
        R = np.array([np.linalg.qr(np.vstack([part.reshape(-1, n + 1), np.eye(n, n + 1)]), mode="r") for part in parts])
        self.root = prior @ np.linalg.inv(R[:, :n, :n])
        self.shift = self.root @ R[:, :n, n:]
        log_det = 2 * np.log(np.abs(np.diagonal(R[:, :n, :n], axis1=1, axis2=2))).sum()
        self.minus2ll = float(np.log(tape.f).sum() + (R[:, n, n] ** 2).sum() + log_det)  # less its constant


def vague_start(block: Panel, system: System, tape: FilterTape) -> VagueStart | None:
    """None unless the plain filter's `tape` shows the need. A single state loses no digits."""
    if len(block.diffuse) or system.A.shape[1] < 2 or tape.failed >= 0:
        return None
    if not (ratio := spread_of_variances(block, tape)) > _VAGUE or (root := covariance_root(system.P0)) is None:
        return None
    found = VagueStart(block, system, root, 1 / ratio)
    return found if found.tape.failed < 0 else None
