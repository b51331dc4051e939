"""The options of reading a file, and what comes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from pysem.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Reading:
    """See Data. `ids` are the columns whose values are names, and `missing` the codes that are text."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dayfirst: bool | None = None
    names: Sequence[str] | None = None
    skip: Sequence[int] | None = None
    blank_lines: str | None = None
    table: str | None = None
    header: bool | None = None  # whether the first line is one, if that is known
    ids: Sequence[Any] = ()
    missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        def all_of(value: Any, kind: type) -> bool:
            return pd.api.types.is_list_like(value) and all(isinstance(item, kind) for item in value)

        needs = {
            "separator": (
                lambda x: isinstance(x, str) and len(x) == 1 and x not in '"\r\n',
                'one character, such as ";"',
            ),
            "decimal": (lambda x: isinstance(x, str) and x in (".", ","), '"." or ","'),
            "encoding": (lambda x: isinstance(x, str), 'a name such as "cp1252"'),
            "dayfirst": (lambda x: isinstance(x, bool), "True or False"),
            "names": (lambda x: all_of(x, str) and len(x), "a list of the columns' names"),
            "skip": (lambda x: all_of(x, Integral), "a list of line numbers, counted from 1"),
            "blank_lines": (lambda x: isinstance(x, str) and x in ("skip", "missing"), '"skip" or "missing"'),
            "table": (lambda x: isinstance(x, str), "the name of a sheet or of an R object"),
        }
        for option, (test, need) in needs.items():
            if (value := getattr(self, option)) is not None and not test(value):
                raise DataError(f"`{option}` must be {need}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A file's table. A doubt is raised only if a model comes to rest on it."""

    frame: pd.DataFrame
    doubts: dict[str, str] = field(default_factory=dict)  # by column, which is then left as text
    blank: str | None = None  # the doubt about a blank line, which is left as an empty row
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)


def file_bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            return file.read(size)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the file {str(path)!r}: {getattr(error, 'strerror', error)}.") from None
