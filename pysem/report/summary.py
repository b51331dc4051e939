"""The summary of a fit."""

import textwrap
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pysem.estimation.search import STATED
from pysem.inference.solution import Solution
from pysem.spec.parameters import Entry


class Summary(str):
    """Text, which a notebook shows as tables."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _numbers(values: np.ndarray) -> list[str]:
    """Four decimals, or four significant digits where those would hide the number."""
    return ["-" if np.isnan(v) else f"{v:.4f}" if v == 0 or 1e-3 <= abs(v) < 1e7 else f"{v:.3e}" for v in values]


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


def _estimates(solution: Solution, cov: Any) -> pd.DataFrame:
    table, outcome = solution.problem.table, solution.estimate.outcome
    se = np.sqrt(np.diag(solution.covariance(np.eye(len(table.names)), cov)).clip(0))
    frame = pd.DataFrame(
        [(name, *_where(entry)) for name, entry in table.free.items()], columns=["name", "matrix", "row", "col"]
    )
    frame = frame.assign(estimate=_numbers(solution.theta), se=_numbers(se))
    if (curvature := outcome.curvature) is not None and outcome.stationary:
        flags = [curvature.at_bound, curvature.involved(curvature.ridges), outcome.runaway]
        if np.any(flags):
            frame["note"] = np.select(flags, ["at bound", "not identified", "no finite optimum"], "")
    return frame


def _statistics(solution: Solution) -> dict[str, str]:
    problem, n = solution.problem, solution.problem.n_rows
    found = {"-2LL": f"{solution.estimate.value:.4f}", "Parameters": str(len(solution.theta))}
    if solution.estimate.n_equalities:
        found["Equality constraints"] = str(solution.estimate.n_equalities)
    found |= {"Degrees of freedom": str(solution.df), "Observed statistics": str(problem.n_statistics)}
    found["Rows with data (BIC's n)"] = str(n)
    penalties = {"AIC": 2.0, "BIC": np.log(n), "Sample-size-adjusted BIC": np.log((n + 2) / 24)}
    return found | {name: f"{solution.criterion(penalty):.4f}" for name, penalty in penalties.items()}


def verdict(solution: Solution) -> str:
    """Whether the fit converged and, if not, why."""
    estimate = solution.estimate
    if estimate.failure is not None:
        return f"Not converged: {estimate.failure}."
    if not len(solution.theta):
        return "Converged: there is no free parameter."
    start = "" if estimate.start == STATED else f", from {estimate.start}"
    return f"Converged{start}: the gradient is zero and the Hessian positive definite."


def _notes(solution: Solution, cov: Any) -> list[str]:
    terms = solution.problem.terms
    notes = [(term, note) for term in terms for note in term.notes()]
    everywhere = {note for _, note in notes if sum(note == other for _, other in notes) == len(terms)}
    lines = [note if note in everywhere else f"{term.roles.model}: {note}" for term, note in notes]
    lines += solution.estimate.notes
    if (groups := sum(len(term.rows.table.groups) for term in terms)) > 1:
        lines.append(f"{groups} groups.")
    if cov is not None and not (isinstance(cov, str) and cov == "hessian"):
        lines.append(f"Standard errors are from {'the sandwich' if isinstance(cov, str) else 'the given'} covariance.")
    return list(dict.fromkeys(lines))


def _aligned(frame: pd.DataFrame) -> list[str]:
    columns = []
    for name in frame:
        cells = [name, *frame[name]]
        pad = str.rjust if name in ("estimate", "se") else str.ljust
        columns.append([pad(cell, max(map(len, cells))) for cell in cells])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def summary(solution: Solution, cov: Any = None) -> Summary:
    """See Fit.summary."""
    kind = "maximum likelihood" if solution.estimate.integration is None else "marginal maximum likelihood"
    title = f"Model {solution.problem.name!r}, fitted by {kind}"
    estimates, statistics = _estimates(solution, cov), _statistics(solution)
    remarks = [verdict(solution), *_notes(solution, cov), *(f"Warning: {text}" for text in solution.estimate.cautions)]
    width = max(map(len, statistics.values()))
    blocks = [
        [title],
        _aligned(estimates) if len(estimates) else [],
        [f"{name:<25} {value:>{width}}" for name, value in statistics.items()],
        [textwrap.fill(remark, 110, subsequent_indent="  ", break_on_hyphens=False) for remark in remarks],
    ]
    text = Summary("\n\n".join("\n".join(block) for block in blocks if block))
    tables = estimates.to_html(index=False, border=0), pd.Series(statistics).to_frame().to_html(header=False, border=0)
    paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    text._html = f"<div><p><strong>{escape(title)}</strong></p>{''.join(tables)}{paragraphs}</div>"
    return text
