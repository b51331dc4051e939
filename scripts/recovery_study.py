"""Recover a population by marginal maximum likelihood: 100 subjects by 50 irregular rows, in continuous time, with
random drift, diffusion and mean. Exits with an error if the 95% intervals of a population sd cover too seldom.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysem as ps

TRUTH = pd.Series(
    {"drift": -0.6, "diffusion": 1, "error": 0.2, "mean": 3, "sd_drift": 0.4, "sd_diffusion": 0.4, "sd_mean": 1}
)


def replication(seed: int) -> tuple[pd.DataFrame, float]:
    """The estimates with their Wald intervals, and the fit's CPU seconds."""
    model = ps.Model(
        "recovery",
        ps.Matrix("A", "drift", upper=0),
        ps.Matrix("Q", "diffusion"),
        ps.Matrix("C", 1),
        ps.Matrix("R", "error", lower=0),
        ps.Matrix("intercept", "mean"),
        ps.ContinuousStateSpace(["y"]),
        ps.RandomEffects(["drift", "diffusion", "mean"]),
    )
    rng = np.random.default_rng(seed)
    frame = model.simulate(times=rng.uniform(0.2, 1.8, (100, 50)).cumsum(axis=1), params=TRUTH, seed=rng)
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ps.PysemWarning)
        fit = model.update(ps.Data(frame, subject="id", time="time")).fit()
    seconds, table = time.process_time() - began, fit.confint(method="wald")
    covers = (table["lower"] <= TRUTH) & (table["upper"] >= TRUTH)  # a missing interval does not
    return table.assign(se=fit.se(), covers=covers, warned=bool(caught)), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=200, help="replications")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tables, seconds = zip(*Parallel(options.jobs)(map(delayed(replication), range(options.n))), strict=True)
    by_label = pd.concat(tables).groupby(level=0, sort=False)
    result = by_label.agg(
        mean=("estimate", "mean"), sd=("estimate", "std"), se=("se", "mean"), coverage=("covers", "mean")
    )
    print(result.assign(truth=TRUTH).round(3))
    error = np.sqrt(0.95 * 0.05 / options.n)
    print(f"Monte Carlo error of a coverage: {error:.3f}. Fits that warned: {by_label['warned'].sum().iloc[0]}.")
    print(f"CPU seconds for a fit: median {np.median(seconds):.1f}, longest {max(seconds):.1f}.")
    if result.filter(like="sd_", axis=0)["coverage"].min() < 0.95 - 3 * error:
        raise SystemExit("The coverage is too low.")


if __name__ == "__main__":
    main()
