"""Columns with more zeros than their other values explain. `zero` is the log odds of such a zero."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, logit, ndtr

from pysem.families.base import Argument, Array, ResponseDistribution, softly_floored
from pysem.families.counts import Poisson
from pysem.families.special import exp, expit, log, softplus


def inflated(is_zero: Array, zero: Array, value: Array, slope: Array, curvature: Array) -> tuple[Array, Array, Array]:
    """The `terms` of a mixture of a distribution, which has these, with a zero that is certain."""
    usual, certain = value - softplus(zero), -softplus(-zero)
    total = np.where(is_zero, certain + softplus(usual - certain), usual)
    share = exp(usual - total)
    return total, share * slope, share * (curvature - (1 - share) * slope * slope)


def with_zeros(zero: Array, floor: Array | float, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The moments of that mixture, whose certain value is `floor`."""
    share = expit(zero)
    return mean + share * (floor - mean), (1 - share) * (variance + share * (floor - mean) ** 2)


class ZeroInflatedPoisson(Poisson):
    title, concave = "zero-inflated Poisson", False
    n_nodes = 20
    arguments: ClassVar = Poisson.arguments | {"zero": Argument()}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        return inflated(y == 0, values[1], *super().terms(y, s, values[0]))

    def log_density(self, y: Array, s: Array, *values: Array) -> Array:
        usual = y * (s + log(values[0])) - values[0] * exp(s) - gammaln(y + 1)
        return np.where(y == 0, values[1] + softplus(usual - values[1]), usual) - softplus(values[1])

    def weight(self, curvature: Array, *values: Array) -> Array:
        return softly_floored(curvature, 0.01)

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return with_zeros(values[1], 0.0, *super().moments(s, values[0]))

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return expit(values[1]) * (y >= 0) + expit(-values[1]) * super().cdf(y, s, values[0])

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return np.where(rng.random(s.shape) < expit(values[1]), 0.0, super().draw(rng, s, values[0]))

    def starts(self, y: Array) -> list[float]:
        return [1.0, float(logit(np.clip(0.5 * (y == 0).mean(), 0.02, 0.9)))]

    def valid(self, *values: Array) -> Array:
        return (values[0] > 0) & np.isfinite(values[1])


class TwoPart(ResponseDistribution):
    """Zero with the log odds zero + coupling * s; else its log is normal, with the mean s and variance dispersion."""

    title, links, discrete, atoms = "two-part", ("log",), False, True
    n_nodes = 16
    arguments: ClassVar = {"zero": Argument(), "coupling": Argument(), "dispersion": Argument(lower=0.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        zero, coupling, dispersion = values
        odds, above, logs = zero + coupling * s, y > 0, np.log(np.where(y > 0, y, 1.0))
        share, error = expit(odds), logs - s
        amount = -0.5 * (error * error / dispersion + log(2 * np.pi * dispersion)) - logs
        return (
            np.where(above, amount, odds) - softplus(odds),
            coupling * (1 - above - share) + above * error / dispersion,
            coupling * coupling * share * (1 - share) + above / dispersion,
        )

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        mean = np.exp(s + 0.5 * values[2])
        return with_zeros(values[0] + values[1] * s, 0.0, mean, np.expm1(values[2]) * mean * mean)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        share, above = expit(values[0] + values[1] * s), ndtr((np.log(np.maximum(y, 1e-300)) - s) / np.sqrt(values[2]))
        return (y >= 0) * (share + (1 - share) * above)

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        amounts = np.exp(s + np.sqrt(values[2]) * rng.standard_normal(s.shape))
        return np.where(rng.random(s.shape) < expit(values[0] + values[1] * s), 0.0, amounts)

    def working(self, y: Array, *values: Array) -> Array:
        return np.log(np.where(y == 0, np.quantile(y[y > 0], 0.25) if (y > 0).any() else 1.0, y))

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield y < 0, "a two-part column is 0 or above. If its floor is another value, subtract that first"

    def starts(self, y: Array) -> list[float]:
        logs = self.working(y)
        coupling = -0.5 / (logs.std() or 1.0)
        zero = logit(np.clip((y == 0).mean(), 0.02, 0.98)) - coupling * logs.mean()
        return [float(zero), float(coupling), float(0.5 * logs.var()) or 0.5]

    def valid(self, *values: Array) -> Array:
        return (values[2] > 0) & np.isfinite(values[0] + values[1])
