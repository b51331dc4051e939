"""A time column as numbers of steps: plain numbers, dates, zoned timestamps, durations and periods."""

import datetime
import math
import re
import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import DataError

_DAY = pd.Timedelta(days=1)
_MONTHS = {"month": 1, "M": 1, "quarter": 3, "Q": 3, "year": 12, "Y": 12}
_CALENDAR = re.compile(r"\s*(\d*)\s*(?:(month|quarter|year)s?|([MQY])[SE]?(?:-[A-Z]{3})?)\s*")
_WEEKS = re.compile(r"\s*(\d*)\s*(?:weeks?|W-[A-Z]{3})\s*")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
_OFFSET = re.compile(r"\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")
_ZONED = re.compile(r"\d:\d\d(?::[\d.]+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")


def read_times(values: pd.Series, column: str) -> pd.Series:
    """The column as floats, datetimes or timedeltas. Times that each carry their own offset come back in UTC."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype == np.float32:  # 0.1 was meant, not its nearest single-precision number
        values = values.astype(str).astype(float)
    if values.dtype.kind in "fiu":
        return pd.Series(values.to_numpy(float, na_value=np.nan))
    if values.dtype.kind in "Mm":
        return values
    present = values.dropna().tolist()
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in present):
        return pd.to_numeric(values).astype(float)
    if all(isinstance(value, datetime.timedelta) for value in present):
        return pd.to_timedelta(values)
    if all(isinstance(v, datetime.time) or (isinstance(v, str) and _TIME_OF_DAY.fullmatch(v)) for v in present):
        texts = values.map(lambda v: str(v) + (":00" if str(v).count(":") == 1 else ""), na_action="ignore")
        return pd.to_timedelta(texts)
    zoned = {bool(_ZONED.search(v)) if isinstance(v, str) else getattr(v, "tzinfo", None) is not None for v in present}
    if len(zoned) > 1:
        raise DataError(f"Time column {column!r} mixes times with and without a time zone. Give all of them one.")
    readable = values.map(
        lambda v: isinstance(v, datetime.date) or (isinstance(v, str) and bool(re.match(r"\d{4}-", v)))
    )
    times = pd.to_datetime(values.where(readable), format="ISO8601", utc=zoned.pop(), errors="coerce")
    if unread := values[times.isna() & values.notna()].tolist():
        raise DataError(
            f"Time column {column!r} holds {unread[0]!r}, which is neither a number nor a date written as 2024-03-31 "
            "or 2024-03-31 18:30. Convert the column with pd.to_numeric or pd.to_datetime(..., format=...)."
        )
    return times


@dataclass(frozen=True)
class Clock:
    """Converts between the user's times and numbers of steps."""

    step: Any  # a float, or a Timedelta
    months: int = 0  # if not zero, a step is this many calendar months
    wall: bool = False  # count by the local clock, on which a day across a clock change is still one day
    dated: bool = False
    anchor: Any = None  # for dates, the one that counts as 0
    unit: str = ""  # the step in words

    def by_wall_clock(self) -> "Clock | None":
        """The same clock in local time, if that is another reading: zoned times, and a step of whole days."""
        zoned = self.dated and not self.months and self.anchor.tz is not None
        return replace(self, wall=True) if zoned and not self.step % _DAY else None

    def read(self, raw: pd.Series) -> pd.Series:
        """As `read_times`. For the local clock, times that each carry their own offset lose it."""
        if self.wall and raw.dtype.kind == "O":
            raw = raw.map(lambda v: _OFFSET.sub("", v) if isinstance(v, str) and _ZONED.search(v) else v)
            raw = raw.map(lambda v: v.replace(tzinfo=None) if isinstance(v, datetime.datetime) else v)
        return read_times(raw, str(raw.name))

    def numbers(self, times: pd.Series) -> np.ndarray:
        """Steps since time 0 or, for dates, since the anchor; NaN where the time is missing."""
        if self.months:
            return (times.dt.year * 12.0 + times.dt.month).to_numpy(float, na_value=np.nan) / self.months
        if self.dated:
            times = times.dt.tz_localize(None) - self.anchor.tz_localize(None) if self.wall else times - self.anchor
        return (times / self.step).to_numpy(float, na_value=np.nan)

    def shifted(self, times: pd.Series, steps: int) -> pd.Series:
        """The times a whole number of steps later."""
        if self.months:
            later = times + pd.DateOffset(months=self.months * steps)
            return later.where(~times.dt.is_month_end, later + pd.offsets.MonthEnd(0))
        if self.wall and times.dt.tz is not None:
            local = times.dt.tz_localize(None) + steps * self.step
            return local.dt.tz_localize(times.dt.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        return times + steps * self.step


def _duration(step: Any) -> pd.Timedelta:
    if isinstance(step, str):
        weeks = _WEEKS.fullmatch(step)
        step = f"{weeks[1] or 1}W" if weeks else step.strip()
        step = "0" + step if step[:1] == "." else step if step[:1].isdigit() else "1" + step
        if step.strip().replace(".", "").isdigit():
            raise ValueError("no unit")
    elif isinstance(step, Real) and not isinstance(step, np.timedelta64):
        raise ValueError("no unit")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas renames its unit letters now and then
        return pd.Timedelta(step)


def _in_words(duration: pd.Timedelta) -> str:
    for name, size in (("week", 7 * _DAY), ("day", _DAY), ("hour", _DAY / 24), ("minute", _DAY / 1440)):
        if not duration % size:
            return f"{duration // size} {name}{'s' if duration > size else ''}"
    return f"{duration.total_seconds():g} s"


def make_clock(raw: pd.Series, times: pd.Series, step: Any, column: str, discrete: bool) -> Clock:
    """The clock for a column, from `raw` as given and `times` as read."""
    if times.dtype.kind == "f":
        if step is None and discrete and (times.dropna() % 1 != 0).any():
            raise DataError(
                f"Time column {column!r} does not hold whole numbers, so discrete time needs the spacing of the "
                "occasions: pass `step` to Data. If the times are irregular, use ContinuousStateSpace."
            )
        if step is None:
            return Clock(1.0, unit=f"1 unit of {column!r}")
        if isinstance(step, np.timedelta64) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
            raise DataError(f"Time column {column!r} holds numbers, so `step` must be a positive number, not {step!r}.")
        return Clock(float(step), unit=f"{float(step):g} unit{'' if step == 1 else 's'} of {column!r}")
    dated = times.dtype.kind == "M"
    if step is None and isinstance(raw.dtype, pd.PeriodDtype):
        step = raw.dt.freq.freqstr
    if step is None and discrete:
        raise DataError(
            f'Time column {column!r} holds dates or durations, so discrete time needs their spacing: pass step="1D", '
            '"3h", "1 month" or the like to Data. If the times are irregular, use ContinuousStateSpace.'
        )
    if type(step) is pd.DateOffset and len(step.kwds) == 1:
        step = " ".join(f"{step.n * number} {unit}" for unit, number in step.kwds.items())
    text = step.freqstr if isinstance(step, pd.offsets.BaseOffset) else step
    calendar = _CALENDAR.fullmatch(text) if isinstance(text, str) else None
    if calendar and (months := int(calendar[1] or 1) * _MONTHS[calendar[2] or calendar[3]]):
        length = _DAY * (months * 365.25 / 12)
        if discrete and dated:
            return Clock(length, months, dated=True, unit=f"{months} calendar month{'s' if months > 1 else ''}")
        return Clock(length, dated=dated, anchor=times.min(), unit=f"{length / _DAY:g} days")
    try:
        duration = _DAY if step is None else _duration(text)
    except (ValueError, TypeError, OverflowError):
        duration = pd.NaT
    if not duration > pd.Timedelta(0):
        raise DataError(
            f'Time column {column!r} holds dates or durations, so `step` must be a duration such as "1D", "90min" or '
            f'"1 month", not {step!r}.'
        )
    return Clock(duration, dated=dated, anchor=times.min(), unit=_in_words(duration))
