"""Rearranging and multiplying stacks. These sit on the hot path, so each is a single lean autograd primitive."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

Stack = Any  # an array, or autograd's box around one


@primitive
def transpose(x: Stack) -> Stack:
    """Each slice transposed."""
    return x.swapaxes(1, 2)


@primitive
def matmul(a: Stack, b: Stack) -> Stack:
    """Slice by slice."""
    return a @ b


def to_depth(bar: Stack, like: Stack) -> Stack:
    """An adjoint summed over the slices, if its argument had only one."""
    return bar if bar.shape[0] == like.shape[0] else anp.sum(bar, axis=0, keepdims=True)


def sums(positions: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """np.bincount, for complex weights too."""
    if weights.dtype.kind != "c":
        return np.bincount(positions, weights, size)
    out = np.zeros(size, complex)
    np.add.at(out, positions, weights)
    return out


@primitive
def pick(x: Any, positions: np.ndarray) -> Any:
    """x.flat[positions], in the shape of `positions`."""
    return x.take(positions)


@primitive
def _spread(x: Any, positions: np.ndarray, shape: tuple[int, ...], size: int) -> Any:
    return sums(positions.ravel(), x.ravel(), size).reshape(shape)


@primitive
def scatter(theta: Any, base: np.ndarray, cells: np.ndarray, sources: np.ndarray) -> Stack:
    """`base` with flat `cells` set to theta[sources]."""
    out = base.astype(theta.dtype)
    out.put(cells, theta.take(sources))
    return out


@primitive
def _collect(bar: Stack, n_theta: int, cells: np.ndarray, sources: np.ndarray) -> Any:
    return sums(sources, bar.take(cells), n_theta)


@primitive
def take_slices(x: Stack, index: np.ndarray) -> Stack:
    """x[index]."""
    return x.take(index, axis=0)


@primitive
def add_slices(x: Stack, index: np.ndarray, depth: int) -> Stack:
    """The adjoint of `take_slices`."""
    size = x.shape[1] * x.shape[2]
    positions = index[:, None] * size + np.arange(size)
    return sums(positions.ravel(), x.ravel(), depth * size).reshape(depth, *x.shape[1:])


@lru_cache(maxsize=1024)
def _block(rows: Sequence[int], cols: Sequence[int]) -> tuple[Any, ...]:
    if all(tuple(axis) == tuple(range(axis[0], axis[0] + len(axis))) for axis in (rows, cols)):
        return slice(None), slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)
    return slice(None), np.array(rows)[:, None], np.array(cols)


@primitive
def select(x: Stack, rows: Sequence[int], cols: Sequence[int]) -> Stack:
    """The given rows and columns of each slice, as tuples or ranges; none may repeat."""
    return x[_block(rows, cols)]


@primitive
def embed(x: Stack, rows: Sequence[int], cols: Sequence[int], shape: tuple[int, int]) -> Stack:
    """Each slice placed at the given rows and columns of a zero matrix."""
    out = np.zeros((x.shape[0], *shape), x.dtype)
    out[_block(rows, cols)] = x
    return out


def _vjp(vjp: Callable[..., Any]) -> Callable[..., Any]:
    """autograd's form of `vjp(bar, *arguments)`."""
    return lambda ans, *args: lambda bar: vjp(bar, *args)


defvjp(transpose, _vjp(lambda bar, x: transpose(bar)))
defvjp(
    matmul,
    _vjp(lambda bar, a, b: to_depth(matmul(bar, transpose(b)), a)),
    _vjp(lambda bar, a, b: to_depth(matmul(transpose(a), bar), b)),
)
defvjp(pick, _vjp(lambda bar, x, positions: _spread(bar, positions, x.shape, x.size)))
defvjp(_spread, _vjp(lambda bar, x, positions, shape, size: pick(bar, positions)))
defvjp(scatter, _vjp(lambda bar, theta, base, cells, sources: _collect(bar, theta.shape[0], cells, sources)))
defvjp(_collect, _vjp(lambda bar, x, n, cells, sources: scatter(bar, np.zeros(x.shape), cells, sources)))
defvjp(take_slices, _vjp(lambda bar, x, index: add_slices(bar, index, x.shape[0])))
defvjp(add_slices, _vjp(lambda bar, x, index, depth: take_slices(bar, index)))
defvjp(select, _vjp(lambda bar, x, rows, cols: embed(bar, rows, cols, x.shape[1:])))
defvjp(embed, _vjp(lambda bar, x, rows, cols, shape: select(bar, rows, cols)))


def rearrange(x: Stack, positions: np.ndarray) -> Stack:
    """Slices shaped like `positions`, which index the row-major cells of x's slices and may repeat."""
    return pick(x, positions + (np.arange(x.shape[0]) * x.shape[1] * x.shape[2])[:, None, None])


def picked(x: Stack, positions: tuple[tuple[int, ...], ...]) -> Stack:
    """`rearrange`, with positions that can be hashed."""
    return rearrange(x, np.array(positions))


def placed(column: Stack, positions: tuple[int, ...], shape: tuple[int, int]) -> Stack:
    """A column's entries at row-major positions of a zero matrix."""
    return embed(column, positions, (0,), (shape[0] * shape[1], 1)).reshape((-1, *shape))


def same_depth(*stacks: Stack) -> list[Stack]:
    """The stacks with a lone slice repeated to match the others."""
    depth = max(x.shape[0] for x in stacks)
    return [x if x.shape[0] == depth else take_slices(x, np.zeros(depth, np.intp)) for x in stacks]


def hstack(*stacks: Stack) -> Stack:
    """Side by side."""
    return anp.concatenate(same_depth(*stacks), axis=2)


def vstack(*stacks: Stack) -> Stack:
    """One above the other."""
    return anp.concatenate(same_depth(*stacks), axis=1)


def block_diag(*stacks: Stack) -> Stack:
    """Down the diagonal."""
    shape = (sum(x.shape[1] for x in stacks), sum(x.shape[2] for x in stacks))
    out, top, left = 0.0, 0, 0
    for x in stacks:
        out = out + embed(x, range(top, top + x.shape[1]), range(left, left + x.shape[2]), shape)
        top, left = top + x.shape[1], left + x.shape[2]
    return out


def kron(a: Stack, b: Stack) -> Stack:
    """Kronecker product."""
    (_, p, q), (_, r, s) = a.shape, b.shape
    product = anp.reshape(a, (-1, p, 1, q, 1)) * anp.reshape(b, (-1, 1, r, 1, s))
    return anp.reshape(product, (-1, p * r, q * s))


def diag(x: Stack) -> Stack:
    """A vector as a diagonal matrix; a square matrix's diagonal as a column."""
    _, rows, cols = x.shape
    if rows == cols:
        return rearrange(x, np.arange(rows)[:, None] * (rows + 1))
    size = rows * cols
    flat = embed(anp.reshape(x, (-1, size, 1)), range(0, size * size, size + 1), (0,), (size * size, 1))
    return anp.reshape(flat, (-1, size, size))


def vec(x: Stack) -> Stack:
    """The columns, one above the other."""
    return anp.reshape(transpose(x), (x.shape[0], -1, 1))


def vech(x: Stack) -> Stack:
    """The lower triangle, by columns."""
    cols, rows = np.triu_indices(x.shape[1])
    return rearrange(x, (rows * x.shape[1] + cols)[:, None])


def total(x: Stack) -> Stack:
    """The sum of each slice's cells."""
    return anp.sum(x, axis=(1, 2), keepdims=True)
