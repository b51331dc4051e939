"""What counts as a subject or a degree of freedom, and the indices that rest on those."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import pysem as ps


def people(n):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -0.5], rng.normal(size=(n, 15))) + rng.normal(0, 2, (n, 1))
    return pd.DataFrame({"id": np.arange(n).repeat(15), "y": y.ravel(), "age": rng.normal(size=n).repeat(15)})


def padded(frame):
    return pd.concat([frame, pd.DataFrame({"id": np.arange(100, 140).repeat(3)})], ignore_index=True)


def test_subjects_with_no_data_change_no_estimate_count_or_warning():
    random = ps.RandomEffects(["y ~ 1"], predictors={"y ~ 1": ["age"]})
    plain, wider = (
        ps.Model.from_syntax("y ~ lag(y)", frame, subject="id", random=random).fit()
        for frame in (people(12), padded(people(12)))
    )
    assert_allclose(wider.estimates(), plain.estimates(), rtol=1e-4, atol=1e-8)
    assert "over the 12 subjects" in wider.summary() and "12 subjects; 40 more with no data." in wider.summary()
    with pytest.warns(ps.PysemWarning, match="only 12 independent units"):
        wider.se(cov="sandwich")
    with pytest.raises(ps.DataError, match="at least two subjects"):
        ps.Model.from_syntax("y ~ lag(y)", padded(people(1)), subject="id", random=["y ~ 1"]).fit()


@pytest.mark.filterwarnings("ignore:.*edge of stability")  # the model has no random mean
@pytest.mark.parametrize(("n", "method"), [(3, "parametric"), (12, "subjects")])
def test_nor_the_bootstrap(n, method):
    plain, wider = (
        ps.Model.from_syntax("y ~ lag(y)", frame, subject="id").fit().bootstrap(10, seed=0)
        for frame in (people(n), padded(people(n)))
    )
    assert wider.method == method
    if method == "subjects":
        assert_allclose(wider.params, plain.params, rtol=1e-5)


def test_the_phases_of_one_person_are_no_subjects():
    frame = people(6).assign(phase=lambda rows: rows["id"] // 3).rename(columns={"id": "day"})
    summary = ps.Model.from_syntax("y ~ lag(y)", ps.Data(frame, restart="day"), group="phase").fit().summary()
    assert "Restarted by 'day' into 6 series" in summary and "subject" not in summary


def factor_data(n=200):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2)) @ [[1, 0.4], [0, 1]] + [2, 0]
    y = (
        (x @ [0.5, 0.3] + rng.normal(size=n))[:, None]
        + rng.normal(size=(n, 4))
        + 0.25 * np.outer(x[:, 0], [0, 1, 0, 0])
    )
    return pd.DataFrame(np.hstack([y, x]), columns=["y1", "y2", "y3", "y4", "x1", "x2"])


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_a_pair_never_observed_together_costs_nothing(tmp_path):
    frame = factor_data()
    frame.loc[:99, "y1"], frame.loc[100:, "y2"] = np.nan, np.nan
    plain, idle = (ps.Model.from_syntax(f"f =~ y1 + y2 + y3 + y4{more}", frame).fit() for more in ("", "; y1 ~~ y2"))
    idle.save(tmp_path / "fit.pysem", data=False)
    for fit in (idle, ps.load(tmp_path / "fit.pysem")):
        assert_allclose([fit.df, fit.aic, fit.bic], [plain.df, plain.aic, plain.bic])
    assert_allclose(idle.fit_indices(), plain.fit_indices(), rtol=1e-5, atol=1e-7)
    assert plain.fit_indices()["df"] == 1
    assert ps.Model.from_syntax("y3 ~ y1 + y2", frame).fit().fit_indices()["df"] == 0


def test_an_sem_with_inputs_has_the_indices_of_one_with_them_modelled():
    text, frame = "f =~ y1 + y2 + y3 + y4; f ~ x1 + x2", factor_data()
    given, modelled = (ps.Model.from_syntax(text, frame, inputs=inputs).fit() for inputs in (["x1", "x2"], []))
    assert_allclose(
        given.fit_indices().drop("saturated_minus2ll"), modelled.fit_indices().drop("saturated_minus2ll"), rtol=1e-5
    )
    assert "Initial state" not in given.summary() and "subjects" not in given.summary()


def test_equivalent_changes_have_one_modification_index_near_the_real_gain():
    rng = np.random.default_rng(0)
    f = rng.normal(size=(400, 1))
    g = 0.5 * f + rng.normal(size=(400, 1))
    columns = np.hstack([f * [0.9, 0.5, 0.65, 0.6], g * [1, 1, 1]]) + 0.8 * rng.normal(size=(400, 7))
    frame = pd.DataFrame(columns, columns=["a1", "a2", "a3", "y", "b1", "b2", "b3"])
    text = "f =~ a1 + a2 + a3; g =~ b1 + b2 + b3; g ~ f; y ~ g"
    fit = ps.Model.from_syntax(text, frame).fit()
    gain = fit.minus2ll - ps.Model.from_syntax(f"{text}; y ~ f", frame).fit().minus2ll
    assert_allclose(fit.modification_indices()["mi"][:4], gain, rtol=0.25)
