"""The likelihood of series whose rows are each in one regime: the chain, and the wrapped model in each regime."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pysem.data.disorder import disorder
from pysem.data.rows import Rows
from pysem.errors import DataError
from pysem.graph.batch import INTERVAL, SUBJECT
from pysem.graph.bound import inherited
from pysem.graph.program import Program
from pysem.graph.system import rows_of
from pysem.kernels.switching.chain import MarkovChain, random_path
from pysem.kernels.switching.passes import ChainPass
from pysem.mixture.classes.within import weighted_information
from pysem.mixture.likelihood import MixtureLikelihood, MixturePass, offsets_of
from pysem.models.statespace.notes import series_counts
from pysem.protocols import Evaluation, Guess, Screening
from pysem.runtime.jit import plain

Array = np.ndarray
_STAY = 0.85  # a guess at the probability of staying in a regime from one row to the next


class Filtering(NamedTuple):
    """A forward pass. `reverse` takes the series' weights, and gives the gradients in each regime's vector, in the
    chain's moves and in its first probabilities.
    """

    regimes: ChainPass
    reverse: Callable[[Array], tuple[list[Array], Array, Array]]
    source: Any = None  # whatever else a subclass keeps of it


def _repeated(rows: Rows, series: Array) -> Rows:
    """Some series, which may repeat, laid end to end."""
    picked, starts = rows_of(rows.starts, series)
    by_row = {name: getattr(rows, name)[picked] for name in ("source", "skipped", "y", "time")}
    columns, implied = ({name: x[picked] for name, x in part.items()} for part in (rows.columns, rows.implied))
    steady = {name: x[series] for name, x in rows.steady.items()}
    return replace(rows, **by_row, columns=columns, implied=implied, steady=steady, starts=starts, weights=None)


class RegimeLikelihood(MixtureLikelihood):
    """Its units are its rows. A subclass gives their densities."""

    weighs_rows = True
    form: Any  # a RegimeMatrices
    structure: Any  # a RegimeStructure

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch.columns.setdefault(INTERVAL, self.rows.interval)

    @abstractmethod
    def _filter(self, chain: MarkovChain, vectors: list[Array], offsets: Array, gradient: bool) -> Filtering:
        """From each regime's vector for `term`, and (n_row, k) what to add to the rows' log densities."""

    @property
    def units(self) -> Array:
        return np.arange(len(self.rows))

    # Each regime's vector. With effects, it is the wrapped model's parameters and then each subject's values of some.

    @cached_property
    def _effects(self) -> list[str]:
        """The wrapped model's labels that have effects in some regime."""
        return [
            label for label in self.models[0].names if any(m.names[label] in self.batch.effects for m in self.models)
        ]

    @cached_property
    def term(self) -> Any:
        if not self._effects:
            return self.inner[0]
        return self.inner[0].with_effects(
            {label: j for j, label in enumerate(self._effects)}, self.batch.columns[SUBJECT]
        )

    @cached_property
    def _positions(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _places(self, size: int) -> tuple[Array, Array]:
        """(k, any) the positions of the regimes' vectors in one of this size, or -1; and the fixed values."""
        if size not in self._positions:
            effects, n, own = self.batch.effects, len(self.parameters.names), self.models[0].structure.table.position
            subjects, labels = np.arange((size - n) // max(len(effects), 1))[:, None], [own[x] for x in self._effects]
            places, fixed = [], []
            for model in self.models:
                number = np.array([effects.get(model.names[label], -1) for label in self._effects], int)
                tail = np.where(number < 0, model.index[labels], n + len(effects) * subjects + number)
                places.append(np.append(model.index, tail))
                fixed.append(np.append(model.fixed, model.fixed[labels] + 0.0 * subjects))
            self._positions[size] = np.array(places), np.array(fixed)
        return self._positions[size]

    def vectors(self, vector: Array) -> Array:
        places, fixed = self._places(len(vector))
        return np.where(places < 0, fixed, np.append(vector, 0.0)[places])

    # The chain.

    @cached_property
    def _chain(self) -> Program:
        program = Program([self.form.chain.moves], self.batch)
        program.extend([self.form.chain.first], self.batch.subset(self.heads))
        return program

    def _markov(self, moves: Array, first: Array) -> MarkovChain:
        starts, by_row, by_series = (
            plain(x, np.int64) for x in (self.rows.starts, *(a.index for a in self._chain.axes))
        )
        return MarkovChain(starts, plain(moves), by_row, plain(first), by_series)

    @np.errstate(all="ignore")
    def filter(self, vector: Array, gradient: bool = False, labels: Array | None = None) -> Filtering:
        """Its `reverse` gives the gradient in the vector, as the only one of the regimes'."""
        run, offsets = self._chain.vjp(vector), offsets_of(labels, len(self.rows), self.structure.k)
        found = self._filter(self._markov(*run.stacks), list(self.vectors(vector)), offsets, gradient)

        def reverse(weights: Array) -> Any:
            bars, *of_chain = found.reverse(weights)
            places = self._places(len(vector))[0].ravel()
            return np.bincount(places + 1, np.ravel(bars), len(vector) + 1)[1:] + run.vjp(of_chain)

        return found._replace(reverse=reverse)

    @np.errstate(all="ignore")
    def evaluate(self, vector: Array, gradient: bool, labels: Array | None = None) -> MixturePass:
        found, nothing = self.filter(vector, gradient, labels), vector * np.nan
        posterior = partial(self._probabilities, found.regimes, "smoothed")
        if not np.isfinite(value := float(self.rows.row_weights @ found.regimes.shares)):
            return MixturePass(np.inf, nothing, posterior)
        weights = self.rows.row_weights[self.heads]
        return MixturePass(value, np.asarray(found.reverse(weights)) if gradient else nothing, posterior)

    def by_series(self, vector: Array) -> Array:
        return np.bincount(self.rows.series, self.filter(vector).regimes.shares)

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        rows, owners = _repeated(self.rows, np.tile(series, len(units))), units.ravel()
        term = self.on_rows(rows).with_effects(effects, owners[rows.series] if cells is None else cells.ravel())

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            found = term.filter(vector, gradient)
            value = np.bincount(owners[rows.series], found.regimes.shares, len(root))
            bar = np.asarray(found.reverse(np.ones(len(owners)))) if gradient else 0 * vector
            return Evaluation(value, np.zeros((len(root), 0, 1)), bar, 0 * root)

        return evaluate

    def row_cost(self, n_linear: int) -> float:
        return self.structure.k * self.inner[0].row_cost(0) * 4

    @np.errstate(all="ignore")
    def _row_scores(self, vector: Array, directions: Array) -> Array:
        """(n_row, n_direction) the derivatives of each row's share, given the rows before it, by differences."""
        here, sizes, scores = self.filter(vector).regimes.shares, self.sizes(vector), []
        for direction in directions:
            step = 1e-7 / np.abs(direction / sizes).max()
            change = self.filter(vector + step * direction).regimes.shares - here
            scores.append(
                (change if np.isfinite(change).all() else here - self.filter(vector - step * direction).regimes.shares)
                / step
            )
        return np.transpose(scores)

    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        members = csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
        return members @ self._row_scores(theta, np.eye(len(theta)))

    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        return np.sqrt(self.rows.row_weights / 2)[:, None] * self._row_scores(vector, directions)

    def complete_information(self, theta: Array, posterior: Array) -> Array:
        weights, out = posterior * self.unit_weights[:, None], np.zeros((len(theta) + 1, len(theta) + 1))
        for (model, term, own), shares in zip(self.each(theta), weights.T, strict=True):
            scores = lambda term=term, own=own: term.unit_scores(own, self.units)  # noqa: E731
            out[np.ix_(model.index, model.index)] += weighted_information(
                term, own, shares, shares.sum() / self.n_rows, scores
            )
        used, (by_row, by_series) = self._chain.parameters, self._chain.axes
        leaving = (
            np.roll(posterior, 1, axis=0)
            * (self.rows.row_weights * (self.units < self.rows.stops[self.rows.series]))[:, None]
        )
        leaving[self.heads] = 0.0
        counts = [
            np.column_stack([np.bincount(by_row.index, x) for x in leaving.T])[..., None],
            np.bincount(by_series.index)[:, None, None],
        ]
        roots = []
        for _, stacks, tangents, _ in self._chain.jvp(theta, np.eye(len(theta))[used]) if len(used) else ():
            parts = [
                (x * np.sqrt(2 * n / p.clip(1e-300))).reshape(len(x), -1)
                for x, n, p in zip(tangents, counts, stacks, strict=True)
                if x is not None
            ]
            roots.append(np.hstack(parts))
        if roots:
            out[np.ix_(used, used)] += np.vstack(roots) @ np.vstack(roots).T
        return out[:-1, :-1]

    def _added_guesses(self) -> dict[str, Guess]:
        gaps, k = self.rows.interval[self.rows.interval > 0], max(self.structure.k, 2)
        odds = (1 - _STAY) / _STAY / (k - 1) / (np.median(gaps) if self.form.continuous and len(gaps) else 1.0)
        found = {
            name: Guess(np.log(odds) * (x is None), self.slope_unit(x))
            for (x, _, _), name in self.structure.moves.items()
        }
        rows = zip((None, *self.structure.part.predictors), self.structure.starts, strict=False)
        return found | {name: Guess(np.zeros(()), self.slope_unit(x)) for x, row in rows for name in row}

    def expected_counts(self, theta: Array) -> Array:
        return ChainPass.of(self._markov(*self._chain(theta)), np.zeros((len(self.rows), 1, self.structure.k))).filtered

    def _probabilities(self, regimes: ChainPass, kind: str) -> Array:
        pairs = (
            regimes.pairs
            if kind == "filtered"
            else regimes.predicted()
            if kind == "predicted"
            else regimes.smoothed()[0]
        )
        return pairs.sum(axis=1)

    def probabilities(self, vector: Array, kind: str) -> Array:
        return np.where(self._lacks_predictor[:, None], np.nan, self._probabilities(self.filter(vector).regimes, kind))

    def path(self, vector: Array) -> Array:
        """(n_row,) the likeliest."""
        return np.where(self._lacks_predictor, np.nan, self.filter(vector).regimes.path())

    def draw(
        self, vector: Array, rng: np.random.Generator, states: bool = False, real: Callable[[], Any] | None = None
    ) -> tuple[Array, Array | None]:
        """Given the path, it is the wrapped model with parameters for each subject and regime."""
        path, vectors, names = (
            np.empty(len(self.rows), np.int64),
            self.vectors(vector),
            self.inner[0].parameters.position,
        )
        random_path(self._markov(*self._chain(vector)), rng.random(len(path)), path)
        subject = self.batch.columns[SUBJECT] if self._effects else np.zeros(len(path), int)
        values = np.tile(vectors[:, : len(names)], (subject.max() + 1, 1, 1))  # (n_subject, k, n_param)
        own = vectors[:, len(names) :].reshape(len(vectors), -1, len(self._effects) or 1).swapaxes(0, 1)
        if self._effects:
            values[..., [names[label] for label in self._effects]] = own[: len(values)]
        term = self.inner[0].with_effects(names, subject * len(vectors) + path)
        y, x = term.draw(np.append(vectors[0, : len(names)], values), rng, states, real and (lambda: real().inner[0]))
        return np.where(self.unknown.outputs, np.nan, y), None if x is None else np.column_stack([x, path + 1.0])

    def _gaps(self, name: str) -> Array:
        """(n_row,) the rows from the first in each series that lacks a predictor."""
        count = np.cumsum(missing := np.isnan(self.rows.columns[name]))
        return count > (count - missing)[self.heads][self.rows.series]

    @inherited
    def _lacks_predictor(self) -> Array:
        return np.logical_or.reduce([np.zeros(len(self.rows), bool), *map(self._gaps, self.structure.part.predictors)])

    def check_inputs(self) -> None:
        super().check_inputs()
        needed = self.units < self.rows.stops[self.rows.series]
        for name in self.structure.part.predictors:
            if len(rows := np.flatnonzero(np.isnan(self.rows.columns[name]) & needed)):
                raise self.missing_input(name, rows[0])

    def check_estimable(self) -> None:
        super().check_estimable()
        if self.structure.k > 1 and self.n_rows and (self.rows.stops - self.heads).max() < 2:
            raise DataError(
                f"No series of model {self.roles.model!r} has two rows, so no regime can follow another. Give Data the "
                "rows in long form, with `subject` and `time`; or use Classes."
            )

    def screen(self) -> Screening:
        return super().screen() if self.form.has_memory else Screening(list(disorder(self.rows)), [])

    def notes(self) -> list[str]:
        rows = self.rows
        start = "as in the long run" if self.structure.part.initial == "stationary" else "by its own parameters"
        found = [f"The first regime is distributed {start}."]
        if self.form.continuous and rows.clock is not None:
            found.append(
                f"The regimes switch in continuous time, at rates per unit of time, which is {rows.clock.unit}."
            )
        if self.form.has_memory:
            return [*found, *super().notes()]
        if not self.form.continuous:
            found.append(
                "The rows are taken in the order of the data."
                if rows.clock is None
                else f"A step is {rows.clock.unit}."
            )
        return [*found, *super().notes(), *series_counts(self)]
