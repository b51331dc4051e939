"""A covariance matrix from standard deviations and partial correlations, which are free of one another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.kernels.primitive import Primitive, Pullback


def _rule(_: None, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Pullback]:
    """Cell [i, j] below the diagonal is the correlation of i and j given those before j (Lewandowski et al. 2009).

    The correlations are L L', with L[i, j] = x[i, j] rest[i, j], and rest[i, j] the product over l < j of
    sqrt(1 - x[i, l]^2).
    """
    (x,), n = arrays, arrays[0].shape[1]
    eye = np.eye(n)
    below = np.tri(n, k=-1)
    partial, sd = x * below, (x * eye).sum(axis=2, keepdims=True)
    squares = 1 - partial * partial
    squares[:, -1, -2:] = 1.0  # the last diagonal cell of L is never needed, so a lone correlation may be 1
    squares = np.where(np.abs(partial.real) > 1, np.nan, squares)
    rest = np.ones_like(x)
    rest[:, :, 1:] = np.sqrt(squares[:, :, :-1]).cumprod(axis=2)
    L, outer = (partial + eye) * rest, sd * sd.mT
    cor = (L @ L.mT) * (1 - eye) + eye

    def pullback(bar: np.ndarray) -> list[np.ndarray]:
        bar = bar + bar.mT
        L_bar = (bar * outer * (1 - eye)) @ L
        weights = L_bar * L
        weights[:, -1, -1] = 0.0
        later = weights @ below  # for each cell, the sum over those to its right
        return [(L_bar * rest - later * partial / squares) * below + (bar * cor) @ sd * eye]

    return cor * outer + 0.0 * rest[:, :, -1:], pullback


sdcor2cov = Primitive(_rule, None)
