"""Structural equation models: independent rows with an implied mean and covariance."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import STEP, Primitive
from pysem.data.rows import Rows
from pysem.errors import SpecificationError, listing
from pysem.graph.nodes import Cells, Node, total, zeros
from pysem.graph.program import Program
from pysem.graph.system import Latent, correlated_columns
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.information import joined, short
from pysem.kernels.sem.patterns import Patterns, patterns_minus2ll, run_patterns
from pysem.kernels.sem.precision import precision_minus2ll, repays
from pysem.models.base import GroupLikelihood, ModelMatrices, touched
from pysem.models.linear.patterns import from_moments, from_rows
from pysem.spec.parameters import ParameterTable


class Factors(NamedTuple):
    """y = loadings @ f + error, which is a state space with no dynamics. `shown` picks the latent variables from f."""

    names: tuple[str, ...]
    shown: np.ndarray
    loadings: Node
    mean: Node | None  # of f
    cov: Node
    error: Node | None  # its covariance


class SemMatrices(ModelMatrices):
    """A subclass sets these, then calls `set_means`."""

    cov: Node
    factors: Factors | None = None

    def set_means(self, roles: Sequence[str], through_factors: Node | None, direct: Node | None) -> None:
        """The mean is the sum of two columns. If the model has none of the `roles`, the data's means are saturated."""
        data, size = self.groups.members[0].tree.data, len(self.observed)
        stated = [role for role in roles if self.roles.get(role) is not None]
        self._saturated: list[Cells] = []
        if data is not None and data._moments is not None:
            if columns := self.columns():
                raise SpecificationError(
                    f"Model {self.roles.model!r} has definition variables ({listing(columns)}), which need raw data."
                )
            if data._moments.means is None and stated:
                raise SpecificationError(
                    f"{self.roles.title(stated[0])} models the means, but the data have none. Pass `means` to "
                    f"Data.from_moments, or remove {self.roles.parts[stated[0]].name!r}."
                )
        if data is not None and not stated and (data._moments is None or data._moments.means is not None):
            for scope in self.groups.members:
                assert scope.tree.data is not None
                frame = scope.tree.data._frame
                empty = {c for c in self.observed if c in frame and frame[c].isna().to_numpy().all()}
                names = {i: f"{scope.prefix}mean[{c}]" for i, c in enumerate(self.observed) if c not in empty}
                held = [[self.groups.fixed.get(names.get(i, ""), 0.0)] for i in range(size)]
                free = {i: name for i, name in names.items() if name not in self.groups.fixed}
                self._saturated.append(Cells(np.array(held), free))
            self.groups.variants[self._saturated[0]] = self._saturated
        self.intercept = total(direct, *self._saturated[:1]) or zeros(size, 1)
        self.mean = self.intercept if through_factors is None else through_factors
        if through_factors is not None and (direct is not None or self._saturated):
            self.mean = through_factors + self.intercept

    def moments(self, variants: Mapping[Cells, list[Cells]]) -> list[Node]:
        """`cov` and `mean`, perhaps in a quicker form that holds only while the cells are as in `variants`."""
        return [self.cov, self.mean]

    def added_parameters(self) -> list[str]:
        return [name for cells in self._saturated for name in cells.names.values()]

    def saturated_means(self) -> Iterator[tuple[str, int, int]]:
        """Each saturated mean's name, group and column."""
        for group, cells in enumerate(self._saturated):
            yield from ((name, group, column) for column, name in cells.names.items())

    def bind(self, parameters: ParameterTable, rows: Rows, jumps: np.ndarray | None = None) -> "SemLikelihood":
        return SemLikelihood(self, parameters, rows)


