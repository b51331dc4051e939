"""The likelihood of units that each belong to one of some latent classes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pysem.errors import DataError, listing
from pysem.estimation.marginal.starts import PopulationStarts
from pysem.estimation.starts import Starts
from pysem.families.predictive import Component, Skewed
from pysem.graph.bound import inherited
from pysem.mixture.classes.within import WithinClass, WithinPopulation
from pysem.mixture.components import WrappedModel
from pysem.mixture.likelihood import MixtureLikelihood, MixturePass, offsets_of
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.multilevel.subjects import Subjects
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import Likelihood
from pysem.protocols import Evaluation, Guess, Shares, StateEstimates, UnitLikelihood

Array = np.ndarray


class ClassPass(NamedTuple):
    """Each unit's -2LL, its probabilities (n_unit, k) before and after its data, and each class's own `shares`."""

    value: Array
    prior: Array
    posterior: Array
    shares: list[Shares]


class _SomeStates(StateEstimates):
    """Of a class that has more states than the others."""

    def __init__(self, estimates: StateEstimates, kept: Array) -> None:
        self._estimates, self._kept = estimates, kept

    def states(self, kind: str) -> tuple[Array, Array]:
        mean, cov = self._estimates.states(kind)
        return mean[:, self._kept], cov[:, self._kept[:, None], self._kept]

    def outputs(self, kind: str) -> tuple[Array, Array]:
        return self._estimates.outputs(kind)


def _log_normalised(logs: Array) -> tuple[Array, Array]:
    """(n, k) logs of probabilities, and (n,) what was taken off."""
    columns = np.ascontiguousarray(logs.T)  # sums along a short last axis are slow
    top = columns.max(axis=0)
    total = top + np.log(np.exp(columns - top).sum(axis=0))
    return (columns - total).T, total


class ClassLikelihood(MixtureLikelihood):
    """Its `fineness` is the level of the quadrature over any random effects."""

    weighs_rows, deepest, checked_ahead = True, N_LEVELS - 1, 1
    structure: Any  # a ClassStructure

    @inherited
    def units(self) -> Array:
        """Subjects are numbered in order of appearance, as `Subjects` has them."""
        if not self.form.joins_rows:
            return np.arange(len(self.rows))
        subject, source = self.rows.table.subject, self.rows.source
        return pd.Index(pd.unique(subject[np.sort(source)])).get_indexer(pd.Index(subject[source]))

    def of_units(self, values: Array, what: str) -> Array:
        """(n_unit,) from a column (n_row,) that has one value for each, in some of its rows; NaN if in none."""
        if not self.form.joins_rows:
            return values
        by_unit = pd.Series(values).groupby(self.units)
        low, high = by_unit.min().to_numpy(), by_unit.max().to_numpy()
        if len(varies := np.flatnonzero(low < high)):
            raise DataError(
                f"{what} varies from {low[varies[0]]:g} to {high[varies[0]]:g} in the rows{self._whose(varies[0])}. "
                "The classes are of subjects, so it needs one value for each, such as the subject's mean."
            )
        return low

    def _whose(self, unit: int) -> str:
        row = int(np.flatnonzero(self.units == unit)[0])
        return self.rows.table.whose(self.rows.source[row]) if self.form.joins_rows else f" of {self.rows.place(row)}"

    @inherited
    def _predictors(self) -> Array:
        """(n_unit, 1 + n_predictor), with NaN where one is missing."""
        columns = [
            self.of_units(self.rows.columns[name], f"The predictor {name!r}") for name in self.structure.part.predictors
        ]
        return np.column_stack([np.ones(self.units.max() + 1), *columns])

    @inherited
    def design(self) -> Array:
        return np.nan_to_num(self._predictors)

    @property
    def _lacks_predictor(self) -> Array:
        return np.isnan(self._predictors).any(axis=1)[self.units]

    @inherited
    def known(self) -> Array:
        """(n_unit,) each one's class from 0, or -1. New rows need not have the column."""
        column, table, k = self.structure.part.known, self.rows.table, self.structure.k
        if column is None or (
            column not in table.options._frame and table.options is not self.form.groups.members[0].tree.data
        ):
            return np.full(self.units.max() + 1, -1)
        advice = f"Count the classes from 1 to {k}, and leave the column missing where the class is not known."
        table.options._require(column, "named in `known`")
        try:
            numbers = table.numbers([column], "named in `known` of")
        except DataError as error:
            raise DataError(f"The known class {column!r} must be a number. {advice}") from error
        values = self.of_units(numbers[self.rows.source, 0], f"The known class {column!r}")
        if len(wrong := np.flatnonzero(~np.isnan(values) & ~np.isin(values, np.arange(1, k + 1)))):
            raise DataError(
                f"The known class {column!r} is {values[wrong[0]]:g} in the data{self._whose(wrong[0])}. {advice}"
            )
        return np.nan_to_num(values, nan=0).astype(int) - 1

    @cached_property
    def _logits(self) -> tuple[Array, Array]:
        """(1 + n_predictor, k - 1) the positions of the coefficients, or -1, and the values of those that are fixed."""
        table, names = self.parameters, self.structure.logits
        fixed = [[table.fixed[name].value if name in table.fixed else 0.0 for name in row] for row in names]
        return np.array([[table.position.get(name, -1) for name in row] for row in names], int), np.array(fixed)

    def _log_prior(self, theta: Array) -> Array:
        """(n_unit, k), or (1, k) if there are no predictors."""
        (positions, fixed), logits = self._logits, np.zeros((len(self._logits[0]), self.structure.k))
        logits[:, :-1] = np.where(positions < 0, fixed, theta[positions])
        if len(logits) == 1:
            return _log_normalised(logits)[0]
        return _log_normalised(self.design @ logits)[0]

    def _marginal(self, model: WrappedModel, term: UnitLikelihood) -> MarginalLikelihood:
        return MarginalLikelihood(Likelihood(model.structure, [term], model.structure.table))

    @cached_property
    def within(self) -> list[WithinClass]:
        """Classes share theirs, unless it holds their subjects' modes."""
        shared: dict[UnitLikelihood, Any] = {}
        for model, term in zip(self.models, self.inner, strict=True):
            if term not in shared:
                shared[term] = (
                    self._marginal(model, term) if model.structure.population.labels else WithinClass(term, self.units)
                )
        found = (shared[term] for term in self.inner)
        return [x if isinstance(x, WithinClass) else WithinPopulation(x, self.units, self.fineness or 0) for x in found]

    @property
    def is_exact(self) -> bool:
        return not self.structure.effects_within or all(within.is_exact for within in self.within)

    def cost(self, level: int) -> float:
        """Of a pass, roughly in nanoseconds. Half of what the integrals count is for their gradient."""
        return sum(0.2 * own.marginal.cost(level) for own in self.within if isinstance(own, WithinPopulation))

    def described(self, level: int) -> str:
        integrals = [own.marginal for own in self.within if isinstance(own, WithinPopulation)]
        largest = rule(max(one.n_nonlinear for marginal in integrals for one in marginal.integrators), level)
        return f"{largest.method} with {len(largest.nodes)} nodes in each class"

    def recorded(self, level: int) -> dict[str, Any]:
        return {"_level": level}

    @property
    def roughest(self) -> Self:
        return self if self.is_exact else self.at_fineness(0)

    @property
    def noise(self) -> float:
        return max(super().noise, 0.0 if self.is_exact else 1e-4)

    @np.errstate(all="ignore")
    def by_unit(self, theta: Array, gradient: bool, labels: Array | None = None, nearby: bool = False) -> ClassPass:
        shares, log_prior = list[Shares](), self._log_prior(theta)
        for own, pairs in groupby(zip(self.models, self.within, strict=True), key=lambda pair: pair[1]):
            shares += own.shares([model.vector(theta) for model, _ in pairs], gradient, nearby)
        values = np.array([own.value for own in shares]).T
        logs = log_prior - 0.5 * np.where(np.isfinite(values), values, np.nan)
        if labels is not None:
            logs = logs + offsets_of(np.where(self.known < 0, labels, -1), len(logs), self.structure.k, -1e4)
        if self.structure.part.known is not None:
            logs = logs + offsets_of(self.known, len(logs), self.structure.k, -np.inf)
        log_posterior, total = _log_normalised(logs)
        return ClassPass(-2 * total, np.exp(log_prior), np.exp(log_posterior), shares)

    def _gradient(self, found: ClassPass) -> Array:
        weights, (positions, _) = self.unit_weights[:, None], self._logits
        gradient = np.zeros(len(self.parameters.names) + 1)  # the last is for fixed values
        for model, own, posterior in zip(self.models, found.shares, (weights * found.posterior).T, strict=True):
            np.add.at(gradient, model.index, own.vjp(posterior))
        gradient[positions] += 2 * self.design.T @ (weights * (found.prior - found.posterior))[:, :-1]
        return gradient[:-1]

    def evaluate(self, vector: Array, gradient: bool, labels: Array | None = None, nearby: bool = False) -> MixturePass:
        found = self.by_unit(vector, gradient, labels, nearby)
        if not np.isfinite(value := float(self.unit_weights @ found.value)):
            return MixturePass(np.inf, vector * np.nan, lambda: found.posterior)
        return MixturePass(value, self._gradient(found) if gradient else vector * np.nan, lambda: found.posterior)

    def _nearby(self, vector: Array) -> Array:
        return self.evaluate(vector, True, nearby=True).gradient

    def by_series(self, vector: Array) -> Array:
        """A subject's is under its first series."""
        values, first = np.zeros(len(self.heads)), np.unique(self.units, return_index=True)[1]
        np.add.at(values, self.rows.series[first], self.by_unit(vector, False).value * self.has_data)
        return values

    def _scores(self, theta: Array) -> Array:
        """(n_unit, n_param), with no weights."""
        found, (positions, _) = self.by_unit(theta, True), self._logits
        scores = np.zeros((len(found.value), len(theta) + 1))
        for model, own, posterior in zip(self.models, found.shares, found.posterior.T, strict=True):
            scores[:, model.index] += posterior[:, None] * own.scores()
        scores[:, positions] += 2 * self.design[:, :, None] * (found.prior - found.posterior)[:, None, :-1]
        return scores[:, :-1] * self.has_data[:, None]

    def unit_scores(self, theta: Array, clusters: Array) -> Array:
        owners = clusters[np.unique(self.units, return_index=True)[1]]
        members = csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), (clusters.max() + 1, len(owners)))
        return members @ self._scores(theta)

    def information_root(self, vector: Array, directions: Array, rough: bool = False) -> Array:
        """The units' scores. Few subjects' are singular by their number, so then some of their rows' is added."""
        root = np.sqrt(self.unit_weights / 2)[:, None] * self._scores(vector)
        if self.form.joins_rows and self.has_data.sum() < 3 * len(vector) and np.isfinite(root).all():
            values, vectors = np.linalg.eigh(self.complete_information(vector, self.by_unit(vector, False).posterior))
            root = np.vstack([root, 0.3 * (vectors * np.sqrt(values.clip(0) * (values > 1e-14 * values.max()))).T])
        return root @ directions.T

    def complete_information(self, theta: Array, posterior: Array) -> Array:
        weights, (positions, _), prior = self.unit_weights, self._logits, self.expected_counts(theta)[:, :-1]
        out = np.zeros((len(theta) + 1, len(theta) + 1))
        for model, own, shares in zip(self.models, self.within, posterior.T, strict=True):
            out[np.ix_(model.index, model.index)] += own.information(model.vector(theta), weights * shares)
        spread = prior[:, :, None] * (np.eye(prior.shape[1]) - prior[:, None, :])
        of_logits = 2 * np.einsum("na,nb,nij->aibj", self.design * weights[:, None], self.design, spread)
        out[np.ix_(positions.ravel(), positions.ravel())] += of_logits.reshape(positions.size, positions.size)
        return out[:-1, :-1]

    def copies(
        self, series: Array, units: Array, effects: Mapping[str, int], linear: Sequence[str], cells: Array | None = None
    ) -> Callable[[Array, Array, bool], Evaluation]:
        raise self.structure.refusal("parameters that vary across its classes")

    def inner_starts(self, model: WrappedModel, term: UnitLikelihood) -> Starts:
        if not model.structure.population.labels or len(self.rows.with_data) < 2:
            return super().inner_starts(model, term)
        return PopulationStarts(self._marginal(model, term))

    def _added_guesses(self) -> dict[str, Guess]:
        rows = zip((None, *self.structure.part.predictors), self.structure.logits, strict=True)
        return {name: Guess(np.zeros(()), self.slope_unit(predictor)) for predictor, row in rows for name in row}

    def expected_counts(self, theta: Array) -> Array:
        return np.exp(self._log_prior(theta)) * np.ones((len(self.design), 1))

    def probabilities(self, vector: Array, kind: str) -> Array:
        """A class holds for all of a unit's rows, so it is always judged by all of them."""
        return np.where(np.isnan(self._predictors).any(axis=1)[:, None], np.nan, self.by_unit(vector, False).posterior)

    def _given_data(self, theta: Array) -> Iterator[tuple[Any, Array, Array]]:
        for model, own, posterior in zip(self.models, self.within, self.by_unit(theta, False).posterior.T, strict=True):
            for term, vector, weight in own.given_data(model.vector(theta)):
                yield term, vector, weight * posterior[self.units, None]

    def _parts(self, vector: Array, kind: str) -> Iterator[tuple[StateEstimates, Array]]:
        for term, own, weight in self._given_data(vector):
            yield _SomeStates(term.estimate_states(own), self.shared_states(term)), weight

    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]:
        found = []
        for term, own, share in self._given_data(vector):
            kept = self.shared_states(term)
            for part in term.forecast(own, share if weight is None else share * weight):
                states = Skewed(*(moment[:, kept] for moment in part.states))
                found.append(part._replace(states=states, cov=part.cov[:, kept[:, None], kept]))
        return found

    @property
    def drawn_names(self) -> tuple[str, ...]:
        return *super().drawn_names, *self.structure.effects_within

    def draw(
        self, vector: Array, rng: np.random.Generator, states: bool = False, real: Callable[[], Any] | None = None
    ) -> tuple[Array, Array | None]:
        """A class that is known stays what it is."""
        drawn = (rng.random((len(self.design), 1)) > self.expected_counts(vector).cumsum(axis=1)[:, :-1]).sum(axis=1)
        classes = np.where(self.known < 0, drawn, self.known)[self.units]
        y, x = np.empty(self.rows.y.shape), np.full((len(classes), len(self.drawn_names)), np.nan)
        for j, (model, term, own) in enumerate(self.each(vector)):
            subjects, rows, n = Subjects(model.structure.population, [term]), classes == j, len(self.state_names)
            population, eta = subjects.population, np.zeros((subjects.n, 0))
            eta = subjects.draw(population.full(own), rng) if population.labels else eta
            of_data = None if real is None else lambda j=j: real().inner[j]
            values, hidden = subjects.terms[0].draw(subjects.vector(own, eta), rng, states, of_data)
            y[rows] = values[rows]
            if hidden is not None:
                x[rows, :n], x[rows, n] = hidden[rows][:, self.shared_states(term)], j + 1
                columns = [n + 1 + self.structure.effects_within.index(label) for label in population.labels]
                x[np.ix_(rows, np.array(columns, int))] = population.natural(subjects.by_row(0, eta))[rows]
        return np.where(self.unknown.outputs, np.nan, y), x if states else None

    def check_inputs(self) -> None:
        super().check_inputs()
        if len(lacking := np.argwhere(np.isnan(self._predictors) & self.has_data[:, None])):
            unit, name = lacking[0, 0], self.structure.part.predictors[lacking[0, 1] - 1]
            raise DataError(
                f"The predictor {name!r} of the classes is missing in the data{self._whose(unit)}, and for "
                f"{np.isnan(self._predictors[self.has_data, lacking[0, 1]]).sum()} in all. "
                "Supply it, or leave those out."
            )
        _ = self.known

    def check_estimable(self) -> None:
        super().check_estimable()
        n, part = int(self.has_data.sum()), self.structure.part
        if n < self.structure.k and len(self.structure.forms) == 1:
            advice = "Pass their column as `subject` to Data; for changes within one series, use Regimes."
            raise DataError(
                f"There are {self.structure.k} classes, but only {n} {'subject' if self.form.joins_rows else 'row'}"
                f"{'' if n == 1 else 's'} with data. {advice if n == 1 else 'Fit fewer.'}"
            )
        if (
            np.linalg.matrix_rank(self.design[self.has_data] / np.abs(self.design).max(axis=0).clip(1e-300))
            <= len(part.predictors)
            and len(self.structure.forms) == 1
        ):
            raise DataError(
                f"Of the predictors of the classes, {listing(part.predictors)}, one is constant or follows from the "
                "others. Leave it out."
            )
