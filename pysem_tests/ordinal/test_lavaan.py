"""Threshold SEMs by least squares and pairwise ML, beside a live lavaan."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import pysem as ps
from pysem_tests.oracles import lavaan
from pysem_tests.oracles.lavaan import Case

pytestmark = pytest.mark.filterwarnings("ignore:Negative variance")

ITEMS = [f"u{k}" for k in range(1, 10)]
CFA = lavaan.HS.replace(" x", " u")
MIXED = "visual =~ u1 + u2 + u3\ntextual =~ x4 + x5 + x6\nspeed =~ u7 + x8 + u9\nspeed ~ visual"
PATHS = "u4 ~ a*x1 + ageyr\nu5 ~ b*u4 + x1\nx6 ~ u5 + u4\nab := a*b"
GROWTH = "i =~ 1*u1 + 1*u4 + 1*u7\nu1 + u4 + u7 | a*t1 + b*t2 + c*t3 + d*t4\nu4 ~*~ NA*u4\nu7 ~*~ NA*u7"
THETA, SCHOOLS = {"parameterization": "theta"}, {"group": "school"}
SCALAR = SCHOOLS | {"group_equal": ["loadings", "thresholds"]}
LISTWISE, GIVEN = 'missing = "listwise"', 'missing = "listwise", fixed.x = TRUE'
USUAL = LISTWISE + ", control = list(rel.tol = 1e-10)"  # with a tighter one, lavaan gives up on these


def case(text, options=None, table="ratings", more=LISTWISE):
    return Case(table, text, {"ordered": [item for item in ITEMS if item in text]} | (options or {}), more)


WLSMV = {
    "delta": case(CFA),
    "theta": case(CFA, THETA),
    "unit variances": case(CFA + "\nu1 ~~ u7\nvisual =~ u9", {"std_lv": True}),
    "mixed": case(MIXED),
    "covariates": case(CFA + "\nvisual + speed ~ ageyr + sex", more=GIVEN),
    # With covariates lavaan's polyserial correlations of u9 run off to 1; test_full_information.py checks those.
    "mixed with covariates": case(MIXED.replace(" + u9", " + x9") + " + ageyr\ntextual ~ sex", more=GIVEN),
    "mediators": case(PATHS, THETA, more=GIVEN),
    "groups": case(CFA, SCHOOLS),
    "scalar": case(CFA, SCALAR, more=USUAL),
    "scalar theta": case(CFA.rpartition("\n")[0], SCALAR | THETA, more=USUAL),
    "pairwise": case(CFA, table="gaps", more='missing = "pairwise"'),
    "equal thresholds": case(GROWTH, more=USUAL),
}
OTHERS = {
    "uls": case(CFA, {"estimator": "uls"}, more=LISTWISE + ', se = "robust.sem", test = "scaled.shifted"'),
    "wls": case(CFA, {"estimator": "wls"}),
    "pml": case("visual =~ u1 + u2 + u3\ntextual =~ u4 + u5 + u6", {"estimator": "pml"}, more=USUAL),
}
SCALED = ["chi2", "df", "chi2_scaled", "p_scaled", "chi2_scaling_factor", "baseline_chi2", "baseline_df"]
SCALED += ["baseline_chi2_scaled", "cfi_scaled", "tli_scaled", "rmsea_scaled", "rmsea_scaled_upper", "srmr"]
SCRIPT = """
keep("difference", lavTestLRT(groups, scalar))
keep("modifications", modindices(delta))
keep("scores", lavPredict(delta))  # under theta, lavaan 0.6-14 gives scores that are not these rescaled
keep("polychorics", lavInspect(mixed, "sampstat")$cov)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return lavaan.run(tmp_path_factory.mktemp("ordinal"), WLSMV | OTHERS, SCRIPT)


@pytest.mark.parametrize("name", WLSMV)
def test_wlsmv_has_lavaans_estimates_errors_and_tests(folder, name):
    fit = WLSMV[name].fit(folder)
    assert fit.converged and "WLSMV" in str(fit.summary())
    lavaan.check_estimates(fit, folder, name, rtol=4e-3 if "covariates" in name else 2e-3)  # it has n - 1 for those
    lavaan.check_indices(fit, folder, name, SCALED, rtol=1e-3)


@pytest.mark.parametrize("name", ["delta", "theta", "pairwise"])
def test_robust_indices(folder, name):
    """With groups, lavaan 0.6-14 corrects its baseline once for each group."""
    lavaan.check_indices(WLSMV[name].fit(folder), folder, name, ["cfi_robust", "tli_robust", "rmsea_robust"], rtol=5e-3)


