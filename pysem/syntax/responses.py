"""How the columns of model text are seen: ordered categories and their thresholds, censoring, and zeros."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, listing, suggest, warn
from pysem.spec.cells import Cell
from pysem.spec.expression import Expression
from pysem.spec.families import Family, categories_of, check_few_categories, family_matrix, matrix_name, values_of, word
from pysem.spec.matrix import Matrix
from pysem.syntax.cells import Filled, in_group
from pysem.syntax.levels import blocks_of
from pysem.syntax.outline import Outline
from pysem.syntax.statements import ONE, PathStatement


def _dtype(name: str, data: Data) -> Any:
    return data._frame[name].dtype if list(data._frame).count(name) == 1 else None


def ordered_columns(
    ordered: Any, families: Any, paths: Sequence[PathStatement], datas: Mapping[str, Data]
) -> list[str]:
    """Those that are named, have thresholds in the text, or are ordered Categoricals; but none that only predicts."""
    blocks = blocks_of(paths, next(iter(datas.values()), None))
    outline = Outline(blocks.within, [path.right.name for path in paths if path.right.kind == "impulse"])
    given = families if isinstance(families, Mapping) else {}
    explained = [name for name in outline.observed if name not in outline.exogenous or name in outline.moving]
    named = [ordered] if isinstance(ordered, str) else ordered
    if isinstance(ordered, bool | None):
        named = [name for name in explained if name not in given] if ordered else []
    if not pd.api.types.is_list_like(named) or not all(isinstance(name, str) for name in named):
        raise SpecificationError(f"`ordered` must list columns by name, or be True for all of them, not {ordered!r}.")
    columns = [*outline.observed, *(column for data in datas.values() for column in data._frame)]
    if unknown := [name for name in named if name not in columns or name in outline.latent]:
        raise SpecificationError(f"`ordered` has {unknown[0]!r}, which is no column.{suggest(unknown[0], columns)}")
    if higher := [name for name in named if name not in outline.observed and name in blocks.named()]:
        raise SpecificationError(
            f"{higher[0]!r} is only at a higher level, where columns are normal. Leave it out of `ordered`. As a "
            "predictor it can go in `inputs`."
        )
    if predictors := [name for name in named if name in outline.observed and name not in explained]:
        warn(
            f"`ordered` has {listing(predictors)}, which only predict, and so are used as the numbers that they hold. "
            "For an effect of each category, make the column a pandas Categorical."
        )
    named = {*named, *(path.left.name for path in outline.responses if path.operator == "|")}
    if both := [name for name in given if name in named and getattr(given[name], "name", given[name]) != "ordered"]:
        raise SpecificationError(f"{both[0]!r} is ordered, and has a family too. Keep one of the two.")
    named |= {name for name in given if getattr(given[name], "name", given[name]) == "ordered"}
    typed = {name for name in explained for data in datas.values() if getattr(_dtype(name, data), "ordered", False)}
    return [name for name in explained if name in named or (name in typed and name not in given)]


def as_numbers(data: Data, names: Collection[str]) -> Data:
    """With each Categorical among these columns as its values or, if those are text, as 1, 2 and so on."""
    numbers = {}
    for name in (name for name in names if isinstance(_dtype(name, data), pd.CategoricalDtype)):
        values = data._frame[name]
        values = values.cat.remove_categories([code for code in values.cat.categories if code in data._missing])
        codes = pd.to_numeric(values.cat.categories.astype(object), errors="coerce").to_numpy(float)
        if not values.cat.ordered and np.isnan(codes).any():
            raise DataError(
                f"The categories of {name!r} ({listing(values.cat.categories)}) have no order. Give it one, as in "
                "pd.Categorical(values, categories=[...], ordered=True)."
            )
        if np.isnan(codes).any() or (values.cat.ordered and (np.diff(codes) <= 0).any()):
            codes = np.arange(1.0, len(codes) + 1)
        numbers[name] = np.append(codes, np.nan)[values.cat.codes]
    return data._with_frame(data._frame.assign(**numbers)) if numbers else data


def categories_in(
    name: str, family: Any, paths: Sequence[PathStatement], datas: Mapping[str, Data]
) -> tuple[float, ...]:
    """The values that the data have, in any group. Without data, the text's thresholds tell their number."""
    written = [path for path in paths if path.operator == "|" and path.left.name == name]
    last = max(written, key=lambda path: int(path.right.name[1:]), default=None)
    least = 2 if last is None else int(last.right.name[1:]) + 1
    if any(data._moments is not None for data in datas.values()):
        raise DataError(f"The ordered column {name!r} needs raw data, not a covariance matrix.")
    if getattr(family, "_cells", None):
        raise SpecificationError(f"In model text the thresholds of {name!r} are paths, as in {name} | a*t1 + b*t2.")
    values = np.array(getattr(family, "categories", None) or values_of(name, list(datas.values())))
    check_few_categories(name, values)
    if not len(values) and last is None and not datas:
        raise SpecificationError(f"Without data, write all the thresholds of {name!r}, as in {name} | t1 + t2.")
    if last is not None and 1 < len(values) < least:
        raise DataError(
            str(last.error(f"{name} has {len(values)} categories, and so only {len(values) - 1} thresholds."))
        )
    return tuple(values.tolist() if len(values) > 1 else np.arange(1.0, least + 1).tolist())


