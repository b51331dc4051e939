"""The columns that a model uses, from one or more groups' data, as checked arrays in the input's order."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.data.time.events import is_event
from pysem.errors import DataError, warn


def plain_label(value: Any) -> Any:
    """A NumPy scalar as Python's own, which prints without its type."""
    return value.item() if isinstance(value, np.generic) else value


def warn_of_misspelt(ids: pd.Series, column: str, what: str) -> None:
    """Typed labels can differ only in case, spacing, a full stop or Unicode form, and so split one of `what`."""
    seen: dict[str, Any] = {}
    for written in ids.dropna().unique() if ids.dtype.kind == "O" else ():
        bare = unicodedata.normalize("NFKC", str(written)).casefold().strip(" \t.,;")
        if (other := seen.setdefault(bare, written)) != written:
            warn(
                f"{other!a} and {written!a} in column {column!r} count as two {what}. If they are one, spell them "
                "alike."
            )
            return


def factors_of(name: str, columns: Collection[Any]) -> list[tuple[str, str | None]]:
    """If a name such as `x:day[Tue]` is made of these columns: each with its category, if it has one."""
    if ":" not in name and "[" not in name:
        return []
    columns = set(columns) - {name}
    parts = [re.fullmatch(r"(.+?)(?:\[(.*)\])?", part, re.DOTALL) for part in re.split(r":(?![^\[]*\])", name)]
    found = [(part[0], None) if part[0] in columns else (part[1], part[2]) for part in parts if part]
    is_made = len(found) == len(parts) and all(column in columns for column, _ in found)
    return found if is_made else []


