"""Slice sampling of one scalar (Neal 2003)."""

import math
from collections.abc import Callable

import numpy as np


def slice_step(
    log_density: Callable[[float], float], x: float, width: float, rng: np.random.Generator, steps: int = 30
) -> float:
    """A reversible move. The slice is sought over at most `steps` widths; every loop is bounded."""
    level = log_density(x) - rng.standard_exponential()
    if not level > -math.inf:
        return x
    left = x - width * rng.random()
    right, leftwards = left + width, int(steps * rng.random())
    for _ in range(leftwards):
        if not log_density(left) > level:
            break
        left -= width
    for _ in range(steps - 1 - leftwards):
        if not log_density(right) > level:
            break
        right += width
    for _ in range(200):
        trial = left + (right - left) * rng.random()
        if log_density(trial) > level:
            return trial
        left, right = (trial, right) if trial < x else (left, trial)
    return x
