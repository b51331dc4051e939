"""Maximum likelihood from start to finish, and the record that it leaves."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysem.errors import EstimationError
from pysem.estimation.diagnosis import edges, failure, improper, redundancy
from pysem.estimation.search import SAME, Attempt, Search, best_of, inverted
from pysem.estimation.starts import Starts
from pysem.laplace.solver import Method
from pysem.models.statespace.stability import near_unit_root
from pysem.objectives.marginal import AllModes
from pysem.objectives.ml import Counts, Likelihood
from pysem.optimize.newton import OptimizeResult
from pysem.optimize.problem import ConstrainedProblem, Point, constraints_of
from pysem.runtime.workers import Result, in_workers
from pysem.spec.tree import Tree
from pysem.structure import Structure


class Integration(NamedTuple):
    """How random effects were integrated out."""

    modes: AllModes
    level: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Plain arrays and text only."""

    optimum: OptimizeResult
    start: str  # which start led here
    failure: str | None  # why it did not converge
    structural: bool  # its ridges are the model's at any values, and so are exact
    cautions: tuple[str, ...]
    n_equalities: int
    evaluations: int
    attempts: tuple[tuple[float, bool, np.ndarray], ...]  # -2LL, converged, parameters
    notes: tuple[str, ...] = ()  # on how the likelihood was computed
    searched: OptimizeResult | None = (
        None  # where the search ended, if that differs: with angles, or before a correction
    )
    integration: Integration | None = None
    importance: int = 0  # draws
    counts: Counts | None = None  # if the data were not saved
    n_redundant: int = 0  # parameters that cost no degree of freedom, as their columns are never observed together

    @property
    def theta(self) -> np.ndarray:
        return self.optimum.point.theta

    @property
    def value(self) -> float:
        return self.optimum.point.value

    def propagate(self, jacobian: np.ndarray, middle: np.ndarray | None = None) -> np.ndarray:
        """The covariance (m, m) of quantities with this Jacobian (m, n_param); NaN wherever it would not be valid.

        Nothing is valid away from an optimum. At one, neither is what moves with a parameter at a bound or along a
        ridge, nor what an active inequality pins down. `middle` is the meat of a sandwich around the covariance's root.
        """
        curvature = self.optimum.curvature
        if curvature is None or not self.optimum.stationary:
            return np.full((len(jacobian), len(jacobian)), np.nan)
        with np.errstate(invalid="ignore"):
            size = np.linalg.norm(jacobian / curvature.scale, axis=1)
            void = (np.abs(jacobian @ curvature.ridges) > 1e-3 * size[:, None]).any(axis=1)
            lost = curvature.involved(curvature.ridges) & (not self.structural)
            void |= (jacobian[:, curvature.at_bound | self.optimum.runaway | lost] != 0).any(axis=1)
            spread = jacobian @ curvature.root  # through the root, which keeps twice the digits
            out, variance = spread @ (spread if middle is None else spread @ middle).T, (spread**2).sum(axis=1)
            void |= np.diag(out) < 1e-8 * variance  # every row's score is zero, as for a squared path at 0
            if curvature.rests:
                void |= variance < 1e-10 * size**2
        out[void], out[:, void] = np.nan, np.nan
        return out


def check_constraints(likelihood: Likelihood, optimum: OptimizeResult) -> None:
    """Cells that seemed to repeat other equalities were left out of the search. They may instead contradict them."""
    for constraint, node in likelihood.structure.constraints:
        if constraint._relation == "==" and not optimum.violation and optimum.curvature is not None:
            function, theta = likelihood.structure.function(node, ""), optimum.point.theta
            moves = np.diag(1e-4 / optimum.curvature.scale)
            reach = sum(np.abs(function(theta + move) - function(theta)) for move in moves)
            if (np.abs(function(theta)) > reach + 1e-10).any():
                raise EstimationError(
                    f"Constraint {constraint.name!r} contradicts the model's other equalities. Remove one."
                )


