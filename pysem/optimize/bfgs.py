"""Quasi-Newton steps within bounds."""

import numpy as np

from pysem.optimize.problem import ConstrainedProblem, Point, tolerance

_FEW = 30  # parameters, whose information is cheap enough to take anew after any step that had to be shortened


def _arriving(point: Point, known: Point | None, T: np.ndarray) -> bool:
    """Whether a point is on the threshold of a `known` optimum."""
    if known is None or not 0 <= point.value - known.value < 0.1:
        return False
    return bool(np.linalg.norm(np.linalg.solve(T, point.theta - known.theta)) < 0.5)


def _along(problem: ConstrainedProblem, point: Point, step: np.ndarray, slope: float) -> tuple[Point, float] | None:
    """A point on a step that is enough lower, and how far along it lies."""
    share, refused, slack, found = 1.0, 0.0, 0.1 * tolerance(point.value), None
    for _ in range(12):
        trial = problem.evaluate(point.theta + share * step)
        rise, ahead = trial.value - point.value, trial.gradient @ step
        if found is not None and not trial.value < found[0].value:
            break
        if rise < 0.1 * share * slope or (rise < slack and abs(ahead) < -slope < 1e3 * slack):  # or as rounding allows
            found = trial, share
            if not refused or ahead > 0.9 * slope:
                break
            share += 0.7 * (refused - share)  # as steep as ever, so the refusal was at a wall, like a variance of 0
        else:  # the least of a parabola
            refused, share = share, share * min(max(0.5 * share * slope / (share * slope - rise), 0.1), 0.5)
    return found


def _bounded(problem: ConstrainedProblem, point: Point, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The best step within the bounds for a quadratic with this inverse Hessian, and the change in the gradient that
    it expects. Bounds are held one by one, the most broken first; None if one would have to be let go again.
    """
    step, held, sides = -inverse @ point.gradient, list[int](), list[float]()
    free, low, high, force = step, problem.lower - point.theta, problem.upper - point.theta, np.zeros(0)
    while (excess := np.maximum(low - step, step - high)).max() > 0:
        held.append(worst := int((excess / np.sqrt(np.diag(inverse))).argmax()))
        sides.append(low[worst] if step[worst] < low[worst] else high[worst])
        force = np.linalg.solve(inverse[held][:, held], sides - free[held])
        step = free + inverse[:, held] @ force
        step[held] = sides
    change = -point.gradient
    if held:
        change[held] += force
    return (step, change) if not held or (force * np.where(sides == low[held], 1, -1) >= 0).all() else None


def by_bfgs(
    problem: ConstrainedProblem, start: Point, T: np.ndarray, stale: float, known: Point | None, enough: float = 0.0
) -> tuple[Point, bool | None]:
    """Where damped BFGS steps lead, and whether that is an optimum; None if they are stuck."""
    point, inverse, renews = start, T @ T.T, len(T) <= _FEW and not problem.objective.has_rough_metric
    for _ in range(40 + len(T)):
        try:
            planned = _bounded(problem, point, inverse)
        except np.linalg.LinAlgError:
            planned = None
        if planned is None:
            return point, None
        step, change = planned
        if 0 <= -(slope := float(step @ point.gradient)) < 0.2 * max(enough, tolerance(point.value)):
            return point, True
        if not slope < 0 or (found := _along(problem, point, step, slope)) is None:
            return point, None
        before, (point, share) = point, found
        if known is not None and _arriving(point, known, T):
            return known, True
        if start.value - point.value > (0.1 if share < 1 and renews else stale):
            break
        s, y = share * step, point.gradient - before.gradient
        expected, curvature = share * (s @ change), s @ y
        if curvature < 0.2 * expected:  # Powell's damping keeps the matrix positive definite
            y = (weight := 0.8 * expected / (expected - curvature)) * y + (1 - weight) * share * change
            curvature = 0.2 * expected
        moved = inverse @ y
        half = s[:, None] * ((0.5 + 0.5 * (y @ moved) / curvature) * s - moved) / curvature
        inverse += half + half.T
    return point, False
