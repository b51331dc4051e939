"""The rows of a summary: for a model from text its paths by kind, and for any other its parameters with their cells."""

import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from pysem.inference.paths.tables import value_of
from pysem.report.figures import Figures
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.parameters import Entry
from pysem.spec.parts import LONG_RUN, Algebra
from pysem.spec.scope import Scope, random_effects
from pysem.spec.text import Statement
from pysem.structure import Structure

_HEADINGS = {
    "loadings": "Loadings", "weights": "Composites", "lags": "Lagged effects", "drift": "Drift",
    "regressions": "Regressions", "covariances": "Covariances", "correlations": "Correlations",
    "variances": "Variances", "means": "Intercepts", "thresholds": "Thresholds", "scales": "Scales",
    "zeros": "Log odds of a zero",
}  # fmt: skip
_OVER_TIME = {"regressions": "Effects within the occasion", "means": "Means"}
_ADDED = {"sd": "Standard deviations", "cor": "Correlations", "beta": "Regressions"}
_OTHERS = {"threshold": "Thresholds", "first_": "First occasion"}
Row = tuple[str, str, str, str, float, str, str]
_COLUMNS = ["block", "section", "path", "name", "value", "key", "note"]


def _shown(statement: Statement) -> str:
    """With any label of the user's own."""
    path, label = f"{statement.left} {statement.operator} {statement.right}", statement.label
    if statement.formula:
        return f"{path} ({statement.formula})"
    return (
        path
        if not label or label.startswith((statement.name, "cor(")) or _is_borrowed(statement)
        else f"{path} ({label})"
    )


def _is_borrowed(statement: Statement) -> bool:
    return statement.label.startswith(f"{statement.right}~~{statement.left}")


def _stated(structure: Structure, scope: Scope, block: str, over_time: bool, theta: np.ndarray) -> Iterator[Row]:
    table, random = structure.table, set(structure.population.labels)
    assert scope.tree.text is not None
    for kind, heading in (_HEADINGS | (_OVER_TIME if over_time else {})).items():
        for statement in (statement for statement in scope.tree.text.statements if statement.kind == kind):
            label = statement.label
            entry = table.free.get(label)
            if entry is not None and entry.tied and kind == "means":  # it is shown at the between level
                continue
            if kind == "scales" and entry is None and statement.value == 1:  # as the notes say
                continue
            name = "" if entry is None or entry.held else label
            key, note = f"{scope.name}\n{statement.name}", "varies" * (label in random and not scope.between)
            yield block, heading, _shown(statement), name, value_of(statement, table, theta), key, note


def _level_title(by: str | None) -> str:
    return "Between subjects" if by is None else f"Between values of {by!r}"


def _effect(label: str) -> str:
    """A random effect: a mean as that, and another path in brackets."""
    path = re.sub(r"\.g\d+$", "", label)
    if path.endswith("~1"):
        return f"mean({path[:-2]})"
    return f"({re.sub('(=~|~~|~)', _spaced, path, count=1)})" if "~" in path else label


def _spaced(operator: re.Match[str]) -> str:
    return f" {operator[0]} "


def _population(part: RandomEffects) -> dict[str, str]:
    """The parameters that it adds, by name, as they are shown."""
    pairs = [pair for block in part._correlated for pair in combinations(block, 2)]
    shown = [*map(_effect, part._plain), *(f"{_effect(a)} ~~ {_effect(b)}" for a, b in pairs)]
    shown += [f"{_effect(label)} ~ {column}" for label, column in part.predictors]
    return dict(zip((name for name, *_ in part._added()), shown, strict=True))


def population_rows(structure: Structure, part: RandomEffects, block: str) -> Iterator[Row]:
    for name, shown_as in _population(part).items():
        if name in structure.table.free:
            yield block, _ADDED[name.partition("_")[0]], shown_as, name, np.nan, "", ""


