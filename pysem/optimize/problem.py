"""The function to minimise together with its bounds and constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np

from pysem.autodiff.primitive import times_hessian, value_and_jacobian
from pysem.protocols import Objective
from pysem.runtime.progress import evaluated


@dataclass(frozen=True, eq=False)
class VectorConstraint:
    """Some cells of a constraint: function(theta) is 0 there or, for an inequality, not negative."""

    name: str
    function: Callable[[Any], Any]  # gives a vector
    equality: bool
    size: int = 1


class Point(NamedTuple):
    """The problem at one parameter vector. The constraints' cells are stacked."""

    theta: np.ndarray
    value: float  # inf if there is no density, or no gradient
    gradient: np.ndarray
    excess: np.ndarray  # (m,)
    jacobian: np.ndarray  # (m, n_param)


class ConstrainedProblem:
    """An objective within `lower`, `upper` and the `constraints`."""

    def __init__(self, objective: Objective, constraints: Sequence[VectorConstraint] = ()) -> None:
        self.objective, self.constraints, self.lower, self.upper = (
            objective,
            constraints,
            objective.lower,
            objective.upper,
        )
        sizes = [constraint.size for constraint in constraints]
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
            value, gradient = self.objective.value_and_gradient(theta)
        excess, jacobian = np.zeros(0), np.zeros((0, len(theta)))
        if self.constraints:
            excess, jacobian = value_and_jacobian(self.excess, theta)
        usable = np.isfinite(gradient).all() and (
            not self.constraints or np.isfinite(excess + jacobian.sum(axis=1)).all()
        )
        point = Point(theta, float(value) if usable and math.isfinite(value) else np.inf, gradient, excess, jacobian)
        evaluated(point.value)
        return point

    def hessian(
        self, theta: np.ndarray, multipliers: np.ndarray | None = None, along: np.ndarray | None = None
    ) -> np.ndarray:
        """The Hessian H of the objective less multipliers @ excess; with directions `along`, along' H along."""
        along = np.eye(len(theta)) if along is None else along
        if not along.size:
            return np.zeros((along.shape[1],) * 2)
        with np.errstate(all="ignore"):
            products = self.objective.hessian_products(theta, along.T)
            if multipliers is not None and multipliers.any():
                products = products - times_hessian(lambda x: anp.dot(multipliers, self.excess(x)), theta, along.T)
            columns = products @ along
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
