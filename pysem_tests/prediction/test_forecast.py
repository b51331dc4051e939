"""A forecast, or a score at a new time, equals the score of an empty row put there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import autoregression, hunter, noise, one_factor

FRAME = noise(10, ["y", "dose"], id=np.repeat(["b", "a"], 5), t=[0, 1, 2, 4, 5, 3, 4, 5, 6, 9])


def fit(frame, continuous=False, roles=("B", "D", "impulse"), **options):
    parts = [ps.Matrix(role, 0.5 + at) for at, role in enumerate(roles)] + [ps.Matrix("u", "data.dose")] * bool(roles)
    model = autoregression(frame, continuous, **options).update(*parts)
    return model.fix(**model.start).fit()


@pytest.mark.parametrize("continuous", [False, True])
def test_steps_ahead_with_future_inputs(continuous):
    options = {"subject": "id", "time": "t", "fill": {"dose": 0}}
    future = pd.DataFrame({"id": ["b", "b", "a", "a"], "t": [6, 7, 10, 11], "dose": [1.0, -1, 1, -1]})
    want = fit(pd.concat([FRAME, future]), continuous, **options).scores()
    fitted = fit(FRAME, continuous, **options)
    for got in (fitted.forecast(2, inputs={"dose": [1, -1]}, level=0.9), fitted.forecast(inputs=future, level=0.9)):
        assert got.mean.index.tolist() == list(zip(future.id, future.t, strict=True))
        assert_allclose(got.mean, want.predicted_y[10:], rtol=1e-12)
        assert_allclose(got.upper, (want.predicted_y + 1.6448536 * want.predicted_y_sd)[10:], rtol=1e-7)
        assert_allclose(got.states_sd, want.predicted_sd[10:], rtol=1e-12)


def test_an_autoregression_forecast_by_hand():
    fitted = fit(noise(20), roles=())
    scores, forecast, k = fitted.scores(), fitted.forecast(30), np.arange(1, 31)
    assert forecast.mean.index.tolist() == list(k)
    assert_allclose(forecast.mean.y, 0.6**k * scores.filtered.iloc[-1, 0])
    assert_allclose(forecast.sd.y**2, 0.36**k * scores.filtered_cov[-1, 0, 0] + (1 - 0.36**k) / 0.64 + 0.3)


@pytest.mark.parametrize(
    ("dates", "step"),
    [
        (pd.date_range("2024-03-20 20:00", periods=13, tz="Europe/Berlin"), "1D"),
        (pd.date_range("2023-04-30", periods=13, freq="ME"), "1 month"),
    ],
)
def test_dates(dates, step):
    fitted = fit(noise(10, t=dates[:10]), roles=(), time="t", step=step)
    ahead = fitted.forecast(3)
    assert ahead.mean.index.tolist() == dates[10:].tolist()
    assert_allclose(fitted.forecast(times=[str(dates[12].tz_localize(None))]).sd, ahead.sd[2:])


def test_groups_and_restarts():
    frame = noise(12, day=np.repeat([1, 2], 6), beep=np.tile(range(6), 2))
    groups = [
        autoregression(frame[: 12 - k], time="beep", restart="day").update(name=name) for k, name in enumerate("ba")
    ]
    fitted = ps.Model("all", *groups).fix(a=0.6, q=1).fit()
    assert fitted.forecast().mean.index.tolist() == [("b", 6), ("a", 5)]
    assert_allclose(fitted.forecast().mean.loc["b"], fit(frame[6:], roles=()).forecast().mean)
    with pytest.raises(ps.DataError, match="starts again"):
        fitted.scores(times=[2])
    assert_allclose(
        fitted.scores(times=pd.DataFrame({"day": [2], "beep": [2]})).smoothed, fitted.scores().smoothed.iloc[[8, 20]]
    )


def test_smoothing_between_rows_in_continuous_time():
    fitted, times = fit(FRAME, True, subject="id", time="t"), [3.5, 4, 4.25]
    got = fitted.scores(times=times)
    assert got.smoothed.index.tolist() == [(who, t) for who in "ba" for t in times]
    # By hand: the new rows hold the input of the row that ends their interval, and have no impulse.
    added = pd.DataFrame(
        {"id": list("bbaa"), "t": [3.5, 4.25] * 2, "dose": FRAME.dose[[3, 4, 6, 7]].to_numpy(), "real": 0}
    )
    padded = pd.concat([FRAME.assign(real=1), added], ignore_index=True)
    want = fitted.model.update(ps.Data(padded, subject="id", time="t"), ps.Matrix("impulse", "2.5 * data.real")).fit()
    assert_allclose(want.minus2ll, fitted.minus2ll, rtol=1e-12)
    for table in ("smoothed", "smoothed_sd", "predicted"):
        assert_allclose(getattr(got, table), getattr(want.scores(), table).loc[[10, 3, 11, 12, 6, 13]], rtol=1e-11)


def test_smoothing_inside_a_long_gap_in_discrete_time():
    frame = noise(4, t=[0, 1, 30, 31])
    padded = frame.set_index("t").reindex(range(32))
    got = fit(frame, roles=(), time="t").scores(times=[29, 2, 15])
    assert_allclose(got.smoothed, fit(padded, roles=()).scores().smoothed.loc[[29, 2, 15]], rtol=1e-10)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.forecast(2), "needs 'dose'"),
        (lambda f: f.forecast(2, inputs={"dos": 1}), "Did you mean 'dose'"),
        (lambda f: f.forecast(2, inputs={"dose": [1, 2, 3]}), "for 2 times, but `inputs` has 3"),
        (lambda f: f.forecast(2, inputs={"x": 1}), "no input 'x'"),
        (lambda f: f.forecast(times=[12, 12], inputs={"dose": [0, 1]}), "twice"),
        (lambda f: f.forecast(times={12, 13}), "flat list"),
        (lambda f: f.dynamics().lagged_effects(pd.to_timedelta([1], unit="h")), "whole numbers"),
        (lambda f: f.dynamics(at=1).stable, "by name"),
        (lambda f: f.forecast(0), "positive whole number"),
        (lambda f: f.forecast(1, level=95), "between 0 and 1"),
        (lambda f: f.forecast(times=[7], inputs={"dose": 1}), "not after the last row of subject 'a'"),
        (lambda f: f.forecast(times=[10.5], inputs={"dose": 1}), "off the grid"),
        (lambda f: f.forecast(times=["2024-01-01"]), "same kind"),
        (lambda f: f.forecast(inputs={"id": ["c"], "dose": 1}), "no series with id 'c'"),
        (lambda f: f.scores(times=[1]), "before the first row of subject 'a'"),
        (lambda f: hunter().fit().scores(times=[1]), "no times"),
        (lambda f: one_factor().fit().forecast(), "no dynamics"),
    ],
)
def test_bad_requests(ask, message):
    with pytest.raises(ps.PysemError, match=message):
        ask(fit(FRAME, roles=("D",), subject="id", time="t"))


def test_inputs_by_group_or_by_an_index_of_subjects():
    by_subject = fit(FRAME, roles=("D",), subject="id", time="t")
    groups = ps.Model(
        "all",
        [by_subject.model.update(ps.Data(rows, time="t"), name=who) for who, rows in FRAME.groupby("id", sort=False)],
    )
    inputs = pd.DataFrame({"id": ["b", "a"], "dose": [0, 5]})
    want = by_subject.forecast(inputs=inputs).mean
    assert_allclose(by_subject.forecast(inputs=inputs.set_index("id")).mean, want)
    assert_allclose(groups.fit().forecast(inputs=inputs.rename(columns={"id": "group"})).mean, want)
    assert_allclose(by_subject.forecast(times=inputs.assign(t=[6, 10])).mean, want)
