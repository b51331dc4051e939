"""A table's rows in the order that the filter visits them: by series, then by time, with skipped occasions put in."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pysem.data.clock import Clock, make_clock, read_times
from pysem.data.events import event_values
from pysem.data.table import Table, plain_label
from pysem.errors import DataError, warn

Timing = Literal["none", "discrete", "continuous"]

_ON_GRID = 1e-6  # of a step
_SHORT_GAP = 4  # up to this many skipped occasions get a row each; a longer gap is one row of many steps
_MAX_ROWS = 50_000_000


@dataclass(frozen=True, eq=False)
class Rows:
    """Each array has an entry per row."""

    table: Table
    clock: Clock | None
    source: np.ndarray  # the table's row; for a skipped occasion, the row that follows it
    skipped: np.ndarray  # bool: not in the table
    y: np.ndarray  # (n_row, n_obs)
    columns: dict[str, np.ndarray]  # definition variables, after `fill`; NaN where still missing
    time: np.ndarray  # in steps; in discrete time, since the series' first row
    starts: np.ndarray  # (n_series + 1,) each series' first row, then n_row

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def group(self) -> np.ndarray:
        return self.table.group[self.source]

    @cached_property
    def series(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    @cached_property
    def seen(self) -> np.ndarray:
        """(n_row, n_obs) which cells are observed."""
        return ~np.isnan(self.y)

    @cached_property
    def interval(self) -> np.ndarray:
        """Time since the row before; 0 at a series' first row."""
        interval = np.diff(self.time, prepend=0.0)
        interval[self.starts[:-1]] = 0.0
        return interval

    @cached_property
    def stops(self) -> np.ndarray:
        """(n_series,) the row after each series' last observation."""
        after = np.where(self.seen.any(axis=1), np.arange(1, len(self) + 1), 0)
        return np.maximum(np.maximum.reduceat(after, self.starts[:-1]), self.starts[:-1])

    @cached_property
    def with_data(self) -> np.ndarray:
        """The subjects that have an observed cell, by the table's numbers. The others are no subjects."""
        return np.unique(self.table.subject[self.source[self.seen.any(axis=1)]])

    def place(self, row: int) -> str:
        """A row in the user's terms."""
        return ("the skipped occasion before " if self.skipped[row] else "") + self.table.place(self.source[row])

    @property
    def requested(self) -> np.ndarray:
        """(n_row, n_obs) the cells that come from a forecast's request."""
        return self.seen & self.skipped[:, None]

    def in_input_order(self, values: np.ndarray) -> np.ndarray:
        """Per-row values by the table's rows; NaN for a row that has no place in time."""
        out = np.full((len(self.table), *values.shape[1:]), np.nan)
        out[self.source[~self.skipped]] = values[~self.skipped]
        return out


def _refuse_missing(table: Table, absent: np.ndarray, used: np.ndarray, column: str | None, what: str) -> None:
    if (lacking := absent & used).any():
        row = int(lacking.argmax())
        raise DataError(f"The {what} column {column!r} is missing in {table.place(row)}. Fill it in, or drop the row.")


def _changes(*keys: np.ndarray) -> np.ndarray:
    """Where any key differs from the row before; true at the first row."""
    out = np.zeros(len(keys[0]), bool)
    out[0] = True
    for key in keys:
        out[1:] |= key[1:] != key[:-1]
    return out


def _days(table: Table, column: str) -> np.ndarray:
    """Codes that put each subject's days in order: by value if they have an order, else as they appear."""
    codes, raw = table.codes(column), table.raw(column)
    if raw.dtype.kind in "fiuMm" or isinstance(raw.dtype, pd.PeriodDtype) or getattr(raw.dtype, "ordered", False):
        return np.where(codes < 0, -1, pd.factorize(raw, sort=True)[0])
    if raw.dropna().astype(str).str.match(r"\d{4}-\d\d-\d\d").all():
        return np.where(codes < 0, -1, pd.factorize(raw.astype(str), sort=True)[0])
    return np.where(codes < 0, -1, pd.factorize(table.subject * (codes.max() + 1) + codes)[0])


def _order(table: Table, subject: np.ndarray, day: np.ndarray, time: np.ndarray, dated: bool) -> np.ndarray:
    """By subject and time; by subject, day and time if the clock starts again each day."""
    order = np.lexsort((time, subject))
    if dated or table.options.restart is None:
        return order
    by_day = np.lexsort((time, day, subject))
    runs, moments = _changes(subject[order], day[order]), _changes(subject[order], time[order])
    if (runs & ~moments).any():  # two days share a time
        return by_day
    if len(order) >= 3 * runs.sum() or runs.sum() == _changes(subject[by_day], day[by_day]).sum():
        return order
    if (order == np.argsort(subject, kind="stable")).all():
        options = table.options
        raise DataError(
            f"In order of {options.time!r}, the values of {options.restart!r} keep recurring. If time starts again "
            f"with each {options.restart!r}, sort the rows by that column first. If it runs on, give each stretch a "
            f"value of {options.restart!r} of its own."
        )
    return by_day


