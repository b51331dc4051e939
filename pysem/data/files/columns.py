"""From a column's fields to numbers, dates or text. Each distinct field is looked at once."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.dates import Ambiguous, is_date, read_dates
from pysem.data.files.reading import Reading

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "<na>", "#n/a", "#null!"}
_MISSING |= {".", "*", "?", "-", "--", "\u2013", "\u2014"}
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+)"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[ed][-+]?[0-9]+)?|inf(?:inity)?)"
    )


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_BARE = {".": str.maketrans("d", "e", ", '"), ",": str.maketrans("d,", "e.", ". '")}


def _key(field: Any) -> Any:
    return field.strip().lower().translate(_PLAIN) if isinstance(field, str) else field


def is_value(field: Any) -> bool:
    """Whether it is a number or a date, and so hardly a name."""
    key = _key(field)
    return not isinstance(key, str) or any(pattern.fullmatch(key) for pattern in _NUMBERS.values()) or is_date(key)


class _Column:
    """`marks` are the decimal marks under which it is all numbers."""

    def __init__(self, fields: Sequence[Any], missing: Sequence[str]) -> None:
        self.codes, distinct = pd.factorize(np.array(fields, object))
        self.fields = [field.strip() if isinstance(field, str) else field for field in distinct]
        absent = _MISSING | {_key(code) for code in missing}
        self.keys = [np.nan if key in absent else _TRUTH.get(key, key) for key in map(_key, self.fields)]
        self.texts = [key for key in self.keys if isinstance(key, str)]
        self.marks = [mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, self.texts))]
        self._missing = {"", "NA", *missing}

    def numbers(self, mark: str) -> pd.Series:
        floats = [float(key.translate(_BARE[mark])) if isinstance(key, str) else key for key in self.keys]
        values = np.array(floats, float)
        whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
        return pd.Series((values.astype(np.int64) if whole else values)[self.codes])

    def text(self, missing: bool = False) -> pd.Series:
        """With `missing`, every spelling of a missing value is one."""
        pairs = zip(self.fields, self.keys, strict=True)
        values = [None if field in self._missing or (missing and key != key) else field for field, key in pairs]
        return pd.Series(np.array(values, object)[self.codes]).infer_objects()

    def first(self, key: str, lines: Sequence[int]) -> str:
        code = self.keys.index(key)
        return f"{self.fields[code]!r} in line {lines[int(np.argmax(self.codes == code))]}"


def _read(column: _Column, mark: str | None, lines: Sequence[int], reading: Reading, semicolons: bool) -> pd.Series:
    """Raises Ambiguous. `mark` is the decimal mark of the file, if that is known."""
    marks = [decimal for decimal in column.marks if reading.decimal in (None, decimal)]
    if len(marks) == 2:
        doubtful = next((key for key in column.texts if "," in key or (semicolons and "." in key)), None)
        if doubtful and not mark:
            raise Ambiguous(
                f"has {column.first(doubtful, lines)}, where the mark may be a decimal one or separate thousands. Pass "
                'decimal="," or decimal="." to Data.'
            )
        return column.numbers(mark or ".")
    if marks:
        return column.numbers(marks[0])
    if all(map(is_date, column.texts)):
        try:
            return read_dates(column.text(True), reading.dayfirst)
        except Ambiguous as doubt:
            raise Ambiguous(f"has {column.first(_key(doubt.args[0]), lines)}, {doubt.args[1]}") from None
    odd = [key for key in column.texts if not _NUMBERS[mark or "."].fullmatch(key)]
    if odd and len(odd) < len(column.texts) / 2 + 1 and any(map(is_value, column.texts)):
        word = next((key for key in odd if not is_value(key)), None)
        raise Ambiguous(
            f"is not all numbers: it has {column.first(word, lines)}. Correct that; or pass it to Data in `missing`, "
            "or its line in `skip`."
            if word
            else f"has {column.first(odd[0], lines)}, which lacks the decimal mark {mark or '.'!r} of the "
            "others. Correct it, or check `decimal`."
        )
    return column.text()


def typed_columns(
    columns: Sequence[Sequence[Any]],
    lines: Sequence[int],
    ids: Sequence[int | None],
    reading: Reading,
    semicolons: bool,
) -> tuple[list[pd.Series], dict[int, str]]:
    """The columns, and what is in doubt about some. The `ids` stay text if, as 1.1 and 1.10, they would merge."""
    parsed = [_Column(fields, reading.missing) for fields in columns]
    shown = {column.marks[0] for i, column in enumerate(parsed) if len(column.marks) == 1 and i not in ids}
    mark, found, doubts = reading.decimal or (shown.pop() if len(shown) == 1 else None), [], dict[int, str]()
    for i, column in enumerate(parsed):
        try:
            values = _read(column, mark, lines, reading, semicolons)
        except Ambiguous as doubt:
            values = column.text()
            if i not in ids:
                doubts[i] = str(doubt)
        found.append(column.text() if i in ids and values.nunique() != column.text().nunique() else values)
    return found, doubts
