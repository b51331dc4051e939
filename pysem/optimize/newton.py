"""Finish a descent with Newton's method on the exact Hessian, and decide whether it ended at an optimum."""

from dataclasses import dataclass

import numpy as np

from pysem.optimize.curvature import Curvature, examine
from pysem.optimize.descent import HOLDS, descend
from pysem.optimize.problem import ConstrainedProblem, Point, VectorConstraint, tolerance

_MAX_STEPS = 10
_LEVEL = 1e-3  # a rise in -2LL where the Hessian promises 0.01
_NEAR = 1e-5  # a decrement that is accepted if rounding allows no better: within 0.003 standard errors


@dataclass(frozen=True, eq=False)
class OptimizeResult:
    """Where one attempt ended."""

    point: Point
    curvature: Curvature | None
    stationary: bool  # no way downhill, to second order, and the constraints hold
    runaway: np.ndarray  # (n_param,) bool: -2LL only levels off as these grow without limit

    @property
    def converged(self) -> bool:
        return self.stationary and self.curvature is not None and not (self.curvature.ridges.size or self.runaway.any())

    @property
    def violation(self) -> float:
        return np.inf if self.curvature is None else self.curvature.violation * (self.curvature.violation > HOLDS)


def _search(
    problem: ConstrainedProblem, point: Point, curvature: Curvature, direction: np.ndarray, slack: float
) -> Point | None:
    """The first of ever shorter steps that lowers -2LL plus a penalty on broken constraints."""
    norms = np.linalg.norm(point.jacobian / curvature.scale, axis=1).clip(1e-150)
    penalty = 2 * np.abs(curvature.multipliers) + 1 / norms

    def merit(candidate: Point) -> float:
        return candidate.value + penalty @ problem.shortfall(candidate)

    for length in 0.25 ** np.arange(12):
        trial = problem.evaluate(point.theta + length * direction)
        if merit(trial) < merit(point) + (slack if length == 1 else -tolerance(point.value)):
            return trial
    return None


def _rise(problem: ConstrainedProblem, point: Point, curvature: Curvature, j: int, theta: np.ndarray) -> float:
    """Of the Lagrangian from `point` to `theta`; NaN if that takes parameter `j` to a bound."""
    if not problem.lower[j] < theta[j] < problem.upper[j]:
        return np.nan
    trial = problem.evaluate(theta)
    return float(trial.value - point.value - curvature.multipliers @ (trial.excess - point.excess))


def _profiled(problem: ConstrainedProblem, j: int, theta: np.ndarray) -> float:
    """The least -2LL near `theta` with parameter `j` held."""
    held = ConstrainedProblem(
        problem.objective, [*problem.constraints, VectorConstraint("", lambda x: x[j : j + 1] - theta[j], True)]
    )
    held.lower, held.upper = problem.lower, problem.upper
    end = descend(held, held.evaluate(theta), rounds=5)
    return np.inf if end.violation else end.point.value


def _runaway(problem: ConstrainedProblem, point: Point, curvature: Curvature) -> np.ndarray:
    """On an asymptote the Hessian is tiny but positive. To one side, though, -2LL never rises as it says.

    The way there may be a narrow valley that bends, as where a diffusion grows with the square of a drift. A straight
    move climbs its wall, so the other parameters are then let follow.
    """
    theta, size, sd = point.theta, np.abs(point.theta), np.linalg.norm(curvature.root, axis=1)
    found, vague, narrow = np.zeros(len(theta), bool), sd > 10 * size, (sd > size) & (size * curvature.scale > 3)
    for j in np.flatnonzero((vague | narrow) & (theta != 0) & ~curvature.at_bound).tolist():
        move = np.copysign(0.1, theta[j]) * curvature.root @ curvature.root[j] / sd[j]  # should add 0.01
        outwards = _rise(problem, point, curvature, j, theta + move)
        found[j] = (
            abs(outwards) < _LEVEL
            or (vague[j] and abs(_rise(problem, point, curvature, j, theta - move)) < _LEVEL)
            or (narrow[j] and 0.012 < outwards < np.inf and _profiled(problem, j, theta + move) < point.value + _LEVEL)
        )
    return found


