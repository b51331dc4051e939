"""The options of reading a file, and what comes of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.numbers import in_numbers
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
    time: Any = None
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
            "table": (lambda x: isinstance(x, str), "the name of a sheet, an R object or a file in an archive"),
        }
        for option, (test, need) in needs.items():
            if (value := getattr(self, option)) is not None and not test(value):
                raise DataError(f"`{option}` must be {need}, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A file's table. A doubt is raised, and a caution given, only if a model comes to rest on it."""

    frame: pd.DataFrame
    doubts: dict[str, str] = field(default_factory=dict)  # by column, which is then left as text
    blank: str | None = None  # the doubt about a blank line, which is left as an empty row
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    cautions: dict[str, str] = field(default_factory=dict)  # by column
    marks: dict[str, str] = field(default_factory=dict)  # the decimal mark that a column shows
    unmarked: dict[str, pd.Series] = field(default_factory=dict)  # the text of columns that either mark would fit
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # each row's line, if the file has lines
    skipped: Sequence[int] = ()

    def for_columns(self, wanted: Iterable[Any], kept: Iterable[Any] = ()) -> tuple[pd.DataFrame, "Sheet"]:
        """The table and the rest, for a model that uses the `wanted` columns.

        Names that differ from those only in case are changed to them, unless they are `kept`. A column that either
        decimal mark would fit takes the one that the other wanted columns show.
        """
        frame, sheet, columns = self.frame, replace(self, frame=pd.DataFrame()), list(self.frame.columns)
        wanted = [name for name in wanted if isinstance(name, str)]
        kept, folded = {*wanted, *kept}, [str(column).casefold() for column in columns]
        absent = [name for name in set(wanted).difference(columns) if folded.count(name.casefold()) == 1]
        new = {old: name for name in sorted(absent) if (old := columns[folded.index(name.casefold())]) not in kept}
        if new:
            notes: dict[str, Any] = {
                key: {new.get(column, column): note for column, note in getattr(self, key).items()}
                for key in ("doubts", "labels", "value_labels", "cautions", "marks", "unmarked")
            }
            frame, sheet = frame.rename(columns=new), replace(sheet, **notes)
        shown = {sheet.marks[name] for name in wanted if name in sheet.marks}
        if len(shown) != 1 or not (settled := [name for name in wanted if name in sheet.unmarked and name in frame]):
            return frame, sheet
        frame = frame.assign(**{name: in_numbers(sheet.unmarked[name], *shown) for name in settled})
        notes = {
            key: {column: note for column, note in getattr(sheet, key).items() if column not in settled}
            for key in ("doubts", "cautions", "unmarked")
        }
        return frame, replace(sheet, **notes)


def file_bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            return file.read(size)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the file {str(path)!r}: {getattr(error, 'strerror', error)}.") from None
