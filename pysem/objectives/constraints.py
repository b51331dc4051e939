"""A model's constraints as functions for the optimiser."""

from collections.abc import Callable, Mapping
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.linalg

from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import SpecificationError
from pysem.graph.batch import Batch
from pysem.graph.nodes import Cells
from pysem.graph.program import Program
from pysem.optimize.problem import VectorConstraint
from pysem.spec.parameters import ParameterTable
from pysem.structure import Structure


def _independent(rows: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The positions of a largest set of `rows` that are linearly independent, of one another and of `earlier`."""
    scale = np.abs(np.vstack([earlier, rows])).max(axis=0, initial=0.0)
    scale[scale == 0] = 1.0
    rest = rows / scale
    rest /= np.linalg.norm(rest, axis=1, keepdims=True).clip(1e-300)
    if len(earlier):
        basis = np.linalg.qr((earlier / scale).T)[0]
        rest = rest - rest @ basis @ basis.T
    triangle, order = scipy.linalg.qr(rest.T, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(np.diag(triangle)) > 1e-9).sum())])


def constraints_of(
    structure: Structure, released: tuple[ParameterTable, Mapping[Cells, list[Cells]]] | None = None
) -> list[VectorConstraint]:
    """The model's constraints, less the cells that are constant or that repeat others (as in a symmetric matrix).

    With `released`, they are functions of another table's parameters, with other versions of the matrices.
    """
    constraints, table = [], structure.table
    equalities = np.zeros((0, len(table.names)))
    for constraint, node in structure.constraints:
        function = structure.function(node, f"Constraint {constraint.name!r}")
        equality = constraint._relation == "=="
        (value, rows), (other, _) = (value_and_jacobian(function, probe) for probe in table.probes)
        # A correlation matrix's diagonal moves only by whole units of rounding; a tiny variance has all its digits.
        rounding = (np.ldexp(value - other, 54) % 1 == 0) & (np.abs(value - other) < 1e-14)
        constant = rounding & (np.abs(rows) @ np.abs(table.probes[0]) < 1e-13)
        if (np.abs(value) if equality else -value)[constant].max(initial=0.0) > 1e-10:
            raise SpecificationError(
                f"Constraint {constraint.name!r} does not hold, and no free parameter can change that. Free one, or "
                "remove it."
            )
        cells = np.flatnonzero(~constant)
        if equality and len(cells) and np.isfinite(rows[cells]).all():
            cells = cells[_independent(rows[cells], equalities)]
            equalities = np.vstack([equalities, rows[cells]])
        if released is not None:
            function = Program([node], Batch(*released, np.zeros(1, np.intp), {})).matrix
        if len(cells):
            constraints.append(VectorConstraint(constraint.name, _cells_of(function, cells), equality, len(cells)))
    return constraints


def _cells_of(function: Callable[[Any], Any], cells: np.ndarray) -> Callable[[Any], Any]:
    return lambda theta: anp.ravel(function(theta))[cells]
