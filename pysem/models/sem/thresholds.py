"""Which of an SEM's columns are ordinal, and their categories, from its matrix of thresholds."""

import numpy as np

from pysem.errors import DataError, SpecificationError, listing, suggest
from pysem.graph.matrices import ModelMatrices
from pysem.spec.families import Family, categories_of, check_few_categories, values_of


def _columns(form: ModelMatrices, stated: dict[str, tuple[float, ...]]) -> tuple[str, ...]:
    roles, width = form.roles, form.roles["thresholds"].shape[1]
    names = roles.names("thresholds", 1) or (form.observed if width == len(form.observed) else tuple(stated))
    if len(names) != width:
        raise SpecificationError(
            f"{roles.title('thresholds')} has {width} columns, but does not say which observed columns they are for. "
            "Name those in its `cols` or, for an algebra, list them in order in the expectation's `categories`."
        )
    for name in (*names, *stated):
        if name not in form.observed or name not in names:
            raise SpecificationError(
                f"{name!r} must be both in `observed` and among the columns of {roles.title('thresholds')}, which are "
                f"{listing(names)}.{suggest(name, form.observed) if name not in form.observed else ''}"
            )
    return names


def ordinal_columns(form: ModelMatrices) -> dict[str, np.ndarray]:
    """The categories of each, in the order of the matrix. Fixed cells beyond those that the data need are padding."""
    stated, (height, width) = (
        dict(form.roles.expectation._options.get("categories", ())),
        form.roles["thresholds"].shape,
    )
    free, found = [cell for cells in form.plain_cells("thresholds") for cell in cells.names], {}
    for j, name in enumerate(_columns(form, stated)):
        values = values_of(name, [scope.tree.data for scope in form.groups.members])
        if name not in stated:
            check_few_categories(name, values)
        needed = max([len(values) - 1, 1, *(cell // width + 1 for cell in free if cell % width == j)])
        family = Family("ordered", categories=stated.get(name))
        found[name] = categories_of(family, name, needed if len(values) else height, values)
        if len(found[name]) > height + 1:
            raise DataError(
                f"Column {name!r} has {len(found[name])} categories ({listing(f'{c:g}' for c in found[name])}), but "
                f"{form.roles.title('thresholds')} has only {height} rows. It needs one fewer than the categories."
            )
    return found
