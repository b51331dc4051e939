"""Reading a Matrix's arguments into one checked entry per cell."""

import math
from collections.abc import Callable
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import SpecificationError, suggest, warn
from pysem.runtime.limits import MATRIX_CELLS
from pysem.spec.expression import Expression, Operand
from pysem.spec.parser import parse

Shape = tuple[int, int]

# For each kind: which cells the user sets, from their row and column, and the value of the others.
_KINDS: dict[str, tuple[Callable[[int, int], bool], Callable[[int, int], float]]] = {
    "full": (lambda i, j: True, lambda i, j: 0.0),
    "symm": (lambda i, j: True, lambda i, j: 0.0),
    "diag": (lambda i, j: i == j, lambda i, j: 0.0),
    "lower": (lambda i, j: i >= j, lambda i, j: 0.0),
    "stand": (lambda i, j: i != j, lambda i, j: 1.0),
    "identity": (lambda i, j: False, lambda i, j: float(i == j)),
    "zero": (lambda i, j: False, lambda i, j: 0.0),
    "unit": (lambda i, j: False, lambda i, j: 1.0),
}
SYMMETRIC = ("symm", "stand")
_RECTANGULAR = ("full", "zero", "unit")


class Cell(NamedTuple):
    """One cell of a matrix."""

    value: float = 0.0  # fixed value or start; NaN asks for an automatic start
    free: bool = False
    label: str | None = None
    lower: float = -math.inf
    upper: float = math.inf
    formula: Expression | None = None  # a definition variable or other expression, which then gives the value
    bare: bool = False  # the label came from `values`, so it may turn out to name a 1x1 matrix or algebra


def _array(value: Any, what: str) -> np.ndarray:
    """An object array of 0, 1 or 2 dimensions. Lists are walked by hand, as NumPy would try to index expressions."""
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        value = np.asarray(value).tolist()
    shape: tuple[int, ...]
    if not isinstance(value, list | tuple | range):
        shape, flat = (), [value]
    else:
        rows: list[Any] = [row.tolist() if isinstance(row, np.ndarray) else row for row in value]
        lengths = {len(row) if isinstance(row, list | tuple | range) else None for row in rows}
        if len(lengths) != 1 or 0 in lengths:
            raise SpecificationError(f"{what} is empty, or its rows differ in length. Give a scalar or a full array.")
        width = lengths.pop()
        shape, flat = ((len(rows),), rows) if width is None else ((len(rows), width), [x for row in rows for x in row])
    return np.fromiter(flat, object, len(flat)).reshape(shape)


def _shape(name: str, kind: str, shape: Any, arrays: dict[str, np.ndarray], names: tuple[int | None, ...]) -> Shape:
    square = kind not in _RECTANGULAR
    if shape is None:
        sizes = [array.shape for array in arrays.values() if array.ndim == 2]
        lengths = [len(array) for array in arrays.values() if array.ndim == 1]
        if sizes:
            shape = sizes[0]
        elif square:
            shape = (names[0] or names[1] or (lengths[0] if lengths and kind == "diag" else 1),) * 2
        else:
            shape = (names[0] or (lengths[0] if lengths and names[1] in (None, 1) else 1), names[1] or 1)
    elif isinstance(shape, Integral) and square:
        shape = (shape, shape)
    is_pair = isinstance(shape, tuple | list) and len(shape) == 2
    if not is_pair or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise SpecificationError(f"The shape of matrix {name!r} must be (rows, columns), both positive, not {shape!r}.")
    if int(shape[0]) * int(shape[1]) > MATRIX_CELLS:
        raise SpecificationError(f"Matrix {name!r} has shape {tuple(shape)}, but the limit is {MATRIX_CELLS:,} cells.")
    if square and shape[0] != shape[1]:
        raise SpecificationError(f"Matrix {name!r} is of kind {kind!r}, so it must be square, not {tuple(shape)}.")
    return int(shape[0]), int(shape[1])


_UNSET: Any = object()  # a cell that a scalar or a diagonal does not reach


