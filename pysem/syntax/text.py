"""From model text and its options to a model's parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysem.data.source import ROW_IDS, Data
from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.spec.families import Family, categories_of, checked_families, values_of, word
from pysem.spec.tree import Tree, with_parts
from pysem.syntax import sources
from pysem.syntax.cells import EQUALITIES, Filled, cells, warn_of_products
from pysem.syntax.formulas import bound_of, defined_names, part_of
from pysem.syntax.levels import between_effects, blocks_of, effect_labels, outlines_of, within_paths
from pysem.syntax.matrices import has_only_current_states, ram, state_space
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.random import asked_effects, frees_dynamics, labels_of, latent_means, resolved_effects, texts_of
from pysem.syntax.statements import ONE, Formula, PathStatement, parse_text

_MANY_SERIES, _SHORT_SERIES = 30, 20  # series; rows in each


def _with_bounds(groups: list[Filled], formulas: Sequence[Formula]) -> tuple[list[Filled], list[Formula]]:
    """An inequality on one label is its bound, which optimisers and samplers handle better."""
    free = {cell.label: cell for filled in groups for _, cell in filled if cell.free and cell.label}
    bounds, rest = dict[Any, dict[str, float]](), []
    for formula in formulas:
        if not (bound := bound_of(formula, free)):
            rest.append(formula)
            continue
        label, side, value = bound
        limits = bounds.setdefault(label, {"lower": free[label].lower, "upper": free[label].upper})
        limits[side] = (max if side == "lower" else min)(limits[side], value)
        if not limits["lower"] < limits["upper"]:
            raise formula.operator.error(f"No value of {label} is within its bounds.")
    return [[(path, cell._replace(**bounds.get(cell.label, {}))) for path, cell in filled] for filled in groups], rest  # type: ignore[arg-type]


def _family_in(
    family: Family, column: str, group: int, equal: Sequence[str], datas: Sequence[Data | None], marker: bool
) -> Family:
    """With the categories of all groups, and labels of this one's own where those are not held equal."""
    arguments, codes = dict(family._cells), family.categories
    suffix = f"_g{group + 1}" if group else ""
    if family.name == "ordinal" and "thresholds" not in arguments and (len(datas) > 1 or marker):
        codes = tuple(categories_of(family, column, None, values_of(column, datas)).tolist())
        ending = "" if "thresholds" in equal else suffix
        arguments["thresholds"] = [f"threshold{k}_{word(column)}{ending}" for k in range(1, len(codes))]
        if marker:
            arguments["thresholds"][0] = 0.0
    if group and "residuals" not in equal:
        for key in ("dispersion", "df")[: {"negative_binomial": 1, "gamma": 1, "student_t": 2}.get(family.name, 0)]:
            arguments.setdefault(key, f"{key}_{word(column)}{suffix}")
    return Family(family.name, link=family.link, categories=codes, **arguments)


def _outline(
    paths: list[PathStatement], datas: dict[str, Data], inputs: list[str], families: Any, random: bool, named: set[str]
) -> tuple[Outline, dict[str, Family], list[str]]:
    """And the inputs that are the same throughout a subject. The `named` variables are at a higher level too."""
    whole, moderators = next(iter(datas.values()), None), {path.right.moderator for path in paths}
    outline, steady = Outline(paths, [p.right.name for p in paths if p.right.kind == "impulse"]), []
    if unfit := [name for name in inputs if name not in (*outline.exogenous, *outline.inputs, *moderators)]:
        raise SpecificationError(
            f"`inputs` has {unfit[0]!r}, which is not an observed variable that only "
            f"predicts.{suggest(unfit[0], outline.exogenous)}"
        )
    for data in datas.values():
        sources.check_variables(outline, data)
    outcomes = dict(checked_families(families, outline.observed) or ())
    lagged = {path.right.name for path in paths if path.right.lag}
    now = [name for name in outline.exogenous if name not in lagged and name not in outcomes]
    if (outline.timing != "none" or random) and whole is not None and whole._moments is None:
        found = [sources.steady_predictors(outline, now, data) for data in datas.values()]
        steady = [name for name in now if all(name in names for names in found)]
    clock = [name for name in now if outline.timing == "discrete" and whole and name == whole.time]
    given = now if outline.timing == "continuous" else [*clock, *moderators.intersection(now)]
    if outline.timing == "none":  # a random slope on a column that is conditioned on is integrated out exactly
        slopes = [
            p for p in outline.regressions if "random" in p.modifiers or p.modifiers.get("label", [""])[0] in named
        ]
        others = [name for name in outline.observed if name not in now]
        wanted = {path.right.name for path in slopes}.intersection(now) - named
        given += [name for name in wanted if datas and sources.is_complete(name, others, datas)]
    outline = Outline(paths, {*inputs, *outline.inputs, *steady, *given}, outcomes)
    outline.split, outline.traits = named.intersection(outline.observed), steady
    return outline, outcomes, steady


