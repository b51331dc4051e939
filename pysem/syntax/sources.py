"""The data of a text model: its options, its groups, and which predictors are inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.data.table import Table, plain_label, warn_of_misspelt
from pysem.data.time.reading import read_times
from pysem.errors import DataError, listing, suggest, warn
from pysem.syntax.outline import Outline
from pysem.syntax.statements import PathStatement

_CATEGORIES = 60


def as_data(source: Any, **options: Any) -> Data:
    options = {key: value for key, value in options.items() if value is not None}
    if not isinstance(source, Data):
        return Data(source, **options)
    if "step" in options and options.get("time", source.time) is None:
        raise DataError("`step` is the spacing of the `time` column, but no `time` was given.")
    for key in ("subject", "time"):
        source = source._spelt([options[key]]) if isinstance(options.get(key), str) else source
        if key in options:
            source._require(options[key], f"named in `{key}`", labels=key == "subject")
    return source._with_frame(source._frame, **options)


def check_variables(outline: Outline, data: Data) -> None:
    columns = data._frame.columns if data._moments is None else data._moments.names or outline.observed
    for path in outline.stated:
        for name in (path.right.name, path.left.name, path.right.moderator):
            if (name in outline.observed or name == path.right.moderator != "") and name not in columns:
                if_latent = f" If it is latent and has no indicator, add `{name} =~ 0`."
                hint = suggest(name, [*columns, *outline.latent]) or if_latent
                raise DataError(str(path.error(f"The data have no column {name!r}.{hint}")))


def grouped(data: Data, column: Any) -> dict[str, Data]:
    """In order of appearance, named by any labels of the column's values."""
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


def steady_predictors(outline: Outline, names: Sequence[str], data: Data) -> list[str]:
    """Those of the `names` that never change within a subject. Such a one cannot be modelled as new in each row."""
    if not data.subject or not names:
        return []
    table = Table([data], [""], False)
    values = pd.DataFrame(table.numbers(names, "a predictor in the"), columns=list(names))
    others = [name for name in outline.observed if name not in outline.exogenous]
    answered = ~np.isnan(table.numbers(others, "observed in the")).all(axis=1)
    counts = values.groupby(table.subject).nunique()
    panel = len(counts) > 1 and answered.sum() > 1.5 * len(counts)
    steady = [name for name in names if len(counts) > 1 and counts[name].max() == 1]
    for name in steady:
        if panel and name not in data._fill and (missing := answered & values[name].isna().to_numpy()).any():
            row = np.flatnonzero(missing)[0]
            advice = (
                f"Repeat it in each row, or pass fill={{{name!r}: 'hold'}} to Data to carry it forward."
                if counts[name][table.subject[row]]
                else "That subject has none: supply it, leave the subject out, or put the predictor in a "
                "`level: between` block, where it may be missing."
            )
            raise DataError(
                f"The predictor {name!r} has one value for each subject, but is missing in {table.place(row)}. {advice}"
            )
    return [name for name in steady if name in data._fill or values[name][answered].notna().all()]


def warn_of_persistence(names: Sequence[str], datas: Mapping[str, Data]) -> None:
    """A predictor that is modelled as independent over time, but plainly is not."""
    table = Table(list(datas.values()), list(datas), False)
    column = table.options.time
    time = read_times(table.raw(column), column).to_numpy() if column and not table.options.restart else table.group
    order = np.argsort(time, kind="stable")
    values = pd.DataFrame(table.numbers(names, "a predictor in the")[order], columns=list(names))
    by_subject = values.groupby(table.subject[order])
    with np.errstate(all="ignore"):
        within = values - by_subject.transform("mean")
        r = within.corrwith(within.groupby(table.subject[order]).shift())
    for name in r.index[(r > 0.5) & (r * np.sqrt(values.count()) > 4)]:
        warn(
            f"The predictor {name!r} is modelled as independent from one occasion to the next, but its autocorrelation "
            f"is {r[name]:.2f}. Add `{name} ~ lag({name})`; or, if it is a trend or set by design, pass "
            f"inputs=[{name!r}]."
        )


def _categories(values: pd.Series, missing: Sequence[Any]) -> list[Any] | None:
    """In their own order, else sorted; None unless the column is categorical, or text with no number in it."""
    known = values[values.notna() & ~values.isin(missing)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [category for category in values.dtype.categories if (known == category).any()]
    is_text = values.dtype.kind == "O" and len(known) and known.map(lambda entry: isinstance(entry, str)).all()
    return sorted(known.unique()) if is_text and pd.to_numeric(known, errors="coerce").isna().all() else None


def with_dummies(
    paths: list[PathStatement], datas: dict[str, Data]
) -> tuple[list[PathStatement], dict[str, Data], dict[str, list[str]]]:
    """A categorical predictor becomes a column of 0 and 1 for each category but the first, such as `day[Tue]`."""
    predicts = [path for path in paths if path.operator == "~" and path.right.kind in ("", "impulse")]
    others = {path.left.name for path in paths}
    others |= {path.right.name for path in paths if path.operator != "~" or path.right.kind not in ("", "impulse")}
    dummies: dict[str, list[str]] = {}
    for name in dict.fromkeys(path.right.name for path in predicts if path.right.name not in others):
        if not datas or not all(
            list(data._frame.columns).count(name) == 1 and name != data.time for data in datas.values()
        ):
            continue
        if any(data._sheet and name in data._sheet.doubts for data in datas.values()):
            continue
        missing = next(iter(datas.values()))._missing
        if not (categories := _categories(pd.concat([data._frame[name] for data in datas.values()]), missing)):
            continue
        if not 1 < len(categories) <= _CATEGORIES:
            raise DataError(
                f"The predictor {name!r} has {len(categories)} categories, but needs from 2 to {_CATEGORIES}. For "
                f"many, use RandomEffects(by={name!r})."
            )
        warn_of_misspelt(pd.Series(categories), name, "categories")
        dummies[name] = [f"{name}[{category}]" for category in categories[1:]]
        for key, data in datas.items():
            known = data._frame[name].isin(categories)
            columns = {f"{name}[{c}]": ((data._frame[name] == c) * 1.0).where(known) for c in categories[1:]}
            fill = dict.fromkeys(columns, "hold") if data._fill.get(name) == "hold" else {}
            datas = datas | {key: data._with_frame(data._frame.assign(**columns), _fill=data._fill | fill)}
    expanded = []
    for path in paths:
        names = dummies.get(path.right.name, [path.right.name])
        if len(names) > 1 and "label" in path.modifiers:
            raise path.error(f"{path.right.name} has an effect for each of {listing(names)}, so it takes no one label.")
        expanded += [replace(path, right=path.right._replace(name=name)) for name in names]
    return expanded, datas, dummies


def is_complete(name: str, others: Sequence[str], datas: Mapping[str, Data]) -> bool:
    """Whether a column has a value wherever one of the `others` has."""
    values = Table(list(datas.values()), list(datas), False).numbers([name, *others], "observed in the")
    return not (np.isnan(values[:, 0]) & ~np.isnan(values[:, 1:]).all(axis=1)).any()


def series_lengths(observed: Sequence[str], datas: Mapping[str, Data]) -> np.ndarray:
    """The rows with data of each series that has any."""
    table = Table(list(datas.values()), list(datas), False)
    keys = [table.subject, *map(table.codes, table.options._restarts)]
    answered = ~np.isnan(table.numbers(observed, "observed in the")).all(axis=1)
    return np.unique(np.array(keys)[:, answered], axis=1, return_counts=True)[1]
