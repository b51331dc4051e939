"""Categorical predictors and interactions, which become columns of their own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from pysem.data.derived import with_derived
from pysem.data.source import Data
from pysem.data.table import warn_of_misspelt
from pysem.errors import DataError, listing, suggest
from pysem.syntax.statements import PathStatement, Variable

_CATEGORIES = 60


def _categories(values: pd.Series, missing: Sequence[Any]) -> list[Any] | None:
    """In their own order, else sorted; None unless the column is categorical, or text with no number in it."""
    known = values[values.notna() & ~values.isin(missing)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [category for category in values.dtype.categories if (known == category).any()]
    is_text = values.dtype.kind == "O" and len(known) and known.map(lambda entry: isinstance(entry, str)).all()
    return sorted(known.unique()) if is_text and pd.to_numeric(known, errors="coerce").isna().all() else None


def _dummies(name: str, datas: dict[str, Data]) -> list[str]:
    """A column for each category but the first; none if the column is not categorical."""
    plain = (list(data._frame).count(name) == 1 and name != data.time for data in datas.values())
    if not datas or not all(plain) or any(data._sheet and name in data._sheet.doubts for data in datas.values()):
        return []
    missing = next(iter(datas.values()))._missing
    if not (categories := _categories(pd.concat([data._frame[name] for data in datas.values()]), missing)):
        return []
    if not 1 < len(categories) <= _CATEGORIES:
        raise DataError(
            f"The predictor {name!r} has {len(categories)} categories, but needs from 2 to {_CATEGORIES}. For "
            f"many, use RandomEffects(by={name!r})."
        )
    warn_of_misspelt(pd.Series(categories), name, "categories")
    return [f"{name}[{category}]" for category in categories[1:]]


def _check_factors(paths: list[PathStatement], datas: dict[str, Data]) -> None:
    latent = {path.left.name for path in paths if path.operator in ("=~", "<~")}
    for path in paths:
        for whole, name in [(side.name, factor) for side in (path.left, path.right) for factor in side.factors]:
            if name in latent:
                raise path.error(
                    f"{name} is latent, and only columns interact. Use products of its indicators as the indicators "
                    "of a further factor, or a group for each level of the moderator."
                )
            for data in datas.values():
                if data._moments is None and name not in data._frame and whole not in data._frame:
                    raise DataError(str(path.error(f"The data have no column {name!r}.{suggest(name, data._frame)}")))


def with_predictors(
    paths: list[PathStatement], datas: dict[str, Data]
) -> tuple[list[PathStatement], dict[str, Data], dict[str, list[str]], list[str]]:
    """The paths and data with such columns as `day[Tue]` and `x:z`.

    Also gives, for each column, the new ones that are made from it; and those that are made from categories.
    """
    _check_factors(paths, datas)
    predicts = [path.operator in ("~", "<~") and path.right.kind in ("", "impulse") for path in paths]
    others = {path.left.name for path in paths}
    others |= {path.right.name for path, alone in zip(paths, predicts, strict=True) if not alone}
    sources = [name for path in paths for name in path.right.factors or [path.right.name] if name not in others]
    dummies = {name: own for name in dict.fromkeys(sources) if (own := _dummies(name, datas))}
    made, categorical = dict[str, list[str]](), list[str]()

    def expanded(variable: Variable) -> list[Variable]:
        factors = variable.factors or (variable.name,)
        names = [":".join(choice) for choice in product(*(dummies.get(name, [name]) for name in factors))]
        for name in factors if variable.factors or variable.name in dummies else ():
            made.setdefault(name, []).extend(names)
            categorical.extend(names if name in dummies else ())
        return [variable._replace(name=name, factors=()) for name in names]

    found = []
    for path in paths:
        rights = expanded(path.right)
        if len(rights) > 1 and "label" in path.modifiers:
            raise path.error(
                f"{path.right.name} has an effect for each of {listing(rights)}, so it takes no one label."
            )
        found += [replace(path, left=left, right=right) for left in expanded(path.left) for right in rights]
    wanted = [name for names in made.values() for name in names]
    return found, {key: with_derived(data, wanted) for key, data in datas.items()}, made, categorical
