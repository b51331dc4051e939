"""The saturated and independence models of one group, by full-information maximum likelihood."""

import numpy as np

from pysem.data.moments import SummaryData
from pysem.errors import EstimationError
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.sem.patterns import run_patterns
from pysem.models.linear.patterns import from_rows
from pysem.protocols import Reference, SampleMoments

_MAX_STEPS = 50_000


def of_moments(moments: SummaryData) -> SampleMoments:
    """On the scale of -2LL for moments, which has no constant."""
    n, size = moments.n, len(moments.cov)
    cov, n_means = moments.cov * (n - 1) / n, -size if moments.correlation else 0 if moments.means is None else size
    saturated = Reference(n * (np.linalg.slogdet(cov)[1] + size), size * (size + 1) // 2 + n_means)
    independence = Reference(n * (np.log(np.diag(cov)).sum() + size), size + n_means)
    cov = moments.cov if moments.correlation else cov
    return SampleMoments(n, moments.means, cov, saturated, independence, cov)


def _expectation_maximisation(
    z: np.ndarray, X: np.ndarray, w: np.ndarray, name: str
) -> tuple[float, np.ndarray, np.ndarray]:
    """-2LL, the fitted means by row, and the residual covariance of the regression of standardised z on X.

    The E step needs no code of its own: the expected sums of squares are linear in the likelihood's gradient.
    """
    n, size = w.sum(), z.shape[1]
    distinct, index = np.unique(X, axis=0, return_inverse=True)
    patterns = from_rows(z, np.zeros(len(z), np.intp), index, True, w)[0]
    counts = np.bincount(index, w)[:, None]
    solver = np.linalg.pinv(distinct.T @ (counts * distinct)) @ distinct.T
    mean, cov, last, gain = np.zeros((len(distinct), size)), np.eye(size), np.inf, np.inf
    for _ in range(_MAX_STEPS):
        result = run_patterns(patterns, cov[None], mean[:, :, None], reverse=True)
        if result.failed >= 0 or np.linalg.eigvalsh(cov)[0] < 1e-9:
            break
        value = patterns.constant + patterns.counts @ result.log_det + result.squares.sum()
        rate, gain, last = np.clip((last - value) / gain if np.isfinite(gain) else 0.0, 0, 0.9999), last - value, value
        if gain / (1 - rate) < max(1e-10, 1e-14 * abs(value)):  # all that remains of a geometric approach
            return value, mean[index], cov
        shift = distinct @ solver @ (-0.5 * result.bars[1][:, :, 0] @ cov)
        mean, cov = mean + shift, cov - (cov @ result.bars[0][0] @ cov + shift.T @ (counts * shift)) / n
        cov = 0.5 * (cov + cov.T)
    raise EstimationError(
        f"The saturated model of {name!r} has no maximum: its columns are collinear, or too few rows have them "
        "together."
    )


def of_rows(y: np.ndarray, covariates: np.ndarray, w: np.ndarray, name: str) -> SampleMoments:
    """The saturated model regresses every column on the covariates (n_row, n_covariate); the other ignores them."""
    rows, columns = ~np.isnan(y).all(axis=1), np.flatnonzero(~np.isnan(y[w > 0]).all(axis=0))
    size, y, covariates, w = y.shape[1], y[np.ix_(rows, columns)], covariates[rows], w[rows]
    seen, block = ~np.isnan(y), np.ix_(columns, columns)
    counts = w @ seen
    centre = w @ np.nan_to_num(y) / counts
    if not (sd := np.sqrt(w @ np.nan_to_num(y - centre) ** 2 / counts)).all():
        raise EstimationError(f"The saturated model of {name!r} has no maximum: a column is constant there.")
    spread = covariates.std(axis=0)
    X = np.column_stack([np.ones(len(y)), (covariates - covariates.mean(axis=0)) / np.where(spread > 0, spread, 1.0)])
    value, fitted, residual = _expectation_maximisation((y - centre) / sd, X, w, name)
    together, units = seen.T.astype(float) @ seen > 0, 2 * counts @ np.log(sd)
    mean, cov, left = np.full(size, np.nan), np.full((size, size), np.nan), np.eye(size)
    mean[columns], left[block] = centre + sd * np.average(fitted, axis=0, weights=w), residual * np.outer(sd, sd)
    total = residual + np.atleast_2d(np.cov(fitted.T, ddof=0, aweights=w))
    cov[block] = np.where(together, total * np.outer(sd, sd), np.nan)
    n_params = int(np.triu(together).sum() + sum(np.linalg.matrix_rank(X[column]) for column in seen.T))
    independence = Reference(units + counts.sum() * (1 + LOG_2PI), 2 * len(columns))
    by_row = np.full((len(y), size), np.nan)
    by_row[:, columns] = centre + sd * fitted
    return SampleMoments(len(y), mean, cov, Reference(value + units, n_params), independence, left, by_row)
