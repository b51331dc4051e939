"""Of a moving average's mirror images, fit() returns the invertible one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysem as ps


def series(ar, ma, seed, n=80):
    noise = np.random.default_rng(seed).normal(size=100 + n)
    return pd.DataFrame({"y": lfilter([1, *ma], [1, *np.negative(ar)], noise)[100:]})


def started(model, values):
    return model.update(*(ps.Parameter(label, start=value) for label, value in values.items()))


@pytest.mark.filterwarnings("ignore:Non-invertible starting")
@pytest.mark.parametrize(("ar", "ma", "seed"), [([], [-0.85], 4), ([0.6], [0.8], 11), ([0.8], [-0.5], 1)])
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e6])
def test_a_search_that_crosses_the_unit_circle_ends_where_statsmodels_does(ar, ma, seed, unit):
    frame = series(ar, ma, seed)
    fit = ps.templates.varma(ps.Data(frame * unit), "y", ar=len(ar), ma=len(ma)).fit()
    peer = sm.tsa.ARIMA(frame["y"], order=(len(ar), 0, len(ma))).fit().params
    assert_allclose([fit.params["y~noise(y)"], fit.params["y~~y"] / unit**2], peer[["ma.L1", "sigma2"]], atol=1e-3)
    assert fit.optima()["y~noise(y)"][0] == fit.params["y~noise(y)"]


@pytest.mark.parametrize("form", ["in the loadings", "in the noise", "integrated"])
def test_matrices_that_start_at_the_mirror_image(form):
    frame = series([], [0.4], 0, 200)
    peer = sm.tsa.ARIMA(frame["y"], order=(0, 0, 1), trend="n").fit().params
    A, C, Q = {
        "in the loadings": ([[0, 0], [1, 0]], [[1, "w"]], [["v", 0], [0, 0]]),
        "in the noise": ([[0, 1], [0, 0]], [[1, 0]], None),
        "integrated": ([[1, 1, "w"], [0, 0, 0], [0, 1, 0]], [[1, 1, "w"]], [[0, 0, 0], [0, "v", 0], [0, 0, 0]]),
    }[form]
    if form == "integrated":
        frame = pd.DataFrame({"y": [0, *frame["y"].cumsum()]})
    noise = (
        [ps.Matrix("Q", Q)] if Q else [ps.Matrix("G", [1, "w"]), ps.Matrix("V", "v"), ps.Algebra("Q", "v * G @ G.T")]
    )
    parts = [ps.Matrix("A", A), ps.Matrix("C", C), ps.Matrix("R", 0.0), *noise]
    model = ps.Model("ma", parts, ps.StateSpace(["y"]), ps.Data(frame))
    assert_allclose(started(model, {"w": 2.5, "v": 0.16}).fit().params[["w", "v"]], peer, atol=1e-3)


def test_a_vector_of_factors_with_complex_roots():
    latent = {"f": ["a", "b"], "g": ["c", "d"]}
    model = ps.templates.varma(None, list("abcd"), ar=0, ma=1, latent=latent, means=False)
    labels, outside = [f"{to}~noise({of})" for to in "fg" for of in "fg"], [1.2, -1.5, 1.5, 1.2]
    truth = dict(zip(labels, outside, strict=True)) | {"f~~f": 1, "g~~g": 1, "f~~g": 0.2, "f=~b": 0.8, "g=~d": 1.2}
    truth |= {f"{y}~~{y}": 0.3 for y in "abcd"}
    model = model.update(ps.Data(model.simulate(400, params=truth, seed=0)))
    fit = started(model, truth).fit()
    assert_allclose(
        np.abs(np.linalg.eigvals(fit.params[labels].to_numpy().reshape(2, 2))), 1 / np.hypot(1.2, 1.5), atol=0.1
    )
    assert fit.minus2ll <= model.minus2ll(truth)
    assert_allclose(fit.params, model.fit().params, atol=1e-4)


def test_only_the_group_that_needs_it_is_reflected():
    frame = pd.concat([series([], [0.5], seed, 150).assign(arm=arm) for seed, arm in enumerate("ab")])
    model = ps.Model.from_syntax("y ~ c(wa, wb)*noise(y)", ps.Data(frame), group="arm")
    assert_allclose(started(model, {"wa": 0.5, "wb": 2.0}).fit().params, model.fit().params, atol=1e-5)


def test_with_a_random_mean():
    frame = series([], [0.5], 0, 600).assign(id=np.arange(600) // 20)
    frame["y"] += np.random.default_rng(1).normal(size=30).repeat(20)
    model = ps.Model.from_syntax("y ~ w*noise(y)\ny ~~ v*y", ps.Data(frame, subject="id"), random=["y ~ 1"])
    fit = started(model, {"w": 2.0, "v": 0.25}).fit()
    assert fit.params["w"] == pytest.approx(0.5, abs=0.1)
    assert_allclose(fit.params, model.fit().params, atol=1e-4)


@pytest.mark.parametrize("held", ["w > 1.01", "v == 0.25"])
def test_an_image_that_is_held_outside_draws_a_warning(held):
    model = ps.Model.from_syntax(f"y ~ w*noise(y)\ny ~~ v*y\n{held}", ps.Data(series([], [0.5], 0, 300)))
    with pytest.warns(ps.PysemWarning, match="moving average is not invertible"):
        assert started(model, {"w": 2.0}).fit().params["w"] > 1.5


def test_a_posterior_is_on_the_invertible_side():
    model = ps.templates.varma(ps.Data(series([], [0.8], 1, 300)), "y", ar=0, ma=1)
    weight = model.fit().params[label := "y~noise(y)"]
    assert model.inla().summary().loc[label, "mean"] == pytest.approx(weight, abs=0.02)
    assert model._joint.centre[model.start.index.get_loc(label)] == pytest.approx(weight, abs=0.02)  # of the chains
    with pytest.warns(ps.PysemWarning, match="100% of the draws the moving average is not invertible"):
        assert model.update(ps.Prior(label, "normal(1.3, 0.05)")).inla().summary().loc[label, "mean"] > 1.2


def test_near_a_unit_root_intervals_say_that_they_cross_it():
    model, label = ps.templates.varma(ps.Data(series([], [-0.85], 4)), "y", ar=0, ma=1), "y~noise(y)"
    lower, _, upper, note = model.fit().confint(label).loc[label]
    assert lower == pytest.approx(1 / upper, rel=1e-3) and "not invertible" in note
    with pytest.warns(ps.PysemWarning, match="of the draws the moving average is not invertible"):
        model.inla()
    bounded = model.update(ps.Parameter(label, lower=-1, upper=1))
    assert_allclose(bounded.fit().confint(label).loc[label, ["lower", "upper"]].tolist(), [-1, upper], rtol=1e-3)
    assert bounded.inla().summary().loc[label, "q2.5"] > -1
