"""A first look at a table: who answered when, and how each column varies."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.codes import doubt_of_codes
from pysem.data.order import Ordering, on_grid, place, shown_time
from pysem.data.source import Data
from pysem.data.table import Table, plain_label
from pysem.data.time.snapping import note_of_moves
from pysem.errors import DataError, listing, quietly

_FEWEST = 3  # answers, for a subject to count as constant
_NEAR = 0.05  # a gap, as a share of the usual one
_COLUMNS = ["n", "missing", "mean", "sd", "min", "max", "icc", "constant"]


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class Description:
    """A first look at the data, as `Data.describe` returns it. It prints as a report.

    Attributes
    ----------
    counts : Series
        `subjects`, `rows`, `answered`, `occasions`, `compliance`, `series`, `gaps`, `longest_gap`, `median_interval`,
        `ties` and `constant_responders`, as far as the data's options give them a meaning.
    columns : DataFrame
        For each numeric column, the number of its values, the share of rows that lack one, their mean, sd and range,
        their intraclass correlation, and the number of subjects who always give the same one.
    subjects : DataFrame
        For each subject, the rows, answered occasions, all occasions, compliance, and columns that never change.
    notes : tuple of str
        What deserves a look before fitting.

    Examples
    --------
    >>> days.describe(["cheerful", "stress"]).columns[["mean", "sd", "icc"]].round(2)
              mean    sd   icc
    cheerful  3.97  1.38  0.44
    stress    3.03  1.21  0.35
    """

    counts: pd.Series
    columns: pd.DataFrame
    subjects: pd.DataFrame
    notes: tuple[str, ...]
    _lines: tuple[str, ...]

    def _shown(self) -> pd.DataFrame:
        formats = {"n": ",.0f", "missing": ".0%", "icc": "z.2f", "constant": ".0f"}
        return self.columns.dropna(axis=1, how="all").apply(
            lambda x: x.map(
                lambda value: (
                    ""
                    if pd.isna(value)
                    else format(value, formats.get(str(x.name), ".4g" if abs(value) < 1e4 else ",.0f"))
                )
            )
        )

    def __repr__(self) -> str:
        lines, notes = (
            "\n".join(textwrap.fill(text, 110, subsequent_indent="  ") for text in part)
            for part in (self._lines, self.notes)
        )
        return "\n\n".join(filter(None, [lines, self._shown().to_string() if len(self.columns) else "", notes]))

    def _repr_html_(self) -> str:
        lines, notes = ("".join(f"<p>{escape(text)}</p>" for text in part) for part in (self._lines, self.notes))
        return f"<div>{lines}{self._shown().to_html(escape=True, border=0)}{notes}</div>"


def _intraclass(values: pd.Series, subject: np.ndarray) -> float:
    """ICC(1) by the one-way analysis of variance, for groups of unequal size (Donner and Koval 1980)."""
    groups = values[subject >= 0].groupby(subject[subject >= 0]).agg(["count", "mean", "var"]).query("count > 0")
    n, total, k = groups["count"], groups["count"].sum(), len(groups)
    if k < 2 or total == k or values.nunique() < 2:
        return np.nan
    between = (n * (groups["mean"] - np.average(groups["mean"], weights=n)) ** 2).sum() / (k - 1)
    within, size = ((n - 1) * groups["var"]).sum() / (total - k), (total - (n**2).sum() / total) / (k - 1)
    return float((between - within) / (between + (size - 1) * within))


def _numeric(table: Table, names: Sequence[Any], asked: bool) -> tuple[pd.DataFrame, list[str]]:
    """The columns that are numbers, and notes on the others."""
    found, texts, notes, data = {}, [], [], table.options
    for name in dict.fromkeys(names):
        try:
            found[name] = table.numbers([name], "to describe in")[:, 0]
        except DataError as error:
            if asked:
                raise DataError(str(error).replace(", to describe in model ''", "")) from None
            if data._sheet and name in data._sheet.doubts:
                notes.append(str(error))
            else:
                texts.append(name)
    notes += [doubt for name, values in found.items() if (doubt := doubt_of_codes(name, values))]
    return pd.DataFrame(found, pd.RangeIndex(len(table))), notes + (
        [f"Not numbers: {listing(texts)}."] if texts else []
    )


def _answers(values: pd.DataFrame, varying: list[Any]) -> list[Any]:
    """The columns that show whether a prompt was answered. A few that are never missing are counters or time stamps."""
    gappy = [name for name in varying if values[name].isna().any()]
    return gappy if len(gappy) > len(varying) / 2 else varying or list(values)


def _occasions(table: Table, answered: np.ndarray) -> tuple[Ordering, bool, list[str]]:
    """The rows' places, whether those are on a grid, and notes."""
    data, nobody = table.options, np.zeros(len(table), bool)
    placed, notes = place(table, nobody, True, False), []
    if len(lost := np.setdiff1d(np.flatnonzero(answered), placed.source)):
        lacking = [name for name in data._keys if (table.codes(name)[lost] < 0).any()] or data._keys
        notes.append(f"Answered rows with no {listing(lacking)}: {len(lost):,}, such as {table.place(lost[0])}.")
    if placed.clock is None:
        return placed, True, notes
    if data.step is None and placed.clock.dated:
        return (
            placed,
            False,
            [*notes, "Occasions with no row are not counted, so compliance may be too high. Pass `step`."],
        )
    try:
        placed = on_grid(table, place(table, nobody, True, True))
    except DataError:
        return (
            placed,
            False,
            [*notes, "The times are off any grid of steps: use continuous time, or snap=True with a `step`."],
        )
    assert placed.clock is not None
    return placed, True, notes + ([] if placed.clock.moves is None else [note_of_moves(placed.clock, placed.source)])


