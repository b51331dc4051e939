"""Columns that follow from others by their names: `day[Tue]` is 1 on Tuesdays and else 0, and `x:z` is a product."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.data.table import Table, factors_of
from pysem.errors import DataError, listing


def _indicator(data: Data, column: str, category: str) -> np.ndarray:
    values = data._frame[column]
    known = values.notna() & ~values.isin(data._missing)
    return np.where(known, values.astype(str) == category, np.nan)


def _present(data: Data, column: str) -> set[str]:
    values = data._frame[column]
    return set(values[values.notna() & ~values.isin(data._missing)].astype(str))


def _check_categories(data: Data, column: str, wanted: set[str]) -> None:
    """One category has no column of its own. A second would silently count as that one."""
    if len(others := sorted(_present(data, column) - wanted)) > 1:
        raise DataError(
            f"The model has effects for {listing(sorted(wanted))} in column {column!r}, against one more category, "
            f"but these data have {listing(map(repr, others))}. Spell the categories as in the model's data."
        )


def check_known_categories(data: Data, fitted: Iterable[Data]) -> None:
    """A category that the fitted data lack would silently count as the one that has no column."""
    known: dict[str, set[str]] = {}
    for old in fitted:
        names = [name for name in old._frame if isinstance(name, str)]
        categorical = {part.partition("[")[0] for name in names for part in name.split(":") if part.endswith("]")}
        for column in (column for column in names if column in categorical):
            known.setdefault(column, set()).update(_present(old, column))
    for column in (column for column in known if column in data._frame):
        if unknown := sorted(_present(data, column) - known[column]):
            raise DataError(
                f"Column {column!r} has {listing(map(repr, unknown))}, for which the model has no effect. Its "
                f"categories are {listing(map(repr, sorted(known[column])))}."
            )


def with_derived(data: Data, names: Iterable[Any]) -> Data:
    """With those of the `names` that the data lack, and that can be made from columns that they have."""
    frame = data._frame
    absent = [name for name in dict.fromkeys(names) if isinstance(name, str) and name not in frame]
    recipes = {name: factors for name in absent if (factors := factors_of(name, frame.columns))}
    if not recipes or data._withheld or data._moments is not None:
        return data
    used, table, made, fill = pd.DataFrame(list(chain(*recipes.values()))), Table([data], ["text"], False), {}, {}
    for column, categories in used.dropna().groupby(0)[1]:
        _check_categories(data, column, set(categories))
    for name, factors in recipes.items():
        made[name] = np.ones(len(frame))
        for column, category in factors:
            if category is not None:
                values = _indicator(data, column, category)
            else:
                values = table.numbers([column], f"a factor of {name} in")[:, 0]
            if (stated := data._fill.get(column)) == "hold":
                fill[name] = stated
            elif stated is not None and category is None:
                values = np.nan_to_num(values, nan=float(stated))
            made[name] *= values
    frame = pd.concat([frame, pd.DataFrame(made, frame.index)], axis=1)
    return data._with_frame(frame, _fill=data._fill | fill)
