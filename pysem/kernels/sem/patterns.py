"""The likelihood of independent normal rows, grouped by missing pattern, and its adjoint.

This is the filter with no dynamics: an LDL' factorisation of a pattern's covariance predicts each cell from the cells
before it, with variances f (the diagonal) and errors v = inv(L) (y - mean). Rows that share a pattern and a
covariance share the factorisation, and many rows with one mean are replaced by a few with the same sums of squares.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff import dual
from pysem.autodiff.primitive import Primitive, Tangents, Vjp, in_batches, side_by_side
from pysem.kernels.gaussian import SINGULAR, loss, no_density
from pysem.runtime.jit import alike, kernel

Array = np.ndarray


class Patterns(NamedTuple):
    """Rows in blocks that share a covariance slice and a missing pattern."""

    blocks: Array  # (n_block, 4) first row, row after the last, covariance slice, number of observed columns
    columns: Array  # (n_block, n_obs) the observed columns, packed to the left
    counts: Array  # (n_block,) rows of data that the block stands for
    y: Array  # (n_row, n_obs) packed like `columns`
    mean_slice: Array  # (n_row,)
    mean_weight: Array  # (n_row,) a row's residual is y - mean_weight * mean
    constant: float = 0.0  # of -2LL


@kernel
def patterns_fwd_rev(
    blocks: Array, columns: Array, counts: Array, y: Array, mean_slice: Array, mean_weight: Array,
    cov: Array, mean: Array, reverse: bool, f_out: Array, squares_out: Array, cov_bar: Array, mean_bar: Array,
) -> int:  # fmt: skip
    """Returns -1, or the first block whose covariance is not positive definite. Such blocks come out as NaN.

    cov (n_slice, n_obs, n_obs), mean (n_slice, n_obs, 1). f_out (n_block, n_obs) gets the prediction variances and
    squares_out (n_row,) each row's sum of v^2 / f. If `reverse`, the gradient of sum(counts log f) + sum(squares) is
    added to the `_bar`s, block by block, so that no factor has to be kept.
    """
    n_obs = cov.shape[1]
    L = np.empty((n_obs, n_obs), cov.dtype)  # unit lower triangular
    W = np.empty((n_obs, n_obs), cov.dtype)  # its inverse
    G = np.empty((n_obs, n_obs), cov.dtype)  # the block's cov_bar, lower triangle
    inverse = np.empty(n_obs, cov.dtype)
    v = np.empty(n_obs, cov.dtype)
    z = np.empty(n_obs, cov.dtype)
    failed = -1
    for b in range(blocks.shape[0]):
        k, size = blocks[b, 2], blocks[b, 3]
        for i in range(size):  # [1] cov = L diag(f) L'
            ci = columns[b, i]
            f = cov[k, ci, ci]
            for j in range(i):
                total = 0.5 * (cov[k, ci, columns[b, j]] + cov[k, columns[b, j], ci])
                for q in range(j):
                    total -= v[q] * L[j, q]
                v[j] = total
                L[i, j] = total * inverse[j]
                f -= total * L[i, j]
            if not f.real > SINGULAR * abs(cov[k, ci, ci].real):
                failed, f = b if failed < 0 else failed, f * np.nan
            f_out[b, i] = f
            inverse[i] = 1.0 / f
        if reverse:  # [1] the gradient of log|cov| is inv(cov) = W' diag(1 / f) W
            for i in range(size):
                for j in range(i + 1):
                    W[i, j] = 1.0 if j == i else 0.0
                    G[i, j] = 0.0
                for q in range(i):
                    factor = L[i, q]
                    for j in range(q + 1):
                        W[i, j] -= factor * W[q, j]
                scale = counts[b] * inverse[i]
                for q in range(i + 1):
                    factor = scale * W[i, q]
                    for j in range(q + 1):
                        G[q, j] += factor * W[i, j]
        for t in range(blocks[b, 0], blocks[b, 1]):
            squares = 0.0
            for i in range(size):  # [2] v = inv(L) residual
                total = y[t, i] - mean_weight[t] * mean[mean_slice[t], columns[b, i], 0]
                for j in range(i):
                    total -= L[i, j] * v[j]
                v[i] = total
                z[i] = total * inverse[i]
                squares += total * z[i]
            squares_out[t] = squares
            if reverse:  # [2] with z = inv(cov) residual: cov_bar = -z z', residual_bar = 2 z
                for i in range(size - 1, -1, -1):
                    for j in range(i):
                        z[j] -= L[i, j] * z[i]
                for i in range(size):
                    mean_bar[mean_slice[t], columns[b, i], 0] -= 2.0 * mean_weight[t] * z[i]
                    for j in range(i + 1):
                        G[i, j] -= z[i] * z[j]
        if reverse:
            for i in range(size):
                cov_bar[k, columns[b, i], columns[b, i]] += G[i, i]
                for j in range(i):
                    cov_bar[k, columns[b, i], columns[b, j]] += G[i, j]
                    cov_bar[k, columns[b, j], columns[b, i]] += G[i, j]
    return failed


class PatternPass(NamedTuple):
    """The result of one pass; see `patterns_fwd_rev`."""

    failed: int
    log_det: Array  # (n_block,)
    squares: Array  # (n_row,)
    bars: list[Array]


def run_patterns(patterns: Patterns, cov: Array, mean: Array, reverse: bool = False) -> PatternPass:
    """One pass, real or complex."""
    cov, mean = alike(cov, mean)
    f, squares = np.ones(patterns.columns.shape, cov.dtype), np.zeros(len(patterns.y), cov.dtype)
    bars = [np.zeros(cov.shape, cov.dtype), np.zeros(mean.shape, cov.dtype)]
    failed = patterns_fwd_rev(*patterns[:6], cov, mean, reverse, f, squares, *bars)
    log_f = np.log(f.real) + 1j * (f.imag / f.real) if f.dtype.kind == "c" else np.log(f)
    return PatternPass(failed, log_f.sum(axis=1), squares, bars)


def _likelihood_rule(patterns: Patterns, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    result = run_patterns(patterns, arrays[0], arrays[1], reverse)
    total = patterns.constant + patterns.counts @ result.log_det + result.squares.sum()
    return loss(total, result.bars) if result.failed < 0 and np.isfinite(total) else no_density(result.bars)


def _hvp(patterns: Patterns, arrays: Sequence[Array], tangents: Tangents) -> list[Array]:
    f, squares = dual.empty([patterns.columns.shape, patterns.y.shape[:1]], dual.DUAL)
    groups = []
    for count, batch in in_batches(tangents):
        bars = dual.zeros([array.shape for array in arrays], dual.DUAL)
        cov, mean = dual.from_tangents(arrays, batch)
        patterns_fwd_rev(*patterns[:6], cov, mean, True, f, squares, *bars)
        groups.append([dual.components(bar)[..., : 1 + count] for bar in bars])
    return side_by_side(groups)


def patterns_minus2ll(patterns: Patterns) -> Primitive:
    """-2 log-likelihood as a function of the stacks (cov, mean); +inf where a covariance is not positive definite."""
    return Primitive(_likelihood_rule, patterns, _hvp)
