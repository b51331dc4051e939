"""Tables for Word and Excel in APA style: a number and a title above, three horizontal rules, and a note below."""

import io
import re
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysem.report.document import Document, formatted, p_value
from pysem.runtime.extras import optional

_FONT, _PAGE = "Times New Roman", 468  # the width between margins of an inch, in points
_HEADS = {
    "estimate": "Estimate", "se": "SE", "mean": "M", "sd": "SD", "interval": "95% CI", "std": "Std.",
    "std_se": "SE (std.)", "chi2": "\u03c7\u00b2", "chi2_df": "\u0394df", "chi2_diff": "\u0394\u03c7\u00b2",
    "df_diff": "\u0394df", "cfi": "CFI", "tli": "TLI", "rmsea": "RMSEA", "srmr": "SRMR", "aic": "AIC", "bic": "BIC",
    "cfi_diff": "\u0394CFI", "rmsea_diff": "\u0394RMSEA", "minus2ll": "\u22122LL", "n_params": "Parameters",
    "ess_bulk": "ESS", "r_hat": "R-hat", "lower": "Lower", "upper": "Upper", "name": "Parameter", "path": "Parameter",
}  # fmt: skip
_ITALIC = {"SE", "M", "SD", "z", "p", "df", "n"}
_WITHIN_ONE = {"cfi", "srmr", "rmsea", "cfi_diff", "rmsea_diff", "r_squared"}  # which have no 0 before the point
_NO_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff\ud800-\udfff]")


class TableEntry(NamedTuple):
    """As it is shown; and for a spreadsheet, the number with its format."""

    text: str
    number: float | None = None
    pattern: str = "General"


class ApaTable(NamedTuple):
    """A row of one entry is a heading within the table."""

    title: str
    heads: list[str]
    rows: list[list[TableEntry]]
    note: str = ""
    numeric: Sequence[bool] = ()


def plain_text(text: Any) -> str:
    """Without the control characters that these files cannot hold."""
    return _NO_XML.sub("\ufffd", str(text))


def _entry(text: str, value: Any = None) -> TableEntry:
    """A number keeps all its digits behind a format that shows it as the `text` does."""
    text = plain_text(text)
    if not isinstance(value, Real) or isinstance(value, bool) or not np.isfinite(float(value)):
        return TableEntry(text)
    whole, point, decimals = text.lstrip("-<").partition(".")
    pattern = "0.000E+00" if "e" in text else ("0" if whole else "#") + point + "0" * len(decimals)
    return TableEntry(
        text.replace("-", "\u2212", 1) if text[:1] == "-" else text,
        float(value),
        '[<0.001]"<.001";#.000' if "<" in text else pattern,
    )


def _cell(column: str, value: Any, whole: bool, digits: int) -> TableEntry:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return TableEntry("")
    if not isinstance(value, Real) or isinstance(value, bool):
        return _entry(str(value))
    if column == "p" or column.startswith("p_"):
        return _entry(p_value(float(value)), value)
    hidden = 0 < abs(float(value)) < 0.5 * 10**-digits and column not in _WITHIN_ONE
    text = format(value, ".0f" if whole or isinstance(value, Integral) else ".1e" if hidden else f"z.{digits}f")
    return _entry(re.sub(r"^(-?)0\.", r"\1.", text) if column in _WITHIN_ONE else text, value)


def of_frame(frame: pd.DataFrame, digits: int) -> ApaTable:
    counts = [
        bool(re.search(r"(^|_)(df|n|items)($|_)", name))
        and frame.dtypes.iloc[j].kind == "f"
        and not (frame.iloc[:, j].dropna() % 1).any()
        for j, name in enumerate(frame)
    ]
    rows = [
        [_cell(*cell, digits) for cell in zip(frame, row, counts, strict=True)] for row in frame.itertuples(index=False)
    ]
    heads = [plain_text(_HEADS.get(name, name)) for name in frame]
    return ApaTable("Results", heads, rows, numeric=[dtype.kind in "iuf" for dtype in frame.dtypes])


def of_document(document: Document, digits: int) -> ApaTable:
    """The paths by section, with the fit in the note. What the summary warns of is there too."""
    texts, rows, earlier = formatted(document.rows, digits), list[list[TableEntry]](), ("", "")
    columns = [name for name in texts if name not in ("block", "section", "prior", "note", "path" in texts and "name")]
    for position, row in enumerate(texts.to_dict("records")):
        place = row.get("block", ""), row.get("section", "")
        rows += [[_entry(": ".join(filter(None, place)))]] * (place != earlier)
        earlier, numbers = place, document.rows.iloc[position]
        rows.append(
            [
                _entry(row[name].replace("-", "\u2212") if name == "interval" else row[name], numbers.get(name))
                for name in columns
            ]
        )
    fit = [f"{name} = {value}" for name, value in document.tables.get("Fit", {}).items()]
    fit = [re.sub(r"(?<![\d.])0\.", ".", entry) if re.match("CFI|RMSEA|SRMR", entry) else entry for entry in fit]
    sizes = {name: value for table in document.tables.values() for name, value in table.items()}
    fit += [f"Rows with data = {value}" for name, value in sizes.items() if name.startswith("Rows with data")]
    title = document.title.replace("Model 'model', fitted", "Fitted").replace(" of 'model'", "")
    sentences = [f"{title}.", f"{'; '.join(fit)}." * bool(fit), document.failure, *document.warnings]
    sentences.append("A parameter with no standard error is fixed." * bool((document.rows["name"] == "").any()))
    heads, numeric = (
        [_HEADS.get(name, name) for name in columns],
        [name == "interval" or document.rows[name].dtype.kind == "f" for name in columns],
    )
    return ApaTable("Parameter Estimates", heads, rows, plain_text(" ".join(filter(None, sentences))), numeric)


