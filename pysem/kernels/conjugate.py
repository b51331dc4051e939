"""The Gaussian conditionals of a Gibbs sampler: regressions on drawn states, and draws for each subject."""

import numpy as np

from pysem.runtime.jit import kernel

Array = np.ndarray


@kernel
def subtract_product(M: Array, M_slice: Array, rows: Array, x: Array, out: Array) -> None:
    """out[t] -= M[t][rows] @ x[t]."""
    for t in range(x.shape[0]):
        for i in range(rows.shape[0]):
            for j in range(x.shape[1]):
                out[t, i] -= M[M_slice[t], rows[i], j] * x[t, j]


@kernel
def regress(
    subject: Array, residual: Array, used: Array, x: Array, precision: Array, precision_slice: Array,
    cells: Array, pairs: Array, weight: Array, weight_slice: Array, curvature: Array, slope: Array,
) -> None:  # fmt: skip
    """Add each subject's log-likelihood in the coefficients of residual = y - M x, as a slope and a curvature.

    cells (n_cell, 3): a coefficient, and a row and column of M that it moves by weight (n_slice, n_cell).
    pairs (n_pair, 2): the cells e >= f whose rows' errors are related. used (n_row, m) is 1 or 0.
    """
    value = np.empty(cells.shape[0])
    for t in range(x.shape[0]):
        s, k = subject[t], precision_slice[t]
        for e in range(cells.shape[0]):
            row = cells[e, 1]
            value[e] = used[t, row] * weight[weight_slice[t], e] * x[t, cells[e, 2]]
            for j in range(residual.shape[1]):
                slope[s, cells[e, 0]] += value[e] * precision[k, row, j] * residual[t, j]
        for pair in range(pairs.shape[0]):
            e, f = pairs[pair, 0], pairs[pair, 1]
            share = value[e] * value[f] * precision[k, cells[e, 1], cells[f, 1]]
            curvature[s, cells[e, 0], cells[f, 0]] += share
            if e != f:
                curvature[s, cells[f, 0], cells[e, 0]] += share


@kernel
def gaussian_moves(precision: Array, slope: Array, noise: Array) -> None:
    """For each subject, with precision = L L': slope becomes inv(precision) slope, and noise becomes inv(L') noise.

    The precision is overwritten. Where it is not positive definite both become NaN.
    """
    n = slope.shape[1]
    for s in range(slope.shape[0]):
        for i in range(n):
            for j in range(i + 1):
                total = precision[s, i, j]
                for q in range(j):
                    total -= precision[s, i, q] * precision[s, j, q]
                precision[s, i, j] = np.sqrt(total) if i == j else total / precision[s, j, j]
            for q in range(i):
                slope[s, i] -= precision[s, i, q] * slope[s, q]
            slope[s, i] /= precision[s, i, i]
        for i in range(n - 1, -1, -1):
            slope[s, i] /= precision[s, i, i]
            noise[s, i] /= precision[s, i, i]
            for q in range(i):
                slope[s, q] -= precision[s, i, q] * slope[s, i]
                noise[s, q] -= precision[s, i, q] * noise[s, i]
