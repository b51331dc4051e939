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
    with pytest.raises(ps.DataError, match="The step 'late' at 500 is the same in every row"):
        structural(ps.Data(frame, time="t"), "y", interventions={"late": ("step", 500)})
