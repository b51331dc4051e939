"""From model text and its options to a model's parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pysem.data.source import Data
from pysem.data.table import split_by
from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.spec.families import Family, checked_families
from pysem.spec.text import ModelText
from pysem.spec.tree import Tree, with_parts
from pysem.syntax import sources
from pysem.syntax.cells import EQUALITIES, Filled, cells, model_text, warn_of_lost_means, warn_of_products
from pysem.syntax.exploratory import rotations_of
from pysem.syntax.formulas import bound_of, defined_names, parts_of
from pysem.syntax.groups import Numbering, paths_by_group
from pysem.syntax.levels import between_effects, blocks_of, effect_labels, outlines_of, within_paths
from pysem.syntax.matrices import ram, state_space
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.predictors import with_predictors
from pysem.syntax.random import (
    asked_effects,
    first_state,
    frees_dynamics,
    labels_of,
    latent_means,
    resolved_effects,
    texts_of,
    with_correlations,
)
from pysem.syntax.responses import (
    as_numbers,
    categories_in,
    check_responses,
    check_scales,
    family_in,
    in_text,
    ordered_columns,
    response_matrices,
    with_random_means,
)
from pysem.syntax.statements import ONE, Formula, PathStatement, parse_text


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


def _outline(
    paths: list[PathStatement],
    datas: dict[str, Data],
    inputs: list[str],
    families: Any,
    random: bool,
    named: set[str],
    fixed_x: bool,
    ordered: Mapping[str, Sequence[float]],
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
    outcomes = {c: in_text(own, c, paths) for c, own in checked_families(families, outline.observed) or ()}
    outcomes |= {c: Family("ordered", categories=codes) for c, codes in ordered.items() if c in outline.observed}
    of_zeros = [path.right.name for path in outline.responses if path.left.kind]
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
    given += [name for name in now if name in of_zeros]
    if (fixed_x or (ordered and outline.timing == "none")) and all(
        data._moments is None for data in datas.values()
    ):  # moments cannot be conditioned on
        given += (fixed := [name for name in now if name not in named])
        if datas and outline.timing == "none":
            sources.check_fixed_predictors(outline, fixed, datas, fixed_x)
    outline = Outline(
        paths,
        {*inputs, *outline.inputs, *steady, *given},
        [c for c, own in outcomes.items() if not own._distribution.cut],
    )
    outline.ordered = {name: ordered[name] for name in outline.observed if name in ordered}
    outline.shifted = [column for column, family in outcomes.items() if family._is_ordinal]
    outline.inflated = list(dict.fromkeys(path.left.name for path in outline.responses if path.left.kind))
    outline.split, outline.traits = named.intersection(outline.observed), steady
    return outline, outcomes, steady


def _datas(name: str, data: Any, paths: list[PathStatement], group: Any, options: dict[str, Any]) -> dict[str, Data]:
    sides = [side for path in paths for side in (path.left, path.right)]
    names = [*(n for side in sides for n in (side.name, side.moderator, *side.factors)), *(p.level for p in paths)]
    given = data if isinstance(data, Mapping) else {} if data is None else {name: data}
    if data is None and (unused := [f"`{key}`" for key, value in options.items() if value is not None]):
        warn(f"Without data, from_syntax does not keep {listing(unused)}. Pass that to the Data that you add later.")
    return {str(key): sources.as_data(source, **options)._spelt([*names, group]) for key, source in given.items()}


def _equalities(group: Any, group_equal: Any, n_tables: int) -> list[str]:
    equal = texts_of(group_equal, "group_equal")
    if (group is not None and n_tables != 1) or (equal and group is None and n_tables < 2):
        raise SpecificationError(
            "Groups need a table with its `group` column, or a mapping from each group's name to its data."
        )
    if unknown := [kind for kind in equal if kind not in EQUALITIES]:
        raise SpecificationError(
            f"`group_equal` has {unknown[0]!r}.{suggest(unknown[0], EQUALITIES)} There are: {listing(EQUALITIES)}."
        )
    return equal


def _without_means(groups: list[Filled], equal: Sequence[str]) -> list[Filled]:
    if means := [path for filled in groups for path, _ in filled if path.right == ONE and path.token]:
        raise means[0].error("The data have no means. Pass `means` to Data.from_moments.")
    if not {"intercepts", "means"}.isdisjoint(equal):
        raise SpecificationError("The data have no means for `group_equal`. Pass `means` to Data.from_moments.")
    return [[(path, cell) for path, cell in filled if path.right != ONE] for filled in groups]


def _check_combination(paths: list[PathStatement], apart: bool, varies: bool, families: Any) -> None:
    """`apart` says that the groups have different paths, and `varies` that there are random effects."""
    if apart and varies:
        raise SpecificationError(
            "With levels or random effects, every group's block needs the same paths, in the same order. Fix a path "
            "at 0 in the groups that lack it, as in y ~ 0*x."
        )
    if (varies or families) and (exploratory := [path for path in paths if path.efa]):
        raise exploratory[0].error(
            "efa() does not work with levels, random effects or families. Explore without them, and then write the "
            "factors that you found."
        )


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
    fixed_x: bool = False,
    ordered: Any = (),
    delta: bool = True,
    **options: Any,
) -> Tree:
    """See Model.from_syntax. `options` are those of Data."""
    paths, formulas = parse_text(text)
    tables = _datas(name, data, paths, group, options)
    cut, stated = ordered_columns(ordered, families, paths, tables), families if isinstance(families, Mapping) else {}
    tables = {key: as_numbers(table, cut) for key, table in tables.items()}
    ordered = {column: categories_in(column, stated.get(column), paths, tables) for column in cut}
    families = {column: family for column, family in stated.items() if column not in cut} if stated else families
    paths, tables, made, categorical = with_predictors(paths, tables)
    whole, equal = next(iter(tables.values()), None), _equalities(group, group_equal, len(tables))
    datas = tables if group is None or whole is None else split_by(whole, group)
    (paths, *others), size = paths_by_group(paths, list(datas)), max(len(datas), 1)
    blocks, asked = blocks_of(paths, whole), asked_effects(random, [p for own in (paths, *others) for p in own])
    named, conditioned = blocks.named(), texts_of(inputs, "inputs")
    varies = bool(asked or named)
    _check_combination([p for own in (paths, *others) for p in own], bool(others), varies, families)
    if conditioned or varies or families or cut or any(path.right.lag or path.left.kind for path in paths):
        predictors = {path.right.name for own in (paths, *others) for path in own}
        products = [column for given in conditioned for column in made.get(given, ())]
        conditioned = [given for given in conditioned if given in predictors or given not in made]
        conditioned += [*products, *categorical]

    def outline_of(
        own: list[PathStatement], its_datas: dict[str, Data]
    ) -> tuple[Outline, dict[str, Family], list[str]]:
        sources_here = {path.right.name for path in own}
        below = [name for name in conditioned if name in sources_here or not (name in named or others)]
        found = _outline(
            own + list(latent_means(own, asked)), its_datas, below, families, varies, named, fixed_x, ordered
        )
        found[0].delta = delta and found[0].timing == "none" and not (families or varies)
        check_responses(found[0], found[1])
        return found

    if others:
        found = [outline_of(own, {key: datas[key]}) for own, key in zip((paths, *others), datas, strict=True)]
    else:
        found = [outline_of(within_paths(blocks, size), tables)] * size
    outlines = [outline for outline, _, _ in found]
    outline = outlines[0]
    if initial is not None and (outline.timing == "none" or initial not in ("stationary", "diffuse")):
        raise SpecificationError(
            f'`initial` is "stationary" or "diffuse", for a model with lag() or d(), but it is {initial!r}'
            f"{' and this model has neither' if outline.timing == 'none' else ''}."
        )
    numbering, partial = (
        Numbering([] if named else outlines, defaults, formulas),
        texts_of(group_partial, "group_partial"),
    )
    if partial and not named and not any(len(x) > 1 for p in outline.stated for x in p.modifiers.values()):
        loose = cells(outlines, defaults, (), ())
        for line in partial:
            labels_of(line, loose, "group_partial")
    free_keys = [path.key for line in partial for path in parse_text(line)[0]]

    def cells_of(level: Sequence[Outline]) -> list[Filled]:
        keys = {path.key for path, _ in level[0].paths(defaults)} if named else free_keys
        return cells(level, defaults, equal, [key for key in free_keys if key in keys])

    texts = {text.replace(" ", "") for part in asked for text in part.labels}
    groups = [with_random_means(outlines[g], filled, g, texts) for g, filled in enumerate(cells_of(outlines))]
    if defaults.bare:
        warn_of_lost_means(outline, groups[0])
    if whole is not None and whole._moments is not None and whole._moments.means is None:
        groups = _without_means(groups, equal)
    effect_names = effect_labels(named, outline, groups)
    higher = outlines_of(blocks, outline, effect_names, conditioned, whole)
    stacked, formulas = _with_bounds(
        [*groups, *(filled for level in higher.values() for filled in cells_of([level] * size))],
        [numbering.resolved(formula, groups) for formula in formulas],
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
            groups, renamed = with_correlations(groups, varying)
        effects = [part._renamed(renamed) for part in effects]
        if outline.timing != "none" and all(part.stationary is None for part in effects):
            effects = [part._with(stationary=initial == "stationary") for part in effects]
        if initial is None and not any(part.stationary for part in effects):
            first = first_state(outline, groups, varying, datas)
    correlations = {path.key for filled in groups for path, cell in filled if cell.label in renamed.values()}
    labels |= {*renamed.values(), *(added for part in effects for added, *_ in part._added())}
    taken, trees = {*labels, *defined.values()}, []
    conditions, rotations = rotations_of(outlines, groups, list(datas) or [name], defaults, taken)
    shared = [*parts_of(formulas, labels, defined), *effects, *conditions]
    mentioned = {token.value for formula in formulas for token in (*formula.left, *formula.right)}
    mentioned |= {label for part in effects for label in part.labels}
    check_scales(outlines, groups, mentioned)
    for own in dict.fromkeys(outlines):
        warn_of_products(own, own.observed if whole is None else whole._frame.columns, mentioned)
    if outline.timing == "discrete" and outline.exogenous and datas:
        sources.warn_of_persistence(outline.exogenous, datas if not others else dict(list(datas.items())[:1]))
    for number, (key, group_data) in enumerate(datas.items() or [(name, None)]):
        (own, kinds, steady), filled = found[number], groups[number]
        is_plain = not (families or varies) if own.ordered else not (kinds or own.inputs or levels or correlations)
        if own.timing == "none" and is_plain:
            parts = ram(own.observed, own.latent, filled, taken, own.exogenous, own.ordered, own.inputs)
        else:
            if group_data is not None:
                group_data = sources.for_state_space(group_data, own, steady, any(part.by is None for part in effects))
            kinds = {
                c: family_in(kind, c, number, equal, list(datas.values()), c in own.markers)
                for c, kind in kinds.items()
            }
            everyone = filled if others else [pair for pairs in groups for pair in pairs]
            parts = state_space(own, filled, everyone, kinds, taken, steady, initial, correlations, first, number)
            parts += response_matrices(own, filled, kinds, group_data)
        blank = Tree(key, text=model_text(filled, correlations))
        trees.append(with_parts(blank, parts if group_data is None else [*parts, group_data]))
    if group is None and not isinstance(data, Mapping):
        return replace(with_parts(trees[0], shared), rotations=rotations)
    root = Tree(name if name not in datas else f"{name}_all", text=ModelText((), group), rotations=rotations)
    return with_parts(root, [*trees, *shared])