def _spread(array: np.ndarray, what: str, kind: str, shape: Shape, settable: list[bool]) -> list[Any]:
    """One entry per cell, row by row."""
    if array.ndim == 0:
        value = array.item()
        return [value if reach else _UNSET for reach in settable]
    if array.ndim == 2:
        if array.shape != shape:
            raise SpecificationError(f"{what} has shape {array.shape}, but the matrix has shape {shape}.")
        return list(array.flat)
    if kind != "diag" and (1 not in shape or (kind not in _RECTANGULAR and len(array) > 1)):
        raise SpecificationError(
            f"{what} is a flat list, which fills only a diagonal, one row or one column. Give a list of rows, such as "
            "[[1, 2], [3, 4]]: R would fill by columns and NumPy by rows, so neither is assumed."
        )
    if len(array) != max(shape):
        raise SpecificationError(
            f"{what} has {len(array)} entries, but a {kind} matrix of shape {shape} needs {max(shape)}."
        )
    entries = iter(array)
    return [next(entries) if reach or kind != "diag" else _UNSET for reach in settable]


def _absent(entry: Any) -> bool:
    return entry is None or entry is _UNSET or (isinstance(entry, float) and math.isnan(entry))


def _bound(entry: Any, default: float, where: str) -> float:
    if _absent(entry):
        return default
    if not isinstance(entry, Real):
        raise SpecificationError(f"A bound of {where} is {entry!r}. Give a number, or None for no bound.")
    return float(entry)


def _definition_variable(text: str, where: str) -> Expression:
    """`data.x` and expressions that start so; a column's name need not be an identifier."""
    try:
        return parse(text, where)
    except SpecificationError:
        if any(sign in text for sign in "+*/@()[]^"):
            raise
        return Expression("data", detail=text.removeprefix("data."))


def _cell(value: Any, free: Any, label: Any, lower: Any, upper: Any, where: str) -> Cell:
    if not isinstance(free, bool | np.bool_) and not (isinstance(free, Real) and free in (0, 1)):
        raise SpecificationError(f"`free` is {free!r} for {where}. Give True or False.")
    label = None if _absent(label) or (isinstance(label, str) and not label) else label
    if not isinstance(label, str | None):
        raise SpecificationError(f"The label of {where} is {label!r}. Give text, or None for no label.")
    bounds = _bound(lower, -math.inf, where), _bound(upper, math.inf, where)
    if isinstance(value, str) and value.strip().lstrip("+-.")[:1].isdigit():
        try:
            value = float(value)  # a NumPy array of mixed cells holds its numbers as text
        except ValueError:
            value = value.strip()
    if isinstance(value, str | Operand):
        text = value.strip() if isinstance(value, str) else None
        if label not in (None, text):
            raise SpecificationError(
                f"{where} is {value!r} in `values` but {label!r} in `labels`. Give it in one only."
            )
        if text is not None and text.isidentifier():
            return Cell(math.nan, True, text, *bounds, bare=True)
        formula = _definition_variable(text, where) if text and text.startswith("data.") else parse(value, where)
        if formula.op == "name" and isinstance(formula.detail, str):
            return Cell(math.nan, True, formula.detail, *bounds, bare=True)
        return Cell(formula=formula)
    if label is not None and label.startswith("data."):
        return Cell(formula=Expression("data", detail=label.removeprefix("data.")))
    if free and _absent(value):
        return Cell(math.nan, True, label, *bounds)
    if not isinstance(value, Real | np.bool_) or math.isnan(value) or (free and math.isinf(value)):
        raise SpecificationError(f"The value of {where} is {value!r}. Give a finite number, a label or an expression.")
    return Cell(float(value), True, label, *bounds) if free else Cell(float(value), False, label)


