"""Whether a model with diffuse states needs the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.likelihood import design_system
from pysem.kernels.kalman.passes import Panel, tapes


def _resolution(panel: Panel, system: System) -> tuple[float, int]:
    """The sum of log f_inf, and the number of diffuse directions that the data resolve."""
    passes = [tape for _, tape in tapes(panel.design, design_system(system))]
    return sum(np.log(tape.f_inf).sum() for tape in passes), sum(int((tape.forced >= 0).sum()) for tape in passes)


def _design(panel: Panel, system: System) -> np.ndarray:
    """(n_row, n_obs) a generic combination of the columns of X, which takes the diffuse states to the data."""
    rows = np.zeros(panel.y.shape)
    noiseless = design_system(system)
    x0 = noiseless.x0.copy()
    x0[0, panel.diffuse, 0] = np.random.default_rng(0).uniform(1, 2, len(panel.diffuse))
    for block, tape in tapes(replace(panel.design, diffuse=panel.diffuse[:0]), noiseless._replace(x0=x0)):
        rows[block.offset : block.offset + len(tape.v)] = -tape.v
    return rows


def needs_marginal(panel: Panel, probes: Sequence[System]) -> bool:
    """Whether parameters can shrink the diffuse states' reach, which drives the diffuse -2LL down without limit.

    They cannot if log f_inf is the same at both probes. Nor can they if the cells whose row of X is fixed already
    resolve every diffuse direction, which makes the answer independent of the order of the columns.
    """
    (first, rank), (second, _) = (_resolution(panel, system) for system in probes)
    if np.isclose(first, second, rtol=1e-9, atol=1e-9):
        return False
    fixed = np.isclose(_design(panel, probes[0]), _design(panel, probes[1]), rtol=1e-10, atol=0)
    return _resolution(replace(panel, y=np.where(fixed, panel.y, np.nan)), probes[0])[1] < rank
