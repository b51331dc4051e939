import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pysem as ps
from pysem_tests.estimation.test_convergence import heywood
from pysem_tests.examples import (
    autoregression,
    growth_state_space,
    hunter,
    local_level,
    noise,
    one_factor,
    skewed_with_holes,
)

pytestmark = pytest.mark.filterwarnings("ignore:At a bound")


def rise(fit, **values):
    return fit.model.fix(**values).fit().minus2ll - fit.minus2ll


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize("model", [hunter, growth_state_space, local_level, lambda: heywood(lower=0)])
def test_fixing_a_parameter_at_its_limit_raises_minus2ll_by_the_quantile(model, level):
    fit = model().fit()
    table = fit.confint(level=level)
    assert table.index.tolist() == fit.params.index.tolist()
    for name, row in table.iterrows():
        for side in ("lower", "upper"):
            if side not in row.note:
                assert rise(fit, **{name: row[side]}) == pytest.approx(stats.chi2.ppf(level, 1), abs=1e-4)


def test_a_variance_by_its_closed_form_and_a_monotone_expression_of_it():
    frame = noise(12)
    fit = ps.Model("m", ps.Matrix("cov", "v"), ps.Normal(["y"]), ps.Data(frame)).fit()
    ratios = [
        optimize.brentq(lambda r: 12 * (np.log(r) + 1 / r - 1) - 3.8414588, *ends) for ends in ((0.01, 1), (1, 99))
    ]
    want = frame.y.var(ddof=0) * np.array(ratios)
    table = fit.confint("v", "hstack(-log(v), 2)")
    assert table.index.tolist() == ["v", "(hstack(-log(v), 2))[0,0]", "(hstack(-log(v), 2))[0,1]"]
    assert_allclose(table[["lower", "upper"]], [want, -np.log(want[::-1]), [2, 2]], rtol=1e-6)
    assert table.note.tolist() == ["", "", "fixed"]


def test_a_limit_at_a_bound_or_a_natural_edge_says_so():
    row = hunter().update(ps.Parameter("a", lower=0.0)).fit().confint("a").iloc[0]
    assert (row.lower, row.upper) == (0, pytest.approx(0.16467, abs=1e-5)) and "bound" in row.note
    row = hunter().fit().confint("a ** 2").iloc[0]
    assert_allclose([row.lower, row.upper], [0, 0.164672**2], atol=1e-6)
    assert "edge" in row.note


def test_a_squared_path_whose_estimate_is_zero():
    squared = heywood().update(ps.Matrix("Theta", ["s ** 2", "e2", "e3"], kind="diag"), ps.Parameter("s", 0.5)).fit()
    bounded = heywood(lower=0).fit()
    assert abs(squared.params.s) < 1e-6
    assert_allclose(squared.confint("s ** 2", "l1").iloc[:, :3], bounded.confint("e1", "l1").iloc[:, :3], atol=1e-5)


def test_a_limit_that_does_not_exist_is_infinite():
    fit = (
        autoregression(noise(50) + 0.1)
        .fix(a=0)
        .update(ps.Matrix("intercept", "1 / z"), ps.Parameter("z", 3, lower=0))
        .fit()
    )
    row = fit.confint("z").iloc[0]
    assert row.upper == np.inf and "no upper limit" in row.note
    assert rise(fit, z=row.lower) == pytest.approx(3.8415, abs=1e-3)


def test_wald_intervals_and_the_users_own_covariance():
    fit = hunter().fit()
    assert_allclose(fit.confint("a", method="wald", level=0.9).upper, fit.params.a + 1.6448536 * fit.se().a)
    shuffled = 4 * fit.cov_params().iloc[::-1, ::-1]
    assert_allclose(fit.se("C @ C.T", cov=shuffled), 2 * fit.se("C @ C.T"))
    assert_allclose(fit.se("log(R[0, 0])"), fit.se().resid1 / fit.params.resid1)
    for bad in (np.eye(3), -np.eye(11), "robust"):
        with pytest.raises(ps.SpecificationError, match="cov"):
            fit.se(cov=bad)


def test_expressions_of_definition_variables_need_their_values():
    fit = growth_state_space().fit()
    assert_allclose(fit.eval("C @ x0", at={"time": 2}), fit.params.meanI + 2 * fit.params.meanS)
    with pytest.raises(ps.SpecificationError, match="at={'time': 0}"):
        fit.se("C @ x0")


def test_wald_test():
    fit = one_factor(skewed_with_holes()).fit()
    test = fit.wald_test("load1 == load2", "Lambda[1:3, :] == load1")
    assert_allclose(test[["chi2", "df"]], [67.79131, 2], rtol=1e-4)  # lavaan 0.6-14, lavTestWald
    with pytest.raises(ps.SpecificationError, match="holds fixed"):
        fit.wald_test("Psi == 0")


@pytest.mark.parametrize("start", [0, -400])
def test_a_log_variance_that_has_run_away_gives_the_intervals_of_a_bounded_one(start):
    logged = heywood().update(ps.Matrix("Theta", ["exp(z)", "e2", "e3"], kind="diag"), ps.Parameter("z", start))
    with pytest.warns(ps.PysemWarning, match="z runs towards infinity"):
        got = logged.fit().confint("exp(z)", "l1", "e2", "z")
    assert_allclose(got.iloc[:3, :3], heywood(lower=0).fit().confint("e1", "l1", "e2").iloc[:, :3], atol=1e-4)
    assert got.lower.z == -np.inf


@pytest.mark.parametrize("lower", [None, 0])
def test_a_square_at_zero_has_no_standard_error(lower):
    fit = (
        heywood()
        .update(ps.Matrix("Theta", ["s ** 2", "e2", "e3"], kind="diag"), ps.Parameter("s", 0.5, lower=lower))
        .fit()
    )
    with pytest.warns(ps.PysemWarning, match="turning point"):
        assert np.isnan(np.diag(fit.se("Theta"))).tolist() == [True, False, False]
    assert_allclose(fit.confint("s ** 2").upper, 0.026554, atol=1e-6)


def test_saturated_means_are_parameters_like_any_other():
    fit = one_factor().remove("nu").fit()
    assert_allclose(fit.wald_test("mean[x1] == 0").chi2, (fit.params / fit.se())["mean[x1]"] ** 2)
    assert_allclose(fit.model.fix(**fit.params).fit().minus2ll, fit.minus2ll, rtol=1e-13)
    assert rise(fit, **{"mean[x2]": fit.confint("mean[x2]").upper.iloc[0]}) == pytest.approx(3.8415, abs=1e-4)
    with pytest.raises(ps.SpecificationError, match="level=0.9"):
        fit.confint("load1", 0.9)
