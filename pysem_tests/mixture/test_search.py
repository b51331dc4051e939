"""The search for a mixture's best optimum, and what it says of optima and of input that mean nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.errors import quietly
from pysem_tests.mixture.examples import (
    answers,
    episodes,
    latent_classes,
    profile_fit,
    profile_model,
    profiles,
    regime_model,
)

T = ps.Model.from_syntax


def heard(model, **options):
    with quietly() as messages:
        return model.fit(**options), " ".join(messages)


@pytest.mark.slow
def test_every_seed_gives_the_same_classes_in_the_same_order():
    first = profile_fit()
    assert first.class_shares().is_monotonic_decreasing and "reached this optimum" in first.summary()
    for seed in (1, 2):
        assert_allclose(first.model.fit(seed=seed).params, first.params, atol=1e-5)


def test_the_search_does_not_depend_on_the_units():
    frame = profiles()
    fit = profile_model(frame.assign(a=1e4 * frame.a + 1e6, b=1e-4 * frame.b)).fit()
    assert_allclose(fit.class_probabilities(), profile_fit().class_probabilities(), atol=1e-4)


@pytest.mark.slow
def test_workers_find_what_one_process_does():
    assert_allclose(profile_fit().model.fit(n_jobs=2).params, profile_fit().params, atol=1e-6)


@pytest.mark.slow
def test_a_marker_may_load_with_another_sign_within_classes_than_over_them():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, 4)) + rng.normal(size=(400, 1)) + np.outer(np.arange(400) < 150, [-4, 4, 4, 4])
    fit = T("f =~ a + b + c + d", pd.DataFrame(y, columns=list("abcd"))).update(ps.Classes(2, "means")).fit()
    assert_allclose(fit.params.filter(like="=~"), 1, atol=0.3)


def test_an_optimum_that_was_reached_once_has_a_warning(monkeypatch):
    monkeypatch.setattr("pysem.mixture.search.exploration._FINISHED", 1)
    monkeypatch.setattr("pysem.mixture.search.fitting._BATCHES", 1)
    monkeypatch.setattr("pysem.mixture.search.exploration._RUNS", 2)
    assert "only one start" in heard(profile_model(profiles()))[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_spike_on_a_few_rows_is_never_the_optimum(seed):
    y = np.random.default_rng(seed).normal(np.arange(120) % 2 * 5.0)
    frame = pd.DataFrame({"y": [*y, 9.0, 9.0, 9.0]})
    model = T("y ~ m*1; y ~~ v*y", frame).update(
        ps.Classes(2, "all"), ps.Parameter("m.c2", 9), ps.Parameter("v.c2", 0.01)
    )
    fit, _ = heard(model)
    assert fit.converged and fit.params[["v.c1", "v.c2"]].min() > 0.3 and "collapsed" in fit.summary()
    with pytest.raises(ps.EstimationError, match="variance of y in class c2 collapses"):
        model.fit(starts=0)


@pytest.mark.slow
def test_a_floor_of_equal_values_is_no_class():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=300).clip(0)})
    with pytest.raises(ps.EstimationError, match=r'collapses onto .* "censored"'):
        T("y ~ 1", frame).update(ps.Classes(2, "all")).fit()


@pytest.mark.slow
def test_a_class_that_is_empty_or_holds_an_outlier_is_named():
    assert "class c3 is empty" in heard(profile_model(profiles(), 3).fix(**{"ma.c3": 40, "mb.c3": 0}))[1]
    frame = profiles()
    frame.loc[0, "a"] = 30
    assert "class c3 holds only about 1.0 rows" in heard(profile_model(frame, 3))[1]


@pytest.mark.slow
def test_a_threshold_that_runs_to_infinity_is_named():
    chances = np.array([[[0.8, 0.2]] * 5, [[0.15, 0.85]] * 5])
    frame = answers(chances, [0.6, 0.4], 300)
    frame["u4"] *= frame.iloc[:, :4].sum(axis=1) == 4
    fit, said = heard(latent_classes(frame, 2))
    assert fit.converged and "runs to infinity: u4~1.c1 = -15" in said and np.isnan(fit.se()["u4~1.c1"])


@pytest.mark.slow
def test_a_category_that_a_class_never_gives_is_named():
    chances = np.array([[[0.9, 0.07, 0.03]] * 5, [[0.03, 0.07, 0.9]] * 5])
    frame = answers(chances, [0.6, 0.4], 300)
    frame["u4"] = frame.u4.mask((frame.u4 == 1) & (frame.iloc[:, :4].sum(axis=1) > 1), 2)
    fit, said = heard(latent_classes(frame, 2, "ordinal"))
    assert fit.converged and "threshold1_u4.c2 and threshold2_u4.c2 have met" in said


@pytest.mark.slow
def test_more_classes_than_the_patterns_identify():
    frame = answers(np.array([[[0.8, 0.2]] * 4, [[0.2, 0.8]] * 4]), [0.6, 0.4], 500)
    with pytest.raises(ps.SpecificationError, match="19 parameters, but the patterns of answers have only 15"):
        latent_classes(frame, 4).fit()
    _, said = heard(latent_classes(frame, 3))  # Goodman's case, which counting does not show
    assert "not identified" in said or "runs to infinity" in said


FRAME, SERIES = profiles(40), episodes(3, 10)
REFUSED = {
    "needs to know what differs": lambda: ps.Classes(2),
    "needs their number": lambda: ps.Classes(varying="means"),
    "`k`": lambda: ps.Regimes(0, "means"),
    "Did you mean 'means'": lambda: profile_model(FRAME, varying="mean").fit(),
    "which the model fixes": lambda: T("a ~ 0*1", FRAME).update(ps.Classes(2, "a ~ 1")).fit(),
    "has no parameter 'ma.c3'": lambda: profile_model(FRAME).fix(**{"ma.c3": 0}).fit(),
    "no column 'age'": lambda: profile_model(FRAME, predictors=["age"]).fit(),
    "predictor 'x' of the classes is missing": lambda: profile_model(
        FRAME.assign(x=FRAME.x.shift()), predictors=["x"]
    ).fit(),
    "cannot also be a column that the model explains": lambda: profile_model(FRAME, predictors=["a"]).fit(),
    "must be a number": lambda: profile_model(FRAME.assign(c="ill"), known="c").fit(),
    "constant or follows": lambda: profile_model(FRAME.assign(x=1), predictors=["x"]).fit(),
    "Count the classes from 1 to 2": lambda: profile_model(FRAME.assign(c=FRAME.truth - 1), known="c").fit(),
    "needs one value for each": lambda: (
        T("y ~ lag(y)", SERIES, subject="id").update(ps.Classes(2, "lags", predictors=["t"])).fit()
    ),
    "use Regimes": lambda: T("y ~ lag(y)", SERIES).update(ps.Classes(2, "lags")).fit(),
    "has two rows": lambda: regime_model(SERIES.assign(id=SERIES.index)).fit(),
    "at least two": lambda: T("a ~ 1", FRAME).update(ps.Classes()).fit(),
    '"ml" or "mlr"': lambda: profile_model(FRAME).fit(estimator="uls"),
    "only NUTS": lambda: profile_model(FRAME).sample("gibbs"),
    "only one Classes or Regimes": lambda: regime_model(SERIES).update(ps.Classes(2, "m")).fit(),
    "has no Regimes": lambda: profile_fit().transitions(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises((ps.SpecificationError, ps.DataError), match=message):
        REFUSED[message]()
