"""The likelihood of each unit if it is in one class: as the wrapped term has it, or with random effects integrated."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pysem.inference.effects import by_quadrature
from pysem.objectives.marginal import AllModes, MarginalLikelihood, QuadratureLikelihood
from pysem.protocols import Shares, UnitLikelihood

Array = np.ndarray
_MODES = 1e-6  # the tolerance of the subjects' modes


def weighted_information(
    term: UnitLikelihood, theta: Array, weights: Array, share: float, scores: Callable[[], Array]
) -> Array:
    """Of a `share` of a term's data. Only normal columns have an expected information, and the others' is by scores."""
    if term.form.distributions:
        root = np.sqrt(weights / 2)[:, None] * np.nan_to_num(scores())
    else:
        root = np.sqrt(share) * np.nan_to_num(term.information_root(theta, np.eye(len(theta)), True))
    return root.T @ root


class WithinClass:
    """`units` numbers the term's rows."""

    is_exact = True

    def __init__(self, term: Any, units: Array) -> None:
        self.term, self.units = term, units

    @cached_property
    def _shares(self) -> Callable[[list[Array], bool], list[Shares]]:
        return self.term.by_components(self.units[self.term.heads])

    def shares(self, thetas: list[Array], gradient: bool, nearby: bool = False) -> list[Shares]:
        """For each class that it serves. If `nearby`, the parameters are a small step from the last."""
        return self._shares(thetas, gradient)

    def information(self, theta: Array, weights: Array) -> Array:
        """Of the units, with these weights."""
        cells = np.bincount(self.units, self.term.rows.seen.sum(axis=1))
        scores = lambda: self.term.unit_scores(theta, self.units)  # noqa: E731
        return weighted_information(self.term, theta, weights, weights @ cells / max(cells.sum(), 1), scores)

    def given_data(self, theta: Array) -> Iterator[tuple[Any, Array, Array]]:
        """The terms and vectors that the units' states are a mixture over, with their weights (n_row, 1)."""
        yield self.term, theta, np.ones((len(self.units), 1))


class WithinPopulation(WithinClass):
    """Its units are subjects, whose effects are integrated out by the rule of a `level`. It remembers their modes."""

    def __init__(self, marginal: MarginalLikelihood, units: Array, level: int) -> None:
        super().__init__(marginal.terms[0], units)
        self.marginal, self._level, self.is_exact = marginal, level, marginal.exact
        self._modes: AllModes | None = None
        self._numbers = np.empty(units.max() + 1, int)  # each unit's, among the marginal's subjects
        self._numbers[units] = marginal.subjects.of_rows[0]

    def integral(self, theta: Array, nearby: bool = False) -> QuadratureLikelihood | None:
        marginal = self.marginal
        if self._modes is not None and (nearby or marginal.exact):
            return QuadratureLikelihood(marginal, marginal.plain, self._modes, self._level)
        found = marginal.around(theta, marginal.plain, self._level, self._modes, _MODES)
        self._modes = self._modes if found is None else found.modes
        return found

    def shares(self, thetas: list[Array], gradient: bool, nearby: bool = False) -> list[Shares]:
        (theta,) = thetas
        values, scores = np.full(len(self._numbers), np.inf), np.full((len(self._numbers), len(theta)), np.nan)
        if (integral := self.integral(theta, nearby)) is not None:
            values, scores = (part[self._numbers] for part in integral.by_subject(theta, gradient)[:2])
        return [Shares(values, lambda weights: weights @ scores, lambda: scores)]

    def information(self, theta: Array, weights: Array) -> Array:
        """By the subjects' scores, with a little of the class's whole information for a class of few subjects."""
        if (integral := self.integral(theta, True)) is None:
            return np.zeros((len(theta), len(theta)))
        root = np.sqrt(weights / 2)[:, None] * np.nan_to_num(integral.by_subject(theta).scores[self._numbers])
        return root.T @ root + 0.03 * weights.mean() * integral.information(theta)

    def effects(self, theta: Array) -> tuple[Array, Array]:
        """Given the data: effects (n_point, n_unit, n_effect) on the link scale, and weights (n_point, n_unit)."""
        integral = self.integral(theta)
        assert integral is not None
        eta, weights = by_quadrature(integral, theta, theta, self._level)
        return eta[:, self._numbers], weights[:, self._numbers]

    def given_data(self, theta: Array) -> Iterator[tuple[Any, Array, Array]]:
        population = self.marginal.population
        term, full = self.term.with_effects(population.effect, self.units), population.full(theta)
        for eta, weights in zip(*self.effects(theta), strict=True):
            yield term, population.vector(full, eta), weights[self.units, None]
