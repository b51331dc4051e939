"""The Matrix part."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import SpecificationError, listing
from pysem.spec.cells import SYMMETRIC, Cell, Shape, read_cells
from pysem.spec.expression import Expression
from pysem.spec.parts import Named, checked_name


def _names(names: Any, what: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = tuple(names) if hasattr(names, "__iter__") and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in listed) or len(set(listed)) != len(listed):
        raise SpecificationError(f"{what} must be a list of distinct names, not {names!r}. Sizes go in `shape`.")
    return listed


def _text_labels(axis: pd.Index) -> tuple[str, ...] | None:
    return tuple(axis) if axis.is_unique and all(isinstance(label, str) for label in axis) else None


def _check_order(name: str, names: Sequence[tuple[str, ...] | None], arguments: Mapping[str, Any]) -> None:
    """Tables are read by position, so refuse one that has the matrix's names in another order."""
    for argument, table in arguments.items():
        if not isinstance(table, pd.DataFrame | pd.Series):
            continue
        for expected, axis in zip(names, table.axes * (3 - table.ndim), strict=True):
            if expected and set(axis) == set(expected) and tuple(axis) != expected:
                raise SpecificationError(
                    f"`{argument}` of matrix {name!r} is in the order {listing(axis)}, but the matrix has "
                    f"{listing(expected)}. Put them in one order."
                )


class Matrix(Named, Tabular):
    """A named matrix of fixed values, free parameters and expressions.

    `values`, `free`, `labels`, `lower` and `upper` each take a scalar or a full 2-D array, row by row. A flat list
    fills a diagonal, a row or a column.

    Parameters
    ----------
    name : str
        The name by which expectations and expressions refer to it.
    values : number, str or array
        The fixed values and the starting values. A word such as "phi" is a free parameter with an automatic start,
        "data.dose" is a definition variable, which takes each row's value of that column, and other text is an
        expression.
    kind : str
        One of "full", "symm", "diag", "lower", "stand" (symmetric with a unit diagonal), "identity", "zero" and "unit".
    shape : int or pair of int, optional
        The numbers of rows and columns, where the other arguments do not show them.
    free : bool or array
        Which cells are estimated.
    labels : str or array, optional
        The labels of the cells. Equal labels are one parameter.
    lower, upper : float or array, optional
        The bounds of the free cells.
    rows, cols : list of str, optional
        The names of the rows and of the columns.

    Examples
    --------
    >>> A = ps.Matrix("A", [["phi", 0], ["beta", 0.5]], rows=["x", "y"], cols=["x", "y"])
    >>> A
    Matrix 'A' (full, 2 x 2); * is free
           x    y
    x   phi*    0
    y  beta*  0.5
    """

    kind: str
    shape: Shape
    rows: tuple[str, ...] | None
    cols: tuple[str, ...] | None
    _cells: tuple[Cell, ...]  # row by row

    def __init__(
        self,
        name: str,
        values: Any = 0,
        *,
        kind: str = "full",
        shape: Sequence[int] | int | None = None,
        free: Any = False,
        labels: Any = None,
        lower: Any = None,
        upper: Any = None,
        rows: Sequence[str] | None = None,
        cols: Sequence[str] | None = None,
    ) -> None:
        checked_name(name, "a Matrix")
        names = _names(rows, f"`rows` of matrix {name!r}"), _names(cols, f"`cols` of matrix {name!r}")
        counts = tuple(len(listed) if listed else None for listed in names)
        arguments = {"values": values, "free": free, "labels": labels, "lower": lower, "upper": upper}
        size, cells = read_cells(name, kind, shape, counts, **arguments)
        if isinstance(values, pd.DataFrame | pd.Series):  # its labels name the rows and columns, so a mix-up is caught
            axes = [_text_labels(axis) for axis in values.axes]
            axes = axes if len(axes) == 2 else [axes[0] if n == len(values) else None for n in size]
            names = names[0] or axes[0], names[1] or axes[1]
        _check_order(name, names, arguments)
        for listed, n, axis in zip(names, size, ("rows", "columns"), strict=True):
            if listed is not None and len(listed) != n:
                raise SpecificationError(f"Matrix {name!r} has {n} {axis}, but {len(listed)} names for them.")
        self._define(name, kind, size, names, cells)

    def _define(self, name: str, kind: str, shape: tuple[int, int], names: Any, cells: tuple[Cell, ...]) -> None:
        self._set(name=name, kind=kind, shape=shape, rows=names[0], cols=names[1], _cells=cells)
        self._set(_key=(name, kind, shape, names, cells))

    def _field(self, field: str, dtype: Any) -> np.ndarray:
        array = np.array([getattr(cell, field) for cell in self._cells], dtype).reshape(self.shape)
        array.flags.writeable = False
        return array

    @property
    def values(self) -> np.ndarray:
        """The fixed and starting values, with NaN for an automatic start and 0 in a cell that holds an expression."""
        return self._field("value", float)

    @property
    def free(self) -> np.ndarray:
        """Whether each cell is free, as an array."""
        return self._field("free", bool)

    @property
    def labels(self) -> np.ndarray:
        """The label of each cell, or None where it has none, as an array."""
        return self._field("label", object)

    def _entries(self) -> Iterator[tuple[int, int, Cell]]:
        for position, cell in enumerate(self._cells):
            yield *divmod(position, self.shape[1]), cell

    def _filled(self) -> list[tuple[int, int, Cell]]:
        """The entries but for plain zeros, which are most of a large matrix."""
        return [
            (*divmod(position, self.shape[1]), cell)
            for position, cell in enumerate(self._cells)
            if cell.value or cell.free or cell.label or cell.formula is not None
        ]

    def _cell_name(self, i: int, j: int) -> str:
        """The name of an unlabelled cell. Mirrored cells share the one in the lower triangle."""
        return f"{self.name}[{j},{i}]" if self.kind in SYMMETRIC and j > i else f"{self.name}[{i},{j}]"

    def _expressions(self) -> list[Expression]:
        return [cell.formula for cell in self._cells if cell.formula is not None]

    def _with_cells(self, changes: Mapping[int, Cell], kind: str | None = None) -> "Matrix":
        """A copy with the cells at these row-major positions replaced."""
        changed = list(self._cells)
        for position, cell in changes.items():
            changed[position] = cell
        matrix = object.__new__(Matrix)
        matrix._define(self.name, kind or self.kind, self.shape, (self.rows, self.cols), tuple(changed))
        return matrix

    def _table(self) -> pd.DataFrame:
        def text(cell: Cell) -> str:
            if cell.formula is not None:
                return str(cell.formula)
            value = "" if math.isnan(cell.value) else f"{cell.value:g}"
            return "=".join(filter(None, (cell.label, value))) + ("*" if cell.free else "")

        return pd.DataFrame(np.reshape([text(cell) for cell in self._cells], self.shape), self.rows, self.cols)

    def _title(self) -> str:
        legend = "; * is free" if self.free.any() else ""
        return f"Matrix {self.name!r} ({self.kind}, {self.shape[0]} x {self.shape[1]}){legend}"
