"""From a column's fields to numbers, dates or text, whatever other columns hold. Each distinct field is read once."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.files.numbers import NUMBERS, in_numbers, unlike_the_rest
from pysem.data.files.reading import Reading
from pysem.data.time.dates import Ambiguous, is_date, read_dates

_MISSING = {"", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "<na>", "#n/a", "#null!"}
_MISSING |= {".", "*", "?", "-", "--", "\u2013", "\u2014"}
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_FRACTION = re.compile(r"-.*,.*|0,.*|.*,\d\d+")  # unlike a list of choices, such as 1,2


def _key(field: Any) -> Any:
    return field.strip().lower().translate(_PLAIN) if isinstance(field, str) else field


def is_value(field: Any) -> bool:
    """Whether it is a number or a date, and so hardly a name."""
    key = _key(field)
    return not isinstance(key, str) or any(pattern.fullmatch(key) for pattern in NUMBERS.values()) or is_date(key)


def is_word(field: Any) -> bool:
    """Whether it is neither that, nor a spelling of a missing value."""
    return _key(field) not in _MISSING and _key(field) not in _TRUTH and not is_value(field)


class ReadColumn:
    """`values` are what it is read as. It may have a `doubt` or a `caution`, in words to follow its name.

    `mark` is the decimal mark that it shows. If either would fit, its text is `unmarked`.
    """

    def __init__(self, fields: Sequence[Any], lines: Sequence[int], reading: Reading, separator: str = "") -> None:
        self._codes, distinct = pd.factorize(np.array(fields, object))
        self._fields = [field.strip() if isinstance(field, str) else field for field in distinct]
        self._lines, self._reading, self._separator = lines, reading, separator
        absent = _MISSING | {_key(code) for code in reading.missing}
        self._spelt = list(map(_key, self._fields))
        self._keys = [np.nan if key in absent else _TRUTH.get(key, key) for key in self._spelt]
        self._texts = [key for key in self._keys if isinstance(key, str)]
        self.mark = self.doubt = self.caution = ""
        self.unmarked: pd.Series | None = None
        try:
            self.values = self._read()
        except Ambiguous as doubt:
            self.values, self.doubt = self.text(True), self._about(*doubt.args)

    def _about(self, key: str, words: str, opening: str = "has") -> str:
        code = self._spelt.index(_key(key))
        return f"{opening} {self._fields[code]!r} in line {self._lines[int(np.argmax(self._codes == code))]}, {words}"

    def text(self, missing: bool = False) -> pd.Series:
        """With `missing`, every spelling of a missing value is one."""
        plain = {"", "NA", *self._reading.missing}
        values = [
            None if field in plain or (missing and key != key) else field if isinstance(field, str) else f"{field:.15g}"
            for field, key in zip(self._fields, self._keys, strict=True)
        ]
        return pd.Series(np.array(values, object)[self._codes]).infer_objects()

    @property
    def shows_decimal_commas(self) -> bool:
        return self.mark == "," and any(map(_FRACTION.fullmatch, self._texts))

    def _numbers(self, marks: list[str]) -> pd.Series:
        keys, stated = pd.Series(np.array(self._keys, object)[self._codes]), self._reading.decimal
        numbers = [key for key, spelt in zip(self._keys, self._spelt, strict=True) if spelt not in _TRUTH]
        if (truth := next((key for key in self._spelt if key in _TRUTH), None)) and (
            in_numbers(pd.Series(numbers, dtype=object), marks[0]).dropna().isin([0, 1]).mean() < 1
        ):
            raise Ambiguous(truth, "among numbers other than 0 and 1. Correct it, or pass it to Data in `missing`.")
        if len(marks) == 2 and (marked := [key for key in self._texts if "," in key or "." in key]):
            self.unmarked = keys
            if doubtful := next((key for key in marked if "," in key or self._separator == ";"), None):
                raise Ambiguous(
                    doubtful,
                    'where the mark may be a decimal one or separate thousands. Pass decimal="," or decimal="." to '
                    "Data.",
                )
        if odd := unlike_the_rest(self._keys, marks[0], stated is not None):
            raise Ambiguous(*odd)
        if "none" in self._fields and sum(key != key for key in self._keys) > 1 and "none" not in self._reading.missing:
            self.caution = self._about("none", "which counts as missing. Write 0 for zero, or pass it in `missing`.")
        self.mark = marks[0] if len(marks) == 1 and not stated else ""
        return in_numbers(keys, marks[0])

    def _dates(self) -> pd.Series:
        pairs = list(zip(self._fields, self._keys, strict=True))
        if numbers := [field for field, key in pairs if key == key and not isinstance(key, str)]:
            raise Ambiguous(
                numbers[0] if len(numbers) < len(self._texts) else self._texts[0],
                "which is unlike the rest: the column has both numbers and dates. Correct that cell.",
            )
        iso, caution = read_dates([field for field, key in pairs if key == key], self._reading.dayfirst)
        self.caution = self._about(*caution) if caution else ""
        return pd.Series(np.array([iso.get(field) for field in self._fields], object)[self._codes]).infer_objects()

    def _read(self) -> pd.Series:
        """Raises Ambiguous."""
        texts, allowed = self._texts, [mark for mark in NUMBERS if self._reading.decimal in (None, mark)]
        if marks := [mark for mark in allowed if all(map(NUMBERS[mark].fullmatch, texts))]:
            return self._numbers(marks)
        if all(map(is_date, texts)):
            return self._dates()
        words = [key for key in texts if not is_value(key)]
        n_present = sum(key == key for key in self._keys)
        if len(words) >= n_present / 2 + 1 or len(words) == n_present:
            return self.text()
        if words:
            stray = "which has a stray quotation mark" if '"' in words[0] else "among numbers or dates"
            advice = f"{stray}. Correct that; or pass it to Data in `missing`, or its line in `skip`."
            raise Ambiguous(words[0], advice, "is not all numbers: it has")
        odd = {mark: [key for key in texts if not NUMBERS[mark].fullmatch(key)] for mark in allowed}
        mark, dates = min(odd, key=lambda mark: len(odd[mark])), [key for key in texts if is_date(key)]
        if dates:
            rare = dates if 2 * len(dates) <= n_present else [key for key in texts if key not in dates]
            raise Ambiguous(rare[0], "which is unlike the rest: the column has both numbers and dates. Correct it.")
        raise Ambiguous(
            odd[mark][0], f"which lacks the decimal mark {mark!r} of the others. Correct it, or check `decimal`."
        )

    def keep_as_names(self) -> None:
        """Ids stay text if, as 1.1 and 1.10, they would merge."""
        if self.values.nunique() != (text := self.text(True)).nunique():
            self.values = text
        self.mark, self.unmarked = "", None

    def beside_decimal_commas(self) -> None:
        """Other columns have them. Only those that a model uses can change how this one is read."""
        if self.unmarked is not None and not self.doubt and self._separator != ",":
            self.caution = self._about(
                next(key for key in self._texts if "." in key),
                'which was read with a decimal point, though other columns have commas. Pass decimal="." or "," to '
                "Data.",
            )
