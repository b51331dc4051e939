"""The population of random effects on the natural scale, at predictors of zero and before any cut."""

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

from pysem.multilevel.population import NormalPopulation

_NODES, _TERMS = 120, 60


def natural_index(population: NormalPopulation) -> pd.MultiIndex:
    """The rows of `natural_moments`."""
    labels = population.labels
    rows = [(quantity, label) for quantity in ("mean", "sd") for label in labels]
    rows += [("cor", f"{labels[i]}, {labels[j]}") for _, i, j in population.cor]
    rows += [(f"effect of {c}", labels[j]) for c, j in zip(population.predictors, population.beta[:, 1], strict=True)]
    return pd.MultiIndex.from_tuples(rows, names=["quantity", "label"])


@np.errstate(all="ignore")
def natural_moments(population: NormalPopulation, thetas: np.ndarray) -> np.ndarray:
    """For each row of `thetas`: the means, the sds, the correlations, and the means' derivatives in the predictors.

    With each effect expanded as the sum of a_n He_n(z) / sqrt(n!), a covariance is the sum of a_n b_n cor^n (Mehler).
    """
    x, w = roots_hermitenorm(_NODES)
    w, basis = w / w.sum(), [np.ones(_NODES), x]
    for n in range(1, _TERMS):
        basis.append((x * basis[n] - np.sqrt(n) * basis[n - 1]) / np.sqrt(n + 1))
    out = []
    for chunk in np.array_split(thetas, 1 + len(thetas) // 200):
        raw = np.array([population.linked(population.full(theta)) for theta in chunk])
        eta = raw[:, None, population.median] + x[:, None] * raw[:, None, population.sd]
        values = population.natural(eta)
        mean = w @ values
        deviations = np.where(raw[:, None, population.sd] == 0, 0.0, values - mean[:, None])
        sd, (positions, i, j) = np.sqrt(w @ deviations**2), population.cor.T
        terms = (np.array(basis[1:]) * w) @ deviations / sd[:, None]
        cor = (terms[..., i] * terms[..., j] * raw[:, None, positions] ** np.arange(1, _TERMS + 1)[:, None]).sum(axis=1)
        slopes = (w @ population.slopes(eta))[:, population.beta[:, 1]] * raw[:, population.beta[:, 0]]
        out.append(np.hstack([mean, sd, cor, slopes]))
    return np.vstack(out)
