"""A state space whose likelihood needs a field: some columns are not Gaussian, or the subjects are areas."""

import numpy as np

from pysem.autodiff.primitive import STEP
from pysem.errors import DataError, SpecificationError
from pysem.graph.bound import inherited
from pysem.graph.nodes import total, zeros
from pysem.graph.program import complex_steps
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.information import sensitivities, short
from pysem.kernels.kalman.likelihood import errors
from pysem.laplace.responses import Responses
from pysem.models.guesses import guess_families, guess_roles
from pysem.models.latent_gaussian.columns import LatentLikelihood
from pysem.models.latent_gaussian.notes import family_notes
from pysem.models.latent_gaussian.states import with_sites
from pysem.models.statespace.likelihood import SeriesLikelihood
from pysem.models.statespace.missing_inputs import unknown_cells
from pysem.protocols import Guess, Unknown


class LaplaceLikelihood(LatentLikelihood, SeriesLikelihood):
    """Its -2LL is approximate, by its `method`, unless every column is Gaussian."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dependent and self.form.cut:
            raise SpecificationError(
                f"Model {self.roles.model!r} is over areas, where {self.form.observed[self.form.cut[0]]!r} needs a "
                'noise of its own. Use the family "ordinal", or give a censored column a dispersion.'
            )
        own_noise = (column for column in self.form.distributions if column not in self.form.cut)
        if noisy := [self.form.observed[j] for j in own_noise if self.nonzero("R")[j].any()]:
            raise SpecificationError(
                f"{self.roles.title('R')} must be zero in the row of {noisy[0]!r}, whose family gives its noise. For "
                "more noise in the signal, add a state with no memory."
            )

    @inherited
    def static(self) -> System | None:
        if self.dependent or not self.is_static:
            return None
        nodes, (_, push, noise) = self.system.nodes, self.form.unit
        return nodes._replace(x0=total(push, self.form.kick) or zeros(noise.shape[0], 1), P0=noise)

    @inherited
    @np.errstate(all="ignore")
    def guesses(self) -> dict[str, Guess]:
        return guess_roles(self, self.description) | guess_families(self)

    def notes(self) -> list[str]:
        return [*family_notes(self.form, not self.is_static), *super().notes()]

    def information_root(self, vector: np.ndarray, directions: np.ndarray, rough: bool = False) -> np.ndarray:
        """That of the model with pseudo-observations, and what the families' values do besides moving those."""
        if self.weighs_rows or self.form.cut:
            return super().information_root(vector, directions)
        observed, columns = self.observed(vector), []
        solved = (
            self.approximated("laplace" if observed.concave else self.method).solve(vector) if len(observed.y) else None
        )
        found = solved is not None and not solved.sites.failed.any()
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

    def check_responses(self) -> None:
        super().check_responses()
        for column, values in self.family_values(self.parameters.probes[0]).items():
            rows = np.flatnonzero(self.rows.seen[:, column])
            self._check_extremes(column, rows, values[rows].T)

    @np.errstate(all="ignore")
    def _check_extremes(self, column: int, rows: np.ndarray, values: np.ndarray) -> None:
        """A diffuse level that nothing else measures has no mode if all of a series' cells are at one end."""
        loads, diffuse = self.nonzero("C"), self.kinds == "diffuse"
        steady = (self.probed[0]["C"][:, column] > 0).all(axis=0)
        distribution = self.form.distributions[column]
        if not ((steady & diffuse & (loads.sum(axis=0) == 1)).any() and distribution.discrete):
            return
        for side in (-40.0, 40.0):
            y = self.rows.y[rows, column]
            if distribution.cut:
                inside = y != distribution.categories[0 if side < 0 else -1]
            else:
                inside = ~(distribution.terms(y, np.full(len(rows), side), *values)[0] > -1e-4)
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
        if reason := self.instability(theta) or self.impossible_values(theta):
            return reason
        if (solved := self.solve(theta)) is None:
            return "a variance of the areas' noises is not positive, or the data do not determine a diffuse state"
        if len(failed := np.flatnonzero(solved.sites.failed[solved.sites.field.units])):
            return (
                f"the states of the series that begins with {self.rows.place(failed[0])} have no finite mode. A "
                "variance may be negative; or a diffuse state may meet only zeros, or only one category, and need a "
                "'given' start"
            )
        return None
