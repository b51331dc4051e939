"""Terms whose subjects have parameters of their own."""

import zlib
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pysem.data.table import plain_label
from pysem.errors import DataError, EstimationError, SpecificationError, listing
from pysem.multilevel.truncation import Truncation, doubtful_covariances, stability_truncation
from pysem.protocols import Population, UnitLikelihood

Term = TypeVar("Term", bound=UnitLikelihood)

_CUT_LIMIT = 0.05


def cut_caution(share: float | None) -> list[str]:
    """The warning about `Subjects.cut_share`, if it needs one."""
    if share is None or share <= _CUT_LIMIT:
        return []
    return [
        f"The stationarity restriction cuts {share:.0%} of the population, as its dynamics would be unstable. The "
        "medians and sds of the dynamics are those of the whole normal distribution, with that part in it. So the "
        "subjects vary less than the sds say, and their typical dynamics are less persistent. For the subjects' "
        "own values use subject_params()."
    ]


class Subjects:
    """The subjects of some terms, numbered together in the order of the data. A group with no subject column is one.

    `terms` take a `vector`; `shared` are the terms as they were, where everyone is the median subject.
    """

    redraws = 2000

    def __init__(self, population: Population, terms: Sequence[UnitLikelihood]) -> None:
        self.population: Any = population
        self.shared = list(terms)
        self._first_rows: list[np.ndarray] = []  # for each term, a row of the table for each of its subjects
        for term in terms:
            rows = np.sort(term.rows.source)
            self._first_rows.append(rows[np.sort(np.unique(term.rows.table.subject[rows], return_index=True)[1])])
        self.offsets = np.cumsum([0, *map(len, self._first_rows)])
        self.n = int(self.offsets[-1])
        self.of_rows = [self.numbers(term) for term in terms]
        self.terms = [self.attach(term) for term in terms]
        self.members = np.concatenate([self._members(i) for i in range(len(terms))])  # (n, n_effect) who has which
        observed = [numbers[term.rows.seen.any(axis=1)] for term, numbers in zip(terms, self.of_rows, strict=True)]
        self.has_data = np.bincount(np.concatenate([np.zeros(0, int), *observed]), minlength=self.n) > 0
        self.weights = np.ones(self.n)
        for term, numbers in zip(terms, self.of_rows, strict=True):
            self.weights[numbers] = term.rows.row_weights
        self.predictors = np.concatenate([self._predictors(i) for i in range(len(terms))])  # (n, n_beta)

    def numbers(self, term: UnitLikelihood) -> np.ndarray:
        """(n_row,) the subjects of one of the terms, or of one on more rows of the same subjects."""
        i = [shared.form for shared in self.shared].index(term.form)
        codes = term.rows.table.subject
        return self.offsets[i] + pd.Index(codes[self._first_rows[i]]).get_indexer(pd.Index(codes[term.rows.source]))

    def attach(self, term: Term) -> Term:
        """One of the terms, or one on more rows of the same subjects, with the subjects' own parameters."""
        return term.with_effects(self.population.effect, self.numbers(term)) if self.population.labels else term

    def vector(self, full: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """What the `terms` take."""
        return self.population.vector(full, eta)

    def by_row(self, term_index: int, eta: np.ndarray) -> np.ndarray:
        """(n_row, n_effect) the effects in a term's rows."""
        return eta[self.of_rows[term_index]]

    def drawn_columns(self, term_index: int) -> dict[str, np.ndarray]:
        """Those that the latest `draw` gave beside the effects, in a term's rows."""
        return {}

    def _members(self, term_index: int) -> np.ndarray:
        term = self.shared[term_index]
        variants, table = term.form.groups.variants.values(), term.rows.table
        groups = range(len(table.groups))
        used = [{name for versions in variants for name in versions[g].names.values()} for g in groups]
        by_group = np.zeros((len(used), len(self.population.labels)), bool)
        for part in self.population.parts:
            block = [self.population.effect[label] for label in part.labels]
            by_group[:, block] |= np.array([not names.isdisjoint(part.labels) for names in used])[:, None]
        return by_group[table.group[self._first_rows[term_index]]]

    def _predictors(self, term_index: int) -> np.ndarray:
        table, rows = self.shared[term_index].rows.table, self._first_rows[term_index]
        out, members = np.zeros((len(rows), len(self.population.beta))), self._members(term_index)
        for slope, column in enumerate(self.population.predictors):
            if not (has_effect := members[:, self.population.beta[slope, 1]]).any():
                continue
            values = pd.Series(table.numbers([column], "a predictor of random effects in")[:, 0]).groupby(table.subject)
            low, high = (extreme.reindex(table.subject[rows]).to_numpy() for extreme in (values.min(), values.max()))
            empty = ~self.has_data[self.offsets[term_index] : self.offsets[term_index + 1]] & self.has_data.any()
            if np.isfinite(low).any():  # a subject with no data needs no predictor
                low, high = (np.where(empty & np.isnan(low), np.nanmean(low), extreme) for extreme in (low, high))
            if len(faulty := np.flatnonzero(has_effect & (low != high))):
                subject = faulty[0]
                whose = table.whose(rows[subject]) or " of the data"
                raise DataError(
                    f"The predictor {column!r} is missing in every row{whose}. Supply it, or leave that subject out."
                    if np.isnan(low[subject])
                    else f"The predictor {column!r} varies from {low[subject]:g} to {high[subject]:g} in the rows"
                    f"{whose}. A predictor of random effects has one value for each subject: use its mean, or make it "
                    "an input."
                )
            out[:, slope] = np.where(has_effect, low, 0.0)
        return out

    @cached_property
    def keys(self) -> list[tuple[str, Any]]:
        """Each subject's group and id."""
        keys: list[tuple[str, Any]] = []
        for term, rows in zip(self.shared, self._first_rows, strict=True):
            table, column = term.rows.table, term.rows.table.options.subject
            groups = [table.groups[group] for group in table.group[rows]]
            ids = groups if column is None else map(plain_label, table.raw(column).iloc[rows])
            keys += zip(groups, ids, strict=True)
        return keys

    @cached_property
    def seeds(self) -> list[int]:
        """From the ranks of each subject's data, which do not change with the subjects' order, names or units."""
        found = []
        for term, subject in zip(self.shared, self.of_rows, strict=True):
            order = np.argsort(subject, kind="stable")
            for y in np.split(term.rows.y[order], np.flatnonzero(np.diff(subject[order])) + 1):
                found.append(zlib.crc32(np.argsort(y, axis=0, kind="stable").astype(np.int32).tobytes()))
        return found

    @cached_property
    def index(self) -> pd.Index:
        """The subjects' ids, under their groups' names if there are groups."""
        groups, ids = map(list, zip(*self.keys, strict=True))
        columns = {term.rows.table.options.subject for term in self.shared}
        name = next(iter(columns - {None}), "group")
        if columns == {None} or not self.shared[0].rows.table.name_groups:
            return pd.Index(ids, name=name, tupleize_cols=False)
        return pd.MultiIndex.from_arrays([groups, ids], names=["group", name])

    def log_likelihood(self, term_index: int, vector: np.ndarray) -> np.ndarray:
        """(n,) each subject's share of one term's."""
        term, numbers = self.terms[term_index], self.of_rows[term_index]
        if not self.population.labels and (numbers == numbers[0]).all():
            return np.bincount(numbers[:1], [-0.5 * term.minus2ll(vector)], self.n)
        return -0.5 * np.bincount(numbers[term.heads], term.by_series(vector), self.n)

    def check(self) -> None:
        """Refuse random effects that cannot be estimated."""
        self.check_labels()
        self.check_subjects(np.arange(len(self.population.labels)))

    def check_labels(self) -> None:
        population, used = self.population, {int(i) for term in self.shared for i in term.parameters_used}
        for label, median in zip(population.labels, population.median, strict=True):
            if median not in used:
                raise SpecificationError(
                    f"The random effect {label!r} is in no matrix that the expectation uses. Leave it out."
                )
        if population.labels and any(term.moments is not None for term in self.shared):
            raise DataError("Random effects need raw data, not a covariance matrix.")

    def check_subjects(self, effects: np.ndarray) -> None:
        for effect in effects:
            if (self.members[:, effect] & self.has_data).sum() < 2:
                raise DataError(
                    f"The random effect {self.population.labels[effect]!r} needs at least two subjects. Pass their "
                    "column as `subject` to Data."
                )

    @cached_property
    def dynamics(self) -> list[Truncation]:
        """The tests of stability, for the terms that need one."""
        return [
            truncation
            for term, numbers in zip(self.terms, self.of_rows, strict=True)
            for truncation in stability_truncation(term, self.population, term.batch, term.heads, numbers[term.heads])
        ]

    @cached_property
    def covariances(self) -> list[Truncation]:
        """The tests of the covariance matrices that might not be valid."""
        doubtful = [doubtful_covariances(term, self.population.variances) for term in self.shared]
        return [
            Truncation(nodes, term.batch, numbers)
            for nodes, term, numbers in zip(doubtful, self.terms, self.of_rows, strict=True)
            if nodes
        ]

    def _kept(self, truncations: Sequence[Truncation], vector: np.ndarray) -> np.ndarray:
        out = np.ones(self.n, bool)
        for truncation in truncations:
            truncation.apply(vector, out)
        return out

    def stable(self, vector: np.ndarray) -> np.ndarray:
        """(n,) false for the subjects that the stationarity restriction cuts."""
        return self._kept(self.dynamics, vector)

    def permitted(self, vector: np.ndarray, stability: bool = True) -> np.ndarray:
        """(n,) whether the covariance matrices are such, and the dynamics stable where they must be."""
        return self._kept([*(self.dynamics if stability else ()), *self.covariances], vector)

    def cut_share(self, thetas: Sequence[np.ndarray]) -> float | None:
        """The share of the normal population that is not stable, on average over some parameters; None if no cut."""
        population, rng = self.population, np.random.default_rng(0)
        if not (population.labels and self.dynamics):
            return None
        if all(getattr(term, "is_static", False) for term in self.terms):  # there the between level may be improper
            return 0.0
        fulls = [population.full(thetas[i % len(thetas)]) for i in range(max(len(thetas), 10_000 // self.n + 1))]
        stable = np.array([self.stable(self.vector(full, self.uncut(full, rng))) for full in fulls])
        return float(1 - stable[:, self.members.any(axis=1) & (self.has_data | ~self.has_data.any())].mean())

    def instability(self, draws: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[str]:
        """For a summary: how many subjects are unstable at most of these parameters and effects, if any may be."""
        terms = [(i, term) for i, term in enumerate(self.terms) if getattr(term.form, "run_in", False)]
        tests = [
            Truncation([t.form.unit.A], t.batch.subset(t.heads), self.of_rows[i][t.heads], t.form.continuous)  # type: ignore[attr-defined]
            for i, t in terms
        ]
        if not tests:
            return []
        stable = np.mean(
            [self._kept(tests, self.vector(self.population.full(theta), eta)) for theta, eta in draws], axis=0
        )
        unstable = np.flatnonzero((stable < 0.5) & self.has_data)
        who = f" ({listing((repr(self.keys[i][1]) for i in unstable), 6)})" if len(unstable) else ""
        return [f"Subjects with unstable dynamics: {len(unstable)} of {np.count_nonzero(self.has_data)}{who}."]

    def notes(self, cut_share: float | None) -> list[str]:
        """For a summary."""
        pairs = zip(self.population.labels, self.population.links, strict=True)
        linked = listing(f"{label} ({link.name})" for label, link in pairs if link.name != "identity")
        n = np.count_nonzero(self.has_data)
        note = f"Where a parameter varies over the {n} subjects, its row gives the value of the median subject"
        note += ", at predictors of zero." if len(self.population.predictors) else "."
        if linked:
            note += (
                f" The spread of {linked} is on the scale in brackets. Use population() for the parameter's own scale."
            )
        notes = [note] if self.population.labels else []
        if apart := self.uncorrelated_pairs():
            names = listing(self.population.labels[effect] for effect in np.unique(apart))
            exception = ", except for the pairs that have a cor_ parameter" if len(self.population.cor) else ""
            notes.append(f"The random effects {names} are assumed to be uncorrelated{exception}.")
        if cut_share is not None and cut_share >= 0.0005:
            notes.append(
                f"Subjects must have stable dynamics, which rules out {cut_share:.1%} of the normal population."
            )
        return notes

    def uncorrelated_pairs(self) -> list[tuple[int, int]]:
        """The pairs of effects that some subject has, and that have no correlation in the model."""
        together = np.triu(self.members[self.has_data].T @ self.members[self.has_data], 1)
        together[*self.population.cor[:, 1:].T] = False
        return [(int(j), int(k)) for j, k in np.argwhere(together)]

    def uncorrelated_means(self, mean_parameters: np.ndarray) -> list[tuple[int, int]]:
        """Those of the pairs whose medians are both among these positions."""
        is_mean = np.isin(self.population.median, mean_parameters)
        return [(j, k) for j, k in self.uncorrelated_pairs() if is_mean[j] and is_mean[k]]

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """A row per subject and a column per effect; NaN where a subject's group has no such effect."""
        return pd.DataFrame(np.where(self.members, values, np.nan), self.index, self.population.labels)

    def named(self, subject: Any, group: str | None) -> tuple[int, str]:
        """A subject's place and group."""
        number = self.number_of(subject if group is None or isinstance(subject, tuple) else (group, subject))
        if group not in (None, self.keys[number][0]):
            raise SpecificationError(f"Subject {subject!r} is not in group {group!r}. Leave `group` out.")
        return number, self.keys[number][0]

    def number_of(self, subject: Any) -> int:
        """A subject's place. With groups it is (group, id), or an id that only one group has."""
        if isinstance(subject, tuple):
            found = [i for i, key in enumerate(self.keys) if key == subject]
        else:
            found = [i for i, key in enumerate(self.keys) if np.ndim(subject) == 0 and key[1] == subject]
        if len(found) > 1:
            raise SpecificationError(
                f"Several groups have a subject {subject!r}. Say which, as in subject={self.keys[found[0]]!r}."
            )
        if not found:
            raise SpecificationError(f"There is no subject {subject!r}. There are: {listing(map(repr, self.index))}.")
        return found[0]

    def uncut(self, full: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(n, n_effect) effects on the link scale, from the whole population."""
        return self.population.draw(full, self.predictors, rng)

    def draw(self, full: np.ndarray, rng: np.random.Generator, test: Any = None) -> np.ndarray:
        """As `uncut`, drawing again any subject that fails a test; by default `stable`."""
        eta = self.uncut(full, rng)
        for _ in range(self.redraws):
            if (stable := (test or self.stable)(self.population.vector(full, eta))).all():
                return eta
            eta = np.where(stable[:, None], eta, self.uncut(full, rng))
        raise self.none_permitted()

    def none_permitted(self) -> EstimationError:
        return EstimationError(
            "Hardly any subject of this population has stable dynamics. Change its medians or its sds."
        )


def linear_effects(subjects: Subjects, excluded: Collection[str] = ()) -> np.ndarray:
    """The effects in which the means of all rows are jointly affine, and on which no covariance depends."""
    population, found = subjects.population, list[str]()
    for label, link in zip(population.labels, population.links, strict=True):
        if link.linear and label not in excluded and all(term.is_affine([*found, label]) for term in subjects.shared):
            found.append(label)
    return np.array([population.effect[label] for label in found], int)
