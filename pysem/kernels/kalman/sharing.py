"""Which rows of a panel need no covariance recursion of their own.

The covariances depend on A, Q, C, R, P0 and on which cells are missing, but not on the data.
"""

import numpy as np

NO_PLAN = np.zeros((2, 0), np.int64)
_LONG_RUN = 24  # rows; in fewer it is not worth looking for a steady state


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
    """(2, n_row), for the arguments of filter.py: the first row with the same covariances as each, and 1 where a row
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
