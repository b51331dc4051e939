"""A model bound to its data: the likelihood to maximise."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pysem.autodiff.primitive import times_hessian, value_and_gradient
from pysem.data.codes import warn_of_codes
from pysem.data.rows import Rows
from pysem.data.source import ROW_IDS, Data
from pysem.data.table import Table
from pysem.data.weights import with_weights
from pysem.errors import DataError, SpecificationError
from pysem.graph.matrices import ModelMatrices
from pysem.laplace.solver import QUADRATURES, Method
from pysem.objectives.constraints import constraints_of
from pysem.objectives.weights import weighted, weighted_scores
from pysem.optimize.problem import ConstrainedProblem, VectorConstraint
from pysem.protocols import Objective, UnitLikelihood
from pysem.spec.parameters import ParameterTable
from pysem.spec.tree import Tree
from pysem.structure import Structure

_MANY_CELLS = 20_000
MANY_GROUPS = 10  # this many groups of one series each are taken for subjects


def subjects_of(term: UnitLikelihood) -> np.ndarray | None:
    """(n_row,) each row's subject, counted from 0; None if fewer than two have data."""
    table, count = term.rows.table, len(term.rows.with_data)
    if count < 2 or (table.options.subject is None and (term.form.timing == "none" or count < MANY_GROUPS)):
        return None
    return np.unique(table.subject[term.rows.source], return_inverse=True)[1]


def clusters_of(term: UnitLikelihood) -> np.ndarray:
    """(n_row,) the independent units: subjects or, without those, rows."""
    return np.arange(len(term.rows)) if (subjects := subjects_of(term)) is None else subjects


def _note_of_weights(terms: Sequence[UnitLikelihood]) -> str:
    weights = np.concatenate([term.rows.row_weights[term.rows.seen.any(axis=1)] for term in terms])
    return (
        f"The data are weighted by {terms[0].rows.table.options.weights!r}, scaled to a mean of 1, from "
        f"{weights.min():.3g} to {weights.max():.3g}."
    )


class ModelLikelihood(Objective):
    """Some -2LL of a model with its data. `table` has the bounds of the vector that it takes."""

    def __init__(self, structure: Structure, terms: Sequence[UnitLikelihood], table: ParameterTable) -> None:
        self.structure, self.terms, self.table, self.name = structure, terms, table, structure.tree.name
        self.lower, self.upper = table.lower, table.upper
        self.approximate = any(term.form.distributions for term in terms)  # whether some column is not Gaussian
        self.weighted = any(term.rows.weights is not None for term in terms)
        self.method = next((term.method for term in terms if term.form.distributions), "laplace")
        self.concave = all(family.concave for term in terms for family in term.form.distributions.values())
        self.cut = [term.form.observed[column] for term in terms for column in term.form.cut]
        self.noise = max((term.noise for term in terms), default=0.0)
        self.resolution = max((term.resolution for term in terms), default=self.resolution)
        if self.cut or self.method in QUADRATURES:
            self.resolution = max(self.resolution, 1e-7 if self.noise < 1e-6 else 1e-4)

    @cached_property
    def n_rows(self) -> int:
        return sum(term.n_rows for term in self.terms)

    @cached_property
    def n_statistics(self) -> int:  # type: ignore[override]
        return sum(term.n_statistics for term in self.terms)

    @abstractmethod
    def minus2ll(self, theta: Any) -> Any:
        """Differentiable twice by autograd; +inf where the data have no density."""

    @abstractmethod
    def why_infeasible(self, theta: np.ndarray) -> str:
        """Why -2LL is not finite at `theta`."""

    def value(self, x: Any) -> Any:
        return self.minus2ll(x)

    def summands(self) -> list[Callable[[Any], Any]]:
        """Functions that add up to `minus2ll`, and may have quicker derivatives."""
        return [self.minus2ll]

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), *others = (value_and_gradient(summand, x) for summand in self.summands())
        for more, slope in others:
            value, gradient = value + more, gradient + slope
        return value, gradient

    def hessian_products(self, x: np.ndarray, directions: np.ndarray) -> Any:
        return sum(times_hessian(summand, x, directions) for summand in self.summands())

    def natural(self, vector: Any) -> Any:
        """The parameters, from the vector that `minus2ll` takes."""
        return vector

    def with_margin(self) -> "ModelLikelihood":
        """The same function, accurate also some way from the estimates."""
        return self

    def constrained(self) -> ConstrainedProblem:
        """With the model's constraints."""

        def of_vector(constraint: VectorConstraint) -> VectorConstraint:
            return replace(constraint, function=lambda vector: constraint.function(self.natural(vector)))

        return ConstrainedProblem(self, list(map(of_vector, constraints_of(self.structure))))

    def check_columns(self) -> None:
        """Refuse a column that no group has a value of."""
        if empty := [name for name, values in _pooled_columns(self.terms).items() if not len(values)]:
            raise DataError(f"Observed column {empty[0]!r} has no values. Leave it out of `observed`.")


