"""The likelihood of columns that are not Gaussian, and what a fit gives with it."""

import autograd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import pysem as ps
from pysem.laplace.field import Coefficients
from pysem_tests.oracles import field

A, Q, C = (
    np.array([[0.6, 0.3], [-0.1, 0.4]]),
    np.array([[0.4, 0.1], [0.1, 0.3]]),
    np.array([[1, 0], [0.5, 1], [0.7, -0.6], [0.3, 0.8]]),
)
COLUMNS = ["count", "yes", "rating", "score"]


def mixed(kind=ps.StateSpace, subjects=2, n=6, **families):
    families = {
        "count": "negative_binomial",
        "yes": "bernoulli",
        "rating": ps.Family("ordinal", thresholds=["t1", "t2"]),
    } | families
    drift = A if kind is ps.StateSpace else A - np.eye(2)
    model = ps.Model(
        "mixed",
        ps.Matrix("A", drift, free=True),
        ps.Matrix("Q", Q, kind="symm", free=True),
        ps.Matrix("C", C, free=np.arange(8).reshape(4, 2) > 3),
        ps.Matrix("R", [0, 0, 0, 0.5], kind="diag", free=[False, False, False, True]),
        ps.Matrix("intercept", [0.5, 0.2, 0, 1], free=[True, True, False, True]),
        ps.Matrix("x0", [0.2, -0.1]),
        ps.Matrix("P0", 0.7 * np.eye(2)),
        [ps.Parameter(name, value) for name, value in (("t1", -0.5), ("t2", 0.6))],
        ps.Parameter("dispersion_count", 0.3, lower=0),
        kind(COLUMNS, origin="first", families=families),
    )
    frame = model.simulate(subjects=subjects, times=list(range(n)), seed=3)
    frame.loc[[1, 4], "count"] = frame.loc[[4, 7], "score"] = np.nan
    return model.update(ps.Data(frame, subject="id", time="time")), frame


def log_density(y):
    def by_cell(s):
        s, cuts = s.reshape(-1, 4), np.array([-np.inf, -0.5, 0.6, np.inf])
        rating = y[:, 2].astype(int)
        parts = [
            stats.nbinom.logpmf(y[:, 0], 1 / 0.3, 1 / (1 + 0.3 * np.exp(s[:, 0]))),
            stats.bernoulli.logpmf(y[:, 1], special.expit(s[:, 1])),
            np.log(special.expit(cuts[rating] - s[:, 2]) - special.expit(cuts[rating - 1] - s[:, 2])),
            stats.norm.logpdf(y[:, 3], s[:, 3], np.sqrt(0.5)),
        ]
        return np.where(np.isnan(y), 0.0, np.column_stack(parts)).ravel()

    return by_cell


@pytest.mark.parametrize("kind", [ps.StateSpace, ps.ContinuousStateSpace])
def test_mixed_columns_equal_the_dense_laplace_approximation(kind):
    (model, frame), step, noise = mixed(kind), A, Q
    if kind is ps.ContinuousStateSpace:
        step, steady = linalg.expm(A - np.eye(2)), linalg.solve_continuous_lyapunov(A - np.eye(2), -Q)
        noise = steady - step @ steady @ step.T
    mean, cov = field.moments(step, noise, C, np.array([0.2, -0.1]), 0.7 * np.eye(2), 6)
    found = [
        field.laplace(mean + np.tile([0.5, 0.2, 0, 1], 6), cov, log_density(own[COLUMNS].to_numpy()))
        for _, own in frame.groupby("id")
    ]
    assert model.minus2ll() == pytest.approx(sum(own[0] for own in found), abs=1e-6)
    scores = model.fix(**model.start).fit().scores()
    assert_allclose(scores.smoothed.iloc[:6, 0] + 0.5, found[0][1][::4], atol=1e-6)
    assert_allclose(scores.smoothed_sd.iloc[:6, 0], np.linalg.norm(found[0][2][::4], axis=1), rtol=1e-5)


