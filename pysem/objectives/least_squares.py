"""Generalised, unweighted, weighted and diagonally weighted least squares on an SEM's means and covariances."""

import cmath
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import diags_array

from pysem.autodiff.primitive import Primitive, Vjp
from pysem.errors import DataError
from pysem.graph.program import composed
from pysem.kernels.gaussian import loss, no_density
from pysem.moments.groups import MomentGroup, check_standard, inverse
from pysem.moments.ordinal import OrdinalGroup
from pysem.moments.quadratic import is_diagonal
from pysem.objectives.ml import Likelihood, subjects_of
from pysem.protocols import MomentStructure, all_offering

Array = np.ndarray


def groups_of(likelihood: Likelihood, estimator: str) -> list[MomentGroup]:
    """Every group with data."""
    found, advice = list[MomentGroup](), 'Use estimator="ml" or "mlr".'
    for term in all_offering(likelihood.terms, MomentStructure, f"estimator {estimator!r}", f" {advice}"):
        check_standard(term, advice)
        kind, clusters = OrdinalGroup if term.form.cut else MomentGroup, None if _is_by_row(term) else subjects_of(term)
        found += [kind(term, group, clusters) for group in range(len(term.rows.table.groups))]
    return found


def _is_by_row(term: Any) -> bool:
    """Whether no subject has two rows, so that nothing is clustered."""
    return len(term.rows.with_data) >= term.n_rows


class Target(NamedTuple):
    """The sum of squares is in the `weight` matrix. `gamma` is the statistics' covariance."""

    group: MomentGroup
    statistics: Array
    weight: Array
    gamma: Array


def _target(group: MomentGroup, estimator: str) -> Target:
    (statistics, gamma), unbiased = group.unbiased(), group.n / (group.n - 1)
    if estimator == "gls":
        weight = group.complete_information(unbiased * group.sample.residual) / unbiased
    elif estimator == "uls":
        weight = group.total / unbiased * np.eye(len(statistics))
    elif estimator == "wls":
        few = (
            f"The {len(statistics)} statistics of {group.name!r} are too many for WLS on its {group.n} "
            "rows, "
            'or some column has only two values. WLS needs thousands of rows. Use estimator="mlr" or "dwls".'
        )
        weight = inverse(gamma, few)
    elif (flat := np.diag(gamma) <= 1e-12 * statistics**2 * group.in_cov).any():
        raise DataError(
            f'In {group.name!r}, {flat.sum()} statistics have no variance to weigh by. Use estimator="uls".'
        )
    else:
        weight = np.diag(1 / np.diag(gamma))
    return Target(group, statistics, weight, gamma)


def _rule(target: Target, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    """A diagonal weight is a vector here."""
    misfit, W = target.group.implied(arrays) - target.statistics, target.weight
    pull = W * misfit if W.ndim == 1 else W @ misfit.real + (1j * (W @ misfit.imag) if misfit.dtype.kind == "c" else 0)
    value = misfit @ pull
    return loss(value, target.group.pulled_back(2 * pull)) if cmath.isfinite(value) else no_density(arrays)


class LeastSquares(Likelihood):
    """Its `minus2ll` is the weighted sum of squares, which for GLS and WLS is the chi-square.

    ULS's is divided by `unit`, so that it has about that size too, whatever the data's.
    """

    def __init__(self, likelihood: Likelihood, estimator: str) -> None:
        super().__init__(likelihood.structure, likelihood.terms, likelihood.table)
        self.approximate, self.noise, self.resolution = False, 0.0, Likelihood.resolution
        targets = [self._target(group, estimator) for group in groups_of(likelihood, estimator)]
        sizes = np.concatenate(
            [(np.diag(t.weight) * np.diag(t.gamma))[t.group.in_cov | ~t.group.in_cov.any()] for t in targets]
        )
        self.estimator, self.unit = estimator, float(np.median(sizes)) if estimator == "uls" else 1.0
        self.targets = [target._replace(weight=target.weight / self.unit) for target in targets]

    _target = staticmethod(_target)

    @property
    def alike(self) -> Callable[[Likelihood], Likelihood]:
        return partial(type(self), estimator=self.estimator)

    def independence(self) -> float:
        """Its least value under the baseline model, which is linear."""
        total = 0.0
        for group, statistics, weight, _ in self.targets:
            free = group.free_at_baseline
            misfit, sizes = np.where(free, 0.0, statistics), np.sqrt(np.diag(weight))[free]
            pull = weight[free] @ misfit / sizes
            total += misfit @ weight @ misfit
            if pull.any():
                total -= pull @ np.linalg.solve(weight[np.ix_(free, free)] / np.outer(sizes, sizes), pull)
        return total

    @cached_property
    def _summands(self) -> list[Callable[[Any], Any]]:
        targets = [t._replace(weight=np.diag(t.weight).copy()) if is_diagonal(t.weight) else t for t in self.targets]
        return [composed(Primitive(_rule, target), target.group.program) for target in targets]

    def summands(self) -> list[Callable[[Any], Any]]:
        return self._summands

    def minus2ll(self, theta: Any) -> Any:
        with np.errstate(all="ignore"):
            return sum(summand(theta) for summand in self._summands)

    @cached_property
    def _roots(self) -> list[Array]:
        weights = [2 * target.weight for target in self.targets]
        return [diags_array(np.sqrt(np.diag(W))) if is_diagonal(W) else np.linalg.cholesky(W).T for W in weights]

    def _root(self, theta: Array, among: Array | None, rough: bool) -> Array:
        with np.errstate(all="ignore"):
            blocks = [root @ t.group.jacobian(theta) for root, t in zip(self._roots, self.targets, strict=True)]
        return np.nan_to_num(np.vstack(blocks), posinf=0.0, neginf=0.0)
