"""For each member of Posterior, a check of its value. The data outweigh the priors, so the fit is a guide."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pysem_tests.capabilities.kinds import HIERARCHIES
from pysem_tests.capabilities.of_fits import (
    explained,
    impulse_response,
    lagged_effects,
    long_run_mean,
    model,
    persistence,
    save,
    scores,
)

__all__ = ["impulse_response", "lagged_effects", "model", "save", "scores"]


def summary(posterior, case):
    found, se = posterior.summary().loc[case.slope], case.fit.se()[case.slope]
    assert found["mean"] == pytest.approx(case.fit.params[case.slope], abs=se)
    assert 0.7 < found.sd / se < 1.6


def estimates(posterior, case):
    found, row = posterior.estimates().loc[case.slope], posterior.summary().loc[case.slope]
    assert_allclose(found[["estimate", "lower", "upper"]], row[["q50", "q2.5", "q97.5"]], atol=0.3 * row.sd)


def standardized(posterior, case):
    found, expected = (result.standardized().set_index("name").loc["a"] for result in (posterior, case.fit))
    assert found["std"] == pytest.approx(expected["std"], abs=expected.std_se)
    assert 0.7 < found.std_se / expected.std_se < 1.6


def r_squared(posterior, case):
    assert posterior.r_squared()["y"] == pytest.approx(explained(case), abs=0.05)


def networks(posterior, case):
    assert posterior.networks().temporal.y.y == pytest.approx(persistence(case, case.fit.params.a), abs=case.fit.se().a)


def eval(posterior, case):
    found = posterior.summary().loc[case.slope]
    assert posterior.eval(f"2 * {case.slope}").mean() == pytest.approx(2 * found["mean"], abs=0.3 * found.sd)


def matrices(posterior, case):
    assert np.isclose(posterior.matrices()["A"], posterior.eval(case.slope).mean()).sum() == 1


def population(posterior, case):
    expected = case.fit.population()
    assert (abs(posterior.population()["mean"] - expected.estimate) < expected.se).all()


def subject_params(posterior, case):
    assert (abs(posterior.subject_params() - case.fit.subject_params()) < 0.5 * case.fit.subject_params("sd")).all(
        axis=None
    )


def forecast(posterior, case):
    found = posterior.forecast(times=[case.frame.t.max() + 60], draws=50).mean.y
    assert_allclose(found, long_run_mean(case), atol=0.2 * case.frame.y.std())


def simulate(posterior, case):
    y = posterior.simulate(draws=20, seed=0).y
    assert y.mean() == pytest.approx(case.frame.y.mean(), abs=0.2 * case.frame.y.std())
    assert y.std() == pytest.approx(case.frame.y.std(), rel=0.3)


def bayes_factor(posterior, case):
    draws = posterior.eval(case.slope).ravel()
    found = posterior.bayes_factor(f"{case.slope} > {np.quantile(draws, 0.3):.6f}", prior_draws=1000)
    assert found.posterior_probability == pytest.approx(0.7, abs=0.01)
    with pytest.warns(Warning, match="holds in every posterior draw"):
        assert posterior.bayes_factor(f"{case.slope} > {draws.min() - 1e-3:.6f}", prior_draws=1000).iloc[0] == np.inf


def to_arviz(posterior, case):
    assert_allclose(np.ravel(posterior.to_arviz().posterior[case.slope]), posterior.eval(case.slope).ravel())


def marginals(posterior, case):
    found, plugged = posterior.marginals().xs("mean", axis=1, level=1), case.fit.scores().smoothed
    assert_allclose(found, plugged, atol=0.35 * case.frame.state.std())


def criteria(posterior, case):
    found = posterior.criteria()
    if "log_cpo" not in found:  # from a chain, where these are close to the fit's AIC
        assert found.dic == pytest.approx(case.fit.aic, abs=0.6 * case.fit.n_params)
        assert (
            found.waic == pytest.approx(case.fit.aic, abs=case.fit.n_params)
            if case.kind in HIERARCHIES
            else np.isnan(found.waic)
        )
        return
    assert -case.fit.minus2ll / 2 - 5 * case.fit.n_params < found.log_marginal_likelihood < -case.fit.minus2ll / 2
    assert found.log_cpo == pytest.approx(np.log(posterior.cpo()).sum().sum())


def cpo(posterior, case):
    """Each observation is predicted better from all the others than from those before it, but not by much."""
    gain = np.log(posterior.cpo()).mean(axis=None) + case.fit.minus2ll / 2 / posterior.cpo().size
    assert 0 < gain < 0.3


def pit(posterior, case):
    assert stats.kstest(posterior.pit().y, "uniform").statistic < 0.12


def omega(posterior, case):
    assert_allclose(
        posterior.omega().iloc[:, :4].to_numpy(float), case.fit.omega().iloc[:, :4].to_numpy(float), atol=0.02
    )
