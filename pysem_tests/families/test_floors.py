"""The families with a floor or a ceiling: their distributions from SciPy's, and regressions beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

import pysem as ps
from pysem.families.bounded import Beta, Censored, InflatedCensored
from pysem.families.zeros import TwoPart, ZeroInflatedPoisson


def censored(s):
    normal = stats.norm(s, 1.5**0.5)
    return np.array([normal.cdf(0), normal.pdf(1), normal.sf(3)])


def two_part(s):
    zero = expit(-0.4 - 0.7 * s)
    return np.r_[zero, (1 - zero) * stats.lognorm(0.3**0.5, scale=np.exp(s)).pdf([1, 3])]


def beta(s):
    floor, ceiling = expit(-2 - s), expit(s - 1.5)
    return np.array([floor, (1 - floor - ceiling) * stats.beta(5 * expit(s), 5 * expit(-s), scale=3).pdf(1), ceiling])


CASES = [  # each with its probability or density at 0, 1 and 3
    (Censored, [0, 3, 1.5, -200], censored),
    (InflatedCensored, [0, 3, 1.5, -0.5], lambda s: expit(0.5) * censored(s) + expit(-0.5) * np.array([1, 0, 0])),
    (
        ZeroInflatedPoisson,
        [2, -0.5],
        lambda s: expit(0.5) * stats.poisson(2 * np.exp(s)).pmf([0, 1, 3]) + [expit(-0.5), 0, 0],
    ),
    (TwoPart, [-0.4, -0.7, 0.3], two_part),
    (Beta, [0, 3, 0.2, -2, 1.5], beta),
]


@pytest.mark.parametrize(("kind", "values", "peer"), CASES)
def test_the_distribution(kind, values, peer):
    family, y, s, h = kind(kind.links[0]), np.array([0.0, 1.0, 3.0]), np.full(3, 0.3), 1e-4
    own, logs = [np.full(3, float(value)) for value in values], [np.log(peer(0.3 + move)) for move in (-h, 0, h)]
    value, slope, curvature = family.terms(y, s, *own)
    assert_allclose([value, family.log_density(y, s, *own)], [logs[1]] * 2, rtol=1e-9)
    assert_allclose(slope, (logs[2] - logs[0]) / (2 * h), rtol=1e-6)
    assert_allclose(curvature, (2 * logs[1] - logs[0] - logs[2]) / h**2, rtol=1e-3)
    draws = family.draw(np.random.default_rng(0), np.full(200_000, 0.3), *(np.full(200_000, float(x)) for x in values))
    assert_allclose(family.cdf(y, s, *own), (draws[:, None] <= y).mean(axis=0), atol=0.004)
    assert_allclose(family.cdf(y, s, *own)[0], peer(0.3)[0])
    assert_allclose(np.array(family.moments(s, *own))[:, 0], [draws.mean(), draws.var()], rtol=0.02)


def regression(y, x, family, text="y ~ b*x"):
    return ps.Model.from_syntax(text, pd.DataFrame({"x": x, "y": y}), families={"y": family}, fixed_x=True).fit()


def test_a_zero_inflated_regression():
    rng = np.random.default_rng(0)
    X = sm.add_constant(x := rng.normal(size=500))
    y = rng.poisson(np.exp(1 + 0.4 * x)) * (rng.random(500) > expit(x - 1))
    fit = regression(y, x, "zero_inflated_poisson", "y + zero(y) ~ x")
    peer, names = (
        sm.ZeroInflatedPoisson(y, X, X).fit(gtol=1e-9, maxiter=200, disp=0),
        ["zero(y)~1", "zero(y)~x", "y~1", "y~x"],
    )
    assert_allclose([fit.minus2ll, *fit.params[names]], [-2 * peer.llf, *peer.params], atol=1e-4)


def test_a_slider_that_never_reaches_its_ends_is_a_beta_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y = rng.beta(8 * expit(0.5 * x), 8 * expit(-0.5 * x))
    fit, peer = (
        regression(100 * y, x, ps.Family("beta", upper=100)),
        BetaModel(y, sm.add_constant(x)).fit(gtol=1e-9, disp=0),
    )
    assert fit.n_params == 3
    assert_allclose([fit.minus2ll, fit.params["b"]], [-2 * peer.llf + 600 * np.log(100), peer.params[1]], atol=1e-4)


@pytest.mark.parametrize(
    ("family", "message"),
    [(ps.Family("censored", lower=1), "below its floor"), ("beta", "above its ceiling"), ("poisson", "whole number")],
)
def test_a_value_off_the_scale_is_named(family, message):
    with pytest.raises(ps.DataError, match=f"'y' is .* in row .*{message}"):
        regression(np.arange(20) / 2, np.arange(20) % 3, family)
