"""The correlations of random effects as angles, whose sines are partial correlations.

Any angles give a valid matrix, and a singular one, where many fits end, is an ordinary stationary point of them.
"""

from typing import Any

import autograd.numpy as anp
import numpy as np

from pysem.algebra.linear import chol
from pysem.multilevel.population import NormalPopulation
from pysem.spec.parameters import ParameterTable

_JITTER = 1e-12  # lets a singular matrix be factorised


class Angles:
    """Angles take the places of the correlations in every block where all those are free, with no bounds of their own.

    Factors are lower triangular with the effects in `order`. Unless `used`, no correlation is replaced.
    """

    def __init__(
        self, population: NormalPopulation, table: ParameterTable, order: np.ndarray, used: bool = True
    ) -> None:
        self._population, self.order, self.n = population, order, len(order)
        positions, rank = population.cor[:, 0], np.argsort(order)
        self._cells = np.sort(rank[population.cor[:, 1:]], axis=1)[:, ::-1]  # below the diagonal
        plain = [p < population.n_free and (table.lower[p], table.upper[p]) == (-1, 1) for p in positions]
        self._angled = np.array(plain, bool) & used
        for block in population.blocks:
            in_block = np.isin(population.cor[:, 1], block)
            self._angled[in_block] = self._angled[in_block].all()
        self.positions = positions[self._angled]

    def _below(self, full: Any, which: np.ndarray) -> Any:
        put = np.zeros((len(which), self.n, self.n))
        put[np.flatnonzero(which), *self._cells[which].T] = 1.0
        return anp.tensordot(full[:, self._population.cor[:, 0]], put, 1)

    def _from_angles(self, full: Any) -> Any:
        angles, columns, rest = self._below(full, self._angled), [], np.ones((len(full), self.n))
        for j, unit in enumerate(np.eye(self.n)):
            columns.append((anp.sin(angles[:, :, j]) + unit) * rest)
            rest = rest * anp.cos(angles[:, :, j])
        return anp.stack(columns, axis=2)

    def root(self, full: Any) -> Any:
        """(m, n, n) factors of the correlations, from full vectors (m, n_full), plain or traced. Raises LinAlgError."""
        root = self._from_angles(full) if self._angled.any() else np.tile(np.eye(self.n), (len(full), 1, 1))
        if self._angled.all():
            return root
        below = (1 - _JITTER) * self._below(full, ~self._angled)
        return anp.matmul(chol(below + anp.swapaxes(below, 1, 2) + np.eye(self.n)), root)

    def natural(self, u: Any) -> Any:
        """The parameters, plain or traced, from a vector with angles."""
        if not len(self.positions):
            return u
        root = self._from_angles(anp.concatenate([u, self._population.full(np.zeros(len(u)))[len(u) :]])[None])[0]
        put = np.eye(len(u))[self.positions]
        return u * (1 - put.sum(axis=0)) + anp.dot(anp.dot(root, root.T)[*self._cells[self._angled].T], put)

    def angled(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `natural`. Raises LinAlgError."""
        cor = self._population.correlations(self._population.full(theta))[np.ix_(self.order, self.order)]
        root, out = np.linalg.cholesky((1 - _JITTER) * cor + _JITTER * np.eye(self.n)), theta.copy()
        after = np.sqrt(root**2 @ np.tri(self.n, k=-1))  # the length of the row to the right of each cell
        out[self.positions] = np.arctan2(root, after)[*self._cells[self._angled].T]
        return out
