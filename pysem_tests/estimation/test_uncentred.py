"""With random effects, shifting a predictor changes only its intercept, or else draws a warning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysem as ps


def panel(n=30, length=20):
    rng = np.random.default_rng(0)
    year, z = np.tile(np.linspace(-1.5, 1.5, length), n), rng.normal(size=n)
    inertia, sd = np.tanh(0.4 + 0.3 * rng.normal(size=n)), 0.3 * np.exp(0.2 * z + 0.3 * rng.normal(size=n))
    x = [lfilter([s], [1, -a], rng.normal(size=30 + length))[30:] for a, s in zip(inertia, sd, strict=True)]
    y = 1 + 0.1 * year + np.ravel(x) + rng.normal(0, 0.5, n).repeat(length)
    return pd.DataFrame({"id": np.arange(n).repeat(length), "year": year, "z": z.repeat(length), "y": y})


def fitted(frame, effects, inputs=("year",), predictors=None):
    parts = [ps.Matrix(*pair) for pair in (("A", "a"), ("Q", "q"), ("C", 1.0), ("R", 0.0), ("intercept", "mean"))]
    parts += [ps.Matrix("D", [[f"b_{x}" for x in inputs]]), ps.Matrix("u", labels=[f"data.{x}" for x in inputs])]
    parts += [ps.StateSpace(["y"]), ps.RandomEffects(effects, predictors=predictors)]
    return ps.Model("trend", parts, ps.Data(frame, subject="id")).fit()


@pytest.mark.parametrize(
    ("column", "effects", "predictors"),
    [("year", ["mean", "a"], None), ("year", ["q"], None), ("z", ["mean", "q"], {"mean": ["z"]})],
)
def test_calendar_years_give_the_same_slopes_and_standard_errors(column, effects, predictors):
    frame = panel()
    centred, raw = (
        fitted(own, effects, predictors=predictors).estimates().drop("mean")
        for own in (frame, frame.assign(**{column: frame[column] + 2000}))
    )
    assert_allclose((raw["estimate"] - centred["estimate"]) / centred["se"], 0, atol=0.01)
    assert_allclose(raw["se"], centred["se"], rtol=0.005)


def test_collinear_predictors_are_still_not_identified():
    frame = panel().eval("age = year + 40")
    with pytest.warns(ps.PysemWarning) as caught:
        fit = fitted(frame, ["mean", "q"], ["year", "age"])
    assert not fit.converged and "not identified" in str(caught[0].message)
    assert fit.se()[["mean", "b_year", "b_age"]].isna().all()


def test_a_far_predictor_of_a_variance_is_named():
    with pytest.warns(ps.PysemWarning) as caught:
        fitted(panel().eval("z = z + 40"), ["mean", "q"], predictors={"q": ["z"]})
    assert any("far from 0 for its spread: 'z' (mean 39.88" in str(own.message) for own in caught)
