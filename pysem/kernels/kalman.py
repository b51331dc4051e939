"""Run the filter and its adjoint over a panel of series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.kernels.diffuse import diffuse_fwd, diffuse_rev
from pysem.kernels.filter import filter_fwd, filter_rev
from pysem.kernels.jit import Work, alike, plain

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
    delicate: np.ndarray | None = None  # (n_series,) those whose diffuse start needs regression.py

    @cached_property
    def n_cells(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.y)))

    @cached_property
    def blocks(self) -> list["Panel"]:
        """Runs of whole series, each a panel of its own."""
        bucket = self.series[:, 0] * self.y.shape[1] // _BLOCK_CELLS
        blocks = []
        for series in np.split(self.series, np.flatnonzero(np.diff(bucket)) + 1):
            first, stop = series[0, 0], series[-1, 1]
            shifted = plain(series - [first, first, 0, 0], np.int64)
            y, index = plain(self.y[first:stop]), plain(self.index[first:stop], np.int64)
            blocks.append(Panel(y, index, shifted, self.diffuse, int(first)))
        return blocks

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


class Tape(NamedTuple):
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
    failed: int  # -1, or the first cell that has no density; its f is then NaN, and its series is given up


def _sizes(block: Panel, system: System) -> tuple[Work, Any]:
    """A single column is compiled as such."""
    n, W = system.c.shape[1:]
    return Work(n, (system.A.dtype, W > 1), len(block.y) * W), (0,) if W == 1 else np.empty(W, np.int8)


def run_filter(block: Panel, system: System) -> Tape:
    """One forward pass over a block; `system` has been through `alike`."""
    (n_row, n_obs), n, dtype = block.y.shape, system.A.shape[1], system.A.dtype
    n_series, n_diffuse = len(block.series), len(block.diffuse)
    forced = np.full((n_series, n_diffuse + 1), -1, np.int64)
    gains, f_inf = np.zeros((n_series, n_diffuse, n), dtype), np.ones((n_series, n_diffuse), dtype)
    after = np.zeros((n_row, n, n_diffuse), dtype)
    layout = (block.y, block.index, block.series)
    if n_diffuse:
        diffuse_fwd(*layout, block.diffuse, system.A, system.C, forced, gains, f_inf, after)
    W = system.c.shape[2]
    x, P, m = np.empty((n_row, n, W), dtype), np.empty((n_row, n, n), dtype), np.empty((n_row, n_obs, n), dtype)
    f, v = np.ones((n_row, n_obs), dtype), np.zeros((n_row, n_obs, W), dtype)
    failed = filter_fwd(*_sizes(block, system), *layout, forced, gains, *system, x, P, m, f, v)
    x, v = (x[:, :, 0], v[:, :, 0]) if W == 1 else (x, v)
    return Tape(x, P, m, f, v, forced, gains, f_inf, after, failed)


def tapes(panel: Panel, stacks: Sequence[np.ndarray]) -> Iterator[tuple[Panel, Tape]]:
    """Each block of the panel with its forward pass."""
    system = System(*alike(*stacks))
    for block in panel.blocks:
        yield block, run_filter(block, system)


def run_reverse(block: Panel, system: System, tape: Tape, bars: System, weights: np.ndarray = _ONE) -> None:
    """Add the block's gradient to `bars`."""
    gains_bar = np.zeros_like(tape.gains)
    x, v = (part.reshape(*part.shape[:2], system.c.shape[2]) for part in (tape.x, tape.v))
    filter_rev(
        *_sizes(block, system), block.y, block.index, block.series, tape.forced, tape.gains,
        system.A, system.C, system.x0, system.P0, x, tape.P, tape.m, tape.f, v, weights, gains_bar, *bars,
    )  # fmt: skip
    if len(block.diffuse):
        diffuse_rev(
            block.y.shape[1], block.index, block.series, system.A, system.C,
            tape.forced, tape.gains, tape.f_inf, tape.L_after, gains_bar, bars.A, bars.C,
        )  # fmt: skip
