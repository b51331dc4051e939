"""The hierarchical latent vector autoregression of Lodewyckx, Tuerlinckx, Kuppens, Allen and Sheeber (2011)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysem.data.source import Data
from pysem.model import Model
from pysem.runtime.arguments import count
from pysem.spec.expectations import StateSpace
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.parts import checked_number
from pysem.templates._arguments import checked_data, choice, names_of


def _covariance(name: str, stem: str, kind: str | None, size: int, full_size: int) -> Matrix:
    cells, lower = np.zeros((full_size, full_size), object), np.full((full_size, full_size), None)
    for i in range(size if kind else 0):
        cells[i, i], lower[i, i] = f"{stem}_var{i + 1}", 0
        for j in range(i if kind == "full" else 0):
            cells[i, j] = cells[j, i] = f"{stem}_cov{j + 1}_{i + 1}"
    return Matrix(name, cells, kind="symm", lower=lower)


def _effects(stem: str, size: int, columns: Sequence[str]) -> np.ndarray:
    suffixes = [f"_{k + 1}" if len(columns) > 1 else "" for k in range(len(columns))]
    labels = [[f"{stem}{i + 1}{suffix}" for suffix in suffixes] for i in range(size)]
    return np.array(labels, object).reshape(size, len(columns))


def hierarchical_var(
    data: Data | None,
    observed: Sequence[str],
    *,
    lags: int = 1,
    inputs: Sequence[str] = (),
    covariates: Sequence[str] = (),
    errors: str | None = "diag",
    innovations: str = "diag",
    correlated: bool = False,
    predictors: Mapping[str, Sequence[str]] | None = None,
    initial_variance: float | None = None,
    stationary: bool = True,
    priors: str = "default",
    name: str = "hierarchical_var",
) -> Model:
    """Build a hierarchical latent vector autoregression, in which each column is a mean, a process and an error.

        y[t] = mu + x[t] + gamma covariates[t] + error
        x[t] = phi1 x[t-1] + ... + phiL x[t-L] + delta inputs[t] + innovation

    `mu`, `phi`, `delta` and `gamma` vary over subjects. `phi2_13` is the effect of the third process, two steps back,
    on the first. The variances, such as `error_var1` and `innovation_var1`, are common to all subjects.

    Parameters
    ----------
    data : Data or None
        The data. With None, the model is built without any.
    observed : list of str
        The columns, each of which has a process of its own.
    lags : int
        The order of the autoregression.
    inputs : list of str
        Columns that drive the processes, so that their effects carry over.
    covariates : list of str
        Columns that act on the observations of their own row alone.
    errors : str or None
        Whether the errors' covariance is "diag" or "full". With None there are no errors.
    innovations : str
        Whether the innovations' covariance is "diag" or "full".
    correlated : bool
        Whether the random effects correlate.
    predictors : mapping, optional
        The person-level columns that predict each label, as in `RandomEffects`.
    initial_variance : float, optional
        The variance of every state at the first row. By default the start is stationary.
    stationary : bool
        Whether every subject's dynamics must be stable, as in `RandomEffects`.
    priors : str
        Either "default", or "paper" for normal(0, 1000) and scaled_inv_chi2(1, 1), which inflates small variances.
    name : str
        The name of the model.

    Returns
    -------
    Model
        The model, to be sampled or fitted.

    Examples
    --------
    >>> list(ps.templates.hierarchical_var(days, ["stress"]).start.index)
    ['phi1_11', 'innovation_var1', 'error_var1', 'mu1', 'sd_mu1', 'sd_phi1_11']
    """
    choice(errors, "errors", "diag", "full", None)
    choice(innovations, "innovations", "diag", "full")
    choice(priors, "priors", "default", "paper")
    checked_data(data, "hierarchical_var")
    expectation = StateSpace(observed, origin=None if initial_variance is None else "first")
    inputs, covariates = names_of(inputs, "inputs"), names_of(covariates, "covariates")
    p, lags = len(expectation.observed), count(lags, "lags")
    n, between = p * lags, "_" if p > 9 else ""
    A = np.eye(n, k=-p).astype(object)
    A[:p] = [[f"phi{lag + 1}_{i + 1}{between}{j + 1}" for lag in range(lags) for j in range(p)] for i in range(p)]
    states = [
        f"{column}_lag{lag}" if lag else f"{column}_state" for lag in range(lags) for column in expectation.observed
    ]
    means = [f"mu{i + 1}" for i in range(p)]
    delta, gamma = _effects("delta", p, inputs), _effects("gamma", p, covariates)
    Q, R = _covariance("Q", "innovation", innovations, p, n), _covariance("R", "error", errors, p, p)
    C = Matrix("C", np.eye(p, n), cols=states)
    parts: list[Any] = [Matrix("A", A), C, Q, R, Matrix("intercept", means), expectation]
    if columns := inputs + covariates:
        B, D = np.zeros((n, len(columns)), object), np.zeros((p, len(columns)), object)
        B[:p, : len(inputs)], D[:, len(inputs) :] = delta, gamma
        parts.append(Matrix("u", labels=[f"data.{column}" for column in columns]))
        if inputs:
            parts.append(Matrix("B", B))
        if covariates:
            parts.append(Matrix("D", D))
    if initial_variance is not None:
        parts.append(Matrix("P0", checked_number(initial_variance, "`initial_variance`"), kind="diag", shape=n))
    labels = [*means, *A[:p].flat, *delta.flat, *gamma.flat]
    parts.append(RandomEffects(labels, correlated=correlated, predictors=predictors, stationary=stationary))
    if priors == "paper":
        variances = [label for matrix in (Q, R) for label in np.diag(matrix.labels) if label]
        parts += [Prior(label, "normal(0, 1000)") for label in labels]
        variances += [f"sd_{label} ** 2" for label in labels]
        parts += [Prior(target, "scaled_inv_chi2(1, 1)") for target in variances]
    return Model(name, *parts, *([] if data is None else [data]))
