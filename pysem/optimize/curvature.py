"""The second-order picture at a point: which bounds and constraints bind, Newton's step, and the covariance."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pysem.optimize.problem import ConstrainedProblem, Point, scale_of

# All on the scale on which the Hessian has a unit diagonal.
_TOUCHES = 1e-5  # distance to a bound or an inequality
_PRESSES = 1e-6  # gradient against one
_SINGULAR = 1e-10  # a singular value of the information's root below this is zero
_ROUNDED = 1e-7  # an eigenvalue below this has lost digits
_DOUBTFUL = 1e-4  # one below this is zero if the information matrix, which is exactly singular on a ridge, agrees
_PARALLEL = 1e-6  # constraints whose normals are this close to dependent are one constraint
_INVOLVED = 1e-3  # a parameter's weight in a direction


@dataclass(frozen=True, eq=False)
class Curvature:
    """Arrays are in the parameters' own units."""

    hessian: np.ndarray  # of the Lagrangian
    scale: np.ndarray  # (n_param,) see `scale_of`
    at_bound: np.ndarray  # (n_param,) bool
    binding: np.ndarray  # (m,) bool: the equalities, and the inequalities that are active
    n_equalities: int  # that are independent here
    rests: bool  # on an inequality
    multipliers: np.ndarray  # (m,)
    step: np.ndarray  # Newton's, on the binding constraints
    decrement: float  # the fall in -2LL that the step promises; a scaled, projected gradient squared
    violation: float
    downhill: np.ndarray | None  # a direction of negative curvature
    ridges: np.ndarray  # (n_param, n_ridge) directions of no curvature, of length 1 once multiplied by `scale`
    root: np.ndarray  # (n_param, n_free) of 2 inv(H), across the directions that are free to move and are identified

    @property
    def cov(self) -> np.ndarray:
        return self.root @ self.root.T

    def involved(self, directions: np.ndarray) -> np.ndarray:
        """(n_param,) bool: the parameters that take part in some directions (n_param, any)."""
        weights = np.abs(directions * self.scale[:, None])
        return (weights > _INVOLVED * weights.max(axis=0, initial=0.0)).any(axis=1)


def null_directions(root: np.ndarray, tolerance: float = _SINGULAR) -> np.ndarray:
    """An orthonormal basis of the directions in which a scaled root of the information matrix is zero."""
    if not root.shape[1]:
        return np.zeros((0, 0))
    _, values, directions = np.linalg.svd(np.linalg.qr(np.vstack([root, 0 * np.eye(root.shape[1])]), mode="r"))
    return directions[values <= tolerance * values.max(initial=1.0)].T


