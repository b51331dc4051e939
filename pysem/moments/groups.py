"""One group's sample statistics with their covariance, and the model's values for them.

The statistics are the estimates of the saturated model, which regresses every column on any inputs: its intercepts
and slopes, and its residual covariances. With missing cells they are by maximum likelihood, and their covariance is
the sandwich. With complete rows that is Browne's (1984) distribution-free matrix.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pysem.errors import EstimationError, SpecificationError, listing
from pysem.graph.nodes import Node
from pysem.graph.program import Program
from pysem.moments.regression import Regression, complete_information, independent_inputs, lower_cells
from pysem.protocols import MomentStructure
from pysem.runtime.memory import need_memory

Array = np.ndarray


def inverse(matrix: Array, what: str) -> Array:
    """Of a positive definite one, whatever its variables' units. `what` is the error if it is not."""
    scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    try:
        root = scipy.linalg.cho_factor(matrix / np.outer(scale, scale))
    except (np.linalg.LinAlgError, ValueError):
        raise EstimationError(what) from None
    if np.diag(root[0]).min(initial=1.0) < 1e-6:
        raise EstimationError(what)
    return scipy.linalg.cho_solve(root, np.eye(len(matrix))) / np.outer(scale, scale)


def check_standard(term: MomentStructure, advice: str) -> None:
    """Refuse a model that is not nested in the usual saturated one."""
    if term.row_moments is None:
        raise SpecificationError(
            f"Model {term.roles.model!r} is a time series, which has no one saturated model to be tested against. For "
            f"a few occasions, write the model for wide data, with a column for each. {advice}"
        )
    if not term.rows.columns:
        return
    rows = term.rows.seen.any(axis=1)
    complete = not any(np.isnan(values[rows]).any() for values in term.rows.columns.values())
    linear = complete and not term.row_moments[0].columns
    for group in range(len(term.rows.table.groups)) if linear else ():
        in_group = rows & (term.rows.group == group)
        parts = np.column_stack(list(term.rows.columns.values())), term.row_means(term.parameters.probes[0])
        X, means = (part[in_group] - part[in_group].mean(axis=0) for part in parts)
        X /= np.abs(X).max(axis=0).clip(1e-300)
        misfit = np.abs(means - X @ np.linalg.lstsq(X, means)[0]).max(axis=0)
        linear &= bool((misfit <= 1e-7 * np.abs(means).max(axis=0) + 1e-12).all())
    if not linear:
        raise SpecificationError(
            f"The definition variables of model {term.roles.model!r} ({listing(term.rows.columns)}) do more than shift "
            f"the means linearly, or have missing values, so there is no one saturated model. {advice}"
        )


