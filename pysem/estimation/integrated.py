"""Maximum likelihood with the random effects integrated out.

The integral is smooth only while its sites are held, so the search alternates: descend, then move the sites. It goes
most of the way with the coarsest rule, and ends with the first whose estimates the next finer one confirms.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysem.errors import EstimationError, listing
from pysem.estimation.descent import centred, descend, one_round, whitening
from pysem.estimation.diagnosis import data_troubles, edges, failure, improper, uncentred
from pysem.estimation.estimate import Effort, Estimate, Integration, check_constraints, rebuilt, shared_out
from pysem.estimation.identification import unidentified
from pysem.estimation.polish import Outcome, polish
from pysem.estimation.search import SAME, STATED, Attempt, best_of, check_columns, inverted
from pysem.estimation.starts import Starts
from pysem.estimation.surface import Limit, Surface, limits_of, value_and_jacobian
from pysem.likelihood.engine import Method
from pysem.likelihood.marginal import CHEAP, Integrated, Marginal
from pysem.likelihood.rules import N_LEVELS, rule
from pysem.likelihood.subjects import cut_caution
from pysem.spec.tree import Tree

_ROUNDS = 60
_SINGULAR = 0.03  # the sd of an effect given those before it, as a share of its own
_SHIFT, _LARGE_SHIFT, _LARGE_CHANGE = 0.01, 0.1, 0.3  # under a finer rule: of the estimates, in SEs, and of -2LL


def surface_of(problem: Integrated) -> Surface:
    """With the model's constraints, as functions of the vector with angles."""
    limits = [
        Limit(limit.name, lambda u, f=limit.function: f(problem.angles.natural(u)), limit.equality)  # type: ignore[misc]
        for limit in limits_of(problem.marginal.problem)
    ]
    return Surface(problem, limits)


class PopulationStarts(Starts):
    """An sd that the user did not start is twice the standard error of its effect in one subject."""

    def __init__(self, marginal: Marginal, given: np.ndarray | None = None) -> None:
        problem, population = marginal.problem, marginal.population
        super().__init__(problem.table, problem.terms, given)
        self._marginal, self._pooled = marginal, Surface(problem, [])
        declared = {
            n for s in problem.structure.scopes.values() for n, p in s.tree.parameters.items() if p.start is not None
        }
        self._added = np.isin(self.table.names, population.added)
        self._open = self._added & ~np.isin(self.table.names, list(declared)) & (given is None)
        self.stated, self.automatic = self.ready(self.stated, self._open), self.ready(self.automatic, self._added)

    @np.errstate(all="ignore")
    def ready(self, theta: np.ndarray, open_: np.ndarray | None = None) -> np.ndarray:
        """With the means at the data's, the medians within their bounds, and the population's parameters started."""
        marginal, population = self._marginal, self._marginal.population
        if not (open_ := self._added if open_ is None else open_).any():
            return theta
        theta = np.where(open_, self.table.given, theta).clip(self.table.lower, self.table.upper)
        theta = centred(self._pooled, self._pooled.at(theta), marginal.structure.mean_parameters()).theta.copy()
        for at, link in zip(population.median, population.links, strict=True):
            if not link.lower < theta[at] < link.upper:
                theta[at] = link.natural(0.0) if link.lower != 0 or link.upper < np.inf else abs(self._direct.value[at])
        size = np.linalg.norm(marginal.problem.information_root(theta, population.median), axis=0)[population.median]
        slopes = population.slopes(population.linked(population.full(theta))[population.median])
        sds = 2 * np.sqrt(2 * marginal.subjects.members.sum(axis=0)) / np.abs(size * slopes)
        for effect, (at, link) in enumerate(zip(population.sd, population.links, strict=True)):
            if at < len(theta) and open_[at] and 0 < sds[effect] < np.inf:
                theta[at] = sds[effect] if effect in marginal.linear else 0.5 * sds[effect]
                theta[at] = theta[at] if link.linear else min(theta[at], 0.5)
        return np.where(open_, self.table.inside(theta), theta)

    def pooled(self) -> np.ndarray:
        """Part of the way to the fit without random effects, which takes differences in level for persistence."""
        start = self._pooled.at(self.automatic)
        end = descend(self._pooled, start, rounds=5).point.theta if start.value < np.inf else start.theta
        return self.ready(0.7 * end + 0.3 * start.theta)

    def scattered(self, seed: Any) -> Iterator[np.ndarray]:
        population, rng = self._marginal.population, np.random.default_rng(seed)
        sds, cors = (at[at < population.n_free] for at in (population.sd, population.cor[:, 0]))
        for theta in map(self.ready, super().scattered(rng)):
            theta[sds] *= rng.uniform(0.4, 1.5, len(sds))
            theta[cors] = rng.uniform(-0.8, 0.8, len(cors)) / len(population.labels)
            yield self.table.inside(theta)


