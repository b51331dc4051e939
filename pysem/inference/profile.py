"""Profile-likelihood limits: the extremes of a quantity among the parameters whose -2LL is within reach of the best.

Searching for the extreme directly (Neale and Miller 1997) takes one constrained optimisation for a limit, and treats
bounds, constraints and the natural edges of an expression alike. Where that search does not verifiably arrive, the
limit is bracketed instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pysem.estimation.curvature import active_set
from pysem.estimation.descent import Descent, descend, one_round
from pysem.estimation.surface import Limit, Point, Surface, scale_of, value_and_jacobian
from pysem.inference.solution import Solution

_SIDES = {-1.0: "lower", 1.0: "upper"}
_ROUNDS = 3
_BRACKETS = 60
_SETTLED = 1e-3  # standard errors from the extreme, which changes the limit by the square of that
_ENDLESS = 1e5  # standard errors
_ON_EDGE = 1e-3  # of -2LL


class End(NamedTuple):
    """One end of an interval. The note is empty if -2LL rises by just the critical value there."""

    value: float
    note: str = ""


class _Extreme(Surface):
    """Minimise `weight` times the quantity, with the ceiling on -2LL as one more inequality."""

    def __init__(self, base: Surface, quantity: Callable[[Any], Any], ceiling: float) -> None:
        self.problem, self.lower, self.upper = base.problem, base.lower, base.upper
        self.equality = np.append(base.equality, False)
        self._base, self._quantity, self._ceiling = base, quantity, ceiling
        self.weight, self.origin = 1.0, 0.0
        self.lowest = np.inf  # -2LL, among the points seen that keep to the model's constraints

    def at(self, theta: np.ndarray) -> Point:
        point = self._base.at(theta)
        (value,), (gradient,) = value_and_jacobian(self._quantity, point.theta)
        usable = point.value < np.inf and np.isfinite(value + gradient.sum())
        if usable and not len(point.excess):
            self.lowest = min(self.lowest, point.value)
        return Point(
            point.theta,
            self.weight * (value - self.origin) if usable else np.inf,
            self.weight * gradient,
            np.append(point.excess, self._ceiling - point.value if usable else 0.0),
            np.vstack([point.jacobian, -point.gradient]),
        )


def _at_edge(value: float, sign: float, rise: float) -> End:
    return End(
        value, f"{_SIDES[sign]} limit: the edge of what the model allows, where -2LL has risen by only {rise:.3g}"
    )


def _reach(metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray) -> float:
    """The length of the Newton step for a gradient, in standard errors or so."""
    scale = scale_of(metric, theta)
    values, vectors = np.linalg.eigh(metric / np.outer(scale, scale))
    return float(np.linalg.norm((gradient / scale) @ vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))))


class Profile:
    """Limits for one fit, at a critical rise in -2LL."""

    def __init__(self, solution: Solution, surface: Surface, rise: float) -> None:
        assert solution.estimate.outcome.curvature is not None
        self._curvature, self._surface, self._rise = solution.estimate.outcome.curvature, surface, rise
        self._theta, self._best = solution.theta, solution.estimate.value
        # A nudge in every direction, lest the search keep to a line of symmetry, such as a path that is 0 and squared.
        self._nudge = 0.03 * np.random.default_rng(0).choice([-1.0, 1.0], len(self._theta)) / self._curvature.scale
        self.lowest = self._best

    def _start(self, extreme: _Extreme, quantity: Callable[[Any], Any], sign: float) -> tuple[Point, float] | None:
        """A point towards the limit, and the quantity's rough standard error. None if it cannot move that way."""
        curvature, theta = self._curvature, self._theta
        (centre,), (gradient,) = value_and_jacobian(quantity, theta)
        gradient = np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
        move = curvature.cov @ gradient
        se = float(np.sqrt(max(move @ gradient, 0.0)))
        reach = np.sqrt(self._rise)
        moves = [sign * reach * move / se] if se > 0 else []
        with np.errstate(all="ignore"):
            gains = [sign * (quantity((theta + m).clip(extreme.lower, extreme.upper))[0] - centre) for m in moves]
            if not (gains and 0.2 * reach * se < gains[0] < 5 * reach * se):  # on a bound, or far from linear
                moves += [s * reach * unit for unit in np.diag(1 / curvature.scale) for s in (1, -1)]
                gains = [sign * (quantity((theta + m).clip(extreme.lower, extreme.upper))[0] - centre) for m in moves]
        finite = np.where(np.isfinite(gains), gains, 0.0)
        if (best := finite.max()) > 1e-9 * np.abs(finite).max():
            move = moves[finite.argmax()]
        elif se > 1e-6 * np.abs(finite).max():  # the full step overshoots a turning point
            move = moves[0]
        else:
            return None
        for length in 0.5 ** np.arange(30):
            point = extreme.at(theta + length * (move + self._nudge))
            if point.value < np.inf and point.excess[-1] > -2 * self._rise:
                return point, max(se, best / reach)
        return None

    def _is_extreme(self, extreme: _Extreme, point: Point) -> bool:
        """The first-order conditions. SLSQP can come to rest short of them, once its own curvature has gone wrong."""
        scale = self._curvature.scale
        _, pressed, _, multipliers = active_set(extreme, point, scale)
        residual = (point.gradient - multipliers @ point.jacobian) / (multipliers[-1] or 1.0)
        free = np.flatnonzero(~pressed)
        return (
            not len(free)
            or _reach(self._curvature.hessian[np.ix_(free, free)], residual[free], point.theta[free]) < _SETTLED
        )

    def _directly(
        self, extreme: _Extreme, quantity: Callable[[Any], Any], sign: float, start: Point, se: float
    ) -> Point | None:
        metric, point = self._curvature.hessian, start
        extreme.origin, extreme.weight = float(quantity(self._theta)[0]), -sign * 2 * np.sqrt(self._rise) / se
        for attempt in range(_ROUNDS):  # with that weight the ceiling's multiplier is about 1
            descent = one_round(extreme, extreme.at(point.theta), metric, 1e-8 if attempt == 0 else 1e-4, 100.0)
            point, self.lowest = descent.point, min(self.lowest, extreme.lowest)
            if descent.settled and self._is_extreme(extreme, point):
                return point
            if point.excess[-1] < -self._rise or point.value < -100:  # lost, or running away
                break
            metric = self._surface.problem.information(point.theta)
        return None

    def _held_at(self, quantity: Callable[[Any], Any], value: float, theta: np.ndarray) -> Descent | None:
        """The best fit with the quantity at a value; None if it cannot take that value."""
        held = Surface(self._surface.problem, [*self._surface.limits, Limit("", lambda at: quantity(at) - value, True)])
        if (start := held.at(theta)).value == np.inf:
            return None
        descent = descend(held, descend(held, start, rounds=6).point, rounds=2)
        return None if descent.violation else descent

    def _by_bracketing(self, quantity: Callable[[Any], Any], sign: float, start: Point, se: float) -> End:
        """The slow, sure way: step outwards until -2LL has risen too far, then close in, with a fit at each value."""
        centre, side, target = float(quantity(self._theta)[0]), _SIDES[sign], np.sqrt(self._rise)
        theta, near, near_root, far, far_root, sure = start.theta, 0.0, 0.0, np.inf, np.inf, True
        for _ in range(_BRACKETS):
            if far == np.inf:
                distance = max(3 * near, target * se)
            else:  # the root of the rise is nearly linear
                distance = near + (far - near) * np.clip(
                    (target - near_root) / (far_root - near_root) or 0.5, 0.05, 0.95
                )
            fit = self._held_at(quantity, centre + sign * distance, theta)
            root = np.inf if fit is None else np.sqrt(max(fit.point.value - self._best, 0.0))
            if fit is not None and abs(root - target) < 1e-6 and fit.settled:
                return End(centre + sign * distance)
            if fit is not None and root < target:
                theta, near, near_root, self.lowest = fit.point.theta, distance, root, min(self.lowest, fit.point.value)
            else:
                far, far_root, sure = distance, root, fit is None or fit.settled
            if far == np.inf and near > _ENDLESS * se:
                return End(sign * np.inf, f"no {side} limit: -2LL does not rise enough, however far it goes")
            if far - near < 1e-7 * max(near, se) and sure:
                return _at_edge(centre + sign * near, sign, near_root**2)
        return End(
            np.nan, f"{side} limit not found: the search did not settle, and it lies beyond {centre + sign * near:.6g}"
        )

    @np.errstate(all="ignore")
    def end(self, quantity: Callable[[Any], Any], sign: float) -> End:
        """The upper (sign 1) or lower (-1) limit of a function from the parameters to (1,)."""
        centre, extreme = float(quantity(self._theta)[0]), _Extreme(self._surface, quantity, self._best + self._rise)
        if (found := self._start(extreme, quantity, sign)) is None:
            return _at_edge(centre, sign, 0.0)
        if (point := self._directly(extreme, quantity, sign, *found)) is None:
            return self._by_bracketing(quantity, sign, *found)
        value, slack = float(quantity(point.theta)[0]), point.excess[-1]
        value = centre if sign * (value - centre) < 1e-7 * found[1] else value
        return End(value) if slack < _ON_EDGE else _at_edge(value, sign, max(self._rise - slack, 0.0))
