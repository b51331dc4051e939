"""The function to minimise together with its bounds and constraints."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.linalg
from autograd import make_vjp

from pysem.autodiff.primitive import times_hessian, value_and_gradient
from pysem.errors import SpecificationError
from pysem.graph.batch import Batch
from pysem.graph.nodes import Cells
from pysem.graph.program import Program
from pysem.objectives.ml import Likelihood
from pysem.runtime.progress import evaluated
from pysem.spec.parameters import ParameterTable


def value_and_jacobian(function: Callable[[Any], Any], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function's cells in a row (m,), and their derivatives (m, n_param), by autograd."""
    with np.errstate(all="ignore"):
        vjp, value = make_vjp(lambda x: anp.ravel(function(x)) + 0.0 * anp.sum(x))(theta)
        return value, np.array([vjp(unit) for unit in np.eye(len(value))]).reshape(len(value), len(theta))


@dataclass(frozen=True, eq=False)
class VectorConstraint:
    """Some cells of a constraint: function(theta) is 0 there or, for an inequality, not negative."""

    name: str
    function: Callable[[Any], Any]  # gives a vector
    equality: bool


class Point(NamedTuple):
    """The surface at one parameter vector. The constraints' cells are stacked."""

    theta: np.ndarray
    value: float  # inf if there is no density, or no gradient
    gradient: np.ndarray
    excess: np.ndarray  # (m,)
    jacobian: np.ndarray  # (m, n_param)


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
    likelihood: Likelihood, released: tuple[ParameterTable, Mapping[Cells, list[Cells]]] | None = None
) -> list[VectorConstraint]:
    """The model's constraints, less the cells that are constant or that repeat others (as in a symmetric matrix).

    With `released`, they are functions of another table's parameters, with other versions of the matrices.
    """
    constraints, table = [], likelihood.table
    equalities = np.zeros((0, len(table.names)))
    for constraint, node in likelihood.structure.constraints:
        function = likelihood.structure.function(node, f"Constraint {constraint.name!r}")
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
            constraints.append(VectorConstraint(constraint.name, _cells_of(function, cells), equality))
    return constraints


def _cells_of(function: Callable[[Any], Any], cells: np.ndarray) -> Callable[[Any], Any]:
    return lambda theta: anp.ravel(function(theta))[cells]


class ConstrainedProblem:
    """-2LL over the parameters, within `lower`, `upper` and the `constraints`."""

    def __init__(self, likelihood: Likelihood, constraints: Sequence[VectorConstraint]) -> None:
        self.objective, self.constraints = likelihood, constraints
        self.lower, self.upper = likelihood.table.lower, likelihood.table.upper
        with np.errstate(all="ignore"):
            sizes = [len(constraint.function(likelihood.table.probes[0])) for constraint in constraints]
        self.equality = np.repeat([constraint.equality for constraint in constraints], sizes).astype(bool)  # (m,)
        self.constraint_names = np.repeat([constraint.name for constraint in constraints], sizes)
        self.evaluations = 0

    def excess(self, theta: Any) -> Any:
        """The constraints' cells."""
        return anp.concatenate([constraint.function(theta) for constraint in self.constraints])

    def evaluate(self, theta: np.ndarray) -> Point:
        """Everything of first order. `theta` is first brought within the bounds."""
        theta = np.minimum(np.maximum(theta, self.lower), self.upper)
        self.evaluations += 1
        with np.errstate(all="ignore"):
            first, *others = self.objective.summands()
            value, gradient = value_and_gradient(first, theta)
            for more, slope in (value_and_gradient(other, theta) for other in others):
                value, gradient = value + more, gradient + slope
        excess, jacobian = (
            value_and_jacobian(self.excess, theta) if self.constraints else (np.zeros(0), np.zeros((0, len(theta))))
        )
        usable = np.isfinite(gradient).all() and (
            not self.constraints or np.isfinite(excess + jacobian.sum(axis=1)).all()
        )
        point = Point(theta, float(value) if usable and math.isfinite(value) else np.inf, gradient, excess, jacobian)
        evaluated(point.value)
        return point

    def hessian(
        self, theta: np.ndarray, multipliers: np.ndarray | None = None, along: np.ndarray | None = None
    ) -> np.ndarray:
        """The Hessian H of -2LL less multipliers @ excess; with directions `along`, along' H along."""
        along, parts = np.eye(len(theta)) if along is None else along, self.objective.summands()
        if not along.size:
            return np.zeros((along.shape[1],) * 2)
        if multipliers is not None and multipliers.any():
            parts = [*parts, lambda x: -anp.dot(multipliers, self.excess(x))]
        with np.errstate(all="ignore"):
            columns = sum(times_hessian(part, theta, along.T) for part in parts) @ along
        return 0.5 * (columns + columns.T)

    def nearer_bounds(self, theta: np.ndarray) -> np.ndarray:
        return np.where(theta - self.lower < self.upper - theta, self.lower, self.upper)

    def shortfall(self, point: Point) -> np.ndarray:
        """(m,) how far each constraint is from holding, in its own units."""
        return np.where(self.equality, np.abs(point.excess), np.maximum(-point.excess, 0.0))

    def violation(self, point: Point, scale: np.ndarray) -> np.ndarray:
        """(m,) how far each constraint is from holding, as a distance in parameters times `scale`."""
        return self.shortfall(point) / np.linalg.norm(point.jacobian / scale, axis=1).clip(1e-150)


def scale_of(curvature: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """For each parameter, the reciprocal of a change that moves -2LL by about 1."""
    scale = np.sqrt(np.abs(np.diag(curvature)))
    return np.where((scale > 1e-150) & (scale < np.inf), scale, 1 / np.where(theta == 0, 1.0, np.abs(theta)))


def tolerance(value: float) -> float:
    """A change in -2LL too small to matter, or to tell from rounding."""
    return max(1e-9, 1e-12 * abs(value))
