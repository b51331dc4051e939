"""Kalman, smoothed and factor scores."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import DataError, SpecificationError, listing
from pysem.families.predictive import standard_deviation
from pysem.objectives.ml import Likelihood
from pysem.prediction.bartlett import bartlett_scores
from pysem.prediction.layout import Layout, input_layout
from pysem.prediction.requests import at_times
from pysem.prediction.residuals import residual_checks
from pysem.protocols import StateEstimates, StateInference, all_offering


def _states(kind: str, part: str, doc: str) -> Any:
    def compute(self: "Scores") -> Any:
        names = [term.state_names for term in self._terms]
        means, covs = zip(*(estimates.states(kind) for estimates in self._estimates), strict=True)
        if part == "cov":
            return self._layout.array(covs, names)[0]
        sds = [standard_deviation(np.diagonal(cov, axis1=1, axis2=2)) for cov in covs]
        return self._layout.frame(means if part == "mean" else sds, names)

    compute.__doc__ = doc
    return cached_property(compute)


def _outputs(kind: str, value: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray], doc: str) -> Any:
    def compute(self: "Scores") -> pd.DataFrame:
        parts = [value(term.rows.y, *e.outputs(kind)) for term, e in zip(self._terms, self._estimates, strict=True)]
        return self._layout.frame(parts, [term.form.observed for term in self._terms])

    compute.__doc__ = doc
    return cached_property(compute)


def standardized(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Prediction errors over their standard deviations; NaN where the cell is missing or its prediction is diffuse."""
    return (y - mean) / standard_deviation(np.where((variance > 0) & (variance < np.inf), variance, np.nan))


