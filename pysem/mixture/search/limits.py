"""Parameters whose best value may be infinite, as a log odds is for an answer that a class never gives.

The search holds such a one at a limit, where the likelihood has all but reached its bound. Likewise two thresholds
meet where a class never gives the category between them.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from pysem.errors import listing
from pysem.graph.written import written_parameters
from pysem.mixture.components import terms_of
from pysem.objectives.ml import Likelihood
from pysem.optimize.problem import ConstrainedProblem, Point, VectorConstraint

Array = np.ndarray
_LOGIT, _PROBIT = 15.0, 5.0  # limits, at which a probability is 3e-7
_STAGGER = 0.02  # of a limit, between neighbouring thresholds
_GAP, _NEAR = 5e-6, 0.02  # between thresholds: the least, and one that may close
_FLOOR = 0.05  # of the metric, where the scores of a log odds vanish


def _ladders(term: Any) -> Iterator[tuple[Array, float]]:
    """The positions of each column's free thresholds in each component, from the lowest; and their limit."""
    codes = np.pi + np.arange(len(term.parameters.names))
    for _, inner, own in term.each(codes):
        for column, stack in zip(inner.form.values, inner.solver.values(own), strict=True) if inner.form.values else ():
            if len((distribution := inner.form.distributions[column]).categories):
                for values in np.unique(stack[:100, :, 0], axis=0):
                    yield (
                        np.searchsorted(codes, values[np.isin(values, codes)]),
                        _PROBIT if distribution.link == "probit" else _LOGIT,
                    )


def _intercepts(term: Any) -> Iterator[tuple[str, float]]:
    """Those of discrete columns, with their limits."""
    for model, form in zip(term.models, term.form.inner, strict=True):
        discrete = {form.matrix_roles.observed[c]: own for c, own in form.distributions.items() if own.discrete}
        for name, matrix, i, _ in written_parameters(form) if discrete else ():
            if matrix.kind == "means" and i in discrete:
                yield model.names[name], _PROBIT if discrete[i].link == "probit" else _LOGIT


class Limits:
    """`lower` and `upper` are infinite for the other parameters, and for any that has bounds of its own."""

    def __init__(self, likelihood: Likelihood) -> None:
        table, terms = likelihood.table, terms_of(likelihood)
        self.names, self.centre, reach = table.names, np.zeros(len(table.names)), np.full(len(table.names), np.inf)
        random = set(likelihood.structure.population.labels)
        for name in filter(table.free.__contains__, terms[0].structure.added):
            guess = terms[0].guesses[name]
            self.centre[table.position[name]] = guess.value * terms[0].form.continuous
            reach[table.position[name]] = _LOGIT * 2 * guess.unit
        for name, limit in (pair for term in terms for pair in _intercepts(term) if pair[0] in table.free):
            reach[table.position[name]] = limit
        self.lower, self.upper, self.ladders = self.centre - reach, self.centre + reach, []
        for ladder, limit in (pair for term in terms for pair in _ladders(term)):
            steps = _STAGGER * limit * np.arange(len(ladder))
            self.lower[ladder], self.upper[ladder] = -limit - steps[::-1], limit + steps
            self.ladders.append(ladder)
        own = np.isfinite(table.lower) | np.isfinite(table.upper) | np.isin(table.names, list(random))
        self.lower[own], self.upper[own] = -np.inf, np.inf
        self.pairs = list(dict.fromkeys((int(a), int(b)) for ladder in self.ladders for a, b in pairwise(ladder)))

    @cached_property
    def reach(self) -> Array:
        return 0.5 * (self.upper - self.lower)

    def ordered(self, theta: Array, before: Array) -> Array:
        """With no gap between thresholds shrunk to less than a fifth of what it was `before`."""
        for a, b in self.pairs:
            theta[b] = max(theta[b], theta[a] + max(0.2 * (before[b] - before[a]), _GAP))
        return theta


def _gap(a: int, b: int, theta: Any) -> Any:
    return theta[b : b + 1] - theta[a : a + 1] - _GAP


class LimitedLikelihood(Likelihood):
    """Within the `limits`, but for parameters that are found to have an optimum beyond."""

    has_rough_metric = True  # it is of the scores

    def __init__(self, likelihood: Likelihood, limits: Limits, theta: Array) -> None:
        super().__init__(likelihood.structure, likelihood.terms, likelihood.table)
        self.limits, self.meeting = limits, list[tuple[int, int]]()
        self.limited = np.isfinite(limits.lower)
        self._bound(theta)

    def _bound(self, theta: Array) -> None:
        self.limited &= (self.limits.lower <= theta) & (theta <= self.limits.upper)
        self.lower = np.where(self.limited, self.limits.lower, self.table.lower)
        self.upper = np.where(self.limited, self.limits.upper, self.table.upper)

    def constrained(self) -> ConstrainedProblem:
        names = self.table.names
        gaps = [VectorConstraint(f"{names[a]} < {names[b]}", partial(_gap, a, b), False) for a, b in self.meeting]
        return ConstrainedProblem(self, [*super().constrained().constraints, *gaps])

    def metric(self, theta: Array) -> Array:
        return super().metric(theta) + np.diag(_FLOOR * (_LOGIT / self.limits.reach) ** 2)

    def revised(self, point: Point) -> Array | None:
        """Where to go on from, if a limit or a meeting of thresholds has changed anything; else None."""
        theta, value, limits = point.theta, point.value, self.limits
        beyond = (
            self.limited & ((theta == self.lower) | (theta == self.upper)) & (np.abs(point.gradient) * limits.reach > 1)
        )
        beyond &= point.gradient * (theta - limits.centre) < 0
        meeting = [
            pair for pair in limits.pairs if theta[pair[1]] - theta[pair[0]] < _NEAR and pair not in self.meeting
        ]
        self.limited, self.meeting, far = (
            self.limited & ~beyond,
            self.meeting + meeting,
            np.abs(theta - limits.centre) / limits.reach,
        )
        for j in (j for j in np.argsort(-far) if far[j] > 0.25 and not beyond[j]):
            trial = theta.copy()
            trial[j] = limits.upper[j] if theta[j] > limits.centre[j] else limits.lower[j]
            if trial[j] != theta[j] and (there := self.minus2ll(trial)) <= value + (1e-3 if far[j] > 1 else 0.0):
                theta, value, self.limited[j] = trial, there, True
        self._bound(theta)
        return theta if beyond.any() or meeting or theta is not point.theta else None

    def cautions(self, theta: Array, at_bound: Array, added: Mapping[str, Any] | list[str]) -> list[str]:
        """`added` are the parameters that sort the rows."""
        held = [(self.table.names[j], theta[j]) for j in np.flatnonzero(at_bound & self.limited)]
        meanings = {False: "an answer is never or always given there", True: "a class, a regime or a move never occurs"}
        found = []
        for sorts, meaning in meanings.items():
            if own := [f"{name} = {value:.3g}" for name, value in held if (name in added) == sorts]:
                found.append(
                    f"Held at a limit, as it runs to infinity: {listing(own)}. By the estimates, {meaning}. Such a "
                    "parameter has no standard error, and the others treat it as fixed."
                )
        if met := [
            f"{self.table.names[a]} and {self.table.names[b]}"
            for a, b in self.meeting
            if theta[b] - theta[a] < 3 * _GAP
        ]:
            found.append(f"The thresholds {listing(met)} have met, so the category between them is never given there.")
        return found
