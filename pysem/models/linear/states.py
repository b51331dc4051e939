"""The predicted, filtered and smoothed moments of one term's states, in the filter's row order."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.errors import EstimationError
from pysem.families.predictive import Component, Skewed, as_seen, response_moments
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.augmented_filter import DiffuseRegression, VagueStart, vague_start
from pysem.kernels.kalman.passes import Panel, run_filter
from pysem.kernels.kalman.smoother import smoothed_states
from pysem.protocols import LinearGaussian, StateEstimates
from pysem.runtime.jit import alike

_RESOLVED = 1e-7  # a state has no infinite variance if it lies this nearly in the resolved directions
_DETERMINED = 1e-12  # a direction with less than this share of the information is as good as unresolved


class Gaussian(NamedTuple):
    """For each row. The covariance is `cov` plus infinity times `infinite`."""

    mean: np.ndarray  # (n_row, n)
    cov: np.ndarray  # (n_row, n, n)
    infinite: np.ndarray | None

    def full_cov(self) -> np.ndarray:
        if self.infinite is None:
            return self.cov
        return np.where(self.infinite == 0, self.cov, np.copysign(np.inf, self.infinite))


def _prediction(block: Panel, system: System, x: np.ndarray, P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Predicted moments from filtered ones. The columns of x after its first are derivatives in the diffuse states."""
    index, series = block.index, block.series
    x, P = np.roll(x, 1, axis=0), np.roll(P, 1, axis=0)
    x[series[:, 0]], P[series[:, 0]] = system.x0[series[:, 2]], system.P0[series[:, 3]]
    moving = index[:, 0] >= 0
    A = system.A[index[moving, 0]]
    x[moving], P[moving] = A @ x[moving], A @ P[moving] @ A.mT + system.Q[index[moving, 2]]
    return x + system.c[index[:, 1]], P


def _smoothed_from_vague(block: Panel, vague: VagueStart) -> Gaussian:
    x, cov = smoothed_states(block.arrays, vague.system, vague.tape.filtered)
    shift, spread = (x[:, :, 1:] @ part[block.series_of_rows] for part in (vague.shift, vague.root))
    return Gaussian(x[:, :, 0] + shift[:, :, 0], cov + spread @ spread.mT, None)


