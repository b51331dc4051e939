"""How often 95% profile intervals cover the true value, in a discrete- and a continuous-time model.

Each has 20 subjects by 25 rows, one latent process with three indicators, and 10% of cells missing. Exits with 1 if
any coverage is more than three Monte Carlo standard errors from 95%. A replication with no interval counts as a miss.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysem as ps

COLUMNS = ["y1", "y2", "y3"]


def truth(continuous: bool) -> dict[str, float]:
    return {"a": -0.6 if continuous else 0.5, "l2": 0.8, "l3": 1.2, "q": 1.0, "r1": 0.5, "r2": 0.4, "r3": 0.6}


def replication(continuous: bool, seed: int) -> pd.Series:
    rng = np.random.default_rng([seed, continuous])
    model = ps.Model(
        "process",
        ps.Matrix("A", "a"),
        ps.Matrix("C", [1, "l2", "l3"]),
        ps.Matrix("Q", "q", lower=0),
        ps.Matrix("R", ["r1", "r2", "r3"], kind="diag", lower=0),
        ps.Algebra("variance", "lyapunov_continuous(A, Q)" if continuous else "lyapunov(A, Q)"),
        (ps.ContinuousStateSpace if continuous else ps.StateSpace)(COLUMNS),
    )
    times = (rng.exponential(1.0, (20, 25)) if continuous else np.ones((20, 25))).cumsum(axis=1)
    true = truth(continuous)
    frame = model.simulate(times=times, params=true, seed=rng)
    frame[COLUMNS] = frame[COLUMNS].mask(rng.random((len(frame), 3)) < 0.1)
    true["variance"] = model.dynamics(true).stationary_cov.iloc[0, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.PysemWarning)
        table = model.update(ps.Data(frame, subject="id", time="time")).fit().confint(*true)
    return (table.lower <= pd.Series(true)) & (pd.Series(true) <= table.upper)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    coverage = {}
    for name, continuous in (("discrete", False), ("continuous", True)):
        tasks = (delayed(replication)(continuous, seed) for seed in range(args.replications))
        coverage[name] = pd.DataFrame(Parallel(args.jobs)(tasks)).mean()
    table, error = pd.DataFrame(coverage).T, np.sqrt(0.95 * 0.05 / args.replications)
    print((100 * table).round(1).to_string())
    print(f"Per cent of {args.replications} replications; the Monte Carlo standard error is {100 * error:.1f}.")
    return int((np.abs(table - 0.95) > 3 * error).any(axis=None))


if __name__ == "__main__":
    raise SystemExit(main())
