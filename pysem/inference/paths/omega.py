"""McDonald's (1999) omega: the share of a sum score's variance that is due to its factor."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from pysem.errors import SpecificationError
from pysem.inference.paths.level import PathLevel
from pysem.inference.paths.tables import averaged, check_stable
from pysem.inference.paths.uncertainty import Uncertainty

Array = np.ndarray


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
