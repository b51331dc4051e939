"""The -2 log-likelihood of a panel of series, as one autograd primitive."""

import cmath
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import Primitive, Tangents, Vjp, side_by_side
from pysem.kernels.gaussian import LOG_2PI, loss, no_density, prediction_error
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.augmented_filter import DiffuseRegression
from pysem.kernels.kalman.passes import FilterTape, Panel, run_filter, run_reverse, tapes
from pysem.kernels.kalman.sweep import Reading, Stacks, by_batches, sweep
from pysem.runtime.jit import alike


class Errors(NamedTuple):
    """A block's prediction errors and variances (n_row, n_obs), and what its diffuse states add to -2LL (n_row,)."""

    offset: int
    v: np.ndarray
    f: np.ndarray
    diffuse: np.ndarray | None

    def by_row(self) -> np.ndarray:
        shares = prediction_error(self.v, self.f).sum(axis=1)
        return shares if self.diffuse is None else shares + self.diffuse

    def total(self) -> Any:
        return prediction_error(self.v, self.f).sum() + (0.0 if self.diffuse is None else self.diffuse.sum())


def _read(block: Panel, tape: FilterTape) -> Errors:
    if not len(block.diffuse):
        return Errors(block.offset, tape.v, tape.f, None)
    used, extra = tape.forced[:, :-1] >= 0, np.zeros(len(block.y), tape.f.dtype)
    cells = tape.forced[:, :-1][used]
    np.add.at(extra, cells // block.y.shape[1], np.log(tape.f_inf[used]))
    tape.v.flat[cells], tape.f.flat[cells] = 0.0, np.where(np.isnan(tape.f.flat[cells]), np.nan, 1.0)
    return Errors(block.offset, tape.v, tape.f, extra)


def _recursive(block: Panel, system: System, bars: System | None) -> Errors:
    tape = run_filter(block, system)
    if bars is not None:
        run_reverse(block, system, tape, bars)
    return _read(block, tape)


def _by_regression(block: Panel, system: System, bars: System | None) -> Errors:
    regression = DiffuseRegression(block, system)
    if regression.solution is None:
        return _recursive(block, system, bars)
    weights, U, log_det = regression.solution
    if bars is not None:
        regression.add_gradient(weights, U, bars)
    extra, filled = np.zeros(len(block.y), log_det.dtype), block.series[:, 1] > block.series[:, 0]
    extra[block.series[filled, 0]] = log_det[filled]
    v = (regression.tape.v @ weights[block.series_of_rows])[:, :, 0]
    return Errors(block.offset, v, regression.tape.f, extra)


def _reduced(
    panel: Panel, system: System, bars: System | None, reduce: Callable[[Errors], Reading]
) -> Iterator[Reading]:
    ordinary, *delicate = [panel] if panel.delicate is None else panel.parts
    if not delicate or (ordinary.series[:, 1] > ordinary.series[:, 0]).any():
        yield from sweep(ordinary, Stacks(system), lambda block, tape: reduce(_read(block, tape)), bars)
    yield from (reduce(_by_regression(block, system, bars)) for part in delicate for block in part.blocks)


def errors(panel: Panel, stacks: Sequence[np.ndarray], bars: System | None = None) -> list[Errors]:
    """The forward pass and, if there are `bars` to add the gradient to, the reverse one.

    A series with no density has a variance of NaN, and spoils only the slices that it uses.
    """
    return list(_reduced(panel, System(*alike(*stacks)), bars, lambda part: part))


def with_delicate_series(panel: Panel, probes: Sequence[System]) -> Panel:
    """The panel, marked for the regression form if the diffuse recursion loses digits at one of the probes."""
    resolved = np.concatenate([(tape.forced[:, :-1] >= 0).all(axis=1) for _, tape in tapes(panel, probes[0])])
    marked = replace(panel, delicate=resolved)
    for system in probes:
        quick, careful = (sum(part.by_row().sum() for part in errors(one, system)) for one in (panel, marked))
        if np.isfinite(careful) and not abs(quick - careful) < 1e-9 + 1e-11 * abs(careful):
            return marked
    return panel


def _likelihood_rule(panel: Panel, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Vjp]:
    system = System(*alike(*arrays))
    bars = System(*[np.zeros(stack.shape, stack.dtype) for stack in system]) if reverse else None
    total = sum(_reduced(panel, system, bars, Errors.total), panel.n_cells * LOG_2PI)
    return loss(total, bars or ()) if cmath.isfinite(total) else no_density(system)


def design_system(system: System) -> System:
    """The noise-free dynamics under unit measurement error.

    On `Panel.design` its diffuse -2LL is log|X'X| plus the 2 pi terms, where X takes the diffuse states to the data.
    """
    n_obs, n = system.C.shape[1:]
    column, square = np.zeros((1, n, 1)), np.zeros((1, n, n))
    return System(system.A, column, square, system.C, np.zeros((1, n_obs, 1)), np.eye(n_obs)[None], column, square)


def _marginal_rule(panel: Panel, arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Vjp]:
    value, vjp = _likelihood_rule(panel, arrays, reverse)
    design, design_vjp = _likelihood_rule(panel.design, design_system(System(*arrays)), reverse)
    if not (np.isfinite(value) and np.isfinite(design)):
        return no_density(alike(*arrays))
    bars = list(vjp(1.0))
    if reverse:
        for i in (0, 3):  # A and C
            bars[i] = bars[i] - design_vjp(1.0)[i]
    return loss(value - (design - panel.n_cells * LOG_2PI), bars)


def _hvp(panel: Panel, arrays: Sequence[np.ndarray], tangents: Tangents) -> list[np.ndarray]:
    def hvps(count: int, stacks: Stacks) -> list[np.ndarray]:
        out = [np.zeros((*array.shape, 1 + count)) for array in arrays]
        list(sweep(panel, stacks, lambda block, tape: None, out))
        return out

    values = alike(*arrays)
    return side_by_side(by_batches(hvps, values, tangents, Stacks(values).chains(panel)))


def _marginal_hvp(panel: Panel, arrays: Sequence[np.ndarray], tangents: Tangents) -> list[np.ndarray]:
    hvps = _hvp(panel, arrays, tangents)
    shared = [tangent if i in (0, 3) else None for i, tangent in enumerate(tangents)]
    if any(tangent is not None for tangent in shared):
        design = _hvp(panel.design, design_system(System(*arrays)), shared)
        for i in (0, 3):
            hvps[i] -= design[i]
    return hvps


def series_totals(panel: Panel, system: System, bars: System | None) -> np.ndarray:
    """Each series' -2LL less constants. Every series must have a row."""
    by_row = np.zeros(len(panel.y))
    for part in errors(panel, system, bars):
        by_row[part.offset : part.offset + len(part.v)] += part.by_row()
    return np.add.reduceat(by_row, panel.series[:, 0])


def design_correction(panel: Panel, system: System, bars: System | None) -> np.ndarray:
    """Each series' log|X'X|, which the marginal likelihood subtracts. Its gradient is taken off any `bars`."""
    design = design_system(system)
    design_bars = None if bars is None else System(*(np.zeros(stack.shape) for stack in design))
    totals = series_totals(panel.design, design, design_bars)
    if bars is not None and design_bars is not None:
        bars.A[...] -= design_bars.A
        bars.C[...] -= design_bars.C
    return totals


def filter_minus2ll(panel: Panel, marginal: bool = False) -> Primitive:
    """The panel's -2 log-likelihood as a function of a System's stacks; +inf where there is none.

    With diffuse states it is Durbin and Koopman's or, if `marginal`, that less log|X'X| (Francke, Koopman and de Vos
    2010).
    """
    rule, hvp = (_marginal_rule, _marginal_hvp) if marginal else (_likelihood_rule, _hvp)
    return Primitive(rule, panel, hvp if panel.delicate is None else None)
