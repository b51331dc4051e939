"""Each path's cell in each group: its label, its value, and the groups' equalities."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.spec.cells import Cell
from pysem.spec.expression import Expression
from pysem.spec.text import ModelText, Statement
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.statements import ONE, PathStatement

EQUALITIES = (
    "loadings", "intercepts", "means", "thresholds", "regressions", "residuals", "residual.covariances", "lv.variances",
    "lv.covariances", "composite.loadings",
)  # fmt: skip
Filled = list[tuple[PathStatement, Cell]]


class _Entry(NamedTuple):
    """A path in one group, with the modifiers that it has there."""

    group: int
    path: PathStatement
    modifiers: dict[str, Any]
    cell: Cell


def in_group(name: str, group: int) -> str:
    return f"{name}.g{group + 1}" if group else name


def _modifiers(path: PathStatement, group: int, n_groups: int) -> dict[str, Any]:
    for values in path.modifiers.values():
        if len(values) not in (1, n_groups):
            hint = " Pass `group`." if n_groups == 1 else ""
            raise path.error(f"c() has {len(values)} entries, but there are {n_groups} groups.{hint}")
    chosen = {key: values[group % len(values)] for key, values in path.modifiers.items()}
    return {key: value for key, value in chosen.items() if value is not None}


def _from_data(path: PathStatement, modifiers: dict[str, Any]) -> Cell:
    """A definition variable, times any number that is written with it."""
    label = modifiers["label"]
    column = Expression("data", detail=label.removeprefix("data."))
    factor = modifiers.get("factor", math.nan)
    if {"start", "lower", "upper"} & modifiers.keys() or ("value" in modifiers and math.isnan(factor)):
        raise path.error(f"{path.name} takes its value from {label}, so it has no other value, start or bound.")
    if math.isnan(factor) or factor == 1:
        return Cell(formula=column)
    return Cell(formula=Expression("*", (Expression("number", detail=((factor,),)), column)))


def _cell(path: PathStatement, default: float | None, modifiers: dict[str, Any], name: str, least: float) -> Cell:
    label = modifiers.get("label", "")
    label = re.sub(r"\s", "", label) if "~" in label or "|" in label else label
    if label.startswith("data."):
        return _from_data(path, modifiers)
    value = modifiers.get("value", math.nan if default is None else modifiers.get("start", default))
    if not math.isnan(value):
        if "value" not in modifiers and value != default:
            path.warn(
                f"{path.name} is fixed by default, so start() fixes it at {value:g}, as in lavaan. To free it add NA*; "
                f"to fix it write {value:g}* alone."
            )
        return Cell(value, False, label or None)
    if not (lower := modifiers.get("lower", least)) < (upper := modifiers.get("upper", math.inf)):
        raise path.error(f"The lower bound of {path.name} must be below its upper one.")
    return Cell(modifiers.get("start", math.nan), True, label or name, lower, upper)


def cells(
    outlines: Sequence[Outline], defaults: Defaults, equal: Collection[str], partial: Sequence[Any]
) -> list[Filled]:
    """From an outline for each group. `partial` are the keys of the paths that are left out of the equalities."""
    entries, n_groups = list[_Entry](), len(outlines)
    by_outline = {outline: outline.paths(defaults) for outline in dict.fromkeys(outlines)}
    earliest: dict[Any, str] = {}  # by key, the name in the first group that has the path
    for group, outline in enumerate(outlines):
        freed = {
            "means": ("intercepts" in equal or "thresholds" in equal) and not outline.split,
            "lv.variances": "loadings" in equal,
            "scales": "thresholds" in equal,
        }
        for path, default in by_outline[outline]:
            kind, modifiers = outline.kind(path), _modifiers(path, group, n_groups)
            sets = {outline.exploratory.get(side.name) for side in (path.left, path.right)}
            rotated = kind == "lv.covariances" and len(sets) == 1 and None not in sets and "loadings" in equal
            scaled = path.left.name not in outline.composites and not (
                defaults.bare and default == 0 and kind != "means"
            )
            freed["residuals"] = "thresholds" in equal and path.left.name in outline.ordered
            if group and path.token is None and (freed.get(str(kind)) or rotated) and kind not in equal and scaled:
                default = None
            name = in_group(path.name, group) + outline.suffix
            if kind in equal and path.key not in partial:
                name = earliest.get(path.key, name)
            variance = path.left == path.right and path.operator == "~~"
            least = 0.0 if variance and (outline.timing != "none" or outline.outcomes) else -math.inf
            cell = _cell(path, default, modifiers, name, 0.0 if path.operator == "~*~" else least)
            earliest.setdefault(path.key, cell.label if cell.free and cell.label else name)
            entries.append(_Entry(group, path, modifiers, cell))
    entries = _shared(_with_references(entries))
    for key in partial:
        _check_partial(key, entries)
    groups: list[Filled] = [[] for _ in range(n_groups)]
    for entry in entries:
        groups[entry.group].append((entry.path, entry.cell))
    return groups


def _spellings(path: PathStatement) -> list[str]:
    return [path.name, f"{path.right}~~{path.left}"] if path.operator == "~~" else [path.name]


def _with_references(entries: list[_Entry]) -> list[_Entry]:
    """A label that is a path's name, as in equal("y~x"), stands for that path's parameter, whatever its label."""
    written = {entry.cell.label for entry in entries if "label" in entry.modifiers}
    names = {in_group(name, entry.group): k for k, entry in enumerate(entries) for name in _spellings(entry.path)}
    positions = {name: position for name, position in names.items() if name in written}
    uses = Counter(entry.cell.label for entry in entries)
    found = [entry.cell for entry in entries]
    for position, (_, path, modifiers, cell) in enumerate(entries):
        if cell.label not in positions:
            if "equal" in modifiers and cell.label and (uses[cell.label] == 1 or "~" in cell.label):
                known = [name for name in (*names, *uses) if name not in (None, cell.label)]
                raise path.error(
                    f"equal() names {cell.label!r}, which is no path or label.{suggest(cell.label, known)}"
                )
            continue
        chain = [position]
        while (following := positions.get(entries[chain[-1]].cell.label or "")) is not None and following not in chain:
            chain.append(following)
        last = chain[-1] if following in (None, chain[-1]) else min(chain[chain.index(following) :])  # of a circle
        target = entries[last].cell
        if target.formula is not None:
            raise path.error(f"{cell.label} is a definition variable. Write that here too, in place of equal().")
        label = target.label or in_group(entries[last].path.name, entries[last].group)
        found[position], found[last] = cell._replace(label=label), found[last]._replace(label=label)
    return [entry._replace(cell=cell) for entry, cell in zip(entries, found, strict=True)]


def _check_fixed(entry: _Entry, fixed: _Entry) -> None:
    """Hold a path's modifiers against the value that it has from `fixed`, which may be itself."""
    path, modifiers, value = entry.path, entry.modifiers, fixed.cell.value
    reason = f"{path.name} is fixed at {value:g}"
    if fixed is not entry:
        reason += f", since it shares the label {fixed.cell.label} with {in_group(fixed.path.name, fixed.group)}"
    if not modifiers.get("lower", -math.inf) <= value <= modifiers.get("upper", math.inf):
        raise path.error(f"{reason}, which is outside its bounds. Free it, or drop the bound.")
    if entry.cell.free and "value" in modifiers:
        path.warn(f"{reason}, so NA does not free it. Free that path too, or use another label.")
    elif entry.cell.free and "factor" in fixed.modifiers:
        path.warn(
            f"{reason}: a number beside a label is its value, and does not multiply it. For a multiple, use two labels "
            "and a constraint, as in b == 2*a."
        )
    elif modifiers.get("start", value) != value:
        path.warn(f"{reason}, so its start of {modifiers['start']:g} is not used.")


