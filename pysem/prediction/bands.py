"""What the matrices say, at many values of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import EstimationError, SpecificationError, quietly, warn
from pysem.prediction.dynamics import Dynamics
from pysem.structure import Structure


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Bands(Tabular):
    """Lagged effects or impulse responses with pointwise bands, from draws of the parameters.

    Each table has a row for each time, and columns (from, to).

    Attributes
    ----------
    mean : DataFrame
        The mean of the draws.
    median : DataFrame
        The median of the draws.
    lower : DataFrame
        The lower edge of the band.
    upper : DataFrame
        The upper edge of the band.
    draws : ndarray
        The draws themselves, with the axes (draw, time, column).
    level : float
        The coverage of the bands.

    Examples
    --------
    >>> bands = var_fit.lagged_effects(3, draws=200)
    >>> bands.draws.shape
    (200, 3, 4)
    >>> bands.upper["stress", "cheerful"].round(1).to_dict()
    {1: -0.2, 2: -0.1, 3: -0.1}
    """

    mean: pd.DataFrame
    median: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    draws: np.ndarray
    level: float

    def _title(self) -> str:
        what = "Impulse responses" if self.mean.index.name == "time" else "Lagged effects"
        return f"{what} with {100 * self.level:g}% bands"

    def _table(self) -> pd.DataFrame:
        statistics = ("median", "lower", "upper")
        parts = {(*pair, name): getattr(self, name)[pair] for pair in self.mean for name in statistics}
        return pd.DataFrame(parts).rename_axis(columns=["from", "to", None])


def bands(
    structure: Structure,
    thetas: np.ndarray,
    group: str | None,
    covariates: Any,
    level: float,
    read: Callable[[Dynamics], Any],
) -> Bands:
    """The pointwise quantiles of a table that is `read` off the dynamics at each row of `thetas`."""
    frames, errors, covariates = [], [], structure.checked_at(covariates)
    for theta in thetas:
        try:
            frames.append(read(Dynamics(structure, theta, group, covariates)))
        except EstimationError as error:
            errors.append(error)
    if not frames:
        raise errors[0]
    if errors:
        warn(f"{len(errors)} of {len(thetas)} draws are left out of the bands. In the first: {errors[0]}")
    draws = np.array([frame.to_numpy() for frame in frames])
    parts = draws.mean(axis=0), *np.quantile(draws, [0.5, 0.5 - level / 2, 0.5 + level / 2], axis=0)
    mean, median, lower, upper = (pd.DataFrame(part, frames[0].index, frames[0].columns) for part in parts)
    return Bands(mean=mean, median=median, lower=lower, upper=upper, draws=draws, level=level)


def named_matrices(
    structure: Structure,
    group: str | None,
    covariates: Mapping[str, float] | None,
    value: Callable[[Any, str], np.ndarray],
) -> dict[str, pd.DataFrame]:
    """The `value` of each matrix and algebra of a model, by name, but for those that need more than `covariates`."""
    if group is not None and group not in structure.scopes:
        structure.member(group)  # refuses it
    scope, found = structure.scopes[structure.tree.name if group is None else group], {}
    given = structure.checked_at(covariates)
    for name in dict.fromkeys(scope.visible()):
        home, part = scope.find(name) or (scope, scope.tree.named[name])
        node = structure.resolver.part(home, part)
        if all(column in given for column in node.columns):
            with quietly():  # the covariates have been warned of
                values = value(node, repr(name))
            found[name] = pd.DataFrame(values, getattr(part, "rows", None), getattr(part, "cols", None))
    if not found:
        raise SpecificationError(
            f"Model {scope.name!r} has no matrices of its own. Name one of its groups, with group=."
        )
    return found
