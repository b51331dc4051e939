"""The summary of a fit."""

import textwrap
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pysem.errors import quietly
from pysem.estimation.multistart import STATED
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


def estimates(solution: Solution, cov: Any = None) -> pd.DataFrame:
    """See Fit.estimates."""
    names = solution.table.names
    se = np.sqrt(np.diag(solution.covariance(np.eye(len(names)), cov)).clip(0))
    table = pd.DataFrame({"estimate": solution.theta, "se": se}, pd.Index(names, object, name="name"))
    for name, node in solution.structure.defined().items():
        function = solution.structure.function(node, name)
        with quietly(), np.errstate(all="ignore"):
            table.loc[name] = function(solution.theta).item(), solution.standard_errors(function, cov).item()
    half = ndtri(0.975) * table["se"]
    return with_tests(table.assign(lower=table["estimate"] - half, upper=table["estimate"] + half)).drop(
        solution.table.held
    )


def with_tests(table: pd.DataFrame) -> pd.DataFrame:
    """With Wald's z and p after the standard errors."""
    z = (table["estimate"] / table["se"].where(table["se"] > 0)).to_numpy()
    return table.assign(z=z, p=2 * ndtr(-np.abs(z)))[[*table.columns[:2], "z", "p", *table.columns[2:]]]


def _estimates(solution: Solution, cov: Any) -> pd.DataFrame:
    table, optimum, numbers = solution.table, solution.estimate.optimum, estimates(solution, cov)
    places = [_where(table.free[name]) if name in table.free else (":=", "", "") for name in numbers.index]
    rows = [(name, *place) for name, place in zip(numbers.index, places, strict=True)]
    frame = pd.DataFrame(rows, columns=["name", "matrix", "row", "col"])
    frame = frame.assign(estimate=_numbers(numbers["estimate"]), se=_numbers(numbers["se"]))
    if (curvature := optimum.curvature) is not None and optimum.stationary:
        flags = [curvature.at_bound, curvature.involved(curvature.ridges), optimum.runaway]
        if np.any(flags):
            notes = np.select(flags, ["at bound", "not identified", "no finite optimum"], "")
            frame["note"] = [*notes[: (shown := len(table.names) - len(table.held))], *[""] * (len(frame) - shown)]
    return frame


def statistics(solution: Solution) -> dict[str, float]:
    n = solution.counts.n_rows
    found = {"-2LL": solution.estimate.value, "Parameters": solution.table.n_estimated}
    if solution.estimate.n_equalities:
        found["Equality constraints"] = solution.estimate.n_equalities
    if solution.estimate.n_redundant:
        found["Parameters with no data"] = solution.estimate.n_redundant
    found |= {
        "Degrees of freedom": solution.df,
        "Observed statistics": solution.counts.n_statistics,
        "Rows with data (BIC's n)": n,
    }
    penalties = {"AIC": 2.0, "BIC": np.log(n), "Sample-size-adjusted BIC": np.log((n + 2) / 24)}
    return found | {name: float(solution.criterion(penalty)) for name, penalty in penalties.items()}


def title(solution: Solution) -> str:
    kind = "marginal " if solution.estimate.integration else ""
    return f"Model {solution.name!r}, fitted by {kind}maximum likelihood"


def verdict(solution: Solution) -> str:
    """Whether the fit converged and, if not, why."""
    estimate = solution.estimate
    if estimate.failure is not None:
        return f"Not converged: {estimate.failure}."
    if not len(solution.theta):
        return "Converged: there is no free parameter."
    start = "" if estimate.start == STATED else f", from {estimate.start}"
    return f"Converged{start}: the gradient is zero and the Hessian positive definite."


def remarks(solution: Solution, cov: Any = None) -> list[str]:
    lines = [verdict(solution), *solution.counts.notes, *solution.estimate.notes]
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
    table = _estimates(solution, cov)
    lines = [*remarks(solution, cov), *(f"Warning: {text}" for text in solution.estimate.cautions)]
    numbers = {name: f"{x:.4f}" if isinstance(x, float) else str(x) for name, x in statistics(solution).items()}
    width = max(map(len, numbers.values()))
    blocks = [
        [title(solution)],
        _aligned(table) if len(table) else [],
        [f"{name:<25} {value:>{width}}" for name, value in numbers.items()],
        [textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False) for line in lines],
    ]
    text = Summary("\n\n".join("\n".join(block) for block in blocks if block))
    tables = table.to_html(index=False, border=0), pd.Series(numbers).to_frame().to_html(header=False, border=0)
    paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in lines)
    text._html = f"<div><p><strong>{escape(title(solution))}</strong></p>{''.join(tables)}{paragraphs}</div>"
    return text
