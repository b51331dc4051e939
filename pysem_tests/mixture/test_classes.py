"""The likelihood of each kind of latent class model, against densities that are written out."""

import autograd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtr
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pysem as ps
from pysem.objectives.ml import Likelihood
from pysem_tests.mixture.examples import PROFILES, answers, diaries, latent_classes, profile_model, profiles
from pysem_tests.oracles import mixtures
from pysem_tests.oracles.r import rscript

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def normal(y, mean, cov):
    seen = ~np.isnan(y)
    return stats.multivariate_normal.pdf(y[seen], (mean + 0 * seen)[seen], cov[np.ix_(seen, seen)]) if seen.any() else 1


def autoregressive(times, lag, variance):
    return variance / (1 - lag**2) * lag ** np.abs(np.subtract.outer(times, times))


def profile_densities(frame, p, x=0.0):
    """(n, 2) joint with the class."""
    first = expit(p["logit.c1"] + x * p.get("logit_x.c1", 0)) + np.zeros(len(frame))
    cells = [[stats.norm.pdf(frame[y], p[f"m{y}.{c}"], p[f"v{y}"] ** 0.5) for y in "ab"] for c in ("c1", "c2")]
    return np.nan_to_num(cells, nan=1).prod(axis=1).T * np.column_stack([first, 1 - first])


def assert_likelihood(model, p, densities, atol=1e-7):
    """Its value, and its gradient."""
    assert model.minus2ll(p) == pytest.approx(-2 * np.log(densities.sum(axis=1)).sum(), abs=atol)
    likelihood = Likelihood.of(model._tree)
    theta = pd.Series(p)[likelihood.table.names].to_numpy(float)
    expected = approx_fprime(theta, likelihood.minus2ll, 1e-5, centered=True)
    assert_allclose(autograd.grad(likelihood.minus2ll)(theta), expected, rtol=1e-5, atol=max(1e-5, 10 * atol))


