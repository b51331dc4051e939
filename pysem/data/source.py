"""The Data part."""

import math
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysem.data.files import read_file
from pysem.data.files.reading import Reading, Sheet
from pysem.data.moments import SummaryData, checked_moments
from pysem.data.wide import lengthened, occasions
from pysem.errors import DataError, listing, suggest, warn

if TYPE_CHECKING:
    from pysem.data.description import Description

_FIELDS = (
    "subject",
    "time",
    "step",
    "restart",
    "snap",
    "duplicates",
    "weights",
    "_missing",
    "_fill",
    "_moments",
    "_sheet",
    "_withheld",
    "_set_aside",
)
ROW_IDS = ("row", "row_", "row__")  # for a column that makes each row a subject: the first that is free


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


def _restarts(restart: Any) -> tuple[str, ...]:
    columns = tuple(restart) if isinstance(restart, list | tuple) else () if restart is None else (restart,)
    if not all(isinstance(column, str) for column in columns):
        raise DataError(f"`restart` must be the name of a column, as text, or a list of them, not {restart!r}.")
    return tuple(dict.fromkeys(columns))


def _check_occasions(time: Any, step: Any, snap: Any, duplicates: Any) -> None:
    if step is not None and time is None:
        raise DataError("`step` is the spacing of the `time` column, but no `time` was given.")
    if not isinstance(step, Hashable):
        raise DataError(f'`step` must be a number or a duration such as "1D", not {step!r}.')
    if not isinstance(snap, bool | np.bool_):
        raise DataError(f"`snap` must be True or False, not {snap!r}. Give the distance between occasions as `step`.")
    if not (duplicates is None or (isinstance(duplicates, str) and duplicates in ("first", "last", "mean"))):
        raise DataError(f'`duplicates` must be "first", "last" or "mean", not {duplicates!r}.')
    if time is None and (snap or duplicates):
        raise DataError(f"`{'snap' if snap else 'duplicates'}` needs the `time` of each row. Pass that column too.")


