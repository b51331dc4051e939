"""Each path's cell in each group: its label, its value, and the groups' equalities."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

from pysem.spec.cells import Cell
from pysem.spec.expression import Expression
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.statements import ONE, Path

EQUALITIES = (
    "loadings", "intercepts", "means", "thresholds", "regressions", "residuals", "residual.covariances", "lv.variances",
    "lv.covariances",
)  # fmt: skip
Filled = list[tuple[Path, Cell]]


def in_group(name: str, group: int) -> str:
    return f"{name}.g{group + 1}" if group else name


def _modifiers(path: Path, group: int, n_groups: int) -> dict[str, Any]:
    for values in path.modifiers.values():
        if len(values) not in (1, n_groups):
            raise path.error(
                f"c() has {len(values)} entries, but there are {n_groups} groups." + " Pass `group`." * (n_groups == 1)
            )
    return {
        key: values[group % len(values)]
        for key, values in path.modifiers.items()
        if values[group % len(values)] is not None
    }


def _cell(path: Path, default: float | None, own: dict[str, Any], name: str, least: float) -> Cell:
    label = own.get("label", "")
    label = re.sub(r"\s", "", label) if "~" in label else label
    if label.startswith("data."):
        return Cell(formula=Expression("data", detail=label.removeprefix("data.")))
    value = own.get("value", math.nan if default is None else own.get("start", default))
    if not math.isnan(value):
        return Cell(value, False, label or None)
    if not (lower := own.get("lower", least)) < (upper := own.get("upper", math.inf)):
        raise path.error(f"The lower bound of {path.name} must be below its upper one.")
    return Cell(own.get("start", math.nan), True, label or name, lower, upper)


def cells(
    outline: Outline, defaults: Defaults, n_groups: int, equal: Collection[str], partial: Sequence[Any]
) -> list[Filled]:
    """`partial` are the keys of the paths that are left out of the equalities."""
    groups: list[Filled] = []
    paths = outline.paths(defaults)
    for group in range(n_groups):
        groups.append([])
        for at, (path, default) in enumerate(paths):
            kind, own = outline.kind(path), _modifiers(path, group, n_groups)
            freed = {"means": "intercepts" in equal or "thresholds" in equal, "lv.variances": "loadings" in equal}
            if group and path.token is None and freed.get(str(kind)) and kind not in equal:
                default = None
            tied = kind in equal and path.key not in partial
            name = (groups[0][at][1].label or path.name) if group and tied else in_group(path.name, group)
            name = path.name if tied and group and not groups[0][at][1].free else name
            variance = (
                path.left == path.right and path.operator == "~~" and (outline.timing != "none" or outline.outcomes)
            )
            groups[-1].append((path, _cell(path, default, own, name, 0.0 if variance else -math.inf)))
    return _shared(groups)


def _shared(groups: list[Filled]) -> list[Filled]:
    """Cells that share a label are fixed if one is, and take the first start."""
    labelled = [(path, cell) for own in groups for path, cell in own if cell.label]
    fixed = {cell.label: cell for _, cell in reversed(labelled) if not cell.free}
    starts = {cell.label: cell.value for _, cell in reversed(labelled) if not math.isnan(cell.value)}
    for path, cell in labelled:
        if not cell.free and cell.value != fixed[cell.label].value:
            raise path.error(f"The label {cell.label} is fixed at both {fixed[cell.label].value:g} and {cell.value:g}.")

    def settled(cell: Cell) -> Cell:
        return fixed.get(cell.label) or cell._replace(value=starts.get(cell.label, cell.value))

    return [[(path, settled(cell)) for path, cell in own] for own in groups]


def without_means(filled: Filled) -> Filled:
    return [(path, cell) for path, cell in filled if path.right != ONE]