class MomentGroup:
    """Every vector and matrix is over the statistics that the data have, and is for all rows together."""

    def __init__(self, term: MomentStructure, group: int, clusters: Array | None) -> None:
        self.term, self.group, self.name, size = term, group, term.rows.table.groups[group], len(term.form.observed)
        need_memory(80 * (size * (size + 3) // 2) ** 2, f"This estimator, on {size} columns,", 'Use estimator="ml".')
        self.sample, self.raw = term.sample(group, covariates=True), term.moments is None
        rows = np.flatnonzero((term.rows.group == group) & (term.rows.seen.any(axis=1) | (not self.raw)))
        self.y, self.weights, self.n = term.rows.y[rows], term.rows.row_weights[rows], self.sample.n
        self.clustered, self._clusters = clusters is not None, rows if clusters is None else clusters[rows]
        self.n_clusters = len(np.unique(self._clusters))
        inputs = np.reshape([values[rows] for values in term.rows.columns.values()], (-1, len(rows))).T
        inputs, spanning = independent_inputs(inputs, self.weights)
        self.X = self._design(inputs) if self.sample.mean is not None else inputs[:, :0]
        self.program = Program(nodes := self._outputs(), term.batch.subset(rows[spanning]))
        self._width = nodes[1].shape[0]  # of B
        picks = np.eye(len(self.program.axes[1].first))[self.program.axes[1].index]
        self._solver = np.linalg.solve(self.X[spanning], picks) if self.X.size else picks[:0]  # B from the means
        seen = ~np.isnan(self.y) | (not self.raw)
        self.total = self.weights.sum() if self.raw else float(self.n)
        self.complete, self.plain = (
            bool(seen.all()),
            bool(seen.all()) and not self.clustered and term.rows.weights is None,
        )
        self.kept = np.append(np.tile(seen.any(axis=0), self.X.shape[1]), lower_cells(seen.T @ (seen * 1.0) > 0))
        self.in_cov = (np.arange(len(self.kept)) >= self.X.shape[1] * size)[self.kept]

    def _design(self, inputs: Array) -> Array:
        return np.column_stack([np.ones(len(inputs)), inputs - np.average(inputs, axis=0, weights=self.weights)])

    def _outputs(self) -> list[Node]:
        """A covariance matrix, and a column that is linear in the inputs."""
        return self.term.row_moments or []

    def _cut(self, matrix: Array) -> Array:
        return matrix if self.kept.all() else matrix[np.ix_(self.kept, self.kept)]

    def _joined(self, B: Array, cov: Array) -> Array:
        return np.concatenate([B.reshape(*cov.shape[:-2], -1), lower_cells(cov)], axis=-1)[..., self.kept]

    @cached_property
    def coefficients(self) -> Array:
        """(n_x, n_column) the saturated model's B."""
        if self.sample.fitted is None:
            return np.reshape([] if self.sample.mean is None else self.sample.mean, (-1, self.y.shape[1]))
        scale = np.linalg.norm(self.X, axis=0)
        return np.linalg.lstsq(self.X / scale, np.nan_to_num(self.sample.fitted))[0] / scale[:, None]

    @cached_property
    def statistics(self) -> Array:
        return self._joined(self.coefficients, self.sample.residual)

    def implied(self, stacks: Sequence[Array]) -> Array:
        """From the outputs of `program`, which may be complex, or have more axes in front."""
        return self._joined(self._solver @ stacks[1][..., 0], stacks[0][..., 0, :, :])

    def pulled_back(self, bar: Array) -> list[Array]:
        """The adjoint of `implied`."""
        size, n_means = self.y.shape[1], len(self._solver) * self._width
        whole, cov = np.zeros(n_means + size * (size + 1) // 2, bar.dtype), np.zeros((1, size, size), bar.dtype)
        whole[self.kept] = bar
        cov[(0, *np.tril_indices(size))] = whole[n_means:]
        return [0.5 * (cov + cov.mT), (self._solver.T @ whole[:n_means].reshape(-1, self._width))[..., None]]

    def jacobian(self, theta: Array) -> Array:
        """(n_statistic, n_param)."""
        out, used = np.zeros((len(theta), len(self.statistics))), self.program.parameters
        for span, stacks, tangents, _ in self.program.jvp(theta, np.eye(len(theta))[used]) if len(used) else ():
            shapes = [(len(used[span]), *stack.shape) for stack in stacks]
            moves = [np.broadcast_to(0.0 if t is None else t, shape) for t, shape in zip(tangents, shapes, strict=True)]
            out[used[span]] = self.implied(moves)
        return out.T

    def model_moments(self, theta: Array) -> tuple[Array, Array]:
        """The model's B and covariance."""
        cov, means = self.program(theta)
        return self._solver @ means[..., 0], cov[0]

    def complete_information(self, cov: Array) -> Array:
        """The normal one at this covariance, as if no cell were missing."""
        moments = self.weights * self.X.T @ self.X if self.raw else self.n * np.eye(self.X.shape[1])
        return self._cut(complete_information(cov, moments, self.total))

    def informations(self, B: Array, cov: Array) -> tuple[Array, Array]:
        """The observed and the first-order one at a point. Clusters take the factor G / (G - 1)."""
        if not self.raw:
            return (self.complete_information(cov),) * 2
        point = Regression(self.y - self.X @ B, self.X, cov, self.weights)
        factor = self.n_clusters / max(self.n_clusters - 1, 1) if self.clustered else 1.0
        return self._cut(point.observed), factor * self._cut(point.first_order(self._clusters))

    @cached_property
    def saturated(self) -> tuple[Array, Array]:
        """The observed information about the statistics, and their covariance."""
        observed, first_order = self.informations(self.coefficients, self.sample.residual)
        bread = inverse(observed, f"The means and covariances of {self.name!r} are not all determined by its data.")
        return observed, bread @ first_order @ bread

    def unbiased(self) -> tuple[Array, Array]:
        """For least squares: the statistics and their covariance, each with the divisor n - 1, as in lavaan."""
        factor = self.n / (self.n - 1)
        spread = 1.0 if self.raw else np.outer(*[np.where(self.in_cov, factor, factor**0.5)] * 2)
        return self.statistics * np.where(self.in_cov, factor, 1.0), factor * spread * self.saturated[1]

    @property
    def free_at_baseline(self) -> Array:
        return self.baseline[2]

    @cached_property
    def baseline(self) -> tuple[Array, Array, Array]:
        """The model in which only predictors covary: its B, its covariance, and which statistics are free."""
        size, seen, names = self.y.shape[1], ~np.isnan(self.y), self.term.form.observed
        B, free, variances = 0 * self.coefficients, np.eye(size), np.diag(self.sample.residual)
        if self.raw:
            counts = (self.weights @ seen).clip(1e-300)
            B[0] = self.weights @ np.nan_to_num(self.y) / counts
            variances = np.where(seen.any(axis=0), self.weights @ np.nan_to_num(self.y - B[0]) ** 2 / counts, 1.0)
        elif len(B):
            B[0] = self.coefficients[0]
        cov = np.diag(variances)
        if len(exogenous := self.term.roles.expectation._options.get("exogenous", ())) > 1:
            own, places = self.term.sample(self.group, columns=exogenous), list(map(names.index, exogenous))
            cov[np.ix_(places, places)], free[np.ix_(places, places)] = own.residual, 1.0
            B[:1, places] = 0.0 if own.mean is None else np.nan_to_num(own.mean)
        return B, cov, self._joined(np.eye(len(B), 1) * np.ones(size), free) > 0

    @cached_property
    def _names(self) -> list[tuple[Any, ...]]:
        columns = self.term.form.observed
        names: list[tuple[Any, ...]] = [(k, column) for k in range(self.X.shape[1]) for column in columns]
        names += [tuple(sorted((a, b))) for i, a in enumerate(columns) for b in columns[: i + 1]]
        return [name for name, kept in zip(names, self.kept, strict=True) if kept]

    def order_for(self, other: "MomentGroup") -> list[int]:
        """Where it has the statistics of another model of the same data."""
        places = {name: place for place, name in enumerate(self._names)}
        if places.keys() != set(other._names):
            raise SpecificationError("A corrected test needs both models to have the same columns and the same inputs.")
        return [places[name] for name in other._names]

    def discrepancy(self, B: Array, cov: Array) -> float:
        """The likelihood ratio of a point to the statistics, as if they came from complete rows."""
        ratio, away = np.linalg.solve(cov, self.sample.residual), self.X @ (B - self.coefficients)
        of_means = self.weights @ (away * np.linalg.solve(cov, away.T).T).sum(axis=1)
        return float(self.total * (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(cov)) + of_means)
