"""Time inla() beside NumPyro on the van drivers, and the models over areas. Needs NumPyro, unless --alone."""

import argparse
import os
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import inla_examples
import numpy as np
import pandas as pd

import pysem as ps
from pysem.bayes.posterior.diagnostics import diagnostics


def seconds(work: Callable[[], Any]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def numpyro_seconds() -> float:
    """For a smallest bulk ESS of 4,000, at the rate of a run that includes compilation and warm-up."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    numpyro.enable_x64()
    killed, law, month = ps.datasets.load("van_drivers")[["killed", "law", "month"]].to_numpy().T

    def model() -> None:
        precision, effect = (
            numpyro.sample("precision", dist.Gamma(1, 0.0005)),
            numpyro.sample("law", dist.Normal(0, 31.6228)),
        )
        flat = numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), (12,)))
        walk = jnp.append(0, numpyro.sample("steps", dist.Normal(jnp.zeros(191), 1)).cumsum()) / jnp.sqrt(precision)
        signal = flat[month - 1] + walk - walk.mean() + effect * law
        numpyro.sample("y", dist.Poisson(jnp.exp(signal)), obs=killed)

    run = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=1000,
        num_samples=3000,
        num_chains=2,
        chain_method="sequential",
        progress_bar=False,
    )
    taken = seconds(lambda: (run.run(jax.random.key(0)), np.asarray(run.get_samples()["law"])))
    return taken * 4000 / min(diagnostics(np.asarray(run.get_samples(True)[name]))[0] for name in ("precision", "law"))


def lattice(rows: int, cols: int, times: int, **options: Any) -> ps.Model:
    """Simulated data on a rectangle of areas."""
    cells = np.arange(rows * cols).reshape(rows, cols)
    edges = [
        *zip(cells[1:].flat, cells[:-1].flat, strict=True),
        *zip(cells[:, 1:].flat, cells[:, :-1].flat, strict=True),
    ]
    frame = pd.DataFrame({"area": cells.repeat(times), "time": np.tile(np.arange(times), cells.size), "y": np.nan})
    model = ps.templates.spatiotemporal(
        ps.Data(frame, subject="area", time="time"), "y", edges, stationary=True, **options
    )
    frame["y"] = model.simulate(seed=0, params={"intercept": 2.0, "tau_level": 4.0})["y"]
    return ps.templates.spatiotemporal(ps.Data(frame, subject="area", time="time"), "y", edges, **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true", help="leave NumPyro out")
    warnings.simplefilter("ignore", ps.PysemWarning)
    inla_examples.van_drivers(), lattice(3, 3, 9).fit()  # loads the kernels
    own, example = seconds(inla_examples.van_drivers), inla_examples.second_order_model
    print(f"Example 6: fit {seconds(example().fit):.1f} s, inla {seconds(example().inla):.1f} s")
    large = lattice(25, 40, 50)
    print(f"1,000 areas by 50 times: fit {seconds(large.fit):.1f} s, inla {seconds(large.inla):.1f} s", end="; ")
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at most")
    for family in ("gaussian", "poisson"):
        for times in (25, 100, 400):
            model = lattice(10, 10, times, family=family)
            one = [seconds(model.minus2ll) for _ in range(4)]
            print(f"100 areas, {family}, {times} times: {1e3 * min(one) / times:.3f} ms of a likelihood for each time")
    print(f"Van drivers: {own:.2f} s")
    if not parser.parse_args().alone:
        print(f"NumPyro: {(peer := numpyro_seconds()):.1f} s, or {peer / own:.0f} times as long")


if __name__ == "__main__":
    main()
