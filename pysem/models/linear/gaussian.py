"""A model whose data are Gaussian too: it has an exact share of -2LL for each row, and implied moments."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pysem.autodiff.primitive import STEP, Primitive
from pysem.errors import EstimationError
from pysem.graph.program import Program, complex_steps, composed
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.sem.patterns import run_patterns
from pysem.models.linear.likelihood import LinearLikelihood
from pysem.models.linear.patterns import from_rows, with_row_weights
from pysem.models.linear.saturated import of_moments, of_rows
from pysem.protocols import MomentStructure, SampleMoments, Shares

Array = np.ndarray


class GaussianLikelihood(LinearLikelihood, MomentStructure):
    """-2LL is a kernel's `loss` of the stacks that `program` makes."""

    @property
    @abstractmethod
    def program(self) -> Program: ...

    @abstractmethod
    def loss(self) -> Primitive: ...

    @abstractmethod
    def contributions(self, stacks: Sequence[Array]) -> Array:
        """(n_row,) each row's share of -2LL, less constants; real or complex."""

    @abstractmethod
    def mean_and_covariance(self, theta: Array, rows: Array) -> tuple[Array, Array]:
        """Each of some rows' means, and the average of their covariances."""

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        return composed(self.loss(), self.program)

    def by_series(self, vector: Array) -> Array:
        shares = self.contributions(self.program(vector)) + LOG_2PI * self.rows.seen.sum(axis=1)
        return np.bincount(self.rows.series, shares)

    @property
    def row_program(self) -> Program:
        """Of `row_moments`."""
        return Program(self.row_moments or [], self.batch)

    def by_units(self, units: Array) -> Callable[[Array, bool], Shares]:
        if self.row_moments is None or self.form.distributions:
            return super().by_units(units)
        program, clusters = self.row_program, units[self.rows.series]
        patterns, order = from_rows(self.rows.y, program.axes[0].index, program.axes[1].index, compress=False)
        owners, n, lengths = clusters[order], units.max() + 1, patterns.counts.astype(int)
        constant = LOG_2PI * np.bincount(clusters, self.rows.seen.sum(axis=1))

        def shares(vector: Array, gradient: bool) -> Shares:
            cov, mean = (run := program.vjp(vector)).stacks
            found = run_patterns(patterns, cov, mean)

            def vjp(weights: Array) -> Array:
                return run.vjp(run_patterns(with_row_weights(patterns, weights[owners]), cov, mean, True).bars)

            value = constant + np.bincount(owners, np.repeat(found.log_det, lengths) + found.squares, n)
            return Shares(value, vjp, lambda: self.unit_scores(vector, clusters))

        return shares

    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        scores, used = np.zeros((clusters.max() + 1, len(theta))), self.parameters_used
        for j, moved in zip(used, complex_steps(self.program, theta, np.eye(len(theta))[used]), strict=True):
            scores[:, j] = np.bincount(clusters, self.contributions(moved).imag) / STEP
        return scores

    def implied(self, group: int, theta: Array) -> tuple[Array, Array]:
        """The mean of the rows' covariances plus that of their means, among the rows with data and all they need."""
        usable = (self.rows.seen.any(axis=1) & ~self.unknown.outputs.any(axis=1)) | (self.moments is not None)
        if not len(rows := np.flatnonzero((self.rows.group == group) & usable)):
            name = self.rows.table.groups[group]
            raise EstimationError(f"No row of model {name!r} has all its definition variables.")
        means, within = self.mean_and_covariance(theta, rows)
        shares = self.rows.row_weights[rows] / self.rows.row_weights[rows].sum()
        centred = means - shares @ means
        return shares @ means, within + shares * centred.T @ centred

    def sample(self, group: int, covariates: bool = False, columns: Sequence[str] | None = None) -> SampleMoments:
        name, rows = self.rows.table.groups[group], self.rows.group == group
        if self.moments is not None:
            return of_moments(self.moments if columns is None else self.moments.of(columns, name))
        y = self.rows.y[rows][:, slice(None) if columns is None else list(map(self.form.observed.index, columns))]
        X = [values[rows] for values in self.rows.columns.values()] if covariates else []
        return of_rows(y, np.reshape(X, (len(X), rows.sum())).T, self.rows.row_weights[rows], name)