class Table:
    """The groups' rows, one group after another. All the groups have the same Data options."""

    def __init__(self, datas: Sequence[Data], groups: Sequence[str], name_groups: bool) -> None:
        self.datas, self.groups, self.options = datas, groups, datas[0]
        self.name_groups = name_groups
        for data in datas:
            data._need_rows()
        sizes = [len(data._frame) for data in datas]
        self.offsets = np.concatenate([[0], np.cumsum(sizes)])
        self.group = np.repeat(np.arange(len(datas)), sizes)  # (n_row,)

    def __len__(self) -> int:
        return len(self.group)

    def place(self, row: int) -> str:
        """A row in the user's terms: its index label, subject and group."""
        group = self.group[row]
        frame, position = self.datas[group]._frame, row - self.offsets[group]
        text = f"row {plain_label(frame.index[position])!r}"
        if not frame.index.is_unique:
            text += f" (position {position})"
        lines = self.lines(np.array([row]))
        return text + self.whose(row) + (f" (line {lines[0]})" if lines else "")

    def lines(self, rows: np.ndarray) -> list[int] | None:
        """The lines of the file that hold these rows, if that is known."""
        sheet = self.options._sheet
        if sheet is None or not len(sheet.lines) or any(data._sheet is not sheet for data in self.datas):
            return None
        labels = np.concatenate([data._frame.index for data in self.datas])[rows]
        return sheet.lines[labels].tolist() if labels.max() < len(sheet.lines) else None

    def whose(self, row: int) -> str:
        """' of subject 3 in group 'a'', as far as there are subjects and groups."""
        group, text = self.group[row], ""
        if self.options.subject is not None:
            subject = self.datas[group]._frame[self.options.subject].iloc[row - self.offsets[group]]
            text += "" if pd.isna(subject) else f" of subject {plain_label(subject)!r}"
        return text + (f" in group {self.groups[group]!r}" if self.name_groups else "")

    def is_event(self, name: Any) -> bool:
        return is_event(name) and name not in self.options._frame

    def raw(self, column: str) -> pd.Series:
        """A column as the user gave it."""
        parts = [data._frame[column] for data in self.datas]
        return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)

    def impossible(self, values: pd.Series) -> np.ndarray:
        """Where an id or a time is a `missing` code. 99 may be a real one, so only text and negative codes count."""
        codes = [code for code in self.options._missing if isinstance(code, str) or code < 0]
        return values.isin(codes).to_numpy() if codes else np.zeros(len(values), bool)

    def codes(self, column: str) -> np.ndarray:
        """Each row's value of an id column as a whole number, in order of appearance; -1 if it is missing."""
        try:
            return np.where(self.impossible(raw := self.raw(column)), -1, pd.factorize(raw)[0])
        except TypeError:
            raise DataError(f"Column {column!r} must hold ids, such as numbers or text.") from None

    @cached_property
    def subject(self) -> np.ndarray:
        """(n_row,) a number for each subject, distinct across groups; -1 where the id is missing."""
        if self.options.subject is None:
            return self.group
        codes = self.codes(self.options.subject)
        warn_of_misspelt(self.raw(self.options.subject), self.options.subject, "subjects")
        return np.where(codes < 0, -1, self.group * (codes.max() + 1) + codes)

    def numbers(self, columns: Sequence[str], purpose: str) -> np.ndarray:
        """(n_row, n_column) floats, with NaN for missing values and for the `missing` codes."""
        out = np.empty((len(self), len(columns)))
        if not columns:
            return out
        for group, data in enumerate(self.datas):
            block, frame = out[self.offsets[group] : self.offsets[group + 1]], data._frame
            names = frame.columns.tolist()
            if data._sheet or any(names.count(column) != 1 for column in columns):
                for column in columns:
                    data._require(column, f"{purpose} model {self.groups[group]!r}")
            # For hundreds of small groups, one conversion of the whole frame is far cheaper than one per column.
            whole = frame.to_numpy() if frame.size < 2000 else None
            for j, column in enumerate(columns):
                if whole is not None and whole.dtype.kind in "fiub":
                    block[:, j] = whole[:, names.index(column)]
                else:
                    block[:, j] = self._convert(frame[column], column, self.offsets[group])
        if codes := [code for code in self.options._missing if not isinstance(code, str)]:
            coded = np.isin(out, codes) | np.isin(out, np.array(codes, np.float32))  # as single precision stores them
            coded &= [not factors_of(str(column), self.options._frame.columns) for column in columns]
            out[coded & ((out < 0) | (np.array(columns) != self.options.time))] = np.nan
        if len(infinite := np.argwhere(np.isinf(out))):
            row, j = infinite[0]
            raise DataError(
                f"Column {columns[j]!r} is infinite in {self.place(row)}. Correct the value, or set it to NaN if it "
                "is missing."
            )
        return out

    @cached_property
    def weights(self) -> np.ndarray:
        """(n_row,) the sampling weights as they were given."""
        return self.numbers([str(self.options.weights)], "named in `weights` of")[:, 0]

    def _convert(self, values: pd.Series, column: str, offset: int) -> np.ndarray:
        if values.dtype.kind in "fiub":
            return values.to_numpy(float, na_value=np.nan)
        if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind != "O":
            raise DataError(
                f"Column {column!r} is not numeric: its type is {values.dtype}. Convert it to numbers, "
                "or code a category as columns of 0 and 1."
            )
        codes = [code for code in self.options._missing if isinstance(code, str)]
        entries = values.astype(object).where(values.notna() & ~values.isin(codes), np.nan)
        numeric = entries.map(lambda entry: isinstance(entry, Real | np.bool_)).to_numpy(bool)
        parsed = pd.to_numeric(entries.where(numeric, entries.astype(str)), errors="coerce").to_numpy(float)
        if (unread := np.isnan(parsed) & ~numeric).any():
            row = int(unread.argmax())
            raise DataError(
                f"Column {column!r} is not numeric: {self.place(offset + row)} holds {entries.iloc[row]!r}. Correct it "
                f"or, if it marks a missing value, pass missing=[{entries.iloc[row]!r}] to Data. Code categories as "
                "0 and 1."
            )
        if not codes and not numeric.all():
            raise DataError(
                f"Column {column!r} is not numeric: it holds numbers as text. Convert it with pd.to_numeric."
            )
        return parsed


def split_by(data: Data, column: Any) -> dict[str, Data]:
    """The groups, in order of appearance, named by any labels of the column's values."""
    data._require(column, "named in `group`", labels=True)
    table, labels = Table([data], [""], False), data.value_labels.get(column, {})
    codes = table.codes(column)
    warn_of_misspelt(data._frame[column], column, "groups")
    if (missing := (codes < 0) & data._frame.notna().any(axis=1).to_numpy()).any():
        row = np.flatnonzero(missing)[0]
        raise DataError(f"The group column {column!r} is missing in {table.place(row)}. Fill it in, or drop the row.")
    frames = [data._frame[codes == code] for code in np.unique(codes[codes >= 0])]
    values = [plain_label(frame[column].iloc[0]) for frame in frames]
    names = [str(labels.get(value, value)) for value in values]
    keys = names if len(set(names)) == len(names) else list(map(repr, values))
    return dict(zip(keys, map(data._with_frame, frames), strict=True))
