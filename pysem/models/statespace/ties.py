"""Rows at the same, or nearly the same, time in a model with no measurement error."""

from collections.abc import Iterator

import numpy as np

from pysem.errors import EstimationError, listing
from pysem.models.statespace.series import BoundSeries

_NEAR, _SURPRISING = 0.1, 50.0  # a gap, as a share of the usual one; a squared change, in what that gap allows


def near_ties(term: BoundSeries) -> Iterator[str]:
    """Without measurement error, a change between two close rows can only be put down to violent dynamics."""
    rows, pairs = term.rows, set[tuple[int, int]]()
    exact = ~np.diag(term.nonzero("R"))
    exact[list(term.form.distributions)] = False
    worst, example = 0.0, ""
    jumps = np.zeros(len(rows), bool)  # rows that data move at once: by an impulse, or through the measurement
    for name in term.form.kick.columns if term.form.kick else ():
        jumps |= term.batch.columns[name] != 0
    for name in term.form.offset.columns | term.roles["C"].columns:
        jumps[1:] |= np.diff(term.batch.columns[name]) != 0
    jumps_so_far = jumps.cumsum()
    for column in np.flatnonzero(exact):
        seen = np.flatnonzero(rows.seen[:, column])
        paired = np.flatnonzero(np.diff(rows.series[seen]) == 0)
        before, after, name = seen[paired], seen[paired + 1], term.form.observed[column]
        gaps, changes = rows.time[after] - rows.time[before], rows.y[after, column] - rows.y[before, column]
        if (tied := np.flatnonzero(gaps == 0)).size and not term.roles["C"].columns:
            hint = "" if rows.table.options.subject else " If they are two subjects, pass their column as `subject`."
            raise EstimationError(
                f"Column {name!r} is observed twice at the same time, in {rows.place(before[tied[0]])} and "
                f"{rows.place(after[tied[0]])} ({len(tied)} such pairs), so without measurement error model "
                f"{term.roles.model!r} has no likelihood. Keep one row of each pair, by passing duplicates='first' to "
                f"Data, or give the column an error.{hint}"
            )
        if len(gaps) < 10 or not (usual := np.median(gaps)) > 0:
            continue
        ordinary = (gaps >= _NEAR * usual) & (gaps <= usual)
        rate = np.mean(changes[ordinary] ** 2) / np.mean(gaps[ordinary])  # of the variance, in a unit of time
        surprise = changes**2 / (gaps * rate).clip(1e-300)
        explained = jumps_so_far[after] > jumps_so_far[before]
        flagged = np.flatnonzero((gaps > 0) & (gaps < _NEAR * usual) & (surprise > _SURPRISING) & ~explained)
        pairs |= set(zip(before[flagged].tolist(), after[flagged].tolist(), strict=True))
        if len(flagged) and surprise[pair := flagged[surprise[flagged].argmax()]] > worst:
            worst = surprise[pair]
            example = (
                f"Column {name!r} changes by {abs(changes[pair]):.3g} between {rows.place(before[pair])} and "
                f"{rows.place(after[pair])}, which are only {gaps[pair]:.2g} apart in time; the usual gap is "
                f"{usual:.2g}."
            )
            shown = before[pair], after[pair]
    if pairs:
        others = listing((rows.place(later) for _, later in sorted(pairs - {shown})), 5)
        yield (
            f"{example}{f' So it is before {others}.' if others else ''} Without measurement error, such a pair can "
            "decide the dynamics. If it is a double submission, drop one of the rows, or merge them by `snap` and "
            "`duplicates` in Data; otherwise add measurement error, as in `f =~ y; y ~~ NA*y`."
        )
