"""DIC, WAIC and leave-one-out predictions, cell by cell, given the signals and mixed over the hyperparameters."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, roots_hermitenorm

from pysem.bayes.inla.marginals import Marginals, PointMarginal
from pysem.kernels.gaussian import LOG_2PI

_OPEN = 1e-9  # a cell with less than this share of its precision, given the others, is one that they say nothing of


class CellCriteria(NamedTuple):
    """(n_row, n_obs) each, of a cell's density p given its signal; NaN where it is missing."""

    mean_log: np.ndarray
    variance_log: np.ndarray
    log_mean: np.ndarray
    log_cpo: np.ndarray
    pit: np.ndarray
    signal: np.ndarray  # its mean


def _normal(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -0.5 * (LOG_2PI + np.log(variance) + error * error / variance)


def _point_cells(y: np.ndarray, marginal: PointMarginal) -> CellCriteria:
    sites, (mean, v, _), r = marginal.sites, marginal.component.signals, marginal.component.errors
    error, precision, observed = y - mean, sites.given.precision, sites.observed
    precision = np.where(precision > _OPEN * np.minimum(1 / np.abs(v + r), precision.max(axis=0)), precision, np.nan)
    left_out = np.where(np.isnan(y), np.nan, sites.given.alpha / precision)
    r = np.where(r > 0, r, np.nan)
    found = CellCriteria(
        _normal(error, r) - v / (2 * r),
        v * (v + 2 * error * error) / (2 * r * r),
        _normal(error, r + v),
        _normal(left_out, 1 / precision),
        ndtr(left_out * np.sqrt(precision)),
        mean.copy(),
    )
    if not len(sites.z):
        return found
    s, weights, log_total = sites.tilted
    logs = np.where(weights > 0, observed.log_density(s), 0.0)
    mean_log, gap, precision = (weights * logs).sum(axis=1), observed.picked(left_out), observed.picked(precision)
    # The cavity is the signal's distribution without the cell. A lattice serves even where it is much the wider.
    if (sites.w * (1 / precision - 1 / sites.w) < 10).all():
        x, w = roots_hermitenorm(40)
    else:
        x = np.linspace(-6, 6, 301)
        w = np.exp(-0.5 * x * x)
    cavity = (sites.z - gap)[:, None] + np.sqrt((1 / precision - 1 / sites.w).clip(0))[:, None] * x
    non_gaussian = (
        mean_log,
        (weights * (logs - mean_log[:, None]) ** 2).sum(axis=1),
        logsumexp(logs, axis=1, b=weights),
        _normal(gap, 1 / precision) + log_total,
        observed.each(lambda distribution, *args: distribution.cdf(*args), cavity) @ (w / w.sum()) + 0 * gap,
    )
    for part, values in zip(found, non_gaussian, strict=False):
        part.flat[observed.cells] = values
    return found


def cells(marginals: Marginals, weights: np.ndarray) -> tuple[CellCriteria, np.ndarray]:
    """Mixed over the points; and the log density at the mean signals, with the heaviest point's hyperparameters."""
    y, w = marginals.term.rows.y, weights[:, None, None]
    parts = CellCriteria(*map(np.array, zip(*(_point_cells(y, marginal) for marginal in marginals), strict=True)))
    mean_log, signal = (w * parts.mean_log).sum(axis=0), (w * parts.signal).sum(axis=0)
    log_cpo = -logsumexp(np.log(w) - parts.log_cpo, axis=0)  # leaving a cell out reweights the points
    mixed = CellCriteria(
        mean_log,
        (w * (parts.variance_log + (parts.mean_log - mean_log) ** 2)).sum(axis=0),
        logsumexp(np.log(w) + parts.log_mean, axis=0),
        log_cpo,
        (w * np.exp(log_cpo - parts.log_cpo) * parts.pit).sum(axis=0),
        signal,
    )
    centre = marginals.marginal(0)
    plugged, observed = _normal(y - signal, centre.component.errors), centre.sites.observed
    plugged.flat[observed.cells] = observed.log_density(observed.picked(signal))
    return mixed, plugged
