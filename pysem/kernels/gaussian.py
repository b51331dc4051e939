"""The prediction-error term that scores every Gaussian model, SEM and state space alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.autodiff.primitive import Vjp

LOG_2PI = float(np.log(2 * np.pi))

# A prediction variance below this share of what it was before conditioning is rounding error: the density is singular.
SINGULAR = 1e-14


def prediction_error(error: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """log f + v^2 / f for each cell, given the cells before it. A missing cell has v = 0 and f = 1."""
    if variance.dtype.kind != "c":
        return np.log(variance) + error * error / variance
    # Under a complex step only first order counts, and a complex logarithm is ten times dearer.
    f, v = variance.real, error.real
    z = v / f
    return (np.log(f) + v * z) + 1j * (variance.imag * (1 / f - z * z) + 2 * z * error.imag)


def loss(value: Any, bars: Sequence[np.ndarray]) -> tuple[Any, Vjp]:
    """A rule's result for a scalar whose gradient is already known."""
    return value, lambda value_bar: bars if value_bar == 1.0 else [value_bar * bar for bar in bars]


def no_density(arrays: Sequence[np.ndarray]) -> tuple[Any, Vjp]:
    """A rule's result where the density does not exist: +inf, with no derivatives."""
    nan = complex(np.nan, np.nan) if arrays[0].dtype.kind == "c" else np.nan
    return loss(np.inf if nan is np.nan else nan, [np.full(array.shape, nan) for array in arrays])


def covariance_root(stack: np.ndarray) -> np.ndarray | None:
    """Slices L with L L' = the stack's, which may be singular; None if one is no covariance matrix."""
    variances = np.diagonal(stack, axis1=1, axis2=2)
    if not np.isfinite(stack).all() or (variances < -1e-14 * np.abs(variances).max(axis=1, keepdims=True)).any():
        return None
    sd = np.sqrt(variances.clip(0))
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(stack / unit[:, :, None] / unit[:, None, :])
    if values.min() < -1e-8:
        return None
    # The symmetric root does not depend on which eigenvectors LAPACK picks, so a seed gives the same data anywhere.
    return sd[:, :, None] * (vectors * np.sqrt(np.where(values > 1e-14, values, 0.0))[:, None, :]) @ vectors.mT
