"""Dates as people write them, put into ISO's form.

dateutil reads the names of months and the times of day. It would also make a date of "3a", and swap a day and a month
without a word, so the forms that count as dates are listed here, and the order is decided for a whole column.
"""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import pandas as pd
from dateutil import parser

from pysem.data.time.zones import named_offsets, numeric_offset, region_offset

_ENGLISH = parser.parserinfo()
_OTHER_MONTHS = (  # German, Dutch, French, Spanish, Italian, Portuguese and Scandinavian, without accents
    "januar janner januari janvier janv enero ene gennaio gen janeiro",
    "februar februari fevrier fevr fev febrero febbraio fevereiro",
    "marz mrz maart mrt mars marzo marco marts",
    "avril avr abril abr aprile",
    "mai mei mayo maggio mag maio maj",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "augustus aout agosto ago augusti",
    "septembre septiembre settembre set setembro",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez decembre diciembre dic dicembre dezembro desember des",
)
_MONTHS = {name: number for number, names in enumerate(_OTHER_MONTHS, 1) for name in names.split()}
CLOCK = r"\d{1,2}(?::\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|\s*[ap]\.?m\.?)"
_ZONE = r"(?:utc|gmt)?\s*[+-]\d{1,2}(?::?\d\d)?|[a-z]{1,5}|[a-z]+(?:/[\w+-]+)+"
_TIME = rf"(?:(?:,?\s+(?:at\s+)?|[t:_])(?P<clock>{CLOCK})\s*(?P<zone>{_ZONE})?(?:\s*[(\[].*[)\]])?)?"
_YEAR, _DAY, _MONTH = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d{1,2})(?:st|nd|rd|th|er)?", r"(?P<month>[a-z]{3,10})"
_FORMS = [
    re.compile(r"(?:(?P<weekday>[a-z]{2,10})\.?,?\s+)??" + form, re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2}|[a-z]{3})[-/.](?P<day>\d{1,2})" + _TIME,
        r"(?P<day>\d{1,2})(?P<dot>\.) ?(?P<month>\d{1,2})\. ?" + _YEAR + _TIME,
        r"(?P<first>\d{1,2})[-/](?P<other>\d{1,2})[-/]" + _YEAR + _TIME,
        rf"{_DAY}\.?(?: de |[-/ ]?){_MONTH}\.?,?(?: de |[-/ ]?){_YEAR}{_TIME}",
        rf"{_MONTH}\.?[- ]{_DAY},?[- ]{_YEAR}{_TIME}",
        rf"{_MONTH} +{_DAY}{_TIME} (?P<year>\d{{4}})",
    )
]
_WEEKDAYS = re.compile(r"mo|tu|we|th|fr|sa|su|di|mi|do|so|ma|wo|vr|z[ao]|lu|me|j[eu]|v[ei]|gi")
_FOUR = " Write the year with four digits; or, if it comes last, pass dayfirst=True or dayfirst=False to Data."


class Ambiguous(Exception):
    """Why a column cannot be read without an option: a field, and the words to follow it."""


class Dates(NamedTuple):
    """Each text in ISO's form; and perhaps a field to check, with the words to follow it."""

    iso: dict[str, str]
    caution: tuple[str, str] | None


def month_number(name: str) -> int | None:
    return int(name) if name.isdigit() else _ENGLISH.month(name) or _MONTHS.get(name)


def plain_text(text: str) -> str:
    """In lower case, without accents or special spaces."""
    text = text.strip().lower()
    return text if text.isascii() else re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


def _parts(text: str) -> dict[str, str] | None:
    if len(text) > 100:
        return None
    for found in filter(None, (form.fullmatch(plain_text(text)) for form in _FORMS)):
        parts = {key: value for key, value in found.groupdict().items() if value}
        if month_number(parts.get("month", "0")) is not None and _WEEKDAYS.match(parts.get("weekday", "mo")):
            return parts
    return None


def is_date(text: str) -> bool:
    return _parts(text) is not None


@lru_cache(maxsize=2**16)
def time_of_day(clock: str) -> str:
    """Such as "9:30 pm", in ISO's form; the text itself if it is no time."""
    if not clock.rstrip(".").endswith("m"):
        hour, minute, *second = clock.replace(",", ".").split(":")
        return f"{int(hour):02}:{minute}:{second[0] if second else '00'}"
    try:
        return parser.parse(re.sub(r"^(1[3-9]|2\d)(:.*?)\s*p\.?m\.?", r"\1\2", clock)).time().isoformat()
    except (ValueError, OverflowError):
        return clock


def check_halves(clocks: dict[str, str]) -> None:
    """Refuse a time that lacks the AM or PM of the others. `clocks` are by field."""
    bare = [text for text, clock in clocks.items() if not clock.rstrip(".").endswith("m")]
    doubtful = next((text for text in bare if 0 < int(clocks[text].split(":")[0]) <= 12), None)
    if doubtful and len(bare) < len(clocks):
        raise Ambiguous(doubtful, "which lacks the AM or PM of other times. Add it.")


