"""Vector autoregressions and dynamic factor models, which are written out as model text."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

from pysem.data.source import Data
from pysem.errors import SpecificationError, suggest
from pysem.model import Model
from pysem.runtime.arguments import count
from pysem.spec.families import Family
from pysem.syntax.outline import Defaults
from pysem.syntax.text import text_tree
from pysem.templates._arguments import checked_data, choice, names_of, quoted_names


def _measured(factors: Any, observed: Sequence[str], argument: str) -> dict[str, list[str]]:
    """Each process with its indicators. A column that measures none is its own."""
    if not isinstance(factors, Mapping):
        raise SpecificationError(
            f'`{argument}` gives each factor its indicators, as in {{"mood": ["y1", "y2", "y3"]}}.'
        )
    found = {
        quoted_names(name, argument)[0]: quoted_names(indicators, argument) for name, indicators in factors.items()
    }
    if unknown := [name for indicators in found.values() for name in indicators if name not in observed]:
        name = unknown[0]
        raise SpecificationError(f"`{argument}` has {name}, which is not in `observed`.{suggest(name, observed)}")
    return found | {name: [] for name in observed if not any(name in indicators for indicators in found.values())}


def _lines(processes: dict[str, list[str]], ar: int, ma: int, inputs: Sequence[str]) -> list[str]:
    lags = [
        f"{kind}({name}, {k + 1})" for kind, n in (("lag", ar), ("noise", ma)) for k in range(n) for name in processes
    ]
    drivers = " + ".join([*lags, *quoted_names(inputs, "inputs")])
    lines = [f"{name} =~ {' + '.join(indicators)}" for name, indicators in processes.items() if indicators]
    return lines + [f"{name} ~ {drivers}" if drivers else f"{name} ~~ {name}" for name in processes]


def varma(
    data: Data | None,
    observed: Sequence[str],
    *,
    ar: int = 1,
    ma: int = 0,
    latent: Mapping[str, Sequence[str]] | None = None,
    contemporaneous: Sequence[tuple[str, str]] = (),
    innovations: str | None = None,
    inputs: Sequence[str] = (),
    means: bool = True,
    name: str = "varma",
) -> Model:
    """Build a vector ARMA model of observed columns or of factors, from a stationary start.

    The labels are as in model text: `y~lag(x,2)`, `y~noise(y)` for a moving average, `y~~x`, and `y~1` for a mean.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : list of str
        The columns that are modelled.
    ar : int
        The order of the autoregression.
    ma : int
        The order of the moving average.
    latent : mapping, optional
        Factors with their indicators, the first of which has a loading of 1. A factor with one indicator is a column
        with measurement error.
    contemporaneous : list of pairs
        The effects (from, to) within an occasion, which make the model a unified SEM.
    innovations : str, optional
        Whether their covariance is "full" or "diag". By default it is full, but diagonal in a unified SEM.
    inputs : list of str
        Columns that drive every process.
    means : bool
        Whether the columns' means are estimated. Otherwise they are 0.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, which has not been fitted yet.

    Examples
    --------
    >>> lake = ps.Data(ps.datasets.load("lake_huron"), time="year")
    >>> ps.templates.varma(lake, ["level"], ar=1, ma=1).fit().params.round(2).to_dict()
    {'level~lag(level)': 0.74, 'level~noise(level)': 0.32, 'level~~level': 0.47, 'level~1': 579.06}
    """
    checked_data(data, "varma")
    choice(innovations, "innovations", None, "full", "diag")
    choice(means, "means", True, False)
    columns = quoted_names(observed, "observed")
    processes = _measured({} if latent is None else latent, columns, "latent")
    if not count(ar, "ar", least=0) + count(ma, "ma", least=0):
        raise SpecificationError("`ar` or `ma` must be at least 1.")
    lines = _lines(processes, ar, ma, inputs) + [f"{column} ~ 0" for column in columns if not means]
    for pair in (quoted_names(pair, "contemporaneous") for pair in contemporaneous):
        if len(pair) != 2 or not set(pair) <= set(processes):
            raise SpecificationError(f"`contemporaneous` lists pairs (from, to) among {', '.join(processes)}.")
        lines.append(f"{pair[1]} ~ {pair[0]}")
    if innovations == "full" or (innovations is None and not contemporaneous):
        lines += [f"{a} ~~ {b}" for a, b in combinations(processes, 2)]
    return Model._of(
        text_tree(name, "\n".join(lines), data, Defaults(covariances=False), inputs=names_of(inputs, "inputs"))
    )


def dynamic_factor(
    data: Data | None,
    observed: Sequence[str],
    *,
    factors: int | Mapping[str, Sequence[str]] = 1,
    lags: int = 1,
    error_lags: int = 0,
    inputs: Sequence[str] = (),
    means: bool = True,
    families: Mapping[str, str | Family] | None = None,
    name: str = "dynamic_factor",
) -> Model:
    """Build a model of factors that follow a vector autoregression, with noises of variance 1.

    The labels are as in model text.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : list of str
        The indicators.
    factors : int or mapping
        A mapping from the factors to their indicators, in which case the factors' noises correlate. Or a number, for
        `factor1` and so on, with independent noises, of which the k-th has no loading on the first k - 1 columns.
    lags : int
        The order of the factors' autoregression.
    error_lags : int
        The order of an autoregression in each column's error, which is then the state `<column>_error`.
    inputs : list of str
        Columns that drive every factor.
    means : bool
        Whether the columns' means are estimated. Otherwise they are 0.
    families : mapping, optional
        A `Family`, or its name, for each column that is not Gaussian, as in `StateSpace`.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, which has not been fitted yet.

    Examples
    --------
    >>> person = ps.Data(diary[diary["id"] == 1], time="day", step="1D")
    >>> model = ps.templates.dynamic_factor(person, ["cheerful", "relaxed", "content"])
    >>> [label for label in model.start.index if "factor1" in label]
    ['factor1~lag(factor1)', 'factor1=~cheerful', 'factor1=~relaxed', 'factor1=~content']
    """
    checked_data(data, "dynamic_factor")
    choice(means, "means", True, False)
    columns, names = quoted_names(observed, "observed"), names_of(observed, "observed")
    if not isinstance(factors, Mapping) and count(factors, "factors") > len(columns):
        raise SpecificationError(f"{len(columns)} columns cannot measure {factors} factors.")
    given = factors if isinstance(factors, Mapping) else {f"factor{k + 1}": names[k:] for k in range(factors)}
    processes = _measured(given, columns, "factors")
    if idle := [column for column, indicators in processes.items() if not indicators]:
        raise SpecificationError(f"{idle[0]} measures no factor. Give it one in `factors`, or leave it out.")
    lines = _lines(processes, count(lags, "lags"), 0, inputs) + [f"{column} ~ 0" for column in columns if not means]
    lines += [f"{a} ~~ {b}" for a, b in combinations(processes, 2) if isinstance(factors, Mapping)]
    for column in columns if count(error_lags, "error_lags", least=0) else ():
        error = f"{column[:-1]}_error`"
        lines += _lines({error: [f"1*{column}"]}, error_lags, 0, ())
        lines += [f"{error} ~~ NA*{error}", f"{column} ~~ 0*{column}"]
    defaults = Defaults(std_lv=True, covariances=False)
    return Model._of(
        text_tree(name, "\n".join(lines), data, defaults, inputs=names_of(inputs, "inputs"), families=families)
    )
