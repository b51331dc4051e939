"""The estimators of Model.fit: which a model can take, their run, and their estimates' covariance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysem.errors import DataError, SpecificationError, quietly
from pysem.estimation.approximation import searched_likelihood
from pysem.estimation.estimate import Estimate, Robust
from pysem.estimation.first_state import confirmed_start
from pysem.estimation.fitting import MaximumLikelihood
from pysem.estimation.multistart import StartOptions
from pysem.estimation.rotation import rotated_start
from pysem.estimation.sandwich import sandwich, warn_of_few
from pysem.moments.groups import MomentGroup
from pysem.moments.quadratic import QuadraticFit
from pysem.objectives.least_squares import LeastSquares, groups_of
from pysem.objectives.ml import Likelihood, clusters_of
from pysem.objectives.pairwise import PairwiseLikelihood
from pysem.protocols import MomentStructure
from pysem.runtime.arguments import one_of
from pysem.spec.tree import Tree

Array = np.ndarray
TITLES = {
    "ml": "maximum likelihood",
    "mlr": "maximum likelihood with robust errors (MLR)",
    "mlm": "maximum likelihood with robust errors (MLM)",
    "gls": "generalised least squares (GLS)",
    "uls": "unweighted least squares (ULS)",
    "wls": "weighted least squares (WLS)",
    "dwls": "diagonally weighted least squares (DWLS)",
    "wlsmv": "diagonally weighted least squares (WLSMV)",
    "pml": "pairwise maximum likelihood (PML)",
}
SHIFTED = ("uls", "dwls", "wlsmv", "pml")  # whose tests are adjusted in mean and variance


def chosen(likelihood: Likelihood, estimator: Any, by_likelihood: bool = False) -> str:
    """With sampling weights, the likelihood's own curvature says nothing of the errors, so "ml" is "mlr".

    `by_likelihood` says that other options ask for one.
    """
    structure, plain = likelihood.structure, all(isinstance(term, MomentStructure) for term in likelihood.terms)
    is_written = structure.from_text or any(form.roles.get("scales") for form in structure.forms)
    usual = (
        "wlsmv"
        if likelihood.cut and plain and is_written and not (structure.population.labels or by_likelihood)
        else "ml"
    )
    name = one_of(usual if estimator is None else estimator, "estimator", list(TITLES))
    if name in (("mlm", "gls") if likelihood.cut else ("pml",)):
        having = 'ordered columns. Use "wlsmv", "pml" or "ml"' if likelihood.cut else 'no ordered column. Use "ml"'
        raise SpecificationError(f"The estimator {name!r} is not for model {likelihood.name!r}, which has {having}.")
    if by_likelihood and name not in ("ml", "mlr"):
        raise SpecificationError(f"`approximation` and `importance` are for maximum likelihood, and not for {name!r}.")
    name = "mlr" if name == "ml" and likelihood.weighted else name
    for moments in (term.moments for term in likelihood.terms if term.moments is not None):
        if name not in (allowed := ("ml",) if moments.correlation else ("ml", "gls", "uls")):
            raise DataError(
                f"The estimator {name!r} needs raw data, but model {likelihood.name!r} has only a "
                f"{'correlation' if moments.correlation else 'covariance'} matrix. Use "
                f"{' or '.join(map(repr, allowed))}."
            )
    if name not in ("ml", "mlr") and likelihood.structure.population.labels:
        raise SpecificationError(
            f'Model {likelihood.name!r} has random effects or levels, so its estimator is "ml" or "mlr", not {name!r}.'
        )
    if name not in ("ml", "mlr") and any(getattr(term, "row_moments", True) is None for term in likelihood.terms):
        raise SpecificationError(
            f'Model {likelihood.name!r} is a time series, and {name!r} needs independent rows. Use "ml" or "mlr".'
        )
    if name == "mlm":
        groups_of(likelihood, name)
    return name


def objective_of(likelihood: Likelihood, estimator: str) -> Likelihood:
    if estimator.startswith("ml"):
        return likelihood
    return (PairwiseLikelihood if estimator == "pml" else LeastSquares)(likelihood, estimator)


def is_efficient(estimator: str, groups: Sequence[MomentGroup]) -> bool:
    """Whether its weights are the inverse of the statistics' covariance, so that nothing needs correcting."""
    return estimator == "wls" or (estimator == "gls" and all(group.plain for group in groups))


