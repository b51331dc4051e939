"""What a mixture's fit tells: of its chain, its outcomes, its number of classes, and in files, plots and studies."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit

import pysem as ps
from pysem.cli.main import main
from pysem.errors import quietly
from pysem_tests.mixture.examples import (
    PROFILES,
    episodes,
    profile_fit,
    profile_model,
    profiles,
    regime_fit,
    regime_model,
)
from pysem_tests.oracles import mixtures


@pytest.mark.slow
def test_hamiltons_model_equals_statsmodels():
    model, peer = mixtures.hamilton(mixtures.gnp(), 4)
    fit, theirs = model.fit(), peer.fit()
    names = ["mu.r2", "mu.r1", "v", "phi1", "phi2", "phi3", "phi4"]
    assert fit.minus2ll == pytest.approx(-2 * theirs.llf, abs=1e-5)
    assert_allclose(fit.params[names], theirs.params[2:], atol=1e-3)
    assert_allclose(fit.se()[names], theirs.bse[2:], rtol=5e-3)
    assert_allclose(fit.dwell_times().estimate[::-1], theirs.expected_durations, rtol=1e-3)
    assert_allclose(fit.transitions(errors=True).se["r2", "r2"], theirs.bse[0], rtol=5e-3)
    for kind in ("smoothed", "filtered"):
        expected = getattr(theirs, f"{kind}_marginal_probabilities")[:, 0]
        assert_allclose(fit.class_probabilities(kind).r2[4:], expected, atol=1e-3)


def test_transitions_dwell_times_and_forecasts_follow_from_the_chain():
    fit = regime_fit()
    p, moves = fit.params, fit.transitions().to_numpy()
    assert_allclose([moves[0, 1], moves[1, 0]], expit(p[["to2.r1", "to1.r2"]]))
    assert_allclose(fit.transitions(3), np.linalg.matrix_power(moves, 3))
    assert_allclose(fit.dwell_times().se, np.exp(-p[["to2.r1", "to1.r2"]]) * fit.se()[["to2.r1", "to1.r2"]], rtol=1e-3)
    last = fit.class_probabilities().to_numpy()[39::40]
    assert_allclose(fit.forecast(2).mean.y[1::2], last @ moves @ moves @ p[["m.r1", "m.r2"]])
    assert (fit.most_likely() == episodes().truth).mean() > 0.95


@pytest.mark.slow
def test_over_uneven_times_the_moves_are_rates():
    frame = episodes().query("t % 5 in (0, 2)").eval("t = t * 0.37")
    fit = regime_model(frame).fit()
    up, down = np.exp(fit.params[["to2.r1", "to1.r2"]])
    assert_allclose(fit.transitions(2), scipy.linalg.expm(2 * np.array([[-up, up], [down, -down]])))
    steps = regime_model(episodes().assign(y=frame.y)).fit()  # two regimes' chain is the same in both
    assert fit.minus2ll == pytest.approx(steps.minus2ll, abs=1e-5)
    assert_allclose(fit.transitions(0.37), steps.transitions(), atol=1e-4)


@pytest.mark.parametrize("times", [lambda t: 7 + 3 * t, lambda t: 0.1 * t, lambda t: pd.to_datetime(7 * t, unit="D")])
def test_evenly_spaced_waves_are_steps_however_they_are_coded(times):
    frame = episodes()
    assert regime_model(frame.assign(t=times(frame.t))).minus2ll(regime_fit().params) == pytest.approx(
        regime_fit().minus2ll
    )


def test_simulation_has_the_true_class():
    drawn, p = profile_fit().simulate(20_000, seed=0, states=True), profile_fit().params
    assert (drawn["class"] == 1).mean() == pytest.approx(expit(p["logit.c1"]), abs=0.015)
    assert_allclose(drawn.groupby("class").a.mean(), p[["ma.c1", "ma.c2"]], atol=0.05)
    path = regime_fit().simulate(20_000, subjects=1, seed=0, states=True).regime
    assert_allclose(pd.crosstab(path.shift(), path, normalize="index"), regime_fit().transitions(), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bch", "three_step"])
def test_outcomes_are_corrected_for_errors_of_classification(method):
    fit = profile_model(frame := profiles(6000, 1.7)).fit()
    found, naive = fit.class_outcomes("z", method=method), frame.z.groupby(fit.most_likely()).mean()
    assert naive.diff()[2] < 0.8 and found.tests.p["z", "all"] < 1e-6
    assert (np.abs(found.means.estimate - [0, 1]) < 3 * found.means.se).all() and found.means.se.max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bch", "three_step"])
def test_outcomes_of_certain_classes_are_plain_means(method):
    frame = profiles(200, 20)
    frame.loc[::5, "z"] = np.nan
    found, groups = profile_model(frame).fit().class_outcomes("z", method=method).means, frame.z.groupby(frame.truth)
    assert_allclose(found.estimate, groups.mean(), atol=1e-6)
    assert_allclose(found.se, groups.sem(ddof=0), rtol=1e-3)


def test_an_outcome_may_have_any_two_values_and_a_missing_code_is_noticed():
    frame = profiles().eval("yes = 1 * (z > 0.5)\ncoded = yes + 1").assign(z=lambda f: f.z.mask(f.index < 5, -999))
    fit = profile_model(frame).fit()
    means = fit.class_outcomes(["yes", "coded"], method="three_step").means.estimate
    assert_allclose(means.coded, means.yes + 1)
    with pytest.warns(ps.PysemWarning, match="'z' is -999 in 5 rows"):
        fit.class_outcomes("z")


def test_other_people_are_classified_unless_they_have_no_data():
    other = pd.DataFrame({"a": [0, 3, np.nan], "b": [0, -1.5, np.nan]})
    assert profile_fit().most_likely(data=other).tolist() == [1, 2, pd.NA]


def test_courses_are_given_the_covariates():
    rng, (person, t) = np.random.default_rng(0), np.divmod(np.arange(300), 5)
    frame = pd.DataFrame({"id": person, "t": t, "y": rng.normal(t * (person < 20), 0.5)})
    model = ps.Model.from_syntax("y ~ m*1 + s*t", frame, subject="id", time="t").update(ps.Classes(2, ["m", "s"]))
    (panel,) = ps.plot.trajectories(fit := model.fit(), subjects=1)
    assert_allclose(panel.lines[0].get_ydata(), frame.y[:5])
    assert_allclose(panel.lines[-1].get_ydata(), fit.params["m.c2"] + fit.params["s.c2"] * np.arange(5))
    pyplot.close("all")


def test_compare_gives_no_chi_square_between_numbers_of_classes():
    with pytest.warns(ps.PysemWarning, match="bootstrap"):
        table = ps.compare(profile_fit(), profile_model(profiles(), 1).fit())
    assert table.p.isna().all()
    unequal = profile_model(profiles(), varying=["means", "va"]).fit()
    assert 0 < ps.compare(unequal, profile_fit()).p.iloc[1] < 1


@pytest.mark.slow
def test_the_table_of_numbers_finds_two_classes():
    with quietly():
        table = ps.compare_classes(profile_model(profiles(), 3), bootstrap=19).table
    assert table.bic.idxmin() == 2 and table.p_bootstrap[2] == 0.05 and table.p_bootstrap[3] > 0.05
    assert table.minus2ll[2] == pytest.approx(profile_fit().minus2ll)


@pytest.mark.slow
def test_a_study_matches_labels_to_the_truth():
    truth = {"ma.c1": 0, "ma.c2": 3, "mb.c1": 0, "mb.c2": -1, "va": 1, "vb": 1, "logit.c1": -0.1}
    model = ps.Model.from_syntax(PROFILES).update(ps.Classes(2, "means"))
    found = ps.study(model, {"n": [200]}, params=truth, replications=20, progress=False).summary()
    assert found.bias.abs().max() < 0.12 and found.coverage.mean() > 0.88


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [profile_fit, regime_fit, lambda: regime_model(episodes(lag=0.4), "y ~ m*1 + lag(y)").fit()]
)
def test_the_posterior_is_about_the_fit(make):
    fit = make()
    posterior = fit.model.sample(chains=2, draws=600, warmup=300, seed=0, n_jobs=1, progress=False)
    found = posterior.summary().loc[fit.params.index]
    assert_allclose((found["mean"] - fit.params) / fit.se(), 0, atol=0.5)
    assert_allclose(found.sd, fit.se(), rtol=0.2)
    assert_allclose(posterior.class_probabilities(), fit.class_probabilities(), atol=0.08)


def test_the_plots_draw_the_estimates():
    (panel,), p = ps.plot.class_profiles(profile_fit()), profile_fit().params
    assert_allclose([line.get_ydata() for line in panel.lines], [p[[f"ma.{c}", f"mb.{c}"]] for c in ("c1", "c2")])
    assert len(ps.plot.trajectories(profile_fit(), subjects=7)[0].lines) == 7 + 2
    series, chances = ps.plot.regimes(regime_fit(), subject=1)
    assert_allclose(chances.lines[1].get_ydata(), regime_fit().class_probabilities().r2[40:80])
    assert len(series.patches) == 1 + np.count_nonzero(np.diff(regime_fit().most_likely()[40:80]))
    pyplot.close("all")


@pytest.mark.slow
def test_the_report_has_the_shares_and_the_transitions(tmp_path):
    ps.write_report(fit := regime_fit(), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(f"{x:.3f}" in page for x in (fit.class_shares().r1, fit.transitions().r2.r1, fit.entropy()))


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    episodes().to_csv("data.csv", index=False)
    Path("m.txt").write_text("y ~ m*1; y ~~ v*y")
    common = [
        "m.txt",
        "data.csv",
        "--subject",
        "id",
        "--time",
        "t",
        "--regimes",
        "2",
        "--varying",
        "m",
        "--format",
        "json",
    ]
    assert main(["fit", *common, "--probabilities", "p.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["minus2ll"] == pytest.approx(regime_fit().minus2ll)
    assert_allclose(pd.read_csv("p.csv").r1, regime_fit().class_probabilities().r1, atol=1e-5)
    assert main(["compare", *common]) == 0
    assert json.loads(capsys.readouterr().out)["models"][1]["bic"] == pytest.approx(regime_fit().bic)
    assert main(["fit", "m.txt", "data.csv", "--varying", "m"]) != 0 and "--classes" in capsys.readouterr().err
