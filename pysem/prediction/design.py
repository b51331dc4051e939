"""The rows of a simulation: subjects, times and inputs, before any outcome is drawn."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import ROW_IDS, Data
from pysem.data.table import Table
from pysem.data.time.clock import make_clock
from pysem.data.time.events import is_event
from pysem.data.time.reading import read_times
from pysem.errors import DataError, SpecificationError, listing, warn
from pysem.graph.matrices import ModelMatrices
from pysem.prediction.requests import as_frame, as_times, given_observed, refuse_unknown
from pysem.protocols import UnitLikelihood
from pysem.runtime.arguments import count
from pysem.runtime.memory import need_memory
from pysem.structure import Structure


def bind_design(form: ModelMatrices, structure: Structure, datas: Sequence[Data]) -> UnitLikelihood:
    """The term on these rows. Observed columns that they lack count as missing."""
    table = Table(datas, [scope.name for scope in form.groups.members], len(structure.scopes) > 1)
    present = np.array([all(column in data._frame for data in datas) for column in form.observed])
    y = np.full((len(table), len(present)), np.nan)
    y[:, present] = table.numbers(np.array(form.observed)[present].tolist(), "observed in")
    return structure.bind(form, form.arrange(table, y))


def starting_terms(structure: Structure) -> list[UnitLikelihood]:
    """Terms to take starting values from: on whatever data there are, and else on a row with nothing in it."""
    terms = []
    for form in structure.forms:
        datas = [scope.tree.data for scope in form.groups.members if scope.tree.data is not None]
        frame = pd.DataFrame({**dict.fromkeys(form.columns(), 1.0), "": [1.0]})
        terms.append(bind_design(form, structure, datas or [Data(frame, time="")] * len(form.groups.members)))
    return terms


def _by_subject(times: Any) -> bool:
    """Whether each subject has times of its own."""
    listed = pd.api.types.is_list_like
    return isinstance(times, Mapping) or (listed(times) and listed(next(iter(times), None)))


def _schedules(times: Any, ids: list[Any] | None) -> tuple[list[Any] | None, list[Any]]:
    """The subjects and each one's times, from one list for all, a list of lists, or a mapping by subject."""
    if isinstance(times, Mapping):
        ids, times = ids or list(times), [times.get(subject) for subject in ids or times]
        if any(schedule is None for schedule in times):
            raise SpecificationError("`times` must have an entry for each of the `subjects`.")
    elif not _by_subject(times):
        return ids, [as_times(times)] * len(ids or [None])
    if ids is not None and len(ids) != len(times):
        raise SpecificationError(f"`times` has {len(times)} lists, but there are {len(ids)} subjects.")
    return ids or list(range(1, len(times) + 1)), [as_times(schedule) for schedule in times]


def _regular_times(data: Data | None, n: int, discrete: bool) -> Any:
    """`n` times a step apart, from the data's first or from 0."""
    if data is None or data.time is None:
        return np.arange(n)
    raw = data._frame[data.time]
    times = read_times(raw, data.time)
    clock, first = make_clock(raw, times, data.step, data.time, discrete), pd.Series([times.min()])
    if isinstance(raw.dtype, pd.PeriodDtype) and data.step is None:
        return pd.period_range(raw.min(), periods=n).array
    if clock.months or clock.dated:
        clock = (clock.by_wall_clock() if discrete else None) or clock
        return pd.concat([clock.shifted(first, k) for k in range(n)]).array
    regular = first[0] + np.arange(n) * clock.step
    return regular.astype(int) if raw.dtype.kind in "iu" and clock.step % 1 == 0 else regular


