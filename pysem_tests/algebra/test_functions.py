"""Every function of the algebra: its value against NumPy and SciPy, its derivatives, and its batch axis."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg as sl
from autograd import grad, hessian
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pysem as ps
from pysem.algebra.table import FUNCTIONS
from pysem.autodiff.primitive import Primitive
from pysem.graph.batch import Batch
from pysem.graph.program import Program, composed
from pysem_tests.oracles.numeric import assert_derivatives

X = np.array([[0.3, -0.7, 0.2], [0.6, 0.1, -0.1], [0.1, 0.4, -0.5]])  # with a complex pair of eigenvalues
S = np.array([[1.5, 0.4, -0.3], [0.4, 1.1, 0.2], [-0.3, 0.2, 0.9]])
v = np.array([[0.4], [1.3], [0.8]])
roots = sorted(np.linalg.eigvals(X), key=lambda z: (-round(abs(z), 9), -z.imag))
rectangle = stats.multivariate_normal.cdf(v[:, 0] + 1, X[0], S, abseps=1e-8, releps=1e-8, lower_limit=-v[:, 0], rng=0)

VALUES = {
    "X + v - 2 * X.T / v.T": X + v - 2 * X.T / v.T,
    "-X @ S ** 2": -X @ S**2,
    "v ** X": v**X,
    "X[1, 0] + X[-1] + X[:, 1:2] + X[::2, :].T[:, [1, 1, 0]]": X[1, 0] + X[-1:] + X[:, 1:2] + X[::2].T[:, [1, 1, 0]],
    "inv(X)": np.linalg.inv(X),
    "solve(X, v)": np.linalg.solve(X, v),
    "kron(X[:2, :], v)": np.kron(X[:2], v),
    "expm(3 * X)": sl.expm(3 * X),
    "exp(X) + log(v) + sqrt(v) + abs(X)": np.exp(X) + np.log(v) + np.sqrt(v) + abs(X),
    "sin(X) * cos(S) * tanh(v)": np.sin(X) * np.cos(S) * np.tanh(v),
    "softplus(X) + logistic(S) + normal_cdf(v)": np.log1p(np.exp(X)) + special.expit(S) + stats.norm.cdf(v),
    "arcsin(X) + arctan(v) + normal_quantile(v / 4)": np.arcsin(X) + np.arctan(v) + stats.norm.ppf(v / 4),
    "maximum(X, v.T / 7) * minimum(S, 0.55)": np.maximum(X, v.T / 7) * np.minimum(S, 0.55),
    "diag(X)": np.diag(X)[:, None],
    "diag(v) + diag(v.T)": 2 * np.diag(v[:, 0]),
    "sqrt(diag(v)) @ S": np.diag(np.sqrt(v[:, 0])) @ S,
    "inv(sqrt(S * eye(3)))": np.diag(np.diag(S) ** -0.5),
    "vec(X[:2, :])": X[:2].reshape(-1, 1, order="F"),
    "vech(X)": X[[0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 1, 2]][:, None],
    "hstack(trace(X), det(X), logdet(S), sum(X))": [[np.trace(X), np.linalg.det(X), np.log(np.linalg.det(S)), X.sum()]],
    "det(hstack(v, 2 * v, X[:, 0]) + X - [[0.3, -0.7, 0.2], [0.6, 0.1, -0.1], [0.1, 0.4, -0.5]] * sum(eye(1)))": None,
    "chol(S)": np.linalg.cholesky(S),
    "vstack(X, v.T, eye(3))": np.vstack([X, v.T, np.eye(3)]),
    "block_diag(X, 2, v)": sl.block_diag(X, 2, v),
    "cov2cor(S)": S / np.sqrt(np.outer(np.diag(S), np.diag(S))),
    "sdcor2cov(X + eye(3))": np.outer(np.diag(X) + 1, np.diag(X) + 1)
    * [[1, 0.6, 0.1], [0.6, 1, r := 0.06 + 0.4 * 0.8 * np.sqrt(0.99)], [0.1, r, 1]],
    "sdcor2cov(S[:2, :2]) + sdcor2cov(v[1, 0])": np.array([[2.25, 0.66], [0.66, 1.21]]) + 1.69,
    "lyapunov(X, S + X)": sl.solve_discrete_lyapunov(X, S + X),
    "lyapunov_continuous(X - eye(3), S)": sl.solve_continuous_lyapunov(X - np.eye(3), -S),
    "lyapunov(kron(eye(5), X), kron(eye(5), S))": np.kron(np.eye(5), sl.solve_discrete_lyapunov(X, S)),
    "hstack(eigenval(X), ieigenval(X))": np.column_stack([np.real(roots), np.imag(roots)]),
    "eigenval(S)": np.linalg.eigvalsh(S)[::-1, None],
    "mvn_prob(S, X[0], -v, v + 1)": [[rectangle]],
    "mvn_prob(S[:2, :2], v[:2, :], [[-inf], [2]], inf)": [[stats.norm.sf(2, 1.3, np.sqrt(1.1))]],
}


def structure():
    free = {"free": True}
    parts = ps.Matrix("X", X, **free), ps.Matrix("S", S, kind="symm", **free), ps.Matrix("v", v, **free)
    return ps.Model("m", *parts)._structure


def function(text):
    found = structure()
    return found.function(found.resolver.text(text, "a test"), text), found.table.given


def test_every_function_is_tested():
    assert not [name for name in FUNCTIONS if not any(f"{name}(" in text for text in VALUES)]


@pytest.mark.parametrize("text", [text for text, value in VALUES.items() if value is not None])
def test_value(text):
    f, x = function(text)
    assert f(x).shape == np.shape(VALUES[text])
    assert_allclose(f(x), VALUES[text], rtol=1e-6 if "mvn" in text else 1e-11, atol=1e-13)


@pytest.mark.parametrize("text", VALUES)
def test_derivatives(text):
    f, x = function(text)
    weights = np.random.default_rng(0).normal(size=f(x).shape)
    assert_derivatives(lambda theta: anp.sum(anp.sin(f(theta)) * weights), x, 1e-4)


@pytest.mark.parametrize("text", VALUES)
def test_a_stack_equals_its_slices(text):
    found, w = structure(), np.array([0.9, 1.1, 0.9, 1.0])
    node = found.resolver.text(text.replace("X", "(X * data.w)"), "a test")
    stacked = Program([node], Batch(found.table, {}, np.zeros(4, int), {"w": w})).by_row(found.table.given)[0]
    for row, value in enumerate(w):
        assert_allclose(stacked[row], found.function(node, "", {"w": value})(found.table.given), atol=1e-12)


def _weighted_sines(weights, arrays, reverse):
    return (np.sin(arrays[0]) * weights).sum(), lambda bar: [bar * np.cos(arrays[0]) * weights]


@pytest.mark.parametrize("text", VALUES)
def test_replaying_equals_tracing(text):
    found = structure()
    node = found.resolver.text(text.replace("X", "(X * data.w)"), "a test")
    program = Program([node], Batch(found.table, {}, np.zeros(2, int), {"w": np.array([0.9, 1.0])}))
    x = found.table.given
    loss = Primitive(_weighted_sines, np.random.default_rng(0).normal(size=program(x)[0].shape))
    with np.errstate(all="ignore"):
        for derivative in (lambda f: f, grad, hessian):
            traced = derivative(lambda theta: loss(*program(theta)))(x)
            assert_allclose(derivative(composed(loss, program))(x), traced, rtol=1e-9, atol=1e-11, equal_nan=False)


def test_a_simple_eigenvalue_beside_a_defective_one():
    f, x = function("eigenval(vstack(hstack(v[1, 0], 0, 0, 0), hstack(eye(3), 0 * v)))[0, 0] ** 3")
    assert_allclose(f(x), [[1.3**3]])
    assert_derivatives(lambda theta: f(theta)[0, 0], x)


@pytest.mark.parametrize(("size", "tolerance"), [(2, 1e-10), (3, 1e-8), (4, 1e-6), (7, 1e-4)])
def test_equicorrelated_rectangle_against_its_one_dimensional_integral(size, tolerance):
    def given_factor(z):
        return stats.norm.pdf(z) * np.diff(stats.norm.cdf((np.array([-0.5, 1.5]) - 0.7**0.5 * z) / 0.3**0.5))[0] ** size

    f, x = function(f"mvn_prob(0.7 + 0.3 * eye({size}), 0, -0.5, 1.5)")
    assert_allclose(f(x)[0, 0], integrate.quad(given_factor, -9, 9, epsabs=1e-13)[0], atol=tolerance)