def _check_mirror(name: str, cell: Cell, mirror: Cell, i: int, j: int) -> None:
    if cell == mirror:
        return
    for field in Cell._fields:
        here, there = getattr(cell, field), getattr(mirror, field)
        close = isinstance(here, float) and (
            math.isclose(here, there, rel_tol=1e-12) or (here != here and there != there)
        )
        if field != "bare" and here != there and not close:
            shown = [c.label if c.bare else value for c, value in ((cell, here), (mirror, there))]
            raise SpecificationError(
                f"Matrix {name!r} must be symmetric, but the {'`free`' if field == 'free' else field} of "
                f"{name}[{i},{j}] is {shown[0]!r} and that of {name}[{j},{i}] is {shown[1]!r}. Give both triangles "
                "alike."
            )


def _warn_of_idle_bounds(name: str, cells: list[Cell], bounds: list[list[Any]]) -> None:
    """A bound on an expression holds nothing. Beside free cells, it is taken to be meant for those."""
    if any(cell.free for cell in cells):
        return
    for cell, *limits in zip(cells, *bounds, strict=True):
        if cell.formula is None or not any(leaf.op == "name" for leaf in cell.formula.leaves()):
            continue
        if any(not _absent(limit) and math.isfinite(limit) for limit in limits):
            warn(
                f"The bounds of {name!r} have no effect on the expression {str(cell.formula)!r}. Bound its parameters "
                "with Parameter, or add a Constraint."
            )
            return


@lru_cache(maxsize=256)
def _settable(kind: str, shape: Shape) -> list[bool]:
    return [_KINDS[kind][0](i, j) for i in range(shape[0]) for j in range(shape[1])]


def read_cells(
    name: str, kind: str, shape: Any, n_names: tuple[int | None, ...], **arguments: Any
) -> tuple[Shape, tuple[Cell, ...]]:
    """The shape and the cells, row by row, from `values`, `free`, `labels`, `lower` and `upper`."""
    if not isinstance(kind, str) or kind not in _KINDS:
        raise SpecificationError(
            f"Matrix {name!r} has kind {kind!r}.{suggest(kind, _KINDS)} The kinds: {', '.join(_KINDS)}."
        )
    arrays = {key: _array(value, f"`{key}` of matrix {name!r}") for key, value in arguments.items()}
    shape = _shape(name, kind, shape, arrays, n_names)
    blank = all(type(x) in (int, bool, type(None)) and not x for x in arguments.values())
    if kind in ("zero", "full") and blank and arguments["values"] is not None:
        return shape, (Cell(),) * (shape[0] * shape[1])
    settable = _settable(kind, shape)
    if not any(settable) and kind != "stand":  # nothing takes a scalar, so hold it against every cell
        masks = {key: [True] * len(settable) for key in arrays}
        if isinstance(arguments["values"], Real) and arguments["values"] == 0:
            masks["values"] = [False] * len(settable)
    else:
        masks = dict.fromkeys(arrays, settable)
    entries = [_spread(array, f"`{key}` of matrix {name!r}", kind, shape, masks[key]) for key, array in arrays.items()]
    cells: list[Cell] = []
    for position, (value, free, label, lower, upper) in enumerate(zip(*entries, strict=True)):
        i, j = divmod(position, shape[1])
        if settable[position]:
            cell = _cell(value, free, label, lower, upper, f"{name}[{i},{j}]")
            if cell.lower >= cell.upper:
                raise SpecificationError(
                    f"{name}[{i},{j}] has lower bound {cell.lower:g} and upper bound {cell.upper:g}. "
                    "Make the lower one smaller, or fix the cell."
                )
        else:
            cell = Cell(_KINDS[kind][1](i, j))
            if not (_absent(value) and free is _UNSET and _absent(label)):
                given = cell.value if _absent(value) else value
                if _cell(given, free is not _UNSET and free, label, None, None, f"{name}[{i},{j}]") != cell:
                    raise SpecificationError(
                        f"In a matrix of kind {kind!r}, {name}[{i},{j}] is fixed at {cell.value:g}, but it was given "
                        "another value, a label or free=True. Leave it so, or choose another kind."
                    )
        if kind in SYMMETRIC and j < i:
            _check_mirror(name, cell, cells[j * shape[1] + i], i, j)
            cell = cells[j * shape[1] + i]
        cells.append(cell)
    _warn_of_idle_bounds(name, cells, entries[3:])
    return shape, tuple(cells)
