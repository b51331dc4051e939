"""The whole fit of a mixture: its starts, the order of its components, and the check of any approximation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from pysem.errors import EstimationError, SpecificationError
from pysem.estimation.approximation import LARGE_SHIFT, Check, check
from pysem.estimation.estimate import Estimate
from pysem.estimation.estimators import with_errors
from pysem.estimation.fitting import MaximumLikelihood
from pysem.estimation.multistart import RANDOM, STATED, StartOptions
from pysem.mixture.components import structure_of, terms_of
from pysem.mixture.membership import shares_of
from pysem.mixture.search.degeneracy import check_patterns, collapse
from pysem.mixture.search.exploration import Exploration, Explorer, own_start, roughest
from pysem.mixture.search.finishing import descended
from pysem.mixture.search.limits import LimitedLikelihood, Limits
from pysem.objectives.ml import Likelihood
from pysem.spec.tree import Tree

Array = np.ndarray
_AFFORDABLE, _CHECKABLE = 6e7, 5e8  # nanoseconds for a pass: in a search; for a check
_CLOSE, _LARGE_CHANGE = 0.1, 1.0  # of -2LL
_BATCHES = 8  # of starts, at most
_SMALL_SHIFT = 0.1  # standard errors
_NODES = 10  # that random effects around the regimes multiply a pass by, at least


def in_order(likelihood: Likelihood, theta: Array) -> Array:
    """With the largest share first, if the components can be exchanged."""
    structure = structure_of(likelihood)
    if not structure.is_exchangeable:
        return theta
    order = np.argsort(-shares_of(likelihood, theta), kind="stable")
    return theta if (order == np.arange(structure.k)).all() else structure.permuted(theta, order)


class Ladder:
    """The likelihood at each fineness: the depth of a switching filter, or the level of a quadrature within classes."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood, self._terms = likelihood, terms_of(likelihood)
        self.is_exact = all(term.is_exact for term in self._terms)
        self.first = max(getattr(term, "depth", term.fineness or 0) for term in self._terms)

    def at(self, fineness: int) -> Likelihood:
        terms = [term if self.is_exact else term.at_fineness(fineness) for term in self._terms]
        return Likelihood(self._likelihood.structure, terms, self._likelihood.table)

    def _within(self, fineness: int, budget: float) -> int:
        """The finest, from this one, whose cost is within a budget."""
        budget /= _NODES if self._likelihood.structure.population.labels else 1
        while fineness < self._last and sum(term.cost(fineness + 1) for term in self._terms) < budget:
            fineness += 1
        return fineness

    @property
    def _last(self) -> int:
        return max(term.deepest for term in self._terms)

    def reference(self, fineness: int) -> int:
        """The one that checks it."""
        return min(
            max(self._within(fineness, _CHECKABLE), fineness + 1), fineness + self._terms[0].checked_ahead, self._last
        )

    def needed(self, theta: Array, least: int) -> int:
        """The first from `least` whose -2LL is close to its reference's, or else the finest that can be afforded."""
        most, target = self._within(least, _AFFORDABLE), self.at(self.reference(least)).minus2ll(theta)
        return next((own for own in range(least, most) if abs(self.at(own).minus2ll(theta) - target) < _CLOSE), most)

    def can_refine(self, fineness: int) -> bool:
        return self._within(fineness, _AFFORDABLE) > fineness

    def described(self, fineness: int) -> str:
        return self._terms[0].described(fineness)


def _checked(ladder: Ladder, result: Estimate, fineness: int, found: Check | None, names: list[str]) -> Estimate:
    note, other = f"The likelihood is by {ladder.described(fineness)}.", ladder.described(ladder.reference(fineness))
    if found is None:
        if result.failure is None:
            return replace(result, cautions=(*result.cautions, f"{note[:-1]}, which could not be checked here."))
        return replace(result, notes=(*result.notes, note))
    note += (
        f" Check: by {other} -2LL changes by {round(found.change, 4):z.2g}, and no estimate by more than "
        f"{max(found.shift, 1e-3):.1g} standard errors."
    )
    if found.shift > LARGE_SHIFT:
        failure = f"its likelihood is not accurate enough: {other} moves {found.moved(names)} standard errors"
        return replace(result, notes=(*result.notes, note), failure=result.failure or failure)
    if abs(found.change) > _LARGE_CHANGE:
        caution = (
            f"-2LL is off by about {abs(found.change):.2g}, so allow for that when you compare models. See the notes."
        )
        result = replace(result, cautions=(*result.cautions, caution))
    return replace(result, notes=(*result.notes, note))


