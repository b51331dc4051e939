"""One descent of the likelihood with the random effects integrated out.

The integral is smooth only while the subjects' modes are held, so the search alternates: descend, then move them.
It goes most of the way with the coarsest rule, and ends with the first whose estimates the next finer one confirms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.estimation.marginal.singular import near_singular, ways_on, with_zero_sds
from pysem.estimation.multistart import Attempt
from pysem.objectives.marginal import CHEAP, MarginalLikelihood, QuadratureLikelihood
from pysem.optimize.descent import one_round, whitening
from pysem.optimize.newton import OptimizeResult, polish
from pysem.optimize.problem import scale_of

SINGULAR = 0.03  # the sd of an effect given those before it, as a share of its own
_SHIFT, LARGE_SHIFT = 0.01, 0.1  # of the estimates under a finer rule, in standard errors
_ROUNDS, _ESCAPES = 60, 8
_WEAKER = 0.8  # times the correlations, which is well inside their range


class Position(NamedTuple):
    """A vector with angles, the integral with its modes there, and its value. `start` names where it came from."""

    start: str
    value: float
    vector: np.ndarray
    likelihood: QuadratureLikelihood


class MarginalDescent:
    """`level` is that of the final rule, if the user chose it."""

    def __init__(self, marginal: MarginalLikelihood, level: int | None) -> None:
        self.marginal, self.population, self.angles, self.level = marginal, marginal.population, marginal.angles, level
        table, population = marginal.pooled.table, marginal.population
        # An sd may pass through 0, and take the signs of its correlations with it, unless something else holds those.
        held = np.isin(population.cor[:, 0], self.angles.positions, invert=True)
        self._signed = [
            j
            for effect, j in enumerate(population.sd)
            if j < population.n_free and (table.lower[j], table.upper[j]) == (0, np.inf)
            if effect not in population.cor[held, 1:] and not marginal.structure.constraints
        ]
        self.evaluations = 0

    def begin(self, name: str, theta: np.ndarray) -> Position | None:
        """None if there is no likelihood at these parameters."""
        try:
            return self.begin_angled(name, self.angles.angled(theta))
        except np.linalg.LinAlgError:
            return None

    def begin_angled(self, name: str, u: np.ndarray) -> Position | None:
        likelihood = self.marginal.around(u, self.angles, 0, tolerance=1e-2)
        value = np.inf if likelihood is None else likelihood.slope(u, True).value
        return Position(name, value, u, likelihood) if likelihood is not None and value < np.inf else None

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

    def _climb(self, position: Position, enough: float, held: Sequence[int] = ()) -> Position:
        """Until a descent with fresh modes gains less than `enough`. The parameters at `held` stay as they are."""
        marginal, likelihood, u = self.marginal, position.likelihood, position.vector
        for _ in range(_ROUNDS):
            likelihood.noise = max(enough, marginal.noise, 1e-2 * likelihood.is_rough(u))
            problem = likelihood.constrained()
            problem.lower = np.where(np.isin(np.arange(len(u)), self._signed), -np.inf, problem.lower)
            if (here := problem.evaluate(u)).value == np.inf:
                break
            metric = likelihood.information(u)
            metric[held, :], metric[:, held] = 0.0, 0.0
            metric[held, held] = 1e20
            descent = one_round(problem, here, metric, 1e-4, 3.0 * marginal.subjects.n + 30)
            self.evaluations += problem.evaluations
            for share in (1.0, 0.4, 0.1):  # far from its modes an integral may promise more than there is
                trial = self._positive(u + share * (descent.point.theta - u))
                fresh = marginal.around(trial, self.angles, likelihood.level, likelihood.modes, min(enough, 1e-2) ** 2)
                value = np.inf if fresh is None else fresh.slope(trial, True).value
                if fresh is not None and value < (np.inf if problem.constraints else here.value + 1.0):
                    likelihood, u = fresh, trial
                    break
            else:
                break
            gain, promised = here.value - value, abs(here.value - descent.point.value)
            settled = descent.settled and (marginal.exact or abs(value - descent.point.value) < 10 * enough)
            if settled or (promised if descent.violation or problem.constraints else min(promised, gain)) < 30 * enough:
                break
        return Position(position.start, likelihood.slope(u, True).value, u, likelihood)

    def _settle(self, position: Position, enough: float) -> Position:
        """Climb, and go on from wherever that was only halted by a singular covariance matrix."""
        position = self._climb(position, enough)
        for _ in range(_ESCAPES):
            if not near_singular(position.likelihood, position.vector) or not (
                moved := self._moved_on(position, enough)
            ):
                break
            further = self._climb(moved, enough)
            if not further.value < position.value or self._breaks_constraints(further):
                break
            position, gain = further, position.value - further.value
            if gain < 3 * enough:
                break
        return position

    def _moved_on(self, position: Position, enough: float) -> Position | None:
        """At the boldest other covariance matrix that is no worse."""
        level, modes = position.likelihood.level, position.likelihood.modes
        for theta in ways_on(position.likelihood, position.vector, 3 * enough):
            try:
                u = self.angles.angled(theta)
            except np.linalg.LinAlgError:
                continue
            fresh = self.marginal.around(u, self.angles, level, modes, 1e-4)
            if fresh is not None and (value := fresh.slope(u, True).value) < position.value + 10 * enough:
                return Position(position.start, value, u, fresh)
        return None

    def _breaks_constraints(self, position: Position) -> bool:
        if not (problem := position.likelihood.constrained()).constraints:
            return False
        scale = scale_of(position.likelihood.information(position.vector), position.vector)
        return bool(problem.violation(problem.evaluate(position.vector), scale).max() > 1e-2)

    def singular(self, u: np.ndarray) -> np.ndarray:
        """Flags the effects that follow from those before them, or that do not vary."""
        root = self.angles.root(self.population.full(u)[None])[0]
        return np.abs(np.diag(root))[np.argsort(self.angles.order)] < SINGULAR

    def _polished(self, likelihood: QuadratureLikelihood, u: np.ndarray) -> OptimizeResult:
        likelihood.rough = likelihood.is_rough(u) or self.marginal.noise > 1e-3
        likelihood.noise = 2e-2 if likelihood.rough else max(1e-6 if self.marginal.exact else 1e-3, self.marginal.noise)
        small = self.population.full(u)[self.population.sd] < 0.02 * likelihood.sd_units(u)
        likelihood.anchor = u if self.singular(u).any() or small[self.population.cor[:, 1:]].any() else None
        problem = likelihood.constrained()
        slack = 0.0 if problem.constraints else likelihood.noise
        optimum = polish(problem, problem.evaluate(with_zero_sds(likelihood, u, slack)))
        if ((zeroed := with_zero_sds(likelihood, optimum.point.theta, slack)) != optimum.point.theta).any():
            likelihood.anchor = zeroed if len(self.angles.positions) else None
            again = polish(problem, problem.evaluate(zeroed))
            optimum = again if again.stationary >= optimum.stationary else optimum
        self.evaluations += problem.evaluations
        return optimum

    def _needs_finer(self, likelihood: QuadratureLikelihood, u: np.ndarray) -> bool:
        """Whether the next rule would move the estimates. One that is dear must move them further."""
        if self.level is not None or not self.marginal.can_refine(likelihood.level):
            return False
        change = likelihood.finer.slope(u, True).gradient - likelihood.slope(u, True).gradient
        shift = np.linalg.norm(change @ whitening(likelihood.information(u), u, 1e-2)) / np.sqrt(2)
        return not shift < (_SHIFT if self.marginal.cost(likelihood.level + 1) < CHEAP else LARGE_SHIFT)

    def roughly(self, position: Position, uncorrelated_first: bool = False) -> Position:
        """Most of the way, by the coarsest rule. Passing through the fit without correlations, it ends no worse."""
        enough, cor = 1e-4 if self.marginal.exact else 1e-2, self.population.cor[:, 0]
        held = cor[cor < len(position.vector)].tolist()
        if uncorrelated_first and held and not position.vector[held].any():
            position = self._climb(position, enough, held)
        return self._settle(position, enough)

    def rival(self, position: Position, known: Position) -> Position:
        """As `roughly`; but `known` as soon as it is clear that the way leads there."""
        position = self._climb(position, 0.1)
        errors = known.likelihood.rough_errors(known.vector)
        apart = np.abs(position.vector - known.vector) > 2 * errors
        apart[self.population.cor[self.population.cor[:, 0] < len(apart), 0]] = False
        return self.roughly(position) if apart.any() or position.value < known.value else known

    def _from_inside(self, position: Position) -> Position:
        """Or, if better, where a descent from weaker correlations ends.

        The coarsest rule may have led to a lower rank than the final one would. For nonlinear effects `ways_on` has
        only an approximate gradient, which can miss that.
        """
        theta, likelihood = self.angles.natural(position.vector).copy(), position.likelihood
        if not theta[self.angles.positions].any() or not self.singular(position.vector).any():
            return position
        theta[self.angles.positions] *= _WEAKER
        u = self.angles.angled(theta)
        if (fresh := self.marginal.around(u, self.angles, likelihood.level, likelihood.modes, 1e-4)) is None:
            return position
        other = self._climb(Position(position.start, np.inf, u, fresh), 1e-3)
        better = other.value < position.value - 1e-2 and not self._breaks_constraints(other)
        return self._settle(other, 1e-4) if better else position

    def finish(self, position: Position) -> Attempt:
        """From where `roughly` ended."""
        likelihood = position.likelihood
        if not self.marginal.exact:
            likelihood = likelihood.at_level(1 if self.level is None else self.level)
            while self._needs_finer(likelihood, position.vector):
                likelihood = likelihood.finer
        position = self._settle(position._replace(likelihood=likelihood), 1e-7 if self.marginal.exact else 1e-4)
        position = position if self.marginal.exact else self._from_inside(position)
        likelihood, optimum = position.likelihood, self._polished(position.likelihood, position.vector)
        state = likelihood.noise, likelihood.modes, likelihood.level, likelihood.rough, likelihood.anchor
        return Attempt(position.start, optimum, self.angles.natural(optimum.point.theta), state)

    def likelihood_of(self, attempt: Attempt) -> QuadratureLikelihood:
        """The function that it minimised last."""
        likelihood = QuadratureLikelihood(self.marginal, self.angles, *attempt.state[1:])
        likelihood.noise = attempt.state[0]
        return likelihood
