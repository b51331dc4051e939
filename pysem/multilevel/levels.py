"""A population that is an SEM at each level: over the subjects, and over the values of each `by` column.

A level's variables are its effects, on the link scale, and then its columns. A label's value is the sum of its effects
at all levels and, unless a between model gives its mean, of its own median.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from pysem.algebra import stacks
from pysem.errors import SpecificationError
from pysem.graph.batch import Batch
from pysem.graph.nodes import Call, Cells, Column, Node, call, parameters_of, zeros
from pysem.graph.program import Program
from pysem.graph.written import as_written, written_parameters
from pysem.multilevel.population import asked_stationary, links_of
from pysem.protocols import MomentMatrices, Population
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.links import Link
from pysem.spec.parameters import ParameterTable, has_means
from pysem.spec.parts import checked_number


@primitive
def _link_derivative(link: Link, order: int, u: Any) -> Any:
    if order < 2:
        return link.slope(u) + 0 * u if order else link.natural(u)
    return (link.slope(u + 1e-5) - link.slope(u - 1e-5)) / 2e-5 + 0 * u


defvjp(_link_derivative, None, None, lambda _, link, order, u: lambda bar: bar * _link_derivative(link, order + 1, u))


def _cells(
    table: ParameterTable, shape: tuple[int, int], names: Mapping[tuple[int, int], str], base: Any = 0.0
) -> Node:
    """With these parameters, free or fixed, at some cells."""
    values, free = np.zeros(shape) + base, {}
    for (i, j), name in names.items():
        if name in table.free:
            free[i * shape[1] + j] = name
        else:
            values[i, j] = table.fixed[name].value
    return Cells(values, free)


def _picked(node: Node, rows: Sequence[int], cols: Sequence[int]) -> Node:
    if list(rows) == list(range(node.shape[0])) and list(cols) == list(range(node.shape[1])):
        return node
    positions = tuple(tuple(i * node.shape[1] + j for j in cols) for i in rows)
    return Call(stacks.picked, (node,), (len(rows), len(cols)), (positions,))


def column_mean(part: RandomEffects, column: str) -> str:
    """The parameter that a between model with no mean structure adds."""
    return f"{part._between.name}.mean[{column}]"


def between_columns(part: RandomEffects) -> list[str]:
    return [] if part._between is None else [c for c in part._between.expectation.observed if c not in part.labels]


class Block(NamedTuple):
    """One part's variables, `names`. `spreads` are the matrices in its covariance that are covariances themselves."""

    part: RandomEffects
    form: MomentMatrices | None
    names: Sequence[str]
    mean: Node
    cov: Node
    spreads: list[Node]


def _between_block(part: RandomEffects, form: MomentMatrices, table: ParameterTable) -> Block:
    names, mean = form.observed, form.mean
    if not has_means(part._between):
        means = {(names.index(column), 0): column_mean(part, column) for column in between_columns(part)}
        mean = _cells(table, mean.shape, means)
    return Block(part, form, names, mean, form.cov, [m.node for m in as_written(form) if m.kind == "covariances"])


def _plain_block(part: RandomEffects, table: ParameterTable) -> Block:
    labels, k = part.labels, len(part.labels)
    sd = _cells(table, (k, 1), {(i, 0): part._named("sd", label) for i, label in enumerate(labels)})
    cov = variances = call("diag", sd * sd)
    spreads = [variances]
    if part.correlated and k > 1:
        pairs = {(i, j): part._named("cor", labels[i], labels[j]) for i, j in combinations(range(k), 2)}
        cor = _cells(table, (k, k), pairs | {(j, i): name for (i, j), name in pairs.items()}, np.eye(k))
        cov, spreads = cor * (sd @ sd.T), [variances, cor]
    mean, columns = zeros(k, 1), list(dict.fromkeys(column for _, column in part.predictors))
    if columns:
        slopes = {(labels.index(a), columns.index(c)): part._named("beta", a, c) for a, c in part.predictors}
        mean = _cells(table, (k, len(columns)), slopes) @ call("vstack", *map(Column, columns))
    return Block(part, None, labels, mean, cov, spreads)


