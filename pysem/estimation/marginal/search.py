"""Maximum likelihood with the random effects integrated out: which starts are followed, and the record of the best."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import listing
from pysem.estimation.diagnosis import uncentred
from pysem.estimation.estimate import SAME, Integration
from pysem.estimation.marginal.descent import LARGE_SHIFT, SINGULAR, MarginalDescent, Position
from pysem.estimation.marginal.independence import covariance_tests, rejected_independence
from pysem.estimation.marginal.singular import near_singular
from pysem.estimation.marginal.starts import PopulationStarts
from pysem.estimation.multistart import (
    AUTOMATIC,
    RANDOM,
    STATED,
    Attempt,
    Conclusion,
    Search,
    Start,
    best_of,
)
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.multilevel.subjects import cut_caution
from pysem.objectives.marginal import MarginalLikelihood, QuadratureLikelihood
from pysem.objectives.ml import Likelihood
from pysem.optimize.newton import OptimizeResult

_LARGE_CHANGE = 0.3  # of -2LL under a finer rule
_CLOSE = 0.5  # the coarsest rule may rank two optima wrongly if they are this near in -2LL
_RIVALS, _MANY_RIVALS = 2, 10
_FEW_ROWS, _FEW_CELLS = 8, 15  # for each subject; for each parameter
_DRAWS = 50  # for each start that has a likelihood
_POOLED = "the fit without random effects"


def _shift(likelihood: QuadratureLikelihood, optimum: OptimizeResult) -> float:
    """The largest change of an estimate under the next finer rule, in its standard errors."""
    if optimum.curvature is None or not optimum.stationary:
        return np.nan
    root, finer = optimum.curvature.root, likelihood.finer.slope(optimum.point.theta, True)
    se, move = np.linalg.norm(root, axis=1), 0.5 * root @ ((finer.gradient - optimum.point.gradient) @ root)
    return float(np.abs(move[se > 0] / se[se > 0]).max(initial=0.0))


def _with_correlations(descent: MarginalDescent, optimum: OptimizeResult) -> tuple[OptimizeResult, list[str]]:
    """The outcome in the model's own parameters, and what there is to say about a singular population."""
    population, u, names = descent.population, optimum.point.theta, descent.marginal.table.names
    if not len(descent.angles.positions):
        return optimum, []
    theta, J = value_and_jacobian(descent.angles.natural, u)
    cautions, point = [], optimum.point._replace(theta=theta)
    if (curvature := optimum.curvature) is None:
        return replace(optimum, point=point), []
    cor = population.cor[np.isin(population.cor[:, 0], descent.angles.positions)]
    idle = cor[(population.full(theta)[population.sd] == 0)[cor[:, 1:]].any(axis=1), 0]
    void = np.isin(np.arange(len(u)), [*idle, *cor[np.abs(theta[cor[:, 0]]) > 1 - SINGULAR**2 / 2, 0]])
    if len(idle):
        cautions.append(f"With an sd at 0, {listing(names[j] for j in idle)} has no meaning, and no standard error.")
    if (singular := descent.singular(u) & (population.full(theta)[population.sd] > 0)).any():
        cautions.append(
            f"The correlations of the random effects are singular: {listing(np.array(population.labels)[singular])} "
            "follows from the other effects. Standard errors take that as known. The data may be too few for so many "
            "correlations: set correlated=False, or use sample()."
        )
    moved = replace(curvature, at_bound=curvature.at_bound | void, ridges=J @ curvature.ridges, root=J @ curvature.root)
    return replace(optimum, point=point, curvature=moved), cautions


def _checked(
    descent: MarginalDescent, likelihood: QuadratureLikelihood, optimum: OptimizeResult
) -> tuple[float, str, list[str]]:
    """-2LL as `MarginalLikelihood` gives it, a note on how the effects were integrated, and any caution."""
    marginal, labels, u = likelihood.marginal, np.array(descent.population.labels), optimum.point.theta
    ways = []
    if len(marginal.linear):
        ways.append(f"{listing(labels[marginal.linear])} {'with the states' if marginal.approximate else 'exactly'}")
    if marginal.exact:
        return optimum.point.value, f"The random effects are integrated out: {ways[0]}.", []
    shift, fine = _shift(likelihood, optimum), marginal.refined(likelihood, u) if descent.level is None else likelihood
    value, size = fine.minus2ll(u), max(integrator.n_nonlinear for integrator in marginal.integrators)
    used, change = rule(size, likelihood.level), fine.finer.minus2ll(u) - value
    nodes = f"{len(used.nodes)} nodes"
    if fine is not likelihood:
        nodes += f" ({len(rule(size, fine.level).nodes)} for -2LL)"
    ways.append(f"{listing(np.delete(labels, marginal.linear))} by {used.method} with {nodes}")
    check = f"with more nodes -2LL changes by {change:.2g}"
    if np.isfinite(shift):
        check += f", and no estimate by more than {max(shift, 1e-3):.1g} standard errors"
    finer = fine.level + 1 if not abs(change) < _LARGE_CHANGE else likelihood.level + 1 if shift > LARGE_SHIFT else None
    advice = f"Refit with fit(quadrature={finer}), or use" if finer and finer + 1 < N_LEVELS else "Use"
    caution = f"The integral over the random effects is not accurate: {check}. {advice} sample()."
    return (
        value,
        f"The random effects are integrated out: {'; '.join(ways)}. Check: {check}.",
        [caution] if finer else [],
    )


def _short_panel(marginal: MarginalLikelihood) -> bool:
    """Whether the series are so few and short that persistence and differences in level explain them about as well."""
    rows = sum(term.n_rows for term in marginal.terms if term.form.matrix_roles.lags)
    return 0 < rows < _FEW_ROWS * marginal.subjects.n and marginal.n_statistics < _FEW_CELLS * len(marginal.table.names)


