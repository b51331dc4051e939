"""A state-space system bound to rows: the filter's arguments, from graph nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pysem.graph.affine import with_columns
from pysem.graph.batch import Batch
from pysem.graph.nodes import Cells, Node, call, zeros
from pysem.graph.program import Program
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel


def with_noise_states(system: System, correlated: np.ndarray) -> System:
    """An equal system whose R is diagonal: the errors of the `correlated` columns become states with no memory.

    Unlike a factorisation of R, this is exact and smooth also where R is singular or indefinite.
    """
    if not len(correlated):
        return system
    n_obs, extra = system.R.shape[0], len(correlated)
    noise: Node = system.R.block(correlated, correlated)
    others = np.eye(n_obs)
    others[correlated, correlated] = 0.0
    return System(
        A=call("block_diag", system.A, zeros(extra, extra)),
        c=call("vstack", system.c, zeros(extra, 1)),
        Q=call("block_diag", system.Q, noise),
        C=call("hstack", system.C, Cells(np.eye(n_obs)[:, correlated])),
        d=system.d,
        R=system.R * Cells(others),
        x0=call("vstack", system.x0, zeros(extra, 1)),
        P0=call("block_diag", system.P0, noise),
    )


def correlated_columns(nonzero: np.ndarray) -> np.ndarray:
    """The columns that have a covariance with another, from R's pattern."""
    return np.flatnonzero((nonzero & ~np.eye(len(nonzero), dtype=bool)).any(axis=0))


class BoundSystem:
    """`system` holds nodes. x0 and P0 are evaluated on `first`, a batch of each series' first row."""

    def __init__(
        self, system: System, batch: Batch, first: Batch, y: np.ndarray, starts: np.ndarray, still: np.ndarray,
        diffuse: np.ndarray,
    ) -> None:  # fmt: skip
        self.system, self.batch, self.first = system, batch, first
        self.program = Program(system[:6], batch)
        self.program.extend(system[6:], first)
        index = np.column_stack([axis.index for axis in self.program.axes[:6]])
        index[still, 0] = -1  # no time passes before these rows
        series = np.column_stack([starts[:-1], starts[1:], *(axis.index for axis in self.program.axes[6:])])
        self.panel = Panel(y, index, series, diffuse.astype(np.int64))

    def of_series(self, series: np.ndarray) -> "BoundSystem":
        """On some adjacent series, with only the slices that those use."""
        panel, edges = self.panel, np.append(self.panel.series[series, 0], self.panel.series[series[-1], 1])
        rows = np.arange(edges[0], edges[-1])
        batches, still = (self.batch.subset(rows), self.first.subset(series)), np.flatnonzero(panel.index[rows, 0] < 0)
        return BoundSystem(self.system, *batches, panel.y[edges[0] : edges[-1]], edges - edges[0], still, panel.diffuse)

    def until(self, stops: np.ndarray) -> Panel:
        """The panel with each series cut off at a row."""
        series = self.panel.series.copy()
        series[:, 1] = stops
        return replace(self.panel, series=series)


class Latent:
    """A term's states, as scores and simulation see them.

    `unknown_states` (n_row, n_state) and `unknown_outputs` (n_row, n_obs) flag what rests on a missing input. `shown`
    picks, from the states, those that `names` names.
    """

    def __init__(
        self, system: System, correlated: np.ndarray, binding: tuple[Any, ...], names: tuple[str, ...],
        shown: np.ndarray, unknown_states: np.ndarray, unknown_outputs: np.ndarray,
    ) -> None:  # fmt: skip
        self._system, self.correlated, self._binding = system, correlated, binding
        self.names, self.shown = names, shown
        self.unknown_states, self.unknown_outputs = unknown_states, unknown_outputs

    def with_effects(self, effects: Mapping[str, int], subject: np.ndarray) -> "Latent":
        """As `GroupLikelihood.with_effects`."""
        batch, first, y, starts, *others = self._binding
        batches = batch.with_effects(effects, subject), first.with_effects(effects, subject[starts[:-1]])
        unknown = self.unknown_states, self.unknown_outputs
        return Latent(self._system, self.correlated, (*batches, y, starts, *others), self.names, self.shown, *unknown)

    @property
    def starts(self) -> np.ndarray:
        """Each series' first row, then the number of rows."""
        return self._binding[3]

    def copied(
        self, series: np.ndarray, effects: Mapping[str, int], units: np.ndarray, linear: Sequence[str]
    ) -> BoundSystem:
        """As `for_filter`, on some series, which may repeat, with effects by unit and a column per `linear` one."""
        batch, first, y, starts, still, diffuse = self._binding
        lengths = np.diff(starts)[series]
        heads = np.concatenate([[0], lengths.cumsum()])
        rows = np.arange(heads[-1]) + np.repeat(starts[series] - heads[:-1], lengths)
        system, variants = with_columns(self.for_filter.system, linear, batch.variants)
        batch = batch.subset(rows).over(batch.table, variants).with_effects(effects, np.repeat(units, lengths))
        first = first.subset(series).over(batch.table, variants).with_effects(effects, units)
        return BoundSystem(system, batch, first, y[rows], heads, heads[:-1][np.isin(starts[series], still)], diffuse)

    @cached_property
    def plain(self) -> BoundSystem:
        """The system as the user wrote it."""
        return BoundSystem(self._system, *self._binding)

    @cached_property
    def for_filter(self) -> BoundSystem:
        """With a diagonal R, and perhaps more states after the user's."""
        if not len(self.correlated):
            return self.plain
        return BoundSystem(with_noise_states(self._system, self.correlated), *self._binding)
