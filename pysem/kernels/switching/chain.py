"""A hidden Markov chain: the forward and backward recursions, the likeliest path, and a random one.

A *history* is the last few regimes, as the digits of a number in base k with the latest last. Regime j after history h
makes history (h k + j) mod H. A row's density may depend on the history before it; if not, H is k.
"""

from typing import NamedTuple

import numpy as np

from pysem.runtime.jit import kernel

Array = np.ndarray


class MarkovChain(NamedTuple):
    """Independent series laid end to end."""

    starts: Array  # (n_series + 1,)
    moves: Array  # (n_slice, k, k) the probabilities from the row before to a row
    move_slice: Array  # (n_row,)
    first: Array  # (n_slice, k, 1) the probabilities in a first row
    first_slice: Array  # (n_series,)


@kernel
def chain_fwd(chain: MarkovChain, logs: Array, filtered: Array, pairs: Array, shares: Array) -> None:
    """From the rows' log densities `logs` (n_row, 1 or H, k), given the history before them and their regime.

    Fills the probabilities given the rows so far, of each history in `filtered` (n_row, H) and of each earlier one
    with a regime in `pairs` (n_row, H, k). `shares` (n_row,) gets each row's -2LL, or inf.
    """
    starts, moves, move_slice, first, first_slice = chain
    H, k, wide = filtered.shape[1], logs.shape[2], logs.shape[1] > 1
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            top, total = -np.inf, 0.0
            for h in range(H):  # [1] predict
                for j in range(k):
                    if t > starts[s]:
                        prior = filtered[t - 1, h] * moves[move_slice[t], h % k, j]
                    else:
                        prior = first[first_slice[s], j, 0] if h == 0 else 0.0
                    pairs[t, h, j] = prior
                    if prior > 0:
                        top = max(top, logs[t, h if wide else 0, j])
                filtered[t, h] = 0.0
            for j in range(k):  # [2] weigh
                density = np.exp(logs[t, 0, j] - top)
                for h in range(H):
                    if pairs[t, h, j] > 0:
                        pairs[t, h, j] *= np.exp(logs[t, h, j] - top) if wide else density
                    else:
                        pairs[t, h, j] = 0.0
                    total += pairs[t, h, j]
            shares[t] = -2 * (top + np.log(total)) if total > 0 else np.inf
            for h in range(H):
                for j in range(k):
                    pairs[t, h, j] /= total
                    filtered[t, (h * k + j) % H] += pairs[t, h, j]


@kernel
def chain_rev(
    chain: MarkovChain, filtered: Array, pairs: Array, weights: Array, moves_bar: Array, first_bar: Array
) -> None:
    """Make the `pairs` those given the whole series, which are also -1/2 the gradient of its -2LL in `logs`.

    Adds the gradient of the series' -2LL, times their `weights`, to the `_bar`s.
    """
    starts, moves, move_slice, first, first_slice = chain
    H, k = filtered.shape[1], pairs.shape[2]
    later, earlier = np.empty(H), np.empty(H)
    for s in range(len(starts) - 1):
        later[:] = filtered[starts[s + 1] - 1]
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            for h in range(H):
                earlier[h] = 0.0
                for j in range(k):
                    if not pairs[t, h, j] > 0:
                        continue
                    after = (h * k + j) % H  # [2]
                    pairs[t, h, j] = both = pairs[t, h, j] / filtered[t, after] * later[after]
                    earlier[h] += both
                    if t > starts[s]:  # [1]
                        moves_bar[move_slice[t], h % k, j] -= 2 * weights[s] * both / moves[move_slice[t], h % k, j]
                    else:
                        first_bar[first_slice[s], j, 0] -= 2 * weights[s] * both / first[first_slice[s], j, 0]
            later, earlier = earlier, later


@kernel
def likeliest_path(chain: MarkovChain, logs: Array, origins: Array, path: Array) -> None:
    """Viterbi's algorithm. Fills `path` (n_row,), and uses `origins` (n_row, H) for the history before each."""
    starts, moves, move_slice, first, first_slice = chain
    H, k, wide = origins.shape[1], logs.shape[2], logs.shape[1] > 1
    best, before = np.empty(H), np.empty(H)
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            best, before = before, best
            best[:] = -np.inf
            for h in range(H if t > starts[s] else 1):
                for j in range(k):
                    if t > starts[s]:
                        value = before[h] + np.log(moves[move_slice[t], h % k, j])
                    else:
                        value = np.log(first[first_slice[s], j, 0])
                    value += logs[t, h if wide else 0, j]
                    after = (h * k + j) % H
                    if value > best[after]:
                        best[after], origins[t, after] = value, h
        h = int(np.argmax(best))
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            path[t], h = h % k, origins[t, h]


@kernel
def random_path(chain: MarkovChain, uniforms: Array, path: Array) -> None:
    """Fills `path` (n_row,)."""
    starts, moves, move_slice, first, first_slice = chain
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            left, path[t] = uniforms[t], 0
            for j in range(first.shape[1] - 1):
                left -= moves[move_slice[t], path[t - 1], j] if t > starts[s] else first[first_slice[s], j, 0]
                path[t] += left > 0