def _refined(likelihood: Likelihood, theta: Array, search: Any) -> tuple[Likelihood, int, Estimate]:
    """From a start, at the fineness that a finer one confirms. `search` takes a likelihood and a start."""
    ladder = Ladder(likelihood)
    fineness = ladder.first if ladder.is_exact else ladder.needed(theta, ladder.first)
    while True:
        result = search(own := ladder.at(fineness), in_order(own, theta))
        if (ordered := in_order(own, result.theta)) is not result.theta:
            result = search(own, ordered)
        if all(term.is_exact for term in terms_of(own)):
            return own, fineness, result
        found = check(own, result, result.method, ladder.at(ladder.reference(fineness)))
        if (
            found is None
            or (found.shift < _SMALL_SHIFT and abs(found.change) < 5 * _CLOSE)
            or not ladder.can_refine(fineness)
        ):
            return own, fineness, _checked(ladder, result, fineness, found, likelihood.table.names)
        theta, fineness = result.theta, ladder.needed(result.theta, fineness + 1)


def _with_starts(likelihood: Likelihood, result: Estimate, found: Exploration, value: float) -> Estimate:
    """With what the starts came to. `value` is that of the result, as they measured it."""
    reached, n_collapsed, attempts = found.n_reaching(value), len(found.finishes) - len(found.proper), []
    for finish in found.finishes:
        if finish.collapse is None and abs(finish.point.value - value) < found.tolerance:
            attempts.append((result.value, result.failure is None, result.theta))
        else:
            like = next(f for f in found.finishes if abs(f.point.value - finish.point.value) < found.tolerance)
            attempts.append(
                (like.point.value, finish.settled and finish.collapse is None, in_order(likelihood, like.point.theta))
            )
    note = f"Starts: of {found.n_runs} short EM runs the best {len(found.finishes)} were finished, "
    note += f"and {reached} reached this optimum."
    if n_collapsed:
        note += f" In {n_collapsed} a variance collapsed onto a few rows, and those were set aside."
    cautions = list(result.cautions)
    if reached < 2:
        cautions.append(
            "The best optimum was reached from only one start, so there may be a better one. Try more, as with "
            f"fit(starts={4 * found.n_runs}), and see Fit.optima()."
        )
    return replace(
        result, attempts=tuple(attempts), notes=(*result.notes, note), cautions=tuple(cautions), start=RANDOM
    )


def _explored(likelihood: Likelihood, options: StartOptions, stated: Array | None, batches: int) -> Exploration:
    explorer = Explorer(roughest(likelihood))
    found = explorer.explore(options, stated, batches)
    if likelihood.structure.population.labels and found.proper:
        found = explorer.with_effects(found, options.seed)
    if not found.finishes:
        raise EstimationError(
            f"Model {likelihood.name!r} has no likelihood at any start: {likelihood.why_infeasible(explorer.pooled)}."
        )
    return found


def _collapsed(likelihood: Likelihood, reason: str) -> EstimationError:
    plural = structure_of(likelihood).part.name
    return EstimationError(
        f"Model {likelihood.name!r} has no proper optimum from any start that was tried: {reason}, where the "
        f"likelihood has no maximum. Keep the variances equal among the {plural}, or fit fewer. If many values are "
        'equal, as at the end of a scale, give the column a family such as "censored" or "ordinal".'
    )


