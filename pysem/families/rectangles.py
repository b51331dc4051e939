"""The probabilities of many rectangles under standard normal variables with given correlations, with their gradients.

In few dimensions they are exact but for rounding: by Plackett's (1954) identity, the derivative in a correlation is a
probability in two dimensions fewer, which is integrated along a path from independence. In more, they are by
quasi-Monte Carlo at fixed points, and so are still smooth.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, owens_t

from pysem.kernels.normal.separation import separated
from pysem.runtime.jit import plain

Array = np.ndarray
FAR = 37.0  # a limit beyond this is as good as none
EXACT = 4  # dimensions
_TRUSTED = 1e-7  # of a sum's terms: less than that has lost too many digits


class Rectangles(NamedTuple):
    """Log probabilities (n,), and their gradients in the limits (n, d) and in the covariances (n, d, d)."""

    value: Array
    lower: Array
    upper: Array
    cov: Array


@cache
def _unit_rule(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return 0.5 * (nodes + 1), 0.5 * weights


def density(x: Array) -> Array:
    return np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


def mass(lower: Array, upper: Array) -> Array:
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    return sign * (ndtr(sign * upper) - ndtr(sign * lower))


def _excess(h: Array, k: Array, rho: Array) -> Array:
    """The bivariate distribution function at finite points, less the product of its margins."""
    out, strong = np.empty(len(h)), np.abs(rho) > 0.925
    if strong.any():  # Owen's (1956) form, which is slower
        a, b, r = (np.where(x[strong] == 0, 1e-100, x[strong]) for x in (h, k, rho))
        tails = sum(owens_t(x, (y - r * x) / (x * np.sqrt(1 - r * r))) for x, y in ((a, b), (b, a)))
        out[strong] = 0.5 * (ndtr(a) + ndtr(b) - (a * b < 0)) - tails - ndtr(a) * ndtr(b)
        h, k, rho = h[~strong], k[~strong], rho[~strong]
    largest, angle = np.abs(rho).max(initial=0.0), np.arcsin(rho)
    nodes, weights = _unit_rule(6 if largest < 0.3 else 12 if largest < 0.75 else 20)
    sine = np.sin(nodes[:, None] * angle)
    out[~strong] = weights @ np.exp((sine * (h * k) - 0.5 * (h * h + k * k)) / (1 - sine * sine)) * angle / (2 * np.pi)
    return out


def _bivariate(lower: Array, upper: Array, rho: Array) -> Array:
    limits = np.array([lower, upper])
    finite = np.abs(limits) < FAR
    i, j, rows = np.nonzero(finite[:, None, :, 0] & finite[None, :, :, 1])
    corners = np.where(i == j, 1.0, -1.0) * _excess(limits[i, rows, 0], limits[j, rows, 1], rho[rows])
    return mass(lower, upper).prod(axis=1) + np.bincount(rows, corners, len(rho))


def _at_limits(
    lower: Array, upper: Array, cor: Array, j: int, then: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array]:
    """At each limit of variable j: its density, times a function of the others' standardised rectangle given that."""
    limits, others = np.array([lower[:, j], upper[:, j]]), np.delete(np.arange(lower.shape[1]), j)
    sides, rows = np.nonzero(np.abs(limits) < FAR)
    x, slopes, out = limits[sides, rows], cor[:, j, others], np.zeros(limits.shape)
    sd = np.sqrt(1 - slopes * slopes)
    given = (cor[:, others[:, None], others] - slopes[:, :, None] * slopes[:, None]) / (sd[:, :, None] * sd[:, None])
    centre, sd = slopes[rows] * x[:, None], sd[rows]
    low, high = ((limit[:, others][rows] - centre) / sd for limit in (lower, upper))
    inner = then(low, high, given[rows])
    out[sides, rows] = density(x) * inner
    return out[0], out[1]


