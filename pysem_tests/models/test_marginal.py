"""The likelihood with random effects integrated out, against dense densities and brute-force quadrature."""

import autograd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

import pysem as ps
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem_tests.bayes.examples import ar1, diary
from pysem_tests.oracles.dense import joint
from pysem_tests.oracles.numeric import assert_derivatives

A, Q = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.array([[1.0, 0.3], [0.3, 0.7]])
C, R = np.array([[1.0, 0.0], [0.4, 1.0]]), np.array([[0.4, 0.1], [0.1, 0.5]])
MEANS, SDS = {"b": 0.7, "m": 2.0, "x": -1.0}, np.array([0.5, 1.5, 0.8])
COR = np.array([[1, 0.4, -0.3], [0.4, 1, 0.2], [-0.3, 0.2, 1]])


def linear_case(diffuse):
    """An input's effect, an intercept and a first state vary; each subject's series starts again on a second day."""
    rng = np.random.default_rng(1)
    frame = diary(4, 8).assign(y2=rng.normal(size=32), part=np.tile(np.arange(8) // 5, 4))
    frame.loc[[1, 9, 10], "y"], frame.loc[[9, 20], "y2"] = np.nan, np.nan
    parts = [ps.Matrix(name, value, free=name == "A") for name, value in zip("AC", (A, C), strict=True)]
    parts += [ps.Matrix(name, value, kind="symm", free=True) for name, value in zip("QR", (Q, R), strict=True)]
    parts += [ps.Matrix("B", ["b", "b / 2 + 1"]), ps.Matrix("u", "data.z"), ps.Matrix("intercept", ["m", 0])]
    parts += [ps.Matrix("x0", ["x", 0]), ps.Matrix("P0", np.eye(2)), ps.Data(frame, subject="id", restart="part")]
    parts += [ps.StateSpace(["y", "y2"], origin="first", initial=["given", "diffuse" if diffuse else "given"])]
    model = ps.Model("linear", *parts, ps.RandomEffects(list(MEANS), correlated=True, predictors={"m": ["age"]}))
    values = MEANS | {f"sd_{label}": sd for label, sd in zip(MEANS, SDS, strict=True)} | {"beta_m_age": 0.6}
    return frame, model, values | {"cor_b_m": 0.4, "cor_b_x": -0.3, "cor_m_x": 0.2}


def dense_subject(rows, diffuse, medians=MEANS):
    """-2LL, and the effects' mean given the data."""

    def moments(b, m, x):
        found = []
        for _, day in rows.groupby("part"):
            steps = [(np.eye(2), np.zeros(2), 0 * Q)] + [(A, np.array([b, b / 2 + 1]) * z, Q) for z in day["z"][1:]]
            own = joint(steps, [(C, [m, 0], R)] * len(day), [x, 0], np.eye(2), [1] * diffuse)
            found.append((own.mean[2 * len(day) :], own.cov[2 * len(day) :, 2 * len(day) :], own.X[2 * len(day) :]))
        means, covs, designs = zip(*found, strict=True)
        return np.concatenate(means)[seen], block_diag(*covs)[np.ix_(seen, seen)], block_diag(*designs)[seen]

    y = rows[["y", "y2"]].to_numpy().ravel()
    seen, mu = ~np.isnan(y), np.array([medians[label] for label in MEANS]) + np.array([0, 0.6 * rows["age"].iloc[0], 0])
    (mean, cov, X), spread = moments(*mu), COR * np.outer(SDS, SDS)
    Z = np.column_stack([moments(*mu + unit)[0] - mean for unit in np.eye(3)])
    cov = cov + Z @ spread @ Z.T
    W, r = np.linalg.inv(cov), y[seen] - mean
    W = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W) if diffuse else W
    extra = np.linalg.slogdet(X.T @ np.linalg.solve(cov, X))[1] if diffuse else 0.0
    return len(r) * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + r @ W @ r + extra, mu + spread @ Z.T @ W @ r


@pytest.mark.parametrize("diffuse", [False, True])
def test_linear_effects_are_exact(diffuse):
    frame, model, values = linear_case(diffuse)
    expected = sum(dense_subject(rows, diffuse)[0] for _, rows in frame.groupby("id"))
    assert model._objective.exact
    assert_allclose(model.minus2ll(values), expected, rtol=1e-11)
    assert_derivatives(model.objective(), vector(model, values))


def vector(model, values):
    return pd.Series(model.start.to_dict() | values).to_numpy()


def drift_case():
    rng = np.random.default_rng(0)
    frame = diary(5, 12).assign(day=rng.uniform(0.2, 2, 60).cumsum())
    parts = ps.ContinuousStateSpace(["y"]), ps.Parameter("a", upper=0), ps.RandomEffects(["a", "m"], correlated=True)
    return frame, ar1(frame, *parts), {"a": -0.6, "q": 1, "r": 0.4, "m": 5, "sd_a": 0.7, "sd_m": 0.9, "cor_a_m": 0.5}


def given_drift(rows, z):
    a, t = -0.6 * np.exp(0.7 * z), rows["day"].to_numpy()
    cov = np.exp(a * np.abs(t[:, None] - t)) / (-2 * a) + 0.4 * np.eye(len(t)) + 0.81 * 0.75
    return stats.multivariate_normal.logpdf(rows["y"], np.full(len(t), 5 + 0.9 * 0.5 * z), cov)


def test_a_random_drift_equals_brute_force():
    frame, model, values = drift_case()
    z = np.linspace(-8, 8, 161)
    logs = [[given_drift(rows, x) + stats.norm.logpdf(x) + np.log(0.1) for x in z] for _, rows in frame.groupby("id")]
    assert_allclose(model.minus2ll(values), -2 * logsumexp(logs, axis=1).sum(), atol=1e-4)
    f, x = model.objective(), vector(model, values)
    assert_allclose(autograd.grad(f)(x), [(f(x + h) - f(x - h)) / 2e-5 for h in 1e-5 * np.eye(7)], atol=1e-3)


@pytest.mark.parametrize("given", [False, True])
def test_the_stationarity_cut_is_not_renormalised(given):
    frame = diary(4, 10)
    parts = [ps.Matrix("P0", 2.0), ps.StateSpace(["y"], origin="first")] * given
    model, lags = ar1(frame, ps.RandomEffects(["a"], stationary=True), *parts), np.arange(10)
    x, w = np.polynomial.legendre.leggauss(200)

    def given_a(y, a):
        variance = (2.0 if given else 0.3 / (1 - a * a)) * a ** (2 * lags) + 0.3 * (1 - a ** (2 * lags)) / (1 - a * a)
        cov = a ** np.abs(lags[:, None] - lags) * variance[np.minimum(lags[:, None], lags)] + 0.8 * np.eye(10)
        return stats.multivariate_normal.pdf(y, np.full(10, 5.0), cov) * stats.norm.pdf(a, 0.8, 0.3)

    expected = -2 * sum(np.log(w @ [given_a(rows["y"], a) for a in x]) for _, rows in frame.groupby("id"))
    assert_allclose(model.minus2ll({"a": 0.8, "sd_a": 0.3, "q": 0.3, "r": 0.8, "m": 5}), expected, atol=0.01)


def test_many_effects_are_sampled_and_an_sem_has_them_too():
    """Five variances, each of its own column, so that the integral is a product of five."""
    rng, columns = np.random.default_rng(0), list("abcde")
    frame = pd.DataFrame(rng.normal(size=(40, 5)), columns=columns).assign(id=np.arange(40) % 4)
    parts = ps.Matrix("cov", columns, kind="diag"), ps.Matrix("means", 0, shape=(1, 5)), ps.Normal(columns)
    model = ps.Model("five", *parts, ps.RandomEffects(columns), ps.Data(frame, subject="id"))
    x, w = np.polynomial.hermite_e.hermegauss(60)
    logs = [
        stats.norm.logpdf(rows[columns].to_numpy()[..., None], 0, np.exp(0.25 * x)).sum(axis=0)
        for _, rows in frame.groupby("id")
    ]
    values = dict.fromkeys(columns, 1.0) | {f"sd_{label}": 0.5 for label in columns}
    found = model.minus2ll(values)
    assert_allclose(found, -2 * logsumexp(logs, b=w / w.sum(), axis=2).sum(), atol=0.02)
    assert_allclose(
        model.update(ps.Data(frame.sort_values("id", ascending=False, kind="stable"), subject="id")).minus2ll(values),
        found,
        atol=1e-6,
    )


@pytest.mark.parametrize("size", [1, 2, 4, 5, 9])
def test_rules_have_the_moments_of_a_standard_normal(size):
    for nodes, log_weights in (rule(size, level) for level in range(min(N_LEVELS, 4))):
        assert_allclose(np.exp(log_weights) @ nodes, 0, atol=1e-9)
        assert_allclose(nodes.T * np.exp(log_weights) @ nodes, np.eye(size), atol=1e-8)


def test_groups_with_effects_of_their_own_add_up():
    first = ar1(diary(4, 10), ps.RandomEffects(["m", "q"]), name="first")
    second = ar1(diary(3, 8, seed=1), ps.Matrix("Q", "q2"), ps.Matrix("intercept", "m2"), name="second")
    second, shared = second.update(ps.RandomEffects(["q2"])), {"a": 0.3, "r": 0.5}
    own = {"m": 5, "q": 1, "sd_m": 1, "sd_q": 0.4}, {"m2": 4, "q2": 2, "sd_q2": 0.6}
    apart = first.minus2ll(shared | own[0]) + second.minus2ll(shared | own[1])
    assert_allclose(ps.Model("both", first, second).minus2ll(shared | own[0] | own[1]), apart, atol=1e-3)


def test_sds_of_zero_give_the_model_without_effects_and_impossible_correlations_none():
    _, model, values = drift_case()
    common = {label: values[label] for label in "aqrm"}
    assert_allclose(model.minus2ll(values | {"sd_a": 0, "sd_m": 0}), model.remove("random_effects").minus2ll(common))
    _, model, values = linear_case(False)
    with pytest.warns(ps.PysemWarning, match="impossible together"):
        assert model.minus2ll(values | {"cor_b_m": 0.9, "cor_m_x": 0.9}) == np.inf


def test_the_subjects_own_values_equal_the_dense_ones():
    frame, model, values = linear_case(False)
    model = model.fix(**{name: x for name, x in (model.start.to_dict() | values).items() if name not in MEANS})
    fit = model.fit()
    expected = [dense_subject(rows, False, fit.params)[1] for _, rows in frame.groupby("id")]
    assert_allclose(fit.subject_params(), expected, atol=1e-9)