@np.errstate(all="ignore")
def fit_mixture(
    likelihood: Likelihood, estimator: str, options: StartOptions, quadrature: int | None, importance: int,
    approximation: str | None, patient: bool,
) -> tuple[Tree, Estimate]:  # fmt: skip
    """As `estimate`. With no `starts` it goes from the model's own start, or else from one short run.

    The tree records the fineness.
    """
    structure = structure_of(likelihood)
    if estimator not in ("ml", "mlr") or importance:
        raise SpecificationError(
            f'Model {likelihood.name!r} has {structure.part.name}, so it takes "ml" or "mlr", and no `importance`.'
        )
    (usual := MaximumLikelihood(likelihood, approximation=approximation)).check()
    likelihood.check_columns()
    check_patterns(likelihood)
    likelihood = likelihood.approximated(approximation or likelihood.first_method)
    if quadrature is not None and structure.part.noun == "class":
        likelihood = Ladder(likelihood).at(quadrature)

    def search(own: Likelihood, start: Array) -> Estimate:
        return replace(usual, likelihood=own, given=start, quadrature=quadrature, rechecks=True).run()

    if not options.starts or structure.k == 1 or not likelihood.table.names:
        start = own_start(likelihood)
        start = Explorer(roughest(likelihood)).one_start(options.seed) if start is None else start
        own, fineness, result = _refined(likelihood, start, search)
        if reason := collapse(own, result.theta):
            raise _collapsed(likelihood, reason)
        result = replace(result, start=STATED)
    else:
        found, tried, outcomes = _explored(likelihood, options, own_start(likelihood), _BATCHES), list[float](), []
        for finish in found.proper:
            if len(tried) < 3 and all(abs(finish.point.value - value) >= found.tolerance for value in tried):
                tried.append(finish.point.value)
                own, fineness, result = _refined(likelihood, finish.point.theta, search)
                if collapse(own, result.theta) is None:
                    outcomes.append((own, fineness, _with_starts(own, result, found, finish.point.value)))
                    if result.optimum.stationary or finish.settled:
                        break
        if not outcomes:
            reasons = (finish.collapse for finish in found.finishes if finish.collapse)
            raise _collapsed(likelihood, next(reasons, None) or str(collapse(own, result.theta)))
        own, fineness, result = next((outcome for outcome in outcomes if outcome[2].optimum.stationary), outcomes[0])
        if result is not outcomes[0][2]:
            lower = outcomes[0][2].value
            caution = f"This is a local optimum: another start reached a lower -2LL, {lower:.4f}, without converging."
            result = replace(result, cautions=(*result.cautions, caution))
    changes = terms_of(own)[0].recorded(fineness)
    is_same = all(getattr(structure.part, name) == value for name, value in changes.items())
    tree = structure.tree if is_same else replace(structure.tree, mixture=structure.part._with(**changes))
    return tree, with_errors(own, result, estimator)


@np.errstate(all="ignore")
def least_minus2ll(likelihood: Likelihood, theta: Array, rng: np.random.Generator) -> float:
    """For a bootstrap test, which needs no more of a fit. NaN if every start collapses."""
    likelihood, structure = likelihood.approximated(likelihood.first_method), likelihood.structure
    if structure.k > 1:
        if not (found := _explored(likelihood, StartOptions(seed=rng), theta, 1).proper):
            return np.nan
        theta = found[0].point.theta
    if structure.k > 1 and not structure.population.labels and Ladder(likelihood).is_exact:
        return found[0].point.value
    if structure.population.labels:
        return MaximumLikelihood(likelihood, theta).run().value
    return descended(LimitedLikelihood(likelihood, Limits(likelihood), theta), theta, 1e-3)[0].value


def matched(likelihood: Likelihood, result: Estimate, truth: Mapping[str, float]) -> Estimate:
    """For a study: with the components numbered as the true ones that they are nearest to."""
    structure = structure_of(likelihood)
    wanted = [[truth.get(model.names[label], np.nan) for label in structure.varying] for model in structure.models]
    if not structure.is_exchangeable or np.isnan(wanted).all():
        return result
    places = [
        [structure.table.position[model.names[label]] for label in structure.varying] for model in structure.models
    ]
    sizes = terms_of(likelihood)[0].sizes(result.theta)[places].mean(axis=0)
    order = linear_sum_assignment(np.nansum(((result.theta[places] - np.array(wanted)[:, None]) / sizes) ** 2, axis=2))[
        1
    ]
    if (order == np.arange(structure.k)).all():
        return result
    again = MaximumLikelihood(
        likelihood,
        structure.permuted(result.theta, order),
        approximation=result.settings.approximation if likelihood.approximate else None,
    ).run()
    return with_errors(likelihood, again, result.estimator)