def _with_correlations(groups: list[Filled], random: set[str]) -> tuple[list[Filled], dict[str, str]]:
    """A covariance that is random, or lies between variances that are, becomes a correlation; and the new labels.

    A variance that is random gets its log link.
    """
    found, renamed = list[Filled](), dict[str, str]()
    for filled in groups:
        varying = {path.left for path, cell in filled if path.left == path.right and cell.label in random}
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


def _first_state(outline: Outline, groups: list[Filled], random: set[str], datas: dict[str, Data]) -> str | None:
    """Which matrix estimates it, if subjects' dynamics differ and their series are many and short."""
    varying = [path for filled in groups for path, cell in filled if cell.label in random]
    if not datas or outline.outcomes or not any(path.right.lag or path.left.kind for path in varying):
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


def _for_state_space(data: Data, outline: Outline, steady: list[str], effects: bool) -> Data:
    if outline.timing != "none":
        return data._with_frame(data._frame, _fill=dict.fromkeys(steady, "hold") | data._fill) if steady else data
    if data.duplicates:  # only the times show them
        return data
    if effects or data.subject:
        return data._with_frame(data._frame, time=None, step=None, snap=False)
    row = next(name for name in ROW_IDS if name not in data._frame)  # each is a series of its own
    frame = data._frame.assign(**{row: np.arange(len(data._frame))})
    return data._with_frame(frame, subject=row, time=None, step=None, snap=False, restart=None)


