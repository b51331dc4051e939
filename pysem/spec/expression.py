"""Expressions as users write them, with names not yet looked up. Text and operators build the same nodes."""

import unicodedata
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from pysem.errors import SpecificationError
from pysem.runtime.limits import EXPRESSION_DEPTH, EXPRESSION_LENGTH

# An index along one axis: a position, a slice as ("slice", start, stop, step), or ("list", *positions).
Index = int | tuple[Any, ...]

_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "@": 2, "neg": 3, "**": 4}


def _plain(name: str) -> bool:
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name  # as Python's parser would leave it


def quoted(name: str) -> str:
    """A name as it stands in an expression."""
    return name if _plain(name) and name != "data" else f"`{name}`"


class Operand:
    """Whatever may stand in an expression: a part, or another expression."""

    __array_ufunc__ = None  # so that `array @ part` reaches __rmatmul__
    __pandas_priority__ = 5000  # and likewise `frame @ part`
    __iter__ = None  # indexing never ends, so it must not pass for iteration

    def _expression(self) -> "Expression":
        raise NotImplementedError

    def _with(self, op: str, other: Any, reflected: bool = False) -> "Expression":
        args = (self._expression(), as_expression(other))
        return Expression(op, args[::-1] if reflected else args)

    def __add__(self, other: Any) -> "Expression":
        return self._with("+", other)

    def __radd__(self, other: Any) -> "Expression":
        return self._with("+", other, True)

    def __sub__(self, other: Any) -> "Expression":
        return self._with("-", other)

    def __rsub__(self, other: Any) -> "Expression":
        return self._with("-", other, True)

    def __mul__(self, other: Any) -> "Expression":
        return self._with("*", other)

    def __rmul__(self, other: Any) -> "Expression":
        return self._with("*", other, True)

    def __truediv__(self, other: Any) -> "Expression":
        return self._with("/", other)

    def __rtruediv__(self, other: Any) -> "Expression":
        return self._with("/", other, True)

    def __pow__(self, other: Any) -> "Expression":
        return self._with("**", other)

    def __rpow__(self, other: Any) -> "Expression":
        return self._with("**", other, True)

    def __matmul__(self, other: Any) -> "Expression":
        return self._with("@", other)

    def __rmatmul__(self, other: Any) -> "Expression":
        return self._with("@", other, True)

    def __xor__(self, other: Any) -> "Expression":
        raise SpecificationError("^ is OpenMx's spelling; here it is A ** b.")

    def __neg__(self) -> "Expression":
        return Expression("neg", (self._expression(),))

    def __pos__(self) -> "Expression":
        return self._expression()

    def __abs__(self) -> "Expression":
        return Expression("abs", (self._expression(),))

    def __getitem__(self, key: Any) -> "Expression":
        return indexed(self._expression(), key)

    @property
    def T(self) -> "Expression":
        """The transpose, for use in an expression."""
        return Expression(".T", (self._expression(),))


