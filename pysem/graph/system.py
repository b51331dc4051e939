"""A linear Gaussian system bound to rows: the Kalman filter's arguments, from graph nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysem.graph.affine import with_columns
from pysem.graph.batch import Batch
from pysem.graph.nodes import Cells, Node, call, zeros
from pysem.graph.program import Program
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel


def _with_noise_states(system: System, correlated: np.ndarray) -> System:
    """An equal system whose R is diagonal: the errors of the `correlated` columns become states with no memory.

    Unlike a factorisation of R, this is exact and smooth also where R is singular or indefinite.
    """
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


def rows_of(starts: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of some series, which may repeat, laid end to end; and the `starts` of the series among those."""
    lengths = np.diff(starts)[series]
    heads = np.concatenate([[0], lengths.cumsum()])
    return np.arange(heads[-1]) + np.repeat(starts[series] - heads[:-1], lengths), heads


@dataclass(frozen=True, eq=False)
class BoundSystem:
    """x0 and P0 are evaluated on `first`, a batch of each series' first row."""

    nodes: System
    batch: Batch
    first: Batch
    y: np.ndarray
    starts: np.ndarray  # each series' first row, then the number of rows
    still: np.ndarray  # the rows before which no time passes
    diffuse: np.ndarray  # states

    @cached_property
    def program(self) -> Program:
        program = Program(self.nodes[:6], self.batch)
        program.extend(self.nodes[6:], self.first)
        return program

    @cached_property
    def panel(self) -> Panel:
        index = np.column_stack([axis.index for axis in self.program.axes[:6]])
        index[self.still, 0] = -1
        series = np.column_stack([self.starts[:-1], self.starts[1:], *(axis.index for axis in self.program.axes[6:])])
        return Panel(self.y, index, series, self.diffuse.astype(np.int64))

    def stacks(self, theta: np.ndarray) -> System:
        return System(*self.program(theta))

    def until(self, stops: np.ndarray, delicate: np.ndarray | None = None) -> Panel:
        """The panel with each series cut off at a row."""
        series = self.panel.series.copy()
        series[:, 1] = stops
        return replace(self.panel, series=series, delicate=delicate)

    def with_noise_states(self, correlated: np.ndarray) -> "BoundSystem":
        """With a diagonal R, and a state after the others for each `correlated` column."""
        return replace(self, nodes=_with_noise_states(self.nodes, correlated)) if len(correlated) else self

    def of_series(self, series: np.ndarray) -> "BoundSystem":
        """On some series, which may repeat, with only the slices that those use."""
        rows, starts = rows_of(self.starts, series)
        batch, first = self.batch.subset(rows), self.first.subset(series)
        still = starts[:-1][np.isin(self.starts[series], self.still)]
        return replace(self, batch=batch, first=first, y=self.y[rows], starts=starts, still=still)

    def with_effects(self, effects: Mapping[str, int], units: np.ndarray, linear: Sequence[str]) -> "BoundSystem":
        """With the `effects` of each row's unit, and a further column of means for each `linear` parameter."""
        (nodes, variants), table = with_columns(self.nodes, linear, self.batch.variants), self.batch.table
        batch = self.batch.over(table, variants).with_effects(effects, units)
        first = self.first.over(table, variants).with_effects(effects, units[self.starts[:-1]])
        return replace(self, nodes=nodes, batch=batch, first=first)