class Level:
    """The effects that vary over the subjects, or over the column `by`. Its blocks are independent."""

    def __init__(self, by: str | None, blocks: Sequence[Block], effect: Mapping[str, int]) -> None:
        self.by, self.blocks = by, blocks
        variables = [(block, name) for block in blocks for name in block.names]
        order = sorted(range(len(variables)), key=lambda i: variables[i][1] not in variables[i][0].part.labels)
        self.variables = [variables[i] for i in order]
        self.effects = np.array([effect[name] for block, name in self.variables if name in block.part.labels], int)
        self.size, self.n_effects = len(variables), len(self.effects)
        mean, cov = blocks[0].mean, blocks[0].cov
        if len(blocks) > 1:
            mean, cov = call("vstack", *(b.mean for b in blocks)), call("block_diag", *(b.cov for b in blocks))
        self.mean, self.cov = _picked(mean, order, [0]), _picked(cov, order, order)
        self.predictors = sorted(map(str, self.mean.columns | self.cov.columns))

    @property
    def columns(self) -> list[str]:
        return [name for _, name in self.variables[self.n_effects :]]

    @property
    def noun(self) -> str:
        """What one of its units is called."""
        return "subject" if self.by is None else f"value of {self.by!r}"


class LevelledPopulation(Population):
    """`levels` has the subjects' first, if any effect varies over them. `forms` are the between models', by name.

    The *estimated* parameters come first in the vector. The rest are medians that follow from those; see `complete`.
    """

    def __init__(
        self,
        parts: Sequence[RandomEffects],
        forms: Mapping[str, MomentMatrices],
        table: ParameterTable,
        variances: Collection[str],
    ) -> None:
        self.parts, self.table, self.variances, self.forms = parts, table, variances, list(forms.values())
        self.labels = list(dict.fromkeys(label for part in parts for label in part.labels))
        self.effect = {label: i for i, label in enumerate(self.labels)}
        self.links, self.n_free = links_of(self.labels, table, variances), len(table.names)
        self.median = np.array([table.position[label] for label in self.labels], int)
        self.stationary = asked_stationary(parts)
        blocks = [
            _between_block(part, forms[part._between.name], table) if part._between else _plain_block(part, table)
            for part in parts
        ]
        self.levels = [
            Level(by, [block for block in blocks if block.part.by == by], self.effect)
            for by in sorted(dict.fromkeys(part.by for part in parts), key=lambda by: by is not None)
        ]
        own = parameters_of(node for level in self.levels for node in (level.mean, level.cov))
        self.added = [name for name in table.names if name in own and name not in self.effect]
        self.predictors = list(dict.fromkeys(column for level in self.levels for column in level.predictors))
        given = {label for part in parts if has_means(part._between) for label in part._modelled}
        self.has_median = np.array([label not in given for label in self.labels])
        for label in own.intersection(self.labels):
            if self.links[self.effect[label]].name != "identity" or label not in given:
                raise SpecificationError(
                    f"The random effect {label!r} is also a label at the between level. Give that cell another."
                )

    @cached_property
    def _at_zero(self) -> Program:
        batch = Batch(self.table, {}, np.zeros(1, np.intp), {name: np.zeros(1) for name in self.predictors})
        return Program([node for level in self.levels for node in (level.mean, level.cov)], batch)

    def full(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def padded(self, u: Any) -> Any:
        """From the estimated parameters, a vector whose tied medians are right only where they are fixed."""
        n = self.table.n_estimated
        return u if n == self.n_free else anp.concatenate([u[:n], np.nan_to_num(self.table.given[n:])])

    def complete(self, u: Any) -> Any:
        """All the parameters from the estimated ones, plain or traced."""
        theta, n = self.padded(u), self.table.n_estimated
        if self.has_median.all():
            return theta
        means = self._at_zero(theta)[::2]
        total: Any = sum(
            anp.dot(mean[0, : level.n_effects, 0], np.eye(len(self.labels))[level.effects])
            for level, mean in zip(self.levels, means, strict=True)
        )
        tied = [self.effect[name] for name in self.table.names[n:]]
        medians = [
            theta[self.median[j]] if self.has_median[j] else _link_derivative(self.links[j], 0, total[j]) for j in tied
        ]
        return anp.concatenate([theta[:n], anp.array(medians)])

    def own_medians(self, theta: np.ndarray) -> np.ndarray:
        """(n_effect,) on the link scale; 0 where a between model gives the mean."""
        out = np.where(self.has_median, theta[self.median], 0.0)
        for j in self._transformed:
            out[j] = self.links[j].linked(out[j])
        return out

    @cached_property
    def _transformed(self) -> list[int]:
        return [j for j, link in enumerate(self.links) if self.has_median[j] and link.name != "identity"]

    def median_slopes(self, medians: np.ndarray) -> np.ndarray:
        """The derivatives of `own_medians` in the parameters, where it has these values."""
        out = self.has_median * 1.0
        for j in self._transformed:
            out[j] = 1 / self.links[j].slope(medians[j])
        return out

    def covariance(self, full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, cov, stacked = self.own_medians(full), np.zeros((len(self.labels),) * 2), self._at_zero(full)
        for level, means, covs in zip(self.levels, stacked[::2], stacked[1::2], strict=True):
            mean[level.effects] += means[0, : level.n_effects, 0]
            cov[np.ix_(level.effects, level.effects)] += covs[0, : level.n_effects, : level.n_effects]
        return mean, cov

    def correlation_cells(self) -> list[list[list[Any]]]:
        def cell(name: str) -> Any:
            return self.table.position[name] if name in self.table.free else self.table.fixed[name].value

        blocks = [(part, part.labels) for part in self.parts if part.correlated and len(part.labels) > 1]
        return [
            [[*(cell(part._named("cor", a, b)) for a in labels[:i]), 1.0] for i, b in enumerate(labels)]
            for part, labels in blocks
        ]

    def with_medians(self, theta: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        """All the parameters. Where a median is `given` and its intercept is not, that moves to bring it about."""
        theta = theta.copy()
        medians = [name for name in given if name in self.effect and not self.has_median[self.effect[name]]]
        intercepts = {label: self.intercept_of(label) for label in medians}
        if stuck := [
            label for label in medians if intercepts[label] is None and len(given) < len(theta) - len(self.table.held)
        ]:
            raise SpecificationError(
                f"The median of {stuck[0]!r} follows from the between level. Give the parameters there instead."
            )
        moving = {label: name for label, name in intercepts.items() if name is not None and name not in given}
        for label, name in [*moving.items()] * len(moving):  # one may be predicted by another
            j = self.effect[label]
            theta[self.table.position[name]] += self.links[j].linked(given[label]) - self.covariance(theta)[0][j]
        return self.complete(theta)

    def as_intercepts(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """With each median that a between model gives as the value of its intercept there."""
        found = dict(values)
        for label in (name for name in values if name in self.effect and not self.has_median[self.effect[name]]):
            j, name, probe = self.effect[label], self.intercept_of(label), self.table.probes[0]
            if name is None or not np.isclose(self.covariance(probe)[0][j], probe[self.table.position[name]]):
                raise SpecificationError(
                    f"The median of {label!r} follows from several parameters of the between level. Fix its intercept "
                    f"there{f', {name!r}' if name else ''}, or add a Constraint on {label!r}."
                )
            found[name] = float(self.links[j].linked(checked_number(found.pop(label), f"The value of {label!r}")))
        return found

    def intercept_of(self, label: str) -> str | None:
        """The parameter that is a random effect's intercept in a between model."""
        for form in self.forms:
            for name, matrix, i, _ in written_parameters(form):
                if matrix.kind == "means" and form.matrix_roles.names[i] == label:
                    return name
        return None
