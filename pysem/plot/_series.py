"""Plots over time."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pysem.data.time.reading import read_times
from pysem.errors import SpecificationError
from pysem.graph.program import Program
from pysem.models.spatial.likelihood import AreaLikelihood
from pysem.multilevel.clusters import subjects_in
from pysem.plot._canvas import GREY, LINE, SECOND, Selection, band, chosen, matplotlib, need, panels
from pysem.prediction.dynamics import Dynamics
from pysem.prediction.layout import input_layout
from pysem.prediction.requests import dynamic_terms
from pysem.prediction.scores import Scores
from pysem.protocols import UnitLikelihood
from pysem.results import Fit
from pysem.runtime.arguments import count
from pysem.spec.parts import checked_level


class _Series(NamedTuple):
    """One subject's rows in time order: in its term, and in the scores."""

    term: UnitLikelihood
    key: tuple[str, Any]
    rows: np.ndarray
    places: np.ndarray
    x: np.ndarray
    axis: str
    title_suffix: str


def time_axis(times: pd.Series) -> np.ndarray:
    """Dates are by the local clock, and durations in hours."""
    if times.dtype.kind == "m":
        return (times / pd.Timedelta(hours=1)).to_numpy()
    return (times.dt.tz_localize(None) if times.dtype.kind == "M" else times).to_numpy()


def one_series(result: Any, subject: Any, group: str | None = None) -> _Series:
    need(result)
    likelihood = result.model._likelihood
    dynamic_terms(likelihood, "course over time")
    subjects, layout = (
        subjects_in(likelihood.structure.population, likelihood.terms),
        input_layout(likelihood, likelihood.terms),
    )
    groups = [name for name, _ in subjects.keys]
    number = groups.index(chosen(group, list(dict.fromkeys(groups)), "group")[0])
    number = number if subject is None else subjects.named(subject, group)[0]
    term_index = int(np.searchsorted(subjects.offsets, number, side="right")) - 1
    term = likelihood.terms[term_index]
    selected = subjects.of_rows[term_index][layout.sources[term_index]] == number
    rows, options, key = layout.sources[term_index][selected], term.rows.table.options, subjects.keys[number]
    x, axis = np.arange(1, len(rows) + 1), "occasion"
    if options.time is not None:
        times = time_axis(read_times(term.rows.table.raw(options.time).iloc[term.rows.source[rows]], options.time))
        x, axis = (times, options.time) if (times[1:] >= times[:-1]).all() else (x, axis)
    x = x.astype(float) if x.dtype.kind in "iu" else x
    others = f" (the first of {subjects.n})" if subject is None else ""
    suffix = "" if subjects.n == 1 else f": {options.subject or 'group'} {key[1]}{others}"
    return _Series(term, key, rows, layout.targets[term_index][selected], x, axis, suffix)


