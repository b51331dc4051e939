"""Run the chain's recursions and the switching filter."""

from functools import cache
from typing import NamedTuple

import numpy as np

from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.switching.adjoint import HistoryBars, switching_rev
from pysem.kernels.switching.chain import MarkovChain, chain_fwd, chain_rev, likeliest_path
from pysem.kernels.switching.filter import DiffuseCells, Histories, PairSteps, switching_fwd
from pysem.runtime.jit import Work, plain

Array = np.ndarray


class ChainPass(NamedTuple):
    """A forward pass; see `chain_fwd`."""

    chain: MarkovChain
    logs: Array
    filtered: Array
    pairs: Array
    shares: Array

    @staticmethod
    def of(chain: MarkovChain, logs: Array) -> "ChainPass":
        (n_row, H, k), logs = logs.shape, plain(logs)
        out = np.empty((n_row, max(H, k))), np.empty((n_row, max(H, k), k)), np.empty(n_row)
        chain_fwd(chain, logs, *out)
        return ChainPass(chain, logs, *out)

    def smoothed(self, weights: Array | None = None) -> tuple[Array, Array, Array]:
        """The pairs given each whole series, and the gradients in the chain's moves and first probabilities."""
        out = self.pairs.copy(), np.zeros(self.chain.moves.shape), np.zeros(self.chain.first.shape)
        weights = np.ones(len(self.chain.first_slice)) if weights is None else plain(weights)
        chain_rev(self.chain, self.filtered, out[0], weights, *out[1:])
        return out

    def predicted(self) -> Array:
        """The pairs given the rows before."""
        (starts, moves, move_slice, first, first_slice), (H, k) = self.chain, self.pairs.shape[1:]
        pairs = np.roll(self.filtered, 1, axis=0)[:, :, None] * moves[move_slice][:, np.arange(H) % k]
        pairs[starts[:-1]] = 0.0
        pairs[starts[:-1], 0] = first[first_slice, :, 0]
        return pairs

    def path(self) -> Array:
        path = np.empty(len(self.logs), np.int64)
        likeliest_path(self.chain, self.logs, np.zeros(self.filtered.shape, np.int64), path)
        return path


@cache
def _steps(k: int, H: int) -> Array:
    """See `Histories`."""
    h = np.arange(H, dtype=np.int64)[:, None]
    return np.hstack([(h * k + np.arange(k)) % H, h % k, h // k])


class SwitchingPass:
    """A forward pass with histories of this `depth`. Where a series has no density, its `shares` hold an inf."""

    def __init__(
        self, data: Observations, system: System, chain: MarkovChain, diffuse: DiffuseCells, offsets: Array, depth: int
    ) -> None:
        (n_row, n_obs), n, k, layers = data.y.shape, system.A.shape[2], offsets.shape[1], 1 + diffuse.states.any()
        H, square = k**depth, (layers, n, n)
        self.arguments, self._size = (data, system, chain, diffuse), Work(n, "switching", 4 * H * k * data.y.size)
        shapes = [(), (n,), square, (k,), (k,)]
        by_history = (np.zeros((n_row, H, *shape)) for shape in shapes)
        self.out = Histories._make([*by_history, np.zeros(n_row), _steps(k, H)])
        shapes = [(n_obs + 2, n), (n_obs + 2, *square), (n_obs, layers, n), (n_obs, layers), (n_obs,), square]
        self._steps = PairSteps(*map(np.zeros, shapes))
        every_pair = np.empty((H, k, n)), np.empty((H, k, *square))
        switching_fwd(self._size, *self.arguments, offsets, self.out, self._steps, *every_pair)

    @property
    def regimes(self) -> ChainPass:
        return ChainPass(self.arguments[2], self.out.logs, self.out.probability, self.out.pairs, self.out.shares)

    def reverse(self, weights: Array) -> tuple[System, Array, Array]:
        """The gradients in the system, and in the chain's moves and first probabilities."""
        _, system, chain, _ = self.arguments
        room = HistoryBars(*(np.empty((2, *part.shape[1:])) for part in self.out[:3]))
        bars = System(*(np.zeros(x.shape) for x in system)), np.zeros(chain.moves.shape), np.zeros(chain.first.shape)
        switching_rev(self._size, *self.arguments, self.out, plain(weights), self._steps, room, *bars)
        return bars
