"""The density that NUTS follows, its draws, and draws from the prior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysem as ps
from pysem.bayes import estimators as choice
from pysem.bayes.nuts import chains as nuts_chains
from pysem.bayes.nuts.density import Density
from pysem.bayes.nuts.sampler import Nuts
from pysem_tests.bayes.examples import ar1, diary, sample
from pysem_tests.bayes.test_exact import assert_moments


def density_of(model, seed=0):
    sampler = Nuts(model._joint)
    density = Density(model._joint, sampler._first_modes, [], *sampler._likelihood_parts)
    with np.errstate(all="ignore"):
        return density, sampler._start(density, np.random.default_rng(seed))


def jacobian(f, x):
    return np.array([(np.ravel(f(x + h)) - np.ravel(f(x - h))) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T


def test_the_density_is_the_posterior_times_the_jacobian():
    """Three nonlinear effects with every kind of link, and priors with every kind of transform."""
    frame, labels = diary(3, 6), ["a", "q", "c"]
    model = ar1(
        frame, ps.Matrix("C", "c"), ps.Parameter("c", 1.0, transform="softplus(2 * raw) + 0.1"),
        ps.Parameter("a", 0.2, lower=-1, upper=1), ps.RandomEffects(labels, correlated=True, predictors={"q": ["age"]}),
        ps.Prior("a", "uniform(-0.5, 0.9)"), ps.Prior("1 / q", "gamma(2, 3)"), ps.Prior("log(r)", "normal(0, 2)"),
        ps.Prior("m + tanh(m)", "student_t(4, 5, 2)"), ps.Prior("cor", "lkj(2.5)"),
        ps.Prior("beta_q_age", "normal(0, 1)"),
        *(ps.Prior(f"sd_{label}", "exponential(2)") for label in labels), ps.Prior("q - r", "normal(0, 3)", joint=True),
    )  # fmt: skip
    names, pooled = model.start.index, ar1(None, ps.Matrix("C", "c"))

    def log_posterior(theta, eta):
        p = pd.Series(theta, names)
        cor = np.eye(3)
        cor[[0, 0, 1], [1, 2, 2]] = cor[[1, 2, 2], [0, 0, 1]] = p[["cor_a_q", "cor_a_c", "cor_q_c"]]
        sds, raw = p[["sd_a", "sd_q", "sd_c"]].to_numpy(), np.log(np.expm1(p["c"] - 0.1)) / 2
        total = stats.gamma.logpdf(1 / p["q"], 2, scale=1 / 3) - 2 * np.log(p["q"]) + stats.lognorm.logpdf(p["r"], 2)
        total += stats.t.logpdf(p["m"] + np.tanh(p["m"]), 4, 5, 2) + np.log(2 - np.tanh(p["m"]) ** 2)
        total += 1.5 * np.linalg.slogdet(cor)[1] - 2 * sds.sum() + stats.norm.logpdf([p["beta_q_age"], raw]).sum()
        total += np.log1p(np.exp(-2 * raw))
        for (_, rows), own in zip(frame.groupby("id"), eta, strict=True):
            mean = [2 * np.arctanh(p["a"]), np.log(p["q"]) + p["beta_q_age"] * rows["age"].iloc[0], raw]
            values = {"a": np.tanh(own[0] / 2), "q": np.exp(own[1]), "c": np.log1p(np.exp(2 * own[2])) + 0.1}
            total += stats.multivariate_normal.logpdf(own, mean, cor * np.outer(sds, sds))
            total -= pooled.update(ps.Data(rows)).minus2ll(values | p[["r", "m"]].to_dict()) / 2
            total += stats.norm.logpdf(values["q"] - p["r"], 0, 3)
        return total

    gaps = []
    for seed in range(3):
        density, x = density_of(model, seed)
        J = jacobian(lambda at, density=density: np.concatenate([np.ravel(part) for part in density.draw(at, None)]), x)
        gaps.append(density(x)[0] - log_posterior(*density.draw(x, None)) - np.linalg.slogdet(J)[1])
    assert np.ptp(gaps) < 1e-5
    assert_allclose(density(x)[1], jacobian(lambda at: density(at)[0], x)[0], rtol=1e-4, atol=1e-4)


def test_the_gradient_with_linear_effects_integrated_out():
    model = ar1(None, ps.Matrix("D", "d"), ps.Matrix("u", "data.z"), ps.Parameter("d", transform="3 * raw + 1"))
    density, x = density_of(model.update(ps.RandomEffects(["m", "q", "d"], correlated=True, predictors={"m": ["age"]})))
    assert density.size == len(model.start) + 7 + 6
    assert_allclose(density(x)[1], jacobian(lambda at: density(at)[0], x)[0], rtol=1e-5, atol=1e-5)


def test_an_sem_against_the_inverse_wishart():
    y = np.random.default_rng(0).multivariate_normal([0, 0, 0], [[1, 0.8, 0.5], [0.8, 1, 0.7], [0.5, 0.7, 1]], 25)
    labels = [["a", "b", "c"], ["b", "d", "e"], ["c", "e", "f"]]
    model = ps.Model(
        "cov", ps.Matrix("cov", labels, kind="symm"), ps.Matrix("means", 0, shape=(1, 3)), ps.Normal(list("xyz")),
        ps.Data(pd.DataFrame(y, columns=list("xyz"))), ps.Prior("cov", "flat()"),
    )  # fmt: skip
    posterior = sample(model, 600, 200, method="nuts")
    exact = stats.invwishart.rvs(25 - 4, y.T @ y, 100_000, random_state=0)
    for label, cell in {"a": (0, 0), "b": (0, 1), "e": (1, 2)}.items():
        assert_moments(posterior, label, exact[:, *cell], np.ones(len(exact)))
    assert "0 divergent" in repr(posterior) and "by NUTS" in repr(posterior)


@pytest.mark.slow
def test_gibbs_and_nuts_agree():
    priors = ps.Prior("sd_a", "half_normal(0.2)"), ps.Prior("a", "normal(0, 0.3)")
    model = ar1(diary(8, 15), ps.RandomEffects(["a", "m"], correlated=True, predictors={"m": ["age"]}), *priors).fix(
        r=0.3
    )
    both = sample(model, 2500, 200, method="gibbs", n_jobs=1), sample(model, 1500, 200, method="nuts", n_jobs=1)
    a, b = (posterior.summary() for posterior in both)
    error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
    assert ((a["mean"] - b["mean"]).abs() < 4 * error).all()
    assert_allclose(a["sd"], b["sd"], rtol=0.2)
    for read in (lambda p: p.subject_params(), lambda p: p.subject_params("sd"), lambda p: p.scores().smoothed):
        assert_allclose(*map(read, both), atol=0.1)
    data = both[1].to_arviz()
    assert data.sample_stats["diverging"].shape == (2, 1500) and data.log_likelihood["data"].shape == (2, 1500, 8)


def test_a_seed_gives_the_same_draws_with_any_workers():
    model = ar1(None, ps.RandomEffects(["q"])).fix(a=0.3, r=0.2)
    draws = [sample(model, 10, 60, method="nuts", n_jobs=n_jobs).eval("q") for n_jobs in (1, 2)]
    assert (draws[0] == draws[1]).all() and draws[0].std() > 0


def test_divergences_are_reported():
    model = ar1(diary(4, 30).eval("y = y + day"), ps.Matrix("P0", 1.0), ps.RandomEffects(["a"], stationary=True))
    with pytest.warns(ps.PysemWarning) as caught:
        model.fix(r=0.5, m=5).sample("nuts", chains=1, draws=60, warmup=60, seed=0, progress=False)
    assert any("transitions diverged" in str(warning.message) for warning in caught)


def test_auto_says_what_it_picks(capsys, monkeypatch):
    continuous = ar1(None, ps.ContinuousStateSpace(["y"]))
    for model, name in ((ar1(), "Gibbs"), (continuous, "NUTS")):
        assert name in repr(sample(model, 8, 8, method="auto", chains=1, progress=True))
        assert f"sampling by {name}" in capsys.readouterr().err
    for module in (choice, nuts_chains):
        monkeypatch.setattr(module, "available", lambda: False)
    assert "Gibbs" in repr(sample(continuous, 8, 8, method="auto"))
    with pytest.raises(ImportError, match=r"pysem-mx\[bayes\]"):
        continuous.sample("nuts")


def test_draws_from_the_prior():
    parts = ps.Parameter("a", transform="tanh(raw)"), ps.Prior("sd_m", "half_normal(2)"), ps.Prior("cor", "lkj(2)")
    prior = ar1(None, ps.RandomEffects(["a", "m", "q"], correlated=True), *parts, ps.Prior("sd_a", "half_normal(1)"))
    prior = prior.sample_prior(1500, seed=0)
    for values, law in (
        (np.arctanh(prior.eval("a")), stats.norm()),
        (prior.eval("sd_m"), stats.halfnorm(0, 2)),
        (prior.eval("cor_m_q"), stats.beta(2.5, 2.5, -1, 2)),
        ((prior.eval("m", subject="p1") - prior.eval("m")) / prior.eval("sd_m"), stats.norm()),
    ):
        assert stats.kstest(values.ravel(), law.cdf).pvalue > 0.001
    assert "Prior of" in repr(prior) and prior.simulate(seed=0).shape == diary().shape


def test_a_joint_prior_ties_parameters_in_the_prior_too():
    priors = [ps.Prior(label, "normal(0, 1)") for label in "md"] + [ps.Prior("m - d", "normal(0, 1)", joint=True)]
    model = ar1(None, ps.Matrix("D", "d"), ps.Matrix("u", "data.z"), *priors).fix(a=0, q=1, r=1)
    prior = model.sample_prior(3000, seed=0)
    assert_allclose(np.cov(prior.eval("vstack(m, d)")[..., 0].T), [[2 / 3, 1 / 3], [1 / 3, 2 / 3]], atol=0.08)
    with pytest.raises(ps.SpecificationError, match="joint Prior"):
        model.sample("gibbs")
