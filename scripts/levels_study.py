"""Recover a person-level outcome's regression on random means and lags: in one step, and in the usual two.

The panels are simulated here, without pysem: 100 people by 50 occasions, a fifth of them missed.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats

import pysem as ps

PEOPLE, OCCASIONS = 100, 50
TRUTH = pd.Series({"on_mean": 0.5, "on_lag": 2.0, "lag": 0.3, "lag_variance": 0.15**2, "mean_variance": 1.0})
TEXT = """
    level: within
      y ~ phi*lag(y)
    level: between
      phi ~ lag*1; phi ~~ lag_variance*phi; y ~~ mean_variance*y + phi
      z ~ on_mean*y + on_lag*phi
"""


def panel(rng: np.random.Generator) -> pd.DataFrame:
    mean = rng.normal(3, TRUTH.mean_variance**0.5, PEOPLE)
    lag = rng.normal(TRUTH.lag, TRUTH.lag_variance**0.5, PEOPLE)
    z = TRUTH.on_mean * mean + TRUTH.on_lag * lag + rng.normal(0, 0.5, PEOPLE)
    y = rng.normal(size=(PEOPLE, OCCASIONS + 100))
    for t in range(1, y.shape[1]):
        y[:, t] += lag * y[:, t - 1]
    i, t = np.divmod(np.arange(PEOPLE * OCCASIONS), OCCASIONS)
    return pd.DataFrame({"id": i, "y": np.where(rng.random(len(i)) < 0.2, np.nan, mean[i] + y[i, t + 100]), "z": z[i]})


def two_steps(frame: pd.DataFrame) -> pd.DataFrame:
    """Each person's mean and least-squares lag, which are then taken for data."""
    people = frame.groupby("id")
    lags = np.array([own.y.cov(own.y.shift()) / own.y.shift()[own.y.notna()].var() for _, own in people])
    X, z = np.column_stack([people.y.mean(), lags, np.ones(PEOPLE)]), people.z.first()
    slopes, squares = np.linalg.lstsq(X, z)[:2]
    errors = np.sqrt([*np.diag(np.linalg.inv(X.T @ X))[:2] * squares / (PEOPLE - 3), lags.var(ddof=1) / PEOPLE])
    means, variances = np.array([*slopes[:2], lags.mean()]), X[:, [1, 0]].var(axis=0, ddof=1)
    found = {"estimate": [*means, *variances]}
    for name, share in (("lower", 0.025), ("upper", 0.975)):
        limits = variances * (PEOPLE - 1) / stats.chi2.isf(share, PEOPLE - 1)
        found[name] = [*means + stats.t.ppf(share, PEOPLE - 3) * errors, *limits]
    return pd.DataFrame(found, TRUTH.index)


def replication(seed: int, sample: bool) -> pd.DataFrame:
    frame = panel(np.random.default_rng(seed))
    model = ps.Model.from_syntax(TEXT, frame, subject="id")
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(progress=False)
        found = {"fit()": fit.estimates().assign(converged=fit.converged), "two steps": two_steps(frame)}
        if sample:
            found["sample()"] = model.sample(
                chains=2, draws=300, warmup=200, seed=seed, n_jobs=1, progress=False
            ).estimates()
    return pd.concat({name: table.loc[TRUTH.index].assign(truth=TRUTH) for name, table in found.items()})


def summary(rows: pd.DataFrame) -> dict[str, Any]:
    errors = rows.estimate - rows.truth
    return {
        "truth": rows.truth.iloc[0],
        "bias": errors.mean(),
        "its error": errors.sem(),
        "median bias": errors.median(),
        "rmse": np.sqrt((errors**2).mean()),
        "coverage": ((rows.lower <= rows.truth) & (rows.truth <= rows.upper)).mean(),
        "converged": rows.converged.mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--sample", action="store_true", help="also take the posterior's medians and intervals")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    found = Parallel(options.jobs)(delayed(replication)(seed, options.sample) for seed in range(options.replications))
    rows = {key: summary(own) for key, own in pd.concat(found).groupby(level=[1, 0])}
    print(pd.DataFrame(rows).T.astype(float).round(4).to_string())


if __name__ == "__main__":
    main()
