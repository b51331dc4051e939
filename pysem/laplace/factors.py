"""Cells that are independent given a few normal factors, integrated by adaptive Gauss-Hermite quadrature.

The gradient is a mean over each row's posterior. That in the factors' covariance follows from Price's theorem, so it
needs no derivative of a root, and holds where the covariance is singular.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from pysem.kernels.normal.intervals import at_signals
from pysem.laplace.responses import Responses

Array = np.ndarray
# For each number of factors, the nodes along one of them in ever finer rules.
NODES = {
    0: (1, 1, 1, 1, 1, 1),
    1: (15, 25, 41, 61, 101, 151),
    2: (9, 12, 17, 25, 35, 51),
    3: (5, 7, 9, 12, 16, 22),
    4: (4, 5, 6, 8, 10, 12),
}
_NEWTON = 60


class FactorRows(NamedTuple):
    """Each row's factors (n, k) and (n, k, k); the signals' `loadings` (n, p, k) and `offsets` (n, p); and the
    variances (n, p) of the cut columns' errors. Or the gradients in those.
    """

    mean: Array
    cov: Array
    loadings: Array
    offsets: Array
    errors: Array


@cache
def hermite_rule(rank: int, size: int) -> tuple[Array, Array]:
    """Nodes (rank, n_node), and the logs of their weights over the normal density there."""
    x, w = roots_hermitenorm(size)
    nodes, logs = (np.array(list(product(part, repeat=rank))).T for part in (x, np.log(w / w.sum())))
    kept = logs.sum(axis=0) > -45
    return nodes[:, kept], (logs + 0.5 * nodes * nodes).sum(axis=0)[kept]


class _Cells:
    """The densities of some rows' cells, laid out (n, p, ...) with zeros for those that are not there."""

    def __init__(self, observed: Responses, errors: Array) -> None:
        self.observed, self.k = observed, observed.n_interval
        self._sd = np.sqrt(np.where(observed.intervals.noise > 0, 1.0, observed.picked(errors)[: self.k]))

    def terms(self, signals: Array) -> Array:
        """(4, n_cell, any) as `at_signals` gives them."""
        s = self.observed.picked(signals)
        out = np.empty((4, self.k, s.shape[1]))
        if self.k:
            at_signals(*self.observed.intervals, self._sd, s[: self.k], out)
        if self.k == len(s):
            return out
        return np.concatenate([out, [*self.observed.others.terms(s[self.k :])[:3], np.zeros(s[self.k :].shape)]], 1)

    def mode(self, centres: Array, slopes: Array) -> tuple[Array, Array]:
        """Of each row's standard normal factors, for signals centres + slopes @ factors; and a root of their spread."""

        def at(x: Array) -> tuple[Array, Array, Array]:
            value, slope, curvature = self.observed.spread(self.terms(centres + slopes @ x)[:3, :, 0].T).transpose(
                2, 0, 1
            )
            precision = np.eye(x.shape[1]) + slopes.mT @ (slopes * np.nan_to_num(curvature).clip(0, 1e12)[..., None])
            return value.sum(axis=1) - 0.5 * (x * x).sum(axis=(1, 2)), slopes.mT @ slope[..., None] - x, precision

        value, gradient, precision = at(x := np.zeros((len(slopes), slopes.shape[2], 1)))
        lengths = np.ones(len(x))
        for _ in range(_NEWTON):
            move = np.nan_to_num(np.linalg.solve(precision, gradient)) * lengths[:, None, None]
            if not (move * gradient).sum(axis=1).max(initial=0.0, where=np.isfinite(value)[:, None]) > 1e-9:
                break
            better = (trial := at(x + move))[0] > value - 1e-10
            x[better], lengths = (x + move)[better], np.where(better, 1.0, 0.4 * lengths)
            for old, new in zip((value, gradient, precision), trial, strict=True):
                old[better] = new[better]
        return x, np.linalg.inv(np.linalg.cholesky(precision)).mT


def over_factors(
    rows: FactorRows, observed: Responses, rank: int, size: int, moving: Sequence[int] | None
) -> tuple[Array, FactorRows | None, dict[int, Array]]:
    """Each row's log-likelihood, with `size` nodes along each of the `rank` directions in which its factors vary.

    Unless `moving` is None, also its gradients: in the `rows`, and in the values of those families.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(rows.cov, posinf=0.0, neginf=0.0))
    kept, cells = slice(rows.cov.shape[1] - rank, None), _Cells(observed, rows.errors)
    proper = (values[:, 0] >= -1e-9 * np.abs(values).max(axis=1)) & np.isfinite(rows.cov).all(axis=(1, 2))
    root = vectors[..., kept] * np.sqrt(values[:, None, kept].clip(0))
    centres = rows.offsets[..., None] + rows.loadings @ rows.mean[..., None]
    slopes, (nodes, logs) = np.nan_to_num(rows.loadings @ root).clip(-1e50, 1e50), hermite_rule(rank, size)
    mode, spread = cells.mode(centres, slopes) if rank else (np.zeros((len(root), 0, 1)), np.zeros((len(root), 0, 0)))
    x = mode + spread @ nodes
    density, slope, curvature, upper = cells.terms(signals := centres + slopes @ x)
    logs = logs + observed.spread(density).sum(axis=1) - 0.5 * (x * x).sum(axis=1)
    logs[np.isnan(logs)] = -np.inf
    weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
    total = top[:, 0] + np.log(weights.sum(axis=1)) + np.log(np.diagonal(spread, axis1=1, axis2=2)).sum(axis=1)
    total[~proper | observed.spread(~observed.valid()).any(axis=1)] = np.nan
    if moving is None:
        return total, None, {}

    weights /= weights.sum(axis=1, keepdims=True)
    by_cell, k = weights[observed.cells // signals.shape[1]], observed.n_interval
    if k < len(slope):  # a count's mean can overflow at a node that has no weight
        slope, curvature = np.where(by_cell > 0, slope, 0.0), np.where(by_cell > 0, curvature, 0.0)
    first, second, upper = (np.einsum("ck,ck->c", by_cell, part) for part in (slope, curvature, upper))
    squares, second = observed.spread(np.einsum("ck,ck,ck->c", by_cell, slope, slope)), observed.spread(second)
    pulls = rows.loadings.mT @ (slope := observed.spread(slope))
    factors = (rows.mean[..., None] + root @ x) * weights[:, None]
    bars = FactorRows(
        (pulls @ weights[..., None])[..., 0],
        0.5 * (pulls * weights[:, None] @ pulls.mT - rows.loadings.mT @ (rows.loadings * second[..., None])),
        slope @ factors.mT,
        observed.spread(first),
        0.5 * (squares - second),
    )
    of_others = observed.others.density_vjp(observed.picked(signals)[k:], by_cell[k:], moving)
    return total, bars, observed.limits_vjp(-first[:k] - upper[:k], upper[:k]) | of_others
