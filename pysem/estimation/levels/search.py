"""The search of a hierarchy: fit the between level to the subjects' quadratics, match those again, and repeat."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pysem.estimation.estimate import Integration
from pysem.estimation.levels.conclusion import LARGE_SHIFT, conclusion
from pysem.estimation.levels.starts import LevelStarts, centred_terms
from pysem.estimation.multistart import AUTOMATIC, RANDOM, STATED, Attempt, Conclusion, Search, Start, best_of
from pysem.estimation.starts import Starts
from pysem.multilevel.adaptive_quadrature import SubjectModes
from pysem.multilevel.matching import Quadratics
from pysem.multilevel.quadrature import N_LEVELS
from pysem.objectives.levels import (
    AFFORDABLE,
    CHEAP,
    Hierarchy,
    LevelledLikelihood,
    MatchedLikelihood,
    StandIn,
    StandInLikelihood,
)
from pysem.objectives.ml import Likelihood
from pysem.optimize.curvature import null_directions
from pysem.optimize.descent import Descent, one_round, rough_errors, whitening
from pysem.optimize.newton import OptimizeResult, polish
from pysem.optimize.problem import ConstrainedProblem, Point, scale_of

Array = np.ndarray
_ROUNDS = 40
_WEIGHTS = (
    1.0,
    0.1,
    1e-2,
    1e-3,
    1e-4,
)  # of the barrier; the last only where the integral is exact. Less would swamp the Hessian.
_SHIFT = 0.02  # of the estimates under a finer rule, in standard errors
_NEAREST = 0.1  # the least reach of a step, in standard errors
_DRIFT = 0.25  # likewise: how far from its match a stand-in's optimum is believed
_RIVALS = 4


def _round(problem: ConstrainedProblem, point: Point, metric: Array, enough: float) -> Descent:
    """Quasi-Newton steps from a metric that is trusted also where it is nearly singular."""
    return one_round(problem, point, metric, 1e-10, np.inf, enough=enough)


def final_weight(hierarchy: Hierarchy) -> float:
    return _WEIGHTS[-1 if hierarchy.exact else 3]


def restored(likelihood: Likelihood, integration: Integration, u: Array) -> StandInLikelihood:
    """The function that a fit minimised last, from its record."""
    hierarchy, modes = Hierarchy(likelihood), integration.modes[0]
    assert modes is not None
    kept = StandIn(Quadratics(*modes, np.zeros(hierarchy.clusters.n), np.zeros(modes.cross.shape[::2])))
    stand_in = hierarchy.bent(u, hierarchy.matched(u, kept, integration.level, choose=True))
    return MatchedLikelihood(hierarchy, stand_in, integration.level, final_weight(hierarchy))


class MatchedPoint(NamedTuple):
    """The estimated parameters, and the likelihood whose quadratics were matched there."""

    u: Array
    likelihood: StandInLikelihood

    @property
    def value(self) -> float:
        return self.likelihood.value_and_gradient(self.u)[0]


class LevelDescent:
    """`level` is that of the final rule, if the user chose it.

    A stand-in may have a false optimum far from where it was matched. So a step moves the common parameters by at most
    `_reach` standard errors. Once a step has disappointed, that falls and holds for all parameters.
    """

    def __init__(self, hierarchy: Hierarchy, level: int | None = None) -> None:
        self.hierarchy, self.level, self.evaluations = hierarchy, level, 0
        self._reach = self._farthest = 3 + 0.7 * np.sqrt(hierarchy.clusters.n)

    def at(self, u: Array, old: StandIn, level: int, weight: float) -> MatchedPoint | None:
        """None where there is no likelihood."""
        hierarchy = self.hierarchy
        try:
            hierarchy.barrier.roots(hierarchy.population.padded(u))
            stand_in = hierarchy.matched(u, old, level, choose=level >= 0)
            change = stand_in.quadratics.common - old.quadratics.common
            near = old.bend is not None and level > 0 and change @ old.bend @ change < 1
            stand_in = stand_in._replace(bend=old.bend) if near else hierarchy.bent(u, stand_in)
        except np.linalg.LinAlgError:
            return None
        position = MatchedPoint(u, StandInLikelihood(hierarchy, stand_in, level, weight))
        return position if position.value < np.inf else None

    def least(self, likelihood: StandInLikelihood, u: Array, enough: float) -> tuple[Array, float]:
        """Of a stand-in, within reach of u."""
        problem, wary = likelihood.constrained(), self._reach < self._farthest and not self.hierarchy.exact
        kept = np.arange(len(u)) if wary else self.hierarchy.local.common
        reach = self._reach * rough_errors(likelihood.metric(u), u)[kept]
        problem.lower, problem.upper = problem.lower.copy(), problem.upper.copy()
        problem.lower[kept] = np.maximum(problem.lower[kept], u[kept] - reach)
        problem.upper[kept] = np.minimum(problem.upper[kept], u[kept] + reach)
        point = problem.evaluate(u)
        for _ in range(_ROUNDS):
            before, descent = point.value, _round(problem, point, likelihood.metric(point.theta), enough)
            point = descent.point
            if not descent.violation and (descent.settled or abs(before - point.value) < enough):
                break
        self.evaluations += problem.evaluations
        return point.theta, point.value

    def step(self, position: MatchedPoint, enough: float) -> tuple[MatchedPoint, float]:
        """To the stand-in's optimum, or part of the way; and the fall in -2LL that it promised."""
        (u, likelihood), here = position, position.value
        slack = np.inf if likelihood.structure.constraints else 1e-6 if self.hierarchy.exact else self.slack
        target, value = self.least(likelihood, u, enough)
        for share in (1.0, 1.0, 0.5, 0.2, 0.05, 0.01)[int(self._reach == _NEAREST) :]:  # the second at a shorter reach
            reach = self._reach
            moved = self.at(u + share * (target - u), likelihood.stand_in, likelihood.level, likelihood.weight)
            fall, promised = -np.inf if moved is None else here - moved.value, abs(here - value)
            if share == 1 and (fall <= -slack or (fall < 0.25 * promised and promised > slack / 3 > 1e-3)):
                self._reach = max(self._reach / 4, _NEAREST)
            elif share == 1 and fall > 0.75 * promised:
                self._reach = min(2 * self._reach, self._farthest)
            if moved is not None and fall > -slack:
                return moved, promised
            if self._reach != reach:
                target, value = self.least(likelihood, u, enough)
        return position, 0.0

    @property
    def slack(self) -> float:
        """How far the value may seem to rise only because the nodes have moved."""
        return 1.0 + 0.05 * np.sqrt(self.hierarchy.clusters.n) * self.hierarchy.clusters.width

    def settle(self, position: MatchedPoint, enough: float, rounds: int = _ROUNDS) -> MatchedPoint:
        last = np.inf
        for round_ in range(rounds):
            position, promised = self.step(position, 0.1 * enough)
            if promised < enough or (round_ > 5 and last < promised < 100 * enough):  # the nodes' noise
                break
            last = promised
        return position

    def roughly(self, position: MatchedPoint) -> MatchedPoint:
        """Most of the way, by the coarsest rule, as the barrier falls."""
        self._reach = self._farthest
        for weight in _WEIGHTS[:2] if self.hierarchy.barrier.active else _WEIGHTS[1:2]:
            position = self.settle(position._replace(likelihood=position.likelihood.with_weight(weight)), 5 * weight)
        return position

    def lowered(self, position: MatchedPoint) -> MatchedPoint:
        """With the barrier at its last weight. The stand-in serves throughout, as the moves are short."""
        u, likelihood = position
        for weight in _WEIGHTS[2 : _WEIGHTS.index(final_weight(self.hierarchy)) + 1]:
            likelihood = likelihood.with_weight(weight)
            u = self.least(likelihood, u, 0.1 * weight)[0] if self.hierarchy.barrier.active else u
        ceiling = likelihood.value_and_gradient(position.u)[0] + 3 * self.slack
        for point in (u, position.u):
            moved = self.at(point, likelihood.stand_in, max(likelihood.level, 0), likelihood.weight)
            if moved is not None and (point is position.u or moved.value < ceiling or likelihood.structure.constraints):
                return moved
        return position

    def _refined(self, position: MatchedPoint) -> tuple[MatchedPoint, MatchedPoint | None]:
        """At the first rule whose estimates the next one confirms; and that next one, at the same parameters."""
        hierarchy = self.hierarchy
        while True:
            (u, likelihood), level = position, position.likelihood.level + 1
            if (finer := self.at(u, likelihood.stand_in, level, likelihood.weight)) is None:
                return position, None
            if self.level is None:
                T = whitening(likelihood.metric(u), u, 1e-10)
                move = T @ ((finer.likelihood.value_and_gradient(u)[1] - likelihood.value_and_gradient(u)[1]) @ T)
                shift = np.abs(move / np.linalg.norm(T, axis=1)).max() / np.sqrt(2)
                cost = hierarchy.matcher.cost(min(level + 1, N_LEVELS - 1))
                if (
                    level + 1 == N_LEVELS
                    or shift < (_SHIFT if cost < CHEAP else 0.7 * LARGE_SHIFT)
                    or cost > 3 * AFFORDABLE
                ):
                    return position, finer
            elif level > self.level:
                return position, finer
            position = self.settle(finer, 1e-2, 4)

    def _polished(self, likelihood: StandInLikelihood, u: Array) -> OptimizeResult:
        likelihood.noise = 1e-7 if self.hierarchy.exact else 1e-4
        problem = likelihood.constrained()
        optimum = polish(problem, problem.evaluate(u if self.hierarchy.exact else self.least(likelihood, u, 1e-6)[0]))
        self.evaluations += problem.evaluations
        return optimum

    @staticmethod
    def _far(position: MatchedPoint, u: Array) -> bool:
        errors = np.sqrt(2) * rough_errors(position.likelihood.metric(position.u), position.u)
        return bool((np.abs(u - position.u) > _DRIFT * errors).any())

    def finish(self, name: str, position: MatchedPoint) -> Attempt:
        position, finer = self.settle(self.lowered(position), 1e-4 if self.hierarchy.exact else 1e-2), None
        if self.hierarchy.exact:
            searched: StandInLikelihood = position.likelihood.afresh()
        else:
            position, finer = self._refined(position)
            searched = position.likelihood
        optimum = self._polished(searched, position.u)
        if not self.hierarchy.exact and self._far(position, optimum.point.theta):
            if self.hierarchy.size * self.hierarchy.matcher.cost(searched.level) < 5 * AFFORDABLE:
                optimum = self._polished(searched := searched.damped(position.u), position.u)
            # The check must not rest on quadratics from so far away.
            finer = finer and self.at(
                optimum.point.theta, finer.likelihood.stand_in, finer.likelihood.level, searched.weight
            )
        barrier, theta = self.hierarchy.barrier, self.hierarchy.population.padded(optimum.point.theta)
        if optimum.runaway.any() and optimum.curvature is not None:  # a barrier too levels off, away from its edge
            held = searched.weight * np.diag(barrier.curvature(theta)) > 0.1 * np.diag(optimum.curvature.hessian)
            optimum = replace(optimum, runaway=optimum.runaway & ~held)
        value = optimum.point.value - searched.weight * barrier(theta)[0]
        optimum = replace(optimum, point=optimum.point._replace(value=value))
        state = searched.stand_in, searched.level, None if finer is None else finer.likelihood.stand_in
        return Attempt(name, optimum, searched.natural(optimum.point.theta), state)


