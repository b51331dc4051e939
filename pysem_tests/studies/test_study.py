import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pysem as ps
from pysem.studies.replication import Plan

text = ps.Model.from_syntax
MEAN, LAG = text("y ~ m*1; y ~~ v*y"), text("y ~ a*lag(y); y ~~ q*y; y ~ m*1", name="lag")
TRUTH = {"a": 0.3, "q": 1.0, "m": 0.0}
FIXTURE = Path(__file__).with_name("version1.jsonl")


def small(**options):
    settings = {"designs": {"subjects": 5, "n": [10, 20]}, "params": TRUTH, "replications": 7, "progress": False}
    return ps.study(LAG, **settings | options)


@pytest.mark.slow
def test_a_normal_mean_has_its_known_bias_coverage_and_power():
    n, models = 8, {"free": MEAN, "zero": MEAN.fix(m=0)}
    study = ps.study(MEAN, {"n": n}, models=models, params={"m": 0.7, "v": 1}, replications=400, progress=False)
    table, test = study.summary().loc[n, "free"], study.comparison().loc[n, "zero"]
    t, shift = stats.norm.ppf(0.975) * np.sqrt((n - 1) / n), 0.7 * np.sqrt(n)
    critical = np.sqrt((n - 1) * np.expm1(stats.chi2.ppf(0.95, 1) / n))  # the likelihood ratio, as a t statistic
    for row, name, exact in [
        (table.loc["m"], "bias", 0.0),
        (table.loc["v"], "bias", -1 / n),
        (table.loc["m"], "coverage", 2 * stats.t.cdf(t, n - 1) - 1),
        (table.loc["m"], "power", stats.ncf.sf(t**2, 1, n - 1, shift**2)),
        (test, "rejected", stats.ncf.sf(critical**2, 1, n - 1, shift**2)),
        (test, "best_aic", stats.ncf.cdf((n - 1) * np.expm1(2 / n), 1, n - 1, shift**2)),
    ]:
        assert abs(row[name] - exact) < 3 * row[f"{name}_mcse"] < 0.08, name
    assert_allclose(table.loc["m", ["sd", "rmse", "bias_mcse"]], n**-0.5 * np.array([1, 1, 0.05]), rtol=0.1)


def test_a_replication_does_not_depend_on_the_others():
    whole, part = small().estimates(), small(designs=[{"n": 20.0, "subjects": 5}], replications=3).estimates()
    assert_frame_equal(part[whole.columns], whole.query("n == 20 and replication < 3").reset_index(drop=True))
    assert whole.query("name == 'a'")["estimate"].is_unique
    assert not set(whole["estimate"]) & set(small(seed=1).estimates()["estimate"])


def test_designs_set_parameters_missingness_and_functions_of_their_own():
    model, seen = text("d(y) ~ a*y; y ~~ q*y; y ~ 0*1"), []

    def times(rng, design):
        seen.append(design["gap"])
        return rng.exponential(design["gap"], (30, 20)).cumsum(axis=1)

    designs = {"a": [-0.3, -1.0], "gap": 0.5, "missed": [0, 0.6]}
    options = {"targets": ["-1 / a"], "method": "profile", "replications": 2, "progress": False}
    table = ps.study(model, designs, params={"q": 1}, times=times, **options).summary()
    assert set(seen) == {0.5}
    rows = table.xs("-1 / a", level="name")
    assert_allclose(rows["true"], [1 / 0.3, 1 / 0.3, 1, 1])
    assert_allclose(rows["mean"], rows["true"], rtol=0.4)
    noise = table.xs("q", level="name")["se"].to_numpy()
    assert (noise[1::2] > 1.3 * noise[::2]).all()


def test_a_fit_with_groups_is_drawn_at_its_estimates():
    frame = ps.datasets.load("diary").assign(arm=lambda own: np.where(own.id % 2, "a", "b"))
    fit = text("stress ~ lag(stress)", frame, subject="id", time="day", step="1D", group="arm").fit()
    models = {"apart": fit, "pooled": text("stress ~ lag(stress)")}
    study = ps.study(fit, {"subjects": 20, "n": 30}, models=models, replications=2, progress=False)
    table = study.summary().loc[20, 30, "apart"]
    assert_allclose(table["true"], fit.params)
    assert (table["bias"].abs() < 4 * table["se"]).all()
    assert study.fits()["p"].count() == 2


