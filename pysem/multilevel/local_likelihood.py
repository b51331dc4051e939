"""Subjects' likelihoods as functions of their local effects and of the common parameters, at many values at a time."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pysem.multilevel.clusters import Clusters
from pysem.multilevel.conditional import ConditionalLikelihood
from pysem.multilevel.subjects import linear_effects
from pysem.protocols import Evaluation, UnitLikelihood
from pysem.runtime.progress import evaluated
from pysem.spec.links import Link

Array = np.ndarray
_WORK = 6e6  # nanoseconds for one call of a kernel, about


class _Share(NamedTuple):
    """A term's `subjects` and `cells` among all; and by row their numbers from 0, or -1 for subjects left out."""

    term: UnitLikelihood
    subjects: slice
    cells: slice
    subject: Array
    cell: Array | None


class LocalLikelihood:
    """Of the subjects in `numbers`. `common` are the positions of the parameters that it reads beside the effects.

    If it is `quadratic`, -2LL is exactly that in the effects. `cost` is of one value and gradient, in nanoseconds.
    """

    def __init__(self, clusters: Clusters) -> None:
        population, terms = clusters.population, clusters.shared
        self.clusters, self.numbers, self.n, self.n_nonlinear = (
            clusters,
            np.arange(clusters.n),
            clusters.n,
            clusters.width,
        )
        self.terms = terms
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
        self._conditionals: dict[int, list[tuple[_Share, ConditionalLikelihood]]] = {}
        self._quadratics: dict[int, list[tuple[_Share, Callable[[Array, Array], tuple[Array, Array]]]]] = {}

    def of_subjects(self, numbers: Array) -> "LocalLikelihood":
        """For some alone, in their order. No level may divide their rows."""
        some = copy.copy(self)
        some.numbers, some.n, some.cost = numbers, len(numbers), self.cost * len(numbers) / self.n
        some._conditionals, some._quadratics = {}, {}
        return some

    def augmented(self) -> "LocalLikelihood":
        """Given the latent values of its `terms`, where those need any."""
        given = self.of_subjects(self.numbers)
        given.terms = [term.augmented() for term in self.terms]
        return given

    def _shares(self) -> Iterator[_Share]:
        clusters, place = self.clusters, np.full(self.clusters.n, -1)
        place[self.numbers] = np.arange(self.n)
        for i, term in enumerate(self.terms):
            if (kept := (subject := place[clusters.of_rows[i]]) >= 0).any():
                subjects = cells = slice(subject[kept].min(), subject.max() + 1)
                cell = None if clusters.cells is None else clusters.cells[i]
                cells = cells if cell is None else slice(cell.min(), cell.max() + 1)
                numbered = np.where(kept, subject - subjects.start, -1)
                yield _Share(term, subjects, cells, numbered, None if cell is None else cell - cells.start)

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
        first, second = (np.concatenate(part)[: len(x)] for part in zip(*(function(x[t]) for t in turns), strict=True))
        return first, second

    def _turn(self, common: Array, x: Array, gradient: bool) -> tuple[Array, Array]:
        clusters, eta, n_node = self.clusters, self.clusters.by_cell(x), len(x)
        if n_node not in self._conditionals:
            self._conditionals[n_node] = [
                (s, ConditionalLikelihood(s.term, clusters.population, s.subject, self._names, [], n_node, s.cell))
                for s in self._shares()
            ]
        k, values = eta.shape[2], self._values(common, eta)
        value, bar = np.empty(x.shape[:2]), np.empty(values.shape)
        for share, conditional in self._conditionals[n_node]:
            none = np.zeros((value[:, share.subjects].size, 0, 0))
            out = conditional.evaluate(values[:, share.cells].reshape(-1, values.shape[2]), none, gradient)
            value[:, share.subjects] = out.value.reshape(n_node, -1)
            bar[:, share.cells] = out.values_bar.reshape(n_node, -1, values.shape[2])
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

    def _bound_quadratics(self, share: _Share, n_node: int) -> Callable[[Array, Array], tuple[Array, Array]]:
        series, effects = (
            np.flatnonzero(share.subject[share.term.heads] >= 0),
            {a: i for i, a in enumerate(self._names)},
        )
        units = np.arange(n_node)[:, None] * (share.subject.max() + 1) + share.subject[share.term.heads[series]]
        return share.term.linear_quadratics(series, units, effects, [self._names[j] for j in self.conditional])

    def linear_quadratics(self, common: Array, x: Array, errors: Array) -> tuple[Array, Array]:
        """Half the gradient and the Hessian in the `conditional` effects, in which -2LL is exactly quadratic."""
        head, L = np.zeros(self.clusters.population.n_free), len(self.conditional)

        def turn(x: Array) -> tuple[Array, Array]:
            if len(x) not in self._quadratics:
                self._quadratics[len(x)] = [(share, self._bound_quadratics(share, len(x))) for share in self._shares()]
            values, slope, precision = (
                self._values(common, x),
                np.empty((len(x), self.n, L)),
                np.empty((len(x), self.n, L, L)),
            )
            for share, function in self._quadratics[len(x)]:
                g, H = function(np.concatenate([head, values[:, share.subjects].ravel()]), errors)
                slope[:, share.subjects], precision[:, share.subjects] = (
                    g.reshape(len(x), -1, L),
                    H.reshape(len(x), -1, L, L),
                )
            return slope, precision

        return self._in_turns(turn, x)
