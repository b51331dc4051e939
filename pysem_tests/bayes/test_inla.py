"""INLA against reference posteriors, dense integration and the samplers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pysem as ps
from pysem.bayes.inla import run


def van(**options):
    data = ps.Data(ps.datasets.load("van_drivers"))
    return ps.templates.structural(data, "killed", seasonal=12, family="poisson", **options).fix(seasonal_variance=0)


def test_van_drivers_match_a_long_run_of_nuts():
    priors = ps.Prior("1 / level_variance", "gamma(1, 0.0005)"), ps.Prior("law", "normal(0, 31.6228)")
    model = van(regressors=["law"]).update(*priors)
    posterior = model.inla()
    law, precision = posterior.summary().loc["law"], -np.log(posterior.eval("level_variance"))
    assert law["mean"] == pytest.approx(-0.2831, abs=0.003)
    assert law["sd"] == pytest.approx(0.154026, rel=0.03)
    assert_allclose(law[["q2.5", "q97.5"]], [-0.581, 0.0272], atol=0.005)
    assert_allclose([precision.mean(), precision.std()], [7.42245, 0.56081], atol=0.01)
    february = posterior.marginals().loc[1, "seasonal"]
    assert_allclose(february, [-0.24298, 0.08886, -0.41976, -0.24247, -0.07237], atol=0.002)
    assert posterior.scores().smoothed.loc[1, "seasonal"] == pytest.approx(february["mean"])
    assert "ess_bulk" not in posterior.summary() and "In the latent field: law" in repr(posterior)
    assert (model.update().inla().eval("law") == posterior.eval("law")).all()


def test_van_drivers_match_the_laplace_optimum():
    fit = van(varying=["law"]).fix(law_effect_variance=0).fit()
    assert fit.params["level_variance"] == pytest.approx(0.00059523, rel=1e-4)
    assert -fit.minus2ll / 2 == pytest.approx(-488.87067 - 11.9462, abs=1e-4)
    assert_allclose(
        [fit.scores().smoothed["law_effect"].iloc[-1], fit.scores().smoothed_sd["law_effect"].iloc[-1]],
        [-0.276385, 0.147998],
        atol=1e-5,
    )


@pytest.mark.parametrize("budget", [1e10, 1.0])
def test_uk_gas_matches_importance_sampling(budget, monkeypatch):
    monkeypatch.setattr(run, "_BUDGET", budget)
    expected = {
        "irregular": (9.0945, 0.908),
        "level": (10.2342, 0.628),
        "slope": (11.4905, 0.384),
        "seasonal": (7.21275, 0.259),
    }
    data = ps.Data(ps.datasets.load("uk_gas").assign(y=lambda frame: np.log10(frame["gas"])))
    model = ps.templates.structural(data, "y", slope=True, seasonal=4)
    posterior = model.update([ps.Prior(f"1 / {name}_variance", "gamma(1, 5e-5)") for name in expected]).inla()
    for name, (mean, sd) in expected.items():
        draws = -np.log(posterior.eval(f"{name}_variance"))
        assert_allclose([draws.mean(), draws.std()], [mean, sd], atol=0.1 * sd)


@pytest.fixture(scope="module")
def regression():
    """An autoregression with error and a covariate; and its posterior on a dense grid."""
    rng, n = np.random.default_rng(2), 25
    x, lags = rng.normal(size=n + 1), np.abs(np.subtract.outer(np.arange(n + 1), np.arange(n + 1)))
    y = 0.5 * x + rng.multivariate_normal(np.zeros(n + 1), 2 * 0.7**lags + 0.3 * np.eye(n + 1))
    matrices = [
        ps.Matrix(*pair) for pair in (("A", "a"), ("C", 1), ("Q", "q"), ("R", 0.3), ("D", "b"), ("u", "data.x"))
    ]
    priors = ps.Prior("a", "normal(0, 1)"), ps.Prior("1 / q", "gamma(2, 1)"), ps.Prior("b", "normal(0.2, 2)")
    model = ps.Model("ar", matrices, *priors, ps.StateSpace(["y"]), ps.Data(pd.DataFrame({"x": x, "y": y})[:n]))
    a, log_q = (own.ravel() for own in np.meshgrid(np.linspace(-1, 1, 101)[:-1] + 0.01, np.linspace(-4, 3, 50)))
    cov = (
        (np.exp(log_q) / (1 - a * a))[:, None, None] * a[:, None, None] ** lags
        + 4 * np.outer(x, x)
        + 0.3 * np.eye(n + 1)
    )
    precision, error = np.linalg.inv(cov[:, :n, :n]), (y - 0.2 * x)[:n]
    logs = 0.5 * (np.linalg.slogdet(precision)[1] - precision @ error @ error - n * np.log(2 * np.pi))
    logs += stats.truncnorm.logpdf(a, -1, 1) + stats.gamma.logpdf(np.exp(-log_q), 2) - log_q + np.log(0.02 / 7)
    return model, x, error, a, log_q, cov, precision, logs


def test_a_gaussian_model_equals_dense_integration(regression):
    model, x, error, a, log_q, cov, precision, logs = regression
    posterior, w, alpha, n = model.inla(), special.softmax(logs), precision @ error, len(error)

    def mixed(mean, variance=0.0):
        return [w @ mean, np.sqrt(w @ (variance + (mean - w @ mean) ** 2))]

    table = posterior.summary()[["mean", "sd"]]
    assert_allclose(table.loc["a"], mixed(a), rtol=0.01)
    assert_allclose(table.loc["q"], mixed(np.exp(log_q)), rtol=0.015)
    assert_allclose(table.loc["b"], mixed(0.2 + 4 * alpha @ x[:n], 4 - 16 * precision @ x[:n] @ x[:n]), rtol=0.005)
    assert posterior.criteria()["log_marginal_likelihood"] == pytest.approx(special.logsumexp(logs), abs=0.02)
    own = np.diagonal(precision, axis1=1, axis2=2)
    inverse = w[:, None] / stats.norm.pdf(alpha / own, scale=own**-0.5)
    assert_allclose(posterior.cpo()["y"], 1 / inverse.sum(axis=0), rtol=0.02)
    assert_allclose(
        posterior.pit()["y"], (inverse * stats.norm.cdf(alpha / own**0.5)).sum(axis=0) / inverse.sum(axis=0), atol=0.003
    )
    forecast, cross = posterior.forecast(inputs={"x": [x[n]]}), cov[:, n, :n]
    expected = mixed(
        0.2 * x[n] + (cross * alpha).sum(axis=1), cov[:, n, n] - np.einsum("ki,kij,kj->k", cross, precision, cross)
    )
    assert_allclose([forecast.mean.iloc[0, 0], forecast.sd.iloc[0, 0]], expected, rtol=0.005)


def test_a_coefficient_has_the_same_posterior_as_a_hyperparameter(regression):
    outside = regression[0].update(ps.Prior("b", "student_t(1000, 0.2, 2)")).inla()
    inside = regression[0].inla()
    assert "central composite design of 15 points" in repr(outside)
    assert_allclose((inside.summary() - outside.summary()).T / inside.summary()["sd"], 0, atol=0.08)
    assert_allclose(inside.marginals(), outside.marginals(), atol=0.05)
    assert_allclose(inside.criteria(), outside.criteria(), atol=0.3)


@pytest.mark.slow
def test_linear_random_effects_agree_with_gibbs():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.arange(30).repeat(6), "t": np.tile(np.arange(6) - 2.5, 30), "z": rng.normal(size=30).repeat(6)}
    )
    own = rng.multivariate_normal([1, 0.5], [[1, 0.2], [0.2, 0.2]], 30).repeat(6, axis=0)
    frame["y"] = own[:, 0] + 0.6 * frame["z"] + own[:, 1] * frame["t"] + 0.7 * rng.normal(size=180)
    matrices = [
        ps.Matrix(*pair)
        for pair in (("A", 0), ("C", 0), ("Q", 1), ("R", "r"), ("D", "s"), ("u", "data.t"), ("intercept", "i"))
    ]
    effects = ps.RandomEffects(["i", "s"], correlated=True, predictors={"i": ["z"]})
    model = ps.Model("growth", matrices, effects, ps.StateSpace(["y"]), ps.Data(frame, subject="id"))
    found, drawn = (
        model.inla(),
        model.sample("gibbs", chains=2, draws=4000, warmup=300, seed=0, n_jobs=1, progress=False),
    )
    ours, theirs = found.summary(), drawn.summary()
    assert_allclose((ours["mean"] - theirs["mean"]) / theirs["sd"], 0, atol=0.1)
    assert_allclose(ours["sd"], theirs["sd"], rtol=0.07)
    assert_allclose((found.subject_params() - drawn.subject_params()) / drawn.subject_params("sd"), 0, atol=0.1)
    assert_allclose(found.subject_params("sd"), drawn.subject_params("sd"), rtol=0.1)
    with pytest.raises(ps.SpecificationError, match="enter the means linearly and have no bounds, unlike r"):
        model.update(ps.RandomEffects(["r"])).inla()


def test_a_second_mode_is_not_passed_over_in_silence():
    noise = np.random.default_rng(3).normal(size=(2, 60))
    frame = pd.DataFrame({"y": noise[0].cumsum() + 0.85 * noise[1]})
    model = ps.templates.structural(ps.Data(frame), "y").fix(level_variance=1.5)
    model = model.update(ps.Prior("1 / irregular_variance", "gamma(1, 5e-5)"))
    grid = np.linspace(-14, 3, 120)
    logs = [-model.minus2ll({"irregular_variance": np.exp(u)}) / 2 - u - 5e-5 * np.exp(-u) for u in grid]
    share = special.softmax(logs)[grid < -5].sum()
    assert 0.05 < share < 0.999
    assert (np.log(model.inla().eval("irregular_variance")) < -5).mean() == pytest.approx(share, abs=0.02)


def test_leaving_a_cell_out_needs_no_measurement_error():
    frame = ps.datasets.load("demo_one_factor")[:60]
    ram = ps.Model.from_syntax("f =~ 1*x1 + 1*x2; x1 + x2 ~ 0; x1 ~~ 0.05*x1; x2 ~~ 0.05*x2", frame).inla()
    plain = [
        ps.Matrix(*pair) for pair in (("Lambda", [1, 1]), ("Psi", "v"), ("Theta", 0.05 * np.eye(2)), ("nu", [0, 0]))
    ]
    assert_allclose(ram.cpo(), ps.Model("m", plain, ps.LISREL(["x1", "x2"]), ps.Data(frame)).inla().cpo(), rtol=0.01)