def text_tree(
    name: str,
    text: str,
    data: Any,
    defaults: Defaults,
    *,
    group: Any = None,
    group_equal: Any = None,
    group_partial: Any = None,
    families: Any = None,
    random: Any = None,
    inputs: Any = None,
    initial: Any = None,
    **options: Any,
) -> Tree:
    """See Model.from_syntax. `options` are those of Data."""
    paths, formulas = parse_text(text)
    names = [name for path in paths for name in (path.left.name, path.right.name, path.right.moderator, path.level)]
    given = data if isinstance(data, Mapping) else {} if data is None else {name: data}
    datas = {str(key): sources.as_data(source, **options)._spelt([*names, group]) for key, source in given.items()}
    if data is None and (unused := [f"`{key}`" for key, value in options.items() if value is not None]):
        warn(f"Without data, from_syntax does not keep {listing(unused)}. Pass that to the Data that you add later.")
    paths, datas, dummies = sources.with_dummies(paths, datas)
    whole, equal = next(iter(datas.values()), None), texts_of(group_equal, "group_equal")
    blocks, asked = blocks_of(paths, whole), asked_effects(random, paths)
    by_group = sources.grouped(whole, group) if group is not None and whole is not None and len(datas) == 1 else datas
    size, named = max(len(by_group), 1), blocks.named()
    within = within_paths(blocks, size)
    conditioned = [name for given in texts_of(inputs, "inputs") for name in dummies.get(given, [given])]
    conditioned += [name for names in dummies.values() for name in names]
    below = [name for name in conditioned if name not in named or any(path.right.name == name for path in within)]
    outline, outcomes, steady = _outline(
        within + list(latent_means(within, asked)), datas, below, families, bool(asked or named), named
    )
    if initial is not None and (outline.timing == "none" or initial not in ("stationary", "diffuse")):
        raise SpecificationError(
            f'`initial` is "stationary" or "diffuse", for a model with lag() or d(), but it is {initial!r}'
            f"{' and this model has neither' if outline.timing == 'none' else ''}."
        )
    if (group is not None and (len(datas) != 1 or whole is None)) or (equal and group is None and len(datas) < 2):
        raise SpecificationError(
            "Groups need a table with its `group` column, or a mapping from each group's name to its data."
        )
    datas = by_group
    if unknown := [kind for kind in equal if kind not in EQUALITIES]:
        raise SpecificationError(
            f"`group_equal` has {unknown[0]!r}.{suggest(unknown[0], EQUALITIES)} There are: {listing(EQUALITIES)}."
        )
    partial = texts_of(group_partial, "group_partial")
    if partial and not named and not any(len(x) > 1 for p in outline.stated for x in p.modifiers.values()):
        loose = cells(outline, defaults, 1, (), ())
        for line in partial:
            labels_of(line, loose, "group_partial")
    free_keys = [path.key for line in partial for path in parse_text(line)[0]]

    def cells_of(level: Outline) -> list[Filled]:
        keys = {path.key for path, _ in level.paths(defaults)}
        return cells(level, defaults, size, equal, [key for key in free_keys if key in keys or not named])

    groups = cells_of(outline)
    markers = {path.left.name for path in outline.stated if path.token is None}
    ordinal = {column for column, family in outcomes.items() if family.name == "ordinal"}
    groups = [[(p, c) for p, c in pairs if p.token or p.right != ONE or p.left.name not in ordinal] for pairs in groups]
    if whole is not None and whole._moments is not None and whole._moments.means is None:
        if means := [path for path in outline.stated if path.right == ONE]:
            raise means[0].error("The data have no means. Pass `means` to Data.from_moments.")
        if not {"intercepts", "means"}.isdisjoint(equal):
            raise SpecificationError("The data have no means for `group_equal`. Pass `means` to Data.from_moments.")
        groups = [[(path, cell) for path, cell in filled if path.right != ONE] for filled in groups]
    effect_names = effect_labels(named, outline, groups)
    higher = outlines_of(blocks, outline, effect_names, conditioned, whole)
    stacked, formulas = _with_bounds(
        [*groups, *(filled for level in higher.values() for filled in cells_of(level))], formulas
    )
    groups, defined = stacked[:size], defined_names(formulas)
    labels = {cell.label for filled in stacked for _, cell in filled if cell.label}
    levels = [
        part
        for number, (by, level) in enumerate(higher.items(), 1)
        for part in between_effects(by, level, stacked[number * size :][:size], effect_names, labels)
    ]
    effects, first, renamed = resolved_effects(asked, levels, groups, outline), None, dict[str, str]()
    if levels or frees_dynamics(asked, groups):
        varying = {label for part in effects for label in part.labels}
        if not any(path.right.kind == "noise" for path in outline.regressions):
            groups, renamed = _with_correlations(groups, varying)
        effects = [part._renamed(renamed) for part in effects]
        if outline.timing != "none" and all(part.stationary is None for part in effects):
            effects = [part._with(stationary=initial == "stationary") for part in effects]
        if initial is None and not any(part.stationary for part in effects):
            first = _first_state(outline, groups, varying, datas)
    correlations = {path.key for filled in groups for path, cell in filled if cell.label in renamed.values()}
    labels |= {*renamed.values(), *(added for part in effects for added, *_ in part._added())}
    shared = [*(part_of(formula, labels, defined) for formula in formulas), *effects]
    mentioned = {token.value for formula in formulas for token in (*formula.left, *formula.right)}
    mentioned |= {label for part in effects for label in part.labels}
    warn_of_products(outline, outline.observed if whole is None else whole._frame.columns, mentioned)
    static = outline.timing == "none" and not outcomes and not outline.inputs and not levels and not correlations
    taken, trees = {*labels, *defined.values()}, []
    if outline.timing == "discrete" and outline.exogenous and datas:
        sources.warn_of_persistence(outline.exogenous, datas)
    for number, (filled, (key, group_data)) in enumerate(zip(groups, datas.items() or [(name, None)], strict=True)):
        if static:
            parts = ram(outline.observed, outline.latent, filled, taken, outline.exogenous)
        else:
            if group_data is not None:
                group_data = _for_state_space(group_data, outline, steady, any(part.by is None for part in effects))
            kinds = {
                c: _family_in(family, c, number, equal, list(datas.values()), c in markers)
                for c, family in outcomes.items()
            }
            everyone = [pair for pairs in groups for pair in pairs]
            parts = state_space(outline, filled, everyone, kinds, taken, steady, initial, correlations, first, number)
        trees.append(with_parts(Tree(key), parts if group_data is None else [*parts, group_data]))
    if group is None and not isinstance(data, Mapping):
        return with_parts(trees[0], shared)
    return with_parts(Tree(name if name not in datas else f"{name}_all"), [*trees, *shared])
