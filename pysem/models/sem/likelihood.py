"""The likelihood of independent rows with an implied mean and covariance."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysem.autodiff.primitive import Primitive
from pysem.errors import listing
from pysem.graph.bound import inherited, touched
from pysem.graph.nodes import Node
from pysem.graph.program import Program, composed
from pysem.graph.system import BoundSystem, correlated_columns
from pysem.kernels.gaussian import covariance_root
from pysem.kernels.kalman.information import joined, short
from pysem.kernels.sem.patterns import Patterns, patterns_minus2ll, run_patterns
from pysem.kernels.sem.precision import precision_minus2ll, repays
from pysem.models.guesses import guess_roles
from pysem.models.linear.gaussian import GaussianLikelihood
from pysem.models.linear.likelihood import normal_draws_by_slice
from pysem.models.linear.patterns import from_moments, from_rows
from pysem.models.sem.correlations import at_best_scales, without_scales
from pysem.models.sem.matrices import SemMatrices
from pysem.protocols import Guess, Unknown


class SemLikelihood(GaussianLikelihood):
    """For its states, it is a state space in which every row is a series of its own."""

    form: SemMatrices
    weighs_rows = True

    @inherited
    def seen(self) -> np.ndarray:
        return self.rows.seen if self.moments is None else np.ones_like(self.rows.seen)

    @cached_property
    def patterns(self) -> Patterns:
        if self.moments is not None:
            return from_moments(self.moments)
        cov, mean = self.program.axes
        return from_rows(self.rows.y, cov.index, mean.index, True, self.rows.weights)[0]

    @cached_property
    def program(self) -> Program:
        return Program(self.form.moments(self.batch.variants), self.batch)

    @property
    def row_program(self) -> Program:
        return self.program

    def loss(self) -> Primitive:
        return (precision_minus2ll if repays(self.patterns) else patterns_minus2ll)(self.patterns)

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        if self.moments is None or not self.moments.correlation:
            return composed(self.loss(), self.program)
        return partial(at_best_scales, self.loss(), self.program, self.moments)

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

        return without_scales(whitened, cov[0]) if self.moments is not None and self.moments.correlation else whitened

    def information_root(self, vector: np.ndarray, directions: np.ndarray, rough: bool = False) -> np.ndarray:
        whitened, rows = self._whitener(vector), []
        for _, (_, mean), (d_cov, d_mean), _ in self.program.jvp(vector, directions):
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
        notes = (
            ["The model does not restrict the means: each column has a free one."]
            if self.form.added_parameters()
            else []
        )
        if self.moments is not None and self.moments.correlation:
            notes.append("The data are correlations, so the variances that the model implies are held at 1.")
        return notes + ([] if self.moments is None else ["For a covariance matrix, -2LL leaves out n p log(2 pi)."])

    @inherited
    def guesses(self) -> dict[str, Guess]:
        mean, sd = self.description.mean, self.description.sd
        saturated = {name: Guess(mean[column], 0.1 * sd[column]) for name, _, column in self.form.saturated_means()}
        with np.errstate(all="ignore"):
            return guess_roles(self, self.description) | saturated

    def row_means(self, theta: np.ndarray) -> np.ndarray:
        return self.program.by_row(theta)[1][:, :, 0]

    def mean_and_covariance(self, theta: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (cov, mean), (cov_axis, mean_axis) = self.program(theta), self.program.axes
        within = np.tensordot(np.bincount(cov_axis.index[rows], minlength=len(cov)), cov, 1) / len(rows)
        return mean[mean_axis.index[rows], :, 0], within

    @property
    def row_moments(self) -> list[Node]:
        return self.form.moments(self.batch.variants)

    def variances_and_means(self) -> tuple[Node, Node]:
        return self.form.variable_moments()

    @cached_property
    def system(self) -> BoundSystem:
        rows, batch = self.rows, self.batch
        return BoundSystem(self.form.as_state_space, batch, batch, rows.y, rows.starts, self.heads, np.zeros(0, int))

    @inherited
    def correlated(self) -> np.ndarray:
        errors = Program([self.form.as_state_space.R], self.batch)
        return correlated_columns(np.any([(errors(theta)[0] != 0).any(axis=0) for theta in self.parameters.probes], 0))

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.form.factors.names if self.form.factors else ()

    @property
    def shown(self) -> np.ndarray:
        return self.form.factors.shown if self.form.factors else np.zeros(0, int)

    @inherited
    def unknown(self) -> Unknown:
        nodes = self.form.as_state_space
        states, outputs = np.zeros((len(self.rows), nodes.A.shape[0]), bool), np.zeros(self.seen.shape, bool)
        watched = [self.form.cov, self.form.mean, nodes.x0, nodes.P0, nodes.P0 @ nodes.C.T]
        for _, rows, (cov, y_mean, f_mean, f_cov, cross) in self.reliance(watched):
            seen = self.seen[rows][:, None]
            outputs[rows] |= y_mean[:, :, 0] | np.diagonal(cov, axis1=1, axis2=2) | (cov & seen).any(axis=2)
            states[rows] |= f_mean[:, :, 0] | np.diagonal(f_cov, axis1=1, axis2=2) | (cross & seen).any(axis=2)
        return Unknown(states, outputs)

    def draw(
        self, vector: np.ndarray, rng: np.random.Generator, states: bool = False, real: Callable[[], Any] | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """An improper solution has no factors to draw, but can still imply a proper covariance."""
        system = self.system.stacks(vector)
        if not states and (covariance_root(system.R) is None or covariance_root(system.P0) is None):
            (cov, mean), (cov_axis, mean_axis) = self.program(vector), self.program.axes
            if (root := covariance_root(cov)) is not None:
                y = mean[mean_axis.index, :, 0] + normal_draws_by_slice(root, cov_axis.index, rng)
                for column, values in self.family_values(vector).items():
                    y[:, column] = self.form.distributions[column].draw(rng, y[:, column], *values.T)
                return np.where(self.unknown.outputs, np.nan, y), None
        return super().draw(vector, rng, states, real)
