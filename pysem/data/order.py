"""Where a table's rows stand: in which series, in what order, and at what time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.data.table import Table, plain_label
from pysem.data.time.clock import Clock, make_clock
from pysem.data.time.reading import read_times
from pysem.data.time.snapping import snapped
from pysem.errors import DataError, warn

_ON_GRID = 1e-6  # of a step
_LISTED = 60  # lines
_LARGE, _STRAY = 1000, 0.004  # from so many answered rows, this share of them may lack a time


class Ordering(NamedTuple):
    """The rows that have a place, by series and then by time."""

    source: np.ndarray  # the table's rows
    fresh: np.ndarray  # bool: a series starts here
    time: np.ndarray  # in steps
    clock: Clock | None

    @property
    def series(self) -> np.ndarray:
        return np.cumsum(self.fresh) - 1

    @property
    def heads(self) -> np.ndarray:
        """For each row, the first of its series."""
        return np.flatnonzero(self.fresh)[self.series]

    @property
    def tied(self) -> np.ndarray:
        """Whether a row has the time of the one before."""
        return ~self.fresh & (np.diff(self.time, prepend=0.0) == 0)


def changes(*keys: np.ndarray) -> np.ndarray:
    """Where any key differs from the row before; true at the first row."""
    out = np.zeros(len(keys[0]), bool)
    out[0] = True
    for key in keys:
        out[1:] |= key[1:] != key[:-1]
    return out


def _lacking(table: Table, rows: np.ndarray, column: str | None, what: str) -> str:
    """Where a column that places the rows is missing, and what to do."""
    lines, sheet = table.lines(rows) if len(rows) <= _LISTED else None, table.options._sheet
    advice = "Fill it in, or drop the row."
    if lines and sheet:
        advice = f"Fill it in, or pass skip={sorted([*sheet.skipped, *lines])} to Data."
    if what != "time":
        advice += f" If it is only written where it changes, pass fill={{{column!r}: 'hold'}}."
    elif table.options.restart:
        advice += " If every occasion has a row, in order, you need no `time`."
    more = f", and in {len(rows) - 1:,} more" if len(rows) > 1 else ""
    return f"The {what} column {column!r} is missing in {table.place(rows[0])}{more}. {advice}"


def _refuse_missing(table: Table, lacking: np.ndarray, column: str | None, what: str) -> None:
    if lacking.any():
        raise DataError(_lacking(table, np.flatnonzero(lacking), column, what))


def _ordered_codes(table: Table, column: str) -> np.ndarray:
    """Codes that put each subject's days in order: by value if they have an order, else as they appear."""
    codes, raw = table.codes(column), table.raw(column)
    if raw.dtype.kind in "fiuMm" or isinstance(raw.dtype, pd.PeriodDtype) or getattr(raw.dtype, "ordered", False):
        return np.where(codes < 0, -1, pd.factorize(raw, sort=True)[0])
    if raw.dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return np.where(codes < 0, -1, pd.factorize(raw.astype(str), sort=True)[0])
    return np.where(codes < 0, -1, pd.factorize(table.subject * (codes.max() + 1) + codes)[0])


def _days(table: Table, needed: np.ndarray) -> np.ndarray:
    """A code for each combination of the `restart` columns, of which the first changes slowest; -1 if one lacks."""
    day = np.zeros(len(table), np.intp)
    for column in table.options._restarts:
        codes = _ordered_codes(table, column)
        _refuse_missing(table, needed & (codes < 0), column, "restart")
        joined = np.unique(day * (codes.max() + 1) + codes, return_inverse=True)[1]
        day = np.where((day < 0) | (codes < 0), -1, joined)
    return day


def _order(table: Table, subject: np.ndarray, day: np.ndarray, time: np.ndarray, dated: bool) -> np.ndarray:
    """By subject and time; by subject, day and time if the clock starts again each day."""
    order = np.lexsort((time, subject))
    if dated or table.options.restart is None:
        return order
    by_day = np.lexsort((time, day, subject))
    runs, moments = changes(subject[order], day[order]), changes(subject[order], time[order])
    if (runs & ~moments).any():  # two days share a time
        return by_day
    if len(order) >= 3 * runs.sum() or runs.sum() == changes(subject[by_day], day[by_day]).sum():
        return order
    if (order == np.argsort(subject, kind="stable")).all():
        options = table.options
        raise DataError(
            f"In order of {options.time!r}, the values of {options._restart_words} keep recurring. If time starts "
            f"again with each {options._restart_words}, sort the rows by that column first. If it runs on, give each "
            "stretch a value of its own."
        )
    return by_day


