"""Maximum likelihood with the random effects integrated out: which starts are followed, and the record of the best."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysem.errors import EstimationError, listing
from pysem.estimation.diagnosis import edges, failure, improper, redundancy, uncentred
from pysem.estimation.estimate import Estimate, Integration, StartOptions, check_constraints, rebuilt, shared_out
from pysem.estimation.identification import unidentified
from pysem.estimation.independence import covariance_tests, rejected_independence
from pysem.estimation.marginal_search import LARGE_SHIFT, SINGULAR, MarginalSearch, Position, constrained
from pysem.estimation.population_starts import PopulationStarts
from pysem.estimation.search import SAME, STATED, Attempt, best_of, check_columns, inverted
from pysem.estimation.singular import near_singular
from pysem.estimation.starts import Starts
from pysem.laplace.solver import Method
from pysem.models.statespace.stability import near_unit_root
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.multilevel.subjects import cut_caution
from pysem.objectives.marginal import MarginalLikelihood, QuadratureLikelihood
from pysem.optimize.newton import OptimizeResult
from pysem.optimize.problem import ConstrainedProblem, constraints_of, value_and_jacobian
from pysem.spec.tree import Tree

_LARGE_CHANGE = 0.3  # of -2LL under a finer rule
_CLOSE = 0.5  # the coarsest rule may rank two optima wrongly if they are this near in -2LL
_RIVALS, _MANY_RIVALS = 2, 10
_POOLED = "the fit without random effects"


def _shift(likelihood: QuadratureLikelihood, optimum: OptimizeResult) -> float:
    """The largest change of an estimate under the next finer rule, in its standard errors."""
    if optimum.curvature is None or not optimum.stationary:
        return np.nan
    root, finer = optimum.curvature.root, likelihood.finer.slope(optimum.point.theta, True)
    se, move = np.linalg.norm(root, axis=1), 0.5 * root @ ((finer.gradient - optimum.point.gradient) @ root)
    return float(np.abs(move[se > 0] / se[se > 0]).max(initial=0.0))


def _with_correlations(search: MarginalSearch, optimum: OptimizeResult) -> tuple[OptimizeResult, list[str]]:
    """The outcome in the model's own parameters, and what there is to say about a singular population."""
    population, u, names = search.population, optimum.point.theta, search.marginal.pooled.table.names
    if not len(search.angles.positions):
        return optimum, []
    theta, J = value_and_jacobian(search.angles.natural, u)
    cautions, point = [], optimum.point._replace(theta=theta)
    if (curvature := optimum.curvature) is None:
        return replace(optimum, point=point), []
    cor = population.cor[np.isin(population.cor[:, 0], search.angles.positions)]
    idle = cor[(population.full(theta)[population.sd] == 0)[cor[:, 1:]].any(axis=1), 0]
    void = np.isin(np.arange(len(u)), [*idle, *cor[np.abs(theta[cor[:, 0]]) > 1 - SINGULAR**2 / 2, 0]])
    if len(idle):
        cautions.append(f"With an sd at 0, {listing(names[j] for j in idle)} has no meaning, and no standard error.")
    if (singular := search.singular(u) & (population.full(theta)[population.sd] > 0)).any():
        cautions.append(
            f"The correlations of the random effects are singular: {listing(np.array(population.labels)[singular])} "
            "follows from the other effects. Standard errors take that as known. The data may be too few for so many "
            "correlations: set correlated=False, or use sample()."
        )
    moved = replace(curvature, at_bound=curvature.at_bound | void, ridges=J @ curvature.ridges, root=J @ curvature.root)
    return replace(optimum, point=point, curvature=moved), cautions