@dataclass(frozen=True, repr=False)
class Expression(Operand):
    """An operator or function applied to `args`, or one of these with its `detail`:

    "number": rows of floats; "name": a name, or (group, name); "data": a column; "index": two `Index`es; "eye": a size.
    """

    op: str
    args: tuple["Expression", ...] = ()
    detail: Any = None
    _depth: int = field(init=False, compare=False)
    _size: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_depth", 1 + max((arg._depth for arg in self.args), default=0))
        object.__setattr__(self, "_size", 1 + sum(arg._size for arg in self.args))
        if self._depth > EXPRESSION_DEPTH or self._size > EXPRESSION_LENGTH:
            raise SpecificationError(
                f"an expression is too long or too deeply nested: the limits are {EXPRESSION_LENGTH:,} operations, and "
                f"{EXPRESSION_DEPTH} in a row. Split it into several algebras."
            )

    def _expression(self) -> "Expression":
        return self

    def leaves(self) -> list["Expression"]:
        """The nodes that have no arguments."""
        found, pending = [], [self]
        while pending:
            node = pending.pop()
            pending.extend(node.args)
            if not node.args:
                found.append(node)
        return found

    def _operand(self, position: int, binding: int) -> str:
        arg = self.args[position]
        negative = arg.op == "number" and str(arg).startswith("-")
        return f"({arg})" if _BINDING.get("neg" if negative else arg.op, 9) < binding else str(arg)

    def __repr__(self) -> str:
        if self.op == "number":
            rows = [", ".join(repr(value).removesuffix(".0") for value in row) for row in self.detail]
            return rows[0] if np.size(self.detail) == 1 else "[" + ", ".join(f"[{row}]" for row in rows) + "]"
        if self.op == "name":
            return quoted(self.detail) if isinstance(self.detail, str) else ".".join(map(quoted, self.detail))
        if self.op == "data":
            return f"data.{self.detail}" if _plain(self.detail) else f"data[{self.detail!r}]"
        if self.op == "eye":
            return f"eye({self.detail})"
        if self.op == "index":
            return f"{self._operand(0, 9)}[{', '.join(map(_index_text, self.detail))}]"
        if self.op == ".T":
            return f"{self._operand(0, 9)}.T"
        if self.op == "neg":
            return f"-{self._operand(0, 3)}"
        if self.op in _BINDING:
            binding, rightwards = _BINDING[self.op], self.op == "**"
            return f"{self._operand(0, binding + rightwards)} {self.op} {self._operand(1, binding + (not rightwards))}"
        return f"{self.op}({', '.join(map(str, self.args))})"


def _index_text(index: Index) -> str:
    if isinstance(index, int):
        return str(index)
    if index[0] == "list":
        return str(list(index[1:]))
    return ":".join("" if end is None else str(end) for end in (index[1:] if index[3] is not None else index[1:3]))


def _whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _index(key: Any) -> Index:
    if _whole(key):
        return int(key)
    if isinstance(key, slice):
        ends = (key.start, key.stop, key.step)
        if all(end is None or _whole(end) for end in ends) and key.step != 0:
            return ("slice", *(None if end is None else int(end) for end in ends))
    elif isinstance(key, list | np.ndarray) and len(key) and all(map(_whole, key)):
        return ("list", *map(int, key))
    raise SpecificationError(f"{key!r} cannot be an index. Use a whole number (counted from 0), a slice or a list.")


def indexed(target: Expression, key: Any) -> Expression:
    """target[key], which stays 2-D. A lone index picks rows, as in NumPy."""
    keys = key if isinstance(key, tuple) else (key, slice(None))
    if len(keys) != 2:
        raise SpecificationError(f"{target} has rows and columns, so it takes two indexes, not {len(keys)}.")
    indexes = (_index(keys[0]), _index(keys[1]))
    if all(isinstance(index, tuple) and index[0] == "list" for index in indexes):
        raise SpecificationError(f"Index {target} with one list at a time: {target}[[0, 2], :][:, [0, 2]].")
    return Expression("index", (target,), indexes)


def number(value: Any) -> Expression:
    """A constant: a number, a flat list (a row, as NumPy broadcasts it) or a 2-D array."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.zeros(0)
    if array.ndim > 2 or array.size == 0 or np.isnan(array).any():
        raise SpecificationError(f"{value!r} cannot stand in an expression. Use a part, a number or a 2-D array.")
    return Expression("number", detail=tuple(map(tuple, np.atleast_2d(array).tolist())))


def as_expression(value: Any) -> Expression:
    """A part, an expression or a constant as an expression."""
    if isinstance(value, Operand):
        return value._expression()
    if isinstance(value, str):
        raise SpecificationError(
            f"Text ({value!r}) cannot be mixed with operators. Write the whole expression as text."
        )
    if isinstance(value, Real) and value == value:
        return Expression("number", detail=((float(value),),))
    return number(value)
