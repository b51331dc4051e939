"""Sampling weights: one for each independent unit, scaled so that they add up to the number of units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pysem.data.rows import Rows
from pysem.errors import DataError


def _of_units(rows: Rows, by_subject: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each series, and those of the units with data."""
    table, answered = rows.table, rows.seen.any(axis=1)
    column, given = table.options.weights, table.weights
    if len(negative := np.flatnonzero(given < 0)):
        raise DataError(
            f"The weight {column!r} is {given[negative[0]]:g} in {table.place(negative[0])}, but cannot be negative. "
            "If that marks a missing value, pass it in `missing`."
        )
    unit = table.subject[rows.source] if by_subject else rows.series
    values = pd.Series(given[rows.source]).groupby(unit)
    low, high = values.transform("min").to_numpy(), values.transform("max").to_numpy()
    if len(lacking := np.flatnonzero(answered & np.isnan(low))):
        raise DataError(
            f"The weight {column!r} is missing in {rows.place(lacking[0])}. Supply it, or leave those data out."
        )
    if len(varying := np.flatnonzero(answered & (high > low * (1 + 1e-9)))):
        row = varying[0]
        raise DataError(
            f"The weight {column!r} varies from {low[row]:g} to {high[row]:g} in the rows"
            f"{table.whose(rows.source[row]) or ' of the series'}. In a time series, or with random effects, a "
            "subject has one weight. Use the subject's own."
        )
    return np.nan_to_num(low[rows.starts[:-1]]), low[answered][np.unique(unit[answered], return_index=True)[1]]


def with_weights(parts: Sequence[Rows], by_subject: Sequence[bool]) -> list[Rows]:
    """The rows of all of a model's groups, which are scaled together."""
    if len(weighted := {rows.table.options.weights is not None for rows in parts}) > 1:
        raise DataError("Some groups have `weights` and others have none. Give all of them weights.")
    if weighted != {True}:
        return list(parts)
    by_series, by_unit = zip(*map(_of_units, parts, by_subject), strict=True)
    if not len(units := np.concatenate(by_unit)):
        return list(parts)
    if not units.any():
        raise DataError(f"Every weight in column {parts[0].table.options.weights!r} is 0.")
    return [replace(rows, weights=weights / units.mean()) for rows, weights in zip(parts, by_series, strict=True)]