class Data:
    """A table in long form, with a row for each observation, and the columns that say whose and when it is.

    The form of a file is worked out from the file. Where that is ambiguous, an error names the argument that settles
    it, from `separator` to `table`.

    Parameters
    ----------
    source : DataFrame or path
        A DataFrame, which is copied, or the path of a text, Excel, SPSS, R or other file.
    subject : str, optional
        The column that tells independent series, or clusters, apart.
    time : str, optional
        The column of numbers or dates that orders the rows. Without it, rows are consecutive occasions.
    step : number or str, optional
        The time between occasions in discrete time, or the unit of time in continuous time. For dates it is a duration,
        such as "1D", "90min" or "1 month".
    restart : str or list of str, optional
        A column, such as the day, whose change starts the series afresh; or several, such as the wave and the day.
    missing : list, optional
        The codes that stand for a missing value, such as -999.
    fill : mapping, optional
        By column, what to use where an input or a definition variable is missing: a number, or "hold" for the last
        value. The subject, time and restart columns can be filled in the same way.
    separator : str, optional
        The sign between the fields of a text file, such as ";".
    decimal : str, optional
        The decimal sign of a text file, such as ",".
    encoding : str, optional
        The encoding of a text file, such as "cp1252".
    dayfirst : bool, optional
        Whether 03/04/2024 is the third of April.
    names : list of str, optional
        The names of the columns, for a file that has no header.
    skip : list of int, optional
        The numbers of the lines to leave out, counted from 1.
    blank_lines : str, optional
        Whether to "skip" blank lines, or to count each as a "missing" occasion.
    table : str, optional
        The sheet of a workbook, the object in an R file, or the file in a zip archive.
    snap : bool
        Whether to move each time to the nearest step. A fit's summary says how far they were moved.
    duplicates : str, optional
        Which of several rows on one occasion to use: the "first", the "last", or their "mean". The summary counts them.
    weights : str, optional
        The column of sampling weights, with one for each row in an SEM and one for each subject otherwise. They are
        scaled to sum to their number. A third level, a model over areas and a posterior take none.

    Examples
    --------
    >>> ps.Data(diary, subject="id", time="day", step="1D")
    Data(810 rows x 6 columns, subject='id', time='day', step='1D')
    """

    subject: str | None
    time: str | None
    step: Any
    restart: str | tuple[str, ...] | None
    snap: bool
    duplicates: str | None
    weights: str | None
    _frame: pd.DataFrame
    _missing: tuple[Any, ...]
    _fill: dict[str, float | str]
    _moments: SummaryData | None
    _sheet: Sheet | None  # what else its file said
    _set_aside: tuple[Any, ...] | None  # subject, time, step, snap and restart, where model text needs no order
    _withheld: bool  # the rows were not saved, and `_frame` only stands in for them

    def __init__(
        self,
        source: pd.DataFrame | str | os.PathLike[str],
        *,
        subject: str | None = None,
        time: str | None = None,
        step: Any = None,
        restart: str | Sequence[str] | None = None,
        missing: Any = None,
        fill: Mapping[str, float | str] | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        dayfirst: bool | None = None,
        names: Sequence[str] | None = None,
        skip: Sequence[int] | None = None,
        blank_lines: str | None = None,
        table: str | None = None,
        snap: bool = False,
        duplicates: str | None = None,
        weights: str | None = None,
    ) -> None:
        codes, fills, restarts = _codes(missing), _fills(fill), _restarts(restart)
        _check_occasions(time, step, snap, duplicates)
        form: dict[str, Any] = {"separator": separator, "decimal": decimal, "encoding": encoding, "dayfirst": dayfirst}
        form |= {"names": names, "skip": skip, "blank_lines": blank_lines, "table": table}
        if isinstance(source, pd.DataFrame):
            if given := [option for option, value in form.items() if value is not None]:
                raise DataError(f"`{given[0]}` is for reading a file, but the data are a DataFrame.")
            frame, sheet = source.copy(), None
        elif isinstance(source, str | os.PathLike):
            texts = [code for code in codes if isinstance(code, str)]
            read = read_file(source, Reading(**form, ids=[subject], time=time, missing=texts))
            frame, sheet = read.for_columns([subject, time, *restarts, *fills, weights])
        else:
            raise DataError(
                f"Data takes a pandas DataFrame or the path of a file, not {type(source).__name__}. "
                "Wrap it as pd.DataFrame(values, columns=[...])."
            )
        if isinstance(frame.columns, pd.MultiIndex):
            raise DataError("The data's columns have several levels. Give each column one name, as text.")
        if len(frame) == 0:
            raise DataError("The data have no rows.")
        restart = restarts if len(restarts) > 1 else next(iter(restarts), None)
        self._set(subject=subject, time=time, step=step, restart=restart, snap=bool(snap), duplicates=duplicates)
        self._set(weights=weights)
        self._set(_frame=frame, _sheet=sheet, _missing=codes, _fill=fills, _moments=None, _withheld=False)
        self._set(_set_aside=None)
        named = [("subject", subject), ("time", time), ("weights", weights), *(("restart", c) for c in restarts)]
        named += [("fill", column) for column in fills if column not in (subject, *restarts)]
        for option, column in named:
            if not isinstance(column, str | None):
                raise DataError(f"`{option}` must be the name of one column, as text, not {column!r}.")
            if column is not None:
                self._require(column, f"named in `{option}`", labels=option in ("subject", "restart"))
        for column in (name for name in (subject, *restarts, time) if name in fills):
            ids = frame[subject] if subject not in (None, column) else np.zeros(len(frame))
            held = fills[column] == "hold"
            frame[column] = frame[column].groupby(ids).ffill() if held else frame[column].fillna(fills[column])

    def _set(self, **fields: Any) -> None:
        """For constructors."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @staticmethod
    def _of(**fields: Any) -> "Data":
        """From all of its fields, which have been checked."""
        data = object.__new__(Data)
        data._set(**fields)
        return data

    @classmethod
    def from_moments(
        cls,
        cov: Any,
        *,
        n: int,
        means: Any = None,
        names: Sequence[str] | None = None,
        sd: Any = None,
        correlation: bool | None = None,
    ) -> "Data":
        """Use a covariance matrix, and optionally the means, in place of rows, like lavaan's `sample.cov`.

        Parameters
        ----------
        cov : DataFrame, array, list or str
            The covariances, with divisor n - 1, or the correlations. A lower triangle with its diagonal will do, as
            text or as rows of rising length.
        n : int
            The number of complete rows that they come from.
        means : list or Series, optional
            The means.
        names : list of str, optional
            The names of the variables. By default they come from `cov` if it is a DataFrame, and else they are the
            expectation's.
        sd : list or Series, optional
            The standard deviations, which turn correlations into covariances.
        correlation : bool, optional
            Whether `cov` holds correlations. True gives the standard errors and degrees of freedom that are right for
            those. If it is left out, a unit diagonal without `sd` counts as covariances, with a warning unless there
            are `means`.

        Returns
        -------
        Data
            The data, for an SEM.

        Examples
        --------
        >>> moments = ps.Data.from_moments([[1], [0.5, 1]], n=100, names=["x", "y"], sd=[2, 3])
        >>> print(ps.Model.from_syntax("y ~ b*x", moments).fit().params["b"].round(2))
        0.75
        """
        data = cls(pd.DataFrame(index=[0]))
        data._set(_moments=checked_moments(cov, n, means, names, sd, correlation))
        return data

    @classmethod
    def from_wide(
        cls,
        source: "pd.DataFrame | str | os.PathLike[str] | Data",
        columns: Sequence[str] | Mapping[str, Sequence[str | None]],
        *,
        subject: str = "id",
        time: str = "time",
        times: Sequence[Any] | None = None,
        step: Any = None,
        missing: Any = None,
        fill: Mapping[str, float | str] | None = None,
    ) -> "Data":
        """Make long data from a table that has one row for each subject.

        Parameters
        ----------
        source : DataFrame, path or Data
            The wide table. To set the options of reading a file, give a `Data`.
        columns : list of str or mapping
            Stems, such as "mood" for mood1, mood2 and so on; or, for each long column, its wide ones in order.
        subject : str
            The column of ids, which is added if there is none.
        time : str
            The name of the column for the occasions' `times`. It may itself be one of the `columns`.
        times : list, optional
            The time of each occasion. The default is their numbers.
        step : number or str, optional
            The time between occasions in discrete time, or the unit of time in continuous time. For dates it is a
            duration, such as "1D", "90min" or "1 month".
        missing : list, optional
            The codes that stand for a missing value, such as -999.
        fill : mapping, optional
            By column, what to use where an input is missing, as in `Data`.

        Returns
        -------
        Data
            The long data, with their `subject` and `time` set.

        Examples
        --------
        >>> ps.Data.from_wide(ps.datasets.load("growth"), ["x"]).frame.head(3).round(2)
           id  time      x
        0   1     1   7.01
        1   1     2  10.23
        2   1     3   6.81
        """
        wide = source if isinstance(source, Data) else cls(source, missing=missing)
        wide = wide._spelt([subject])
        parts = occasions(columns, times, wide._frame.columns, time)
        wide = wide._spelt(needed := [column for by_time in parts.values() for column in by_time.values()])
        for column in needed:
            wide._require(column, "named in `columns`")
        frame, codes = lengthened(wide._frame, parts, subject, time), [*wide._missing, *_codes(missing)]
        codes = list(dict.fromkeys(codes))
        long = cls(frame, subject=subject, time=time, step=step, missing=codes, fill=fill, weights=wide.weights)
        return long._with_frame(long._frame, _sheet=wide._unlined())

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the table as it was read. The `missing` codes are still in it."""
        self._need_rows()
        return self._frame.copy()

    @property
    def labels(self) -> dict[str, str]:
        """The labels of the columns, by name, if the data come from a file of SPSS or Stata."""
        return dict(self._sheet.labels) if self._sheet else {}

    @property
    def value_labels(self) -> dict[str, dict[Any, str]]:
        """The labels of each column's values, if the data come from a file of SPSS or Stata."""
        return {column: dict(labels) for column, labels in self._sheet.value_labels.items()} if self._sheet else {}

    def describe(self, columns: Sequence[str] | None = None) -> "Description":
        """Describe the data before any model: subjects, rows, compliance, gaps, ties, and each column's variation.

        Parameters
        ----------
        columns : list of str, optional
            The columns to describe. A row is answered if it has a value in one of them. By default all are described.

        Returns
        -------
        Description
            It prints as a report. Its `counts` is a Series, and its `columns` and `subjects` are DataFrames.

        Examples
        --------
        >>> days.describe().counts[["subjects", "rows", "compliance"]].astype(float).round(2).to_dict()
        {'subjects': 30.0, 'rows': 810.0, 'compliance': 0.91}
        """
        from pysem.data.description import describe  # which builds on Data

        return describe(self, columns)

    @property
    def _restarts(self) -> tuple[str, ...]:
        return (self.restart,) if isinstance(self.restart, str) else self.restart or ()

    @property
    def _restart_words(self) -> str:
        return " and ".join(map(repr, self._restarts))

    @property
    def _keys(self) -> list[str]:
        """The columns that place a row."""
        return [column for column in (self.subject, *self._restarts, self.time) if column is not None]

    def _given(self) -> dict[str, Any]:
        """The options that are not about a file's form, as they would be passed."""
        options = {name: getattr(self, name) for name in ("subject", "time", "step", "restart")}
        options |= {"missing": list(self._missing) or None, "fill": self._fill or None}
        options |= {"snap": self.snap or None, "duplicates": self.duplicates, "weights": self.weights}
        return {name: value for name, value in options.items() if value is not None}

    def _need_rows(self) -> None:
        if self._withheld:
            raise DataError(
                "This needs the data, which were not saved with the result. Pass them, as in ps.load(path, data=frame)."
            )

    def _unlined(self) -> Sheet | None:
        """What its file said, for rows that are no longer the file's."""
        return self._sheet and replace(self._sheet, lines=np.zeros(0, int), unmarked={})

    def _spelt(self, wanted: Iterable[Any]) -> "Data":
        """See `Sheet.for_columns`."""
        if self._sheet is None:
            return self
        frame, sheet = replace(self._sheet, frame=self._frame).for_columns(
            wanted, [*self._keys, *self._fill, self.weights]
        )
        return self if frame is self._frame else self._with_frame(frame, _sheet=sheet)

    def _require(self, column: Any, purpose: str, labels: bool = False) -> None:
        """Refuse a column that is absent, is there twice, or was in doubt in its file. `labels` may be any text."""
        columns = self._frame.columns
        if not isinstance(column, Hashable) or column not in columns:
            in_index = isinstance(column, str) and column in self._frame.index.names
            hint = " It is in the index: use reset_index()." if in_index else suggest(column, columns)
            raise DataError(
                f"The data have no column {column!r}, {purpose}.{hint} They have: {listing(map(repr, columns))}."
            )
        if not columns.is_unique and (columns == column).sum() > 1:
            raise DataError(f"The data have more than one column named {column!r}. Rename or drop the others.")
        if self._sheet and column in self._sheet.doubts and (not labels or self._frame[column].isna().all()):
            raise DataError(self._sheet.doubts[column])
        if self._sheet and column in self._sheet.cautions and not labels:
            warn(self._sheet.cautions[column])

    def _with_frame(self, frame: pd.DataFrame, **options: Any) -> "Data":
        """The same options on other rows."""
        return Data._of(**{name: getattr(self, name) for name in _FIELDS} | {"_frame": frame, **options})

    def _options(self) -> Hashable:
        """Equal for tables that are read in the same way."""
        kinds = [None if column is None else _kind(self._frame[column]) for column in (self.time, *self._restarts)]
        occasions = self.time, self.step, self.restart, self.snap, self.duplicates
        return self.subject, self.weights, *occasions, self._missing, tuple(self._fill.items()), *kinds

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("Data cannot be changed. Make a new one and pass it to Model.update().")

    def __repr__(self) -> str:
        if self._withheld:
            return "Data(not saved)"
        if self._moments is not None:
            what = "covariances" if self._moments.means is None else "covariances and means"
            return f"Data({what} of {len(self._moments.cov)} variables, n={self._moments.n})"
        given = "".join(f", {key}={value!r}" for key, value in self._given().items())
        return f"Data({self._frame.shape[0]} rows x {self._frame.shape[1]} columns{given})"
