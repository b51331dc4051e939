"""Each family against SciPy, and models with no dynamics against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pysem as ps
from pysem.families import DISTRIBUTIONS


def _ordered(cdf):
    return lambda s, *cuts: stats.rv_discrete(values=([1, 2, 4], np.diff([0, *cdf(np.array(cuts) - s), 1])))


CASES = [
    ("poisson", "log", [2.5], lambda s, e: stats.poisson(e * np.exp(s))),
    ("negative_binomial", "log", [2.0, 0.4], lambda s, e, a: stats.nbinom(1 / a, 1 / (1 + a * e * np.exp(s)))),
    ("negative_binomial", "log", [2.0, 0.004], lambda s, e, a: stats.nbinom(1 / a, 1 / (1 + a * e * np.exp(s)))),
    ("binomial", "logit", [7.0], lambda s, n: stats.binom(int(n), special.expit(s))),
    ("binomial", "probit", [7.0], lambda s, n: stats.binom(int(n), special.ndtr(s))),
    ("binomial", "cloglog", [7.0], lambda s, n: stats.binom(int(n), -np.expm1(-np.exp(s)))),
    ("gamma", "log", [0.3], lambda s, a: stats.gamma(1 / a, scale=a * np.exp(s))),
    ("student_t", "identity", [0.5, 7.0], lambda s, v, df: stats.t(df, s, np.sqrt(v))),
    ("ordinal", "logit", [-0.4, 0.9], _ordered(special.expit)),
    ("ordinal", "probit", [-0.4, 0.9], _ordered(special.ndtr)),
]


@pytest.mark.parametrize(("name", "link", "values", "peer"), CASES)
def test_a_family_is_scipys_distribution(name, link, values, peer):
    distribution, y, s, h = (
        DISTRIBUTIONS[name](link, [1, 2, 4] * (name == "ordinal")),
        np.array([1.0, 2.0, 4.0]),
        0.3,
        1e-4,
    )
    own = [np.full(3, value) for value in values]
    logs = [getattr(peer(x, *values), "logpmf" if distribution.discrete else "logpdf")(y) for x in (s - h, s, s + h)]
    value, slope, curvature = distribution.terms(y, np.full(3, s), *own)
    assert_allclose(value, logs[1], rtol=1e-10)
    assert_allclose(slope, (logs[2] - logs[0]) / (2 * h), rtol=1e-6)
    assert_allclose(curvature, (2 * logs[1] - logs[0] - logs[2]) / h**2, rtol=1e-3)
    assert_allclose(distribution.cdf(y, np.full(3, s), *own), peer(s, *values).cdf(y), rtol=1e-9)
    mean, variance = peer(s, *values).stats()
    assert_allclose(np.array(distribution.moments(np.full(3, s), *own))[:, 0], [mean, variance], rtol=1e-9)
    draws = distribution.draw(np.random.default_rng(0), np.full(40_000, s), *(np.full(40_000, x) for x in values))
    assert draws.mean() == pytest.approx(mean, abs=0.02 * np.sqrt(variance))
    assert draws.var() == pytest.approx(variance, rel=0.05)


def static(frame, family, intercept="b0"):
    parts = [ps.Matrix(name, 0.0) for name in ("A", "C", "Q")] + [ps.Matrix("intercept", intercept)]
    parts += [ps.Matrix("D", "b1"), ps.Matrix("u", "data.x"), ps.StateSpace(["y"], families={"y": family})]
    return ps.Model("static", *parts, ps.Data(frame))


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    return pd.DataFrame({"x": rng.normal(size=150), "n": rng.integers(1, 9, 150), "y": 1.0 * (np.arange(150) % 2)})


@pytest.mark.parametrize("name", ["poisson", "bernoulli", "binomial", "gamma", "negative_binomial", "ordinal"])
def test_with_no_dynamics_it_is_statsmodels_regression(frame, name):
    options = {"poisson": {"exposure": "data.n"}, "binomial": {"trials": "data.n", "link": "probit"}}
    options["ordinal"] = {"categories": [0, 1, 2, 3]}
    model = static(frame, ps.Family(name, **options.get(name, {})), 0.0 if name == "ordinal" else "b0")
    truth = {label: 0.6 for label in model.start.index if not label.startswith("threshold")}
    frame = frame.assign(
        y=model.simulate(
            seed=2,
            params=truth | {k: v for k, v in zip(model.start.filter(like="thr").index, (-1, 0, 1), strict=False)},
        )["y"]
    )
    fit, X, y = model.update(ps.Data(frame)).fit(), sm.add_constant(frame["x"]), frame["y"]
    families, links = sm.families, sm.families.links
    peer = {
        "poisson": lambda: sm.GLM(y, X, families.Poisson(), offset=np.log(frame["n"])).fit(method="newton"),
        "bernoulli": lambda: sm.GLM(y, X, families.Binomial()).fit(),
        "binomial": lambda: sm.GLM(np.c_[y, frame["n"] - y], X, families.Binomial(links.Probit())).fit(method="newton"),
        "gamma": lambda: sm.GLM(y, X, families.Gamma(links.Log())).fit(
            method="newton", scale=fit.params["dispersion_y"]
        ),
        "negative_binomial": lambda: sm.NegativeBinomial(y, X).fit(method="bfgs", gtol=1e-9, disp=0),
        "ordinal": lambda: OrderedModel(y, frame[["x"]], distr="logit").fit(method="newton", disp=0),
    }[name]()
    assert fit.minus2ll == pytest.approx(-2 * peer.llf, abs=1e-5)
    assert fit.params["b1"] == pytest.approx(peer.params["x"], abs=1e-4)
    assert fit.se()["b1"] == pytest.approx(peer.bse["x"], rel=2e-3)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, "'y' is -1 in row 3, but a count cannot be negative"),
        ("negative_binomial", 1.5, "'y' is 1.5 in row 3, but a count must be a whole number"),
        (ps.Family("binomial", trials="data.n"), 20, "'y' is 20 in row 3, but that is more than its trials"),
        ("bernoulli", 2, "'y' is 2 in row 3"),
        ("gamma", 1, "'y' is 0 in row 0, but a gamma variable is above 0"),
        ("ordinal", 3, "category 2 of column 'y' is empty"),
        (ps.Family("poisson", exposure="data.x"), 1, "exposure is not positive"),
    ],
)
def test_an_impossible_cell_is_named(frame, family, value, message):
    frame.loc[3, "y"] = value
    with pytest.raises(ps.DataError, match=message):
        static(frame, family).fit()


def test_bad_requests_say_what_to_do(frame):
    with pytest.raises(ps.SpecificationError, match="Did you mean 'poisson'"):
        ps.Family("poison")
    with pytest.raises(ps.SpecificationError, match="needs its trials"):
        ps.Family("binomial")
    with pytest.raises(ps.SpecificationError, match="must be zero in the row of 'y'"):
        static(frame, "poisson").update(ps.Matrix("R", 1.0)).fit()
    with pytest.raises(ps.SpecificationError, match=r"Use sample\(\)"):
        static(frame, "poisson").sample("gibbs")
