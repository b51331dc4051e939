"""Continuous time and initial states, against pinned figures and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pysem as ps
from pysem_tests.examples import autoregression, local_level, noise
from pysem_tests.oracles.dense import discretise


@pytest.mark.parametrize(("last", "want"), [(5, 21.07022379), (1003, 20.89484602)])
def test_asymmetric_drift(last, want):
    frame = pd.DataFrame({"t": [0, 1, 2.5, 3, last], "y1": [0.5, -0.2, 1, 0.3, -0.7], "y2": [0.4, 0.9, 1.2, 0.1, -0.5]})
    values = {
        "A": [[-1, 0], [0.8, -0.5]],
        "Q": np.diag([1, 0.3]),
        "C": np.eye(2),
        "R": 0.1 * np.eye(2),
        "x0": [0, 0],
        "P0": np.eye(2),
    }
    parts = [ps.Matrix(*item) for item in values.items()]
    assert_allclose(
        ps.Model("m", parts, ps.ContinuousStateSpace(["y1", "y2"]), ps.Data(frame, time="t")).minus2ll(),
        want,
        atol=1e-8,
    )


def test_equally_spaced_continuous_time_is_its_discrete_form():
    A, Q, B = np.array([[-0.4, 1.0], [-0.6, -0.1]]), np.array([[0.5, 0.2], [0.2, 1]]), np.array([[1.0], [-2]])
    Phi, Gamma, W = discretise(A, Q, 0.7)
    data = ps.Data(noise(30, ["y", "dose"], t=0.7 * np.arange(30)), time="t")
    shared = ps.Model("m", ps.Matrix("C", [[1, 0.5]]), ps.Matrix("R", 0.2), ps.Matrix("u", "data.dose"))
    continuous = shared.update(
        ps.Matrix("A", A), ps.Matrix("Q", Q), ps.Matrix("B", B), ps.ContinuousStateSpace(["y"]), data
    )
    discrete = shared.update(
        ps.Matrix("A", Phi), ps.Matrix("Q", W), ps.Matrix("B", Gamma @ B), ps.StateSpace(["y"]), ps.Data(data._frame)
    )
    assert_allclose(continuous.minus2ll(), discrete.minus2ll(), rtol=1e-11)


def test_sunspots():
    """The CARMA(2,1) of Driver and Voelkle's vignette, with a stationary start."""
    fit = ps.Model(
        "sunspots",
        ps.Matrix("A", [[0, 1], ["a21", "a22"]]),
        ps.Matrix("C", [[1, "ma1"]], lower=0),
        ps.Matrix("Q", [0, "sd ** 2"], kind="diag"),
        ps.Parameter("sd", lower=0),
        ps.Matrix("R", 0),
        ps.Matrix("intercept", "mean"),
        ps.ContinuousStateSpace(["sunspots"]),
        ps.Data(ps.datasets.load("sunspots").query("1749 <= year <= 1924"), time="year"),
    ).fit()
    names = ["a21", "a22", "ma1", "sd", "mean"]
    assert_allclose(fit.minus2ll, 1461.96794, atol=1e-5)
    assert_allclose(fit.params[names], [-0.356608, -0.327137, 0.645579, 15.5198, 44.9214], rtol=1e-4)
    assert_allclose(fit.se()[names], [0.04509, 0.09328, 0.1717, 2.665, 3.293], rtol=2e-3)


def uk_gas(frame):
    return ps.Model(
        "gas",
        ps.Matrix("A", block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])),
        ps.Matrix("C", [[1, 0, 1, 0, 0]], cols=["level", "slope", "season", "lag1", "lag2"]),
        ps.Matrix("Q", ["level", "slope", "seasonal", 0, 0], kind="diag", lower=0),
        ps.Matrix("R", "irregular", lower=0),
        ps.StateSpace(["y"]),
        ps.Data(frame),
    )


GAS = np.log10(ps.datasets.load("uk_gas")[["gas"]]).rename(columns={"gas": "y"})


def test_uk_gas():
    with pytest.warns(ps.PysemWarning, match="At a bound: level = 0"):
        fit = uk_gas(GAS).fit()
    assert fit.converged and "diffuse likelihood of Durbin and Koopman" in fit.summary()
    assert_allclose(-fit.minus2ll / 2, 165.097992, atol=1e-6)
    scores, forecast = fit.scores(), fit.forecast(4)
    assert_allclose(
        scores.smoothed.iloc[[0, 107], :3],
        [[2.07221642, 0.00258524, 0.12937620], [2.83422414, 0.01070572, 0.06283099]],
        atol=1e-6,
    )
    assert_allclose(scores.smoothed_sd.iloc[1, :3], [0.0099099, 0.00253574, 0.0156784], rtol=1e-4)
    assert_allclose(forecast.mean.y, [3.112347, 2.8209168, 2.570812, 2.939878], atol=1e-6)
    assert_allclose(forecast.sd.y, [0.0448399, 0.0455978, 0.0459325, 0.0460632], rtol=1e-4)


