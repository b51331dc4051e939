"""Finish a descent with Newton's method on the exact Hessian, and decide whether it ended at an optimum."""

from dataclasses import dataclass

import numpy as np

from pysem.estimation.curvature import Curvature, examine
from pysem.estimation.descent import HOLDS, descend, tolerance
from pysem.estimation.surface import Point, Surface

_MAX_STEPS = 12
_NEAR = 1e-5  # a decrement that is accepted if rounding allows no better: within 0.003 standard errors


@dataclass(frozen=True, eq=False)
class Outcome:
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


def _search(surface: Surface, point: Point, curvature: Curvature, direction: np.ndarray, slack: float) -> Point | None:
    """The first of ever shorter steps that lowers -2LL plus a penalty on broken constraints."""
    penalty = 2 * np.abs(curvature.multipliers) + 1 / np.linalg.norm(point.jacobian / curvature.scale, axis=1).clip(
        1e-150
    )

    def merit(at: Point) -> float:
        return at.value + penalty @ np.where(surface.equality, np.abs(at.excess), np.maximum(-at.excess, 0.0))

    for length in 0.25 ** np.arange(12):
        trial = surface.at(point.theta + length * direction)
        if merit(trial) < merit(point) + (slack if length == 1 else -tolerance(point.value)):
            return trial
    return None


def _runaway(surface: Surface, point: Point, curvature: Curvature) -> np.ndarray:
    """On an asymptote the gradient is small, yet Newton's step is not, and -2LL does not rise as the Hessian says."""
    found = np.zeros(len(point.theta), bool)
    variances = np.diag(curvature.cov)
    for j in np.flatnonzero(
        (np.abs(curvature.step) > 1e-3 * np.abs(point.theta)) & (variances > 0) & ~curvature.at_bound
    ):
        move = 0.1 * np.sign(curvature.step[j]) * curvature.cov[j] / np.sqrt(variances[j])  # should add 0.01
        if abs(move[j]) > abs(point.theta[j]) > 0 and abs(curvature.step[j]) > 1e-2 * abs(point.theta[j]):
            trial = surface.at(point.theta + move * min(1.0, 20 * abs(curvature.step[j] / move[j])))
            overshoot = 0.5 * (trial.gradient - curvature.multipliers @ trial.jacobian) @ (trial.theta - point.theta)
            promised = 0.5 * (trial.theta - point.theta) @ curvature.hessian @ (trial.theta - point.theta)
            found[j] = overshoot < 0.1 * promised
    return found


def polish(surface: Surface, point: Point) -> Outcome:
    """Step, escape from saddles, and descend again if need be, until nothing is left to gain."""
    nowhere = np.zeros(len(point.theta), bool)
    curvature = examine(surface, point)
    for _ in range(_MAX_STEPS):
        if curvature is None:
            break
        slack = tolerance(point.value)
        if curvature.decrement < slack and curvature.violation < HOLDS and curvature.downhill is None:
            runaway = _runaway(surface, point, curvature)
            last = surface.at(point.theta + curvature.step)  # far too short to change the Hessian
            fine = last.value < point.value + slack + np.abs(curvature.multipliers * point.excess).sum() * 2
            return Outcome(last if fine else point, curvature, True, runaway)
        directions = [curvature.step] if curvature.decrement >= slack or curvature.violation >= HOLDS else []
        if curvature.downhill is not None:
            sign = -1.0 if curvature.downhill @ point.gradient > 0 else 1.0
            directions = [sign * curvature.downhill, -sign * curvature.downhill, *directions]
        easy = curvature.downhill is None and curvature.decrement < 0.1
        moved = next(
            filter(None, (_search(surface, point, curvature, d, slack if easy else -slack) for d in directions)), None
        )
        if moved is None and not surface.limits and easy:
            break
        if moved is None and curvature.downhill is not None and surface.limits:  # a straight line leaves the surface
            moved = surface.at(point.theta + 0.3 * directions[0])
        moved = point if moved is None or moved.value == np.inf else moved
        if not easy or point.value - moved.value < 0.5 * curvature.decrement - slack:
            moved = descend(
                surface, moved, None if curvature.downhill is not None else curvature.hessian, rounds=10
            ).point
        if (moved.theta == point.theta).all():
            break
        point, curvature = moved, examine(surface, moved)
    near = (
        curvature is not None
        and curvature.decrement < _NEAR
        and curvature.violation < HOLDS
        and curvature.downhill is None
    )
    return Outcome(point, curvature, near, _runaway(surface, point, curvature) if near and curvature else nowhere)