def _spacing(table: Table, placed: Ordering, gridded: bool, answered: np.ndarray) -> tuple[dict[str, float], list[str]]:
    """Counts and sentences on the distances between a series' answered rows."""
    seen = np.flatnonzero(answered[placed.source])
    paired = np.flatnonzero(np.diff(placed.series[seen]) == 0)
    intervals, later = np.diff(placed.time[seen])[paired], placed.source[seen[paired + 1]]
    if not (intervals > 0).any():
        return {"ties": len(intervals)}, [f"Ties: {len(intervals):,}."] if len(intervals) else []
    usual, unit = float(np.median(intervals[intervals > 0])), "a row" if placed.clock is None else placed.clock.unit
    counts: dict[str, Any] = {"median_interval": usual, "ties": np.count_nonzero(placed.tied)}
    if gridded:
        counts |= {"gaps": np.count_nonzero(intervals > 1), "longest_gap": intervals.max() - 1}
        longest = f", the longest of {counts['longest_gap']:,.0f} occasions" if counts["gaps"] else ""
        lines = [
            f"Gaps: {counts['gaps']:,}{longest}. Of {len(intervals):,} successive answers, "
            f"{np.mean(intervals == 1):.0%} are one step apart; a step is {unit}."
        ]
    else:
        counts |= {"gaps": np.count_nonzero(intervals > 2 * usual), "longest_gap": intervals.max()}
        lines = [
            f"Intervals between answers: {usual:.3g} in the median, from {intervals.min():.3g} to "
            f"{intervals.max():.3g}, in units of {unit}. Gaps of over twice the median: {counts['gaps']:,}."
        ]
    if counts["ties"]:
        row, how = placed.source[placed.tied][0], table.options.duplicates
        advice = f"A fit uses duplicates={how!r}." if how else "Discrete time needs `duplicates` or `restart` for them."
        lines.append(
            f"Ties: {counts['ties']:,} rows repeat the time of another, as {table.place(row)} does at "
            f"{shown_time(table, row)}. {advice}"
        )
    elif placed.clock is not None:
        lines.append("Ties: none.")
    if len(close := later[(intervals > 0) & (intervals < _NEAR * usual)]):
        lines.append(f"Answers just after another: {len(close):,}, such as {table.place(close[0])}.")
    return counts, lines


def _by_subject(table: Table, placed: Ordering, gridded: bool, answered: np.ndarray) -> pd.DataFrame:
    """A series has all the occasions from its first row to its last. Off a grid, they are its distinct times."""
    steps = np.where(placed.fresh, 1.0, np.diff(placed.time, prepend=0.0))
    who, occasion = table.subject[placed.source], np.cumsum(~placed.tied)
    met = pd.Series(answered[placed.source]).groupby(occasion).transform("any").to_numpy() & ~placed.tied
    frame = pd.DataFrame({"answered": met, "occasions": steps if gridded else steps > 0}).groupby(who).sum()
    rows = pd.Series(table.subject[table.subject >= 0]).value_counts().sort_index()
    frame = frame.reindex(rows.index, fill_value=0).astype(int)
    return pd.concat([rows.rename("rows"), frame], axis=1).assign(compliance=frame["answered"] / frame["occasions"])


