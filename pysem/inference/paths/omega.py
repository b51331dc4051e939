"""McDonald's (1999) omega: the share of a sum score's variance that is due to its factor."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pysem.errors import SpecificationError
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.tables import averaged, check_stable
from pysem.inference.paths.uncertainty import Uncertainty
from pysem.protocols import MomentMatrices

Array = np.ndarray

_ORDERS = 60


def _hermite_series(level: PathLevel, thetas: Array, sds: Array) -> tuple[Array, Array]:
    """Each column's coefficients (n_draw, n_obs, order) in its standardised normal variable, and its variance."""
    series, variances, form = np.zeros((*sds.shape, _ORDERS)), sds**2, level.form
    assert isinstance(form, MomentMatrices)
    series[..., 0], (means, *values) = sds, level.values([form.mean, *map(form.values.get, form.cut)], thetas, None)  # type: ignore[list-item]
    for column, thresholds in zip(form.cut, values, strict=True):
        z, steps = (
            (thresholds[:, 0, :, 0] - means[:, 0, column]) / sds[:, [column]],
            np.diff(form.distributions[column].categories),
        )
        term, before = np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi), 0.0 * z
        for n in range(_ORDERS):
            series[:, column, n] = term @ steps / np.sqrt(n + 1)
            term, before = (z * term - np.sqrt(n) * before) / np.sqrt(n + 1), term
        variances[:, column] = ndtr(-np.maximum(z[:, :, None], z[:, None])) @ steps @ steps - (ndtr(-z) @ steps) ** 2
    return series, variances


def _of_categories(level: PathLevel, thetas: Array, signs: Array, weights: Array) -> Array:
    """Of the sum of the answers themselves (Green and Yang 2009). Their covariances are by Mehler's formula."""
    if not isinstance(level.form, MomentMatrices) or len(level.columns.columns) or level.structure.population.labels:
        raise SpecificationError(
            f"Model {level.model!r} has ordered columns, whose omega needs a plain factor model, with no covariates, "
            "lags or levels."
        )
    cov, std = level.values([level.form.cov], thetas, None)[0][:, 0], level.standardized(thetas, None)[1][:, 0]
    series, variances = _hermite_series(level, thetas, sds := np.sqrt(np.diagonal(cov, axis1=1, axis2=2)))
    columns, found = level.form.matrix_roles.observed.tolist(), []
    for own, weight in zip(signs, weights, strict=True):
        items = [columns.index(level.paths[number].target) for number in np.flatnonzero(own)]
        terms, loadings = (series * weight[:, None])[:, items], std[:, np.flatnonzero(own), None]
        cor = (cov / sds[:, :, None] / sds[:, None])[:, items][:, :, items] * (1 - np.eye(len(items)))
        common = ((terms * loadings ** np.arange(1, _ORDERS + 1)).sum(axis=1) ** 2).sum(axis=1)
        between = sum(np.einsum("di,dij,dj->d", terms[..., n], cor ** (n + 1), terms[..., n]) for n in range(_ORDERS))
        found.append(common / (between + variances[:, items].sum(axis=1)))
    return np.column_stack(found)


@np.errstate(all="ignore")
def omega(levels: list[PathLevel], uncertainty: Uncertainty, confidence: float) -> pd.DataFrame:
    """See Fit.omega."""
    tables = []
    for level in levels:
        columns = [level.variables[i] for i in level.form.matrix_roles.observed]
        loadings = [p for p in level.paths if "=~" in p.text and level.variables[p.target] in columns]
        counts = Counter(path.source for path in loadings)
        if not (factors := [factor for factor, count in counts.items() if count > 1]):
            continue
        check_stable(level, uncertainty)
        of_subjects, signs = bool(len(level.subjects)), np.zeros((len(factors), len(level.paths)))
        values = uncertainty.estimate(lambda t, eta, level=level: averaged(level.standardized(t, eta)[0]), of_subjects)  # type: ignore[misc]
        weights = np.zeros((len(factors), len(columns)))
        for number, path in enumerate(level.paths):
            if any(path is loading for loading in loadings) and path.source in factors:
                k, column = factors.index(path.source), columns.index(level.variables[path.target])
                signs[k, number] = weights[k, column] = np.sign(values[number])

        def shares(
            t: Array, eta: Array | None, level: PathLevel = level, parts: Any = (factors, signs, weights)
        ) -> Array:
            if level.form.cut:
                return _of_categories(level, t, *parts[1:])
            common = (level.standardized(t, eta)[0] @ parts[1].T) ** 2 * level.variances(t, eta)[..., parts[0]]
            return averaged(common / level.composite_variances(parts[2], t, eta))

        prefix = f"{level.model}." if sum(other.name == level.name for other in levels) > 1 else ""
        names = [prefix + level.variables[factor] + level.suffix for factor in factors]
        fewer = [row * (-1 if row.sum() < 0 else 1) < 0 for row in weights]
        reverse = [", ".join(np.array(columns)[flags]) for flags in fewer]
        table = uncertainty.table(shares, of_subjects, confidence).set_axis(pd.Index(names, name="factor"))
        tables.append(table.assign(items=np.count_nonzero(weights, axis=1), reversed=reverse))
    if not tables:
        raise SpecificationError(
            f"Model {levels[0].model!r} has no factor with two or more columns, so it has no omega."
        )
    return pd.concat(tables)
