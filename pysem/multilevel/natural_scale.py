"""The population of random effects on the natural scale, at predictors of zero and before any cut."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

from pysem.multilevel.population import NormalPopulation
from pysem.protocols import Population

_NODES, _TERMS = 120, 60


def _pairs(population: Any) -> np.ndarray:
    """(n_pair, 2) the effects that may be correlated."""
    if isinstance(population, NormalPopulation):
        return population.cor[:, 1:]
    return np.argwhere(np.triu(population.covariance(population.table.inside(population.table.probes[0]))[1] != 0, 1))


def _slopes(population: Any) -> np.ndarray:
    """(n_slope, 2) the positions of plain predictors' slopes, and their effects."""
    return population.beta if isinstance(population, NormalPopulation) else np.zeros((0, 2), int)


def natural_index(population: Population) -> pd.MultiIndex:
    """The rows of `natural_moments`."""
    labels = population.labels
    rows = [(quantity, label) for quantity in ("mean", "sd") for label in labels]
    rows += [("cor", f"{labels[i]}, {labels[j]}") for i, j in _pairs(population)]
    rows += [
        (f"effect of {c}", labels[j]) for c, j in zip(population.predictors, _slopes(population)[:, 1], strict=False)
    ]
    return pd.MultiIndex.from_tuples(rows, names=["quantity", "label"])


@np.errstate(all="ignore")
def natural_moments(population: Population, thetas: np.ndarray) -> np.ndarray:
    """For each row of `thetas`: the means, the sds, the correlations, and the means' derivatives in the predictors.

    With each effect expanded as the sum of a_n He_n(z) / sqrt(n!), a covariance is the sum of a_n b_n cor^n (Mehler).
    """
    x, w = roots_hermitenorm(_NODES)
    w, basis = w / w.sum(), [np.ones(_NODES), x]
    for n in range(1, _TERMS):
        basis.append((x * basis[n] - np.sqrt(n) * basis[n - 1]) / np.sqrt(n + 1))
    out, pairs = [], _pairs(population)
    for chunk in np.array_split(thetas, 1 + len(thetas) // 200):
        centres, covs = map(
            np.array, zip(*(population.covariance(population.full(theta)) for theta in chunk), strict=True)
        )
        spread, (i, j), (positions, effects) = (
            np.sqrt(np.diagonal(covs, axis1=1, axis2=2)),
            pairs.T,
            _slopes(population).T,
        )
        eta = centres[:, None] + x[:, None] * spread[:, None]
        values = population.natural(eta)
        mean = w @ values
        deviations = np.where(spread[:, None] == 0, 0.0, values - mean[:, None])
        sd, linked = np.sqrt(w @ deviations**2), covs[:, i, j] / (spread[:, i] * spread[:, j])
        terms = (np.array(basis[1:]) * w) @ deviations / sd[:, None]
        cor = (terms[..., i] * terms[..., j] * linked[:, None] ** np.arange(1, _TERMS + 1)[:, None]).sum(axis=1)
        slopes = (w @ population.slopes(eta))[:, effects] * np.array(list(map(population.full, chunk)))[:, positions]
        out.append(np.hstack([mean, sd, cor, slopes]))
    return np.vstack(out)
