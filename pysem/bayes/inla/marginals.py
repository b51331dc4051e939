"""The marginals of a term's field, mixed over the hyperparameters.

At each point, expectation propagation corrects the location and the variance of Laplace's normal distribution. The
skewness is that at the heaviest point.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.bayes.draws import HyperIntegral
from pysem.bayes.inla.latent import Setting, TermField
from pysem.errors import EstimationError
from pysem.families.predictive import Component, Skewed
from pysem.laplace.field import FieldParts
from pysem.laplace.sites import Sites
from pysem.multilevel.subjects import Subjects
from pysem.protocols import LinearGaussian

_COLOURS, _CELLS = 256, 4_000_000  # the most columns in all, and rows times states times columns at once


def third_cumulants(sites: Sites, n_state: int) -> FieldParts:
    """Of each part x of the field: the sum over cells of t Cov(x, s)^3, with t the cell's own over its variance cubed.

    Cells of one colour share a column. Cube roots of unity then cancel their cross terms, on average.
    """
    s, weights, _ = sites.tilted
    gaps = s - (weights * s).sum(axis=1, keepdims=True)
    roots = np.cbrt((weights * gaps**3).sum(axis=1)) / (weights * gaps**2).sum(axis=1)
    roots = np.nan_to_num(roots, posinf=0.0, neginf=0.0)
    n, size = len(roots), max(_CELLS // (sites.field.y.size * n_state), 1)
    colours = min(n, _COLOURS, 16 * size + 7)
    turns = np.exp(2j * np.pi / 3 * np.random.default_rng(0).integers(3, size=n)) if colours < n else np.ones(n)
    total = [0.0] * 3
    for first in range(0, colours, size):
        in_colour = np.arange(n)[:, None] % colours == np.arange(first, min(first + size, colours))
        change = (roots * turns / sites.w)[:, None] * in_colour
        real = sites.given.shift(sites.observed.spread(change.real))
        imaginary: Any = sites.given.shift(sites.observed.spread(change.imag)) if colours < n else (0.0,) * 3
        total = [x + (a * (a * a - 3 * b * b)).sum(axis=-1) for x, a, b in zip(total, real, imaginary, strict=True)]
    return FieldParts(*map(np.asarray, total))


class PointMarginal(NamedTuple):
    """At one point."""

    component: Component
    cov: np.ndarray  # (n_row, n_shown, n_shown) of the states
    sites: Sites


class Marginals:
    def __init__(self, term: LinearGaussian, subjects: Subjects, nested: HyperIntegral) -> None:
        self.term, self._subjects, self._nested = term, subjects, nested
        self.field, self._attached = TermField(term, subjects, nested.linear, "ep"), subjects.attach(term)

    def sites(self, point: int) -> Sites:
        """At one of the points."""
        theta = self._nested.points[point]
        if (sites := self.field.solve(Setting.of(self._subjects, theta)).sites).failed.any():
            raise EstimationError(
                f"The states have no posterior at one of INLA's points: {self.term.why_infeasible(theta)}."
            )
        return sites

    @cached_property
    def skewness(self) -> FieldParts:
        if not len((sites := self.sites(0)).z):
            return FieldParts(*[np.zeros(1)] * 3)
        _, (cov, signals, beta) = sites.given.moments()
        variances = np.diagonal(cov, axis1=1, axis2=2), signals, beta
        pairs = zip(third_cumulants(sites, cov.shape[1]), variances, strict=True)
        return FieldParts(*(np.nan_to_num(third / variance**1.5, posinf=0.0, neginf=0.0) for third, variance in pairs))

    def marginal(self, point: int) -> PointMarginal:
        """A series whose diffuse states the data leave open has infinite variances."""
        term, sites = self._attached, self.sites(point)
        vector = Setting.of(self._subjects, self._nested.points[point]).vector
        (mean, variance), shown = sites.given.moments(), term.shown
        endless = np.where(sites.given.unresolved, np.inf, 0.0).repeat(np.diff(term.rows.starts))[:, None]
        unknown = np.where(term.unknown.states[:, shown], np.nan, 0.0), np.where(term.unknown.outputs, np.nan, 0.0)
        cov = variance.states[:, shown[:, None], shown] + (unknown[0] + endless)[:, :, None] + unknown[0][:, None, :]
        skewness = (self.skewness.states + 0 * mean.states)[:, shown], self.skewness.signals + 0 * mean.signals
        states = Skewed(mean.states[:, shown] + unknown[0], np.diagonal(cov, axis1=1, axis2=2).clip(0), skewness[0])
        signals = Skewed(mean.signals + unknown[1], variance.signals.clip(0) + unknown[1] + endless, skewness[1])
        bound, weight = term.system, np.full((len(cov), 1), self._nested.weights[point])
        errors = term.error_variances(bound.stacks(vector).R, bound.panel.index[:, 5])
        return PointMarginal(Component(weight, states, signals, errors, term.family_values(vector), cov), cov, sites)

    def __iter__(self) -> Iterator[PointMarginal]:
        return map(self.marginal, range(len(self._nested.points)))