def check_gradient(function, theta, tolerance=1e-5):
    numeric = [(function(theta + move) - function(theta - move)) / 2e-5 for move in 1e-5 * np.eye(len(theta))]
    assert_allclose(autograd.grad(function)(theta), numeric, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("method", ["laplace", "ep"])
@pytest.mark.parametrize("family", ["negative_binomial", "gamma", "student_t"])
def test_the_gradient_follows_the_mode(method, family):
    model, _ = mixed(count=family)
    check_gradient(
        model._likelihood.approximated(method).minus2ll, model.start.to_numpy(), 1e-5 if method == "laplace" else 1e-4
    )


def test_the_gradient_of_propagation_with_an_uneven_link():
    model, _ = mixed(count="gamma", yes=ps.Family("binomial", trials=4, link="cloglog"))
    check_gradient(model._likelihood.approximated("ep").minus2ll, model.start.to_numpy(), 1e-4)


T_VALUES = {"a": 0.7, "q": 0.4, "b": 0.2, "v": 0.5, "df": 4.0}


def with_t_errors(fourth):
    """An autoregression seen through Student's t, and its data. A fourth value of 4 is an outlier, five scales off."""
    y = np.array([0.3, -0.2, 0.5, fourth, 0.1, -0.4])
    parts = ps.Matrix("A", "a"), ps.Matrix("C", 1.0), ps.Matrix("Q", "q"), ps.Matrix("intercept", "b")
    space = ps.StateSpace(["y"], families={"y": ps.Family("student_t", dispersion="v", df="df")})
    values = [ps.Parameter(*pair) for pair in T_VALUES.items()]
    return ps.Model("t", *parts, values, space, ps.Data(pd.DataFrame({"y": y}))), y


def t_minus2ll(y, a, q, b, v, df):
    """By a filter on a grid of states, which is exact but for rounding."""
    x, step = np.linspace(-8, 8, 161, retstep=True)
    mass, moves = stats.norm.pdf(x, 0, np.sqrt(q / (1 - a * a))) * step, stats.norm.pdf(x[:, None], a * x, np.sqrt(q))
    for value in y:
        mass = moves @ (mass * stats.t.pdf(value, df, b + x, np.sqrt(v))) * step
    return -2 * np.log(mass.sum())


def test_students_t_equals_the_dense_laplace_approximation():
    """With no outlier, whose negative curvature pysem would replace by a small positive one."""
    model, y = with_t_errors(0.9)
    mean, cov = field.moments(np.eye(1) * 0.7, np.eye(1) * 0.4, np.eye(1), np.zeros(1), 0.4 / 0.51, 6)
    expected = field.laplace(mean + 0.2, cov, lambda s: stats.t.logpdf(y, 4, s, np.sqrt(0.5)))[0]
    assert model.minus2ll() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("fourth", "roughness"), [(0.9, 0.005), (2.2, 0.005), (4.0, 0.3)])
def test_students_t_is_corrected_to_the_exact_likelihood(fourth, roughness):
    """An outlier's site is held positive, short of the fixed point that the gradient assumes, so that is rough."""
    model, y = with_t_errors(fourth)
    theta, propagated = model.start.to_numpy(), model._likelihood.approximated("ep").minus2ll

    def exact(theta):
        return t_minus2ll(y, **dict(zip(model.start.index, theta, strict=True)))

    assert abs(model.minus2ll() - exact(theta)) > 0.3
    assert propagated(theta) == pytest.approx(exact(theta), abs=0.002)
    assert model.fix(**T_VALUES).fit(importance=100_000).minus2ll == pytest.approx(exact(theta), abs=0.01)
    slopes = optimize.approx_fprime(theta, exact, 1e-6)
    assert_allclose(autograd.grad(propagated)(theta), slopes, atol=roughness)
    assert_allclose(optimize.approx_fprime(theta, propagated, 1e-5), slopes, atol=0.01)


