"""A time column as floats, datetimes or timedeltas, from whatever it holds."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.time import dates
from pysem.errors import DataError, warn

_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?)?)?")
_OFFSET = re.compile(r"(?<=\d:\d\d)((?::[\d.]+)?)\s*(?:Z|[+-]\d\d(?::?\d\d)?)$")
_CLOCK = re.compile(dates.CLOCK)
_DURATION = re.compile(r"(-)?(?:(\d+)(?: days?,?)? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_PERIOD = re.compile(r"(\d{4})[- ]?([mq])(\d{1,2})|q([1-4])[- ]?(\d{4})|([a-z]{3,10})\.?[- ]?(\d{4})")


def _first_day(text: str) -> str | None:
    """Of a month or a quarter, as Stata, SAS and SPSS write them: 2024m3, 2024q1, Q1 2024, MAR2024."""
    if not (found := _PERIOD.fullmatch(dates.plain_text(text))):
        return None
    year, unit, number, quarter, its_year, name, named_year = found.groups()
    month = dates.month_number(name) if name else int(number) if unit == "m" else 3 * int(number or quarter) - 2
    return f"{year or its_year or named_year}-{month:02}-01" if month else None


def _duration(value: Any) -> Any:
    """A time of day is the time since midnight. None for what is neither."""
    if isinstance(value, datetime.timedelta):
        return value
    if not isinstance(value, str | datetime.time):
        return None
    text = dates.plain_text(str(value))
    if found := _DURATION.fullmatch(dates.time_of_day(text) if _CLOCK.fullmatch(text) else text):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in found.groups()[1:])
        within = pd.Timedelta(hours=hours, minutes=minutes, seconds=seconds)
        sign = -1 if found[1] else 1  # Python and pandas give it to the days alone
        return sign * pd.Timedelta(days=days) + (within if "day" in text else sign * within)
    return None


def _in_iso(values: pd.Series, column: str) -> pd.Series:
    """With its text in ISO's form. Dates in numbers with the year last are left: only a file takes `dayfirst`."""
    texts = [value for value in values.dropna().unique() if isinstance(value, str)]
    if all(map(_ISO.fullmatch, texts)):
        return values
    iso, caution = dates.read_dates([t for t in texts if dates.is_date(t) and not dates.needs_order(t)], None)
    if caution:
        warn(f"Time column {column!r} holds {caution[0]!r}, {caution[1]}")
    iso |= {text: day for text in texts if (day := _first_day(text))}
    return values.map(lambda value: iso.get(value, value))


def _from_objects(values: pd.Series, column: str, local: bool) -> pd.Series:
    present = values.dropna().unique().tolist()
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in present):
        return pd.to_numeric(values).astype(float)
    if all(_duration(value) is not None for value in present):
        texts = {value: dates.plain_text(value) for value in present if isinstance(value, str)}
        dates.check_halves({value: text for value, text in texts.items() if _CLOCK.fullmatch(text)})
        return pd.to_timedelta(values.map({value: _duration(value) for value in present}))
    values = _in_iso(values, column)
    if local:
        values = values.map(lambda v: _OFFSET.sub(r"\1", v) if isinstance(v, str) else v)
        values = values.map(lambda v: v.replace(tzinfo=None) if isinstance(v, datetime.datetime) else v)
    readable = values.map(
        lambda v: isinstance(v, datetime.date) or (isinstance(v, str) and bool(re.match(r"\d{4}-", v)))
    )
    zoned = {
        bool(_OFFSET.search(v)) if isinstance(v, str) else getattr(v, "tzinfo", None) is not None: v
        for v in values[readable & values.notna()].unique()
    }
    if len(zoned) > 1:
        raise DataError(
            f"Time column {column!r} mixes times with and without a time zone, such as {zoned[True]} and "
            f"{zoned[False]}. Give all of them one."
        )
    times = pd.to_datetime(values.where(readable), format="ISO8601", utc=True in zoned, errors="coerce")
    if unread := values[times.isna() & values.notna()].tolist():
        odd = next((value for value in unread if _duration(value) is None), unread[0])
        raise DataError(
            f"Time column {column!r} holds {odd!r}, which is neither a number nor a date written as 2024-03-31 "
            "or 2024-03-31 18:30. Correct it, or convert the column with pd.to_numeric or "
            "pd.to_datetime(..., format=...)."
        )
    return times


def read_times(values: pd.Series, column: str, local: bool = False) -> pd.Series:
    """Times that each carry their own offset come back in UTC or, if `local`, without it."""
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
    try:
        return _from_objects(values.astype(object), column, local)
    except dates.Ambiguous as doubt:
        raise DataError(f"Time column {column!r} holds {doubt.args[0]!r}, {doubt.args[1]}") from None
    except TypeError:
        raise DataError(f"Time column {column!r} must hold numbers or dates.") from None
