"""Posteriors that are known in closed form or by quadrature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysem as ps
from pysem.bayes.posterior.diagnostics import diagnostics
from pysem_tests.bayes.examples import ar1, diary, sample


def assert_moments(posterior, name, values, weights):
    weights, row = weights / weights.sum(), posterior.summary().loc[name]
    mean = (weights * values).sum()
    sd = np.sqrt((weights * (values - mean) ** 2).sum())
    assert row["ess_bulk"] > 80
    assert abs(row["mean"] - mean) < 4 * sd / np.sqrt(row["ess_bulk"])
    assert abs(row["sd"] / sd - 1) < 5 / np.sqrt(row["ess_bulk"])


@pytest.fixture(scope="module")
def means_model():
    """y = m[i] + x + error with known dynamics, so that everything is jointly normal."""
    frame = diary(4, 6).sample(frac=1, random_state=0).set_axis(np.arange(24) * 3)
    frame.iloc[2, frame.columns.get_loc("y")] = np.nan
    model = ar1(frame, ps.RandomEffects(["m"]), ps.Prior("m", "normal(4, 2)")).fix(a=0.6, q=0.64, r=0.5, sd_m=0.8)
    ids, days = np.append(frame["id"], ["p1", "p1"]), np.append(frame["day"], [6, 7])
    same = ids[:, None] == ids
    states = same * 0.6 ** np.abs(days[:, None] - days)
    cov, seen = 4 + 0.64 * same + states + 0.5 * np.eye(26), np.flatnonzero(frame["y"].notna())

    def given_data(cross, variance, mean):
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cross[:, seen].T).T
        return mean + gain @ (frame["y"].to_numpy()[seen] - 4), np.sqrt(variance - (gain * cross[:, seen]).sum(axis=1))

    posterior = sample(model, 1000, 20)
    own = 4 + 0.64 * (posterior.subject_params().index.to_numpy()[:, None] == ids)
    exact = {
        "states": given_data(states[:24], 1, 0),
        "future": given_data(cov[24:], cov[24, 24], 4),
        "own": given_data(own, 4.64, 4),
        "m": given_data(np.full((1, 26), 4.0), 4, 4),
    }
    return frame, posterior, exact


def test_subjects_and_states(means_model):
    frame, posterior, exact = means_model
    scores, subjects = posterior.scores(), [posterior.subject_params(which)["m"] for which in ("mean", "sd")]
    assert scores.smoothed.index.equals(frame.index)
    assert_allclose([scores.smoothed.iloc[:, 0], scores.smoothed_sd.iloc[:, 0]], exact["states"], atol=0.06)
    assert_allclose(subjects, exact["own"], atol=0.06)
    assert_allclose(posterior.subject_params(0.975)["m"], exact["own"][0] + 1.96 * exact["own"][1], atol=0.15)
    assert_allclose(posterior.eval("2 * m", subject="p2").mean(), 2 * subjects[0]["p2"])


def test_forecasts_include_the_parameters_uncertainty(means_model):
    _, posterior, exact = means_model
    forecast, (mean, sd) = posterior.forecast(2, level=0.9, draws=300), exact["future"]
    found = [table.loc["p1", "y"] for table in (forecast.mean, forecast.sd, forecast.lower, forecast.upper)]
    assert_allclose(found, [mean, sd, mean - 1.645 * sd, mean + 1.645 * sd], atol=0.06)


def test_predictive_data_keep_or_renew_the_subjects(means_model):
    _, posterior, exact = means_model
    ids = posterior.subject_params().index
    for new, expected in ((False, exact["own"][0]), (True, exact["m"][0].repeat(4))):
        data = posterior.simulate(40, draws=100, seed=0, new_subjects=new, states=True)
        assert data.index.names[0] == "draw"
        assert_allclose(data.groupby("id")["y"].mean()[ids], expected, atol=0.3)
    assert posterior.simulate(keep_missing=True)["y"].isna().sum() == 1
    assert posterior.simulate(3, subjects=7)["id"].nunique() == 7


def test_bayes_factors_with_uneven_prior_odds(means_model):
    _, posterior, exact = means_model
    after, before = stats.norm(*exact["m"]).sf(5.2)[0], stats.norm(4, 2).sf(5.2)
    found = posterior.bayes_factor("m > 5.2")
    assert_allclose(found["prior_probability"], before, atol=1e-3)
    assert_allclose(
        found["bayes_factor"], after / (1 - after) * (1 - before) / before, rtol=4 * found["relative_error"]
    )
    assert_allclose(found["against_unconstrained"], after / before, rtol=0.15)
    both = posterior.bayes_factor("m > 5.2", "6 >= m")
    assert_allclose(both["prior_probability"], before - stats.norm(4, 2).sf(6), atol=1e-3)
    other = sample(posterior.model.update(ps.Prior("m", "normal(6, 1)")), 400, 20)
    between, gap = posterior.bayes_factor("m > other.m - 0.5", other=other), other.summary().loc["m"]
    assert_allclose(between["prior_probability"], stats.norm(-2, np.sqrt(5)).sf(-0.5), atol=0.005)
    assert_allclose(
        between["posterior_probability"],
        stats.norm(exact["m"][0] - gap["mean"], np.hypot(exact["m"][1], gap["sd"])).sf(-0.5),
        atol=0.04,
    )
    with pytest.warns(ps.PysemWarning, match="every posterior draw.*above about"):
        assert posterior.bayes_factor("m > 0")["bayes_factor"] == np.inf


@pytest.mark.slow
def test_prior_odds_allow_for_the_stationarity_cut():
    priors = ps.Prior("a", "normal(0.7, 0.5)"), ps.Prior("sd_a", "half_normal(0.4)")
    posterior, rng = sample(ar1(None, ps.RandomEffects(["a"]), *priors), 600), np.random.default_rng(0)
    a, sd = rng.normal(0.7, 0.5, 200_000), np.abs(rng.normal(0, 0.4, 200_000))
    weights = (stats.norm.cdf((1 - a) / sd) - stats.norm.cdf((-1 - a) / sd)) ** 6
    found = posterior.bayes_factor("a > 0.3")["prior_probability"]
    assert abs(found - weights[a > 0.3].sum() / weights.sum()) < 0.06 < (a > 0.3).mean() - found
    used = posterior._sample.thinned(400)  # given these draws, the share's error is below 0.003
    a, sd = (posterior.eval(name).ravel()[used] for name in ("a", "sd_a"))
    assert_allclose(
        posterior._sample.cut_share, (stats.norm.sf((1 - a) / sd) + stats.norm.cdf((-1 - a) / sd)).mean(), atol=0.015
    )


def test_an_sem_with_a_random_mean():
    frame = diary(8, 4)
    model = ps.Model(
        "anova",
        ps.Matrix("S", 1.0),
        ps.Matrix("M", "m"),
        ps.Normal(["y"], cov="S", means="M"),
        ps.Data(frame, subject="id"),
        ps.RandomEffects(["m"]),
        ps.Prior("m", "normal(0, 10)"),
        ps.Prior("sd_m ** 2", "inv_gamma(3, 2)"),
    )
    m, sd = np.meshgrid(np.linspace(2, 8, 200), np.linspace(0.05, 4, 200))
    weights = stats.norm.pdf(m, 0, 10) * stats.invgamma.pdf(sd**2, 3, scale=2) * sd
    for mean in frame.groupby("id")["y"].mean():
        weights = weights * stats.norm.pdf(mean, m, np.sqrt(sd**2 + 1 / 4))
    posterior = sample(model, 400, 150)
    assert_moments(posterior, "m", m, weights)
    assert_moments(posterior, "sd_m", sd, weights)


def test_a_diffuse_start():
    y = np.cumsum(np.random.default_rng(0).normal(size=30)) + np.random.default_rng(1).normal(size=30)
    model = ps.Model(
        "level",
        ps.Matrix("A", 1.0),
        ps.Matrix("C", 1.0),
        ps.Matrix("Q", "q"),
        ps.Matrix("R", 1.0),
        ps.StateSpace(["y"], initial="diffuse"),
        ps.Data(pd.DataFrame({"y": y})),
        ps.Prior("sqrt(q)", "exponential(2)"),
    )
    q, band = np.linspace(0.005, 5, 400), 2 * np.eye(29) - np.eye(29, k=1) - np.eye(29, k=-1)
    weights = np.array([stats.multivariate_normal.pdf(np.diff(y), cov=band + value * np.eye(29)) for value in q])
    assert_moments(sample(model, 400, 150), "q", q, weights * np.exp(-2 * np.sqrt(q)) / np.sqrt(q))


@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.95])
def test_diagnostics_equal_arviz(memory):
    arviz = pytest.importorskip("arviz")
    x = np.random.default_rng(0).standard_t(3, (4, 501))
    for t in range(1, 501):
        x[:, t] += memory * x[:, t - 1]
    expected = arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95)), arviz.rhat(x)
    assert_allclose(diagnostics(x), np.array(expected, float), rtol=0.01)
