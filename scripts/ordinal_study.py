"""Bias and coverage of ordered autoregressions with random means and lags, for 100 people by 50 occasions.

Every kind cuts the same normal variables, and "continuous" fits them uncut, which shows what is due to the sample.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysem as ps

THRESHOLDS = {"binary": [0.3], "five-point": [-1.5, -0.5, 0.5, 1.6]}
TRUTH = {"y~lag(y)": 0.4, "sd_y~1": 0.8, "sd_y~lag(y)": 0.15}


def diary(kind: str, seed: int) -> pd.DataFrame:
    """Drawn without pysem."""
    rng, x = np.random.default_rng(seed), np.zeros((100, 80))
    phi, means = rng.normal(TRUTH["y~lag(y)"], TRUTH["sd_y~lag(y)"], 100), rng.normal(0, TRUTH["sd_y~1"], (100, 1))
    for t in range(1, 80):
        x[:, t] = phi * x[:, t - 1] + rng.normal(size=100)
    y = (x[:, 30:] + means).ravel()
    y = np.digitize(y, THRESHOLDS[kind]) if kind in THRESHOLDS else y
    return pd.DataFrame({"id": np.repeat(range(100), 50), "y": y})


def model(table: pd.DataFrame) -> ps.Model:
    ordered = ["y"] if table["y"].dtype.kind == "i" else []
    return ps.Model.from_syntax("y ~ lag(y)", table, subject="id", ordered=ordered, random=["means", "lags"])


def replication(kind: str, seed: int) -> pd.DataFrame:
    truth = pd.Series(TRUTH | {f"y|t{k}": x for k, x in enumerate(THRESHOLDS.get(kind, []), 1)})
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ps.PysemWarning):
        fit = model(diary(kind, seed)).fit(progress=False)
    found = fit.estimates().loc[truth.index]
    covered = (found.lower < truth) & (truth < found.upper)
    columns = {"error": found.estimate - truth, "se": found.se, "coverage": covered, "converged": fit.converged}
    return pd.DataFrame(columns | {"seconds": time.process_time() - began})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*THRESHOLDS, "continuous"])
    parser.add_argument("-n", type=int, default=100, help="replications")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    for kind in options.kinds:
        runs = pd.concat(Parallel(options.jobs)(delayed(replication)(kind, seed) for seed in range(options.n)))
        means, sd = runs.groupby(level=0).mean(), runs.groupby(level=0).error.std()
        print(
            kind,
            means.assign(bias_in_se=means.error / means.se, se_over_sd=means.se / sd).round(3).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
