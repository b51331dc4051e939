"""Tables as Markdown, LaTeX and CSV, and the way to those for Word and Excel."""

import csv
import io
import re
from numbers import Integral, Real
from typing import Any

import pandas as pd

from pysem.display import Tabular
from pysem.errors import SpecificationError
from pysem.posterior import Posterior
from pysem.publish.office import excel_file, of_document, of_frame, plain_text, word_file
from pysem.results import Fit
from pysem.runtime.arguments import count
from pysem.runtime.writing import as_path, replacing, write_text

_SUFFIXES = {".md": "markdown", ".tex": "latex", ".csv": "csv"}
_OFFICE = {".docx": word_file, ".xlsx": excel_file}
_LATEX = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\textquotedbl{}", "[": "{[}", "]": "{]}", "*": "{*}",
}  # fmt: skip


def table_of(source: Any) -> pd.DataFrame:
    """With any index that says something as columns, and with one line of names."""
    if isinstance(source, Fit):
        source = source.estimates()
    elif isinstance(source, Posterior):
        source = source.summary()
    elif isinstance(source, Tabular):
        source = source._table()
    if not isinstance(source, pd.DataFrame | pd.Series):
        raise SpecificationError(
            f"A table is a DataFrame, a Series, a fit or a posterior, not a {type(source).__name__}."
        )
    frame = pd.DataFrame(source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source)
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    frame.columns = pd.Index(names)
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return frame
    index = pd.DataFrame({i: frame.index.get_level_values(i) for i in range(frame.index.nlevels)})
    index = index.set_axis([name or "" for name in frame.index.names], axis=1)
    return pd.concat([index, frame.reset_index(drop=True)], axis=1)


def shown(value: Any, digits: int) -> str:
    """A number that the digits would hide is given with an exponent."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if not isinstance(value, Real) or isinstance(value, Integral):
        return str(value)
    return f"{value:.{digits}f}" if value == 0 or 0.5 * 10**-digits <= abs(float(value)) < 1e9 else f"{value:.1e}"


def _markdown(text: str) -> str:
    entities = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
    return re.sub(r"[\\`*_\[\]|~$&<>]", lambda sign: entities.get(sign[0], "\\" + sign[0]), text)


def _rows(frame: pd.DataFrame) -> list[Any]:
    return [frame.columns, *frame.itertuples(index=False)]


def csv_text(frame: pd.DataFrame) -> str:
    """Numbers keep all their digits. Text that a spreadsheet would take for a formula gets an apostrophe."""

    def field(value: Any) -> Any:
        formula = isinstance(value, str) and re.match(r"\s*[-+=@]|[\t\r]", value)
        return f"'{value}" if formula else "" if pd.api.types.is_scalar(value) and pd.isna(value) else value

    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(field, row) for row in _rows(frame))
    return out.getvalue()


def _text(frame: pd.DataFrame, kind: str, digits: int) -> str:
    if kind == "csv":
        return csv_text(frame)
    escape = _markdown if kind == "markdown" else lambda text: "".join(_LATEX.get(sign, sign) for sign in text)
    right = [dtype.kind in "iuf" for dtype in frame.dtypes]
    rows = [[escape(" ".join(shown(x, digits).split())) for x in row] for row in _rows(frame)]
    if kind == "markdown":
        rows.insert(1, ["--:" if numeric else "---" for numeric in right])
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)
    head, *body = (
        " & ".join(re.sub("^-", "$-$", x) if numeric else x for x, numeric in zip(row, right, strict=True)) + r" \\"
        for row in rows
    )
    columns = "".join("r" if numeric else "l" for numeric in right)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def export_table(
    table: Any, to: Any = "markdown", *, digits: int = 3, title: str | None = None, note: str | None = None
) -> str:
    """Write a table as Markdown, LaTeX or CSV, or in APA style for Word or Excel.

    Parameters
    ----------
    table : DataFrame, Series or result
        A table, a forecast or the like, or a fit or a posterior for its estimates.
    to : str or path
        One of "markdown", "latex" and "csv"; or a file to write, which ends in .md, .tex, .csv, .docx or .xlsx.
    digits : int
        The number of digits after the decimal point. CSV keeps them all.
    title : str, optional
        The title above a table for Word or Excel.
    note : str, optional
        The note below a table for Word or Excel.

    Returns
    -------
    str
        The table as text. For a Word or an Excel file, the text is Markdown.

    Examples
    --------
    >>> print(ps.export_table(fit.estimates().loc[["a", "b"], ["estimate", "se"]], digits=2).strip())
    | name | estimate | se |
    | --- | --: | --: |
    | a | 1.27 | 0.04 |
    | b | 1.45 | 0.04 |
    >>> text = ps.export_table(fit, "table.docx", title="A model of one factor")
    """
    named, digits = isinstance(to, str) and to in _SUFFIXES.values(), count(digits, "digits", least=0)
    if not named and (suffix := as_path(to).suffix.lower()) in _OFFICE:
        apa = (
            of_document(table._document(), digits)
            if isinstance(table, Fit | Posterior)
            else of_frame(table_of(table), digits)
        )
        changes: dict[str, Any] = {
            key: plain_text(text) for key, text in (("title", title), ("note", note)) if text is not None
        }
        content = _OFFICE[suffix](apa._replace(**changes))
        with replacing(to) as file:
            file.write(content)
        return _text(table_of(table), "markdown", digits)
    if not named and as_path(to).suffix.lower() not in _SUFFIXES:
        raise SpecificationError(
            '`to` must be "markdown", "latex" or "csv", or a path that ends in .docx, .xlsx, .md, .tex or .csv, not '
            f"{to!r}."
        )
    if title is not None or note is not None:
        raise SpecificationError("Only a table for Word (.docx) or Excel (.xlsx) takes a `title` or a `note`.")
    kind = to if named else _SUFFIXES[as_path(to).suffix.lower()]
    text = _text(table_of(table), kind, digits)
    if not named:  # Excel needs the byte-order mark to read UTF-8
        write_text(to, text, "utf-8-sig" if kind == "csv" and not text.isascii() else "utf-8")
    return text
