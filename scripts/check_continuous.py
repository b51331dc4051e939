"""Fit the reference panel `anom_auth`, whose data may not be shipped, and hold it against ctsem's published -2LL."""

import argparse
import json

import pandas as pd
import reference
from numpy.testing import assert_allclose

import pysem as ps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    reference.add_argument(parser)
    folder = parser.parse_args().reference / "bayes" / "anom_auth"
    fit = ps.Model(
        "anom_auth",
        ps.Matrix("A", [["drift_11", "drift_12"], ["drift_21", "drift_22"]]),
        ps.Matrix("Q", [["diffusion_11", "diffusion_21"], ["diffusion_21", "diffusion_22"]], kind="symm"),
        ps.Matrix("state_intercept", ["cint_1", "cint_2"]),
        ps.Matrix("x0", ["t0_mean_1", "t0_mean_2"]),
        ps.Matrix("P0", [["t0_cov_11", "t0_cov_21"], ["t0_cov_21", "t0_cov_22"]], kind="symm"),
        ps.Matrix("C", kind="identity", shape=2),
        ps.Matrix("R", kind="zero", shape=(2, 2)),
        ps.ContinuousStateSpace(["anomia", "authoritarianism"]),
        ps.Data(folder / "data.csv", subject="id", time="time"),
    ).fit()
    expected = json.loads((folder / "expected.json").read_text())
    table = pd.DataFrame(expected["estimates"]).T
    assert_allclose(fit.minus2ll, expected["published"]["minus2ll"], atol=1e-3, rtol=0)
    assert_allclose(fit.params[table.index], table["estimate"], atol=2e-5)
    assert_allclose(fit.se()[table.index], table["se"], rtol=2e-3)
    print(f"anom_auth: -2LL {fit.minus2ll:.3f}, with estimates and standard errors as expected")


if __name__ == "__main__":
    main()