def _shared(entries: list[_Entry]) -> list[_Entry]:
    """Cells that share a label are fixed if one is, and take the first start."""
    labelled = [entry for entry in reversed(entries) if entry.cell.label]
    fixed = {entry.cell.label: entry for entry in labelled if not entry.cell.free}
    starts = {entry.cell.label: entry.cell.value for entry in labelled if not math.isnan(entry.cell.value)}
    settled = []
    for entry in entries:
        path, cell = entry.path, entry.cell
        if not cell.free:
            if cell.label and cell.value != (first := fixed[cell.label].cell.value):
                raise path.error(f"The label {cell.label} is fixed at both {first:g} and {cell.value:g}.")
            if cell.formula is None:
                _check_fixed(entry, entry)
        elif cell.label in fixed:
            _check_fixed(entry, fixed[cell.label])
            cell = fixed[cell.label].cell
        elif cell.label in starts:
            if not math.isnan(cell.value) and cell.value != starts[cell.label]:
                path.warn(
                    f"{cell.label} is one parameter, with the starts {starts[cell.label]:g} and {cell.value:g}. The "
                    "first is used."
                )
            cell = cell._replace(value=starts[cell.label])
        settled.append(entry._replace(cell=cell))
    return settled


def _check_partial(key: Any, entries: list[_Entry]) -> None:
    """Refuse a path in `group_partial` that would be the same in every group all the same."""
    found = [entry for entry in entries if entry.path.key == key]
    if not found:
        name = f"{key[0]}~~{key[1]}" if key[2] == "~~" else "".join(map(str, key))
        raise SpecificationError(f"`group_partial` has a path that the model lacks: {name}, or its loading.")
    path, cell = found[0].path, found[0].cell
    if len(found) == 1 or len({entry.cell.label if entry.cell.free else entry.cell for entry in found}) > 1:
        return
    if not cell.free:
        raise path.error(f"`group_partial` has {path.name}, which is fixed in every group. Free it with NA*.")
    raise path.error(
        f"`group_partial` has {path.name}, but its label {cell.label} holds it equal in every group. Drop the label, "
        "or give one for each group, as in c(a, b)*x."
    )


