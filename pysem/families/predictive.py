"""The distribution of a new observation, from a mixture of nearly normal signals."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm

from pysem.families.base import ResponseDistribution

Array = np.ndarray
_LATTICE = 1000  # signals that stand for a mixture
_STRIDE = 0.6180339887498949  # spreads them over its components


class Skewed(NamedTuple):
    """A shifted lognormal distribution, by its first three moments. It is normal at a skewness of 0."""

    mean: Array
    variance: Array
    skewness: Array

    def _shape(self) -> tuple[Array, Array]:
        skewness = np.clip(np.where(np.abs(self.skewness) > 1e-7, self.skewness, 1e-7), -1, 1)
        spread = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
        return np.copysign(np.sqrt(np.log1p(spread**2)), spread), spread

    def from_normal(self, z: Array | float) -> Array:
        """The quantile that goes with a standard normal one."""
        sigma, spread = self._shape()
        standard = np.expm1(sigma * (z - sigma / 2)) / spread if np.any(self.skewness) else z
        return self.mean + np.sqrt(self.variance) * standard

    def cdf(self, x: Array) -> Array:
        sigma, spread = self._shape()
        standard = (x - self.mean) / np.sqrt(self.variance)
        if not np.any(self.skewness):
            return ndtr(standard)
        return ndtr(np.log1p(np.maximum(standard * spread, -1)) / sigma + sigma / 2)


class Component(NamedTuple):
    """One term's rows at one value of the parameters."""

    weight: Array  # (n_row, 1)
    states: Skewed  # (n_row, n_shown)
    signals: Skewed  # (n_row, n_obs)
    errors: Array  # (n_row, n_obs) the variances of the Gaussian columns' errors
    values: Mapping[int, Array]  # (n_row, k) of the other columns' families
    cov: Array  # (n_row, n_shown, n_shown) of the states

    def picked(self, rows: Array) -> "Component":
        states, signals = (Skewed(*(part[rows] for part in skewed)) for skewed in (self.states, self.signals))
        values = {column: x[rows] for column, x in self.values.items()}
        return Component(self.weight[rows], states, signals, self.errors[rows], values, self.cov[rows])


def stacked(parts: Sequence[Skewed]) -> Skewed:
    return Skewed(*map(np.array, zip(*parts, strict=True)))


def average(weights: Array, values: Array) -> Array:
    """Over the first axis."""
    return (np.where(weights > 0, values, 0.0) * weights).sum(axis=0)


