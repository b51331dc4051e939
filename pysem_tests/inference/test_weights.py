"""A whole-number sampling weight gives the estimates of that many copies; and the other kinds of input to an SEM."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

pytestmark = pytest.mark.filterwarnings("ignore:.*(random mean|differ in their mean|At a bound):pysem.PysemWarning")
ITEMS = ["x1", "x2", "x3", "x4", "x5"]
FACTOR = "f =~ " + " + ".join(ITEMS)


@pytest.fixture(scope="module")
def diary():
    frame = ps.datasets.load("diary")
    frame = frame.assign(t=(pd.to_datetime(frame["day"]) - pd.to_datetime(frame["day"]).min()).dt.days)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(0.3 * (frame["stress"] - frame["stress"].mean()).fillna(0)))
    return frame.assign(w=1 + frame["id"] % 3, n=counts, z=np.sin(frame["id"]), x=rng.normal(size=len(frame)))


def copied(frame):
    return pd.concat([frame[frame["w"] > k].assign(id=lambda f, k=k: f["id"] + 1000 * k) for k in range(3)])


SERIES = {
    "lags": ("stress ~ lag(stress) + lag(cheerful); cheerful ~ lag(cheerful)", {}),
    "continuous": ("d(stress) ~ stress", {}),
    "random mean": ("stress ~ lag(stress)", {"random": "means"}),
    "random lag": ("stress ~ a*lag(stress)", {"random": ["stress ~ 1", "a"]}),
    "two levels": ("level: 1\nstress ~ cheerful\nlevel: 2\nstress ~ cheerful + z", {}),
    "counts": ("n ~ x", {"families": {"n": "poisson"}, "inputs": ["x"]}),
    "fixed predictor": ("stress ~ x", {"fixed_x": True}),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_subjects_weight_counts_it_that_often(diary, name):
    text, options = SERIES[name]
    time = {"time": "t"} if "lag" in text or "d(" in text else {}
    weighted = ps.Model.from_syntax(text, ps.Data(diary, subject="id", weights="w", **time), **options).fit()
    plain = ps.Model.from_syntax(text, ps.Data(copied(diary), subject="id", **time), **options).fit()
    assert (weighted.estimator, plain.estimator) == ("mlr", "ml")
    assert ((weighted.params - plain.params).abs() < 0.02 * plain.se().fillna(1e-3)).all()
    assert "weighted by 'w'" in weighted.summary()


def test_the_errors_of_a_weighted_series_are_the_sandwich_of_its_subjects(diary):
    model = ps.Model.from_syntax("stress ~ lag(stress)", ps.Data(diary, subject="id", time="t", weights="w"))
    fit, step = model.fit(), 1e-3
    alone = [ps.Model.from_syntax("stress ~ lag(stress)", ps.Data(own, time="t")) for _, own in diary.groupby("id")]
    weights, moves = diary.groupby("id")["w"].first().to_numpy(), step * np.eye(len(fit.params))

    def slopes(at):  # (subject, parameter)
        return np.array([[m.minus2ll(at + move) - m.minus2ll(at - move) for move in moves] for m in alone]) / (2 * step)

    scores = weights[:, None] * slopes(fit.params)
    bread = np.linalg.inv([weights @ (slopes(fit.params + d) - slopes(fit.params - d)) / (2 * step) for d in moves])
    expected = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    assert_allclose(fit.se(), expected, rtol=0.02)  # which allows for n / (n - 1) in the variance


def test_the_scale_of_the_weights_is_no_matter():
    frame = ps.datasets.load("demo_one_factor").assign(w=np.random.default_rng(0).uniform(0.2, 3, 500))
    one, other = (
        ps.Model.from_syntax(FACTOR, ps.Data(frame.assign(w=frame["w"] * k), weights="w")).fit() for k in (1, 1e4)
    )
    assert_allclose([*one.se(), *one.fit_indices()], [*other.se(), *other.fit_indices()], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("weights", [-1.0, np.nan, np.inf, "heavy", 7.0])
def test_a_bad_weight_is_named(diary, weights):
    rows = diary["id"] == diary["id"].iloc[0] if weights is np.nan else diary.index == 0  # one row's is enough
    frame = diary.assign(w=diary["w"].astype(object).mask(rows, weights).infer_objects())
    with pytest.raises(ps.DataError, match="'w'"):
        ps.Model.from_syntax("stress ~ lag(stress)", ps.Data(frame, subject="id", time="t", weights="w")).fit()


def test_a_sampler_takes_no_weights(diary):
    data = ps.Data(diary, subject="id", time="t", weights="w")
    model = ps.Model.from_syntax("stress ~ lag(stress)", data, random="means")
    with pytest.raises(ps.PysemError, match="weights"):
        model.sample(draws=10, warmup=10, chains=1, progress=False)


def test_correlations_give_the_standardised_solution_of_covariances_with_its_errors():
    frame = ps.datasets.load("demo_one_factor") + np.random.default_rng(0).normal(0, 0.6, (500, 5))
    raw = ps.Model.from_syntax(FACTOR, frame, std_lv=True).fit()
    fit = ps.Model.from_syntax(FACTOR, ps.Data.from_moments(frame.corr(), n=500, correlation=True), std_lv=True).fit()
    standardised, names = raw.standardized().set_index("path"), [f"f=~{item}" for item in ITEMS]
    rows = standardised.loc[names]
    assert_allclose(fit.params[names], rows["std"], rtol=2e-3)
    assert_allclose(fit.se()[names], rows["std_se"], rtol=5e-3)
    assert_allclose(fit.fit_indices()[["chi2", "df"]], raw.fit_indices()[["chi2", "df"]], rtol=5e-3)
    with pytest.warns(ps.PysemWarning, match="correlation=True"):
        ps.Model.from_syntax(FACTOR, ps.Data.from_moments(frame.corr(), n=500)).fit()


@pytest.mark.parametrize("estimator", ["mlm", "gls", "uls", "wls", "dwls"])
def test_other_estimators_use_rows_with_holes_and_can_be_restarted_and_resampled(estimator):
    rng, loadings = np.random.default_rng(1), np.array([1, 0.8, 1.2, 0.9, 1.1])
    frame = pd.DataFrame(rng.normal(size=(3000, 1)) * loadings + rng.normal(size=(3000, 5)), columns=ITEMS)
    frame = frame.assign(x2=frame["x2"].mask(frame["x1"] > 0.5))  # at random, but not completely
    model = ps.Model.from_syntax(FACTOR, frame)
    fit, ml = model.fit(estimator=estimator), model.fit()
    truth = pd.Series([0.0 if name.endswith("~1") else 1.0 for name in fit.params.index], fit.params.index)
    truth[[f"f=~{item}" for item in ITEMS[1:]]] = loadings[1:]
    assert ((fit.params - truth).abs() < 4 * fit.se()).all()
    assert abs(frame["x2"].mean()) > 8 * fit.se()["x2~1"]  # the complete pairs would fail
    assert_allclose(fit.se(), ml.se(), rtol=0.25)
    assert_allclose(model.fit(estimator=estimator, starts=3, seed=0).params, fit.params, atol=1e-4)
    if estimator == "uls":
        assert_allclose(fit.bootstrap(60, seed=0, n_jobs=1, progress=False).se(), fit.se(), rtol=0.4)
