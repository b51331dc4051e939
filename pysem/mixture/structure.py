"""A mixture, checked and resolved: its table of parameters, and the models that it wraps."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.errors import SpecificationError, listing, suggest
from pysem.graph.batch import Batch
from pysem.graph.groups import GroupSet
from pysem.graph.matrices import MatrixRoles, ModelMatrices
from pysem.graph.nodes import Cells, Node, parameters_of
from pysem.graph.program import Program
from pysem.graph.roles import RoleNodes
from pysem.mixture.components import MixtureResolver, WrappedModel
from pysem.multilevel.population import NormalPopulation
from pysem.protocols import LinearDynamics
from pysem.spec.mixture import MixturePart
from pysem.spec.parameters import Entry, ParameterTable
from pysem.spec.parts import Constraint
from pysem.spec.scope import random_effects, scopes_of
from pysem.spec.tree import Tree
from pysem.structure import Structure, written_variances

Array = np.ndarray


def has_memory(form: ModelMatrices, table: ParameterTable) -> bool:
    """Whether a row depends on those before it. An SEM may be laid out as a state space, and then has none."""
    if not isinstance(form, LinearDynamics) or form.continuous or form.roles.get("P0"):
        return form.timing != "none"
    groups = np.arange(len(form.groups.members))
    columns = {name: np.ones(len(groups)) for name in form.unit.A.columns}
    (A,) = Program([form.unit.A], Batch(table, form.groups.variants, groups, columns))(table.probes[0])
    return bool(A.any()) or form.roles.expectation._options.get("initial", "stationary") != "stationary"


class MixtureMatrices(ModelMatrices):
    """The rows of some like groups, for which each component has its `inner` form. It has no matrices of its own."""

    def __init__(self, structure: "MixtureStructure", inner: Sequence[ModelMatrices], members: Sequence[str]) -> None:
        first, scopes, names = inner[0], [structure.scopes[name] for name in members], structure.table.names
        self.structure, self.inner, self.observed = structure, inner, first.observed
        self.roles = RoleNodes(members[0], first.roles.expectation, {}, {})
        everything = Cells(np.zeros((1, len(names))), dict(enumerate(names)))
        self.groups = GroupSet(self.roles, {}, scopes, {everything: [everything] * len(scopes)})
        self.distributions, self.family_roles, self.values = first.distributions, first.family_roles, first.values
        self.matrix_roles = MatrixRoles(self.observed, np.arange(len(self.observed)), {}, {}, {})
        self.timing, self.every_occasion = first.timing, first.every_occasion
        pairs = dict(zip(inner, structure.models, strict=True)).items()
        self.has_memory = any(has_memory(form, model.structure.table) for form, model in pairs)
        if first.every_occasion:
            raise structure.refusal("areas, which depend on one another")

    def impulses(self) -> frozenset[Hashable]:
        return frozenset().union(*(form.impulses() for form in self.inner))

    def drivers(self) -> frozenset[Hashable]:
        return frozenset().union(*(form.drivers() for form in self.inner))

    def columns(self) -> list[str]:
        """With the predictors: of the classes, and of any random effects within them."""
        within = (name for model in self.structure.models for name in model.structure.population.predictors)
        return sorted({*self.structure.part.predictors, *within, *(name for f in self.inner for name in f.columns())})


class MixtureStructure(Structure, ABC):
    """`tree` is the user's. The `scopes` hold only the data, and the parts that concern the mixture itself.

    `varying` are the labels that differ, as the wrapped models have them, and `added` the parameters that sort the
    rows into the components.
    """

    part: MixturePart
    forms: list[MixtureMatrices]  # type: ignore[assignment]

    def _assemble(
        self, outer: Tree, inner: Mapping[str, Structure], varying: Sequence[str], added: Mapping[str, Entry]
    ) -> None:
        """From the tree of the outer parts, and each component's model by name."""
        self.scopes = self.all_scopes = scopes_of(outer)
        self.k = len(inner)
        self.varying, self.added, self.names = list(varying), list(added), list(inner)
        renamed = {
            name: {label: f"{label}.{name}" if label in varying else label for label in own.table.names}
            for name, own in inner.items()
        }
        entries = {n: e for own in inner.values() for n, e in own.table.free.items() if n not in varying}
        versions = {renamed[name][n]: own.table.free[n] for name, own in inner.items() for n in varying}
        fixed = {n: e for own in inner.values() for n, e in own.table.fixed.items()}
        more = dict(added) | {
            name: Entry(True, start, -np.inf if lower is None else lower, np.inf if upper is None else upper)
            for part in random_effects(self.scopes)
            for name, start, lower, upper in part._added()
        }
        if taken := [name for name in (*versions, *more) if name in entries or name in fixed]:
            raise SpecificationError(f"{self.kind} adds a parameter {taken[0]!r}, but that name is taken. Rename it.")
        entries = self._declared(entries | versions | more, outer)
        free, held = ({name: e for name, e in entries.items() if e.free == is_free} for is_free in (True, False))
        self.table = ParameterTable(free, fixed | held)
        self.models = [WrappedModel(name, own, renamed[name], self.table) for name, own in inner.items()]
        self.resolver = MixtureResolver(self.scopes, self.table, self.models)
        self.population = NormalPopulation(self.scopes, self.table, self.variance_labels)
        self.constraints = self._constraints(outer)
        for part in outer.named.values():
            self.resolver.part(self.scopes[outer.name], part)

    def _declared(self, entries: dict[str, Entry], outer: Tree) -> dict[str, Entry]:
        """With the starts, bounds and fixed values that the user gave to single versions."""
        for name, given in outer.parameters.items():
            if name not in entries:
                raise SpecificationError(
                    f"Model {outer.name!r} has no parameter {name!r}.{suggest(name, entries)} "
                    f"It has: {listing(entries)}."
                )
            changes = {"value": given.start, "lower": given.lower, "upper": given.upper, "free": not given._fixed}
            if link := given._link:
                changes |= {"transform": link, "lower": link.lower, "upper": link.upper}  # type: ignore[dict-item]
            entries[name] = replace(entries[name], **{key: x for key, x in changes.items() if x is not None})  # type: ignore[arg-type]
        return entries

    def _constraints(self, outer: Tree) -> list[tuple[Constraint, Node]]:
        """One on a label that differs holds in every component."""
        scope, found = self.scopes[outer.name], dict[tuple[str, str], tuple[Constraint, Node]]()
        for model in self.models:
            for constraint, node in model.structure.constraints:
                differs = not parameters_of([node]).isdisjoint(self.varying)
                found[constraint.name, model.name if differs else ""] = constraint, model.renamed(node)
        own = outer.constraints.values()
        return [
            *found.values(),
            *((c, self.resolver.expression(c._excess, scope, f"constraint {c.name!r}")) for c in own),
        ]

    @property
    def kind(self) -> str:
        return type(self.part).__name__

    @property
    def effects_within(self) -> list[str]:
        """The labels that vary over the subjects within a component."""
        return list(dict.fromkeys(label for model in self.models for label in model.structure.population.labels))

    def refusal(self, what: str, advice: str = "") -> SpecificationError:
        return SpecificationError(
            f"Model {self.tree.name!r} has {what}. {self.kind} cannot be combined with that.{advice}"
        )

    def _check_tree(self) -> None:
        trees = list(self.tree.walk())
        if self.tree.rotations:
            raise self.refusal("exploratory factors", " Explore without them, and write the factors that you found.")
        if any(part._between is not None or part.by is not None for tree in trees for part in tree.effects):
            raise self.refusal("a between level or a `by`", " Plain RandomEffects can, with `predictors` if need be.")
        if any(tree.data is not None and tree.data._moments is not None for tree in trees):
            raise self.refusal("a covariance matrix for its data", " Give it the rows.")

    def _mapped(self, names_of: Mapping[WrappedModel, Sequence[str]]) -> list[str]:
        found = (model.names[name] for model, names in names_of.items() for name in names)
        return [name for name in dict.fromkeys(found) if name in self.table.free]

    @cached_property
    def variance_labels(self) -> list[str]:
        return self._mapped(
            {m: [*m.structure.variance_labels, *written_variances(m.structure.forms)] for m in self.models}
        )

    def mean_parameters(self) -> Array:
        names = self._mapped(
            {m: [m.structure.table.names[j] for j in m.structure.mean_parameters()] for m in self.models}
        )
        return np.array(sorted(self.table.position[name] for name in names), int)

    def defined(self) -> dict[str, Node]:
        found = {}
        for model in self.models:
            for name, node in model.structure.defined().items():
                differs = not parameters_of([node]).isdisjoint(self.varying)
                found[f"{name}.{model.name}" if differs else name] = model.renamed(node)
        return found | super().defined()

    @cached_property
    def from_text(self) -> bool:
        return all(model.structure.from_text for model in self.models)

    def full(self, theta: Array) -> dict[str, float]:
        """Every value by name, with the fixed ones."""
        return {name: entry.value for name, entry in self.table.fixed.items()} | dict(
            zip(self.table.names, theta, strict=False)
        )

    @cached_property
    def is_exchangeable(self) -> bool:
        """Whether the components could be numbered in any order."""
        outer, k = self.scopes[self.tree.name].tree, self.k
        only_starts = all(
            not p._fixed and (p.lower, p.upper, p.transform) == (None,) * 3 for p in outer.parameters.values()
        )
        if not self.varying or not only_starts or outer.constraints or getattr(self.part, "known", None):
            return False
        return all(self.permuted(self.table.probes[0], np.roll(np.arange(k), shift)) is not None for shift in range(k))

    def permuted(self, theta: Array, order: Sequence[int] | Array) -> Array | None:
        """The same model with component order[j] as number j; None if that has no parameters of this model."""
        old = self.full(theta)
        new = old | self._permuted_added(old, order)
        for model, source in zip(self.models, order, strict=True):
            new |= {model.names[label]: old[self.models[source].names[label]] for label in self.varying}
        return np.array([new[name] for name in self.table.names])

    @abstractmethod
    def _permuted_added(self, values: Mapping[str, float], order: Sequence[int] | Array) -> dict[str, float]: ...


def logit_name(stem: str, predictor: str | None, component: str) -> str:
    return f"{stem}.{component}" if predictor is None else f"{stem}_{predictor}.{component}"


def logit_names(stem: str, predictors: Sequence[str], components: Sequence[str]) -> list[list[str]]:
    """For the intercept and each predictor, the log odds of each component but the last."""
    return [[logit_name(stem, predictor, name) for name in components[:-1]] for predictor in (None, *predictors)]


def permuted_logits(
    names: list[list[str]], values: Mapping[str, float], order: Sequence[int] | Array
) -> dict[str, float]:
    """Against the component that becomes the last."""
    found = dict[str, float]()
    for row in names:
        logits = np.array([*(values[name] for name in row), 0.0])[list(order)]
        found |= dict(zip(row, logits[:-1] - logits[-1], strict=True))
    return found
