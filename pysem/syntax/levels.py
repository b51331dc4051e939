"""The `level:` blocks above the first, as the between models of random effects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, suggest
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.tree import Tree, with_parts
from pysem.syntax.cells import Filled, in_group, model_text
from pysem.syntax.matrices import lisrel, ram
from pysem.syntax.outline import Outline
from pysem.syntax.statements import ONE, PathStatement, Variable

_WITHIN, _BETWEEN = ("", "1", "within"), ("2", "between")


class Blocks(NamedTuple):
    """The paths of the within level, and those of each higher one by its `by` column; None is the subjects'."""

    within: list[PathStatement]
    higher: dict[str | None, list[PathStatement]]

    def named(self) -> set[str]:
        """The observed variables of the higher levels."""
        return {name for paths in self.higher.values() for name in Outline(paths).observed}


def blocks_of(paths: Sequence[PathStatement], data: Data | None) -> Blocks:
    """A first block with a name of the user's own is the within level, and a second the subjects', as in lavaan."""
    names, columns = list(dict.fromkeys(path.level for path in paths)), () if data is None else data._frame.columns
    first = next((name for name in names if name in _WITHIN), names[0])
    blocks = Blocks([path for path in paths if path.level == first], {})
    if first in _BETWEEN or (first and first not in _WITHIN and first in columns):
        raise paths[0].error("The text has no within level. Add a block `level: within`.")
    for name in (name for name in names if name != first):
        own = [path for path in paths if path.level == name]
        by: str | None = name
        if (
            name in _BETWEEN
            or (data is not None and name == data.subject)
            or (first not in _WITHIN and name == names[1])
        ):
            by = None
        elif name in _WITHIN or name.isdigit() or (data is not None and name not in columns):
            raise own[0].error(
                f"There is no level {name!r}.{suggest(name, ['within', 'between', *columns])} The levels are `within` "
                "(or 1), `between` (or 2) for the subjects, and for any other the name of its column, as in "
                "`level: team`."
            )
        for path in own:
            if path.is_response:
                raise path.error("Thresholds, scales and zero() belong at the within level.")
            if path.left.kind or path.right.kind not in ("", "1") or "random" in path.modifiers:
                raise path.error("lag(), d(), noise(), impulse() and rv() belong at the within level.")
        blocks.higher.setdefault(by, []).extend(own)
    if None in blocks.higher and data is not None and data.subject is None:
        raise DataError("The between level needs the column that tells the subjects apart. Pass it as `subject`.")
    return blocks._replace(higher=dict(sorted(blocks.higher.items(), key=lambda item: item[0] is not None)))


def within_paths(blocks: Blocks, n_groups: int) -> list[PathStatement]:
    """A column that is split has its mean at the higher levels. A random label is each group's own."""
    named, found = blocks.named(), []
    for path in blocks.within:
        labels = path.modifiers.get("label", [None])
        if path.right == ONE and path.operator == "~" and path.left.name in named and "label" not in path.modifiers:
            if any(value == value and value for value in path.modifiers.get("value", ())):
                raise path.error(f"{path.left} has a between part, so its mean belongs at that level.")
            continue
        if labels[0] in named and len(set(labels)) == 1:
            path = replace(
                path, modifiers=path.modifiers | {"label": [in_group(labels[0], g) for g in range(n_groups)]}
            )
        found.append(path)
    return found


def effect_labels(named: Collection[str], outline: Outline, groups: list[Filled]) -> dict[str, list[str]]:
    """For each name of a higher level that stands for a random effect: its label in each group."""
    found: dict[str, list[str]] = {}
    for position, (path, cell) in enumerate(groups[0]):
        is_mean = path.right == ONE and not path.is_response and path.left.name in outline.split
        if cell.label in named and cell.label in outline.observed:
            raise path.error(
                f"{cell.label} is both a label and a column, so the between level cannot tell which is meant."
            )
        for name in ([path.left.name] if is_mean else []) + ([str(cell.label)] if cell.label in named else []):
            found[name] = [str(filled[position][1].label) for filled in groups]
    return found


def outlines_of(
    blocks: Blocks, within: Outline, effects: Mapping[str, list[str]], inputs: Collection[str], data: Data | None
) -> dict[str | None, Outline]:
    """A variable's intercept is free by default at the highest level that has it."""
    outlines = {by: Outline(paths, inputs) for by, paths in blocks.higher.items()}
    for number, (by, outline) in enumerate(outlines.items()):
        above = {name for other in list(outlines.values())[number + 1 :] for name in other.observed}
        outline.suffix, outline.split = f".l{number + 2}", above.intersection(outline.observed)
        outline.shifted = within.shifted
        if effects.keys().isdisjoint(outline.observed):
            raise outline.stated[0].error(
                "This level has nothing of the within level: no column that is modelled there, and no label."
            )
        for path in outline.stated:
            for name in {path.left.name, path.right.name}.intersection(outline.observed + outline.inputs):
                _check_name(path, name, within, effects, outline, data)
        if by in outline.observed:
            raise SpecificationError(f"The column {by!r} names a level, so it is no variable there.")
    return outlines


def _check_name(
    path: PathStatement, name: str, within: Outline, effects: Collection[str], outline: Outline, data: Data | None
) -> None:
    if name in effects and name not in outline.inputs:
        return
    if name in within.latent:
        raise path.error(
            f"{name} is latent at the within level, and has no between part. Define a factor here too, as in "
            f"{name} =~ x1 + x2 + x3."
        )
    if name in effects or name in within.inputs:
        raise path.error(
            f"{name} is conditioned on, as an input or a trait, so it cannot be split between the levels. Name it at "
            "one level, or model it at both."
        )
    if name in outline.split:
        raise path.error(f"The column {name} is named at two higher levels, but can be at only one.")
    if data is not None and name not in data._frame:
        known = [*effects, *within.observed, *data._frame.columns]
        raise DataError(
            str(path.error(f"{name!r} is no within label, and no column of the data.{suggest(name, known)}"))
        )


def between_effects(
    by: str | None, outline: Outline, groups: list[Filled], effects: Mapping[str, list[str]], taken: Collection[str]
) -> list[RandomEffects]:
    """One for each group."""
    found = []
    for group, filled in enumerate(groups):
        labels = {name: effects[name][group] for name in outline.observed if name in effects}
        if len(set(labels.values())) < len(labels):
            raise outline.stated[0].error("A mean is named here both by its column and by its label. Use one of them.")

        def renamed(variable: Variable, labels: Mapping[str, str] = labels) -> Variable:
            return variable._replace(name=labels.get(variable.name, variable.name))

        text = model_text(filled)
        filled = [(replace(path, left=renamed(path.left), right=renamed(path.right)), cell) for path, cell in filled]
        observed, exogenous = (
            [labels.get(name, name) for name in names] for names in (outline.observed, outline.exogenous)
        )
        parts: list[Any]
        if outline.inputs:
            parts = lisrel(observed, outline.latent, outline.inputs, filled, taken)
        else:
            parts = ram(observed, outline.latent, filled, taken, exogenous)
        tree = with_parts(Tree(in_group("between" if by is None else f"between_{by}", group), text=text), parts)
        found.append(RandomEffects(list(labels.values()), between=tree, by=by))
    return found
