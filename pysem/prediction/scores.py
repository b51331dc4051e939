"""Kalman, smoothed and factor scores."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import DataError, listing
from pysem.models.base import GroupLikelihood
from pysem.models.latent_gaussian.states import moments_of
from pysem.models.linear.states import standard_deviation
from pysem.objectives.ml import Likelihood
from pysem.prediction.layout import Layout, input_layout
from pysem.prediction.requests import at_times
from pysem.prediction.residuals import residual_checks


def _states(kind: str, part: str, doc: str) -> Any:
    def compute(self: "Scores") -> Any:
        names = [moments.latent.names for moments in self._moments]
        means, covs = zip(*(moments.shown(getattr(moments, kind)) for moments in self._moments), strict=True)
        if part == "cov":
            return self._layout.array(covs, names)[0]
        sds = [standard_deviation(np.diagonal(cov, axis1=1, axis2=2)) for cov in covs]
        return self._layout.frame(means if part == "mean" else sds, names)

    compute.__doc__ = doc
    return cached_property(compute)


def _outputs(kind: str, value: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray], doc: str) -> Any:
    def compute(self: "Scores") -> pd.DataFrame:
        parts = [value(m.term.rows.y, *m.outputs(getattr(m, kind))) for m in self._moments]
        return self._layout.frame(parts, [moments.term.form.observed for moments in self._moments])

    compute.__doc__ = doc
    return cached_property(compute)


def standardized(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Prediction errors over their standard deviations; NaN where the cell is missing or its prediction is diffuse."""
    return (y - mean) / standard_deviation(np.where((variance > 0) & (variance < np.inf), variance, np.nan))


class Scores(Tabular):
    """The states of every row. Each table is made when first asked for.

    In an SEM the states are the latent variables: `filtered` and `smoothed` are both the regression factor scores.
    A standard deviation is infinite while a diffuse state is unresolved. That of a fit does not include the
    uncertainty of the estimates.
    """

    def __init__(self, moments: Sequence[Any], layout: Layout) -> None:
        self._moments, self._layout = moments, layout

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
        "predicted", lambda y, _, variance: standard_deviation(variance), "With the measurement error included."
    )
    standardized_innovations = _outputs("predicted", standardized, "(y - predicted_y) / predicted_y_sd.")

    def _set_smoothed(self, mean: np.ndarray, sd: np.ndarray) -> None:
        names = list(dict.fromkeys(name for moments in self._moments for name in moments.latent.names))
        self.smoothed, self.smoothed_sd = (pd.DataFrame(x.copy(), self._layout.index, names) for x in (mean, sd))

    def residual_checks(self, lags: int | None = None) -> pd.DataFrame:
        """Ljung-Box and Jarque-Bera tests of each column's standardised innovations, pooled over subjects."""
        columns: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        offset = 0
        for moments in self._moments:
            rows = moments.term.rows
            z = standardized(rows.y, *moments.outputs(moments.predicted))
            for name, values in zip(moments.term.form.observed, z.T, strict=True):
                columns.setdefault(name, []).append((values, rows.series + offset))
            offset += len(rows.starts)
        pooled = {name: tuple(map(np.concatenate, zip(*parts, strict=True))) for name, parts in columns.items()}
        return residual_checks(pooled, lags)

    def _title(self) -> str:
        names = dict.fromkeys(name for moments in self._moments for name in moments.latent.names)
        return f"Scores of {listing(names) or 'no latent variable'} in {len(self._layout.index)} rows. Smoothed:"

    def _table(self) -> pd.DataFrame:
        return self.smoothed


def need_raw_data(likelihood: Likelihood) -> None:
    for term in likelihood.terms:
        if term.rows.table.options._moments is not None:
            raise DataError(f"Scores need raw data, but model {term.roles.model!r} has only a covariance matrix.")


def scored_rows(likelihood: Likelihood, times: Any) -> tuple[Sequence[GroupLikelihood], Layout]:
    """The terms, with any `times` added, and where the rows to be shown are."""
    need_raw_data(likelihood)
    return (
        (likelihood.terms, input_layout(likelihood, likelihood.terms)) if times is None else at_times(likelihood, times)
    )


def scores(likelihood: Likelihood, theta: np.ndarray, times: Any = None) -> Scores:
    """For the input's rows or, if given, at `times`."""
    terms, layout = scored_rows(likelihood, times)
    return Scores([moments_of(term, theta) for term in terms], layout)
