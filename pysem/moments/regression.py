"""The information in rows y ~ N(B'x, cov), with missing cells, about B row by row and then cov's lower triangle.

With K the inverse of a row's observed block of cov, padded with zeros, and u = K (y - B'x), its score is x u' in B,
and (u u' - K) / 2 in cov. All informations are of the log-likelihood, summed over the rows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

Array = np.ndarray
_CELLS = 4_000_000  # of scores at a time


def lower_cells(matrix: Array) -> Array:
    return matrix[(..., *np.tril_indices(matrix.shape[-1]))]


def _halves(size: int) -> Array:
    """A cell off the diagonal stands for two."""
    return lower_cells(1 - 0.5 * np.eye(size))


def _traces(K: Array, M: Array) -> Array:
    """For each pair of cells, tr(K E M F) summed over the slices, where E and F are cov's derivatives in them."""
    size, sums = K.shape[-1], lower_cells(K).T @ lower_cells(M)
    (i, j), at = np.tril_indices(size), np.zeros((size, size), np.intp)
    at[i, j] = at[j, i] = np.arange(len(i))
    both = sums + sums.T
    out = both[at[np.ix_(i, i)], at[np.ix_(j, j)]] + both[at[np.ix_(i, j)], at[np.ix_(j, i)]]
    return out * np.outer(_halves(size), _halves(size))


def complete_information(cov: Array, moments_of_x: Array, n: float) -> Array:
    """The expected one, of n complete rows with X'X for their `moments_of_x`."""
    K = np.linalg.inv(cov)
    return scipy.linalg.block_diag(np.kron(moments_of_x, K), 0.5 * n * _traces(K[None], K[None]))


class Regression:
    """At one point, given by the `errors` y - B'x (n, p), which are NaN where y is, and by `cov`."""

    def __init__(self, errors: Array, X: Array, cov: Array, weights: Array) -> None:
        patterns, pattern = np.unique(~np.isnan(errors), axis=0, return_inverse=True)
        both, self._pattern = patterns[:, :, None] & patterns[:, None, :], pattern.ravel()
        self._K = np.linalg.inv(np.where(both, cov, np.eye(len(cov)))) * both
        self._X, self._weights, self._u = X, weights, np.zeros(errors.shape)
        order = np.argsort(self._pattern, kind="stable")
        self._members = np.split(order, np.flatnonzero(np.diff(self._pattern[order])) + 1)
        for K, rows in zip(self._K, self._members, strict=True):
            self._u[rows] = np.nan_to_num(errors[rows]) @ K

    @cached_property
    def observed(self) -> Array:
        """Minus the Hessian."""
        K, (i, j), q = self._K, np.tril_indices(self._K.shape[-1]), self._X.shape[1]
        z = np.hstack([self._X, self._u])
        sums = np.array([self._weights[rows] * z[rows].T @ z[rows] for rows in self._members])
        counts = np.bincount(self._pattern, self._weights)[:, None, None]
        means = np.tensordot(sums[:, :q, :q], K, (0, 0)).transpose(0, 2, 1, 3).reshape(q * K.shape[-1], -1)
        mixed = np.tensordot(sums[:, :q, q:], K, (0, 0)).transpose(0, 2, 1, 3)
        mixed = ((mixed[..., i, j] + mixed[..., j, i]) * _halves(K.shape[-1])).reshape(len(means), -1)
        return np.block([[means, mixed], [mixed.T, _traces(K, sums[:, q:, q:] - 0.5 * counts * K)]])

    def _scores(self, clusters: Array) -> Iterator[Array]:
        """Of some whole clusters at a time."""
        size, order = self._K.shape[-1], np.argsort(clusters, kind="stable")
        (i, j), lower = np.tril_indices(size), lower_cells(self._K)
        bucket = np.searchsorted(clusters[order], clusters[order]) * len(i) // _CELLS
        for rows in np.split(order, np.flatnonzero(np.diff(bucket)) + 1):
            u, own = self._u[rows], np.unique(clusters[rows], return_inverse=True)[1]
            in_means = (self._X[rows][:, :, None] * u[:, None, :]).reshape(len(rows), -1)
            in_cov = (u[:, i] * u[:, j] - lower[self._pattern[rows]]) * _halves(size)
            yield csr_array((self._weights[rows], (own, np.arange(len(rows))))) @ np.hstack([in_means, in_cov])

    def first_order(self, clusters: Array) -> Array:
        """The sum of the clusters' squared scores."""
        return np.asarray(sum(scores.T @ scores for scores in self._scores(clusters)))


def independent_inputs(inputs: Array, weights: Array) -> tuple[Array, Array]:
    """Those that are not collinear with one another or with ones; and one more row than those, not collinear either."""
    varying = inputs[:, np.ptp(inputs, axis=0) > 0]
    centred = varying - np.average(varying, axis=0, weights=weights)
    unit, kept = centred / np.linalg.norm(centred, axis=0), np.zeros(0, int)
    if unit.size:
        triangle, order = scipy.linalg.qr(unit, mode="r", pivoting=True)
        kept = np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)])
    design = np.vstack([np.ones(len(unit)) / len(unit) ** 0.5, unit.T[kept]])
    return varying[:, kept], scipy.linalg.qr(design, mode="r", pivoting=True)[1][: 1 + len(kept)]
