"""The summary of a fit."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pysem.errors import listing, quietly
from pysem.estimation.estimators import TITLES
from pysem.estimation.multistart import STATED
from pysem.inference.solution import Solution
from pysem.report.components import mixture_tables, rows_of_paths
from pysem.report.document import Document, p_value, shares
from pysem.report.figures import Figures
from pysem.report.sections import cell_rows

_COUNTS_OF_CELLS = "Degrees of freedom", "Observed statistics"  # OpenMx's, which are not the chi-square's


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


def _with_flags(solution: Solution, numbers: pd.DataFrame) -> pd.DataFrame:
    optimum = solution.estimate.optimum
    if (curvature := optimum.curvature) is None or not optimum.stationary:
        return numbers.assign(note="")
    flags = [curvature.at_bound, curvature.involved(curvature.ridges), optimum.runaway]
    notes = pd.Series(np.select(flags, ["at bound", "not identified", "no finite optimum"], ""), solution.table.names)
    return numbers.assign(note=notes.reindex(numbers.index).fillna(""))


def statistics(solution: Solution) -> dict[str, float]:
    n = solution.counts.n_rows
    found = {"-2LL": solution.minus2ll, "Parameters": solution.table.n_estimated}
    if solution.estimate.n_equalities:
        found["Equality constraints"] = solution.estimate.n_equalities
    if solution.estimate.n_redundant:
        found["Parameters with no data"] = solution.estimate.n_redundant
    found |= {
        "Degrees of freedom": solution.df,
        "Observed statistics": solution.counts.n_statistics,
        "Rows with data (BIC's n)" if solution.estimate.is_likelihood else "Rows with data": n,
    }
    penalties = {"AIC": 2.0, "BIC": np.log(n), "Sample-size-adjusted BIC": np.log((n + 2) / 24)}
    return found | {name: float(solution.criterion(penalty)) for name, penalty in penalties.items()}


def verdict(solution: Solution) -> str:
    """Whether the fit converged and, if not, why."""
    estimate = solution.estimate
    if estimate.failure is not None:
        return f"Not converged: {estimate.failure}."
    if not len(solution.theta):
        return "Converged: there is no free parameter."
    start = "" if estimate.start == STATED else f", from {estimate.start}"
    return f"Converged{start}: the gradient is zero and the Hessian positive definite."


def _rotated(rotation: tuple[str, bool]) -> str:
    return (
        f"The exploratory factors have an {'orthogonal' if rotation[1] else 'oblique'} {rotation[0]} rotation, which "
        "counts among the equality constraints."
    )


def _of_table(solution: Solution, numbers: pd.DataFrame, indices: Mapping[str, float]) -> list[str]:
    """Notes on figures that could be misread."""
    notes, variances = [], numbers.reindex(solution.structure.variance_labels)
    if len(doubtful := variances.index[(variances["lower"] < 0) & (variances["estimate"] > 0)]):
        notes.append(
            f"The symmetric interval of {listing(doubtful, 4)} reaches below 0, and for a variance so near 0 it is "
            "only rough, as is p. confint() gives a better one."
        )
    if "rmsea_lavaan" in indices and "rmsea_scaled" not in indices:
        notes.append(
            "The RMSEA allows for the number of groups, as lavaan's does. In fit_indices() it is rmsea_lavaan."
        )
    return notes


def remarks(solution: Solution, cov: Any = None) -> list[str]:
    lines = [verdict(solution), *solution.counts.notes, *solution.estimate.notes]
    if cov is not None and not (isinstance(cov, str) and cov == "hessian"):
        lines.append(f"Standard errors are from {'the sandwich' if isinstance(cov, str) else 'the given'} covariance.")
    lines += map(_rotated, dict.fromkeys((r.method, r.orthogonal) for r in solution.structure.tree.rotations))
    counted = [
        line for line in lines if re.fullmatch(r"\d+ subjects\.", line) and sum(line[:-1] in x for x in lines) > 1
    ]
    return [line for line in dict.fromkeys(lines) if line not in counted]


def _interval(indices: Mapping[str, float], name: str) -> str:
    return f"{indices[name]:.3f}, 90% interval [{indices[name + '_lower']:.3f}, {indices[name + '_upper']:.3f}]"


def _test(chi2: float, df: float, p: float) -> str:
    shown = p_value(p)
    return f"{chi2:.3f} on {df:.0f} df" + (f", p {'< .001' if '<' in shown else '= ' + shown}" if shown else "")


def fit_measures(indices: Mapping[str, float]) -> dict[str, str]:
    """Those to report: with a corrected test the robust indices; with a shifted one the scaled ones, as in Mplus."""
    kinds = ("scaled",) if "chi2_shift" in indices else ("robust", "scaled")
    kind = next((kind for kind in kinds if f"cfi_{kind}" in indices), "")
    suffix, word = (f"_{kind}", f" ({kind})") if kind else ("", "")
    found = {"Chi-square": _test(indices["chi2"], indices["df"], indices["p"])}
    if kind and indices["df"]:
        test = _test(indices["chi2_scaled"], indices["df"], indices["p_scaled"])
        found = {"Chi-square (scaled)": test, "Scaling factor": f"{indices['chi2_scaling_factor']:.3f}"}
        found |= {"Shift": f"{indices['chi2_shift']:.3f}"} if "chi2_shift" in indices else {}
    found |= shares({f"{name.upper()}{word}": indices[name + suffix] for name in ("cfi", "tli")})
    found[f"RMSEA{word}"] = _interval(indices, "rmsea" + (suffix or "_lavaan" * ("rmsea_lavaan" in indices)))
    levels = [name for name in ("within", "between") if f"srmr_{name}" in indices]
    return found | shares({f"SRMR {name}": indices[f"srmr_{name}"] for name in levels} or {"SRMR": indices["srmr"]})


def document(solution: Solution, figures: Figures, cov: Any = None) -> Document:
    structure, estimate, numbers = (
        solution.structure,
        solution.estimate,
        _with_flags(solution, estimates(solution, cov)),
    )
    counts = {
        name: f"{x:.{3 if structure.from_text else 4}f}" if isinstance(x, float) else str(x)
        for name, x in statistics(solution).items()
        if x == x and not (name in _COUNTS_OF_CELLS and (structure.from_text or "indices" in figures))
    }
    tables: dict[str, Any] = {"Fit": fit_measures(figures["indices"])} if "indices" in figures else {}
    tables |= {"Likelihood" * (structure.from_text or bool(tables)) if estimate.is_likelihood else "Size": counts}
    tables |= mixture_tables(figures)
    if figures.get("r_squared"):
        tables["R-squared"] = shares(figures["r_squared"])
    kind = "marginal " if estimate.integration else ""
    notes = remarks(solution, cov)
    return Document(
        title=f"Model {solution.name!r}, fitted by {kind}{TITLES[estimate.estimator]}",
        rows=rows_of_paths(structure, solution.theta, numbers, figures)
        if structure.from_text
        else cell_rows(structure, numbers),
        tables=tables,
        notes=[*notes[estimate.failure is not None :], *_of_table(solution, numbers, figures.get("indices", {}))],
        warnings=[text for text in dict.fromkeys(estimate.cautions) if text not in notes],
        failure=notes[0] if estimate.failure is not None else "",
    )
