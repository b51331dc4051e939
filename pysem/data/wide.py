"""From a row for each subject to a row for each occasion."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import DataError, listing, suggest, warn


def _by_stem(stem: Any, columns: pd.Index) -> dict[int, str]:
    """The columns that are a stem and a number, as in mood1, mood_2 or mood.t3."""
    pattern = re.compile(re.escape(str(stem)) + r"[ _.]?[tw]?([0-9]+)", re.IGNORECASE)
    found = [(int(match[1]), column) for column in columns if (match := pattern.fullmatch(str(column)))]
    if not found or len(dict(found)) < len(found):
        several = f"several for one time: {listing(column for _, column in found)}"
        what = several if found else f"none.{suggest(f'{stem}1', columns)}"
        raise DataError(
            f"{stem!r} needs columns such as {stem}1 and {stem}2, but there are {what} You may list them, as in "
            f"{{{stem!r}: [...]}}."
        )
    return dict(found)


def occasions(columns: Any, times: Any, available: pd.Index, time: str) -> dict[str, dict[Any, str]]:
    """For each long column, its wide one at each time."""
    if isinstance(columns, Mapping):
        sizes = {len(names) if pd.api.types.is_list_like(names) else -1 for names in columns.values()}
        if len(sizes) != 1 or min(sizes) < 1:
            raise DataError("`columns` must give each variable a list of one length, with None where it has no column.")
        found = {name: {k: c for k, c in enumerate(names, 1) if c is not None} for name, names in columns.items()}
        numbers = list(range(1, sizes.pop() + 1))
    else:
        stems = columns if isinstance(columns, Sequence) and not isinstance(columns, str) and columns else [columns]
        found = {str(stem): _by_stem(stem, available) for stem in stems}
        numbers = sorted({number for by_number in found.values() for number in by_number})
    if times is not None and not (pd.api.types.is_list_like(times) and len(set(times)) == len(times) == len(numbers)):
        raise DataError(f"`times` must list {len(numbers)} distinct times, one for each occasion.")
    if times is not None and any(isinstance(when, str) for when in times):
        raise DataError(
            f"`times` must be numbers or dates, not {listing(map(repr, times))}. For columns that hold each subject's "
            "own times, list them in `columns` under the name given as `time`."
        )
    if time in found and times is not None and len(found[time]) == len(numbers):
        raise DataError(f"`columns` gives {time!r} at every occasion, so `times` would not be used. Give one of them.")
    if time in found and times is None and (lacking := [number for number in numbers if number not in found[time]]):
        warn(
            f"`columns` has no column of {time!r} for occasion {listing(lacking)}, so the occasion's number counts as "
            "its time. Pass `times` to say what it should be."
        )
    when = dict(zip(numbers, numbers if times is None else times, strict=True))
    return {name: {when[k]: by_number[k] for k in sorted(by_number)} for name, by_number in found.items()}


def lengthened(frame: pd.DataFrame, wide: dict[str, dict[Any, str]], subject: str, time: str) -> pd.DataFrame:
    """Subject after subject. The other columns are repeated. `time` may itself be among the `wide` ones."""
    frame = frame.reset_index(drop=True)
    rest = frame.drop(columns=list({column for by_time in wide.values() for column in by_time.values()}))
    if taken := [name for name in (time, *wide) if name in rest]:
        raise DataError(f"The data have a column {taken[0]!r} already. Rename it, or choose another name.")
    rest = rest if subject in rest else rest.assign(**{subject: np.arange(1, len(rest) + 1)})
    if twice := rest[subject][rest[subject].duplicated() & rest[subject].notna()].tolist():
        raise DataError(f"Wide data have one row for each subject, but {twice[0]!r} is twice in column {subject!r}.")
    times = sorted({when for by_time in wide.values() for when in by_time})
    parts = [
        rest.assign(**{time: when} | {name: frame[by_time[when]] for name, by_time in wide.items() if when in by_time})
        for when in times
    ]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
