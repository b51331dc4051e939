"""From the lines of a text file or a spreadsheet to a table: the header, the rows, and what to make of blank ones."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from pysem.data.files.columns import is_value, typed_columns
from pysem.data.files.reading import Reading, Sheet
from pysem.errors import DataError, warn

_ABOVE = 100  # lines that may stand above the header


class Line(NamedTuple):
    """A field is text or, from a spreadsheet, a number. A blank line has none."""

    number: int
    fields: list[Any]


def column_name(name: Any) -> str:
    text = f"{name:g}" if isinstance(name, float) else str(name)
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text)).strip()


def _filled(line: Line) -> list[Any]:
    return [field for field in line.fields if not isinstance(field, str) or field.strip()]


def _width(line: Line) -> int:
    """Without the empty fields at its end."""
    return next((width for width in range(len(line.fields), 0, -1) if str(line.fields[width - 1]).strip()), 0)


def header_of(lines: Sequence[Line], row_names: bool) -> int | None:
    """Which line names the columns: one that is as wide as the data, and mostly words. R leaves out the first name."""
    lines = lines[: 3 * _ABOVE]
    rows = [line for line in lines if any(map(is_value, line.fields))][-_ABOVE:] or lines
    sizes = Counter(len(line.fields) for line in rows if line.fields)
    size = sizes.most_common(1)[0][0] if sizes else 0
    used = max((_width(line) for line in rows if len(line.fields) == size), default=0)
    found: list[int] = []
    for i, line in enumerate(lines[:_ABOVE]):
        values, words = sum(map(is_value, filled := _filled(line))), len(filled)
        wide = _width(line) >= used or len(line.fields) == size or (row_names and len(line.fields) == size - 1)
        fits = wide and _width(line) <= size
        if fits and words > used / 2 and not is_value(filled[0]) and not (values and found):
            found.append(i)
            if values:  # as in `id, 2019, 2020`
                break
        elif values and len(line.fields) == size and (found or words > used / 2):
            break
    plain = [i for i in found if not any(" " in str(field).strip() or "#" in str(field) for field in lines[i].fields)]
    return next(iter(plain or (found[-1:] if len(found) < 5 else found)), None)


def _split(lines: list[Line], name: str, reading: Reading, row_names: bool) -> tuple[list[str], list[Line]]:
    """The columns' names, and the lines of data."""
    if not (filled := [i for i, line in enumerate(lines) if _filled(line)]):
        raise DataError(f"{name} is empty.")
    lines = lines[filled[0] :]
    header_row = header_of(lines, row_names) if reading.header is None else 0 if reading.header else None
    if reading.names is not None:
        headed = header_row is not None and not any(map(is_value, lines[header_row].fields))
        return list(reading.names), lines[header_row + 1 if header_row is not None and headed else 0 :]
    if header_row is None and any(map(is_value, lines[0].fields)):
        raise DataError(f"No line of {name} names its columns. Pass them to Data, as in names=['id', 'y1', 'y2'].")
    header, body = lines[header_row or 0], lines[(header_row or 0) + 1 :]
    names = list(map(column_name, header.fields))
    if row_names and {len(line.fields) for line in body if line.fields} == {len(names) + 1}:
        names = [*names, ""] if not any(str(line.fields[-1]).strip() for line in body if line.fields) else ["", *names]
    return [label or f"column{i + 1}" for i, label in enumerate(names)], body


def _without_blanks(body: list[Line], subject: int | None, reading: Reading) -> tuple[list[Line], int | None]:
    """Less the blank lines that cannot be occasions, and the number of the first that may be one."""
    if reading.blank_lines == "skip":
        return [line for line in body if line.fields], None
    empty = [not line.fields or (subject is not None and not _filled(line)) for line in body]
    if not any(empty):
        return body, None
    keys = ["" if subject is None else str(line.fields[subject : subject + 1]) for line in body]
    ids = pd.Series([None if blank else key for key, blank in zip(keys, empty, strict=True)], dtype=object)
    within = ids.bfill().notna() if subject is None else ids.ffill() == ids.bfill()
    kept = [line for line, inside in zip(body, within, strict=True) if inside]
    if subject is not None and reading.blank_lines == "missing":
        for i, line in enumerate(kept):
            if not _filled(line):
                kept[i] = Line(line.number, [""] * subject + kept[i - 1].fields[subject : subject + 1])
    blank = next((line.number for line in kept if not line.fields), None)
    return kept, None if reading.blank_lines else blank


def _warn_of_totals(body: list[Line], name: str) -> None:
    """A few lines that stand apart under the data, and lack the number that all others begin with."""
    body = body[: max((i + 1 for i, line in enumerate(body) if _filled(line)), default=0)]
    gaps = [i for i, line in enumerate(body) if not _filled(line)]
    if not gaps or not 0 < len(body) - gaps[-1] - 1 <= 5 or gaps[0] < 2 or gaps[-1] - gaps[0] >= len(gaps):
        return
    numbered = [bool(str(line.fields[0]).strip()) and is_value(line.fields[0]) for line in body if _filled(line)]
    if all(numbered[: gaps[0]]) and not any(numbered[gaps[0] :]):
        numbers = [line.number for line in body[gaps[-1] + 1 :]]
        warn(
            f"Line {numbers[0]} of {name} stands apart under the data, and counts as data. If it holds totals or "
            f"means, pass skip={numbers} to Data."
        )


def sheet_of(
    lines: list[Line], name: str, reading: Reading, row_names: bool = False, semicolons: bool = False
) -> Sheet:
    names, body = _split(lines, name, reading, row_names)
    _warn_of_totals(body, name)
    folded = [label.casefold() for label in names]
    keys = [label.casefold() if isinstance(label, str) else None for label in reading.ids]
    ids = [folded.index(key) if key is not None and key in folded else None for key in keys]
    sizes = {line.number: len(line.fields) for line in body}
    (body, blank), width = _without_blanks(body, next(iter(ids), None), reading), len(names)
    least = max((i + 1 for i, label in enumerate(names) if label != f"column{i + 1}"), default=width)
    for i, line in enumerate(body):
        if len(line.fields) == width:
            continue
        if sizes[line.number] and _filled(line) and (len(line.fields) < least or _width(line) > width):
            raise DataError(
                f"Line {line.number} of {name} has {len(line.fields)} fields, but there are {width} names for them. "
                f"Correct it, or pass the `separator` to Data; if the line holds no data, pass skip=[{line.number}]."
            )
        body[i] = Line(line.number, (line.fields + [""] * width)[:width])
    columns = list(zip(*(line.fields for line in body), strict=True)) or [()] * width
    values, doubts = typed_columns(columns, [line.number for line in body], ids, reading, semicolons)
    frame = pd.DataFrame(dict(enumerate(values))).set_axis(names, axis=1)
    doubt = (
        f'Line {blank} of {name} is blank, which may or may not be a missed occasion. Pass blank_lines="missing" or '
        'blank_lines="skip" to Data, or a `time` column.'
    )
    by_column = {names[i]: f"Column {names[i]!r} of {name} {text}" for i, text in doubts.items()}
    return Sheet(frame, by_column, doubt if blank else None)
