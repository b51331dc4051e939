"""Full-information ML for independent rows, beside OpenMx and brute quadrature."""

import numpy as np
import pandas as pd
import pytest
from autograd import grad
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr
from statsmodels.tools.numdiff import approx_hess

import pysem as ps
from pysem.families import rectangles
from pysem_tests.oracles import openmx
from pysem_tests.oracles.r import rscript

GRID = np.linspace(-7, 7, 141)
WEIGHTS = stats.norm.pdf(GRID) * 0.1


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rscript(openmx.SCRIPT, folder := tmp_path_factory.mktemp("openmx"), packages=("OpenMx",))
    return folder


def one_factor(table, p):
    density = np.tile(WEIGHTS, (len(table), 1))
    for name, y in table.items():
        signal, ends = p[f"load_{name}"] * GRID, np.r_[-np.inf, p.filter(like=f"{name}_t").sort_index(), np.inf]
        if f"mean_{name}" in p:
            density *= stats.norm.pdf(y.to_numpy()[:, None], p[f"mean_{name}"] + signal, p[f"error_{name}"] ** 0.5)
        else:
            density *= ndtr(ends[y + 1, None] - signal) - ndtr(ends[y, None] - signal)
    return -2 * np.log(density.sum(axis=1)).sum()


@pytest.mark.parametrize("name", ["ordinal", "joint", "twin", "twin_age"])
def test_openmx(folder, name):
    table, theirs = openmx.results(folder, name)
    fit = openmx.MODELS[name](table).fit()
    assert fit.converged and set(fit.params.index) == set(theirs.index)
    assert_allclose((fit.params - theirs["estimate"]) / theirs["se"], 0, atol=0.05)
    value, errors = theirs["minus2ll"].iloc[0], theirs["se"]
    if not name.startswith("twin"):  # in three dimensions OpenMx's -2LL is up to 0.2 off, and its Hessian is noisy
        assert_allclose(fit.minus2ll, value, atol=0.2)
        value, names = one_factor(table, fit.params), fit.params.index
        hessian = approx_hess(fit.params.to_numpy(), lambda x: one_factor(table, pd.Series(x, names)), epsilon=1e-3)
        errors = pd.Series(np.sqrt(2 * np.diag(np.linalg.inv(hessian))), names)
        assert_allclose(one_factor(table, theirs["estimate"]), value, atol=0.01)
    assert_allclose(fit.minus2ll, value, atol=2e-3)
    assert_allclose(fit.se()[errors.index], errors, rtol=0.01)


def items(n, seed):
    """Two factors, four ratings and a test, with holes."""
    rng = np.random.default_rng(seed)
    f = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1.2]], n)
    latent = f[:, [0, 0, 1, 1, 1]] * [1, 1.3, 1, 0.8, 0.7] + rng.normal(size=(n, 5))
    table = pd.DataFrame(np.digitize(latent[:, :4], [-0.7, 0.6]), columns=["a", "b", "c", "d"]).assign(x=latent[:, 4])
    return table.mask(rng.random(table.shape) < 0.1)


def brute(table, p, curve, threshold):
    """-2LL on a grid, and the first factor's posterior means."""
    z1, z2 = np.meshgrid(GRID, GRID, indexing="ij")
    root = np.linalg.cholesky([[p["f~~f"], p["f~~g"]], [p["f~~g"], p["g~~g"]]])
    f, g = root[0, 0] * z1, root[1, 0] * z1 + root[1, 1] * z2
    signals, total, means = {"a": f, "b": 1.3 * f, "c": g, "d": p["g=~d"] * g}, 0.0, []
    for _, row in table.iterrows():
        density = np.outer(WEIGHTS, WEIGHTS)
        for name, y in row.dropna().items():
            if name == "x":
                density = density * stats.norm.pdf(y, p["x~1"] + p["g=~x"] * g, p["x~~x"] ** 0.5)
                continue
            ends = [-np.inf, p[threshold(name, 1)], p[threshold(name, 2)], np.inf][int(y) : int(y) + 2]
            density = density * (curve(ends[1] - signals[name]) - curve(ends[0] - signals[name]))
        total, means = total - 2 * np.log(density.sum()), [*means, (density * f).sum() / density.sum()]
    return total, means


