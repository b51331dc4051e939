"""Sample the reference case hierarchical_ct beside NumPyro: accuracy, and effective draws for each CPU second.

Needs NumPyro. With --vignette, time instead the model of ctsem's vignette, in which every parameter varies.
"""

import argparse
import json
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import reference

RUN = {"chains": 4, "warmup": 600, "draws": 2000}
EFFECTS = ["drift", "diffusion_sd", "mean_y1"]


def speed(name: str, seconds: float, ess: float) -> float:
    print(f"{name}: {seconds:.0f} CPU s; smallest bulk ESS {ess:.0f}, or {ess / seconds:.1f} a second")
    return ess / seconds


def own_speed(folder: Path) -> float:
    began = time.process_time()
    import pysem as ps

    model = ps.templates.ctsem(
        ps.Data(folder / "data.csv", subject="id", time="time"), ["y1", "y2"], impulses="x", predictors="z",
        LAMBDA=[1, "loading_y2"], DRIFT="drift", DIFFUSION="diffusion_sd", TDPREDEFFECT="impulse", T0MEANS="t0_mean",
        T0VAR="t0_sd", varying=EFFECTS,
    )  # fmt: skip
    table = model.sample("nuts", **RUN, seed=1, n_jobs=1, progress=False).summary()
    seconds, expected = time.process_time() - began, json.loads((folder / "expected.json").read_text())["posterior"]
    names = {a: f"at_raw_mean[{a}]" for a in EFFECTS} | {f"sd_{a}": f"raw_sd[{a}]" for a in EFFECTS}
    names |= {f"beta_{a}_z": f"raw_z_effect[{a}]" for a in EFFECTS}
    names |= {f"cor_{a}_{b}": f"raw_cor[{a},{b}]" for a in EFFECTS for b in EFFECTS}
    peer = pd.DataFrame({label: expected[names.get(label, label)] for label in table.index}).T
    z = (table["mean"] - peer["mean"]).abs() / np.hypot(peer["mcse_mean"], table["sd"] / np.sqrt(table["ess_bulk"]))
    print(f"All {len(z)} means are within {z.max():.2f} joint Monte Carlo standard errors of the reference.")
    if z.max() > 4:
        raise SystemExit("The posterior does not match the reference.")
    return speed("pysem", seconds, table["ess_bulk"].min())


def numpyro_speed(folder: Path) -> float:
    """A scalar filter, with the drift and diffusion non-centred and the mean centred, as in the reference run."""
    began = time.process_time()
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    from pysem.bayes.posterior.diagnostics import diagnostics

    numpyro.enable_x64()
    frame = pd.read_csv(folder / "data.csv")
    t, x, y1, y2, z = (
        frame[c].to_numpy(float).reshape(frame["id"].nunique(), -1).T for c in ("time", "x", "y1", "y2", "z")
    )

    def model() -> None:
        mean, effect = (numpyro.sample(name, dist.Normal(jnp.zeros(3), 1)) for name in ("mean", "effect"))
        sd, L = numpyro.sample("sd", dist.HalfNormal(jnp.ones(3))), numpyro.sample("L", dist.LKJCholesky(3, 1.0))
        numpyro.deterministic("cor", (L @ L.T)[jnp.tril_indices(3, -1)])
        loading, mean_y2, impulse, t0_mean = numpyro.sample("plain", dist.Normal(jnp.zeros(4), 10))
        error1, error2, t0_sd = numpyro.sample("sds", dist.LogNormal(jnp.zeros(3), 2))
        h = numpyro.sample("h", dist.Normal(jnp.zeros((z.shape[1], 2)), 1))
        raw = mean + z[0][:, None] * effect + h @ (sd[:, None] * L)[:, :2].T
        level = 10 * numpyro.sample("level", dist.Normal(raw[:, 2], sd[2] * L[2, 2]))
        drift = -jax.nn.softplus(-1.5 * raw[:, 0])
        carry = jnp.exp(drift * np.diff(t, axis=0, prepend=t[:1]))
        noise = jnp.exp(4 * raw[:, 1]) * (carry**2 - 1) / (2 * drift)

        def step(state: Any, row: Any) -> Any:
            m, P, total = row[0] * state[0] + impulse * row[2], row[0] ** 2 * state[1] + row[1], 0.0
            for c, centred, error in ((1.0, row[3] - level, error1), (loading, row[4] - mean_y2, error2)):
                f, v = c * c * P + error**2, centred - c * m
                m, P, total = m + P * c * v / f, P * error**2 / f, total - 0.5 * (jnp.log(f) + v * v / f)
            return (m, P), total

        start = jnp.full(len(h), t0_mean), jnp.full(len(h), t0_sd**2)
        numpyro.factor("y", jax.lax.scan(step, start, (carry, noise, x, y1, y2))[1].sum())

    sizes = {"num_chains": RUN["chains"], "num_warmup": RUN["warmup"], "num_samples": RUN["draws"]}
    near = {
        "mean": [0.0] * 3,
        "effect": [0.0] * 3,
        "sd": [0.2] * 3,
        "plain": [1.0, y2.mean(), 0.0, 0.0],
        "sds": [1.0] * 3,
    }
    near |= {"L": np.eye(3), "h": np.zeros((z.shape[1], 2)), "level": y1.mean(axis=0) / 10}  # or a chain gets stuck
    start = numpyro.infer.init_to_value(values={name: jnp.array(value) for name, value in near.items()})
    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.9, init_strategy=start)
    run = numpyro.infer.MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)
    run.run(jax.random.key(1))
    draws = np.concatenate(
        [run.get_samples(True)[name] for name in ("mean", "effect", "sd", "cor", "plain", "sds")], axis=2
    )
    return speed("NumPyro", time.process_time() - began, min(diagnostics(one)[0] for one in draws.transpose(2, 0, 1)))


