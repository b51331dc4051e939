"""The full-information likelihood of a threshold SEM, and its moments on the scale of polychoric correlations."""

from collections.abc import Sequence

import numpy as np

from pysem.errors import listing
from pysem.graph.bound import inherited
from pysem.kernels.kalman.arrays import System
from pysem.models.latent_gaussian.columns import LatentLikelihood
from pysem.models.latent_gaussian.notes import family_notes
from pysem.models.sem.likelihood import SemLikelihood
from pysem.moments.polychoric import polychorics
from pysem.protocols import Guess, Reference, SampleMoments

Array = np.ndarray


class ThresholdLikelihood(LatentLikelihood, SemLikelihood):  # type: ignore[override]
    """Its `row_moments` are those of the normal variables behind its columns."""

    @property
    def static(self) -> System:
        return self.form.as_state_space

    @property
    def nature(self) -> str:
        return "ordered columns"

    @inherited
    @np.errstate(all="ignore")
    def guesses(self) -> dict[str, Guess]:
        found, value = SemLikelihood.guesses.func(self), np.zeros(self.roles["thresholds"].shape)
        fixed, stated = self.fixed("thresholds"), self.probed[0]["thresholds"][0]
        for j, column in enumerate(self.form.ordinal):
            own = np.array(self.form.distributions[column].starts(self.rows.y[self.rows.seen[:, column], column]))
            own, held = own / (1.2 if self.roles.get("scales") else 1.0), np.flatnonzero(fixed[: len(own), j])
            if len(held) > 1:  # free ones keep their places among those that are fixed
                own = own * np.ptp(stated[held, j]) / np.ptp(own[held])
            value[: len(own), j] = own + (stated[held[0], j] - own[held[0]] if len(held) else 0.0)
        ones = np.ones((1, len(self.form.ordinal)))
        scales = {"scales": Guess(ones, 0.1 * ones)} if self.roles.get("scales") else {}
        return found | scales | {"thresholds": Guess(value, 0.05 + 0 * value)}

    def notes(self) -> list[str]:
        notes = family_notes(self.form, False)
        if self.roles.get("scales"):
            notes.append(
                "In the delta parameterization a scale is one over the sd of such a variable, given any covariates, "
                "and its residual variance is what that leaves."
            )
        return [*notes, *super().notes()]

    def obstacle(self, theta: Array) -> str | None:
        if reason := self.impossible_values(theta):
            return reason
        if self.roles.get("scales"):
            variables = self.form.matrix_roles.observed
            left = np.diagonal(self.matrices(theta)["S"], axis1=1, axis2=2).min(axis=0)[variables]
            if names := [self.form.observed[column] for column in self.form.ordinal if left[column] <= 0]:
                return f"the paths to {listing(names)} explain more than the whole variance that their scales allow"
        return super().obstacle(theta)

    def _sds(self, group: int, theta: Array) -> Array:
        """Of the ordinal columns' variables given any inputs; 1 for the other columns."""
        cov = self.mean_and_covariance(theta, np.flatnonzero(self.rows.group == group))[1]
        return np.where(np.isin(np.arange(len(cov)), self.form.ordinal), np.sqrt(np.abs(np.diag(cov))), 1.0)

    def implied(self, group: int, theta: Array) -> tuple[Array, Array]:
        """Given any inputs, with each ordinal column's variable standardised: its mean is in its thresholds."""
        rows, sd = np.flatnonzero((self.rows.group == group) & self.rows.seen.any(axis=1)), self._sds(group, theta)
        means, cov = self.mean_and_covariance(theta, rows)
        mean = np.average(means, axis=0, weights=self.rows.row_weights[rows])
        mean[self.form.ordinal] = 0.0
        return mean, cov / np.outer(sd, sd)

    def sample(self, group: int, covariates: bool = False, columns: Sequence[str] | None = None) -> SampleMoments:
        """Always given any inputs. The reference models have no -2LL."""
        found = polychorics(self, group)
        best, worst = found.n_statistics, Reference(np.nan, found.n_own)
        kept = list(map(self.form.observed.index, columns or self.form.observed))
        cov, together = found.cov[np.ix_(kept, kept)], found.together[np.ix_(kept, kept)]
        return SampleMoments(
            found.n, found.means[kept], np.where(together, cov, np.nan), Reference(np.nan, best), worst, cov
        )