class Scores(Tabular):
    """The states of every row, as `Fit.scores` and `Posterior.scores` return them.

    In an SEM the states are the latent variables, and `filtered` and `smoothed` are both the regression factor scores.
    A standard deviation is infinite while a diffuse state is unresolved. That of a fit does not include the uncertainty
    of the estimates. Each table is made when it is first asked for.

    Attributes
    ----------
    predicted : DataFrame
        The states given the earlier rows.
    filtered : DataFrame
        The states given the rows up to and including each.
    smoothed : DataFrame
        The states given the whole series.
    predicted_sd : DataFrame
        The standard deviations of `predicted`. There are also `filtered_sd` and `smoothed_sd`.
    predicted_cov : ndarray
        The covariances of `predicted`, with the axes (row, state, state). There are also `filtered_cov` and
        `smoothed_cov`.
    predicted_y : DataFrame
        The expected observations at `predicted`. There are also `filtered_y` and `smoothed_y`.
    predicted_y_sd : DataFrame
        The standard deviations of the observations around `predicted_y`, with the measurement error included.
    standardized_innovations : DataFrame
        The errors of prediction, `(y - predicted_y) / predicted_y_sd`.

    Examples
    --------
    >>> scores = nile.fit().scores()
    >>> scores.smoothed.head(2).round(1)
        level
    0  1111.7
    1  1110.9
    >>> fit.scores().bartlett.head(2).round(2)
          f
    0 -0.07
    1 -0.04
    """

    def __init__(
        self, terms: Sequence[StateInference], estimates: Sequence[StateEstimates], layout: Layout, theta: Any = None
    ) -> None:
        self._terms, self._estimates, self._layout, self._theta = terms, estimates, layout, theta
        self._names = list(dict.fromkeys(name for term in terms for name in term.state_names))

    predicted = _states("predicted", "mean", "The states given the earlier rows.")
    filtered = _states("filtered", "mean", "The states given the rows up to and including each.")
    smoothed = _states("smoothed", "mean", "The states given the whole series.")
    predicted_sd = _states("predicted", "sd", "The standard deviations of `predicted`.")
    filtered_sd = _states("filtered", "sd", "The standard deviations of `filtered`.")
    smoothed_sd = _states("smoothed", "sd", "The standard deviations of `smoothed`.")
    predicted_cov = _states("predicted", "cov", "The covariances of `predicted`: (row, state, state).")
    filtered_cov = _states("filtered", "cov", "The covariances of `filtered`: (row, state, state).")
    smoothed_cov = _states("smoothed", "cov", "The covariances of `smoothed`: (row, state, state).")
    predicted_y = _outputs("predicted", lambda y, mean, _: mean, "The expected observations at `predicted`.")
    filtered_y = _outputs("filtered", lambda y, mean, _: mean, "The expected observations at `filtered`.")
    smoothed_y = _outputs("smoothed", lambda y, mean, _: mean, "The expected observations at `smoothed`.")
    predicted_y_sd = _outputs(
        "predicted", lambda y, _, variance: standard_deviation(variance), "The sd, with the measurement error."
    )
    standardized_innovations = _outputs("predicted", standardized, "The errors of prediction, over their sd.")

    @cached_property
    def _bartlett(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        if self._theta is None:
            raise SpecificationError(
                "Bartlett scores are for the fit of an SEM with no random effects. Use `smoothed`."
            )
        found = (bartlett_scores(*pair, self._theta) for pair in zip(self._terms, self._estimates, strict=True))
        means, variances, names = zip(*found, strict=True)
        return self._layout.frame(means, names), self._layout.frame(list(map(standard_deviation, variances)), names)

    @property
    def bartlett(self) -> pd.DataFrame:
        """Bartlett's factor scores in an SEM. They are not shrunk to the mean, and are NaN without an indicator."""
        return self._bartlett[0]

    @property
    def bartlett_sd(self) -> pd.DataFrame:
        """The standard errors of `bartlett`."""
        return self._bartlett[1]

    def _set_smoothed(self, mean: np.ndarray, sd: np.ndarray) -> None:
        self.smoothed, self.smoothed_sd = (pd.DataFrame(x.copy(), self._layout.index, self._names) for x in (mean, sd))

    def residual_checks(self, lags: int | None = None) -> pd.DataFrame:
        """Test whether each column's standardised innovations are uncorrelated over time, and normal.

        The Ljung-Box and Jarque-Bera tests are pooled over subjects. A small `ljung_box_p` suggests that the model
        leaves out some of the dynamics.

        Parameters
        ----------
        lags : int, optional
            The number of lags in the Ljung-Box test. The default is ten, or fewer for short series.

        Returns
        -------
        DataFrame
            A row for each column, with `n`, `lags`, both tests and their p-values, `skew` and `kurtosis`.

        Examples
        --------
        >>> var_fit.scores().residual_checks()[["ljung_box_p", "jarque_bera_p"]].round(2)
                  ljung_box_p  jarque_bera_p
        cheerful         0.04           0.49
        stress           0.16           0.83
        """
        columns: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        offset = 0
        for term, estimates in zip(self._terms, self._estimates, strict=True):
            rows, z = term.rows, standardized(term.rows.y, *estimates.outputs("predicted"))
            for name, values in zip(term.form.observed, z.T, strict=True):
                columns.setdefault(name, []).append((values, rows.series + offset))
            offset += len(rows.starts)
        pooled = {name: tuple(map(np.concatenate, zip(*parts, strict=True))) for name, parts in columns.items()}
        return residual_checks(pooled, lags)

    def _title(self) -> str:
        return f"Scores of {listing(self._names) or 'no latent variable'} in {len(self._layout.index)} rows. Smoothed:"

    def _table(self) -> pd.DataFrame:
        return self.smoothed


def need_raw_data(likelihood: Likelihood) -> None:
    for term in likelihood.terms:
        if term.moments is not None:
            raise DataError(f"Scores need raw data, but model {term.roles.model!r} has only a covariance matrix.")


def scored_rows(likelihood: Likelihood, times: Any) -> tuple[Sequence[StateInference], Layout]:
    """The terms, with any `times` added, and where the rows to be shown are."""
    need_raw_data(likelihood)
    terms = all_offering(likelihood.terms, StateInference, "scores")
    return (terms, input_layout(likelihood, terms)) if times is None else at_times(likelihood, times)


def scores(likelihood: Likelihood, theta: np.ndarray, times: Any = None) -> Scores:
    """For the input's rows or, if given, at `times`."""
    terms, layout = scored_rows(likelihood, times)
    return Scores(terms, [term.estimate_states(theta) for term in terms], layout, theta)
