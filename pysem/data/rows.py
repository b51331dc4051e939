"""A table's rows in the order that the filter visits them: by series, then by time, with skipped occasions put in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pysem.data.duplicates import merged
from pysem.data.order import Ordering, changes, on_grid, place
from pysem.data.table import Table
from pysem.data.time.clock import Clock
from pysem.data.time.events import event_values
from pysem.data.time.snapping import note_of_moves
from pysem.errors import DataError, warn

Timing = Literal["none", "discrete", "continuous"]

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
    notes: Sequence[str] = ()  # on the rows that were moved, merged or left out
    steady: Mapping[str, np.ndarray] = field(default_factory=dict)  # (n_series,) inputs that never change in a series
    implied: Mapping[str, np.ndarray] = field(default_factory=dict)  # bool: where one of those had been missing
    weights: np.ndarray | None = None  # (n_series,) sampling weights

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

    @property
    def row_weights(self) -> np.ndarray:
        """Ones, if there are no sampling weights."""
        return np.ones(len(self)) if self.weights is None else self.weights[self.series]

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
    time = rows.time[old] - back
    return replace(rows, source=rows.source[old], skipped=skipped, y=y, columns=columns, time=time, starts=starts)


def _filled(rows: Rows) -> Rows:
    columns = dict(rows.columns)
    for name in filter(rows.table.is_event, rows.columns):
        if rows.clock is None:
            raise DataError(f"The {name} needs a time series with a `time` column.")
        times, numbers = rows.clock.placed(rows.table.raw(str(rows.table.options.time)))
        origin = (numbers[rows.source] - rows.time)[rows.starts[rows.series]]
        columns[name] = event_values(name, rows.clock, times, origin + rows.time)
    for name, fill in rows.table.options._fill.items():
        if name in columns and fill == "hold":
            columns[name] = pd.Series(columns[name]).groupby(rows.table.subject[rows.source]).ffill().to_numpy()
        elif name in columns:
            columns[name] = np.where(np.isnan(columns[name]), fill, columns[name])
    implied = {name: np.isnan(columns[name]) for name in rows.steady}
    columns |= {name: np.where(implied[name], known[rows.series], columns[name]) for name, known in rows.steady.items()}
    return replace(rows, columns=columns, implied=implied)


def _steady(rows: Rows) -> dict[str, np.ndarray]:
    """The inputs that the data determine also where they are blank or skipped, such as a trait or the day.

    Such a one differs among subjects, or among series, but never within one, and no row with data lacks it.
    """
    found, options, answered = {}, rows.table.options, rows.seen.any(axis=1)
    for name, values in rows.columns.items():
        given, held = ~np.isnan(values), options._fill.get(name) == "hold"
        for unit in (rows.table.subject[rows.source], rows.series) if given.any() else ():
            by_unit = pd.Series(values).groupby(unit)
            low, high = by_unit.transform("min").to_numpy(), by_unit.transform("max").to_numpy()
            evident = given.sum() > 1.5 * len(np.unique(unit[given])) and np.nanmin(values) < np.nanmax(values)
            stated = held or name in (options.subject, *options._restarts)
            if (stated or (evident and given[answered & ~np.isnan(low)].all())) and not (low < high).any():
                found[name] = low[rows.starts[:-1]]
                break
    return found


def with_rows(
    rows: Rows,
    series: np.ndarray,
    time: np.ndarray,
    values: dict[str, np.ndarray],
    timing: Timing,
    every: bool,
) -> tuple[Rows, np.ndarray]:
    """The rows with an empty one at each (series, time) that has none yet, and the row that each of those now has.

    `values` gives definition variables for the new rows. No time may come before its series' first. `every` is as in
    `arrange`.
    """
    real = np.flatnonzero(~rows.skipped)
    keys = np.concatenate([rows.series[real], series]), np.concatenate([rows.time[real], time])
    order = np.lexsort(keys[::-1])  # stable, so a new row follows any that it ties with
    order = order[(order < len(real)) | changes(keys[0][order], keys[1][order])]

    def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.concatenate([old[real], new])[order]

    blank = np.full(len(series), np.nan)
    wider = replace(
        rows,
        source=joined(rows.source, rows.source[rows.starts[series + 1] - 1]),
        skipped=order >= len(real),
        y=joined(rows.y, blank[:, None] * np.ones(rows.y.shape[1])),
        columns={name: joined(column, values.get(name, blank)) for name, column in rows.columns.items()},
        time=keys[1][order],
        starts=np.append(np.flatnonzero(changes(keys[0][order])), len(order)),
    )
    wider = _filled(_with_skipped(wider, every) if timing == "discrete" else wider)
    # Complex numbers sort by their real part, then by their imaginary one.
    return wider, np.searchsorted(wider.series + 1j * wider.time, series + 1j * time, side="right") - 1


def _left_out(
    table: Table, placed: Ordering, answered: np.ndarray, values: np.ndarray, columns: Sequence[str]
) -> list[str]:
    """A note on the rows that have no place, and a warning if one has an input that its subject has nowhere else."""
    lost = np.setdiff1d(np.arange(len(table)), placed.source)
    for name, column in zip(columns, values.T, strict=True) if len(lost) else ():
        pairs = table.subject + 1j * column
        own = (np.nan_to_num(column[lost]) != 0) & ~np.isin(pairs[lost], pairs[placed.source])
        if len(rows := lost[own & ~answered[lost] & np.isin(table.subject[lost], table.subject[placed.source])]):
            warn(
                f"Column {name!r} is {column[rows[0]]:g} in {table.place(rows[0])}, which has no time and no observed "
                "value, and so is left out. If that input matters, give the row its time."
            )
    rows_left = f"{len(lost):,} row{'s' if len(lost) > 1 else ''} with no place in time"
    with_data = f", {count} of them with data" if (count := answered[lost].sum()) else " and no observed value"
    return [f"Left out: {rows_left}{with_data}."] if len(lost) else []


def _warn_of_spacing(rows: Rows) -> None:
    if (spacing := np.gcd.reduce(rows.interval.astype(np.int64))) > 1:
        warn(
            f"The times in column {rows.table.options.time!r} are all multiples of {spacing} apart, so {spacing - 1} "
            f"of every {spacing} occasions count as missing. If one step is {spacing}, pass step={spacing} to Data; if "
            "not, step=1."
        )


def arrange(table: Table, y: np.ndarray, columns: Sequence[str], timing: Timing, every: bool = False) -> Rows:
    """Order the table's rows. `y` is its observed block; with `every`, each skipped occasion gets a row.

    With no timing, as in SEM, every row is a series of its own.
    """
    options, static = table.options, timing == "none"
    values, read = np.full((len(table), len(columns)), np.nan), [not table.is_event(name) for name in columns]
    values[:, read] = table.numbers([name for name in columns if not table.is_event(name)], "a definition variable in")
    timed = options.time is not None and bool(not static or options.duplicates or "hold" in options._fill.values())
    if timing == "continuous" and not timed:
        raise DataError(
            f"Model {table.groups[0]!r} is in continuous time, so it needs the time of each row. Pass that column "
            "as `time` to Data."
        )
    for data in table.datas:
        if not static and not timed and data._sheet and data._sheet.blank:
            raise DataError(data._sheet.blank)
    # An empty row with no place in time is a skipped occasion. Without times, though, its position is its time.
    needed = ~np.isnan(y).all(axis=1) | (not timed and not static)
    placed = place(table, needed, timed, timing == "discrete", not static or bool(options.duplicates))
    notes = [] if static else _left_out(table, placed, needed, values, columns)
    if on_steps := timed and timing == "discrete":
        placed = on_grid(table, placed)
    y, values = y[placed.source], values[placed.source]
    if placed.clock is not None and placed.clock.moves is not None:
        notes.append(note_of_moves(placed.clock, placed.source))
    if on_steps or (timed and options.duplicates):
        placed, y, values, counted = merged(table, placed, y, values)
        notes += counted
    starts = np.append(np.flatnonzero(placed.fresh | static), len(y))
    by_name = {name: values[:, j].copy() for j, name in enumerate(columns)}
    rows = Rows(table, placed.clock, placed.source, np.zeros(len(y), bool), y, by_name, placed.time, starts, notes)
    if on_steps and options.step is None:
        _warn_of_spacing(rows)
    rows = rows if static else replace(rows, steady=_steady(rows))
    return _filled(_with_skipped(rows, every) if on_steps else rows)
