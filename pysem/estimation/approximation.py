"""The checks of an approximate likelihood by a better one, and the corrections that follow from them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import listing
from pysem.estimation.estimate import Estimate
from pysem.estimation.levels.search import restored
from pysem.laplace.solver import QUADRATURES, Method
from pysem.objectives.marginal import MarginalLikelihood, QuadratureLikelihood
from pysem.objectives.ml import Likelihood, ModelLikelihood

LARGE_SHIFT = 0.25  # standard errors
_INCLUDED = 0.1  # a correction for pairs falls a little short of the truth, so it is included well before that
_STEP = 0.3  # of the differences of a correction, in standard errors
_REMEDY = "Leave `approximation` out, and a better one is used."
_TITLES = {
    "laplace": "the Laplace approximation",
    "ep": "expectation propagation",
    "pairs": "a correction for every pair of cells",
}


def searched_likelihood(likelihood: Likelihood, result: Estimate, method: Method | None = None) -> ModelLikelihood:
    """The function of the vector of `result.searched`: as it was minimised, or by another method."""
    likelihood = likelihood.approximated(method or result.method)
    if result.integration is None:
        return likelihood
    if result.integration.matched:
        assert result.searched is not None
        return restored(likelihood, result.integration, result.searched.point.theta)
    marginal = MarginalLikelihood(likelihood)
    return QuadratureLikelihood(marginal, marginal.angles, *result.integration[:2])


class Check(NamedTuple):
    """What a better method changes: -2LL, the searched vector, and each parameter in its standard errors."""

    change: float
    step: np.ndarray
    shifts: np.ndarray

    @property
    def shift(self) -> float:
        return float(np.abs(self.shifts).max(initial=0.0))

    def moved(self, names: list[str]) -> str:
        pairs = zip(names, self.shifts, strict=True)
        return listing(f"{name} by {shift:+.1f}" for name, shift in pairs if abs(shift) > LARGE_SHIFT)


def title(likelihood: Likelihood, method: str) -> str:
    if method not in QUADRATURES:
        return _TITLES[method]
    plans = [term.row_plan for term in likelihood.terms if term.row_plan and not term.row_plan.is_exact]
    return plans[0].described(QUADRATURES.index(method)) if plans else "exact integration"


def check(likelihood: Likelihood, result: Estimate, method: str, finer: Likelihood | None = None) -> Check | None:
    """By one Newton step, by a `method` or in a `finer` likelihood. None if there is no optimum, or no value there."""
    optimum = result.searched or result.optimum
    if optimum.curvature is None or not optimum.stationary:
        return None
    u, root, curvature = optimum.point.theta, optimum.curvature.root, optimum.curvature
    if method == "pairs":  # which has no gradient; a coarse rule serves for the random effects
        coarse = replace(result, integration=result.integration._replace(level=0)) if result.integration else result
        rough, better = (searched_likelihood(likelihood, coarse, own) for own in ("ep", method))
        change, slopes, _ = differences(_excess(better, rough), u, _STEP * root.T, central=False)
        slopes, gradient = np.nan_to_num(slopes) / _STEP, np.zeros(len(u))
    else:
        value, gradient = (better := searched_likelihood(finer or likelihood, result, method)).value_and_gradient(u)
        before = (
            searched_likelihood(likelihood, result).value_and_gradient(u) if result.integration else optimum.point[1:3]
        )
        change, slopes = value - before[0], (gradient - before[1]) @ root
    if not np.isfinite(change + gradient.sum()):
        return None
    step = -0.5 * root @ slopes
    J = value_and_jacobian(better.natural, u)[1] if result.integration else np.eye(len(u))
    shifts = np.nan_to_num(J @ step / np.linalg.norm(J @ root, axis=1), posinf=0.0, neginf=0.0)
    # At a bound there is no standard error, but -2LL may now fall inwards.
    inwards = np.where(u == better.table.upper, gradient, -gradient) / curvature.scale
    shifts[: len(u)] = np.where(curvature.at_bound, inwards.clip(0, 10) / np.sqrt(2), shifts[: len(u)])
    return Check(float(change), step, shifts)


def gap(likelihood: Likelihood, result: Estimate, method: str) -> float:
    """What another method changes -2LL by, where the search ended."""
    excess = _excess(searched_likelihood(likelihood, result, method), searched_likelihood(likelihood, result))
    return float(excess((result.searched or result.optimum).point.theta))


def _excess(fine: ModelLikelihood, rough: ModelLikelihood) -> Callable[[np.ndarray], float]:
    def excess(vector: np.ndarray) -> float:
        inside = (vector == vector.clip(rough.table.lower, rough.table.upper)).all()
        return fine.minus2ll(vector) - rough.minus2ll(vector) if inside else np.nan

    return excess


def noted(likelihood: Likelihood, result: Estimate, method: str, found: Check | None) -> Estimate:
    """With what it is by and what its check `found`, or a caution if an optimum has none."""
    note = f"The likelihood is by {title(likelihood, result.method)}."
    if found is not None:
        note += (
            f" Check: by {title(likelihood, method)} -2LL changes by {round(found.change, 4):z.2g}, and no estimate by "
            f"more than {max(found.shift, 1e-3):.1g} standard errors."
        )
    elif result.failure is None and len(result.theta) and method != result.method:
        return replace(result, cautions=(*result.cautions, f"{note[:-1]}, which could not be checked here."))
    return replace(result, notes=(*result.notes, note))


def as_asked(likelihood: Likelihood, result: Estimate, method: str) -> Estimate:
    """For an approximation that the user chose: with a caution if the better `method` would move the estimates."""
    result = noted(likelihood, result, method, found := check(likelihood, result, method))
    if found is None or found.shift <= LARGE_SHIFT:
        return result
    what = "The Laplace approximation is biased here, as it is for sparse binary data and small counts"
    what = what if result.method == "laplace" else "Expectation propagation is biased here"
    caution = f"{what}. A better one moves {found.moved(likelihood.table.names)} standard errors, or more. {_REMEDY}"
    return replace(result, cautions=(*result.cautions, caution))


def refuted(likelihood: Likelihood, result: Estimate, method: str, found: Check) -> Estimate:
    """Not converged, as no better method can be searched."""
    failure = (
        f"its likelihood, by {title(likelihood, result.method)}, is not accurate enough: {title(likelihood, method)} "
        f"moves {found.moved(likelihood.table.names)} standard errors. Use sample(), which needs no approximation"
    )
    return replace(result, failure=result.failure or failure)


def paired(likelihood: Likelihood, result: Estimate, found: Check) -> Estimate:
    """With -2LL corrected for pairs of cells; and the estimates too, if that moves them far enough to matter."""
    searched, point = (
        result.searched or result.optimum,
        result.optimum.point._replace(value=result.value + found.change),
    )
    note = f"The likelihood is by expectation propagation. Check: {_TITLES['pairs']} "
    if found.shift > _INCLUDED and searched.curvature is not None:
        rough, fall = searched_likelihood(likelihood, result), np.linalg.lstsq(searched.curvature.root, found.step)[0]
        moved = (searched.point.theta + found.step).clip(rough.table.lower, rough.table.upper)
        point = point._replace(theta=rough.natural(moved), value=point.value - fall @ fall)
        note += f"moves the estimates by up to {found.shift:.1g} standard errors, and is included in them"
    else:
        note += f"moves no estimate by more than {max(found.shift, 1e-3):.1g} standard errors"
    note += f". It adds {round(found.change, 4):z.2g} to the -2LL that is shown."
    return replace(result, optimum=replace(result.optimum, point=point), searched=searched, notes=(*result.notes, note))


def compared(result: Estimate, better: Estimate, likelihood: Likelihood) -> Estimate:
    """With a note from a whole fit by expectation propagation, for a likelihood that a step cannot judge."""
    here = searched_likelihood(likelihood, result, "ep").minus2ll((result.searched or result.optimum).point.theta)
    gain, note = max(here - better.value, 0.0), "The likelihood is by the Laplace approximation."
    note += f" Check: by expectation propagation the best -2LL is {gain:.2g} below that at these estimates."
    if not gain < 2 * LARGE_SHIFT**2:
        caution = (
            "The Laplace approximation is biased here, as it often is for Student's t, towards too many degrees of "
            f"freedom. By a better one these estimates are {np.sqrt(gain):.1f} standard errors off. {_REMEDY}"
        )
        result = replace(result, cautions=(*result.cautions, caution))
    return replace(result, notes=(*result.notes, note))


def corrected(likelihood: Likelihood, result: Estimate, draws: int) -> Estimate:
    """From the optimum under expectation propagation, one Newton step for what importance sampling adds to that."""
    searched, result = result.searched or result.optimum, replace(result, importance=draws, approximation="")
    rough, fine = (searched_likelihood(likelihood, result, method) for method in ("ep", draws))
    u, root = searched.point.theta, searched.curvature.root if searched.curvature and searched.stationary else None

    here, changes, _ = differences(_excess(fine, rough), u, () if root is None else _STEP * root.T)
    slopes = np.nan_to_num(changes) / _STEP
    moved = (u if root is None else u - 0.5 * root @ slopes).clip(rough.table.lower, rough.table.upper)
    value, there = result.value + here, fine.minus2ll(moved)
    value, moved = (there, moved) if there < value else (value, u)
    point = result.optimum.point._replace(theta=rough.natural(moved), value=value)
    note = (
        f"The likelihood is by importance sampling with {draws} draws, around expectation propagation. The draws "
        f"change -2LL by {here:.2g}, and the estimates by up to {0.5 * np.linalg.norm(slopes):.1g} standard errors. A "
        "series too long for them keeps its value by expectation propagation."
    )
    if 0.5 * np.linalg.norm(slopes) > 2 * LARGE_SHIFT:
        caution = f"The draws move the estimates far. Refit with fit(importance={10 * draws}) to see that they hold."
        result = replace(result, cautions=(*result.cautions, caution))
    return replace(result, optimum=replace(result.optimum, point=point), searched=searched, notes=(*result.notes, note))
