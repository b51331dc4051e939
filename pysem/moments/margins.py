"""One column regressed on some inputs: an ordered probit, or a linear regression.

Its *parameters* are its intercepts, its slopes and, if it is continuous, its variance. An ordinal column's intercepts
and slopes are those of its limits, so they are its thresholds and minus its probit slopes. Rows that are alike in it
share a *cell*, which has two *ends*: its standardised limits, or its z value and the log of its sd.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pysem.errors import DataError
from pysem.families.rectangles import FAR, density, mass

Array = np.ndarray


class Ends(NamedTuple):
    """(2, n_cell) and their derivatives (2, n_cell, n_parameter)."""

    values: Array
    slopes: Array


class Margin:
    """`X` begins with ones. `cells` (n_row,) is -1 where y is missing. A continuous column has no `categories`."""

    def __init__(self, name: str, y: Array, X: Array, weights: Array, categories: Array | None) -> None:
        seen, self.name, self.is_ordinal = ~np.isnan(y), name, categories is not None
        self.n_intercepts, self.cells = 1 if categories is None else len(categories) - 1, np.full(len(y), -1)
        self._y, self._X = y[seen] if categories is None else np.searchsorted(categories, y[seen]), X[seen]
        self.cells[seen] = np.arange(seen.sum())
        if self.is_ordinal and X.shape[1] == 1:
            self.cells[seen], self._y, self._X = (
                self._y,
                np.arange(self.n_intercepts + 1),
                np.ones((self.n_intercepts + 1, 1)),
            )
        self.counts = np.bincount(self.cells[seen], weights[seen], len(self._y))
        self.size = self.n_intercepts + X.shape[1] - self.is_ordinal

    def ends(self, parameters: Array) -> Ends:
        slopes, k = np.zeros((2, len(self._y), self.size)), self.n_intercepts
        if not self.is_ordinal:
            sd = np.sqrt(parameters[-1])
            z = (self._y - self._X @ parameters[:-1]) / sd
            slopes[0, :, :-1], slopes[0, :, -1], slopes[1, :, -1] = -self._X / sd, -0.5 * z / sd**2, 0.5 / sd**2
            return Ends(np.array([z, np.full(len(z), np.log(sd))]), slopes)
        inside = np.array([self._y > 0, self._y < k])
        slopes[..., :k] = self._y[:, None] == np.arange(k) + np.array([1, 0])[:, None, None]
        slopes[..., k:] = inside[..., None] * self._X[:, 1:]
        return Ends(np.where(inside, slopes @ parameters, np.array([[-FAR], [FAR]])), slopes)

    @np.errstate(all="ignore")
    def scores(self, parameters: Array) -> tuple[Array, Array]:
        """Each cell's log-likelihood but for a constant, and its gradient."""
        (a, b), slopes = self.ends(parameters)
        if not self.is_ordinal:
            return -0.5 * a * a - b, -a[:, None] * slopes[0] - slopes[1]
        p = mass(a, b)
        return np.log(p), (density(b) / p)[:, None] * slopes[1] - (density(a) / p)[:, None] * slopes[0]

    def estimates(self) -> Array:
        """By maximum likelihood."""
        if not self.is_ordinal:
            scaled = self._X * np.sqrt(self.counts)[:, None]
            sizes = np.linalg.norm(scaled, axis=0).clip(1e-300)
            B = np.linalg.lstsq(scaled / sizes, self._y * np.sqrt(self.counts))[0] / sizes
            return np.append(B, np.average((self._y - self._X @ B) ** 2, weights=self.counts))
        shares = np.bincount(self._y, self.counts).cumsum()[:-1] / self.counts.sum()
        start = np.pad(ndtri(shares), (0, self.size - len(shares)))
        return start if self._X.shape[1] == 1 else self._probit(start)

    @np.errstate(all="ignore")
    def _probit(self, x: Array) -> Array:
        """Newton's method; the log-likelihood is concave."""
        for _ in range(30):
            (logs, scores), (limits, slopes) = self.scores(x), self.ends(x)
            bends = self.counts * np.array([[-1.0], [1.0]]) * limits * density(limits) / np.exp(logs)
            information = self.counts * scores.T @ scores + (bends[:, None] * slopes.mT @ slopes).sum(axis=0)
            sizes = np.sqrt(np.abs(np.diag(information))).clip(1e-150)
            step = np.linalg.lstsq(information / np.outer(sizes, sizes), self.counts @ scores / sizes)[0] / sizes
            if np.abs(slopes @ step).max() < 1e-7:
                return x + step
            trials = (x + step * 0.5**k for k in range(30))
            x = next((trial for trial in trials if self.counts @ (self.scores(trial)[0] - logs) > -1e-9), x)
        raise DataError(
            f"The covariates predict some categories of {self.name} perfectly, so its probit slopes are infinite. "
            "Merge a rare category with its neighbour, or leave out a rare or nearly collinear covariate."
        )
