"""Summary statistics in place of rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import DataError, listing, suggest, warn


@dataclass(frozen=True, eq=False)
class SummaryData:
    """Sample moments of `n` complete rows."""

    cov: np.ndarray  # (p, p), divisor n - 1
    n: int
    means: np.ndarray | None  # (p,)
    names: tuple[str, ...] | None
    correlation: bool = False  # whether the variables' own sds are unknown

    def of(self, observed: Sequence[str], model: str) -> "SummaryData":
        """Those of the observed variables, in their order."""
        if self.names is None and len(observed) != len(self.cov):
            raise DataError(
                f"Model {model!r} has {len(observed)} observed variables, but the covariance matrix has "
                f"{len(self.cov)} and no names to choose by. Pass `names` to Data.from_moments."
            )
        names = self.names or tuple(observed)
        for column in observed:
            if column not in names:
                raise DataError(
                    f"The covariance matrix has no variable {column!r}, observed in model {model!r}."
                    f"{suggest(column, names)} It has: {listing(names)}."
                )
        positions = [names.index(column) for column in observed]
        cov = self.cov[np.ix_(positions, positions)]
        for column, variance in zip(observed, np.diag(cov), strict=True):
            if variance <= 0:
                raise DataError(
                    f"Variable {column!r} has variance {variance:g} in the covariance matrix. It must be positive."
                )
        values, vectors = np.linalg.eigh(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))))
        if values[0] <= 1e-12:
            involved = [column for column, weight in zip(observed, vectors[:, 0], strict=True) if abs(weight) > 0.1]
            raise DataError(
                f"The covariance matrix is not positive definite, mainly in {listing(involved)}. Check it for typing "
                "errors, pairwise deletion, or a variable that is a sum of others."
            )
        means = None if self.means is None else self.means[positions]
        return SummaryData(cov, self.n, means, tuple(observed), self.correlation)


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise DataError(f"`{what}` must be an array of finite numbers, with no cell left empty.")
    return array


def _mirrored(cov: Any) -> Any:
    """A lower triangle, as a paper prints it, as the whole matrix: from text, or from rows of rising length."""
    if isinstance(cov, str):
        flat = _numbers(cov.replace(",", " ").split(), "cov")
    elif isinstance(cov, list | tuple) and [np.size(row) for row in cov] == list(range(1, max(len(cov), 2) + 1)):
        flat = _numbers([entry for row in cov for entry in np.ravel(row)], "cov")
    else:
        return cov
    if (size := math.isqrt(2 * len(flat))) * (size + 1) != 2 * len(flat):
        raise DataError(f"`cov` has {len(flat)} numbers, which make no lower triangle. Include the diagonal.")
    matrix = np.zeros((size, size))
    matrix[np.tril_indices(size)] = flat
    return matrix + np.tril(matrix, -1).T


def _vector(values: Any, what: str, names: Sequence[str] | None, size: int) -> np.ndarray | None:
    if isinstance(values, pd.Series) and names is not None and not isinstance(values.index, pd.RangeIndex):
        if absent := [name for name in names if name not in values.index]:
            raise DataError(f"`{what}` has no entry for {listing(absent)}.")
        values = values[list(names)]
    vector = None if values is None else _numbers(values, what).ravel()
    if vector is not None and len(vector) != size:
        raise DataError(f"`{what}` has {len(vector)} entries, but `cov` has {size} rows.")
    return vector


def checked_moments(
    cov: Any, n: Any, means: Any, names: Sequence[str] | None, sd: Any, correlation: Any
) -> SummaryData:
    """The arguments of Data.from_moments."""
    cov = _mirrored(cov)
    if isinstance(cov, pd.DataFrame):
        labelled = all(isinstance(column, str) for column in cov.columns)
        if labelled and names is not None and set(names) == set(cov.columns) and list(names) != list(cov.columns):
            raise DataError("`names` lists the columns of `cov` in another order. Leave `names` out.")
        if cov.columns.is_unique and set(cov.index) == set(cov.columns):
            cov = cov.loc[cov.columns]
        names = list(cov.columns) if names is None and labelled else names
    matrix = _numbers(cov, "cov")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise DataError(f"`cov` must be a square matrix, but has shape {matrix.shape}.")
    size = len(matrix)
    if names is not None and (isinstance(names, str) or len(set(names)) != size or len(names) != size):
        raise DataError(f"`names` must list {size} distinct names, one for each row of `cov`, not {names!r}.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if len(asymmetric := np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * scale)):
        i, j = asymmetric[0]
        a, b = (repr(names[k]) if names is not None else k for k in (i, j))
        raise DataError(
            f"`cov` is not symmetric: cell [{a}, {b}] is {matrix[i, j]:g} and [{b}, {a}] is {matrix[j, i]:g}. "
            "Give both triangles."
        )
    if not isinstance(n, Real) or not float(n).is_integer() or float(n) < 2:
        raise DataError(f"`n` must be the number of rows, at least 2, not {n!r}.")
    means, sd, unit = (
        _vector(means, "means", names, size),
        _vector(sd, "sd", names, size),
        np.allclose(scale, 1, 0, 1e-8),
    )
    if correlation not in (None, True, False):
        raise DataError(f"`correlation` must be True or False, not {correlation!r}.")
    if (correlation or sd is not None) and not unit:
        raise DataError(
            f"`{'correlation' if sd is None else 'sd'}` is for a correlation matrix, with 1 on its diagonal."
        )
    if sd is not None and not (sd > 0).all():
        raise DataError("Every entry of `sd` must be positive.")
    if correlation and sd is None and means is not None:
        raise DataError("Means have no scale beside correlations. Pass the variables' `sd` too, or leave `means` out.")
    if correlation is None and sd is None and means is None and unit and size > 1:
        warn(
            "`cov` has 1 all along its diagonal. If it is a correlation matrix, pass correlation=True, or the "
            "variables' "
            "`sd`: as covariances it gives wrong standard errors. If it does hold covariances, pass correlation=False."
        )
    only = bool(correlation) and sd is None
    matrix = 0.5 * (matrix + matrix.T) * (1.0 if sd is None else np.outer(sd, sd))
    return SummaryData(matrix, int(float(n)), means, None if names is None else tuple(names), only)
