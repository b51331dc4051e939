"""The probability of a rectangle in many dimensions, by Genz's (1992) separation of variables at fixed points."""

import math

import numpy as np

from pysem.kernels.normal.univariate import pdf, within
from pysem.runtime.jit import kernel

Array = np.ndarray


@kernel
def separated(lower: Array, upper: Array, root: Array, points: Array, shifts: Array, bars: Array) -> Array:
    """For limits (n, d) on root @ z, with z standard normal and `root` (n, d, d) lower triangular.

    Each row has the `points` (any, d) of the unit cube, moved by its `shifts` and folded. `bars` (n, d, d + 2), which
    are zero, get the gradient in the root and, in their last two columns, in the limits.
    """
    n, d = lower.shape
    out, work = np.zeros(n), np.empty((6, d))
    a, b, shares, masses, z, z_bar = work[0], work[1], work[2], work[3], work[4], work[5]
    for i in range(n):
        for point in range(len(points)):
            weight = 1 / len(points)
            for j in range(d):
                centre, share = 0.0, points[point, j] + shifts[i, j]
                for k in range(j):
                    centre += root[i, j, k] * z[k]
                a[j], b[j] = (lower[i, j] - centre) / root[i, j, j], (upper[i, j] - centre) / root[i, j, j]
                shares[j], z_bar[j] = min(max(abs(2 * (share - math.floor(share)) - 1), 1e-12), 1 - 1e-12), 0.0
                masses[j], z[j] = within(a[j], b[j], shares[j], 1 - shares[j])
                weight *= masses[j]
            if not weight > 0:
                continue
            out[i] += weight
            for j in range(d - 1, -1, -1):
                pull, own = z_bar[j] / pdf(z[j]), weight / masses[j]
                a_bar = pdf(a[j]) * (pull * (1 - shares[j]) - own) / root[i, j, j]
                b_bar = pdf(b[j]) * (pull * shares[j] + own) / root[i, j, j]
                bars[i, j, d] += a_bar
                bars[i, j, d + 1] += b_bar
                bars[i, j, j] -= a_bar * a[j] + b_bar * b[j]
                for k in range(j):
                    bars[i, j, k] -= (a_bar + b_bar) * z[k]
                    z_bar[k] -= (a_bar + b_bar) * root[i, j, k]
    return out