def _checked(
    search: MarginalSearch, likelihood: QuadratureLikelihood, optimum: OptimizeResult
) -> tuple[float, str, list[str]]:
    """-2LL as `MarginalLikelihood` gives it, a note on how the effects were integrated, and any caution."""
    marginal, labels, u = likelihood.marginal, np.array(search.population.labels), optimum.point.theta
    ways = []
    if len(marginal.linear):
        ways.append(f"{listing(labels[marginal.linear])} {'with the states' if marginal.approximate else 'exactly'}")
    if marginal.exact:
        return optimum.point.value, f"Integrated out: {ways[0]}.", []
    shift, fine = _shift(likelihood, optimum), marginal.refined(likelihood, u) if search.level is None else likelihood
    value, size = fine.minus2ll(u), max(integrator.n_nonlinear for integrator in marginal.integrators)
    used, change = rule(size, likelihood.level), fine.finer.minus2ll(u) - value
    nodes = f"{len(used.nodes)} nodes"
    if fine is not likelihood:
        nodes += f" ({len(rule(size, fine.level).nodes)} for -2LL)"
    ways.append(f"{listing(np.delete(labels, marginal.linear))} by {used.method} with {nodes}")
    check = f"with more nodes -2LL changes by {change:.2g}"
    if np.isfinite(shift):
        check += f", and no estimate by more than {shift:.1g} standard errors"
    finer = fine.level + 1 if not abs(change) < _LARGE_CHANGE else likelihood.level + 1 if shift > LARGE_SHIFT else None
    advice = f"Refit with fit(quadrature={finer}), or use" if finer and finer + 1 < N_LEVELS else "Use"
    caution = f"The integral over the random effects is not accurate: {check}. {advice} sample()."
    return value, f"Integrated out: {'; '.join(ways)}. Check: {check}.", [caution] if finer else []


def _record(search: MarginalSearch, attempts: list[Attempt], starts: Starts, tested: bool) -> Estimate:
    attempts, mirrored = inverted(search.marginal.pooled, attempts, search.attempt_from, search.angles.natural)
    best, marginal = best_of(attempts), search.marginal
    likelihood, angled = search.likelihoods[best], best.optimum
    problem, (optimum, cautions) = constrained(likelihood), _with_correlations(search, angled)
    theta, pooled = optimum.point.theta, marginal.pooled
    check_constraints(pooled, optimum)
    ridge = angled.curvature is not None and angled.curvature.ridges.size > 0
    structural = ridge and bool(unidentified(ConstrainedProblem(marginal, constraints_of(pooled)), starts))
    value, note, doubts = _checked(search, likelihood, angled)
    optimum = replace(optimum, point=optimum.point._replace(value=value))
    share = marginal.subjects.cut_share([theta])
    n_redundant, unseen = redundancy(pooled, angled, structural)
    cautions += [*improper(pooled, theta), *edges(problem, angled), *near_unit_root(pooled, optimum), *unseen, *doubts]
    cautions += [*mirrored, *uncentred(marginal, angled)]
    if tested:
        cautions += rejected_independence(
            search.population.labels, covariance_tests(likelihood, angled), "a score test"
        )
    cautions += [*cut_caution(share), *(doubt for term in pooled.terms for doubt in term.doubts(theta))]
    optima = [attempt.optimum for attempt in attempts]
    return Estimate(
        optimum=optimum,
        start=best.start,
        failure=failure(problem, angled, structural),
        structural=structural,
        cautions=tuple(dict.fromkeys(cautions)),
        n_equalities=int(problem.equality.sum()) if angled.curvature is None else angled.curvature.n_equalities,
        n_redundant=n_redundant,
        evaluations=search.evaluations,
        attempts=tuple((end.point.value, end.converged, search.angles.natural(end.point.theta)) for end in optima),
        notes=(*marginal.subjects.notes(share), note),
        searched=angled,
        integration=Integration(likelihood.modes, likelihood.level),
    )


@np.errstate(all="ignore")
def _attempts(
    tree: Tree, method: Method, level: int | None, starts: Sequence[tuple[str, np.ndarray]]
) -> list[tuple[Attempt, Integration, Any]]:
    search, found = MarginalSearch(MarginalLikelihood(rebuilt(tree, method)), level), []
    for name, u in starts:
        if (position := search.begin_angled(name, u)) is not None:
            likelihood = search.likelihoods[attempt := search.finish(search.roughly(position))]
            state = likelihood.noise, likelihood.rough, likelihood.anchor
            found.append((attempt, Integration(likelihood.modes, likelihood.level), state))
    return found


