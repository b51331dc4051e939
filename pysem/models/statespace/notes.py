"""What a summary says of a state space: the conventions in force, and doubts about its times."""

import numpy as np

from pysem.data.source import ROW_IDS
from pysem.errors import listing
from pysem.graph.bound import BoundMatrices
from pysem.models.statespace.series import RUN_IN, BoundSeries
from pysem.spec.parts import LONG_RUN

_FORGOTTEN = np.log(1e-6)  # the log of what may be left of x0 by the first row


def doubts_of_times(term: BoundSeries, theta: np.ndarray) -> list[str]:
    found = []
    if term.form.continuous and term.lead.any():
        late = term.heads[term.rates(theta, "given") * term.lead < _FORGOTTEN]
        if len(late):
            head = late[0]
            found.append(
                f"x0 and P0 hold at time 0, but {term.rows.place(head)} comes {term.rows.time[head]:g} time units "
                'later, when they no longer matter. To make them hold at the first row, pass origin="first".'
            )
    options = term.rows.table.options
    if options.restart and options.time and not term.form.continuous and term.lead.any():
        first = term.rows.table.raw(options.time).iloc[term.rows.source[term.heads]]
        if 1 < first.nunique() <= len(first) / 2:  # a beep number, not a running time
            found.append(
                f"x0 and P0 hold one step before each {options._restart_words}'s first row, but those rows have "
                f"different values of {options.time!r}. If an occasion was missed there, add it as an empty row."
            )
    tied = np.setdiff1d(np.flatnonzero(term.rows.interval == 0), term.heads)
    for name in sorted(map(str, term.form.drivers())) if len(tied) else ():
        values, kicks = term.batch.columns[name], term.form.kick is not None and name in term.form.kick.columns
        if len(clashes := tied[(values[tied] != values[tied - 1]) | (kicks & (values[tied] != 0))]):
            row = clashes[0]
            found.append(
                f"The result depends on the order of {term.rows.place(row - 1)} and {term.rows.place(row)}, which "
                f"have the same time: column {name!r} drives the interval before them from the first, and any "
                "impulse acts row by row. Merge them into one row, or give them different times."
            )
    return found


def conventions(term: BoundSeries, marginal: bool) -> list[str]:
    rows, states = term.rows, np.array(term.form.states)
    if term.is_static and rows.clock is None:
        return [] if rows.table.options.subject in ROW_IDS else series_counts(term)
    earlier = "at time 0" if term.form.continuous else "one step before the first row"
    origin = "at the first row" if term.from_first else earlier
    starts = [
        kind + (f" {origin}" if kind == "given" else "")
        + ("" if (term.kinds == kind).all() else f" ({listing(states[term.kinds == kind], 6)})")
        for kind in dict.fromkeys(term.kinds.tolist())
    ]  # fmt: skip
    notes = [f"Initial state: {'; '.join(starts)}."]
    if term.form.run_in and "stationary" in term.kinds:
        notes[0] = (
            f"{notes[0][:-1]}, as reached in {RUN_IN} {'typical intervals' if term.form.continuous else 'steps'} from "
            "the subject's mean. Such a start also exists for a subject whose dynamics are not stable."
        )
    if term.timeline.past.names:
        notes.append(
            f"Before the first row, {listing(term.timeline.past.names)} is taken to have varied as it does later."
        )
    if any(name.startswith(LONG_RUN) for name in term.form.groups.members[0].tree.named):
        notes.append(
            "The effect of a predictor that is constant within a subject carries over, and accumulates. Its path "
            "is the push at each step; its long-run effect, the difference between subjects' means, is "
            f"in the row {LONG_RUN}<outcome>_<predictor>."
        )
    if term.roles.get("P0") and "given" not in term.kinds:
        notes.append(f"{term.roles.parts['P0'].name!r} is not used.")
    if "diffuse" in term.kinds:
        notes.append(
            "Free parameters scale how the diffuse states reach the data, so -2LL is the marginal likelihood of "
            "Francke, Koopman and de Vos (2010)."
            if marginal
            else "-2LL is the exact diffuse likelihood of Durbin and Koopman."
        )
    if rows.clock is not None and term.form.continuous:
        notes.append(f"Continuous time; the unit of time is {rows.clock.unit}.")
    elif rows.clock is not None:
        skipped = int(rows.interval[rows.skipped].sum())
        gaps = f"; {skipped} skipped occasions count as missing" if skipped else ""
        notes.append(f"A step is {rows.clock.unit}{gaps}.")
    return notes + series_counts(term)


def series_counts(term: BoundMatrices) -> list[str]:
    """Of the subjects and the series that have data."""
    rows, options = term.rows, term.rows.table.options
    n_series, n_subjects = np.count_nonzero(rows.stops > term.heads), len(rows.with_data)
    if options.subject is None:
        return [f"Restarted by {options._restart_words} into {n_series} series."] if options.restart else []
    text = f"{n_subjects} subject{'s' if n_subjects > 1 else ''}"
    if options.restart and options.restart not in ROW_IDS:
        text += f", restarted by {options._restart_words} into {n_series} series"
    if empty := len(np.unique(rows.table.subject[rows.source[term.heads]])) - n_subjects:
        text += f"; {empty} more with no data"
    return [f"{text}."] if len(term.heads) > 1 else []
