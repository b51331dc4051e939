"""What the inputs were before each series' first row, as far as their own values tell.

They are run backwards in time by a vector autoregression with a level for each subject,
z[t] = level + weights z[t+1] + noise. It continues a trend or a cycle exactly, as those have no noise.
"""

from typing import NamedTuple

import numpy as np

from pysem.data.rows import Rows

_EXACT = 1e-10  # a residual variance, of inputs with variance 1
_MANY_SERIES = 10  # a first value that so many series share is by design
_LONG_BASELINE = 5  # and so is one that lasts so many rows
_FEWEST_PAIRS = 20  # of successive rows, to learn from how an input varies at random
_RATIOS = np.append(0.0, np.geomspace(1e-3, 1e3, 61))  # of the levels' variance to the noise's
_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 0.93, 1.0])  # quantiles that part the intervals into classes


class Backcast(NamedTuple):
    """Of the k inputs at `moving`; the others are held at their first values. All is in units of `sd`."""

    moving: np.ndarray  # (k,)
    mean: np.ndarray  # (k,) in their own units, like `sd`
    sd: np.ndarray  # (k,)
    weights: np.ndarray  # (k, k)
    noise: np.ndarray  # (k, k)
    level_cov: np.ndarray  # (k, k) of what a subject's rows leave unknown of its level
    first: np.ndarray  # (n_series, k) not centred
    change: np.ndarray  # (n_series, k) expected, from the first row to the one before
    intervals: np.ndarray  # typical times between rows
    shares: np.ndarray  # how often each occurs


class _Regression(NamedTuple):
    slopes: np.ndarray  # (n_regressor,)
    levels: np.ndarray  # (n_subject,) given their rows
    level_variance: float  # what remains of it, on average
    noise_variance: float


def _random_intercept(X: np.ndarray, y: np.ndarray, subject: np.ndarray, n_subject: int) -> _Regression:
    """By maximum likelihood, over a grid of variance ratios."""
    Z, sizes = np.column_stack([X, y]), np.bincount(subject, minlength=n_subject)
    means = np.column_stack([np.bincount(subject, column, n_subject) for column in Z.T]) / sizes.clip(1)[:, None]
    within, inflation = Z - means[subject], 1 + _RATIOS[:, None] * sizes
    scatter = within.T @ within + np.array([means.T * weight @ means for weight in sizes / inflation])
    slopes = (np.linalg.pinv(scatter[:, :-1, :-1], rtol=1e-12, hermitian=True) @ scatter[:, :-1, -1:])[:, :, 0]
    squares = scatter[:, -1, -1] - (slopes * scatter[:, :-1, -1]).sum(axis=1)
    criterion = len(y) * np.log(squares.clip(_EXACT * len(y))) + np.log(inflation).sum(axis=1)
    best = int(criterion.argmin())
    exact, ratio = squares[best] < _EXACT * len(y), _RATIOS[best]
    noise = 0.0 if exact else squares[best] / max(len(y) - np.linalg.matrix_rank(scatter[0, :-1, :-1], rtol=1e-12), 1)
    levels = ratio * sizes / inflation[best] * (means[:, -1] - means[:, :-1] @ slopes[best])
    return _Regression(slopes[best], levels, noise * float(np.mean(ratio / inflation[best][sizes > 0])), noise)


def _not_explosive(weights: np.ndarray, noisy: np.ndarray) -> np.ndarray:
    """The repeated unit root of a polynomial trend is computed only roughly, so exact rows have a margin."""
    weights, block = weights.copy(), np.ix_(noisy, noisy)
    weights[block] /= np.abs(np.linalg.eigvals(weights[block])).max(initial=1.0)
    radius = np.abs(np.linalg.eigvals(weights)).max()
    return weights / radius if radius > 1.01 else weights


