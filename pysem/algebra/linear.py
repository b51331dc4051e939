"""Linear algebra on stacks. Each derivative is written with the function itself, so all orders exist."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.linalg
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import getval

from pysem.algebra.elementwise import sqrt
from pysem.algebra.stacks import Stack, diag, hstack, matmul, same_depth, select, to_depth, transpose, vstack
from pysem.kernels.discretise.stationary import MANY_SLICES, settle

_KRONECKER_STATES = 12  # up to here a Lyapunov equation is solved as one linear system for the whole stack


@primitive
def inv(x: Stack) -> Stack:
    """The inverse."""
    return np.linalg.inv(x)


defvjp(inv, lambda ans, x: lambda bar: -matmul(matmul(transpose(ans), bar), transpose(ans)))


def solve(a: Stack, b: Stack) -> Stack:
    """inv(a) @ b."""
    return anp.linalg.solve(*same_depth(a, b))


@primitive
def det(x: Stack) -> Stack:
    """The determinant."""
    return np.linalg.det(x)[:, None, None]


def _cofactors(x: Stack) -> Stack:
    """The derivative of the determinant, from minors where there is no inverse to give it."""
    n = x.shape[1]
    if (np.linalg.cond(getval(x)) < 1e6).all():
        return det(x) * transpose(inv(x))
    if n == 1:
        return np.ones(x.shape)
    others = [tuple(k for k in range(n) if k != i) for i in range(n)]
    rows = [hstack(*[(-1) ** (i + j) * det(select(x, others[i], others[j])) for j in range(n)]) for i in range(n)]
    return vstack(*rows)


defvjp(det, lambda ans, x: lambda bar: bar * _cofactors(x))


@primitive
def logdet(x: Stack) -> Stack:
    """The log of the determinant; NaN if that is negative."""
    sign, value = np.linalg.slogdet(x)
    return np.where(sign < 0, np.nan, value)[:, None, None]


defvjp(logdet, lambda ans, x: lambda bar: bar * transpose(inv(x)))


@primitive
def chol(x: Stack) -> Stack:
    """The lower Cholesky factor, from the lower triangle."""
    return np.linalg.cholesky(x)


def _chol_vjp(L: Stack, x: Stack) -> Callable[[Stack], Stack]:
    halved = np.tri(x.shape[1]) - 0.5 * np.eye(x.shape[1])  # lower triangle, with half the diagonal

    def vjp(bar: Stack) -> Stack:
        inverse = inv(L)
        S = matmul(matmul(transpose(inverse), matmul(transpose(L), bar) * halved), inverse)
        return (S + transpose(S)) * halved

    return vjp


defvjp(chol, _chol_vjp)


@primitive
def expm(x: Stack) -> Stack:
    """The matrix exponential."""
    return scipy.linalg.expm(x) if np.isfinite(x).all() else np.full(x.shape, np.nan)


def _expm_vjp(ans: Stack, x: Stack) -> Callable[[Stack], Stack]:
    n = x.shape[1]

    def vjp(bar: Stack) -> Stack:
        # The Frechet derivative at x' is the upper right block of expm([[x', bar], [0, x']]); it is linear in bar.
        size = np.abs(getval(bar)).max(axis=(1, 2), keepdims=True)
        size[size == 0] = 1.0
        block = vstack(hstack(transpose(x), bar / size), hstack(np.zeros(x.shape), transpose(x)))
        return select(expm(block), range(n), range(n, 2 * n)) * size

    return vjp


defvjp(expm, _expm_vjp)


def cov2cor(x: Stack) -> Stack:
    """The correlation matrix of a covariance matrix."""
    sd = sqrt(diag(x))
    return x / (sd * transpose(sd))


@primitive
def solve_lyapunov(A: Stack, Q: Stack, continuous: bool) -> Stack:
    """P such that A P + P A' + Q = 0 if `continuous`, else P = A P A' + Q."""
    A, Q = np.broadcast_arrays(A, Q)
    depth, n, _ = A.shape
    if not (finite := np.isfinite(A + Q).all(axis=(1, 2))).all():
        P = (A + Q) * np.nan
        P[finite] = solve_lyapunov(A[finite], Q[finite], continuous) if finite.any() else 0.0
        return P
    squaring = depth > MANY_SLICES and n > 2 and not continuous
    if (squaring or n > _KRONECKER_STATES) and "c" in (A.dtype.kind, Q.dtype.kind):  # those routes are for real input
        P = solve_lyapunov(A.real, Q.real, continuous)
        moved = A.imag @ P + P @ A.imag.mT if continuous else A.imag @ P @ A.real.mT + A.real @ P @ A.imag.mT
        return P + 1j * solve_lyapunov(A.real, Q.imag + moved, continuous)
    if squaring:
        settle(np.array(A, order="C"), P := np.array(Q, order="C"), stable := np.empty(depth, bool))
        if stable.all():
            return P
    if n > _KRONECKER_STATES:
        solver = scipy.linalg.solve_continuous_lyapunov if continuous else scipy.linalg.solve_discrete_lyapunov
        return np.stack([solver(a, -q if continuous else q) for a, q in zip(A, Q, strict=True)])
    eye = np.eye(n)
    left, right = A[:, :, None, :, None], A[:, None, :, None, :]
    if continuous:
        operator = -(left * eye[None, :, None, :] + eye[:, None, :, None] * right).reshape(depth, n * n, n * n)
    else:
        operator = np.eye(n * n) - (left * right).reshape(depth, n * n, n * n)
    return np.linalg.solve(operator, Q.reshape(depth, n * n, 1)).reshape(depth, n, n)


def _lyapunov_vjp(argnums: tuple[int, ...], P: Stack, args: tuple[Any, ...], kwargs: Any) -> Callable[[Stack], Any]:
    A, Q, continuous = args

    def vjp(bar: Stack) -> list[Stack]:
        Q_bar = solve_lyapunov(transpose(A), bar, continuous)
        left, right = (Q_bar, transpose(Q_bar)) if continuous else (matmul(Q_bar, A), matmul(transpose(Q_bar), A))
        A_bar = matmul(left, transpose(P)) + matmul(right, P)
        return [to_depth(Q_bar, Q) if argnum else to_depth(A_bar, A) for argnum in argnums]

    return vjp


defvjp_argnums(solve_lyapunov, _lyapunov_vjp)


def lyapunov(A: Stack, Q: Stack) -> Stack:
    """P such that P = A P A' + Q."""
    return solve_lyapunov(A, Q, False)


def lyapunov_continuous(A: Stack, Q: Stack) -> Stack:
    """P such that A P + P A' + Q = 0."""
    return solve_lyapunov(A, Q, True)
