"""Run the filter and its adjoint over a panel of series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff import dual
from pysem.kernels.kalman.adjoint import Seeds, filter_rev
from pysem.kernels.kalman.arrays import DiffuseGains, Filtered, Observations, System
from pysem.kernels.kalman.diffuse import diffuse_fwd, diffuse_rev
from pysem.kernels.kalman.filter import filter_fwd
from pysem.kernels.kalman.reuse import NO_PLAN, Reuse
from pysem.runtime.jit import Work, alike, plain

_BLOCK_CELLS = 40_000  # series are filtered in blocks of about this size, so the tape stays small
_ONE = np.ones((1, 1, 1))


@dataclass(frozen=True, eq=False)
class Panel:
    """Independent series laid end to end, and the slice of each stack that every row uses."""

    y: np.ndarray  # (n_row, n_obs)
    index: np.ndarray  # (n_row, 6)
    series: np.ndarray  # (n_series, 4)
    diffuse: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # the diffuse states
    offset: int = 0  # of this block's first row in the whole panel
    delicate: np.ndarray | None = None  # (n_series,) those whose diffuse start needs augmented_filter.py

    @cached_property
    def arrays(self) -> Observations:
        return Observations(self.y, self.index, self.series)

    @cached_property
    def series_of_rows(self) -> np.ndarray:
        return np.searchsorted(self.series[:, 0], np.arange(len(self.y)), side="right") - 1

    @cached_property
    def n_cells(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.y)))

    @cached_property
    def blocks(self) -> list["Panel"]:
        """Runs of whole series, each a panel of its own."""
        bucket = self.series[:, 0] * self.y.shape[1] // _BLOCK_CELLS
        return [self.block(series) for series in np.split(self.series, np.flatnonzero(np.diff(bucket)) + 1)]

    def block(self, series: np.ndarray) -> "Panel":
        """Some adjacent rows of `self.series`, as a panel of their own."""
        first, stop = series[0, 0], series[-1, 1]
        shifted = plain(series - [first, first, 0, 0], np.int64)
        y, index = plain(self.y[first:stop]), plain(self.index[first:stop], np.int64)
        return Panel(y, index, shifted, self.diffuse, int(first))

    @cached_property
    def chunkings(self) -> dict[Any, Any]:
        """Kept for chunks.py."""
        return {}

    @cached_property
    def unforced(self) -> np.ndarray:
        return np.full((len(self.series), len(self.diffuse) + 1), -1, np.int64)

    @cached_property
    def parts(self) -> list["Panel"]:
        """The series that are not delicate, and those that are. In each part the others have no rows."""
        assert self.delicate is not None
        parts = [self.series.copy(), self.series.copy()]
        for series, dropped in zip(parts, (self.delicate, ~self.delicate), strict=True):
            series[dropped, 1] = series[dropped, 0]
        return [replace(self, series=series, delicate=None) for series in parts]

    @cached_property
    def design(self) -> "Panel":
        """The panel with zeros for data, for `design_system`."""
        index = self.index * [1, 0, 0, 1, 0, 0]
        return replace(self, y=self.y * 0.0, index=index, series=self.series * [1, 1, 0, 0])


class FilterTape(NamedTuple):
    """What a forward pass leaves; diffuse.py gives the shapes of its part."""

    filtered: Filtered
    diffuse: DiffuseGains
    f_inf: np.ndarray
    L_after: np.ndarray
    reuse: Reuse
    failed: int  # -1, or the first cell that has no density; its f is then NaN, and its series is given up

    @property
    def f(self) -> np.ndarray:
        return self.filtered.f

    @property
    def v(self) -> np.ndarray:
        """A single column has no axis."""
        return self.filtered.v if self.filtered.v.shape[2] > 1 else self.filtered.v[:, :, 0]

    @property
    def forced(self) -> np.ndarray:
        return self.diffuse.cells

    @property
    def last_source(self) -> int:
        """The row that holds the last row's covariances."""
        return len(self.f) - 1 - self.reuse.back[len(self.f) - 1]


def _sizes(block: Panel, system: System) -> tuple[Work, Any]:
    """The kernels' first arguments. A single column is compiled as such."""
    (_, n, W), dtype = system.c.shape, system.A.dtype
    work = Work(n, (dtype, W > 1), (len(block.y) + block.y.size) * W * (1 if dtype.kind == "f" else 3))
    return work, (0,) if W == 1 else np.empty(W, np.int8)


def run_filter(block: Panel, system: System, plan: np.ndarray = NO_PLAN) -> FilterTape:
    """One forward pass over a block; `system` has been through `alike`, or holds dual numbers."""
    (n_row, n_obs), (_, n, W), dtype = block.y.shape, system.c.shape, system.A.dtype
    forced, n_diffuse = block.unforced, len(block.diffuse)
    if n_diffuse:
        shape, forced = (len(block.series), n_diffuse), forced.copy()
        gains, f_inf, after = dual.zeros([(*shape, n), shape, (n_row, n, n_diffuse)], dtype)
        dual.values(f_inf).fill(1.0)
        diffuse_fwd(*block.arrays, block.diffuse, system.A, system.C, forced, gains, f_inf, after)
    else:
        gains = system.A[:0].reshape(len(block.series), 0, n)
        f_inf, after = gains[:, :, 0], gains.reshape(n_row, n, 0)
    x, P, m = dual.empty([(n_row, n, W), (n_row, n, n), (n_row, n_obs, n)], dtype)
    f, v = dual.zeros([(n_row, n_obs), (n_row, n_obs, W)], dtype)
    dual.values(f).fill(1.0)
    table = np.zeros((3, n_row + 1), np.int64)
    reuse = Reuse(plan, table[0], table[1], table[2])
    out, diffuse = Filtered(x, P, m, f, v), DiffuseGains(forced, gains)
    failed = filter_fwd(*_sizes(block, system), block.arrays, system, diffuse, reuse, out)
    return FilterTape(out, diffuse, f_inf, after, reuse, failed)


def tapes(panel: Panel, stacks: Sequence[np.ndarray]) -> Iterator[tuple[Panel, FilterTape]]:
    """Each block of the panel with its forward pass."""
    system = System(*alike(*stacks))
    for block in panel.blocks:
        yield block, run_filter(block, system)


def run_reverse(
    block: Panel,
    system: System,
    tape: FilterTape,
    bars: System,
    weights: np.ndarray = _ONE,
    end: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Add the block's gradient to `bars`. For one series, `end` may hold the adjoints of its last x and P."""
    n_obs, (_, n, W), slot = block.y.shape[1], system.c.shape, tape.reuse.slot
    shapes = [tape.diffuse.gains.shape, (int(slot[-1]) + 2, n_obs + n, n + 1), (1, n, W)]
    gains_bar, shared, last_x = dual.zeros(shapes, system.A.dtype)
    if end is not None:
        slot[tape.last_source] = slot[tape.last_source] or slot[-1] + 1
        last_x[0], shared[slot[tape.last_source], n_obs:, :n] = end
    forward = block.arrays, system, tape.diffuse, tape.reuse, tape.filtered
    filter_rev(*_sizes(block, system), *forward, Seeds(weights, last_x, shared), bars, gains_bar)
    if len(block.diffuse):
        diffuse = *tape.diffuse, tape.f_inf, tape.L_after
        diffuse_rev(n_obs, block.index, block.series, system.A, system.C, *diffuse, gains_bar, bars.A, bars.C)
