"""Profile-likelihood limits: the extremes of a quantity among the parameters whose -2LL is within reach of the best.

Searching for the extreme directly (Neale and Miller 1997) takes one constrained optimisation for a limit, and treats
bounds, constraints and the natural edges of an expression alike. Where that search does not verifiably arrive, the
limit is bracketed instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from pysem.autodiff.primitive import value_and_jacobian
from pysem.estimation.estimate import Estimate
from pysem.estimation.starts import Starts
from pysem.objectives.ml import ModelLikelihood
from pysem.optimize.descent import Descent, descend, one_round, whitening
from pysem.optimize.newton import drawn_back
from pysem.optimize.problem import ConstrainedProblem, Point, VectorConstraint, scale_of

_SIDES = {-1.0: "lower", 1.0: "upper"}
_ROUNDS = 3
_BRACKETS = 40
_FAILURES = 6
_SETTLED = 5e-4  # standard errors from the extreme, which changes the limit by the square of that
_ENDLESS = 1e5  # standard errors
_LEVEL = 1e-5  # a quantity with a smaller gradient, in standard errors, has reached its own edge
_ON_EDGE = 1e-3  # of -2LL


class End(NamedTuple):
    """One end of an interval. The note is empty if -2LL rises by just the critical value there."""

    value: float
    note: str = ""
    theta: np.ndarray | None = None  # where it was reached


class _Extreme(ConstrainedProblem):
    """Minimise `weight` times the quantity, with the ceiling on -2LL as one more inequality."""

    def __init__(self, base: ConstrainedProblem, quantity: Callable[[Any], Any], ceiling: float) -> None:
        super().__init__(base.objective, base.constraints)
        self.equality = np.append(base.equality, False)
        self._base, self._quantity, self._ceiling = base, quantity, ceiling
        self.weight, self.origin = 1.0, 0.0
        self.lowest = np.inf  # -2LL, among the points seen that keep to the model's constraints

    def evaluate(self, theta: np.ndarray) -> Point:
        point = self._base.evaluate(theta)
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


def _at_edge(value: float, sign: float) -> End:
    return End(value, f"{_SIDES[sign]} limit: the edge of what the model allows, reached before -2LL has risen enough")


class Profile:
    """Limits for one fit, at a critical rise in -2LL. `found` keeps the points at which they were reached."""

    def __init__(self, likelihood: ModelLikelihood, estimate: Estimate, rise: float) -> None:
        optimum, problem = estimate.optimum, likelihood.constrained()
        assert optimum.curvature is not None
        self._problem, self._rise, self._estimates = problem, rise, estimate.theta
        self.best = self.lowest = estimate.value
        self._theta, self._metric, self._root = estimate.theta, optimum.curvature.hessian, optimum.curvature.root
        on_ridge = optimum.curvature.involved(optimum.curvature.ridges)
        lost = optimum.runaway | (on_ridge & (not estimate.structural))
        if lost.any():  # far out on an asymptote a parameter has no gradient, and no search would bring it back
            automatic = Starts(likelihood.table, likelihood.terms).automatic
            self._theta = drawn_back(problem, self._theta, automatic, lost, 0.3 * rise / lost.sum())
            self._metric = likelihood.metric(self._theta)
            scale = scale_of(self._metric, self._theta)
            values, vectors = np.linalg.eigh(self._metric / np.outer(scale, scale))
            self._root = vectors * np.sqrt(2 / values.clip(1e-3)) / scale[:, None]
        self._floor = 1e-8 if lost.any() or optimum.curvature.ridges.size else 1e-15  # of the metric's eigenvalues
        self._scale = scale_of(self._metric, self._theta)
        self._whitening = whitening(self._metric, self._theta, self._floor)
        # A nudge in every direction, lest the search keep to a line of symmetry, such as a path that is 0 and squared.
        self._nudge = 0.03 * np.random.default_rng(0).choice([-1.0, 1.0], len(self._theta)) / self._scale
        self.found: list[np.ndarray] = []

    def _start(self, extreme: _Extreme, quantity: Callable[[Any], Any], sign: float) -> tuple[Point, float] | None:
        """A point towards the limit, and the quantity's rough standard error. None if it cannot move that way."""
        theta, reach = self._theta, np.sqrt(self._rise)
        (centre,), (gradient,) = value_and_jacobian(quantity, theta)
        spread = np.nan_to_num(gradient, posinf=0.0, neginf=0.0) @ self._root
        se = float(np.linalg.norm(spread))
        # Wald's move and, for a quantity that is on a bound or far from linear, each parameter's own.
        wald = sign * self._root @ spread / (se or 1.0)
        moves = reach * np.vstack([wald, np.diag(1 / self._scale), -np.diag(1 / self._scale)])
        trials = (theta + moves).clip(extreme.lower, extreme.upper)
        gains = sign * (np.array([quantity(trial)[0] for trial in trials]) - centre)
        gains = np.where(np.isfinite(gains), gains, 0.0)
        if (best := gains.max()) <= 1e-9 * np.abs(gains).max() and se <= 1e-6 * np.abs(gains).max():
            return None
        move = moves[gains.argmax() if best > 5 * max(gains[0], 0.0) else 0]
        for length in 0.5 ** np.arange(30):
            point = extreme.evaluate(theta + length * (move + self._nudge))
            if point.value < np.inf and point.excess[-1] > -2 * self._rise:
                return point, max(se, best / reach)
        return extreme.evaluate(theta), max(se, best / reach)

    def _is_extreme(self, extreme: _Extreme, point: Point) -> bool:
        """The first-order conditions, in standard errors. SLSQP can stop short of them, or not see that they hold."""
        T, identity = self._whitening, np.eye(len(point.theta))
        normals = np.vstack([point.jacobian, -point.jacobian[extreme.equality], identity, -identity]) @ T
        room = [point.excess, -point.excess[extreme.equality], point.theta - extreme.lower, extreme.upper - point.theta]
        lengths = np.linalg.norm(normals, axis=1).clip(1e-150)
        distance, gradient = np.concatenate(room) / lengths, point.gradient @ T
        touching = (normals / lengths[:, None])[distance < 1e-5]
        residual = nnls(touching.T, gradient)[1] if len(touching) else np.linalg.norm(gradient)
        binds = distance[len(point.excess) - 1] < 1e-5  # the ceiling; the residual then counts against the gradient
        allowed = max(_SETTLED * (np.linalg.norm(gradient) if binds else 1.0), _LEVEL)
        return bool(distance.min() > -1e-5 and residual < allowed)

    def _directly(
        self, extreme: _Extreme, quantity: Callable[[Any], Any], sign: float, start: Point, se: float
    ) -> Point | None:
        metric, point = self._metric, start
        extreme.origin, extreme.weight = float(quantity(self._theta)[0]), -sign * 2 * np.sqrt(self._rise) / se
        for attempt in range(_ROUNDS):  # with that weight the ceiling's multiplier is about 1
            floor = self._floor if attempt == 0 else 1e-4
            descent = one_round(extreme, extreme.evaluate(point.theta), metric, floor, 100.0)
            point, self.lowest = descent.point, min(self.lowest, extreme.lowest)
            if self._is_extreme(extreme, point):
                return point
            if point.excess[-1] < -self._rise or point.value < -100:  # lost, or running away
                break
            metric = self._problem.objective.metric(point.theta)
        return None

    def _held_at(self, quantity: Callable[[Any], Any], value: float, theta: np.ndarray) -> Descent | None:
        """The best fit with the quantity at a value; None if it cannot take that value."""
        held = ConstrainedProblem(
            self._problem.objective,
            [*self._problem.constraints, VectorConstraint("", lambda x: quantity(x) - value, True)],
        )
        if (start := held.evaluate(theta)).value == np.inf:
            return None
        descent = descend(held, descend(held, start, rounds=3).point, rounds=1)
        return None if descent.violation else descent

    def _by_bracketing(self, quantity: Callable[[Any], Any], sign: float, start: Point, se: float) -> End:
        """The slow, sure way: step outwards until -2LL has risen too far, then close in, with a fit at each value."""
        theta = start.theta if start.excess[-1] >= 0 else self._theta
        centre, side, target = float(quantity(theta)[0]), _SIDES[sign], np.sqrt(self._rise)
        near, near_root, far, far_root, failures = 0.0, 0.0, np.inf, np.inf, 0
        for _ in range(_BRACKETS):
            if far == np.inf:
                distance = max(4 * near, target * se)
            else:  # the root of the rise is nearly linear
                share = (target - near_root) / (far_root - near_root) or 0.5
                distance = near + (far - near) * np.clip(share, 0.05, 0.95)
            fit = self._held_at(quantity, centre + sign * distance, theta)
            root = np.inf if fit is None else np.sqrt(max(fit.point.value - self.best, 0.0))
            if fit is not None and abs(root - target) < 1e-6 and fit.settled:
                self.found.append(fit.point.theta)
                return End(centre + sign * distance, theta=fit.point.theta)
            if fit is not None and root < target:
                level = abs(root - near_root) < 1e-3 and far == np.inf and distance > _ENDLESS * se
                theta, near, near_root, self.lowest = fit.point.theta, distance, root, min(self.lowest, fit.point.value)
                if level:
                    self.found.append(theta)
                    return End(sign * np.inf, f"no {side} limit: -2LL does not rise enough, however far it goes", theta)
            else:
                far, far_root, failures = distance, root, failures + (fit is None or not fit.settled)
            if failures > _FAILURES:
                break
        reached = centre + sign * near
        return End(np.nan, f"{side} limit not found: the search did not settle, and it lies beyond {reached:.6g}")

    @np.errstate(all="ignore")
    def end(self, quantity: Callable[[Any], Any], sign: float, origin: np.ndarray | None = None) -> End:
        """The upper (sign 1) or lower (-1) limit of a function from the parameters to (1,), sought from `origin`."""
        centre = float(quantity(self._estimates)[0])
        extreme = _Extreme(self._problem, quantity, self.best + self._rise)
        if (found := self._start(extreme, quantity, sign)) is None:
            return _at_edge(centre, sign)
        start, se = found if origin is None else (extreme.evaluate(origin), found[1])
        if (point := self._directly(extreme, quantity, sign, start, se)) is None:
            margin = 0.0 if origin is None else _ON_EDGE
            return self._by_bracketing(quantity, sign, start._replace(excess=start.excess + margin), se)
        self.found.append(point.theta)
        value, slack = float(quantity(point.theta)[0]), point.excess[-1]
        value = centre if sign * (value - centre) < 1e-7 * se else value
        if slack < _ON_EDGE and np.linalg.norm(point.gradient @ self._whitening) > _LEVEL:
            return End(value, theta=point.theta)
        return _at_edge(value, sign)

    def curve(self, quantity: Callable[..., Any], se: float) -> dict[float, float]:
        """The rise in -2LL at values between the limits; where there is no limit, out to ten times `se`."""
        found = {(centre := float(quantity(self._estimates)[0])): 0.0}
        for sign in _SIDES:
            theta, limit = self._theta, self.end(quantity, sign).value
            for value in np.linspace(centre, limit if np.isfinite(limit) else centre + sign * 10 * se, 13)[1:]:
                if value != centre and (fit := self._held_at(quantity, value, theta)) is not None:
                    theta, found[value] = fit.point.theta, fit.point.value - self.best
        return found

    @np.errstate(all="ignore")
    def checked(self, quantity: Callable[[Any], Any], sign: float, end: End) -> End:
        """Each search is local. If another one has reached a point beyond this limit, search again from there."""
        centre = float(quantity(self._estimates)[0])
        beyond = np.nan_to_num([sign * (quantity(theta)[0] - end.value) for theta in self.found], nan=0.0)
        if not beyond.max(initial=0.0) > 1e-4 * abs(end.value - centre) + 1e-6 * np.abs(beyond).max(initial=0.0):
            return end
        witness = float(quantity(origin := self.found[beyond.argmax()])[0])
        again = self.end(quantity, sign, origin)
        if sign * (again.value - witness) >= -1e-4 * abs(witness - centre):
            return again
        return End(np.nan, f"{_SIDES[sign]} limit not found: it lies beyond {witness:.6g}")
