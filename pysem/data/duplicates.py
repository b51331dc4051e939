"""Rows that fall on one occasion."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.data.order import Ordering, shown_time
from pysem.data.table import Table, plain_label
from pysem.errors import DataError, warn

_MOST_WAVES = 12
_KEPT = {"first": "the first", "last": "the last", "mean": "their mean"}


class Merged(NamedTuple):
    """One row for each occasion, with its observed block and its definition variables."""

    placed: Ordering
    y: np.ndarray
    values: np.ndarray
    notes: list[str]


def _wave_column(table: Table, placed: Ordering, occasion: np.ndarray) -> str | None:
    """A column of few values that changes seldom, and tells all the tied rows apart."""
    for column in table.options._frame.columns if table.options._frame.columns.is_unique else ():
        if all(column in data._frame for data in table.datas):
            codes = pd.factorize(table.raw(column).astype(str))[0]
            apart = not pd.DataFrame({"occasion": occasion, "code": codes[placed.source]}).duplicated().any()
            if apart and codes.max() < _MOST_WAVES and np.mean(np.diff(codes) != 0) < 0.3:
                return str(column)
    return None


def _refusal(table: Table, placed: Ordering, occasion: np.ndarray, pair: np.ndarray, n_extra: int) -> DataError:
    options, (first, second) = table.options, placed.source[pair]
    day = " and ".join(f"{name} {plain_label(table.raw(name).iloc[first])}" for name in options._restarts)
    what = f"Time {shown_time(table, second)} {'falls on a step that ' if options.snap else ''}occurs twice"
    what += f"{f' on {day}' if day else ''}, in {table.place(first)} and {table.place(second)}"
    advice = []
    if options.subject is None:
        advice.append("Was a subject column forgotten? Pass it as `subject` to Data.")
    elif (wave := _wave_column(table, placed, occasion)) is not None:
        columns = [wave, *options._restarts] if options.restart else wave
        advice.append(f"If time starts again with each {wave!r}, pass restart={columns!r} to Data.")
    elif n_extra > 0.2 * len(occasion) and not options.snap:
        advice.append(
            "If the days start again in each wave, pass both columns to Data, as in restart=['wave', 'day']."
            if options.restart
            else "Is `subject` the right column? If time starts again each day, pass the day as `restart` to Data."
        )
    advice.append("If they are two answers to one prompt, pass duplicates='first', 'last' or 'mean' to Data.")
    if options.snap:
        advice.append("A shorter `step` may keep them apart.")
    count = f" ({n_extra:,} rows are extra)" if n_extra > 1 else ""
    return DataError(f"{what}, but discrete time has one row for each occasion{count}. {' '.join(advice)}")


def merged(table: Table, placed: Ordering, y: np.ndarray, values: np.ndarray) -> Merged:
    """As `duplicates` says. A row with no observed value gives way to any that has one. `y` and `values` are placed."""
    how, tied = table.options.duplicates, placed.tied
    if not tied.any():
        return Merged(placed, y, values, ["No two rows fall on one occasion."] if how else [])
    occasion, answered = np.cumsum(~tied) - 1, ~np.isnan(y).all(axis=1)
    position = np.arange(len(y)) * (-1 if how == "last" else 1)
    kept = np.lexsort((position, ~answered, occasion))[~tied]
    inputs = pd.DataFrame(values).groupby(occasion)
    if how is None:
        differ = (inputs.min() < inputs.max()).any(axis=1).to_numpy()[occasion]
        if len(extra := np.setdiff1d(np.flatnonzero(answered | differ | ~answered.any()), kept)):
            raise _refusal(table, placed, occasion, np.sort([kept[occasion[extra[0]]], extra[0]]), len(extra))
    if how == "mean":
        y, values = pd.DataFrame(y).groupby(occasion).mean().to_numpy(), inputs.mean().to_numpy()
    else:
        spare = inputs.last() if how == "last" else inputs.first()
        y, values = y[kept], np.where(np.isnan(values[kept]), spare, values[kept])
    counts = np.bincount(occasion, answered).astype(int)
    n_shared, n_rows, notes = np.count_nonzero(counts > 1), counts[counts > 1].sum(), []
    if n_shared:
        occasions = f"{n_shared:,} occasion{'s' if n_shared > 1 else ''}"
        notes.append(f"{n_rows:,} rows with data are duplicates on {occasions}; of each, {_KEPT[str(how)]} is used.")
    if n_empty := len(occasion) - len(kept) - (n_rows - n_shared):
        notes.append(f"Left out: {n_empty:,} duplicate row{'s' if n_empty > 1 else ''} with no observed value.")
    if n_shared > 0.3 * np.count_nonzero(counts) > 3 and not table.options.snap:
        warn(
            f"{n_shared:,} of {np.count_nonzero(counts):,} occasions have several rows, which `duplicates` makes one. "
            "If time starts again with each day or wave, pass those columns as `restart` to Data."
        )
    return Merged(Ordering(placed.source[kept], placed.fresh[~tied], placed.time[kept], placed.clock), y, values, notes)