def in_text(family: Family, name: str, paths: Sequence[PathStatement]) -> Family:
    """A censored column is its own variable, with that one's variance, unless it has extra zeros or a dispersion."""
    zeros = [path for path in paths if path.left.kind == "zero" and path.left.name == name]
    if zeros and ("zero" in family._cells or family.name not in ("censored", "two_part", "zero_inflated_poisson")):
        raise zeros[0].error(
            'zero() is for a column whose family is "zero_inflated_poisson", "two_part" or "censored", with no `zero`.'
        )
    if zeros:
        return family._with(zero=0.0)
    return (
        family._with(dispersion=0)
        if family.name == "censored" and {"zero", "dispersion"}.isdisjoint(family._cells)
        else family
    )


def check_responses(outline: Outline, families: Collection[str]) -> None:
    for path in (*outline.stated, *outline.responses):
        name = path.left.name
        if path.is_response and name not in (families if path.left.kind else outline.ordered):
            raise path.error(f"{name} has no family." if path.left.kind else f"{name} is not an `ordered` column.")
        if path.operator == "~*~" and not outline.delta:
            raise path.error(
                f"Scales belong to the delta parameterization of a plain SEM. Write the variance, {name} ~~ {name}."
            )
        if path.operator == "~~" and path.left == path.right and outline.delta and name in outline.ordered:
            raise path.error(
                f"In the delta parameterization the residual variance of {name} is no parameter. Write its scale, "
                f'{name} ~*~ {name}, or pass parameterization="theta".'
            )


def check_scales(outlines: Sequence[Outline], groups: Sequence[Filled], tied: Collection[str]) -> None:
    """Refuse an ordered column whose variable could be shifted or stretched at no cost. `tied` are in constraints."""
    uses = Counter([*tied, *(cell.label for filled in groups for _, cell in filled if cell.free)])
    for number, (outline, filled) in enumerate(zip(outlines, groups, strict=True)):
        where = f" in group {number + 1}" * (len(groups) > 1)
        for name in (name for name in outline.ordered if name not in outline.split):
            own = [(path, cell) for path, cell in filled if name in (path.left.name, path.right.name)]
            held = [(path, cell) for path, cell in own if not (cell.free and uses[cell.label] == 1)]
            if not any(path.operator == "|" or path.right == ONE for path, _ in held):
                raise SpecificationError(
                    f"The location of {name!r} is not identified{where}, as its intercept and all its thresholds are "
                    f"free. Fix one, as in `{name} ~ 0*1` or `{name} | 0*t1`."
                )
            others = [cell for path, cell in held if not (path.right.lag and path.right.name == path.left.name)]
            if not any(cell.free or cell.formula or cell.value for cell in others):
                operator = "~*~" if outline.delta else "~~"
                raise SpecificationError(
                    f"The scale of {name!r} is not identified{where}, as nothing ties it down. Fix it, as in `{name} "
                    f"{operator} 1*{name}`, or hold its thresholds and loadings equal across groups or occasions."
                )


