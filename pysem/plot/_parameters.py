"""Plots of parameters."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from pysem.errors import SpecificationError, quietly
from pysem.inference.intervals import profile_curves
from pysem.plot._canvas import GREY, LINE, SECOND, Selection, chosen, need, panels
from pysem.posterior import Posterior
from pysem.results import Fit
from pysem.spec.parts import checked_level

_SIZE = (3.3, 2.4)


def estimates(result: Any, names: Any = None, *, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Plot the parameters with their Wald or posterior intervals, one under another.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    names : str or list of str, optional
        The labels to draw. The default is the first 80.
    level : float
        The coverage of the intervals.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        The one panel.

    Examples
    --------
    >>> axes = ps.plot.estimates(fit, ["a", "b"])
    >>> axes[0].figure.savefig("loadings.png")
    """
    need(result)
    names, tail = chosen(names, result.model._structure.table.names, "parameter", 80), 0.5 - checked_level(level) / 2
    if isinstance(result, Fit):
        intervals = result.confint(names, level=level, method="wald")
        lower, centre, upper = intervals[["lower", "estimate", "upper"]].T.to_numpy()
    else:
        lower, centre, upper = np.quantile([result.eval(name).ravel() for name in names], [tail, 0.5, 1 - tail], axis=1)
    with panels(1, ax, size=(7.0, 1.0 + 0.22 * len(names)), shown=[names]) as axes:
        axes[0].axvline(0, color=GREY, linewidth=0.6)
        margins = [centre - lower, upper - centre]
        axes[0].errorbar(centre, range(len(names)), xerr=margins, fmt="o", color=LINE, markersize=4)
        axes[0].set_yticks(range(len(names)), names)
        axes[0].set(xlabel=f"estimate with {100 * level:g}% interval", ylim=(len(names) - 0.5, -0.5))
    return axes


