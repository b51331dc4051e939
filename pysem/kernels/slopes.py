"""The derivatives of the filter's prediction errors, whose inner products are the information matrix."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from pysem.kernels import jets
from pysem.kernels.jit import plain
from pysem.kernels.kalman import Panel, Tape
from pysem.kernels.primitive import Tangents, in_sevens
from pysem.kernels.sweep import Stacks, sweep

Part = TypeVar("Part")

_SKETCH = 30_000  # longer vectors are folded to this length, so memory does not grow with rows times parameters
_SAMPLE = 10_000  # cells that give a rough information


def folded(columns: np.ndarray, seed: int = 0) -> np.ndarray:
    """A count sketch of the rows, which keeps rank, and inner products on average."""
    signs = np.random.default_rng(seed).integers(2, size=(len(columns), 1), dtype=np.int8) * 2 - 1
    return _overlaid(np.split(columns * signs, range(_SKETCH, len(columns), _SKETCH)), columns.shape[1])


def short(columns: np.ndarray) -> np.ndarray:
    return columns if len(columns) <= _SKETCH else folded(columns)


def _overlaid(parts: Iterable[np.ndarray], width: int) -> np.ndarray:
    total = np.zeros((_SKETCH, width))
    for part in parts:
        total[: len(part)] += part
    return total


def _slopes(fold: bool, block: Panel, tape: Tape) -> np.ndarray:
    """Harvey (1989, section 3.4.5): the information is the sum of df df' / f^2 + 2 dv dv' / f."""
    f, v = (jets.lanes(part).reshape(-1, 1 + jets.DIRECTIONS) for part in (tape.f, tape.v))
    inverse, out = 1 / f[:, :1], np.empty((2, *f.shape))
    inverse[tape.forced[tape.forced >= 0]] = 0.0
    np.multiply(f, inverse, out=out[0])
    np.multiply(v, np.sqrt(2 * inverse), out=out[1])
    columns = out.reshape(-1, f.shape[1])
    return folded(columns, block.offset) if fold else columns


def sample(parts: Sequence[Part], panels: Sequence[Panel]) -> list[Part]:
    """Evenly spread parts, whose panels are enough for a rough information."""
    count = round(len(parts) * _SAMPLE / max(sum(panel.n_cells for panel in panels), 1))
    count = min(max(count, 1), len(parts))
    return [parts[(2 * at + 1) * len(parts) // (2 * count)] for at in range(count)]


def error_slopes(panel: Panel, values: Sequence[np.ndarray], tangents: Tangents, rough: bool) -> np.ndarray:
    """G (any, n_direction), where G'G is the information; if `rough`, as a sample of the rows suggests it."""
    values = [plain(value) for value in values]
    chains = Stacks(values).chains(panel)
    chains = sample([chain[:1] for chain in chains], [chain[0].block for chain in chains]) if rough else chains
    blocks = [piece.block for chain in chains for piece in chain]
    fold, columns = 2 * sum(block.y.size for block in blocks) > _SKETCH, []
    for count, seven in in_sevens(tangents):
        parts = sweep(panel, Stacks(values, seven), partial(_slopes, fold), chains=chains)
        G = _overlaid(parts, 1 + jets.DIRECTIONS) if fold else np.concatenate(list(parts))
        columns.append(G[:, 1 : 1 + count])
    G, share = np.concatenate(columns, axis=1), sum(block.n_cells for block in blocks) / max(panel.n_cells, 1)
    return G / np.sqrt(share) if 0 < share < 1 else G
