"""Columns that are a normal variable itself, of which only its category is seen, or only that it is beyond a limit.

Their signal includes the column's Gaussian error, so they have no smooth density given it, and no Laplace
approximation. For `moments` and `cdf` their values end in the sd of what is not known of that signal.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr

from pysem.families.base import Argument, Array, ResponseDistribution
from pysem.families.bounded import Censored
from pysem.families.categories import Ordinal
from pysem.kernels.normal import OPEN
from pysem.kernels.normal.intervals import NO_NOISE


class Cut(ResponseDistribution):
    cut = True

    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        """A normal stand-in within the limits, from which a search can start."""
        lower, upper = self.limits(y, *values)
        centre = np.where(lower == -OPEN, upper - 0.5, np.where(upper == OPEN, lower + 0.5, 0.5 * (lower + upper)))
        return -0.5 * (centre - s) ** 2, centre - s, np.ones(len(s))

    def noise(self, *values: Array) -> int | None:
        return NO_NOISE


class Ordered(Cut, Ordinal):
    """The category is the number of thresholds below the signal."""

    title, links = "ordered", ("probit",)

    def _at_most(self, s: Array, values: Sequence[Array]) -> list[Array]:
        return [ndtr((value - s) / values[-1]) for value in values[:-1]]

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        k = np.searchsorted(self.categories, y, side="right") - 1
        return sum(((k == j) * p for j, p in enumerate(self._at_most(s, values))), 1.0 * (k == len(values) - 1))

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return self.categories[(s > np.array(values)).sum(axis=0)]


class Clipped(Cut, Censored):
    """A censored column with a dispersion of 0. Between its limits it is Gaussian."""

    arguments: ClassVar = Censored.arguments | {"dispersion": Argument(0.0)}

    def hidden(self, y: Array, *values: Array) -> Array:
        return (y <= values[0]) | (y >= values[1])

    def limits(self, y: Array, *values: Array) -> tuple[Array, Array]:
        return np.where(y > values[0], values[1], -OPEN), np.where(y > values[0], OPEN, values[0])

    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        return super().moments(s, *values[:2], values[-1] ** 2, values[3])

    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        return super().cdf(y, s, *values[:2], values[-1] ** 2, values[3])

    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array:
        return s.clip(values[0], values[1])

    def starts(self, y: Array) -> Sequence[Any]:
        return [0.0] * len(self.arguments)

    def valid(self, *values: Array) -> Array:
        return values[0] < values[1]
