"""How results that are tables print, as text and in a notebook."""

from html import escape
from typing import Any

import pandas as pd


class Tabular:
    """Subclasses give `_title` and `_table`."""

    __slots__ = ()

    def _title(self) -> str:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._table().to_string(max_rows=60, min_rows=10)}"

    def _repr_html_(self) -> str:
        table = self._table().to_html(escape=True, max_rows=60, border=0)
        return f"<div><p><strong>{escape(self._title())}</strong></p>{table}</div>"


class PathTable(pd.DataFrame):
    """A table of a model from text, which prints each row by its `path`, without the cell of a matrix that holds it.

    It has every column all the same. A selection of its rows prints alike, and a selection of its columns as usual.
    """

    _CELL = ("matrix", "row", "col", "name")

    @property
    def _constructor(self) -> Any:
        return PathTable

    def _brief(self) -> tuple[pd.DataFrame, str]:
        table = pd.DataFrame(self)
        if table.empty or not table.columns.is_unique or not {"path", "model", *self._CELL} <= set(table.columns):
            return table, ""
        hidden = {*self._CELL, "kind", "mi_expected"}
        hidden |= {name for name in ("model", "level", "note", "usual") if name in table and _idle(table[name])}
        first = [name for name in ("model", "level", "path") if name in table and name not in hidden]
        brief = table[first + [name for name in table if name not in hidden and name not in first]]
        return brief, f"Further columns: {', '.join(name for name in table if name in hidden)}"

    def __repr__(self) -> str:
        table, footer = self._brief()
        if not footer:
            return repr(table)
        rows = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        return f"{table.to_string(**rows)}\n{footer}"

    def _repr_html_(self) -> str | None:
        table, footer = self._brief()
        html = table._repr_html_()
        return html and f"{html}<p>{escape(footer)}</p>"


def _idle(column: pd.Series) -> bool:
    """Whether it tells no row from another, and flags none."""
    if column.name in ("model", "level"):
        return bool(column.nunique() <= 1)
    return bool(column.all() if column.name == "usual" else (column == "").all())
