"""A moving average and its mirror image have the same likelihood. These prefer the invertible one."""

import numpy as np
import scipy.linalg
import scipy.optimize

from pysem.objectives.ml import ModelLikelihood
from pysem.protocols import LinearSeries, MovingAverage, offering

NOT_INVERTIBLE = (
    "The moving average is not invertible, so its noises are not the errors of prediction, and its weights are not "
    "those that other programs report. Free or unbound its weights and variance, with a stationary start, for the "
    "invertible form."
)


def _moving_averages(likelihood: ModelLikelihood, theta: np.ndarray) -> list[MovingAverage]:
    return [signal for term in offering(likelihood.terms, LinearSeries) for signal in term.moving_averages(theta)]


def invertible(likelihood: ModelLikelihood, theta: np.ndarray) -> bool:
    """True also where there is no moving average."""
    return not any(signal.reflected for signal in _moving_averages(likelihood, theta))


def mirror_image(likelihood: ModelLikelihood, theta: np.ndarray) -> np.ndarray | None:
    """The parameters that come nearest to the invertible form of the model at `theta`; None if that is its own."""
    signals = _moving_averages(likelihood, theta)
    if not any(signal.reflected for signal in signals):
        return None
    lower, upper = likelihood.table.lower, likelihood.table.upper
    used = np.concatenate([signal.parameters for signal in signals])
    if not len(free := np.intersect1d(used, np.flatnonzero(lower < upper))):
        return theta

    def placed(values: np.ndarray) -> np.ndarray:
        out = theta.copy()
        out[free] = values * units
        return out

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.concatenate([signal.gap(placed(values)) for signal in signals])

    units = np.where(theta[free] == 0, 1.0, np.abs(theta[free]))
    start, bounds = theta[free] / units, (lower[free] / units, upper[free] / units)
    return placed(scipy.optimize.least_squares(gaps, start, bounds=bounds, x_scale="jac", max_nfev=200).x)
