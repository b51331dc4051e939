"""What there is to say of a result, for the report and for JSON."""

import platform
from importlib import metadata
from typing import Any, NamedTuple

import pandas as pd

from pysem.errors import SpecificationError
from pysem.posterior import Posterior
from pysem.report.document import Document
from pysem.report.figures import available
from pysem.report.summary import remarks, statistics
from pysem.results import Fit


class Contents(NamedTuple):
    document: Document
    estimates: pd.DataFrame
    tables: dict[str, pd.Series]
    notes: list[str]
    warnings: list[str]


def contents(result: Any) -> Contents:
    if isinstance(result, Fit):
        solution = result._solution
        tables = {"fit": pd.Series(statistics(solution), dtype=object)}
        figures = result._figures if result.converged else available(indices=lambda: dict(result.fit_indices()))
        tables |= {"fit_indices": pd.Series(figures["indices"])} if "indices" in figures else {}
        failure = [] if result.converged else [f"The fit did not converge: {solution.estimate.failure}."]
        cautions = [*failure, *solution.estimate.cautions]
        return Contents(result._document(), result.estimates(), tables, remarks(solution), cautions)
    if not isinstance(result, Posterior):
        raise SpecificationError(f"A report is of a fit or a posterior, not of a {type(result).__name__}.")
    summary = result.summary()
    notes, table = summary._remarks, pd.DataFrame(summary).assign(prior=summary.index.map(summary._priors).fillna(""))
    tables = available(criteria=result.criteria) if result._draws.nested else {}
    return Contents(result._document(), table, tables, list(notes.notes), list(notes.cautions))


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pysem-mx", "numpy", "scipy", "pandas", "numba", "autograd")}
    return packages | {"python": platform.python_version()}