def mixed_moments(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    return (mean := average(weights, means)), average(weights, variances + (means - mean) ** 2)


@np.errstate(all="ignore")
def state_covariances(components: Sequence[Component]) -> Array:
    """Of the mixture."""
    weights, means = np.array([c.weight for c in components]), np.array([c.states.mean for c in components])
    away = means - average(weights, means)
    return average(weights[..., None], np.array([c.cov for c in components]) + away[..., None] * away[..., None, :])


def _bisect(cdf: Callable[[Array], Array], low: Array, high: Array, level: float, whole: bool = False) -> Array:
    for _ in range(50):
        middle = np.floor(0.5 * (low + high)) if whole else 0.5 * (low + high)
        below = cdf(middle) < level
        low, high = np.where(below, middle, low), np.where(below, high, middle)
        if not (high - low > whole).any():
            break
    return high


@np.errstate(all="ignore")
def mixed_quantile(weights: Array, parts: Skewed, level: float) -> Array:
    """It lies between those of the components, which are along the first axis."""
    quantiles = parts.from_normal(ndtri(level))
    found = _bisect(lambda x: average(weights, parts.cdf(x)), quantiles.min(axis=0), quantiles.max(axis=0), level)
    return np.where(np.isfinite(quantiles).all(axis=0), found, quantiles.mean(axis=0))


def as_seen(distribution: ResponseDistribution, signal: Skewed, errors: Array, values: Array) -> tuple[Skewed, Array]:
    """A cut column is a step function of its signal, so it takes that signal's spread as one more of its values."""
    if not distribution.cut:
        return signal, values
    sd = np.sqrt(np.maximum(signal.variance + errors, 1e-300))
    return Skewed(signal.mean, *np.zeros((2, *sd.shape))), np.concatenate([values, sd[..., None]], axis=-1)


@np.errstate(all="ignore")
def response_moments(distribution: ResponseDistribution, signal: Skewed, values: Array) -> tuple[Array, Array, Array]:
    """The mean of a column's expected value, its variance, and that of a new observation. `values` ends in k."""
    x, w = roots_hermitenorm(30)
    shape = (-1, *[1] * signal.mean.ndim)
    mean, variance = distribution.moments(signal.from_normal(x.reshape(shape)), *np.moveaxis(values, -1, 0))
    centre, spread = mixed_moments(w := (w / w.sum()).reshape(shape), mean, 0 * mean)
    endless = np.isinf(signal.variance)
    return centre, np.where(endless, np.inf, spread), np.where(endless, np.inf, spread + average(w, variance))


@np.errstate(all="ignore")
def _response_quantile(
    distribution: ResponseDistribution, weights: Array, signals: Skewed, values: Array, level: float
) -> Array:
    """Of one column: `weights` and `signals` are (n_component, n_row)."""
    steps, rows = np.arange(_LATTICE)[:, None] + 0.5, np.arange(weights.shape[1])
    which = np.column_stack([np.searchsorted(edges, steps[:, 0] * _STRIDE % 1) for edges in weights.cumsum(axis=0).T])
    which = which.clip(max=len(weights) - 1)
    s = Skewed(*(part[which, rows] for part in signals)).from_normal(ndtri(steps / _LATTICE))
    parameters = np.moveaxis(values[which, rows], -1, 0)

    def cdf(y: Array) -> Array:
        return distribution.cdf(y, s, *parameters).mean(axis=0)

    if len(distribution.categories):
        shares = np.array([cdf(np.full(len(rows), category)) for category in distribution.categories])
        return np.where(np.isfinite(s).all(axis=0), distribution.categories[(shares >= level).argmax(axis=0)], np.nan)
    centre = np.median(distribution.moments(s, *parameters)[0], axis=0)
    spread = parameters[-1].mean(axis=0) if distribution.cut else s.std(axis=0)
    ends = [np.round(centre) if distribution.discrete else centre] * 2
    if distribution.discrete:
        reach = np.maximum(np.ceil(0.1 * np.abs(centre)), 1.0)
    else:
        reach = 0.1 * np.abs(centre) + 1e-300 + 1e-3 * spread * (distribution.link == "identity")
    for _ in range(80):
        if not np.any(short := [cdf(ends[0]) >= level, cdf(ends[1]) < level]):
            break
        ends, reach = [ends[0] - reach * short[0], ends[1] + reach * short[1]], 4 * reach
    return np.where(np.isfinite(s).all(axis=0), _bisect(cdf, ends[0], ends[1], level, distribution.discrete), np.nan)


@np.errstate(all="ignore")
def predicted(
    distributions: Mapping[int, ResponseDistribution], components: Sequence[Component], level: float
) -> list[Array]:
    """The observations' means, variances, and lower and upper limits; then the states' means and variances."""
    weights, signals = np.array([c.weight for c in components]), stacked([c.signals for c in components])
    variance = signals.variance + np.array([c.errors for c in components])
    skewness = signals.skewness * np.nan_to_num(signals.variance / variance) ** 1.5
    gaussian = Skewed(signals.mean.copy(), variance, skewness)
    limits = [mixed_quantile(weights, gaussian, 0.5 + side * level / 2) for side in (-1, 1)]
    for column, distribution in distributions.items():
        signal = Skewed(*(part[..., column] for part in signals))
        values = np.array([c.values[column] for c in components])
        signal, values = as_seen(distribution, signal, np.array([c.errors[:, column] for c in components]), values)
        gaussian.mean[..., column], _, variance[..., column] = response_moments(distribution, signal, values)
        for limit, side in zip(limits, (-1, 1), strict=True):
            limit[:, column] = _response_quantile(distribution, weights[..., 0], signal, values, 0.5 + side * level / 2)
    states = stacked([c.states for c in components])
    return [*mixed_moments(weights, gaussian.mean, variance), *limits, *mixed_moments(weights, *states[:2])]


def standard_deviation(variance: np.ndarray) -> np.ndarray:
    """NaN for a negative variance, which an improper solution can give."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))
