"""The log posterior of a hierarchy, in coordinates in which its parameters and its effects are nearly independent.

Each unit's effects are placed by kernels/placement.py, from a standard normal z. Where the data say little that is the
non-centred form, and where they say much the centred one. Any quadratics give the same posterior; good ones leave z
nearly free of the population, so that the two can be updated in turn at almost no loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.bayes.levels.joint import LevelJoint, Mode, Survey
from pysem.kernels.placement import Placed, SeenColumns, place_fwd, place_rev, spread
from pysem.multilevel.clusters import BoundLevel
from pysem.multilevel.quadratics import Integrated, by_slice, times
from pysem.objectives.levels import StandIn
from pysem.objectives.ml import Likelihood
from pysem.protocols import Augmentation
from pysem.runtime.jit import plain
from pysem.spec.tree import Tree

Array = np.ndarray
_TRIES = 48


class Placement:
    """One level's, under quadratics with this `precision`."""

    def __init__(self, bound: BoundLevel, precision: Array) -> None:
        self.bound, self.precision, k, size = bound, plain(precision), bound.level.n_effects, bound.level.size
        keys = np.column_stack([bound.program.axes[1].index, ~np.isnan(bound.values)])
        distinct, index = np.unique(keys, axis=0, return_inverse=True)
        order = np.zeros((len(distinct), size), np.int64)
        for row, seen in zip(order, distinct[:, 1:], strict=True):
            row[: k + seen.sum()] = [*(k + np.flatnonzero(seen)), *range(k)]
        parts = index.ravel(), distinct[:, 0], distinct[:, 1:].sum(axis=1), order
        self.patterns, self.shape = SeenColumns(*(plain(part, np.int64) for part in parts)), (bound.n, k)

    def forward(self, mean: Array, cov: Array, slope: Array, z: Array) -> float:
        """The log density; the deviations are then in `placed`, which is new each time."""
        (n, k), size = self.shape, self.bound.level.size
        self.placed = Placed(
            np.zeros((len(self.patterns.order), size, size)),
            np.empty((n, k, k)),
            np.empty((n, size)),
            *np.empty((3, n, k)),
        )
        errors = self.bound.values - mean[:, self.bound.level.n_effects :]
        return place_fwd(self.patterns, plain(cov), errors, plain(slope), self.precision, z, self.placed)

    def reverse(self, z: Array, deviation_bar: Array, n_slices: int) -> tuple[Array, Array, Array, Array]:
        """The gradients in the columns' means, in the covariances, in the slope and in z."""
        size = self.bound.level.size
        bars = np.zeros((n_slices, size, size)), np.zeros(self.bound.values.shape), np.empty(z.shape), np.empty(z.shape)
        place_rev(self.patterns, self.precision, z, self.placed, plain(deviation_bar), *bars)
        return -bars[1], bars[0], bars[2], bars[3]

    def moved(self, placed: Placed, change: Array) -> Array:
        """The change of the deviations for one of z."""
        spread(self.patterns, placed, change, out := np.empty(change.shape))
        return out


class LevelPoint(NamedTuple):
    """The log density and its gradient in x; the parameters, the local effects, and each subject's -2LL."""

    value: float
    gradient: Array
    theta: Array
    eta: Array
    by_subject: Array
    placed: Placed | None = None


class SampledDensity(ABC):
    """Of x, which has this `size`; of the subjects' z, which has this `shape`; and of the `augmentations`' values.

    `centre` is the parameters' coordinates at the mode, and `root` that of their covariance.
    """

    method: str  # as `Draws` records it
    likelihood: Likelihood
    centre: Array
    root: Array
    size: int
    shape: tuple[int, int]
    augmentations: list[Augmentation]

    @abstractmethod
    def __call__(self, x: Array, z: Array) -> LevelPoint: ...

    @abstractmethod
    def portable(self) -> Callable[[], "SampledDensity"]:
        """What builds it again in a worker."""

    def complete(self, theta: Array) -> Array:
        return theta


def _rebuilt(tree: Tree, survey: Survey, mode: Mode) -> "LevelDensity":
    return LevelDensity(LevelJoint(Likelihood.of(tree), survey), mode)


