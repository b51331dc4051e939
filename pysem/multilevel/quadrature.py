"""Rules for the mean of a function of a standard normal vector, at rising levels of accuracy."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

N_LEVELS = 6
_HERMITE = {1: (5, 9, 15, 25, 41, 81), 2: (3, 5, 7, 11, 17, 27), 3: (3, 4, 5, 7, 10, 15), 4: (3, 4, 5, 6, 8, 10)}
_NEGLIGIBLE = 1e-12  # a weight


class QuadratureRule(NamedTuple):
    """Nodes (n_node, size), and the logs of their weights."""

    nodes: np.ndarray
    log_weights: np.ndarray

    @property
    def sampled(self) -> bool:
        return self.nodes.shape[1] > max(_HERMITE)

    @property
    def method(self) -> str:
        return "importance sampling" if self.sampled else "adaptive Gauss-Hermite quadrature"

    def turns(self, seeds: Sequence[int]) -> np.ndarray:
        """A rotation for each subject. Sampled nodes are turned at random, lest the subjects' errors add up."""
        size = self.nodes.shape[1]
        if not self.sampled:
            return np.tile(np.eye(size), (len(seeds), 1, 1))
        return np.linalg.qr([np.random.default_rng(seed).standard_normal((size, size)) for seed in seeds])[0]

    def for_subjects(self, seeds: Sequence[int]) -> np.ndarray:
        """(n_node, n_subject, size)."""
        return np.einsum("ki,nij->knj", self.nodes, self.turns(seeds))


@lru_cache(maxsize=64)
def rule(size: int, level: int) -> QuadratureRule:
    """A product of Gauss-Hermite rules in few dimensions, else mirrored Sobol points with exact second moments.

    Level -1, for the first steps of a search, has only the two ends of each axis.
    """
    if not size:
        return QuadratureRule(np.zeros((1, 0)), np.zeros(1))
    if size in _HERMITE:
        x, w = roots_hermitenorm(_HERMITE[size][max(level, 0)])
        nodes, weights = (np.array(list(product(part, repeat=size))) for part in (x, w / w.sum()))
        kept = (weights := weights.prod(axis=1)) > _NEGLIGIBLE
        return QuadratureRule(nodes[kept], np.log(weights[kept]))
    if level < 0:
        return QuadratureRule(
            np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, -np.log(2 * size))
        )
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Sobol(size, rng=0).random_base2((3 * size).bit_length() + (0, 1, 3, 5, 6, 7)[level]))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return QuadratureRule(np.vstack([half, -half]), np.full(2 * len(half), -np.log(2 * len(half))))


def simplex(size: int) -> np.ndarray:
    """(size + 1, size) points with mean 0 and covariance I, whose average is exact for any quadratic."""
    k = np.arange(1.0, size + 1)
    return (np.triu(np.ones((size + 1, size))) - np.eye(size + 1, size, -1) * k) * np.sqrt((size + 1) / (k * (k + 1)))
