"""The batch axis: rows that agree in whatever a matrix depends on share one slice of its stack."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pysem.graph.nodes import Cells
from pysem.spec.parameters import ParameterTable

SUBJECT = ("subject",)  # the name of a column that numbers the subjects, if some parameters are their own
JUMP = ("jump",)  # the name of a column that is 0 in rows added only to be looked at, where no impulse acts
INTERVAL = ("interval",)  # the name of a column that holds the time since the row before


@dataclass(frozen=True, eq=False, slots=True)
class Axis:
    """The distinct values of some columns."""

    index: np.ndarray  # (n_row,) each row's slice
    first: np.ndarray  # (n_slice,) a row that has each slice


class Leaf(NamedTuple):
    """A `Cells` node across a batch: a slice for each distinct version that the groups have."""

    keys: frozenset[Hashable]
    base: np.ndarray  # (n_slice, rows, cols) fixed values
    cells: np.ndarray  # flat positions of the parameters
    sources: np.ndarray  # their places in the parameter vector


def stand_in(values: np.ndarray) -> float:
    """A typical value, not zero, to evaluate with where a column is missing and is known not to matter."""
    usable = np.sort(values[(values != 0) & ~np.isnan(values)])
    return float(usable[len(usable) // 2]) if len(usable) else 0.5


class Batch:
    """Rows, each with a group and values of data columns.

    The parameters in `effects`, which numbers them, are read from the end of the vector: all of them for the first
    subject, then for the second, and so on.
    """

    def __init__(
        self,
        table: ParameterTable,
        variants: Mapping[Cells, list[Cells]],
        group: np.ndarray,
        columns: Mapping[Hashable, np.ndarray],
        effects: Mapping[str, int] | None = None,
    ) -> None:
        self.effects = effects or {}
        self.table, self.variants, self.group, self.columns = table, variants, group, dict(columns)
        constant = Axis(np.zeros(len(group), np.intp), np.zeros(1, np.intp))
        self._axes: dict[frozenset[Hashable], Axis] = {frozenset(): constant}
        self._leaves: dict[Cells, Leaf] = {}

    def subset(self, rows: np.ndarray, replaced: Mapping[Hashable, np.ndarray] | None = None) -> "Batch":
        """Some rows, with other values for the columns in `replaced`."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Batch(self.table, self.variants, self.group[rows], {**columns, **(replaced or {})}, self.effects)

    def over(self, table: ParameterTable, variants: Mapping[Cells, list[Cells]]) -> "Batch":
        """The same rows with other parameters."""
        return Batch(table, variants, self.group, self.columns)

    def with_effects(self, effects: Mapping[str, int], subject: np.ndarray) -> "Batch":
        """The same rows, of these subjects, with values of their own for the parameters in `effects`."""
        return Batch(self.table, self.variants, self.group, {**self.columns, SUBJECT: subject}, effects)

    def axis(self, keys: frozenset[Hashable]) -> Axis:
        """The slices of a matrix that depends on these columns. The interval varies fastest."""
        if keys not in self._axes:
            *slower, fastest = sorted(keys, key=lambda key: (key == INTERVAL, repr(key)))
            values = self.columns[fastest]
            if slower:
                inner = self.axis(frozenset([fastest]))
                values = self.axis(frozenset(slower)).index * len(inner.first) + inner.index
            _, first, index = np.unique(values, return_index=True, return_inverse=True)
            self._axes[keys] = Axis(index, first)
        return self._axes[keys]

    def leaf(self, node: Cells) -> Leaf:
        """Where the groups' versions differ, the version is one more column that the matrix depends on."""
        if node not in self._leaves:
            versions = self.variants.get(node, [node])
            content = {v: (v.values.tobytes(), tuple(v.names.items())) for v in dict.fromkeys(versions)}
            distinct = {key: i for i, key in enumerate(dict.fromkeys(content.values()))}
            keys: frozenset[Hashable] = frozenset()
            if len(distinct) > 1:
                by_group = np.array([distinct[content[version]] for version in versions])
                keys = frozenset([key := ("version", by_group.tobytes())])
                self.columns[key] = by_group[self.group]
            if any(name in self.effects for version in content for name in version.names.values()):
                keys |= {SUBJECT}
            first, size = self.axis(keys).first, node.values.size
            which = by_group[self.group[first]] if len(distinct) > 1 else np.zeros(len(first), int)
            examples = list({key: version for version, key in content.items()}.values())
            base, pairs = np.array([version.values for version in examples])[which], [np.zeros((2, 0), np.intp)]
            order = np.argsort(which, kind="stable")
            by_version = np.split(order, np.searchsorted(which[order], range(1, len(examples))))
            for version, slices in zip(examples, by_version, strict=True):
                if version.names:
                    cells = slices[:, None] * size + list(version.names)
                    pairs.append(np.array([cells, self._sources(version, first[slices])]).reshape(2, -1))
            self._leaves[node] = Leaf(keys, base, *np.concatenate(pairs, axis=1))
        return self._leaves[node]

    def _sources(self, version: Cells, rows: np.ndarray) -> np.ndarray:
        """(len(rows), n_named) the places in the vector of a matrix's parameters."""
        names, position = version.names.values(), self.table.position
        sources = np.array([[position[name] for name in names]]).repeat(len(rows), axis=0)
        for j, name in enumerate(names):
            if name in self.effects:
                sources[:, j] = len(position) + self.effects[name] + len(self.effects) * self.columns[SUBJECT][rows]
        return sources