def _rivals_wanted(descent: MarginalDescent, ends: list[Position]) -> int:
    """Local optima gather on the covariances' edge; most in short panels, at other bounds, or if starts differ."""
    best, table = min(ends, key=lambda end: end.value), descent.marginal.table
    reach = 1e-2 * best.likelihood.rough_errors(best.vector)
    bounded = (best.vector - table.lower < reach) | (table.upper - best.vector < reach)
    bounded &= ~np.isin(table.names, descent.population.added)
    singular = near_singular(best.likelihood, best.vector)
    if singular and _short_panel(descent.marginal):
        return 2 * _MANY_RIVALS
    if bounded.any() or np.ptp([end.value for end in ends]) > _CLOSE:
        return _MANY_RIVALS
    return _RIVALS if singular else 0


def _rough_ends(
    descent: MarginalDescent, starts: PopulationStarts, feasible: Iterator[Position], thorough: bool
) -> list[Position]:
    """Where the first start leads. If `thorough`, that is no worse than a nested fit, and rivals follow in doubt."""
    if (first := next(feasible, None)) is None:
        return []
    ends = [descent.roughly(first, uncorrelated_first=thorough)]
    while thorough and len(ends) <= _rivals_wanted(descent, ends) and (position := next(feasible, None)) is not None:
        ends.append(descent.rival(position, min(ends, key=lambda end: end.value)))
    if thorough and starts.pooled_fit.value < min(end.value for end in ends) + _CLOSE:
        nested = descent.begin(_POOLED, starts.without_effects())
        if nested is not None:
            ends.append(descent.roughly(nested))
    return ends


def _finalists(ends: list[Position], exact: bool) -> list[Position]:
    """The lowest, and any other optimum that a finer rule might put below it. Of those that tie, the first."""
    tie, found = 1e-3 if exact else 0.05, list[Position]()
    for _, end in sorted(enumerate(ends), key=lambda pair: pair[1].value + pair[0] * tie):
        if not found or (end.value < found[0].value + _CLOSE and all(abs(end.value - f.value) > tie for f in found)):
            found.append(end)
    return found[:1] if exact else found


class MarginalSearch(Search):
    """From the best of a few starts, or from `given`. `level` is that of the final rule, if the user chose it."""

    n_restarts = 2
    likelihood: MarginalLikelihood

    def __init__(
        self, pooled: Likelihood, given: np.ndarray | None = None, seed: Any = 0, level: int | None = None
    ) -> None:
        self.likelihood, self._given, self._seed = MarginalLikelihood(pooled), given, seed
        self._descent = MarginalDescent(self.likelihood, level)

    @cached_property
    def starts(self) -> PopulationStarts:  # type: ignore[override]
        return PopulationStarts(self.likelihood, self._given)

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return self._descent.evaluations

    def portable(self) -> Callable[[Likelihood], Search]:
        return partial(MarginalSearch, level=self._descent.level)

    def _random_positions(self) -> Iterator[Position]:
        """Until no more can be found that have a likelihood."""
        scattered = self.starts.scattered(self._seed)
        while True:
            begun = (self._descent.begin(RANDOM, theta) for theta in itertools.islice(scattered, _DRAWS))
            if (position := next(filter(None, begun), None)) is None:
                return
            yield position

    @cached_property
    def _positions(self) -> Iterator[Position]:
        """The first starts, the best first, and then random ones."""
        first = {STATED: self.starts.stated}
        if self._given is None:
            first |= {AUTOMATIC: self.starts.automatic, _POOLED: self.starts.pooled()}
        distinct = {theta.tobytes(): (name, theta) for name, theta in reversed(first.items())}.values()
        begun = filter(None, itertools.starmap(self._descent.begin, distinct))
        return itertools.chain(sorted(begun, key=lambda position: position.value), self._random_positions())

    def first_attempts(self) -> list[Attempt]:
        ends = _rough_ends(self._descent, self.starts, self._positions, thorough=self._given is None)
        return list(map(self._descent.finish, _finalists(ends, self.likelihood.exact)))

    def further_starts(self) -> Iterator[Start]:
        return ((position.start, position.vector) for position in self._positions)

    def _from(self, position: Position | None) -> Attempt | None:
        return None if position is None else self._descent.finish(self._descent.roughly(position))

    def attempt(self, name: str, vector: np.ndarray) -> Attempt | None:
        return self._from(self._descent.begin_angled(name, vector))

    def attempt_from(self, name: str, theta: np.ndarray) -> Attempt | None:
        return self._from(self._descent.begin(name, theta))

    def finished(self, attempts: list[Attempt]) -> bool:
        best = best_of(attempts).optimum
        return best.converged or sum(abs(a.optimum.point.value - best.point.value) < 1e3 * SAME for a in attempts) > 1

    def conclusion(self, best: Attempt) -> Conclusion:
        marginal, searched = self.likelihood, self._descent.likelihood_of(best)
        optimum, cautions = _with_correlations(self._descent, best.optimum)
        value, note, doubts = _checked(self._descent, searched, best.optimum)
        share = marginal.subjects.cut_share([best.theta])
        cautions += [*doubts, *uncentred(marginal, best.optimum), *cut_caution(share)]
        if self._given is None:
            tests = covariance_tests(searched, best.optimum)
            cautions += rejected_independence(marginal.population.labels, tests, "a score test")
        optimum, notes = replace(optimum, point=optimum.point._replace(value=value)), marginal.subjects.notes(share)
        return Conclusion(searched, optimum, cautions, [*notes, note], Integration(searched.modes, searched.level))
