import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.vector_ar.var_model import VARProcess

import pysem as ps
from pysem_tests.examples import autoregression, hunter, local_level

A, Q, B = np.array([[0.5, -0.4], [0.3, 0.7]]), np.array([[1, 0.4], [0.4, 2]]), np.array([[1.0], [-0.5]])


def model(A, expectation=ps.StateSpace):
    parts = ps.Matrix("A", A), ps.Matrix("Q", Q), ps.Matrix("C", [[2, 1]], cols=["mood", "stress"]), ps.Matrix("R", 1)
    return ps.Model("m", *parts, ps.Matrix("B", B), ps.Matrix("D", 3), ps.Matrix("u", "data.dose"), expectation(["y"]))


def stacked(table):
    return table.to_numpy().reshape(len(table), 2, 2).mT


def test_discrete_time_equals_statsmodels():
    dynamics, peer = model(A).dynamics(at={"dose": 2}), VARProcess(A[None], None, Q)
    assert dynamics.stable
    assert_allclose(stacked(dynamics.impulse_response(6)), peer.ma_rep(6))
    assert_allclose(stacked(dynamics.impulse_response(6, shock="orthogonal")), peer.orth_ma_rep(6))
    assert_allclose(stacked(dynamics.impulse_response(6, shock="sd")), peer.ma_rep(6) * np.sqrt([1, 2]))
    assert_allclose(dynamics.lagged_effects([1])["stress", "mood"], -0.4)
    assert_allclose(dynamics.stationary_cov, solve_discrete_lyapunov(A, Q))
    assert_allclose(dynamics.stationary_mean, np.linalg.solve(np.eye(2) - A, 2 * B)[:, 0])
    assert_allclose(dynamics.eigenvalues.modulus**dynamics.eigenvalues.half_life, 0.5)


def test_continuous_time():
    drift, times = A - np.eye(2), [0.3, 2.5]
    dynamics, P = model(drift, ps.ContinuousStateSpace).dynamics(at={"dose": 1}), solve_continuous_lyapunov(drift, -Q)
    sd = np.sqrt(np.diag(P))
    assert_allclose(
        stacked(dynamics.lagged_effects(times, standardized=True)), [expm(drift * t) * sd / sd[:, None] for t in times]
    )
    assert_allclose(dynamics.stationary_cov, P)
    assert_allclose(dynamics.stationary_mean, -np.linalg.solve(drift, B)[:, 0])
    assert_allclose(dynamics.eigenvalues.period, 2 * np.pi / np.sqrt(0.11))


@pytest.mark.parametrize(("drift", "expectation"), [(A, ps.StateSpace), (A - np.eye(2), ps.ContinuousStateSpace)])
def test_the_response_to_an_input_is_the_difference_that_it_makes(drift, expectation):
    both = model(drift, expectation).update(ps.Matrix("impulse", [0.2, 1]))
    quiet, pushed = (both.simulate(5, seed=0, inputs={"dose": [0, dose, 0, 0, 0]}).y for dose in (0, 1))
    assert_allclose(
        both.dynamics().impulse_response(3, shock="input", observed=True)["dose", "y"], (pushed - quiet)[1:]
    )


def test_what_does_not_exist_is_refused():
    walk = local_level().dynamics()
    assert not walk.stable and walk.eigenvalues.half_life[0] == np.inf
    with pytest.raises(ps.EstimationError, match="modulus 1, a unit root"):
        walk.stationary_cov  # noqa: B018
    with pytest.raises(ps.SpecificationError, match="at={'dose': 0}"):
        model(A).dynamics().stationary_mean  # noqa: B018
    with pytest.raises(ps.SpecificationError, match="whole numbers"):
        walk.lagged_effects([0.5])


def test_each_group_has_its_own():
    both = ps.Model("all", *(model(a * A).update(name=name) for name, a in (("calm", 0.5), ("wild", 2))))
    assert [both.dynamics(group=name).stable for name in ("calm", "wild")] == [True, False]
    with pytest.raises(ps.SpecificationError, match="calm, wild"):
        both.dynamics()


def test_residual_checks_of_one_series_equal_statsmodels():
    scores = hunter().fit().scores()
    checks, z = scores.residual_checks(lags=7).loc["x2"], scores.standardized_innovations.x2
    assert_allclose(checks[["ljung_box", "ljung_box_p"]], acorr_ljungbox(z, [7]).iloc[0])
    assert_allclose(checks[["jarque_bera", "jarque_bera_p"]], jarque_bera(z)[:2])


def test_pooled_ljung_box_has_its_distribution_and_finds_a_wrong_model():
    true = autoregression(None).fix(a=0.6, q=1)

    def statistic(fitted, seed):
        data = ps.Data(true.simulate(6, subjects=40, seed=seed), subject="id")
        return fitted.update(data).fit().scores().residual_checks(4).ljung_box.iloc[0]

    assert abs(np.mean([statistic(true, seed) for seed in range(100)]) - 4) < 4 * np.sqrt(8 / 100)
    assert statistic(true.fix(a=0), 0) > 30