def label_time(ax: Any, series: _Series) -> None:
    ax.set_xlabel(series.axis)
    if series.x.dtype.kind == "M":
        ax.xaxis.set_major_locator(matplotlib("dates").AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(matplotlib("dates").ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _main(names: Sequence[str]) -> list[str]:
    """Without the states that only carry lags and phases."""
    return [name for name in names if not re.search(r"_(lag\d+|noise|sin\d*|cos\d+)$", name)]


def states(
    result: Any,
    names: Any = None,
    *,
    subject: Any = None,
    group: str | None = None,
    kind: str = "smoothed",
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Plot a subject's states over time with bands, beside the data that measure them.

    A dotted line marks where the series restarts.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    names : str or list of str, optional
        The states to draw. The default is the first twelve, without those that only carry lags and phases.
    subject : id, optional
        The subject to draw. The default is the first.
    group : str, optional
        The name of the group, if the model has several.
    kind : str
        One of "smoothed", "filtered" and "predicted", as in `Scores`.
    level : float
        The coverage of the bands.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each state.

    Examples
    --------
    >>> len(ps.plot.states(var_fit, subject=2))
    2
    """
    series, z = one_series(result, subject, group), ndtri(0.5 + checked_level(level) / 2)
    kind = chosen(kind, ("smoothed", "filtered", "predicted"), "kind")[0]
    scores, known = result.scores(), series.term.state_names
    names = chosen(names, known if names is not None else _main(known), "state")
    values = series.term.rows.series[series.rows]
    breaks, measured = np.flatnonzero(np.diff(values)) + 1, _on_states(result, series, scores)
    with panels(len(names), ax, shown=[names]) as axes:
        for panel, name in zip(axes, names, strict=True):
            mean, sd = (getattr(scores, kind + part)[name].to_numpy()[series.places] for part in ("", "_sd"))
            x, mean, sd = (broken(curve, breaks) for curve in (series.x, mean, sd))
            band(panel, x, mean, mean - z * sd, mean + z * sd)
            for number, (column, points) in enumerate(measured.get(name, {}).items()):
                color = GREY if len(measured[name]) == 1 else f"C{number + 1}"
                panel.plot(series.x, points, ".", color=color, markersize=4, alpha=0.8, label=column)
            if 1 < len(measured.get(name, ())) <= 8 or list(measured.get(name, [name])) != [name]:
                panel.legend(
                    frameon=False, fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0
                )
            for after in breaks:
                middle = series.x[after - 1] + (series.x[after] - series.x[after - 1]) / 2
                panel.axvline(middle, color=GREY, linewidth=0.5, linestyle=":")
            shifted = name in measured.get(name, ()) and bool(
                series.term.roles.get("intercept") or series.term.roles.get("D")
            )
            panel.set_ylabel(f"{name}\n(less its mean)" if shifted else name)
            label_time(panel, series)
        title = f"{kind.capitalize()} states with {100 * level:g}% bands{', and the data' * bool(measured)}"
        restarts = series.term.rows.table.options._restart_words
        axes[0].set_title(
            title + series.title_suffix + (f"\nDotted lines mark a new {restarts}" if len(breaks) else "")
        )
    return axes


def broken(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """With a gap before each of the `breaks`: a missing value or, on the time axis, a repeated one."""
    return np.insert(values, breaks, np.nan if values.dtype.kind == "f" else values[breaks])


def _on_states(result: Any, series: _Series, scores: Scores) -> dict[str, dict[str, np.ndarray]]:
    """For each state, the Gaussian columns that it loads on, on its own scale: less all else, and over the loading."""
    term, found = series.term, dict[str, dict[str, np.ndarray]]()
    if "C" not in term.roles.nodes:  # a mixture has loadings in each component
        return found
    theta = np.atleast_2d(result._theta_of(series.key if result.model._structure.population.labels else None)[0])
    loadings = Program([term.roles["C"]], term.batch.subset(series.rows)).by_row(np.median(theta, axis=0))[0]
    for i, j in np.argwhere(loadings.any(axis=0)).tolist():
        column, state = term.form.observed[i], term.state_names[j]
        if i not in term.form.distributions:
            left = term.rows.y[series.rows, i] - scores.smoothed_y[column].to_numpy()[series.places]
            own = np.where(loadings[:, i, j] != 0, loadings[:, i, j], np.nan)
            found.setdefault(state, {})[column] = scores.smoothed[state].to_numpy()[series.places] + left / own
    return found


def forecast(
    result: Any,
    steps: int | None = None,
    *,
    columns: Any = None,
    subject: Any = None,
    group: str | None = None,
    history: int = 60,
    ax: Any = None,
    **options: Any,
) -> np.ndarray:
    """Plot the last rows of a subject's data, and its forecast with a band.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    steps : int, optional
        The number of occasions ahead. The default is ten, unless `times` or `inputs` is given.
    columns : str or list of str, optional
        The observed columns to draw. The default is the first eight.
    subject : id, optional
        The subject to draw. The default is the first.
    group : str, optional
        The name of the group, if the model has several.
    history : int
        The number of rows of the data that are drawn.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.
    **options
        Further arguments of the result's `forecast()`, such as `level`.

    Returns
    -------
    ndarray of axes
        A panel for each column.

    Examples
    --------
    >>> len(ps.plot.forecast(var_fit, 5, columns="stress", subject=2))
    1
    """
    series, last = one_series(result, subject, group), slice(-count(history, "history"), None)
    ahead = result.forecast(10 if steps is None and not {"times", "inputs"} & options.keys() else steps, **options)
    index, observed, data = ahead.mean.index, series.term.form.observed, series.term.rows.table.options
    selected = np.ones(len(index), bool)
    for name, value in zip(("group", data.subject), series.key, strict=True):
        if name is not None and name in index.names[:-1]:
            selected &= index.get_level_values(name) == value
    if series.axis == "occasion":
        x = series.x[-1] + np.arange(1, selected.sum() + 1)
    else:
        x = time_axis(read_times(pd.Series(index.get_level_values(-1)[selected]), series.axis))
    with panels(
        len(columns := chosen(columns, observed, "observed column", 8, "`columns`")), ax, shown=[columns]
    ) as axes:
        for panel, name in zip(axes, columns, strict=True):
            past = series.term.rows.y[series.rows[last], observed.index(name)]
            panel.plot(series.x[last], past, ".-", color=GREY, linewidth=0.7)
            band(panel, x, *(getattr(ahead, part)[name].to_numpy()[selected] for part in ("mean", "lower", "upper")))
            panel.set_ylabel(name)
            label_time(panel, series)
        axes[0].set_title(ahead._title() + series.title_suffix)
    return axes


def residuals(result: Any, columns: Any = None, *, lags: int = 15, ax: Any = None) -> np.ndarray:
    """Plot all subjects' standardised innovations, which are the errors of prediction one step ahead.

    If the model holds, they are uncorrelated over time and, for a Gaussian column, normal.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    columns : str or list of str, optional
        The observed columns to draw. The default is the first eight.
    lags : int
        The longest lag of the autocorrelations.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        Three panels for each column: the innovations in order, their autocorrelations, and a normal plot.

    Examples
    --------
    >>> len(ps.plot.residuals(var_fit, "stress"))
    3
    """
    need(result)
    likelihood, table = result.model._likelihood, result.scores().standardized_innovations
    layout = input_layout(likelihood, likelihood.terms)
    columns, lags = chosen(columns, list(table), "observed column", 8, "`columns`"), count(lags, "lags")
    places = np.concatenate(layout.targets)
    by_term = [term.rows.series[rows] for term, rows in zip(likelihood.terms, layout.sources, strict=True)]
    series = np.concatenate([numbers * len(by_term) + i for i, numbers in enumerate(by_term)])
    with panels(3 * len(columns), ax, 3, (3.2, 2.4), [columns]) as axes:
        for (order, correlation, normal), name in zip(axes.reshape(-1, 3), columns, strict=True):
            z = table[name].to_numpy()[places]
            z, whose = z[~np.isnan(z)], series[~np.isnan(z)]
            order.plot(z, ".", color=LINE, markersize=3 if len(z) < 1000 else 1)
            order.set(xlabel="observation", ylabel=name)
            centred = z - z.mean() if len(z) else z
            pairs = [(centred[k:] * centred[:-k])[whose[k:] == whose[:-k]] for k in range(1, min(lags + 1, len(z)))]
            pairs = [products for products in pairs if len(products)]
            x, limit = np.arange(1, len(pairs) + 1), 1.96 / np.sqrt(list(map(len, pairs)))
            correlation.bar(x, [products.mean() / z.var() for products in pairs], 0.5, color=LINE)
            correlation.fill_between(x, -limit, limit, color=GREY, alpha=0.2, linewidth=0)
            correlation.set(xlabel="lag", ylabel="autocorrelation")
            correlation.xaxis.get_major_locator().set_params(integer=True)
            normal.plot(ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", color=LINE, markersize=3)
            normal.axline((0, 0), slope=1, color=SECOND, linewidth=1)
            normal.set(xlabel="normal quantile", ylabel="innovation")
    return axes


def _responses(result: Any, method: str, times: Any, names: Any, ax: Any, options: dict[str, Any]) -> np.ndarray:
    need(result)
    structure = result.model._structure
    form, member = (structure.forms[0], 0) if options.get("group") is None else structure.member(options["group"])
    if times is None:
        times = 10
        if form.timing == "continuous":  # over five half-lives of the slowest process
            theta = result._estimate.theta if isinstance(result, Fit) else np.median(result._sample.theta, axis=0)
            dynamics = Dynamics(structure, theta, form.groups.members[member].name, options.get("at"))
            lives = dynamics.eigenvalues["half_life"]
            times = np.linspace(0, 5 * lives.max() if np.isfinite(lives.max()) else 10, 60)
    bands = getattr(result, method)(times, **{"draws": 300} | options)
    sides = [bands.median.columns.unique(side).tolist() for side in ("from", "to")]
    wanted = None if names is None else chosen(names, list(dict.fromkeys(sides[0] + sides[1])), "variable")
    sources, targets = (
        Selection(name for name in side if name in (wanted or ())) or chosen(None, _main(side), "variable", 8)
        for side in sides
    )
    size = (5.0, 3.0) if len(sources) == 1 else (3.2, 2.3) if len(sources) < 5 else (2.3, 1.8)
    with panels(len(sources) * len(targets), ax, len(sources), size, [sources, targets]) as axes:
        for panel, pair in zip(axes, [(a, b) for b in targets for a in sources], strict=True):
            band(panel, bands.median.index, bands.median[pair], bands.lower[pair], bands.upper[pair])
            panel.axhline(0, color=GREY, linewidth=0.6)
            panel.set(title=" \u2192 ".join(pair), xlabel=bands.median.index.name if pair[1] == targets[-1] else "")
    return axes


def lagged_effects(
    result: Any, intervals: Any = None, *, names: Any = None, ax: Any = None, **options: Any
) -> np.ndarray:
    """Plot each state's effect on each over longer intervals, with bands.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    intervals : int or list of float, optional
        The intervals. The default is ten steps or, in continuous time, five half-lives of the slowest process.
    names : str or list of str, optional
        The states to draw.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.
    **options
        Further arguments of the result's `lagged_effects()`, such as `standardized`.

    Returns
    -------
    ndarray of axes
        A panel for each pair of states.

    Examples
    --------
    >>> len(ps.plot.lagged_effects(var_fit, 5, draws=100))
    4
    """
    return _responses(result, "lagged_effects", intervals, names, ax, options)


def impulse_response(
    result: Any, times: Any = None, *, names: Any = None, ax: Any = None, **options: Any
) -> np.ndarray:
    """Plot the responses to each shock, with bands.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    times : int or list of float, optional
        The times since the shock. The default is ten steps or, in continuous time, five half-lives of the slowest
        process.
    names : str or list of str, optional
        The variables to draw.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.
    **options
        Further arguments of the result's `impulse_response()`, such as `shock`.

    Returns
    -------
    ndarray of axes
        A panel for each pair of a shock and a response.

    Examples
    --------
    >>> len(ps.plot.impulse_response(var_fit, 5, shock="sd", draws=100))
    4
    """
    return _responses(result, "impulse_response", times, names, ax, options)


def field(result: Any, names: Any = None, *, ax: Any = None) -> np.ndarray:
    """Plot the smoothed states of a model over areas, as a picture of areas by times.

    Parameters
    ----------
    result : Fit or Posterior
        The result of a model from `templates.spatiotemporal`.
    names : str or list of str, optional
        The states to draw. The default is the first twelve.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each state.

    Examples
    --------
    >>> counties = ps.Data(ps.datasets.load("north_carolina_growth"), subject="area", time="time")
    >>> borders = ps.datasets.load("north_carolina_borders")
    >>> model = ps.templates.spatiotemporal(counties, "y", borders, order=2, field="paper")
    >>> len(ps.plot.field(model.fit(), "level"))
    1
    """
    need(result)
    likelihood = result.model._likelihood
    if len(likelihood.terms) > 1 or not isinstance(term := likelihood.terms[0], AreaLikelihood):
        raise SpecificationError(f"Model {likelihood.name!r} is not over the areas of one map. Use plot.states().")
    options, smoothed = term.rows.table.options, result.scores().smoothed
    times = time_axis(read_times(term.rows.table.raw(str(options.time)), str(options.time)))
    index = pd.MultiIndex.from_arrays([term.rows.table.raw(str(options.subject)), times])
    with panels(len(names := chosen(names, list(smoothed), "state")), ax, 1, (8.0, 4.0), [names]) as axes:
        for panel, name in zip(axes, names, strict=True):
            table = smoothed[name].set_axis(index).dropna().unstack()
            heights = np.arange(len(table))
            mesh = panel.pcolormesh(table.columns, heights, table.to_numpy(), shading="nearest", rasterized=True)
            panel.figure.colorbar(mesh, ax=panel, label=name)
            ticks = np.arange(0, len(table), -(-len(table) // 26))
            panel.set_yticks(ticks, list(map(str, table.index[ticks])), fontsize="x-small")
            panel.set(xlabel=options.time, ylabel=options.subject, ylim=(len(table) - 0.5, -0.5))
    return axes
