"""The integral over all levels' effects when each subject's -2LL is a quadratic in its local ones.

That is a linear mixed model, with a closed form and no pass over the rows. The subjects' own effects are integrated out
first, which leaves a quadratic in those of the further levels. Units of those that share subjects form a *component*,
and are integrated out together. No covariance is inverted or factorised, so it may be singular, or even indefinite.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pysem.graph.program import Run
from pysem.kernels.dense import invert
from pysem.kernels.gaussian import LOG_2PI
from pysem.multilevel.clusters import Clusters

Array = np.ndarray


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def by_slice(values: Array, index: Array, n: int) -> Array:
    if n == 1:
        return values.sum(axis=0, keepdims=True)
    out = np.zeros((n, *values.shape[1:]))
    np.add.at(out, index, values)
    return out


class Conditioned(NamedTuple):
    """For each unit. The gradient of `value` is 2 `pull` in the mean, and `weight` - pull pull' in the covariance."""

    value: Array  # -2 log of the integral, less the quadratic at 0
    pull: Array  # (n, size)
    weight: Array  # (n, size, size)
    response: Array  # (n, size, k) of `pull` to the slope
    mean: Array  # (n, k) of the effects, given the data
    cov: Array


def conditioned(cov: Array, errors: Array, slope: Array, precision: Array) -> Conditioned:
    """Variables are N(0, cov): k effects w with -2LL = 2 slope'w + w' precision w, then columns that are seen or NaN.

    `errors` are the columns' means less their values.
    """
    (n, k), size, seen = slope.shape, cov.shape[-1], ~np.isnan(errors)
    E, direct = precision, np.concatenate([np.ones((n, k)), ~seen], axis=1)
    if size > k:
        E = np.zeros((n, size, size))
        E[:, :k, :k], E[:, range(k, size), range(k, size)] = precision, seen
    # In units of the larger of the variables' sds and their errors, pivoting does not depend on the data's units.
    typical = np.abs(np.diagonal(precision, axis1=1, axis2=2)).mean(axis=0)
    variance = np.abs(np.diagonal(cov, axis1=1, axis2=2)).mean(axis=0)
    variance[:k] += 1 / np.where(typical > 0, typical, np.inf)
    unit = np.sqrt(np.where(variance > 0, variance, 1.0))
    rows = np.where(direct > 0, unit, 1 / unit)
    inverse = (E.reshape(-1, size) @ cov[0]).reshape(E.shape) if len(cov) == 1 else E @ cov
    inverse[:, range(size), range(size)] += direct
    invert(inverse, rows, log_det := np.empty(n))
    pull = times(inverse, np.concatenate([slope, np.where(seen, errors, 0.0)], axis=1))
    shift = -times(cov, pull)
    value = log_det + LOG_2PI * seen.sum(axis=1) - (pull * shift).sum(axis=1)
    value += ((2 * slope + times(precision, shift[:, :k])) * shift[:, :k]).sum(axis=1)
    response = inverse[:, :, :k]
    return Conditioned(
        np.where(np.isnan(value), np.inf, value), pull, inverse @ E, response, shift[:, :k], cov[:, :k] @ response
    )


def _has_density(cov: Array, errors: Array, precision: Array) -> bool:
    """Whether the data's covariance is positive definite, though `cov` may be indefinite."""
    sd = np.sqrt(np.abs(np.diagonal(cov, axis1=1, axis2=2))).clip(1e-150)
    if np.linalg.eigvalsh(cov / sd[:, :, None] / sd[:, None, :])[:, 0].min() > -1e-12:
        return True
    k, size, seen = precision.shape[1], cov.shape[-1], ~np.isnan(errors)
    values, vectors = np.linalg.eigh(precision * (sd[:, :k, None] * sd[:, None, :k]))
    root = np.zeros((len(precision), size, size))
    root[:, :k, :k], root[:, range(k, size), range(k, size)] = vectors * np.sqrt(values.clip(0))[:, None], seen
    total = root.mT @ (cov / sd[:, :, None] / sd[:, None, :]) @ root
    total[:, range(size), range(size)] += np.concatenate([np.ones((len(total), k)), ~seen], axis=1)
    return bool(np.linalg.eigvalsh(total)[:, 0].min() > 0)


