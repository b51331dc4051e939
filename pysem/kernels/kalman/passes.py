"""Run the filter and its adjoint over a panel of series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff import dual
from pysem.kernels.kalman.diffuse import diffuse_fwd, diffuse_rev
from pysem.kernels.kalman.filter import filter_fwd, filter_rev
from pysem.kernels.kalman.sharing import NO_PLAN
from pysem.runtime.jit import WIDE, Work, alike, plain

_BLOCK_CELLS = 40_000  # series are filtered in blocks of about this size, so the tape stays small
_ONE = np.ones((1, 1, 1))


class System(NamedTuple):
    """The matrices of filter.py, in the kernel's order: stacks, or whatever stands for them."""

    A: Any
    c: Any
    Q: Any
    C: Any
    d: Any
    R: Any
    x0: Any
    P0: Any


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
    """What a forward pass leaves; filter.py and diffuse.py give the shapes. A single column has no axis."""

    x: np.ndarray
    P: np.ndarray
    m: np.ndarray
    f: np.ndarray
    v: np.ndarray
    forced: np.ndarray
    gains: np.ndarray
    f_inf: np.ndarray
    L_after: np.ndarray
    loans: np.ndarray
    n_holders: int
    failed: int  # -1, or the first cell that has no density; its f is then NaN, and its series is given up


def _sizes(block: Panel, system: System) -> tuple[Work, Any, Any, Any]:
    """The kernels' first arguments. A single column is compiled as such."""
    (_, n, W), dtype = system.c.shape, system.A.dtype
    work = Work(n, (dtype, W > 1), (len(block.y) + block.y.size) * W * (1 if dtype.kind == "f" else 3))
    wide = True if n >= WIDE else None
    return work, (0,) if W == 1 else np.empty(W, np.int8), wide, None if dtype.kind == "V" else wide


def run_filter(block: Panel, system: System, plan: np.ndarray = NO_PLAN) -> FilterTape:
    """One forward pass over a block; `system` has been through `alike`, or holds jets."""
    (n_row, n_obs), (_, n, W), dtype = block.y.shape, system.c.shape, system.A.dtype
    layout, forced, n_diffuse = (block.y, block.index, block.series), block.unforced, len(block.diffuse)
    if n_diffuse:
        shape, forced = (len(block.series), n_diffuse), forced.copy()
        gains, f_inf, after = dual.zeros([(*shape, n), shape, (n_row, n, n_diffuse)], dtype)
        dual.values(f_inf).fill(1.0)
        diffuse_fwd(*layout, block.diffuse, system.A, system.C, forced, gains, f_inf, after)
    else:
        gains = system.A[:0].reshape(len(block.series), 0, n)
        f_inf, after = gains[:, :, 0], gains.reshape(n_row, n, 0)
    x, P, m = dual.empty([(n_row, n, W), (n_row, n, n), (n_row, n_obs, n)], dtype)
    f, v = dual.zeros([(n_row, n_obs), (n_row, n_obs, W)], dtype)
    dual.values(f).fill(1.0)
    loans = np.zeros((3, n_row), np.int64)
    failed, n_holders = filter_fwd(*_sizes(block, system), *layout, forced, gains, *system, x, P, m, f, v, plan, loans)
    x, v = (x[:, :, 0], v[:, :, 0]) if W == 1 else (x, v)
    return FilterTape(x, P, m, f, v, forced, gains, f_inf, after, loans, n_holders, failed)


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
    (n_row, n_obs), (_, n, W), dtype, loans = block.y.shape, system.c.shape, system.A.dtype, tape.loans
    n_holders = tape.n_holders
    gains_bar, owed, x_end = dual.zeros([tape.gains.shape, (n_holders + 2, n_obs + n, n + 1), (n, W)], dtype)
    if end is not None:
        last = -1 - loans[0, -1]
        loans[2, last] = loans[2, last] or n_holders + 1
        owed[loans[2, last], n_obs:, :n] = end[1]
        x_end = end[0]
    filter_rev(
        *_sizes(block, system), block.y, block.index, block.series, tape.forced, tape.gains,
        system.A, system.C, system.x0, system.P0,
        tape.x.reshape(n_row, n, W), tape.P, tape.m, tape.f, tape.v.reshape(n_row, n_obs, W), loans, owed,
        x_end, weights, gains_bar, *bars,
    )  # fmt: skip
    if len(block.diffuse):
        diffuse_rev(
            block.y.shape[1], block.index, block.series, system.A, system.C,
            tape.forced, tape.gains, tape.f_inf, tape.L_after, gains_bar, bars.A, bars.C,
        )  # fmt: skip