class _Search:
    """`level` is that of the final rule, if the user chose it."""

    def __init__(self, marginal: Marginal, level: int | None) -> None:
        self.marginal, self.population, self.angles, self.level = marginal, marginal.population, marginal.angles, level
        table, population = marginal.problem.table, marginal.population
        # An sd may pass through 0, and take the signs of its correlations with it, unless something else holds those.
        held = np.isin(population.cor[:, 0], self.angles.positions, invert=True)
        self._signed = [
            at
            for effect, at in enumerate(population.sd)
            if at < population.n_free and (table.lower[at], table.upper[at]) == (0, np.inf)
            if effect not in population.cor[held, 1:] and not marginal.problem.structure.constraints
        ]
        self.evaluations = 0
        self.problems: dict[Attempt, Integrated] = {}

    def begin(self, theta: np.ndarray) -> tuple[float, np.ndarray, Integrated | None]:
        """-2LL at a start, the start with angles, and its integral."""
        try:
            u = self.angles.angled(theta)
        except np.linalg.LinAlgError:
            return np.inf, theta, None
        problem = self.marginal.around(u, self.angles, 0, tolerance=1e-2)
        return np.inf if problem is None else problem.slope(u, True).value, u, problem

    def _positive(self, u: np.ndarray) -> np.ndarray:
        """The same population with no negative sd."""
        population, theta = self.population, self.angles.natural(u).copy()
        signs = np.where(population.full(theta)[population.sd] < 0, -1.0, 1.0)
        if (signs > 0).all():
            return u
        free = population.cor[population.cor[:, 0] < len(u)]
        theta[free[:, 0]] *= signs[free[:, 1]] * signs[free[:, 2]]
        theta[self._signed] = np.abs(theta[self._signed])
        return self.angles.angled(theta)

    def _climb(self, problem: Integrated, u: np.ndarray, enough: float) -> tuple[Integrated, np.ndarray]:
        """Until a descent with fresh sites gains less than `enough`."""
        marginal = self.marginal
        for _ in range(_ROUNDS):
            problem.noise = max(enough, marginal.noise, 1e-2 * problem.is_rough(u))
            surface = surface_of(problem)
            surface.lower = np.where(np.isin(np.arange(len(u)), self._signed), -np.inf, surface.lower)
            if (here := surface.at(u)).value == np.inf:
                break
            descent = one_round(surface, here, problem.information(u), 1e-4, 3.0 * marginal.subjects.n + 30)
            self.evaluations += surface.evaluations
            for share in (1.0, 0.4, 0.1):  # far from its sites an integral may promise more than there is
                trial = self._positive(u + share * (descent.point.theta - u))
                fresh = marginal.around(trial, self.angles, problem.level, problem.sites, min(enough, 1e-2) ** 2)
                value = np.inf if fresh is None else fresh.slope(trial, True).value
                if fresh is not None and value < (np.inf if surface.limits else here.value + 1.0):
                    problem, u = fresh, trial
                    break
            else:
                break
            gain, promised = here.value - value, abs(here.value - descent.point.value)
            settled = descent.settled and (marginal.exact or abs(value - descent.point.value) < 10 * enough)
            if settled or (promised if descent.violation or surface.limits else min(promised, gain)) < 30 * enough:
                break
        return problem, u

    def singular(self, u: np.ndarray) -> np.ndarray:
        """Flags the effects that follow from those before them, or that do not vary."""
        full, order = self.population.full(u), self.angles.order
        own = np.abs(np.diag(self.angles.root(full[None])[0]))[np.argsort(order)]
        return own < _SINGULAR

    def _polished(self, problem: Integrated, u: np.ndarray) -> Outcome:
        problem.rough = problem.is_rough(u) or self.marginal.noise > 1e-3
        problem.noise = 2e-2 if problem.rough else max(1e-6 if self.marginal.exact else 1e-3, self.marginal.noise)
        small = self.population.full(u)[self.population.sd] < 0.02 * problem.sd_units(u)
        problem.anchor = u if self.singular(u).any() or small[self.population.cor[:, 1:]].any() else None
        outcome = polish(surface := surface_of(problem), surface.at(u))
        self.evaluations += surface.evaluations
        return outcome

    def _needs_finer(self, problem: Integrated, u: np.ndarray) -> bool:
        """Whether the next rule would move the estimates. One that is dear must move them further."""
        if self.level is not None or not self.marginal.can_refine(problem.level):
            return False
        change = problem.finer.slope(u, True).gradient - problem.slope(u, True).gradient
        shift = np.linalg.norm(change @ whitening(problem.information(u), u, 1e-2)) / np.sqrt(2)
        return not shift < (_SHIFT if self.marginal.cost(problem.level + 1) < CHEAP else _LARGE_SHIFT)

    def attempt(self, name: str, u: np.ndarray, problem: Integrated) -> Attempt:
        if not self.marginal.exact:
            problem, u = self._climb(problem, u, 1e-2)
            problem = problem.at_level(1 if self.level is None else self.level)
            while self._needs_finer(problem, u):
                problem = problem.finer
        problem, u = self._climb(problem, u, 1e-7 if self.marginal.exact else 1e-4)
        self.problems[attempt := Attempt(name, self._polished(problem, u))] = problem
        return attempt

    def attempt_from(self, name: str, theta: np.ndarray) -> Attempt | None:
        value, u, problem = self.begin(theta)
        return None if problem is None or value == np.inf else self.attempt(name, u, problem)


