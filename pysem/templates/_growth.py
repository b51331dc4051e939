"""Latent growth curves, for long or wide data."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.data.table import Table
from pysem.errors import DataError, SpecificationError
from pysem.model import Model
from pysem.runtime.arguments import count
from pysem.spec.expectations import LISREL, ContinuousStateSpace
from pysem.spec.families import Family, word
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Algebra
from pysem.templates._arguments import checked_data, choice, column_cell, names_of

_FACTORS = ("intercept", "slope", "quadratic", "cubic")


def _powers(time: Any, n: int) -> list[Any]:
    if isinstance(time, str):
        return [1.0, column_cell(time), *(f"{column_cell(time)} ** {k}" for k in range(2, n))][:n]
    return [float(time) ** k for k in range(n)]


def _check_steady(data: Data, covariates: Sequence[str]) -> None:
    table = Table([data], [""], False)
    values = pd.DataFrame(table.numbers(covariates, "a covariate in the")).groupby(table.subject)
    if (changes := (values.transform("max") > values.transform("min")).to_numpy()).any():
        row, j = np.argwhere(changes)[0]
        raise DataError(
            f"The covariate {covariates[j]!r} changes in the rows{table.whose(row)}, but predicts growth terms that a "
            "subject has once. Use each subject's first value or mean, or add it as an input through `D` and `u`."
        )


def growth(
    data: Data | None,
    observed: str | Sequence[str],
    *,
    times: Sequence[float | str] | None = None,
    degree: int = 1,
    covariates: Sequence[str] = (),
    equal_errors: bool = True,
    family: str | Family = "gaussian",
    name: str = "growth",
) -> Model:
    """Build a latent growth curve: a polynomial in time whose terms vary over subjects.

    The terms are `intercept`, `slope`, `quadratic` and `cubic`. The labels are like `mean_slope`, `var_slope`,
    `cov_intercept_slope`, `slope_on_<covariate>` and `var_error`.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : str or list of str
        One column of long data, which need a `subject` and a numeric `time`; or a wide column for each occasion.
    times : list, optional
        The times of the wide columns, as numbers or as the columns that hold each subject's own. The default is 0, 1, 2
        and so on.
    degree : int
        The degree of the polynomial, from 0 to 3.
    covariates : list of str
        Person-level columns that predict every term.
    equal_errors : bool
        If False, each wide column has an error variance of its own.
    family : str or Family
        The distribution of a long column.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, which has not been fitted yet.

    Examples
    --------
    >>> model = ps.templates.growth(ps.Data(ps.datasets.load("growth")), ["x1", "x2", "x3", "x4", "x5"])
    >>> model.fit().params[["mean_intercept", "mean_slope", "var_slope"]].round(2).to_dict()
    {'mean_intercept': 9.93, 'mean_slope': 1.81, 'var_slope': 0.26}
    """
    checked_data(data, "growth")
    choice(equal_errors, "equal_errors", True, False)
    columns, covariates = names_of(observed, "observed"), names_of(covariates, "covariates")
    family = family if isinstance(family, Family) else Family(family)
    if count(degree, "degree", least=0) >= len(_FACTORS):
        raise SpecificationError(f"`degree` is at most {len(_FACTORS) - 1}, not {degree}.")
    factors, long = list(_FACTORS[: degree + 1]), len(columns) == 1
    if long and (times is not None or not equal_errors or (data is not None and None in (data.subject, data.time))):
        raise SpecificationError(
            "One column is long data, which need Data(..., subject=, time=), and take no `times` or `equal_errors`."
        )
    if long and data is not None and covariates:
        _check_steady(data, covariates)
    if long:
        when: list[Any] = ["time" if data is None else data.time]
    else:
        when = list(range(len(columns))) if times is None else list(np.ravel(np.array(times, object)))
    timed = len(when) == len(columns) and all(isinstance(time, Real | str) for time in when)
    if not timed or not (long or family.name == "gaussian"):
        raise SpecificationError(
            f"Wide data need a number or a column in `times` for each of {len(columns)} columns, and take no `family`."
        )
    labels = [
        [f"var_{a}" if a == b else "cov_" + "_".join(sorted((a, b), key=factors.index)) for b in factors]
        for a in factors
    ]
    lower = np.where(np.eye(len(factors)), 0, -np.inf)
    means = [0 if factor == "intercept" and family._is_ordinal else f"mean_{factor}" for factor in factors]
    parts: list[Any] = [
        Matrix("C" if long else "Lambda", [_powers(t, len(factors)) for t in when], rows=columns, cols=factors),
        Matrix("P0" if long else "Psi", labels, kind="symm", lower=lower, rows=factors, cols=factors),
        Matrix("x0" if long and not covariates else "alpha", means, rows=factors),
    ]
    if family.name == "gaussian":
        errors = ["var_error" if equal_errors else f"var_{word(c)}" for c in columns]
        parts.append(Matrix("R" if long else "Theta", errors, kind="diag", lower=0))
    if covariates:
        effects = [[f"{factor}_on_{word(c)}" for c in covariates] for factor in factors]
        parts.append(Matrix("Gamma", effects, rows=factors, cols=covariates))
        parts.append(Matrix("z" if long else "u", list(map(column_cell, covariates)), rows=covariates))
        if long:
            parts.append(Algebra("x0", "alpha + Gamma @ z"))
    if long:
        parts += [Matrix(role, kind="zero", shape=(len(factors),) * 2) for role in "AQ"]
        parts.append(ContinuousStateSpace(columns, origin="first", families={columns[0]: family}))
    else:
        parts.append(LISREL(columns))
    return Model(name, parts, [] if data is None else data)