def normal_weight(group: MomentGroup, cov: Array) -> Array:
    """MLM's. Where cells are missing at random, only the observed information is valid (Yuan and Bentler 2000)."""
    return group.complete_information(cov) if group.complete else group.saturated[0]


def as_quadratic(objective: Likelihood, groups: Sequence[MomentGroup], theta: Array, root: Array) -> QuadraticFit:
    """A fit, in the directions of its covariance's `root`."""
    slopes = [group.jacobian(theta) @ root for group in groups]
    if isinstance(objective, LeastSquares):
        return QuadraticFit([t.weight for t in objective.targets], [t.gamma for t in objective.targets], slopes)
    weights = [normal_weight(group, group.model_moments(theta)[1]) for group in groups]
    return QuadraticFit(weights, [group.saturated[1] for group in groups], slopes)


def moment_groups_of(objective: Likelihood, estimator: str) -> list[MomentGroup]:
    return (
        [t.group for t in objective.targets] if isinstance(objective, LeastSquares) else groups_of(objective, estimator)
    )


def _cluster_factors(likelihood: Likelihood) -> Array | None:
    """For an SEM, G / (G - 1) for each of a group's G clusters, as in lavaan; 1 where rows are independent."""
    factors = []
    for term in likelihood.terms:
        if likelihood.structure.population.labels or not isinstance(term, MomentStructure) or not term.row_moments:
            return None
        answered = term.rows.seen.any(axis=1)
        group = term.rows.group[answered][np.unique(clusters_of(term)[answered], return_index=True)[1]]
        counts = np.bincount(group)[group]
        factors.append(counts / (counts - 1).clip(1) if len(group) < answered.sum() else np.ones(len(group)))
    return np.concatenate(factors)


def with_errors(objective: Likelihood, result: Estimate, estimator: str) -> Estimate:
    """With the covariance that goes with the estimator."""
    if estimator == "ml":
        return result
    optimum, middle = result.searched or result.optimum, None
    with quietly() as cautions, np.errstate(all="ignore"):
        if optimum.curvature is not None and optimum.stationary:
            theta, root = optimum.point.theta, optimum.curvature.root
            if estimator == "mlr":
                middle = sandwich(searched_likelihood(objective, result), theta, root, _cluster_factors(objective))
            else:
                fit = as_quadratic(objective, groups := moment_groups_of(objective, estimator), theta, root)
                middle = fit.bread if is_efficient(estimator, groups) else fit.sandwich
                if any(group.clustered for group in groups):
                    warn_of_few(sum(group.n_clusters for group in groups), len(theta))
    return replace(result, robust=Robust(estimator, middle), cautions=(*result.cautions, *cautions))


def estimate(
    likelihood: Likelihood,
    estimator: str,
    options: StartOptions,
    quadrature: int | None,
    importance: int,
    approximation: str | None,
    patient: bool,
) -> tuple[Tree, Estimate]:
    """The whole of Model.fit. The model gains parameters if the data reject its first state."""
    objectives, of_data = dict[Tree, Likelihood](), list[str]()

    def search(own: Likelihood, start: Array | None = None, guess: bool = True) -> Estimate:
        with quietly() as cautions:
            objectives[own.structure.tree] = objective = objective_of(own, estimator)
        of_data.extend(cautions)
        starts = options if guess else options._replace(starts=1)
        return MaximumLikelihood(objective, start, starts, quadrature, importance, approximation, patient).run()

    def fit(own: Likelihood) -> Estimate:
        if not own.structure.tree.rotations:
            return search(own)
        with quietly():
            start = rotated_start(own, search)
        return search(own, start, False)

    tree, result = confirmed_start(likelihood, fit(likelihood), fit)
    if estimator == "wlsmv" and not likelihood.cut:
        result = replace(result, notes=(*result.notes, "No column is `ordered`, so all are taken as continuous."))
    result = replace(result, cautions=(*dict.fromkeys(of_data), *result.cautions))
    return tree, with_errors(objectives[tree], result, estimator)
