"""A tree of models, checked and resolved, before any data are read."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from pysem.data.rows import Rows
from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.graph.affine import reads
from pysem.graph.batch import Batch
from pysem.graph.bound import batch_of
from pysem.graph.feasible import on_equalities
from pysem.graph.groups import GroupSet, group_sets
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Node, in_order, parameters_of
from pysem.graph.program import Program
from pysem.graph.resolve import Resolver
from pysem.graph.written import written_parameters
from pysem.multilevel.levels import LevelledPopulation, between_columns, column_mean
from pysem.multilevel.population import NormalPopulation
from pysem.protocols import LinearDynamics, MomentMatrices, Population, UnitLikelihood
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.parameters import Entry, has_means, parameter_table
from pysem.spec.parts import LONG_RUN, Algebra, Constraint, checked_number
from pysem.spec.scope import Scope, random_effects, scopes_of, with_between
from pysem.spec.tree import Tree

_KINDS: dict[type, tuple[Callable[[GroupSet], ModelMatrices], Callable[..., UnitLikelihood]]] = {}


def register(expectation: type, matrices: Callable[..., ModelMatrices], likelihood: Callable[..., Any]) -> None:
    """Add a kind of model. `matrices` takes a GroupSet, and `likelihood` takes those, the rows and their batch."""
    _KINDS[expectation] = matrices, likelihood


class Specialist(NamedTuple):
    """What takes the place of the usual routines, for a wrapper whose likelihood has many optima."""

    search: Callable[..., Any]  # as DirectSearch
    fit: Callable[..., Any]  # as `estimate`
    least: Callable[..., float]  # from a likelihood and a generator, to the least -2LL
    matched: Callable[..., Any]  # from a likelihood, its estimate and true values, to the equal estimate nearest those
    joint: Callable[..., Any]  # as Joint
    sample: Callable[..., Any]  # from that, a method, Chains and a target of acceptance, to a tree and its Draws


class Structure:
    """Building one raises every error that needs no data."""

    wrappers: ClassVar[dict[type, Callable[[Tree], "Structure"]]] = {}  # for the parts that wrap a whole model
    specialist: Specialist | None = None
    k = 1  # the components of a mixture

    @staticmethod
    def of(tree: Tree) -> "Structure":
        if inner := [model for group in tree.groups.values() for model in group.walk() if model.mixture]:
            raise SpecificationError(
                f"The group {inner[0].name!r} has {inner[0].mixture!r}, which belongs to the whole model {tree.name!r}."
            )
        return Structure.wrappers.get(type(tree.mixture), Structure)(tree)

    def __init__(self, tree: Tree) -> None:
        self.tree, self.scopes = tree, scopes_of(tree)
        self.all_scopes = with_between(self.scopes)
        self.resolver = Resolver(self.all_scopes, parameter_table(self.all_scopes))
        for scope in self.all_scopes.values():
            for part in () if scope.twin else scope.tree.named.values():
                self.resolver.part(scope, part)
        sets = group_sets(self.scopes.values(), self.resolver)
        self.forms = [_KINDS[type(groups.roles.expectation)][0](groups) for groups in sets]
        table, added = self.resolver.table, [name for form in self.forms for name in form.added_parameters()]
        parts = random_effects(self.scopes)
        added += [column_mean(p, c) for p in parts if not has_means(p._between) for c in between_columns(p)]
        added = [name for name in added if name not in table.fixed]
        if taken := [name for name in added if name in table.free]:
            raise SpecificationError(f"The label {taken[0]!r} is the name of a saturated mean. Choose another.")
        entries = sorted(
            (table.free | {name: Entry(True) for name in added}).items(), key=lambda pair: pair[1].tied + pair[1].held
        )
        self.table = self.resolver.table = replace(table, free=dict(entries))
        self.population: Any = self._population(parts)
        nodes = (node for form in self.forms for node in form.roles.nodes.values())
        used = parameters_of(nodes) if parts else set()
        if taken := [name for part in parts for name, *_ in part._added() if name in used]:
            raise SpecificationError(
                f"RandomEffects adds a parameter {taken[0]!r}, but a matrix uses that name. Rename it there."
            )
        self.constraints: list[tuple[Constraint, Node]] = [
            (constraint, self.resolver.expression(constraint._excess, scope, f"constraint {constraint.name!r}"))
            for scope in self.all_scopes.values()
            for constraint in scope.tree.constraints.values()
        ]
        self.constraints += [
            (Constraint("0 == 0", name=name), node) for form in self.forms for name, node in form.equalities().items()
        ]
        equalities = [node for rule, node in self.constraints if rule._relation == "==" and not node.columns]
        if equalities and any(form.timing != "none" for form in self.forms):
            probes = on_equalities([self.function(node, "") for node in equalities], self.table.probes)
            for form in self.forms:
                form.feasible_probes = probes

    def _between_form(self, scope: Scope) -> MomentMatrices:
        (groups,) = group_sets([scope], self.resolver)
        if not isinstance(form := _KINDS[type(groups.roles.expectation)][0](groups), MomentMatrices):
            raise SpecificationError(f"The between model {scope.name!r} must be an SEM: Normal, RAM or LISREL.")
        return form

    def _population(self, parts: list[RandomEffects]) -> Population:
        """In levels only if it must be."""
        plain = all(part._between is None and part.by is None for part in parts)
        population: Population
        if plain and self.table.n_estimated == len(self.table.names):
            population = NormalPopulation(self.scopes, self.table, self.variance_labels)
        else:
            population = self.in_levels
        for form in self.forms:
            if isinstance(form, LinearDynamics) and not (
                plain if population.stationary is None else population.stationary
            ):
                form.run_in = reads(form.unit.A, population.labels, form.groups.variants)
        return population

    @cached_property
    def in_levels(self) -> LevelledPopulation:
        """The population, whichever kind it is, as levels."""
        parts = random_effects(self.scopes)
        forms = {name: self._between_form(scope) for name, scope in self.all_scopes.items() if scope.between}
        released = isinstance(getattr(self, "population", None), NormalPopulation)
        variances = self.variance_labels if released else written_variances(self.forms)
        return LevelledPopulation(parts, forms, self.table, variances)

    @cached_property
    def from_text(self) -> bool:
        """Whether every group has its paths in the user's words."""
        return bool(self.forms) and all(s.tree.text is not None for form in self.forms for s in form.groups.members)

    @property
    def variance_labels(self) -> list[str]:
        """The parameters that stand, as they are, on the diagonal of some expectation's covariance matrix."""
        found: dict[str, None] = {}
        for form in self.forms:
            for role in (role for role in form.roles.nodes if role in form.matrix_roles.covariances):
                for cells in form.plain_cells(role):
                    found |= {name: None for cell, name in cells.names.items() if cell % (cells.shape[0] + 1) == 0}
        return list(found)

    @property
    def levelled(self) -> bool:
        return isinstance(self.population, LevelledPopulation)

    def bind(self, form: ModelMatrices, rows: Rows) -> UnitLikelihood:
        return _KINDS[type(form.roles.expectation)][1](form, rows, batch_of(form, self.table, rows, {}))

    def defined(self) -> dict[str, Node]:
        """The scalar algebras that no expectation uses, such as an indirect effect; and long-run effects."""
        used = set(in_order(node for form in self.forms for node in form.roles.nodes.values()))
        nodes = {
            scope.prefix + name: self.resolver.part(scope, part)
            for scope in self.scopes.values()
            for name, part in scope.tree.named.items()
            if isinstance(part, Algebra) and (scope.parent is None or name.startswith(LONG_RUN))
        }
        return {
            name: node
            for name, node in nodes.items()
            if node.shape == (1, 1) and not node.columns and (node not in used or not node.args)
            if name not in self.table.free
        }

    def need_effects(self) -> None:
        if not self.population.labels:
            raise SpecificationError(
                f"Model {self.tree.name!r} has no RandomEffects, so its subjects have no parameters of their own."
            )

    def mean_parameters(self) -> np.ndarray:
        """The positions of those that appear in the mean structure alone."""
        inside, outside = set[str](), set[str]()
        for form in self.forms:
            means = {*form.matrix_roles.means, *form.matrix_roles.effects}
            inside |= parameters_of(node for role, node in form.roles.nodes.items() if role in means)
            inside |= set(form.added_parameters())
            outside |= parameters_of(node for role, node in form.roles.nodes.items() if role not in means)
        return np.array(sorted(self.table.position[name] for name in inside - outside), int)

    def member(self, group: str | None) -> tuple[ModelMatrices, int]:
        """A model's form, and its place in the family. If only one model has an expectation, it needs no name."""
        members = {s.name: (form, i) for form in self.forms for i, s in enumerate(form.groups.members)}
        if group is None and len(members) == 1:
            return next(iter(members.values()))
        if not isinstance(group, str) or group not in members:
            raise SpecificationError(
                f"Say which group of {self.tree.name!r} is meant, with group=. There are: {listing(members)}."
            )
        return members[group]

    @cached_property
    def _definition_variables(self) -> set[Any]:
        """Those of every matrix and algebra, whether or not an expectation uses it."""
        scopes = [scope for scope in self.scopes.values() if scope.twin is None]
        nodes = [self.resolver.part(scope, part) for scope in scopes for part in scope.tree.named.values()]
        return {name for node in nodes for name in node.columns} | {c for form in self.forms for c in form.columns()}

    def checked_at(self, given: Any, read: Collection[Any] = ()) -> dict[str, Any]:
        """The definition variables in a user's `at`: the model's, and any that an expression has `read`.

        It may also be a whole row of the data, or have columns that the model does not read.
        """
        if not isinstance(given, Mapping | pd.Series | None):
            raise SpecificationError(f'`at` gives definition variables by name, as in {{"age": 30}}, not {given!r}.')
        values = {} if given is None else dict(given)
        others = [name for name in values if name not in read and name not in self._definition_variables]
        datas = [scope.tree.data for scope in self.scopes.values() if scope.tree.data is not None] if others else []
        for name in others:
            observed = next((form.observed for form in self.forms if name in form.observed), ())
            if name in self.population.predictors:
                raise SpecificationError(
                    f"`at` has {name!r}, which predicts random effects and is no definition variable. Leave it out for "
                    "the median subject at predictors of zero, or pass `subject`. population() has its effects."
                )
            if observed and (len(values) == 1 or not all(column in values for column in observed)):
                raise SpecificationError(
                    f"`at` has {name!r}, which is modelled, and so is no definition variable. If it only predicts, "
                    f"pass inputs=[{name!r}] to from_syntax."
                )
            if observed or any(name in data._frame for data in datas):
                continue
            if name in self.table.free or name in self.table.fixed:
                raise SpecificationError(
                    f"`at` has {name!r}, which is a parameter and no definition variable. Set it with Model.fix()."
                )
            known = sorted(map(str, self._definition_variables))
            warn(
                f"`at` has {name!r}, which has no effect, as it is no definition variable.{suggest(name, known)} The "
                f"model has: {listing(known) or 'none'}."
            )
        return {name: value for name, value in values.items() if name not in others}

    def function(
        self,
        node: Node,
        what: str,
        given: Mapping[str, Any] | None = None,
        member: tuple[ModelMatrices, int] | None = None,
    ) -> Callable[[Any], Any]:
        """The node as a differentiable function from parameters to a 2-D array.

        `given` sets its definition variables. A node of a form is taken in the version of its `member`.
        """
        values = {} if given is None else given
        if absent := sorted(str(name) for name in node.columns if name not in values):
            hint = "" if given is None else f" Say at which values, as in at={{{absent[0]!r}: 0}}."
            raise SpecificationError(f"{what} depends on the data ({listing(absent)}), so it has no one value.{hint}")
        columns = {name: np.array([checked_number(values[str(name)], f"`at` for {name!r}")]) for name in node.columns}
        variants, group = ({}, 0) if member is None else (member[0].groups.variants, member[1])
        return Program([node], Batch(self.table, variants, np.array([group]), columns)).matrix

    def over_rows(
        self,
        node: Node,
        what: str,
        theta: np.ndarray,
        varying: Mapping[str, np.ndarray],
        given: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """(n_row, rows, cols): the node at `theta`, with each row's own values of the `varying` parameters.

        `given` sets its definition variables.
        """
        given = None if given is None else self.checked_at(given, node.columns)
        self.function(node, what, given)  # refuses definition variables that it lacks
        values = np.column_stack(list(varying.values()))
        columns = {name: np.full(len(values), (given or {})[str(name)], float) for name in node.columns}
        batch = Batch(self.table, {}, np.zeros(len(values), np.intp), columns)
        batch = batch.with_effects({name: number for number, name in enumerate(varying)}, np.arange(len(values)))
        return Program([node], batch).by_row(np.concatenate([theta, values.ravel()]))[0]


def written_variances(forms: Iterable[ModelMatrices]) -> list[str]:
    """The parameters that are variances as they were written, whatever algebra then takes them up."""
    found = (entry for form in forms for entry in written_parameters(form))
    return list(dict.fromkeys(name for name, matrix, i, j in found if matrix.kind == "covariances" and i == j))
