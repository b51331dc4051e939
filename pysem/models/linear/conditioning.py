"""Forecasts that are given future values of some observed columns."""

import numpy as np

from pysem.families.predictive import Component
from pysem.models.linear.states import Gaussian
from pysem.protocols import LinearGaussian


def _error_regression(R: np.ndarray, given: np.ndarray) -> np.ndarray:
    """(n_row, n_obs, n_obs) the weights of each error on the given ones, which may have no variance."""
    variances = np.abs(np.diagonal(R, axis1=1, axis2=2))
    scale = given / np.sqrt(np.where(variances > 0, variances, np.inf))
    outer = scale[:, :, None] * scale[:, None, :]
    return R @ (np.linalg.pinv(R * outer, hermitian=True) * outer)


def given_errors(term: LinearGaussian, theta: np.ndarray, states: Gaussian, component: Component) -> Component:
    """A given cell reveals its error, and so a part of those that correlate with it."""
    given, bound = term.rows.requested, term.system
    rows = np.flatnonzero(given.any(axis=1))
    system, index = bound.stacks(theta), bound.panel.index[rows]
    C, R, given, y = system.C[index[:, 3]], system.R[index[:, 5]], given[rows], term.rows.y[rows]
    mean, variance, errors = component.signals.mean.copy(), component.signals.variance.copy(), component.errors.copy()

    weights = _error_regression(R, given)
    loadings = C - weights @ C
    shift = (weights @ np.where(given, y - mean[rows], 0.0)[:, :, None])[:, :, 0]
    spread = (loadings @ states.cov[rows] * loadings).sum(axis=2)
    mean[rows] = np.where(given, y, mean[rows] + shift)
    variance[rows] = np.where(given, 0.0, np.where(np.isfinite(variance[rows]), spread, variance[rows]))
    errors[rows] = np.where(given, 0.0, errors[rows] - (weights * R).sum(axis=2))
    return component._replace(signals=component.signals._replace(mean=mean, variance=variance), errors=errors)
