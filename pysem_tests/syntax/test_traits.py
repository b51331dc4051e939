"""Predictors that are constant within a subject."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysem as ps


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    trait = rng.normal(size=(30, 1))
    x, y = lfilter([1], [1, -0.6], rng.normal(size=(2, 30, 32)))[..., 20:] + trait + 0.6 * rng.normal(size=(2, 30, 1))
    columns = {"id": np.arange(30).repeat(12), "t": np.tile(range(12), 30), "trait": trait.repeat(12)}
    return pd.DataFrame(columns | {"x": x.ravel(), "y": y.ravel(), "arm": columns["id"] % 2})


def by_predictors(text, frame, means, **options):
    random = ps.RandomEffects(means, correlated=True, predictors={mean: ["trait"] for mean in means})
    return ps.Model.from_syntax(text, frame, subject="id", time="t", random=random, **options).fit()


def test_without_a_lag_it_is_counted_once_for_each_subject(frame):
    fit = ps.Model.from_syntax("y ~ x + trait", frame, subject="id", inputs=["x"], random=["y ~ 1"]).fit()
    want = by_predictors("y ~ x", frame, ["y ~ 1"], inputs=["x"])
    assert fit.n_params == want.n_params == 5
    assert_allclose([fit.minus2ll, fit.se()["y~trait"]], [want.minus2ll, want.se()["beta_y~1_trait"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "without"),
    [
        ("x + y ~ lag(x) + lag(y) + trait", "x + y ~ lag(x) + lag(y)"),
        ("x ~ lag(x) + lag(y, 2) + trait; y ~ x + lag(y) + trait", "x ~ lag(x) + lag(y, 2); y ~ x + lag(y)"),
        ("d(x) + d(y) ~ x + y + trait", "d(x) + d(y) ~ x + y"),
    ],
)
def test_its_long_run_effect_is_that_on_the_subjects_mean(frame, text, without):
    means = ["x ~ 1", "y ~ 1"]
    random = ps.RandomEffects(means, correlated=True)
    fit = ps.Model.from_syntax(text, frame, subject="id", time="t", random=random).fit()
    want = by_predictors(without, frame, means).estimates().loc[["beta_x~1_trait", "beta_y~1_trait"]]
    assert_allclose(fit.estimates().loc[["long_run_x_trait", "long_run_y_trait"]], want, rtol=2e-3, atol=1e-8)
    assert "long-run effect" in fit.summary()


def test_each_group_has_its_own_and_a_random_walk_has_none(frame):
    fit = ps.Model.from_syntax("y ~ lag(y) + trait", frame, subject="id", group="arm").fit()
    want = fit.params["y~trait.g2"] / (1 - fit.params["y~lag(y).g2"])
    assert_allclose(fit.estimates().loc["1.long_run_y_trait", "estimate"], want)
    assert "long_run" not in repr(ps.Model.from_syntax("y ~ 1*lag(y) + trait + 0*1", frame, subject="id"))