def test_profiles_with_a_predictor_and_missing_cells_have_the_optimum_and_errors_of_their_density():
    frame = profiles()
    frame.loc[::7, "a"] = frame.loc[3::7, "b"] = np.nan
    fit = profile_model(frame, predictors=["x"]).fit(estimator="mlr")

    def by_row(theta):
        return np.log(profile_densities(frame, dict(zip(fit.params.index, theta, strict=True)), frame.x).sum(axis=1))

    theta, densities = fit.params.to_numpy(), profile_densities(frame, fit.params, frame.x)
    scores, bread = approx_fprime(theta, by_row, centered=True), approx_hess(theta, lambda x: by_row(x).sum())
    assert fit.minus2ll == pytest.approx(-2 * by_row(theta).sum()) and np.abs(scores.sum(axis=0)).max() < 1e-3
    assert_allclose(fit.se(), np.sqrt((np.linalg.solve(bread, scores.T) ** 2).sum(axis=1)), rtol=3e-3)
    assert_allclose(fit.class_probabilities(), posterior := densities / densities.sum(axis=1)[:, None], atol=1e-9)
    assert fit.entropy() == pytest.approx(1 - stats.entropy(posterior, axis=1).mean() / np.log(2))
    assert_allclose(fit.class_shares(), posterior.mean(axis=0), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("predictors", [[], ["x"]])
def test_classes_are_of_the_outcomes_given_the_covariates(predictors):
    frame, part = profiles().eval("a = a + 0.5 * x"), ps.Classes(2, "means", predictors=predictors)
    modelled, given = (ps.Model.from_syntax("a ~ x", frame, inputs=own).update(part).fit() for own in ([], ["x"]))
    assert_allclose(modelled.params[given.params.index], given.params, atol=1e-4)


def test_known_classes_keep_their_numbers():
    frame = profiles().assign(label=lambda f: (3 - f.truth).where(f.index < 40))
    fit = profile_model(frame, known="label").fit()
    densities = profile_densities(frame, fit.params) * np.column_stack([frame.label != 2, frame.label != 1])
    assert_likelihood(fit.model, fit.params, densities)
    assert fit.class_shares().c1 < 0.5 and (fit.most_likely()[:40] == frame.label[:40]).all()


@pytest.mark.slow
def test_weights_are_as_repeated_rows():
    frame = profiles(200).assign(w=[1, 3] * 100)
    repeated = profile_model(frame.loc[frame.index.repeat(frame.w)]).fit()
    weighted = profile_model(ps.Data(frame, weights="w")).fit()
    assert_allclose(weighted.params, repeated.params, atol=1e-4)
    assert_allclose(weighted.class_shares(), repeated.class_shares(), atol=1e-4)


@pytest.mark.slow
def test_groups_share_their_classes():
    frame = profiles().assign(g=["u", "v"] * 150)
    text = "a ~ c(ma, ma)*1; b ~ c(mb, mb)*1; a ~~ c(va, va)*a; b ~~ c(vb, vb)*b"
    grouped = ps.Model.from_syntax(text, frame, group="g").update(ps.Classes(2, "means")).fit()
    whole = profile_model(frame).fit()
    assert_allclose(grouped.params[whole.params.index], whole.params, atol=1e-4)
    assert sorted(grouped.class_probabilities().c1) == pytest.approx(sorted(whole.class_probabilities().c1), abs=1e-4)


def submodels(frame):
    def one(name, means):
        return ps.Model(
            name, ps.Matrix("means", [means]), ps.Matrix("cov", [["va", 0], [0, "vb"]]), ps.Normal(["a", "b"])
        )

    return ps.Model("both", one("low", [0, "mb1"]), one("high", ["ma2", "mb2"]), ps.Data(frame), ps.Classes())


@pytest.mark.slow
def test_submodels_are_classes_with_their_own_labels_and_order():
    fit = submodels(frame := profiles()).fit()
    names = {"mb1": "mb.c1", "ma2": "ma.c2", "mb2": "mb.c2", "logit.low": "logit.c1"}
    p = fit.params.rename(names).to_dict() | {"ma.c1": 0}
    assert fit.minus2ll == pytest.approx(-2 * np.log(profile_densities(frame, p).sum(axis=1)).sum())
    assert fit.minus2ll == pytest.approx(profile_model(frame).fix(**{"ma.c1": 0}).fit().minus2ll, abs=1e-4)
    assert list(fit.class_probabilities()) == ["low", "high"]


@pytest.mark.parametrize("seed", range(3))
def test_a_factor_mixture(seed):
    rng = np.random.default_rng(seed)
    frame = (
        pd.DataFrame(rng.normal(size=(30, 3)), columns=list("abc")).mask(rng.random((30, 3)) < 0.15).dropna(how="all")
    )
    text = "f =~ a + l*b + 1*c; f ~ m*1; f ~~ v*f; a + b + c ~ 0*1; a ~~ e*a; b ~~ e*b; c ~~ e*c"
    model = ps.Model.from_syntax(text, frame).update(ps.Classes(3, ["l", "m", "v"]))
    p = pd.Series(rng.uniform(0.3, 1.5, len(model.start)), model.start.index)
    odds, densities = np.exp([p["logit.c1"], p["logit.c2"], 0]), []
    for c in ("c1", "c2", "c3"):
        loadings = np.array([1, p[f"l.{c}"], 1])
        cov = p[f"v.{c}"] * np.outer(loadings, loadings) + p.e * np.eye(3)
        densities.append([normal(y, loadings * p[f"m.{c}"], cov) for y in frame.to_numpy()])
    assert_likelihood(model, p, np.transpose(densities) * odds / odds.sum())


def test_a_factor_mixture_of_binary_items():
    frame = answers([[[0.6, 0.4]] * 4], [1.0], 40)
    text = "f =~ u0 + 1*u1 + 1*u2 + 1*u3; f ~ m*1; f ~~ v*f; u0 + u1 + u2 + u3 ~ 0*1"
    model = ps.Model.from_syntax(text, frame, families=dict.fromkeys(frame, "bernoulli")).update(ps.Classes(2, "m"))
    p, total = {"m.c1": -1.0, "m.c2": 0.8, "v": 0.7, "logit.c1": 0.0}, frame.sum(axis=1).to_numpy()[:, None]
    chances = [expit(p[f"m.{c}"] + 0.7**0.5 * NODES) for c in ("c1", "c2")]
    assert_likelihood(
        model, p, np.column_stack([(q**total * (1 - q) ** (4 - total)) @ WEIGHTS / 2 for q in chances]), 1e-3
    )


@pytest.mark.slow
def test_ordered_latent_classes_are_those_of_plain_em():
    chances = np.array([[[0.6, 0.3, 0.1]] * 4, [[0.1, 0.3, 0.6]] * 4])
    fit = latent_classes(frame := answers(chances, [0.6, 0.4], 400), 2, "ordinal").fit()
    given, shares = np.eye(3)[frame.to_numpy()], np.array([0.6, 0.4])
    for _ in range(2000):
        joint = np.einsum("nic,kic->nki", given, chances).prod(axis=2) * shares
        posterior = joint / joint.sum(axis=1, keepdims=True)
        shares, chances = posterior.mean(axis=0), np.einsum("nk,nic->kic", posterior / posterior.sum(axis=0), given)
    assert fit.minus2ll == pytest.approx(-2 * np.log(joint.sum(axis=1)).sum(), abs=1e-5)
    assert_allclose(fit.class_probabilities(), posterior, atol=1e-4)


def test_classes_of_counts_and_censored_values():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"n": rng.poisson(3, 50), "y": rng.normal(size=50).clip(0)})
    families = {"n": "poisson", "y": ps.Family("censored", lower=0)}
    model = ps.Model.from_syntax("n ~ r*1; y ~ m*1; y ~~ v*y", frame, families=families).update(ps.Classes(2, "means"))
    p = {"r.c1": 0.5, "r.c2": 1.5, "m.c1": -0.4, "m.c2": 0.6, "v": 1.0, "logit.c1": 0.0}
    densities = [
        stats.poisson.pmf(frame.n, np.exp(r)) * np.where(frame.y > 0, stats.norm.pdf(frame.y, m), ndtr(-m)) / 2
        for r, m in [(0.5, -0.4), (1.5, 0.6)]
    ]
    assert_likelihood(model, p, np.transpose(densities))