def test_with_gaussian_columns_the_field_is_exact():
    frame = ps.datasets.load("uk_gas").assign(y=lambda d: np.log(d["gas"]).mask(d.index % 7 == 2))
    model = ps.templates.structural(ps.Data(frame), "y", slope=True, seasonal=4)
    nearly = ps.templates.structural(
        ps.Data(frame),
        "y",
        slope=True,
        seasonal=4,
        family=ps.Family("student_t", df=1e9, dispersion="irregular_variance"),
    )
    assert nearly.minus2ll(model.start) == pytest.approx(model.minus2ll(), abs=1e-3)
    term, theta = model._likelihood.terms[0], model.start.to_numpy()

    solved = term.field_solver(term.filter_system, "laplace").solve(
        theta, Coefficients.by_unit(np.zeros(1, int), np.zeros((1, 0, 0)))
    )
    assert solved.value.sum() == pytest.approx(model.minus2ll(), abs=1e-8)
    assert_allclose(solved.vjp()[0], autograd.grad(model.objective())(theta), rtol=1e-7)


def autoregression(y, family, variance=2.0, **data):
    parts = ps.Matrix("A", 0.7), ps.Matrix("C", 1.0), ps.Matrix("Q", variance), ps.Matrix("intercept", -0.5)
    return ps.Model("ar", *parts, ps.StateSpace(["y"], families={"y": family}), ps.Data(pd.DataFrame({"y": y}), **data))


def test_a_tiny_model_equals_brute_force_integration():
    y = np.array([0.0, 1.0, 0.0, 0.0])
    mean, cov = field.moments(np.eye(1) * 0.7, np.eye(1) * 2, np.eye(1), np.zeros(1), 2 / 0.51, 4)
    exact, s, weights = field.brute_force(mean - 0.5, cov, lambda s: y * s - np.logaddexp(0, s))
    model = autoregression(y, "bernoulli")
    assert abs(model.minus2ll() - exact) > 0.05
    assert model.fit(importance=20_000).minus2ll == pytest.approx(exact, abs=0.004)
    posterior = model.update(ps.Matrix("intercept", "b"), ps.Prior("b", "normal(-0.5, 0.0001)")).inla()
    found, centre = posterior.marginals("signals")["y"], weights @ s
    assert_allclose(found["mean"], centre, atol=0.005)
    assert_allclose(found["sd"], np.sqrt(weights @ (s - centre) ** 2), rtol=0.015)
    assert_allclose(posterior.marginals("fitted")["y", "mean"], weights @ special.expit(s), atol=0.004)
    assert_allclose(found["median"] - found["mean"], -weights @ (s - centre) ** 3 / 6 / found["sd"] ** 2, atol=0.01)
    p = np.where(y == 1, special.expit(s), special.expit(-s))
    assert_allclose(posterior.cpo()["y"], 1 / (weights @ (1 / p)), atol=0.005)
    assert_allclose(posterior.pit()["y"], np.where(y == 1, 1.0, posterior.cpo()["y"]), atol=1e-3)
    criteria, mean_log = posterior.criteria(), weights @ np.log(p)
    assert criteria["log_marginal_likelihood"] == pytest.approx(-exact / 2, abs=0.01)
    assert criteria["waic"] == pytest.approx(
        2 * (weights @ (np.log(p) - mean_log) ** 2 - np.log(weights @ p)).sum(), abs=0.05
    )
    assert criteria["dic"] == pytest.approx((2 * (y * centre - np.logaddexp(0, centre)) - 4 * mean_log).sum(), abs=0.05)


def test_sparse_binary_data_bias_laplace_but_not_the_default_or_sampling():
    parts = (
        ps.Matrix("A", 1.0),
        ps.Matrix("C", 1.0),
        ps.Matrix("Q", 0.0),
        ps.Matrix("P0", 3.0, labels="v", free=True, lower=0),
    )
    model = ps.Model(
        "sparse",
        *parts,
        ps.Matrix("intercept", -1.5, labels="b", free=True),
        ps.StateSpace(["y"], families={"y": "bernoulli"}),
    )
    frame = model.simulate(3, subjects=400, seed=1)
    model, (x, w) = model.update(ps.Data(frame, subject="id")), special.roots_hermitenorm(80)
    successes = frame.groupby("id")["y"].sum().to_numpy()[:, None]

    def exact(theta):
        s = theta[1] + np.sqrt(theta[0]) * x
        return -2 * np.log(np.exp(successes * s - 3 * np.logaddexp(0, s)) @ w / w.sum()).sum()

    best = optimize.minimize(exact, [3.0, -1.5])
    with pytest.warns(ps.PysemWarning, match="Laplace approximation is biased.*Leave `approximation` out"):
        model.fit(approximation="laplace")
    fit = model.fit()
    assert_allclose((fit.params[["v", "b"]] - best.x) / fit.se()[["v", "b"]], 0, atol=0.25)
    fit = model.fit(importance=1000)
    assert_allclose((fit.params[["v", "b"]] - best.x) / fit.se()[["v", "b"]], 0, atol=0.1)
    assert fit.minus2ll == pytest.approx(best.fun, abs=0.5)


