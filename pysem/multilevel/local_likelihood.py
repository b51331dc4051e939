"""Every subject's likelihood as a function of its local effects and of the common parameters, many values at a time."""

from collections.abc import Callable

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
        labels = [population.labels[j] for j in self.linear if population.links[j].name == "identity"]
        for term in terms:
            labels = term.quickly_linear(labels) if clusters.cells is None and not term.form.distributions else []
        self.conditional = np.array([population.effect[label] for label in labels], int)  # see `linear_quadratics`
        self._linear_quadratics: dict[int, list[Callable[[Array, Array], tuple[Array, Array]]]] = {}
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

    def _values(self, common: Array, eta: Array) -> Array:
        k, values = eta.shape[2], np.empty((*eta.shape[:2], len(self._names)))
        values[..., :k], values[..., k:] = eta, common
        for j, link in self._transformed:
            values[..., j] = link.natural(eta[..., j])
        return values

    def _in_turns(self, function: Callable[[Array], tuple[Array, Array]], x: Array) -> tuple[Array, Array]:
        """For equal numbers of nodes at a time."""
        most = max(int(_WORK // self.cost), 1)
        if (size := -(-len(x) // -(-len(x) // most))) == len(x):
            return function(x)
        turns = (np.arange(first, first + size).clip(max=len(x) - 1) for first in range(0, len(x), size))
        first, second = (
            np.concatenate(part)[: len(x)] for part in zip(*(function(x[turn]) for turn in turns), strict=True)
        )
        return first, second

    def linear_quadratics(self, common: Array, x: Array, errors: Array) -> tuple[Array, Array]:
        """Half the gradient and the Hessian in the `conditional` effects, in which -2LL is exactly quadratic."""
        clusters, head, L = self.clusters, np.zeros(self.clusters.population.n_free), len(self.conditional)
        effects, linear = {name: i for i, name in enumerate(self._names)}, [self._names[j] for j in self.conditional]

        def turn(x: Array) -> tuple[Array, Array]:
            if len(x) not in self._linear_quadratics:
                self._linear_quadratics[len(x)] = [
                    term.linear_quadratics(
                        np.arange(len(x))[:, None] * size + subject[term.heads] - first, effects, linear
                    )
                    for term, subject, first, size in zip(
                        clusters.shared, clusters.of_rows, clusters.offsets, np.diff(clusters.offsets), strict=False
                    )
                ]
            values = np.split(self._values(common, x), clusters.offsets[1:-1], axis=1)
            pairs = zip(self._linear_quadratics[len(x)], values, strict=True)
            slopes, precisions = zip(*(f(np.concatenate([head, v.ravel()]), errors) for f, v in pairs), strict=True)
            return np.hstack([g.reshape(len(x), -1, L) for g in slopes]), np.hstack(
                [H.reshape(len(x), -1, L, L) for H in precisions]
            )

        return self._in_turns(turn, x)

    def _turn(self, common: Array, x: Array, gradient: bool) -> tuple[Array, Array]:
        clusters, eta = self.clusters, self.clusters.by_cell(x)
        k, values = eta.shape[2], self._values(common, eta)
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
        value, bar = self._in_turns(lambda some: self._turn(common, some, gradient), x)
        if (lost := ~np.isfinite(value + bar.sum(axis=2))).any():
            value[lost], bar[lost] = np.inf, 0.0
        evaluated(np.inf)
        return Evaluation(value, value[..., :0], bar, value[..., :0])