def word_file(table: ApaTable) -> bytes:
    docx = optional("docx", "io", "Writing a Word file")
    document, points = docx.Document(), docx.shared.Pt
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = _FONT, points(12), points(6)
    document.add_paragraph().add_run("Table 1").bold = True
    document.add_paragraph().add_run(table.title).italic = True
    grid, lines = document.add_table(0, len(table.heads)), [list(map(TableEntry, table.heads)), *table.rows]
    spanning = len(table.heads) > 1 and any(len(line) == 1 for line in table.rows)
    sizes = [
        3 + min(max(len(line[j].text) for line in lines if len(line) == len(table.heads)), 40)
        for j in range(len(table.heads))
    ]
    widths = [12 + 5.6 * (size - 3) for size in sizes]  # in points; a number must not wrap, so the words give way
    words = sum(width for width, numeric in zip(widths, table.numeric, strict=True) if not numeric)
    share = np.clip((_PAGE - sum(widths) + words) / (words or 1), 0.4, 1.5)
    widths = [width * (1 if numeric else share) for width, numeric in zip(widths, table.numeric, strict=True)]
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = points(width * min(1, _PAGE / sum(widths)))
    document.sections[0].left_margin = document.sections[0].right_margin = points(72)
    for number, line in enumerate(lines):
        row = grid.add_row()
        cells = [row.cells[0].merge(row.cells[-1])] if len(line) < len(table.heads) else row.cells
        for place, (cell, entry) in enumerate(zip(cells, line, strict=True)):
            paragraph, run = cell.paragraphs[0], cell.paragraphs[0].add_run(entry.text)
            run.italic, run.font.size = not number and entry.text in _ITALIC, points(10)
            paragraph.paragraph_format.space_after = paragraph.paragraph_format.space_before = points(2)
            paragraph.paragraph_format.left_indent = points(
                9 * (spanning and number > 0 and not place and len(line) > 1)
            )
            paragraph.alignment = 2 if len(line) > 1 and table.numeric[place] else 0
            rules = ["top"] * (number == 0) + ["bottom"] * (number in (0, len(lines) - 1))
            sides = "".join(f'<w:{side} w:val="single" w:sz="6" w:space="0" w:color="000000"/>' for side in rules)
            cell._tc.get_or_add_tcPr().append(
                docx.oxml.parse_xml(f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{sides}</w:tcBorders>")
            )
    grid.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))  # repeats on each page
    if table.note:
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_before, paragraph.add_run("Note. ").italic = points(6), True
        paragraph.add_run(table.note)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(out := io.BytesIO())
    return out.getvalue()


def excel_file(table: ApaTable) -> bytes:
    openpyxl = optional("openpyxl", "io", "Writing an Excel file")
    book, styles = openpyxl.Workbook(), openpyxl.styles
    sheet, rule, last = book.active, styles.Side(style="thin"), len(table.rows) + 3
    sheet.title, sheet.sheet_view.showGridLines = "Table 1", False

    def put(row: int, column: int, entry: TableEntry, **font: bool) -> Any:
        cell = sheet.cell(row, column, (entry.text or None) if entry.number is None else entry.number)
        cell.font, cell.number_format = styles.Font(name=_FONT, size=11, **font), entry.pattern
        if entry.number is None and entry.text:
            cell.data_type = "s"  # text that begins with = is no formula
        return cell

    put(1, 1, TableEntry("Table 1"), bold=True)
    put(2, 1, TableEntry(table.title), italic=True)
    spanning = any(len(line) < len(table.heads) for line in table.rows)
    for row, line in enumerate([list(map(TableEntry, table.heads)), *table.rows], 3):
        for place, entry in enumerate([*line, *[TableEntry("")] * (len(table.heads) - len(line))]):
            cell, indent = (
                put(row, place + 1, entry, italic=row == 3 and entry.text in _ITALIC),
                spanning and row > 3 and len(line) > 1,
            )
            cell.alignment = (
                styles.Alignment("right") if table.numeric[place] else styles.Alignment("left", indent=int(indent))
            )
            cell.border = styles.Border(top=rule if row == 3 else None, bottom=rule if row in (3, last) else None)
    for place, head in enumerate(table.heads):
        widest = max([len(head), *(len(line[place].text) for line in table.rows if len(line) == len(table.heads))])
        sheet.column_dimensions[openpyxl.utils.get_column_letter(place + 1)].width = min(widest + 4, 60)
    if table.note:
        put(last + 1, 1, TableEntry(f"Note. {table.note}")).alignment = styles.Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=last + 1, start_column=1, end_row=last + 1, end_column=len(table.heads))
        sheet.row_dimensions[last + 1].height = 15 * (1 + len(table.note) // 70)
    sheet.sheet_properties.pageSetUpPr, sheet.page_setup.fitToHeight = (
        openpyxl.worksheet.properties.PageSetupProperties(fitToPage=True),
        0,
    )
    book.save(out := io.BytesIO())
    return out.getvalue()
