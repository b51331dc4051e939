"""Fits with random effects, and what can be read off them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysem as ps
from pysem_tests.bayes.examples import ar1, diary


def long_growth(frame):
    return ps.Model(
        "long", ps.Matrix("Lambda", [[1, "data.time"]]), ps.Matrix("Psi", 0, shape=(2, 2)), ps.Matrix("Theta", "e"),
        ps.Matrix("alpha", ["i", "s"]), ps.LISREL(["y"]), ps.RandomEffects(["i", "s"], correlated=True),
        ps.Data(frame, subject="id"),
    )  # fmt: skip


@pytest.fixture(scope="module")
def growth():
    wide = ps.Model(
        "wide", ps.Matrix("Lambda", np.c_[np.ones(5), range(5)]), ps.Matrix("Theta", "e", kind="diag", shape=5),
        ps.Parameter("sd_i", 2), ps.Parameter("sd_s", 0.5), ps.Parameter("cor_i_s", 0.3),
        ps.Matrix("alpha", ["i", "s"]),
        ps.Matrix("Psi", [["sd_i ** 2", c := "cor_i_s * sd_i * sd_s"], [c, "sd_s ** 2"]], kind="symm"),
        ps.LISREL([f"x{at}" for at in range(1, 6)]), ps.Data(ps.datasets.load("growth")),
    )  # fmt: skip
    return long_growth(ps.datasets.load("growth_long")).fit(), wide.fit()


def test_linear_effects_equal_the_growth_curve(growth):
    long, wide = growth
    labels = long.params.index
    assert_allclose(long.minus2ll, wide.minus2ll, atol=1e-6)
    assert_allclose(long.params, wide.params[labels], atol=1e-5)
    for cov in (None, "sandwich"):
        assert_allclose(long.cov_params(cov), wide.cov_params(cov).loc[labels, labels], atol=1e-6)
    assert_allclose(long.subject_params(), wide.scores().smoothed, atol=1e-5)
    assert_allclose(long.subject_params("sd"), wide.scores().smoothed_sd, atol=1e-5)
    targets, limits = ("sd_s", "cor_i_s", "sd_i ** 2"), ["lower", "upper"]
    assert_allclose(long.confint(*targets)[limits], wide.confint(*targets)[limits], atol=1e-4)
    assert_allclose(long.population().to_numpy().T, [part[1:] for part in (long.params, long.se())], atol=1e-6)
    assert "i, s exactly" in long.summary()


def test_a_singular_population_is_an_optimum_and_is_named():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"id": np.repeat(range(30), 4), "time": np.tile(range(4), 30)})
    noise = rng.normal(size=(30, 4))
    noise -= np.outer(noise @ (line := np.arange(4) - 1.5) / 5, line)  # the slopes differ by less than chance
    frame["y"] = (np.outer(rng.normal(size=30), 2 + np.arange(4)) + noise).ravel()
    with pytest.warns(ps.PysemWarning, match="singular: s follows"):
        fit = long_growth(frame).fit()
    one_factor = long_growth(frame).fix(cor_i_s=1).fit()
    assert fit.converged and np.isnan(fit.se()["cor_i_s"])
    assert_allclose([fit.minus2ll, *fit.params[:5]], [one_factor.minus2ll, *one_factor.params], atol=1e-4)
    assert_allclose(fit.se()[:5], one_factor.se(), rtol=1e-3)


@pytest.fixture(scope="module")
def drifting():
    rng, truth = np.random.default_rng(0), {"a": -0.6, "q": 1, "m": 3, "sd_a": 0.6, "sd_m": 1, "beta_a_age": 0.4}
    parts = ps.Parameter("a", upper=0), ps.RandomEffects(["a", "m"], predictors={"a": ["age"]})
    model = ar1(None, ps.ContinuousStateSpace(["y"]), *parts).fix(r=0.1)
    times, age = rng.uniform(0.3, 1.5, (25, 25)).cumsum(axis=1), rng.normal(size=25).repeat(25)
    frame = model.simulate(times=times, inputs={"age": age}, params=truth, seed=rng)
    return frame, model.update(ps.Data(frame, subject="id", time="day")).fit()


def test_the_order_of_subjects_and_the_units_change_nothing(drifting):
    frame, fit = drifting
    other = frame.sample(frac=1, random_state=0).assign(y=1e4 * frame["y"])
    other = fit.model.update(ps.Data(other, subject="id", time="day"), ps.Matrix("R", 1e7)).fit()
    assert_allclose(other.minus2ll - 625 * np.log(1e8), fit.minus2ll, atol=1e-4)
    assert_allclose(other.params / other.se(), fit.params / fit.se(), atol=5e-3)
    assert_allclose(other.subject_params().loc[fit.subject_params().index, "a"], fit.subject_params()["a"], atol=1e-4)


def test_a_nonlinear_fit_is_the_optimum_of_the_likelihood(drifting):
    _, fit = drifting
    assert "Gauss-Hermite" in fit.summary() and "Check: with more" in " ".join(fit.summary().split())
    assert_allclose(fit.model.minus2ll(fit.params), fit.minus2ll, atol=1e-4)
    moves = fit.cov_params() / fit.se()  # each by a standard error, with the others following
    rises = [
        fit.model.minus2ll(fit.params + 0.05 * side * moves[label]) - fit.minus2ll
        for label in moves
        for side in (1, -1)
    ]
    assert_allclose(rises, 0.0025, rtol=0.1)
    upper = fit.confint("sd_a").loc["sd_a", "upper"]
    assert_allclose(fit.model.fix(sd_a=upper).fit().minus2ll - fit.minus2ll, 3.8415, atol=0.01)


def test_the_population_on_the_natural_scale(drifting):
    _, fit = drifting
    table, (a, sd, beta) = fit.population(), fit.params[["a", "sd_a", "beta_a_age"]]
    size = stats.lognorm(sd, scale=-a)
    assert_allclose(table["estimate"].xs("a", level="label"), [-size.mean(), size.std(), -beta * size.mean()])
    assert_allclose(table.loc[("mean", "a"), "se"], fit.se("a * exp(sd_a ** 2 / 2)")[0, 0], rtol=1e-5)


def test_a_subjects_own_matrices_and_lagged_effects(drifting):
    _, fit = drifting
    own = fit.subject_params().loc[3, "a"]
    assert fit.matrices(subject=3)["A"].iloc[0, 0] == fit.eval("A", subject=np.int64(3))[0, 0] == own
    assert_allclose(fit.dynamics(subject=3).lagged_effects([2.0]).iloc[0, 0], np.exp(2 * own))
    bands, wald = fit.lagged_effects([2.0]), fit.confint("a", method="wald").iloc[0]
    assert_allclose(
        [bands.lower.iloc[0, 0], bands.upper.iloc[0, 0]], np.exp(2 * wald[["lower", "upper"]].astype(float)), rtol=0.04
    )
    subject = fit.lagged_effects([2.0], subject=3)
    assert_allclose(subject.median.iloc[0, 0], np.exp(2 * own), rtol=0.2)
    assert (subject.upper - subject.lower).iloc[0, 0] > (bands.upper - bands.lower).iloc[0, 0]


def test_scores_and_forecasts_include_the_uncertainty_of_a_subjects_mean():
    frame, held = diary(), {"a": 0.5, "q": 0.6, "r": 0.5}
    fit = ar1(frame, ps.RandomEffects(["m"])).fix(**held).fit()
    m, sd = fit.params
    as_state = ar1(
        frame, ps.Matrix("A", ["a", 1], kind="diag"), ps.Matrix("C", [[1, 1]]), ps.Matrix("Q", ["q", 0], kind="diag"),
        ps.Matrix("P0", [0.8, sd**2], kind="diag"),
    ).fix(m=m, **held).fit()  # fmt: skip
    for table in ("smoothed", "smoothed_sd", "smoothed_y"):
        assert_allclose(getattr(fit.scores(), table).iloc[:, 0], getattr(as_state.scores(), table).iloc[:, 0])
    assert_allclose(fit.forecast(2).sd, as_state.forecast(2).sd)
    assert_allclose(fit.forecast(2).upper, as_state.forecast(2).upper, atol=0.02)
    assert_allclose(fit.scores(times=[3, 20]).smoothed.iloc[:, 0], as_state.scores(times=[3, 20]).smoothed.iloc[:, 0])


def test_comparisons_and_the_bootstrap():
    model = ar1(diary(12, 10), ps.RandomEffects(["m"])).fix(a=0, r=0)
    fit, pooled = model.fit(), model.remove("random_effects").fit()
    with pytest.warns(ps.PysemWarning, match="sd_m is on a boundary"):
        assert ps.compare(fit, pooled)["chi2"].iloc[1] == pytest.approx(pooled.minus2ll - fit.minus2ll)
    for method in ("subjects", "parametric"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.PysemWarning)
            draws = fit.bootstrap(15, method=method, seed=0, progress=False)
        assert 0.6 < draws.se()["m"] / fit.se()["m"] < 1.6
    for refused in (fit.modification_indices, fit.fit_indices, fit.implied_moments):
        with pytest.raises(ps.SpecificationError, match="has RandomEffects"):
            refused()


def test_an_sd_at_zero_is_a_bound():
    frame = diary(8, 10)
    frame["y"] -= frame.groupby("id")["y"].transform("mean")
    with pytest.warns(ps.PysemWarning, match="At a bound: sd_m = 0"):
        fit = ar1(frame, ps.RandomEffects(["m"])).fix(a=0, r=0).fit()
    assert fit.converged
    assert_allclose(fit.minus2ll, fit.model.remove("random_effects").fit().minus2ll)


def test_effects_that_are_not_identified_are_named():
    model = ar1(diary(20, 6), ps.RandomEffects(["m"])).fix(a=0)
    assert model.unidentified() == ["q", "r"]
    with pytest.warns(ps.PysemWarning, match="not identified.*q, r"):
        assert not model.fit().converged


def test_a_coarse_rule_is_warned_of():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.arange(600) // 2, "y": rng.normal(size=600) * np.exp(1.5 * rng.normal(size=300)).repeat(2)}
    )
    parts = ps.Matrix("cov", "v"), ps.Matrix("means", 0), ps.Normal(["y"]), ps.RandomEffects(["v"])
    model = ps.Model("scales", *parts, ps.Data(frame, subject="id"))
    with pytest.warns(ps.PysemWarning, match=r"not accurate.*quadrature=1"):
        model.fit(quadrature=0)
    assert abs(model.fit().params["sd_v"] - 3) < 0.4
