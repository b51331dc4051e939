"""A time column as numbers of steps: plain numbers, dates, zoned timestamps, durations and periods."""

import math
import re
import warnings
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.time.reading import read_times
from pysem.errors import DataError

_DAY = pd.Timedelta(days=1)
_MONTHS = {"month": 1, "M": 1, "quarter": 3, "Q": 3, "year": 12, "Y": 12}
_CALENDAR = re.compile(r"\s*(\d*)\s*(?:(month|quarter|year)s?|([MQY])[SE]?(?:-[A-Z]{3})?)\s*")
_WORKDAYS = re.compile(r"\s*(\d*)\s*(?:B|(?:business|week|work(?:ing)?) ?days?)\s*")
_MONDAY = pd.Timestamp("2001-01-01")
_UNIX = (3e8, 4e9)  # seconds since 1970 that a study may have
_WEEKS = re.compile(r"\s*(\d*)\s*(?:weeks?|W-[A-Z]{3})\s*")


@dataclass(frozen=True)
class Clock:
    """Converts between the user's times and numbers of steps."""

    step: Any  # a float, or a Timedelta
    months: int = 0  # if not zero, a step is this many calendar months
    wall: bool = False  # count by the local clock, on which a day across a clock change is still one day
    dated: bool = False
    anchor: Any = None  # for dates, the one that counts as 0
    unit: str = ""  # the step in words
    workdays: int = 0  # if not zero, a step is this many days from Monday to Friday
    moves: Any = field(default=None, compare=False)  # if times are snapped: by how many steps, for each table row

    def by_wall_clock(self) -> "Clock | None":
        """The same clock in local time, if that is another reading: zoned times, and a step of whole days."""
        zoned = self.dated and self.anchor is not None and self.anchor.tz is not None
        return replace(self, wall=True) if zoned and not self.step % _DAY else None

    def read(self, raw: pd.Series) -> pd.Series:
        """As `read_times`. For the local clock, times that each carry their own offset lose it."""
        return read_times(raw, str(raw.name), self.wall)

    def numbers(self, times: pd.Series) -> np.ndarray:
        """Steps since time 0 or, for dates, since the anchor; NaN where the time is missing."""
        if self.months:
            return (times.dt.year * 12.0 + times.dt.month).to_numpy(float, na_value=np.nan) / self.months
        if self.workdays:  # a weekend lies between its Friday and its Monday
            days = (times.dt.tz_localize(None).dt.normalize() - _MONDAY) / _DAY
            weeks, day = np.divmod(days.to_numpy(float, na_value=np.nan), 7)
            return (5 * weeks + np.minimum(day, 4 + (day - 4) / 3)) / self.workdays
        if self.dated:
            times = times.dt.tz_localize(None) - self.anchor.tz_localize(None) if self.wall else times - self.anchor
        return (times / self.step).to_numpy(float, na_value=np.nan)

    def moved(self, moves: np.ndarray) -> "Clock":
        return replace(self, moves=moves)

    def placed(self, raw: pd.Series) -> tuple[pd.Series, np.ndarray]:
        """The table's times and their `numbers`, after any snapping."""
        times = self.read(raw)
        if self.moves is None:
            return times, self.numbers(times)
        numbers = self.numbers(times) + self.moves
        if times.dtype.kind == "f":
            return times + self.moves * self.step, numbers
        if self.months or self.workdays:
            return times, numbers
        return times + pd.to_timedelta(self.moves * self.step.total_seconds(), "s").round("s"), numbers

    def shifted(self, times: pd.Series, steps: int) -> pd.Series:
        """The times a whole number of steps later."""
        if self.months:
            later = times + pd.DateOffset(months=self.months * steps)
            return later.where(~times.dt.is_month_end, later + pd.offsets.MonthEnd(0))
        if self.workdays:
            return times + pd.offsets.BDay(self.workdays * steps)
        if self.wall and times.dt.tz is not None:
            local = times.dt.tz_localize(None) + steps * self.step
            return local.dt.tz_localize(times.dt.tz, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        return times + steps * self.step


def _duration(step: Any) -> pd.Timedelta | None:
    """None unless it is positive, and has a unit."""
    if isinstance(step, str):
        weeks = _WEEKS.fullmatch(step)
        step = f"{weeks[1] or 1}W" if weeks else step.strip()
        step = "0" + step if step[:1] == "." else step if step[:1].isdigit() else "1" + step
        if step.strip().replace(".", "").isdigit():
            return None
    elif isinstance(step, Real) and not isinstance(step, np.timedelta64):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas renames its unit letters now and then
            duration = pd.Timedelta(step)
    except (ValueError, TypeError, OverflowError):
        return None
    return duration if duration > pd.Timedelta(0) else None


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
                "occasions: pass `step` to Data. If the times are irregular, also pass snap=True, or use "
                "ContinuousStateSpace."
            )
        if step is None:
            return Clock(1.0, unit=f"1 unit of {column!r}")
        per_second = 1000 if times.min() > _UNIX[1] else 1
        if (times.dropna() / per_second).between(*_UNIX).all() and (duration := _duration(step)) is not None:
            return Clock(duration.total_seconds() * per_second, unit=f"{_in_words(duration)} of Unix time")
        if isinstance(step, np.timedelta64) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
            hint = " They look like Excel's count of days, in which a day is step=1." if 2e4 < times.min() < 7e4 else ""
            raise DataError(
                f"Time column {column!r} holds numbers, so `step` must be a positive number, not {step!r}.{hint}"
            )
        return Clock(float(step), unit=f"{float(step):g} unit{'' if step == 1 else 's'} of {column!r}")
    dated = times.dtype.kind == "M"
    if step is None and isinstance(raw.dtype, pd.PeriodDtype):
        step = raw.dt.freq.freqstr
    if step is None and discrete:
        raise DataError(
            f'Time column {column!r} holds dates or durations, so discrete time needs their spacing: pass step="1D", '
            '"3h", "1 month" or the like to Data. If the times are irregular, also pass snap=True, or use '
            "ContinuousStateSpace."
        )
    if type(step) is pd.DateOffset and len(step.kwds) == 1:
        step = " ".join(f"{step.n * number} {unit}" for unit, number in step.kwds.items())
    text = step.freqstr if isinstance(step, pd.offsets.BaseOffset) else step
    if isinstance(text, str) and (workdays := _WORKDAYS.fullmatch(text)) and (days := int(workdays[1] or 1)):
        if not (discrete and dated):
            raise DataError(f"Business days are a step for dates in discrete time. For {column!r}, give a duration.")
        return Clock(_DAY * days, dated=True, unit=f"{days} business day{'s' if days > 1 else ''}", workdays=days)
    calendar = _CALENDAR.fullmatch(text) if isinstance(text, str) else None
    if calendar and (months := int(calendar[1] or 1) * _MONTHS[calendar[2] or calendar[3]]):
        length = _DAY * (months * 365.25 / 12)
        if discrete and dated:
            return Clock(length, months, dated=True, unit=f"{months} calendar month{'s' if months > 1 else ''}")
        return Clock(length, dated=dated, anchor=times.min(), unit=f"{length / _DAY:g} days")
    if (duration := _DAY if step is None else _duration(text)) is None:
        raise DataError(
            f'Time column {column!r} holds dates or durations, so `step` must be a duration such as "1D", "90min" or '
            f'"1 month", not {step!r}.'
        )
    return Clock(duration, dated=dated, anchor=times.min(), unit=_in_words(duration))
