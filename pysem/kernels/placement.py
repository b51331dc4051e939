"""A level's effects from standard normal z, by the posterior that the population and a quadratic imply.

A unit's variables are its effects and then its columns. With the columns that it has put first, their covariance is
L L'. Those give the effects a shift, and leave them the root J, which may be singular. The quadratic -2LL is
2 g'd + d'H d in the deviation d = shift + J w. Then w = inv(R') (a + z), with R R' = I + J'H J and
R a = -J'(g + H shift).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pysem.runtime.jit import kernel, step

Array = np.ndarray
_SINGULAR = 1e-13  # a pivot, as a share of its variance


class SeenColumns(NamedTuple):
    """Units that have one slice of the covariance, and the same columns."""

    of_unit: Array  # (n,)
    slices: Array  # (n_pattern,)
    n_seen: Array
    order: Array  # (n_pattern, size) the columns that are seen, and then the effects


class Placed(NamedTuple):
    L: Array  # (n_pattern, size, size)
    R: Array  # (n, k, k)
    white: Array  # (n, size) inv(L) of the seen columns' deviations, and then w
    a: Array  # (n, k)
    slope: Array  # (n, k) g + H shift
    deviation: Array  # (n, k)


@step
def _forward(R: Array, x: Array, n: int) -> None:
    """x = inv(R) x, in its first n."""
    for i in range(n):
        total = x[i]
        for q in range(i):
            total -= R[i, q] * x[q]
        x[i] = total / R[i, i]


@step
def _backward(R: Array, x: Array, n: int) -> None:
    """x = inv(R') x."""
    for i in range(n - 1, -1, -1):
        x[i] = solved = x[i] / R[i, i]
        for q in range(i):
            x[q] -= R[i, q] * solved


@step
def _factorise(R: Array, n: int) -> None:
    """The lower triangle, in place. A column that follows from those before it is zero."""
    for i in range(n):
        for j in range(i + 1):
            total = R[i, j]
            for q in range(j):
                total -= R[i, q] * R[j, q]
            if j < i:
                R[i, j] = total / R[j, j] if R[j, j] != 0 else 0.0
            else:
                R[i, i] = 0.0 if abs(total) <= _SINGULAR * R[i, i] else np.sqrt(total)


@step
def _times_root(L: Array, m: int, H: Array, out: Array) -> None:
    """out = J'H, skipping J's zeros."""
    k = H.shape[0]
    for j in range(k):
        for q in range(k):
            out[j, q] = 0.0
        for i in range(j, k):
            factor = L[m + i, m + j]
            if factor != 0:
                for q in range(k):
                    out[j, q] += factor * H[i, q]


@partial(kernel, reorder=True)
def place_fwd(patterns: SeenColumns, cov: Array, errors: Array, g: Array, H: Array, z: Array, out: Placed) -> float:
    """The log density of the columns and of z, less constants. `errors` are the columns less their means."""
    k, total = g.shape[1], 0.0
    JH = np.empty((k, k))
    for p in range(len(patterns.slices)):
        size, order = patterns.n_seen[p] + k, patterns.order[p]
        for i in range(size):
            for j in range(i + 1):
                out.L[p, i, j] = cov[patterns.slices[p], order[i], order[j]]
        _factorise(out.L[p], size)
    for s in range(len(g)):
        p = patterns.of_unit[s]
        L, m, R, white, a, d = out.L[p], patterns.n_seen[p], out.R[s], out.white[s], out.a[s], out.deviation[s]
        w, slope = white[m:], out.slope[s]
        for i in range(m):  # [1] the columns
            white[i] = errors[s, patterns.order[p, i] - k]
        _forward(L, white, m)
        for i in range(k):
            d[i] = 0.0
            for q in range(m):
                d[i] += L[m + i, q] * white[q]
        for i in range(k):
            pull = g[s, i]
            for q in range(k if m else 0):
                pull += H[s, i, q] * d[q]
            slope[i] = pull
        _times_root(L, m, H[s], JH)  # [2] R and a
        for j in range(k):
            a[j] = 0.0
            for q in range(j + 1):
                R[j, q] = 0.0
            for i in range(j, k):
                factor = L[m + i, m + j]
                if factor != 0:
                    a[j] -= factor * slope[i]
                    for q in range(j + 1):
                        R[j, q] += factor * JH[q, i]
            R[j, j] += 1.0
        _factorise(R, k)
        _forward(R, a, k)
        for i in range(k):  # [3] w
            w[i] = a[i] + z[s, i]
        _backward(R, w, k)
        volume = 1.0
        for i in range(k):
            moved = d[i]
            for q in range(i + 1):
                moved += L[m + i, m + q] * w[q]
            d[i], volume, total = moved, volume * R[i, i], total - 0.5 * w[i] * w[i]
            if volume > 1e100:
                total, volume = total - np.log(volume), 1.0
        for i in range(m):
            total -= 0.5 * white[i] * white[i] + np.log(L[i, i])
        total -= np.log(volume)
    return total


@partial(kernel, reorder=True)
def place_rev(
    patterns: SeenColumns, H: Array, z: Array, out: Placed, d_bar: Array, cov_bar: Array, errors_bar: Array,
    g_bar: Array, z_bar: Array,
) -> None:  # fmt: skip
    """Of that log density plus a function of the deviations, whose gradient is `d_bar`. `cov_bar` is added to."""
    k, L_bar = z.shape[1], np.zeros(out.L.shape)
    inverse, G, M = np.zeros((k, k)), np.empty((k, k)), np.empty((k, k))
    v_bar, mean, running, row, white_bar = np.empty(k), np.empty(k), np.empty(k), np.empty(k), np.empty(out.L.shape[1])
    for s in range(len(z)):
        p = patterns.of_unit[s]
        L, bar, m, R, white, y = out.L[p], L_bar[p], patterns.n_seen[p], out.R[s], out.white[s], z_bar[s]
        w = white[m:]
        for j in range(k):  # [3]
            y[j], running[j], mean[j] = -w[j], 0.0, out.a[s, j]
        for i in range(k):
            for j in range(i + 1):
                y[j] += L[m + i, m + j] * d_bar[s, i]
        _forward(R, y, k)
        for j in range(k):
            v_bar[j] = y[j]
        _backward(R, v_bar, k)
        _backward(R, mean, k)
        # [2] The gradient in R R' is -inv(R') X inv(R), made symmetric, with X = I / 2 + y a' + the lower half of z y'.
        for i in range(k):
            for j in range(i):
                row[j] = 0.0
            for q in range(i):
                factor = R[i, q]
                for j in range(q + 1):
                    row[j] -= factor * inverse[q, j]
            row[i], scale, own = 1.0, 1.0 / R[i, i], 0.5 + 0.5 * z[s, i] * y[i]
            for j in range(i + 1):
                inverse[i, j] = cell = row[j] * scale
                G[i, j] = z[s, i] * running[j] + own * cell
                running[j] += y[i] * cell
        for i in range(k):
            for j in range(k):
                row[j] = v_bar[i] * mean[j]
            for q in range(i, k):
                factor = inverse[q, i]
                for j in range(q + 1):
                    row[j] += factor * G[q, j]
            for j in range(k):
                M[i, j] = row[j]
        for i in range(k):
            for j in range(i + 1):
                M[i, j] = M[j, i] = M[i, j] + M[j, i]
        _times_root(L, m, H[s], G)
        for i in range(k):
            pull = 0.0
            for j in range(i + 1):
                if L[m + i, m + j] != 0:
                    cell = d_bar[s, i] * w[j] - out.slope[s, i] * v_bar[j]
                    for q in range(k):
                        cell -= G[q, i] * M[j, q]
                    bar[m + i, m + j] += cell
                    pull -= L[m + i, m + j] * v_bar[j]
            g_bar[s, i] = pull
        for q in range(m):  # [1]
            white_bar[q] = -white[q]
        for i in range(k if m else 0):
            shift_bar = d_bar[s, i]
            for q in range(k):
                shift_bar += H[s, i, q] * g_bar[s, q]
            for q in range(m):
                bar[m + i, q] += shift_bar * white[q]
                white_bar[q] += shift_bar * L[m + i, q]
        _backward(L, white_bar, m)
        for i in range(m):
            errors_bar[s, patterns.order[p, i] - k] = white_bar[i]
            bar[i, i] -= 1.0 / L[i, i]
            for q in range(i + 1):
                bar[i, q] -= white_bar[i] * white[q]
    for p in range(len(patterns.slices)):  # the factorisation, backwards
        L, bar, order = out.L[p], L_bar[p], patterns.order[p]
        for i in range(patterns.n_seen[p] + k - 1, -1, -1):
            for j in range(i, -1, -1):
                total = 0.0 if L[j, j] == 0 else bar[i, j] / L[j, j] * (0.5 if i == j else 1.0)
                if j < i:
                    bar[j, j] -= total * L[i, j]
                for q in range(j if total != 0 else 0):
                    bar[i, q] -= total * L[j, q]
                    bar[j, q] -= total * L[i, q]
                cov_bar[patterns.slices[p], order[i], order[j]] += 0.5 * total
                cov_bar[patterns.slices[p], order[j], order[i]] += 0.5 * total


@partial(kernel, reorder=True)
def spread(patterns: SeenColumns, placed: Placed, z: Array, out: Array) -> None:
    """out = J inv(R') z: the change of the deviations for one of z."""
    k, w = z.shape[1], np.empty(z.shape[1])
    for s in range(len(z)):
        L, m = placed.L[patterns.of_unit[s]], patterns.n_seen[patterns.of_unit[s]]
        for i in range(k):
            w[i] = z[s, i]
        _backward(placed.R[s], w, k)
        for i in range(k):
            total = 0.0
            for q in range(i + 1):
                total += L[m + i, m + q] * w[q]
            out[s, i] = total