def _typical_intervals(intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of a few classes, and their shares."""
    if np.ptp(intervals) <= 1e-6 * intervals.max():
        return intervals[:1], np.ones(1)
    edges = np.unique(np.round(_SHARES * len(intervals)).astype(int))
    return np.add.reduceat(np.sort(intervals), edges[:-1]) / np.diff(edges), np.diff(edges) / len(intervals)


def _fitted(rows: Rows, values: np.ndarray, moving: np.ndarray, earlier: np.ndarray) -> Backcast:
    """From the pairs of rows that begin at `earlier`."""
    paired = values[np.union1d(earlier, earlier + 1)]
    mean, sd, k = paired.mean(axis=0), paired.std(axis=0), len(moving)
    z = np.nan_to_num((values - mean) / np.where(sd > 1e-12 * np.abs(mean), sd, np.inf))
    heads, series = rows.starts[:-1], rows.series[earlier]
    whose = np.unique(rows.table.subject[rows.source[heads]], return_inverse=True)[1]  # by series
    # The last row starts the backward series, so the level is conditioned on it (Wooldridge 2005).
    final = earlier[np.append(np.diff(series) > 0, True)] + 1
    last, owners = np.zeros((whose.max() + 1, k)), whose[rows.series[final]]
    np.add.at(last, owners, z[final][:, moving] / np.bincount(owners)[owners, None])
    by_series = np.column_stack([np.ones(len(heads)), last[whose], np.delete(z[heads], moving, axis=1)])
    now, following = z[earlier][:, moving], z[earlier + 1][:, moving]
    X = np.column_stack([following * (len(earlier) > k + 2), by_series[series]])
    fits = [_random_intercept(X, column, whose[series], len(last)) for column in now.T]
    slopes, levels, level_variances, variances = map(np.array, zip(*fits, strict=True))
    level = by_series @ slopes[:, k:].T + levels.T[whose]
    residuals = now - following @ slopes[:, :k].T - level[series]
    residuals /= np.linalg.norm(residuals, axis=0).clip(1e-150)
    weights = _not_explosive(slopes[:, :k], variances > 0)
    level += (slopes[:, :k] - weights) @ following.mean(axis=0)
    first, cor = z[heads][:, moving], residuals.T @ residuals
    return Backcast(
        moving,
        mean[moving],
        sd[moving],
        weights,
        cor * np.sqrt(np.outer(variances, variances)),
        np.diag(level_variances),
        first + mean[moving] / sd[moving],
        level + first @ weights.T - first,
        *_typical_intervals(rows.interval[earlier + 1]),
    )


def _baselines(rows: Rows, values: np.ndarray) -> np.ndarray:
    """Flags the inputs that begin alike by design, as an intervention does."""
    heads = rows.starts[:-1]
    early = np.arange(len(rows)) - heads[rows.series] < _LONG_BASELINE
    lasting = ~(np.abs(values - values[heads][rows.series])[early] > 0).any(axis=0)
    shared = np.fmax.reduce(values[heads]) == np.fmin.reduce(values[heads])
    return lasting | (shared & (len(heads) >= _MANY_SERIES))


class InputHistory:
    """`values` (n_row, n_input) has NaN where an input is missing."""

    def __init__(self, rows: Rows, values: np.ndarray, continuous: bool) -> None:
        known = ~np.isnan(values).any(axis=1)
        if rows.seen.any():  # later rows have no bearing on the likelihood
            known &= np.arange(len(rows)) < rows.stops[rows.series]
        adjacent = rows.interval[1:] > 0 if continuous else rows.interval[1:] == 1
        earlier = np.flatnonzero(known[:-1] & known[1:] & adjacent)
        self.varying = (values[earlier] != values[earlier + 1]).any(axis=0)  # (n_input,) within some series
        self.backcast = _backcast(rows, values, np.flatnonzero(self.varying), earlier)  # None if all are held
        self.predictors = _predictors(rows, values, known)


def _backcast(rows: Rows, values: np.ndarray, moving: np.ndarray, earlier: np.ndarray) -> Backcast | None:
    unknowable = _baselines(rows, values) | (len(earlier) < _FEWEST_PAIRS)
    while len(moving):
        found = _fitted(rows, values, moving, earlier)
        if not (held := unknowable[moving] & (np.diag(found.noise) > 0)).any():
            return found
        moving = moving[~held]
    return None


def _predictors(rows: Rows, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(n_series, 1 + 3 n_input) a constant; the inputs in the first row; in the second; their means in the subject."""
    heads, subject = rows.starts[:-1], np.unique(rows.table.subject[rows.source], return_inverse=True)[1]
    counts, usable = np.bincount(subject, known), np.where(known[:, None], values, 0.0)
    sums = np.array([np.bincount(subject, column) for column in usable.T]).reshape(-1, len(counts)).T
    means = (sums / counts.clip(1)[:, None])[subject[heads]]
    seconds = np.minimum(heads + 1, rows.starts[1:] - 1)
    first, second = (np.where(known[row, None], values[row], means) for row in (heads, seconds))
    return np.column_stack([np.ones(len(heads)), first, second, means])