@pytest.mark.parametrize("level", [0.3, 14.0])
def test_long_runs_of_zeros_and_counts_in_the_millions_stay_finite(level):
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(level + 0.2 * rng.normal(size=200).cumsum())).astype(float)
    y[60:140] *= level > 1
    model = ps.templates.structural(ps.Data(pd.DataFrame({"y": y})), "y", family="poisson")
    fit = model.fit(importance=100)
    assert fit.converged
    assert np.isfinite(
        [*fit.se(), *fit.scores().smoothed["level"], *fit.scores().filtered["level"], *fit.forecast(3).upper["y"]]
    ).all()
    if level > 1:  # such counts show the level all but exactly
        assert fit.params.iloc[0] == pytest.approx((np.diff(np.log(y)) ** 2).mean(), rel=1e-3)


def test_forecasts_intervals_and_comparisons_work_on_counts():
    truth = autoregression([0, 1], ps.Family("poisson", exposure=8.0), 0.2)
    frame = truth.simulate(200, seed=4)
    free = ps.Matrix("A", "a"), ps.Matrix("Q", "q", lower=0), ps.Matrix("intercept", "b"), ps.Data(frame)
    fit, plain = truth.update(*free).fit(), truth.update(*free).fix(a=0).fit()
    limit = fit.confint("a").loc["a", "lower"]
    assert fit.model.fix(a=limit).fit().minus2ll - fit.minus2ll == pytest.approx(3.8415, abs=0.01)
    assert ps.compare(fit, plain)["p"].iloc[1] < 1e-6
    forecast, rng = fit.forecast(2, level=0.9), np.random.default_rng(0)
    states = rng.normal(forecast.states.iloc[1, 0], forecast.states_sd.iloc[1, 0], 200_000)
    draws = rng.poisson(8 * np.exp(fit.params["b"] + states))
    found = [getattr(forecast, part)["y"].iloc[1] for part in ("mean", "sd", "lower", "upper")]
    assert_allclose(found, [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])], rtol=0.01)
    scores, early = fit.scores(), fit.model.update(ps.Data(frame[:50])).fix(**fit.params).fit().scores()
    assert_allclose(scores.filtered[:50], early.filtered, atol=1e-6)  # it does not look ahead
    assert abs(scores.standardized_innovations["y"].std() - 1) < 0.12


def test_a_random_intercept_on_counts_equals_one_carried_as_a_state():
    effects = (
        ps.Matrix("intercept", 1.5, labels="b", free=True),
        ps.RandomEffects(["b"]),
        ps.Matrix("A", 0.5, labels="a", free=True),
    )
    model = autoregression([0, 1], "poisson", 0.1).update(*effects)
    data = ps.Data(model.simulate(12, subjects=15, seed=0, params={"sd_b": 0.5}), subject="id")
    state = ps.Model(
        "state",
        ps.Matrix("A", ["a", 1], kind="diag"),
        ps.Matrix("C", [[1, 1]]),
        ps.Matrix("Q", [0.1, 0], kind="diag"),
        ps.Matrix("P0", [0, "sd_b ** 2"], kind="diag"),
        ps.Parameter("sd_b", 0.4, lower=0),
        ps.Matrix("intercept", "b"),
        ps.StateSpace(["y"], families={"y": "poisson"}, initial=["stationary", "given"], origin="first"),
        data,
    ).fit()
    fit = model.update(data).fit()
    assert_allclose(fit.params[state.params.index], state.params, atol=1e-3)
    assert_allclose(fit.se()[state.params.index], state.se(), rtol=0.01)
