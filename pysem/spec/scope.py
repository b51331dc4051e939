"""Where each model of a tree looks names up, and which groups are copies of one another."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from pysem.errors import SpecificationError
from pysem.spec.cells import Cell
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra, Part
from pysem.spec.tree import Tree


@dataclass(eq=False)
class Scope:
    """A model in its place in the tree. It sees its own matrices and algebras, then those of the models around it."""

    tree: Tree
    parent: "Scope | None"
    twin: "Scope | None" = None  # an earlier group with the same parts, whose checks and graph serve this one too
    between: bool = False  # the model of some random effects, which sees no matrix of the models around it

    @property
    def name(self) -> str:
        return self.tree.name

    @property
    def prefix(self) -> str:
        """What the names of its unlabelled parameters start with."""
        return "" if self.parent is None and not self.between else self.name + "."

    def outwards(self) -> Iterator["Scope"]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.parent

    def find(self, name: str) -> "tuple[Scope, Matrix | Algebra] | None":
        """The nearest matrix or algebra of this name, with its own scope."""
        return next(((scope, scope.tree.named[name]) for scope in self.outwards() if name in scope.tree.named), None)

    def visible(self) -> list[str]:
        return [name for scope in self.outwards() for name in scope.tree.named]

    def is_reference(self, matrix: Matrix, cell: Cell) -> bool:
        """Whether a bare name in `values` stands for an algebra or a 1x1 matrix, and so is no parameter."""
        found = self.find(cell.label) if cell.bare and cell.label else None
        return found is not None and found[1] is not matrix and getattr(found[1], "shape", (1, 1)) == (1, 1)


def _qualifiers(parts: list[Part]) -> set[str]:
    """The models that these parts mention as `group.name`."""
    leaves = [leaf for part in parts for expression in part._expressions() for leaf in expression.leaves()]
    return {leaf.detail[0] for leaf in leaves if leaf.op == "name" and not isinstance(leaf.detail, str)}


def scopes_of(root: Tree) -> dict[str, Scope]:
    """Every model of the tree by name, parents first."""
    scopes: dict[str, Scope] = {}
    originals: dict[Hashable, Scope] = {}
    mentioned: set[str] = set()

    def visit(tree: Tree, parent: Scope | None) -> None:
        if tree.name in scopes:
            raise SpecificationError(
                f"Two models in {root.name!r} are named {tree.name!r}. Rename one with update(name=...)."
            )
        scope = scopes[tree.name] = Scope(tree, parent)
        parts = [part for part in tree.parts() if isinstance(part, Part)]
        original = scope
        if not tree.groups and not tree.constraints:
            original = originals.setdefault((parent, tuple(part._key for part in parts)), scope)
        if original is scope:
            mentioned.update(_qualifiers(parts))
            mentioned.update(name.split(".")[0] for name in getattr(tree.expectation, "_roles", {}).values() if name)
        else:
            scope.twin = original
        for group in tree.groups.values():
            visit(group, scope)

    visit(root, None)
    for scope in scopes.values():  # `g1.A` means g1's matrix in every group, so g1 cannot stand in for the others
        if scope.twin is not None and (scope.name in mentioned or scope.twin.name in mentioned):
            scope.twin = None
    return scopes


def random_effects(scopes: Mapping[str, Scope]) -> list[RandomEffects]:
    """Those of every model in the tree, split into simple ones. Equal ones, as in copies of a group, are one."""
    distinct = {part._key: part for scope in scopes.values() for part in scope.tree.effects}
    parts = [simple for part in distinct.values() for simple in part._split()]
    labels = [(label, part.by) for part in parts for label in part.labels]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise SpecificationError(
            f"Label {repeated[0][0]!r} is in two different RandomEffects. List it in one, or make them alike."
        )
    return parts


def with_between(scopes: Mapping[str, Scope]) -> dict[str, Scope]:
    """The scopes, followed by those of the random effects' between models."""
    found = dict(scopes)
    for tree in (part._between for part in random_effects(scopes) if part._between is not None):
        if tree.name in found:
            raise SpecificationError(
                f"Two models are named {tree.name!r}, and one is a between model. Rename it with update(name=...)."
            )
        found[tree.name] = Scope(tree, None, between=True)
    return found
