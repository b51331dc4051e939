"""A mixture's components: each class or regime is a whole model, whose parameters are some of the mixture's."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysem.errors import SpecificationError
from pysem.graph.nodes import Call, Cells, Node, in_order, parameters_of
from pysem.graph.resolve import Resolver
from pysem.objectives.ml import Likelihood
from pysem.spec.hierarchy import Prior
from pysem.spec.parameters import ParameterTable
from pysem.spec.parser import parse
from pysem.spec.parts import Algebra, Parameter
from pysem.spec.scope import Scope
from pysem.spec.tree import Tree
from pysem.structure import Structure

Array = np.ndarray


def terms_of(likelihood: Likelihood) -> list[Any]:
    """A mixture's terms, which have more members than the protocol has."""
    return list(likelihood.terms)


def structure_of(likelihood: Likelihood) -> Any:
    """Its ClassStructure or RegimeStructure."""
    return likelihood.structure


@dataclass(frozen=True, eq=False)
class WrappedModel:
    """`names` gives, for each of its own parameters, the name that it has in the mixture's `table`."""

    name: str
    structure: Structure
    names: dict[str, str]
    table: ParameterTable

    @cached_property
    def index(self) -> Array:
        """Each parameter's position in the mixture's; -1 where the mixture fixes it."""
        return np.array([self.table.position.get(name, -1) for name in self.names.values()], int)

    @cached_property
    def fixed(self) -> Array:
        return np.array([self.table.fixed[n].value if n in self.table.fixed else 0.0 for n in self.names.values()])

    @cached_property
    def jacobian(self) -> Array:
        """(n_own, n_mixture), of `vector`."""
        return 1.0 * (self.index[:, None] == np.arange(len(self.table.names)))

    def vector(self, theta: Array) -> Array:
        """Its parameters, from the mixture's along the last axis."""
        return np.where(self.index < 0, self.fixed, theta[..., self.index] if theta.shape[-1] else 0.0)

    def renamed(self, output: Node) -> Node:
        """A node of its own graph, as a function of the mixture's parameters."""
        new: dict[Node, Node] = {}
        for node in in_order([output]):
            new[node] = node
            if isinstance(node, Call):
                args = tuple(new[arg] for arg in node.args)
                new[node] = Call(node.function, args, node.shape, node.static, node.indexed)
            elif isinstance(node, Cells) and node.names:
                values, names = node.values.copy(), {cell: self.names[name] for cell, name in node.names.items()}
                for cell in [cell for cell, name in names.items() if name in self.table.fixed]:
                    values.flat[cell] = self.table.fixed[names.pop(cell)].value
                new[node] = Cells(values, names)
        return new[output]


class MixtureResolver(Resolver):
    """`a.c1` is a label, a matrix or an algebra as it is in a class. Without the suffix, it must be common to all."""

    def __init__(self, scopes: Mapping[str, Scope], table: ParameterTable, models: list[WrappedModel]) -> None:
        super().__init__(scopes, table)
        self._models = {model.name: model for model in models}

    def _name(self, name: str | tuple[str, str], scope: Scope, where: str) -> Node:
        text = name if isinstance(name, str) else ".".join(name)
        if text in self.table.free or text in self.table.fixed:
            return self._label(text)
        if scope.find(text):
            return super()._name(text, scope, where)
        stem, _, suffix = text.rpartition(".")
        model = self._models.get(suffix) or next(iter(self._models.values()))
        inner = model.structure
        node = inner.resolver._name(stem if suffix in self._models else name, inner.scopes[scope.name], where)
        if suffix not in self._models and any(model.names[label] != label for label in parameters_of([node])):
            raise SpecificationError(
                f"{text!r} in {where} differs among {', '.join(self._models)}. Say which, as in {text}.{model.name}."
            )
        return model.renamed(node)


def _mentions(part: Any) -> set[str]:
    if isinstance(part, Parameter):
        return {part.name}
    if isinstance(part, Prior):
        try:
            expressions = [parse(part.target, "a Prior")]
        except SpecificationError:  # a label such as y~1
            return {part.target}
    else:
        expressions = part._expressions()
    names = (leaf.detail for expression in expressions for leaf in expression.leaves() if leaf.op == "name")
    return {name if isinstance(name, str) else ".".join(name) for name in names}


def split_parts(tree: Tree, added: Collection[str]) -> tuple[Tree, Tree]:
    """The tree with only the parts that concern the mixture itself, and the tree without those.

    Such a part mentions a class's own version of a name, one of the `added` names, or an algebra that does.
    """
    outer_names = set(added)

    def is_outer(part: Any) -> bool:
        return any(name in outer_names or re.search(r"\.[cr]\d+$", name) for name in _mentions(part))

    while more := {n for n, p in tree.named.items() if isinstance(p, Algebra) and n not in outer_names and is_outer(p)}:
        outer_names |= more
    outer: dict[str, Any] = {"named": {name: part for name, part in tree.named.items() if name in outer_names}}
    for shelf in ("parameters", "constraints", "priors"):
        outer[shelf] = {name: part for name, part in getattr(tree, shelf).items() if is_outer(part)}
    inner = {shelf: {n: p for n, p in getattr(tree, shelf).items() if n not in own} for shelf, own in outer.items()}
    groups = {name: _shell(group) for name, group in tree.groups.items()}
    return replace(_shell(tree), groups=groups, **outer), replace(tree, mixture=None, **inner)  # type: ignore[arg-type]


def _shell(tree: Tree) -> Tree:
    """With only what lays out its data."""
    groups = {name: _shell(group) for name, group in tree.groups.items()}
    return Tree(tree.name, groups=groups, expectation=tree.expectation, data=tree.data, text=tree.text)
