"""Signs that the rows of a time series are not in the order, or at the distances, that the model takes them to be."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pysem.data.rows import Rows
from pysem.data.table import plain_label

_ID = re.compile(
    r"(?:id|(?:subj|subject|person|participant|patient|respondent|user|pp|case)(?:[ ._]?(?:id|no|nr|num|number))?|pid)",
    re.IGNORECASE,
)
# The form, the place value of the year, the largest part after it, and the least jump at a year's or a month's end.
_PACKED = (
    ("dates such as 20240331", 10_000, 1231, 70, 'pd.to_datetime(..., format="%Y%m%d")'),
    ("months such as 202403", 100, 12, 89, 'pd.to_datetime(..., format="%Y%m")'),
    ("weeks such as 202413", 100, 53, 48, "pd.to_datetime"),
    ("quarters such as 20241", 10, 4, 7, "pd.PeriodIndex"),
)


def packed_dates(rows: Rows) -> Iterator[str]:
    """Times that are a calendar's parts written as one number."""
    if (column := rows.table.options.time) is None or (raw := rows.table.raw(column)).dtype.kind not in "fiu":
        return
    times = raw.to_numpy(float, na_value=np.nan)[rows.source]
    if times.min() < 18_000 or (times % 1).any():
        return
    jumps = np.diff(times)[np.diff(rows.series) == 0]
    for form, place, largest, jump, remedy in _PACKED:
        years, rest = np.divmod(times, place)
        if 1800 <= years.min() <= years.max() <= 2200 and 1 <= rest.min() <= rest.max() <= largest:
            if jumps.max(initial=0.0) >= jump:
                yield (
                    f"Column {column!r} seems to hold {form}, but counts as plain numbers, with a false gap of "
                    f"{jumps.max():.0f}. Convert it with {remedy}."
                )
            return


def _stacked(rows: Rows) -> Iterator[str]:
    """Several subjects, one after another, with no `subject`."""
    table, options = rows.table, rows.table.options
    for column in options._frame.columns:
        if not isinstance(column, str) or not _ID.fullmatch(column) or column in options._keys:
            continue
        ids = options._frame[column]
        if ids.ndim == 1 and 1 < (count := ids.astype(str)[ids.notna()].nunique()) <= len(ids) / 2:
            yield (
                f"Column {column!r} seems to hold the ids of {count} subjects, but all rows count as one series. If "
                f"so, pass subject={column!r}."
            )
            return
    if options.time is None:
        return
    real = np.flatnonzero(~rows.skipped)
    in_file = real[np.lexsort((rows.source[real], rows.series[real]))]
    steps = np.diff(rows.time[in_file])[same := np.diff(rows.series[in_file]) == 0]
    against = np.flatnonzero(steps < 0 if (steps < 0).sum() <= (steps > 0).sum() else steps > 0)
    # Time starts again in a few long runs, which then take turns; rows that were only moved as blocks do not.
    turns = np.count_nonzero(np.abs(np.diff(rows.source[real])) > 1)
    if 0 < len(against) < len(steps) / 4 and turns > max(2 * len(against) + 2, len(steps) / 4):
        row = rows.source[in_file[1:][same][against[0]]]
        yield (
            f"Column {options.time!r} starts again in {table.place(row)}, and covers the same times "
            f"{len(against) + 1} times over, but all rows count as one series. If they are several subjects, pass "
            "their column as `subject`."
        )
        return
    both = (rows.interval[1:] == 0) & (np.diff(rows.series) == 0) & (rows.seen[1:] & rows.seen[:-1]).any(axis=1)
    if both.sum() > 0.4 * len(rows):
        row = int(both.argmax())
        yield (
            f"Most times in column {options.time!r} are repeated, as in {rows.place(row)} and {rows.place(row + 1)}, "
            "and count as measurements of one process at one moment. If they are several subjects, pass their column "
            "as `subject`."
        )


def _index_times(index: pd.Index) -> np.ndarray | None:
    """As numbers, if the index may be a time."""
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        return np.where(index.isna(), np.nan, index.asi8)
    return index.to_numpy(float, na_value=np.nan) if index.dtype.kind in "iuf" else None


def _index_trouble(index: pd.Index, positions: np.ndarray, same: np.ndarray) -> tuple[str, int] | None:
    """What is wrong with the index at these positions, where `same` pairs successive rows; and the first place."""
    if (times := _index_times(index)) is None or not same.any():
        return None
    steps, dated = np.diff(times[positions]), index.dtype.kind not in "iuf"
    if (back := same & (steps <= 0)).any():  # plain row numbers are also shuffled by a sort on some column
        timelike = dated or (index.name is not None and (steps[same] != 0).any())
        return ("is out of order", int(back.argmax())) if timelike and (steps[back] < 0).any() else None
    gaps = same & (steps > 1.5 * steps[same].min())
    if not dated and index.name is None and np.mean(steps[same] == 1) < 0.4:
        return None
    if gaps.any() and isinstance(index, pd.DatetimeIndex):  # business days
        days = index.tz_localize(None).to_numpy("datetime64[D]")[positions]
        if not index.hasnans and np.is_busday(days).all():
            counts = np.busday_count(days[:-1], days[1:])
            gaps = same & (counts > 1) if counts[same].min() == 1 else gaps
    return ("has gaps", int(gaps.argmax())) if gaps.any() else None


def _unused_index(rows: Rows) -> Iterator[str]:
    """With no `time`, rows are consecutive occasions whatever their index says."""
    table = rows.table
    for group, data in enumerate(table.datas):
        if isinstance(whole := data._frame.index, pd.RangeIndex) or data._sheet is not None:
            continue
        members = np.flatnonzero(rows.group == group)
        positions, same = rows.source[members] - table.offsets[group], np.diff(rows.series[members]) == 0
        for index in map(whole.get_level_values, range(whole.nlevels)):
            if (trouble := _index_trouble(index, positions, same)) is None:
                continue
            what, pair = trouble
            before, after = (plain_label(index[position]) for position in positions[pair : pair + 2])
            advice = (
                "If rows were dropped, keep them with empty cells, or pass a `time` column. If not, use "
                "reset_index(drop=True)."
                if index.name is None and index.dtype.kind in "iuf"
                else "If it is the time, make it a column with reset_index(), and pass that as `time`."
            )
            yield (
                f"The data's index {what}: {after} follows {before}{table.whose(rows.source[members[pair]])}. With no "
                f"`time`, the rows count as consecutive occasions, as they stand. {advice}"
            )
            return


def disorder(rows: Rows) -> Iterator[str]:
    """The cautions about the rows of a time series."""
    options = rows.table.options
    if options.subject is None:
        yield from _stacked(rows)
    yield from _unused_index(rows) if options.time is None else packed_dates(rows)
