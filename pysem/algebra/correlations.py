"""A covariance matrix from standard deviations and partial correlations, which are free of one another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.autodiff.primitive import Primitive, Vjp
from pysem.runtime.jit import alike, kernel, plain

Array = np.ndarray


@kernel
def _covariances(x: Array, out: Array, bar: Array) -> None:
    """Fill `out` with the covariances or, if `bar` is not empty, with their adjoint.

    x[i, j] below the diagonal is the correlation of i and j given those before j (Lewandowski et al. 2009). The
    correlations are L L', with L[i, j] = x[i, j] rest[i, j], and rest[i, j] the product over l < j of
    sqrt(1 - x[i, l]^2). L's last diagonal cell is never needed, so a lone correlation may be 1.
    """
    n, zero = x.shape[1], x.dtype.type(0)
    L, rest, L_bar = np.empty((n, n), x.dtype), np.empty((n, n), x.dtype), np.empty((n, n), x.dtype)
    for s in range(x.shape[0]):
        for i in range(n):
            sd = zero + 1.0  # of the standardised variable i, given those before j
            for j in range(i):
                rest[i, j], L[i, j], L_bar[i, j] = sd, x[s, i, j] * sd if abs(x[s, i, j].real) <= 1 else np.nan, zero
                sd = sd * np.sqrt(1.0 - x[s, i, j] * x[s, i, j])
            L[i, i], L_bar[i, i] = sd, zero
            out[s, i, i] = 2.0 * bar[s, i, i] * x[s, i, i] if bar.shape[0] else x[s, i, i] * x[s, i, i]
            for j in range(i):
                cor = zero
                for q in range(j + 1):
                    cor += L[i, q] * L[j, q]
                if not bar.shape[0]:
                    out[s, i, j] = out[s, j, i] = cor * x[s, i, i] * x[s, j, j]
                    continue
                both, out[s, j, i] = bar[s, i, j] + bar[s, j, i], zero
                out[s, i, i] += both * cor * x[s, j, j]
                out[s, j, j] += both * cor * x[s, i, i]
                for q in range(j + 1):
                    L_bar[i, q] += both * x[s, i, i] * x[s, j, j] * L[j, q]
                    L_bar[j, q] += both * x[s, i, i] * x[s, j, j] * L[i, q]
        for i in range(n if bar.shape[0] else 0):
            later = L_bar[i, i] * L[i, i] if i < n - 1 else zero
            for j in range(i - 1, -1, -1):
                out[s, i, j] = L_bar[i, j] * rest[i, j]
                if later != 0:
                    out[s, i, j] -= later * x[s, i, j] / (1.0 - x[s, i, j] * x[s, i, j])
                later += L_bar[i, j] * L[i, j]


def _rule(_: None, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    (x,) = alike(*arrays)

    def run(bar: Array) -> Array:
        _covariances(x, out := np.empty_like(x), plain(bar, x.dtype))
        return out

    return run(x[:0]), lambda bar: [run(bar)]


sdcor2cov = Primitive(_rule, None)
