"""Rows that the data do not have: unobserved and future times, for every subject."""

from collections.abc import Collection, Hashable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.rows import Rows, with_rows
from pysem.data.source import Data
from pysem.data.table import Table, plain_label
from pysem.errors import DataError, SpecificationError, listing, suggest, warn
from pysem.graph.batch import JUMP
from pysem.objectives.ml import Likelihood
from pysem.prediction.layout import Layout, group_order
from pysem.protocols import StateInference, all_offering
from pysem.runtime.memory import need_memory

_GROUP = "model_group"  # a request's column of groups' names, where the data have their own column "group"


def _column(name: Any, value: Any) -> Any:
    """A single value as it is; others in a row. A 2-D array is a row for each subject."""
    if not pd.api.types.is_list_like(value):
        return value
    if isinstance(value, Mapping | Set):
        raise DataError(f"Give {name!r} as a number or a list, in order, not as a {type(value).__name__}.")
    items = list(value)
    nested = items and pd.api.types.is_list_like(items[0])
    return pd.Series([x for row in items for x in row] if nested else value).array


def as_frame(inputs: Any, n: int | None) -> pd.DataFrame:
    """`inputs` as a table, with any named index as columns. A mapping's single values are repeated to `n` rows."""
    if isinstance(inputs, pd.DataFrame):
        named = [name for name in inputs.index.names if name is not None and name not in inputs]
        return (inputs.reset_index(named) if named else inputs).reset_index(drop=True)
    if not isinstance(inputs, Mapping | pd.Series | None):
        raise DataError('`inputs` must be a DataFrame, or a mapping from columns to values such as {"dose": [0, 1]}.')
    columns = {name: _column(name, value) for name, value in ({} if inputs is None else inputs).items()}
    lengths = {len(value) for value in columns.values() if pd.api.types.is_list_like(value)}
    if len(lengths) > 1:
        raise DataError(f"The columns of `inputs` differ in length: {listing(sorted(lengths))}.")
    return pd.DataFrame(columns, index=range(lengths.pop() if lengths else n or 0))


def refuse_unknown(request: pd.DataFrame, inputs: Collection[str], others: Collection[Any]) -> None:
    """Refuse a column that is neither a definition variable nor among the `others`, as it would have no effect."""
    for column in request.columns:
        if column not in inputs and column not in others:
            raise DataError(
                f"The model has no input {column!r}.{suggest(column, inputs)} It has: {listing(inputs) or 'none'}."
            )


def given_observed(request: pd.DataFrame, observed: Sequence[str], inputs: Collection[str]) -> list[str]:
    """The observed columns that `inputs` sets. With values of them all it is a table of data, and sets none."""
    modelled = [column for column in observed if column not in inputs]
    given = [column for column in modelled if column in request and request[column].notna().any()]
    if len(given) < len(modelled):
        return given
    if len(given) > 1 or list(request.columns) == given:
        warn(
            f"`inputs` has values of every observed column ({listing(given)}), so it counts as a table of data, and "
            "those values are not used. Leave out the outcomes."
        )
    return []


def with_groups(likelihood: Likelihood, request: pd.DataFrame) -> pd.DataFrame:
    """With the groups' names, if the request has the column by which the data were split into groups."""
    tables = [term.rows.table for term in likelihood.terms]
    frames = {name: data._frame for table in tables for name, data in zip(table.groups, table.datas, strict=True)}
    if len(frames) < 2 or any("name" in whom(term.rows, request) for term in likelihood.terms):
        return request
    read: set[Any] = {column for term in likelihood.terms for column in (*term.form.observed, *term.rows.columns)}
    read |= {column for table in tables for column in (table.options.subject, table.options.time)}
    for column in request.columns:
        if column in read or not all(column in frame and frame[column].nunique() == 1 for frame in frames.values()):
            continue
        names = {plain_label(frame[column].dropna().iloc[0]): name for name, frame in frames.items()}
        if len(names) < len(frames):
            continue
        groups = request[column].astype(object).map(({name: name for name in frames} | names).get)
        if groups.notna().all():
            return request.assign(**{_GROUP: groups})
        if not any(table.options.subject in request for table in tables):
            value = plain_label(request[column][groups.isna()].iloc[0])
            raise DataError(f"No group has {column} {value!r}. There are: {listing(map(repr, names))}.")
    return request


def _days(options: Data) -> dict[str, str]:
    return {f"day{i}": column for i, column in enumerate(options._restarts)}


def whom(rows: Rows, request: pd.DataFrame) -> dict[str, str]:
    """The request's columns that say which series a row is for."""
    options = rows.table.options
    group = "group" if rows.table.name_groups and not any("group" in data._frame for data in rows.table.datas) else None
    keys = {"name": _GROUP if _GROUP in request else group, "subject": options.subject} | _days(options)
    for column in keys.values():
        if column in request and request[column].isna().any():
            raise DataError(f"Column {column!r} of the request has a missing value.")
    return {key: column for key, column in keys.items() if column is not None and column in request}


