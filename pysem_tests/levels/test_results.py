"""What users report from a model in levels, recomputed from its parameters; and simulation, studies and saving."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import pysem as ps
from pysem_tests.levels.panels import long, panel
from pysem_tests.levels.test_nonlinear import pairs

OUTCOME = "level: within\ny ~ phi*lag(y)\nlevel: between\ny + phi ~ w\nz ~ b*y + k*phi\ntotal := b + k"


@pytest.fixture(scope="module")
def outcome():
    return ps.Model.from_syntax(OUTCOME, long(panel(60, 30, spread=0.15))).fit()


@pytest.fixture(scope="module")
def var():
    return ps.templates.multilevel_var(long(pairs(30, 150)), ["x", "y"]).fit()


def own_networks(fit, subject):
    A, Q = (fit.matrices(subject=subject)[name].to_numpy() for name in "AQ")
    sd = np.sqrt(np.diag(P := solve_discrete_lyapunov(A, Q)))
    return A * sd / sd[:, None], Q[0, 1] / np.sqrt(Q[0, 0] * Q[1, 1]), 1 - np.diag(Q) / np.diag(P)


def test_networks_and_r_squared_are_averages_of_the_subjects_own(var):
    temporal, contemporaneous, explained = map(np.array, zip(*(own_networks(var, i) for i in range(30)), strict=True))
    found = var.networks()
    assert_allclose(found.temporal, temporal.mean(axis=0), atol=0.01)
    assert found.contemporaneous.x.y == pytest.approx(contemporaneous.mean())
    assert found.between.x.y == pytest.approx(var.params["cor_x~1_y~1"])
    assert_allclose(var.r_squared()[["x", "y"]], explained.mean(axis=0), atol=0.015)
    assert_allclose(var.networks(subject=3).temporal, temporal[3], atol=0.02)
    edge = found.edges.set_index(["network", "from", "to"]).loc["temporal", "y", "x"]
    assert edge.lower < edge.estimate == found.temporal.loc["x", "y"] < edge.upper
    assert var.standardized().set_index("name")["std"]["x~lag(y)"] == pytest.approx(edge.estimate)


def test_the_between_level_is_standardised_by_its_own_variances(outcome):
    p = outcome.params
    paths = np.array([p["y~w.l2"], p["phi~w.l2"]])
    cov = np.outer(paths, paths) * p["w~~w.l2"] + np.diag(p[["y~~y.l2", "phi~~phi.l2"]])
    variance = p[["b", "k"]] @ cov @ p[["b", "k"]] + p["z~~z.l2"]
    assert outcome.standardized().set_index("name")["std"]["k"] == pytest.approx(p.k * np.sqrt(cov[1, 1] / variance))
    assert outcome.r_squared()["z"] == pytest.approx(1 - p["z~~z.l2"] / variance)


def test_a_network_plot_leaves_out_the_edges_whose_intervals_hold_zero(var):
    edges = var.networks().edges.query("network == 'temporal'")
    sure, every = (len(ps.plot.network(var, "temporal", all_edges=flag)[0].patches) for flag in (False, True))
    assert every - sure == (edges.lower * edges.upper < 0).sum() > 0


def test_simulated_subjects_follow_the_between_level(outcome):
    frame, p = outcome.simulate(2, subjects=4000, seed=0, states=True), outcome.params
    people = frame.groupby("id").first()
    assert (frame.groupby("id").z.nunique() == 1).all()
    assert_allclose(np.polyfit(people.w, people.phi, 1), p[["phi~w.l2", "phi~1.l2"]], atol=0.015)
    assert people.w.var() == pytest.approx(p["w~~w.l2"], rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_a_study_recovers_a_between_level(outcome):
    found = ps.study(outcome, replications=12, seed=0, progress=False).summary()
    assert (found.bias.abs() < 4 * found.bias_mcse).groupby(level=-1).all()[["b", "phi~w.l2", "y~~y"]].all()


def figures(fit):
    return [*fit.params, *fit.se(), *fit.subject_params().phi, *fit.r_squared(), fit.scores().smoothed_y.y.sum()]


def test_a_fit_comes_back_from_its_file(outcome, tmp_path):
    outcome.save(tmp_path / "fit.pysem")
    loaded = ps.load(tmp_path / "fit.pysem")
    assert loaded.summary() == outcome.summary()
    assert_allclose(figures(loaded), figures(outcome), rtol=1e-6)


def test_the_riclpm_is_the_same_from_long_and_wide_data_and_from_its_text():
    frame = pairs(150, 4).dropna()
    wide = frame.pivot(index="id", columns="t", values=["x", "y"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    waves = {name: [f"{name}{t}" for t in range(4)] for name in "xy"}
    lines = [f"R{v} =~ " + " + ".join(f"1*{c}" for c in waves[v]) for v in "xy"]
    lines += [f"w{c} =~ {c}; {c} ~~ 0*{c}" for c in wide] + [f"wx{t} ~~ wy{t}" for t in range(4)]
    lines += [f"wx{t + 1} + wy{t + 1} ~ wx{t} + wy{t}" for t in range(3)] + ["Rx + Ry ~~ 0*wx0 + 0*wy0"]
    models = ps.templates.riclpm(long(frame), ["x", "y"]), ps.templates.riclpm(ps.Data(wide), waves)
    expected = ps.Model.from_syntax("\n".join(lines), wide).fit().fit_indices()
    for model in models:
        pd.testing.assert_series_equal(model.fit().fit_indices(), expected, rtol=1e-4, atol=1e-4)
    assert expected.df == 9


SAVED = Path(__file__).with_name("version1")  # written once, and never again


def test_saved_results_in_levels_keep_their_figures():
    expected, posterior = json.loads((SAVED / "figures.json").read_text()), ps.load(SAVED / "posterior.pysem")
    assert_allclose(figures(ps.load(SAVED / "fit.pysem")), expected["fit"], rtol=1e-4, atol=1e-6)
    assert_allclose([*posterior.estimates().estimate, *posterior.r_squared()], expected["posterior"], rtol=1e-6)