KINDS = {
    "probit": ({"ordered": list("abcd"), "parameterization": "theta"}, ndtr, lambda name, k: f"{name}|t{k}"),
    "logit": ({"families": dict.fromkeys("abcd", "ordinal")}, expit, lambda name, k: f"threshold{k}_{name}"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_two_factors_beside_a_grid(kind):
    (options, *rest), table = KINDS[kind], items(150, 0)
    model = ps.Model.from_syntax("f =~ a + 1.3*b; g =~ c + d + x", table, **options)
    fit = model.fit(estimator="ml")
    value, means = brute(table, fit.params, *rest)
    assert_allclose(fit.minus2ll, value, atol=5e-3)
    assert_allclose(fit.scores().smoothed["f"], means, atol=2e-3)
    point = fit.params * np.random.default_rng(1).uniform(0.9, 1.1, len(fit.params))
    move = np.random.default_rng(2).normal(size=len(point)) * 1e-4
    change = (brute(table, point + move, *rest)[0] - brute(table, point - move, *rest)[0]) / 2
    assert_allclose(grad(model.objective())(point.to_numpy()) @ move, change, rtol=2e-3)


def test_delta_and_theta_are_one_model():
    fits = [
        ps.Model.from_syntax("f =~ a + b + c + d; a ~~ b", items(400, 1), ordered=True, parameterization=way).fit(
            estimator="ml"
        )
        for way in ("delta", "theta")
    ]
    assert_allclose(fits[0].minus2ll, fits[1].minus2ll, atol=1e-4)
    first, second = (fit.standardized().set_index("path")["std"] for fit in fits)
    assert_allclose(first[second.index], second, atol=1e-3)


@pytest.mark.parametrize("d", [2, 3, 4, 6])
def test_rectangles_beside_a_one_factor_integral(d):
    rng = np.random.default_rng(d)
    loadings, lower = rng.uniform(-0.9, 0.9, (20, d)), rng.normal(size=(20, d)) - 0.5
    upper, cor = (
        lower + rng.uniform(0.3, 3, (20, d)),
        loadings[:, :, None] * loadings[:, None] * (1 - np.eye(d)) + np.eye(d),
    )
    ends = [
        ndtr((limit[..., None] - loadings[..., None] * GRID) / np.sqrt(1 - loadings**2)[..., None])
        for limit in (lower, upper)
    ]
    found = rectangles.exact(lower, upper, cor) if d <= rectangles.EXACT else rectangles.sampled(lower, upper, cor, 13)
    assert_allclose(found.value, np.log((ends[1] - ends[0]).prod(axis=1) @ WEIGHTS), atol=1e-6 if d < 5 else 3e-3)


def test_a_polyserial_correlation_given_a_covariate_is_the_pairs_own():
    """It is the full-information estimate with each column's own parameters held."""
    table = items(1000, 2).dropna().assign(z=lambda t: 13 + t["a"] + np.arange(len(t)) % 3, d=lambda t: t["d"] > 0)
    model = ps.Model.from_syntax("d + x ~ z; d ~~ r*x", table, ordered=["d"])
    first, probit = model.fit().params, ps.Model.from_syntax("d ~ z", table, ordered=True).fit(estimator="ml").params
    assert_allclose(first[probit.index], probit, rtol=1e-4)
    assert_allclose(model.fix(**first.drop("r")).fit(estimator="ml").params["r"], first["r"], rtol=1e-4)


def test_the_laplace_approximation_is_kept_if_asked_for_and_its_bias_is_told():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        rng.normal(size=(600, 1)) * [1.2, 1.2, 2, 1.5] + rng.logistic(size=(600, 4)) > 0, columns=list("abcd")
    )
    model = ps.Model.from_syntax("f =~ a + b + c + d", table, families=dict.fromkeys("abcd", "bernoulli"), std_lv=True)
    with pytest.warns(ps.PysemWarning, match="Laplace approximation is biased"):
        rough = model.fit(approximation="laplace")
    exact = model.fit()
    assert "adaptive quadrature" in str(exact.summary()) and abs(rough.minus2ll - exact.minus2ll) > 1
    assert_allclose(model.fit(importance=1000).params, exact.params)
    assert_allclose((model.fit(approximation="ep").params - exact.params) / exact.se(), 0, atol=0.5)