def family_in(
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
    if family.name == "beta" and group and "thresholds" not in (*arguments, *equal):
        own = family_matrix(family, column, datas[group])
        assert own is not None
        arguments["thresholds"] = [f"{cell.label}{suffix}" if cell.free else cell.value for cell in own._cells[3:]]
    for key, kind in {
        "dispersion": "residuals",
        "df": "residuals",
        "zero": "intercepts",
        "coupling": "loadings",
    }.items():
        argument = family._distribution.arguments.get(key)
        if group and kind not in equal and argument is not None and argument.default is None:
            arguments.setdefault(key, f"{key}_{word(column)}{suffix}")
    return Family(family.name, link=family.link, categories=codes, **arguments)


def _column(name: str, cells: Mapping[str, Cell]) -> Matrix:
    blank = Matrix(name, kind="zero", shape=(len(cells), 1), rows=list(cells))
    return blank._with_cells(dict(enumerate(cells.values())), "full")


def _with_odds(family: Family, column: str, data: Data | None, odds: Filled) -> list[Matrix]:
    """The family's matrix, whose `zero` is a regression; and that of the regression's coefficients."""
    terms, cells = [], {}
    for path, cell in odds:
        cells[path.right.name] = cell._replace(value=0.0) if cell.free and np.isnan(cell.value) else cell
        factor = Expression("name", detail=cell.label) if cell.label else Expression("number", detail=((cell.value,),))
        source = (
            Expression("number", detail=((1.0,),)) if path.right == ONE else Expression("data", detail=path.right.name)
        )
        terms.append(Expression("*", (cell.formula or factor, source)))
    matrix = family_matrix(family, column, data)
    assert matrix is not None and matrix.rows is not None
    odds_cell = Cell(formula=reduce(lambda a, b: Expression("+", (a, b)), terms))
    return [matrix._with_cells({matrix.rows.index("zero"): odds_cell}, "full"), _column(f"zeros_{word(column)}", cells)]


def response_matrices(
    outline: Outline, filled: Filled, families: Mapping[str, Family], data: Data | None
) -> list[Matrix]:
    """For a state space: those of the families whose cells are paths of the text."""
    found = []
    for name, categories in outline.ordered.items():
        cells = {path.right.name: cell for path, cell in filled if path.operator == "|" and path.left.name == name}
        found.append(_column(matrix_name(name), {f"threshold{k}": cells[f"t{k}"] for k in range(1, len(categories))}))
    for name in outline.inflated:
        odds = [(path, cell) for path, cell in filled if path.left.kind == "zero" and path.left.name == name]
        found += _with_odds(families[name], name, data, odds)
    return found


def with_random_means(outline: Outline, filled: Filled, group: int, random: Collection[str]) -> Filled:
    """An intercept that thresholds hold at 0 gets a label if it is to vary, and then has a median of 0."""

    def labelled(path: PathStatement, cell: Cell) -> Cell:
        is_held = path.right == ONE and not path.left.kind and path.left.name in outline.shifted and cell == Cell()
        is_asked = not {"means", "all", path.name}.isdisjoint(random) and path.left.name not in outline.markers
        return cell._replace(label=in_group(path.name, group)) if is_held and is_asked else cell

    return [(path, labelled(path, cell)) for path, cell in filled]
