"""Run the filter over a panel of series: the -2 log-likelihood as one autograd primitive, and the tape behind it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.kernels.diffuse import diffuse_fwd, diffuse_rev
from pysem.kernels.filter import filter_fwd, filter_rev
from pysem.kernels.gaussian import LOG_2PI, loss, no_density, prediction_error
from pysem.kernels.jit import alike, plain
from pysem.kernels.primitive import Primitive, Pullback

_BLOCK_CELLS = 40_000  # series are filtered in blocks of about this size, so the tape stays small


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
    def design(self) -> "Panel":
        """The panel with zeros for data, for `design_system`."""
        index = self.index * [1, 0, 0, 1, 0, 0]
        return replace(self, y=self.y * 0.0, index=index, series=self.series * [1, 1, 0, 0])


class Tape(NamedTuple):
    """What a forward pass leaves; filter.py and diffuse.py give the shapes."""

    x: np.ndarray
    P: np.ndarray
    m: np.ndarray
    f: np.ndarray
    v: np.ndarray
    forced: np.ndarray
    gains: np.ndarray
    f_inf: np.ndarray
    L_before: np.ndarray
    L_after: np.ndarray
    failed: int  # -1, or the first cell that has no density

    def errors(self, diffuse: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's prediction error and variance. A diffuse cell has 0 and f_inf, or counts as missing."""
        if not self.f_inf.size:
            return self.v, self.f
        v, f, used = self.v.copy(), self.f.copy(), self.forced[:, :-1] >= 0
        cells = self.forced[:, :-1][used]
        v.flat[cells], f.flat[cells] = 0.0, self.f_inf[used] if diffuse else 1.0
        return v, f


def run_filter(block: Panel, system: System) -> Tape:
    """One forward pass over a block; `system` has been through `alike`."""
    (n_row, n_obs), n, dtype = block.y.shape, system.A.shape[1], system.A.dtype
    n_series, n_diffuse = len(block.series), len(block.diffuse)
    forced = np.full((n_series, n_diffuse + 1), -1, np.int64)
    gains, f_inf = np.zeros((n_series, n_diffuse, n), dtype), np.ones((n_series, n_diffuse), dtype)
    before, after = np.zeros((n_row, n, n_diffuse), dtype), np.zeros((n_row, n, n_diffuse), dtype)
    layout = (block.y, block.index, block.series)
    if n_diffuse:
        diffuse_fwd(*layout, block.diffuse, system.A, system.C, forced, gains, f_inf, before, after)
    x, P, m = np.empty((n_row, n), dtype), np.empty((n_row, n, n), dtype), np.empty((n_row, n_obs, n), dtype)
    f, v = np.ones((n_row, n_obs), dtype), np.zeros((n_row, n_obs), dtype)
    failed = filter_fwd(*layout, forced, gains, *system, x, P, m, f, v)
    return Tape(x, P, m, f, v, forced, gains, f_inf, before, after, failed)


def tapes(panel: Panel, stacks: Sequence[np.ndarray]) -> Iterator[tuple[Panel, Tape]]:
    """Each block of the panel with its forward pass."""
    system = System(*alike(*stacks))
    for block in panel.blocks:
        yield block, run_filter(block, system)


def _reverse(block: Panel, system: System, tape: Tape, bars: System) -> None:
    gains_bar = np.zeros_like(tape.gains)
    filter_rev(
        block.y, block.index, block.series, tape.forced, tape.gains, system.A, system.C, system.x0, system.P0,
        tape.x, tape.P, tape.m, tape.f, tape.v, gains_bar, *bars,
    )  # fmt: skip
    if len(block.diffuse):
        diffuse_rev(
            block.y.shape[1], block.index, block.series, system.A, system.C,
            tape.forced, tape.gains, tape.f_inf, tape.L_after, gains_bar, bars.A, bars.C,
        )  # fmt: skip


def _likelihood_rule(panel: Panel, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Pullback]:
    system = System(*alike(*arrays))
    bars = [np.zeros(stack.shape, stack.dtype) for stack in system] if reverse else []
    total = panel.n_cells * LOG_2PI
    for block, tape in tapes(panel, system):
        if tape.failed >= 0:
            return no_density(system)
        total += prediction_error(*tape.errors()).sum()
        if reverse:
            _reverse(block, system, tape, System(*bars))
    return loss(total, bars) if np.isfinite(total) else no_density(system)


def design_system(system: System) -> System:
    """The noise-free dynamics under unit measurement error.

    On `Panel.design` its diffuse -2LL is log|X'X| plus the 2 pi terms, where X takes the diffuse states to the data.
    """
    n_obs, n = system.C.shape[1:]
    column, square = np.zeros((1, n, 1)), np.zeros((1, n, n))
    return System(system.A, column, square, system.C, np.zeros((1, n_obs, 1)), np.eye(n_obs)[None], column, square)


def _marginal_rule(panel: Panel, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Pullback]:
    value, pullback = _likelihood_rule(panel, arrays, reverse)
    design, design_pullback = _likelihood_rule(panel.design, design_system(System(*arrays)), reverse)
    if not (np.isfinite(value) and np.isfinite(design)):
        return no_density(alike(*arrays))
    bars = list(pullback(1.0))
    for at in (0, 3) if reverse else ():  # A and C
        bars[at] = bars[at] - design_pullback(1.0)[at]
    return loss(value - (design - panel.n_cells * LOG_2PI), bars)


def filter_minus2ll(panel: Panel, marginal: bool = False) -> Primitive:
    """The panel's -2 log-likelihood as a function of a System's stacks; +inf where there is none.

    With diffuse states it is Durbin and Koopman's or, if `marginal`, that less log|X'X| (Francke, Koopman and de Vos
    2010).
    """
    return Primitive(_marginal_rule if marginal else _likelihood_rule, panel)
