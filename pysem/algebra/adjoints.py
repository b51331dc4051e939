"""Values and adjoints on plain arrays, real or under a complex step, for replaying a graph without tracing it.

A function with no entry here still works: autograd then traces the graph that it is in.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.core import primitive_vjps
from scipy.special import expit, ndtr

from pysem.algebra import eigen, elementwise, linear, stacks
from pysem.autodiff.replay import Adjoint

Array = np.ndarray


def _summed(bar: Array, like: Array) -> Array:
    """Over the axes along which an argument was broadcast."""
    if bar.shape == like.shape:
        return bar
    return bar.sum(axis=tuple(axis for axis in range(3) if like.shape[axis] != bar.shape[axis]), keepdims=True)


def _times(a: Array, b: Array) -> Array:
    """With 0 * inf = 0, as in elementwise.py."""
    out = a * b
    total = out.sum()
    return out if total == total else np.where((a == 0) | (b == 0), 0.0, out)


def stepped(f: Callable[..., Array], slope: Callable[..., Array], x: Array, *fixed: Any) -> Array:
    """A real function under a complex step, where only first order counts."""
    if x.dtype.kind != "c":
        return f(x, *fixed)
    out = f(x.real, *fixed).astype(complex)
    out.imag = _times(x.imag, slope(x.real, *fixed))
    return out


def _cellwise(f: Callable[..., Array], slope: Callable[..., Array], hvp: Callable[..., Array]) -> Adjoint:
    def vjp(bar: Array, _: int, ans: Array, x: Array, *fixed: Any) -> Array:
        return _summed(_times(bar, stepped(slope, hvp, x, *fixed)), x)

    return Adjoint(partial(stepped, f, slope), vjp, 1)


def _logistic_slope(x: Array) -> Array:
    return expit(x) * expit(-x)


_POWER = (np.power, lambda x, p: _times(p, x ** (p - 1)), lambda x, p: _times(p * (p - 1), x ** (p - 2)))


@lru_cache(maxsize=1024)
def _moves(function: Callable[..., Array], shape: tuple[int, ...], static: tuple[Any, ...]) -> tuple[Array, Array]:
    """Where in a slice a rearrangement puts cells, and which."""
    numbers = function(np.arange(1.0, shape[0] * shape[1] + 1).reshape(1, *shape), *static).ravel()
    return np.flatnonzero(numbers), numbers[numbers > 0].astype(np.intp) - 1


def _rearrangement(function: Callable[..., Array]) -> Adjoint:
    def vjp(bar: Array, _: int, ans: Array, x: Array, *static: Any) -> Array:
        targets, sources = _moves(function, x.shape[1:], static)
        positions = np.arange(0, x.size, x[0].size)[:, None] + sources
        return stacks.sums(positions.ravel(), bar.reshape(len(x), -1)[:, targets].ravel(), x.size).reshape(x.shape)

    return Adjoint(function, vjp)


def _joined(axis: int) -> Adjoint:
    def value(*parts: Array) -> Array:
        depth = max(map(len, parts))
        return np.concatenate([x if len(x) == depth else x.repeat(depth, axis=0) for x in parts], axis=axis)

    def vjp(bar: Array, position: int, ans: Array, *parts: Array) -> Array:
        first = sum(x.shape[axis] for x in parts[:position])
        span = slice(first, first + parts[position].shape[axis])
        return _summed(bar[:, span] if axis == 1 else bar[:, :, span], parts[position])

    return Adjoint(value, vjp)


def _pull_block(bar: Array, position: int, ans: Array, *parts: Array) -> Array:
    top, left = (sum(x.shape[axis] for x in parts[:position]) for axis in (1, 2))
    x = parts[position]
    return _summed(bar[:, top : top + x.shape[1], left : left + x.shape[2]], x)


def _pull_lyapunov(bar: Array, position: int, ans: Array, *args: Any) -> Array:
    return primitive_vjps[linear.solve_lyapunov]((position,), ans, args, {})(bar)[0]


def _product(a: Array, b: Array) -> Array:
    """NumPy's product of many tiny matrices is slow, and one over a single index needs no sum."""
    return a * b if a.shape[2] == 1 else a @ b


