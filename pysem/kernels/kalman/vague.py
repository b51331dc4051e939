"""A start whose covariance dwarfs the noise, as a regression with a prior.

The filter subtracts numbers of the size of P0 to get ones of the size of the noise, and the smoother then multiplies
what is left by P0 again. Here the filter starts from a small share of P0 instead. The rest is the prior of a shift of
the first state, on which the prediction errors are regressed as in augmented_filter.py.
"""

import numpy as np

from pysem.kernels.gaussian import covariance_root
from pysem.kernels.kalman.augmented_filter import respond
from pysem.kernels.kalman.passes import FilterTape, Panel, System, run_filter

_VAGUE = 1e8  # the ratio of a column's prediction variances, from which half the digits are gone


def spread_of_variances(block: Panel, tape: FilterTape) -> float:
    """The largest ratio of two prediction variances; within a column, so that units do not matter."""
    seen = ~np.isnan(block.y)
    return float((tape.f.max(axis=0, where=seen, initial=0.0) / tape.f.min(axis=0, where=seen, initial=np.inf)).max())


class VagueStart:
    """The first state is shifted, given the data, by `shift` (n_series, n, 1) plus `root` times a normal vector."""

    def __init__(self, block: Panel, system: System, root: np.ndarray, share: float) -> None:
        self.system = system._replace(P0=share * system.P0)
        self.tape = tape = run_filter(block, self.system)
        (n_row, n_obs), n, heads = block.y.shape, system.A.shape[1], block.series[:, 0]
        self.series = np.searchsorted(heads, np.arange(n_row), side="right") - 1  # by row
        self.X, self.V = np.zeros((n_row, n, n)), np.zeros((n_row, n_obs, n))
        if tape.failed >= 0:
            return
        respond(block.y, block.index, block.series, np.arange(n), system.A, system.C, tape.m, tape.f, self.X, self.V)
        step = block.index[heads, 0]
        prior = np.sqrt(1 - share) * root[block.series[:, 3]]
        prior = np.where(step[:, None, None] >= 0, system.A[step] @ prior, prior)  # at the first row
        rows = np.concatenate([self.V @ prior[self.series], tape.v[:, :, None]], axis=2) / np.sqrt(tape.f)[:, :, None]
        # By QR, since the normal equations would square the ratio of the sizes.
        pieces = (np.vstack([part.reshape(-1, n + 1), np.eye(n, n + 1)]) for part in np.split(rows, heads[1:]))
        R = np.array([np.linalg.qr(piece, mode="r") for piece in pieces])
        self.root = prior @ np.linalg.inv(R[:, :n, :n])  # of the shift's covariance, given the data
        self.shift = self.root @ R[:, :n, n:]
        log_det = 2 * np.log(np.abs(np.diagonal(R[:, :n, :n], axis1=1, axis2=2))).sum()
        self.minus2ll = float(np.log(tape.f).sum() + (R[:, n, n] ** 2).sum() + log_det)  # less its constant


def vague_start(block: Panel, system: System, tape: FilterTape) -> VagueStart | None:
    """None unless the plain filter's `tape` shows the need. A single state loses no digits."""
    if len(block.diffuse) or system.A.shape[1] < 2 or tape.failed >= 0:
        return None
    if not (ratio := spread_of_variances(block, tape)) > _VAGUE or (root := covariance_root(system.P0)) is None:
        return None
    found = VagueStart(block, system, root, 1 / ratio)
    return found if found.tape.failed < 0 else None
