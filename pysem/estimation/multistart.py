"""The one driver of a fit: first attempts, restarts, further starts in workers, and the record of the best."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import EstimationError
from pysem.estimation.diagnosis import check_constraints, edges, failure, improper, redundancy
from pysem.estimation.estimate import SAME, Estimate, Integration
from pysem.estimation.identification import unidentified
from pysem.estimation.invertibility import NOT_INVERTIBLE, invertible, mirror_image
from pysem.estimation.starts import Starts
from pysem.laplace.solver import Method
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.optimize.newton import OptimizeResult
from pysem.runtime.workers import in_workers
from pysem.spec.tree import Tree

STATED, AUTOMATIC, RANDOM = "the model's start", "the automatic start", "a random start"

Start = tuple[str, np.ndarray]  # where it came from, and a vector that has a likelihood


class StartOptions(NamedTuple):
    """How many starts are tried in any case, their seed, and the workers for them."""

    starts: int = 1
    seed: Any = 0
    n_jobs: int = 1


@dataclass(frozen=True, eq=False)
class Attempt:
    """Where a start led: in the searched vector, and in the parameters. `state` is the search's own, and plain."""

    start: str
    optimum: OptimizeResult
    theta: np.ndarray
    state: Any = None


class Conclusion(NamedTuple):
    """What a search says of its best attempt."""

    searched: ModelLikelihood  # the function that it minimised
    optimum: OptimizeResult  # in the parameters
    cautions: Sequence[str] = ()
    notes: Sequence[str] = ()
    integration: Integration | None = None


class Search(ABC):
    """A way from starts to optima of one likelihood."""

    likelihood: ModelLikelihood
    starts: Starts
    evaluations: int
    n_restarts: int  # at most, if the first attempts fail

    @abstractmethod
    def first_attempts(self) -> list[Attempt]: ...

    @abstractmethod
    def further_starts(self) -> Iterator[Start]:
        """Each call goes on where the last left off."""

    @abstractmethod
    def attempt(self, name: str, vector: np.ndarray) -> Attempt | None:
        """None if there is no likelihood at the start."""

    def attempt_from(self, name: str, theta: np.ndarray) -> Attempt | None:
        """From parameters, if the searched vector is another."""
        return self.attempt(name, theta)

    @abstractmethod
    def finished(self, attempts: list[Attempt]) -> bool:
        """Whether no restart is likely to do better."""

    @abstractmethod
    def portable(self) -> Callable[[Likelihood], "Search"]:
        """What makes a search for `attempt` in a worker."""

    def conclusion(self, best: Attempt) -> Conclusion:
        return Conclusion(self.likelihood, best.optimum)

    @cached_property
    def unidentified(self) -> list[str]:
        """The parameters that are not identified at any values."""
        return unidentified(self.likelihood, self.starts)


def best_of(attempts: list[Attempt]) -> Attempt:
    """The lowest true optimum; failing that, the lowest point. A ridge is as good a place to stop as an optimum."""
    settled = [a for a in attempts if a.optimum.stationary] or attempts
    lowest = min(settled, key=lambda a: (a.optimum.violation, a.optimum.point.value)).optimum
    least_broken = [a for a in settled if a.optimum.violation <= lowest.violation]
    tied = [a for a in least_broken if a.optimum.point.value < lowest.point.value + SAME]
    return next((a for a in tied if a.optimum.converged), (tied or settled)[0])


def _inverted(search: Search, attempts: list[Attempt]) -> tuple[list[Attempt], list[str]]:
    """With the invertible form of a moving average in place of its mirror images; and a caution if it fits worse."""
    best = best_of(attempts)
    if (theta := mirror_image(search.likelihood, best.theta)) is None:
        return attempts, []
    if (mirror := search.attempt_from(best.start, theta)) is None or not invertible(search.likelihood, mirror.theta):
        return attempts, [NOT_INVERTIBLE]
    image, value = mirror.optimum, best.optimum.point.value
    if abs(image.point.value - value) > SAME or image.violation or image.stationary < best.optimum.stationary:
        attempts = [*attempts, mirror]
    else:
        attempts = [mirror if abs(a.optimum.point.value - value) < SAME else a for a in attempts]
    return attempts, [] if best_of(attempts) is mirror else [NOT_INVERTIBLE]


