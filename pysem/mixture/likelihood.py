"""What the likelihoods of classes and of regimes share: the terms that they wrap, and all that is left to those."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.data.rows import Rows
from pysem.estimation.diagnosis import improper
from pysem.estimation.starts import Starts
from pysem.families.predictive import Component
from pysem.graph.batch import JUMP
from pysem.graph.bound import inherited
from pysem.graph.matrices import ModelMatrices
from pysem.laplace.rows import RowPlan
from pysem.mixture.components import WrappedModel
from pysem.mixture.structure import MixtureMatrices, MixtureStructure
from pysem.objectives.ml import Likelihood
from pysem.prediction.mixture import MixedEstimates
from pysem.protocols import Guess, Population, Screening, StateEstimates, StateInference, UnitLikelihood, Unknown

Array = np.ndarray
HELD = -30.0  # added to a unit's log density in every component but the one that it is held to


class MixturePass(NamedTuple):
    """-2LL, its gradient if that was asked for, and the (n_unit, k) probabilities given the data."""

    value: float
    gradient: Array
    posterior: Callable[[], Array]


def offsets_of(labels: Array | None, n: int, k: int, penalty: float = HELD) -> Array:
    """(n, k) to add to log densities. A label of -1 leaves its unit free."""
    if labels is None:
        return np.zeros((n, k))
    return np.where((labels[:, None] >= 0) & (labels[:, None] != np.arange(k)), penalty, 0.0)


@dataclass(eq=False, repr=False)
class MixtureLikelihood(StateInference):
    """Its *units* are what is sorted into components: subjects or rows. `fineness` is that of any approximation."""

    form: MixtureMatrices
    fineness: int | None = None

    @property
    def structure(self) -> MixtureStructure:
        return self.form.structure

    @property
    def models(self) -> list[WrappedModel]:
        return self.structure.models

    @property
    def nature(self) -> str:
        return "latent classes" if self.structure.part.noun == "class" else "regimes"

    # The wrapped terms.

    def _rows_of(self, form: ModelMatrices) -> Rows:
        """With only the columns that it reads, and no weights. Independent rows are each a series."""
        rows, columns = self.rows, form.columns()
        steady, implied, own = ({c: x[c] for c in columns if c in x} for x in (rows.steady, rows.implied, rows.columns))
        rows = replace(rows, columns=own, steady=steady, implied=implied, weights=None)
        return rows if self.form.has_memory else replace(rows, starts=np.arange(len(rows) + 1), steady={}, clock=None)

    def _bind(self, model: WrappedModel, form: ModelMatrices) -> UnitLikelihood:
        term = model.structure.bind(form, rows := self._rows_of(form))
        return term.on_rows(rows, {JUMP: self.batch.columns[JUMP]}) if JUMP in self.batch.columns else term

    @inherited
    def _bound(self) -> dict[ModelMatrices, UnitLikelihood]:
        return {
            form: self._bind(model, form)
            for form, model in dict(zip(self.form.inner, self.models, strict=True)).items()
        }

    @cached_property
    def inner(self) -> list[Any]:
        """Each component's term, of its own parameters. Components that have one model have one term."""
        terms = {form: term.approximated(self.method) for form, term in self._bound.items()}
        return [terms[form] for form in self.form.inner]

    @property
    def _distinct(self) -> list[Any]:
        return list(dict.fromkeys(self.inner))

    def each(self, theta: Array) -> Iterator[tuple[WrappedModel, Any, Array]]:
        """Each component with its term and its parameters."""
        return ((model, term, model.vector(theta)) for model, term in zip(self.models, self.inner, strict=True))

    def at_fineness(self, fineness: int) -> Self:
        return self._variant(fineness=fineness)

    @property
    def roughest(self) -> Self:
        """As well as a search from afar needs it."""
        return self

    def recorded(self, fineness: int) -> dict[str, Any]:
        """The fields of the part that keep a fineness."""
        return {}

    # What a subclass gives.

    @property
    @abstractmethod
    def units(self) -> Array:
        """(n_row,)."""

    @abstractmethod
    def evaluate(self, vector: Array, gradient: bool, labels: Array | None = None) -> MixturePass:
        """With the units held to any `labels` (n_unit,). Where there is no density the value is inf."""

    @abstractmethod
    def complete_information(self, theta: Array, posterior: Array) -> Array:
        """The Hessian that -2LL would be expected to have if the units' components were known."""

    @abstractmethod
    def expected_counts(self, theta: Array) -> Array:
        """(n_unit, k) each unit's probabilities before its data are seen."""

    @abstractmethod
    def probabilities(self, vector: Array, kind: str) -> Array:
        """(n_unit, k), where the `kind` is as for states."""

    @abstractmethod
    def _parts(self, vector: Array, kind: str) -> Iterator[tuple[StateEstimates, Array]]:
        """The estimates that its states are a mixture of, each with the weights (n_row, 1) of the rows."""

    @abstractmethod
    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]: ...

    # The likelihood.

    @inherited
    def has_data(self) -> Array:
        """(n_unit,)."""
        return np.bincount(self.units, self.rows.seen.any(axis=1)) > 0

    @cached_property
    def unit_weights(self) -> Array:
        """(n_unit,) the sampling weights, and 0 for a unit with no data."""
        return self.has_data * np.bincount(self.units, self.rows.row_weights) / np.bincount(self.units).clip(1)

    def sizes(self, theta: Array) -> Array:
        """For each parameter, a change that one unit would hardly notice."""
        typical = np.array([self.guesses[name].unit if name in self.guesses else 1.0 for name in self.parameters.names])
        positive = np.isin(self.parameters.names, self.structure.variance_labels) & (theta > 0)
        return np.where(positive, np.minimum(typical, np.maximum(theta, 1e-3 * typical)), typical)

    def _nearby(self, vector: Array) -> Array:
        return self.evaluate(vector, True).gradient

    def _slope(self, vector: Array, traced: bool) -> Slope:
        value, gradient, _ = self.evaluate(vector, traced)
        steps = np.full(len(vector), 1e-6)
        steps[: len(self._steps)] = self._steps
        return Slope(value, gradient, self._nearby, steps, False, 1e-5)

    @cached_property
    def _steps(self) -> Array:
        return 1e-4 * self.sizes(np.zeros(len(self.parameters.names))) / np.sqrt(max(self.n_rows, 1))

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        return partial(differenced, self._slope)

    @cached_property
    def parameters_used(self) -> Array:
        used = [model.index[term.parameters_used] for model, term in zip(self.models, self.inner, strict=True)]
        within = [
            model.names[name]
            for model in self.models
            for name in model.structure.population.added
            if name in model.names
        ]
        used.append(
            np.array([self.parameters.position.get(name, -1) for name in (*self.structure.added, *within)], int)
        )
        return np.setdiff1d(np.concatenate(used), [-1])

    @property
    def resolution(self) -> float:
        return 1e-6

    @property
    def noise(self) -> float:
        return max(term.noise for term in self.inner)

    @property
    def row_plan(self) -> RowPlan | None:
        plans = [term.row_plan for term in self._distinct]
        return None if None in plans else min(plans, key=lambda plan: plan.is_exact)

    @property
    def has_only_intervals(self) -> bool:
        return all(term.has_only_intervals for term in self.inner)

    # Starts.

    def inner_starts(self, model: WrappedModel, term: UnitLikelihood) -> Starts:
        return Starts(model.structure.table, [term])

    @inherited
    def guesses(self) -> dict[str, Guess]:
        """The wrapped models' starts, with the components set a little apart."""
        starts = {
            term: self.inner_starts(model, term)
            for term, model in dict(zip(self.inner, self.models, strict=True)).items()
        }
        found, offsets = {}, np.linspace(-0.3, 0.3, self.structure.k) if self.structure.k > 1 else [0.0]
        for model, term, offset in zip(self.models, self.inner, offsets, strict=True):
            stated, unit = starts[term].stated, starts[term]._direct.unit
            unit = np.where(unit > 0, unit, np.where(stated == 0, 0.1, 0.5 * np.abs(stated)))
            for j, (label, name) in enumerate(model.names.items()):
                if j in term.parameters_used or name not in found:
                    found[name] = Guess(stated[j] + offset * unit[j] * (label != name), unit[j])
        found |= self._added_guesses()
        return {name: guess for name, guess in found.items() if name in self.parameters.free}

    @abstractmethod
    def _added_guesses(self) -> dict[str, Guess]: ...

    def slope_unit(self, predictor: str | None) -> Array:
        """A plausible effect on a log odds."""
        values = np.ones(1) if predictor is None else self.rows.columns[predictor]
        return np.asarray(0.5 / (values[~np.isnan(values)].std() or 1.0) if np.isfinite(values).any() else 0.5)

    @property
    def scales(self) -> Array:
        return self.inner[0].scales[self.inner[0].form.matrix_roles.observed]

    @property
    def baseline(self) -> float:
        return self.inner[0].baseline

    # States.

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """Those that all components have."""
        return tuple(name for name in self.inner[0].state_names if all(name in t.state_names for t in self.inner))

    def shared_states(self, term: UnitLikelihood) -> Array:
        return np.array([term.state_names.index(name) for name in self.state_names], int)

    @property
    def drawn_names(self) -> tuple[str, ...]:
        return *self.state_names, self.structure.part.noun

    def estimate_states(self, vector: Array) -> StateEstimates:
        return MixedEstimates(partial(self._parts, vector))

    def family_values(self, vector: Array) -> dict[int, Array]:
        return self.inner[0].family_values(self.models[0].vector(vector))

    @inherited
    def unknown(self) -> Unknown:
        outputs = np.logical_or.reduce([term.unknown.outputs for term in self.inner])
        return Unknown(self.inner[0].unknown.states, outputs | self._lacks_predictor[:, None])

    @property
    @abstractmethod
    def _lacks_predictor(self) -> Array:
        """(n_row,) the rows whose component rests on a missing predictor."""

    # Checks.

    def check_inputs(self) -> None:
        for term in self._distinct:
            term.check_inputs()

    def check_responses(self) -> None:
        for term in self._distinct:
            term.check_responses()

    def check_estimable(self) -> None:
        for term in self._distinct:
            term.check_estimable()

    def screen(self) -> Screening:
        return self.inner[0].screen()

    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for term in self._distinct for note in term.notes()))

    def _reasons(
        self, reason_of: Callable[[WrappedModel, Any, Array], Sequence[str]], theta: Array
    ) -> Mapping[str, str]:
        """Each with the components that it holds in, as in "class c1"; with none if it holds in all."""
        found: dict[str, list[str]] = {}
        for model, term, own in self.each(theta):
            for reason in reason_of(model, term, own):
                found.setdefault(reason, []).append(model.name)
        noun, k = self.structure.part.noun, self.structure.k
        return {reason: "" if len(names) == k else f"{noun} {', '.join(names)}" for reason, names in found.items()}

    def why_infeasible(self, theta: Array) -> str | None:
        reasons = self._reasons(lambda _, term, own: list(filter(None, [term.why_infeasible(own)])), theta)
        return next((f"in {where}, {reason}" if where else reason for reason, where in reasons.items()), None)

    def doubts(self, theta: Array, root: Array | None = None, population: Population | None = None) -> list[str]:
        def of_component(model: WrappedModel, term: Any, own: Array) -> list[str]:
            alone = Likelihood(model.structure, [term], model.structure.table)
            return [*improper(alone, own), *term.doubts(own)]

        return [
            f"In {where}: {doubt}" if where else doubt for doubt, where in self._reasons(of_component, theta).items()
        ]
