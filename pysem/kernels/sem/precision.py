"""The likelihood of patterns.py for many columns with few missing in a row, from the whole precision matrix K.

With m a pattern's missing columns, log|cov of the others| = log|cov| + log|K[m, m]|, and a row's sum of squares is
r'K r once its residuals r are filled with their conditional means. So a pattern costs the cube of what it lacks, not
of what it has. Where the whole covariance is not safely positive definite, patterns.py is used after all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.autodiff import dual
from pysem.autodiff.primitive import STEP, Primitive, Tangents, Vjp, in_batches, side_by_side
from pysem.kernels.gaussian import loss, no_density
from pysem.kernels.sem.patterns import Patterns, patterns_minus2ll
from pysem.runtime.jit import alike, kernel

Array = np.ndarray

_INFLATION = 1e3  # the largest ratio of a variance to what is left of it given all other columns


def repays(patterns: Patterns) -> bool:
    """By a rough count of operations."""
    (first, stop, cov_slice, size), p = patterns.blocks.T.astype(float), patterns.y.shape[1]
    direct = (size**3 / 2 + 1.5 * (stop - first) * size**2).sum()
    filled = ((p - size) ** 3 + (stop - first) * p * p / 2).sum() + (cov_slice.max(initial=0) + 1) * p**3
    return bool(direct > 3 * filled + 1e6)


@kernel
def _fill(
    blocks: Array, columns: Array, counts: Array, y: Array, mean_slice: Array, mean_weight: Array,
    K: Array, mean: Array, pivots: Array, squares: Array, spread: Array, rhs: Array,
) -> None:  # fmt: skip
    """pivots (n_block, n_obs) gets factors of |K[m, m]|. By slice of K, `spread` gathers the missing cells'
    conditional covariances and `squares` the lower triangle of r r'. rhs (n_mean, n_obs, 1) gathers weighted r.
    """
    p = K.shape[1]
    V, r, u = np.empty((p, p), K.dtype), np.empty(p, K.dtype), np.empty(p, K.dtype)
    for b in range(blocks.shape[0]):
        k, size = blocks[b, 2], blocks[b, 3]
        for i in range(size, p):
            for j in range(size, p):
                V[i, j] = K[k, columns[b, i], columns[b, j]]
        for q in range(size, p):  # V = inv(K[m, m]), by Gauss and Jordan
            pivots[b, q], inverse = V[q, q], 1.0 / V[q, q]
            V[q, q] = 1.0
            for j in range(size, p):
                V[q, j] *= inverse
            for i in range(size, p):
                if i != q:
                    factor, V[i, q] = V[i, q], 0.0
                    for j in range(size, p):
                        V[i, j] -= factor * V[q, j]
        for i in range(size, p):
            for j in range(size, p):
                spread[k, columns[b, i], columns[b, j]] += counts[b] * V[i, j]
        for t in range(blocks[b, 0], blocks[b, 1]):
            for i in range(p):
                r[columns[b, i]] = y[t, i] - mean_weight[t] * mean[mean_slice[t], columns[b, i], 0] if i < size else 0.0
            for i in range(size, p):
                total = 0.0
                for j in range(p):
                    total += K[k, columns[b, i], j] * r[j]
                u[i] = total
            for i in range(size, p):
                for j in range(size, p):
                    r[columns[b, i]] -= V[i, j] * u[j]
            for i in range(p):
                factor = r[i]
                rhs[mean_slice[t], i, 0] += mean_weight[t] * factor
                for j in range(i + 1):
                    squares[k, i, j] += factor * r[j]


def _inverse(cov: Array) -> tuple[Array, Array] | None:
    """Of real slices, with their log determinants."""
    try:
        root = np.linalg.cholesky(0.5 * (cov + cov.mT))
    except np.linalg.LinAlgError:
        return None
    K = (half := np.linalg.inv(root)).mT @ half
    safe = (np.diagonal(K * cov, axis1=1, axis2=2) < _INFLATION).all()
    return (K, 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)) if safe else None


def _gathered(patterns: Patterns, K: Array, mean: Array) -> list[Array]:
    out = dual.zeros([patterns.columns.shape, K.shape, K.shape, mean.shape], K.dtype)
    dual.values(out[0]).fill(1.0)
    _fill(*patterns[:6], K, mean, *out)
    return out


def _rows(patterns: Patterns, depth: int) -> Array:
    return np.bincount(patterns.blocks[:, 2], patterns.counts, depth)


def _bars(patterns: Patterns, K: Array, squares: Array, spread: Array, rhs: Array) -> list[Array]:
    """The arrays may have one more axis in front."""
    slices = np.zeros(rhs.shape[-3], np.intp)
    slices[patterns.mean_slice] = _slices(patterns)
    moments = squares + np.tril(squares, -1).mT + spread
    return [_rows(patterns, K.shape[-3])[:, None, None] * K - K @ moments @ K, -2 * K[..., slices, :, :] @ rhs]


def _slices(patterns: Patterns) -> Array:
    """Each row's, of the covariance."""
    return np.repeat(patterns.blocks[:, 2], patterns.blocks[:, 1] - patterns.blocks[:, 0])


def _rule(patterns: Patterns, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    cov, mean = alike(*arrays)
    if (found := _inverse(cov.real)) is None:
        return patterns_minus2ll(patterns).rule(patterns, arrays, reverse)
    K, log_det = found
    if cov.dtype.kind == "c":
        K, log_det = K - 0.5j * K @ (cov + cov.mT).imag @ K, log_det + 1j * (K * cov.imag).sum(axis=(1, 2))
    pivots, squares, *others = _gathered(patterns, K, mean)
    log_pivots = np.log(pivots.real) + 1j * (pivots.imag / pivots.real) if cov.dtype.kind == "c" else np.log(pivots)
    total = patterns.constant + _rows(patterns, len(K)) @ log_det + patterns.counts @ log_pivots.sum(axis=1)
    total += (K * (squares + np.tril(squares, -1))).sum()
    return loss(total, _bars(patterns, K, squares, *others)) if np.isfinite(total) else no_density([cov, mean])


def _hvp(patterns: Patterns, arrays: Sequence[Array], tangents: Tangents) -> list[Array]:
    if (found := _inverse(arrays[0])) is None:
        return patterns_minus2ll(patterns).hessian_products(arrays, tangents)
    K, groups = found[0], []
    for count, (d_cov, d_mean) in in_batches(tangents):
        d_K = None if d_cov is None else -0.5 * K @ (d_cov + d_cov.mT) @ K
        moved = dual.from_tangents([K, arrays[1]], [d_K, d_mean])
        parts = [moved[0], *_gathered(patterns, *moved)[1:]]
        doubles = [np.moveaxis(dual.components(part), -1, 0) for part in parts]
        bars = _bars(patterns, *(np.ascontiguousarray(part[0] + 1j * STEP * part[1 : 1 + count]) for part in doubles))
        groups.append([np.moveaxis(np.concatenate([bar[:1].real, bar.imag / STEP]), 0, -1) for bar in bars])
    return side_by_side(groups)


def precision_minus2ll(patterns: Patterns) -> Primitive:
    """As `patterns_minus2ll`, if each slice of the mean goes with one of the covariance; else just that."""
    pairs = np.unique(np.column_stack([patterns.mean_slice, _slices(patterns)]), axis=0)
    return Primitive(_rule, patterns, _hvp) if np.diff(pairs[:, 0]).all() else patterns_minus2ll(patterns)
