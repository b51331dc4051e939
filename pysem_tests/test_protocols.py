"""A new model or objective needs only its protocol. These two are written here, and the package knows neither."""

import ast
from collections import Counter
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pysem as ps
from pysem.graph.matrices import MatrixRoles, ModelMatrices
from pysem.graph.roles import ONE
from pysem.models.base import RowLikelihood
from pysem.optimize.descent import descend
from pysem.optimize.newton import polish
from pysem.optimize.problem import ConstrainedProblem
from pysem.protocols import Objective
from pysem.spec.expectations import Expectation
from pysem.structure import register


class Waiting(Expectation):
    """Exponential waiting times, whose means have the logarithms `log_mean`."""

    _required, _optional = ("log_mean",), ()

    def __init__(self, observed):
        self._define(observed, {})


class WaitingMatrices(ModelMatrices):
    def __init__(self, groups):
        super().__init__(groups)
        self.roles.check("log_mean", ONE, self.roles.observed())
        columns = np.arange(len(self.observed))
        self.matrix_roles = MatrixRoles(self.observed, columns, {}, {}, {"log_mean": columns})


class WaitingLikelihood(RowLikelihood):
    def by_row(self, matrices):
        log_mean, y = matrices["log_mean"][:, 0], np.nan_to_num(self.rows.y)
        return 2 * anp.sum(self.rows.seen * (log_mean + y * anp.exp(-log_mean)), axis=1)

    def draw(self, vector, rng, states=False, real=None):
        return rng.exponential(np.exp(self.matrices_by_row(vector)["log_mean"][:, 0])), None


register(Waiting, WaitingMatrices, WaitingLikelihood)


@pytest.fixture(scope="module")
def waits():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(30).repeat(10), "x": rng.normal(size=300)})
    frame["y"] = rng.exponential(np.exp(0.5 * frame.x + rng.normal(1, 0.6, 30)[frame.id]))
    parts = ps.Matrix("log_mean", "a + b * data.x"), ps.Parameter("a"), ps.Parameter("b"), Waiting(["y"])
    return frame, ps.Model("waits", *parts, ps.Data(frame, subject="id"))


def test_a_new_model_is_fitted_and_has_errors_intervals_and_tests(waits):
    frame, model = waits
    fit, glm = model.fit(), sm.GLM(frame.y, sm.add_constant(frame.x), sm.families.Gamma(sm.families.links.Log()))
    peer = glm.fit(scale=1.0, tol=1e-12).params.to_numpy()
    bread = np.linalg.inv(-glm.hessian(peer, scale=1.0, observed=True))
    scores = pd.DataFrame(glm.score_obs(peer, scale=1.0)).groupby(frame.id).sum().to_numpy()
    assert_allclose(fit.params, peer, rtol=1e-5)
    assert_allclose(fit.cov_params(), bread, rtol=1e-4)
    assert_allclose(fit.cov_params("sandwich"), bread @ scores.T @ scores @ bread, rtol=0.05)
    assert model.fix(b=fit.confint("b").upper.item()).fit().minus2ll - fit.minus2ll == pytest.approx(3.841, abs=0.01)
    assert fit.simulate(seed=0).y.mean() == pytest.approx(frame.y.mean(), rel=0.25)
    assert ps.compare(fit, model.fix(b=0).fit()).p.iloc[1] < 1e-6


def test_a_new_model_takes_random_effects(waits):
    frame, model = waits
    fit, (nodes, weights) = model.update(ps.RandomEffects("a")).fit(), special.roots_hermitenorm(150)

    def minus2ll(theta):
        means = np.exp(theta[0] + theta[1] * frame.x.to_numpy()[:, None] + theta[2] * nodes)
        densities = stats.expon.logpdf(frame[["y"]], scale=means).reshape(30, 10, -1).sum(axis=1)
        return -2 * special.logsumexp(densities, b=weights / weights.sum(), axis=1).sum()

    peer = optimize.minimize(minus2ll, [1.0, 0.5, 0.5])
    assert_allclose([fit.minus2ll, *fit.params[["a", "b", "sd_a"]]], [peer.fun, *peer.x], atol=2e-3)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
@pytest.mark.parametrize("method", ["gibbs", "nuts"])
def test_a_new_model_is_sampled(waits, method):
    fit, found = (
        waits[1].fit(),
        waits[1].sample(method, chains=1, draws=400, warmup=200, seed=0, progress=False).summary(),
    )
    assert (abs(found["mean"] - fit.params) < 0.4 * fit.se()).all()
    assert_allclose(found.sd, fit.se(), rtol=0.25)


@pytest.mark.parametrize("member", ["scores", "forecast", "fit_indices", "standardized", "dynamics"])
def test_what_a_new_model_lacks_is_refused_by_name(waits, member):
    with pytest.raises(ps.SpecificationError, match="'waits' has (a Waiting expectation, so it has no|no dynamics)"):
        getattr(waits[1].fit(), member)()


class LeastSquares(Objective):
    """Of a decay curve, with a value and unit scores alone."""

    lower, upper, n_statistics = np.array([0.0, 0.0]), np.array([np.inf, np.inf]), 40
    t = np.linspace(0, 4, 40)
    y = 3 * np.exp(-0.7 * t) + np.random.default_rng(0).normal(0, 0.1, 40)

    def residuals(self, x):
        return (x[0] * np.exp(-x[1] * self.t) - self.y) / 0.1

    def unit_scores(self, x):
        return (20 * self.residuals(x) * np.exp(-x[1] * self.t) * [np.ones(40), -x[0] * self.t]).T

    def value_and_gradient(self, x):
        return self.residuals(x) @ self.residuals(x), self.unit_scores(x).sum(axis=0)


def test_a_new_objective_is_minimised_and_judged():
    objective, start = LeastSquares(), np.array([1.0, 1.0])
    problem, peer = ConstrainedProblem(objective), optimize.least_squares(objective.residuals, start, xtol=1e-14)
    found = polish(problem, descend(problem, problem.evaluate(start)).point)
    assert found.converged
    assert_allclose(found.point.theta, peer.x, rtol=1e-6)
    assert_allclose(found.curvature.root @ found.curvature.root.T, np.linalg.inv(peer.jac.T @ peer.jac), rtol=0.05)


def test_no_folder_is_a_heap_and_no_class_name_is_used_twice():
    modules = [path for path in Path(ps.__file__).parent.rglob("*.py") if not path.name.startswith("__")]
    trees = [ast.parse(path.read_text()) for path in modules]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1] == []
    assert max(Counter(path.parent for path in modules).values()) <= 16
