"""Finite differences, for functions with a search inside, through which no complex step passes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox


class Differences(NamedTuple):
    """A function's value, and its changes (n_move, ...) along some moves, of first and of second order."""

    value: Any
    first: np.ndarray
    second: np.ndarray  # twice the term of Taylor's series; NaN unless both sides are there


@np.errstate(all="ignore")
def differences(
    function: Callable[..., Any], x: Any, moves: Any, value: Any = None, *, central: bool = True, stacked: bool = False
) -> Differences:
    """Around x, where the `value` may be known. Where one side is not finite the other serves alone; failing that, NaN.

    If `stacked`, the function takes all the points at once, along a first axis.
    """
    points = [x + move for move in moves] + [x - move for move in (moves if central else ())]
    points += [x] if value is None else []
    values = function(np.array(points)) if stacked else np.array([function(point) for point in points])
    value, n = values[-1] if value is None else value, len(moves)
    values = values.reshape(len(points), *np.shape(value))
    above = values[:n] - value
    below = value - values[n : 2 * n] if central else above * np.nan
    first = np.where(np.isfinite(below), np.where(np.isfinite(above), 0.5 * (above + below), below), above)
    return Differences(value, np.where(np.isfinite(first), first, np.nan), above - below)


class Slope(NamedTuple):
    """A function at a point, and how to take differences there."""

    value: float  # inf if there is none
    gradient: np.ndarray
    nearby: Callable[[np.ndarray], np.ndarray]  # the gradient at other points
    steps: np.ndarray  # for each parameter
    central: bool
    aim: float = 0.0  # if set, the steps are a first guess, to be brought to about this many standard errors


@dataclass(slots=True)
class _Evaluation:
    function: Callable[[np.ndarray, bool], Slope]
    traced: bool
    slope: Any = None


@primitive
def _value(call: _Evaluation, theta: np.ndarray) -> float:
    call.slope = call.function(theta, call.traced)
    return call.slope.value


@primitive
def _gradient(call: _Evaluation, theta: np.ndarray) -> np.ndarray:
    return call.slope.gradient


def _difference(slope: Slope, theta: np.ndarray, direction: np.ndarray, step: float) -> np.ndarray:
    shares = (1.0, 0.03, 1e-3) if slope.central else (1.0, -1.0, 0.03, -0.03, 1e-3, -1e-3)
    for share in shares:  # beside an edge, the other side or a shorter step may still do
        found = differences(slope.nearby, theta, [share * step * direction], slope.gradient, central=slope.central)
        if np.isfinite(found.first).all():
            return found.first[0] / (share * step)
    return np.full(len(theta), np.nan)


def _along(slope: Slope, theta: np.ndarray, direction: np.ndarray) -> np.ndarray:
    if not direction.any():
        return np.zeros(len(theta))
    step = 1 / np.abs(direction / slope.steps).max()
    change, longest = _difference(slope, theta, direction, step), 1e5 * step
    for _ in range(2 if slope.aim else 0):
        wanted = min(slope.aim / np.sqrt(abs(direction @ change) / 2 + 1e-300), longest)
        if not abs(np.log(wanted / step)) > np.log(30 if slope.aim < 1e-3 else 3):
            break
        step, change = wanted, _difference(slope, theta, direction, wanted)
    return change


defvjp(_value, None, lambda ans, call, theta: lambda bar: bar * _gradient(call, theta))
defvjp(_gradient, None, lambda ans, call, theta: lambda direction: _along(call.slope, theta, direction))


def differenced(function: Callable[[np.ndarray, bool], Slope], theta: Any) -> Any:
    """function(theta, whether derivatives are wanted).value as an autograd primitive, with a differenced Hessian."""
    return _value(_Evaluation(function, isbox(theta)), theta)
