"""Fits from anywhere, and honest verdicts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.optimize import descent
from pysem.optimize import newton as polish
from pysem_tests.examples import X, autoregression, growth_ram, hunter, local_level, noise, one_factor, with_holes

DEMO = ps.datasets.load("demo_one_factor")


@pytest.mark.parametrize("model", [hunter, one_factor])
def test_units_change_no_z_value(model):
    scale = np.array([1e6, 1e-6, 1, 1e3, 1e-2])
    plain, scaled = model().fit(), model(DEMO * scale).fit()
    assert scaled.converged
    assert_allclose(scaled.minus2ll, plain.minus2ll + 1000 * np.log(scale).sum(), rtol=1e-11)
    assert_allclose(scaled.params / scaled.se(), plain.params / plain.se(), rtol=1e-5)


def test_a_mean_of_500_from_a_start_of_0():
    means = ps.Matrix("intercept", shape=(5, 1), free=True)
    assert_allclose(hunter(DEMO + 500).update(means).fit().minus2ll, hunter().update(means).fit().minus2ll, rtol=1e-9)


@pytest.mark.parametrize("start", [None, 0.0, 1.0, -3.0, 1e8])
def test_nile_and_lake_huron(start):
    def starting(model, *names):
        return model.update(*(ps.Parameter(name, start) for name in names))

    assert_allclose(starting(local_level(), "q", "r").fit().params[["r", "q"]], [15099, 1469.1], rtol=1e-4)
    huron = ps.Model(
        "huron",
        ps.Matrix("A", [["phi1", "phi2"], [1, 0]]),
        ps.Matrix("C", [[1, 0]]),
        ps.Matrix("Q", ["q", 0], kind="diag"),
        ps.Matrix("R", 0),
        ps.Matrix("intercept", "mean"),
        ps.StateSpace(["level"]),
        ps.Data(ps.datasets.load("lake_huron")),
    )
    fit = starting(huron, "phi1", "phi2", "q", "mean").fit()
    assert_allclose(fit.minus2ll, 2 * 103.633223, atol=1e-5)  # R 4.2: arima(LakeHuron, c(2, 0, 0), method = "ML")
    assert_allclose(fit.params, [1.043619, -0.249503, 0.478821, 579.04726], rtol=1e-4)


def test_a_saddle_or_infeasible_start():
    zeros = ps.Matrix("C", shape=(5, 1), free=True), ps.Matrix("R", kind="diag", shape=5, free=True)
    for parts in (zeros[:1], zeros):
        assert_allclose(hunter().update(*parts).fit().minus2ll, 936.7202, atol=1e-4)


def test_the_sign_of_a_factor_follows_its_start():
    for size in (0.6, 1e4):
        assert (hunter().update(ps.Matrix("C", -size, shape=(5, 1), free=True)).fit().eval("C") < 0).all()


def test_automatic_starts_with_no_complete_row():
    frame = (DEMO * 100 + 7).mask(np.arange(500)[:, None] % 5 == np.arange(5))
    model = one_factor(frame)
    fit = model.fit()
    assert fit.converged and (np.abs(np.log(model.start / fit.params)).filter(like="load") < 0.5).all()


def test_parameters_inside_algebras_start_from_the_data():
    parts = ps.Matrix("L", [f"l{i}" for i in range(5)]), ps.Matrix("e", [f"e{i}" for i in range(5)])
    model = ps.Model("m", *parts, ps.Algebra("cov", "L @ L.T + diag(exp(e))"), ps.Normal(X), ps.Data(1e4 * DEMO))
    fit = model.fit()
    assert_allclose(fit.minus2ll, one_factor(1e4 * DEMO).fit().minus2ll)
    assert model.minus2ll() < fit.minus2ll + 1000


def test_unidentified_parameters_are_named_and_the_others_keep_their_errors():
    model = one_factor().update(ps.Matrix("Psi", "psi"))
    names = ["load1", "load2", "load3", "load4", "load5", "psi"]
    assert model.unidentified() == names and one_factor().unidentified() == []
    with pytest.warns(ps.PysemWarning, match=f"not identified.*{', '.join(names)}\\. Fix or constrain 1"):
        fit = model.fit()
    want = one_factor().fit()
    assert not fit.converged and fit.se()[names].isna().all() and "not identified" in fit.summary()
    assert_allclose(fit.se().drop(names), want.se().drop(names[:5]), rtol=1e-5)
    assert_allclose(fit.se("load2 * sqrt(psi)"), want.se("load2"), rtol=1e-5)
    assert fit.confint("psi").note.iloc[0] == "not identified"
    assert model.update(ps.Constraint("psi == 2")).unidentified() == []


def test_a_parameter_that_nothing_uses():
    with pytest.warns(ps.PysemWarning, match="not identified.*: spare\\."):
        assert not hunter().update(ps.Matrix("Z", "spare")).fit().converged


def test_columns_never_observed_together():
    frame = noise(60, ["a", "b", "c"]).mask(np.arange(60)[:, None] % 2 == [0, 1, 2])
    model = ps.Model(
        "m", ps.Matrix("cov", np.eye(3), kind="symm", free=True), ps.Normal(["a", "b", "c"]), ps.Data(frame)
    )
    assert model.unidentified() == ["cov[1,0]"]
    with pytest.warns(ps.PysemWarning) as caught:
        model.fit()
    assert "a with b" in str(caught[-1].message)


def test_collinear_columns():
    model = ps.Model(
        "m",
        ps.Matrix("cov", np.eye(5), kind="symm", free=True),
        ps.Normal(X),
        ps.Data(DEMO.assign(x5=DEMO.x1 - DEMO.x3)),
    )
    with pytest.warns(ps.PysemWarning) as caught:
        fit = model.fit()
    assert not fit.converged and fit.se().isna().all()
    assert any("x1, x3, x5 are collinear" in str(warning.message) for warning in caught)


def heywood(**bounds):
    cov = [[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]
    parts = (
        ps.Matrix("Lambda", ["l1", "l2", "l3"]),
        ps.Matrix("Psi", 1),
        ps.Matrix("Theta", ["e1", "e2", "e3"], kind="diag", **bounds),
    )
    return ps.Model("heywood", *parts, ps.LISREL(["a", "b", "c"]), ps.Data.from_moments(cov, n=100, correlation=False))


def test_a_negative_variance_is_named():
    with pytest.warns(ps.PysemWarning, match=r"Negative variance: e1 \(Theta\[0,0\]\) = -0.277"):
        assert heywood().fit().converged


def test_a_bound_is_named_and_has_no_standard_error():
    with pytest.warns(ps.PysemWarning, match="At a bound: e1 = 0\\."):
        fit = heywood(lower=0).fit()
    assert fit.converged and fit.params.e1 == 0 and np.isnan(fit.se().e1) and np.isnan(fit.se("e1 + e2"))
    assert_allclose(fit.se().drop("e1"), heywood().fix(e1=0).fit().se(), rtol=1e-5)


def test_a_log_variance_that_runs_away_is_not_called_converged():
    model = heywood().update(ps.Matrix("Theta", ["exp(z)", "e2", "e3"], kind="diag"), ps.Parameter("z", 0))
    with pytest.warns(ps.PysemWarning, match="did not converge.* z"):
        assert np.isnan(model.fit().se().z)


def test_an_impossible_covariance_is_named():
    frame = ps.datasets.load("growth")
    with pytest.warns(ps.PysemWarning, match=r"'S'.*not a valid covariance.*S\[5,5\], S\[6,6\]"):
        growth_ram(frame).fix(varI=0.5, varS=0.05).fit()


def test_a_search_that_is_cut_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(descent, "one_round", lambda problem, start, *_: descent.Descent(start, 0.0, True))
    monkeypatch.setattr(polish, "_MAX_STEPS", 0)
    with pytest.warns(ps.PysemWarning, match="did not converge"):
        fit = hunter().fit()
    assert not fit.converged and fit.se().isna().all() and "Not converged" in fit.summary()


def test_no_likelihood_anywhere():
    with pytest.raises(ps.EstimationError, match="predicted variance of 'x2' in row 0"):
        hunter().update(ps.Matrix("R", np.zeros((5, 5)))).fit()


def test_multi_start_reports_distinct_optima_and_repeats_with_its_seed():
    t = np.arange(60)
    frame = noise(60, t=t) + np.column_stack([np.sin(0.4 * t) + 0.7 * np.sin(0.8 * t), 0 * t])
    cycle = (
        ps.Matrix("means", "b * sin(w * data.t)"),
        ps.Parameter("b", 1, lower=0),
        ps.Parameter("w", 0.8, lower=0, upper=3),
    )
    model = ps.Model("cycle", *cycle, ps.Matrix("cov", "v"), ps.Normal(["y"]), ps.Data(frame))
    fit, again = model.fit(starts=25, seed=1), model.fit(starts=25, seed=1)
    optima = fit.optima()
    assert optima.n_starts.sum() == 25 and optima.converged.sum() >= 2
    assert optima.minus2ll[0] == pytest.approx(fit.minus2ll, abs=1e-3) and optima.minus2ll[1] > fit.minus2ll + 1
    pd.testing.assert_frame_equal(optima, again.optima())


@pytest.mark.parametrize("seed", range(8))
def test_random_latent_autoregressions_are_recovered_from_automatic_starts(seed):
    rng = np.random.default_rng(seed)
    continuous, units = bool(seed % 2), 10.0 ** rng.uniform(-3, 3, 4)
    model = ps.Model(
        "var",
        ps.Matrix("A", [["a11", "a12"], ["a21", "a22"]]),
        ps.Matrix("C", [[1, 0], ["l2", 0], [0, 1], [0, "l4"]]),
        ps.Matrix("Q", [["q1", "q12"], ["q12", "q2"]], kind="symm"),
        ps.Matrix("R", ["r1", "r2", "r3", "r4"], kind="diag"),
        ps.Matrix("intercept", ["m1", "m2", "m3", "m4"]),
        (ps.ContinuousStateSpace if continuous else ps.StateSpace)(list("wxyz")),
    )
    truth = pd.Series(
        [0.5 - continuous, 0.2, -0.3, 0.4 - continuous, 0.8, -1.2, 1, 0.3, 1, *[0.4] * 4, 5, -50, 0, 500],
        model.start.index,
    )
    frame = model.simulate(40, subjects=12, seed=seed, params=truth)
    frame[list("wxyz")] = with_holes(frame[list("wxyz")], seed=seed)
    options = {"subject": "id", "time": "time" if continuous else None}
    fit = model.update(ps.Data(frame, **options)).fit()
    assert fit.converged and (np.abs(fit.params - truth) < 4 * fit.se()).all()
    rescaled = model.update(ps.Data(frame * [*[1] * (1 + continuous), *units], **options)).fit()
    assert_allclose(rescaled.minus2ll, fit.minus2ll + 2 * frame[list("wxyz")].count() @ np.log(units), rtol=1e-9)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years_equals_least_squares(degree):
    frame = noise(400, t=2000.0 + np.arange(400) % 25)
    terms = " + ".join(f"b{k} * data.t ** {k}" for k in range(degree + 1))
    slopes = [ps.Parameter(f"b{k}") for k in range(degree + 1)]
    model = ps.Model(
        "trend", ps.Matrix("means", terms), *slopes, ps.Matrix("cov", "v"), ps.Normal(["y"]), ps.Data(frame)
    )
    fit, design = model.fit(), np.vander(frame.t - 2020, degree + 1)
    variance = np.linalg.lstsq(design, frame.y)[1][0] / 400
    assert fit.converged and model.unidentified() == []
    assert_allclose(fit.params.v, variance, rtol=1e-6)
    assert_allclose(
        fit.se("means", at={"t": 2020}) ** 2, variance * np.linalg.inv(design.T @ design)[-1, -1], rtol=1e-4
    )


def test_a_moving_average_is_not_left_on_its_unit_root():
    parts = ps.Matrix("A", np.eye(3, k=-1)), ps.Matrix("C", [[1, "m1", "m2"]]), ps.Matrix("Q", ["q", 0, 0], kind="diag")
    model = autoregression(ps.datasets.load("sunspots").rename(columns={"sunspots": "y"}))
    fit = model.update(*parts, ps.Matrix("R", 0), ps.Matrix("intercept", "mu")).fit()
    assert_allclose(fit.minus2ll, 2530.77, atol=0.01)  # R 4.2: arima(sunspot.year, c(0, 0, 2))


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_oscillation_under_noise_starts_near_its_frequency(seed):
    parts = [ps.Matrix("A", [[0, 1], ["force", "damping"]]), ps.Matrix("C", [[1, 0]]), ps.Matrix("R", ["r"], lower=0)]
    model = ps.Model("o", parts, ps.Matrix("Q", [0, "q"], kind="diag", lower=0), ps.ContinuousStateSpace(["y"]))
    truth = {"force": -0.25, "damping": -0.05, "q": 0.05, "r": 1.0}
    model = model.update(ps.Data(model.simulate(times=np.arange(600) / 4, params=truth, seed=seed), time="time"))
    assert -0.5 < model.start["force"] < -0.12
    assert model.fit().minus2ll < model.minus2ll(truth)


def smoothed_walk(seed):
    """A random walk, which this model reaches only as a -> -inf with q / a^2 held."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.3, 1.5, 150).cumsum()
    y = (np.sqrt(np.diff(t, prepend=0)) * rng.normal(size=150)).cumsum() + 0.3 * rng.normal(size=150)
    cells = {"A": [[0, 1], [0, "a"]], "C": [[1, 0]], "Q": [[0, 0], [0, "q"]], "R": "r", "P0": [[1, 0], [0, 0]]}
    starts = [ps.Parameter("a", -1), ps.Parameter("q", 1, lower=0), ps.Parameter("r", 0.5, lower=0)]
    data = ps.Data(pd.DataFrame({"t": t, "y": y}), time="t")
    return ps.Model("walk", [ps.Matrix(*pair) for pair in cells.items()], starts, ps.ContinuousStateSpace(["y"]), data)


def test_an_asymptote_along_a_bent_valley_is_no_optimum():
    with pytest.warns(ps.PysemWarning, match="a, q runs towards infinity"):
        fit = smoothed_walk(17).fit()
    assert not fit.converged and fit.se().isna().tolist() == [True, True, False]


def test_a_shallow_optimum_in_a_bent_valley_is_one():
    fit = smoothed_walk(1).fit()
    assert fit.converged and fit.se()["a"] > -4 * fit.params["a"]
    assert all(fit.model.fix(a=factor * fit.params["a"]).fit().minus2ll > fit.minus2ll for factor in (0.5, 2))
