"""The bias of the Laplace approximation: a latent autoregression seen through one binary or count column."""

import warnings

import pandas as pd

import pysem as ps

REPLICATIONS = 30
DESIGNS = {
    "binary, even": ("bernoulli", 0.0),
    "binary, sparse": ("bernoulli", -2.5),
    "counts near 0.4": ("poisson", -1.5),
    "counts near 8": ("poisson", 1.5),
}


def replication(family: str, intercept: float, seed: int) -> dict[str, float]:
    """The stationary variance, which is 1, from 40 subjects by 25 rows."""
    model = ps.Model(
        "study",
        ps.Matrix("A", 0.8),
        ps.Matrix("Q", "0.36 * variance"),
        ps.Parameter("variance", 1.0, lower=0),
        ps.Matrix("C", 1.0),
        ps.Matrix("intercept", intercept, free=True),
        ps.StateSpace(["y"], families={"y": family}),
    )
    model = model.update(ps.Data(model.simulate(25, subjects=40, seed=seed), subject="id"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ps.PysemWarning)
        plain, corrected = model.fit(approximation="laplace"), model.fit()
    warned = any("is biased" in str(warning.message) for warning in caught)
    return {
        "laplace": plain.params["variance"],
        "default": corrected.params["variance"],
        "se": corrected.se()["variance"],
        "warned": warned,
    }


if __name__ == "__main__":
    runs = {
        name: pd.DataFrame([replication(*design, seed) for seed in range(REPLICATIONS)])
        for name, design in DESIGNS.items()
    }
    print(pd.DataFrame({name: run.mean() for name, run in runs.items()}).T.round(2))
