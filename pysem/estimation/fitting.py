"""Fit any model, and check or correct the Laplace approximation where there is one."""

from dataclasses import dataclass, field, replace

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import listing
from pysem.estimation.estimate import Estimate
from pysem.estimation.levels.search import LevelSearch, restored
from pysem.estimation.marginal.search import MarginalSearch
from pysem.estimation.multistart import Search, StartOptions, maximize
from pysem.estimation.search import DirectSearch
from pysem.estimation.starts import Starts
from pysem.laplace.solver import Method
from pysem.objectives.levels import by_matching
from pysem.objectives.marginal import MarginalLikelihood, QuadratureLikelihood
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.protocols import Estimator

LARGE_SHIFT = 0.25  # standard errors
_STEP = 0.3  # of the differences of the sampled correction, in standard errors


def searched_likelihood(likelihood: Likelihood, result: Estimate, method: Method | None = None) -> ModelLikelihood:
    """The function of the vector of `result.searched`: as it was minimised, or by another method."""
    likelihood = likelihood.approximated(method or ("ep" if result.importance else "laplace"))
    if result.integration is None:
        return likelihood
    if result.integration.matched:
        assert result.searched is not None
        return restored(likelihood, result.integration, result.searched.point.theta)
    marginal = MarginalLikelihood(likelihood)
    return QuadratureLikelihood(marginal, marginal.angles, *result.integration[:2])


def _checked(likelihood: Likelihood, result: Estimate) -> Estimate:
    """With a note on how far expectation propagation, which is nearly exact, would move the estimates."""
    optimum, note = result.searched or result.optimum, "The likelihood is by the Laplace approximation."
    if optimum.curvature is None or not optimum.stationary or not len(result.theta):
        return replace(result, notes=(*result.notes, note))
    better, root = searched_likelihood(likelihood, result, "ep"), optimum.curvature.root
    value, gradient = better.value_and_gradient(optimum.point.theta)
    step = -0.5 * root @ ((gradient - optimum.point.gradient) @ root)
    J = value_and_jacobian(better.natural, optimum.point.theta)[1] if result.integration else np.eye(len(step))
    shifts = np.nan_to_num(J @ step / np.linalg.norm(J @ root, axis=1), posinf=0.0, neginf=0.0)
    # At a bound there is no standard error, but -2LL may now fall inwards.
    inwards = np.where(optimum.point.theta == better.table.upper, gradient, -gradient) / optimum.curvature.scale
    shifts = np.where(optimum.curvature.at_bound, np.minimum(inwards.clip(0), 10.0) / np.sqrt(2), shifts)
    if not np.isfinite(value + gradient.sum()):
        return replace(result, cautions=(*result.cautions, f"{note[:-1]}, which could not be checked here."))
    note += (
        f" Check: by expectation propagation -2LL changes by {value - optimum.point.value:.2g}, and no estimate by "
        f"more than {np.abs(shifts).max():.1g} standard errors."
    )
    shifted = zip(likelihood.table.names, shifts, strict=True)
    if moved := [f"{name} by {shift:+.1f}" for name, shift in shifted if abs(shift) > LARGE_SHIFT]:
        caution = (
            "The Laplace approximation is biased here, as it is for sparse binary data and small counts. A better one "
            f"moves {listing(moved)} standard errors. Refit with fit(importance=1000)."
        )
        result = replace(result, cautions=(*result.cautions, caution))
    return replace(result, notes=(*result.notes, note))


def _compared(result: Estimate, better: Estimate, likelihood: Likelihood) -> Estimate:
    """With a note from a whole fit by expectation propagation, for a likelihood that a step cannot judge."""
    here = searched_likelihood(likelihood, result, "ep").minus2ll((result.searched or result.optimum).point.theta)
    gain, note = max(here - better.value, 0.0), "The likelihood is by the Laplace approximation."
    note += f" Check: by expectation propagation the best -2LL is {gain:.2g} below that at these estimates."
    if not gain < 2 * LARGE_SHIFT**2:
        caution = (
            "The Laplace approximation is biased here, as it often is for Student's t, towards too many degrees of "
            f"freedom. By a better one these estimates are {np.sqrt(gain):.1f} standard errors off. Refit with "
            "fit(importance=1000)."
        )
        result = replace(result, cautions=(*result.cautions, caution))
    return replace(result, notes=(*result.notes, note))


def _corrected(likelihood: Likelihood, result: Estimate, draws: int) -> Estimate:
    """From the optimum under expectation propagation, one Newton step for what importance sampling adds to that."""
    searched, result = result.searched or result.optimum, replace(result, importance=draws)
    rough, fine = (searched_likelihood(likelihood, result, method) for method in ("ep", draws))
    u, root = searched.point.theta, searched.curvature.root if searched.curvature and searched.stationary else None

    def correction(vector: np.ndarray) -> float:
        inside = (vector == vector.clip(rough.table.lower, rough.table.upper)).all()
        return fine.minus2ll(vector) - rough.minus2ll(vector) if inside else np.nan

    here, changes, _ = differences(correction, u, () if root is None else _STEP * root.T)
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


@dataclass(frozen=True, eq=False)
class MaximumLikelihood(Estimator[Estimate]):
    """From the model's start. A refit from `given` is not checked. It gives up sooner, as does one not `patient`."""

    likelihood: Likelihood
    given: np.ndarray | None = None
    options: StartOptions = field(default_factory=StartOptions)
    quadrature: int | None = None
    importance: int = 0
    patient: bool = True

    def objection(self) -> str | None:
        if self.importance and not self.likelihood.approximate:
            return f"Model {self.likelihood.name!r} has only Gaussian columns, so it needs no `importance` sampling."
        return None

    def _search(self, method: Method, start: np.ndarray | None, n_starts: int) -> Estimate:
        likelihood, seed = self.likelihood.approximated(method), self.options.seed
        search: Search
        if by_matching(likelihood):
            search = LevelSearch(likelihood, start, seed, self.quadrature)
        elif likelihood.structure.population.labels:
            search = MarginalSearch(likelihood, start, seed, self.quadrature)
        else:
            search = DirectSearch(likelihood, start, seed)
        return maximize(search, self.options._replace(starts=n_starts), self.patient and start is None)

    @np.errstate(all="ignore")
    def _run(self) -> Estimate:
        likelihood, given, draws = self.likelihood, self.given, self.importance
        if not likelihood.concave and draws:  # Laplace's optimum may be far off
            return _corrected(likelihood, self._search("ep", given, self.options.starts), draws)
        result = self._search("laplace", given, self.options.starts)
        if not likelihood.concave and given is None:
            automatic = Starts(likelihood.table, likelihood.terms).automatic
            return _compared(result, self._search("ep", automatic, 1), likelihood)
        if draws:
            return _corrected(likelihood, self._search("ep", result.theta, 1), draws)
        return _checked(likelihood, result) if likelihood.approximate and given is None else result
