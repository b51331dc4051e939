"""A prior on a monotone function of one parameter, as a density on the parameter itself."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import SpecificationError
from pysem.spec.distributions import Distribution
from pysem.spec.links import Link

Vectorised = Callable[[np.ndarray], np.ndarray]


class PriorScale(NamedTuple):
    """g on arrays, and on one float together with log |g'| up to a constant. `traced` is that for a symbol."""

    apply: Vectorised
    scalar: Callable[[float], tuple[float, float]]
    traced: Callable[[Any], tuple[Any, Any]] | None = None
    identity: bool = False


IDENTITY = PriorScale(lambda x: x, lambda x: (x, 0.0), lambda x: (x, 0.0), True)


def power(exponent: float, factor: float = 1.0) -> PriorScale:
    """factor * x ** exponent, for positive x."""

    def scalar(x: float) -> tuple[float, float]:
        return (factor * x**exponent, (exponent - 1) * math.log(x)) if 1e-70 < x < 1e70 else (math.nan, 0.0)

    return PriorScale(
        lambda x: factor * x**exponent, scalar, lambda x: (factor * x**exponent, (exponent - 1) * np.log(x))
    )


def inverse_of(link: Link) -> PriorScale:
    """From a parameter to its link scale."""
    return PriorScale(link.linked, lambda x: (float(u := link.linked(x)), -float(link.log_slope(u))))


def _grid(lower: float, upper: float) -> np.ndarray:
    """Points of all sizes strictly between the bounds."""
    sizes = np.logspace(-30, 30, 601)
    near = [bound + side * sizes for bound, side in ((lower, 1), (upper, -1)) if np.isfinite(bound)]
    between = np.linspace(lower, upper, 200) if np.isfinite(upper - lower) else sizes
    points = np.unique(np.concatenate([sizes, -sizes, between, *near]))
    return points[(points > lower) & (points < upper)]


@np.errstate(all="ignore")
def recognised(g: Vectorised, lower: float, upper: float, target: str) -> PriorScale:
    """Check that g is monotone where it exists. The usual forms get closed ones, which samplers evaluate far faster."""
    x = _grid(lower, upper)
    y = g(x)
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    change = np.diff(y) / np.maximum(np.abs(y[1:]), 1e-300)
    if ((change > 1e-9).any() and (change < -1e-9).any()) or not change.any():
        raise SpecificationError(
            f"The Prior on {target!r} needs that to be monotone in its parameter, but it is not. Bound the parameter, "
            "as with lower=0."
        )
    if np.array_equal(x, y):
        return IDENTITY
    if x[0] > 0:
        one, e = g(np.array([1.0, math.e]))
        if np.allclose(y, one * x ** np.log(e / one), rtol=1e-9, atol=0) and abs(np.log(e / one)) <= 4:
            return power(float(np.log(e / one)), float(one))
        if np.allclose(y, one + (e - one) * np.log(x), rtol=1e-9):
            return PriorScale(
                g,
                lambda x: (one + (e - one) * math.log(x), -math.log(x)) if x > 0 else (math.nan, 0.0),
                lambda x: (one + (e - one) * np.log(x), -np.log(x)),
            )

    def scalar(x: float) -> tuple[float, float]:
        step = 1e-6 * min(max(abs(x), 1e-3), x - lower, upper - x)
        below, here, above = g(np.array([x - step, x, x + step]))
        return (here, math.log(abs(above - below) / step)) if 0 < abs(above - below) < math.inf else (math.nan, 0.0)

    return PriorScale(g, scalar)


