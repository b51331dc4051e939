"""Sample the reference case hierarchical_var beside JAGS: accuracy, mixing, and effective draws for each CPU second.

Needs R with rjags. With --paper, time instead a run of the size of that in Lodewyckx et al. (2011).
"""

import argparse
import json
import os
import resource
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import reference


def jags_speed(data: Path, draws: int) -> float:
    from pysem.bayes.posterior.diagnostics import diagnostics

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            ["Rscript", Path(__file__).with_name("time_jags.R"), data, str(draws), f"{folder}/draws.csv"], check=True
        )
        table = pd.read_csv(f"{folder}/draws.csv")
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    ess = min(diagnostics(table[column].to_numpy().reshape(2, -1))[0] for column in table)
    print(
        f"JAGS: 2 x {draws} draws in {seconds:.0f} CPU s; smallest bulk ESS {ess:.0f}, or {ess / seconds:.2f} a second"
    )
    return ess / seconds


def own_speed(folder: Path, draws: int) -> float:
    import pysem as ps

    data = ps.Data(folder / "data.csv", subject="id", time="time")
    model = ps.templates.hierarchical_var(
        data, ["y1", "y2"], lags=2, inputs=["z_lag1"], initial_variance=30, stationary=False, priors="paper"
    )
    posterior = model.sample("gibbs", chains=2, draws=draws, warmup=400, seed=1, n_jobs=1, progress=False)
    seconds, table = time.process_time(), posterior.summary()
    expected, z = json.loads((folder / "expected.json").read_text())["long_run"]["posterior"], []
    for label, ess in table["ess_bulk"].items():
        spread = label.startswith("sd_")
        peer = expected[f"var[{label[3:]}]" if spread else label if "_var" in label else f"mean[{label}]"]
        values = posterior.eval(label) ** (2 if spread else 1)
        z.append(abs(values.mean() - peer["mean"]) / np.hypot(peer["mcse_mean"], values.std() / np.sqrt(ess)))
    ess = table["ess_bulk"].min()
    print(
        f"pysem: 2 x {draws} draws in {seconds:.0f} CPU s; smallest bulk ESS {ess:.0f}, or {ess / seconds:.2f} a second"
    )
    print(f"That ESS is {ess / 2 / draws:.1%} of the draws. All {len(z)} means are within {max(z):.2f} joint MCSE.")
    if max(z) > 4 or ess < 0.1 * draws:
        raise SystemExit("The posterior does not match the reference, or mixes too slowly.")
    return ess / seconds


def paper_run(folder: Path) -> None:
    import pysem as ps

    began, data = time.perf_counter(), ps.Data(folder / "data.csv", subject="id", time="time")
    model = ps.templates.hierarchical_var(
        data, ["y1", "y2"], lags=5, inputs=["z_lag1"], initial_variance=30, priors="paper"
    )
    table = model.sample("gibbs", chains=3, draws=5000, warmup=1000, seed=1, n_jobs=1, progress=False).summary()
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"5 lags, 3 chains of 6000 on one core: {seconds:.0f} s, {peak:.0f} MB, smallest bulk ESS "
        f"{table['ess_bulk'].min():.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    reference.add_argument(parser)
    parser.add_argument("--draws", type=int, default=10_000, help="for each of pysem's two chains")
    parser.add_argument("--jags-draws", type=int, default=3000, help="for each of JAGS's two chains; 0 leaves JAGS out")
    parser.add_argument("--cold", action="store_true", help="count the compilation that follows an install")
    parser.add_argument("--paper", action="store_true")
    options = parser.parse_args()
    folder = options.reference / "bayes" / "hierarchical_var"
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        if options.cold:
            os.environ["NUMBA_CACHE_DIR"] = cache  # before pysem is imported
        if options.paper:
            return paper_run(folder)
        own = own_speed(folder, options.draws)
    if options.jags_draws:
        print(f"Ratio: {own / jags_speed(folder / 'data.csv', options.jags_draws):.0f}")


if __name__ == "__main__":
    main()
