"""A model, and any result, to a file and back; with the data, or without."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, listing
from pysem.objectives.ml import Likelihood
from pysem.spec.expectations import Expectation
from pysem.spec.families import MOST_ORDERED, values_of
from pysem.spec.tree import Tree, with_parts
from pysem.storage import archive
from pysem.storage.parts import decode_tree, encode_tree
from pysem.storage.values import decode, encode


class Saved(NamedTuple):
    tree: Tree
    result: Any  # an Estimate, Draws, or None
    fingerprint: str | None  # of data that were left out


def _changed(tree: Tree, change: Callable[[Tree], Data | None]) -> Tree:
    groups = {name: _changed(group, change) for name, group in tree.groups.items()}
    return replace(tree, groups=groups, data=change(tree) if tree.data and tree.data._moments is None else tree.data)


def _with_thresholds(tree: Tree, expectation: Expectation) -> list[str]:
    """The columns that may take their categories from the data."""
    if "categories" in expectation._options and tree.text is not None:
        return []
    named = getattr(tree.named.get(str(expectation._roles["thresholds"])), "cols", None)
    return [c for c in named or expectation.observed if len(values_of(c, [tree.data])) <= MOST_ORDERED]


def _stand_in(tree: Tree) -> Data:
    """With only what shapes the parameters: which columns have values, and the categories of ordinal ones."""
    if tree.has_submodels and tree.groups:
        tree = replace(next(iter(tree.groups.values())), data=tree.data)
    assert tree.data is not None
    ordinal = [c for c, family in getattr(tree.expectation, "_families", ()) if family._is_ordinal]
    if tree.expectation is not None and "thresholds" in tree.expectation._roles:
        ordinal += _with_thresholds(tree, tree.expectation)
    kept = [
        tree.data.subject,
        tree.data.time,
        *tree.data._restarts,
        tree.data.weights,
        (tree.data._set_aside or [None] * 2)[1],
        *getattr(tree.expectation, "observed", ()),
    ]
    columns = {
        c: pd.Series([np.nan if tree.data._frame[c].isna().all() else 0.0]) for c in kept if c in tree.data._frame
    }
    columns |= {c: pd.Series(values_of(c, [tree.data])) for c in ordinal}
    return tree.data._with_frame(pd.DataFrame(columns), _withheld=True, _sheet=None)


def fingerprint(likelihood: Likelihood) -> str:
    """Of the numbers that the likelihood reads, in its order, to single precision."""
    digest = hashlib.sha256()
    for rows in (term.rows for term in likelihood.terms):
        stated = [np.where(rows.implied.get(name, False), np.nan, rows.columns[name]) for name in sorted(rows.columns)]
        stated += [] if rows.table.options.weights is None else [rows.table.weights[rows.source]]
        for values in (rows.y, *stated, rows.time, rows.starts):
            digest.update((np.nan_to_num(values, nan=-1e30) + 0.0).astype("<f4").tobytes())
    return digest.hexdigest()


def save(path: Any, tree: Tree, data: Any, result: Any = None, mark: Callable[[], str | None] = lambda: None) -> None:
    """`mark` gives the fingerprint of a result's data."""
    if not isinstance(data, bool):
        raise SpecificationError(f"`data` says whether to save the data too: True or False, not {data!r}.")
    kept = tree if data else _changed(tree, (lambda _: None) if result is None else _stand_in)
    withheld, arrays = any(group.data is not None and group.data._withheld for group in kept.walk()), archive.Arrays()
    document = {
        "model": encode_tree(kept, arrays),
        "result": encode(result, arrays),
        "fingerprint": mark() if withheld else None,
    }
    archive.write(path, document, arrays)


def read(path: Any) -> Saved:
    with archive.opened(path) as (document, arrays):
        return Saved(
            decode_tree(document["model"], arrays), decode(document["result"], arrays), document["fingerprint"]
        )


def with_data(tree: Tree, given: Any) -> Tree:
    """With data wherever there are none. A table or a file takes the options that were saved."""
    needy = [g.name for g in tree.walk() if (g.data._withheld if g.data else g.expectation is not None)]
    if tree.has_submodels:
        needy = [] if any(g.data and not g.data._withheld for g in tree.walk()) else [tree.name]
    if not needy:
        raise DataError("This file has its data already. For other data, use update(ps.Data(...)) on its model.")
    given = given if isinstance(given, Mapping) else {needy[0]: given}
    if set(given) != set(needy):
        raise DataError(f"`data` must be a mapping with the data of each group: {listing(map(repr, needy))}.")

    def attached(model: Tree) -> Tree:
        model = replace(model, groups={name: attached(group) for name, group in model.groups.items()})
        if (source := given.get(model.name)) is None:
            return model
        options = {} if model.data is None else model.data._given()
        return with_parts(model, [source if isinstance(source, Data) else Data(source, **options)])

    return attached(tree)