def warn_of_products(outline: Outline, columns: Collection[Any], mentioned: Collection[str]) -> None:
    """y ~ x*z is z with the label x, where R's lm() has an interaction. Labels that are `mentioned` are meant so."""
    uses = Counter(label for path in outline.stated for label in set(path.modifiers.get("label", ())))
    for path in outline.regressions:
        label, *others = path.modifiers.get("label", [None])
        plain = not others and uses[label] == 1 and label not in mentioned
        if plain and label in columns and label not in (path.left.name, path.right.name):
            path.warn(
                f"{label} is a column of the data, but here it is only the label of {path.name}. For an interaction "
                f"write {label}:{path.right}, and for a definition variable write data.{label}. If it is meant as a "
                "label, choose another."
            )


def warn_of_lost_means(outline: Outline, filled: Filled) -> None:
    """lavaan() fixes every intercept that is not written, once one is. That is meant only if factors have means."""
    means = [(path, cell) for path, cell in filled if path.right == ONE]
    lost = [path.left.name for path, cell in means if not (path.token or cell.free or path.left.name in outline.latent)]
    lost = [name for name in lost if name not in outline.shifted]
    if lost and not any(cell != Cell() for path, cell in means if path.left.name in outline.latent):
        warn(
            f'With defaults="lavaan", the intercepts that are not written are fixed at 0: {listing(lost)}. To free '
            "them, "
            f"add `{lost[0]} ~ 1` and so on."
        )


def _kind(path: PathStatement) -> str:
    if path.is_response:
        return {"|": "thresholds", "~*~": "scales"}.get(path.operator, "zeros")
    if path.operator == "~~":
        return "variances" if path.left == path.right else "covariances"
    if path.operator != "~":
        return "loadings" if path.operator == "=~" else "weights"
    return "drift" if path.left.kind else "means" if path.right == ONE else "lags" if path.right.lag else "regressions"


def model_text(filled: Filled, correlations: Collection[Any] = ()) -> ModelText:
    """The paths that were written, and those added that are not 0. The keys of some are in `correlations`."""
    statements = [
        Statement(
            str(path.left),
            path.operator,
            str(path.right),
            "correlations" if path.key in correlations else _kind(path),
            cell.label or "",
            math.nan if cell.free or cell.formula else cell.value,
            str(cell.formula or ""),
        )
        for path, cell in filled
        if path.token is not None or cell != Cell()
    ]
    return ModelText(tuple(statements))