def record(search: Search, attempts: list[Attempt]) -> Estimate:
    """The best attempt, with all that there is to say about it."""
    problem, likelihood = search.problem, search.likelihood
    attempts, mirrored = inverted(likelihood, attempts, search.attempt_from, likelihood.natural)
    best = best_of(attempts)
    optimum, theta = best.optimum, best.optimum.point.theta
    check_constraints(likelihood, optimum)
    ridge = optimum.curvature is not None and optimum.curvature.ridges.size > 0
    structural = ridge and bool(search.unidentified)
    n_redundant, unseen = redundancy(likelihood, optimum, structural)
    cautions = [*mirrored, *improper(likelihood, theta), *edges(problem, optimum), *near_unit_root(likelihood, optimum)]
    cautions += [*unseen, *(doubt for term in likelihood.terms for doubt in term.doubts(theta))]
    lowest = min(attempt.optimum.point.value for attempt in attempts if attempt.optimum.violation <= optimum.violation)
    if lowest < optimum.point.value - 10 * SAME:
        cautions.append(
            f"This is a local optimum: another start reached a lower -2LL, {lowest:.4f}, without converging. See "
            "Fit.optima()."
        )
    return Estimate(
        optimum=optimum,
        start=best.start,
        failure=failure(problem, optimum, structural),
        structural=structural,
        cautions=tuple(dict.fromkeys(cautions)),
        n_equalities=int(problem.equality.sum()) if optimum.curvature is None else optimum.curvature.n_equalities,
        n_redundant=n_redundant,
        evaluations=problem.evaluations,
        attempts=tuple((a.optimum.point.value, a.optimum.converged, a.optimum.point.theta) for a in attempts),
    )


class StartOptions(NamedTuple):
    """How many starts are tried in any case, their seed, and the workers for them."""

    starts: int = 1
    seed: Any = 0
    n_jobs: int = 1


def shared_out(
    function: Callable[..., list[Result]],
    likelihood: Likelihood,
    args: Sequence[Any],
    starts: Sequence[Any],
    n_jobs: int,
) -> list[Result]:
    """function(tree, method, *args, some starts), joined. `rebuilt` makes the problem from the first two."""
    method = next((term.method for term in likelihood.terms if term.form.distributions), "laplace")
    size = 1 if likelihood.structure.population.labels or likelihood.approximate else 2
    tasks = [(likelihood.structure.tree, method, *args, starts[i : i + size]) for i in range(0, len(starts), size)]
    return [result for part in in_workers(function, tasks, n_jobs) for result in part] if tasks else []


def rebuilt(tree: Tree, method: Method) -> Likelihood:
    return Likelihood(Structure(tree)).approximated(method)


@np.errstate(all="ignore")
def _attempts(tree: Tree, method: Method, stated: np.ndarray, points: Sequence[Point]) -> list[Attempt]:
    likelihood = rebuilt(tree, method)
    search = Search(
        ConstrainedProblem(likelihood, constraints_of(likelihood)),
        Starts(likelihood.table, likelihood.terms, stated),
        0,
    )
    return [search.attempt("a random start", point) for point in points]


@np.errstate(all="ignore")  # the search visits absurd points, and checks for itself what is finite
def estimate(
    likelihood: Likelihood, starts: Starts, effort: StartOptions = StartOptions(), restarts: int = 6
) -> Estimate:
    """Search from the model's start, and from as many others as the effort asks for."""
    search = Search(ConstrainedProblem(likelihood, constraints_of(likelihood)), starts, effort.seed)
    attempts = search.run(restarts)
    n_extra = max(effort.starts - len(attempts), 0) if likelihood.table.names else 0
    extra = list(itertools.islice(search.random_starts(), n_extra))
    attempts += shared_out(_attempts, likelihood, [starts.stated], extra, effort.n_jobs)
    return record(search, attempts)


def distinct_optima(result: Estimate, names: Sequence[str]) -> pd.DataFrame:
    """A row for each distinct -2LL among the attempts. Mirror images, such as a flipped factor, are one."""
    rows: list[list[Any]] = []
    for value, converged, theta in sorted(result.attempts, key=lambda attempt: (not attempt[1], attempt[0])):
        if rows and rows[-1][1] == converged and value - rows[-1][0] < 10 * SAME:
            rows[-1][2] += 1
        else:
            rows.append([value, converged, 1, *theta])
    return pd.DataFrame(rows, columns=["minus2ll", "converged", "n_starts", *names])
