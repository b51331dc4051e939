"""A linear Gaussian model of which some columns are not Gaussian, whether its rows are a series or independent."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.errors import DataError, EstimationError, listing
from pysem.graph.affine import reads
from pysem.graph.bound import inherited
from pysem.graph.nodes import call
from pysem.graph.program import Program
from pysem.graph.system import rows_of
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.information import short
from pysem.laplace.field import Coefficients
from pysem.laplace.propagation import Propagated
from pysem.laplace.responses import Responses
from pysem.laplace.rows import RowIntegral, RowPlan, plan_rows
from pysem.laplace.sites import Sites
from pysem.laplace.solver import QUADRATURES, FieldSolution, LaplaceSolver
from pysem.models.latent_gaussian.augmentation import CellNoises
from pysem.models.latent_gaussian.states import RowMoments, SiteMoments
from pysem.models.linear.likelihood import LinearLikelihood
from pysem.models.linear.states import StateMoments
from pysem.protocols import Evaluation, Population, Shares

Array = np.ndarray

_NOISES = {"probit": 1.0, "logit": np.pi**2 / 3}  # variances
_HEYWOOD = 0.025  # of the variance that the factors give


class LatentLikelihood(LinearLikelihood):
    """Its -2LL is by its `method`: as a latent field or, where the rows are independent, by integrating each."""

    @property
    @abstractmethod
    def static(self) -> System | None:
        """If the rows are independent: a system on its batch, whose x0 and P0 are the states' moments in each."""

    @property
    def nature(self) -> str:
        return "columns that are not Gaussian"

    @inherited
    def hidden(self) -> Array:
        """(n_row, n_obs) the cells that are not Gaussian."""
        observed = self.observed(self.parameters.probes[0])
        return observed.spread(np.ones(len(observed.y))) > 0

    @inherited
    def row_plan(self) -> RowPlan | None:
        if (system := self.static) is None or not self.form.distributions or not self.rows.seen.any():
            return None
        return plan_rows(system, self.batch, self.rows.y, self.hidden, self.form.distributions, self.form.values)

    @inherited
    def has_only_intervals(self) -> bool:
        return (observed := self.observed(self.parameters.probes[0])).n_interval == len(observed.y)

    @cached_property
    def _integral(self) -> RowIntegral | None:
        if self.method not in QUADRATURES or self.row_plan is None:
            return None
        return RowIntegral(self.row_plan, self.batch, self.rows.y, self.hidden, QUADRATURES.index(self.method))

    @property
    def weighs_rows(self) -> bool:  # type: ignore[override]
        return self.method in QUADRATURES and self.row_plan is not None

    @property
    def noise(self) -> float:
        if self.method in QUADRATURES and (plan := self.row_plan) is not None:
            return 1e-8 if plan.rank is None or not plan.rank else 1e-5 if plan.rank == 1 and plan.first else 1e-3
        concave = all(distribution.concave for distribution in self.form.distributions.values())
        return 0.0 if self.method == "laplace" else 1e-4 if concave else 2e-2

    @cached_property
    def solver(self) -> LaplaceSolver:
        return self.field_solver(self.filter_system, self.method)

    @cached_property
    def _no_coefficients(self) -> Coefficients:
        units = np.zeros(len(self.heads), int) if self.dependent else np.arange(len(self.heads))
        return Coefficients.by_unit(units, np.zeros((units.max() + 1, 0, 0)))

    def solve(self, theta: Array, tolerance: float = 1e-7) -> FieldSolution | None:
        """None where the field has no density."""
        try:
            return self.solver.solve(theta, self._no_coefficients, tolerance)
        except np.linalg.LinAlgError:
            return None

    def _slope(self, theta: Array, traced: bool) -> Slope:
        steps = 1e-6 * np.where(theta == 0, 1e-2, np.abs(theta))
        if self._integral is not None:
            values, gradient = self._integral.evaluate(theta, self.rows.row_weights, traced)
            value = self.rows.row_weights @ values if np.isfinite(values).all() else np.inf
            steps = 1e-6 * np.maximum(np.abs(theta), 1e-2 * np.abs(theta).max(initial=1e-100).clip(max=1))
            return Slope(value, gradient if value < np.inf else theta * np.nan, self._gradient, steps, False, 1e-5)
        solved, rough = self.solve(theta), self.method != "laplace"
        value = np.inf if solved is None else solved.value.sum()
        gradient = solved.vjp()[0] if solved is not None and traced and np.isfinite(value) else theta * np.nan
        aim = 1e-4 if not rough else 1e-2 if self.noise < 1e-2 else 0.3
        return Slope(value if np.isfinite(value) else np.inf, gradient, self._gradient, steps, rough, aim)

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        return self._slope(theta, True).gradient

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        return partial(differenced, self._slope)

    def is_affine(self, labels: Collection[str]) -> bool:
        in_family = any(reads(node, labels, self.batch.variants) for node in self.form.values.values())
        return not (self.weighs_rows or in_family) and super().is_affine(labels)

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        if self.augmentation is None and not self.weighs_rows:
            return super().copies(series, units, effects, linear, cells)
        rows, starts = rows_of(self.rows.starts, np.tile(series, len(units)))
        by_row = np.repeat(units, np.diff(starts))
        if isinstance(self.augmentation, CellNoises):
            bound = self.filter_system.of_series(np.tile(series, len(units)))
            bound = bound.with_effects(effects, by_row if cells is None else cells.ravel(), [])
            return self.augmentation.copies(bound, rows, units.ravel())
        assert self.row_plan is not None
        batch = self.batch.subset(rows).with_effects(effects, by_row if cells is None else cells.ravel())
        level = QUADRATURES.index(self.method)
        integral = RowIntegral(self.row_plan, batch, self.rows.y[rows], self.hidden[rows], level)

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            values, bar = integral.evaluate(vector, None, gradient)
            return Evaluation(np.bincount(by_row, values, len(root)), np.zeros((len(root), 0, 1)), bar, 0 * root)

        return evaluate

    def by_components(self, units: Array) -> Callable[[Sequence[Array], bool], list[Shares]]:
        if (integral := self._integral) is None:
            return super().by_components(units)
        clusters = units[self.rows.series]

        def shares(vector: Array, value: Array, vjp: Callable[[Array], Array]) -> Shares:
            scores = partial(self.unit_scores, vector, clusters)
            return Shares(np.bincount(clusters, value), lambda weights: vjp(weights[clusters]), scores)

        return lambda vectors, gradient: [
            shares(vector, *own) for vector, own in zip(vectors, integral.linearized(vectors, gradient), strict=True)
        ]

    def augmented(self) -> Self:
        return self._variant(augmentation=CellNoises(self, self.hidden, self.working)) if self.hidden.any() else self

    def row_cost(self, n_linear: int) -> float:
        if self.method not in QUADRATURES or self.row_plan is None:
            is_quick = self.has_only_intervals and not n_linear and not len(self.system.diffuse)
            return super().row_cost(n_linear) * (1 if self.method == "laplace" else 3 if is_quick else 12)
        rank = self.row_plan.rank
        return 400.0 * len(self.form.observed) * (8.0**rank if rank is not None else 5.0**self.row_plan.dimensions / 4)

    def observed(self, theta: np.ndarray) -> Responses:
        return Responses(self.rows.y, self.form.distributions, self.family_values(theta))

    def family_values(self, theta: np.ndarray) -> dict[int, np.ndarray]:
        return self.solver.by_row(self.solver.values(theta))

    @inherited
    def working(self) -> np.ndarray:
        if not self.form.distributions:
            return self.rows.y
        with np.errstate(all="ignore"):
            signals = (observed := self.observed(self.parameters.probes[0])).working()
        return observed.spread(np.where(np.isfinite(signals), signals, 0.0), self.rows.y)

    def by_series(self, vector: Array) -> Array:
        """If they are dependent, all is under the first."""
        if self._integral is not None:
            return np.bincount(self.rows.series, self._integral.evaluate(vector, None, False)[0])
        value = np.full(1, np.inf) if (solved := self.solve(vector)) is None else solved.value
        return np.pad(value, (0, len(self.heads) - len(value)))

    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        if self._integral is not None:
            members = csr_array((np.ones(len(clusters)), (clusters, self._integral.of_rows)))
            return members @ self._integral.scores(theta, np.eye(len(theta)))
        if self.dependent or (clusters != clusters[self.heads][self.rows.series]).any():
            raise DataError(
                f"The sandwich of model {self.roles.model!r} needs independent subjects. Use "
                'bootstrap(method="parametric").'
            )
        n, effects = clusters.max() + 1, self.parameters.position
        evaluate = self.copies(np.arange(len(self.heads)), clusters[None, self.heads], effects, [])
        return evaluate(np.tile(theta, n + 1), np.zeros((n, 0, 0)), True).values_bar[len(theta) :].reshape(n, -1)

    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        """The scores of the rows; in a field those of each cell given all the others, by differences."""
        if self._integral is not None:
            counts = np.bincount(self._integral.of_rows, self.rows.row_weights)
            return np.sqrt(counts / 2)[:, None] * self._integral.scores(vector, directions)

        def left_out(point: Array) -> Array:
            solved = self.solve(point, 1e-9)
            if solved is None or not isinstance(solved.sites, Propagated) or solved.sites.failed.any():
                return np.full(self.rows.seen.sum(), np.nan)
            return solved.sites.left_out()[self.rows.seen]

        here, columns, sizes = left_out(vector), [], np.maximum(np.abs(vector), 0.1)
        for direction in directions:
            step = 1e-4 / np.abs(direction / sizes).max()
            change = left_out(vector + step * direction) - here
            change = change if np.isfinite(change).all() else here - left_out(vector - step * direction)
            columns.append(short(np.sqrt(2) * change[None] / step))
        return np.vstack(columns).T

    def sites(self, vector: Array) -> Sites:
        if (solved := self.solve(vector)) is None or solved.sites.failed.any():
            raise self._no_scores(vector)
        return solved.sites

    def _no_scores(self, vector: Array) -> EstimationError:
        return EstimationError(f"There are no scores at these parameter values: {self.why_infeasible(vector)}.")

    def estimate_states(self, vector: Array) -> StateMoments:
        if self._integral is None or self.static is None:
            return SiteMoments(self, vector, self.sites(vector))
        if (moments := RowMoments.of(self, vector, self.static, self._integral)) is None:
            raise self._no_scores(vector)
        return moments

    def _unknown_values(self) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each missing definition variable of a family, with its rows and the column."""
        for name, rows, masks in self.reliance(list(self.form.values.values())):
            for column, mask in zip(self.form.values, masks, strict=True):
                yield name, rows[mask.any(axis=(1, 2))], column

    def check_inputs(self) -> None:
        super().check_inputs()  # type: ignore[safe-super]
        for name, rows, column in self._unknown_values():
            if len(needed := rows[self.rows.seen[rows, column]]):
                raise self.missing_input(name, needed[0])

    def check_responses(self) -> None:
        values = self.family_values(self.parameters.probes[0])
        for column, distribution in self.form.distributions.items():
            rows, name = np.flatnonzero(self.rows.seen[:, column]), self.form.observed[column]
            y = self.rows.y[rows, column]
            for wrong, need in distribution.faults(y, *values[column][rows].T):
                if np.any(wrong):
                    i = np.flatnonzero(wrong)[0]
                    raise DataError(f"Column {name!r} is {y[i]:g} in {self.rows.place(rows[i])}, but {need}.")

    def check_estimable(self) -> None:
        program = self.solver.values
        first, second = map(program, self.parameters.probes)
        for j, (column, distribution) in enumerate(self.form.distributions.items()):
            is_shared = sum(np.array_equal(first[j], other) for other in first) > 1  # another column may have the rest
            if len(distribution.categories) and not is_shared:
                index, stack = program.axes[j].index, first[j][..., 0]
                if self.form.values[column].columns:  # thresholds that move with a column are of one kind
                    kinds = np.zeros(len(stack), int)
                else:
                    kinds = np.unique(stack, axis=0, return_inverse=True)[1].ravel()
                is_free = (first[j] != second[j]).any(axis=(1, 2))
                self._check_categories(column, np.where(is_free[index] & self.rows.seen[:, column], kinds[index], -1))

    def _check_categories(self, column: int, kinds: Array) -> None:
        """The thresholds of an empty one have no estimate. Rows of a kind share their thresholds; -1 have none free."""
        categories, y, groups = (
            self.form.distributions[column].categories,
            self.rows.y[:, column],
            self.rows.table.groups,
        )
        for kind in np.unique(kinds[kinds >= 0]):
            rows = np.flatnonzero(kinds == kind)
            if not len(empty := np.setdiff1d(categories, y[rows])):
                continue
            message = f"The category {empty[0]:g} of column {self.form.observed[column]!r} is empty"
            if len(groups) > 1 or self.rows.table.name_groups:
                raise DataError(
                    f"{message} in group {groups[self.rows.group[rows[0]]]!r}, so its thresholds cannot be estimated "
                    "there. Merge it with a neighbouring category in all groups."
                )
            raise DataError(
                f"{message}, so its thresholds cannot be estimated. Leave it out, with one threshold fewer and "
                f"categories=[{listing(f'{c:g}' for c in np.unique(y[rows]))}]."
            )

    def doubts(self, theta: Array, root: Array | None = None, population: Population | None = None) -> list[str]:
        found = super().doubts(theta, root, population)
        if (system := self.static) is None:
            return found
        stacks = Program([call("diag", system.C @ system.P0 @ system.C.T), call("diag", system.R)], self.batch)(theta)
        common, own = (stack.max(axis=0)[:, 0] for stack in stacks)
        for column, distribution in self.form.distributions.items():
            is_graded = distribution.discrete and distribution.link in _NOISES and not distribution.cut
            own[column] = _NOISES[distribution.link] if is_graded else own[column] * distribution.discrete
        if names := [self.form.observed[j] for j in self.form.distributions if 0 < own[j] < _HEYWOOD * common[j]]:
            found.append(
                f"The factors all but determine {listing(names)}, as in a Heywood case, where a loading has no finite "
                "estimate. Look for columns that nearly repeat one another, or a factor with too few indicators."
            )
        cov = Program([system.P0], self.batch)(theta)[0][0][np.ix_(self.shown, self.shown)]
        sd = np.sqrt(np.abs(np.diag(cov))).clip(1e-150)
        if root is None and len(pairs := np.argwhere(np.abs(np.abs(np.tril(cov / np.outer(sd, sd), -1)) - 1) < 1e-3)):
            found.append(
                f"The correlation of {' and '.join(self.state_names[k] for k in pairs[0])} has reached 1, beyond which "
                "there is no likelihood. The data cannot tell them apart, so make them one factor."
            )
        return found

    def impossible_values(self, theta: Array) -> str | None:
        if not len(invalid := (observed := self.observed(theta)).cells[~observed.valid()]):
            return None
        column = invalid[0] % self.rows.y.shape[1]
        return (
            f"the values for {self.form.observed[column]!r} in {self.roles.title(self.form.family_roles[column])} are "
            "impossible: a dispersion or an exposure must be positive, and thresholds must rise"
        )
