"""The moments that a model implies for a group's rows taken together, beside the sample's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import EstimationError
from pysem.inference.solution import Solution
from pysem.kernels.kalman.arrays import System
from pysem.models.base import GroupLikelihood
from pysem.models.linear.saturated import SampleMoments, of_moments, of_rows
from pysem.models.linear.states import StateMoments
from pysem.models.sem.likelihood import SemLikelihood


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Moments(Tabular):
    """Of the observed columns. `means` is None for a covariance matrix that came without them."""

    cov: pd.DataFrame
    means: pd.Series | None

    def _title(self) -> str:
        return "Covariances" if self.means is None else "Covariances, and means in the last row"

    def _table(self) -> pd.DataFrame:
        return self.cov if self.means is None else pd.concat([self.cov, self.means.to_frame("(means)").T])


def _rows_of(term: GroupLikelihood, group: int) -> np.ndarray:
    """The rows of a group that have data, and all that their moments need."""
    if isinstance(term, SemLikelihood) and term.moments is not None:
        return np.zeros(1, int)
    usable = term.rows.seen.any(axis=1) & ~term.latent.unknown_outputs.any(axis=1)
    return np.flatnonzero((term.rows.group == group) & usable)


def row_means(term: GroupLikelihood, theta: np.ndarray) -> np.ndarray:
    """(n_row, n_obs) those that the model implies."""
    if isinstance(term, SemLikelihood):
        return term.program.by_row(theta)[1][:, :, 0]
    moments = StateMoments(term, theta, blind=True)
    return moments.outputs(moments.filtered)[0]


def implied(term: GroupLikelihood, group: int, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of a row picked at random: the mean of the rows' covariances plus that of their means."""
    rows = _rows_of(term, group)
    if not len(rows):
        raise EstimationError(f"No row of model {term.rows.table.groups[group]!r} has all its definition variables.")
    if isinstance(term, SemLikelihood):
        (cov, mean), (cov_axis, mean_axis) = term.program(theta), term.program.axes
        within = np.tensordot(np.bincount(cov_axis.index[rows], minlength=len(cov)), cov, 1) / len(rows)
        means = mean[mean_axis.index[rows], :, 0]
    else:
        moments, bound = StateMoments(term, theta, blind=True), term.latent.plain
        means, variances = (part[rows] for part in moments.outputs(moments.filtered))
        if np.isinf(variances).any():
            raise EstimationError(
                f"Model {term.roles.model!r} has diffuse states, so it implies no moments. Check it with "
                "scores().residual_checks()."
            )
        system, index = System(*bound.program(theta)), bound.panel.index[rows]
        C = system.C[index[:, 3]]
        within = (C @ moments.filtered.cov[rows] @ C.mT + system.R[index[:, 5]]).mean(axis=0)
    centred = means - means.mean(axis=0)
    return means.mean(axis=0), within + centred.T @ centred / len(rows)


def sample(term: GroupLikelihood, group: int, covariates: bool = False) -> SampleMoments:
    """A group's reference models; with `covariates`, given its definition variables."""
    if isinstance(term, SemLikelihood) and term.moments is not None:
        return of_moments(term.moments)
    rows = term.rows.group == group
    columns = [values[rows] for values in term.rows.columns.values()] if covariates else []
    return of_rows(term.rows.y[rows], np.reshape(columns, (len(columns), rows.sum())).T, term.rows.table.groups[group])


def residuals(
    observed: SampleMoments, mean: np.ndarray, cov: np.ndarray, standardized: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """The sample's moments less the model's; if `standardized`, in the sample's standard deviations."""
    sd = np.sqrt(np.diag(observed.cov)) if standardized else np.ones(len(cov))
    return None if observed.mean is None else (observed.mean - mean) / sd, (observed.cov - cov) / np.outer(sd, sd)


def moments_of(solution: Solution, group: str | None, residual: bool, standardized: bool = False) -> Moments:
    """See Fit.implied_moments and Fit.residuals."""
    solution.need_one_level("implied moments of a row")
    form, member = solution.likelihood.structure.member(group)
    term = next(term for term in solution.likelihood.terms if term.form is form)
    mean: np.ndarray | None
    mean, cov = implied(term, member, solution.theta)
    if residual:
        mean, cov = residuals(sample(term, member), mean, cov, standardized)
    elif isinstance(term, SemLikelihood) and term.moments is not None and term.moments.means is None:
        mean = None
    names = list(form.observed)
    return Moments(cov=pd.DataFrame(cov, names, names), means=None if mean is None else pd.Series(mean, names))
