"""Eigenvalues of a general matrix, with exact first and second derivatives, and stability."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from pysem.algebra.stacks import Stack, matmul, transpose
from pysem.kernels.discretise.stationary import MANY_SLICES, settle
from pysem.runtime.jit import plain

_MARGIN = 1e-12  # a root this close to the edge of stability, relative to the largest, is on it up to rounding


def _order(values: np.ndarray) -> np.ndarray:
    """By decreasing modulus; ties, up to rounding, by decreasing real and then imaginary part."""
    modulus = np.abs(values)
    relative = np.round(modulus / np.maximum(modulus.max(axis=-1, keepdims=True), 1e-300), 13)
    return np.lexsort((-values.imag, -values.real, -relative), axis=-1)


def eigenvalues(x: np.ndarray) -> np.ndarray:
    """Complex eigenvalues (..., n) by decreasing modulus."""
    values = np.linalg.eigvals(x).astype(complex)
    return np.take_along_axis(values, _order(values), axis=-1)


def _eigenvectors(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ordered eigenvalues (s, n), and right and left vectors as rows (s, n, n) with left . right = 1."""
    values, right = (part.astype(complex) for part in np.linalg.eig(x))
    order = _order(values)
    values, right = np.take_along_axis(values, order, axis=1), np.take_along_axis(right, order[:, None, :], axis=2)
    if (np.linalg.cond(right) < 1e8).all():
        return values, right.mT, np.linalg.inv(right)
    # Some eigenvalue is defective. The simple ones still have derivatives, from null vectors of their own.
    shifted = x[:, None] - values[:, :, None, None] * np.eye(x.shape[1])
    left = np.linalg.svd(shifted)[0][..., -1].conj()
    overlap = (left * right.mT).sum(axis=2, keepdims=True)
    return values, right.mT, left / np.where(np.abs(overlap) < 1e-150, 1e-150, overlap)


def _expansion(x: Stack, part: Any) -> Stack:
    """`part` (real or imaginary) of lambda + w'Dv + w'D S D v, where D = x less its present value.

    v and w are the eigenvectors and S the reduced resolvent. D is zero, so this is lambda itself, and as a function
    of x it agrees with lambda to second order.
    """
    point = getval(x)
    if not np.isfinite(point).all():
        return np.full((*point.shape[:2], 1), np.nan)
    if not isbox(x):
        return part(eigenvalues(point))[:, :, None]
    values, v, w = _eigenvectors(point)
    eye = np.eye(point.shape[1])
    complement = eye - v[..., :, None] * w[..., None, :]
    S = complement @ np.linalg.pinv(values[:, :, None, None] * eye - point[:, None], rcond=1e-12) @ complement
    D = x - point
    first_order = matmul(w.real, D) * part(v) + matmul(w.imag, D) * part(1j * v)
    out = part(values)[:, :, None] + anp.sum(first_order, 2, keepdims=True)
    for unit_w, w_part in ((1, w.real), (1j, w.imag)):
        for unit_v, v_part in ((1, v.real), (1j, v.imag)):
            pairs = matmul(w_part, D)[:, :, :, None] * matmul(v_part, transpose(D))[:, :, None, :]
            out = out + anp.sum(pairs * part(unit_w * unit_v * S), axis=(2, 3))[:, :, None]
    return out


def eigenval(x: Stack) -> Stack:
    """A column of the eigenvalues' real parts."""
    return _expansion(x, np.real)


def ieigenval(x: Stack) -> Stack:
    """A column of their imaginary parts."""
    return _expansion(x, np.imag)


def growth(values: np.ndarray, continuous: bool) -> np.ndarray:
    """For the eigenvalues (..., n) of some dynamics: negative where a mode dies out, zero at a unit root."""
    rate = values.real if continuous else np.abs(values) - 1
    return np.where(np.abs(rate) <= _MARGIN * np.abs(values).max(axis=-1, keepdims=True), 0.0, rate)


def is_stable(A: np.ndarray, continuous: bool) -> np.ndarray:
    """(n_slice,) whether every mode dies out."""
    if len(A) > MANY_SLICES and not continuous:
        settle(plain(A), np.zeros((0, 1, 1)), stable := np.empty(len(A), bool))
        return stable
    finite = np.isfinite(A).all(axis=(1, 2))
    values = A[:, 0] if A.shape[1] == 1 else np.linalg.eigvals(np.where(finite[:, None, None], A, 0.0))
    return finite & (growth(values, continuous) < 0).all(axis=1)


@primitive
def if_stable(A: Stack, continuous: bool) -> Stack:
    """A itself, with NaN in the slices that are not stable."""
    stable = is_stable(A.real, continuous)
    return A if stable.all() else A * np.where(stable, 1.0, np.nan)[:, None, None]


defvjp(if_stable, lambda ans, A, continuous: lambda bar: bar)