def _on_grid(rows: Rows, raw: pd.Series) -> Rows:
    """The rows with time counted in whole steps from each series' first."""
    assert rows.clock is not None
    table, first = rows.table, rows.starts[rows.series]
    for clock in filter(None, (rows.clock.by_wall_clock(), rows.clock)):
        time = clock.numbers(clock.read(raw))[rows.source]
        steps = time - time[first]
        off = np.abs(steps - np.round(steps)) > _ON_GRID + 4e-16 * np.abs(time)
        if not off.any():
            break
    if off.any():
        row = int(off.argmax())
        raise DataError(
            f"Time {_shown_time(rows, row)} in {rows.place(row)} is {steps[row]:.8g} steps of {clock.unit} after the "
            "series' first row, which is off the grid of discrete time. Use ContinuousStateSpace for irregular "
            f"times, or round column {table.options.time!r} to its occasions, or pass another `step`."
        )
    rows = replace(rows, clock=clock, time=np.round(steps))
    if (repeated := (rows.interval == 0) & (first != np.arange(len(rows)))).any():
        row = int(repeated.argmax())
        ask = "Was a subject column forgotten? Pass it as `subject`" if table.options.subject is None else (
            "Is `subject` the right column? If time starts again each day, pass the day as `restart`"
        )  # fmt: skip
        raise DataError(
            f"Time {_shown_time(rows, row)} occurs twice, in {rows.place(row - 1)} and {rows.place(row)}, but "
            f"discrete time has one row for each occasion. {ask} to Data."
        )
    if table.options.step is None and (spacing := np.gcd.reduce(rows.interval.astype(np.int64))) > 1:
        warn(
            f"The times in column {table.options.time!r} are all multiples of {spacing} apart, so {spacing - 1} of "
            f"every {spacing} occasions count as missing. If one step is {spacing}, pass step={spacing} to Data; if "
            "not, step=1."
        )
    return rows


def _shown_time(rows: Rows, row: int) -> str:
    assert rows.table.options.time is not None
    return str(plain_label(rows.table.raw(rows.table.options.time).iloc[rows.source[row]]))


def _with_skipped(rows: Rows, every: bool) -> Rows:
    """The rows with empty ones for the skipped occasions: all of them if `every`, else just the last of a long gap."""
    gaps = np.maximum(rows.interval - 1, 0)
    if not gaps.any():
        return rows
    if every and gaps.sum() > _MAX_ROWS:
        raise DataError(f"Column {rows.table.options.time!r} skips {gaps.sum():.0f} occasions. Is `step` right?")
    counts = 1 + np.where(every | (gaps <= _SHORT_GAP), gaps, 1).astype(np.int64)
    ends = np.cumsum(counts)
    old = np.repeat(np.arange(len(rows)), counts)
    back = ends[old] - 1 - np.arange(len(old))  # steps before the row that the table has
    new = back > 0
    columns = {name: np.where(new, np.nan, values[old]) for name, values in rows.columns.items()}
    if rows.clock is not None and (name := rows.table.options.time) in columns:  # a skipped occasion's time is known
        columns[name] = rows.columns[name][old] - back * rows.clock.step
    y = np.where(new[:, None], np.nan, rows.y[old])
    starts = np.concatenate([[0], ends])[rows.starts]
    skipped = new | rows.skipped[old]
    return Rows(rows.table, rows.clock, rows.source[old], skipped, y, columns, rows.time[old] - back, starts)


def _filled(rows: Rows) -> Rows:
    columns = dict(rows.columns)
    for name in filter(rows.table.is_event, rows.columns):
        if rows.clock is None:
            raise DataError(f"The {name} needs a time series with a `time` column.")
        times, heads = rows.clock.read(rows.table.raw(str(rows.table.options.time))), rows.starts[rows.series]
        origin = (rows.clock.numbers(times)[rows.source] - rows.time)[heads]
        columns[name] = event_values(name, rows.clock, times, origin + rows.time)
    for name, fill in rows.table.options._fill.items():
        if name in columns and fill == "hold":
            columns[name] = pd.Series(columns[name]).groupby(rows.table.subject[rows.source]).ffill().to_numpy()
        elif name in columns:
            columns[name] = np.where(np.isnan(columns[name]), fill, columns[name])
    return replace(rows, columns=columns)


