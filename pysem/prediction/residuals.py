"""Tests that standardised innovations are white and normal."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from pysem.errors import SpecificationError


def _ljung_box(z: np.ndarray, series: np.ndarray, lags: int | None) -> tuple[int, float, float]:
    from statsmodels.tsa.stattools import q_stat  # slow to import

    n, longest = len(z), int(np.bincount(series).max())
    lags = min(longest - 1, lags or min(10, max(n // 5, 1)))
    if lags < 1:
        return 0, np.nan, np.nan
    z, correlations = z - z.mean(), []
    for lag in range(1, lags + 1):
        paired = series[lag:] == series[:-lag]
        # q_stat expects n - lag pairs; pairs across subjects do not count, so rescale to the variance that it assumes.
        correlations.append(z[lag:][paired] @ z[:-lag][paired] / (z @ z) * np.sqrt((n - lag) / paired.sum()))
    statistic, p = q_stat(np.array(correlations), n)
    return lags, statistic[-1], p[-1]


def residual_checks(columns: Mapping[str, Sequence[np.ndarray]], lags: int | None) -> pd.DataFrame:
    """A row per column, from its innovations in time order and the series that each belongs to."""
    from statsmodels.stats.stattools import jarque_bera

    if lags is not None and not (isinstance(lags, Integral) and lags > 0):
        raise SpecificationError(f"`lags` must be a positive whole number, not {lags!r}.")
    rows = {}
    for name, (z, series) in columns.items():
        z, series = z[~np.isnan(z)], series[~np.isnan(z)]
        tests = (*_ljung_box(z, series, lags), *jarque_bera(z)) if len(z) > 3 else (0, *[np.nan] * 6)
        rows[name] = (len(z), *tests)
    names = ["n", "lags", "ljung_box", "ljung_box_p", "jarque_bera", "jarque_bera_p", "skew", "kurtosis"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=names)
