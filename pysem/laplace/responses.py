"""The cells that are not Gaussian, as one vector, with their families' values."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import STEP
from pysem.families.base import ResponseDistribution
from pysem.kernels.normal.intervals import at_signals
from pysem.runtime.jit import plain

Array = np.ndarray
_DATA = "lower", "upper", "trials"  # the values that are never parameters


class CellLimits(NamedTuple):
    """Cells that say that their signal plus a `noise` lies between two limits; see kernels/normal/intervals.py."""

    lower: Array
    upper: Array
    noise: Array


class Responses:
    """`values[column]` is (n_row, k). Arrays of signals are (n_cell, ...): cell by cell, one column after another.

    The first `n_interval` cells are `intervals`, and the rest are those of `others`.
    """

    def __init__(
        self, y: Array, distributions: Mapping[int, ResponseDistribution], values: Mapping[int, Array]
    ) -> None:
        self._data, self.shape, self._distributions, self._values = y, y.shape, distributions, values
        rows = {c: np.flatnonzero(own.hidden(y[:, c], *values[c].real.T)) for c, own in distributions.items()}
        self._arguments = {column: list(values[column][own].T) for column, own in rows.items()}
        noises = {column: own.noise(*self._arguments[column]) for column, own in distributions.items()}
        self._noises = {column: noise for column, noise in noises.items() if noise is not None}
        self._rows = {column: rows[column] for column in (*self._noises, *distributions)}
        by_column = [rows * y.shape[1] + column for column, rows in self._rows.items()]
        self.cells = np.concatenate([np.zeros(0, int), *by_column])  # their positions in the flattened data
        self.y, ends = y.ravel()[self.cells], np.cumsum([0, *map(len, self._rows.values())])
        self._slices = dict(zip(self._rows, map(slice, ends, ends[1:]), strict=True))
        self.n_interval = int(ends[len(self._noises)])
        self.n_nodes = max((distribution.n_nodes for distribution in distributions.values()), default=1)
        self.concave = all(distribution.concave for distribution in distributions.values())

    @cached_property
    def intervals(self) -> CellLimits:
        parts = [np.zeros((3, 0))]
        for column, noise in self._noises.items():
            y = self.y[self._slices[column]]
            parts.append(np.array([*self._distributions[column].limits(y, *self._arguments[column]), noise + 0 * y]))
        return CellLimits(*np.hstack(parts))

    @cached_property
    def others(self) -> "Responses":
        return self._of_columns([column for column in self._distributions if column not in self._noises])

    def only(self, cut: bool) -> "Responses":
        """The columns that are cut from their own variables, or the rest."""
        return self._of_columns([column for column, own in self._distributions.items() if own.cut == cut])

    def _of_columns(self, columns: Sequence[int]) -> "Responses":
        if len(columns) == len(self._distributions):
            return self
        return Responses(self._data, {column: self._distributions[column] for column in columns}, self._values)

    def with_gradient(self, s: Array, weight: float, moving: Sequence[int]) -> tuple[Array, Array, dict[int, Array]]:
        """The log densities, their slopes, and their sum's gradient in the `moving` values; all times a weight."""
        k, out = self.n_interval, np.zeros((4, self.n_interval, 1))
        if k:
            lower, upper, noise = self.intervals
            at_signals(lower, upper, noise, np.ones(k), plain(s[:k, None]), out)
        (logs, slopes, _, upper), others, bars = weight * out[..., 0], self.others.terms(s[k:]), {}
        if moving:
            bars = self.limits_vjp(-slopes - upper, upper)
            bars |= self.others.density_vjp(s[k:, None], np.full((len(s) - k, 1), weight), moving)
        return np.append(logs, weight * others[0]), np.append(slopes, weight * others[1]), bars

    def limits_vjp(self, lower_bar: Array, upper_bar: Array) -> dict[int, Array]:
        """The gradient in the values of the columns that are `intervals`."""
        bars: dict[int, Array] = {column: np.zeros(self._values[column].shape) for column in self._noises}
        for column, bar in bars.items():
            cells, distribution = self._slices[column], self._distributions[column]
            bar[self._rows[column]] = distribution.limits_vjp(
                self.y[cells], lower_bar[cells], upper_bar[cells], bar.shape[1]
            )
        return bars

    def valid(self) -> Array:
        """(n_cell,) whether the families' values are possible."""
        return self.each(lambda distribution, y, _, *values: distribution.valid(*values) & (y == y), self.y)

    def each(self, method: Callable[..., Any], s: Array, values: Mapping[int, Sequence[Array]] | None = None) -> Any:
        """method(outcome, y, s, *values) for each column, joined."""
        if not self._distributions:
            return np.zeros(s.shape, bool)
        lift = (slice(None), *[None] * (s.ndim - 1))
        values = values or self._arguments
        parts = [
            method(self._distributions[column], self.y[cells][lift], s[cells], *(x[lift] for x in values[column]))
            for column, cells in self._slices.items()
        ]
        if isinstance(parts[0], tuple):
            return tuple(map(np.concatenate, zip(*parts, strict=True)))
        return np.concatenate(parts)

    def terms(self, s: Array, values: Mapping[int, Sequence[Array]] | None = None) -> tuple[Array, Array, Array, Array]:
        """The log density, its slope, its curvature, and the weight that stands in for that."""

        def with_weight(distribution: ResponseDistribution, y: Array, s: Array, *values: Array) -> tuple[Array, ...]:
            return *(terms := distribution.terms(y, s, *values)), distribution.weight(terms[2], *values)

        return self.each(with_weight, s, values) if self._distributions else (s, s, s, s)

    def working(self) -> Array:
        return self.each(lambda distribution, y, _, *values: distribution.working(y, *values), self.y)

    def log_density(self, s: Array) -> Array:
        return self.each(lambda distribution, *args: distribution.log_density(*args), s)

    def slopes(self, s: Array) -> tuple[Array, ...]:
        """The derivatives of `terms` in the signal."""
        return tuple(part.imag / STEP for part in self.terms(s + 1j * STEP))

    def vjp(self, s: Array, combine: Callable[..., Array], moving: Sequence[int]) -> dict[int, Array]:
        """The gradient in `values` of the sum of combine(*terms), which is linear in them.

        It is zero but in the `moving` columns.
        """
        bars = {column: np.zeros(self._values[column].shape) for column in self._distributions}
        moving = [column for column in moving if column in bars]
        for j in range(max((len(self._arguments[column]) for column in moving), default=0)):
            stepped = {c: [x + 1j * STEP * (k == j) for k, x in enumerate(xs)] for c, xs in self._arguments.items()}
            slope = combine(*(part.imag / STEP for part in self.terms(s + 0j, stepped)))
            for column in (column for column in moving if j < len(self._arguments[column])):
                bars[column][self._rows[column], j] = slope[self._slices[column]]
        return bars

    def density_vjp(self, s: Array, weights: Array, moving: Sequence[int]) -> dict[int, Array]:
        """Likewise, of the sum of the log densities at signals (n_cell, any) times their `weights`."""
        bars = {column: np.zeros(self._values[column].shape) for column in self._distributions}
        for column in (column for column in moving if column in bars):
            cells, arguments = self._slices[column], [x[:, None] for x in self._arguments[column]]
            distribution = self._distributions[column]
            for j in (j for j, name in enumerate(distribution.arguments) if name not in _DATA):
                stepped = [x + 1j * STEP if k == j else x for k, x in enumerate(arguments)]
                slopes = np.imag(distribution.log_density(self.y[cells, None], s[cells], *stepped)) / STEP
                bars[column][self._rows[column], j] = np.where(weights[cells] != 0, weights[cells] * slopes, 0).sum(1)
        return bars

    def spread(self, values: Array, elsewhere: Any = 0.0) -> Array:
        """From cells to (n_row, n_obs, ...)."""
        out = np.empty((*self.shape, *values.shape[1:]))
        out[...] = elsewhere
        out.reshape(self._data.size, *values.shape[1:])[self.cells] = values
        return out

    def picked(self, by_row: Array) -> Array:
        return by_row.reshape(-1, *by_row.shape[2:])[self.cells]