@pytest.mark.parametrize("random", [[], ["m"], ["m", "a"]])
def test_classes_of_subjects_with_their_own_dynamics_and_random_effects(random):
    frame = diaries(8, 10)
    model = ps.Model.from_syntax("y ~ m*1 + a*lag(y); y ~~ v*y", frame, subject="id", time="t")
    model = model.update([ps.RandomEffects(random)] if random else [], ps.Classes(2, ["a", "v"]))
    p = {"m": 2, "a.c1": 0.1, "a.c2": 0.3, "v.c1": 1, "v.c2": 3, "logit.c1": 0.4, "sd_m": 0.9, "sd_a": 0.08}
    p = {name: p[name] for name in model.start.index}
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    densities = [
        [
            sum(
                weight
                / weights.sum()
                * normal(
                    y,
                    2,
                    autoregressive(np.arange(10), p[f"a.{c}"] + p.get("sd_a", 0) * node, p[f"v.{c}"])
                    + p.get("sd_m", 0) ** 2,
                )
                for node, weight in zip(nodes, weights, strict=True)
            )
            for c in ("c1", "c2")
        ]
        for y in frame.y.to_numpy().reshape(8, 10)
    ]
    assert_likelihood(model, p, np.array(densities) * expit([0.4, -0.4]), 1e-3 if "a" in random else 1e-7)


def test_classes_of_subjects_in_continuous_time():
    frame = diaries(6, 8).assign(t=np.random.default_rng(0).exponential(size=48).cumsum())
    model = ps.Model.from_syntax("d(y) ~ a*y; y ~ m*1; y ~~ q*y", frame, subject="id", time="t")
    p = {"m": 2, "a.c1": -1.5, "a.c2": -0.4, "q": 2, "logit.c1": 0}
    densities = [
        [
            normal(own.y.to_numpy(), 2, np.exp(a * np.abs(np.subtract.outer(*[own.t.to_numpy()] * 2))) / -a) / 2
            for a in (-1.5, -0.4)
        ]
        for _, own in frame.groupby("id")
    ]
    assert_likelihood(model.update(ps.Classes(2, "a")), p, np.array(densities))


@pytest.mark.slow
def test_subjects_are_sorted_by_their_dynamics_however_the_rows_are_ordered():
    frame = diaries().sample(frac=1, random_state=0)
    model = ps.Model.from_syntax("y ~ m*1 + a*lag(y); y ~~ v*y", frame, subject="id", time="t", random=["m"])
    found = model.update(ps.Classes(2, ["a", "v"])).fit().most_likely()
    assert (found == frame.groupby("id").truth.first()[found.index]).mean() > 0.9


def test_one_class_is_the_model_itself():
    plain = ps.Model.from_syntax(PROFILES, frame := profiles()).fit()
    assert profile_model(frame, 1).fit().minus2ll == pytest.approx(plain.minus2ll)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "arguments"), [("growth", (400, 0.15)), ("hidden", (400,))])
def test_growth_mixtures_and_hidden_markov_models_equal_openmx(kind, arguments, tmp_path):
    (frame := getattr(mixtures, f"{kind}_data")(*arguments)).to_csv(tmp_path / "data.csv", index=False)
    output = rscript(mixtures.SCRIPT, kind, tmp_path / "data.csv", "1", packages=("OpenMx",))
    (_, value, theirs), fit = mixtures.read_openmx(output), getattr(mixtures, kind)(frame).fit()
    ours = mixtures.as_openmx(fit, theirs)
    assert fit.minus2ll == pytest.approx(value, abs=1e-4) and len(ours) == len(theirs)
    assert_allclose((ours.estimate - theirs.estimate) / theirs.se, 0, atol=0.01)
    assert_allclose(ours.se, theirs.se, rtol=0.02)