def _slope_in_correlation(lower: Array, upper: Array, cor: Array, i: int, j: int) -> Array:
    """For i < j. It is the second derivative in the two variables' limits."""

    def along_other(*rectangle: Array) -> Array:
        low, high = _at_limits(rectangle[0], rectangle[1], rectangle[2], j - 1, probability)
        return high - low

    low, high = _at_limits(lower, upper, cor, i, along_other)
    return (high - low) / np.sqrt(1 - cor[:, i, j] ** 2)


def probability(lower: Array, upper: Array, cor: Array) -> Array:
    """For limits (n, d) and correlations (n, d, d), with a small error relative to that of independent variables."""
    n, d = lower.shape
    if d < 3 or not n:
        return _bivariate(lower, upper, cor[:, 0, 1]) if d == 2 else mass(lower, upper).prod(axis=1)
    total = mass(lower[:, 0], upper[:, 0]) * probability(lower[:, 1:], upper[:, 1:], cor[:, 1:, 1:])
    least = np.linalg.det(cor).min() ** (1 / (d - 1))
    nodes, weights = _unit_rule(8 if least > 0.5 else 12 if least > 0.2 else 20 if least > 0.05 else 32)
    # The first variable's correlations grow from 0, in steps that shorten where the matrix is nearest to singular.
    shares, weights = nodes * (2 - nodes), weights * 2 * (1 - nodes)
    path = np.repeat(cor[None], len(nodes), axis=0)
    path[:, :, 0, 1:] *= shares[:, None, None]
    path[:, :, 1:, 0] *= shares[:, None, None]
    lower, upper, path = np.tile(lower, (len(nodes), 1)), np.tile(upper, (len(nodes), 1)), path.reshape(-1, d, d)
    for j in range(1, d):
        total += cor[:, 0, j] * (weights @ _slope_in_correlation(lower, upper, path, 0, j).reshape(-1, n))
    return total


def _exact(lower: Array, upper: Array, cor: Array) -> Rectangles:
    p, d = probability(lower, upper, cor), lower.shape[1]
    ends = np.array([_at_limits(lower, upper, cor, j, probability) for j in range(d)]).T / p[:, None, None]
    lower_bar, upper_bar, cov_bar = -ends[:, 0], ends[:, 1], np.zeros(cor.shape)
    for i, j in combinations(range(d), 2):
        cov_bar[:, i, j] = cov_bar[:, j, i] = 0.5 * _slope_in_correlation(lower, upper, cor, i, j) / p
    cov_bar[:, range(d), range(d)] = -0.5 * (lower * lower_bar + upper * upper_bar) - (cor * cov_bar).sum(axis=2)
    return Rectangles(np.log(p), lower_bar, upper_bar, cov_bar)


@cache
def _sobol(d: int, power: int) -> Array:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(d, rng=0).random_base2(power)


def sampled(lower: Array, upper: Array, cor: Array, power: int) -> Rectangles:
    """With 2 ** power points, which each row shifts in its own way. The least likely intervals should come first."""
    (n, d), root = lower.shape, np.linalg.cholesky(cor)
    shifts, bars = np.random.default_rng(0).random((n, d)), np.zeros((n, d, d + 2))
    p = separated(plain(lower), plain(upper), plain(root), _sobol(d, power), shifts, bars)
    bars, inverse = bars / p[:, None, None], np.linalg.inv(root)
    cov_bar = inverse.mT @ (root.mT @ bars[..., :d] * (np.tri(d) - 0.5 * np.eye(d))) @ inverse  # Cholesky's adjoint
    return Rectangles(np.log(p), bars[..., d], bars[..., d + 1], 0.5 * (cov_bar + cov_bar.mT))


@np.errstate(all="ignore")
def exact(lower: Array, upper: Array, cor: Array) -> Rectangles:
    """The correlations must be possible. A rectangle that they make very unlikely is sampled, to keep its digits."""
    lower, upper = lower.clip(-FAR, FAR), upper.clip(-FAR, FAR)
    found = _exact(lower, upper, cor)
    if (lost := ~(found.value > np.log(_TRUSTED * mass(lower, upper).prod(axis=1)))).any():
        for part, better in zip(found, sampled(lower[lost], upper[lost], cor[lost], 10), strict=True):
            part[lost] = better
    return found
