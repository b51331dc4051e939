"""Counts with a mean of exposure * exp(s)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import special

from pysem.families.base import Argument, Array, ResponseDistribution, whole_numbers
from pysem.families.special import exp, expm1, log, log1p, log_gamma

_SMALL = 1e-2  # a dispersion below this takes Stirling's series, as the gamma functions would cancel


def _log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    return np.where(np.abs(x.real) < 1e-3, 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))), log1p(x) / x)


class Poisson(ResponseDistribution):
    title, links = "Poisson", ("log",)
    arguments: ClassVar = {"exposure": Argument(1.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        base = np.maximum(y, 1.0)  # around its own log, a count in the millions keeps its digits
        gap = s + log(values[0] / base)
        constant = special.xlogy(y, base) - base - special.gammaln(y + 1)
        return y * gap - base * expm1(gap) + constant, y - base * exp(gap), base * exp(gap)

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return (mean := values[0] * np.exp(s)), mean

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return np.where(y < 0, 0.0, special.gammaincc(np.floor(y).clip(0) + 1, values[0] * np.exp(s)))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        mean = values[0] * np.exp(s)
        return np.where(mean < 1e18, rng.poisson(np.where(mean < 1e18, mean, 0.0)), np.inf)

    def working(self, y: Array, *values: Array) -> Array:
        return np.log((y + 0.3) / values[0])

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield from whole_numbers(y)
        yield values[0] <= 0, "its exposure is not positive. Where there was none, leave the count missing"


class NegativeBinomial(Poisson):
    """With the variance mean + dispersion * mean^2."""

    title = "negative binomial"
    arguments: ClassVar = {"exposure": Argument(1.0), "dispersion": Argument(lower=0.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        log_mean, a = s + log(values[0]), values[1]
        mean, near, far = exp(log_mean), a / (1 + a * y), np.where(a.real < _SMALL, 1.0, a)
        stirling = sum(c * (near**k - a**k) for k, c in ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260)))
        rising = np.where(  # log of the product over k < y of (1 + k a)
            a.real < _SMALL,
            y * (_log1p_ratio(a * y) - 1) + (y - 0.5) * log1p(a * y) + stirling,
            log_gamma(y + 1 / far) - log_gamma(1 / far) + y * log(far),
        )
        value = rising - special.gammaln(y + 1) + y * (log_mean - log1p(a * mean)) - mean * _log1p_ratio(a * mean)
        return value, (y - mean) / (1 + a * mean), mean * (1 + a * y) / (1 + a * mean) ** 2

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return (mean := values[0] * np.exp(s)), mean * (1 + values[1] * mean)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        a, mean = np.maximum(values[1], 1e-12), values[0] * np.exp(s)
        return np.where(y < 0, 0.0, special.betaincc(np.floor(y).clip(0) + 1, 1 / a, 1 / (1 + 1 / (a * mean))))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        a = np.maximum(values[1], 1e-12) + 0 * s
        return super().draw(rng, s, values[0] * rng.gamma(1 / a, a))

    def starts(self, y: Array) -> list[float]:
        return [1.0, float(np.clip(0.3 * (y.var() - y.mean()) / y.mean() ** 2, 0.02, 1.0))]

    def valid(self, *values: Array) -> Array:
        return (values[0] > 0) & (values[1] >= 0)
