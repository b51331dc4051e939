"""From model text and its options to a model's parts."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pysem.data.source import ROW_IDS, Data
from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.spec.families import Family, categories_of, checked_families, values_of, word
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.tree import Tree, with_parts
from pysem.syntax import sources
from pysem.syntax.cells import EQUALITIES, Filled, cells, warn_of_products
from pysem.syntax.formulas import bound_of, defined_names, part_of
from pysem.syntax.matrices import ram, state_space
from pysem.syntax.outline import Defaults, Outline
from pysem.syntax.statements import ONE, Formula, PathStatement, parse_text


def _texts(value: Any, argument: str) -> list[str]:
    listed = [] if value is None else list(value) if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(item, str) for item in listed):
        raise SpecificationError(f"`{argument}` must be a list of text, not {value!r}.")
    return listed


def _labels_of(text: str, groups: list[Filled], argument: str) -> list[str]:
    """The free parameters that a label, or some paths, stand for."""
    free = [(path, cell.label) for filled in groups for path, cell in filled if cell.free and cell.label]
    first_groups = "~" in text and any(cell.label == text for _, cell in groups[0])  # and so it is the path too
    if any(text == label for _, label in free) and not first_groups:
        return [text]
    keys = [path.key for path in parse_text(text)[0]] if "~" in text else [None]
    if len({path.key for path, _ in free} & set(keys)) < len(keys):
        names = dict.fromkeys(label for _, label in free)
        raise SpecificationError(
            f"`{argument}` has {text!r}, which is no free parameter.{suggest(re.sub(' ', '', text), names)} There "
            f"are: {listing(names)}."
        )
    return list(dict.fromkeys(label for key in keys for path, label in free if path.key == key))


def _effects(random: Any, groups: list[Filled]) -> list[RandomEffects]:
    if not isinstance(random, RandomEffects):
        return _effects(RandomEffects(texts), groups) if (texts := _texts(random, "random")) else []
    labels = {text: _labels_of(text, groups, "random") for text in random.labels}
    predictors = {
        label: [c for target, c in random.predictors if target == text] for text in labels for label in labels[text]
    }
    blocks: dict[tuple[bool, ...], dict[str, list[str]]] = {}  # by the groups that have them
    for label, columns in predictors.items():
        blocks.setdefault(tuple(any(c.label == label for _, c in filled) for filled in groups), {})[label] = columns
    joined = random.correlated and np.sum(list(blocks), axis=0).max() > 1
    return [
        RandomEffects(list(block), correlated=random.correlated, predictors=block, stationary=random.stationary)
        for block in ([predictors] if joined else blocks.values())
    ]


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


def _latent_means(paths: list[PathStatement], random: Any) -> Iterator[PathStatement]:
    """A random mean of a latent variable is freed, and the intercept of its first indicator is fixed in its place."""
    texts = random.labels if isinstance(random, RandomEffects) else _texts(random, "random")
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


def _outline(
    text: str, datas: dict[str, Data], whole: Data | None, inputs: list[str], families: Any, random: Any
) -> tuple[Outline, list[Formula], dict[str, Family], list[str]]:
    """And the inputs that are the same throughout a subject."""
    paths, formulas = parse_text(text)
    paths += _latent_means(paths, random)
    outline, steady = Outline(paths, [p.right.name for p in paths if p.right.kind == "impulse"]), []
    if unfit := [name for name in inputs if name not in (*outline.exogenous, *outline.inputs)]:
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
    given = now if outline.timing == "continuous" else clock
    return Outline(paths, {*inputs, *outline.inputs, *steady, *given}, outcomes), formulas, outcomes, steady


def _for_state_space(data: Data, outline: Outline, steady: list[str], effects: bool) -> Data:
    if outline.timing != "none":
        return data._with_frame(data._frame, _fill=dict.fromkeys(steady, "hold") | data._fill) if steady else data
    if effects or data.subject:
        return data._with_frame(data._frame, time=None, step=None)
    row = next(name for name in ROW_IDS if name not in data._frame)  # each is a series of its own
    frame = data._frame.assign(**{row: np.arange(len(data._frame))})
    return data._with_frame(frame, subject=row, time=None, step=None, restart=None)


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
    names = [variable.name for path in parse_text(text)[0] for variable in (path.left, path.right)]
    given = data if isinstance(data, Mapping) else {} if data is None else {name: data}
    datas = {str(key): sources.as_data(source, **options)._spelt([*names, group]) for key, source in given.items()}
    if data is None and (unused := [f"`{key}`" for key, value in options.items() if value is not None]):
        warn(f"Without data, from_syntax does not keep {listing(unused)}. Pass that to the Data that you add later.")
    whole, equal = next(iter(datas.values()), None), _texts(group_equal, "group_equal")
    outline, formulas, outcomes, steady = _outline(text, datas, whole, _texts(inputs, "inputs"), families, random)
    if initial is not None and (outline.timing == "none" or initial not in ("stationary", "diffuse")):
        raise SpecificationError(
            f'`initial` is "stationary" or "diffuse", for a model with lag() or d(), but it is {initial!r}'
            f"{' and this model has neither' if outline.timing == 'none' else ''}."
        )
    if (group is not None and (len(datas) != 1 or whole is None)) or (equal and group is None and len(datas) < 2):
        raise SpecificationError(
            "Groups need a table with its `group` column, or a mapping from each group's name to its data."
        )
    datas = sources.grouped(whole, group) if group is not None and whole is not None else datas
    if unknown := [kind for kind in equal if kind not in EQUALITIES]:
        raise SpecificationError(
            f"`group_equal` has {unknown[0]!r}.{suggest(unknown[0], EQUALITIES)} There are: {listing(EQUALITIES)}."
        )
    size, partial = max(len(datas), 1), _texts(group_partial, "group_partial")
    if partial and not any(len(x) > 1 for p in outline.stated for x in p.modifiers.values()):
        loose = cells(outline, defaults, 1, (), ())
        for line in partial:
            _labels_of(line, loose, "group_partial")
    groups = cells(outline, defaults, size, equal, [path.key for line in partial for path in parse_text(line)[0]])
    markers = {path.left.name for path in outline.stated if path.token is None}
    ordinal = {column for column, family in outcomes.items() if family.name == "ordinal"}
    groups = [[(p, c) for p, c in pairs if p.token or p.right != ONE or p.left.name not in ordinal] for pairs in groups]
    if whole is not None and whole._moments is not None and whole._moments.means is None:
        if means := [path for path in outline.stated if path.right == ONE]:
            raise means[0].error("The data have no means. Pass `means` to Data.from_moments.")
        if not {"intercepts", "means"}.isdisjoint(equal):
            raise SpecificationError("The data have no means for `group_equal`. Pass `means` to Data.from_moments.")
        groups = [[(path, cell) for path, cell in filled if path.right != ONE] for filled in groups]
    (groups, formulas), defined = _with_bounds(groups, formulas), defined_names(formulas)
    labels = {cell.label for filled in groups for _, cell in filled if cell.label}
    shared = [*(part_of(formula, labels, defined) for formula in formulas), *(effects := _effects(random, groups))]
    mentioned = {token.value for formula in formulas for token in (*formula.left, *formula.right)}
    mentioned |= {label for part in effects for label in part.labels}
    warn_of_products(outline, outline.observed if whole is None else whole._frame.columns, mentioned)
    static = outline.timing == "none" and not outcomes and not outline.inputs
    taken, trees = {*labels, *defined.values()}, []
    if outline.timing == "discrete" and outline.exogenous and datas:
        sources.warn_of_persistence(outline.exogenous, datas)
    for number, (filled, (key, group_data)) in enumerate(zip(groups, datas.items() or [(name, None)], strict=True)):
        if static:
            parts = ram(outline.observed, outline.latent, filled, taken, outline.exogenous)
        else:
            if group_data is not None:
                group_data = _for_state_space(group_data, outline, steady, bool(effects))
            kinds = {
                c: _family_in(family, c, number, equal, list(datas.values()), c in markers)
                for c, family in outcomes.items()
            }
            everyone = [pair for pairs in groups for pair in pairs]
            parts = state_space(outline, filled, everyone, kinds, taken, steady, initial)
        trees.append(with_parts(Tree(key), parts if group_data is None else [*parts, group_data]))
    if group is None and not isinstance(data, Mapping):
        return with_parts(trees[0], shared)
    return with_parts(Tree(name if name not in datas else f"{name}_all"), [*trees, *shared])
