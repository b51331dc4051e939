"""Lay the terms' per-row results out as the user's tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysem.objectives.ml import Likelihood
from pysem.protocols import UnitLikelihood


@dataclass(frozen=True, eq=False)
class Layout:
    """A result's `index` and, for each term, the result's rows that it fills and its own rows that go there."""

    index: pd.Index
    targets: Sequence[np.ndarray]
    sources: Sequence[np.ndarray]

    def array(self, parts: Sequence[np.ndarray], names: Sequence[Sequence[str]]) -> tuple[np.ndarray, list[str]]:
        """Per-term arrays (n_row, n) or (n_row, n, n) as one, over all their `names`; NaN where a group lacks one."""
        union = list(dict.fromkeys(name for labels in names for name in labels))
        axes = parts[0].ndim - 1
        out = np.full((len(self.index), *[len(union)] * axes), np.nan)
        for part, labels, target, source in zip(parts, names, self.targets, self.sources, strict=True):
            columns = np.array([union.index(name) for name in labels], int)
            out[np.ix_(target, *[columns] * axes)] = part[source]
        return out, union

    def frame(self, parts: Sequence[np.ndarray], names: Sequence[Sequence[str]]) -> pd.DataFrame:
        values, columns = self.array(parts, names)
        return pd.DataFrame(values, self.index, columns)


def group_order(likelihood: Likelihood) -> dict[str, int]:
    """The models that have data, numbered in the order that the user gave them."""
    names = [name for name, scope in likelihood.structure.scopes.items() if scope.tree.expectation is not None]
    return {name: number for number, name in enumerate(names)}


def input_layout(likelihood: Likelihood, terms: Sequence[UnitLikelihood]) -> Layout:
    """The input's rows with its index. With groups they follow one another, under a first level `group`."""
    datas = {name: data for t in terms for name, data in zip(t.rows.table.groups, t.rows.table.datas, strict=True)}
    frames = {
        name: datas[name]._frame for name in group_order(likelihood) if name in datas and name not in likelihood.hidden
    }
    offsets = dict(zip(frames, np.cumsum([0, *map(len, frames.values())]), strict=False))
    targets, sources = [], []
    for term in terms:
        rows, table = term.rows, term.rows.table
        shift = np.array([offsets.get(name, 0) for name in table.groups]) - table.offsets[:-1]
        sources.append(np.flatnonzero(~rows.skipped & np.isin(table.groups, list(frames))[rows.group]))
        targets.append((rows.source + shift[rows.group])[sources[-1]])
    if len(likelihood.structure.scopes) == 1:
        return Layout(next(iter(frames.values())).index, targets, sources)
    indexes = [frame.index for frame in frames.values()]
    if len({index.nlevels for index in indexes}) > 1:
        indexes = [index.to_flat_index() for index in indexes]
    inner = indexes[0].append(indexes[1:])
    levels = [np.repeat(list(frames), list(map(len, indexes))), *map(inner.get_level_values, range(inner.nlevels))]
    return Layout(pd.MultiIndex.from_arrays(levels, names=["group", *inner.names]), targets, sources)
