"""A panel cut into chunks whose tapes are small, for the likelihood and its derivatives.

A chunk is a run of whole series, or a segment of a long one. It reads only its own slices of deep stacks.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pysem.kernels.kalman.passes import Panel
from pysem.kernels.kalman.reuse import plan_of
from pysem.runtime.jit import plain

# In numbers on the tape.
_CHUNK = 80_000  # fits a fast cache, and repays the Python around a kernel
_SHARED = 1_000_000  # with many states a chunk may grow to this, so that its series can share covariances
_LONGEST = 2_000_000  # a series with more is cut into segments of a quarter of that

_ROWS = 1400  # to share among
_SHALLOW = 16  # slices; a stack with no more is read whole

Used = list[np.ndarray | None]  # for each stack, some of its slices, or None for all


class Chunk(NamedTuple):
    """`block` numbers the slices as they stand in `used`."""

    block: Panel
    used: Used
    plan: np.ndarray


Chain = list[Chunk]  # one chunk, or the segments of one series


def chunk_of(panel: Panel, series: np.ndarray, depths: Sequence[int]) -> Chunk:
    """Of adjacent `series`, as rows of `panel.series`."""
    block = panel.block(series)
    used: Used = [None] * len(depths)
    deep = [i for i, depth in enumerate(depths) if depth > _SHALLOW] if len(block.y) < len(panel.y) else []
    if deep:
        block = replace(block, index=block.index.copy())
    for i in deep:
        column = block.index[:, i] if i < 6 else block.series[:, i - 4]
        used[i], local = np.unique(column.clip(0), return_inverse=True)
        column[:] = np.where(column < 0, -1, local)
    return Chunk(block, used, plan_of(block.y, block.index, block.series))


def _segments(panel: Panel, series: np.ndarray, depths: Sequence[int], rows: int) -> Chain:
    """After the first, each starts from the last moments of the one before, as its only slices of x0 and P0."""
    edges = np.linspace(series[0], series[1], -(-(series[1] - series[0]) // rows) + 1).astype(np.int64)
    chain = [chunk_of(panel, np.array([[edges[0], edges[1], *series[2:]]]), depths)]
    later = replace(panel, diffuse=panel.diffuse[:0])
    for first, stop in pairwise(edges[1:]):
        chunk = chunk_of(later, plain(np.array([[first, stop, 0, 0]]), np.int64), (*depths[:6], 1, 1))
        chain.append(chunk._replace(used=[*chunk.used[:6], edges[:0], edges[:0]]))
    return chain


def chains_of(panel: Panel, n: int, depths: tuple[int, ...]) -> list[Chain]:
    """For n states, and stacks of these depths."""
    if (n, depths) not in panel.chunkings:
        per_row = n * (n + 1) + (n + 2) * panel.y.shape[1]
        rows, series = max(_CHUNK // per_row, min(_ROWS, _SHARED // per_row), 1), panel.series
        count = -(-len(panel.y) // rows)
        count += -count % (4 if count > 2 else 1)  # an even share for each thread
        long = (series[:, 1] - series[:, 0]) * per_row > _LONGEST
        bucket = series[:, 0] * count // max(len(panel.y), 1)
        starts = np.flatnonzero((np.diff(bucket) > 0) | long[1:] | long[:-1]) + 1
        panel.chunkings[n, depths] = [
            _segments(panel, run[0], depths, max(_LONGEST // 4 // per_row, 32))
            if long[start]
            else [chunk_of(panel, run, depths)]
            for start, run in zip([0, *starts], np.split(series, starts), strict=True)
        ]
    return panel.chunkings[n, depths]