def _shift(problem: Integrated, outcome: Outcome) -> float:
    """The largest change of an estimate under the next finer rule, in its standard errors."""
    if outcome.curvature is None or not outcome.stationary:
        return np.nan
    root, finer = outcome.curvature.root, problem.finer.slope(outcome.point.theta, True)
    se, move = np.linalg.norm(root, axis=1), 0.5 * root @ ((finer.gradient - outcome.point.gradient) @ root)
    return float(np.abs(move[se > 0] / se[se > 0]).max(initial=0.0))


def _with_correlations(search: _Search, outcome: Outcome) -> tuple[Outcome, list[str]]:
    """The outcome in the model's own parameters, and what there is to say about a singular population."""
    population, u, names = search.population, outcome.point.theta, search.marginal.problem.table.names
    if not len(search.angles.positions):
        return outcome, []
    theta, J = value_and_jacobian(search.angles.natural, u)
    cautions, point = [], outcome.point._replace(theta=theta)
    if (curvature := outcome.curvature) is None:
        return replace(outcome, point=point), []
    cor = population.cor[np.isin(population.cor[:, 0], search.angles.positions)]
    idle = cor[(population.full(theta)[population.sd] == 0)[cor[:, 1:]].any(axis=1), 0]
    void = np.isin(np.arange(len(u)), [*idle, *cor[np.abs(theta[cor[:, 0]]) > 1 - _SINGULAR**2 / 2, 0]])
    if len(idle):
        cautions.append(f"With an sd at 0, {listing(names[at] for at in idle)} has no meaning, and no standard error.")
    if (singular := search.singular(u) & (population.full(theta)[population.sd] > 0)).any():
        cautions.append(
            f"The correlations of the random effects are singular: {listing(np.array(population.labels)[singular])} "
            "follows from the other effects. Standard errors take that as known. The data may be too few for so many "
            "correlations: set correlated=False, or use sample()."
        )
    moved = replace(curvature, at_bound=curvature.at_bound | void, ridges=J @ curvature.ridges, root=J @ curvature.root)
    return replace(outcome, point=point, curvature=moved), cautions


def _checked(search: _Search, problem: Integrated, outcome: Outcome) -> tuple[float, str, list[str]]:
    """-2LL as `Marginal` gives it, a note on how the effects were integrated, and any caution."""
    marginal, labels, u = problem.marginal, np.array(search.population.labels), outcome.point.theta
    ways = [f"{listing(labels[marginal.linear])} {'with the states' if marginal.approximate else 'exactly'}"] * bool(
        len(marginal.linear)
    )
    if marginal.exact:
        return outcome.point.value, f"Integrated out: {ways[0]}.", []
    shift, fine = _shift(problem, outcome), marginal.refined(problem, u) if search.level is None else problem
    value, size = fine.minus2ll(u), max(cohort.n_nonlinear for cohort in marginal.cohorts)
    used, change = rule(size, problem.level), fine.finer.minus2ll(u) - value
    nodes = f"{len(used.nodes)} nodes" + f" ({len(rule(size, fine.level).nodes)} for -2LL)" * (fine is not problem)
    ways.append(f"{listing(np.delete(labels, marginal.linear))} by {used.method} with {nodes}")
    check = f"with more nodes -2LL changes by {change:.2g}"
    check += f", and no estimate by more than {shift:.1g} standard errors" * bool(np.isfinite(shift))
    finer = fine.level + 1 if not abs(change) < _LARGE_CHANGE else problem.level + 1 if shift > _LARGE_SHIFT else None
    advice = f"Refit with fit(quadrature={finer}), or use" if finer and finer + 1 < N_LEVELS else "Use"
    caution = f"The integral over the random effects is not accurate: {check}. {advice} sample()."
    return value, f"Integrated out: {'; '.join(ways)}. Check: {check}.", [caution] * bool(finer)