def _local(parts: dict[str, str], dayfirst: bool | None) -> str:
    day = parts.get("day") or parts["first" if dayfirst else "other"]
    month = parts.get("month") or parts["other" if dayfirst else "first"]
    year = int(parts["year"]) + (0 if len(parts["year"]) == 4 else 1900 if int(parts["year"]) > 68 else 2000)
    date = f"{year:04}-{month_number(month):02}-{int(day):02}"
    return f"{date} {time_of_day(parts['clock'])}" if "clock" in parts else date


def _day_comes_first(parts: dict[str, dict[str, str]], dayfirst: bool | None) -> bool:
    slashed = {text: (int(date["first"]), int(date["other"])) for text, date in parts.items() if "first" in date}
    shown = {first > 12 for first, other in slashed.values() if max(first, other) > 12}
    doubtful = [text for text, (first, other) in slashed.items() if first != other]
    if dayfirst is None and len(shown) != 1 and doubtful:
        raise Ambiguous(
            doubtful[0], "where the day or the month may come first. Pass dayfirst=True or dayfirst=False to Data."
        )
    return shown == {True} if dayfirst is None else dayfirst


def _check_short_years(parts: dict[str, dict[str, str]], dates: pd.Series) -> None:
    """24-03-10, 24-03-11, ... may be days, not years."""
    if len(parts) > 1 and all("first" in date and len(date["year"]) == 2 for date in parts.values()):
        turned = ["{first}-{other}-{year}".format(**date) for date in parts.values()]
        days = pd.to_datetime(pd.Series(turned), format="%y-%m-%d", errors="coerce")
        if days.notna().all() and not days.max() - days.min() + pd.Timedelta(days=1) >= dates.max() - dates.min():
            raise Ambiguous(next(iter(parts)), "where the year may come first." + _FOUR)


def _unlike_the_rest(parts: dict[str, dict[str, str]], dayfirst: bool, dates: pd.Series) -> tuple[str, str] | None:
    slashed = dates.index.isin([text for text, date in parts.items() if "first" in date])
    others = dates[~slashed]
    # A spreadsheet converts the dates that it can read the wrong way round, and leaves the rest as text.
    swapped = others.index[others.dt.day != others.dt.month]
    if slashed.any() and len(swapped) and (others.dt.day <= 12).all() and (dates[slashed].dt.day > 12).all():
        raise Ambiguous(
            swapped[0],
            f"beside {dates.index[slashed][0]!r}. The two forms part at the twelfth day, as if a spreadsheet had "
            "swapped some days and months. Write all the dates in one form.",
        )
    if slashed.any() and not dayfirst and (dotted := [text for text, date in parts.items() if "dot" in date]):
        return dotted[0], "which was read with the day first, unlike the dates with slashes. Check it."
    bare = [text for text, date in parts.items() if "clock" not in date]
    if bare and len(bare) < len(parts):
        return bare[0], "which lacks the time of day that others have, and was read as midnight. Check it."
    return None


def _with_offsets(parts: dict[str, dict[str, str]], local: dict[str, str]) -> Dates:
    """A name that is in doubt does not matter if every time has it."""
    zones = {date["zone"]: text for text, date in reversed(parts.items()) if "zone" in date}
    offsets, caution = {zone: numeric_offset(zone) for zone in zones}, None
    for zone, text in zones.items():
        if offsets[zone] or region_offset(zone, local[text]):
            continue
        meanings = named_offsets(zone, zones, int(local[text][:4]))
        if not meanings and (len(zones) > 1 or len(zone) < 3 or "/" in zone):
            raise Ambiguous(text, "whose time zone is not known. Write its offset, as in +01:00.")
        offsets[zone] = meanings[0] if len(meanings) == 1 or len(zones) > 1 else ""
        if len(meanings) > 1 and len(zones) > 1:
            caution = text, f"whose zone was read as {meanings[0]}, but may be {meanings[1]}. If so, write the offset."
    iso = dict(local)
    for text, date in parts.items():
        if zone := date.get("zone", ""):
            iso[text] += offsets[zone] or region_offset(zone, local[text]) or ""
    return Dates(iso, caution)


def read_dates(texts: Iterable[str], dayfirst: bool | None) -> Dates:
    """Of the distinct fields of a column, for all of which `is_date` holds. Raises Ambiguous."""
    parts = {text: _parts(text) or {} for text in texts}
    order = _day_comes_first(parts, dayfirst)
    check_halves({text: date["clock"] for text, date in parts.items() if "clock" in date})
    local = {text: _local(date, order) for text, date in parts.items()}
    dates = pd.to_datetime(pd.Series(local, dtype=object), format="ISO8601", errors="coerce")
    if dayfirst is None:
        _check_short_years(parts, dates)
    if invalid := dates.index[dates.isna()].tolist():
        raise Ambiguous(invalid[0], "which is no date. Correct it, or check `dayfirst`.")
    iso, caution = _with_offsets(parts, local)
    return Dates(iso, _unlike_the_rest(parts, order, dates) or caution)


def needs_order(text: str) -> bool:
    """Whether it is a date in numbers, with the year last."""
    return not {"first", "dot"}.isdisjoint(_parts(text) or ())
