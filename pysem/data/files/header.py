"""Which of a file's first lines names the columns, and what a survey platform writes under it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from pysem.data.files.columns import is_value, is_word

_ABOVE = 100  # lines that may stand above the header
_QUALTRICS = {"StartDate", "EndDate", "RecordedDate", "ResponseId", "ResponseID", "Duration (in seconds)"}


class Line(NamedTuple):
    """A field is text or, from a spreadsheet, a number. A blank line has none."""

    number: int
    fields: list[Any]

    @property
    def filled(self) -> list[Any]:
        return [field for field in self.fields if not isinstance(field, str) or field.strip()]

    @property
    def width(self) -> int:
        """Without the empty fields at its end."""
        return next((width for width in range(len(self.fields), 0, -1) if str(self.fields[width - 1]).strip()), 0)


def column_name(name: Any) -> str:
    text = f"{name:g}" if isinstance(name, float) else str(name)
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).strip()


def is_ragged(lines: Sequence[Line]) -> bool:
    """Whether the rows under this header leave off the empty fields at their ends, as m-Path's do."""
    header, *rows = [line for line in lines if line.fields] or [Line(0, [])]
    short = sum(len(line.fields) < len(header.fields) for line in rows)
    named = len(header.fields) > 1 and all(map(is_word, header.fields))
    if not (short and named) or any(line.width > len(header.fields) for line in rows):
        return False
    plain = (
        all(line.width == len(line.fields) for line in rows) and sum(len(line.fields) > 1 for line in rows) > short / 2
    )
    return (plain and short > 1) or header.fields[0] == "connectionId"


def _is_data(line: Line, rows: Sequence[Line]) -> bool:
    """For a line without numbers: whether it has no name over the numbers of the `rows`, or has the words they have."""
    columns = [[row.fields[j] for row in rows if j < len(row.fields)] for j in range(len(line.fields))]
    pairs = list(zip(line.fields, columns, strict=True))
    over_numbers = [(field, below) for field, below in pairs if any(map(is_value, below))]
    if over_numbers and not any(is_word(field) and field not in below for field, below in over_numbers):
        return True
    return 2 * sum(is_word(field) and field in below for field, below in pairs) >= len(line.filled)


def header_of(lines: Sequence[Line], row_names: bool) -> int | None:
    """Which line names the columns: one that is as wide as the data, and mostly words. R leaves out the first name."""
    lines = lines[: 3 * _ABOVE]
    if lines and (rows_of_qualtrics(lines) or (is_ragged(lines) and any(map(is_value, lines[1].fields)))):
        return 0
    rows = [line for line in lines if any(map(is_value, line.fields))][-_ABOVE:]
    sizes = Counter(len(line.fields) for line in rows or lines if line.fields)
    size = sizes.most_common(1)[0][0] if sizes else 0
    used = max((line.width for line in rows or lines if len(line.fields) == size), default=0)
    found: list[int] = []
    for i, line in enumerate(lines[:_ABOVE]):
        values, words = sum(map(is_value, filled := line.filled)), len(filled)
        wide = line.width >= used or len(line.fields) == size or (row_names and len(line.fields) == size - 1)
        fits, below = wide and line.width <= size and words > used / 2, [row for row in rows if row is not line]
        if found and fits and not values and _is_data(line, below):
            break
        if (
            fits
            and not (values and found)
            and not (is_value(filled[0]) and (2 * values > words or _is_data(line, below)))
        ):
            found.append(i)
            if values:  # as in `id, 2019, 2020`
                break
        elif values and len(line.fields) == size and (found or words > used / 2):
            break
    plain = [i for i in found if not any(" " in str(field).strip() or "#" in str(field) for field in lines[i].fields)]
    return next(iter(plain or (found[-1:] if rows and len(found) < 5 else found)), None)


def rows_of_qualtrics(lines: Sequence[Line]) -> int:
    """How many lines under this header are its questions' texts and its import ids."""
    ids = [
        i
        for i, line in enumerate(lines[:3])
        if any(str(field).startswith("{") and "ImportId" in field for field in line.fields)
    ]
    if ids or len(lines) < 2:
        return max(ids, default=0)
    pairs = list(zip(lines[0].fields, lines[1].fields, strict=False))
    known = [below for name, below in pairs if name in _QUALTRICS and not name.startswith("Response")]
    legacy = any(name == "V1" and below in _QUALTRICS for name, below in pairs)
    return int(legacy or (bool(known) and all(map(is_word, lines[1].fields))))
