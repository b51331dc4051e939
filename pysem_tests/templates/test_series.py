"""varma, dynamic_factor and growth, against statsmodels and Hunter's matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, growth_ram, growth_state_space

varma, dynamic_factor, growth = ps.templates.varma, ps.templates.dynamic_factor, ps.templates.growth
FRAME = ps.datasets.load("demo_one_factor")[:120]


def test_arma_equals_statsmodels():
    frame = ps.datasets.load("lake_huron")
    fit = varma(ps.Data(frame), "level", ar=1, ma=1).fit()
    peer = sm.tsa.ARIMA(frame["level"], order=(1, 0, 1)).fit(method="innovations_mle")
    assert_allclose(
        fit.params[["level~1", "level~lag(level)", "level~noise(level)", "level~~level"]], peer.params, rtol=1e-3
    )
    assert -fit.minus2ll / 2 == pytest.approx(peer.llf, abs=1e-4)


@pytest.mark.filterwarnings("ignore:Estimation of VARMA")
def test_a_vector_arma_equals_statsmodels():
    values = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 8))
    names = [f"{kind}({x}{lag})" for kind in ("lag", "noise") for lag in ("", ",2") for x in X[:2]]
    own = {
        f"{y}~{name}": value
        for y, row in zip(X[:2], values, strict=True)
        for name, value in zip(names, row, strict=True)
    }
    own |= {"x1~~x1": 0.25, "x1~~x2": 0.1, "x2~~x2": 0.2}
    peer = sm.tsa.VARMAX(FRAME[X[:2]], order=(2, 2), trend="n")
    expected = peer.loglike([*values[:, :4].ravel(), *values[:, 4:].ravel(), 0.5, 0.2, 0.4])
    assert varma(ps.Data(FRAME), X[:2], ar=2, ma=2, means=False).minus2ll(own) == pytest.approx(-2 * expected)


@pytest.mark.parametrize("theta", [[], [0.4, -0.2, 0.1]], ids=["AR(4)", "ARMA(4,3)"])
def test_hunters_latent_models(theta):
    phi, loadings, n = [0.45, -0.3, 0.15, 0.2], [1, 0.8, 1.2], 5 if theta else 4
    A, C = np.eye(n, k=-1), np.outer(loadings, np.eye(n)[4 if theta else 0])
    A[0, :4], A[4:] = phi, [1, *theta, 0][:n] if theta else 0
    parts = [ps.Matrix(*pair) for pair in (("A", A), ("C", C), ("Q", np.diag(np.eye(n)[0])), ("R", 0.3 * np.eye(3)))]
    model = varma(ps.Data(FRAME), X[:3], ar=4, ma=len(theta), latent={"f": X[:3]}, means=False)
    values = {"f=~x2": 0.8, "f=~x3": 1.2, "f~~f": 1.0} | {f"{x}~~{x}": 0.3 for x in X[:3]}
    for kind, own in (("lag", phi), ("noise", theta)):
        values |= {f"f~{kind}(f{f',{k + 1}' * bool(k)})": value for k, value in enumerate(own)}
    assert model.minus2ll(values) == pytest.approx(
        ps.Model("m", parts, ps.StateSpace(X[:3]), ps.Data(FRAME)).minus2ll()
    )
    fit = model.update(ps.Data(model.simulate(1500, params=values, seed=1))).fit()
    assert fit.converged and fit.minus2ll < fit.model.minus2ll(values)
    assert_allclose((fit.params - pd.Series(values)) / fit.se(), 0, atol=3.5)


def test_a_saturated_unified_sem_is_the_vector_autoregression():
    data = ps.Data(FRAME.assign(id=FRAME.index // 10), subject="id")
    unified, plain = varma(data, X[:2], contemporaneous=[("x1", "x2")]).fit(), varma(data, X[:2]).fit()
    assert unified.minus2ll == pytest.approx(plain.minus2ll, abs=1e-6)
    assert unified.params["x2~x1"] == pytest.approx(plain.params["x1~~x2"] / plain.params["x1~~x1"], rel=1e-5)


def test_a_dynamic_factor_model_equals_statsmodels():
    fit = dynamic_factor(ps.Data(FRAME), X, lags=2, error_lags=1, means=False).fit()
    order = [
        *(f"factor1=~{x}" for x in X),
        *(f"{x}_error~~{x}_error" for x in X),
        "factor1~lag(factor1)",
        "factor1~lag(factor1,2)",
    ]
    order += [f"{x}_error~lag({x}_error)" for x in X]
    peer = sm.tsa.DynamicFactor(FRAME, k_factors=1, factor_order=2, error_order=1)
    assert fit.n_params == len(order) and -fit.minus2ll / 2 == pytest.approx(peer.loglike(fit.params[order].to_numpy()))
    assert dynamic_factor(ps.Data(FRAME), X, factors=2).unidentified() == []
    assert "a~~b" in dynamic_factor(None, X, factors={"a": X[:3], "b": X[3:]}).start


def test_growth_in_long_and_wide_form():
    long, wide = ps.datasets.load("growth_long"), ps.datasets.load("growth")
    names = {"var_error": "resid", "mean_slope": "meanS", "var_intercept": "varI", "cov_intercept_slope": "covIS"}
    for model, peer in (
        (growth(ps.Data(long, subject="id", time="time"), "y"), growth_state_space()),
        (growth(ps.Data(wide), X), growth_ram()),
    ):
        assert_allclose(model.fit().params[list(names)], peer.fit().params[list(names.values())], rtol=1e-6)
    rng = np.random.default_rng(0)
    wide = wide.assign(z=rng.normal(size=500), **{f"t{k + 1}": k + rng.uniform(0, 0.3, 500) for k in range(5)})
    a = growth(ps.Data(wide), X, times=[f"t{k + 1}" for k in range(5)], covariates="z").fit()
    b = growth(ps.Data.from_wide(wide, ["x", "t"], time="t"), "x", covariates="z").fit()
    assert_allclose(a.params, b.params[a.params.index], rtol=1e-5)
