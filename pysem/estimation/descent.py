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

from pysem.estimation.surface import Point, Surface, scale_of

HOLDS = 1e-6  # a constraint holds if it is this near, in standard errors or so

_FLOOR = 1e-4  # of the scaled information's eigenvalues, which keeps steps finite where it is singular
_ARRIVED = 1e-5  # a step, in standard errors or so
_FEW = 30  # parameters, whose information is cheap enough to take anew after any step that had to be shortened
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


def tolerance(value: float) -> float:
    """A change in -2LL too small to matter, or to tell from rounding."""
    return max(1e-9, 1e-12 * abs(value))


def whitening(metric: np.ndarray, theta: np.ndarray, floor: float) -> np.ndarray:
    """T such that T' metric T is the identity, as far as the scaled metric's eigenvalues are above `floor`."""
    scale = scale_of(metric, theta)
    scaled = metric / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 0.0))
    unknown = np.diag(metric) == 0
    values = np.maximum(np.abs(values) + (vectors[unknown] ** 2).sum(axis=0), floor)
    return vectors / np.sqrt(values) / scale[:, None]


def _arriving(point: Point, known: Point | None, T: np.ndarray) -> bool:
    """Whether a point is on the threshold of a `known` optimum."""
    if known is None or not 0 <= point.value - known.value < 0.1:
        return False
    return bool(np.linalg.norm(np.linalg.solve(T, point.theta - known.theta)) < 0.5)


def _along(surface: Surface, point: Point, step: np.ndarray, slope: float) -> tuple[Point, float] | None:
    """A point on a step that is enough lower, and how far along it lies."""
    share, refused, slack, found = 1.0, 0.0, 0.1 * tolerance(point.value), None
    for _ in range(12):
        trial = surface.at(point.theta + share * step)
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


