"""The cells that are not Gaussian, as one vector, with their families' values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pysem.autodiff.primitive import STEP
from pysem.families.base import ResponseDistribution

Array = np.ndarray


class Responses:
    """`values[column]` is (n_row, k). Arrays of signals are (n_cell, ...): cell by cell, one column after another."""

    def __init__(
        self, y: Array, distributions: Mapping[int, ResponseDistribution], values: Mapping[int, Array]
    ) -> None:
        self.shape, self._distributions, self._values = y.shape, distributions, values
        self._rows = {column: np.flatnonzero(~np.isnan(y[:, column])) for column in distributions}
        by_column = [rows * y.shape[1] + column for column, rows in self._rows.items()]
        self.cells = np.concatenate([np.zeros(0, int), *by_column])  # their positions in the flattened data
        self.y, ends = y.ravel()[self.cells], np.cumsum([0, *map(len, self._rows.values())])
        self._slices = dict(zip(distributions, map(slice, ends, ends[1:]), strict=True))
        self._arguments = {column: list(values[column][rows].T) for column, rows in self._rows.items()}
        self.concave = all(distribution.concave for distribution in distributions.values())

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
        return self.each(lambda distribution, *args: distribution.terms(*args)[0], s)

    def slopes(self, s: Array) -> tuple[Array, ...]:
        """The derivatives of `terms` in the signal."""
        return tuple(part.imag / STEP for part in self.terms(s + 1j * STEP))

    def vjp(self, s: Array, combine: Callable[..., Array], moving: Sequence[int]) -> dict[int, Array]:
        """The gradient in `values` of the sum of combine(*terms), which is linear in them.

        It is zero but in the `moving` columns.
        """
        bars = {column: np.zeros(values.shape) for column, values in self._values.items()}
        for j in range(max((len(self._arguments[column]) for column in moving), default=0)):
            stepped = {c: [x + 1j * STEP * (k == j) for k, x in enumerate(xs)] for c, xs in self._arguments.items()}
            slope = combine(*(part.imag / STEP for part in self.terms(s + 0j, stepped)))
            for column in (column for column in moving if j < len(self._arguments[column])):
                bars[column][self._rows[column], j] = slope[self._slices[column]]
        return bars

    def spread(self, values: Array, elsewhere: Any = 0.0) -> Array:
        """From cells to (n_row, n_obs, ...)."""
        out = np.empty((*self.shape, *values.shape[1:]))
        out[...] = elsewhere
        out.reshape(-1, *values.shape[1:])[self.cells] = values
        return out

    def picked(self, by_row: Array) -> Array:
        return by_row.reshape(-1, *by_row.shape[2:])[self.cells]
