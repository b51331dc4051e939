"""From a start to the optimum that it leads to."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pysem.estimation.estimate import SAME
from pysem.estimation.multistart import STATED, Attempt, Conclusion, Search, Start
from pysem.estimation.starts import Starts
from pysem.mixture.components import structure_of, terms_of
from pysem.mixture.search.degeneracy import collapse, small_components
from pysem.mixture.search.limits import LimitedLikelihood, Limits
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import one_round
from pysem.optimize.newton import polish
from pysem.optimize.problem import Point

Array = np.ndarray
_ROUNDS = 40
_STRIDE = 10.0  # about the longest first step, in typical sizes, where the scores say little


@np.errstate(all="ignore")
def descended(likelihood: LimitedLikelihood, theta: Array, enough: float) -> tuple[Point, bool]:
    """Until less than `enough` is left to gain, with a look at the limits after each round; and whether it settled."""
    problem, sizes = likelihood.constrained(), terms_of(likelihood)[0].sizes
    point, idle, stale = problem.evaluate(theta), 0, 0.01 * likelihood.n_statistics + 100
    for number in range(_ROUNDS if point.value < np.inf and len(theta) else 0):
        metric = likelihood.metric(point.theta) + np.diag(np.abs(point.gradient) / (_STRIDE * sizes(point.theta)))
        descent = one_round(problem, point, metric, 1e-4 * 100.0**idle, stale, enough=enough)
        idle, point = idle + 1 if abs(point.value - descent.point.value) < 1e-2 else 0, descent.point
        if (revised := likelihood.revised(point)) is not None:
            problem, idle = likelihood.constrained(), 0
            point = problem.evaluate(revised)
        elif descent.settled or idle > 2:
            return point, not descent.violation
        if number % 4 == 3 and collapse(likelihood, point.theta):
            break
    return point, not len(theta)


class MixtureSearch(Search):
    """From one start only, so that the components keep their numbers."""

    n_restarts = 0

    def __init__(self, likelihood: Likelihood, given: Array | None = None, seed: Any = 0) -> None:
        self.likelihood, self._plain, self._limits = likelihood, likelihood, Limits(likelihood)
        self.starts, self.evaluations = Starts(likelihood.table, likelihood.terms, given), 0

    def first_attempts(self) -> list[Attempt]:
        return list(filter(None, [self.attempt(STATED, self.starts.stated)]))

    def further_starts(self) -> Iterator[Start]:
        return iter(())

    def finished(self, attempts: list[Attempt]) -> bool:
        return True

    def portable(self) -> Callable[[Likelihood], Search]:
        return partial(MixtureSearch, given=self.starts.stated)

    def attempt(self, name: str, vector: Array) -> Attempt | None:
        limited = LimitedLikelihood(self._plain, self._limits, vector)
        enough = 0.1 * SAME if limited.noise else 0.0
        if (end := descended(limited, vector, enough)[0]).value == np.inf:
            return None
        optimum = polish(problem := limited.constrained(), end)
        if not optimum.converged and (revised := limited.revised(optimum.point)) is not None:
            optimum = polish(problem := limited.constrained(), descended(limited, revised, enough)[0])
        self.evaluations += problem.evaluations
        return Attempt(name, optimum, optimum.point.theta, limited)

    def conclusion(self, best: Attempt) -> Conclusion:
        curvature, added = best.optimum.curvature, structure_of(self._plain).added
        held = [] if curvature is None else best.state.cautions(best.theta, curvature.at_bound, added)
        small = small_components(self._plain, best.theta) if len(best.theta) else []
        return Conclusion(best.state, best.optimum, [*small, *held])
