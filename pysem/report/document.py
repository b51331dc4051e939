"""A summary as blocks of text and tables, for a terminal and for a notebook."""

import math
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_HEADS = {
    "estimate": "Estimate", "se": "SE", "interval": "95% interval", "std": "Std.", "mean": "Mean", "sd": "SD",
    "ess_bulk": "ESS", "r_hat": "R-hat", "prior": "Prior", "note": "",
}  # fmt: skip
_WORDS = {"path", "name", "matrix", "row", "col", "prior", "note"}  # the columns that are set flush left
_SAME_SCALE = "estimate", "se", "lower", "upper", "mean", "sd"


class Summary(str):
    """Text, which a notebook shows as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<.001" if p < 0.001 else f"{p:.3f}".removeprefix("0")


def _decimals(value: float, error: float, least: int) -> str:
    """A format that shows two digits of the error, or without one, of the value."""
    size = abs(error if error > 0 else value)
    if not (0 < size < np.inf):
        return f"z.{least}f"
    decimals = max(least, 1 - math.floor(math.log10(size))) if size < 5 * 10.0**-least else least
    return (
        ".3e"
        if decimals > 7 or abs(value) >= 1e9
        else f"z.{decimals if abs(value) < 1e5 else min(decimals, 1) if size > 10 else decimals}f"
    )


def formatted(rows: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """As text, with `lower` and `upper` as one `interval`. A row's values on the parameter's scale have one format."""
    scaled, found = [column for column in rows if column in _SAME_SCALE], dict[str, list[str]]()
    formats = [_decimals(value, error, digits) for value, error in rows[scaled[:2]].to_numpy(float)]
    fixed = {"z": "z.2f", "std": f"z.{digits}f", "ess_bulk": ".0f", "r_hat": ".3f"}
    for column, values in rows.items():
        if column in scaled or column in fixed:
            specs = formats if column in scaled else [fixed[column]] * len(rows)
            found[column] = ["" if np.isnan(x) else format(x, spec) for x, spec in zip(values, specs, strict=True)]
        else:
            found[column] = list(map(p_value, values) if column == "p" else values.fillna(""))
    found[scaled[1]] = [se or "-" * bool(name) for se, name in zip(found[scaled[1]], rows["name"], strict=True)]
    found["lower"] = [low and f"[{low}, {high}]" for low, high in zip(found["lower"], found.pop("upper"), strict=True)]
    table = pd.DataFrame(found, dtype=object).rename(columns={"lower": "interval"})
    return table.drop(columns=[column for column in ("note", "prior", "std") if not any(found.get(column, "-"))])


def _width(text: str) -> int:
    """In a terminal's columns."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _aligned(lines: Sequence[Sequence[str]], left: Sequence[bool]) -> list[str]:
    widths = [max(map(_width, cells)) for cells in zip(*lines, strict=True)]

    def padded(cell: str, width: int, flush: bool) -> str:
        return cell + " " * (width - _width(cell)) if flush else " " * (width - _width(cell)) + cell

    return ["  ".join(map(padded, cells, widths, left)).rstrip() for cells in lines]


def _html_row(cells: Sequence[str], left: Sequence[bool], tag: str) -> str:
    sides = ("left" if flush else "right" for flush in left)
    return (
        "<tr>"
        + "".join(f'<{tag} style="text-align: {s}">{escape(c)}</{tag}>' for c, s in zip(cells, sides, strict=True))
        + "</tr>"
    )


@dataclass(frozen=True, kw_only=True)
class Document:
    """`rows` are from report/sections.py. `tables` are short lists of named figures, by their headings."""

    title: str
    rows: pd.DataFrame
    tables: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    failure: str = ""

    @property
    def _has_paths(self) -> bool:
        return "path" in self.rows

    def lines(self, digits: int | None = None) -> Iterator[tuple[str, list[str]]]:
        """The rows as text, each with its kind: "block", "head", or "row". All but a block have every column."""
        table = formatted(self.rows, (3 if self._has_paths else 4) if digits is None else digits)
        if not self._has_paths:
            yield "head", [{"interval": "95% interval", "note": ""}.get(column, column) for column in table]
            yield from (("row", row) for row in table.to_numpy().tolist())
            return
        for block, own in table.drop(columns="name").groupby("block", sort=False):
            if block:
                yield "block", [block]
            for section, part in own.groupby("section", sort=False):
                yield "head", [section, *(_HEADS.get(column, column) for column in part.columns[3:])]
                yield from (("row", row) for row in part.iloc[:, 2:].to_numpy().tolist())

    @property
    def _left(self) -> list[bool]:
        shown = formatted(self.rows).columns.drop(["block", "section", "name"] if self._has_paths else [])
        return [column in _WORDS for column in shown]

    def _rows_as_text(self) -> list[str]:
        lines, indent = list(self.lines()), "  " * self._has_paths
        cells = [[indent * (kind == "row") + first, *rest] for kind, (first, *rest) in lines if kind != "block"]
        aligned, blocks = iter(_aligned(cells, self._left)), list[str]()
        for kind, (first, *_) in lines:
            if kind == "row":
                blocks[-1] += "\n" + next(aligned)
            else:
                blocks.append(next(aligned) if kind == "head" else f"{first}\n{'-' * _width(first)}")
        return blocks

    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {text}" for text in self.warnings)]

    def text(self) -> str:
        def filled(lines: Sequence[str]) -> str:
            return "\n".join(textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False) for line in lines)

        blocks = [
            filled([self.title, *filter(None, [self.failure])]),
            *(self._rows_as_text() if len(self.rows) else ()),
        ]
        for heading, entries in self.tables.items():
            pairs = [["  " * bool(heading) + name, value] for name, value in entries.items()]
            blocks.append(
                "\n".join([*filter(None, [heading]), *_aligned(pairs, [True, " " in "".join(entries.values())])])
            )
        return "\n\n".join(filter(None, [*blocks, filled(self._remarks())]))

    def rows_as_html(self) -> str:
        left, parts = self._left, []
        for kind, cells in self.lines():
            if kind == "block":
                parts.append(
                    f'<tr><th colspan="{len(left)}" class="block" style="text-align: '
                    f'left"><em>{escape(cells[0])}</em></th></tr>'
                )
            else:
                parts.append(_html_row(cells, left, "th" if kind == "head" else "td"))
        return "<table>\n" + "\n".join(parts) + "\n</table>"

    def table_as_html(self, heading: str) -> str:
        rows = (_html_row(pair, [True, True], "td") for pair in self.tables[heading].items())
        return f"<table>{''.join(rows)}</table>"

    def html(self) -> str:
        def paragraphs(texts: Sequence[str], tag: str = "span") -> str:
            return "".join(f"<p><{tag}>{escape(text)}</{tag}></p>" for text in texts if text)

        tables = (paragraphs([heading], "strong") + self.table_as_html(heading) for heading in self.tables)
        top = paragraphs([self.title, self.failure], "strong") + (self.rows_as_html() if len(self.rows) else "")
        return f"<div>{top}{''.join(tables)}{paragraphs(self._remarks())}</div>"

    def summary(self) -> Summary:
        text = Summary(self.text())
        text._html = self.html()
        return text


def shares(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: "-" if np.isnan(value) else f"{value:z.3f}" for name, value in values.items()}