def _borrowed(
    data: Data, ids: list[Any] | None, n: int | None, form: ModelMatrices, rng: np.random.Generator | None
) -> pd.DataFrame | None:
    """The data's own rows, subject after subject in turn and cut to `n`; None if a subject has fewer.

    With `rng` the turns are in a random order, as data are often sorted by arm.
    """
    frame = data._frame.drop(columns=[c for c in form.observed if c not in form.columns()], errors="ignore")
    if data.time is not None and data.restart is None:
        frame = frame.iloc[np.argsort(read_times(frame[data.time], data.time).to_numpy(), kind="stable")]
    apart = data.subject is not None and form.timing != "none"
    parts = [rows for _, rows in frame.groupby(data.subject, sort=False)] if apart else [frame]
    if n is not None and min(map(len, parts)) < n:
        return None
    if rng is not None and form.timing == "none":
        parts = [frame.iloc[rng.permutation(len(frame))]]
    elif rng is not None and ids is not None:
        parts = [parts[i] for i in rng.permutation(len(parts))]
    if ids is None:
        return pd.concat([rows.iloc[:n] for rows in parts], ignore_index=True)
    chosen = [parts[i % len(parts)].iloc[:n] for i in range(len(ids))]
    subject = pd.Series(ids).repeat(list(map(len, chosen))).array
    return pd.concat(chosen, ignore_index=True).assign(**{data.subject or "id": subject})


def _with_inputs(data: Data, inputs: Any, needed: list[str]) -> Data:
    """The data with the `inputs` put in: one for each row, or for each of a subject's rows in time order."""
    frame = data._frame
    given = as_frame(inputs, len(frame))
    refuse_unknown(given, needed, frame.columns)
    if data.subject in given and given[data.subject].is_unique and len(given) != len(frame):  # a row for each subject
        given = given.set_index(data.subject).reindex(frame[data.subject]).reset_index(drop=True)
    if len(given) != len(frame):
        who = np.zeros(len(frame)) if data.subject is None else pd.factorize(frame[data.subject])[0]
        when = (
            np.arange(len(frame))
            if data.time is None or data.restart
            else read_times(frame[data.time], data.time).array
        )
        occasion = pd.Series(when).groupby(who).rank(method="first", na_option="bottom").to_numpy(int) - 1
        if len(given) != occasion.max() + 1:
            raise DataError(
                f"`inputs` has {len(given)} rows. Give one for each of the {len(frame)} simulated rows, or for each "
                f"of a subject's {occasion.max() + 1}, or for each subject with a column {data.subject or 'id'!r}."
            )
        if len(given) == who.max() + 1 > 1:
            warn(
                f"`inputs` has {len(given)} rows, which count as each subject's occasions. If they are the "
                f"{len(given)} subjects, add their ids as a column {data.subject!r}."
            )
        given = given.iloc[occasion]
    return data._with_frame(frame.assign(**{str(name): given[name].array for name in given}))


def _ids(subjects: Any) -> list[Any] | None:
    if subjects is None:
        return None
    ids = list(subjects) if pd.api.types.is_list_like(subjects) else list(range(1, count(subjects, "subjects") + 1))
    if not ids or len(set(ids)) < len(ids):
        raise SpecificationError("`subjects` must be a number, or a list of distinct ids.")
    return ids


def _check_size(form: ModelMatrices, data: Data | None, n: int | None, subjects: Any, times: Any) -> None:
    """Refuse more rows than the memory holds. What is not given is taken from the data."""
    known = 1 if data is None or data.subject is None or form.timing == "none" else data._frame[data.subject].nunique()
    n_subjects = (
        known if subjects is None else len(subjects) if isinstance(subjects, Sized) else count(subjects, "subjects")
    )
    each = len(times) if isinstance(times, Sized) and not _by_subject(times) else 1
    each = each if times is not None or data is None or form.timing == "none" else len(data._frame) // max(known, 1)
    rows = n_subjects * (n or each)
    size = 150 + 48 * (len(form.observed) + len(form.matrix_roles.names))
    need_memory(rows * size, f"A simulation of {rows:,} rows", "Draw fewer rows or subjects at once.")


