"""The long-run effects of a subject's traits, as algebras.

A constant input pushes a process at every step, and the pushes add up. Its path is therefore not its effect on the
subject's mean, which is inv(I - A) B, or -inv(A) B in continuous time.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pysem.spec.cells import Cell
from pysem.spec.families import word
from pysem.spec.parts import LONG_RUN, Algebra

Sheet = Mapping[tuple[str, str], Cell]


def _generic(cells: Sheet, rows: Sequence[str], cols: Sequence[str], rng: np.random.Generator) -> np.ndarray:
    """With an unremarkable number in each cell that is not fixed."""
    matrix = np.zeros((len(rows), len(cols)))
    for (row, col), cell in cells.items():
        matrix[rows.index(row), cols.index(col)] = rng.uniform(0.1, 0.3) if cell.free or cell.formula else cell.value
    return matrix


def long_run_effects(
    cells: Mapping[str, Sheet],
    names: tuple[str, str],
    states: Sequence[str],
    inputs: Sequence[str],
    wanted: Collection[tuple[str, str]],
    continuous: bool,
) -> list[Algebra]:
    """For the `wanted` pairs of a state and an input that the dynamics bear on. `names` are those of A and B."""
    rng, (A, B), identity = np.random.default_rng(0), names, np.eye(len(states))
    same_time, lagged = (_generic(cells[matrix], states, states, rng) for matrix in ("Beta", "Phi"))
    pushes, restoring = _generic(cells["Gamma"], states, inputs, rng), identity * (not continuous) - same_time - lagged
    if np.linalg.cond(restoring) > 1e10:  # a unit root has no long run
        return []
    total = np.linalg.solve(restoring, pushes)
    differs = (np.abs(total) > 1e-12) & (continuous | (np.abs(total - pushes) > 1e-12))
    settled = f"-inv({A}) @ {B}" if continuous else f"inv(eye({len(states)}) - {A}) @ {B}"
    return [
        Algebra(f"{LONG_RUN}{word(states[i])}_{word(inputs[j])}", f"({settled})[{i}, {j}]")
        for j, i in np.argwhere(differs.T).tolist()
        if (states[i], inputs[j]) in wanted
    ]
