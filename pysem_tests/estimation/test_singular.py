"""Populations with an sd of 0 or singular correlations, and the test of means that are taken to be uncorrelated."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter

import pysem as ps
from pysem.estimation.marginal.independence import covariance_tests
from pysem.estimation.marginal.search import MarginalSearch
from pysem.estimation.marginal.singular import ways_on
from pysem.estimation.marginal.starts import PopulationStarts
from pysem.objectives.covariance_scores import mean_derivatives
from pysem.objectives.marginal import MarginalLikelihood

on_edges = pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
LABELS = ["m", "b", "c"]


def slopes(seed, n=40, rows=6):
    """The slope of z varies only a little, and with the mean."""
    rng = np.random.default_rng(seed)
    X = np.dstack([np.ones((n, rows)), rng.normal(size=(n, rows, 2))])
    effects = rng.normal(size=(n, 2)) @ [[1.0, 0.2, 0.15], [0.0, 0.4, 0.0]]
    y = (X @ effects[:, :, None])[:, :, 0] + rng.normal(size=(n, rows))
    frame = pd.DataFrame(
        {"id": np.arange(n).repeat(rows), "x": X[..., 1].ravel(), "z": X[..., 2].ravel(), "y": y.ravel()}
    )
    random = ps.RandomEffects(LABELS, correlated=True)
    return X, y, ps.Model.from_syntax("y ~ m*1 + b*x + c*z", frame, subject="id", inputs=["x", "z"], random=random)


def dense(X, y, means, cov, error):
    V, r = X @ cov @ X.mT + error * np.eye(y.shape[1]), (y - X @ means)[:, :, None]
    return np.linalg.slogdet(V)[1].sum() + (r.mT @ np.linalg.solve(V, r)).sum() + y.size * np.log(2 * np.pi)


def dense_optimum(X, y):
    def value(p):
        return dense(X, y, p[:3], p[4:].reshape(3, 3) @ p[4:].reshape(3, 3).T, np.exp(p[3]))

    return minimize(value, np.r_[np.zeros(4), 0.5 * np.eye(3).ravel()], method="BFGS").fun


def test_the_scores_in_the_covariance_matrix_at_an_sd_of_zero():
    X, y, model = slopes(0)
    values = {"m": 0.1, "b": 0.0, "c": 0.2, "y~~y": 1.1, "sd_m": 0.9, "sd_b": 0.5, "sd_c": 0.0, "cor_m_b": 0.4}
    marginal, theta = MarginalLikelihood(model._likelihood), model._vector(values)
    got = mean_derivatives(marginal.around(theta, marginal.plain, 0), theta, range(3)).covariance_scores.sum(axis=0)
    cov = np.array([[0.81, 0.18, 0], [0.18, 0.25, 0], [0, 0, 0]])
    for j, k in np.ndindex(3, 3):
        move = 0.5e-5 * (np.outer(*np.eye(3)[[j, k]]) + np.outer(*np.eye(3)[[k, j]]))
        above, below = (dense(X, y, [0.1, 0, 0.2], cov + side * move, 1.1) for side in (1, -1))
        assert_allclose(got[j, k], (above - below) / 2e-5, rtol=1e-5, atol=1e-5)


@on_edges
@pytest.mark.parametrize("seed", range(4))
def test_a_search_from_sds_of_zero_reaches_the_dense_optimum(seed):
    X, y, model = slopes(seed)
    marginal = MarginalLikelihood(model._likelihood)
    with np.errstate(all="ignore"):
        attempt = MarginalSearch(model._likelihood).attempt_from("", PopulationStarts(marginal).without_effects())
    assert_allclose([attempt.optimum.point.value, model.fit().minus2ll], dense_optimum(X, y), atol=2e-3)


@on_edges
def test_beside_a_fixed_correlation_an_sd_of_zero_is_given_a_way_down():
    model = slopes(0)[2].fix(cor_b_c=0)
    marginal, theta = MarginalLikelihood(model._likelihood), model._vector(model.fix(sd_c=0, cor_m_c=0).fit().params)
    sd, cor = (model.start.index.get_loc(name) for name in ("sd_c", "cor_m_c"))
    theta[[sd, cor]] = 0.0
    likelihood = marginal.around(theta, marginal.angles, 0)
    tilted = ways_on(likelihood, theta, 1e-4)[-1]
    before, after = (likelihood.slope(point, True) for point in (theta, tilted))
    assert_allclose([after.value, before.gradient[sd]], [before.value, 0], atol=1e-6)
    assert after.gradient[sd] < -1


@on_edges
@pytest.mark.parametrize("seed", range(2))
def test_a_fit_is_no_worse_than_those_nested_in_it(seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(30, 40)) * np.exp(0.2 * rng.normal(size=(30, 1)))
    y = lfilter([1], [1, -0.3], noise)[:, 25:] + rng.normal(size=(30, 1))
    data, labels = (
        ps.Data(pd.DataFrame({"id": np.arange(30).repeat(15), "y": y.ravel()}), subject="id"),
        ["m", "a", "v"],
    )
    effects = [ps.RandomEffects(labels, correlated=True), labels, ["m"], ()]
    fits = [ps.Model.from_syntax("y ~ m*1 + a*lag(y); y ~~ v*y", data, random=random).fit() for random in effects]
    assert fits[0].converged and (np.diff([fit.minus2ll for fit in fits]) > -0.02).all()


@pytest.mark.parametrize("effect", ["m", "a", "v"])
def test_an_sd_that_ends_at_zero_is_named_and_has_no_standard_error(effect):
    y = np.tile(lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=25)), 10)  # ten alike
    frame = pd.DataFrame({"id": np.arange(10).repeat(25), "y": y})
    with pytest.warns(ps.PysemWarning, match=f"At a bound: sd_{effect} = 0\\."):
        fit = ps.Model.from_syntax("y ~ m*1 + a*lag(y); y ~~ v*y", frame, subject="id", random=[effect]).fit()
    assert fit.converged and fit.se().isna().tolist() == [False, False, False, True]


def two_means(cor, seed=0, n=150, rows=6, correlated=False):
    rng = np.random.default_rng(seed)
    means = rng.multivariate_normal([0, 0], [[1, cor], [cor, 1]], n).T[:, :, None]
    x, y = lfilter([1], [1, -0.3], rng.normal(size=(2, n, 20 + rows)))[..., 20:] + 0.8 * means
    frame = pd.DataFrame({"id": np.arange(n).repeat(rows), "x": x.ravel(), "y": y.ravel()})
    random = ps.RandomEffects(["x ~ 1", "y ~ 1"], correlated=correlated)
    return ps.Model.from_syntax("x + y ~ lag(x) + lag(y)", frame, subject="id", random=random)


def test_correlated_means_are_warned_of_and_the_summary_states_the_assumption():
    with pytest.warns(ps.PysemWarning, match=r"score test rejects that for x~1 with y~1 \(z = \d.*correlated=True"):
        fit = two_means(0.75).fit()
    assert "x~1, y~1 are assumed to be uncorrelated" in fit.summary()
    assert "uncorrelated" not in two_means(0.75, correlated=True).fit().summary()
    assert two_means(0.75, correlated=True).fix(**{"cor_x~1_y~1": 0}).fit().minus2ll == pytest.approx(fit.minus2ll)


@on_edges
@pytest.mark.parametrize("cor", [-0.25, 0.0, 0.25])
def test_the_score_test_is_near_the_likelihood_ratio_test(cor):
    plain, full = (two_means(cor, n=400, correlated=correlated).fit() for correlated in (False, True))
    (z,) = covariance_tests(plain._solution.searched, plain._estimate.searched).values()
    root = np.sign(full.params["cor_x~1_y~1"]) * np.sqrt(plain.minus2ll - full.minus2ll)
    assert_allclose(z, root, rtol=0.15, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
def test_a_posterior_warns_of_correlated_means_too():
    with pytest.warns(ps.PysemWarning, match="rejects that for x~1 with y~1"):
        two_means(0.9, n=80, rows=15).sample("gibbs", chains=1, draws=60, warmup=60, seed=0, progress=False)


@on_edges
@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "best", "short"),
    [
        pytest.param(46, 339.783, 0.01, id="persistence can stand in for the random means"),
        pytest.param(122, 2045.24, 0.1, id="the coarsest rule leads to too low a rank"),
    ],
)
def test_hard_cases_of_the_hierarchy_study_reach_the_best_of_many_starts(number, best, short):
    study = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "hierarchy_study.py"))
    facts, model, random = study["case"](number, 1)
    assert model(random, bool(facts["correlated"])).fit(progress=False).minus2ll < best + short
