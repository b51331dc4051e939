"""Every subject's likelihood as a function of its local effects and of the common parameters, many values at a time."""

import numpy as np

from pysem.multilevel.clusters import Clusters
from pysem.multilevel.conditional import ConditionalLikelihood
from pysem.multilevel.subjects import linear_effects
from pysem.protocols import Evaluation
from pysem.runtime.progress import evaluated
from pysem.spec.links import Link

Array = np.ndarray
_WORK = 4e6  # nanoseconds for one call of a kernel, about


class LocalLikelihood:
    """`common` are the positions of the parameters that it reads beside the effects.

    If it is `quadratic`, -2LL is exactly that in the effects. `cost` is of one value and gradient, in nanoseconds.
    """

    def __init__(self, clusters: Clusters) -> None:
        population, terms = clusters.population, clusters.shared
        self.clusters, self.n, self.n_nonlinear = clusters, clusters.n, clusters.width
        self.links = [*population.links, *[Link(-np.inf, np.inf)] * (clusters.width - len(population.labels))]
        self.common = np.setdiff1d(np.concatenate([term.parameters_used for term in terms]), population.median)
        self._names = [*population.labels, *(clusters.levelled.table.names[i] for i in self.common)]
        self._transformed = [(j, link) for j, link in enumerate(population.links) if link.name != "identity"]
        self.linear = linear_effects(clusters)
        self.quadratic = len(self.linear) == len(population.labels) and not any(t.form.distributions for t in terms)
        self.cost = sum(t.copy_cost() if clusters.cells is None else len(t.rows) * t.row_cost(0) for t in terms)
        self._conditionals: dict[int, list[tuple[ConditionalLikelihood, slice, slice]]] = {}

    def _bound(self, n_node: int) -> list[tuple[ConditionalLikelihood, slice, slice]]:
        """For each term: its likelihood, its subjects, and its cells."""
        if n_node not in self._conditionals:
            clusters, found = self.clusters, []
            for i, term in enumerate(clusters.shared):
                subjects = cells = slice(*clusters.offsets[i : i + 2])
                by_row, subject = None, clusters.of_rows[i] - subjects.start
                if clusters.cells is not None:
                    cells = slice(clusters.cells[i].min(), clusters.cells[i].max() + 1)
                    by_row = clusters.cells[i] - cells.start
                conditional = ConditionalLikelihood(term, clusters.population, subject, self._names, [], n_node, by_row)
                found.append((conditional, subjects, cells))
            self._conditionals[n_node] = found
        return self._conditionals[n_node]

    def _turn(self, common: Array, x: Array, gradient: bool) -> tuple[Array, Array]:
        clusters, eta = self.clusters, self.clusters.by_cell(x)
        k, values = eta.shape[2], np.empty((*eta.shape[:2], len(self._names)))
        values[..., :k], values[..., k:] = eta, common
        for j, link in self._transformed:
            values[..., j] = link.natural(eta[..., j])
        value, bar = np.empty(x.shape[:2]), np.empty(values.shape)
        for conditional, subjects, cells in self._bound(len(x)):
            none = np.zeros((value[:, subjects].size, 0, 0))
            out = conditional.evaluate(values[:, cells].reshape(-1, values.shape[2]), none, gradient)
            value[:, subjects] = out.value.reshape(len(x), -1)
            bar[:, cells] = out.values_bar.reshape(len(x), -1, values.shape[2])
        for j, link in self._transformed if gradient else ():
            bar[..., j] *= link.slope(eta[..., j])
        if clusters.cells is not None:
            by_subject = np.add.reduceat(bar[..., k:], np.searchsorted(clusters.owners, np.arange(self.n)), axis=1)
            bar = np.concatenate([clusters.by_cell_rev(bar[..., :k]), by_subject], axis=2)
        return value, bar

    def evaluate(self, common: Array, x: Array, root: Array | None = None, gradient: bool = True) -> Evaluation:
        """At local effects x (n_node, n, width). The gradient is in those and then in the `common` parameters.

        Where there is no likelihood the results are inf and zeros.
        """
        most = max(int(_WORK // self.cost), 1)
        size = -(-len(x) // -(-len(x) // most))
        if size == len(x):
            value, bar = self._turn(common, x, gradient)
        else:
            turns = (np.arange(first, first + size).clip(max=len(x) - 1) for first in range(0, len(x), size))
            parts = zip(*(self._turn(common, x[turn], gradient) for turn in turns), strict=True)
            value, bar = (np.concatenate(part)[: len(x)] for part in parts)
        if (lost := ~np.isfinite(value + bar.sum(axis=2))).any():
            value[lost], bar[lost] = np.inf, 0.0
        evaluated(np.inf)
        return Evaluation(value, value[..., :0], bar, value[..., :0])