class LevelBars(NamedTuple):
    """For each unit of a level: half the gradient in its mean, `Conditioned.weight`, and its effects given the data."""

    pull: Array
    weight: Array
    effects: Array

    def of_cov(self, index: Array, n: int, counts: Array) -> Array:
        """The gradient in each of n covariances, which the units have by this `index`. Each counts so many times."""
        if n == 1:
            return (np.tensordot(counts, self.weight, 1) - counts * self.pull.T @ self.pull)[None]
        return by_slice(counts[:, None, None] * (self.weight - self.pull[:, :, None] * self.pull[:, None, :]), index, n)


class Integrated(NamedTuple):
    """`values` (n_subject,) add up to -2LL; a component's own share goes to one of its subjects."""

    values: Array
    mean: Array  # (n_subject, width) of the local effects, given the data
    cov: Array
    slope: Array  # (n_subject, width) half the gradient in their mean
    levels: list[LevelBars]
    reduced: Array  # each subject's precision in the local effects, with its own integrated out


class QuadraticIntegral:
    """`components` numbers the subjects by the sets of them that are independent."""

    def __init__(self, clusters: Clusters) -> None:
        self.clusters, levels = clusters, clusters.levels
        self.own = levels[0] if levels[0].level.by is None else None
        self.further, self.components = [bound for bound in levels if bound is not self.own], np.arange(clusters.n)
        if self.further:
            self._lay_out()

    def _lay_out(self) -> None:
        """Gives each further unit's variables places in its component: all effects first, and then all columns."""
        n, further = self.clusters.n, self.further
        firsts = np.cumsum([n, *(bound.n for bound in further)])
        reached = np.hstack([first + bound.reach for first, bound in zip(firsts, further, strict=False)])
        edges = coo_array(
            (np.ones(reached.size), (np.repeat(range(n), reached.shape[1]), reached.ravel())), (firsts[-1],) * 2
        )
        self._n_components, labels = connected_components(edges, directed=False)
        self.components, *self._homes = np.split(labels, firsts[:-1])
        used, blocks = np.zeros(self._n_components, int), []
        for effects in (True, False):
            for bound, home in zip(further, self._homes, strict=True):
                size = bound.level.n_effects if effects else bound.level.size - bound.level.n_effects
                rank = np.argsort(np.argsort(home, kind="stable")) - np.searchsorted(np.sort(home), home)
                blocks.append((used[home] + size * rank)[:, None] + np.arange(size))
                used = used + size * np.bincount(home, minlength=len(used))
            if effects:
                self._n_effects = used[:] = used.max()
        self._size, self._places = (
            used.max(),
            [np.hstack(pair) for pair in zip(blocks, blocks[len(further) :], strict=False)],
        )
        self._links = np.hstack([at[bound.reach].reshape(n, -1) for at, bound in zip(blocks, further, strict=False)])
        self._slots = np.concatenate([bound.slots.ravel() for bound in further])  # the local effect of each link

    def _further(
        self, moments: Sequence[tuple[Array, Array]], slope: Array, precision: Array, check: bool
    ) -> Conditioned:
        """From each subject's quadratic in the local effects, with its own integrated out."""
        q, size, home, slots = self._n_effects, self._size, self.components[:, None], self._slots
        cov, errors = np.zeros((self._n_components, size, size)), np.full((self._n_components, size - q), np.nan)
        for bound, (mean, spread), homes, at in zip(self.further, moments, self._homes, self._places, strict=True):
            k = bound.level.n_effects
            cov[homes[:, None, None], at[:, :, None], at[:, None, :]] = spread
            errors[homes[:, None], at[:, k:] - q] = mean[:, k:] - bound.values
        flat = home * q + self._links
        pairs, n = flat[:, :, None] * q + self._links[:, None, :], self._n_components
        g = np.bincount(flat.ravel(), slope[:, slots].ravel(), n * q).reshape(n, q)
        H = np.bincount(pairs.ravel(), precision[:, slots[:, None], slots].ravel(), n * q * q).reshape(n, q, q)
        if check and not _has_density(cov, errors, H):
            raise np.linalg.LinAlgError
        return conditioned(cov, errors, g, H)

    def offsets(self, medians: Array, runs: Sequence[Run]) -> tuple[Array, list[tuple[Array, Array]]]:
        """The local effects' means; and for each level its units' means, and their covariances or the one of all."""
        offset, moments = np.zeros((self.clusters.n, self.clusters.width)), []
        offset[:, : len(medians)] = medians
        for bound, run in zip(self.clusters.levels, runs, strict=True):
            (mean, cov), axes = run.stacks, bound.program.axes
            moments.append((mean[axes[0].index, :, 0], cov if len(cov) == 1 else cov[axes[1].index]))
            offset[:, bound.slots] += moments[-1][0][bound.reach, : bound.level.n_effects]
        return offset, moments

    def __call__(
        self,
        offset: Array,
        moments: list[tuple[Array, Array]],
        value: Array,
        slope: Array,
        precision: Array,
        check: bool,
    ) -> Integrated:
        """The subjects' quadratics are around the `offset`. If `check`, a covariance may be indefinite.

        Raises LinAlgError.
        """
        mean, cov, levels, values = offset.copy(), np.zeros(precision.shape), [], value.copy()
        reduced = slope, precision
        if self.own is not None:
            own: Any = self.own.level.effects
            k = len(own)
            own = slice(None) if np.array_equal(own, np.arange(self.clusters.width)) else own
            errors, rows = moments[0][0][:, k:] - self.own.values, precision[:, own]
            if check and not _has_density(moments[0][1], errors, rows[:, :, own]):
                raise np.linalg.LinAlgError
            inner = conditioned(moments[0][1], errors, slope[:, own], rows[:, :, own])
            values, mean[:, own] = values + inner.value, mean[:, own] + inner.mean
            if isinstance(own, slice):
                cov = inner.cov
            else:
                cov[:, own[:, None], own] = inner.cov
            levels.append(LevelBars(inner.pull, inner.weight, inner.mean))
            if self.further:
                shrunk = inner.cov @ rows
                reduced = slope + times(rows.mT, inner.mean), precision - rows.mT @ shrunk
        if self.further:
            outer, home = self._further(moments[self.own is not None :], *reduced, check), self.components[:, None]
            values[np.unique(self.components, return_index=True)[1]] += outer.value[np.unique(self.components)]
            values[0] += np.delete(outer.value, self.components).sum()  # units that have columns, but no rows
            spread = np.eye(self.clusters.width)[:, self._slots]
            shift = outer.mean[home, self._links] @ spread.T
            shift_cov = spread @ outer.cov[home[..., None], self._links[:, :, None], self._links[:, None, :]] @ spread.T
            follow = np.tile(np.eye(self.clusters.width), (len(mean), 1, 1))
            if self.own is not None:
                follow[:, own] -= shrunk
                response = inner.response @ rows
                pull, weight = inner.pull + times(response, shift), inner.weight - response @ shift_cov @ response.mT
                levels[0] = LevelBars(pull, weight, inner.mean - times(shrunk, shift))
            mean, cov = mean + times(follow, shift), cov + follow @ shift_cov @ follow.mT
            for bound, homes, at in zip(self.further, self._homes, self._places, strict=True):
                weight = outer.weight[homes[:, None, None], at[:, :, None], at[:, None, :]]
                effects = outer.mean[homes[:, None], at[:, : bound.level.n_effects]]
                levels.append(LevelBars(outer.pull[homes[:, None], at], weight, effects))
        return Integrated(values, mean, cov, slope + times(precision, mean - offset), levels, reduced[1])

    def component_of(self, level: int) -> Array:
        """(n_unit,) for one of the levels."""
        return (
            self.components if self.clusters.levels[level] is self.own else self._homes[level - (self.own is not None)]
        )
