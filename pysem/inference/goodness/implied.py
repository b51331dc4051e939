"""The moments that a model implies for a group's rows taken together, beside the sample's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.inference.solution import Solution
from pysem.protocols import SampleMoments


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Moments(Tabular):
    """Covariances and means of the observed columns, as `Fit.implied_moments` and `Fit.residuals` return them.

    Attributes
    ----------
    cov : DataFrame
        The covariances.
    means : Series or None
        The means. They are None for a covariance matrix that came without them.

    Examples
    --------
    >>> fit.implied_moments().means[["x1", "x2"]].round(2).to_dict()
    {'x1': -0.04, 'x2': -0.05}
    """

    cov: pd.DataFrame
    means: pd.Series | None

    def _title(self) -> str:
        return "Covariances" if self.means is None else "Covariances, and means in the last row"

    def _table(self) -> pd.DataFrame:
        return self.cov if self.means is None else pd.concat([self.cov, self.means.to_frame("(means)").T])


def residuals(
    observed: SampleMoments, mean: np.ndarray, cov: np.ndarray, standardized: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """The sample's moments less the model's; if `standardized`, in the sample's standard deviations."""
    sd = np.sqrt(np.diag(observed.cov)) if standardized else np.ones(len(cov))
    return None if observed.mean is None else (observed.mean - mean) / sd, (observed.cov - cov) / np.outer(sd, sd)


def moments_of(solution: Solution, group: str | None, residual: bool, standardized: bool = False) -> Moments:
    """See Fit.implied_moments and Fit.residuals."""
    terms = solution.moment_terms("implied moments of a row")
    form, member = solution.structure.member(group)
    term = next(term for term in terms if term.form is form)
    mean: np.ndarray | None
    mean, cov = term.implied(member, solution.theta)
    if residual:
        mean, cov = residuals(term.sample(member), mean, cov, standardized)
    elif term.moments is not None and term.moments.means is None:
        mean = None
    names = list(form.observed)
    return Moments(cov=pd.DataFrame(cov, names, names), means=None if mean is None else pd.Series(mean, names))
