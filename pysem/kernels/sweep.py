"""The filter and its adjoint over all of a panel's pieces: shared, steady, in threads, and checkpointed.

A long series keeps only the moments between its segments, and each segment is filtered again for its reverse pass.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pysem.kernels import jets
from pysem.kernels.kalman import Panel, System, Tape, run_filter, run_reverse
from pysem.kernels.pieces import Chain, Piece, Used, chains_of, piece_of
from pysem.kernels.primitive import Tangents, in_sevens
from pysem.kernels.threads import in_order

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
        return System(*jets.from_tangents(values, moving))

    def chains(self, panel: Panel) -> list[Chain]:
        return chains_of(panel, self.values[0].shape[1], tuple(map(len, self.values)))


def _forward(piece: Piece, stacks: Stacks, start: tuple[np.ndarray, np.ndarray] | None) -> tuple[System, Tape]:
    system = stacks.take(piece.used)
    if start is not None:
        system = system._replace(x0=start[0], P0=start[1])
    return system, run_filter(piece.block, system, piece.plan)


def _last_moments(tape: Tape) -> tuple[np.ndarray, np.ndarray]:
    return tape.x[-1].reshape(1, len(tape.x[-1]), -1).copy(), tape.P[-1 - tape.loans[0, -1]][None].copy()


def _run(
    panel: Panel, stacks: Stacks, read: Callable[[Panel, Tape], Reading], lanes: int | None, chain: Chain
) -> tuple[list[Reading], list[tuple[Used, list[np.ndarray]]]]:
    """A chain's readings and, unless `lanes` is None, each piece's gradient; of jets, only that many lanes."""
    readings, starts = list[Reading](), list[tuple[np.ndarray, np.ndarray] | None]([None])
    for piece in chain:
        system, tape = _forward(piece, stacks, starts[-1])
        if len(chain) > 1 and (tape.forced[:, :-1] < 0).any():  # the diffuse phase outlasts the first segment
            whole = panel.series[panel.series[:, 0].searchsorted(piece.block.offset, "right") - 1]
            return _run(panel, stacks, read, lanes, [piece_of(panel, whole[None], tuple(map(len, stacks.values)))])
        if piece is chain[-1] or tape.failed >= 0:
            break
        starts.append(_last_moments(tape))
        readings.append(read(piece.block, tape))
    gradients, end, last = [], None, (piece.block, tape)
    for piece, start in reversed(list(zip(chain, starts, strict=False)) if lanes is not None else []):
        if end is not None:
            system, tape = _forward(piece, stacks, start)
        bars = System(*jets.zeros([stack.shape for stack in system], system.A.dtype))
        run_reverse(piece.block, system, tape, bars, end=end)
        end = bars.x0[0], bars.P0[0]
        parts = [jets.lanes(bar)[..., :lanes] for bar in bars] if lanes else list(bars)
        parts = parts if start is None else parts[:6]
        gradients.append((piece.used, [part.copy() for part in parts] if len(chain) > 1 else parts))
    return [*readings, read(*last)], gradients


def sweep(
    panel: Panel,
    stacks: Stacks,
    read: Callable[[Panel, Tape], Reading],
    bars: Sequence[np.ndarray] | None = None,
    chains: Sequence[Chain] | None = None,
) -> Iterator[Reading]:
    """read(block, tape) for each piece, or for those of some `chains`. It may overwrite the tape.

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
    lanes = None if bars is None else 0 if stacks.tangents is None else bars[0].shape[-1]
    for readings, gradients in in_order(partial(_run, panel, stacks, read, lanes), chains):
        for used, parts in gradients:
            for bar, slices, part in zip(bars or (), used, parts, strict=False):
                if slices is None:
                    bar += part
                else:
                    bar[slices] += part
        yield from readings


def by_sevens(
    function: Callable[[int, Stacks], Reading],
    values: Sequence[np.ndarray],
    tangents: Tangents,
    chains: Sequence[Chain],
) -> list[Reading]:
    """function(count, stacks) for a jet's directions at a time. They get the threads that a lone chain would idle."""
    groups = [(count, Stacks(values, seven)) for count, seven in in_sevens(tangents)]
    if len(chains) == 1 and chains[0][0].block.y.size > _REPAYS_THREADS:
        return list(in_order(lambda group: function(*group), groups))
    return [function(*group) for group in groups]
