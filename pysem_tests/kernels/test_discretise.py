import autograd.numpy as anp
import numpy as np
import pytest
from autograd.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov

from pysem.kernels.discretise.transitions import Intervals, transition
from pysem_tests.oracles.dense import discretise
from pysem_tests.oracles.numeric import assert_derivatives

Q = np.array([[1.0, 0.3], [0.3, 0.5]])
DRIFTS = {
    "asymmetric": [[-1, 0], [0.8, -0.5]],
    "zero": [[0, 0], [0, 0]],
    "singular": [[0, 1], [0, -0.7]],
    "defective": [[-0.5, 1], [0, -0.5]],
    "undamped": [[0, 1], [-4, 0]],
    "explosive": [[0.3, 0.1], [-0.2, 0.1]],
}


def steps(A, Q, lengths, continuous=True):
    same = np.zeros(len(lengths), np.int64)
    primitive = transition(Intervals(same, same, np.arange(len(lengths)), continuous))
    return anp.reshape(primitive(A[None], Q[None], np.array(lengths, float)[:, None, None]), (len(lengths), 3, 2, 2))


@pytest.mark.parametrize("A", DRIFTS.values(), ids=DRIFTS)
def test_continuous_step_equals_quadrature(A):
    A, lengths = np.array(A, float), [0, 1e-6, 0.2, 1, 11.3]
    assert_allclose(steps(A, Q, lengths), [discretise(A, Q, dt) for dt in lengths], rtol=1e-10, atol=1e-13)


def test_a_gap_of_many_time_constants_reaches_the_stationary_distribution():
    A = np.array([[-1, 2.0], [-0.8, -0.5]])
    want = [np.zeros((2, 2)), -np.linalg.inv(A), solve_continuous_lyapunov(A, -Q)]
    assert_allclose(steps(A, Q, [1e3, 1e9]), [want, want], rtol=1e-12, atol=1e-15)


def test_stiff_drift_keeps_the_slow_mode():
    rates = np.array([-1e9, -1e-3])
    both = rates[:, None] + rates
    want = [np.diag(np.exp(5 * rates)), np.diag(np.expm1(5 * rates) / rates), Q * np.expm1(5 * both) / both]
    assert_allclose(steps(np.diag(rates), Q, [5])[0], want, rtol=1e-12, atol=1e-25)


def test_discrete_steps_equal_sums_of_powers():
    A = np.array([[0.9, 0.3], [-0.2, 1.0]])
    for count, got in zip([0, 1, 6, 13], steps(A, Q, [0, 1, 6, 13], continuous=False), strict=True):
        powers = np.array([np.linalg.matrix_power(A, k) for k in range(count + 1)])
        assert_allclose(got, [powers[-1], powers[:-1].sum(0), (powers @ Q @ powers.mT)[:-1].sum(0)], atol=1e-13)


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("A", DRIFTS.values(), ids=DRIFTS)
def test_adjoint(A, continuous):
    weights = np.random.default_rng(0).normal(size=(3, 3, 2, 2))

    def f(x):
        return anp.sum(weights * steps(x[:4].reshape(2, 2), x[4:].reshape(2, 2), [0, 1, 3], continuous) ** 2)

    x = np.concatenate([np.ravel(A), Q.ravel()])
    assert_derivatives(f, x, 1e-4)
    np.random.seed(0)
    check_grads(f, modes=["rev"], order=1)(x)
