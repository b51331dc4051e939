import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.inference import bootstrap
from pysem_tests.examples import autoregression, noise

QUIET = {"seed": 0, "progress": False}


def mean_model(data):
    return ps.Model("m", ps.Matrix("cov", "v"), ps.Matrix("means", "m"), ps.Normal(["y"]), data)


def test_rows_ignore_clustering_and_subjects_respect_it():
    frame = noise(240, id=np.repeat(range(40), 6))
    frame["y"] += np.repeat(2 * noise(40, seed=1).y.to_numpy(), 6)
    fit = mean_model(ps.Data(frame, subject="id")).fit()
    by_subject, by_row = fit.bootstrap(200, **QUIET), fit.bootstrap(200, method="rows", **QUIET)
    assert by_subject.method == "subjects"
    clustered = frame.groupby("id").y.mean().std(ddof=0) / np.sqrt(40)
    assert_allclose(fit.se(cov="sandwich").m, clustered, rtol=1e-6)
    assert_allclose([by_subject.se().m, by_row.se().m], [clustered, frame.y.std() / np.sqrt(240)], rtol=0.15)


@pytest.mark.parametrize(
    "model",
    [
        autoregression(autoregression(None).simulate(300, seed=0).mask(noise(300) > 1)),
        mean_model(ps.Data.from_moments([[4]], n=100, means=[1])),
    ],
)
def test_parametric_standard_errors_are_near_the_hessians(model):
    fit = model.fit()
    draws = fit.bootstrap(200, **QUIET)
    assert draws.method == "parametric" and draws.n_failed == 0
    assert_allclose(draws.se(), fit.se(), rtol=0.2)
    name = fit.params.index[0]
    assert_allclose(
        draws.confint(f"2 * {name}").iloc[0, [0, 2]].to_numpy(float), 2 * draws.params[name].quantile([0.025, 0.975])
    )
    assert_allclose(draws.se(f"2 * {name}"), 2 * fit.se(name, cov=draws.cov_params()))


def test_the_result_is_the_same_for_any_number_of_workers():
    frame = autoregression(None, True).simulate(15, subjects=12, seed=0)
    fit = autoregression(frame, True, subject="id", time="time").fit()
    serial = fit.bootstrap(25, **QUIET)
    pd.testing.assert_frame_equal(serial.params, fit.bootstrap(25, n_jobs=2, **QUIET).params, check_exact=True)
    pd.testing.assert_frame_equal(serial.confint("a"), fit.confint("a", method="bootstrap", n=25, **QUIET))
    groups = ps.Model(
        "all", [autoregression(rows, True, time="time").update(name=f"s{who}") for who, rows in frame.groupby("id")]
    )
    assert_allclose(groups.fit().bootstrap(25, **QUIET).params, serial.params, rtol=1e-6)


def test_failures_are_counted_and_shown(monkeypatch):
    refit, calls = bootstrap.refit, iter(range(99))
    monkeypatch.setattr(bootstrap, "refit", lambda *args: refit(*args) if next(calls) % 4 else None)
    with pytest.warns(ps.PysemWarning, match="5 of 20"):
        draws = mean_model(ps.Data(noise(30))).fit().bootstrap(20, seed=0)
    assert draws.params.m.isna().sum() == draws.n_failed == 5 and "15 of 20" in draws.confint().note.m


def test_schemes_that_do_not_apply_are_refused():
    fit = autoregression(noise(30)).fix(q=1).fit()
    for method, message in (
        ("rows", "not independent"),
        ("subjects", "fewer than two"),
        ("row", "Did you mean 'rows'"),
    ):
        with pytest.raises(ps.SpecificationError, match=message):
            fit.bootstrap(5, method=method)
