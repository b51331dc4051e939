"""The figures printed in Hunter (2018), Structural Equation Modeling 25(2)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import growth_ram, growth_state_space, hunter


@pytest.fixture(scope="module")
def fit():
    return hunter().fit()


def test_table_4(fit):
    estimates = [0.07532, 0.39760, 0.50384, 0.57771, 0.70211, 0.79681, 0.04076, 0.03791, 0.04074, 0.03954, 0.03613]
    errors = [0.04552, 0.01553, 0.01820, 0.02043, 0.02397, 0.02665, 0.00281, 0.00280, 0.00314, 0.00341, 0.00367]
    assert_allclose(fit.params, estimates, atol=1e-5)
    assert_allclose(fit.se(), errors, atol=1e-5)
    assert_allclose([fit.minus2ll, fit.aic, fit.bic], [936.7202, 958.7202, 1005.0809], atol=1e-4)
    assert (fit.converged, fit.n_params, fit.df) == (True, 11, 2489)
    assert "970.1662" in fit.summary()  # sample-size-adjusted BIC


def test_likelihood_ratio(fit):
    row = ps.compare(fit, hunter().fix(a=0).fit()).iloc[1]
    assert_allclose(row[["minus2ll", "df", "chi2_df"]], [939.4503, 2490, 1], atol=1e-4)
    assert_allclose(row[["chi2", "p"]], [2.73008, 0.09847433], atol=1e-5)


def test_interval(fit):
    assert_allclose(fit.confint("a")[["lower", "upper"]].iloc[0], [-0.0141, 0.1647], atol=5e-5)


@pytest.mark.parametrize("expr", ["lyapunov(A, Q)", "solve(1 - kron(A, A), vec(Q))"])
def test_asymptotic_variance(fit, expr):
    assert_allclose([fit.eval(expr), fit.se(expr)], [[[1.005706]], [[0.006936]]], atol=1e-6)


def test_table_5(fit):
    logs = ps.Matrix("logr", 0.2, shape=(5, 1), free=True)
    working = hunter().remove("R").update(logs, ps.Algebra("R", "diag(exp(logr))")).fit()
    assert_allclose(working.eval("logr")[:, 0], [-3.20003, -3.27262, -3.20046, -3.23045, -3.32069], atol=2e-5)
    assert_allclose(working.se("logr")[:, 0], [0.06885, 0.07374, 0.07718, 0.08621, 0.10154], atol=2e-5)
    assert_allclose(working.se("diag(R)"), fit.se("diag(R)"), rtol=1e-5)


def test_growth_curve_as_state_space_and_as_ram():
    names = ["resid", "meanI", "meanS", "varI", "covIS", "varS"]
    series, sem = growth_state_space().fit(), growth_ram().fit()
    for fit in (series, sem):
        assert_allclose(fit.params[names], [2.31618, 9.93030, 1.81331, 3.87866, 0.46025, 0.25771], atol=1e-5)
    assert_allclose(series.minus2ll, sem.minus2ll, rtol=1e-12)
    assert_allclose(series.se()[names], sem.se()[names], rtol=1e-5)


def test_growth_scores_are_the_mixed_models_random_effects():
    import statsmodels.formula.api as smf

    frame = ps.datasets.load("growth_long")
    mixed = smf.mixedlm("y ~ time", frame, groups="id", re_formula="~time").fit(reml=False, gtol=1e-9)
    effects = np.array(list(mixed.random_effects.values())) + mixed.fe_params.to_numpy()
    assert_allclose(growth_state_space().fit().scores().smoothed, np.repeat(effects, 5, axis=0), atol=1e-4)
    assert_allclose(growth_ram().fit().scores().smoothed, effects, atol=1e-4)
