"""A state space with Gaussian columns, whose likelihood is the Kalman filter's."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pysem.algebra.eigen import if_stable
from pysem.algebra.linear import solve_lyapunov
from pysem.autodiff.primitive import Primitive
from pysem.errors import EstimationError
from pysem.graph.bound import inherited
from pysem.graph.nodes import Call, Node, call, product, total, zeros
from pysem.graph.program import Program, complex_steps, composed
from pysem.kernels.gaussian import prediction_error
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.augmented_filter import spread_of_variances, vague_start
from pysem.kernels.kalman.information import error_slopes, joined, sample, sensitivities, short
from pysem.kernels.kalman.likelihood import design_system, errors, filter_minus2ll, with_delicate_series
from pysem.kernels.kalman.passes import Panel, run_filter
from pysem.models.linear.gaussian import GaussianLikelihood
from pysem.models.linear.states import StateMoments
from pysem.models.statespace.likelihood import SeriesLikelihood
from pysem.models.statespace.segments import SegmentedRows
from pysem.protocols import Evaluation, Population
from pysem.runtime.jit import alike

Array = np.ndarray

_CHUNK = 70_000  # cells of stacks


class KalmanLikelihood(SeriesLikelihood, GaussianLikelihood):
    @inherited
    @np.errstate(all="ignore")
    def delicate(self) -> Array | None:
        if "diffuse" not in self.kinds:
            return None
        return with_delicate_series(self.filter_system.until(self.rows.stops), self._probed_systems).delicate

    @property
    def program(self) -> Program:
        return self.filter_system.program

    def loss(self) -> Primitive:
        return filter_minus2ll(self.panel, self.marginal)

    @cached_property
    def chunks(self) -> list[tuple[Program, Panel]]:
        """Where every row has matrices of its own, runs of series that make only theirs, so that memory stays small."""
        count = self.program.size // _CHUNK
        if count < 2 or len(self.heads) < 2:
            return [(self.program, self.panel)]
        runs = np.split(np.arange(len(self.heads)), np.flatnonzero(np.diff(self.heads * count // len(self.rows))) + 1)
        bounds = map(self.filter_system.of_series, runs)
        return [(bound.program, self.panel_of(bound, series)) for bound, series in zip(bounds, runs, strict=True)]

    @cached_property
    def summands(self) -> list[Callable[[Any], Any]]:
        if len(self.chunks) == 1:
            return [self.minus2ll]
        return [composed(filter_minus2ll(panel, self.marginal), program) for program, panel in self.chunks]

    def is_affine(self, labels: Collection[str]) -> bool:
        return self.delicate is None and super().is_affine(labels)  # the regression form takes no further columns

    @cached_property
    def _segmented(self) -> SegmentedRows | None:
        return SegmentedRows.of(self, np.arange(len(self.heads)), self.rows.table.subject[self.rows.source[self.heads]])

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        """A subject's series all have one unit."""
        if linear or cells is not None or self._segmented is None:
            return super().copies(series, units, effects, linear, cells)
        return self._segmented.of_series(series).copies(units, effects)

    def quickly_linear(self, labels: Sequence[str]) -> list[str]:
        return list(labels) if self._segmented is None else self._segmented.intercepts(labels)

    def linear_quadratics(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str]
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        if self._segmented is None:
            return super().linear_quadratics(series, units, effects, linear)
        return self._segmented.of_series(series).linear_quadratics(units, effects, linear)

    def copy_cost(self) -> float:
        return super().copy_cost() if self._segmented is None else self._segmented.cost

    def contributions(self, stacks: Sequence[Array]) -> Array:
        parts = [(1, part) for part in errors(self.panel, stacks)]
        if self.marginal:
            parts += [(-1, part) for part in errors(self.panel.design, design_system(System(*stacks)))]
        out = np.zeros(len(self.rows), parts[0][1].f.dtype)
        for sign, part in parts:
            out[part.offset : part.offset + len(part.v)] += sign * part.by_row()
        return out

    def information_by_complex_steps(self, vector: Array, directions: Array) -> Array:
        moved = complex_steps(self.program, vector, directions)
        return np.vstack([short(sensitivities(errors(self.panel, stacks))[None]) for stacks in moved]).T

    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        if self.delicate is not None:
            return self.information_by_complex_steps(vector, directions)
        chunks = sample(self.chunks, [panel for _, panel in self.chunks]) if rough else self.chunks
        roots = (
            joined([error_slopes(panel, p.stacks, p.tangents, rough) for p in program.jvp(vector, directions)]).T
            for program, panel in chunks
        )
        if len(self.chunks) == 1:
            return next(roots)
        share = sum(panel.n_cells for _, panel in chunks) / max(self.panel.n_cells, 1) or 1.0
        return np.vstack([np.linalg.qr(np.nan_to_num(G, posinf=0.0, neginf=0.0), mode="r") for G in roots]) / share**0.5

    def row_means(self, theta: Array) -> Array:
        return StateMoments(self, theta, blind=True).outputs("filtered")[0]

    def mean_and_covariance(self, theta: Array, rows: Array) -> tuple[Array, Array]:
        moments = StateMoments(self, theta, blind=True)
        means, variances = (part[rows] for part in moments.outputs("filtered"))
        if np.isinf(variances).any():
            raise EstimationError(
                f"Model {self.roles.model!r} has diffuse states, so it implies no moments. Check it with "
                "scores().residual_checks()."
            )
        system, index = self.system.stacks(theta), self.system.panel.index[rows]
        C = system.C[index[:, 3]]
        return means, (C @ moments.filtered.cov[rows] @ C.mT + system.R[index[:, 5]]).mean(axis=0)

    @property
    def row_moments(self) -> list[Node] | None:
        C, Q, R = (self.roles[role] for role in "CQR")
        mean = total(product(C, total(self.form.unit.c, self.form.kick)), self.form.offset)
        return [C @ Q @ C.T + R, mean] if self.is_static and mean is not None else None

    def variances_and_means(self) -> tuple[Node, Node]:
        """The stationary variances given the inputs, so the means play no part."""
        unit, continuous, C = self.form.unit, self.form.continuous, self.roles["C"]
        A = Call(if_stable, (unit.A,), unit.A.shape, (continuous,))
        P = Call(solve_lyapunov, (A, unit.Q), A.shape, (continuous,))
        variances = call("vstack", call("diag", C @ P @ C.T + self.roles["R"]), call("diag", P))
        return variances, zeros(*variances.shape)

    def obstacle(self, theta: Array) -> str | None:
        if unstable := self.instability(theta):
            return unstable
        stacks = self.program(theta)
        for part in errors(self.panel, stacks):
            if len(failed := np.argwhere(~np.isfinite(prediction_error(part.v, part.f)))):
                row, column = failed[0]
                where = f"{self.form.observed[column]!r} in {self.rows.place(part.offset + row)}"
                bounded = np.abs(part.v[row, column]) < 1e100 and (part.f[max(row - 1, 0)] < 1e100).all(where=row > 0)
                if bounded and np.isfinite(stacks[2]).all():
                    return (
                        f"the predicted variance of {where}, given all before it, is not positive: the variances in "
                        "Q, R and P0 must make it so"
                    )
                hint = ' (if the times begin far from 0, pass origin="first")' if self.lead.max() > 1 else ""
                return f"the prediction of {where} overflows, as the dynamics are explosive{hint}"
        return None

    def prefers_edge(self, theta: Array, edge: Array) -> bool:
        """If -2LL is less than 1 higher there, when the first state keeps the distribution that it has."""
        here, there = self.program(theta), self.program(edge)
        return bool(self.loss()(*there[:6], *here[6:]) < self.loss()(*here) + 1.0)

    def _lost_digits(self, theta: Array) -> bool:
        """Whether a given P0 is so large for the noise that rounding shows in -2LL."""
        if "given" not in self.kinds or len(self.kinds) < 2:
            return False
        matrices = self.matrices(theta)
        sizes = [np.diagonal(matrices[role], axis1=1, axis2=2) for role in ("P0", "Q", "R")]
        if not sizes[0].max() > 1e8 * min(size.min(where=size > 0, initial=np.inf) for size in sizes[1:]):
            return False
        system, error = System(*alike(*self.program(theta))), 0.0
        for block in self.filter_system.panel.blocks:
            if (tape := run_filter(block, system)).failed >= 0:
                return False
            if len(block.diffuse) and spread_of_variances(block, tape) > 1e12 and (self.kinds == "given").sum() > 1:
                return True
            if (vague := vague_start(block, system, tape)) is not None:
                error += (np.log(tape.f) + tape.v**2 / tape.f).sum() - vague.minus2ll
        return abs(error) > 1e-3

    def doubts(self, theta: Array, root: Array | None = None, population: Population | None = None) -> list[str]:
        found = super().doubts(theta, root, population)
        if self._lost_digits(theta):
            found.append(
                f"{self.roles.title('P0')} is so large for the noise in Q and R that rounding errors show in -2LL and "
                "in the filtered states. For a state of which nothing is known, use initial='diffuse' in its place."
            )
        return found
