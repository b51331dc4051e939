"""Every operator and function that an algebra may use: its shape rule and its implementation. A new one is a row."""

from collections.abc import Callable
from dataclasses import dataclass

import autograd.numpy as anp

from pysem.algebra import correlations, eigen, elementwise, linear, rectangle, stacks
from pysem.algebra.stacks import Stack

Shape = tuple[int, int]


class ShapeMismatch(Exception):
    """The arguments do not fit; the message completes 'it needs ...'."""


@dataclass(frozen=True)
class Function:
    """`apply` maps stacks to a stack, and `shape` maps their slices' shapes to its own."""

    apply: Callable[..., Stack]
    shape: Callable[..., Shape]
    n_args: int | None = 1  # None: one or more


def _need(condition: bool, what: str, shape: Shape) -> Shape:
    if not condition:
        raise ShapeMismatch(what)
    return shape


def _same(a: Shape) -> Shape:
    return a


def _square(a: Shape) -> Shape:
    return _need(a[0] == a[1], "a square matrix", a)


def _scalar_of_square(a: Shape) -> Shape:
    _square(a)
    return 1, 1


def _column_of_square(a: Shape) -> Shape:
    return _square(a)[0], 1


def _broadcast(a: Shape, b: Shape) -> Shape:
    fits = all(m == n or 1 in (m, n) for m, n in zip(a, b, strict=True))
    what = "equal sizes, or a size of 1, as it works cell by cell (the matrix product is @)"
    return _need(fits, what, (max(a[0], b[0]), max(a[1], b[1])))


def _product(a: Shape, b: Shape) -> Shape:
    what = "as many columns on the left as rows on the right (transpose with .T; scale with *)"
    return _need(a[1] == b[0], what, (a[0], b[1]))


def _solve(a: Shape, b: Shape) -> Shape:
    return _need(a[0] == a[1] == b[0], "a square matrix, then a matrix with as many rows", b)


def _lyapunov(a: Shape, q: Shape) -> Shape:
    return _need(a[0] == a[1] and a == q, "two square matrices of one size", a)


def _diag(a: Shape) -> Shape:
    return (a[0], 1) if a[0] == a[1] else _need(1 in a, "a vector or a square matrix", (max(a), max(a)))


def _hstack(*parts: Shape) -> Shape:
    return _need(len({r for r, _ in parts}) == 1, "equal numbers of rows", (parts[0][0], sum(c for _, c in parts)))


def _vstack(*parts: Shape) -> Shape:
    return _need(len({c for _, c in parts}) == 1, "equal numbers of columns", (sum(r for r, _ in parts), parts[0][1]))


def _rectangle(cov: Shape, *vectors: Shape) -> Shape:
    fits = cov[0] == cov[1] and all(v in ((cov[0], 1), (1, cov[0]), (1, 1)) for v in vectors)
    return _need(fits, "a square covariance, then means, lower and upper limits with an entry for each row", (1, 1))


OPERATORS = {
    "+": Function(anp.add, _broadcast, 2),
    "-": Function(anp.subtract, _broadcast, 2),
    "*": Function(elementwise.multiply, _broadcast, 2),
    "/": Function(anp.divide, _broadcast, 2),
    "**": Function(elementwise.power, _broadcast, 2),
    "@": Function(stacks.matmul, _product, 2),
    "neg": Function(anp.negative, _same),
    ".T": Function(stacks.transpose, lambda a: (a[1], a[0])),
}

FUNCTIONS = {
    "abs": Function(anp.abs, _same),
    "arcsin": Function(anp.arcsin, _same),
    "arctan": Function(anp.arctan, _same),
    "block_diag": Function(stacks.block_diag, lambda *p: (sum(r for r, _ in p), sum(c for _, c in p)), None),
    "chol": Function(linear.chol, _square),
    "cos": Function(anp.cos, _same),
    "cov2cor": Function(linear.cov2cor, _square),
    "det": Function(linear.det, _scalar_of_square),
    "diag": Function(stacks.diag, _diag),
    "eigenval": Function(eigen.eigenval, _column_of_square),
    "exp": Function(anp.exp, _same),
    "expm": Function(linear.expm, _square),
    "hstack": Function(stacks.hstack, _hstack, None),
    "ieigenval": Function(eigen.ieigenval, _column_of_square),
    "inv": Function(linear.inv, _square),
    "kron": Function(stacks.kron, lambda a, b: (a[0] * b[0], a[1] * b[1]), 2),
    "log": Function(anp.log, _same),
    "logdet": Function(linear.logdet, _scalar_of_square),
    "logistic": Function(elementwise.logistic, _same),
    "lyapunov": Function(linear.lyapunov, _lyapunov, 2),
    "lyapunov_continuous": Function(linear.lyapunov_continuous, _lyapunov, 2),
    "maximum": Function(anp.maximum, _broadcast, 2),
    "minimum": Function(anp.minimum, _broadcast, 2),
    "mvn_prob": Function(rectangle.mvn_prob, _rectangle, 4),
    "normal_cdf": Function(elementwise.normal_cdf, _same),
    "normal_quantile": Function(elementwise.normal_quantile, _same),
    "sdcor2cov": Function(correlations.sdcor2cov, _square),
    "sin": Function(anp.sin, _same),
    "softplus": Function(elementwise.softplus, _same),
    "solve": Function(linear.solve, _solve, 2),
    "sqrt": Function(elementwise.sqrt, _same),
    "sum": Function(stacks.total, lambda a: (1, 1)),
    "tanh": Function(anp.tanh, _same),
    "trace": Function(lambda x: stacks.total(stacks.diag(x)), _scalar_of_square),
    "vec": Function(stacks.vec, lambda a: (a[0] * a[1], 1)),
    "vech": Function(stacks.vech, lambda a: (_square(a)[0] * (a[0] + 1) // 2, 1)),
    "vstack": Function(stacks.vstack, _vstack, None),
}