def _record(search: Search, attempts: list[Attempt]) -> Estimate:
    """The best attempt, with all that there is to say about it."""
    (attempts, mirrored), likelihood = _inverted(search, attempts), search.likelihood
    best = best_of(attempts)
    searched, optimum, particular, notes, integration = search.conclusion(best)
    problem, end, curvature = searched.constrained(), best.optimum, best.optimum.curvature
    check_constraints(likelihood, optimum)
    structural = curvature is not None and curvature.ridges.size > 0 and bool(search.unidentified)
    n_redundant, unseen = redundancy(likelihood, end, structural)
    cautions = [
        *mirrored,
        *improper(likelihood, best.theta),
        *edges(searched.table, problem, end),
        *unseen,
        *particular,
    ]
    root = optimum.curvature.root if optimum.curvature is not None and optimum.stationary else None
    for term in likelihood.terms:
        cautions += term.doubts(best.theta, root, likelihood.structure.population)
    lowest = min(attempt.optimum.point.value for attempt in attempts if attempt.optimum.violation <= end.violation)
    if lowest < end.point.value - max(10 * SAME, 100 * searched.noise):
        cautions.append(
            f"This is a local optimum: another start reached a lower -2LL, {lowest:.4f}, without converging. See "
            "Fit.optima()."
        )
    return Estimate(
        optimum=optimum,
        start=best.start,
        failure=failure(searched, problem, end, structural),
        structural=structural,
        cautions=tuple(dict.fromkeys(cautions)),
        n_equalities=int(problem.equality.sum()) if curvature is None else curvature.n_equalities,
        n_redundant=n_redundant,
        evaluations=search.evaluations,
        attempts=tuple((a.optimum.point.value, a.optimum.converged, a.theta) for a in attempts),
        notes=tuple(notes),
        searched=None if integration is None else end,
        integration=integration,
    )


@np.errstate(all="ignore")
def _attempts(tree: Tree, method: Method, make: Callable[[Likelihood], Search], starts: list[Start]) -> list[Attempt]:
    return list(filter(None, itertools.starmap(make(Likelihood.of(tree).approximated(method)).attempt, starts)))


@np.errstate(all="ignore")  # the search visits absurd points, and checks for itself what is finite
def maximize(search: Search, options: StartOptions, patient: bool) -> Estimate:
    """From the first starts; from others while those fail, or just one more unless `patient`; and as many as asked."""
    likelihood, free = search.likelihood, bool(search.likelihood.table.names)
    likelihood.check_columns()
    attempts = search.first_attempts()
    for _ in range((search.n_restarts if patient else 1) if free else 0):
        if (attempts and search.finished(attempts)) or (start := next(search.further_starts(), None)) is None:
            break
        attempts += filter(None, [search.attempt(*start)])
    if not attempts:
        tried = ", nor at any other that was tried" if free else ""
        raise EstimationError(
            f"Model {likelihood.name!r} has no likelihood at its start{tried}: "
            f"{likelihood.why_infeasible(search.starts.stated)}."
        )
    if extra := list(itertools.islice(search.further_starts(), max(options.starts - len(attempts), 0) if free else 0)):
        size = 1 if likelihood.structure.population.labels or likelihood.approximate else 2
        shared = likelihood.structure.tree, likelihood.method, search.portable()
        tasks = [(*shared, extra[i : i + size]) for i in range(0, len(extra), size)]
        attempts += [attempt for part in in_workers(_attempts, tasks, options.n_jobs) for attempt in part]
    return _record(search, attempts)
