"""Terms whose subjects have parameters of their own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysem.algebra.eigen import is_stable
from pysem.data.table import plain_label
from pysem.errors import DataError, EstimationError, SpecificationError
from pysem.likelihood.initial import unit_root_states
from pysem.likelihood.population import Population
from pysem.likelihood.program import Program
from pysem.likelihood.state_space import StateSpaceTerm
from pysem.likelihood.term import Term

_REDRAWS = 2000


class Subjects:
    """The subjects of some terms, numbered together in the order of the data. A group with no subject column is one.

    `terms` take `Population.vector`; `shared` are the terms as they were, in which everyone is the median subject.
    """

    def __init__(self, population: Population, terms: Sequence[Term]) -> None:
        self.population, self.shared = population, list(terms)
        self._first_rows: list[np.ndarray] = []  # for each term, a row of the table for each of its subjects
        for term in terms:
            rows = np.sort(term.rows.source)
            self._first_rows.append(rows[np.sort(np.unique(term.rows.table.subject[rows], return_index=True)[1])])
        self.offsets = np.cumsum([0, *map(len, self._first_rows)])
        self.n = int(self.offsets[-1])
        self.of_rows = [self._numbers(term) for term in terms]
        self.terms = [self.attach(term) for term in terms]
        self.members = np.concatenate([self._members(at) for at in range(len(terms))])  # (n, n_effect) who has which
        self.predictors = np.concatenate([self._predictors(at) for at in range(len(terms))])  # (n, n_beta)

    def _numbers(self, term: Term) -> np.ndarray:
        at = next(at for at, own in enumerate(self.shared) if own.form is term.form)
        codes = term.rows.table.subject
        return self.offsets[at] + pd.Index(codes[self._first_rows[at]]).get_indexer(pd.Index(codes[term.rows.source]))

    def attach(self, term: Term) -> Term:
        """One of the terms, or one on more rows of the same subjects, with the subjects' own parameters."""
        return term.with_effects(self.population.effect, self._numbers(term)) if self.population.labels else term

    def _members(self, at: int) -> np.ndarray:
        term = self.shared[at]
        variants, table = term.form.family.variants.values(), term.rows.table
        used = [
            {name for versions in variants for name in versions[g].names.values()} for g in range(len(table.groups))
        ]
        by_group = np.zeros((len(used), len(self.population.labels)), bool)
        for part, block in zip(self.population.parts, self.population.blocks, strict=True):
            by_group[:, block] = np.array([not names.isdisjoint(part.labels) for names in used])[:, None]
        return by_group[table.group[self._first_rows[at]]]

    def _predictors(self, at: int) -> np.ndarray:
        table, rows = self.shared[at].rows.table, self._first_rows[at]
        out, members = np.zeros((len(rows), len(self.population.beta))), self._members(at)
        for slope, (column, effect) in enumerate(
            zip(self.population.predictors, self.population.beta[:, 1], strict=True)
        ):
            if not (own := members[:, effect]).any():
                continue
            values = pd.Series(table.numbers([column], "a predictor of random effects in")[:, 0]).groupby(table.subject)
            low, high = (extreme.reindex(table.subject[rows]).to_numpy() for extreme in (values.min(), values.max()))
            for subject in np.flatnonzero(own & (low != high))[:1]:
                whose = table.whose(rows[subject]) or " of the data"
                raise DataError(
                    f"The predictor {column!r} is missing in every row{whose}. Supply it, or leave that subject out."
                    if np.isnan(low[subject])
                    else f"The predictor {column!r} varies from {low[subject]:g} to {high[subject]:g} in the rows"
                    f"{whose}. A predictor of random effects has one value for each subject: use its mean, or make it "
                    "an input."
                )
            out[:, slope] = np.where(own, low, 0.0)
        return out

    @cached_property
    def keys(self) -> list[tuple[str, Any]]:
        """Each subject's group and id."""
        keys: list[tuple[str, Any]] = []
        for term, rows in zip(self.shared, self._first_rows, strict=True):
            table, column = term.rows.table, term.rows.table.options.subject
            groups = [table.groups[group] for group in table.group[rows]]
            keys += zip(
                groups, groups if column is None else map(plain_label, table.raw(column).iloc[rows]), strict=True
            )
        return keys

    @cached_property
    def index(self) -> pd.Index:
        """The subjects' ids, under their groups' names if there are groups."""
        groups, ids = map(list, zip(*self.keys, strict=True))
        columns = {term.rows.table.options.subject for term in self.shared}
        name = next(iter(columns - {None}), "group")
        if columns == {None} or not self.shared[0].rows.table.name_groups:
            return pd.Index(ids, name=name, tupleize_cols=False)
        return pd.MultiIndex.from_arrays([groups, ids], names=["group", name])

    @cached_property
    def dynamics(self) -> list[tuple[Program, np.ndarray, bool]]:
        """For each term whose subjects must be stable: the block of A at their first rows, and their numbers."""
        found = []
        for shared, term, numbers in zip(self.shared, self.terms, self.of_rows, strict=True):
            if not isinstance(shared, StateSpaceTerm) or not isinstance(term, StateSpaceTerm):
                continue
            states, continuous = shared.kinds == "stationary", term.form.continuous
            if self.population.stationary is False and states.any():
                raise SpecificationError(
                    f"RandomEffects has stationary=False, but model {term.roles.model!r} has a stationary start, which "
                    "only stable subjects have. Give it x0 and P0."
                )
            if self.population.stationary:
                states |= ~unit_root_states([probe["A"] for probe in shared.probed], continuous)
            if len(at := np.flatnonzero(states)):
                found.append(
                    (Program([term.form.unit.A.block(at, at)], term.first_batch), numbers[term.heads], continuous)
                )
        return found

    def stable(self, vector: np.ndarray) -> np.ndarray:
        """(n,) false for the subjects that the stationarity restriction cuts."""
        out = np.ones(self.n, bool)
        for program, numbers, continuous in self.dynamics:
            out[numbers[~is_stable(program(vector)[0], continuous)[program.axes[0].index]]] = False
        return out

    def uncut(self, full: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(n, n_effect) effects on the link scale, from the normal population."""
        population = self.population
        values, vectors = np.linalg.eigh(population.correlations(full))
        with np.errstate(all="ignore"):
            means = population.means(full, self.predictors)
        if values.min(initial=0.0) < -1e-10 or (full[population.sd] < 0).any() or not np.isfinite(means).all():
            raise EstimationError(
                "No subjects can be drawn at these values: each random effect must lie strictly within its bounds, "
                "with an sd of at least 0, and their correlations must be possible together."
            )
        return (
            means
            + rng.standard_normal(means.shape) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T * full[population.sd]
        )

    def draw(self, full: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """As `uncut`, drawing again any subject that the stationarity restriction cuts."""
        eta = self.uncut(full, rng)
        for _ in range(_REDRAWS):
            if (stable := self.stable(self.population.vector(full, eta))).all():
                return eta
            eta = np.where(stable[:, None], eta, self.uncut(full, rng))
        raise EstimationError(
            "Hardly any subject of this population has stable dynamics. Change its medians or its sds."
        )
