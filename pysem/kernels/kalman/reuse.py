"""Rows that need no covariance recursion of their own, as they can reuse that of a *source* row.

The covariances depend on A, Q, C, R, P0 and on which cells are missing, but not on the data. So the source is the same
row of another series with the same history, or the row at which this series reached its steady state.

In the reverse pass each source gathers the adjoints of its covariances in a slot of `shared` (n_slot + 1, n_obs + n,
n + 1): for each cell those of m and f, and below them that of P.
"""

from typing import NamedTuple

import numpy as np

from pysem.runtime.jit import Size, states, step

Array = np.ndarray

NO_PLAN = np.zeros((2, 0), np.int64)
_LONG_RUN = 24  # rows; in fewer it is not worth looking for a steady state
# In the steady state the filter has forgotten all but this share of an error in x, and so its square of one in P.
_FORGOTTEN, _STILL = 1e-9, 1e-13  # and f changes by no more than this share


class Reuse(NamedTuple):
    """The filter fills in all but the plan. They are zero on entry, and have one entry more than there are rows."""

    plan: Array  # see `plan_of`
    back: Array  # how far back each row's source is
    steady: Array  # whether a row's covariances have settled
    slot: Array  # for each source a number from 1; at the end, how many there are


def _twins(keys: np.ndarray, rows: np.ndarray, heads: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each of the `rows`, series after series, the first of them whose series has had the same keys up to it."""
    place = np.arange(len(rows)) - np.repeat(heads, lengths)
    factors = np.cumprod(np.full(keys.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    code = (keys.view(np.uint64) @ factors) + place.view(np.uint64)
    for shift in (31, 29):
        code = (code ^ (code >> shift)) * factors[0]
    history = np.cumsum(code)
    history -= np.repeat(history[heads] - code[heads], lengths)
    _, first, inverse = np.unique(history, return_index=True, return_inverse=True)
    twin, later = first[inverse], np.flatnonzero(place)
    # By induction, this holds only if no two histories have collided.
    if (keys[twin] == keys).all() and (place[twin] == place).all() and (twin[later - 1] == twin[twin[later] - 1]).all():
        return rows[twin]
    return rows


def plan_of(y: np.ndarray, index: np.ndarray, series: np.ndarray) -> np.ndarray:
    """(2, n_row), for the arrays of `Observations`: the first row with the same covariances as each, and 1 where a row
    repeats the matrices and missing cells of the one before, in a long run of such rows.
    """
    series = series[series[:, 1] > series[:, 0]]
    lengths = series[:, 1] - series[:, 0]
    heads = lengths.cumsum() - lengths
    rows = np.arange(lengths.sum()) + np.repeat(series[:, 0] - heads, lengths)
    missing = np.zeros((len(rows), -(-y.shape[1] // 64) * 64), bool)
    missing[:, : y.shape[1]] = np.isnan(y[rows])
    patterns = np.packbits(missing, axis=1).view(np.int64)
    keys = np.column_stack([index[rows][:, [0, 2, 3, 5]], np.repeat(series[:, 3], lengths), patterns])
    plan = np.stack([np.arange(len(y)), np.zeros(len(y), np.int64)])
    if len(series) > 1:
        plan[0, rows] = _twins(keys, rows, heads, lengths)
    if lengths.max(initial=0) > _LONG_RUN:
        changes = np.append(True, (keys[1:] != keys[:-1]).any(axis=1))
        changes[heads] = True
        run = changes.cumsum()
        plan[1, rows] = ~changes & (np.bincount(run)[run] > _LONG_RUN)
    return plan


@step
def source_row(reuse: Reuse, t: int, previous: int, resolved: bool) -> int:
    """Row t's, which is itself unless it can reuse one. `previous` is that of the row before."""
    source = t
    if reuse.plan.shape[1]:
        if reuse.plan[0, t] < t:
            source = reuse.plan[0, t] - reuse.back[reuse.plan[0, t]]
        elif reuse.plan[1, t] and resolved and reuse.steady[previous]:
            source = previous
    if source != t:
        reuse.back[t] = t - source
        if not reuse.slot[source]:
            reuse.slot[-1] += 1
            reuse.slot[source] = reuse.slot[-1]
    return source


@step
def calm_rows(
    size: Size, y: Array, A: Array, iA: int, C: Array, iC: int, m: Array, f: Array, t: int, n_calm: int,
    prior: Array, probe: Array,
) -> int:  # fmt: skip
    """How many rows up to t look steady. `n_calm` is that for the row before, or -1 at the head of a run.

    P alone cannot show the steady state, as it may stand still while its derivatives grow. So an error in x is
    followed until it is forgotten: `probe` holds its present, next and first value.
    """
    n = states(size)
    if n_calm < 0:
        for i in range(n):
            probe[0, i] = probe[2, i] = (1.0 + np.sqrt(prior[i])) * np.sqrt(i + 2.5)
    n_calm = max(n_calm, 0) + 1
    for i in range(n):
        probe[1, i] = 0.0
        for q in range(n):
            probe[1, i] += A[iA, i, q].real * probe[0, q]
    for col in range(y.shape[1]):
        if not np.isnan(y[t, col]):
            error, variance = 0.0, f[t, col].real
            for i in range(n):
                error += C[iC, col, i].real * probe[1, i]
            for i in range(n):
                probe[1, i] -= m[t, col, i].real * (error / variance)
            if not abs(variance - f[t - 1, col].real) <= _STILL * variance:
                n_calm = 0
    for i in range(n):
        probe[0, i] = probe[1, i]
        if not abs(probe[0, i]) <= _FORGOTTEN * probe[2, i]:
            n_calm = 0
    return n_calm


@step
def hand_on_cell(size: Size, shared: Array, slot: int, col: int, m_bar: Array, f_bar: complex) -> None:
    for i in range(states(size)):
        shared[slot, col, i] += m_bar[i]
    shared[slot, col, states(size)] += f_bar


@step
def collect_cell(size: Size, shared: Array, slot: int, col: int, m_bar: Array) -> complex:
    """Returns the adjoint of f."""
    for i in range(states(size)):
        m_bar[i] += shared[slot, col, i]
    return shared[slot, col, states(size)]


@step
def hand_on_cov(size: Size, shared: Array, slot: int, P_bar: Array) -> None:
    n = states(size)
    for i in range(n):
        for j in range(n):
            shared[slot, shared.shape[1] - n + i, j] += P_bar[i, j]
            P_bar[i, j] = 0.0


@step
def collect_cov(size: Size, shared: Array, slot: int, P_bar: Array) -> None:
    n = states(size)
    for i in range(n):
        for j in range(n):
            P_bar[i, j] += shared[slot, shared.shape[1] - n + i, j]
