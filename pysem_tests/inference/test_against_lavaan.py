"""Figures from lavaan 0.6-14: cfa("F =~ x1 + x2 + x3 + x4 + x5", std.lv = TRUE, missing = "ml") on skewed_with_holes(),
with em.h1.tol = 1e-12 for the saturated moments.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, growth_ram, growth_state_space, hunter, local_level, one_factor, skewed_with_holes

FRAME = skewed_with_holes()
INDICES = ["chi2", "df", "p", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "rmsea_p", "srmr", "baseline_chi2"]


@pytest.fixture(scope="module")
def fit():
    return one_factor(FRAME).fit()


def test_fit_indices(fit):
    want = [
        11.665292,
        5,
        0.0396733,
        0.9948998,
        0.9897995,
        0.0816412,
        0.0165187,
        0.1438382,
        0.1627951,
        0.0104943,
        1316.8602,
    ]
    assert_allclose(fit.fit_indices()[INDICES], want, rtol=2e-4)


def test_fit_indices_of_groups_with_equal_loadings():
    own = ps.Matrix("Theta", [0.1] * 5, kind="diag", free=True), ps.Matrix("nu", [0] * 5, free=True)
    indices = (
        ps.Model("all", [one_factor(rows, f"g{g}").update(*own) for g, rows in FRAME.groupby("g")]).fit().fit_indices()
    )
    names = ["chi2", "df", "cfi", "tli", "rmsea_lavaan", "rmsea_lavaan_lower", "rmsea_lavaan_upper", "srmr"]
    assert_allclose(
        indices[names], [23.751449, 15, 0.9932533, 0.9910043, 0.0763826, 0, 0.1319490, 0.0976049], rtol=2e-4
    )
    assert_allclose(indices.rmsea, 0.0763826 / np.sqrt(2), rtol=1e-4)


def test_a_covariate():
    fit = one_factor(FRAME).update(ps.Matrix("Gamma", "b"), ps.Matrix("u", "data.z")).fit()
    want = [20.869699, 9, 0.0132417, 0.9918418, 0.9864031, 0.0812052]
    assert_allclose(fit.fit_indices()[INDICES[:6]], want, rtol=1e-4)
    want = [0.8336973, 0.9530493, 0.9514605, 0.9584557, 0.9709497, 0.7250246]
    assert_allclose(fit.standardized()["std"][:6], want, rtol=1e-5)


def test_standardized(fit):
    table = fit.standardized().set_index("name").loc[["load1", "load5", "resid1", "resid3", "Psi[0,0]", "nu1"]]
    assert_allclose(table["std"], [0.8354712, 0.9689392, 0.3019879, 0.0928759, 1, 0.1998948], rtol=1e-5)
    assert_allclose(table.std_se, [0.0231901, 0.0058763, 0.0387493, 0.0152349, 0, 0.0728232], rtol=1e-4, atol=1e-9)


def test_implied_moments_residuals_and_scores(fit):
    assert_allclose([fit.implied_moments().cov.x1.x2, fit.residuals().cov.x1.x2], [0.2541677, 0.0109262], rtol=1e-4)
    assert_allclose(fit.scores().smoothed.F[:3], [-0.1653001, -0.1146836, -1.9853386], rtol=1e-4)
    assert_allclose(fit.scores().smoothed_sd.F[0], 0.1447767, rtol=1e-4)


def test_sandwich(fit):
    names = ["load1", "load4", "resid1", "nu2"]
    assert_allclose(fit.se(cov="sandwich")[names], [0.0419613, 0.0429141, 0.0106194, 0.0464571], rtol=1e-4)
    clustered = fit.model.update(ps.Data(FRAME, subject="id")).fit().se(cov="sandwich")
    want = np.array([0.0352585, 0.0372612, 0.0119161, 0.0511775]) * np.sqrt(39 / 40)  # lavaan scales by G / (G - 1)
    assert_allclose(clustered[names], want, rtol=1e-4)


def test_a_growth_curve_gives_the_same_as_a_state_space():
    series, sem = growth_state_space().fit(), growth_ram().fit()
    assert_allclose(series.se(cov="sandwich"), sem.se(cov="sandwich")[series.params.index], rtol=1e-5)
    assert_allclose(series.implied_moments().means, sem.implied_moments().means.mean(), rtol=1e-7)
    by_time = sem.implied_moments()
    assert_allclose(series.implied_moments().cov, np.diag(by_time.cov).mean() + by_time.means.var(ddof=0), rtol=1e-6)
    saturated = ps.Model("sat", ps.Matrix("cov", np.eye(5), kind="symm", free=True), ps.Normal(X), sem.model._tree.data)
    independence = saturated.update(ps.Matrix("cov", np.eye(5), kind="diag", free=np.eye(5)))
    got = series.fit_indices(saturated=saturated.fit(), independence=independence.fit())
    assert_allclose(got[["chi2", "df", "cfi", "tli"]], sem.fit_indices()[["chi2", "df", "cfi", "tli"]], rtol=1e-6)
    assert got.cfi == 1 < got.tli


def test_a_time_series_is_standardised_by_its_stationary_variances():
    fit = hunter().fit()
    table = fit.standardized().set_index("name")
    share = "load1 * sqrt(lyapunov(A, Q) / (load1 ** 2 * lyapunov(A, Q) + resid1))"
    assert_allclose(table.loc["load1", ["std", "std_se"]].to_numpy(float), np.ravel([fit.eval(share), fit.se(share)]))
    assert_allclose(table["std"][["a", "Q[0,0]"]], [fit.params.a, 1 - fit.params.a**2])
    assert_allclose(fit.implied_moments().cov, fit.eval("C @ lyapunov(A, Q) @ C.T + R"), rtol=1e-6)


def test_what_has_no_answer_is_refused():
    level = local_level().fit()
    for ask, message in (
        (level.fit_indices, "saturated="),
        (level.standardized, "not stable"),
        (level.residuals, "diffuse"),
    ):
        with pytest.raises(ps.PysemError, match=message):
            ask()
    moderated = one_factor(FRAME).update(ps.Matrix("Psi", "exp(b * data.g)"), ps.Parameter("b", 0)).fit()
    with pytest.raises(ps.SpecificationError, match="no one saturated model"):
        moderated.fit_indices()
