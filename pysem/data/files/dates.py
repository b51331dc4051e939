"""Dates as people write them, put into the ISO form that clock.py reads."""

import calendar
import re

import pandas as pd

_MONTHS = {name.lower(): i for names in (calendar.month_name, calendar.month_abbr) for i, name in enumerate(names) if i}
_MONTHS["sept"] = 9
_TIME = (
    r"(?:(?:,?\s+|t)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_FORMS = [
    re.compile(_WEEKDAY + form + _TIME, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        r"(?P<day>\d{1,2})\. ?(?P<month>\d{1,2})\. ?" + _YEAR,
        r"(?P<first>\d{1,2})[-/](?P<other>\d{1,2})[-/]" + _YEAR,
        _DAY + r"\.?[-/ ]?(?P<month>[a-z]{3,9})\.?,?[-/ ]?" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.? " + _DAY + r",? " + _YEAR,
    )
]


class Ambiguous(Exception):
    """Why a column cannot be read without an option."""


def _parts(text: str) -> dict[str, str] | None:
    found = next(filter(None, (form.fullmatch(text.lower()) for form in _FORMS)), None)
    parts = {key: value for key, value in found.groupdict().items() if value} if found else {}
    return parts if parts and (parts.get("month", "0").isdigit() or parts["month"] in _MONTHS) else None


def is_date(text: str) -> bool:
    return _parts(text) is not None


def _iso(parts: dict[str, str], dayfirst: bool | None) -> str:
    day = parts.get("day") or parts["first" if dayfirst else "other"]
    month = parts.get("month") or parts["other" if dayfirst else "first"]
    year = int(parts["year"]) + (0 if len(parts["year"]) == 4 else 1900 if int(parts["year"]) > 68 else 2000)
    date = f"{year:04}-{_MONTHS.get(month) or int(month):02}-{int(day):02}"
    if "hour" not in parts:
        return date
    hour = int(parts["hour"]) % 12 + 12 * (parts["half"] == "p") if "half" in parts else int(parts["hour"])
    zone = parts.get("zone", "").replace("utc", "z").upper()
    return f"{date} {hour:02}:{parts['minute']}{parts.get('second', ':00').replace(',', '.')}{zone}"


def read_dates(texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """A column of dates. Raises Ambiguous with a field and the reason."""
    parts = {text: _parts(text.strip()) or {} for text in texts.dropna().unique() if isinstance(text, str)}
    slashed = {text: (int(date["first"]), int(date["other"])) for text, date in parts.items() if "first" in date}
    shown = {first > 12 for first, other in slashed.values() if max(first, other) > 12}
    doubtful = [text for text, (first, other) in slashed.items() if first != other]
    if dayfirst is None and len(shown) != 1 and doubtful:
        raise Ambiguous(
            doubtful[0], "where the day or the month may come first. Pass dayfirst=True or dayfirst=False to Data."
        )
    order = shown == {True} if dayfirst is None else dayfirst
    iso = {text: _iso(date, order) for text, date in parts.items() if date}
    dates = pd.to_datetime(pd.Series(iso, dtype=object), format="ISO8601", errors="coerce", utc=True)
    short = {text: date for text, date in parts.items() if "first" in date and len(date["year"]) == 2}
    if dayfirst is None and len(short) == len(iso) > 1:  # 24-03-10, 24-03-11, ... may be days, not years
        turned = ["{first}-{other}-{year}".format(**date) for date in short.values()]
        days = pd.to_datetime(pd.Series(turned), format="%y-%m-%d", errors="coerce")
        if days.notna().all() and not days.max() - days.min() + pd.Timedelta(days=1) >= dates.max() - dates.min():
            raise Ambiguous(
                next(iter(short)),
                "where the year may come first. Write it with four digits; or, if it comes last, pass dayfirst=True or "
                "dayfirst=False to Data.",
            )
    if invalid := dates.index[dates.isna()].tolist():
        raise Ambiguous(invalid[0], "which is no date. Correct it, or check `dayfirst`.")
    return texts.map(lambda text: iso.get(text, text), na_action="ignore")
