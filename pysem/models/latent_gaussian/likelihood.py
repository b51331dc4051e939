"""A state space whose likelihood needs a field: some columns are not Gaussian, or the subjects are areas."""

from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.autodiff.primitive import STEP
from pysem.errors import DataError, EstimationError, SpecificationError, listing
from pysem.families.categories import Ordinal
from pysem.graph.affine import reads
from pysem.graph.bound import inherited
from pysem.graph.program import complex_steps
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.information import sensitivities, short
from pysem.kernels.kalman.likelihood import errors
from pysem.laplace.field import Coefficients
from pysem.laplace.responses import Responses
from pysem.laplace.sites import Laplace, Sites
from pysem.laplace.solver import FieldSolution, LaplaceSolver
from pysem.models.latent_gaussian.states import SiteMoments, with_sites
from pysem.models.linear.states import StateMoments
from pysem.models.statespace.likelihood import SeriesLikelihood
from pysem.models.statespace.missing_inputs import unknown_cells
from pysem.protocols import Unknown


class LaplaceLikelihood(SeriesLikelihood):
    """Its -2LL is approximate, by its `method`, unless every column is Gaussian."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if noisy := [self.form.observed[j] for j in self.form.distributions if self.nonzero("R")[j].any()]:
            raise SpecificationError(
                f"{self.roles.title('R')} must be zero in the row of {noisy[0]!r}, whose family gives its noise. For "
                "more noise in the signal, add a state with no memory."
            )

    @property
    def nature(self) -> str:
        return "columns that are not Gaussian"

    @cached_property
    def solver(self) -> LaplaceSolver:
        return self.field_solver(self.filter_system, self.method)

    @cached_property
    def _no_coefficients(self) -> Coefficients:
        units = np.zeros(len(self.heads), int) if self.dependent else np.arange(len(self.heads))
        return Coefficients.by_unit(units, np.zeros((units.max() + 1, 0, 0)))

    def solve(self, theta: np.ndarray) -> FieldSolution | None:
        """None where the field has no density."""
        try:
            return self.solver.solve(theta, self._no_coefficients)
        except np.linalg.LinAlgError:
            return None

    def _slope(self, theta: np.ndarray, traced: bool) -> Slope:
        solved = self.solve(theta)
        value = np.inf if solved is None else solved.value.sum()
        gradient = solved.vjp()[0] if solved is not None and traced and np.isfinite(value) else theta * np.nan
        steps, rough = 1e-6 * np.where(theta == 0, 1e-2, np.abs(theta)), self.method != "laplace"
        aim = (
            1e-4
            if not rough
            else 1e-2
            if all(distribution.concave for distribution in self.form.distributions.values())
            else 0.3
        )
        return Slope(value if np.isfinite(value) else np.inf, gradient, self._gradient, steps, rough, aim)

    def _gradient(self, theta: np.ndarray) -> np.ndarray:
        return self._slope(theta, True).gradient

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        return partial(differenced, self._slope)

    def is_affine(self, labels: Collection[str]) -> bool:
        nodes = self.form.values.values()
        return super().is_affine(labels) and not any(reads(node, labels, self.batch.variants) for node in nodes)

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

    def by_series(self, vector: np.ndarray) -> np.ndarray:
        """If they are dependent, all is under the first."""
        value = np.full(1, np.inf) if (solved := self.solve(vector)) is None else solved.value
        return np.pad(value, (0, len(self.heads) - len(value)))

    def unit_scores(self, theta: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        if self.dependent or (clusters != clusters[self.heads][self.rows.series]).any():
            raise DataError(
                f"The sandwich of model {self.roles.model!r} needs independent subjects. Use "
                'bootstrap(method="parametric").'
            )
        n, effects = clusters.max() + 1, self.parameters.position
        evaluate = self.copies(np.arange(len(self.heads)), clusters[None, self.heads], effects, [])
        return evaluate(np.tile(theta, n + 1), np.zeros((n, 0, 0)), True).values_bar[len(theta) :].reshape(n, -1)

    def information_root(self, vector: np.ndarray, directions: np.ndarray, rough: bool = False) -> np.ndarray:
        """That of the model with pseudo-observations, and what the families' values do besides moving those."""
        observed, columns = self.observed(vector), []
        solved = self.approximated("laplace").solve(vector) if len(observed.y) else None
        found = solved is not None and isinstance(solved.sites, Laplace) and not solved.sites.failed.any()
        s = solved.sites.signal if solved is not None and found else observed.picked(self.working)
        _, slope, _, w = observed.terms(s)
        steps = (complex_steps(p, vector, directions) for p in (self.filter_system.program, self.solver.values))
        for stacks, values in zip(*steps, strict=True):
            responses = Responses(self.rows.y, self.form.distributions, self.solver.by_row(values))
            log_density, moved, *_ = responses.terms(s + 0j)
            of_values = np.sqrt(2) * (log_density.imag + slope * moved.imag / w) / STEP
            of_errors = sensitivities(errors(*with_sites(self.panel, System(*stacks), observed, s + moved / w, w)))
            columns.append(short(np.append(of_values, of_errors)[None]))
        return np.vstack(columns).T

    def _sites(self, vector: np.ndarray) -> Sites:
        if (solved := self.solve(vector)) is None or solved.sites.failed.any():
            raise EstimationError(f"There are no scores at these parameter values: {self.why_infeasible(vector)}.")
        return solved.sites

    def estimate_states(self, vector: np.ndarray) -> StateMoments:
        return SiteMoments(self, vector, self._sites(vector))

    def _unknown_values(self) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each missing definition variable of a family, with its rows and the column."""
        for name, rows, masks in self.reliance(list(self.form.values.values())):
            for column, mask in zip(self.form.values, masks, strict=True):
                yield name, rows[mask.any(axis=(1, 2))], column

    def check_inputs(self) -> None:
        super().check_inputs()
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
            self._check_extremes(column, rows, values[column][rows].T)
            estimated = (
                isinstance(distribution, Ordinal) and len(y) and not self.fixed(self.form.family_roles[column]).all()
            )
            if estimated and len(empty := np.setdiff1d(distribution.categories, y)):
                raise DataError(
                    f"The category {empty[0]:g} of column {name!r} is empty, so its thresholds cannot be estimated. "
                    f"Leave it out, as in Family('ordinal', categories=[{listing(f'{c:g}' for c in np.unique(y))}])."
                )

    @np.errstate(all="ignore")
    def _check_extremes(self, column: int, rows: np.ndarray, values: np.ndarray) -> None:
        """A diffuse level that nothing else measures has no mode if all of a series' cells are at one end."""
        loads, diffuse = self.nonzero("C"), self.kinds == "diffuse"
        steady = (self.probed[0]["C"][:, column] > 0).all(axis=0)
        distribution = self.form.distributions[column]
        if not ((steady & diffuse & (loads.sum(axis=0) == 1)).any() and distribution.discrete):
            return
        for side in (-40.0, 40.0):
            inside = ~(distribution.terms(self.rows.y[rows, column], np.full(len(rows), side), *values)[0] > -1e-4)
            if len(stuck := rows[~np.isin(self.rows.series[rows], self.rows.series[rows[inside]])]):
                raise DataError(
                    f"Column {self.form.observed[column]!r} is at its {'least' if side < 0 else 'greatest'} in every "
                    f"row{self.rows.table.whose(self.rows.source[stuck[0]])}, so a diffuse level has no finite "
                    "estimate. Give the level an x0 and a P0, or make it stationary, as with stationary=True over "
                    "areas."
                )

    @inherited
    def unknown(self) -> Unknown:
        unknown = unknown_cells(self, np.zeros_like(self.rows.seen))
        for _, rows, column in self._unknown_values():
            unknown.outputs[rows, column] = True
        return unknown

    def obstacle(self, theta: np.ndarray) -> str | None:
        if unstable := self.instability(theta):
            return unstable
        observed = self.observed(theta)
        if len(invalid := observed.cells[~observed.valid()]):
            role = self.form.family_roles[invalid[0] % self.rows.y.shape[1]]
            return (
                f"the values in {self.roles.title(role)} are impossible: a dispersion or an exposure must be positive, "
                "and thresholds must rise"
            )
        if (solved := self.solve(theta)) is None:
            return "a variance of the areas' noises is not positive, or the data do not determine a diffuse state"
        if len(failed := np.flatnonzero(solved.sites.failed[solved.sites.field.units])):
            return (
                f"the states of the series that begins with {self.rows.place(failed[0])} have no finite mode. A "
                "variance may be negative; or a diffuse state may meet only zeros, or only one category, and need a "
                "'given' start"
            )
        return None
