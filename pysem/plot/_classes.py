"""Plots of classes and regimes."""

from typing import Any

import numpy as np
import pandas as pd

from pysem.data.time.reading import read_times
from pysem.errors import SpecificationError
from pysem.mixture.membership import mixed_probabilities
from pysem.mixture.varying import covariates
from pysem.plot._canvas import GREY, chosen, need, panels
from pysem.plot._series import broken, label_time, one_series, time_axis
from pysem.protocols import MomentStructure
from pysem.runtime.arguments import count

Array = np.ndarray
# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#999933", "#000000"
_MARKERS = "os^Dv<>P"


def _style(j: int) -> dict[str, str]:
    return {"color": _COLOURS[j % len(_COLOURS)], "marker": _MARKERS[(j + j // len(_COLOURS)) % len(_MARKERS)]}


def _labels(result: Any) -> list[str]:
    return [f"{name} ({share:.0%})" for name, share in result.class_shares().items()]


class _ByRow:
    """The rows of all groups: their data, their probabilities (n_row, k), and what each component expects of them."""

    def __init__(self, result: Any) -> None:
        need(result)
        result._mixture()
        likelihood, theta = result._bound, np.median(result._values(200), axis=0)
        self.terms, self.columns = likelihood.terms, list(likelihood.terms[0].form.observed)
        if any(list(term.form.observed) != self.columns for term in self.terms):
            raise SpecificationError("This plot needs all groups to have the same columns.")
        parts = mixed_probabilities(likelihood, result._given_data(), "smoothed")
        self.probabilities = np.nan_to_num(
            np.vstack([p[term.units] for p, term in zip(parts, self.terms, strict=True)])
        )
        self.outcomes = [name for name in self.columns if name not in covariates(self.terms[0].models[0].structure)]
        self.y = np.vstack([term.rows.y for term in self.terms])
        self.expected = np.hstack(
            [[self._means(inner, own) for _, inner, own in term.each(theta)] for term in self.terms]
        )

    def _means(self, term: Any, theta: Array) -> Array:
        """Given any covariates of independent rows."""
        given = ~np.isin(self.columns, self.outcomes)
        if given.any() and getattr(term, "row_moments", None) is not None and not term.form.distributions:
            program, means = term.row_program, term.row_means(theta)
            cov = program(theta)[0]
            slopes = (cov[:, :, given] @ np.linalg.pinv(cov[:, given][:, :, given]))[program.axes[0].index]
            return means + (slopes @ np.nan_to_num(term.rows.y - means)[:, given, None])[..., 0]
        if (
            isinstance(term, MomentStructure)
            and not term.form.distributions
            and "diffuse" not in getattr(term, "kinds", ())
        ):
            return term.row_means(theta)
        return term.estimate_states(theta).outputs("predicted")[0]

    def means(self, rows: Any = slice(None)) -> Array:
        """(k, n_obs), over the members among some rows."""
        expected = self.expected[:, rows]
        weights = (self.probabilities[rows].T[..., None] + 1e-300) * np.isfinite(expected)
        return (weights * np.nan_to_num(expected)).sum(axis=1) / np.where(
            weights.any(axis=1), weights.sum(axis=1), np.nan
        )


def class_profiles(result: Any, columns: Any = None, *, standardized: bool = False, ax: Any = None) -> np.ndarray:
    """Plot the expected value of each column in each class or regime. For a binary column that is a probability.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    columns : list of str, optional
        The columns to draw. The default is the first forty.
    standardized : bool
        Whether to show each column in standard deviations from its mean, which helps if their scales differ.
    ax : matplotlib axes, optional
        Axes of your own to draw into.

    Returns
    -------
    ndarray of axes
        One panel.

    Examples
    --------
    >>> len(ps.plot.class_profiles(profiles))
    1
    """
    rows = _ByRow(result)
    columns = chosen(columns, rows.outcomes if columns is None else rows.columns, "column", 40, "`columns`")
    kept = list(map(rows.columns.index, columns))
    means, y = rows.means()[:, kept], rows.y[:, kept]
    means = (means - np.nanmean(y, axis=0)) / np.nanstd(y, axis=0) if standardized else means
    binary = not standardized and np.isin(y[~np.isnan(y)], (0, 1)).all()
    with panels(1, ax, size=(min(max(6.5, 0.6 * len(kept) + 2), 14), 3.6), shown=[columns]) as (panel,):
        for j, label in enumerate(_labels(result)):
            panel.plot(means[j], label=label, **_style(j))
        crowded = sum(map(len, columns)) > 55
        panel.set_xticks(range(len(kept)), columns, rotation=30 * crowded, ha="right" if crowded else "center")
        panel.set_ylabel("probability" if binary else "sds from the mean" if standardized else "expected value")
        panel.set(xlim=(-0.3, len(kept) - 0.7), **{"ylim": (-0.03, 1.03)} if binary else {})
        panel.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return np.array([panel])


def _times(rows: _ByRow, name: str | None) -> tuple[str, Array]:
    options = rows.terms[0].rows.table.options
    name = name or options.time or (options._set_aside or [None] * 2)[1]
    if name is None:
        return "occasion", np.concatenate([pd.Series(t.units).groupby(t.units).cumcount() + 1.0 for t in rows.terms])
    options._require(name, "the time of the plot")
    return name, np.concatenate(
        [time_axis(read_times(t.rows.table.raw(name), name))[t.rows.source] for t in rows.terms]
    )


def trajectories(
    result: Any, columns: Any = None, *, time: str | None = None, subjects: int = 100, ax: Any = None
) -> np.ndarray:
    """Plot each class's expected course, over some of the subjects who are likeliest to be in it.

    With a row for each subject the course runs over the columns, as in a growth model. With several rows for each, it
    runs over time.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw, which has `Classes`.
    columns : list of str, optional
        The occasions in their order or, with several rows for each subject, the columns that get a panel each.
    time : str, optional
        The column for the horizontal axis, with several rows for each subject. The default is the data's time.
    subjects : int
        The number of subjects to draw, evenly spread over the data.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        The panels.

    Examples
    --------
    >>> len(ps.plot.trajectories(profiles))
    1
    """
    rows, labels = _ByRow(result), _labels(result)
    result._mixture("Classes")
    offsets = np.cumsum([0, *(len(term.has_data) for term in rows.terms)])
    units = np.concatenate([term.units + offset for term, offset in zip(rows.terms, offsets, strict=False)])
    is_long, real = offsets[-1] < len(units), ~np.concatenate([term.rows.skipped for term in rows.terms])
    columns = chosen(
        columns, rows.outcomes if columns is None else rows.columns, "column", 6 if is_long else 100, "`columns`"
    )
    kept, likeliest = list(map(rows.columns.index, columns)), rows.probabilities.argmax(axis=1)
    drawn = np.unique(np.linspace(0, offsets[-1] - 1, count(subjects, "subjects", least=0)).round())
    faint = {"linewidth": 0.6, "alpha": min(0.5, 2 / np.sqrt(len(drawn) + 1))}
    with panels(len(kept) if is_long else 1, ax, size=(8.0, 3.4), shown=[columns]) as axes:
        if not is_long:
            for row in drawn.astype(int):
                seen = np.flatnonzero(~np.isnan(rows.y[row, kept]))
                axes[0].plot(seen, rows.y[row, kept][seen], color=_style(likeliest[row])["color"], **faint)
            for j, means in enumerate(rows.means()[:, kept]):
                axes[0].plot(means, label=labels[j], linewidth=2.5, markeredgecolor="white", **_style(j))
            axes[0].set_xticks(range(len(kept)), columns)
        else:
            (name, x), series = (
                _times(rows, time),
                np.concatenate([t.rows.series * t.form.has_memory for t in rows.terms]),
            )
            order = np.flatnonzero(real)[np.argsort(x[real], kind="stable")]
            distinct = np.split(order, np.flatnonzero(x[order][1:] != x[order][:-1]) + 1)
            bins = distinct if len(distinct) <= 200 else np.array_split(order, 40)
            course = np.array([rows.means(own) for own in bins])
            for panel, column in zip(axes, kept, strict=True):
                for own in (order[(units[order] == unit) & ~np.isnan(rows.y[order, column])] for unit in drawn):
                    own = own[np.argsort(series[own], kind="stable")]
                    breaks = np.flatnonzero(np.diff(series[own])) + 1
                    panel.plot(
                        broken(x[own], breaks),
                        broken(rows.y[own, column], breaks),
                        color=_style(likeliest[own[0]] if len(own) else 0)["color"],
                        **faint,
                    )
                for j, label in enumerate(labels):
                    middles = x[[own[len(own) // 2] for own in bins]]
                    panel.plot(middles, course[:, j, column], label=label, linewidth=2.5, color=_style(j)["color"])
                panel.set(xlabel=name, ylabel=rows.columns[column])
        axes[0].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return axes


def regimes(
    result: Any, columns: Any = None, *, subject: Any = None, group: str | None = None, ax: Any = None
) -> np.ndarray:
    """Plot a subject's series shaded by its likeliest path of regimes, above the probability of each regime.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw, which has `Regimes`.
    columns : str or list of str, optional
        The columns to draw. The default is the first six.
    subject : id, optional
        The subject to draw. The default is the first.
    group : str, optional
        The name of the group, if the model has several.
    ax : matplotlib axes, optional
        Axes of your own to draw into: one for each column, and one more.

    Returns
    -------
    ndarray of axes
        A panel for each column, and then that of the probabilities.

    Examples
    --------
    >>> len(ps.plot.regimes(moods, subject=2))
    2
    """
    need(result)
    names, series = result._mixture("Regimes").names, one_series(result, subject, group)
    observed, x = series.term.form.observed, series.x
    columns = chosen(columns, observed, "column", 6, "`columns`")
    path, chances = (
        result.most_likely().to_numpy(float, na_value=np.nan)[series.places],
        result.class_probabilities().to_numpy()[series.places],
    )
    breaks = np.flatnonzero(np.diff(series.term.rows.series[series.rows])) + 1
    half = np.median(np.diff(x)) / 2 if len(x) > 1 else x[0] - x[0]
    reach = np.minimum(np.diff(x) / 2, 2 * half)  # a long gap is left blank
    left, right = x - np.append(half, reach), x + np.append(reach, half)
    firsts = np.flatnonzero(np.append(True, (path[1:] != path[:-1]) | (reach < np.diff(x) / 2)))
    with panels(len(columns) + 1, ax, size=(8.0, 1.9), shown=[columns]) as axes:
        for panel, column in zip(axes, columns, strict=False):
            for first, last in zip(firsts, [*(firsts[1:] - 1), len(x) - 1], strict=True):
                if not np.isnan(path[first]):
                    panel.axvspan(
                        left[first], right[last], color=_style(int(path[first]) - 1)["color"], alpha=0.25, linewidth=0
                    )
            y = series.term.rows.y[series.rows, observed.index(column)]
            panel.plot(broken(x, breaks), broken(y, breaks), ".-", color=GREY, linewidth=0.8, markersize=3)
            panel.set_ylabel(column)
        for j, name in enumerate(names):
            axes[-1].plot(
                broken(x, breaks), broken(chances[:, j], breaks), color=_style(j)["color"], label=name, linewidth=1.2
            )
        axes[-1].set(ylabel="probability", ylim=(-0.05, 1.05))
        axes[-1].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        axes[0].set_title(f"Regimes{series.title_suffix}")
        for panel in axes:
            label_time(panel, series)
            panel.set(
                xlim=(left[0], right[-1]) if len(x) > 1 else None, xlabel=series.axis if panel is axes[-1] else ""
            )
    return axes
