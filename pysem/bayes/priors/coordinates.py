"""From unconstrained coordinates to the parameters, with the log prior there, recorded on a tape."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pysem.autodiff.scalar_tape import less_products
from pysem.bayes.priors.defaults import Priors
from pysem.graph.written import as_written, versions
from pysem.spec.links import Link
from pysem.structure import Structure

Square = list[list[Any]]  # the lower triangle, row by row
_PLAIN = Link(-np.inf, np.inf)


def cholesky(matrix: Square) -> Square:
    """Of symbols or numbers."""
    root: Square = []
    for i, row in enumerate(matrix):
        root.append([])
        for j in range(i + 1):
            rest = less_products(row[j], root[i][:j], root[j])
            root[i].append(np.sqrt(rest) if j == i else rest / root[j][j])
    return root


def solve_lower(root: Square, b: list[Any]) -> list[Any]:
    x: list[Any] = []
    for row, value in zip(root, b, strict=True):
        x.append(less_products(value, row, x) / row[-1])
    return x


def solve_upper(root: Square, b: list[Any]) -> list[Any]:
    """With the transpose of `root`."""
    x: list[Any] = []
    for i in reversed(range(len(b))):
        x.insert(0, less_products(b[i], [row[i] for row in root[i + 1 :]], x) / root[i][i])
    return x


class Coordinates:
    """A parameter is `outer.natural(inner.natural(u))`: through its own link, if any, kept to its prior's support.

    A correlation or covariance is instead a partial correlation tanh(u), so that its matrix is always valid. One of
    `Priors.loadings` is u over its factor's sd.
    """

    def __init__(self, structure: Structure, priors: Priors) -> None:
        self._structure, self._priors, self._population = structure, priors, priors.population
        self.outer: list[Link] = [entry.transform or _PLAIN for entry in priors.table.free.values()]
        for position, link in zip(self._population.median, self._population.links, strict=True):
            if position < len(self.outer):
                self.outer[position] = link
        self.inner = [
            self._support(link, prior.lower, prior.upper) for link, prior in zip(self.outer, priors.scalar, strict=True)
        ]
        self.matrices = list(self._covariance_matrices())
        cors = [i for i in priors.correlations if i < len(self.outer) and self.inner[i] == Link(-1, 1)]
        cells = [cell for matrix in self.matrices for row in matrix for cell in row[:-1] if isinstance(cell, int)]
        self.partial = sorted({*cors, *cells})

    @staticmethod
    def _support(link: Link, lower: float, upper: float) -> Link:
        rising = np.sign(link.slope(0.0))
        low = link.linked(lower) if lower > link.lower else -rising * np.inf
        high = link.linked(upper) if upper < link.upper else rising * np.inf
        return Link(min(low, high), max(low, high))

    def _covariance_matrices(self) -> Iterator[Square]:
        """Blocks of plain, common cells that have a free covariance: positions as integers, and fixed values."""
        table, random = self._structure.table, self._population.labels
        for form in (*self._structure.forms, *self._population.forms):
            for node in (matrix.node for matrix in as_written(form) if matrix.kind == "covariances"):
                for leaf in () if node.args else versions(form, node):
                    n = leaf.shape[0]
                    cells = np.array(leaf.values, object)
                    cells.flat[list(leaf.names)] = [table.position[name] for name in leaf.names.values()]
                    free = np.isin(np.arange(n * n), list(leaf.names)).reshape(n, n)
                    rows = np.flatnonzero((free & ~np.eye(n, dtype=bool)).any(axis=0))
                    block = [[cells[i, j] for j in rows[rows <= i]] for i in rows]
                    covariances = [c for row in block for c in row[:-1] if isinstance(c, int)]
                    unbounded = all(self.inner[c] == self.outer[c] == _PLAIN for c in covariances)
                    positive = all(isinstance(row[-1], int) or row[-1] > 0 for row in block)
                    if block and unbounded and positive and set(random).isdisjoint(leaf.names.values()):
                        yield block

    def of(self, theta: np.ndarray) -> np.ndarray:
        """With partial correlations of zero."""
        theta, loadings = theta.copy(), self._priors.loadings
        theta[list(loadings)] *= np.sqrt(theta[list(loadings.values())])
        triples = zip(self.inner, self.outer, theta, strict=True)
        with np.errstate(all="ignore"):
            u = np.array([inner.linked(outer.linked(x)) for inner, outer, x in triples])
        u[self.partial] = 0.0
        return u

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """The parameters' derivatives in their own coordinates; zero for partial correlations."""
        triples = zip(self.inner, self.outer, u, strict=True)
        out = np.array([inner.slope(x) * outer.slope(inner.natural(x)) for inner, outer, x in triples])
        out[self.partial] = 0.0
        return out

    def _complete(self, matrix: Square, u: list[Any], full: list[Any], add: Callable[[Any], None]) -> Square:
        """Fill in the cells that are still open, and return the factor of the matrix's correlations."""
        root: Square = []
        sds = [np.sqrt(full[row[-1]] if isinstance(row[-1], int) else row[-1]) for row in matrix]
        for i, row in enumerate(matrix):
            root.append([])
            rest: Any = 1.0
            for j, cell in enumerate(row[:-1]):
                known, scale = -less_products(0.0, root[i], root[j]), sds[i] * sds[j]
                if isinstance(cell, int) and full[cell] is None:
                    # The log of 1 - tanh^2.
                    log_sech = np.log(4.0) - np.logaddexp(0, 2 * u[cell]) - np.logaddexp(0, -2 * u[cell])
                    root[i].append(np.tanh(u[cell]) * np.sqrt(rest))
                    full[cell] = scale * (known + root[i][j] * root[j][j])
                    add(np.log(scale * root[j][j]) + 0.5 * np.log(rest) + log_sech)
                    rest = rest * np.exp(log_sech)
                else:
                    root[i].append(((full[cell] if isinstance(cell, int) else cell) / scale - known) / root[j][j])
                    rest = rest - root[i][j] * root[i][j]
            root[i].append(np.sqrt(rest))
        return root

    def record(self, u: list[Any]) -> tuple[list[Any], list[Any], Any]:
        """The full vector, the same with the medians linked, and the log prior but for `Priors.untraced`."""
        population, priors, terms = self._population, self._priors, list[Any]()
        held = population.full(np.nan_to_num(self._structure.table.given))[len(u) :].tolist()
        full: list[Any] = [None] * len(u) + held
        linked = full.copy()
        for i, (inner, outer) in enumerate(zip(self.inner, self.outer, strict=True)):
            if i not in self.partial:
                linked[i] = inner.natural(u[i])
                full[i] = outer.natural(linked[i])
                terms.append(inner.log_slope(u[i]) + (0.0 if i in priors.raw else outer.log_slope(linked[i])))
        for matrix in self.matrices:
            self._complete(matrix, u, full, terms.append)
        for cells in population.correlation_cells():
            root = self._complete(cells, u, full, terms.append)
            terms += [2 * (priors.lkj - 1) * np.log(row[-1]) + 0.0 * row[-1] for row in root]
        for i, prior in enumerate(priors.scalar):
            if i in priors.raw:
                terms.append(-0.5 * linked[i] ** 2)
            else:
                terms.append(0.0 if i in priors.untraced else prior.traced(full[i]))
        for loading, variance in priors.loadings.items():
            full[loading] = full[loading] / np.sqrt(full[variance])
        return full, [x if i in population.median else full[i] for i, x in enumerate(linked)], sum(terms)