ADJOINTS: dict[Any, Adjoint] = {
    anp.add: Adjoint(np.add, lambda bar, i, ans, *ab: _summed(bar, ab[i])),
    anp.subtract: Adjoint(np.subtract, lambda bar, i, ans, a, b: -_summed(bar, b) if i else _summed(bar, a)),
    anp.negative: Adjoint(np.negative, lambda bar, *_: -bar),
    elementwise.multiply: Adjoint(np.multiply, lambda bar, i, ans, *ab: _summed(_times(bar, ab[1 - i]), ab[i])),
    anp.divide: Adjoint(np.divide, lambda bar, i, ans, a, b: _summed(-bar * ans / b, b) if i else _summed(bar / b, a)),
    anp.exp: Adjoint(partial(stepped, np.exp, np.exp), lambda bar, _, ans, x: bar * ans),
    anp.log: _cellwise(np.log, np.reciprocal, lambda x: -1 / (x * x)),
    anp.sin: _cellwise(np.sin, np.cos, lambda x: -np.sin(x)),
    anp.cos: _cellwise(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x)),
    anp.tanh: _cellwise(np.tanh, lambda x: np.cosh(x) ** -2, lambda x: -2 * np.tanh(x) * np.cosh(x) ** -2),
    anp.abs: _cellwise(np.abs, np.sign, np.zeros_like),
    elementwise.power: _cellwise(*_POWER),
    elementwise.sqrt: _cellwise(np.sqrt, lambda x: 0.5 * x**-0.5, lambda x: -0.25 * x**-1.5),
    elementwise.softplus: _cellwise(lambda x: np.logaddexp(0.0, x), expit, _logistic_slope),
    elementwise.logistic: _cellwise(expit, _logistic_slope, lambda x: -_logistic_slope(x) * np.tanh(0.5 * x)),
    elementwise.normal_cdf: _cellwise(ndtr, elementwise.normal_pdf, lambda x: -x * elementwise.normal_pdf(x)),
    stacks.scatter: Adjoint(
        stacks.scatter.fun,
        lambda bar, _, ans, theta, base, cells, sources: stacks.sums(sources, bar.take(cells), len(theta)),
    ),
    stacks.matmul: Adjoint(
        _product, lambda bar, i, ans, a, b: _summed(_product(a.mT, bar), b) if i else _summed(_product(bar, b.mT), a)
    ),
    stacks.transpose: Adjoint(stacks.transpose.fun, lambda bar, *_: bar.mT),
    stacks.take_slices: Adjoint(
        stacks.take_slices.fun, lambda bar, _, ans, x, index: stacks.add_slices.fun(bar, index, len(x))
    ),
    stacks.select: Adjoint(
        stacks.select.fun, lambda bar, _, ans, x, rows, cols: stacks.embed.fun(bar, rows, cols, x.shape[1:])
    ),
    stacks.embed: Adjoint(stacks.embed.fun, lambda bar, _, ans, x, rows, cols, __: stacks.select.fun(bar, rows, cols)),
    stacks.vstack: _joined(1),
    stacks.hstack: _joined(2),
    stacks.block_diag: Adjoint(stacks.block_diag, _pull_block),
    stacks.total: Adjoint(stacks.total, lambda bar, _, ans, x: np.broadcast_to(bar, x.shape)),
    **{f: _rearrangement(f) for f in (stacks.diag, stacks.vec, stacks.vech, stacks.placed, stacks.picked)},
    linear.inv: Adjoint(np.linalg.inv, lambda bar, _, ans, x: -(ans.mT @ bar @ ans.mT)),
    linear.solve_lyapunov: Adjoint(linear.solve_lyapunov.fun, _pull_lyapunov),
    eigen.if_stable: Adjoint(eigen.if_stable.fun, lambda bar, *_: bar),
}