def test_a_heywood_case_in_delta_has_no_optimum_in_theta(folder):
    with pytest.warns(ps.PysemWarning, match="speed=~u9.*runs towards infinity"):
        assert not case(CFA, SCALAR | THETA).fit(folder).converged


def test_other_weights(folder):
    for name, indices in (("uls", SCALED), ("wls", ["chi2", "df", "cfi", "rmsea"])):
        lavaan.check_estimates(fit := OTHERS[name].fit(folder), folder, name)
        lavaan.check_indices(fit, folder, name, indices, rtol=1e-3)


def test_pairwise_ml(folder):
    """lavaan takes the sandwich at the model's estimates, and pysem at the saturated model's."""
    fit, theirs = OTHERS["pml"].fit(folder), pd.read_csv(folder / "pml.estimates").query("free > 0")
    lavaan.check_estimates(fit, folder, "pml", errors=False)
    assert_allclose(fit.se()[theirs["lhs"] + theirs["op"] + theirs["rhs"]], theirs["se"], rtol=0.2)
    p = pd.read_csv(folder / "pml.indices", index_col=0)["x"]["pvalue.scaled"]
    assert_allclose(np.log(fit.fit_indices()["p_scaled"]), np.log(p), atol=0.5)


def test_the_difference_test(folder):
    ours, theirs = (
        ps.compare(*(WLSMV[name].fit(folder) for name in ("groups", "scalar"))),
        lavaan.kept(folder, "difference"),
    )
    assert_allclose(ours[["chi2", "chi2_df"]].iloc[1], theirs[["Chisq diff", "Df diff"]].iloc[1], rtol=2e-3)


def test_modification_indices(folder):
    ours, theirs = WLSMV["delta"].fit(folder).modification_indices(), lavaan.kept(folder, "modifications")
    ours = ours[ours["usual"]].dropna(subset="mi").set_index("path")
    paths = theirs["lhs"] + theirs["op"] + theirs["rhs"]
    assert set(ours.index) == set(paths)
    assert_allclose(ours["mi_expected"][paths], theirs["mi"], rtol=5e-3, atol=1e-3)


def test_sample_correlations_are_the_implied_ones_plus_the_residuals(folder):
    fit, theirs = WLSMV["mixed"].fit(folder), lavaan.kept(folder, "polychorics")
    assert_allclose(
        (fit.implied_moments().cov + fit.residuals().cov).loc[theirs.columns, theirs.columns], theirs, atol=1e-5
    )


def test_scores_are_posterior_means_in_line_with_lavaans_modes(folder):
    ours, theirs = WLSMV["delta"].fit(folder).scores().smoothed, lavaan.kept(folder, "scores")
    for name in theirs:
        assert np.corrcoef(ours[name], theirs[name])[0, 1] > 0.995


def test_one_posterior_has_our_scores_as_its_mean_and_lavaans_as_its_mode(folder):
    fit, table, factors = (
        WLSMV["theta"].fit(folder),
        pd.read_csv(folder / "ratings.csv"),
        ["visual", "textual", "speed"],
    )
    p, ours, theirs = fit.params, fit.scores().smoothed[factors], lavaan.kept(folder, "scores")[factors]
    cov = np.array([[p.get(f"{a}~~{b}", p.get(f"{b}~~{a}")) for b in factors] for a in factors])
    theirs = theirs * np.sqrt(
        np.diag(cov) / WLSMV["delta"].fit(folder).params[[f"{a}~~{a}" for a in factors]].to_numpy()
    )
    loadings = np.array([p.get(f"{factors[k // 3]}=~{item}", 1.0) for k, item in enumerate(ITEMS)])
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 6, 49)] * 3), axis=-1).reshape(-1, 3) * np.sqrt(np.diag(cov))
    ends = [np.r_[-np.inf, p.filter(like=f"{item}|"), np.inf] for item in ITEMS]
    codes = table[ITEMS].rank(method="dense").to_numpy(int)

    def density(f, row):
        lower, upper = np.array([own[code - 1 : code + 1] for own, code in zip(ends, codes[row], strict=True)]).T
        signals = np.repeat(f, 3, axis=-1) * loadings
        return (ndtr(upper - signals) - ndtr(lower - signals)).prod(axis=-1) * multivariate_normal(cov=cov).pdf(f)

    for row in range(0, len(table), 15):
        assert_allclose(ours.iloc[row], np.average(grid, 0, density(grid, row)), atol=0.01)  # our rule is coarser
        mode = minimize(lambda f, row: -np.log(density(f, row)), ours.iloc[row], args=row).x
        assert_allclose(theirs.iloc[row], mode, atol=5e-3)
