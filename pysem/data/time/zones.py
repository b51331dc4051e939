"""What follows a time of day, such as +01:00, GMT+1, CET or Europe/Berlin, as an offset from UTC."""

import datetime
import re
import zoneinfo
from collections import Counter
from collections.abc import Collection
from functools import cache

# GMT+1 is an hour ahead, as survey platforms mean it. dateutil would take it for an hour behind.
_NUMERIC = re.compile(r"z|utc?|gmt|(?:utc|gmt)?\s*([+-])(\d{1,2})(?::?(\d\d))?")


def _written(offset: datetime.timedelta | None) -> str:
    minutes = round((offset or datetime.timedelta()).total_seconds() / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


@cache
def _regions() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones() if "/" in name}


@cache
def _abbreviations(year: int) -> list[dict[str, str]]:
    """For each region of the time zone database, its offsets in winter and summer by their names."""
    seasons = [datetime.datetime(year, month, 15) for month in (1, 7)]
    zones = map(zoneinfo.ZoneInfo, sorted(_regions().values()))
    return [{str(zone.tzname(day)).lower(): _written(zone.utcoffset(day)) for day in seasons} for zone in zones]


def numeric_offset(zone: str) -> str | None:
    """In ISO's form. The zone is in lower case, here and below."""
    if not (found := _NUMERIC.fullmatch(zone)):
        return None
    return f"{found[1]}{int(found[2]):02}:{found[3] or '00'}" if found[1] else "Z"


def region_offset(zone: str, local: str) -> str | None:
    """At a local time in ISO's form."""
    if "/" not in zone or zone not in _regions():
        return None
    return _written(zoneinfo.ZoneInfo(_regions()[zone]).utcoffset(datetime.datetime.fromisoformat(local)))


def named_offsets(name: str, beside: Collection[str], year: int) -> list[str]:
    """What an abbreviation may mean, the commonest first. CST beside CDT is not China's."""
    regions = [names for names in _abbreviations(min(max(year, 1970), 2100)) if name in names]
    paired = [names for names in regions if len(names) > 1 and names.keys() <= set(beside)]
    counts = Counter(names[name] for names in paired or regions).most_common()
    return [offset for offset, n in counts if not paired or n > counts[0][1] / 5]
