"""Look up the names in matrices and algebras, and check their shapes: expressions become graph nodes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pysem.algebra import stacks
from pysem.algebra.table import ShapeMismatch
from pysem.errors import SpecificationError, suggest
from pysem.graph.nodes import Call, Cells, Column, Node, call, eye
from pysem.runtime.limits import ALGEBRA_CELLS
from pysem.spec.expression import Expression, Index
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import ParameterTable, cell_label
from pysem.spec.parser import parse
from pysem.spec.parts import Algebra
from pysem.spec.scope import Scope
from pysem.spec.tree import labels_itself

_CONSTANTS = {"inf": math.inf, "pi": math.pi}


def _positions(index: Index, size: int) -> list[int]:
    """Raises IndexError."""
    if isinstance(index, int):
        return [range(size)[index]]
    return [range(size)[i] for i in index[1:]] if index[0] == "list" else list(range(size)[slice(*index[1:])])


class Resolver:
    """Makes each named part's node once."""

    def __init__(self, scopes: Mapping[str, Scope], table: ParameterTable) -> None:
        self.scopes, self.table = scopes, table
        self._nodes: dict[tuple[Scope, str], Node] = {}
        self._open: list[tuple[Scope, str]] = []

    def part(self, scope: Scope, part: Matrix | Algebra) -> Node:
        """The node of a matrix or algebra that belongs to `scope`."""
        key = (scope, part.name)
        if key in self._open:
            loop = [s.prefix + name for s, name in (*self._open[self._open.index(key) :], key)]
            raise SpecificationError(
                f"{part.name!r} in model {scope.name!r} is defined in terms of itself: {' -> '.join(loop)}. Break "
                "the cycle."
            )
        if key not in self._nodes:
            self._open.append(key)
            try:
                if isinstance(part, Matrix):
                    self._nodes[key] = self._matrix(scope, part)
                else:
                    self._nodes[key] = self.expression(part.expr, scope, f"algebra {part.name!r}")
            finally:
                self._open.pop()
        return self._nodes[key]

    def text(self, source: Any, where: str, scope: Scope | None = None) -> Node:
        """An expression, by default about the whole model. A parameter's name stands for it, whatever its form."""
        if isinstance(source, str) and source in self.table.free:
            return self._label(source)
        return self.expression(parse(source, where), scope or next(iter(self.scopes.values())), where)

    def expression(self, expression: Expression, scope: Scope, where: str) -> Node:
        """The node of an expression that stands in `scope`."""
        try:
            return self._convert(expression, scope, f"{where} of model {scope.name!r}")
        except RecursionError:
            raise SpecificationError(
                f"The expression in {where} is too deeply nested. Split it into algebras."
            ) from None

    def _matrix(self, scope: Scope, matrix: Matrix) -> Node:
        values, names, unlabelled, formulas = np.zeros(matrix.shape), {}, [], {}
        for i, j, cell in matrix._filled():
            position = i * matrix.shape[1] + j
            if cell.formula is not None or scope.is_reference(matrix, cell):
                where = f"cell {matrix.name}[{i},{j}]"
                formula = cell.formula or Expression("name", detail=cell.label)
                formulas[position] = self.expression(formula, scope, where)
                if formulas[position].shape != (1, 1):
                    raise SpecificationError(
                        f"The {where} of model {scope.name!r} is {formula}, which has shape "
                        f"{formulas[position].shape}, but a cell needs (1, 1). Pick one entry, or make "
                        f"{matrix.name!r} an Algebra."
                    )
            elif cell.free or cell.label in self.table.free:
                names[position] = str(cell_label(scope, matrix, i, j, cell))
                if cell.label is None:
                    unlabelled.append(position)
            else:
                values[i, j] = cell.value
        plain = Cells(values, names, unlabelled, scope.prefix, (scope, matrix))
        if not formulas:
            return plain
        column = call("vstack", *formulas.values())
        return plain + Call(stacks.placed, (column,), matrix.shape, (tuple(formulas), matrix.shape))

    def _label(self, name: str) -> Node:
        if name in self.table.free:
            return Cells(np.zeros((1, 1)), {0: name})
        return Cells(np.full((1, 1), self.table.fixed[name].value))

    def lookup(self, name: str | tuple[str, str], scope: Scope, where: str) -> tuple[Scope, Matrix | Algebra] | None:
        """The matrix or algebra that `name` or (group, name) means in `scope`."""
        if isinstance(name, str):
            return scope.find(name)
        if name[0] not in self.scopes:
            raise SpecificationError(
                f"{'.'.join(name)} in {where} names a group {name[0]!r}, but there is none."
                f"{suggest(name[0], [*self.scopes, 'data'])}"
            )
        return self.scopes[name[0]].find(name[1])

    def _name(self, name: str | tuple[str, str], scope: Scope, where: str) -> Node:
        found, last = self.lookup(name, scope, where), name if isinstance(name, str) else name[1]
        entry = self.table.free.get(last) or self.table.fixed.get(last)
        if found and entry and isinstance(name, str) and not labels_itself(found[1]):
            raise SpecificationError(
                f"{name!r} in {where} could be the {type(found[1]).__name__.lower()} or the parameter of that name. "
                "Rename one of them."
            )
        if found:
            return self.part(*found)
        if entry:
            return self._label(last)
        if name in _CONSTANTS:
            return Cells(np.full((1, 1), _CONSTANTS[last]))
        home = scope if isinstance(name, str) else self.scopes[name[0]]
        elsewhere = [f"{s.name}.{last}" for s in self.scopes.values() if last in s.tree.named]
        columns = home.tree.data._frame.columns if home.tree.data is not None else []
        better = elsewhere[0] if elsewhere else f"data.{last}" if last in columns else None
        known = [*home.visible(), *self.table.free, *self.table.fixed]
        hint = f" Did you mean {better!r}?" if better else suggest(last, known)
        raise SpecificationError(
            f"Unknown name {last!r} in {where}.{hint} A name must be a matrix, an algebra, a label or a Parameter."
        )

    def _convert(self, expression: Expression, scope: Scope, where: str) -> Node:
        op, detail = expression.op, expression.detail
        if op == "number":
            return Cells(np.array(detail))
        if op == "eye":
            return eye(detail)
        if op == "data":
            return Column(detail, scope.name if scope.tree.data is not None else None)
        if op == "name":
            return self._name(detail, scope, where)
        args = [self._convert(arg, scope, where) for arg in expression.args]
        try:
            if op != "index":
                if math.prod((node := call(op, *args)).shape) > ALGEBRA_CELLS:
                    raise ShapeMismatch(f"a result of at most {ALGEBRA_CELLS:,} cells")
                return node
            rows, cols = (_positions(index, size) for index, size in zip(detail, args[0].shape, strict=True))
            positions = tuple(tuple(i * args[0].shape[1] + j for j in cols) for i in rows)
            if rows and cols:
                return Call(stacks.picked, (args[0],), (len(rows), len(cols)), (positions,))
            need = "at least one row and column"
        except IndexError:
            need = "indexes within the matrix, counted from 0"
        except ShapeMismatch as mismatch:
            need = str(mismatch)
        shapes = " and ".join(f"{e} has shape {a.shape}" for e, a in zip(expression.args, args, strict=True))
        raise SpecificationError(f"Cannot compute {expression} in {where}: {shapes}, but it needs {need}.")
