"""From the lines of a text file or a spreadsheet to a table: the names, the rows, and what to make of blank ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pysem.data.files.columns import ReadColumn, is_value
from pysem.data.files.header import Line, column_name, header_of, is_ragged, rows_of_qualtrics
from pysem.data.files.reading import Reading, Sheet
from pysem.data.files.totals import without_totals
from pysem.errors import DataError, listing, warn


class Parts(NamedTuple):
    names: list[str]
    body: list[Line]
    labels: dict[str, str]
    ragged: bool


def _split(lines: list[Line], name: str, reading: Reading, row_names: bool) -> Parts:
    if (first := next((i for i, line in enumerate(lines) if line.filled), None)) is None:
        raise DataError(f"{name} is empty.")
    lines = lines[first:]
    header_row = header_of(lines, row_names) if reading.header is None else 0 if reading.header else None
    if reading.names is not None and (header_row is None or any(map(is_value, lines[header_row].fields))):
        return Parts(list(reading.names), lines, {}, False)
    if header_row is None and any(map(is_value, lines[0].fields)):
        raise DataError(f"No line of {name} names its columns. Pass them to Data, as in names=['id', 'y1', 'y2'].")
    lines = lines[header_row or 0 :]
    names, extra = list(reading.names or map(column_name, lines[0].fields)), rows_of_qualtrics(lines)
    body, texts = lines[1 + extra :], lines[1].fields if extra and "ImportId" not in str(lines[1].fields) else []
    ragged = is_ragged([lines[0], *body])
    if row_names and not reading.names and {len(line.fields) for line in body if line.fields} == {len(names) + 1}:
        names = [*names, ""] if not any(str(line.fields[-1]).strip() for line in body if line.fields) else ["", *names]
    names = [label or f"column{i + 1}" for i, label in enumerate(names)]
    return Parts(names, body, {label: str(text) for label, text in zip(names, texts, strict=False) if text}, ragged)


def _evened(body: list[Line], names: list[str], ragged: bool, name: str) -> list[Line]:
    """Each with a field for every name."""
    width = len(names)
    least = max((i + 1 for i, label in enumerate(names) if label != f"column{i + 1}"), default=width)
    uneven = [line for line in body if len(line.fields) != width and line.filled]
    short = [line.number for line in uneven if len(line.fields) < least]
    for line in uneven:
        if line.width > width or (len(line.fields) < least and not ragged):
            raise DataError(
                f"Line {line.number} of {name} has {len(line.fields)} fields, but there are {width} names for them. "
                f"Correct it, or pass the `separator` to Data; if the line holds no data, pass skip=[{line.number}]."
            )
    if 0 < len(short) < 0.1 * len(body) and names[0] != "connectionId":
        warn(
            f"Lines {listing(short, 6)} of {name} have too few fields. Those at their ends are taken to be missing. If "
            "one was lost elsewhere, the values after it are in the wrong columns."
        )
    return [
        line if len(line.fields) == width else Line(line.number, (line.fields + [""] * width)[:width]) for line in body
    ]


def _warn_of_previews(frame: pd.DataFrame, lines: list[int], name: str) -> None:
    """Qualtrics exports the researcher's own trials among the responses."""
    if (
        list(frame).count("DistributionChannel") == 1
        and (previews := frame["DistributionChannel"].isin(["preview", "test"])).any()
    ):
        numbers = np.array(lines)[previews].tolist()
        warn(f"{name} has previews of the survey, which count as data. To leave them out, pass skip={numbers} to Data.")


def _without_blanks(body: list[Line], subject: int | None, reading: Reading) -> tuple[list[Line], int | None]:
    """Less the blank lines that cannot be occasions, and the number of the first that may be one."""
    if reading.blank_lines == "skip":
        return [line for line in body if line.fields], None
    empty = [not line.fields or (subject is not None and not line.filled) for line in body]
    if not any(empty):
        return body, None
    keys = ["" if subject is None else str(line.fields[subject : subject + 1]) for line in body]
    ids = pd.Series([None if blank else key for key, blank in zip(keys, empty, strict=True)], dtype=object)
    within = ids.bfill().notna() if subject is None else ids.ffill() == ids.bfill()
    kept = [line for line, inside in zip(body, within, strict=True) if inside]
    if subject is not None and reading.blank_lines == "missing":
        for i, line in enumerate(kept):
            if not line.filled:
                kept[i] = Line(line.number, [""] * subject + kept[i - 1].fields[subject : subject + 1])
    blank = next((line.number for line in kept if not line.fields), None)
    return kept, None if reading.blank_lines else blank


def sheet_of(lines: list[Line], name: str, reading: Reading, row_names: bool = False, separator: str = "") -> Sheet:
    names, body, labels, ragged = _split(lines, name, reading, row_names)
    folded = [label.casefold() for label in names]
    keys = [label.casefold() if isinstance(label, str) else None for label in reading.ids]
    ids = [folded.index(key) if key is not None and key in folded else None for key in keys]
    blanks = {line.number for line in body if not line.fields}
    body = without_totals(_evened(body, names, ragged and separator != " ", name), name)
    body = [Line(line.number, []) if line.number in blanks else line for line in body] if blanks else body
    body, blank = _without_blanks(body, next(iter(ids), None), reading)
    numbers, rows = (
        [line.number for line in body],
        (line.fields + [""] * (len(names) - len(line.fields)) for line in body),
    )
    columns = [
        ReadColumn(fields, numbers, reading, separator) for fields in list(zip(*rows, strict=True)) or [()] * len(names)
    ]
    for position in (position for position in ids if position is not None):
        columns[position].keep_as_names()
    for column in columns if any(column.shows_decimal_commas for column in columns) else ():
        column.beside_decimal_commas()
    frame = pd.DataFrame({i: column.values for i, column in enumerate(columns)}).set_axis(names, axis=1)
    _warn_of_previews(frame, numbers, name)
    doubt = (
        f'Line {blank} of {name} is blank, which may or may not be a missed occasion. Pass blank_lines="missing" or '
        'blank_lines="skip" to Data, or a `time` column.'
    )
    named = dict(zip(names, columns, strict=True))
    return Sheet(
        frame,
        {key: f"Column {key!r} of {name} {column.doubt}" for key, column in named.items() if column.doubt},
        doubt if blank else None,
        labels,
        cautions={key: f"Column {key!r} of {name} {column.caution}" for key, column in named.items() if column.caution},
        marks={key: column.mark for key, column in named.items() if column.mark},
        unmarked={key: column.unmarked for key, column in named.items() if column.unmarked is not None},
        lines=np.array(numbers),
        skipped=[int(number) for number in (() if reading.skip is None else reading.skip)],
    )
