"""The filter and its adjoint over all of a panel's chunks: shared, steady, in threads, and checkpointed.

A long series keeps only the moments between its segments, and each segment is filtered again for its reverse pass.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pysem.autodiff import dual
from pysem.autodiff.primitive import Tangents, in_batches
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.chunks import Chain, Chunk, Used, chains_of, chunk_of
from pysem.kernels.kalman.passes import FilterTape, Panel, run_filter, run_reverse
from pysem.runtime.threads import in_order

Reading = TypeVar("Reading")

_REPAYS_THREADS = 5000  # cells


class Stacks(NamedTuple):
    """A System's stacks, real or complex; or real, with `tangents` (at most 7, ...) for those that have any."""

    values: Sequence[np.ndarray]
    tangents: Sequence[np.ndarray | None] | None = None

    def take(self, used: Used) -> System:
        values = [stack if kept is None else stack[kept] for stack, kept in zip(self.values, used, strict=True)]
        if self.tangents is None:
            return System(*values)
        moving = [t if t is None or kept is None else t[:, kept] for t, kept in zip(self.tangents, used, strict=True)]
        return System(*dual.from_tangents(values, moving))

    def chains(self, panel: Panel) -> list[Chain]:
        return chains_of(panel, self.values[0].shape[1], tuple(map(len, self.values)))


def _forward(chunk: Chunk, stacks: Stacks, start: tuple[np.ndarray, np.ndarray] | None) -> tuple[System, FilterTape]:
    system = stacks.take(chunk.used)
    if start is not None:
        system = system._replace(x0=start[0], P0=start[1])
    return system, run_filter(chunk.block, system, chunk.plan)


def _last_moments(tape: FilterTape) -> tuple[np.ndarray, np.ndarray]:
    return tape.filtered.x[-1:].copy(), tape.filtered.P[tape.last_source][None].copy()


def _run(
    panel: Panel, stacks: Stacks, read: Callable[[Panel, FilterTape], Reading], n_kept: int | None, chain: Chain
) -> tuple[list[Reading], list[tuple[Used, list[np.ndarray]]]]:
    """A chain's readings and, unless `n_kept` is None, each chunk's gradient; of duals, that many directions."""
    readings, starts = list[Reading](), list[tuple[np.ndarray, np.ndarray] | None]([None])
    for chunk in chain:
        system, tape = _forward(chunk, stacks, starts[-1])
        if len(chain) > 1 and (tape.forced[:, :-1] < 0).any():  # the diffuse phase outlasts the first segment
            whole = panel.series[panel.series[:, 0].searchsorted(chunk.block.offset, "right") - 1]
            return _run(panel, stacks, read, n_kept, [chunk_of(panel, whole[None], tuple(map(len, stacks.values)))])
        if chunk is chain[-1] or tape.failed >= 0:
            break
        starts.append(_last_moments(tape))
        readings.append(read(chunk.block, tape))
    gradients, end, last = [], None, (chunk.block, tape)
    for chunk, start in reversed(list(zip(chain, starts, strict=False)) if n_kept is not None else []):
        if end is not None:
            system, tape = _forward(chunk, stacks, start)
        bars = System(*dual.zeros([stack.shape for stack in system], system.A.dtype))
        run_reverse(chunk.block, system, tape, bars, end=end)
        end = bars.x0[0], bars.P0[0]
        parts = [dual.components(bar)[..., :n_kept] for bar in bars] if n_kept else list(bars)
        parts = parts if start is None else parts[:6]
        gradients.append((chunk.used, [part.copy() for part in parts] if len(chain) > 1 else parts))
    return [*readings, read(*last)], gradients


def sweep(
    panel: Panel,
    stacks: Stacks,
    read: Callable[[Panel, FilterTape], Reading],
    bars: Sequence[np.ndarray] | None = None,
    chains: Sequence[Chain] | None = None,
) -> Iterator[Reading]:
    """read(block, tape) for each chunk, or for those of some `chains`. It may overwrite the tape.

    The gradient is added to any `bars`. With tangents these have a last axis, for it and its derivatives.
    """
    chains = stacks.chains(panel) if chains is None else chains
    if stacks.tangents is None and len(chains) == len(chains[0]) == 1 and len(chains[0][0].block.y) == len(panel.y):
        (block, _, plan), system = chains[0][0], System(*stacks.values)  # in small models what follows is a tenth
        tape = run_filter(block, system, plan)
        if bars is not None:
            run_reverse(block, system, tape, System(*bars))
        yield read(block, tape)
        return
    n_kept = None if bars is None else 0 if stacks.tangents is None else bars[0].shape[-1]
    for readings, gradients in in_order(partial(_run, panel, stacks, read, n_kept), chains):
        for used, parts in gradients:
            for bar, slices, part in zip(bars or (), used, parts, strict=False):
                if slices is None:
                    bar += part
                else:
                    bar[slices] += part
        yield from readings


def by_batches(
    function: Callable[[int, Stacks], Reading],
    values: Sequence[np.ndarray],
    tangents: Tangents,
    chains: Sequence[Chain],
) -> list[Reading]:
    """function(count, stacks) for a dual's directions at a time. They get the threads that a lone chain would idle."""
    groups = [(count, Stacks(values, batch)) for count, batch in in_batches(tangents)]
    if len(chains) == 1 and chains[0][0].block.y.size > _REPAYS_THREADS:
        return list(in_order(lambda group: function(*group), groups))
    return [function(*group) for group in groups]
