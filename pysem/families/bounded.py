"""Columns between a floor and a ceiling, such as sliders. Their first two values are those limits."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pysem.families.base import Argument, Array, ResponseDistribution, softly_floored
from pysem.families.categories import Ordinal
from pysem.families.rectangles import FAR, density
from pysem.families.special import CURVES, digamma, exp, expit, expm1, log, log_gamma, softplus, trigamma
from pysem.families.zeros import inflated, with_zeros
from pysem.kernels.normal import OPEN

NEVER = 200.0  # the log odds against what cannot happen


def _outside(y: Array, lower: Array, upper: Array) -> Iterator[tuple[Array, str]]:
    advice = "Give the Family the ends of the scale as `lower` and `upper`; for a missing code, pass `missing` to Data"
    yield y < lower, f"that is below its floor. {advice}"
    yield y > upper, f"that is above its ceiling. {advice}"


class Censored(ResponseDistribution):
    """s plus a normal error of variance dispersion, which is seen at a limit wherever it lies beyond that."""

    title, links, discrete, atoms = "censored", ("identity",), False, True
    arguments: ClassVar = {
        "lower": Argument(-OPEN),
        "upper": Argument(OPEN),
        "dispersion": Argument(lower=0.0),
        "zero": Argument(-NEVER),
    }

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        side, curve, unit = 1.0 * (y >= values[1].real) - (y <= values[0].real), CURVES["probit"], 1 / values[2]
        z = (s - y) * (root := exp(0.5 * log(unit)))
        beyond = curve.log_cdf(side * z)
        hazard = exp(curve.log_pdf(z) - beyond)
        return (
            np.where(side == 0, curve.log_pdf(z) + log(root), beyond),
            np.where(side == 0, -z, side * hazard) * root,
            np.where(side == 0, 1.0, hazard * (hazard + side * z)) * unit,
        )

    def weight(self, curvature: Array, *values: Array) -> Array:
        return super().weight(curvature * values[2]) / values[2]

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        sd = np.sqrt(values[2]).clip(1e-150)
        a, b = (((limit - s) / sd).clip(-FAR, FAR) for limit in values[:2])
        below, above = special.ndtr(a), special.ndtr(-b)
        mean = a * below + b * above + density(a) - density(b)
        square = 1 + (a * a - 1) * below + (b * b - 1) * above + a * density(a) - b * density(b)
        return (s + sd * mean).clip(values[0], values[1]), (sd * sd * (square - mean * mean)).clip(0)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return np.where(y >= values[1], 1.0, (y >= values[0]) * special.ndtr((y - s) / np.sqrt(values[2])))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return (s + np.sqrt(values[2]) * rng.standard_normal(s.shape)).clip(values[0], values[1])

    def working(self, y: Array, *values: Array) -> Array:
        return y + (0.5 * y.std() if len(y) else 0.0) * (1.0 * (y >= values[1]) - (y <= values[0]))

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        return _outside(y, *values[:2])

    def starts(self, y: Array) -> Sequence[Any]:
        return [0.0, 0.0, 0.6 * y.var(), -1.0]

    def valid(self, *values: Array) -> Array:
        return (values[0] < values[1]) & (values[2] > 0)


class InflatedCensored(Censored):
    """With the log odds `zero` it is at its floor, whatever the signal."""

    title, concave = "censored, with an inflated floor", False

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        return inflated(y <= values[0].real, values[3], *super().terms(y, s, *values))

    def weight(self, curvature: Array, *values: Array) -> Array:
        return softly_floored(curvature, 0.01 / values[2])

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return with_zeros(values[3], values[0], *super().moments(s, *values))

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return special.expit(values[3]) * (y >= values[0]) + special.expit(-values[3]) * super().cdf(y, s, *values)

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return np.where(rng.random(s.shape) < special.expit(values[3]), values[0], super().draw(rng, s, *values))


class Beta(ResponseDistribution):
    """Kubinec's (2023) ordered beta. An ordinal logit with two thresholds says whether y is at an end, and which.

    Between them, its share of the scale has the mean logistic(s) and the precision 1 / dispersion.
    """

    title, links, discrete, atoms, concave = "beta", ("logit",), False, True, False
    n_nodes = 12
    arguments: ClassVar = {
        "lower": Argument(0.0),
        "upper": Argument(1.0),
        "dispersion": Argument(lower=1e-3),  # with less, the density is too sharp to integrate
        "threshold1": Argument(),
        "threshold2": Argument(),
    }
    _ends = Ordinal("logit", (-1.0, 0.0, 1.0))

    def _parts(self, y: Array, s: Array, values: Sequence[Array]) -> tuple[Array, ...]:
        """Which end y is at, if any; the mean; the log density between the ends; and the logit of y's share."""
        width, precision = (values[1] - values[0]).real, 1 / values[2]
        side = 1.0 * (y >= values[1].real) - (y <= values[0].real)
        share, mean = np.where(side == 0, (y - values[0].real) / width, 0.5), expit(s)
        a, b = mean * precision, expit(-s) * precision
        value = log_gamma(precision) - log_gamma(a) - log_gamma(b) + (a - 1) * np.log(share) - np.log(width)
        return side, mean, np.where(side == 0, value + (b - 1) * np.log1p(-share), 0.0), special.logit(share)

    def log_density(self, y: Array, s: Array, *values: Array) -> Array:
        side, _, value, _ = self._parts(y, s, values)
        below, above = np.where(side > 0, values[4], values[3]), np.where(side < 0, values[3], values[4])
        between = (side == 0) * log(-expm1(values[3] - values[4]))
        return value + between - (side >= 0) * softplus(below - s) - (side <= 0) * softplus(s - above)

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        side, mean, value, logits = self._parts(y, s, values)
        a, b = mean / values[2], expit(-s) / values[2]
        speed = a * b * values[2]
        slope = speed * (logits - digamma(a) + digamma(b))
        curvature = speed * speed * (trigamma(a) + trigamma(b)) - (1 - 2 * mean) * slope
        ends = self._ends.terms(side, s, *values[3:])
        return value + ends[0], np.where(side == 0, slope, 0.0) + ends[1], np.where(side == 0, curvature, 0.0) + ends[2]

    def weight(self, curvature: Array, *values: Array) -> Array:
        return softly_floored(curvature, 0.01)

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        ceiling, mean, width = special.expit(s - values[4]), special.expit(s), values[1] - values[0]
        between = 1 - ceiling - special.expit(values[3] - s)
        first = ceiling + between * mean
        second = ceiling + between * mean * (mean + values[2]) / (1 + values[2])
        return values[0] + width * first, width * width * (second - first * first)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        floor, share = special.expit(values[3] - s), (y - values[0]) / (values[1] - values[0])
        inside = special.betainc(special.expit(s) / values[2], special.expit(-s) / values[2], np.clip(share, 0, 1))
        return np.where(share >= 1, 1.0, (share >= 0) * (floor + (special.expit(values[4] - s) - floor) * inside))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        side = self._ends.draw(rng, s, *values[3:])
        share = rng.beta(special.expit(s) / values[2], special.expit(-s) / values[2]).clip(1e-12, 1 - 1e-12)
        return np.where(side > 0, values[1], values[0] + (values[1] - values[0]) * share * (side == 0))

    def working(self, y: Array, *values: Array) -> Array:
        return special.logit(0.02 + 0.96 * (y - values[0]) / (values[1] - values[0]))

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield from _outside(y, *values[:2])
        unexpected = ((y == values[0]) & (values[3] == -NEVER)) | ((y == values[1]) & (values[4] == NEVER))
        yield unexpected, "the model was made for data that never reach that end. Make it again for these data"

    def starts(self, y: Array) -> Sequence[Any]:
        return [0.0, 0.0, 0.1, -3.0, 3.0]

    def valid(self, *values: Array) -> Array:
        return (values[0] < values[1]) & (values[2] > 0) & (values[3] < values[4])
