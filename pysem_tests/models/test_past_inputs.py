"""The stationary start under inputs that vary: against sums over a long past, and on series that were long running."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import pysem as ps
from pysem_tests.oracles.dense import discretise, joint
from pysem_tests.oracles.numeric import jacobian
from pysem_tests.running_series import running_panel

A, Q = np.array([[0.6, 0.25], [-0.1, 0.4]]), np.array([[1.0, 0.3], [0.3, 0.7]])
B, KICK, R = np.array([[0.8, -0.3], [0.2, 0.5]]), np.array([[0.0, 0.4], [0.3, 0.0]]), 0.2 * np.eye(2)
TRUTH = pd.Series({"a": -0.35, "b": 1.0, "q": 1.0, "m": 1.0})


@pytest.fixture(scope="module")
def frame():
    rng, first = np.random.default_rng(0), running_panel("with levels", n=12, rows=7)
    both = first.assign(w=0.5 * first["x"].shift(fill_value=3.0) + rng.normal(size=84), z=rng.normal(size=84))
    both[["y", "z"]] = both[["y", "z"]].mask((rng.random((84, 2)) < 0.15) & (both["t"] < 7).to_numpy()[:, None])
    return both


def two_states(frame, continuous=False, **options):
    kind = ps.ContinuousStateSpace if continuous else ps.StateSpace
    return ps.Model(
        "two", ps.Matrix("A", A - continuous * np.eye(2), free=True), ps.Matrix("B", B, free=True),
        ps.Matrix("impulse", KICK), ps.Matrix("Q", Q), ps.Matrix("C", np.eye(2)), ps.Matrix("R", R),
        ps.Matrix("u", ["data.x", "data.w"]), kind(["y", "z"], **options), ps.Data(frame, subject="id", time="t"),
    )  # fmt: skip


def dense(frame, step, push, noise, first_state):
    """-2LL, with first_state(series, its first inputs) giving the mean and covariance in the first row."""
    total = 0.0
    for series, (_, rows) in enumerate(frame.groupby("id")):
        u = rows[["x", "w"]].to_numpy()
        steps = [(np.eye(2), np.zeros(2), np.zeros((2, 2))), *((step, (push + KICK) @ now, noise) for now in u[1:])]
        total += joint(steps, [(np.eye(2), np.zeros(2), R)] * len(u), *first_state(series, u[0])).minus2ll(
            rows[["y", "z"]].to_numpy()
        )
    return total


def one_step(continuous):
    step, integral, noise = discretise(A - np.eye(2), Q, 1.0) if continuous else (A, np.eye(2), Q)
    return step, integral @ B, noise


@pytest.mark.parametrize("continuous", [False, True])
def test_the_first_state_is_the_sum_over_a_long_past(frame, continuous):
    model, (step, push, noise) = two_states(frame, continuous), one_step(continuous)
    term = model._likelihood.terms[0]
    past = term.form.input_histories[term.rows.table].backcast
    effect, depth = (push + KICK) * past.sd, 80

    def first_state(series, u):
        z = u / past.sd
        level = past.change[series] + z - past.weights @ z
        loads, mean, total = np.zeros((2, 2 * depth + 2)), np.zeros(2), np.zeros((2, 2 * depth + 2))
        for j in range(depth):  # the inputs j rows back: z, plus loads on the level's error and on each noise
            weight = np.linalg.matrix_power(step, j) @ effect
            mean, total = mean + weight @ z, total + weight @ loads
            z, loads = level + past.weights @ z, past.weights @ loads
            loads += np.eye(2, 2 * depth + 2) + np.eye(2, 2 * depth + 2, 2 * j + 2)
        sources = np.kron(np.eye(depth + 1), past.noise)
        sources[:2, :2] = past.level_cov
        return mean, solve_discrete_lyapunov(step, noise) + total @ sources @ total.T

    assert past.noise[0, 1] != 0 and past.level_cov.any() and abs(past.weights[0, 1]) > 0.05
    assert_allclose(model.minus2ll(), dense(frame, step, push, noise, first_state), rtol=1e-10)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("options", [{"initial": "stationary"}, {"past_inputs": "held"}])
def test_an_explicit_stationary_start_holds_the_first_inputs(frame, continuous, options):
    step, push, noise = one_step(continuous)

    def first_state(_, u):
        return np.linalg.solve(np.eye(2) - step, push @ u) + KICK @ u, solve_discrete_lyapunov(step, noise)

    want = dense(frame, step, push, noise, first_state)
    assert_allclose(two_states(frame, continuous, **options).minus2ll(), want, rtol=1e-10)


def test_both_derivatives_at_irregular_times(frame):
    from autograd import grad, hessian

    model = two_states(frame.assign(t=np.random.default_rng(1).exponential(size=84).cumsum()), True)
    f, theta = model.objective(), model.start.to_numpy()
    assert_allclose(grad(f)(theta), jacobian(f, theta, 1e-5), rtol=1e-6, atol=1e-6)
    assert_allclose(hessian(f)(theta), jacobian(grad(f), theta, 1e-5), rtol=1e-6, atol=1e-5)


def test_units_order_and_fixing_change_nothing(frame):
    model = two_states(frame)
    other = two_states(frame.assign(x=1e6 * frame["x"]).sample(frac=1, random_state=0))
    other = other.update(ps.Matrix("B", B / [1e6, 1]), ps.Matrix("impulse", KICK / [1e6, 1]))
    assert_allclose([other.minus2ll(), model.fix(**model.start).minus2ll()], model.minus2ll(), rtol=1e-9)


def test_a_definition_variable_in_the_state_intercept_is_an_input(frame):
    model = two_states(frame).update(ps.Matrix("impulse", np.zeros((2, 2))))
    direct = model.update(
        ps.Algebra("state_intercept", "B @ u"), ps.StateSpace(["y", "z"], B=None, u=None, impulse=None)
    )
    assert_allclose(direct.minus2ll(), model.minus2ll(), rtol=1e-10)


def test_future_inputs_do_not_change_the_start(frame):
    fit = two_states(frame).fit()
    calm, wild = (fit.forecast(2, inputs={"x": [3, later], "w": 1}).mean.xs(8, level="t") for later in (3, 300))
    assert_allclose(calm, wild, rtol=1e-12)


def test_a_trend_is_a_line_with_stationary_noise_around_it():
    data = ps.Data(running_panel("trend", n=5), subject="id", time="t")
    through = ps.Model.from_syntax("y ~ lag(y) + x", data, inputs=["x"]).fit()
    beside = ps.Model.from_syntax("f =~ y; f ~ lag(f); y ~ x", data, inputs=["x"]).fit()
    assert_allclose(through.minus2ll, beside.minus2ll, atol=1e-7)


def fitted(frame, impulse=False, error=0.0, sd_mean=0.0, **_):
    text = f"f =~ y; d(f) ~ a*f + b*{'impulse(x)' if impulse else 'x'}; f ~~ q*f; y ~ m*1" + "; y ~~ NA*y" * bool(error)
    return ps.Model.from_syntax(text, frame, subject="id", time="t", random=["m"] if sd_mean else ()).fit()


KINDS = ["independent", "persistent", "with levels", "noisy and persistent", "events", "trend", "cycle", "intervention"]
DESIGNS = [{"rows": 3}, {"irregular": True}, {"sd_mean": 1.0, "error": 0.5}, {"impulse": True}]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_start_is_consistent(kind, design):
    fit = fitted(running_panel(kind, n=600, seed=KINDS.index(kind), **design), **design)
    assert fit.converged
    assert ((fit.params - TRUTH) / fit.se())[TRUTH.index].abs().max() < 4.5


def test_holding_the_first_input_is_not():
    frame, text = running_panel("independent", n=600), "d(y) ~ a*y + b*x; y ~~ q*y; y ~ m*1"
    fit = ps.Model.from_syntax(text, frame, subject="id", time="t", initial="stationary").fit()
    assert ((fit.params - TRUTH) / fit.se()).abs().max() > 8


def test_one_series_is_not_pulled_by_its_first_row():
    rng, z = np.random.default_rng(0), []
    for _ in range(15):
        x, y = rng.normal(size=160), np.zeros(160)
        x[100] = 2.5
        for t in range(1, 160):
            y[t] = 0.9 * y[t - 1] + 2 * x[t] + rng.normal()
        fit = ps.Model.from_syntax("y ~ lag(y) + b*x", pd.DataFrame({"x": x[100:], "y": y[100:]}), inputs=["x"]).fit()
        z.append((fit.params["b"] - 2) / fit.se()["b"])
    assert abs(np.mean(z)) < 4 / np.sqrt(15)


@pytest.fixture(scope="module")
def trial():
    """The treatment is given at random from the first row on, and never before."""
    rng = np.random.default_rng(0)
    x, y = rng.integers(2, size=(200, 6)) * 3.0, rng.normal(size=(200, 7)) / np.sqrt(1 - 0.7**2)
    for t in range(6):
        y[:, t + 1] = 0.7 * y[:, t] + x[:, t] + rng.normal(size=200)
    frame = pd.DataFrame({"id": np.arange(200).repeat(6), "x": x.ravel(), "y": y[:, 1:].ravel()})
    return ps.Model.from_syntax("y ~ a*lag(y) + b*x", frame, subject="id", inputs=["x"])


def test_a_past_unlike_the_data_gets_an_estimated_first_state(trial, tmp_path):
    fit = trial.fit()
    truth = pd.Series({"a": 0.7, "b": 1, "y~~y": 1, "y~1": 0})
    assert ((fit.params - truth) / fit.se()).abs().max() < 4
    assert "first_y~1" in fit.params and "first state is estimated" in " ".join(fit.summary().split())
    assert_allclose(fit.model.minus2ll(fit.params), fit.minus2ll)
    fit.save(tmp_path / "fit.pysem")
    assert_allclose(ps.load(tmp_path / "fit.pysem").scores().predicted, fit.scores().predicted)
    assert ps.compare(fit, fit.model.fix(b=0).fit())["chi2_df"].iloc[1] == 1
    kept = trial.update(ps.StateSpace(["y"], past_inputs="backcast")).fit()
    assert list(kept.params.index) == list(trial.start.index) and ((kept.params - truth) / kept.se()).abs().max() > 4
    with pytest.warns(ps.PysemWarning, match="Only some of these fits have an estimated first state"):
        ps.compare(fit, kept)


def test_a_fit_saved_with_held_inputs_keeps_them_and_a_new_model_keeps_its_default(frame, tmp_path):
    fit = ps.load(Path(__file__).parents[1] / "storage" / "version1" / "inputs.pysem")
    assert_allclose([fit.model.minus2ll(fit.params), fit.model.fit().minus2ll], 419.6574391700301, rtol=1e-10)
    assert_allclose(fit.scores().predicted.iloc[0, 0], -1.2261890493974492, rtol=1e-10)
    for model in (fit.model, two_states(frame), ps.Model("all", two_states(frame))):
        model.save(tmp_path / "again.pysem")
        again = ps.load(tmp_path / "again.pysem")
        assert again.minus2ll() == model.minus2ll() and repr(again) == repr(model)


def test_inla_still_takes_random_slopes():
    model = ps.Model.from_syntax(
        "y ~ 0.7*lag(y) + b*x + 1*1", running_panel("persistent", n=8), subject="id", inputs=["x"], random=["b"]
    )
    with pytest.warns(ps.PysemWarning, match="stayed at their first values"):
        assert abs(model.inla().summary().loc["b", "mean"] - 0.84) < 0.5
