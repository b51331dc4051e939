"""Going downhill by quasi-Newton steps, in coordinates in which the information matrix is the identity.

That change of coordinates is the internal scaling: the path does not depend on the units of the data or of the
parameters, and the first step is one of Fisher scoring. Far from the optimum the information goes out of date, so the
search runs in rounds, each with its own. SciPy's SLSQP takes the steps under constraints, and wherever plain ones are
stuck. It does not take them all, as its bookkeeping costs half as much as a small model's gradient.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pysem.optimize.bfgs import by_bfgs
from pysem.optimize.problem import ConstrainedProblem, Point, scale_of, tolerance

HOLDS = 1e-6  # a constraint holds if it is this near, in standard errors or so

_FLOOR = 1e-4  # of the scaled information's eigenvalues, which keeps steps finite where it is singular
_ARRIVED = 1e-5  # a step, in standard errors or so
MAX_ROUNDS = 40


class Descent(NamedTuple):
    """Where a descent ended."""

    point: Point
    violation: float  # 0 if the constraints hold
    settled: bool

    def rank(self) -> tuple[float, float]:
        """Smaller is better."""
        return self.violation, self.point.value


class _Stop(Exception):
    """Ends a round early."""


def whitening(metric: np.ndarray, theta: np.ndarray, floor: float) -> np.ndarray:
    """T such that T' metric T is the identity, as far as the scaled metric's eigenvalues are above `floor`."""
    scale = scale_of(metric, theta)
    scaled = metric / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    unknown = np.diag(metric) == 0
    values = np.maximum(np.abs(values) + (vectors[unknown] ** 2).sum(axis=0), floor)
    return vectors / np.sqrt(values) / scale[:, None]


def rough_errors(metric: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """The root of the diagonal of the metric's inverse, which is trusted also where it is nearly singular."""
    return np.linalg.norm(whitening(metric, theta, 1e-10), axis=1)


def one_round(
    problem: ConstrainedProblem,
    start: Point,
    metric: np.ndarray,
    floor: float,
    stale: float,
    known: Point | None = None,
    enough: float = 0.0,
) -> Descent:
    """Stopped once -2LL has fallen by `stale`, on the threshold of a `known` optimum, or within `enough` of one."""
    T, scale = whitening(metric, start.theta, floor), scale_of(metric, start.theta)
    if len(problem.equality) or (problem.objective.noise and not enough):
        return _by_slsqp(problem, start, T, scale, stale)
    point, settled = by_bfgs(problem, start, T, stale, known, enough)
    if settled is None:
        return _by_slsqp(problem, point, T, scale, stale - (start.value - point.value))
    return Descent(point, 0.0, settled)


def _by_slsqp(problem: ConstrainedProblem, start: Point, T: np.ndarray, scale: np.ndarray, stale: float) -> Descent:
    size = max(1.0, float(np.linalg.norm(start.gradient @ T)))  # SLSQP's tolerances suit a gradient of about 1
    T = T * size
    norms = np.linalg.norm(start.jacobian @ T, axis=1).clip(1e-150)
    origin = np.zeros(len(scale))
    seen = {origin.tobytes(): start}
    latest, accepted, settled = start, None, False

    def point_at(z: np.ndarray) -> Point:
        if (key := z.tobytes()) not in seen:
            if not np.isfinite(z).all():
                raise _Stop
            seen[key] = problem.evaluate(start.theta + T @ z)
        return seen[key]

    def value(z: np.ndarray) -> float:
        nonlocal latest, accepted, settled
        # A full step this short has nothing left to gain, and SLSQP would search its line in rounding error.
        if accepted is not None and size * np.linalg.norm(z - accepted) < _ARRIVED and point_at(z).value < np.inf:
            latest, settled = point_at(z), True
            raise _Stop
        accepted = None
        return (point_at(z).value - start.value) / size**2  # inf makes the line search step back

    def gradient(z: np.ndarray) -> np.ndarray:  # asked for only at accepted points
        nonlocal latest, accepted
        if point_at(z).value == np.inf:
            raise _Stop
        latest, accepted = point_at(z), z.copy()
        if start.value - latest.value > stale:
            raise _Stop
        return latest.gradient @ T / size**2

    constraints = [
        {
            "type": kind,
            "fun": lambda z, cells=cells: np.nan_to_num(point_at(z).excess / norms)[cells],
            "jac": lambda z, cells=cells: (point_at(z).jacobian @ T / norms[:, None])[cells],
        }
        for kind, cells in (("eq", problem.equality), ("ineq", ~problem.equality))
        if cells.any()
    ]
    low, high = np.isfinite(problem.lower), np.isfinite(problem.upper)
    if low.any() or high.any():  # bounds are linear constraints in these coordinates
        rows = np.vstack([T[low], -T[high]])
        lengths = np.linalg.norm(rows, axis=1)
        room = np.concatenate([(start.theta - problem.lower)[low], (problem.upper - start.theta)[high]]) / lengths
        rows /= lengths[:, None]
        constraints.append({"type": "ineq", "fun": lambda z: room + rows @ z, "jac": lambda z: rows})
    with contextlib.suppress(_Stop), np.errstate(all="ignore"):
        ftol = 0.1 * max(tolerance(start.value), problem.objective.noise) / size**2
        options = {"maxiter": 40 + len(scale), "ftol": ftol}
        result = minimize(value, origin, jac=gradient, method="SLSQP", constraints=constraints, options=options)
        if point_at(result.x).value < np.inf:
            latest, settled = point_at(result.x), result.status == 0
    if not len(problem.equality):
        return Descent(min((latest, *seen.values()), key=lambda point: point.value), 0.0, settled)
    violation = float(problem.violation(latest, scale).max())
    return Descent(latest, violation if violation > HOLDS else 0.0, settled and violation <= HOLDS)


def descend(
    problem: ConstrainedProblem,
    start: Point,
    hessian: np.ndarray | None = None,
    rounds: int = MAX_ROUNDS,
    known: Point | None = None,
) -> Descent:
    """From a feasible point until -2LL stops falling. A `hessian` near `start` serves the first round."""
    if not len(start.theta):
        return Descent(start, 0.0, True)
    point, idle, stale = start, 0, 0.01 * problem.objective.n_statistics + 100
    for _ in range(rounds):
        metric = problem.objective.metric(point.theta) if hessian is None else hessian
        floor = 1e-10 if hessian is not None else _FLOOR * 100.0**idle
        descent = one_round(problem, point, metric, floor, stale, known)
        idle = idle + 1 if abs(point.value - descent.point.value) < 1e-2 else 0
        point, hessian = descent.point, None
        if descent.settled or idle > 2:
            break
    return descent


def centred(problem: ConstrainedProblem, point: Point, linear: np.ndarray) -> Point:
    """The point with the mean structure, the parameters `linear`, at its best: -2LL is quadratic in those."""
    if not len(linear) or point.value == np.inf:
        return point
    hessian = problem.hessian(point.theta, along=np.eye(len(point.theta))[:, linear])
    if not np.isfinite(hessian).all():
        return point
    scale, theta = scale_of(hessian, point.theta[linear]), point.theta.copy()
    step = np.linalg.lstsq(hessian / np.outer(scale, scale), point.gradient[linear] / scale, rcond=1e-13)[0]
    theta[linear] -= step / scale
    return min(point, problem.evaluate(theta), key=lambda candidate: candidate.value)