def drawn_back(
    problem: ConstrainedProblem, theta: np.ndarray, target: np.ndarray, which: np.ndarray, rise: float
) -> np.ndarray:
    """`theta` with each of some parameters moved towards `target`, as far as it can go for a `rise` in -2LL."""
    theta = theta.copy()
    for j in np.flatnonzero(which):
        ceiling, near, far = problem.objective.value(theta) + rise, np.arcsinh(theta[j]), np.arcsinh(target[j])
        trial = theta.copy()
        for share in (1.0, *[0.5] * 16):  # bisection, on a scale that reaches 1e300
            trial[j] = np.sinh(middle := near + share * (far - near))
            if problem.objective.value(trial) <= ceiling:
                near, theta[j] = middle, trial[j]
            else:
                far = middle
    return theta


def polish(problem: ConstrainedProblem, point: Point) -> OptimizeResult:
    """Step, escape from saddles, and descend again if need be, until nothing is left to gain."""
    nowhere = np.zeros(len(point.theta), bool)
    curvature = examine(problem, point)
    for _ in range(_MAX_STEPS):
        if curvature is None:
            break
        slack = max(tolerance(point.value), problem.objective.noise)
        if curvature.decrement < slack and curvature.violation < HOLDS and curvature.downhill is None:
            runaway = _runaway(problem, point, curvature)
            target = np.where(curvature.at_bound, problem.nearer_bounds(point.theta), point.theta + curvature.step)
            last = problem.evaluate(target)  # too short a step to change H
            fine = last.value < point.value + slack + np.abs(curvature.multipliers * point.excess).sum() * 2
            landed = ((last.theta == problem.lower) | (last.theta == problem.upper)) & ~curvature.at_bound
            if fine and landed.any() and (there := examine(problem, last)) is not None and there.downhill is None:
                curvature = there
            return OptimizeResult(last if fine else point, curvature, True, runaway)
        directions = [curvature.step] if curvature.decrement >= slack or curvature.violation >= HOLDS else []
        if curvature.downhill is not None:
            sign = -1.0 if curvature.downhill @ point.gradient > 0 else 1.0
            directions = [sign * curvature.downhill, -sign * curvature.downhill, *directions]
        easy = curvature.downhill is None and curvature.decrement < 0.1
        trials = (_search(problem, point, curvature, d, slack if easy else -slack) for d in directions)
        moved = next(filter(None, trials), None)
        if moved is None and not problem.constraints and easy:  # rounding may hide a gain that the gradient shows
            last = problem.evaluate(point.theta + curvature.step)
            there = examine(problem, last) if last.value < point.value + _NEAR else None
            if there is None or there.downhill is not None or not there.decrement < 0.1 * curvature.decrement:
                break
            point, curvature = last, there
            continue
        if moved is None and curvature.downhill is not None and problem.constraints:
            moved = problem.evaluate(point.theta + 0.3 * directions[0])  # a straight line breaks the constraints
        moved = point if moved is None or moved.value == np.inf else moved
        if not easy or point.value - moved.value < 0.5 * curvature.decrement - slack:
            moved = descend(problem, moved, curvature.hessian if curvature.downhill is None else None, rounds=3).point
        if (moved.theta == point.theta).all():
            break
        point, curvature = moved, examine(problem, moved)
    near = (
        curvature is not None
        and curvature.decrement < max(_NEAR, 3 * problem.objective.noise)
        and curvature.violation < HOLDS
        and curvature.downhill is None
    )
    return OptimizeResult(
        point, curvature, near, _runaway(problem, point, curvature) if near and curvature else nowhere
    )