def vignette_run(draws: int) -> None:
    import pysem as ps

    rng, n, length = np.random.default_rng(0), 30, 20
    model = ps.templates.ctsem(None, ["Y1", "Y2"], impulses="TD1", predictors=["TI1", "TI2", "TI3"])
    truth = pd.Series(0.0, model.start.index)
    for pattern, value in {
        "^sd_": 0.1, "^sd_(drift|.*_cor)": 0.2, "^sd_impulse": 0.03, "^(diffusion|t0)_sd": 1, "^error": 0.5,
        "^drift_eta1_eta1": -0.5, "^drift_eta1_eta2": -0.1, "^drift_eta2_eta1": 0.2, "^drift_eta2_eta2": -0.4,
        "^diffusion_cor": 0.3, "^mean_Y1": -3, "^mean_Y2": -10, "^impulse_eta1": 1, "^impulse_eta2": 0.5,
        "^beta_mean_Y1_TI1": 0.1, "^beta_drift_eta1_eta1_TI2": 0.2,
    }.items():  # fmt: skip
        truth[truth.filter(regex=pattern).index] = value
    inputs = {"TD1": rng.normal(size=n * length)} | {f"TI{k}": rng.normal(size=n).repeat(length) for k in (1, 2, 3)}
    frame = model.simulate(
        times=rng.uniform(0.7, 1.3, (n, length)).cumsum(axis=1), inputs=inputs, params=truth, seed=rng
    )
    began, model = time.process_time(), model.update(ps.Data(frame, subject="id", time="time"))
    table = model.sample(draws=draws, seed=0, n_jobs=1, progress=False).summary()
    print(f"{len(table)} parameters, 4 x {draws} draws, in {time.process_time() - began:.0f} CPU s.")
    print(f"R-hat is above 1.01 for {list(table.index[table['r_hat'] > 1.01])}.")
    print(f"Largest R-hat {table['r_hat'].max():.4f}; smallest bulk ESS {table['ess_bulk'].min():.0f}.")
    print(*(line for line in repr(table).splitlines() if "divergent" in line))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    reference.add_argument(parser)
    parser.add_argument("--cold", action="store_true", help="count the compilation that follows an install")
    parser.add_argument("--alone", action="store_true", help="leave NumPyro out")
    parser.add_argument("--vignette", type=int, metavar="DRAWS")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        if options.cold:
            os.environ["NUMBA_CACHE_DIR"] = cache  # before pysem is imported
        if options.vignette:
            return vignette_run(options.vignette)
        own = own_speed(folder := options.reference / "bayes" / "hierarchical_ct")
    if not options.alone:
        print(f"Ratio: {own / numpyro_speed(folder):.1f}")


if __name__ == "__main__":
    main()