@pytest.mark.parametrize("missing", [[], [0, 2, 6, 10], list(range(3, 108))], ids=["complete", "holes", "unresolved"])
def test_diffuse_start_equals_statsmodels(missing):
    frame, values = GAS.copy(), {"irregular": 4e-4, "level": 1e-5, "slope": 2e-6, "seasonal": 6e-4}
    frame.loc[missing] = np.nan
    peer = UnobservedComponents(frame.y.to_numpy(), "lltrend", seasonal=4, use_exact_diffuse=True, tolerance=0)
    fit = uk_gas(frame).fix(**values).fit()
    assert_allclose(-fit.minus2ll / 2, peer.loglike(list(values.values())), rtol=1e-9)
    if len(missing) > 100:
        assert np.isinf(fit.scores().smoothed_sd.level).all()
    else:
        want = peer.smooth(list(values.values()))
        assert_allclose(fit.scores().smoothed, want.smoothed_state.T, atol=1e-9)
        assert_allclose(fit.scores().smoothed_cov, want.smoothed_state_cov.T, atol=1e-10)


def test_a_random_walk_fits_alike_with_its_loading_or_its_variance_free():
    by_variance = local_level().fit()
    by_loading = local_level().update(ps.Matrix("C", "loading"), ps.Matrix("Q", 1)).fit()
    assert_allclose(by_variance.params[["r", "q"]], [15099, 1469.1], rtol=1e-4)  # Durbin and Koopman (2012)
    assert_allclose(
        [by_loading.params["loading"] ** 2, by_loading.params["r"]], by_variance.params[["q", "r"]], rtol=1e-6
    )
    assert_allclose(by_loading.se("loading ** 2"), by_variance.se("q"), rtol=1e-4)
    assert_allclose(by_loading.minus2ll, by_variance.minus2ll - np.log(100), rtol=1e-12)  # log|X'X| at a loading of 1
    assert "Francke" in by_loading.summary() and "Francke" not in by_variance.summary()


def test_a_fixed_loading_keeps_the_diffuse_likelihood_whichever_column_has_it():
    frame = noise(30, ["y", "z"]).cumsum()
    base = local_level(frame).update(ps.Matrix("R", [1, 1], kind="diag"), ps.Matrix("Q", 1))
    orders = [(["y", "z"], [1, "b"]), (["z", "y"], ["b", 1])]
    assert_allclose(
        *(base.update(ps.StateSpace(y), ps.Matrix("C", C)).minus2ll({"b": 0.4}) for y, C in orders), rtol=1e-12
    )


@pytest.mark.parametrize(
    ("A", "continuous", "kinds"),
    [
        ([["a", 0], [0, 1]], False, "sd"),
        ([[1, 0], [0.5, "a"]], False, "dd"),  # fed by a unit root
        ([[1, 0.5], [0, "a"]], False, "ds"),  # feeding one
        ([[0.9999, 0], [0, -1]], False, "sd"),
        ([["1 + a", "-a"], [1, 0]], False, "dd"),
        ([["cos(a)", "sin(a)"], ["-sin(a)", "cos(a)"]], False, "dd"),
        ([[3, -3, 1], [1, 0, 0], [0, 1, 0]], False, "ddd"),
        ([[0, 1], [0, "-a"]], True, "ds"),
        ([[0, 1], ["-a", 0]], True, "dd"),
        ([[0, 1], ["-a", -1e-4]], True, "ss"),
    ],
)
def test_default_start(A, continuous, kinds):
    parts = ps.Matrix("A", A), ps.Matrix("C", np.ones((1, len(A)))), ps.Matrix("Q", np.eye(len(A))), ps.Matrix("R", "r")
    model = autoregression(noise(9, t=range(9)), continuous, time="t").update(
        *parts, ps.Algebra("uses", "a"), ps.Parameter("a", 0.5)
    )
    assert "".join(kind[0] for kind in model._likelihood.terms[0].kinds) == kinds


def test_a_stationary_start_at_a_unit_root_is_reported():
    with pytest.warns(ps.PysemWarning, match="eigenvalue of modulus 1, a unit root"):
        assert autoregression(noise(9)).minus2ll({"a": 1}) == np.inf


def test_a_stationary_state_settles_around_a_given_trait():
    frame = noise(12, id=np.repeat([1, 2], 6))
    parts = ps.Matrix("Q", [1, 0], kind="diag"), ps.Matrix("P0", [0, 2], kind="diag"), ps.Matrix("x0", [0, 1.5])
    base = autoregression(frame, subject="id").update(*parts, ps.StateSpace(["y"], initial=["stationary", "given"]))
    fed = base.update(ps.Matrix("A", [[0.6, 0.4], [0, 1]]), ps.Matrix("C", [[1, 0]]))
    added = base.update(ps.Matrix("A", [[0.6, 0], [0, 1]]), ps.Matrix("C", [[1, 1]]))
    assert_allclose(fed.minus2ll(), added.minus2ll(), rtol=1e-12)