def with_rows(
    rows: Rows,
    series: np.ndarray,
    time: np.ndarray,
    values: dict[str, np.ndarray],
    timing: Timing,
    drivers: Collection[str],
) -> tuple[Rows, np.ndarray]:
    """The rows with an empty one at each (series, time) that has none yet, and the row that each of those now has.

    `values` gives definition variables for the new rows. No time may come before its series' first.
    """
    real = np.flatnonzero(~rows.skipped)
    keys = np.concatenate([rows.series[real], series]), np.concatenate([rows.time[real], time])
    order = np.lexsort(keys[::-1])  # stable, so a new row follows any that it ties with
    order = order[(order < len(real)) | _changes(keys[0][order], keys[1][order])]

    def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([old[real], new])[order]

    blank = np.full(len(series), np.nan)
    merged = Rows(
        rows.table,
        rows.clock,
        source=joined(rows.source, rows.source[rows.starts[series + 1] - 1]),
        skipped=order >= len(real),
        y=joined(rows.y, blank[:, None] * np.ones(rows.y.shape[1])),
        columns={name: joined(column, values.get(name, blank)) for name, column in rows.columns.items()},
        time=keys[1][order],
        starts=np.append(np.flatnonzero(_changes(keys[0][order])), len(order)),
    )
    merged = _filled(_with_skipped(merged, rows.table.options.time in drivers) if timing == "discrete" else merged)
    # Complex numbers sort by their real part, then by their imaginary one.
    return merged, np.searchsorted(merged.series + 1j * merged.time, series + 1j * time, side="right") - 1


def arrange(table: Table, y: np.ndarray, columns: Sequence[str], timing: Timing, every: bool = False) -> Rows:
    """Order the table's rows. `y` is its observed block; with `every`, each skipped occasion gets a row.

    With no timing, as in SEM, every row is a series of its own.
    """
    options = table.options
    values, read = np.full((len(table), len(columns)), np.nan), [not table.is_event(name) for name in columns]
    values[:, read] = table.numbers([name for name in columns if not table.is_event(name)], "a definition variable in")
    used = ~(np.isnan(y).all(axis=1) & np.isnan(values).all(axis=1))
    timed = options.time is not None and (timing != "none" or "hold" in options._fill.values())
    if timing == "continuous" and not timed:
        raise DataError(
            f"Model {table.groups[0]!r} is in continuous time, so it needs the time of each row. Pass that column "
            "as `time` to Data."
        )
    for data in table.datas:
        if timing != "none" and not timed and data._sheet and data._sheet.blank:
            raise DataError(data._sheet.blank)
    day, time, clock = np.zeros(len(table), np.intp), np.arange(len(table), dtype=float), None
    if options.restart is not None and timing != "none":
        day = _days(table, options.restart)
    if options.time is not None and timed:
        raw = table.raw(options.time)
        times = read_times(raw, options.time)
        if times.dtype.kind == "f" and (void := table.impossible(times) | np.isinf(times.to_numpy())).any():
            times = times.mask(void)
        clock = make_clock(raw, times, options.step, options.time, timing == "discrete")
        time = clock.numbers(times)
    # An empty row with no place in time is a skipped occasion. Without times, though, its position is its time.
    needed = used if timed or timing == "none" else np.ones(len(table), bool)
    _refuse_missing(table, table.subject < 0, needed, options.subject, "subject")
    _refuse_missing(table, day < 0, needed, options.restart, "restart")
    _refuse_missing(table, np.isnan(time), needed, options.time, "time")
    kept = np.flatnonzero((table.subject >= 0) & (day >= 0) & ~np.isnan(time))
    if not len(kept):
        raise DataError(f"No row of the data of model {table.groups[0]!r} has both a subject and a time.")
    order = kept[_order(table, table.subject[kept], day[kept], time[kept], clock is None or clock.dated)]
    fresh = np.ones(len(order), bool) if timing == "none" else _changes(table.subject[order], day[order])
    starts = np.append(np.flatnonzero(fresh), len(order))
    by_name = {name: values[order, j] for j, name in enumerate(columns)}
    ordered_time = time[order] if timed else np.arange(len(order), dtype=float) - starts[np.cumsum(fresh) - 1]
    rows = Rows(table, clock, order, np.zeros(len(order), bool), y[order], by_name, ordered_time, starts)
    if timed and timing == "discrete":
        rows = _with_skipped(_on_grid(rows, raw), every)
    return _filled(rows)