def _record(search: _Search, attempts: list[Attempt], starts: Starts) -> Estimate:
    attempts, mirrored = inverted(search.marginal.problem, attempts, search.attempt_from, search.angles.natural)
    best, marginal = best_of(attempts), search.marginal
    problem, angled = search.problems[best], best.outcome
    surface, (outcome, cautions) = surface_of(problem), _with_correlations(search, angled)
    theta, pooled = outcome.point.theta, marginal.problem
    check_constraints(pooled, outcome)
    ridge = angled.curvature is not None and angled.curvature.ridges.size > 0
    structural = ridge and bool(unidentified(Surface(marginal, limits_of(pooled)), starts))
    value, note, doubts = _checked(search, problem, angled)
    outcome = replace(outcome, point=outcome.point._replace(value=value))
    share = marginal.subjects.cut_share([theta])
    cautions += [*improper(pooled, theta), *edges(surface, angled), *data_troubles(pooled, structural), *doubts]
    cautions += [*mirrored, *uncentred(marginal, angled)]
    cautions += [*cut_caution(share), *(doubt for term in pooled.terms for doubt in term.doubts(theta))]
    results = [
        (a.outcome.point.value, a.outcome.converged, search.angles.natural(a.outcome.point.theta)) for a in attempts
    ]
    return Estimate(
        outcome=outcome,
        start=best.start,
        failure=failure(surface, angled, structural),
        structural=structural,
        cautions=tuple(dict.fromkeys(cautions)),
        n_equalities=int(surface.equality.sum()) if angled.curvature is None else angled.curvature.n_equalities,
        evaluations=search.evaluations,
        attempts=tuple(results),
        notes=(*marginal.subjects.notes(share), note),
        searched=angled,
        integration=Integration(problem.sites, problem.level),
    )


@np.errstate(all="ignore")
def _attempts(
    tree: Tree, method: Method, level: int | None, starts: Sequence[tuple[str, np.ndarray]]
) -> list[tuple[Attempt, Integration, Any]]:
    search, found = _Search(Marginal(rebuilt(tree, method)), level), []
    for name, u in starts:
        if (problem := search.marginal.around(u, search.angles, 0, tolerance=1e-2)) is not None:
            own = search.problems[attempt := search.attempt(name, u, problem)]
            found.append((attempt, Integration(own.sites, own.level), (own.noise, own.rough, own.anchor)))
    return found


@np.errstate(all="ignore")
def estimate_marginal(
    marginal: Marginal,
    given: np.ndarray | None = None,
    effort: Effort = Effort(),  # noqa: B008
    level: int | None = None,
    restarts: int = 2,
) -> Estimate:
    """From the best of a few starts, or from `given`; from others if that fails, or as many as the effort asks for."""
    check_columns(marginal.problem)
    search, starts = _Search(marginal, level), PopulationStarts(marginal, given)
    first = {STATED: starts.stated}
    if given is None:
        first |= {"the automatic start": starts.automatic, "the fit without random effects": starts.pooled()}
    distinct = {theta.tobytes(): (name, theta) for name, theta in reversed(first.items())}.values()
    begun = sorted(((*search.begin(theta), name) for name, theta in distinct), key=lambda start: start[0])
    scattered = itertools.islice(starts.scattered(effort.seed), 50 * effort.starts)
    others = ((*search.begin(theta), "a random start") for theta in scattered)
    attempts: list[Attempt] = []
    feasible = (own for own in itertools.chain(begun, others) if own[0] < np.inf)
    for _, u, problem, name in feasible:
        assert problem is not None
        attempts.append(search.attempt(name, u, problem))
        best = best_of(attempts).outcome
        agreed = sum(abs(a.outcome.point.value - best.point.value) < 1e3 * SAME for a in attempts) > 1
        if best.converged or agreed or len(attempts) > restarts:
            break
    extra = [(name, u) for _, u, _, name in itertools.islice(feasible, max(effort.starts - len(attempts), 0))]
    for attempt, integration, state in shared_out(_attempts, marginal.problem, [level], extra, effort.n_jobs):
        search.problems[attempt] = problem = Integrated(marginal, search.angles, *integration)
        problem.noise, problem.rough, problem.anchor = state
        attempts.append(attempt)
    if not attempts:
        raise EstimationError(
            f"Model {marginal.problem.name!r} has no likelihood at its start, nor at any other that was tried: "
            f"{marginal.why_infeasible(starts.stated)}."
        )
    return _record(search, attempts, starts)