def _summary(values: pd.DataFrame) -> pd.DataFrame:
    parts = values.count(), values.isna().mean(), values.mean(), values.std(), values.min(), values.max()
    return pd.DataFrame(dict(zip(_COLUMNS, parts, strict=False)), columns=_COLUMNS, dtype=float)


def _compliance(subjects: pd.DataFrame, placed: Ordering, answered: np.ndarray) -> tuple[dict[str, Any], str]:
    n_series, occasions, shares = int(placed.fresh.sum()), int(subjects["occasions"].sum()), subjects["compliance"]
    counts = {"series": n_series, "occasions": occasions, "compliance": subjects["answered"].sum() / occasions}
    text = f"Compliance: {counts['compliance']:.0%} of {occasions:,} occasions are answered."
    if shares.min() < shares.max():
        text += f" By subject it runs from {shares.min():.0%} to {shares.max():.0%}."
        text += f" Subjects below half: {low}." if (low := np.sum(shares < 0.5)) else ""
    if n_series > len(subjects):
        idle = n_series - len(np.unique(placed.series[answered[placed.source]]))
        text += f" There are {n_series:,} series{f', {idle:,} of them with no answer' if idle else ''}."
    return counts, text


def _constant_responders(constant: pd.DataFrame) -> tuple[int, str]:
    """`constant` flags each subject's columns."""
    stuck = [
        f"{plain_label(who)} ({listing(row.index[row], 3)})" for who, row in constant[constant.any(axis=1)].iterrows()
    ]
    return len(stuck), f"Constant responders: {f'{len(stuck):,}, namely {listing(stuck, 5)}' if stuck else 'none'}."


def describe(data: Data, columns: Sequence[str] | None) -> Description:
    """See Data.describe."""
    if data._moments is not None:
        raise DataError("These data are a covariance matrix, so they have no rows to describe.")
    table, asked = Table([data], [""], False), columns is not None
    names = (
        [columns]
        if isinstance(columns, str)
        else [c for c in data._frame if c not in data._keys]
        if columns is None
        else columns
    )
    with quietly() as heard:
        (values, notes), subject = _numeric(table, names, asked), table.subject
        by_subject = values[subject >= 0].groupby(subject[subject >= 0])
        varying = [name for name in values if by_subject[name].nunique().max() > 1]
        answers = list(values) if asked else _answers(values, varying)
        answered = values[answers].notna().any(axis=1).to_numpy()
        placed, gridded, on_times = _occasions(table, answered)
    summary, subjects = _summary(values), _by_subject(table, placed, gridded, answered)
    counts: dict[str, Any] = {"rows": len(table), "answered": int(answered.sum())}
    lines = [
        f"{len(table):,} rows, of which {answered.sum():,} have a value in {listing(answers, 4) or 'a numeric column'}."
    ]
    repeated = data.time is not None or (bool(data._keys) and len(subjects) < len(table))
    if repeated:
        (overall, line), (spacing, more) = (
            _compliance(subjects, placed, answered),
            _spacing(table, placed, gridded, answered),
        )
        counts, lines = counts | overall | spacing, [*lines, line, *more]
    if data.subject is not None:
        ids = pd.Series(table.raw(data.subject).array, subject)[subject >= 0].groupby(level=0).first()
        subjects, each = subjects.set_axis(pd.Index(ids, name=data.subject)), subjects["answered"]
        counts = {"subjects": len(subjects)} | counts
        answers_each = f"{each.min():,} to {each.max():,} answers each (median {each.median():g})"
        lines.insert(
            0, f"{len(ids):,} subjects, with {answers_each if each.nunique() > 1 else f'{each.min():,} answers each'}."
        )
    if data.subject is not None and repeated:
        constant = ((by_subject.count() >= _FEWEST) & (by_subject.nunique() == 1))[varying].set_axis(subjects.index)
        summary["icc"], summary["constant"] = [_intraclass(values[name], subject) for name in values], constant.sum()
        subjects["constant"], (counts["constant_responders"], line) = (
            constant.sum(axis=1),
            _constant_responders(constant),
        )
        lines.append(line)
        if traits := [name for name in values if name not in varying and values[name].notna().any()]:
            notes.append(f"The same throughout each subject: {listing(traits)}.")
    notes = list(dict.fromkeys([*on_times, *heard, *notes]))
    return Description(
        counts=pd.Series(counts, dtype=object),
        columns=summary,
        subjects=subjects,
        notes=tuple(notes),
        _lines=tuple(lines),
    )
