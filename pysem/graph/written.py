"""A model's matrices as they were written, before same-occasion effects were solved into them.

With x = Beta x + Phi x[t-1] + N(0, Psi), the expectation sees inv(I - Beta) Phi and inv(I - Beta) Psi inv(I - Beta)'.
What a parameter means, a lag or a variance, shows in Phi and Psi.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import autograd.numpy as anp
import numpy as np

from pysem.algebra.elementwise import multiply
from pysem.algebra.linear import inv
from pysem.algebra.stacks import matmul, transpose
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Cells, Column, Node

Kind = Literal["paths", "lags", "effects", "covariances", "means"]


class WrittenMatrix(NamedTuple):
    """`rows` and `cols` number variables as in MatrixRoles. Means and the effects of inputs have no `cols`."""

    kind: Kind
    role: str
    node: Node
    rows: np.ndarray
    cols: np.ndarray | None
    moderator: str = ""  # a column that multiplies it

    def variables(self, cell: int) -> tuple[int, int]:
        """Of a flat position: the row's variable, and the column's variable or input."""
        i, j = divmod(cell, self.node.shape[1])
        if self.kind == "means":
            return int(self.rows[i + j]), 0
        return int(self.rows[i]), j if self.cols is None else int(self.cols[j])


def _arguments(node: Node, function: Any) -> tuple[Node, ...]:
    return node.args if getattr(node, "function", None) is function else ()


def plain_part(node: Node) -> Cells | None:
    """If a node is a Matrix, its cells that hold numbers and labels."""
    leaf = node.args[0] if _arguments(node, anp.add) else node
    return leaf if isinstance(leaf, Cells) and leaf.source is not None else None


def inside_congruence(node: Node) -> Node:
    """S, if the node is X S X' with a square X."""
    left, right = _arguments(node, matmul) or (node, node)
    inner = _arguments(left, matmul)
    is_congruence = inner and _arguments(right, transpose) == inner[:1] and inner[1].shape == node.shape
    return inside_congruence(inner[1]) if is_congruence else node


def _solved(node: Node) -> tuple[Node | None, Node]:
    """Beta and M, if the node is inv(I - Beta) M."""
    left, right = _arguments(node, matmul) or (node, node)
    first, second = _arguments((_arguments(left, inv) or (node,))[0], anp.subtract) or (None, None)
    is_identity = isinstance(first, Cells) and not first.names and np.array_equal(first.values, np.eye(node.shape[0]))
    return (second, right) if is_identity and left is not node else (None, node)


def _moderated(node: Node) -> list[tuple[Node, str]]:
    """The terms of Phi + Phi_x * data.x + ..., each with its column."""
    rest, last = _arguments(node, anp.add) or (node, node)
    matrix, column = _arguments(last, multiply) or (node, node)
    if rest is node or not isinstance(column, Column) or plain_part(matrix) is None:
        return [(node, "")]
    return [*_moderated(rest), (matrix, str(column.name))]


def as_written(form: ModelMatrices) -> list[WrittenMatrix]:
    """Those of the roles that the model has."""
    roles, meaning, found = form.roles, form.matrix_roles, list[WrittenMatrix]()
    for role in filter(roles.get, meaning.paths):
        found.append(WrittenMatrix("paths", role, roles[role], *meaning.paths[role]))
    for role, states in meaning.lags.items():
        same_occasion, lagged = _solved(roles[role])
        found += [WrittenMatrix("lags", role, node, states, states, column) for node, column in _moderated(lagged)]
        if same_occasion is not None:
            found.append(WrittenMatrix("paths", role, same_occasion, states, states))
    for role in filter(roles.get, meaning.effects):
        found.append(WrittenMatrix("effects", role, _solved(roles[role])[1], meaning.effects[role], None))
    for role in filter(roles.get, meaning.covariances):
        sides = meaning.covariances[role]
        found.append(WrittenMatrix("covariances", role, inside_congruence(roles[role]), sides, sides))
    for role in filter(roles.get, meaning.means):
        found.append(WrittenMatrix("means", role, _solved(roles[role])[1], meaning.means[role], None))
    return found


def versions(form: ModelMatrices, node: Node) -> list[Cells]:
    """Every group's version of a matrix's plain cells; none if it is an algebra."""
    leaf = plain_part(node)
    return [] if leaf is None else list(dict.fromkeys(form.groups.variants.get(leaf, [leaf])))


def written_parameters(form: ModelMatrices) -> Iterator[tuple[str, WrittenMatrix, int, int]]:
    """Each parameter that stands by itself in a cell, with its matrix and the cell's `variables`."""
    for matrix in as_written(form):
        for cells in versions(form, matrix.node):
            for cell, name in cells.names.items():
                yield name, matrix, *matrix.variables(cell)
