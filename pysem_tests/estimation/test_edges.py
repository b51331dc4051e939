"""Unit roots, limits at a variance of 0, and starts beside a fixed covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.signal import lfilter

import pysem as ps


def series(weights, n=1, rows=100, seed=0, burn_in=0):
    y = lfilter([1], [1, *np.negative(weights)], np.random.default_rng(seed).normal(size=(n, burn_in + rows)))
    return pd.DataFrame({"id": np.arange(n).repeat(rows), "t": np.tile(range(rows), n), "y": y[:, burn_in:].ravel()})


@pytest.mark.parametrize("text", ["y ~ lag(y)", "y ~ lag(y) + lag(y, 2)", "d(y) ~ y"])
@pytest.mark.parametrize(("n", "rows"), [(1, 100), (100, 10)])
def test_an_explosive_series_is_said_to_be_at_the_edge(text, n, rows):
    frame = series([1.08], n, rows, burn_in=5)
    with pytest.warns(ps.PysemWarning, match="edge of stability.*initial='diffuse'"):
        ps.Model.from_syntax(text, frame, subject="id", time="t").fit()


def test_the_advice_gives_the_explosive_weight():
    frame = series([1.08])
    fit = ps.Model.from_syntax("y ~ a*lag(y) + 0*1", frame, initial="diffuse").fit()
    y = frame["y"].to_numpy()
    assert_allclose(fit.params["a"], y[1:] @ y[:-1] / (y[:-1] @ y[:-1]), atol=2e-3)


@pytest.mark.parametrize(("n", "rows"), [(1, 400), (100, 10)])
def test_a_persistent_but_stable_series_is_not(n, rows):
    fit = ps.Model.from_syntax("y ~ a*lag(y)", series([0.9], n, rows, burn_in=100), subject="id").fit()
    assert abs(fit.params["a"] - 0.9) < 4 * fit.se()["a"]


@pytest.mark.parametrize("constraint", ["a + b == 1", "exp(a + b - 1) == 1"])
def test_a_unit_root_by_a_constraint_starts_as_one_in_the_matrix_does(constraint):
    frame, text = series([1.5, -0.5]), "y ~ a*lag(y) + b*lag(y, 2) + 0*1"
    fit = ps.Model.from_syntax(f"{text}; {constraint}", frame).fit()
    direct = ps.Model.from_syntax(text, frame).update(ps.Matrix("A", [["a", "1 - a"], [1, 0]])).fit()
    assert fit.converged and "Initial state: diffuse" in fit.summary()
    assert_allclose([fit.minus2ll, fit.params["a"]], [direct.minus2ll, direct.params["a"]], atol=1e-5)
    with pytest.raises(ps.SpecificationError, match="cannot start as stationary"):
        ps.Model.from_syntax(f"{text}; {constraint}", frame, initial="stationary").fit()


def test_other_constraints_keep_the_stationary_start():
    fit = ps.Model.from_syntax("y ~ a*lag(y) + b*lag(y, 2); a + b == 0.6", series([0.4, 0.2])).fit()
    assert "Initial state: stationary" in fit.summary()


def test_limits_carry_through_a_log_and_a_root_at_zero():
    y = np.diff(np.random.default_rng(0).normal(size=61))  # less persistent than any random walk with noise
    with pytest.warns(ps.PysemWarning, match="At a bound: q = 0"):
        fit = ps.Model.from_syntax("f =~ y; f ~ 1*lag(f); f ~~ q*f; y ~~ NA*r*y; y ~ 0*1", pd.DataFrame({"y": y})).fit()
    limits = fit.confint("q", "log(q)", "sqrt(q)", "-log(q)", "q / r", "log(q / r)", "sqrt(q / r)")
    upper, ratio = limits.loc["q", "upper"], limits.loc["q / r", "upper"]
    assert_allclose(fit.model.fix(q=upper).fit().minus2ll - fit.minus2ll, 3.8415, atol=1e-3)
    want = [[-np.inf, np.log(upper)], [0, np.sqrt(upper)], [-np.log(upper), np.inf], [0, ratio]]
    want += [[-np.inf, np.log(ratio)], [0, np.sqrt(ratio)]]
    assert_allclose(limits[["lower", "upper"]][1:], want, rtol=1e-3)
    assert limits.loc["-log(q)", "note"] == "upper limit: the bound of q"


@pytest.mark.parametrize("given", ["x1 ~~ 4*x2", "x1 ~~ -3*x2; x2 ~~ 5*x3", "x1 ~~ 0.05*x1; x2 ~~ 0.05*x2; x1 ~~ x2"])
def test_starts_suit_the_fixed_cells_of_a_covariance(given):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 1)) + 0.7 * rng.normal(size=(200, 3)), columns=["x1", "x2", "x3"])
    model = ps.Model.from_syntax(f"x1 + x2 + x3 ~ 1; {given}", frame)
    assert np.isfinite(model.minus2ll())
    fit = model.fit()
    assert fit.converged
    assert fit.minus2ll < minimize(model.objective(), model.start, method="Nelder-Mead").fun + 1e-6
