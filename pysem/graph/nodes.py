"""The resolved graph: matrices as nodes with known shapes, over parameters and data columns."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from pysem.algebra import stacks
from pysem.algebra.table import FUNCTIONS, OPERATORS, Shape


class Node:
    """A matrix. Its operators assume that the shapes fit, as they do once an expectation has checked its roles."""

    shape: Shape
    args: tuple["Node", ...] = ()
    columns: frozenset[Hashable] = frozenset()  # the data columns that it reads

    def __add__(self, other: "Node") -> "Node":
        return call("+", self, other)

    def __sub__(self, other: "Node") -> "Node":
        return call("-", self, other)

    def __mul__(self, other: "Node") -> "Node":
        return call("*", self, other)

    def __matmul__(self, other: "Node") -> "Node":
        return call("@", self, other)

    def __neg__(self) -> "Node":
        return call("neg", self)

    @property
    def T(self) -> "Node":
        return call(".T", self)

    def block(self, rows: Iterable[int], cols: Iterable[int] | None = None) -> "Node":
        """Some distinct rows and columns."""
        kept = tuple(map(int, rows)), tuple(range(self.shape[1]) if cols is None else map(int, cols))
        if kept == tuple(tuple(range(size)) for size in self.shape):
            return self
        return Call(stacks.select, (self,), (len(kept[0]), len(kept[1])), kept)


class Cells(Node):
    """Fixed values, and parameters at some row-major positions.

    `unlabelled` lists the positions of cells with no label, whose names start with `prefix`, their model's. `source`
    is the (Scope, Matrix) that it stands for, if any.
    """

    def __init__(
        self,
        values: np.ndarray,
        names: dict[int, str] | None = None,
        unlabelled: Iterable[int] = (),
        prefix: str = "",
        source: Any = None,
    ) -> None:
        self.values, self.names, self.unlabelled, self.prefix = values, names or {}, frozenset(unlabelled), prefix
        self.shape, self.source = (values.shape[0], values.shape[1]), source

    def for_twin(self, prefix: str, twin_prefix: str) -> "Cells":
        """The same matrix in a twin of the group with `prefix`."""
        if not self.unlabelled or self.prefix != prefix:
            return self
        names = self.names | {i: twin_prefix + self.names[i][len(prefix) :] for i in self.unlabelled}
        return Cells(self.values, names, self.unlabelled, twin_prefix, self.source)


class Column(Node):
    """A data column, as 1x1. `owner` is the model whose data it must come from, if it was written in one with data."""

    def __init__(self, name: Hashable, owner: str | None = None) -> None:
        self.name, self.owner, self.shape, self.columns = name, owner, (1, 1), frozenset([name])


class Call(Node):
    """function(*stacks, *static).

    With `indexed` it is function(slices, *static)(*stacks): arguments that vary along fewer columns than the result are
    not expanded to match it, and `slices` gives each one's slice for each slice of the result.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: tuple[Node, ...],
        shape: Shape,
        static: tuple[Hashable, ...] = (),
        indexed: bool = False,
    ) -> None:
        self.function, self.args, self.shape, self.static, self.indexed = function, args, shape, static, indexed
        self.columns = frozenset().union(*(arg.columns for arg in args))


def call(name: str, *args: Node) -> Node:
    """An operator or function from the algebra's table. Raises ShapeMismatch."""
    function = OPERATORS.get(name) or FUNCTIONS[name]
    return Call(function.apply, args, function.shape(*(arg.shape for arg in args)))


def zeros(rows: int, cols: int) -> Node:
    """A zero matrix."""
    return Cells(np.zeros((rows, cols)))


def eye(size: int) -> Node:
    """An identity matrix."""
    return Cells(np.eye(size))


def total(*terms: Node | None) -> Node | None:
    """The sum of the terms that exist."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def product(left: Node | None, right: Node | None) -> Node | None:
    """left @ right, if both exist."""
    return None if left is None or right is None else left @ right


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, each after its arguments."""
    done: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(list(outputs))]
    while pending:
        node, expanded = pending.pop()
        if expanded:
            done[node] = None
        elif node not in done:
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def parameters_of(outputs: Iterable[Node]) -> set[str]:
    """The names of the parameters that the outputs mention."""
    return {name for node in in_order(outputs) if isinstance(node, Cells) for name in node.names.values()}


def reach_of(feeds: np.ndarray) -> np.ndarray:
    """[i, j]: state j is state i, or leads to it."""
    reach = feeds | np.eye(len(feeds), dtype=bool)
    for _ in range(len(feeds).bit_length()):
        reach = (reach.astype(float) @ reach) > 0
    return reach
