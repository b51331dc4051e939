"""How anything that is a title and a table prints, as text and in a notebook."""

from html import escape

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
