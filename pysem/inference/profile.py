"""Profile-likelihood limits: the extremes of a quantity among the parameters whose -2LL is within reach of the best.

Searching for the extreme directly (Neale and Miller 1997) takes one constrained optimisation for a limit, and treats
bounds, constraints and the natural edges of an expression alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pysem.estimation.descent import one_round
from pysem.estimation.surface import Point, Surface, scale_of, value_and_jacobian
from pysem.inference.solution import Solution

_ROUNDS = 10
_ENDLESS = 1e5  # standard errors
_ON_EDGE = 1e-3  # of -2LL


class Limit(NamedTuple):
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


def _steepest(metric: np.ndarray, gradient: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, float]:
    """The move that raises the quantity most for a rise of 1 in -2LL, were that quadratic; and how much it does."""
    scale = scale_of(metric, theta)
    values, vectors = np.linalg.eigh(np.nan_to_num(metric / np.outer(scale, scale)))
    move = 2 * vectors @ ((gradient / scale) @ vectors / np.maximum(np.abs(values), 1e-8)) / scale
    se = float(np.sqrt(move @ gradient))
    return move / (se or 1.0), se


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
        if not (best := np.nan_to_num(gains, nan=0.0, posinf=0.0).max(initial=0.0)) > 0:
            moves = moves[:1] if se > 0 else []
        else:
            moves = [moves[int(np.nanargmax(np.where(np.isfinite(gains), gains, 0.0)))]]
        for length in 0.5 ** np.arange(30) if moves else ():
            point = extreme.at(theta + length * (moves[0] + self._nudge))
            if point.value < np.inf and point.excess[-1] > -2 * self._rise:
                return point, max(se, best / reach)
        return None

    @np.errstate(all="ignore")
    def limit(self, quantity: Callable[[Any], Any], sign: float) -> Limit:
        """The upper (sign 1) or lower (-1) limit of a function of the parameters to (1,)."""
        centre, side = float(quantity(self._theta)[0]), "upper" if sign > 0 else "lower"
        extreme = _Extreme(self._surface, quantity, self._best + self._rise)
        edge = f"{side} limit: the edge of what the bounds and the model allow, where -2LL has risen by only "
        if (found := self._start(extreme, quantity, sign)) is None:
            return Limit(centre, edge + "0")
        (point, se), metric, extreme.origin = found, self._curvature.hessian, centre
        reached, local = centre, se
        for attempt in range(_ROUNDS):
            extreme.weight = -sign * 2 * np.sqrt(self._rise) / local  # the ceiling's multiplier is then about 1
            descent = one_round(extreme, extreme.at(point.theta), metric, 1e-8 if attempt == 0 else 1e-4, 100.0)
            point, value = descent.point, float(quantity(descent.point.theta)[0])
            self.lowest = min(self.lowest, extreme.lowest)
            if descent.settled:
                value = centre if sign * (value - centre) < 1e-7 * se else value
                slack = point.excess[-1]
                return Limit(value, "" if slack < _ON_EDGE else edge + f"{max(self._rise - slack, 0.0):.3g}")
            if (
                point.excess[-1] > -_ON_EDGE
                and not self._surface.violation(self._surface.at(point.theta), self._curvature.scale).any()
            ):
                reached = max(reached, value, key=lambda end: sign * end)
            if sign * (reached - centre) > _ENDLESS * se:
                return Limit(sign * np.inf, f"no {side} limit: -2LL does not rise enough, however far it goes")
            metric = self._surface.problem.information(point.theta)
            local = max(_steepest(metric, point.gradient / extreme.weight, point.theta)[1], 1e-3 * se)
            local, extreme.origin = min(local, se + 3 * abs(value - centre)), value
        return Limit(np.nan, f"{side} limit not found: the search did not settle, and it lies beyond {reached:.6g}")
