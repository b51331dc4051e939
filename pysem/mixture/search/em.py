"""Short runs of the EM algorithm, for any wrapped model.

The M-step is a single step of Fisher scoring (Lange 1995). Its gradient is that of the mixture's own -2LL, and its
information is what the data would have if every unit's component were known.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pysem.mixture.components import terms_of
from pysem.mixture.search.limits import Limits
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import whitening
from pysem.runtime.progress import evaluated

Array = np.ndarray
_HELD, _FREE = 3, 9  # steps with the units held to their first labels, and after that
_STRIDE = 0.12  # the most that a log odds moves in a step, as a share of its limit


class EmPoint(NamedTuple):
    theta: Array
    value: float
    gradient: Array
    posteriors: list[Callable[[], Array]]


class ShortRuns:
    def __init__(self, likelihood: Likelihood, limits: Limits) -> None:
        self._terms, self._limits, table = terms_of(likelihood), limits, likelihood.table
        is_variance = np.isin(table.names, likelihood.structure.variance_labels)
        self._lower, self._upper = np.where(is_variance, np.maximum(table.lower, 0), table.lower), table.upper
        self._of_chain = np.isin(table.names, self._terms[0].structure.added) & (
            self._terms[0].structure.part.noun == "regime"
        )
        self._moving = np.isin(
            np.arange(len(table.names)), np.concatenate([term.parameters_used for term in self._terms])
        )

    def evaluate(self, theta: Array, labels: Sequence[Array] | None = None) -> EmPoint:
        found = [term.evaluate(theta, True, labels and labels[j]) for j, term in enumerate(self._terms)]
        value, gradient = sum(own.value for own in found), np.sum([own.gradient for own in found], axis=0)
        evaluated(value if labels is None else np.inf)
        return EmPoint(
            theta, value if np.isfinite(gradient).all() else np.inf, gradient, [own.posterior for own in found]
        )

    def _inverse(self, point: EmPoint, moving: Array) -> Array:
        pairs = zip(self._terms, point.posteriors, strict=True)
        information = np.sum([term.complete_information(point.theta, posterior()) for term, posterior in pairs], axis=0)
        root = np.zeros((len(moving), moving.sum()))
        root[moving] = whitening(np.nan_to_num(information[np.ix_(moving, moving)]), point.theta[moving], 1e-6)
        return root @ root.T

    def _moved(self, theta: Array, step: Array) -> Array:
        """A parameter goes only part of the way to a bound. A variance that is below 0 already has none there."""
        limits, lower = self._limits, np.where(theta < self._lower, -np.inf, self._lower)
        step = step.clip(0.8 * (lower - theta), 0.8 * (self._upper - theta)).clip(
            -_STRIDE * limits.reach, _STRIDE * limits.reach
        )
        inside = (limits.lower <= theta) & (theta <= limits.upper)
        return limits.ordered(np.where(inside, (theta + step).clip(limits.lower, limits.upper), theta + step), theta)

    def _steps(self, theta: Array, labels: Sequence[Array] | None, count: int, moving: Array, refresh: int) -> EmPoint:
        """They lengthen while they succeed."""
        point, length, inverse = self.evaluate(theta, labels), 1.0, np.zeros(0)
        for number in range(count if point.value < np.inf else 0):
            inverse = self._inverse(point, moving) if number % refresh == 0 else inverse
            for _ in range(5):
                if (
                    trial := self.evaluate(self._moved(point.theta, -length * inverse @ point.gradient), labels)
                ).value < point.value:
                    break
                length = 1.0 if length > 1 else 0.3 * length
            else:
                break
            gain, point, length = point.value - trial.value, trial, min(1.6 * length, 1.0 if labels else 4.0)
            if gain < 1e-3:
                break
        return point

    @np.errstate(all="ignore")
    def fitted_to(self, theta: Array, labels: Sequence[Array]) -> Array:
        """The components fitted to the units that have their labels. First labels say little of a chain's moves."""
        return self._steps(theta, labels, _HELD, self._moving & ~self._of_chain, 2).theta

    @np.errstate(all="ignore")
    def run(self, theta: Array, labels: Sequence[Array]) -> tuple[float, Array]:
        end = self._steps(self.fitted_to(theta, labels), None, _FREE, self._moving, 4)
        return end.value, end.theta