def profile(fit: Fit, *targets: Any, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Plot the rise in -2LL over each label or expression, with the parabola that its standard error implies.

    Where the two curves differ, a Wald interval is a poor guide.

    Parameters
    ----------
    fit : Fit
        The fit to draw.
    *targets : str
        Labels or expressions. The default is the first six labels.
    level : float
        The coverage of the interval that a horizontal line marks.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each target.

    Examples
    --------
    >>> len(ps.plot.profile(fit, "a"))
    1
    """
    need(fit, Fit)
    rise = ndtri(0.5 + checked_level(level) / 2) ** 2
    names = Selection(targets) or chosen(None, list(fit.params.index), "parameter", 6, "further arguments")
    curves = profile_curves(fit._solution, names, 1.7 * rise)
    with panels(len(curves), ax, 3, _SIZE if len(curves) > 1 else (5.0, 3.2), [names]) as axes:
        for panel, (curve, estimate, se) in zip(axes, curves, strict=True):
            panel.plot(curve.index, curve, color=LINE, label="profile")
            panel.plot(curve.index, ((curve.index - estimate) / se) ** 2, ":", color=GREY, label="Wald")
            panel.axhline(rise, color=SECOND, linewidth=0.8, label=f"{100 * level:g}%")
            panel.set(xlabel=curve.name, ylabel="rise in -2LL", ylim=(-0.05 * rise, 1.8 * rise))
        axes[0].legend(frameon=False, fontsize="small", loc="upper center")
    return axes


def subjects(result: Any, names: Any = None, *, level: float = 0.95, ax: Any = None) -> np.ndarray:
    """Plot each subject's own parameters in order of size, against the population's mean and its spread.

    Parameters
    ----------
    result : Fit or Posterior
        The result to draw.
    names : str or list of str, optional
        The random effects to draw. The default is the first twelve.
    level : float
        The coverage of the intervals.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each random effect.

    Examples
    --------
    >>> len(ps.plot.subjects(var_fit))
    2
    """
    need(result)
    means, population, z = result.subject_params(), result.population(), ndtri(0.5 + checked_level(level) / 2)
    if isinstance(result, Fit):
        lower, upper = (means + side * z * result.subject_params("sd") for side in (-1, 1))
    else:
        lower, upper = (result.subject_params(0.5 + side * level / 2) for side in (-1, 1))
    with panels(len(names := chosen(names, list(means), "random effect")), ax, 2, (4.5, 2.8), [names]) as axes:
        for panel, name in zip(axes, names, strict=True):
            order = np.argsort(means[name].to_numpy())[: means[name].count()]
            rows = (population.iloc[:, 0].xs((kind, name), level=(-2, -1), drop_level=False) for kind in ("mean", "sd"))
            for number, (centre, sd) in enumerate(zip(*rows, strict=True)):  # one for each class
                label = None if number else "population mean \u00b1 sd"
                panel.axhspan(centre - sd, centre + sd, color=SECOND, alpha=0.15, linewidth=0, label=label)
                panel.axhline(centre, color=SECOND, linewidth=1)
            x = np.arange(1, len(order) + 1)
            panel.vlines(x, lower[name].iloc[order], upper[name].iloc[order], color=LINE, alpha=0.5, linewidth=1)
            panel.plot(x, means[name].iloc[order], ".", color=LINE, label=f"subject, with {100 * level:g}% interval")
            panel.set(xlabel="subjects, in order", ylabel=name)
            if len(x) <= 25:
                panel.set_xticks(x, list(map(str, means.index[order])), rotation=90, fontsize="x-small")
        axes[0].legend(frameon=False, fontsize="small", loc="upper left")
    return axes


def prior_posterior(posterior: Posterior, names: Any = None, *, seed: Any = 0, ax: Any = None) -> np.ndarray:
    """Plot each parameter's posterior density, over the part of its prior that lies near.

    Parameters
    ----------
    posterior : Posterior
        The posterior to draw.
    names : str or list of str, optional
        The labels to draw. The default is the first twelve.
    seed : int or numpy.random.Generator
        The seed of the draws that show a prior which has no density of its own.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each parameter.

    Examples
    --------
    >>> len(ps.plot.prior_posterior(posterior, ["phi", "mu"]))
    2
    """
    need(posterior, Posterior)
    sample = posterior._sample
    names, priors = chosen(names, sample.structure.table.estimated.names, "parameter"), sample.joint.priors
    tied = {
        *priors.covariances,
        *priors.correlations,
        *priors.loadings,
        *(range(len(sample.names)) if priors.joint else ()),
    }
    tied &= set(map(sample.names.index, names))  # these have no density of their own
    with quietly():
        drawn = posterior.model.sample_prior(4000, seed=seed)._sample.theta if tied else None
    with panels(len(names), ax, 3, _SIZE, [names]) as axes:
        for panel, name in zip(axes, names, strict=True):
            position = sample.names.index(name)
            draws, prior = sample.theta[:, position], priors.scalar[position]
            low, high = np.quantile(draws, [0.002, 0.998])
            x = np.linspace(max(low - (high - low) / 2, prior.lower), min(high + (high - low) / 2, prior.upper), 61)
            density = np.histogram(draws, x)[0] / len(draws) / np.diff(x)
            panel.stairs(density, x, fill=True, color=LINE, alpha=0.6, label="posterior")
            if drawn is not None and position in tied:
                density = np.histogram(drawn[:, position], x[::6])[0] / len(drawn) / np.diff(x[::6])
                panel.stairs(density, x[::6], color=SECOND, baseline=None, label="prior")
            else:
                middles = (x[1:] + x[:-1]) / 2
                panel.plot(middles, np.exp(prior.normalised(middles)), color=SECOND, label="prior")
            panel.set(xlabel=name, yticks=[])
        axes[0].legend(frameon=False, fontsize="small")
    return axes


def traces(posterior: Posterior, names: Any = None, *, ax: Any = None) -> np.ndarray:
    """Plot each chain's draws in order, to see whether the chains agree.

    Parameters
    ----------
    posterior : Posterior
        A posterior that was sampled. One from `Model.inla` has no chains.
    names : str or list of str, optional
        The labels to draw. The default is the twelve with the largest R-hat.
    ax : matplotlib axes, optional
        Axes of your own to draw into, one for each panel.

    Returns
    -------
    ndarray of axes
        A panel for each parameter.

    Examples
    --------
    >>> len(ps.plot.traces(posterior, "phi"))
    1
    """
    need(posterior, Posterior)
    if posterior._draws.nested:
        raise SpecificationError("INLA has no chains, and so no traces. Use plot.prior_posterior().")
    known = posterior._sample.names
    r_hat = posterior.summary()["r_hat"].filter(known)
    worst = chosen(names, list(r_hat.sort_values(ascending=False).index), "parameter")
    with panels(len(worst), ax, 2, (4.8, 1.9), [worst]) as axes:
        for panel, name in zip(axes, worst if names is not None else sorted(worst, key=known.index), strict=True):
            panel.plot(posterior._draws.theta[:, :, known.index(name)].T, linewidth=0.5, alpha=0.75)
            panel.set(title=f"{name} (R-hat {r_hat[name]:.3f})", xlabel="draw")
    return axes
