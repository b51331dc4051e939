"""The structural template against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pysem as ps

structural = ps.templates.structural


@pytest.fixture
def frame():
    return ps.datasets.load("uk_gas").assign(
        y=lambda d: np.log10(d["gas"]), x=lambda d: np.sin(d.index), t=lambda d: d.index
    )


def test_components_equal_statsmodels(frame):
    options = {"slope": True, "seasonal": [4, 7.5], "harmonics": [None, 3], "ar": 2, "regressors": ["x"]}
    model = structural(ps.Data(frame), "y", **options)
    values = {"irregular_variance": 4e-4, "level_variance": 1e-5, "slope_variance": 2e-6, "seasonal1_variance": 6e-4}
    values |= {"seasonal2_variance": 1e-5, "ar_variance": 1e-4, "ar1": 0.5, "ar2": -0.2, "x": 0.01}
    peer = UnobservedComponents(
        frame["y"],
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 7.5, "harmonics": 3}],
        autoregressive=2,
        exog=frame["x"],
        use_exact_diffuse=True,
    ).smooth(list(values.values()))
    fit = model.fix(**values).fit()
    assert -fit.minus2ll / 2 == pytest.approx(peer.llf, abs=1e-4)
    theirs = [peer.level, peer.trend, peer.seasonal, peer.freq_seasonal[0], peer.autoregressive]
    assert_allclose(
        fit.scores().smoothed[["level", "slope", "seasonal1", "seasonal2", "ar"]].T,
        [own.smoothed for own in theirs],
        atol=1e-6,
    )


def test_a_cycle_has_its_period():
    truth = {
        "cycle_period": 9.0,
        "cycle_damping": 0.9,
        "cycle_variance": 1.0,
        "irregular_variance": 0.5,
        "intercept": 2.0,
    }
    model = structural(None, "y", level=False, cycles=12)
    fit = model.update(ps.Data(model.simulate(600, params=truth, seed=0))).fit()
    assert_allclose((fit.params - pd.Series(truth)) / fit.se(), 0, atol=3)


def test_interventions_are_their_columns_and_carry_into_forecasts(frame):
    dated = frame.assign(t=pd.date_range("1960-01-01", periods=108, freq="QS"))
    events = {"shift": ("step", "1970-01-01"), "spike": ("pulse", "1970-07-01")}
    fit = structural(ps.Data(dated, time="t", step="1 quarter"), "y", seasonal=4, interventions=events)
    fit = fit.fix(irregular_variance=1e-4).fit()
    columns = frame.assign(shift=1.0 * (frame["t"] >= 40), spike=1.0 * (frame["t"] == 42))
    plain = structural(ps.Data(columns), "y", seasonal=4, regressors=["shift", "spike"])
    plain = plain.fix(irregular_variance=1e-4).fit()
    assert_allclose(fit.params, plain.params, rtol=1e-4)
    assert_allclose(fit.forecast(2).mean, plain.forecast(2, inputs={"shift": 1, "spike": 0}).mean, rtol=1e-5)
    with pytest.raises(ps.DataError, match="The step at 500 acts on no row"):
        structural(ps.Data(frame, time="t"), "y", interventions={"late": ("step", 500)}).fit()


def test_interventions_follow_the_time_where_there_is_no_row():
    months = pd.date_range("2020-01-01", periods=8, freq="MS", tz="Europe/Paris")
    frame = pd.DataFrame({"id": list("aaabb"), "t": months[[0, 1, 7, 0, 1]], "y": [0, 1e-9, 18, 0, 0]})
    events = {"shift": ("step", "2020-04-01"), "rise": ("ramp", "2020-05-01")}
    model = structural(ps.Data(frame, subject="id", time="t", step="1 month"), "y", interventions=events)
    fit = model.fix(shift=15, rise=1, level_variance=1, irregular_variance=1).fit()
    assert_allclose(fit.forecast(5).mean.loc["b", "y"], [0, 15, 15, 16, 17], atol=1e-6)
    assert_allclose(fit.scores(times=months[2:6]).smoothed_y.loc["a", "y"], [0, 15, 15, 16], atol=1e-6)
    blank = structural(None, "y", interventions={"spike": ("pulse", 2)})
    assert_allclose(blank.simulate(4, params={"spike": 1e6}, seed=0)["y"] / 1e6, [0, 0, 1, 0], atol=1e-4)


def test_an_ordinal_level_is_anchored_and_an_empty_one_is_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.digitize(0.3 * rng.normal(size=150).cumsum() + rng.logistic(size=150), [0, 2, 4])})
    assert structural(ps.Data(frame), "y", family="ordinal").fit(importance=20).converged
    counts = pd.DataFrame({"id": list("aabb"), "y": [1, 2, 0, 0]})
    with pytest.raises(ps.DataError, match="at its least in every row of subject 'b'"):
        structural(ps.Data(counts, subject="id"), "y", family="poisson").fit()
