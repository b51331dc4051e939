"""Generalised, unweighted, weighted and diagonally weighted least squares on an SEM's means and covariances."""

import cmath
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import Primitive, Vjp
from pysem.errors import DataError
from pysem.graph.program import composed
from pysem.kernels.gaussian import loss, no_density
from pysem.moments.groups import MomentGroup, inverse, moment_groups
from pysem.objectives.ml import Likelihood, subjects_of

Array = np.ndarray


def groups_of(likelihood: Likelihood, estimator: str) -> list[MomentGroup]:
    clusters = [None if _is_by_row(term) else subjects_of(term) for term in likelihood.terms]
    return moment_groups(likelihood.terms, clusters, f"estimator {estimator!r}", 'Use estimator="ml" or "mlr".')


def _is_by_row(term: Any) -> bool:
    """Whether no subject has two rows, so that nothing is clustered."""
    return len(term.rows.with_data) >= term.n_rows


class Target(NamedTuple):
    """As in lavaan, the covariances have the divisor n - 1, and so has the statistics' covariance `gamma`."""

    group: MomentGroup
    statistics: Array
    weight: Array
    gamma: Array


def _target(group: MomentGroup, estimator: str) -> Target:
    unbiased = group.n / (group.n - 1)
    statistics = group.statistics * np.where(group.in_cov, unbiased, 1.0)
    gamma = unbiased * (
        group.saturated[1]
        if group.raw
        else group.saturated[1] * np.outer(*[np.where(group.in_cov, unbiased, unbiased**0.5)] * 2)
    )
    if estimator == "gls":
        weight = group.complete_information(unbiased * group.sample.residual) / unbiased
    elif estimator == "uls":
        weight = group.total / unbiased * np.eye(len(statistics))
    elif estimator == "wls":
        few = (
            f"The {len(statistics)} means and covariances of {group.name!r} are too many for WLS on its {group.n} "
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
    misfit = target.group.implied(arrays) - target.statistics
    pull = target.weight @ misfit.real + (1j * (target.weight @ misfit.imag) if misfit.dtype.kind == "c" else 0.0)
    value = misfit @ pull
    return loss(value, target.group.pulled_back(2 * pull)) if cmath.isfinite(value) else no_density(arrays)


class LeastSquares(Likelihood):
    """Its `minus2ll` is the weighted sum of squares, which for GLS and WLS is the chi-square.

    ULS's is divided by `unit`, so that it has about that size too, whatever the data's.
    """

    def __init__(self, likelihood: Likelihood, estimator: str) -> None:
        super().__init__(likelihood.structure, likelihood.terms, likelihood.table)
        targets = [_target(group, estimator) for group in groups_of(likelihood, estimator)]
        sizes = np.concatenate([(np.diag(t.weight) * np.diag(t.gamma))[t.group.in_cov] for t in targets])
        self.estimator, self.unit = estimator, float(np.median(sizes)) if estimator == "uls" else 1.0
        self.targets = [target._replace(weight=target.weight / self.unit) for target in targets]

    @property
    def alike(self) -> Callable[[Likelihood], Likelihood]:
        return partial(LeastSquares, estimator=self.estimator)

    @cached_property
    def _summands(self) -> list[Callable[[Any], Any]]:
        return [composed(Primitive(_rule, target), target.group.program) for target in self.targets]

    def summands(self) -> list[Callable[[Any], Any]]:
        return self._summands

    def minus2ll(self, theta: Any) -> Any:
        with np.errstate(all="ignore"):
            return sum(summand(theta) for summand in self._summands)

    @cached_property
    def _roots(self) -> list[Array]:
        return [np.linalg.cholesky(2 * target.weight).T for target in self.targets]

    def _root(self, theta: Array, among: Array | None, rough: bool) -> Array:
        with np.errstate(all="ignore"):
            blocks = [root @ t.group.jacobian(theta) for root, t in zip(self._roots, self.targets, strict=True)]
        return np.nan_to_num(np.vstack(blocks), posinf=0.0, neginf=0.0)