class SemLikelihood(GroupLikelihood):
    """With moments for data, `rows` is one empty row."""

    form: SemMatrices

    def __init__(self, form: SemMatrices, parameters: ParameterTable, rows: Rows) -> None:
        super().__init__(form, parameters, rows)
        given = rows.table.options._moments
        self.moments = None if given is None else given.of(form.observed, self.roles.model)
        self.seen = rows.seen if given is None else np.ones_like(rows.seen)

    @property
    def n_rows(self) -> int:
        return super().n_rows if self.moments is None else self.moments.n

    @property
    def n_statistics(self) -> int:
        size = len(self.form.observed)
        if self.moments is None:
            return super().n_statistics
        return size * (size + 1) // 2 + (0 if self.moments.means is None else size)

    @cached_property
    def patterns(self) -> Patterns:
        if self.moments is not None:
            return from_moments(self.moments)
        return from_rows(self.rows.y, self.program.axes[0].index, self.program.axes[1].index, compress=True)[0]

    @cached_property
    def program(self) -> Program:
        return Program(self.form.moments(self.batch.variants), self.batch)

    def loss(self) -> Primitive:
        return (precision_minus2ll if repays(self.patterns) else patterns_minus2ll)(self.patterns)

    @cached_property
    def _row_by_row(self) -> tuple[Patterns, np.ndarray]:
        return from_rows(self.rows.y, self.program.axes[0].index, self.program.axes[1].index, compress=False)

    def contributions(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        patterns, order = self._row_by_row
        result = run_patterns(patterns, stacks[0], stacks[1])
        out = np.zeros(len(self.rows), result.squares.dtype)
        out[order] = np.repeat(result.log_det, patterns.counts.astype(int)) + result.squares
        return out

    @cached_property
    def together(self) -> np.ndarray:
        """(n_slice, n_obs, n_obs) for each slice of the covariance, whether two columns share a row."""
        patterns, size = self.patterns, len(self.form.observed)
        seen = np.zeros((len(patterns.blocks), size), bool)
        np.put_along_axis(seen, patterns.columns, np.arange(size) < patterns.blocks[:, 3:], axis=1)
        out = np.zeros((len(self.program.axes[0].first), size, size), bool)
        present, starts = np.unique(patterns.blocks[:, 2], return_index=True)
        out[present] = np.logical_or.reduceat(seen[:, :, None] & seen[:, None, :], starts, axis=0)
        return out

    def _whitener(self, theta: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From derivatives of the covariance and the mean (k, *stack) to k sensitivities.

        Theirs is the information of complete data, about the moments that the data have.
        """
        cov_slice, mean_slice = (axis.index for axis in self.program.axes)
        size, weight = len(self.form.observed), self.seen.mean(axis=1) * (1 if self.moments is None else self.moments.n)
        anywhere = np.diagonal(self.together, axis1=1, axis2=2)
        cov = np.where(anywhere[:, :, None] & anywhere[:, None, :], self.program(theta)[0], np.eye(size))
        try:
            whiten = np.linalg.inv(np.linalg.cholesky(cov))
        except np.linalg.LinAlgError:  # only the parts that are observed together need be positive definite
            whiten = np.eye(size) / np.sqrt(np.diagonal(cov, axis1=1, axis2=2))[:, :, None]
        by_cov = whiten * np.bincount(cov_slice, weight, len(cov))[:, None, None] ** 0.25
        mean_weight = np.sqrt(2 * np.bincount(mean_slice, weight))
        by_mean = whiten[cov_slice[self.program.axes[1].first]] * mean_weight[:, None, None]
        mean_seen = np.column_stack([np.bincount(mean_slice, column) > 0 for column in self.seen.T])[:, :, None]

        def whitened(d_cov: np.ndarray, d_mean: np.ndarray) -> np.ndarray:
            parts = by_cov @ np.where(self.together, d_cov, 0.0) @ by_cov.mT, by_mean @ np.where(mean_seen, d_mean, 0.0)
            return np.hstack([part.reshape(len(d_cov), -1) for part in parts])

        return whitened

    def sensitivities(self, theta: np.ndarray, positions: Iterable[Any]) -> Iterator[np.ndarray]:
        whitened = self._whitener(theta)
        for moved in self.program.complex_steps(theta, positions):
            yield whitened(*(stack.imag[None] / STEP for stack in moved))[0]

    def information_root(self, theta: np.ndarray, positions: np.ndarray, rough: bool) -> np.ndarray:
        whitened, rows = self._whitener(theta), []
        for (_, mean), (d_cov, d_mean) in self.program.tangents(theta, positions):
            assert d_cov is not None
            rows.append(short(whitened(d_cov, np.zeros((len(d_cov), *mean.shape)) if d_mean is None else d_mean)))
        return joined(rows).T

    def check_inputs(self) -> None:
        for name, rows, (cov, mean) in self.reliance([self.form.cov, self.form.mean]):
            if len(needed := rows[touched(self.seen[rows], mean, cov).any(axis=1)]):
                raise self.missing_input(name, needed[0])

    def obstacle(self, theta: np.ndarray) -> str | None:
        cov, mean = self.program(theta)
        if not np.isfinite(cov).all():
            return f"model {self.roles.model!r} implies no covariances, as I minus its matrix of paths is singular"
        if (failed := run_patterns(self.patterns, cov, mean).failed) < 0:
            return None
        _, _, cov_slice, size = self.patterns.blocks[failed]
        columns = self.patterns.columns[failed, :size]
        block = cov[cov_slice][np.ix_(columns, columns)]
        involved = np.diag(block) <= 0
        if not involved.any():
            sd = np.sqrt(np.diag(block))
            involved = np.abs(np.linalg.eigh(block / np.outer(sd, sd))[1][:, 0]) > 0.1
        row = self.program.axes[0].first[cov_slice]
        group = self.rows.table.groups[self.rows.group[row]]
        where = self.rows.place(row) if self.form.cov.columns else f"model {group!r}"
        names = listing(self.form.observed[column] for column in columns[involved])
        return f"the implied covariance matrix of {where} is not positive definite in {names}"

    def notes(self) -> list[str]:
        notes = ["The model has no means, so they are saturated."] if self.form.added_parameters() else []
        return notes + ([] if self.moments is None else ["For a covariance matrix, -2LL leaves out n p log(2 pi)."])

    @cached_property
    def latent(self) -> Latent:
        """The model as a state space in which every row is a series of its own."""
        form, size, n_rows = self.form, len(self.form.observed), len(self.rows)
        factors = form.factors or Factors((), np.zeros(0, int), zeros(size, 1), None, zeros(1, 1), form.cov)
        n, error = factors.cov.shape[0], factors.error or zeros(size, size)
        mean = factors.mean or zeros(n, 1)
        nothing = zeros(n, n), zeros(n, 1), zeros(n, n)  # A, c and Q
        system = System(*nothing, factors.loadings, form.intercept, error, mean, factors.cov)
        program = Program([error], self.batch)
        nonzero = np.logical_or.reduce([(program(theta)[0] != 0).any(axis=0) for theta in self.parameters.probes])
        states, outputs = np.zeros((n_rows, n), bool), np.zeros((n_rows, size), bool)
        watched = [form.cov, form.mean, mean, factors.cov, factors.cov @ factors.loadings.T]
        for _, rows, (cov, y_mean, f_mean, f_cov, cross) in self.reliance(watched):
            seen = self.seen[rows][:, None]
            outputs[rows] |= y_mean[:, :, 0] | np.diagonal(cov, axis1=1, axis2=2) | (cov & seen).any(axis=2)
            states[rows] |= f_mean[:, :, 0] | np.diagonal(f_cov, axis1=1, axis2=2) | (cross & seen).any(axis=2)
        binding = (self.batch, self.batch, self.rows.y, self.rows.starts, np.arange(n_rows), np.zeros(0, int))
        return Latent(system, correlated_columns(nonzero), binding, factors.names, factors.shown, states, outputs)