def active_set(
    problem: ConstrainedProblem, point: Point, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bounds that are touched, bounds that are pressed against, binding constraints, and their multipliers."""
    side = ((point.theta - problem.lower) * scale < _TOUCHES) * 1.0 - ((problem.upper - point.theta) * scale < _TOUCHES)
    norms = np.linalg.norm(point.jacobian / scale, axis=1).clip(1e-150)
    normals, gradient = point.jacobian / scale / norms[:, None], point.gradient / scale
    pressed, binding = side != 0, problem.equality | (point.excess / norms < _TOUCHES)
    while True:  # release whatever pulls the wrong way, the worst first if constraints couple them
        force = np.zeros(len(norms))
        force[binding] = np.linalg.lstsq(normals[binding][:, ~pressed].T, gradient[~pressed], rcond=_PARALLEL)[0]
        push = np.concatenate([
            np.where(pressed, side * (gradient - force @ normals), np.inf),
            np.where(binding & ~problem.equality, force, np.inf),
        ])  # fmt: skip
        if not len(push) or not push.min() < _PRESSES:
            return side != 0, pressed, binding, force / norms
        released = push <= push.min() if binding.any() else push < _PRESSES
        pressed, binding = pressed & ~released[: len(side)], binding & ~released[len(side) :]


def _free_directions(normals: np.ndarray, held: np.ndarray) -> np.ndarray:
    """An orthonormal basis (n_param, n_free) of the moves that keep to the constraints and leave `held` alone."""
    basis = np.eye(len(held))[:, ~held]
    if not len(normals) or held.all():
        return basis
    return basis @ scipy.linalg.null_space(normals[:, ~held], rcond=_PARALLEL)


def _rank(normals: np.ndarray) -> int:
    """A constraint with no gradient, such as a ** 2 == 0 at its solution, still counts."""
    flat = int((~normals.any(axis=1)).sum())
    return flat + (int(np.linalg.matrix_rank(normals, tol=_PARALLEL)) if normals.size else 0)


def examine(problem: ConstrainedProblem, point: Point) -> Curvature | None:
    """None if the Hessian is not finite."""
    theta, resolution = point.theta, problem.objective.resolution
    hessian = problem.hessian(theta)
    if not np.isfinite(hessian).all():
        return None
    scale = scale_of(hessian, theta)
    touched, pressed, binding, multipliers = active_set(problem, point, scale)
    if multipliers.any():
        hessian = problem.hessian(theta, multipliers)
        if not np.isfinite(hessian).all():
            return None
    H, gradient, normals = hessian / np.outer(scale, scale), point.gradient / scale, point.jacobian[binding] / scale
    norms = np.linalg.norm(normals, axis=1).clip(1e-150)
    normals = normals / norms[:, None]

    def spectrum(held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Unit directions that make the scaled Hessian diagonal, its values along them, and which count as zero."""
        basis = _free_directions(normals, held)
        values, vectors = np.linalg.eigh(basis.T @ H @ basis)
        vectors, flat = basis @ vectors, np.zeros(len(values), bool)
        if not (doubtful := int((np.abs(values) < max(_DOUBTFUL, 3 * resolution)).sum())):
            return values, vectors, flat
        G = problem.objective.information_root(theta) / scale
        n_null = null_directions(problem.objective.evened(G) @ basis, resolution).shape[1]
        flat[np.argsort(np.abs(values))[: min(doubtful, n_null)]] = True
        # As for a quadratic in calendar years: measure again, along these.
        if (np.abs(values[~flat]) < max(_ROUNDED, 0.1 * resolution)).any():
            stretched = vectors[:, ~flat] / np.sqrt(np.abs(values[~flat]).clip(1e-16))
            again = problem.hessian(theta, multipliers, stretched / scale[:, None])
            if np.isfinite(again).all():
                refined, turn = np.linalg.eigh(again)
                lengths = np.linalg.norm(stretched @ turn, axis=0)
                values[~flat], vectors[:, ~flat] = refined / lengths**2, stretched @ turn / lengths
        return values, vectors, flat | (np.abs(values) <= 1e-8 * ((G @ vectors) ** 2).sum(axis=0))

    values, vectors, flat = spectrum(pressed)
    step = np.zeros(len(theta))
    step[pressed] = ((problem.nearer_bounds(theta) - theta) * scale)[pressed]
    shortfall = -point.excess[binding] / norms - normals @ step
    step[~pressed] = np.linalg.lstsq(normals[:, ~pressed], shortfall, rcond=_PARALLEL)[0]
    slope = (gradient + H @ step) @ vectors
    along = -slope / np.where(flat, 1.0, np.abs(values))
    step += vectors @ along
    decrement = -0.5 * float(slope @ along)
    # Near a singular covariance the Hessian also looks flat, but there, unlike on a ridge, there is still a way down.
    if (unbounded := 0.5 * (slope[flat] ** 2 / np.abs(values[flat]).clip(1e-14)).sum()) > 1e-2:
        decrement += float(unbounded)
    negative = (values < 0) & ~flat
    steepest = np.where(negative, values, 0.0).argmin() if negative.any() else 0
    downhill = vectors[:, steepest] / np.sqrt(-values[steepest]) / scale if negative.any() else None
    if (touched != pressed).any():
        values, vectors, flat = spectrum(touched)
    kept = vectors[:, ~flat] / scale[:, None]
    return Curvature(
        hessian=hessian,
        scale=scale,
        at_bound=touched,
        binding=binding,
        n_equalities=_rank(normals[problem.equality[binding]]),
        rests=bool((binding & ~problem.equality).any()),
        multipliers=multipliers,
        step=step / scale,
        decrement=decrement,
        violation=float(problem.violation(point, scale).max(initial=0.0)),
        downhill=downhill,
        ridges=vectors[:, flat] / scale[:, None],
        root=kept * np.sqrt(2 / np.abs(values[~flat])),
    )
