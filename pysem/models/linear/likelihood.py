"""A model with linear Gaussian states: its scores, forecasts and simulation, and its linear random effects."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import EstimationError
from pysem.families.predictive import Component
from pysem.graph.affine import is_affine
from pysem.graph.system import BoundSystem
from pysem.kernels.gaussian import LOG_2PI, covariance_root
from pysem.kernels.kalman.linear_effects import absorbed
from pysem.kernels.kalman.passes import Panel
from pysem.kernels.kalman.simulation import propagate
from pysem.laplace.field import Coefficients, Field
from pysem.laplace.solver import LaplaceSolver, Method
from pysem.models.base import GroupLikelihood
from pysem.models.linear.conditioning import given_errors
from pysem.models.linear.series_field import SeriesField
from pysem.models.linear.states import StateMoments
from pysem.protocols import Evaluation, LinearGaussian
from pysem.runtime.jit import plain

Array = np.ndarray


def normal_draws_by_slice(root: Array, index: Array, rng: np.random.Generator) -> Array:
    z = rng.standard_normal((len(index), root.shape[1]))
    return z @ root[0].T if len(root) == 1 else (root[index] @ z[:, :, None])[:, :, 0]


def _solved_by_unit(solver: LaplaceSolver, units: Array, vector: Array, root: Array, gradient: bool) -> Evaluation:
    value, sites, vjp = solver.solve(vector, Coefficients.by_unit(units, root), 1e-6 if gradient else 1e-3)
    return Evaluation(value, sites.given.effects(), *(vjp() if gradient else (0 * vector, 0 * root)))


class LinearLikelihood(GroupLikelihood, LinearGaussian):
    """A subclass gives the `system`."""

    @property
    def marginal(self) -> bool:
        """Whether diffuse states call for the marginal likelihood."""
        return False

    def panel_of(self, bound: BoundSystem, series: Array) -> Panel:
        """That of `filter_system` on some series, with the choices that were made for them."""
        return bound.panel

    def is_affine(self, labels: Collection[str]) -> bool:
        return is_affine(self.filter_system.nodes, labels, self.batch.variants)

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        series, units = np.tile(series, len(units)), units.ravel()
        bound = self.filter_system.of_series(series)
        by_row = np.repeat(units, np.diff(bound.starts))
        bound = bound.with_effects(effects, by_row if cells is None else cells.ravel(), linear)
        if self.form.distributions:
            return partial(_solved_by_unit, self.field_solver(bound, self.method), units)
        panel = self.panel_of(bound, series)
        constant = LOG_2PI * np.bincount(by_row, (~np.isnan(panel.y)).sum(axis=1))

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            run = bound.program.vjp(vector)
            value, moments, root_bar, bars = absorbed(panel, self.marginal, run.stacks, units, root, gradient)
            return Evaluation(value + constant, moments, run.vjp(bars) if gradient else 0 * vector, root_bar)

        return evaluate

    def row_cost(self, n_linear: int) -> float:
        n_obs, n = self.filter_system.nodes.C.shape
        cost = (40 + 6 * n * (n + n_linear) * (n + n_obs) + 3 * n_obs * n_linear**2) * (12 if self.form.values else 1)
        return cost + (60 + 20 * n**3 if self.form.continuous else 0)

    def field_on(self, bound: BoundSystem) -> Callable[[Sequence[Array], Coefficients], Field]:
        gaussian = np.setdiff1d(np.arange(len(self.form.observed)), list(self.form.distributions)).astype(int)
        return partial(SeriesField, bound.panel, self.marginal, n_state=self.system.nodes.A.shape[0], gaussian=gaussian)

    def field_solver(self, bound: BoundSystem, method: Method) -> LaplaceSolver:
        return LaplaceSolver(bound, self.field_on(bound), self.form.distributions, self.form.values, method)

    def field_cost(self) -> float:
        n_obs, n = self.filter_system.nodes.C.shape
        return (5e5 + len(self.rows) * (150 + 4 * n * n * (n + n_obs))) * (8 if self.form.distributions else 1)

    def estimate_states(self, vector: Array) -> StateMoments:
        return StateMoments(self, vector)

    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]:
        moments = self.estimate_states(vector)
        if not self.rows.requested.any():
            return [moments.component(moments.ahead, weight)]
        return [given_errors(self, vector, moments.smoothed, moments.component(moments.smoothed, weight))]

    def coupled(self, noise: Array) -> Array:
        """Independent draws of a noise, by row or by series, made as dependent between series as they should be."""
        return noise

    def _diffuse_levels(self, vector: Array, real: Callable[[], Any] | None) -> Array | None:
        """(n_series, n_state) where diffuse states start: where the data put them, on new rows by group; else at 0."""
        if real is not None:
            term = real()
            levels = term.estimate_states(vector[: len(self.parameters.names)]).smoothed.mean[term.heads]
            return (
                pd.DataFrame(levels).groupby(term.rows.group[term.heads]).mean().to_numpy()[self.rows.group[self.heads]]
            )
        return self.estimate_states(vector).smoothed.mean[self.heads] if self.rows.seen.any() else None

    def draw(
        self, vector: Array, rng: np.random.Generator, states: bool = False, real: Callable[[], Any] | None = None
    ) -> tuple[Array, Array | None]:
        def noise(root: Array, slices: Array) -> Array:
            return self.coupled(normal_draws_by_slice(root, slices, rng))

        system, (_, index, series), diffuse = self.system.stacks(vector), self.system.panel.arrays, self.system.diffuse
        Q, R, P0 = map(covariance_root, (system.Q, system.R, system.P0))
        if Q is None or R is None or P0 is None:
            bad = [role for role in self.covariances if covariance_root(self.matrices(vector)[role]) is None]
            reason = f"{self.roles.title(bad[0])} is not a valid covariance matrix" if bad else None
            raise EstimationError(
                f"No data can be simulated at these parameter values: {reason or self.why_infeasible(vector)}."
            )
        start = system.x0[series[:, 2], :, 0] + noise(P0, series[:, 3])
        x = system.c[index[:, 1], :, 0] + noise(Q, index[:, 2]) * (index[:, :1] >= 0)
        if len(diffuse) and (levels := self._diffuse_levels(vector, real)) is not None:
            start[:, diffuse] = (levels - x[series[:, 0]])[:, diffuse]
        propagate(plain(system.A), plain(index[:, 0], np.int64), plain(series, np.int64), start, x)
        with np.errstate(all="ignore"):
            signal = x @ system.C[0].T if len(system.C) == 1 else (system.C[index[:, 3]] @ x[:, :, None])[:, :, 0]
            y = signal + system.d[index[:, 4], :, 0] + noise(R, index[:, 5])
            for column, values in self.family_values(vector).items() if np.isfinite(y).all() else ():
                distribution, role = self.form.distributions[column], self.form.family_roles[column]
                if not np.all(distribution.valid(*values.T) | self.unknown.outputs[:, column]):
                    raise EstimationError(f"No data can be simulated: {self.roles.title(role)} has impossible values.")
                y[:, column] = distribution.draw(rng, y[:, column], *values.T)
        if not np.isfinite(y).all():
            raise EstimationError(
                f"The data simulated from model {self.roles.model!r} are not finite: "
                f"{self.why_infeasible(vector) or 'its dynamics explode'}."
            )
        shown = np.where(self.unknown.states, np.nan, x)[:, self.shown] if states else None
        return np.where(self.unknown.outputs, np.nan, y), shown