def _as_it_is(likelihood: "Likelihood") -> "Likelihood":
    return likelihood


def _pooled_columns(terms: Sequence[UnitLikelihood]) -> dict[str, np.ndarray]:
    """Each observed column's values. Those of which there are only moments stand as two that differ."""
    columns: dict[str, list[np.ndarray]] = {}
    for term in terms:
        for name, values in zip(term.form.observed, term.rows.y.T, strict=True):
            columns.setdefault(name, []).append(values[~np.isnan(values)] if term.moments is None else np.arange(2.0))
    return {name: np.concatenate(parts) for name, parts in columns.items()}


def _rows_of(form: ModelMatrices, structure: Structure, given: Mapping[str, Data] | None) -> Rows:
    members = form.groups.members
    found = (scope.tree.data if given is None else given[scope.name] for scope in members)
    if not (datas := [data for data in found if data is not None]):
        raise SpecificationError(f"Model {members[0].name!r} has no data. Add them with update(ps.Data(...)).")
    table = Table(datas, [scope.name for scope in members], len(structure.scopes) > 1)
    raw = table.options._moments is None
    y = table.numbers(form.observed, "observed in") if raw else np.full((1, len(form.observed)), np.nan)
    if filled := [column for column in form.observed if column in table.options._fill and column not in form.columns()]:
        raise DataError(
            f"`fill` names {filled[0]!r}, an observed column. Those are never filled: missing values are handled by "
            "full-information maximum likelihood."
        )
    return form.arrange(table, y)


def _term_of(form: ModelMatrices, structure: Structure, rows: Rows) -> UnitLikelihood:
    term, table = structure.bind(form, rows), rows.table
    term.check_inputs()
    term.check_responses()
    for name, values in term.rows.columns.items():
        warn_of_codes(name, values)
        if table.is_event(name) and term.n_rows and not values[term.rows.seen.any(axis=1)].any():
            raise DataError(f"The {name} acts on no row that has data. Check its time.")
    return term


def _weighs_subjects(structure: Structure, form: ModelMatrices, rows: Rows) -> bool:
    """Or else rows, which an SEM that is laid out as a state space has as series of their own."""
    is_series = form.timing != "none" and rows.table.options.restart not in ROW_IDS
    return bool(structure.population.labels) or form.joins_rows or is_series


