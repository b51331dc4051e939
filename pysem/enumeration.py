"""How many classes or regimes: the same model with one, two and more."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysem.display import Tabular
from pysem.errors import EstimationError, SpecificationError, quietly, warn
from pysem.inference.compare import bootstrap_p
from pysem.model import Model
from pysem.report.document import p_value
from pysem.report.summary import statistics
from pysem.results import Fit
from pysem.runtime.arguments import count, generator

_BEYOND = 10  # draws beyond the observed statistic, after which a test stops


@dataclass(frozen=True, slots=True, kw_only=True, eq=False, repr=False)
class ClassComparison(Tabular):
    """Fits with ever more classes or regimes, as `compare_classes` returns them.

    Attributes
    ----------
    table : DataFrame
        For each number `k`: `n_params`, `minus2ll`, `aic`, `bic`, the sample-size-adjusted `sabic`, the `entropy`, the
        `smallest` share, how many starts `reached` the optimum, and whether the fit `converged`. Against one fewer, it
        has the likelihood ratio `lr` and its `p_bootstrap`.
    fits : dict
        The `Fit` for each number. One that has no proper optimum is left out.

    Examples
    --------
    >>> result = ps.compare_classes(profiles.model, bootstrap=0)
    >>> {k: own.n_params for k, own in result.fits.items()}
    {1: 4, 2: 7}
    """

    table: pd.DataFrame
    fits: dict[int, Fit]

    def _title(self) -> str:
        return "Each number beside the one before; lower criteria are better"

    def _table(self) -> pd.DataFrame:
        return self.table

    def __repr__(self) -> str:
        formats: dict[str, Any] = dict.fromkeys(("minus2ll", "aic", "bic", "sabic", "lr"), "{:z.1f}".format)
        formats |= dict.fromkeys(("n_params", "reached"), "{:.0f}".format) | {"p_bootstrap": p_value}
        return f"{self._title()}\n{self.table.to_string(float_format='{:z.3f}'.format, formatters=formats, na_rep='')}"


def _row(fit: Fit, several: bool) -> dict[str, Any]:
    optima = fit.optima()
    reached = optima["n_starts"][np.isclose(optima["minus2ll"], fit.minus2ll, rtol=0, atol=1e-3)].sum()
    return {
        "n_params": fit.n_params, "minus2ll": fit.minus2ll, "aic": fit.aic, "bic": fit.bic,
        "sabic": statistics(fit._solution)["Sample-size-adjusted BIC"], "entropy": fit.entropy(),
        "smallest": fit.class_shares().min(), "reached": reached if several else np.nan, "converged": fit.converged,
    }  # fmt: skip


def compare_classes(
    model: Model,
    k: int | None = None,
    *,
    bootstrap: int = 99,
    estimator: str | None = None,
    starts: int = 1,
    seed: Any = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> ClassComparison:
    """Fit a model with 1 to k classes or regimes, and tabulate what helps to choose their number.

    The bootstrap likelihood-ratio test draws data from the fit with one fewer, and fits both models to each draw from
    many starts. It stops early once its p-value is clearly large.

    Parameters
    ----------
    model : Model
        A model with `Classes` or `Regimes`.
    k : int, optional
        The largest number. The default is the model's own.
    bootstrap : int
        The most data sets to draw for each test. With 0 there are no tests, which is far quicker.
    estimator : str, optional
        "ml" or "mlr", as in `Model.fit`.
    starts : int
        The least number of starts for each fit, as in `Model.fit`.
    seed : int or numpy.random.Generator
        The seed of the starts and of the draws.
    n_jobs : int
        The number of worker processes for the tests.
    progress : bool
        Whether to show the progress of a long run.

    Returns
    -------
    ClassComparison
        The `table`, and the `fits` by their number.

    Examples
    --------
    >>> ps.compare_classes(profiles.model, bootstrap=0).table[["n_params", "bic", "entropy"]].round(2)
       n_params      bic  entropy
    k
    1         4  1436.34      NaN
    2         7  1162.84     0.72
    """
    if not isinstance(model, Model) or (part := model._tree.mixture) is None or part.k is None:
        raise SpecificationError(
            'compare_classes() takes a Model with Classes or Regimes, such as Classes(4, "means").'
        )
    outer = model._structure.scopes[model.name].tree
    if getattr(part, "known", None) or outer.named or outer.constraints or outer.parameters:
        raise SpecificationError(
            f"Model {model.name!r} has parts or known labels that name single {part.name}, so their number cannot "
            "change. Fit each model yourself, and use compare(..., bootstrap=99)."
        )
    most, n, rng = part.k if k is None else count(k, "k"), count(bootstrap, "bootstrap", least=0), generator(seed)
    fits, rows, said = dict[int, Fit](), dict[int, dict[str, Any]](), set[str]()
    for size in range(1, most + 1):
        with quietly() as heard:
            try:
                own = model.update(part._with(k=size), name=model.name)
                fit = own.fit(starts=count(starts, "starts"), seed=rng, estimator=estimator, progress=progress)
                fits[size], rows[size] = fit, _row(fit, size > 1)
            except (EstimationError, SpecificationError) as error:
                if size == 1:
                    raise
                heard.append(str(error))
                rows[size] = {"converged": False}
            if size in fits and size - 1 in fits:
                rows[size]["lr"] = fits[size - 1].minus2ll - fits[size].minus2ll
                if n:
                    pair = fits[size - 1]._solution, fits[size]._solution
                    rows[size]["p_bootstrap"] = bootstrap_p(*pair, n, (rng, n_jobs, progress), _BEYOND)
        for message in (text for text in dict.fromkeys(heard) if text not in said):
            warn(f"With {size} {part.name if size > 1 else part.noun}: {message}")
        said.update(heard if size == 1 else ())
    columns = [*rows[1], "lr", *(["p_bootstrap"] if n else [])]
    return ClassComparison(table=pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="k"), columns), fits=fits)
