"""The `group:` blocks of model text, and the labels .p1., .p2. and so on, which count paths through the groups."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pysem.errors import listing, warn
from pysem.syntax.cells import Filled, in_group
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.statements import Formula, PathStatement

_NUMBERED = re.compile(r"\.p(\d+)\.")


def _in_order(blocks: list[str], groups: Sequence[str], first: PathStatement) -> list[str]:
    """The block of each group: by name, or else by position, as in lavaan."""
    if len(blocks) != len(groups):
        known = f"the data have {len(groups)}: {listing(groups)}" if len(groups) > 1 else "no `group` was passed"
        raise first.error(f"The text has blocks for {len(blocks)} groups, but {known}.")
    counted = blocks == [str(number + 1) for number in range(len(blocks))]
    if set(blocks) == set(groups) and not counted:
        return list(groups)
    if blocks != list(groups) and (not counted or not set(blocks).isdisjoint(groups)):
        pairs = listing(f"`group: {block}` is for {group!r}" for block, group in zip(blocks, groups, strict=True))
        warn(
            f"The blocks go with the groups in the order of the data, as in lavaan: {pairs}. Check that this is meant."
        )
    return blocks


def _merged(versions: Sequence[PathStatement]) -> PathStatement:
    """With an entry for each group in the modifiers in which they differ."""
    modifiers: dict[str, list[Any]] = {}
    for kind in dict.fromkeys(kind for path in versions for kind in path.modifiers):
        entries = [path.modifiers.get(kind, [None])[0] for path in versions]
        modifiers[kind] = entries if len(set(entries)) > 1 else entries[:1]
    return replace(versions[0], modifiers=modifiers)


def paths_by_group(paths: list[PathStatement], groups: Sequence[str]) -> list[list[PathStatement]]:
    """One list if all groups have the same paths, and else one for each."""
    if not paths[0].group:
        return [paths]
    for path in paths:
        if any(len(entries) > 1 for entries in path.modifiers.values()):
            raise path.error("Within a group's block, a modifier has one entry.")
    blocks = _in_order(list(dict.fromkeys(path.group for path in paths)), groups or ["model"], paths[0])
    found = [[path for path in paths if path.group == block] for block in blocks]
    if len({tuple((path.level, path.name, path.efa) for path in own) for own in found}) > 1:
        return found
    return [list(map(_merged, zip(*found, strict=True)))]


class Numbering:
    """lavaan's labels by position. Those in modifiers become the names of their paths, once this is made."""

    def __init__(self, outlines: Sequence[Outline], defaults: Defaults, formulas: Sequence[Formula]) -> None:
        stated = [path for outline in dict.fromkeys(outlines) for path in outline.stated]
        words = [label for path in stated for label in path.modifiers.get("label", ()) if label]
        words += [token.value for formula in formulas for token in (*formula.left, *formula.right)]
        self._places: dict[str, tuple[int, PathStatement]] = {}
        if any(map(_NUMBERED.fullmatch, words)):
            places = [(group, path) for group, outline in enumerate(outlines) for path in outline.numbered(defaults)]
            self._places = {f".p{number}.": place for number, place in enumerate(places, 1)}
        for path in stated:
            if "label" in path.modifiers:
                path.modifiers["label"] = [self._named(label, path) for label in path.modifiers["label"]]

    def _named(self, label: str | None, path: PathStatement) -> str | None:
        if not label or not _NUMBERED.fullmatch(label):
            return label
        if label not in self._places:
            raise path.error(f"There is no {label}, as the model has {len(self._places)} paths.")
        group, target = self._places[label]
        return in_group(target.name, group)

    def resolved(self, formula: Formula, groups: Sequence[Filled]) -> Formula:
        """With each such label as its path's own, or as its fixed value."""
        sides = []
        for side in (formula.left, formula.right):
            sides.append(tokens := list(side))
            for i, token in enumerate(tokens):
                if token.kind == "name" and token.value in self._places:
                    group, wanted = self._places[token.value]
                    if not (found := [cell for path, cell in groups[group] if path.key == wanted.key]):
                        raise token.error(f"{token.value} is {wanted.name}, but the model has no means.")
                    kind, value = ("quoted", found[0].label) if found[0].label else ("number", f"({found[0].value!r})")
                    tokens[i] = token._replace(kind=kind, value=value) if found[0].formula is None else token
        return Formula(sides[0], formula.operator, sides[1])