class Likelihood(ModelLikelihood):
    """The sum of the terms. With random effects, it takes everyone for the median subject."""

    hidden: Collection[str] = ()  # groups whose rows are not shown

    @staticmethod
    def of(model: Structure | Tree) -> "Likelihood":
        """On the model's own data. This raises every error in them."""
        structure = model if isinstance(model, Structure) else Structure.of(model)
        for scope in structure.scopes.values():
            if scope.tree.expectation is None and (scope.tree.data is not None or not structure.forms):
                raise SpecificationError(
                    f"Model {scope.name!r} has no expectation. Add one, such as ps.StateSpace(observed=[...]) or "
                    "ps.RAM(observed=[...]); with groups, each group needs its own expectation and its own Data."
                )
        parts = [_rows_of(form, structure, None) for form in structure.forms]
        parts = with_weights(
            parts, [_weighs_subjects(structure, *pair) for pair in zip(structure.forms, parts, strict=True)]
        )
        terms = [_term_of(form, structure, rows) for form, rows in zip(structure.forms, parts, strict=True)]
        for term in terms:
            term.check_estimable()
        for name, values in _pooled_columns(terms).items():
            warn_of_codes(name, values)
            if len(values) > 1 and values.min() == values.max():
                raise DataError(
                    f"Observed column {name!r} is constant: it is {values[0]:g} in every row that has it. With no "
                    "variance the likelihood has no maximum, so leave it out of `observed`."
                )
        found = Likelihood(structure, terms, structure.table)
        return found.approximated(found.first_method) if found.cut else found

    @property
    def n_integrated(self) -> int | None:
        """About the most dimensions that quadrature meets in a row; None if it cannot take some term."""
        plans = [term.row_plan for term in self.terms if term.form.distributions]
        if None in plans:
            return None
        return max((plan.dimensions // 2 if plan.rank is None else plan.rank for plan in plans if plan), default=0)

    @property
    def first_method(self) -> str:
        """For the columns that are not Gaussian, the cheapest that is likely to be right."""
        size, n_effects = self.n_integrated, len(self.structure.population.labels)
        if size is not None and (not n_effects or size + (1 if self.structure.levelled else n_effects) <= 3):
            return QUADRATURES[0]
        intervals = all(term.has_only_intervals for term in self.terms if term.form.distributions)
        return "ep" if self.cut or intervals or not self.concave else "laplace"

    def on_data(self, datas: Mapping[str, Data], hidden: Collection[str]) -> "Likelihood":
        """For scores: the same parameters and categories, with new rows for each group. A few will do."""
        forms, structure = self.structure.forms, self.structure
        terms = [
            _term_of(form, structure, _rows_of(form, structure, datas)).approximated(self.method) for form in forms
        ]
        for name, values in _pooled_columns(terms).items():
            warn_of_codes(name, values)
        found = Likelihood(structure, terms, self.table)
        found.hidden = hidden
        return found

    @property
    def alike(self) -> Callable[["Likelihood"], "Likelihood"]:
        """What makes an objective of this kind from a plain likelihood, as in a worker."""
        return _as_it_is

    def approximated(self, method: Method) -> "Likelihood":
        """With another approximation for the columns that are not Gaussian."""
        if not self.approximate or method == self.method:
            return self
        return Likelihood(self.structure, [term.approximated(method) for term in self.terms], self.table)

    def notes(self) -> list[str]:
        """The conventions in force, for the summary."""
        notes = [(term, note) for term in self.terms for note in (*term.notes(), *term.rows.notes)]
        everywhere = {note for _, note in notes if sum(note == other for _, other in notes) == len(self.terms)}
        groups = sum(len(term.rows.table.groups) for term in self.terms)
        lines = [note if note in everywhere else f"{term.roles.model}: {note}" for term, note in notes]
        if self.weighted:
            lines.append(_note_of_weights(self.terms))
        return [*lines, f"{groups} groups."] if groups > 1 else lines

    @cached_property
    def _weighted(self) -> dict[UnitLikelihood, Callable[[Any], Any]]:
        return {term: weighted(term) for term in self.terms if term.rows.weights is not None and not term.weighs_rows}

    def summands(self) -> list[Callable[[Any], Any]]:
        return [f for term in self.terms for f in ([self._weighted[term]] if term in self._weighted else term.summands)]

    def unit_scores(self, x: np.ndarray) -> np.ndarray:
        """A unit is a subject or, without subjects, a row."""
        blocks = []
        for term in self.terms:
            if term.moments is not None:
                raise DataError(
                    f"Sandwich standard errors need raw data, but model {term.roles.model!r} has only moments."
                )
            clusters = clusters_of(term)
            blocks.append(weighted_scores(term, x, clusters)[np.unique(clusters[term.rows.seen.any(axis=1)])])
        return np.vstack(blocks)

    def minus2ll(self, theta: Any) -> Any:
        with np.errstate(all="ignore"):
            first, *others = (self._weighted.get(term, term.minus2ll)(theta) for term in self.terms)
            return sum(others, first)

    def why_infeasible(self, theta: np.ndarray) -> str:
        with np.errstate(all="ignore"):
            reasons = (term.why_infeasible(theta) for term in self.terms)
            return next(filter(None, reasons), "the likelihood or its gradient overflows")

    def information_root(self, theta: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        return self._root(theta, among, False)

    def _root(self, theta: np.ndarray, among: np.ndarray | None, rough: bool) -> np.ndarray:
        blocks = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                used = term.parameters_used if among is None else np.intersect1d(term.parameters_used, among)
                if not len(used):
                    continue
                G = term.information_root(theta, used[:, None] == np.arange(len(theta)), rough)
                if not np.isfinite(G.sum()):
                    G = np.nan_to_num(G, posinf=0.0, neginf=0.0)
                if len(self.terms) > 1:  # many terms' rows would add up
                    G = np.asarray(np.linalg.qr(G, mode="r"))
                if len(used) < len(theta):
                    G, used_columns = np.zeros((len(G), len(theta))), G
                    G[:, used] = used_columns
                blocks.append(G)
        return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros((0, len(theta))), *blocks])

    def metric(self, theta: np.ndarray) -> np.ndarray:
        """The information as well as a descent needs it: from a sample of many rows, unless that misses a direction."""
        if self.n_statistics < _MANY_CELLS:
            return self.information(theta)
        G = self._root(theta, None, True)
        metric = G.T @ G
        scale = np.sqrt(np.diag(metric)).clip(1e-150)
        complete = np.isfinite(metric).all() and np.linalg.eigvalsh(metric / np.outer(scale, scale))[0] > 1e-8
        return metric if complete else self.information(theta)
