"""For each member of Fit, a check of its value that holds for any kind of example."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pysem as ps
from pysem_tests.capabilities.kinds import HIERARCHIES


def _estimated(fit):
    """Without the medians that follow from a between level."""
    return fit.params[: fit.n_params]


def _objective(case):
    return lambda theta: case.model.minus2ll(pd.Series(theta, _estimated(case.fit).index))


def _covariance(case):
    return 2 * np.linalg.inv(approx_hess(_estimated(case.fit).to_numpy(), _objective(case), epsilon=1e-3))


def persistence(case, slope):
    """Over one unit of time."""
    return np.exp(slope) if case.kind == "continuous time" else slope


def long_run_mean(case):
    """Of y; of each subject's y if they differ."""
    estimates = case.fit.params
    if case.kind == "counts and ratings":
        return np.exp(estimates.m + estimates.q / (1 - estimates.a**2) / 2)
    return case.fit.subject_params().iloc[:, 0] if case.kind in HIERARCHIES else estimates[case.mean]


def _variance(case):
    """Of y, in an example whose rows have moments."""
    p = case.fit.params
    if case.kind == "SEM":
        return p.a**2 * p["f~~f"] + p["y~~y"]
    return p["y~~y"] / (-2 * p.a if case.kind == "continuous time" else 1 - p.a**2)


def model(fit, case):
    assert fit.model.minus2ll() == case.model.minus2ll()


def params(fit, case):
    slope = approx_fprime(_estimated(fit).to_numpy(), _objective(case), 1e-4, centered=True)
    assert np.abs(slope * fit.se()[: fit.n_params]).max() < 1e-2


def estimator(fit, case):
    assert fit.estimator == "ml"


def omega(fit, case):
    p = fit.params
    common = (1 + p.a + p["f=~z"] + p["f=~w"]) ** 2 * p["f~~f"]
    assert fit.omega().estimate.f == pytest.approx(common / (common + sum(p[f"{x}~~{x}"] for x in "xyzw")))


def minus2ll(fit, case):
    assert fit.minus2ll == pytest.approx(case.model.minus2ll(fit.params), abs=1e-6)


def converged(fit, case):
    assert fit.converged and np.linalg.eigvalsh(_covariance(case)).min() > 0


def n_params(fit, case):
    assert fit.n_params == len(case.model.start) - (case.kind == "levels")


def df(fit, case):
    outcomes = case.frame.id.nunique() if case.kind == "levels" else 0
    assert fit.df == len(case.frame) * (4 if case.kind == "SEM" else 1) + outcomes - fit.n_params


def aic(fit, case):
    assert fit.aic == pytest.approx(fit.minus2ll + 2 * fit.n_params)


def bic(fit, case):
    assert fit.bic == pytest.approx(fit.minus2ll + np.log(len(case.frame)) * fit.n_params)


def cov_params(fit, case):
    scale = np.outer(*[fit.se()[: fit.n_params]] * 2)
    assert_allclose(fit.cov_params().iloc[: fit.n_params, : fit.n_params] / scale, _covariance(case) / scale, atol=5e-3)


def se(fit, case):
    assert_allclose(fit.se(), np.sqrt(np.diag(fit.cov_params())))
    assert fit.se(f"{case.slope} ** 2").item() == pytest.approx(2 * abs(fit.params[case.slope]) * fit.se()[case.slope])


def estimates(fit, case):
    assert fit.estimates().z[case.slope] == pytest.approx(fit.params[case.slope] / fit.se()[case.slope])


def summary(fit, case):
    assert all(
        f"{number:.{3 if fit.model._structure.from_text else 4}f}" in fit.summary()
        for number in (fit.minus2ll, fit.params[case.slope])
    )


def optima(fit, case):
    assert fit.optima().minus2ll.iloc[0] == pytest.approx(fit.minus2ll, abs=1e-4)


def eval(fit, case):
    assert fit.eval(f"{case.slope} * {case.mean}").item() == pytest.approx(fit.params[[case.slope, case.mean]].prod())


def matrices(fit, case):
    assert fit.params[case.slope] in fit.matrices()["A"].to_numpy()


def confint(fit, case):
    held = case.model.fix(**{case.slope: fit.confint(case.slope).upper.item()})
    assert held.fit().minus2ll - fit.minus2ll == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def wald_test(fit, case):
    z = (fit.params[case.slope] - 0.2) / fit.se()[case.slope]
    assert fit.wald_test(f"{case.slope} == 0.2").chi2 == pytest.approx(z**2)


