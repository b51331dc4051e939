"""The data of a text model: its options, its groups, and which predictors are inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import ROW_IDS, Data
from pysem.data.table import Table
from pysem.data.time.reading import read_times
from pysem.errors import DataError, suggest, warn
from pysem.syntax.outline import Outline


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


def check_fixed_predictors(outline: Outline, names: Sequence[str], datas: Mapping[str, Data], asked: bool) -> None:
    """Unless that was `asked` for, they are conditioned on because of ordered columns."""
    others = [name for name in outline.observed if name not in names]
    for name in names:
        if not is_complete(name, others, datas):
            who, remedy = "fixed_x=True", "Leave `fixed_x` out"
            if not asked:
                who, remedy = "A model with ordered columns", f"Add `{name} ~~ {name}`, which models it as normal"
            raise DataError(
                f"{who} conditions on {name!r}, which is missing in some rows that have data. lavaan would drop those "
                f"rows. {remedy}, and they are used; or drop them yourself."
            )


def for_state_space(data: Data, outline: Outline, steady: list[str], effects: bool) -> Data:
    if outline.timing != "none":
        return data._with_frame(data._frame, _fill=dict.fromkeys(steady, "hold") | data._fill) if steady else data
    if data.duplicates:  # only the times show them
        return data
    data = data._with_frame(data._frame, _set_aside=(data.subject, data.time, data.step, data.snap, data.restart))
    if effects or (data.subject and data.weights is None):
        return data._with_frame(data._frame, time=None, step=None, snap=False)
    row = next(name for name in ROW_IDS if name not in data._frame)  # each is a series of its own
    frame = data._frame.assign(**{row: np.arange(len(data._frame))})
    apart = {"restart": row} if data.subject else {"subject": row, "restart": None}
    return data._with_frame(frame, time=None, step=None, snap=False, **apart)