def place(table: Table, answered: np.ndarray, timed: bool, discrete: bool, restarts: bool = True) -> Ordering:
    """Unless `timed`, the rows of a series are consecutive occasions. The `answered` rows must have a place."""
    options = table.options
    time, clock = np.arange(len(table), dtype=float), None
    if options.time is not None and timed:
        raw = table.raw(options.time)
        void = table.impossible(raw)
        times = read_times(raw.mask(void) if void.any() else raw, options.time)
        times = times.mask(np.isinf(times)) if times.dtype.kind == "f" else times
        step = 1 if options.snap and options.step is None and times.dtype.kind == "f" else options.step
        clock = make_clock(raw, times, step, options.time, discrete or (options.snap and step is None))
        time = clock.numbers(times)
    _refuse_missing(table, answered & (table.subject < 0), options.subject, "subject")
    day = _days(table, answered) if restarts else np.zeros(len(table), np.intp)
    untimed = answered & np.isnan(time)
    if 0 < untimed.sum() <= _STRAY * answered.sum() >= _STRAY * _LARGE:
        warn(f"Rows with data are left out. {_lacking(table, np.flatnonzero(untimed), options.time, 'time')}")
    else:
        _refuse_missing(table, untimed, options.time, "time")
    kept = np.flatnonzero((table.subject >= 0) & (day >= 0) & ~np.isnan(time))
    if not len(kept):
        raise DataError(f"No row of the data of model {table.groups[0]!r} has both a subject and a time.")
    order = kept[_order(table, table.subject[kept], day[kept], time[kept], clock is None or clock.dated)]
    placed = Ordering(order, changes(table.subject[order], day[order]), time[order], clock)
    if clock is None:
        return placed._replace(time=np.arange(len(order), dtype=float) - placed.heads)
    if not options.snap:
        return placed
    clock = snapped(clock, raw, order, np.cumsum(changes(table.subject[order])) - 1, placed.series)
    time = clock.placed(raw)[1][order]
    return placed._replace(time=time[placed.heads] + np.round(time - time[placed.heads]), clock=clock)


def shown_time(table: Table, row: int) -> str:
    return str(plain_label(table.raw(str(table.options.time)).iloc[row]))


def on_grid(table: Table, placed: Ordering) -> Ordering:
    """With time counted in whole steps from each series' first."""
    assert placed.clock is not None
    raw, first, clock = table.raw(str(table.options.time)), placed.heads, placed.clock
    if clock.moves is not None:
        return placed._replace(time=np.round(placed.time - placed.time[first]))
    for clock in filter(None, (placed.clock.by_wall_clock(), placed.clock)):
        time = clock.numbers(clock.read(raw))[placed.source]
        steps = time - time[first]
        off = np.abs(steps - np.round(steps)) > _ON_GRID + 4e-16 * np.abs(time)
        if not off.any():
            return placed._replace(time=np.round(steps), clock=clock)
    if clock.by_wall_clock() and np.allclose(np.abs(steps - np.round(steps))[off], pd.Timedelta(hours=1) / clock.step):
        # Daily times that were local, and are now in another zone, move by an hour when the clocks change.
        moves = np.zeros(len(table))
        moves[placed.source] = np.round(steps) - steps
        return placed._replace(time=np.round(steps), clock=clock.moved(moves))
    row = int(off.argmax())
    raise DataError(
        f"Time {shown_time(table, placed.source[row])} in {table.place(placed.source[row])} is {steps[row]:.8g} steps "
        f"of {clock.unit} after the series' first row, which is off the grid of discrete time. Pass snap=True to Data "
        "to move each time to the nearest step, or pass another `step`. For irregular times use ContinuousStateSpace."
    )