def _series_table(rows: Rows) -> pd.DataFrame:
    """A row per series: its group, subject, restart label, and its first and last time in steps and as given."""
    table, options = rows.table, rows.table.options
    heads, tails = rows.starts[:-1], rows.starts[1:] - 1
    who = table.subject[rows.source[heads]]
    found = pd.DataFrame({"series": np.arange(len(heads)), "group": rows.group[heads], "who": who})
    for key, column in ({"subject": options.subject} | _days(options)).items():
        found[key] = 0 if column is None else table.raw(column).iloc[rows.source[heads]].to_numpy()
    found["name"] = np.array(table.groups)[found["group"]]
    found["first"], found["last"] = rows.time[heads], rows.time[tails]
    if rows.clock is not None and options.time is not None:
        times, numbers = rows.clock.placed(table.raw(options.time))
        found["first"], found["last"] = numbers[rows.source[heads]], numbers[rows.source[tails]]
        found["last_time"] = times.iloc[rows.source[tails]].array
    return found


def _in_steps(rows: Rows, given: pd.Series, like: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Requested times as the data's kind of time, and in steps."""
    assert rows.clock is not None
    times, column = rows.clock.read(given), str(rows.table.options.time)
    if times.dtype.kind != like.dtype.kind or times.isna().any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(
            f"The times must be of the same kind as column {column!r}, such as {like.iloc[0]}, with none missing."
        )
    if times.dtype.kind == "M" and like.dt.tz is not None:
        if times.dt.tz is not None:
            times = times.dt.tz_convert(like.dt.tz)
        elif rows.table.raw(column).dtype.kind == "O":
            raise DataError(f"Column {column!r} gives each time its offset from UTC, so these times need theirs too.")
        else:
            times = times.dt.tz_localize(like.dt.tz, ambiguous="NaT", nonexistent="NaT")
        if times.isna().any():
            raise DataError(f"{given[times.isna()].iloc[0]} falls in a clock change. Give it with its offset from UTC.")
    elif times.dtype.kind == "M" and times.dt.tz is not None:
        raise DataError(f"The times have a time zone, but column {column!r} has none.")
    return times, rows.clock.numbers(times)


def check_size(term: StateInference, n: int, what: str, each: bool = True) -> None:
    """Refuse `n` more rows, for `each` subject or in all, if their tables and covariances cannot be held."""
    rows = n * (max(len(term.rows.with_data), 1) if each else 1)
    size = 400 + 100 * len(term.form.observed) + 16 * len(term.state_names) ** 2
    need_memory(rows * size, f"{what}, of {rows:,} rows,", "Ask for fewer times, or for fewer subjects at once.")


def _locate(term: StateInference, request: pd.DataFrame, future: bool) -> pd.DataFrame:
    """Each requested row for each subject that it is meant for: the request's `row`, and its `series`, `time` in the
    series' own steps, and time as a `label`.
    """
    rows, options = term.rows, term.rows.table.options
    series = _series_table(rows)
    wanted = pd.DataFrame({"row": np.arange(len(request))})
    keys = whom(rows, request)
    for key, column in keys.items():
        wanted[key], series[key] = request[column].astype(object), series[key].astype(object)
    timed = options.time is not None and options.time in request
    days = [key for key in _days(options) if key in keys]
    if future and not (days and len(days) == len(options._restarts)):
        series = series.drop_duplicates(["who", *days], keep="last")
    check_size(term, len(request), "The request", "subject" not in keys)
    found = series.merge(wanted, on=list(keys)) if keys else series.merge(wanted, how="cross")
    found = found.sort_values(["series", "row"], ignore_index=True)
    if not timed:  # whole steps after the last row
        ahead = found.groupby("series").cumcount() + 1
        found["number"], found["label"] = found["last"] + ahead, ahead
        if rows.clock is not None and len(found):
            found["label"] = pd.concat([rows.clock.shifted(found["last_time"][ahead == k], k) for k in ahead.unique()])
    else:
        labels, numbers = _in_steps(rows, request[options.time], series["last_time"])
        found["label"], found["number"] = labels.iloc[found["row"]].array, numbers[found["row"]]
        near = 0.5 if options.snap and not term.form.continuous else 1e-9
        edge = found["number"] <= found["last"] + near if future else found["number"] < found["first"] - near
        if len(early := np.flatnonzero(edge.groupby([found["who"], found["row"]]).transform("all"))):
            where = rows.table.whose(rows.source[rows.starts[found["series"][early[0]]]])
            time = found["label"][early[0]]
            if not future:
                raise DataError(f"Time {time} is before the first row{where}, where the series starts.")
            raise DataError(
                f"Time {time} is not after the last row{where}. For times within the data use scores(times=...)."
            )
        overlap = (series["first"] <= series.groupby("who")["last"].shift()).any()
        if overlap and not (days and len(days) == len(options._restarts)):
            raise DataError(
                f"Time starts again with each {options._restart_words}, so pass a DataFrame with that column too."
            )
        found = found[~edge].drop_duplicates(["who", "row"], keep="last")
    found["time"] = found["number"] if term.form.continuous else found["number"] - found["first"]
    if future and (repeated := found.duplicated(["series", "time"])).any():
        raise DataError(
            f"The forecast asks twice for time {found['label'][repeated].iloc[0]}. Make one for each scenario."
        )
    if not term.form.continuous:
        off = (found["time"] - found["time"].round()).abs() > 1e-6
        if (off_grid := list(found["label"][off])) and (rows.clock is None or rows.clock.moves is None):
            raise DataError(
                f"Time {off_grid[0]} is off the grid of discrete time. For times in between use ContinuousStateSpace."
            )
        found["time"] = found["time"].round()
    return found


def _numbers(term: StateInference, request: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """(n_request, n_column), read as the data are."""
    data = Data(request, missing=term.rows.table.options._missing)
    return Table([data], ["inputs"], False).numbers(columns, "")


def _with_observed(term: StateInference, request: pd.DataFrame, found: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    """`y`, of the found rows, with the future values that the request gives."""
    observed = term.form.observed
    for column in given_observed(request, observed, term.rows.columns):
        if observed.index(column) in term.form.distributions:
            raise DataError(
                f"Column {column!r} is modelled and is not Gaussian, so a forecast cannot be given its future values. "
                "Leave it out of `inputs`."
            )
        y[:, observed.index(column)] = _numbers(term, request, [column])[found["row"], 0]
    return y


def _warn_of_unused(
    term: StateInference, request: pd.DataFrame, found: pd.DataFrame, used: Mapping[str, np.ndarray], advice: str
) -> None:
    """Where a request's values differ from those that are `used` for the found rows."""
    for column, values in used.items():
        if column not in request or request[column].dtype.kind not in "fiub":
            continue
        given = _numbers(term, request, [column])[found["row"], 0]
        if (~np.isnan(given) & ~np.isclose(given, values, rtol=1e-6, atol=0)).any():
            warn(f"The values given for {column!r} differ from the data's, and are not used. {advice}")


def _check_used(
    likelihood: Likelihood,
    term: StateInference,
    request: pd.DataFrame,
    found: pd.DataFrame,
    rows: np.ndarray,
    future: bool,
) -> None:
    """Warn of values that a request cannot set. `rows` are its rows in the extended `term`."""
    table, columns = term.rows.table, term.rows.columns
    predictors = [
        name for name in likelihood.structure.population.predictors if name in request and name not in columns
    ]
    for name in predictors:
        if all(name in data._frame for data in table.datas):
            by_subject = pd.Series(table.numbers([name], "")[:, 0]).groupby(table.subject).first()
            advice = "A predictor of random effects keeps each subject's value; for other subjects use simulate()."
            _warn_of_unused(term, request, found, {name: by_subject[found["who"]].to_numpy()}, advice)
    if future:
        return
    used = dict(zip(term.form.observed, term.rows.y[rows].T, strict=True))
    used |= {name: values[rows] for name, values in columns.items() if name != table.options.time}
    if term.form.continuous:  # between rows there is no impulse
        for impulse in map(str, term.form.impulses() & used.keys()):
            used[impulse] = np.where(term.batch.columns[JUMP][rows] == 0, 0.0, used[impulse])
    advice = "Scores are given the model's data: to change those, use update(ps.Data(...))."
    _warn_of_unused(term, request, found, used, advice)


def _extended(
    term: StateInference, request: pd.DataFrame, found: pd.DataFrame, future: bool
) -> tuple[StateInference, np.ndarray]:
    """The term with the requested rows added, and where they are. The rows of the data stay as they were."""
    rows, form, options = term.rows, term.form, term.rows.table.options
    series, time = found["series"].to_numpy(), found["time"].to_numpy(float)
    beyond, drivers = time > rows.time[rows.starts[series + 1] - 1], {str(name) for name in form.drivers()}
    given = [name for name in rows.columns if name in request and name != options.time]
    values = dict(zip(given, _numbers(term, request, given)[found["row"]].T, strict=True))
    values = {name: np.where(beyond | (name not in drivers), value, np.nan) for name, value in values.items()}
    if options.time in rows.columns:
        values[options.time] = found["label"].to_numpy(float)
    extended, added = with_rows(rows, series, time, values, form.timing, form.every_occasion or options.time in drivers)
    if future:
        extended.y[added] = _with_observed(term, request, found, extended.y[added])
    jumps: dict[Hashable, np.ndarray] = {}
    if form.continuous:  # a row inside an interval shares the input that is held over it, and has no impulse
        inside = np.isin(np.arange(len(extended)), added[~beyond]) & extended.skipped
        ends = pd.Series(np.where(inside, np.nan, np.arange(len(inside)))).bfill()
        held = {name: extended.columns[name][ends.to_numpy(int)] for name in drivers}
        extended = replace(extended, columns=extended.columns | held)
        jumps[JUMP] = 1.0 - inside
    return term.on_rows(extended, jumps), added


def requested(
    likelihood: Likelihood, requests: Mapping[StateInference, pd.DataFrame], future: bool
) -> tuple[list[Any], Layout]:
    """The terms with the requested rows added, and a layout of just those rows, by group, subject and time."""
    terms, sources, labels, order, served = [], [], [], group_order(likelihood), set()
    for term, request in requests.items():
        found, options = _locate(term, request, future), term.rows.table.options
        served |= set(found["row"])
        if not len(found):
            continue
        extended, added = _extended(term, request, found, future)
        _check_used(likelihood, extended, request, found, added, future)
        groups = np.array(term.rows.table.groups)[found["group"]]
        levels = {"group": groups} if len(likelihood.structure.scopes) > 1 else {}
        if options.subject is not None:
            levels[options.subject] = found["subject"].array
        levels |= {column: found[key].array for key, column in _days(options).items() if column in request}
        integer_times = options.time is not None and term.rows.table.raw(options.time).dtype.kind in "iu"
        whole = integer_times and not (found["label"] % 1).any()
        levels[options.time or "step"] = (found["label"].astype(int) if whole else found["label"]).array
        terms.append(extended)
        sources.append(added)
        labels.append(pd.DataFrame(levels, index=[order[group] for group in groups]))
    for term, request in requests.items():
        if unserved := set(range(len(request))) - served:
            named = [f"{c} {plain_label(request[c].iloc[min(unserved)])!r}" for c in whom(term.rows, request).values()]
            raise DataError(f"The data have no series with {' and '.join(named)}.")
    joined = pd.concat(labels)
    position = np.argsort(np.argsort(joined.index.to_numpy(), kind="stable"))
    joined = joined.sort_index(kind="stable")
    index = pd.MultiIndex.from_frame(joined) if joined.shape[1] > 1 else pd.Index(joined.iloc[:, 0])
    return terms, Layout(index, np.split(position, np.cumsum([len(part) for part in labels])[:-1]), sources)


def dynamic_terms(likelihood: Likelihood, what: str) -> list[StateInference]:
    """The terms that are time series; there must be one."""
    if not (terms := [term for term in likelihood.terms if term.form.timing != "none"]):
        raise SpecificationError(
            f"Model {likelihood.name!r} has no dynamics, so it has no {what}. Those need a state space."
        )
    return all_offering(terms, StateInference, what)


def check_columns(request: pd.DataFrame, terms: list[StateInference], argument: str) -> None:
    """Refuse an empty request, and a column that means nothing to the model."""
    if not len(request):
        raise SpecificationError(f"{argument} asks for no rows.")
    known = {"group", _GROUP, *(column for term in terms for data in term.rows.table.datas for column in data._frame)}
    refuse_unknown(request, sorted({name for term in terms for name in term.rows.columns}), known)


def time_column(term: StateInference) -> str:
    """The name of the data's time column, which there must be."""
    if (column := term.rows.table.options.time) is None:
        raise DataError(f"The data of model {term.roles.model!r} have no times. Pass that column as `time` to Data.")
    return column


def as_times(times: Any) -> Any:
    """One time or many, as an array."""
    listed = pd.api.types.is_list_like
    if isinstance(times, range):
        need_memory(400 * len(times), f"A request for {len(times):,} times", "Ask for fewer.")
    if isinstance(times, Mapping | Set) or (listed(times) and any(map(listed, times))):
        raise DataError("Give the times as one flat list, or as a DataFrame with the data's subject and time columns.")
    return pd.Series(times if listed(times) else [times]).array


def at_times(likelihood: Likelihood, times: Any) -> tuple[list[Any], Layout]:
    """For `scores`: `times` is a list for every subject, or a DataFrame with the time column and perhaps others."""
    terms, requests = dynamic_terms(likelihood, "states between its rows"), {}
    for term in terms:
        column = time_column(term)
        table = as_frame(times if isinstance(times, pd.DataFrame | Mapping) else {column: as_times(times)}, 1)
        requests[term] = with_groups(likelihood, table)
        if column not in requests[term]:
            raise DataError(f"`times` needs a column {column!r}.")
        check_columns(requests[term], terms, "`times`")
    return requested(likelihood, requests, future=False)