class _Block:
    """A block's forward pass, with any diffuse states as a regression."""

    def __init__(self, block: Panel, system: System) -> None:
        self.block, self._regression = block, DiffuseRegression(block, system) if len(block.diffuse) else None
        if self._regression is None:
            self._system, self.tape = system, run_filter(block, system)
            return
        self._system, self.tape = self._regression.system, self._regression.tape
        forced = run_filter(block, system).forced
        self._resolving = np.bincount(forced[forced >= 0] // block.y.shape[1], minlength=len(block.y))

    def moments(self, kind: str) -> Gaussian:
        block, system, tape, x, cov = self.block, self._system, self.tape, self.tape.filtered.x, self.tape.filtered.P
        if kind == "predicted":
            x, cov = _prediction(block, system, x, cov)
        elif kind == "smoothed":
            if (vague := vague_start(block, system, tape)) is not None:
                return _smoothed_from_vague(block, vague)
            x, cov = smoothed_states(block.arrays, system, tape.filtered)
        if self._regression is None:
            return Gaussian(x[:, :, 0], cov, None)
        delta, root, null = self._estimates(self._regression, kind)
        X, spread = x[:, :, 1:], x[:, :, 1:] @ root
        size = np.linalg.norm(X / self._scale[:, None, :], axis=2)[:, :, None]
        unresolved = X @ null
        unresolved *= np.linalg.norm(unresolved, axis=2, keepdims=True) > _RESOLVED * size
        return Gaussian(x[:, :, 0] + (X @ delta)[:, :, 0], cov + spread @ spread.mT, unresolved @ unresolved.mT)

    @cached_property
    def _scale(self) -> np.ndarray:
        """(n_row, n_diffuse) how strongly the whole series reflects each diffuse state."""
        assert self._regression is not None
        scale = np.sqrt(np.diagonal(self._regression.by_series, axis1=1, axis2=2))
        largest = scale.max(axis=1, keepdims=True)
        return np.where(scale > 1e-13 * largest, scale, np.where(largest > 0, largest, 1.0))[self.block.series_of_rows]

    def _estimates(self, regression: DiffuseRegression, kind: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By row, from the rows that `kind` may use: delta, a root of its covariance, its unresolved directions."""
        series, shape = self.block.series_of_rows, regression.by_row.shape
        by_row = np.column_stack([regression.by_row.reshape(len(series), -1), self._resolving])
        shares = pd.DataFrame(by_row).groupby(series)
        sums = shares.sum() if kind == "smoothed" else shares.cumsum()
        sums = (sums.groupby(series).shift(fill_value=0.0) if kind == "predicted" else sums).to_numpy()
        rows = series if kind == "smoothed" else slice(None)
        scale = self._scale[self.block.series[:, 0]] if kind == "smoothed" else self._scale
        normal, rank = sums[:, :-1].reshape(-1, *shape[1:]) / scale[:, :, None], sums[:, -1:]
        values, vectors = np.linalg.eigh(normal[:, :, :-1] / scale[:, None, :])
        known = (np.arange(shape[1], 0, -1) <= rank) & (values > _DETERMINED * values[:, -1:])
        root = vectors * (known / np.sqrt(np.where(known, values, 1.0)))[:, None, :]
        delta = root @ (root.mT @ normal[:, :, -1:]) / scale[:, :, None]
        null = vectors * ~known[:, None, :] / scale[:, :, None]
        partial = ~known.all(axis=1)  # the limit of a prior at 0 leaves the unresolved directions at 0
        delta[partial] -= null[partial] @ (np.linalg.pinv(null[partial]) @ delta[partial])
        return delta[rows], (root / scale[:, :, None])[rows], null[rows]


class StateMoments(StateEstimates):
    """Each kind is computed when first asked for. States that stand for correlated errors are left out.

    If `blind`, no data are looked at, so all three kinds are the moments that the model implies.
    """

    smooths_apart = False  # whether the smoothed states have a Gaussian model of their own

    def __init__(self, term: LinearGaussian, theta: np.ndarray, blind: bool = False) -> None:
        self.term, self._theta, self._blocks = term, theta, dict[bool, list[_Block]]()
        self._system, self._panel = System(*alike(*term.filter_system.program(theta))), term.filter_system.panel
        if blind:
            self._panel = replace(self._panel, y=np.full(self._panel.y.shape, np.nan))
        if not self.smooths_apart:
            self._filtered(False)

    def _gaussian(self, smoothed: bool) -> tuple[Panel, System]:
        return self._panel, self._system

    def _filtered(self, smoothed: bool) -> list[_Block]:
        if smoothed not in self._blocks:
            panel, stacks = self._gaussian(smoothed)
            system = System(*alike(*stacks))
            blocks = [_Block(block, system) for block in panel.blocks]
            if any(block.tape.failed >= 0 for block in blocks) or not np.isfinite(system.P0).all():
                raise EstimationError(
                    f"There are no scores at these parameter values: {self.term.why_infeasible(self._theta)}."
                )
            self._blocks[smoothed] = blocks
        return self._blocks[smoothed]

    def _joined(self, kind: str) -> Gaussian:
        n, blocks = self.term.unknown.states.shape[1], self._filtered(self.smooths_apart and kind == "smoothed")
        means, covs, infinite = zip(*(block.moments(kind) for block in blocks), strict=True)
        cov = np.concatenate(covs)[:, :n, :n]
        unresolved = None if infinite[0] is None else np.concatenate(infinite)[:, :n, :n]
        return Gaussian(np.concatenate(means)[:, :n], 0.5 * (cov + cov.mT), unresolved)

    @property
    def ahead(self) -> Gaussian:
        """For rows after the last observation."""
        return self.predicted

    @cached_property
    def predicted(self) -> Gaussian:
        return self._joined("predicted")

    @cached_property
    def filtered(self) -> Gaussian:
        return self._joined("filtered")

    @cached_property
    def smoothed(self) -> Gaussian:
        return self._joined("smoothed")

    def component(self, states: Gaussian, weight: np.ndarray | None = None) -> Component:
        """What a new observation rests on, given these moments of the states."""
        system, index = self.term.system.stacks(self._theta), self.term.system.panel.index
        C = system.C[index[:, 3]] if len(system.C) > 1 else system.C
        mean = (C @ states.mean[:, :, None] + system.d[index[:, 4]])[:, :, 0]
        variance = (C @ states.cov * C).sum(axis=2)
        if states.infinite is not None:
            size = (np.abs(C) @ np.abs(states.infinite) * np.abs(C)).sum(axis=2)
            variance[(C @ states.infinite * C).sum(axis=2) > 1e-13 * size] = np.inf
        mean[self.term.unknown.outputs] = variance[self.term.unknown.outputs] = np.nan
        x, cov = self._shown(states)
        return Component(
            np.ones((len(x), 1)) if weight is None else weight,
            Skewed(x, np.diagonal(cov, axis1=1, axis2=2), np.zeros(x.shape)),
            Skewed(mean, variance, np.zeros(mean.shape)),
            self.term.error_variances(system.R, index[:, 5]),
            self.term.family_values(self._theta),
            cov,
        )

    def outputs(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        _, _, signals, errors, values, _ = self.component(getattr(self, kind))
        mean, variance = signals.mean, signals.variance + errors
        for column, distribution in self.term.form.distributions.items():
            signal = Skewed(mean[:, column], np.maximum(signals.variance[:, column], 0.0), np.zeros(len(mean)))
            seen = as_seen(distribution, signal, errors[:, column], values[column])
            mean[:, column], _, variance[:, column] = response_moments(distribution, *seen)
        return mean, variance

    def states(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        return self._shown(getattr(self, kind))

    def _shown(self, states: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        named, unknown = self.term.shown, self.term.unknown.states[:, self.term.shown]
        cov = states.full_cov()[:, named[:, None], named]
        row, state = np.nonzero(np.diagonal(cov, axis1=1, axis2=2) < 0)
        if len(row):  # a state that is known exactly comes out as zero plus rounding error, of either sign
            size = np.abs(np.diagonal(self.ahead.cov, axis1=1, axis2=2)[:, named]).max(axis=0)
            cov[row, state, state] *= cov[row, state, state] < -1e-9 * size[state]
        cov[unknown[:, :, None] | unknown[:, None, :]] = np.nan
        return np.where(unknown, np.nan, states.mean[:, named]), cov
