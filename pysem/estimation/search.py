"""The search of a likelihood with no random effects."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pysem.estimation.estimate import SAME
from pysem.estimation.multistart import AUTOMATIC, RANDOM, STATED, Attempt, Search, Start, best_of
from pysem.estimation.starts import Starts
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import MAX_ROUNDS, Descent, centred, descend
from pysem.optimize.newton import OptimizeResult, drawn_back, polish
from pysem.optimize.problem import Point, tolerance

_SHORT = 12  # rounds of descent for a poor start, once the automatic one has found an optimum
_DRAWS = 200  # for each start that has a likelihood


class DirectSearch(Search):
    """From the model's start, or from `given`."""

    n_restarts = 6

    def __init__(self, likelihood: Likelihood, given: np.ndarray | None = None, seed: Any = 0) -> None:
        self.likelihood, self.problem = likelihood, likelihood.constrained()
        self._alike, self.n_restarts = likelihood.alike, 2 if likelihood.noise else self.n_restarts  # those are slow
        self.starts = Starts(likelihood.table, likelihood.terms, given)
        self._baseline, self._scattered = sum(term.baseline for term in likelihood.terms), self.starts.scattered(seed)
        self._astray = self._baseline + 2 * likelihood.n_statistics  # as if every mean were off by 1.4 sd

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.problem.evaluations

    def portable(self) -> Callable[[Likelihood], Search]:
        return partial(_rebuilt, self._alike, self.starts.stated)

    def _ready(self, theta: np.ndarray) -> Point:
        """The point at a start; if that is far astray, with its means moved to the data first."""
        table = self.likelihood.table
        outside = (theta < table.lower) | (theta > table.upper)
        point = self.problem.evaluate(np.where(outside, table.inside(theta), theta))
        if point.value > self._astray:
            return centred(self.problem, point, self.likelihood.structure.mean_parameters())
        return point

    def further_starts(self) -> Iterator[Start]:
        """Until no more can be found that have a likelihood."""
        while True:
            draws = (self._ready(theta) for theta in itertools.islice(self._scattered, _DRAWS))
            if (point := next((point for point in draws if point.value < np.inf), None)) is None:
                return
            yield RANDOM, point.theta

    def attempt(self, name: str, vector: np.ndarray) -> Attempt | None:
        start = self.problem.evaluate(vector)
        return self._finish(name, descend(self.problem, start).point) if start.value < np.inf else None

    def _finish(self, name: str, point: Point) -> Attempt:
        optimum = self._polish(point)
        return Attempt(name, optimum, optimum.point.theta)

    def _polish(self, point: Point) -> OptimizeResult:
        """A parameter that has run far along an asymptote is first drawn back to where that begins."""
        optimum = polish(self.problem, point)
        if optimum.curvature is None or optimum.converged or self.problem.constraints or self.unidentified:
            return optimum
        theta, suspects = optimum.point.theta, optimum.runaway | optimum.curvature.involved(optimum.curvature.ridges)
        back = drawn_back(self.problem, theta, self.starts.automatic, suspects, 0.1 * tolerance(optimum.point.value))
        moved = np.abs(back - theta) > 0.01 * np.abs(theta)
        again = polish(self.problem, self.problem.evaluate(back)) if moved.any() else optimum
        return again if again.stationary and again.point.value < optimum.point.value + SAME else optimum

    def _in_doubt(self, optimum: OptimizeResult) -> bool:
        """Whether another start might do better: the attempt failed, or ended on an edge, where local optima gather."""
        if not optimum.converged or optimum.curvature is None or optimum.curvature.at_bound.any():
            return True
        matrices = [(term, term.matrices(optimum.point.theta)) for term in self.likelihood.terms]
        covs = [stacks[role] for term, stacks in matrices for role in term.covariances]
        return any((np.diagonal(stack, axis1=1, axis2=2) < 0).any() for stack in covs)

    def _from_automatic(self) -> Descent | None:
        start = self._ready(self.starts.automatic) if (self.starts.automatic != self.starts.stated).any() else None
        return None if start is None or start.value == np.inf else descend(self.problem, start)

    def _polished(self, descents: dict[str, Descent | None], earlier: list[Attempt]) -> list[Attempt]:
        """The descents that could still be the best, polished. Of two that tie, the first is taken."""
        ranked = [
            (d.violation, d.point.value + i * SAME, name, d.point) for i, (name, d) in enumerate(descents.items()) if d
        ]
        attempts: list[Attempt] = []
        for violation, value, name, point in sorted(ranked, key=lambda entry: entry[:2]):
            held = [a.optimum.point.value for a in (*earlier, *attempts) if a.optimum.converged]
            if not held or (not violation and value < min(held) - SAME):
                attempts.append(self._finish(name, point))
        return attempts

    def _on_fold(self, optimum: OptimizeResult) -> bool:
        """Whether the model folds back on itself here, as a moving average does at a unit root. That traps descents."""
        lagged = (states for form in self.likelihood.structure.forms for states in form.matrix_roles.lags.values())
        if optimum.curvature is None or not any(len(states) > 1 for states in lagged):
            return False
        root = optimum.curvature.root
        values = np.linalg.eigvalsh(root.T @ self.likelihood.metric(optimum.point.theta) @ root)
        return bool((values <= 1e-6 * values.max(initial=1.0)).any())

    def first_attempts(self) -> list[Attempt]:
        """From the model's start; also from the automatic one if that start is poor or its result in doubt."""
        first = self._ready(self.starts.stated)
        if not len(first.theta):
            return [self._finish(STATED, descend(self.problem, first).point)] if first.value < np.inf else []
        if first.value <= self._baseline:
            attempts = [self._finish(STATED, descend(self.problem, first).point)]
            doubt = self._in_doubt(attempts[0].optimum)
            return attempts + (self._polished({AUTOMATIC: self._from_automatic()}, attempts) if doubt else [])
        second = self._from_automatic()
        known = second.point if second is not None and second.settled else None
        rounds = MAX_ROUNDS if known is None else _SHORT
        from_stated = descend(self.problem, first, rounds=rounds, known=known) if first.value < np.inf else None
        return self._polished({STATED: from_stated, AUTOMATIC: second}, [])

    def finished(self, attempts: list[Attempt]) -> bool:
        best = best_of(attempts).optimum
        if best.converged:
            return not self._on_fold(best)
        agreed = sum(abs(attempt.optimum.point.value - best.point.value) < 0.01 for attempt in attempts) > 2
        return agreed or (best.stationary and bool(self.unidentified))  # no restart can mend those


def _rebuilt(alike: Callable[[Likelihood], Likelihood], given: np.ndarray, likelihood: Likelihood) -> DirectSearch:
    return DirectSearch(alike(likelihood), given)