def test_failures_are_counted_and_named():
    with pytest.warns(ps.PysemWarning, match="fits failed"):
        study = ps.study(MEAN, {"n": 3, "missing": 0.6}, params={"m": 0, "v": 1}, replications=10, progress=False)
    fits, rates = study.fits(), study.convergence().iloc[0]
    assert len(fits) == rates["replications"] == 10 and 0 < rates["failed"] < 10
    assert (fits["message"][~fits["converged"]] != "").all()
    assert study.summary()["n_estimates"].eq(10 - rates["failed"]).all()
    assert study.summary()["converged"].eq(rates["converged"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": {"subject": [5]}}, "Did you mean 'subjects'"),
        ({"designs": {"n": 9, "missing": 20}}, "share from 0"),
        ({"designs": {"n": []}}, "is a grid"),
        ({"params": {"a": 0.3}}, "true values of"),
        ({"models": [LAG, LAG]}, "Tell them apart"),
        ({"models": text("z ~ lag(z)")}, "does not draw"),
        ({"targets": ["b * 2"]}, "'b'"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_a_mistake_is_raised_before_any_work(options, message, tmp_path):
    with pytest.raises(ps.PysemError, match=message):
        small(**options, file=tmp_path / "s.jsonl")
    assert not list(tmp_path.iterdir())


def test_a_study_resumes_after_a_torn_line_and_grows(tmp_path, monkeypatch):
    small(file=(path := tmp_path / "s.jsonl"), replications=4)
    path.write_bytes(path.read_bytes()[:-40])
    run, once = [], Plan._once
    monkeypatch.setattr(Plan, "_once", lambda *args: run.append(args[1:]) or once(*args))
    resumed = small(file=path)
    assert len(run) == 14 - 7
    assert_frame_equal(resumed.estimates(), small().estimates())
    assert_frame_equal(ps.load(path).summary(), resumed.summary())


@pytest.mark.parametrize(("before", "after"), [(b"", b""), (b"\xef\xbb\xbf", b"\r\n"), (b"", b"\n \n\n")])
def test_a_file_that_an_editor_saved_loses_nothing(before, after, tmp_path):
    (path := tmp_path / "s.jsonl").write_bytes(edited := before + FIXTURE.read_bytes().rstrip() + after)
    assert_frame_equal(ps.load(path).estimates(), ps.load(FIXTURE).estimates())
    small(file=path, replications=3)
    assert path.read_bytes().startswith(edited) and len(ps.load(path).fits()) == 6


def test_a_killed_study_resumes(tmp_path):
    path, code = tmp_path / "s.jsonl", "from pysem_tests.studies.test_study import *; "
    command = [sys.executable, "-c", f"{code}small(file={str(path)!r}, replications=9000)"]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 5):
            time.sleep(0.02)
        process.send_signal(getattr(signal, "SIGKILL", signal.SIGTERM))
    assert 5 <= len(ps.load(path).fits()) < 18000
    assert_frame_equal(small(file=path, replications=15).estimates(), small(replications=15).estimates())


@pytest.mark.parametrize(
    "options", [{"seed": 1}, {"params": TRUTH | {"q": 2}}, {"level": 0.9}, {"models": {"lag": LAG.fix(m=0)}}]
)
def test_the_file_of_another_study_is_refused_and_kept(options, tmp_path):
    small(file=(path := tmp_path / "s.jsonl"), replications=1)
    before = path.read_bytes()
    with pytest.raises(ps.DataError, match="holds a study with other"):
        small(file=path, **options)
    assert path.read_bytes() == before


def test_other_files_are_left_alone_and_damage_is_named(tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n1,2")
    with pytest.raises(ps.DataError, match="not the file of a study"):
        small(file=path)
    assert path.read_text() == "a,b\n1,2"
    head, first, *rest = FIXTURE.read_text().splitlines(keepends=True)
    for content, message in [
        (head + first[:50] + "\n" + rest[0], "Line 2"),
        (head + json.dumps(json.loads(first) | {"fits": {}}) + "\n", "Line 2"),
        (head.replace('"version": 1', '"version": 2'), "newer"),
    ]:
        path.write_text(content)
        with pytest.raises(ps.DataError, match=message):
            ps.load(path)


def test_a_file_of_format_1_opens_and_resumes(tmp_path):
    (path := tmp_path / "s.jsonl").write_bytes(FIXTURE.read_bytes())
    fresh = small(replications=2).estimates()
    assert_frame_equal(ps.load(path).estimates(), fresh, rtol=1e-5)
    assert len(small(file=path, replications=3).fits()) == 6
    assert path.read_bytes().startswith(FIXTURE.read_bytes())
    ps.export_table(ps.load(path), tmp_path / "s.csv")
    assert len(pd.read_csv(tmp_path / "s.csv")) == 6


@pytest.fixture
def fitted(monkeypatch):
    """The data of each fit that a study makes."""
    seen, fit = [], Plan._fitted
    monkeypatch.setattr(
        Plan, "_fitted", lambda plan, model, design: seen.append(model._tree.data) or fit(plan, model, design)
    )
    return seen


def pilot():
    rng, who = np.random.default_rng(0), np.arange(400) // 10
    frame = pd.DataFrame({"person": who, "day": np.arange(400) % 10 // 5, "beep": np.arange(400) % 5, "arm": who // 20})
    return frame.assign(y=rng.normal(size=400), hour=rng.exponential(0.1, (40, 10)).cumsum(axis=1).ravel())


def once(source, design, **options):
    return ps.study(source, design, replications=1, progress=False, **options)


def test_n_is_the_sample_size_of_a_regression_on_inputs(fitted):
    once(text("y ~ arm", pilot(), inputs=["arm"]).fit(), {"n": 60})
    assert len(fitted[0].frame) == 60 and 0.3 < fitted[0].frame.arm.mean() < 0.7


def test_subjects_are_sampled_from_a_sorted_pilot_with_their_times(fitted):
    model = text("d(y) ~ a*y + arm", pilot(), subject="person", time="hour")
    once(model, {"subjects": 20, "n": 8}, params=model.start)
    frame = fitted[0].frame
    assert len(frame) == 160 and 0.25 < frame.arm.mean() < 0.75 and set(frame.hour) < set(pilot().hour)


def test_new_times_keep_the_columns_of_data_that_restart(fitted):
    fit = text("y ~ lag(y)", ps.Data(pilot(), subject="person", time="beep", restart="day")).fit()
    once(fit, {"subjects": 5}, times=[0, 1, 3, 4, 8])
    assert (fitted[0].subject, fitted[0].time, fitted[0].restart) == ("person", "beep", None)


def test_inputs_that_could_be_by_subject_or_by_time_draw_a_warning(fitted):
    model, arms = text("y ~ a*lag(y) + b*arm; y ~~ q*y; y ~ m*1", inputs=["arm"]), {"arm": np.arange(6) % 2}
    with pytest.warns(ps.PysemWarning, match="add their ids"):
        once(model, {"subjects": 6, "n": 6, "b": 1}, params=TRUTH, inputs=arms)
    once(model, {"subjects": 6, "n": 6, "b": 1}, params=TRUTH, inputs=arms | {"id": range(1, 7)})
    assert fitted[1].frame.groupby("id").arm.nunique().eq(1).all()


def test_designs_that_would_mislead_are_refused(tmp_path):
    with pytest.raises(ps.SpecificationError, match="Did you mean 'missed'"):
        once(LAG, {"mised": 0.5}, params=TRUTH, times=lambda rng, design: range(20))
    with pytest.raises(ps.SpecificationError, match="break the constraint"):
        once(LAG.update(ps.Constraint("a == 2 * m")), {"n": 20}, params=TRUTH)
    with pytest.raises(ps.SpecificationError, match="in the same order"):
        once(text("y ~ 1", pilot(), group="arm").fit(), None, models=text("y ~ 1", pilot()[::-1], group="arm"))
    model = text("y ~ b*x; y ~~ q*y; y ~ m*1", inputs=["x"])
    options = {"params": {"b": 0, "q": 1, "m": 0}, "file": tmp_path / "s.jsonl"}
    once(model, {"n": 9}, inputs={"x": np.arange(9)}, **options)
    with pytest.raises(ps.DataError, match="simulated data"):
        once(model, {"n": 9}, inputs={"x": 10 * np.arange(9)}, **options)


def test_a_key_may_have_the_name_of_a_result():
    model = text("y ~ p*1; y ~~ sd*y")
    table = ps.study(model, {"n": 20, "p": 1, "sd": [1, 2]}, replications=2, progress=False).summary()
    assert table.index.unique("sd_design").tolist() == [1, 2] and "sd" in table
