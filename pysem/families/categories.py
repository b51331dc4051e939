"""Successes among trials, and ordered categories."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from pysem.families.base import Argument, Array, ResponseDistribution, whole_numbers
from pysem.families.special import CURVES, exp, expm1, log
from pysem.kernels.normal import OPEN
from pysem.kernels.normal.intervals import LOGISTIC, NORMAL

_NOISES = {"logit": LOGISTIC, "probit": NORMAL}
_BEYOND = 1e4  # from the signal to the threshold that an end category lacks


class Binomial(ResponseDistribution):
    """A success has the probability F(s)."""

    title, links = "binomial", ("logit", "probit", "cloglog")
    arguments: ClassVar = {"trials": Argument(1.0)}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        curve, n = CURVES[self.link], values[0].real
        success, failure, density, score = curve.log_cdf(s), curve.log_sf(s), curve.log_pdf(s), curve.score(s)
        up, down = exp(density - success), exp(density - failure)
        ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
        curvature = y * up * (up - score) + (n - y) * down * (down + score)
        return ways + y * success + (n - y) * failure, y * up - (n - y) * down, curvature

    def noise(self, *values: Array) -> int | None:
        return _NOISES.get(self.link) if (values[0] == 1).all() else None

    def limits(self, y: Array, *values: Array) -> tuple[Array, Array]:
        return np.where(y > 0, 0.0, -OPEN), np.where(y > 0, OPEN, 0.0)

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        mean = values[0] * np.exp(CURVES[self.link].log_cdf(s))
        return mean, mean * np.exp(CURVES[self.link].log_sf(s))

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        k, n = np.floor(y), values[0]
        inside = special.betainc(np.maximum(n - k, 1), np.maximum(k + 1, 1), np.exp(CURVES[self.link].log_sf(s)))
        return np.where(k < 0, 0.0, np.where(k >= n, 1.0, inside))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return rng.binomial(values[0].astype(np.int64), np.exp(CURVES[self.link].log_cdf(s))).astype(float)

    def working(self, y: Array, *values: Array) -> Array:
        return CURVES[self.link].quantile((y + 0.5) / (values[0] + 1))

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield from whole_numbers(y)
        yield ~self.valid(*values), "its trials must be a whole number of at least 0"
        yield y > values[0], "that is more than its trials. A binary column holds 0 and 1; else give the `trials`"

    def valid(self, *values: Array) -> Array:
        return (values[0] >= 0) & (values[0] % 1 == 0)


class Ordinal(ResponseDistribution):
    """The probability of category k or a lower one is F(threshold k - s)."""

    title = "ordinal"
    links: ClassVar[tuple[str, ...]] = ("logit", "probit")
    arguments: ClassVar = {"thresholds": Argument()}

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        curve, k = CURVES[self.link], np.searchsorted(self.categories, y)
        low, high = (sum((k == j + shift) * value for j, value in enumerate(values)) - s for shift in (1, 0))
        low, high = np.where(k == 0, -_BEYOND, low), np.where(k == len(values), _BEYOND, high)
        sign = np.where((low + high).real > 0, -1.0, 1.0)  # F is symmetric, and its lower tail keeps its digits
        low, high = np.where(sign > 0, low, -high), np.where(sign > 0, high, -low)
        value = curve.log_cdf(high) + log(-expm1(curve.log_cdf(low) - curve.log_cdf(high)))
        below, above = exp(curve.log_pdf(low) - value), exp(curve.log_pdf(high) - value)
        curvature = (below - above) ** 2 + below * curve.score(low) - above * curve.score(high)
        return value, sign * (below - above), curvature

    def noise(self, *values: Array) -> int | None:
        return _NOISES[self.link]

    def _codes(self, y: Array) -> Array:
        return np.searchsorted(self.categories, y).clip(max=len(self.categories) - 1)

    def limits(self, y: Array, *values: Array) -> tuple[Array, Array]:
        ends, k, cells = np.full(len(y), OPEN), self._codes(y), np.arange(len(y))
        edges = np.array([-ends, *values, ends])
        return edges[k, cells], edges[k + 1, cells]

    def limits_vjp(self, y: Array, lower_bar: Array, upper_bar: Array, size: int) -> Array:
        bars, k, cells = np.zeros((len(y), size + 2)), self._codes(y), np.arange(len(y))
        bars[cells, k], bars[cells, k + 1] = lower_bar, upper_bar
        return bars[:, 1:-1]

    def _at_most(self, s: Array, values: Sequence[Array]) -> list[Array]:
        return [np.exp(CURVES[self.link].log_cdf(value - s)) for value in values]

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        codes, at_most = self.categories - self.categories[-1], self._at_most(s, values)
        mean, square = (-sum(p * step for p, step in zip(at_most, np.diff(x), strict=True)) for x in (codes, codes**2))
        return self.categories[-1] + mean, np.asarray(square - mean * mean)

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        k = np.searchsorted(self.categories, y, side="right") - 1
        return sum(((k == j) * p for j, p in enumerate(self._at_most(s, values))), 1.0 * (k == len(values)))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return self.categories[(rng.random(s.shape) > np.array(self._at_most(s, values))).sum(axis=0)]

    def working(self, y: Array, *values: Array) -> Array:
        counts = (y.reshape(-1, 1) == self.categories).sum(axis=0) + 0.5
        middles = CURVES[self.link].quantile((counts.cumsum() - counts / 2) / counts.sum())
        return middles[np.searchsorted(self.categories, np.nan_to_num(y)).clip(max=len(counts) - 1)] + 0 * y

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        yield ~np.isin(y, self.categories), f"the categories are {', '.join(f'{c:g}' for c in self.categories)}"

    def starts(self, y: Array) -> Array:  # type: ignore[override]
        counts = (y[:, None] == self.categories).sum(axis=0) + 0.5
        return 1.2 * CURVES[self.link].quantile(counts.cumsum()[:-1] / counts.sum())

    def valid(self, *values: Array) -> Array:
        return np.asarray((np.diff(np.broadcast_arrays(*values), axis=0) > 0).all(axis=0))