def _new_rows(
    form: ModelMatrices,
    needed: list[str],
    data: Data | None,
    n: int | None,
    ids: list[Any] | None,
    times: Any,
    inputs: Any,
) -> Data:
    """Rows that take from the data only their column names, their clock and, by default, their subjects."""
    subject, time, step = (None, None, None) if data is None else (data.subject, data.time, data.step)
    if ids is None and data is not None and subject is not None and form.timing != "none" and not _by_subject(times):
        ids = data._frame[subject].dropna().unique().tolist()
    timed = (
        times is not None
        or form.timing == "continuous"
        or any(map(is_event, form.columns()))
        or (form.timing == "discrete" and time is not None)
    )
    if times is None:
        times = _regular_times(data if timed else None, n or 0, form.timing == "discrete")
    ids, schedules = _schedules(times, ids)
    lengths = list(map(len, schedules))
    if wrong := [length for length in lengths if length == 0 or n not in (None, length)]:
        raise SpecificationError(f"`times` gives a subject {wrong[0]} rows, but needs {n or 'at least one'}.")
    frame, subject = pd.DataFrame(index=range(sum(lengths))), None if ids is None else subject or "id"
    if subject is not None:
        frame[subject] = pd.Series(ids).repeat(lengths).array
    if timed:
        frame[time or "time"] = pd.concat(map(pd.Series, schedules)).array
    if form.timing == "discrete" and time is None and "time" in form.columns():  # a growth curve's is only a covariate
        timed = False
    rows = Data(frame, subject=subject, time=(time or "time") if timed else None, step=step if timed else None)
    frame = _with_inputs(rows, inputs, needed)._frame
    if absent := [name for name in needed if name not in frame]:
        raise DataError(
            f"Simulated rows need values of {listing(map(repr, absent))}. Pass inputs={{{absent[0]!r}: ...}}."
        )
    return rows._with_frame(frame, _fill={} if data is None else data._fill, snap=bool(timed and data and data.snap))


def design(
    form: ModelMatrices, needed: list[str], data: Data | None, *shape: Any, rng: np.random.Generator | None = None
) -> Data:
    """See Model.simulate. `needed` are the columns that the model reads.

    With `rng` the rows are for a study: a random sample of the data's, at their own times if time is continuous.
    """
    n, subjects, times, inputs = shape
    needed = [name for name in needed if not is_event(name)]
    if isinstance(times, pd.DataFrame):
        raise SpecificationError(
            "To simulate the rows of a table, make it the model's data: update(ps.Data(table, ...))."
        )
    if inputs is not None and (drawn := given_observed(as_frame(inputs, 1), form.observed, needed)):
        raise DataError(
            f"Column {drawn[0]!r} is modelled, so it is drawn, and `inputs` cannot set it. If it only predicts, pass "
            f"inputs=[{drawn[0]!r}] to from_syntax."
        )
    n = None if n is None else count(n, "n")
    _check_size(form, data, n, subjects, times)
    ids = _ids(subjects)
    if form.timing == "none":
        if times is not None or (n is not None and ids is not None):
            raise SpecificationError(
                f"Model {form.roles.model!r} is an SEM, with a row for each subject: give just `n`."
            )
        n, ids = n if ids is None else len(ids), None
    if data is not None and data.subject in ROW_IDS and data._frame[data.subject].is_unique and n and ids is None:
        n, ids = 1, _ids(n)  # an SEM, laid out as a state space
    if data is not None and data._moments is not None:
        n, data = n or data._moments.n, None
    if data is None and n is None and times is None:
        raise SpecificationError(f"Model {form.roles.model!r} has no data to take a shape from. Pass `n` or `times`.")
    if data is not None and times is None:
        if n is None and ids is None:
            return data if inputs is None else _with_inputs(data, inputs, needed)
        restarts = data.restart is not None and form.timing != "none"
        timed = rng is not None and form.timing == "continuous"
        lacking = set(needed) - {data.time, *as_frame(inputs, 1)}
        if (n is None or lacking or restarts or timed) and (frame := _borrowed(data, ids, n, form, rng)) is not None:
            return _with_inputs(
                data._with_frame(frame, subject=data.subject or (ids and "id"), _sheet=data._unlined()), inputs, needed
            )
        if timed:
            raise SpecificationError(f"Some subject in the data has fewer than {n} times to copy. Pass `times`.")
        if restarts:
            raise SpecificationError(
                f"The data restart with each {data._restart_words}, and some subject has fewer than {n} rows to copy "
                "that from. Make a table of the rows that you want, and simulate from update(ps.Data(table, ...))."
            )
    return _new_rows(form, needed, data, n, ids, times, inputs)
