"""The `random` argument of model text: its paths and keywords as the labels of RandomEffects."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from pysem.data.source import Data
from pysem.errors import SpecificationError, listing, suggest
from pysem.spec.cells import Cell
from pysem.spec.hierarchy import RandomEffects
from pysem.syntax import sources
from pysem.syntax.cells import Filled, in_group
from pysem.syntax.matrices import has_only_current_states
from pysem.syntax.outline import Outline
from pysem.syntax.statements import ONE, PathStatement, parse_text

_KEYWORDS = ("means", "lags", "variances", "all")
_MANY_SERIES, _SHORT_SERIES = 30, 20  # series; rows in each


def texts_of(value: Any, argument: str) -> list[str]:
    listed = [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str) for item in listed):
        raise SpecificationError(f"`{argument}` must be a list of text, not {value!r}.")
    return listed


def asked_effects(random: Any, paths: Sequence[PathStatement]) -> list[RandomEffects]:
    """Their labels are still as the user wrote them. What is written as rv() varies too."""
    listed = list(random) if isinstance(random, list | tuple | set) else [] if random is None else [random]
    parts = [item for item in listed if isinstance(item, RandomEffects)]
    texts = texts_of([item for item in listed if not isinstance(item, RandomEffects)], "random")
    marked = [label for path in paths for label in path.modifiers.get("random", ()) if label]
    texts += [
        label for label in dict.fromkeys(marked) if label not in texts and all(label not in p.labels for p in parts)
    ]
    return [RandomEffects(texts), *parts] if texts else parts


def labels_of(text: str, groups: list[Filled], argument: str) -> list[str]:
    """The parameters that a label, or some paths, stand for. In `random` a label may be that of a fixed value."""
    free = [(path, cell.label) for filled in groups for path, cell in filled if cell.free and cell.label]
    is_path = "~" in text or "|" in text
    first_groups = is_path and any(cell.label == text for _, cell in groups[0])  # and so it is the path too
    if argument == "random":
        free += [(path, cell.label) for filled in groups for path, cell in filled if cell.label and not cell.free]
    if any(text == label for _, label in free) and not first_groups:
        return [text]
    keys = [path.key for path in parse_text(text)[0]] if is_path else [None]
    if len({path.key for path, _ in free} & set(keys)) < len(keys):
        names = dict.fromkeys(label for _, label in free)
        close = suggest(re.sub(" ", "", text), [*names, *(_KEYWORDS if argument == "random" else ())])
        raise SpecificationError(
            f"`{argument}` has {text!r}, which is no free parameter.{close} There are: {listing(names)}."
        )
    return list(dict.fromkeys(label for key in keys for path, label in free if path.key == key))


def latent_means(paths: list[PathStatement], asked: Sequence[RandomEffects]) -> Iterator[PathStatement]:
    """A random mean of a latent variable is freed, and the intercept of its first indicator is fixed in its place."""
    texts = [text for part in asked for text in part.labels]
    first, stated = {p.left: p.right for p in reversed(paths) if p.operator == "=~"}, {p.key for p in paths}
    for path in [path for text in texts if "~" in text for path in parse_text(text)[0] if path.right == ONE]:
        marker = first.get(path.left, ONE)
        for _ in first:
            marker = first.get(marker, marker)
        if marker != ONE and stated.isdisjoint([path.key, (marker, "~", ONE)]):
            stated |= {path.key, (marker, "~", ONE)}
            yield from (
                PathStatement(left, "~", ONE, None, {"value": [x]}) for left, x in ((path.left, np.nan), (marker, 0.0))
            )


def _is_of(keyword: str, path: PathStatement, outline: Outline) -> bool:
    slope = path.operator == "~" and path.right != ONE
    if keyword == "all":
        return (
            (slope and path.right.name not in outline.traits)
            or _is_of("means", path, outline)
            or _is_of("variances", path, outline)
        )
    if keyword == "means":
        return path.right == ONE and not path.left.kind
    if keyword == "lags":
        drift = slope and path.left.kind == "d" and path.right.name not in outline.inputs
        return drift or (path.right.kind == "lag" and not path.right.moderator)
    is_error = path.left.name in outline.indicators and path.left.name not in outline.moving
    return (
        path.left == path.right and path.operator == "~~" and not is_error and path.left.name not in outline.exogenous
    )


def is_keyword(text: str, groups: list[Filled]) -> bool:
    return text in _KEYWORDS and all(cell.label != text for filled in groups for _, cell in filled)


def _may_vary(path: PathStatement, cell: Cell, outline: Outline) -> bool:
    is_shift = path.right == ONE and path.left.name in outline.shifted and bool(cell.label)
    return (cell.free or is_shift) and not path.is_response


def _of_keyword(keyword: str, groups: list[Filled], outline: Outline) -> list[str]:
    cells = [
        cell
        for filled in groups
        for path, cell in filled
        if _may_vary(path, cell, outline) and _is_of(keyword, path, outline)
    ]
    return list(dict.fromkeys(str(cell.label) for cell in cells))


def _resolved(
    part: RandomEffects, groups: list[Filled], outline: Outline, modelled: Collection[str]
) -> list[RandomEffects]:
    """One part for each set of groups that share labels. Those `modelled` at a between level are left to that."""

    def expanded(text: str) -> list[str]:
        if not is_keyword(text, groups):
            found = labels_of(text, groups, "random")
            found += [own for g in range(1, len(groups)) if (own := in_group(text, g)) in modelled]
        elif not (found := _of_keyword(text, groups, outline)):
            raise SpecificationError(f"`random` has {text!r}, but the model has no such free parameter.")
        return [label for label in found if label not in modelled]

    predictors: dict[str, list[str]] = {}
    for text in part.labels:
        columns = [column for target, column in part.predictors if target == text]
        if columns and not expanded(text):
            raise SpecificationError(f"{text!r} is at the between level, so its predictors belong there.")
        for label in expanded(text):
            predictors[label] = list(dict.fromkeys([*predictors.get(label, ()), *columns]))
    blocks = [list(dict.fromkeys(a for text in block for a in expanded(text))) for block in part._correlated]
    if any(text in ("means", "all") and is_keyword(text, groups) for text in part.labels):
        means = [label for label in _of_keyword("means", groups, outline) if label in predictors]
        blocks += [means] if set(means).isdisjoint(label for block in blocks for label in block) else []
    by_groups: dict[tuple[bool, ...], list[str]] = {}  # by the groups that have them
    for label in predictors:
        by_groups.setdefault(tuple(any(c.label == label for _, c in filled) for filled in groups), []).append(label)
    joined = bool(blocks and by_groups) and np.sum(list(by_groups), axis=0).max() > 1
    found = []
    for labels in [list(predictors)] if joined else by_groups.values():
        own = [kept for block in blocks if len(kept := [label for label in block if label in labels]) > 1]
        correlated = part.correlated is True or (own == [labels] or own or False)
        given = {label: predictors[label] for label in labels}
        found.append(
            RandomEffects(labels, correlated=correlated, predictors=given, stationary=part.stationary, by=part.by)
        )
    return found


def resolved_effects(
    asked: Sequence[RandomEffects], levels: Sequence[RandomEffects], groups: list[Filled], outline: Outline
) -> list[RandomEffects]:
    """Those of the `levels`, and those that were `asked` for with their labels resolved."""
    found = list(levels)
    for part in asked:
        modelled = {label for level in levels if level.by == part.by for label in level.labels}
        found += [part] if part._between is not None else _resolved(part, groups, outline, modelled)
    return found


def with_correlations(groups: list[Filled], random: set[str]) -> tuple[list[Filled], dict[str, str]]:
    """A covariance that is random, or lies between variances that are, becomes a correlation; and the new labels.

    A variance that is random gets its log link.
    """
    found, renamed = list[Filled](), dict[str, str]()
    for filled in groups:
        varying = {
            path.left
            for path, cell in filled
            if path.operator == "~~" and path.left == path.right and cell.label in random
        }
        found.append([])
        for path, cell in filled:
            if path.operator == "~~" and path.left == path.right and cell.label in random:
                cell = cell._replace(lower=max(cell.lower, 0.0))
            elif path.operator == "~~" and cell.free and (cell.label in random or varying & {path.left, path.right}):
                label = str(cell.label)
                renamed[label] = label.replace(path.name, f"cor({path.left},{path.right})")
                start = cell.value if abs(cell.value) < 1 else 0.0
                cell = cell._replace(
                    value=start, label=renamed[label], lower=max(cell.lower, -1.0), upper=min(cell.upper, 1.0)
                )
            found[-1].append((path, cell))
    return found, renamed


def first_state(outline: Outline, groups: list[Filled], random: set[str], datas: dict[str, Data]) -> str | None:
    """Which matrix estimates it, if subjects' dynamics differ and their series are many and short."""
    varying = [path for filled in groups for path, cell in filled if cell.label in random]
    if (
        not datas
        or outline.outcomes
        or outline.ordered
        or not any(path.right.lag or path.left.kind for path in varying)
    ):
        return None
    unit_root = any(
        path.right.lag and not cell.free and abs(cell.value) >= 1 for filled in groups for path, cell in filled
    )
    if unit_root or not (size := has_only_current_states(outline, groups[0])):
        return None
    lengths = sources.series_lengths(outline.observed, datas)
    if len(lengths) < len(groups) * max(_MANY_SERIES, 10 * size) or lengths.mean() > _SHORT_SERIES:
        return None
    return "first_scale" if any(path.operator == "~~" for path in varying) else "P0"


def frees_dynamics(asked: Sequence[RandomEffects], groups: list[Filled]) -> bool:
    """Whether they are written in a way under which no subject is cut for being unstable."""
    keywords = any(is_keyword(text, groups) and text != "means" for part in asked for text in part.labels)
    return keywords or any(part._between is not None or part.by is not None for part in asked)
