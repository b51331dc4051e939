"""A report as one HTML file, with no script and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pysem import plot
from pysem.errors import PysemError, PysemWarning, SpecificationError
from pysem.plot._canvas import detached
from pysem.publish.contents import contents, versions
from pysem.publish.tables import shown, table_of
from pysem.results import Fit
from pysem.runtime.writing import as_path, write_text

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ccd3dc }
table { border-collapse: collapse } th, td { padding: .15rem .7rem; text-align: left }
th { border-bottom: 1px solid #1c2430; padding-top: .9rem } th.block { border: none; font-size: 1.1rem }
td { white-space: nowrap; font-variant-numeric: tabular-nums } tr:nth-child(even) td { background: #f3f5f8 }
.number { text-align: right; font-variant-numeric: tabular-nums }
.wide, pre { overflow-x: auto } img { max-width: 100% }
.warning { background: #fff4e0; border-left: 4px solid #d9822b; padding: .5rem .8rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HEADINGS = {"fit_indices": "Fit indices", "criteria": "Criteria"}


def _table(source: Any) -> str:
    frame = table_of(source)
    numeric = [all(not isinstance(x, str) for x in frame.iloc[:, j]) for j in range(frame.shape[1])]

    def row(values: Any, tag: str) -> str:
        cells = zip(values, (' class="number"' if is_number else "" for is_number in numeric), strict=True)
        return "<tr>" + "".join(f"<{tag}{style}>{escape(shown(x, 3))}</{tag}>" for x, style in cells) + "</tr>"

    body = "\n".join(row(values, "td") for values in frame.itertuples(index=False))
    return f'<div class="wide"><table><thead>{row(frame.columns, "th")}</thead><tbody>{body}</tbody></table></div>'


def _paragraphs(texts: Sequence[str], kind: str = "note") -> str:
    return "".join(f'<p class="{kind}">{escape(text)}</p>' for text in dict.fromkeys(texts))


def _image(content: bytes, kind: str, text: str) -> str:
    return f'<img alt="{escape(text)}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'


def _diagrams(result: Any) -> Iterator[str]:
    groups = [tree.name for tree in result.model._tree.walk() if tree.expectation is not None]
    if result.model._tree.mixture:
        names = result.model._structure.names
        groups = names if len(result.model._structure.scopes) == 1 else [(a, b) for a in names for b in groups]
    if len(groups) > 4:
        yield f"<p>These are the first 4 of {len(groups)} groups. For another, use plot.diagram(group=...).</p>"
    for group in groups[:4]:
        diagram = plot.diagram(result, group=group)
        if len(groups) > 1:
            yield f"<h3>{escape(group if isinstance(group, str) else ', '.join(group))}</h3>"
        try:
            yield _image(diagram.render("svg"), "svg+xml", "Path diagram")
        except (ImportError, PysemError) as error:
            yield f"<p>{escape(str(error))}</p><pre>{escape(diagram.dot)}</pre>"


def _over_time(result: Any) -> Any:
    """Without latent variables, the columns of one row are a profile and no course."""
    term = result._bound.terms[0]
    if not (term.form.joins_rows or term.state_names):
        raise SpecificationError("There are no trajectories.")
    return plot.trajectories(result)


def _plots(result: Any) -> Iterator[str]:
    """Those that this result has."""
    wanted: dict[str, Any] = {"Profiles": plot.class_profiles, "Trajectories": _over_time, "Regimes": plot.regimes}
    if any(form.timing != "none" for form in result.model._structure.forms):
        wanted |= {"States": plot.states, "Residuals": plot.residuals, "Lagged effects": plot.lagged_effects}
    wanted |= {"Areas": plot.field, "Subjects": plot.subjects}
    if isinstance(result, Fit):
        wanted |= {"Estimates": plot.estimates}
    else:
        wanted |= {"Priors": plot.prior_posterior, "Traces": plot.traces}
    for name, draw in wanted.items():
        with suppress(PysemError), detached():
            try:
                figure, out = np.ravel(draw(result))[0].figure, io.BytesIO()
            except ImportError as error:
                yield f"<p>{escape(str(error))}</p>"
                return
            figure.savefig(out, format="png", dpi=110)
            yield f"<h3>{name}</h3>{_image(out.getvalue(), 'png', name)}"


def page(result: Any, raised: Sequence[str] = ()) -> str:
    """`raised` are warnings from before there was a result."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report, pictures = contents(result), {"Diagram": "".join(_diagrams(result)), "Plots": "".join(_plots(result))}
    cautions = [*report.warnings, *raised, *(str(w.message) for w in caught if issubclass(w.category, PysemWarning))]
    sections = {"Warnings": _paragraphs(cautions, "warning") or "<p>None.</p>"}
    document = report.document
    sections["Estimates"] = f'<div class="wide">{document.rows_as_html()}</div>' if len(document.rows) else ""
    sections |= {heading or "Likelihood": document.table_as_html(heading) for heading in document.tables}
    for name, heading in _HEADINGS.items():
        if (table := report.tables.get(name)) is not None:
            whole = _table(pd.Series([int(x) if x % 1 == 0 else x for x in table], table.index, object))
            sections[heading] = (
                f"<details><summary>Show the table</summary>{whole}</details>" if name == "fit_indices" else whole
            )
    sections["Notes"] = _paragraphs(report.notes)
    sections |= pictures | {"Versions": _paragraphs([", ".join(map(" ".join, versions().items()))])}
    body = "\n".join(f"<h2>{name}</h2>\n{text}" for name, text in sections.items() if text)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(document.title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(document.title)}</h1>\n{body}</body></html>\n"
    )


def write_report(result: Any, path: Any) -> None:
    """Write a fit or a posterior as one HTML file, with its warnings, estimates, fit, diagram, plots and versions.

    Parameters
    ----------
    result : Fit or Posterior
        The result to report.
    path : str or path
        The file to write, such as "report.html". A browser can print it to PDF.

    Examples
    --------
    >>> ps.write_report(fit, "report.html")
    """
    if as_path(path).suffix.lower() in (".pdf", ".docx", ".doc", ".md", ".tex", ".csv"):
        raise SpecificationError(
            f"A report is HTML, so name it .html, not {as_path(path).name!r}. A browser prints it to PDF."
        )
    write_text(path, page(result))
