"""The levels of a population bound to the data: each level's units, their columns, and whose rows they reach.

A subject's likelihood depends on its *local* effects. The first are its labels' values on the link scale. If a level
divides the rows of a subject, as calendar days do, the deviations of each of its units there come after those.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pysem.data.table import Table
from pysem.errors import DataError, EstimationError, SpecificationError, listing
from pysem.graph.batch import Batch
from pysem.graph.program import Program
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.levels import Level, LevelledPopulation
from pysem.multilevel.subjects import Subjects
from pysem.protocols import Population, UnitLikelihood

Array = np.ndarray
Term = TypeVar("Term", bound=UnitLikelihood)
_FEWEST = 3  # values of a `by` column


class BoundLevel(NamedTuple):
    """`program` gives the mean and the covariance of the units, and `values` their columns, with NaN where missing.

    `reach` (n_subject, n_slot) lists each subject's units, padded with the first. Their effects add to the local ones
    at `slots` (n_slot, n_effect).
    """

    level: Level
    n: int
    of_rows: list[Array]  # for each term, by the rows of its table; -1 where there is none
    values: Array
    predictors: dict[str, Array]
    program: Program
    reach: Array
    slots: Array


def _codes(tables: Sequence[Table], column: str) -> list[Array]:
    """The values of a `by` column, numbered across all groups."""
    for data in (data for table in tables for data in table.datas):
        data._require(column, "named in `by`", labels=True)
    raw = [table.raw(column).astype(object).mask(table.codes(column) < 0) for table in tables]
    return np.split(pd.factorize(pd.concat(raw))[0], np.cumsum(list(map(len, raw)))[:-1])


class Clusters(Subjects):
    """`eta` has `width` local effects. Unless `observed`, the levels' own columns are not read, and need not exist."""

    def __init__(self, population: LevelledPopulation, terms: Sequence[UnitLikelihood], observed: bool = True) -> None:
        self.levelled, self._observed, self.width = population, observed, len(population.labels)
        self.cells: list[Array] | None = None
        super().__init__(population, terms)
        self.levels = [self._bound(level) for level in population.levels]
        if self.width > len(population.labels):
            self._find_cells()

    def _predictors(self, term_index: int) -> Array:
        return np.zeros((len(self._first_rows[term_index]), 0))

    def _by_table_row(self, term_index: int) -> Array:
        """Each row's subject."""
        codes = self.shared[term_index].rows.table.subject
        found = pd.Index(codes[self._first_rows[term_index]]).get_indexer(pd.Index(codes))
        return np.where(found < 0, -1, self.offsets[term_index] + found)

    def _units_of(self, by: str) -> list[Array]:
        """Rows without data or inputs need no value, and take a neighbour's."""
        found = []
        for term, codes in zip(self.shared, _codes([term.rows.table for term in self.shared], by), strict=True):
            table = term.rows.table
            if (lacking := term.rows.seen.any(axis=1) & (codes[term.rows.source] < 0)).any():
                raise DataError(
                    f"The `by` column {by!r} is missing in {term.rows.place(int(lacking.argmax()))}. Fill it in, or "
                    "drop the row."
                )
            known = pd.Series(np.where(codes < 0, np.nan, codes)).groupby(table.subject).ffill()
            found.append(known.groupby(table.subject).bfill().fillna(0).to_numpy(int))
        return found

    def _column(self, level: Level, name: str, units: list[Array], n: int, labels: Sequence[str]) -> Array:
        """(n,) its one value in each unit, among the groups that have some of these labels."""
        low, high, effects = np.full(n, np.nan), np.full(n, np.nan), [self.population.effect[a] for a in labels]
        for i, (term, unit) in enumerate(zip(self.shared, units, strict=True)):
            subject, table = self._by_table_row(i), term.rows.table
            if not (rows := np.flatnonzero((subject >= 0) & self.members[subject][:, effects].any(axis=1))).size:
                continue
            values = table.numbers([name], "at the between level of")[:, 0]
            np.fmin.at(low, unit[rows], values[rows]), np.fmax.at(high, unit[rows], values[rows])  # type: ignore[func-returns-value]
            if len(faulty := rows[(low < high)[unit[rows]]]):
                row, by = faulty[0], level.by
                whose = table.whose(row) if by is None else f" where {by!r} is {table.raw(by).iloc[row]}"
                raise DataError(
                    f"The between column {name!r} varies from {low[unit[row]]:g} to {high[unit[row]]:g} in the rows"
                    f"{whose or ' of the data'}, but needs one value for each {level.noun}. Use its mean, or model it "
                    "at the within level too."
                )
        return low

    def _predictor(self, level: Level, name: str, units: list[Array], n: int) -> Array:
        """One that is conditioned on. Units with no data, or with none of the effects that it predicts, need none."""
        blocks = [block for block in level.blocks if name in block.mean.columns | block.cov.columns]
        labels = [label for block in blocks for label in block.part.labels]
        values, effects = self._column(level, name, units, n, labels), [self.population.effect[a] for a in labels]
        for term, unit, subject in zip(self.shared, units, self.of_rows, strict=True):
            needed = term.rows.seen.any(axis=1) | ~self.has_data.any()
            if (
                lacking := needed
                & self.members[subject][:, effects].any(axis=1)
                & np.isnan(values[unit[term.rows.source]])
            ).any():
                raise DataError(
                    f"The predictor {name!r} has no value for the {level.noun} of "
                    f"{term.rows.place(int(lacking.argmax()))}. Supply it, or model it in a `level: between` block, "
                    "where it may be missing."
                )
        return np.nan_to_num(values, nan=np.nanmean(values) if np.isfinite(values).any() else 0.0)

    def _bound(self, level: Level) -> BoundLevel:
        terms = range(len(self.shared))
        units = [self._by_table_row(i) for i in terms] if level.by is None else self._units_of(level.by)
        n = self.n if level.by is None else max(int(unit.max()) for unit in units) + 1
        values = np.full((n, level.size - level.n_effects), np.nan)
        for j, (block, name) in enumerate(level.variables[level.n_effects :] if self._observed else ()):
            values[:, j] = self._column(level, name, units, n, block.part.labels)
        columns: dict[Any, Array] = {name: self._predictor(level, name, units, n) for name in level.predictors}
        program = Program([level.mean, level.cov], Batch(self.levelled.table, {}, np.zeros(n, np.intp), columns))

        by_row = np.concatenate([unit[term.rows.source] for unit, term in zip(units, self.shared, strict=True)])
        subject, unit = np.divmod(np.unique(np.concatenate(self.of_rows) * n + by_row), n)
        slot = np.arange(len(subject)) - np.searchsorted(subject, subject)
        reach = np.repeat(unit[slot == 0, None], slot.max() + 1, axis=1)
        reach[subject, slot] = unit
        slots = level.effects[None]
        if slot.any():
            slots = self.width + np.arange(reach.shape[1] * level.n_effects).reshape(reach.shape[1], -1)
            self.width += slots.size
        return BoundLevel(level, n, units, values, columns, program, reach, slots)

    def _find_cells(self) -> None:
        """A *cell* is the rows of a subject that have the same units at every level, and so the same values."""
        dividing = [bound for bound in self.levels if len(bound.slots) > 1]
        keys = [
            np.column_stack([subject, *(bound.of_rows[i][term.rows.source] for bound in dividing)])
            for i, (term, subject) in enumerate(zip(self.shared, self.of_rows, strict=True))
        ]
        distinct, index = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
        self.cells = np.split(index.ravel(), np.cumsum(list(map(len, keys)))[:-1])
        self.owners, k = distinct[:, 0], len(self.population.labels)  # (n_cell,) their subjects
        self._places = [(np.arange(k), self.owners[:, None] * self.width + np.arange(k))]
        for bound, unit in zip(dividing, distinct.T[1:], strict=True):
            slot = (bound.reach[self.owners] == unit[:, None]).argmax(axis=1)
            self._places.append((bound.level.effects, self.owners[:, None] * self.width + bound.slots[slot]))
        self.terms = [self.attach(term) for term in self.shared]

    def by_cell(self, eta: Array) -> Array:
        """The labels' values (..., n_cell, n_effect) from local effects (..., n, width), on the link scale."""
        if self.cells is None:
            return eta
        flat = eta.reshape(*eta.shape[:-2], -1)
        out = np.zeros((*eta.shape[:-2], len(self.owners), len(self.population.labels)))
        for effects, places in self._places:
            out[..., effects] += flat[..., places]
        return out

    def by_cell_rev(self, bar: Array) -> Array:
        """(n_copy, n, width) from (n_copy, n_cell, n_effect)."""
        if self.cells is None:
            return bar
        size = self.n * self.width
        copies = size * np.arange(len(bar))[:, None, None]
        parts = (np.bincount((copies + at).ravel(), bar[..., j].ravel(), len(bar) * size) for j, at in self._places)
        return np.reshape(sum(parts), (len(bar), self.n, self.width))

    def attach(self, term: Term) -> Term:
        if self.cells is None:
            return super().attach(term)
        i = [shared.form for shared in self.shared].index(term.form)
        if len(term.rows) != len(self.cells[i]):
            columns = listing(repr(bound.level.by) for bound in self.levels if len(bound.slots) > 1)
            raise SpecificationError(
                f"The effects of {columns} differ among a subject's rows, and are not known at other times. So this "
                "model has scores for its own rows, but no forecast."
            )
        return term.with_effects(self.population.effect, self.cells[i])

    def vector(self, full: Array, eta: Array) -> Array:
        return self.population.vector(full, self.by_cell(eta))

    def by_row(self, term_index: int, eta: Array) -> Array:
        return self.by_cell(eta)[(self.cells or self.of_rows)[term_index]]

    def check(self) -> None:
        self.check_labels()
        for bound in self.levels:
            self._check_level(bound)
        for first, second in ((a, b) for i, a in enumerate(self.levels) for b in self.levels[i + 1 :]):
            alike = len(np.unique(self.units_with_data(first) * second.n + self.units_with_data(second)))
            shared = np.intersect1d(first.level.effects, second.level.effects)
            if len(shared) and alike == self.count(first) == self.count(second):
                raise DataError(
                    f"Each {second.level.noun} has one {first.level.noun}, so the two levels' variances of "
                    f"{self.population.labels[shared[0]]!r} cannot be told apart. Keep one of them."
                )

    def units_with_data(self, bound: BoundLevel) -> Array:
        """For each row that has data."""
        pairs = zip(bound.of_rows, self.shared, strict=True)
        return np.concatenate([unit[term.rows.source[term.rows.seen.any(axis=1)]] for unit, term in pairs])

    def count(self, bound: BoundLevel) -> int:
        """Of a level's units that have data."""
        return len(np.unique(self.units_with_data(bound)))

    def _check_level(self, bound: BoundLevel) -> None:
        level = bound.level
        if level.by is None:
            self.check_subjects(level.effects)
        elif (count := self.count(bound)) < _FEWEST:
            raise DataError(
                f"The `by` column {level.by!r} has only {count} value{'s' * (count != 1)} in the rows with data, too "
                "few to show a variance. Make it a predictor, or a `group`."
            )
        for name, values in zip(level.columns, bound.values.T, strict=True):
            if len(np.unique(values[~np.isnan(values)])) < 2:
                raise DataError(
                    f"The between column {name!r} has no two different values, so it has no variance. Leave it out."
                )

    @cached_property
    def n_between_values(self) -> int:
        return sum(int(np.isfinite(bound.values).sum()) for bound in self.levels)

    def notes(self, cut_share: float | None) -> list[str]:
        population, counts = self.levelled, []
        for bound in self.levels:
            counts.append(
                f"{self.count(bound)} {'subjects' if bound.level.by is None else f'values of {bound.level.by!r}'}"
            )
        notes = [
            f"Random effects vary over {' and '.join(counts)}. Where a parameter varies, its row gives the value of "
            "the median subject."
        ]
        pairs = zip(population.labels, population.links, strict=True)
        if linked := listing(f"{label} ({link.name})" for label, link in pairs if link.name != "identity"):
            notes[0] += (
                f" At the between level, {linked} is on the scale in brackets. Use population() for the parameter's "
                "own scale."
            )
        for level in population.levels:
            alone = [a for b in level.blocks if not (b.form or b.part.correlated) for a in b.part.labels]
            if alone and level.n_effects > 1:
                notes.append(
                    f"The model takes {listing(alone)} to be uncorrelated with a {level.noun}'s other effects."
                )
        return notes

    def uncorrelated_pairs(self) -> list[tuple[int, int]]:
        return []

    def uncut(self, full: Array, rng: np.random.Generator) -> Array:
        """Each level's columns are drawn too, and kept in `drawn`."""
        eta, self.drawn = np.zeros((self.n, self.width)), list[Array]()
        with np.errstate(all="ignore"):
            eta[:, : len(self.population.labels)] = self.levelled.own_medians(full)
        for bound in self.levels:
            (mean, cov), (means, covs) = bound.program(full), bound.program.axes
            if (root := covariance_root(cov)) is None or not np.isfinite(mean.sum() + eta.sum()):
                raise EstimationError(
                    f"No {bound.level.noun} can be drawn at these values: each random effect must lie strictly within "
                    "its bounds, and the between level needs a valid covariance matrix."
                )
            units = (mean[means.index] + root[covs.index] @ rng.standard_normal((bound.n, bound.level.size, 1)))[..., 0]
            eta[:, bound.slots] += units[bound.reach, : bound.level.n_effects]
            self.drawn.append(units[:, bound.level.n_effects :])
        return eta

    def draw(self, full: Array, rng: np.random.Generator, test: Any = None) -> Array:
        kept: list[Array] = []

        def redrawn(passed: Array) -> None:  # a subject's columns stay with its effects
            if not kept:
                kept.extend(self.drawn)
            elif self.levels[0].level.by is None:
                kept[0] = np.where(passed[:, None], kept[0], self.drawn[0])

        eta, passed = np.zeros((self.n, self.width)), np.zeros(self.n, bool)
        for _ in range(self.redraws):
            if len(self.levels) > 1 or self.levels[0].level.by:  # shared effects must be drawn again for everyone
                passed, kept = np.zeros(self.n, bool), []
            eta = np.where(passed[:, None], eta, self.uncut(full, rng))
            redrawn(passed)
            if (passed := (test or self.permitted)(self.vector(full, eta))).all():
                self.drawn = kept
                return eta
        raise self.none_permitted()

    def drawn_columns(self, term_index: int) -> dict[str, Array]:
        found: dict[str, Array] = {}
        source, members = self.shared[term_index].rows.source, self.members[self.of_rows[term_index]]
        for bound, values in zip(self.levels, getattr(self, "drawn", ()), strict=False):
            for (block, name), column in zip(bound.level.variables[bound.level.n_effects :], values.T, strict=True):
                has = members[:, [self.population.effect[label] for label in block.part.labels]].any(axis=1)
                found[name] = np.where(has, column[bound.of_rows[term_index][source]], found.get(name, np.nan))
        return found


def subjects_in(population: Population, terms: Sequence[UnitLikelihood], observed: bool = True) -> Subjects:
    """Of whichever kind the population is. Unless `observed`, they are only to be drawn."""
    if isinstance(population, LevelledPopulation):
        return Clusters(population, terms, observed)
    return Subjects(population, terms)