class LevelDensity(SampledDensity):
    """x is the parameters' coordinates, and then z of the further levels' units. The subjects' own z is apart."""

    method = "levels"

    def __init__(self, joint: LevelJoint, mode: Mode) -> None:
        self.joint, self.mode, hierarchy, quadratics = joint, mode, joint.hierarchy, mode.quadratics
        self._hierarchy, integral, p = hierarchy, hierarchy.integral, hierarchy.size
        self.likelihood, self.centre, self.root = joint.likelihood, mode.centre, mode.root
        self._local = hierarchy.local.augmented()
        self.augmentations = [term.augmentation for term in self._local.terms if term.augmentation is not None]
        if self.augmentations:
            self._local.evaluate(quadratics.common, quadratics.location[None])
        self.own = None
        if integral.own is not None:
            effects = integral.own.level.effects
            self._rows, self._cross = plain(quadratics.precision[:, effects]), plain(quadratics.cross[:, effects])
            self.own = Placement(integral.own, self._rows[:, :, effects])
        self._uneven, self._uneven_quadratics = (
            self._local.of_subjects(mode.uneven),
            quadratics.of_subjects(mode.uneven),
        )
        self.further: list[Placement] = []
        for bound in integral.further:
            reduced, k = self._integrated(mode.centre).reduced, bound.level.n_effects
            np.add.at(
                precision := np.zeros((bound.n, k, k)),
                bound.reach,
                reduced[:, bound.slots[:, :, None], bound.slots[:, None]],
            )
            self.further.append(Placement(bound, precision))
        self._ends = np.cumsum([p, *(math.prod(level.shape) for level in self.further)])
        self.size, self.shape = (
            int(self._ends[-1]),
            (hierarchy.clusters.n, 0 if self.own is None else self.own.shape[1]),
        )
        if self.further:  # their slopes follow the parameters linearly
            self._slopes, change, _ = differences(self._further_slopes, mode.centre, 0.3 * mode.root.T)
            self._slope_changes = np.nan_to_num(change).T @ np.linalg.inv(0.3 * mode.root)

    def portable(self) -> Callable[[], SampledDensity]:
        return partial(_rebuilt, self.likelihood.structure.tree, self.joint.survey, self.mode)

    def complete(self, theta: Array) -> Array:
        return self.joint.population.complete(theta)

    def _integrated(self, v: Array) -> Integrated:
        u = self.joint.tape(v)[0][: len(v)]
        return self._hierarchy.evaluate(u, StandIn(self.mode.quadratics), False).integrated

    def _further_slopes(self, v: Array) -> Array:
        """Those that put each unit where the whole posterior has it."""
        pairs = zip(self._integrated(v).levels[self.own is not None :], self.further, strict=True)
        return np.concatenate(
            [
                (bars.pull[:, : len(bars.effects.T)] - times(level.precision, bars.effects)).ravel()
                for bars, level in pairs
            ]
        )

    @np.errstate(all="ignore")
    def __call__(self, x: Array, z: Array) -> LevelPoint:
        """-inf where there is no density."""
        hierarchy, p, tape = self._hierarchy, self._hierarchy.size, self.joint.tape
        theta, value = tape(x[:p])
        nowhere = LevelPoint(-np.inf, np.zeros(len(x)), theta, z, z)
        if not np.isfinite(value + theta.sum()):
            return nowhere
        population, levels, first = hierarchy.population, hierarchy.clusters.levels, int(self.own is not None)
        medians, runs = population.own_medians(theta), [bound.program.vjp(theta) for bound in levels]
        eta, moments = hierarchy.integral.offsets(medians, runs)
        common, spans = theta[hierarchy.local.common], list(map(slice, self._ends[:-1], self._ends[1:]))
        if self.further:
            slopes = np.concatenate([np.zeros(p), self._slopes + self._slope_changes @ (x[:p] - self.mode.centre)])
        for i, (level, span) in enumerate(zip(self.further, spans, strict=True), first):
            shape = level.shape
            value += level.forward(
                moments[i][0], runs[i].stacks[1], slopes[span].reshape(shape), x[span].reshape(shape)
            )
            eta[:, level.bound.slots] += level.placed.deviation[level.bound.reach]
        if self.own is not None:
            quadratics, effects = self.mode.quadratics, self.own.bound.level.effects
            slope = quadratics.slope[:, effects] + self._cross @ (common - quadratics.common)
            value += self.own.forward(
                moments[0][0], runs[0].stacks[1], slope + times(self._rows, eta - quadratics.location), z
            )
            eta[:, effects] += self.own.placed.deviation
        if not np.isfinite(value + eta.sum()):
            return nowhere
        out = self._local.evaluate(common, eta[None])
        if not np.isfinite(value := value - 0.5 * out.value.sum()):
            return nowhere

        bar, theta_bar, gradient = -0.5 * out.values_bar[0], np.zeros(len(theta)), np.zeros(len(x))
        eta_bar, theta_bar[hierarchy.local.common] = bar[:, : eta.shape[1]], bar[:, eta.shape[1] :].sum(axis=0)
        for i, level in enumerate([self.own, *self.further] if self.own else self.further):
            bound, n_slices = level.bound, len(runs[i].stacks[1])
            if level is self.own:
                column_bar, cov_bar, slope_bar, _ = level.reverse(z, eta_bar[:, effects], n_slices)
                eta_bar = eta_bar + (slope_bar[:, None] @ self._rows)[:, 0]
                theta_bar[hierarchy.local.common] += slope_bar.ravel() @ self._cross.reshape(slope_bar.size, -1)
                unit_bar = eta_bar[:, effects]
            else:
                span, unit_bar = spans[i - first], np.zeros(level.shape)
                np.add.at(unit_bar, bound.reach, eta_bar[:, bound.slots])
                column_bar, cov_bar, slope_bar, z_bar = level.reverse(
                    x[span].reshape(unit_bar.shape), unit_bar, n_slices
                )
                gradient[span] = z_bar.ravel()
                gradient[:p] += slope_bar.ravel() @ self._slope_changes[span.start - p : span.stop - p]
            mean_bar = np.concatenate([unit_bar, column_bar], axis=1)[..., None]
            theta_bar += runs[i].vjp([by_slice(mean_bar, bound.program.axes[0].index, len(runs[i].stacks[0])), cov_bar])
        theta_bar[population.median] += eta_bar[:, : len(medians)].sum(axis=0) * population.median_slopes(medians)
        gradient[:p] += tape.pulled(theta_bar)
        return (
            LevelPoint(value, gradient, theta, eta, out.value[0], self.own.placed if self.own else None)
            if np.isfinite(gradient.sum())
            else nowhere
        )

    @np.errstate(all="ignore")
    def move_subjects(
        self, point: LevelPoint, z: Array, angles: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Metropolis steps of every subject's z, each a turn by one of the `angles` (n_step, n) towards a fresh draw.

        They keep the standard normal distribution, so only what the quadratics miss decides. Such a turn cannot leave a
        tail that is heavier than theirs, so after the first, half of them are random walks. Returns the new z, and the
        chances of acceptance.
        """
        assert self.own is not None and point.placed is not None
        local, quadratics, effects = self._local, self.mode.quadratics, self.own.bound.level.effects
        common = point.theta[local.common]
        chances: list[Array] = []
        missed, first = point.by_subject - quadratics.around(point.eta, common)[0], z
        for angle in angles[..., None]:
            walks = rng.random((len(z), 1)) < 0.5 * bool(chances)
            noise, eta = np.sin(angle) * rng.standard_normal(z.shape), point.eta.copy()
            trial = np.where(walks, z + min(1.0, 2 / math.sqrt(z.shape[1])) * noise, np.cos(angle) * z + noise)
            gain = missed + (walks * (z * z - trial * trial)).sum(axis=1)
            eta[:, effects] += self.own.moved(point.placed, trial - first)
            there = local.evaluate(common, eta[None], gradient=False).value[0] - quadratics.around(eta, common)[0]
            chances.append(np.nan_to_num(np.exp(np.minimum(0.5 * (gain - there), 0.0))))
            accepted = rng.random(len(z)) < chances[-1]
            z, missed = np.where(accepted[:, None], trial, z), np.where(accepted, there, missed)
        return z, np.array(chances)

    @np.errstate(all="ignore")
    def resample_uneven(self, point: LevelPoint, first: Array, z: Array, rng: np.random.Generator) -> Array:
        """z with that of each uneven subject chosen by weight, among its own and many from a wide distribution.

        This reaches a long tail or a second mode. The `point` is that of the `first` z.
        """
        assert self.own is not None and point.placed is not None
        numbers, k = self.mode.uneven, z.shape[1]
        widths = np.array([1.0, 1 + 1.2 / np.sqrt(k), 1 + 3 / np.sqrt(k)])
        tried = rng.standard_normal((_TRIES, len(numbers), k)) * rng.choice(widths, (_TRIES, len(numbers), 1))
        tried[0], patterns = z[numbers], self.own.patterns
        J = np.array(
            [point.placed.L[p, m : m + k, m : m + k] for p in patterns.of_unit[numbers] for m in [patterns.n_seen[p]]]
        )
        reach = np.linalg.solve(np.tril(point.placed.R[numbers]), J.mT)
        eta = np.tile(point.eta[numbers], (_TRIES, 1, 1))
        eta[..., self.own.bound.level.effects] += ((tried - first[numbers]).transpose(1, 0, 2) @ reach).transpose(
            1, 0, 2
        )
        common, squares = point.theta[self._uneven.common], (tried * tried).sum(axis=2)
        missed = (
            self._uneven.evaluate(common, eta, gradient=False).value - self._uneven_quadratics.around(eta, common)[0]
        )
        proposed = np.logaddexp.reduce([-0.5 * squares / width**2 - k * np.log(width) for width in widths])
        chosen = (rng.gumbel(size=squares.shape) - 0.5 * (squares + missed) - proposed).argmax(axis=0)
        z = z.copy()
        z[numbers] = tried[chosen, np.arange(len(numbers))]
        return z