class LevelSearch(Search):
    """From the model's start, or from `given`."""

    n_restarts = 2
    likelihood: LevelledLikelihood

    def __init__(
        self,
        pooled: Likelihood,
        given: Array | None = None,
        seed: Any = 0,
        level: int | None = None,
        improper: bool = True,
    ) -> None:
        self.likelihood, self._given, self._rng = (
            LevelledLikelihood(pooled, improper),
            given,
            np.random.default_rng(seed),
        )
        self.hierarchy, self.starts = (
            self.likelihood.hierarchy,
            Starts(pooled.table, centred_terms(self.likelihood.hierarchy), given),
        )
        self.descent = LevelDescent(self.hierarchy, level)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self.descent.evaluations

    def portable(self) -> Callable[[Likelihood], Search]:
        return partial(LevelSearch, level=self.descent.level)

    @cached_property
    def sketched(self) -> LevelStarts | None:
        for within in itertools.chain(
            [self.starts.stated, self.starts.automatic], itertools.islice(self.starts.scattered(0), 5)
        ):
            try:
                return LevelStarts(self.hierarchy, within)
            except np.linalg.LinAlgError:
                continue
        return None

    def _begin(self, u: Array, stand_in: StandIn | None = None) -> MatchedPoint | None:
        try:
            return self.descent.at(u, stand_in or self.hierarchy.first_stand_in(u), -1, 1.0)
        except np.linalg.LinAlgError:
            return None

    def _on_quadratics(self, u: Array, stand_in: StandIn) -> Array:
        """With the population fitted to some quadratics, and the common parameters as they are."""
        likelihood = StandInLikelihood(self.hierarchy, stand_in._replace(bend=None), 0, 1.0)
        problem, common = ConstrainedProblem(likelihood), self.hierarchy.local.common
        if (point := problem.evaluate(u)).value == np.inf or len(common) == len(u):
            return u
        for _ in range(5):
            metric = likelihood.metric(point.theta)
            metric[common, common] = 1e30
            before, point = point.value, _round(problem, point, metric, 0.1).point
            if before - point.value < 1:
                break
        return point.theta

    def first_position(self) -> tuple[str, MatchedPoint] | None:
        """The first start that has a likelihood, taken most of the way."""
        if self._given is not None and (position := self._begin(self._given[: self.hierarchy.size])):
            return STATED, self.descent.roughly(position)
        for name in (STATED, AUTOMATIC) if (sketched := self.sketched) else ():
            assert sketched is not None
            if position := self._begin(
                self._on_quadratics(sketched.start(name == STATED), sketched.stand_in), sketched.stand_in
            ):
                return name, self._best_of_rivals(self.descent.roughly(position))
        return None

    def _best_of_rivals(self, position: MatchedPoint) -> MatchedPoint:
        """Factors at the between level have local optima. Other starts cost little on the same quadratics."""
        forms, likelihood = self.hierarchy.population.forms, position.likelihood
        if self.sketched is None or all(len(form.matrix_roles.names) == len(form.observed) for form in forms):
            return position
        best, lowest = position.u, position.value - 0.5
        for _ in range(_RIVALS):
            u, common = self.sketched.scattered(self._rng), self.hierarchy.local.common
            u[common] = position.u[common]
            if likelihood.value_and_gradient(u)[0] < np.inf:
                u, value = self.descent.least(
                    likelihood, self.descent.least(likelihood.with_weight(1.0), u, 0.1)[0], 1e-2
                )
                best, lowest = (u, value) if value < lowest else (best, lowest)
        other = None if best is position.u else self.descent.at(best, likelihood.stand_in, -1, likelihood.weight)
        return position if other is None else min(position, self.descent.settle(other, 0.5), key=lambda p: p.value)

    def first_attempts(self) -> list[Attempt]:
        return [] if (first := self.first_position()) is None else [self.descent.finish(*first)]

    def further_starts(self) -> Iterator[Start]:
        while self.sketched is not None:
            yield RANDOM, self.sketched.scattered(self._rng)

    def attempt(self, name: str, vector: Array) -> Attempt | None:
        position = self._begin(vector[: self.hierarchy.size])
        return None if position is None else self.descent.finish(name, self.descent.roughly(position))

    def finished(self, attempts: list[Attempt]) -> bool:
        best = best_of(attempts).optimum
        agreed = sum(abs(attempt.optimum.point.value - best.point.value) < 0.3 for attempt in attempts) > 1
        return best.converged or agreed or (best.stationary and bool(self.unidentified))

    @cached_property
    def unidentified(self) -> list[str]:
        """At two points with no special values."""
        table, verdicts = self.hierarchy.table, []
        for _ in range(2 if self.sketched else 0):
            assert self.sketched is not None
            u = self.sketched.start(False)
            errors = 1 / scale_of(self.hierarchy.information(u, self.sketched.stand_in), u)
            u = table.inside(
                u + 0.5 * np.where(u == 0, errors, np.fmin(errors, 0.2 * np.abs(u))) * self._rng.uniform(-1, 1, len(u))
            )
            if (position := self._begin(u, self.sketched.stand_in)) is not None:
                problem = (likelihood := position.likelihood.with_weight(0.0)).constrained()
                root = likelihood.information_root(u)
                size = np.linalg.norm(root, axis=0).clip(1e-150)
                normals = problem.evaluate(u).jacobian[problem.equality] / size
                normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-150)
                verdicts.append(null_directions(np.vstack([root / size, normals]), likelihood.resolution))
        null = min(verdicts, key=lambda directions: directions.shape[1], default=np.zeros((len(table.names), 0)))
        return [
            name for name, weights in zip(table.names, null, strict=True) if np.abs(weights).max(initial=0.0) > 1e-4
        ]

    def conclusion(self, best: Attempt) -> Conclusion:
        stand_in, level, finer = best.state
        kind = MatchedLikelihood if self.hierarchy.exact else StandInLikelihood
        searched = kind(self.hierarchy, stand_in, level, final_weight(self.hierarchy))
        searched.noise = 1e-7 if self.hierarchy.exact else 1e-2
        optimum, cautions, notes = conclusion(searched, best.optimum, finer, self.descent.level is None)
        integration = Integration([SubjectModes(*stand_in.quadratics[:5])], level, matched=True)
        return Conclusion(searched, optimum, cautions, notes, integration)