def _bounded(surface: Surface, point: Point, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The best step within the bounds for a quadratic with this inverse Hessian, and the change in the gradient that
    it expects. Bounds are held one by one, the most broken first; None if one would have to be let go again.
    """
    step, held, sides = -inverse @ point.gradient, list[int](), list[float]()
    free, low, high, force = step, surface.lower - point.theta, surface.upper - point.theta, np.zeros(0)
    while (excess := np.maximum(low - step, step - high)).max() > 0:
        held.append(at := int((excess / np.sqrt(np.diag(inverse))).argmax()))
        sides.append(low[at] if step[at] < low[at] else high[at])
        force = np.linalg.solve(inverse[held][:, held], sides - free[held])
        step = free + inverse[:, held] @ force
        step[held] = sides
    change = -point.gradient
    if held:
        change[held] += force
    return (step, change) if not held or (force * np.where(sides == low[held], 1, -1) >= 0).all() else None


def _by_bfgs(
    surface: Surface, start: Point, T: np.ndarray, stale: float, known: Point | None
) -> tuple[Point, bool | None]:
    """Where damped BFGS steps lead, and whether that is an optimum; None if they are stuck."""
    point, inverse = start, T @ T.T
    for _ in range(40 + len(T)):
        try:
            planned = _bounded(surface, point, inverse)
        except np.linalg.LinAlgError:
            planned = None
        if planned is None:
            return point, None
        step, change = planned
        if 0 <= -(slope := float(step @ point.gradient)) < 0.2 * tolerance(point.value):
            return point, True
        if not slope < 0 or (found := _along(surface, point, step, slope)) is None:
            return point, None
        before, (point, share) = point, found
        if known is not None and _arriving(point, known, T):
            return known, True
        if start.value - point.value > (0.1 if share < 1 and len(T) <= _FEW else stale):
            break
        s, y = share * step, point.gradient - before.gradient
        expected, bend = share * (s @ change), s @ y
        if bend < 0.2 * expected:  # Powell's damping keeps the matrix positive definite
            y = (weight := 0.8 * expected / (expected - bend)) * y + (1 - weight) * share * change
            bend = 0.2 * expected
        moved = inverse @ y
        half = s[:, None] * ((0.5 + 0.5 * (y @ moved) / bend) * s - moved) / bend
        inverse += half + half.T
    return point, False


def one_round(
    surface: Surface, start: Point, metric: np.ndarray, floor: float, stale: float, known: Point | None = None
) -> Descent:
    """Stopped once -2LL has fallen by `stale`, or on the threshold of a `known` optimum."""
    T, scale = whitening(metric, start.theta, floor), scale_of(metric, start.theta)
    if len(surface.equality) or surface.problem.noise:
        return _by_slsqp(surface, start, T, scale, stale)
    point, settled = _by_bfgs(surface, start, T, stale, known)
    if settled is None:
        return _by_slsqp(surface, point, T, scale, stale - (start.value - point.value))
    return Descent(point, 0.0, settled)


def _by_slsqp(surface: Surface, start: Point, T: np.ndarray, scale: np.ndarray, stale: float) -> Descent:
    size = max(1.0, float(np.linalg.norm(start.gradient @ T)))  # SLSQP's tolerances suit a gradient of about 1
    T = T * size
    norms = np.linalg.norm(start.jacobian @ T, axis=1).clip(1e-150)
    seen = {np.zeros(len(scale)).tobytes(): start}
    latest, accepted, settled = start, None, False

    def at(z: np.ndarray) -> Point:
        if (key := z.tobytes()) not in seen:
            if not np.isfinite(z).all():
                raise _Stop
            seen[key] = surface.at(start.theta + T @ z)
        return seen[key]

    def value(z: np.ndarray) -> float:
        nonlocal latest, accepted, settled
        # A full step this short has nothing left to gain, and SLSQP would search its line in rounding error.
        if accepted is not None and size * np.linalg.norm(z - accepted) < _ARRIVED and at(z).value < np.inf:
            latest, settled = at(z), True
            raise _Stop
        accepted = None
        return (at(z).value - start.value) / size**2  # inf makes the line search step back

    def gradient(z: np.ndarray) -> np.ndarray:  # asked for only at accepted points
        nonlocal latest, accepted
        if at(z).value == np.inf:
            raise _Stop
        latest, accepted = at(z), z.copy()
        if start.value - latest.value > stale:
            raise _Stop
        return latest.gradient @ T / size**2

    constraints = [
        {
            "type": kind,
            "fun": lambda z, cells=cells: np.nan_to_num(at(z).excess / norms)[cells],
            "jac": lambda z, cells=cells: (at(z).jacobian @ T / norms[:, None])[cells],
        }
        for kind, cells in (("eq", surface.equality), ("ineq", ~surface.equality))
        if cells.any()
    ]
    low, high = np.isfinite(surface.lower), np.isfinite(surface.upper)
    if low.any() or high.any():  # bounds are linear constraints in these coordinates
        rows = np.vstack([T[low], -T[high]])
        lengths = np.linalg.norm(rows, axis=1)
        room = np.concatenate([(start.theta - surface.lower)[low], (surface.upper - start.theta)[high]]) / lengths
        rows /= lengths[:, None]
        constraints.append({"type": "ineq", "fun": lambda z: room + rows @ z, "jac": lambda z: rows})
    with contextlib.suppress(_Stop), np.errstate(all="ignore"):
        options = {
            "maxiter": 40 + len(scale),
            "ftol": 0.1 * max(tolerance(start.value), surface.problem.noise) / size**2,
        }
        result = minimize(
            value, np.zeros(len(scale)), jac=gradient, method="SLSQP", constraints=constraints, options=options
        )
        if at(result.x).value < np.inf:
            latest, settled = at(result.x), result.status == 0
    if not len(surface.equality):
        return Descent(min((latest, *seen.values()), key=lambda point: point.value), 0.0, settled)
    violation = float(surface.violation(latest, scale).max())
    return Descent(latest, violation if violation > HOLDS else 0.0, settled and violation <= HOLDS)


def descend(
    surface: Surface,
    start: Point,
    hessian: np.ndarray | None = None,
    rounds: int = MAX_ROUNDS,
    known: Point | None = None,
) -> Descent:
    """From a feasible point until -2LL stops falling. A `hessian` near `start` serves the first round."""
    if not len(start.theta):
        return Descent(start, 0.0, True)
    point, idle, stale = start, 0, 0.01 * surface.problem.n_statistics + 100
    for _ in range(rounds):
        metric = surface.problem.metric(point.theta) if hessian is None else hessian
        floor = 1e-10 if hessian is not None else _FLOOR * 100.0**idle
        descent = one_round(surface, point, metric, floor, stale, known)
        idle = idle + 1 if abs(point.value - descent.point.value) < 1e-2 else 0
        point, hessian = descent.point, None
        if descent.settled or idle > 2:
            break
    return descent


def centred(surface: Surface, point: Point, linear: np.ndarray) -> Point:
    """The point with the mean structure, the parameters `linear`, at its best: -2LL is quadratic in those."""
    if not len(linear) or point.value == np.inf:
        return point
    hessian = surface.hessian(point.theta, along=np.eye(len(point.theta))[:, linear])
    if not np.isfinite(hessian).all():
        return point
    scale, theta = scale_of(hessian, point.theta[linear]), point.theta.copy()
    theta[linear] -= (
        np.linalg.lstsq(hessian / np.outer(scale, scale), point.gradient[linear] / scale, rcond=1e-13)[0] / scale
    )
    return min(point, surface.at(theta), key=lambda candidate: candidate.value)
