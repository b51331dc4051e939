"""The conditional of a covariance matrix's cells, given a sum of squares."""

import math
from collections.abc import Callable

import numpy as np

from pysem.bayes.gibbs.slice import slice_step


def draw_scale(
    log_prior: Callable[[float], float], value: float, count: float, squares: float, rng: np.random.Generator
) -> float:
    """A variance, given `count` independent normal values with this sum of `squares`. It moves on the log scale."""

    def log_density(u: float) -> float:
        if abs(u) < 600:
            return (1 - 0.5 * count) * u - 0.5 * squares * math.exp(-u) + log_prior(math.exp(u))
        return -math.inf

    return math.exp(slice_step(log_density, math.log(value), 3 / math.sqrt(0.5 * count + 1), rng))


def draw_cell(
    log_prior: Callable[[float], float], cov: np.ndarray, i: int, j: int, count: float, squares: np.ndarray,
    rng: np.random.Generator,
) -> float:  # fmt: skip
    """cov[i, j] under |cov| ** (-count / 2) exp(-tr(inv(cov) squares) / 2), among the positive definite matrices.

    A cell and its mirror are a change of rank two, so each evaluation is a few scalars.
    """
    P = np.linalg.inv(cov)[[i, j]]
    (ii, ij), (_, jj) = P[:, [i, j]].tolist()
    (Mii, Mij), (_, Mjj) = (P @ squares @ P.T).tolist()
    value, share = float(cov[i, j]), 0.5 if i == j else 1.0  # on the diagonal the two changes fall on one cell

    def log_density(x: float) -> float:
        d = share * (x - value)
        if not (ratio := 1 + 2 * d * ij + d * d * (ij * ij - ii * jj) * (i != j)) > 0:  # of the determinants
            return -math.inf
        fall = (2 * d * Mij + d * d * (2 * ij * Mij - ii * Mjj - jj * Mii) * (i != j)) / ratio
        return -0.5 * count * math.log(ratio) + 0.5 * fall + log_prior(x)

    # The width may depend on the other cells only.
    others = [k for k in range(len(cov)) if k not in (i, j)]
    regression = np.linalg.solve(cov[np.ix_(others, others)], cov[others][:, [i, j]])
    rest = cov[np.ix_([i, j], [i, j])] - cov[[i, j]][:, others] @ regression
    size = math.sqrt(rest[0, 0] * rest[1, 1]) if i != j else (squares[i, i] + 1e-300) / max(count, 1)
    return slice_step(log_density, value, 3 * size / math.sqrt(max(count, 0) + 1), rng, 100)
