"""A group's thresholds, slopes and polychoric correlations, with each row's influence on them (Muthen 1984).

Each column is estimated by itself, and then each pair's correlation with those held, from the rows that have both. As
in lavaan and Mplus, squared scores stand for the information. A *point* is each column's parameters, and then each
pair's correlation. The *statistics* are the same with covariances, where a column is continuous, for correlations.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array

from pysem.errors import DataError, listing, warn
from pysem.moments.margins import Margin
from pysem.moments.pairs import Pair, pair_sets
from pysem.moments.regression import independent_inputs
from pysem.protocols import UnitLikelihood
from pysem.runtime.memory import need_memory

Array = np.ndarray


def by_row(by_cell: Array, cells: Array) -> Array:
    """0 where a row's cell is -1."""
    return np.concatenate([by_cell, np.zeros((1, *by_cell.shape[1:]))])[cells]


class Polychorics:
    """`X` is ones and the inputs. `where` names the group in messages."""

    gamma: Array | None = None  # the statistics' covariance, once it is known

    def __init__(self, margins: Sequence[Margin], y: Array, X: Array, weights: Array, where: str) -> None:
        self.margins, self.X, self.weights, self.n, self._where = margins, X, weights, len(y), where
        self._y, seen = y, ~np.isnan(y)
        self.together = seen.T @ (seen * 1.0) > 0
        self.places = np.nonzero(np.tril(self.together, -1))
        self.pairs = [Pair(columns, margins, weights) for columns in np.transpose(self.places).tolist()]
        self.sets, starts = pair_sets(self.pairs), np.cumsum([0, *(margin.size for margin in margins)])
        self.spans, self.n_own = list(map(slice, starts[:-1], starts[1:])), int(starts[-1])
        self.n_statistics = self.n_own + len(self.pairs)
        need_memory(
            8 * self.n_statistics * (3 * self.n + 8 * self.n_statistics), "This estimator", "Use fewer columns."
        )
        self._variances = np.where([margin.is_ordinal for margin in margins], -1, starts[1:] - 1)

    @classmethod
    def of(cls, term: UnitLikelihood, group: int) -> Self:
        rows, margins = (term.rows.group == group) & term.rows.seen.any(axis=1), []
        y, weights, table = term.rows.y[rows], term.rows.row_weights[rows], term.rows.table
        inputs = np.reshape([values[rows] for values in term.rows.columns.values()], (-1, len(y))).T
        kept = independent_inputs(inputs, weights)[0]
        X, where = np.column_stack([np.ones(len(y)), kept]), f" in group {table.groups[group]!r}" * table.name_groups
        for column, name in enumerate(term.form.observed):
            categories = getattr(term.form.distributions.get(column), "categories", None)
            if categories is not None and len(empty := np.setdiff1d(categories, y[:, column])):
                raise DataError(
                    f"The category {empty[0]:g} of column {name!r} is empty{where}, so it has no sample threshold. "
                    "Merge it with a neighbouring category in all groups or, with thresholds that are equal across "
                    'groups, use estimator="ml".'
                )
            if len(np.unique(y[term.rows.seen[rows, column], column])) < 2:
                raise DataError(f'Column {name!r} does not vary{where}. Leave it out, or use estimator="ml".')
            margins.append(Margin(f"{name!r}{where}", y[:, column], X, weights, categories))
        return cls(margins, y, X, weights, where)

    def _named(self, pairs: Sequence[Pair]) -> str:
        names = [margin.name.removesuffix(self._where) for margin in self.margins]
        return listing((" and ".join(names[j] for j in sorted(pair.columns)) for pair in pairs), 4) + self._where

    def _completed(self, pair: Pair) -> Pair | None:
        """A table of two by two with one empty cell, after half a row has moved into that, with the margins kept."""
        if any(len(self.margins[j].counts) != 2 or not self.margins[j].is_ordinal for j in pair.columns):
            return None
        table = np.zeros((2, 2))
        np.add.at(table, tuple(pair.cells), pair.counts)
        if np.count_nonzero(table) != 3:
            return None
        completed, sign = Pair(pair.columns, self.margins, self.weights), 1 if np.diag(table).all() else -1
        completed.cells, completed.counts = (
            np.divmod(np.arange(4), 2),
            table.ravel() + 0.5 * sign * np.array([-1, 1, 1, -1]),
        )
        return completed

    @cached_property
    def point(self) -> Array:
        own = [margin.estimates() for margin in self.margins]
        ends, rho = list(map(Margin.ends, self.margins, own)), np.zeros(len(self.pairs))
        z = np.nan_to_num(self._y - np.nanmean(self._y, axis=0)) / np.nanstd(self._y, axis=0)
        start, completed = (
            (z.T @ z / len(z))[self.places] * (self.X.shape[1] == 1),
            list(map(self._completed, self.pairs)),
        )
        patched = [pair for pair in completed if pair]
        for some in (
            pair_sets([new or old for new, old in zip(completed, self.pairs, strict=True)]) if patched else self.sets
        ):
            rho[some.numbers] = some.correlations(some.gathered(ends), 1.1 * start[some.numbers], some.counts)
        advice = 'Combine the two columns, leave one out, or use estimator="ml".'
        if patched:
            warn(
                f"The two-by-two table has an empty cell for {self._named(patched)}. As in lavaan, half a row is moved "
                f"into it, or the correlation would be perfect; so that correlation is only rough. {advice}"
            )
        if perfect := [pair for pair, value in zip(self.pairs, rho, strict=True) if abs(value) > 0.99]:
            warn(
                f"The correlation is all but perfect for {self._named(perfect)}, as it is when their table has empty "
                f"cells on one side of its diagonal. The tests and standard errors cannot be trusted. {advice}"
            )
        return np.concatenate([*own, rho])

    def _sds(self, point: Array) -> Array:
        return np.sqrt(np.where(self._variances < 0, 1.0, point[self._variances]))

    def statistics(self, point: Array) -> Array:
        return np.append(
            point[: self.n_own], point[self.n_own :] * self._sds(point)[np.array(self.places)].prod(axis=0)
        )

    def point_of(self, statistics: Array) -> Array:
        sds = self._sds(statistics)[np.array(self.places)]
        return np.append(statistics[: self.n_own], statistics[self.n_own :] / sds.prod(axis=0))

    def jacobian(self, point: Array) -> csr_array:
        """Of the statistics in the point."""
        covs, numbers = self.statistics(point)[self.n_own :], np.arange(self.n_statistics)
        entries = [
            (np.append(np.ones(self.n_own), self._sds(point)[np.array(self.places)].prod(axis=0)), numbers, numbers)
        ]
        for variances in self._variances[np.array(self.places)]:
            has = variances >= 0
            entries.append((0.5 * covs[has] / point[variances[has]], numbers[self.n_own :][has], variances[has]))
        values, rows, cols = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((values, (rows, cols)))

    @cached_property
    def cov(self) -> Array:
        """Given the inputs; 0 for columns that are never observed together."""
        lower = np.zeros(self.together.shape)
        lower[self.places] = self.statistics(self.point)[self.n_own :]
        return lower + lower.T + np.diag(self._sds(self.point) ** 2)

    @property
    def means(self) -> Array:
        """0 for an ordinal column."""
        centre, pairs = np.average(self.X, axis=0, weights=self.weights), zip(self.margins, self.spans, strict=True)
        return np.array([0.0 if margin.is_ordinal else centre @ self.point[span][:-1] for margin, span in pairs])

    def pair_scores(self, point: Array) -> Iterator[tuple[Pair, Array, Array, Array]]:
        """Each pair; its places in the point, with its correlation last; by cell its log-likelihood, and its scores."""
        ends = [margin.ends(point[span]) for margin, span in zip(self.margins, self.spans, strict=True)]
        for some in self.sets:
            terms = some.terms(some.gathered(ends), point[self.n_own + some.numbers])
            for number, pair, cells in zip(
                some.numbers, some.pairs, map(slice, some.starts, some.starts[1:]), strict=False
            ):
                sides = zip(terms.ends[..., cells, None], pair.columns, pair.cells, strict=True)
                scores = [(bars * ends[column].slopes[:, own]).sum(axis=0) for bars, column, own in sides]
                places = np.r_[self.spans[pair.columns[0]], self.spans[pair.columns[1]], self.n_own + number]
                yield pair, places, terms.value[cells], np.column_stack([*scores, terms.slope[cells]])

    def influences(self) -> Array:
        """(n_statistic, n_row) by how much each row moves the statistics, weighted."""
        out = np.zeros((self.n_statistics, self.n))
        for margin, span in zip(self.margins, self.spans, strict=True):
            scores = margin.scores(self.point[span])[1]
            sizes = np.sqrt(margin.counts @ scores**2)
            unit = scores / sizes
            out[span] = by_row(
                unit @ np.linalg.pinv(margin.counts * unit.T @ unit, 1e-13, True) / sizes, margin.cells
            ).T
        for pair, places, _, scores in self.pair_scores(self.point):
            products = pair.counts * scores[:, -1] @ scores
            out[places[-1]] = (by_row(scores[:, -1], pair.of_rows) - products[:-1] @ out[places[:-1]]) / products[-1]
        return self.jacobian(self.point) @ out * self.weights


_known: WeakKeyDictionary[UnitLikelihood, dict[int, Polychorics]] = WeakKeyDictionary()


def polychorics(term: UnitLikelihood, group: int) -> Polychorics:
    """Found once for a term and all its variants."""
    known = _known.setdefault(term.origin or term, {})
    if group not in known:
        known[group] = Polychorics.of(term, group)
    return known[group]
