"""Which starts are tried, and which result is kept."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysem.errors import DataError, EstimationError
from pysem.estimation.identification import unidentified
from pysem.estimation.invertibility import NOT_INVERTIBLE, invertible, mirror_image
from pysem.estimation.starts import Starts
from pysem.kernels.gaussian import LOG_2PI
from pysem.objectives.ml import Likelihood
from pysem.optimize.descent import MAX_ROUNDS, Descent, centred, descend
from pysem.optimize.newton import OptimizeResult, drawn_back, polish
from pysem.optimize.problem import ConstrainedProblem, Point, tolerance

SAME = 1e-4  # optima whose -2LL differ by less are the same

STATED, _AUTOMATIC = "the model's start", "the automatic start"

_SHORT = 12  # rounds of descent for a poor start, once the automatic one has found an optimum
_DRAWS = 200  # for each start that has a likelihood


@dataclass(frozen=True, eq=False)
class Attempt:
    """An outcome, and the start that led to it."""

    start: str
    optimum: OptimizeResult


def _baseline(likelihood: Likelihood, starts: Starts) -> float:
    """-2LL with a mean and a variance for each column, and nothing else. A start that does worse is a poor one."""
    total = -np.inf if likelihood.approximate else 0.0  # with other families every start counts as poor
    for term, data in zip(likelihood.terms, starts.descriptions, strict=True):
        total += data.counts @ (2 * np.log(data.sd) + 1 + (LOG_2PI if term.rows.table.options._moments is None else 0))
    return total


def check_columns(likelihood: Likelihood) -> None:
    if likelihood.empty_columns:
        raise DataError(f"Observed column {likelihood.empty_columns[0]!r} has no values. Leave it out of `observed`.")


def best_of(attempts: list[Attempt]) -> Attempt:
    """The lowest true optimum; failing that, the lowest point. A ridge is as good a place to stop as an optimum."""
    settled = [a for a in attempts if a.optimum.stationary] or attempts
    lowest = min(settled, key=lambda a: (a.optimum.violation, a.optimum.point.value)).optimum
    least_broken = [a for a in settled if a.optimum.violation <= lowest.violation]
    tied = [a for a in least_broken if a.optimum.point.value < lowest.point.value + SAME]
    return next((a for a in tied if a.optimum.converged), (tied or settled)[0])


def inverted(
    likelihood: Likelihood,
    attempts: list[Attempt],
    again: Callable[[str, np.ndarray], Attempt | None],
    natural: Callable[[Any], Any],
) -> tuple[list[Attempt], list[str]]:
    """With the invertible form of a moving average in place of its mirror images; and a caution if it fits worse.

    `again` makes an attempt from some parameters, and `natural` gives those at the end of one.
    """
    best = best_of(attempts)
    if (theta := mirror_image(likelihood, natural(best.optimum.point.theta))) is None:
        return attempts, []
    if (mirror := again(best.start, theta)) is None or not invertible(likelihood, natural(mirror.optimum.point.theta)):
        return attempts, [NOT_INVERTIBLE]
    image, value = mirror.optimum, best.optimum.point.value
    if abs(image.point.value - value) > SAME or image.violation or image.stationary < best.optimum.stationary:
        attempts = [*attempts, mirror]
    else:
        attempts = [mirror if abs(a.optimum.point.value - value) < SAME else a for a in attempts]
    return attempts, [] if best_of(attempts) is mirror else [NOT_INVERTIBLE]


class Search:
    """The attempts at one problem."""

    def __init__(self, problem: ConstrainedProblem, starts: Starts, seed: Any) -> None:
        self.problem, self.likelihood, self.starts = problem, problem.objective, starts
        self._baseline, self._scattered = _baseline(self.likelihood, starts), starts.scattered(seed)
        self._astray = self._baseline + 2 * self.likelihood.n_statistics  # as if every mean were off by 1.4 sd

    def _ready(self, theta: np.ndarray) -> Point:
        """The surface at a start; if that is far astray, with its means moved to the data first."""
        table = self.likelihood.table
        outside = (theta < table.lower) | (theta > table.upper)
        point = self.problem.evaluate(np.where(outside, table.inside(theta), theta))
        if point.value > self._astray:
            return centred(self.problem, point, self.likelihood.structure.mean_parameters())
        return point

    def random_starts(self) -> Iterator[Point]:
        """Until no more can be found that have a likelihood."""
        while True:
            draws = (self._ready(theta) for theta in itertools.islice(self._scattered, _DRAWS))
            if (point := next((point for point in draws if point.value < np.inf), None)) is None:
                return
            yield point

    def attempt(self, name: str, start: Point) -> Attempt:
        """Descend from a start, and polish."""
        return Attempt(name, self._polish(descend(self.problem, start).point))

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
        covs = [
            stacks[role] for term, stacks in matrices for role in term.form.matrix_roles.covariances if role in stacks
        ]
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
                attempts.append(Attempt(name, self._polish(point)))
        return attempts

    def _on_fold(self, optimum: OptimizeResult) -> bool:
        """Whether the model folds back on itself here, as a moving average does at a unit root. That traps descents."""
        lagged = (states for form in self.likelihood.structure.forms for states in form.matrix_roles.lags.values())
        if optimum.curvature is None or not any(len(states) > 1 for states in lagged):
            return False
        root = optimum.curvature.root
        values = np.linalg.eigvalsh(root.T @ self.likelihood.metric(optimum.point.theta) @ root)
        return bool((values <= 1e-6 * values.max(initial=1.0)).any())

    def _first_attempts(self) -> list[Attempt]:
        """From the model's start; also from the automatic one if that start is poor or its result in doubt."""
        first = self._ready(self.starts.stated)
        if not len(first.theta):
            return [self.attempt(STATED, first)] if first.value < np.inf else []
        if first.value <= self._baseline:
            attempts = [self.attempt(STATED, first)]
            doubt = self._in_doubt(attempts[0].optimum)
            return attempts + (self._polished({_AUTOMATIC: self._from_automatic()}, attempts) if doubt else [])
        second = self._from_automatic()
        known = second.point if second is not None and second.settled else None
        rounds = MAX_ROUNDS if known is None else _SHORT
        from_stated = descend(self.problem, first, rounds=rounds, known=known) if first.value < np.inf else None
        return self._polished({STATED: from_stated, _AUTOMATIC: second}, [])

    def run(self, restarts: int) -> list[Attempt]:
        """The first attempts, then random ones while there is reason to think that they may do better."""
        likelihood, stated = self.likelihood, self.starts.stated
        check_columns(likelihood)
        attempts, points = self._first_attempts(), self.random_starts()
        for _ in range(restarts if len(stated) else 0):
            if self._finished(attempts) or (point := next(points, None)) is None:
                break
            attempts.append(self.attempt("a random restart", point))
        if not attempts:
            tried = ", nor at any other that was tried" if len(stated) else ""
            raise EstimationError(
                f"Model {likelihood.name!r} has no likelihood at its start{tried}: {likelihood.why_infeasible(stated)}."
            )
        return attempts

    def attempt_from(self, name: str, theta: np.ndarray) -> Attempt | None:
        return self.attempt(name, start) if (start := self.problem.evaluate(theta)).value < np.inf else None

    def _finished(self, attempts: list[Attempt]) -> bool:
        if not attempts:
            return False
        best = best_of(attempts).optimum
        if best.converged:
            return not self._on_fold(best)
        agreed = sum(abs(attempt.optimum.point.value - best.point.value) < 0.01 for attempt in attempts) > 2
        return agreed or (best.stationary and bool(self.unidentified))  # no restart can mend those

    @cached_property
    def unidentified(self) -> list[str]:
        """The parameters that are not identified at any values."""
        return unidentified(self.problem, self.starts)
