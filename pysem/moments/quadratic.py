"""The large-sample behaviour of a fit that makes (s - m)' W (s - m) least, where s has the covariance Gamma.

Each list has an entry for each group. `slopes` are the derivatives of m in some free directions. The statistic is a
weighted sum of chi-squares, whose weights are the eigenvalues of U Gamma, with U = W - W D inv(D'W D) D'W
(Satorra and Bentler 1994).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

Array = np.ndarray


class Correction(NamedTuple):
    """A statistic over `factor`, plus `shift`, is about chi-square."""

    factor: float
    shift: float = 0.0

    @staticmethod
    def of(trace: float, squares: float | None, df: float) -> "Correction":
        """To the right mean; with the trace of the square, also to the right variance (Asparouhov and Muthen 2010)."""
        if not (df > 0 and trace > 0):
            return Correction(np.nan)
        return Correction(trace / df) if squares is None else Correction(f := np.sqrt(squares / df), df - trace / f)

    def __call__(self, chi2: float) -> float:
        return chi2 / self.factor + self.shift


def is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix))


def _weighed(W: Array, matrix: Array) -> Array:
    return np.diag(W)[:, None] * matrix if is_diagonal(W) else W @ matrix


def _trace(a: Array, b: Array) -> float:
    return float((a * b.T).sum())


@dataclass(frozen=True, eq=False)
class QuadraticFit:
    weights: Sequence[Array]
    gammas: Sequence[Array]
    slopes: Sequence[Array]

    def _sum(self, term: Callable[[int], Array | float]) -> Array:
        return np.asarray(sum(map(term, range(len(self.weights)))))

    @cached_property
    def _pulls(self) -> list[Array]:
        return list(map(_weighed, self.weights, self.slopes))

    @cached_property
    def _spreads(self) -> list[Array]:
        return [gamma @ pull for gamma, pull in zip(self.gammas, self._pulls, strict=True)]

    @cached_property
    def _information(self) -> Array:
        return self._sum(lambda g: self.slopes[g].T @ self._pulls[g])

    @cached_property
    def bread(self) -> Array:
        """The estimates' covariance if W is the inverse of Gamma."""
        scale = np.sqrt(np.diag(self._information)).clip(1e-150)
        return np.linalg.pinv(self._information / np.outer(scale, scale), 1e-12, True) / np.outer(scale, scale)

    @cached_property
    def meat(self) -> Array:
        return self._sum(lambda g: self._pulls[g].T @ self._spreads[g])

    @property
    def sandwich(self) -> Array:
        return self.bread @ self.meat @ self.bread

    def expected(self, metrics: Sequence[Array]) -> float:
        """The mean of the residuals' quadratic form in these matrices, if the model is right."""
        whole = self._sum(lambda g: _trace(metrics[g], self.gammas[g]))
        pulls = list(map(_weighed, metrics, self.slopes))
        cross, fitted = (
            self._sum(lambda g: self._spreads[g].T @ pulls[g]),
            self._sum(lambda g: self.slopes[g].T @ pulls[g]),
        )
        return float(whole - 2 * _trace(self.bread, cross) + _trace(self.sandwich, fitted))

    def correction(self, df: float, shifted: bool) -> Correction:
        trace, explained = self.expected(self.weights), self.bread @ self.meat
        if not shifted:
            return Correction.of(trace, None, df)
        whole = self._sum(lambda g: _trace(product := _weighed(self.weights[g], self.gammas[g]), product))
        cross = self._sum(lambda g: self._spreads[g].T @ _weighed(self.weights[g], self._spreads[g]))
        return Correction.of(trace, float(whole) - 2 * _trace(self.bread, cross) + _trace(explained, explained), df)

    def score_variances(self, others: Sequence[Array], efficient: bool) -> Array:
        """For each column of some `others` slopes, the variance of its product with W (s - m) at the optimum."""
        explained = self.bread @ self._sum(lambda g: self._pulls[g].T @ others[g])

        def variances(g: int) -> Array:
            pull = self.weights[g] @ (left := others[g] - self.slopes[g] @ explained)
            return (pull * (left if efficient else self.gammas[g] @ pull)).sum(axis=0)

        return self._sum(variances)

    def difference(self, narrower: Sequence[Array], shifted: bool) -> Correction:
        """For the test of a nested model with these slopes (Satorra 2000)."""
        within = np.linalg.lstsq(np.vstack(self.slopes), np.vstack(narrower))[0]
        lost = scipy.linalg.svd(within)[0][:, within.shape[1] :] if within.size else np.eye(len(within))
        product = np.linalg.solve(lost.T @ self.bread @ lost, lost.T @ self.sandwich @ lost)
        return Correction.of(np.trace(product), _trace(product, product) if shifted else None, lost.shape[1])
