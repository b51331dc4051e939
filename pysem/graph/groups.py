"""Groups whose graphs have the same structure, which go through the kernel together."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

from pysem.errors import SpecificationError
from pysem.graph.nodes import Call, Cells, Column, in_order
from pysem.graph.resolve import Resolver
from pysem.graph.roles import RoleNodes, find_roles
from pysem.spec.expectations import Dynamic
from pysem.spec.scope import Scope


@dataclass(eq=False)
class GroupSet:
    """`roles` is the first member's graph. The others differ from it only in the contents of its `Cells`."""

    roles: RoleNodes
    fixed: dict[str, float]  # the model's fixed labels
    members: list[Scope] = field(default_factory=list)
    variants: dict[Cells, list[Cells]] = field(default_factory=dict)  # for each leaf, every member's version of it


def _signature(roles: RoleNodes) -> tuple[tuple[Any, ...], list[Cells]]:
    """What must be equal within a family, and the leaves that need not be."""
    nodes = in_order(roles.nodes.values())
    number = {node: i for i, node in enumerate(nodes)}
    # The default start of a state space is read off the fixed values of A, so those must agree.
    read_off = isinstance(roles.expectation, Dynamic) and roles.get("P0") is None
    decisive = set(in_order([roles["A"]] if read_off else [roles["F"]] if roles.get("F") else []))
    steps: list[Hashable] = []
    for node in nodes:
        if isinstance(node, Call):
            steps.append((node.function, node.static, tuple(number[arg] for arg in node.args)))
        elif isinstance(node, Cells):
            steps.append((node.shape, (node.values.tobytes(), tuple(node.names)) if node in decisive else None))
        elif isinstance(node, Column):
            if node.owner not in (None, roles.model):
                raise SpecificationError(
                    f"Model {roles.model!r} uses a matrix or algebra of model {node.owner!r} that reads "
                    f"data.{node.name}. A definition variable belongs to its own model's rows: give each group its "
                    "own copy of that part."
                )
            steps.append(node.name)
    expectation = roles.expectation
    wiring = tuple(
        (role, number[node], roles.names(role, 0), roles.names(role, 1)) for role, node in roles.nodes.items()
    )
    key = (type(expectation), expectation.observed, tuple(expectation._options.items()), wiring, tuple(steps))
    return key, [node for node in nodes if isinstance(node, Cells)]


def group_sets(scopes: Iterable[Scope], resolver: Resolver) -> list[GroupSet]:
    """Sort the models that have an expectation into families."""
    originals: dict[Scope, tuple[RoleNodes, int, list[Cells]]] = {}
    fixed = {name: entry.value for name, entry in resolver.table.fixed.items()}
    structures: dict[Hashable, int] = {}
    families: dict[Hashable, GroupSet] = {}
    for scope in scopes:
        if scope.tree.expectation is None:
            continue
        original = scope.twin or scope
        if original not in originals:
            roles = find_roles(original, resolver)
            signature, leaves = _signature(roles)
            originals[original] = roles, structures.setdefault(signature, len(structures)), leaves
        roles, structure, leaves = originals[original]
        data = scope.tree.data
        key = (structure, None if data is None else scope if data._moments else data._options())
        if key not in families:
            families[key] = GroupSet(roles, fixed, variants={leaf: [] for leaf in leaves})
        families[key].members.append(scope)
        for versions, leaf in zip(families[key].variants.values(), leaves, strict=True):
            versions.append(leaf if scope is original else leaf.for_twin(original.prefix, scope.prefix))
    return list(families.values())
