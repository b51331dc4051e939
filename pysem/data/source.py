"""The Data part."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from pysem.data.files import read_csv
from pysem.data.moments import Moments, checked_moments
from pysem.errors import DataError, listing, suggest


def _codes(missing: Any) -> tuple[Any, ...]:
    if missing is None:
        return ()
    codes = tuple(missing) if hasattr(missing, "__iter__") and not isinstance(missing, str) else (missing,)
    if isinstance(missing, Mapping) or not all(isinstance(code, Real | str) for code in codes):
        raise DataError(f'`missing` must list the codes for a missing value, such as [-999, "."], not {missing!r}.')
    numbers = pd.to_numeric(pd.Series([code for code in codes if isinstance(code, str)], dtype=object), errors="coerce")
    return (*codes, *numbers.dropna().tolist())  # "-999" also means the number


def _fills(fill: Any) -> dict[str, float | str]:
    if not isinstance(fill, Mapping | None):
        raise DataError(f'`fill` says what to use for each column, as in {{"dose": 0, "age": "hold"}}, not {fill!r}.')
    for column, value in (fill or {}).items():
        if not (value == "hold" if isinstance(value, str) else isinstance(value, Real) and math.isfinite(value)):
            raise DataError(
                f'`fill` gives {value!r} for column {column!r}. Give a number, or "hold" for the last value.'
            )
    return dict(fill or {})


def _kind(column: pd.Series) -> Hashable:
    """Columns of one kind can be joined, and read together."""
    return "number" if column.dtype.kind in "iu" or column.dtype == float else str(column.dtype)


class Data:
    """A table in long form: a DataFrame, which is copied, or the path of a CSV file.

    subject: the column that tells independent series apart.
    time: the column of numbers or dates that orders the rows. Without it, rows are consecutive occasions.
    step: the time between occasions in discrete time; the unit of time in continuous time. A number, or for dates a
        duration such as "1D", "90min" or "1 month".
    restart: a column, such as the day, whose change starts the series afresh.
    missing: codes that stand for a missing value.
    fill: for inputs and definition variables, what to use where one is missing: a number, or "hold" for the last value.
    """

    subject: str | None
    time: str | None
    step: Any
    restart: str | None
    _frame: pd.DataFrame
    _missing: tuple[Any, ...]
    _fill: dict[str, float | str]
    _moments: Moments | None

    def __init__(
        self,
        source: pd.DataFrame | str | os.PathLike[str],
        *,
        subject: str | None = None,
        time: str | None = None,
        step: Any = None,
        restart: str | None = None,
        missing: Any = None,
        fill: Mapping[str, float | str] | None = None,
    ) -> None:
        codes, fills = _codes(missing), _fills(fill)
        if isinstance(source, pd.DataFrame):
            frame = source.copy()
        elif isinstance(source, str | os.PathLike):
            frame = read_csv(source, [code for code in codes if isinstance(code, str)], subject, time is not None)
        else:
            raise DataError(
                f"Data takes a pandas DataFrame or the path of a CSV file, not {type(source).__name__}. "
                "Wrap it as pd.DataFrame(values, columns=[...])."
            )
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError("The data's columns have several levels. Give each column one name, as text.")
        if len(frame) == 0:
            raise DataError("The data have no rows.")
        if step is not None and time is None:
            raise DataError("`step` is the spacing of the `time` column, but no `time` was given.")
        if not isinstance(step, Hashable):
            raise DataError(f'`step` must be a number or a duration such as "1D", not {step!r}.')
        self.__dict__.update(subject=subject, time=time, step=step, restart=restart)
        self.__dict__.update(_frame=frame, _missing=codes, _fill=fills, _moments=None)
        for option, column in (
            ("subject", subject),
            ("time", time),
            ("restart", restart),
            *(("fill", c) for c in fills),
        ):
            if not isinstance(column, str | None):
                raise DataError(f"`{option}` must be the name of one column, as text, not {column!r}.")
            if column is not None:
                self._require(column, f"named in `{option}`")

    @classmethod
    def from_moments(cls, cov: Any, *, n: int, means: Any = None, names: Sequence[str] | None = None) -> "Data":
        """A covariance matrix with divisor n - 1, and optionally the means, of `n` complete rows.

        The variables' names come from `names`, or from `cov` if it is a DataFrame; else they are the expectation's.
        """
        moments = checked_moments(cov, n, means, names)
        data = cls(pd.DataFrame(index=[0]))
        data.__dict__.update(_moments=moments)
        return data

    def _require(self, column: Any, purpose: str) -> None:
        """Refuse a column that is absent or is there twice."""
        columns = self._frame.columns
        if not isinstance(column, Hashable) or column not in columns:
            in_index = isinstance(column, str) and column in self._frame.index.names
            hint = " It is in the index: use reset_index()." if in_index else suggest(column, columns)
            raise DataError(
                f"The data have no column {column!r}, {purpose}.{hint} They have: {listing(map(repr, columns))}."
            )
        if not columns.is_unique and (columns == column).sum() > 1:
            raise DataError(f"The data have more than one column named {column!r}. Rename or drop the others.")

    def _with_frame(self, frame: pd.DataFrame, **options: Any) -> "Data":
        """The same options on other rows."""
        data = object.__new__(Data)
        data.__dict__.update(self.__dict__, _frame=frame, **options)
        return data

    def _options(self) -> Hashable:
        """Equal for tables that are read in the same way."""
        kinds = [None if column is None else _kind(self._frame[column]) for column in (self.time, self.restart)]
        return self.subject, self.time, self.step, self.restart, self._missing, tuple(self._fill.items()), *kinds

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Data cannot be changed. Make a new one and pass it to Model.update().")

    def __repr__(self) -> str:
        if self._moments is not None:
            what = "covariances" if self._moments.means is None else "covariances and means"
            return f"Data({what} of {len(self._moments.cov)} variables, n={self._moments.n})"
        options = {"subject": self.subject, "time": self.time, "step": self.step, "restart": self.restart}
        options |= {"missing": list(self._missing) or None, "fill": self._fill or None}
        given = "".join(f", {key}={value!r}" for key, value in options.items() if value is not None)
        return f"Data({self._frame.shape[0]} rows x {self._frame.shape[1]} columns{given})"
