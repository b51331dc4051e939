"""Pairwise maximum likelihood (Katsikatsou and others 2012): the sum of every pair of columns' -2LL.

It depends on the model only through the statistics that least squares fits. Near the saturated model's estimates it is
a sum of squares in them, which gives its standard errors and tests.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import spsolve

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.errors import DataError
from pysem.moments.groups import MomentGroup, inverse
from pysem.moments.ordinal import OrdinalGroup
from pysem.moments.pairs import EDGE
from pysem.moments.polychoric import Polychorics, by_row
from pysem.objectives.least_squares import LeastSquares, Target

Array = np.ndarray


@np.errstate(all="ignore")
def _pairwise(found: Polychorics, point: Array, information: Array | None = None) -> tuple[float, Array]:
    """-2LL and its gradient. The pairs' squared scores are added to any `information`."""
    value, gradient = 0.0, np.zeros(len(point))
    if not np.isfinite(point.sum()) or np.abs(point[found.n_own :]).max() > 0.5 * (1 + EDGE):
        return np.inf, gradient * np.nan
    for pair, places, logs, scores in found.pair_scores(point):
        value -= 2 * pair.counts @ logs
        gradient[places] -= 2 * pair.counts @ scores
        if information is not None:
            information[np.ix_(places, places)] += pair.counts * scores.T @ scores
    return value if np.isfinite(value + gradient.sum()) else np.inf, gradient


def _saturated(group: MomentGroup, estimator: str) -> Target:
    """By Fisher's scoring from the estimates in two stages."""
    assert isinstance(group, OrdinalGroup)
    found, point = group.polychorics, group.polychorics.point
    if (found.together.sum(axis=1) < 2).any():
        raise DataError(f'Pairwise ML needs each column of {group.name!r} to be observed with another. Use "ml".')
    for _ in range(200):
        value, gradient = _pairwise(found, point, information := np.zeros((len(point),) * 2))
        bread = inverse(information, f'The pairs of {group.name!r} do not determine all their statistics. Use "wlsmv".')
        if gradient @ (step := 0.5 * bread @ gradient) < 1e-9:
            break
        trials = (point - step * 0.5**k for k in range(20))
        point, before = next((trial for trial in trials if _pairwise(found, trial)[0] < value), point), point
        if point is before:
            break
    scores, J = np.zeros((len(point), found.n)), found.jacobian(point).toarray()
    for pair, places, _, own in found.pair_scores(point):
        scores[places] += by_row(own, pair.of_rows).T
    back, gamma = np.linalg.inv(J), group.covariance_of(J @ bread @ scores * found.weights)
    return Target(group, found.statistics(point), back.T @ information @ back, gamma)


def _of_statistics(target: Target, statistics: Array) -> tuple[float, Array]:
    assert isinstance(target.group, OrdinalGroup)
    found = target.group.polychorics
    value, gradient = _pairwise(found, point := found.point_of(statistics))
    return value, gradient if value == np.inf else spsolve(found.jacobian(point).T, gradient)


class PairwiseLikelihood(LeastSquares):
    """Its `minus2ll` is less the saturated model's."""

    _target = staticmethod(_saturated)

    @cached_property
    def _least(self) -> float:
        return sum(_of_statistics(target, target.statistics)[0] for target in self.targets)

    @np.errstate(all="ignore")
    def _slope(self, theta: Array, traced: bool) -> Slope:
        value, gradient = -self._least, np.zeros(len(theta))
        for target in self.targets:
            run = target.group.program.vjp(theta)
            own, bar = _of_statistics(target, target.group.implied(run.stacks))
            value, gradient = value + own, gradient + run.vjp(target.group.pulled_back(bar))
        steps = 1e-6 * np.maximum(np.abs(theta), 1e-2)
        return Slope(value, gradient, lambda other: self._slope(other, True).gradient, steps, False, 1e-5)

    @cached_property
    def _summands(self) -> list[Callable[[Any], Any]]:
        return [partial(differenced, self._slope)]

    def independence(self) -> float:
        points = (np.where(t.group.free_at_baseline, t.group.statistics, 0.0) for t in self.targets)
        return sum(_of_statistics(*pair)[0] for pair in zip(self.targets, points, strict=True)) - self._least
