"""The probability of a rectangle under a multivariate normal.

Genz's (1992) separation of variables turns it into an integral over a unit cube. With fixed nodes that is a smooth,
deterministic function that autograd can differentiate, which SciPy's adaptive, randomised routine is not.
"""

from functools import cache

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy import special

from pysem.algebra.elementwise import normal_cdf, normal_quantile
from pysem.algebra.linear import chol
from pysem.algebra.stacks import Stack, same_depth

_NODES_PER_AXIS = {1: 401, 2: 121, 3: 45}  # tanh-sinh products; beyond these, Sobol points
_SOBOL_LOG2 = 16
_TINY = 1e-100


@cache
def _rule(n_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (n_axes, n_node) in the unit cube, and weights (n_node,)."""
    if n_axes == 0:
        return np.zeros((0, 1)), np.ones(1)
    if n_axes not in _NODES_PER_AXIS:
        from scipy.stats import qmc  # slow to import

        nodes = qmc.Sobol(n_axes, seed=0).random_base2(_SOBOL_LOG2).T
        return nodes, np.full(nodes.shape[1], 1 / nodes.shape[1])
    t = np.linspace(-3, 3, _NODES_PER_AXIS[n_axes])
    node = special.expit(np.pi * np.sinh(t))
    weight = np.cosh(t) * node * node[::-1]
    grid = np.indices([len(t)] * n_axes).reshape(n_axes, -1)
    return node[grid], (weight / weight.sum())[grid].prod(axis=0)


def mvn_prob(cov: Stack, means: Stack, lower: Stack, upper: Stack) -> Stack:
    """P(lower < x < upper) for x ~ N(means, cov). Limits may be infinite."""
    n = cov.shape[1]
    vectors = [anp.reshape(x, (x.shape[0], -1, 1)) + np.zeros((1, n, 1)) for x in (means, lower, upper)]
    L, means, lower, upper = same_depth(chol(cov), *vectors)
    nodes, weights = _rule(n - 1)
    mass: Stack = weights
    draws: list[Stack] = []  # standard normals, each (n_slice, n_node)
    for i in range(n):
        centre = means[:, i] + sum(L[:, i, j, None] * draw for j, draw in enumerate(draws))
        # Work in the lower tail, where the distribution function keeps its relative accuracy.
        flip = np.where(getval(lower)[:, i] > getval(means)[:, i], -1.0, 1.0)
        ends = []
        for limit in (lower[:, i], upper[:, i]):
            infinite = np.isinf(getval(limit))
            z = flip * (anp.where(infinite, 0.0, limit) - centre) / L[:, i, i, None]
            ends.append(anp.where(infinite + np.zeros(z.shape, bool), flip * getval(limit) > 0, normal_cdf(z)))
        mass = mass * flip * (ends[1] - ends[0]) * (getval(upper)[:, i] > getval(lower)[:, i])
        if i < n - 1:
            level = ends[0] * (1 - nodes[i]) + ends[1] * nodes[i]
            draws.append(flip * normal_quantile(anp.clip(level, _TINY, 1 - 2e-16)))
    return anp.sum(mass, axis=1)[:, None, None]
