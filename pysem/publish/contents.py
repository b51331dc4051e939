"""What there is to say of a result, for the report and for JSON."""

import platform
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any, NamedTuple

import pandas as pd

from pysem.errors import PysemError, SpecificationError
from pysem.posterior import Posterior
from pysem.report.summary import remarks, statistics, title
from pysem.results import Fit


class Contents(NamedTuple):
    title: str
    estimates: pd.DataFrame
    tables: dict[str, pd.Series]
    notes: list[str]
    warnings: list[str]


def _available(**sources: Callable[[], Any]) -> dict[str, Any]:
    found = {}
    for name, source in sources.items():
        with suppress(PysemError):  # not every model has each
            found[name] = source()
    return found


def contents(result: Any) -> Contents:
    if isinstance(result, Fit):
        solution = result._solution
        tables = {"fit": pd.Series(statistics(solution), dtype=object)} | _available(fit_indices=result.fit_indices)
        failure = [] if result.converged else [f"The fit did not converge: {solution.estimate.failure}."]
        cautions = [*failure, *solution.estimate.cautions]
        return Contents(title(solution), result.estimates(), tables, remarks(solution), cautions)
    if not isinstance(result, Posterior):
        raise SpecificationError(f"A report is of a fit or a posterior, not of a {type(result).__name__}.")
    summary = result.summary()
    notes, table = summary._remarks, pd.DataFrame(summary).assign(prior=summary.index.map(summary._priors).fillna(""))
    tables = _available(criteria=result.criteria) if result._draws.nested else {}
    return Contents(summary._heading, table, tables, list(notes.notes), list(notes.cautions))


def versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("pysem-mx", "numpy", "scipy", "pandas", "numba", "autograd")}
    return packages | {"python": platform.python_version()}