def _from_text(structure: Structure, theta: np.ndarray) -> Iterator[Row]:
    forms = {scope.name: form for form in structure.forms for scope in form.groups.members}
    members = [scope for name, scope in structure.scopes.items() if name in forms]
    parts, shown = random_effects(structure.scopes), set[int]()
    for scope in members:
        assert scope.tree.text is not None
        group = f"Group {scope.name!r}" if len(members) > 1 else ""
        statements = scope.tree.text.statements
        over_time = any(statement.kind in ("lags", "drift") for statement in statements)
        block = ", ".join(filter(None, [group, ("within" if group else "Within") + " subjects" if parts else ""]))
        yield from _stated(structure, scope, block, over_time, theta)
        for part in parts:
            if id(part) in shown or {statement.label for statement in statements}.isdisjoint(part.labels):
                continue
            shown.add(id(part))
            block = f"{group}, b{_level_title(part.by)[1:]}" if group else _level_title(part.by)
            if part._between is not None and part._between.text is not None:
                yield from _stated(structure, structure.all_scopes[part._between.name], block, False, theta)
            yield from population_rows(structure, part, block)


def _defined(structure: Structure) -> Iterator[Row]:
    for name in structure.defined():
        part = structure.tree.named.get(name)
        text = f"{name} := {part.expr}".replace("`", "") if isinstance(part, Algebra) and LONG_RUN not in name else name
        heading = "Long-run effects" if LONG_RUN in name else "Defined quantities"
        yield "", heading, text if len(text) <= 44 else name, name, np.nan, f"{structure.tree.name}\n{name}", ""


def path_rows(structure: Structure, theta: np.ndarray, numbers: pd.DataFrame, figures: Figures) -> pd.DataFrame:
    """`block`, `section`, `path` and `name`; then the `numbers`, which are by name and begin with the value.

    A fixed path has no name, and only its value. Last come `std`, if there is any, and a `note`.
    """
    rows = list(_from_text(structure, theta))
    listed = {row[3] for row in rows}
    for name in structure.table.estimated.names:
        if name not in listed:
            heading = next((text for start, text in _OTHERS.items() if name.startswith(start)), "Other parameters")
            rows.append(("", heading, name, name, np.nan, "", ""))
    return with_numbers([*rows, *_defined(structure)], numbers, figures)


def with_numbers(rows: list[Row], numbers: pd.DataFrame, figures: Figures) -> pd.DataFrame:
    """In the order of their blocks and sections."""
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table = table.iloc[
        np.lexsort([pd.factorize(table["block"] + table["section"])[0], pd.factorize(table["block"])[0]])
    ]
    values = numbers.reindex(table["name"]).set_axis(table.index)
    values.iloc[:, 0] = values.iloc[:, 0].where(table["name"] != "", table["value"])
    std = {"std": table["key"].map(figures["std"])} if "std" in figures else {}
    notes = (table["note"] + ", " + values.pop("note").fillna("") if "note" in values else table["note"]).str.strip(
        ", "
    )
    return pd.concat([table[_COLUMNS[:4]], values], axis=1).assign(**std, note=notes).reset_index(drop=True)


def _where(entry: Entry) -> tuple[str, str, str]:
    if not entry.places:
        return "", "", ""
    scope, matrix, row, col = entry.places[0]
    more = f" (+{len(entry.places) - 1})" if len(entry.places) > 1 else ""
    return (
        scope.prefix + matrix.name + more,
        matrix.rows[row] if matrix.rows else str(row),
        matrix.cols[col] if matrix.cols else str(col),
    )


def cell_rows(structure: Structure, numbers: pd.DataFrame) -> pd.DataFrame:
    """`name`, `matrix`, `row` and `col`, and the `numbers`."""
    free = structure.table.free
    places = [(name, *(_where(free[name]) if name in free else (":=", "", ""))) for name in numbers.index]
    return pd.DataFrame(places, columns=["name", "matrix", "row", "col"]).join(numbers.reset_index(drop=True))
