"""Derivatives of a system's means in the parameters that enter them linearly, as graph nodes."""

from collections.abc import Collection, Mapping, Sequence

import autograd.numpy as anp
import numpy as np

from pysem.algebra import elementwise, stacks
from pysem.graph.nodes import Call, Cells, Node, call, in_order, total, zeros
from pysem.kernels.kalman.arrays import System

Variants = dict[Cells, list[Cells]]

_LINEAR = {
    anp.add, anp.subtract, anp.negative, stacks.transpose, stacks.select, stacks.embed, stacks.placed, stacks.picked,
    stacks.hstack, stacks.vstack, stacks.block_diag, stacks.diag, stacks.vec, stacks.vech, stacks.total,
}  # fmt: skip
_PRODUCTS = {elementwise.multiply, stacks.matmul}
_MEANS = ("c", "d", "x0")


def _has(leaf: Cells, labels: Collection[str], variants: Mapping[Cells, list[Cells]]) -> bool:
    return any(name in labels for version in set(variants.get(leaf, [leaf])) for name in version.names.values())


def reads(node: Node, labels: Collection[str], variants: Mapping[Cells, list[Cells]]) -> bool:
    """Whether some group's version of a node has one of these parameters."""
    return any(isinstance(leaf, Cells) and _has(leaf, labels, variants) for leaf in in_order([node]))


def is_affine(system: System, labels: Collection[str], variants: Mapping[Cells, list[Cells]]) -> bool:
    """Whether the means are affine in these parameters together, and no other matrix has any of them."""
    moved: set[Node] = set()
    for node in in_order(system):
        args = [arg in moved for arg in node.args]
        if isinstance(node, Call) and any(args):
            scaled = (node.function in _PRODUCTS and sum(args) == 1) or (node.function is anp.divide and not args[1])
            if not (scaled or node.function in _LINEAR):
                return False
        if any(args) or (isinstance(node, Cells) and _has(node, labels, variants)):
            moved.add(node)
    return not any(node in moved for role, node in system._asdict().items() if role not in _MEANS)


def _derivatives(outputs: Sequence[Node], label: str, variants: Variants) -> list[Node]:
    """The groups' versions of new leaves are added to `variants`."""
    slopes: dict[Node, Node | None] = {}
    for node in in_order(outputs):
        args = [slopes[arg] for arg in node.args]
        slopes[node] = None
        if isinstance(node, Cells) and _has(node, [label], variants):
            versions = variants.get(node, [node])
            flags = {v: [v.names.get(cell) == label for cell in range(v.values.size)] for v in {node, *versions}}
            patterns = {v: Cells(np.reshape(flag, v.shape) * 1.0) for v, flag in flags.items()}
            slopes[node] = patterns[node]
            if node in variants:
                variants[patterns[node]] = [patterns[v] for v in versions]
        elif isinstance(node, Call) and any(args):
            others = [zeros(*arg.shape) if node.function in _LINEAR else arg for arg in node.args]
            operands = tuple(slope or other for slope, other in zip(args, others, strict=True))
            lone = node.function is anp.add and sum(map(bool, args)) == 1 and total(*args).shape == node.shape  # type: ignore[union-attr]
            slopes[node] = total(*args) if lone else Call(node.function, operands, node.shape, node.static)
    return [slopes[node] or zeros(*node.shape) for node in outputs]


def with_columns(
    system: System, labels: Sequence[str], variants: Mapping[Cells, list[Cells]]
) -> tuple[System, Variants]:
    """The system with a further column of c, d and x0 for each label, their derivative in it."""
    if not labels:
        return system, dict(variants)
    means, variants = [getattr(system, role) for role in _MEANS], dict(variants)
    by_label = [_derivatives(means, label, variants) for label in labels]
    columns = [call("hstack", *slopes) for slopes in zip(*by_label, strict=True)]
    widened = {role: call("hstack", mean, extra) for role, mean, extra in zip(_MEANS, means, columns, strict=True)}
    return system._replace(**widened), variants
