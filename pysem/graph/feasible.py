"""Unremarkable parameter vectors that keep to a model's equalities, to tell what those fix, such as a unit root."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pysem.autodiff.finite_differences import differences

_STEPS = 30


@np.errstate(all="ignore")
def on_equalities(functions: Sequence[Callable[[Any], Any]], probes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The probes moved to where all the functions are zero, by Gauss-Newton steps; none if that fails."""

    def excess(theta: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(function(theta)) for function in functions])

    found = []
    for theta in probes:
        sizes = np.abs(theta)
        for _ in range(_STEPS):
            here, changes, _ = differences(excess, theta, np.diag(1e-7 * sizes), central=False)
            slopes = changes.T / 1e-7
            if not np.isfinite(slopes).all():
                return []
            if (np.abs(here) <= 1e-14 * np.abs(slopes).sum(axis=1)).all():
                found.append(theta)
                break
            theta = theta - sizes * np.linalg.lstsq(slopes, here, rcond=1e-6)[0]
    return found if len(found) == len(probes) else []
