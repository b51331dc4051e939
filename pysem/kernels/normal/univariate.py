"""The standard normal distribution on an interval, accurate far into its tails."""

import math

from pysem.runtime.jit import step

_ROOT_HALF, _PEAK = math.sqrt(0.5), 1 / math.sqrt(2 * math.pi)
LEAST = 1e-250  # of the probabilities that are computed as such


@step
def cdf(x: float) -> float:
    return 0.5 * math.erfc(-_ROOT_HALF * x) if abs(x) < 38 else 1.0 if x > 0 else 0.0 * x


@step
def pdf(x: float) -> float:
    return _PEAK * math.exp(-0.5 * x * x) if abs(x) < 38 else 0.0


@step
def mass(a: float, b: float) -> float:
    """Of the interval (a, b), from the tail that keeps its digits."""
    return cdf(-a) - cdf(-b) if a + b > 0 else cdf(b) - cdf(a)


@step
def _mills(x: float) -> float:
    """The tail beyond a large x over the density there."""
    r = 1 / (x * x)
    return (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))) / x


@step
def interval(a: float, b: float) -> tuple[float, float, float]:
    """The log of its mass, and the densities at a and at b over that mass."""
    p = mass(a, b)
    if p > LEAST or not a < b:
        return math.log(p), pdf(a) / p, pdf(b) / p
    near, far = min(abs(a), abs(b)), max(abs(a), abs(b))
    fall = math.exp(0.5 * (near - far) * (near + far))
    inner = 1 / (_mills(near) - fall * _mills(far))
    value = math.log(_PEAK / inner) - 0.5 * near * near
    return (value, inner, inner * fall) if a > 0 else (value, inner * fall, inner)


@step
def _lower_quantile(p: float) -> float:
    """For p up to a half: Hastings's approximation (Abramowitz and Stegun, 26.2.23), and a step of fourth order."""
    t = math.sqrt(-2 * math.log(p))
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    d = (p - cdf(x)) / pdf(x)
    return x + d * (1 + d * (0.5 * x + d * (1 + 2 * x * x) / 6))


@step
def within(a: float, b: float, below: float, above: float) -> tuple[float, float]:
    """The interval's mass, and the point with these shares of that below and above it. NaN if it has none."""
    left, right = cdf(-abs(a)), cdf(-abs(b))
    p = left - right if a > 0 else right - left if b < 0 else 1 - left - right
    if not p > LEAST:
        return math.nan, math.nan
    lower, upper = (1.0 if a > 0 else left + below * p), (1.0 if b < 0 else right + above * p)
    return p, _lower_quantile(lower) if lower < upper else -_lower_quantile(upper)