class ScalarPrior:
    """`lower` and `upper` are where its density is positive. `tilt` is a power of the parameter that multiplies it."""

    def __init__(
        self,
        target: str,
        distribution: Distribution,
        transform: PriorScale,
        lower: float,
        upper: float,
        default: bool = False,
    ) -> None:
        self.target, self.distribution, self.transform, self.default = target, distribution, transform, default
        self.tilt, self._density = 0.0, distribution.log_density()
        self.lower, self.upper = self._support(lower, upper)
        if not self.lower < self.upper:
            raise SpecificationError(f"The Prior {self} gives no weight to any value that its parameter may take.")

    def __str__(self) -> str:
        return f"{self.target} ~ {self.distribution}"

    @np.errstate(all="ignore")
    def _support(self, lower: float, upper: float) -> tuple[float, float]:
        low, high = self.distribution.support
        if self.transform.identity:
            return max(lower, low), min(upper, high)
        x = _grid(lower, upper)
        y = self.transform.apply(x)
        x, y = x[~np.isnan(y)], y[~np.isnan(y)]
        self._range = (x[0], x[-1], bool(y[-1] > y[0]))
        ends = sorted(self._inverse(np.array([low, high])))
        first = lower if x[0] == _grid(lower, upper)[0] else 0.0 if abs(x[0]) < 1e-29 else x[0]
        last = upper if x[-1] == _grid(lower, upper)[-1] else 0.0 if abs(x[-1]) < 1e-29 else x[-1]
        inside = (y >= low) & (y <= high)
        return first if inside[0] else ends[0], last if inside[-1] else ends[1]

    @np.errstate(all="ignore")
    def _inverse(self, y: np.ndarray) -> np.ndarray:
        if self.transform.identity:
            return y
        first, last, rising = self._range
        low, high = (np.full(len(y), np.arcsinh(1e30 * end)) for end in (first, last))
        for _ in range(60):  # bisection, on a scale that is logarithmic far from 0
            middle = 0.5 * (low + high)
            below = (self.transform.apply(1e-30 * np.sinh(middle)) < y) == rising
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return 1e-30 * np.sinh(low)

    def log_density(self, x: float) -> float:
        """Up to a constant."""
        if not self.lower < x < self.upper:
            return -math.inf
        y, log_slope = self.transform.scalar(x)
        return self._density(y) + log_slope + (self.tilt * math.log(x) if self.tilt else 0.0)

    def traced(self, x: Any) -> Any:
        """`log_density` of a symbol within the support, if the transform has such a form."""
        assert self.transform.traced is not None
        y, log_slope = self.transform.traced(x)
        return self.distribution.traced(y) + log_slope + (self.tilt * np.log(x) if self.tilt else 0.0)

    @np.errstate(all="ignore")
    def normalised(self, x: Any) -> Any:
        """The log density at each x with its constant, and without the tilt; NaN if the prior is improper."""
        step = 1e-5 * np.minimum(np.maximum(np.abs(x), 1e-3), np.minimum(x - self.lower, self.upper - x))
        below, y, above = self.transform.apply(np.ravel([x - step, x, x + step])).reshape(3, *np.shape(x))
        (low, high), frozen = self._ends(), self.distribution.frozen()
        log_slope = np.log(abs(above - below) / (2 * step))
        if frozen is None:
            return log_slope - (math.nan if self.quantiles(np.array([0.5])) is None else np.log(high - low))
        mass = max(frozen.cdf(high) - frozen.cdf(low), frozen.sf(low) - frozen.sf(high))
        whole = not self.transform.identity and 0 <= low < 1e-7 and high > 1e7  # cut off only by the grid of `_support`
        return frozen.logpdf(y) + log_slope - np.log(frozen.sf(0) if whole else mass)

    def _ends(self) -> np.ndarray:
        """Of the target's range."""
        ends = np.array([self.lower, self.upper])
        return np.sort(self.transform.apply(ends if self.transform.identity else np.clip(ends, *self._range[:2])))

    def with_slope(self, x: float) -> tuple[float, float]:
        """`log_density`, and a rough derivative."""
        step = 1e-3 * min(self.spread, max(abs(x), 1e-3), x - self.lower, self.upper - x)
        return self.log_density(x), (self.log_density(x + step) - self.log_density(x - step)) / (2 * step or math.nan)

    @property
    def normal(self) -> tuple[float, ...] | None:
        """The mean and the sd, if it is a normal one with no bounds; a flat one has an infinite sd."""
        if self.transform.identity and self.lower == -math.inf and self.upper == math.inf:
            return {"normal": self.distribution.arguments, "flat": (0.0, math.inf)}.get(self.distribution.kind)
        return None

    @np.errstate(all="ignore")
    def quantiles(self, levels: np.ndarray) -> np.ndarray | None:
        """In some order, and without the tilt; None if the prior is improper."""
        low, high = self._ends()
        if (frozen := self.distribution.frozen()) is None:
            ends = np.array([self.lower, self.upper])
            bounded = np.isfinite(self.upper - self.lower) and np.isfinite(self.transform.apply(ends)).all()
            return self._inverse(low + levels * (high - low)) if bounded else None
        if frozen.cdf(low) > 0.5:  # far in the upper tail the distribution function has no digits left
            return self._inverse(frozen.isf(frozen.sf(high) + levels * (frozen.sf(low) - frozen.sf(high))))
        return self._inverse(frozen.ppf(frozen.cdf(low) + levels * (frozen.cdf(high) - frozen.cdf(low))))

    @cached_property
    def spread(self) -> float:
        """A rough standard deviation."""
        quartiles = self.quantiles(np.array([0.25, 0.75]))
        return math.inf if quartiles is None else float(abs(quartiles[1] - quartiles[0]) / 1.35) or math.inf
