"""Series of areas whose noises are correlated in space.

Rows are area by area, all on one grid of times. Every noise has the eigenvectors U of the map's Laplacian, the *modes*;
the stacks of Q, R and P0 have mode m's in area m's place.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel
from pysem.laplace.field import Array, Coefficients, ConditionalGaussian, Field, FieldParts
from pysem.models.linear.series_field import ConditionalSeries, SeriesField


def turned(U: Array, by_row: Array) -> Array:
    """U @ the areas, at each time."""
    return (U @ by_row.reshape(len(U), -1)).reshape(by_row.shape) if by_row.any() else by_row


class Means(NamedTuple):
    """c and d by row, and x0 by area."""

    c: Array
    d: Array
    x0: Array

    @staticmethod
    def slices(panel: Panel) -> tuple[Array, Array, Array]:
        return panel.index[:, 1], panel.index[:, 4], panel.series[:, 2]

    @staticmethod
    def of(panel: Panel, system: System) -> "Means":
        parts = zip(Means._fields, Means.slices(panel), strict=True)
        return Means(*(getattr(system, role)[index] for role, index in parts))

    def adjoints(self, panel: Panel, system: System) -> dict[str, Array]:
        """From adjoints by row to those of the stacks."""
        parts = zip(self._fields, self, self.slices(panel), strict=True)
        return {role: add_slices.fun(bar, index, len(getattr(system, role))) for role, bar, index in parts}


def in_modes(panel: Panel, system: System, U: Array) -> tuple[Panel, System]:
    """The independent series of the modes, if all areas have the same A and C, and data at the same times."""
    index, series = panel.index.copy(), panel.series.copy()
    index[:, 1] = index[:, 4] = np.arange(len(index))
    series[:, 2] = np.arange(len(series))
    means = {role: turned(U.T, part) for role, part in Means.of(panel, system)._asdict().items()}
    return replace(panel, y=turned(U.T, panel.y), index=index, series=series), system._replace(**means)


class ModeField(Field):
    """Complete Gaussian data, in the modes. The signals' errors are those of each area alone."""

    def __init__(
        self, panel: Panel, marginal: bool, stacks: Sequence[Array], coefficients: Coefficients, U: Array
    ) -> None:
        self.panel, self.system, self.U, self.y = panel, System(*stacks), U, panel.y
        modes, system = in_modes(panel, self.system, U)
        self.modes = SeriesField(modes, marginal, system, coefficients, system.A.shape[1], np.arange(1))
        self.units = self.modes.units

    def given(self, z: Array, variance: Array | None) -> "ConditionalModes":
        return ConditionalModes(self, self.modes.given(self.modes.y, None))


class ConditionalModes(ConditionalGaussian):
    """Given beta the modes are independent, so an area's variance is a weighted sum of theirs."""

    def __init__(self, field: ModeField, modes: ConditionalSeries) -> None:
        self._field, self._modes, self._U = field, modes, field.U
        self.value, self.unresolved = modes.value, modes.unresolved
        self.beta, self.beta_root = modes.beta, modes.beta_root

    @cached_property
    def alpha(self) -> Array:  # type: ignore[override]
        return turned(self._U, self._modes.alpha)

    def _variance(self, total: Array, slopes: Array, sign: float = 1.0) -> Array:
        """Of the areas, from that of the modes and their slopes in beta."""
        by_mode, by_area = slopes @ self.beta_root, turned(self._U, slopes @ self.beta_root)
        square = (lambda x: x @ x.mT) if total.ndim == slopes.ndim else (lambda x: (x * x).sum(axis=-1))
        return turned(self._U**2, total - sign * square(by_mode)) + sign * square(by_area)

    @cached_property
    def precision(self) -> Array:
        return self._variance(self._modes.precision, self._modes.beta_slopes(), -1.0)

    def respond(self, change: Array) -> tuple[Array, Array]:
        alpha, beta = self._modes.respond(turned(self._U.T, change))
        return turned(self._U, alpha), beta

    def shift(self, change: Array) -> FieldParts:
        states, signals, beta = self._modes.shift(turned(self._U.T, change))
        return FieldParts(turned(self._U, states), turned(self._U, signals), beta)

    def moments(self) -> tuple[FieldParts, FieldParts]:
        (mean, variance), slopes = self._modes.moments(), self._modes.mean_slopes()
        means = FieldParts(turned(self._U, mean.states), turned(self._U, mean.signals), mean.beta)
        states, signals = self._variance(variance.states, slopes[0]), self._variance(variance.signals, slopes[1])
        return means, FieldParts(states, signals, variance.beta)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return turned(self._U, self._modes.draw(n, rng))

    def beta_slopes(self) -> Array:
        return turned(self._U, self._modes.beta_slopes())

    def vjp(self, change: Array | None) -> tuple[Sequence[Array], Array]:
        bars, root_bar = self._modes.vjp(None if change is None else turned(self._U.T, change))
        means = Means(*(turned(self._U, getattr(bars, role)) for role in Means._fields))
        return System(*bars)._replace(**means.adjoints(self._field.panel, self._field.system)), root_bar
