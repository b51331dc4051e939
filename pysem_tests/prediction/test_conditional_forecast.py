"""Forecasts that are given future values of modelled columns, against the dense joint distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov

import pysem as ps

A = np.array([[0.5, 0.3], [-0.2, 0.6]])
C = np.array([[1.0, 0.0], [0.4, 1.0], [0.7, -0.5]])
Q = np.array([[1.0, 0.3], [0.3, 0.8]])
MEANS = np.array([1.0, -2.0, 0.5])
ERRORS = {
    "independent": np.diag([0.3, 0.4, 0.5]),
    "correlated": np.array([[0.3, 0.2, -0.1], [0.2, 0.4, 0.15], [-0.1, 0.15, 0.5]]),
    "absent": np.diag([0.3, 0.0, 0.5]),
}
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 3)), columns=list("abc"))


def dense(y, R):
    """The means and sds of all cells, given those of `y` that are not NaN."""
    n, P, power = len(y), solve_discrete_lyapunov(A, Q), np.linalg.matrix_power
    states = np.block([[power(A, s - t) @ P if s >= t else P @ power(A.T, t - s) for t in range(n)] for s in range(n)])
    loadings = block_diag(*[C] * n)
    cov, mean, seen = loadings @ states @ loadings.T + block_diag(*[R] * n), np.tile(MEANS, n), ~np.isnan(y.ravel())
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    variance = np.diag(cov - gain @ cov[seen]).clip(0)
    return (mean + gain @ (y.ravel() - mean)[seen]).reshape(y.shape), np.sqrt(variance).reshape(y.shape)


def fixed_fit(R, data):
    parts = [ps.Matrix(*pair) for pair in {"A": A, "C": C, "Q": Q, "R": R, "intercept": MEANS}.items()]
    return ps.Model("m", parts, ps.StateSpace(list("abc")), data).fit()


@pytest.mark.parametrize("errors", ERRORS)
def test_against_the_dense_distribution(errors):
    given = {"b": [1.0, np.nan, 3.0, np.nan], "c": [np.nan, np.nan, -1.0, np.nan]}
    got = fixed_fit(ERRORS[errors], ps.Data(FRAME)).forecast(inputs=given, level=0.9)
    mean, sd = (part[8:] for part in dense(pd.concat([FRAME, pd.DataFrame(given)]).to_numpy(), ERRORS[errors]))
    assert_allclose(got.mean, mean, atol=1e-10)
    assert_allclose(got.sd, sd, atol=1e-7)
    assert_allclose(got.upper, mean + 1.6448536 * sd, atol=1e-6)


def test_each_subject_has_its_own_values_also_after_a_gap():
    data = ps.Data(FRAME.assign(id=[1] * 4 + [2] * 4, t=[0, 1, 2, 3] * 2), subject="id", time="t")
    request = pd.DataFrame({"id": [2, 1, 2], "t": [12, 4, 11], "b": [5.0, -1.0, np.nan]})
    got = fixed_fit(ERRORS["correlated"], data).forecast(inputs=request)
    for subject, rows in request.groupby("id"):
        y = np.full((13, 3), np.nan)
        y[:4], y[rows["t"], 1] = FRAME[4 * subject - 4 : 4 * subject], rows["b"]
        assert_allclose(got.mean.loc[subject], dense(y, ERRORS["correlated"])[0][rows["t"]], atol=1e-10)


@pytest.fixture(scope="module")
def shops():
    model = ps.Model.from_syntax("sales ~ 0.5*lag(sales) + 2*price; sales ~~ 1*sales; price ~~ 1*price")
    frame = model.simulate(20, subjects=6, seed=0, params={"sales~1": 0, "price~1": 0})
    return frame.assign(sales=frame["sales"] + 3 * frame["id"])


@pytest.mark.parametrize("random", [(), ["sales ~ 1"]])
def test_a_modelled_predictor_acts_by_its_coefficient(shops, random):
    fit = ps.Model.from_syntax("sales ~ a*lag(sales) + b*price", shops, subject="id", random=random).fit()
    low, high = (fit.forecast(inputs={"price": [price, 0]}) for price in (0, 10))
    a, b = fit.params[["a", "b"]]
    assert_allclose(high.mean["sales"] - low.mean["sales"], [10 * b, 10 * a * b] * 6, rtol=1e-8)
    assert_allclose(high.lower["price"], [10, 0] * 6, atol=1e-9)
    if not random:
        assert_allclose(high.sd["sales"] ** 2, fit.params["sales~~sales"] * np.array([1, 1 + a**2] * 6))


def test_a_count_given_its_modelled_predictor(shops):
    frame = shops.assign(sales=np.random.default_rng(1).poisson(np.exp(1 + 0.4 * shops["price"])))
    text = "sales ~ 0.3*lag(sales) + 0.4*price; sales ~~ 0.05*sales; price ~~ 1*price; sales ~ 1*1; price ~ 0"
    fit = ps.Model.from_syntax(text, frame, subject="id", families={"sales": "poisson"}).fit()
    low, high = (fit.forecast(inputs={"price": [price]}).mean["sales"] for price in (0, 2))
    assert_allclose(high / low, np.exp(0.8), rtol=1e-6)
    with pytest.raises(ps.DataError, match="'sales' is modelled and is not Gaussian"):
        fit.forecast(inputs={"sales": [1]})


def test_posteriors(shops):
    model = ps.Model.from_syntax("sales ~ 0.5*lag(sales) + b*price; price ~~ 1*price; price ~ 0", shops, subject="id")
    prior = model.sample_prior(20, seed=0)
    low, high = (prior.forecast(inputs={"price": [price]}).mean["sales"] for price in (0, 1))
    assert_allclose(high - low, prior.eval("b").mean(), rtol=1e-8)
    with pytest.raises(ps.DataError, match=r"after inla\(\) cannot be given"):
        model.inla().forecast(inputs={"price": [1]})


def test_a_table_of_held_out_data_does_not_give_away_the_outcomes():
    fit = fixed_fit(ERRORS["independent"], ps.Data(FRAME[:6]))
    with pytest.warns(ps.PysemWarning, match="counts as a table of data"):
        assert_allclose(fit.forecast(inputs=FRAME[6:]).mean, fit.forecast(2).mean)
    assert_allclose(fit.forecast(inputs=FRAME[6:] * np.nan).mean, fit.forecast(2).mean)
