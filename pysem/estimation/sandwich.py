"""The sandwich covariance, which does not rest on normality."""

import numpy as np

from pysem.errors import warn
from pysem.protocols import Objective

_FEW_CLUSTERS = 30


def sandwich(
    objective: Objective, theta: np.ndarray, root: np.ndarray, factors: np.ndarray | None = None
) -> np.ndarray:
    """root' (the sum of the clusters' squared scores, times any `factors`) root. A cluster is a subject, or a row."""
    scores = objective.unit_scores(theta) / -2
    warn_of_few(len(scores), len(theta))
    whitened = scores @ root
    return (whitened.T if factors is None else factors * whitened.T) @ whitened


def warn_of_few(n_units: int, n_params: int) -> None:
    if n_units < max(_FEW_CLUSTERS, n_params + 1):
        warn(
            f"The robust (sandwich) standard errors rest on only {n_units} independent units for {n_params} "
            'parameters, so they are likely to be too small. Consider bootstrap(method="parametric").'
        )
