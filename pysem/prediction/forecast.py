"""Forecasts with intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import DataError, SpecificationError, listing
from pysem.families.predictive import Component, predicted, standard_deviation, state_covariances
from pysem.objectives.ml import Likelihood
from pysem.prediction.layout import Layout
from pysem.prediction.requests import (
    as_frame,
    as_times,
    check_columns,
    check_size,
    dynamic_terms,
    requested,
    time_column,
    whom,
    with_groups,
)
from pysem.protocols import StateInference
from pysem.runtime.arguments import count


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Forecast(Tabular):
    """A forecast with intervals, as `Fit.forecast` and `Posterior.forecast` return it.

    The tables are indexed by group, subject and time, as far as there are such.

    Attributes
    ----------
    mean : DataFrame
        The expected value of each observed column.
    sd : DataFrame
        Its standard deviation, with the measurement error included.
    lower : DataFrame
        The lower end of its interval.
    upper : DataFrame
        The upper end of its interval.
    states : DataFrame
        The expected states.
    states_sd : DataFrame
        Their standard deviations.
    level : float
        The coverage of the intervals.
    states_cov : ndarray
        The covariances of the states, with the axes (row, state, state).

    Examples
    --------
    >>> ahead = nile.fit().forecast(2)
    >>> ahead.mean["flow"].round(1).to_dict(), ahead.sd["flow"].round(1).to_dict()
    ({1971: 798.4, 1972: 798.4}, {1971: 143.5, 1972: 148.6})
    """

    mean: pd.DataFrame  # of each observed column
    sd: pd.DataFrame  # with the measurement error included
    lower: pd.DataFrame
    upper: pd.DataFrame
    states: pd.DataFrame
    states_sd: pd.DataFrame
    level: float
    states_cov: np.ndarray  # (row, state, state)

    def _title(self) -> str:
        return f"Forecast with {100 * self.level:g}% intervals"

    def _table(self) -> pd.DataFrame:
        parts = {(c, part): getattr(self, part)[c] for c in self.mean for part in ("mean", "lower", "upper")}
        return pd.DataFrame({key: values.to_numpy() for key, values in parts.items()}, self.mean.index)


def _request(likelihood: Likelihood, term: StateInference, steps: int | None, times: Any, inputs: Any) -> pd.DataFrame:
    if isinstance(times, pd.DataFrame):
        table = as_frame(times, None)
        if time_column(term) not in table or len(more := as_frame(inputs, len(table))) != len(table):
            raise DataError(f"`times` needs a column {time_column(term)!r}, and `inputs` a row for each of its rows.")
        return with_groups(likelihood, table.assign(**more))
    listed = None if times is None else as_times(times)
    n = steps if listed is None else len(listed)
    request = with_groups(likelihood, as_frame(inputs, n or 1))
    by_series = request.groupby(list(whom(term.rows, request).values()) or np.zeros(len(request)), observed=True)
    each, lengths = by_series.cumcount(), by_series.size()
    if n is not None and (lengths != n).any():
        raise DataError(
            f"The forecast is for {n} times, but `inputs` has {lengths[lengths != n].iloc[0]} rows for a subject."
        )
    if listed is not None:
        request = request.assign(**{time_column(term): listed[each.to_numpy()]})
    return request


def future_rows(likelihood: Likelihood, steps: Any, times: Any, inputs: Any) -> tuple[list[Any], Layout]:
    """The terms with the rows of a forecast added, and where those are."""
    if steps is not None and times is not None:
        raise SpecificationError("Give either `steps` or `times`, not both.")
    steps = None if steps is None else count(steps, "steps")
    dynamic = dynamic_terms(likelihood, "forecasts")
    for term in dynamic if steps else ():
        check_size(term, steps or 0, "The forecast")
    requests = {term: _request(likelihood, term, steps, times, inputs) for term in dynamic}
    for request in requests.values():
        check_columns(request, list(requests), "The forecast")
    terms, layout = requested(likelihood, requests, future=True)
    for term, rows in zip(terms, layout.sources, strict=True):
        for column, values in term.family_values(term.parameters.probes[0]).items():
            distribution, node = term.form.distributions[column], term.form.values[column]
            if not node.columns or len(distribution.categories):
                continue
            if not (distribution.valid(*values[rows].T) | term.unknown.outputs[rows, column]).all():
                raise DataError(
                    f"The future {listing(map(repr, node.columns))} cannot be: an exposure is positive, and trials "
                    "are a whole number."
                )
        if term.unknown.outputs[rows].any():
            absent = [name for name, values in term.rows.columns.items() if np.isnan(values[rows]).any()]
            if not absent:  # the gap is in a row on the way there
                absent = [name for name, values in term.rows.columns.items() if np.isnan(values).any()]
            raise DataError(
                f"The forecast needs {listing(map(repr, absent))} at every time after the last observation. Pass the "
                f"future values, as in inputs={{{absent[0]!r}: [...]}}. To keep each subject's last value, pass "
                f"fill={{{absent[0]!r}: 'hold'}} to Data."
            )
    return terms, layout


def forecast_from(
    terms: Sequence[StateInference], layout: Layout, components: Sequence[Iterable[Component]], level: float
) -> Forecast:
    """From each term's mixture."""
    picked = [[part.picked(rows) for part in mixture] for rows, mixture in zip(layout.sources, components, strict=True)]
    parts = [predicted(term.form.distributions, mixture, level) for term, mixture in zip(terms, picked, strict=True)]
    layout = replace(layout, sources=[np.arange(len(rows)) for rows in layout.sources])
    names = [[term.form.observed for term in terms]] * 4 + [[term.state_names for term in terms]] * 2
    mean, variance, lower, upper, states, spread = map(layout.frame, zip(*parts, strict=True), names)
    sd, states_sd = variance.apply(standard_deviation), spread.apply(standard_deviation)
    cov = layout.array(list(map(state_covariances, picked)), names[-1])[0]
    return Forecast(
        mean=mean, sd=sd, lower=lower, upper=upper, states=states, states_sd=states_sd, states_cov=cov, level=level
    )


def forecast(likelihood: Likelihood, theta: np.ndarray, steps: Any, times: Any, inputs: Any, level: float) -> Forecast:
    """See Fit.forecast."""
    terms, layout = future_rows(likelihood, steps, times, inputs)
    return forecast_from(terms, layout, [term.forecast(theta) for term in terms], level)