def bootstrap(fit, case):
    assert 0.4 < fit.bootstrap(16, seed=0, progress=False).se()[case.slope] / fit.se()[case.slope] < 2


def modification_indices(fit, case):
    table = fit.modification_indices().set_index(["matrix", "row", "col"]).mi
    if case.kind == "SEM":
        found, freed = table["S", 2, 1], ps.Model.from_syntax("f =~ x + y + z + w; y ~~ z", case.frame)
    else:
        error = ps.Matrix("R", "error"), ps.Parameter("error", 0.01, lower=-0.5)
        found, freed = table["R", 0, 0], case.model.update(*error)
    with warnings.catch_warnings(action="ignore"):  # the error variance may be negative
        assert found == pytest.approx(fit.minus2ll - freed.fit().minus2ll, rel=0.2)


def fit_indices(fit, case):
    y = case.frame[list("xyzw")]
    saturated = -2 * stats.multivariate_normal(y.mean(), y.cov(ddof=0)).logpdf(y).sum()
    assert_allclose(fit.fit_indices()[["chi2", "df"]], [fit.minus2ll - saturated, 2], atol=1e-6)


def standardized(fit, case):
    scale = np.sqrt(fit.params["f~~f"] / _variance(case)) if case.kind == "SEM" else 1.0
    assert fit.standardized().set_index("name")["std"]["a"] == pytest.approx(fit.params.a * scale)


def explained(case):
    """Of y; in a series by its own past."""
    p = case.fit.params
    return 1 - p["y~~y"] / _variance(case) if case.kind == "SEM" else persistence(case, p.a) ** 2


def r_squared(fit, case):
    assert fit.r_squared()["y"] == pytest.approx(explained(case))


def networks(fit, case):
    assert fit.networks().temporal.y.y == pytest.approx(persistence(case, fit.params.a))


def implied_moments(fit, case):
    assert fit.implied_moments().cov.y.y == pytest.approx(_variance(case))


def residuals(fit, case):
    assert fit.residuals().cov.y.y == pytest.approx(case.frame.y.var(ddof=0) - _variance(case), abs=1e-6)


def population(fit, case):
    assert_allclose(fit.population().estimate, [fit.params.m, fit.params.get("sd_m") or fit.params.v**0.5])


def subject_params(fit, case):
    p, y = fit.params, case.frame.pivot(index="id", columns="t", values="y")
    if case.kind == "levels":  # the means given the outcome
        z, b = case.frame.groupby("id").z.first(), p["z~y.l2"]
        variance = 1 / (1 / p.v + b**2 / p["z~~z.l2"])
        mean = variance * (p.m / p.v + b * (z - p["z~1.l2"]) / p["z~~z.l2"])
    else:
        mean, variance = p.m, p.sd_m**2
    cov = p["y~~y"] / (1 - p.a**2) * p.a ** np.abs(np.subtract.outer(y.columns.values, y.columns.values)) + variance
    assert_allclose(
        fit.subject_params().iloc[:, 0], mean + variance * np.linalg.solve(cov, y.T - mean).sum(axis=0), rtol=1e-5
    )


def scores(result, case):
    assert np.corrcoef(result.scores().smoothed.iloc[:, 0], case.frame.state)[0, 1] > 0.85


def forecast(fit, case):
    assert_allclose(fit.forecast(times=[case.frame.t.max() + 60]).mean.y, long_run_mean(case), rtol=5e-3)


def simulate(fit, case):
    y = pd.concat([fit.simulate(seed=seed).y for seed in range(20)])
    assert y.mean() == pytest.approx(np.mean(long_run_mean(case)), abs=0.15 * case.frame.y.std())
    assert y.std() == pytest.approx(case.frame.y.std(), rel=0.2)


def dynamics(fit, case):
    assert fit.dynamics().lagged_effects([3]).iloc[0, 0] == pytest.approx(
        persistence(case, fit.params[case.slope]) ** 3
    )


def _about_the_estimate(bands, case):
    expected = persistence(case, case.fit.params[case.slope] + case.fit.se()[case.slope] * np.array([-1.96, 0, 1.96]))
    found = [band.iloc[0, 0] for band in (bands.lower, bands.median, bands.upper)]
    assert_allclose(found, expected, atol=0.3 * np.ptp(expected))


def lagged_effects(result, case):
    _about_the_estimate(result.lagged_effects([1], draws=150), case)


def impulse_response(result, case):
    _about_the_estimate(result.impulse_response([1], draws=150), case)


def save(result, case):
    result.save(case.folder / "result.pysem")
    assert repr(ps.load(case.folder / "result.pysem")) == repr(result)
