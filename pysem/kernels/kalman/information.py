"""The derivatives of the filter's prediction errors, whose inner products are the information matrix."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pysem.autodiff import dual
from pysem.autodiff.primitive import STEP, Tangents
from pysem.kernels.kalman.passes import FilterTape, Panel
from pysem.kernels.kalman.sweep import Stacks, by_batches, sweep
from pysem.runtime.jit import plain

Part = TypeVar("Part")

_SKETCH = 30_000  # longer vectors are folded to this length, so memory does not grow with rows times parameters
_SAMPLE = 10_000  # cells that give a rough information


def _overlaid(parts: Iterable[np.ndarray], height: int) -> np.ndarray:
    total = np.zeros((height, _SKETCH))
    for part in parts:
        total[:, : part.shape[1]] += part
    return total


def _folded(rows: np.ndarray, seed: int) -> np.ndarray:
    """A count sketch of each row, which keeps rank, and inner products on average."""
    signs = np.random.default_rng(seed).integers(2, size=rows.shape[1], dtype=np.int8) * 2 - 1
    return _overlaid(np.split(rows * signs, range(_SKETCH, rows.shape[1], _SKETCH), axis=1), len(rows))


def short(rows: np.ndarray) -> np.ndarray:
    return rows if rows.shape[1] <= _SKETCH else _folded(rows, 0)


def joined(parts: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _slopes(count: int, fold: bool, block: Panel, tape: FilterTape) -> np.ndarray:
    """Harvey (1989, section 3.4.5): the information is the sum of df df' / f^2 + 2 dv dv' / f."""
    f, v = (dual.components(part).reshape(-1, 1 + dual.DIRECTIONS).T for part in (tape.f, tape.v))
    inverse, out = 1 / f[0], np.empty((count, 2 * block.y.size))
    inverse[tape.forced[tape.forced >= 0]] = 0.0
    np.multiply(f[1 : 1 + count], inverse, out=out[:, : block.y.size])
    np.multiply(v[1 : 1 + count], np.sqrt(2 * inverse), out=out[:, block.y.size :])
    return _folded(out, block.offset) if fold else out


def sensitivities(errors: Iterable[Any]) -> np.ndarray:
    """The same for one direction, from the blocks' `Errors` under a complex step."""
    parts = [part for _, v, f, _ in errors for part in (f.imag / f.real, v.imag * np.sqrt(2 / f.real))]
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)]) / STEP


def sample(parts: Sequence[Part], panels: Sequence[Panel]) -> list[Part]:
    """Evenly spread parts, whose panels are enough for a rough information."""
    count = round(len(parts) * _SAMPLE / max(sum(panel.n_cells for panel in panels), 1))
    count = min(max(count, 1), len(parts))
    return [parts[(2 * i + 1) * len(parts) // (2 * count)] for i in range(count)]


def error_slopes(panel: Panel, values: Sequence[np.ndarray], tangents: Tangents, rough: bool) -> np.ndarray:
    """G (n_direction, any), where G G' is the information; if `rough`, as a sample of the rows suggests it."""
    values = [plain(value) for value in values]
    chains = Stacks(values).chains(panel)
    chains = sample([chain[:1] for chain in chains], [chain[0].block for chain in chains]) if rough else chains
    blocks = [chunk.block for chain in chains for chunk in chain]
    fold = 2 * sum(block.y.size for block in blocks) > _SKETCH

    def rows(count: int, stacks: Stacks) -> np.ndarray:
        parts = sweep(panel, stacks, partial(_slopes, count, fold), chains=chains)
        return _overlaid(parts, count) if fold else joined(list(parts), 1)

    G, share = (
        joined(by_batches(rows, values, tangents, chains)),
        sum(b.n_cells for b in blocks) / max(panel.n_cells, 1),
    )
    return np.multiply(G, share**-0.5, out=G) if 0 < share < 1 else G
