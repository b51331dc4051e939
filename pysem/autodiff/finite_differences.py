"""A function with its own gradient as an autograd primitive, whose second derivative is a difference of gradients.

This is for likelihoods with a search inside, through which no complex step passes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import isbox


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
    for shrink in (1.0, 0.03, 1e-3):  # beside an edge, one side or a shorter step may still do
        sides = []
        for signed in (shrink * step, -shrink * step):
            if np.isfinite(change := (slope.nearby(theta + signed * direction) - slope.gradient) / signed).all():
                sides.append(change)
                if not slope.central:
                    break
        if sides:
            return np.mean(sides, axis=0)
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
    """function(theta, whether derivatives are wanted).value, for a plain or a traced `theta`."""
    return _value(_Evaluation(function, isbox(theta)), theta)