def _rivals_wanted(search: MarginalSearch, ends: list[Position]) -> int:
    """Local optima gather on the edge of the covariances; most where a bound is reached too, or starts differ."""
    best, table = min(ends, key=lambda end: end.value), search.marginal.pooled.table
    reach = 1e-2 * best.likelihood.rough_errors(best.vector)
    bounded = (best.vector - table.lower < reach) | (table.upper - best.vector < reach)
    if (bounded & ~np.isin(table.names, search.population.added)).any() or np.ptp([end.value for end in ends]) > _CLOSE:
        return _MANY_RIVALS
    return _RIVALS if near_singular(best.likelihood, best.vector) else 0


def _rough_ends(
    search: MarginalSearch, starts: PopulationStarts, feasible: Iterator[Position], thorough: bool
) -> list[Position]:
    """Where the first start leads. If `thorough`, that is no worse than a nested fit, and rivals follow in doubt."""
    if (first := next(feasible, None)) is None:
        return []
    ends = [search.roughly(first, uncorrelated_first=thorough)]
    while thorough and len(ends) <= _rivals_wanted(search, ends) and (position := next(feasible, None)) is not None:
        ends.append(search.rival(position, min(ends, key=lambda end: end.value)))
    if thorough and starts.pooled_fit.value < min(end.value for end in ends) + _CLOSE:
        nested = search.begin(_POOLED, starts.without_effects())
        if nested is not None:
            ends.append(search.roughly(nested))
    return ends


def _finalists(ends: list[Position], exact: bool) -> list[Position]:
    """The lowest, and any other optimum that a finer rule might put below it. Of those that tie, the first."""
    tie, found = 1e-3 if exact else 0.05, list[Position]()
    for _, end in sorted(enumerate(ends), key=lambda pair: pair[1].value + pair[0] * tie):
        if not found or (end.value < found[0].value + _CLOSE and all(abs(end.value - f.value) > tie for f in found)):
            found.append(end)
    return found[:1] if exact else found


@np.errstate(all="ignore")
def estimate_marginal(
    marginal: MarginalLikelihood,
    given: np.ndarray | None = None,
    effort: StartOptions = StartOptions(),  # noqa: B008
    level: int | None = None,
    restarts: int = 2,
) -> Estimate:
    """From the best of a few starts, or from `given`; from others if that fails, or as many as the effort asks for."""
    check_columns(marginal.pooled)
    search, starts = MarginalSearch(marginal, level), PopulationStarts(marginal, given)
    first = {STATED: starts.stated}
    if given is None:
        first |= {"the automatic start": starts.automatic, _POOLED: starts.pooled()}
    distinct = {theta.tobytes(): (name, theta) for name, theta in reversed(first.items())}.values()
    begun = sorted(filter(None, itertools.starmap(search.begin, distinct)), key=lambda position: position.value)
    scattered = itertools.islice(starts.scattered(effort.seed), 50 * effort.starts)
    feasible = itertools.chain(begun, filter(None, (search.begin("a random start", theta) for theta in scattered)))
    ends = _rough_ends(search, starts, feasible, thorough=given is None)
    attempts = list(map(search.finish, _finalists(ends, marginal.exact)))
    for _ in range(restarts if attempts else 0):
        best = best_of(attempts).optimum
        agreed = sum(abs(a.optimum.point.value - best.point.value) < 1e3 * SAME for a in attempts) > 1
        if best.converged or agreed or (position := next(feasible, None)) is None:
            break
        attempts.append(search.finish(search.roughly(position)))
    more = itertools.islice(feasible, max(effort.starts - len(attempts), 0))
    extra = [(position.start, position.vector) for position in more]
    for attempt, integration, state in shared_out(_attempts, marginal.pooled, [level], extra, effort.n_jobs):
        search.likelihoods[attempt] = likelihood = QuadratureLikelihood(marginal, search.angles, *integration)
        likelihood.noise, likelihood.rough, likelihood.anchor = state
        attempts.append(attempt)
    if not attempts:
        raise EstimationError(
            f"Model {marginal.pooled.name!r} has no likelihood at its start, nor at any other that was tried: "
            f"{marginal.why_infeasible(starts.stated)}."
        )
    return _record(search, attempts, starts, tested=given is None)
