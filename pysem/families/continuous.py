"""Positive amounts, and measurements with outliers."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy import special

from pysem.families.base import Argument, Array, ResponseDistribution, softly_floored
from pysem.families.special import expm1, log, log1p, log_gamma

_SOFT = 0.02  # the t's curvature is floored at this share of its peak, smoothly over as much again


class Gamma(ResponseDistribution):
    """With the mean exp(s), and the variance dispersion * mean^2."""

    title, links, discrete = "gamma", ("log",), False
    arguments: ClassVar = {"dispersion": Argument(lower=0.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        shape, gap = 1 / values[0], np.log(y) - s
        value = shape * (log(shape) - 1 + gap - expm1(gap)) - log_gamma(shape) - np.log(y)
        return value, shape * expm1(gap), shape * (1 + expm1(gap))

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return np.exp(s), values[0] * np.exp(2 * s)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return special.gammainc(1 / values[0], np.maximum(y, 0) * np.exp(-s) / values[0])

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return rng.gamma(1 / values[0], values[0] * np.exp(s))

    def working(self, y: Array, *values: Array) -> Array:
        return np.log(y)

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield y <= 0, "a gamma variable is above 0"

    def starts(self, y: Array) -> list[float]:
        return [float(np.clip(0.4 * np.log(y).var(), 1e-6, 1.0))]


class StudentT(ResponseDistribution):
    """s plus sqrt(dispersion) times a t variable."""

    title, links, discrete, concave = "Student's t", ("identity",), False, False
    arguments: ClassVar = {"dispersion": Argument(lower=0.0), "df": Argument(lower=1.0, upper=200.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        df, width, error = values[1], values[0] * values[1], y - s
        constant = log_gamma((df + 1) / 2) - log_gamma(df / 2) - 0.5 * log(np.pi * width)
        share = (df + 1) / (width + error * error)
        curvature = share * (width - error * error) / (width + error * error)
        return constant - (df + 1) / 2 * log1p(error * error / width), share * error, curvature

    def weight(self, curvature: Array, *values: Array) -> Array:
        return softly_floored(curvature, _SOFT * (1 + 1 / values[1]) / values[0])

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return s, np.where(values[1] > 2, values[0] * values[1] / np.maximum(values[1] - 2, 1e-300), np.inf) + 0 * s

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return special.stdtr(values[1], (y - s) / np.sqrt(values[0]))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return s + np.sqrt(values[0]) * rng.standard_t(values[1], s.shape)

    def working(self, y: Array, *values: Array) -> Array:
        return y

    def starts(self, y: Array) -> list[float]:
        return [float(0.3 * y.var()), 6.0]
