"""The matrices that play an expectation's roles in one group, and the checks of their shapes."""

from collections.abc import Sequence
from dataclasses import dataclass

from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.graph.nodes import Node, in_order
from pysem.graph.resolve import Resolver
from pysem.spec.expectations import Expectation
from pysem.spec.families import matrix_name
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra
from pysem.spec.scope import Scope

# An axis of a role: its size, what one entry is, and the entries' names if they have any.
Side = tuple[int, str, Sequence[str] | None]
ONE: Side = (1, "", None)


@dataclass(frozen=True, eq=False)
class RoleNodes:
    """By role, for those that are used."""

    model: str
    expectation: Expectation
    nodes: dict[str, Node]
    parts: dict[str, Matrix | Algebra]

    def __getitem__(self, role: str) -> Node:
        return self.nodes[role]

    def get(self, role: str) -> Node | None:
        return self.nodes.get(role)

    def title(self, role: str) -> str:
        """The role's part as messages name it."""
        part = self.parts[role]
        alias = "" if part.name == role else f" (as {role})"
        return f"{type(part).__name__} {part.name!r}{alias} in model {self.model!r}"

    def names(self, role: str, axis: int) -> tuple[str, ...] | None:
        """The row (0) or column (1) names of a role's matrix."""
        return getattr(self.parts.get(role), ("rows", "cols")[axis], None)

    def observed(self) -> Side:
        return len(self.expectation.observed), "observed variable", self.expectation.observed

    def check(self, role: str, rows: Side, cols: Side) -> None:
        """Refuse a wrong shape, or names that show the rows or columns to be in another order."""
        if role not in self.nodes:
            return
        sides = (("row", rows), ("column", cols))
        if self[role].shape != (rows[0], cols[0]):
            advice = [
                f"a {axis} for each {noun}" + (f" ({listing(names)})" if names else "") if noun else f"one {axis}"
                for axis, (_, noun, names) in sides
            ]
            raise SpecificationError(
                f"{self.title(role)} has shape {self[role].shape}, but needs {(rows[0], cols[0])}. "
                f"Give it {' and '.join(advice)}."
            )
        for number, (axis, (_, noun, names)) in enumerate(sides):
            given = self.names(role, number)
            if given and names and any(a != b and a in names for a, b in zip(given, names, strict=True)):
                raise SpecificationError(
                    f"{self.title(role)} has {axis}s {listing(given)}, but the {noun}s are {listing(names)}. "
                    "They are matched by position, so put them in the same order."
                )

    def inputs(self, *effects: str) -> Side:
        """The side of `u`, which must exist if any of the roles that multiply it does."""
        present = [role for role in effects if role in self.nodes]
        if present and "u" not in self.nodes:
            raise SpecificationError(
                f"{self.title(present[0])} multiplies the inputs, but there is no 'u'. Add one, such as "
                f'Matrix("u", ["data.dose"]), or pass {present[0]}=None.'
            )
        if "u" in self.nodes and not present and self["u"].columns:
            warn(f"{self.title('u')} has no effect, as there is no {' or '.join(effects)}. Add one, or pass u=None.")
        side: Side = (self["u"].shape[0] if "u" in self.nodes else 0, "input in u", self.names("u", 0))
        self.check("u", side, ONE)
        return side


def find_roles(scope: Scope, resolver: Resolver) -> RoleNodes:
    """Look up the roles of a model that has an expectation."""
    expectation = scope.tree.expectation
    assert expectation is not None
    kind, nodes, parts = type(expectation).__name__, {}, {}
    no_gaussian = len(expectation._families) == len(expectation.observed)
    for role in (*expectation._required, *expectation._optional):
        name = expectation._roles.get(role, None if role in expectation._only_if_named else role)
        if name is None:
            continue
        group, _, last = name.rpartition(".")
        found = resolver.lookup((group, last) if group else name, scope, f"the {kind} of model {scope.name!r}")
        if not found and role == "R" and "R" not in expectation._roles and no_gaussian:
            found = scope, Matrix("R", kind="zero", shape=(len(expectation.observed),) * 2)
        if found:
            nodes[role], parts[role] = resolver.part(*found), found[1]
        elif role in expectation._roles or role in expectation._required:
            raise SpecificationError(
                f"The {kind} of model {scope.name!r} needs a matrix or algebra named {name!r}, but there is none."
                f"{suggest(name, scope.visible())} Add it, or pass the right name as {role}=..."
            )
    for column, _ in expectation._families:
        if not (found := scope.find(role := matrix_name(column))):
            raise SpecificationError(
                f"Model {scope.name!r} has no data to count the categories of {column!r} in. Give its Family "
                "`categories`."
            )
        nodes[role], parts[role] = resolver.part(*found), found[1]
    settled = {*nodes, *expectation._roles, *expectation._only_if_named}
    absent = {role.lower(): role for role in expectation._optional if role not in settled}
    used = set(in_order(nodes.values()))
    for name in scope.visible():
        spelling = name.lower().replace("o", "0") if len(name) == 2 else name.lower()
        meant = absent.get(spelling) or absent.get(spelling.removesuffix("s")) or absent.get(spelling + "s")
        found = scope.find(name)
        if meant and found and resolver.part(*found) not in used:
            warn(
                f"{name!r} in model {scope.name!r} is not used. If it is meant as the {kind}'s {meant}, "
                f"name it {meant!r} or pass {meant}={name!r}."
            )
    return RoleNodes(scope.name, expectation, nodes, parts)
