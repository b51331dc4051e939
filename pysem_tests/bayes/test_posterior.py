"""Sampling as a user meets it."""

import copy
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pysem as ps
from pysem.bayes.gibbs import chains
from pysem_tests.bayes.examples import ar1, diary, sample


@pytest.fixture(scope="module")
def posterior():
    return sample(ar1(None, ps.RandomEffects(["a", "m"], predictors={"m": ["age"]}), ps.Prior("1 / r", "gamma(2, 1)")))


def test_the_summary_is_numbers_and_prints_priors_and_warnings(posterior):
    table = posterior.summary()
    assert list(table) == ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "ess_tail", "r_hat"]
    assert set(table.index) == {"a", "q", "r", "m", "sd_a", "sd_m", "beta_m_age"}
    assert_allclose(table.loc["q", "q50"], np.median(posterior.eval("Q")))
    for text in (str(table), repr(posterior), posterior._repr_html_()):
        assert all(part in text for part in ("1 / r ~ gamma(2, 1)", "(default)", "stationarity", "effective draws"))
    assert "default" not in repr(table[["mean"]].round(2))
    assert copy.deepcopy(posterior).summary().equals(table)


def test_poor_chains_and_a_large_cut_are_warned_of():
    model = ar1(None, ps.RandomEffects(["a"])).fix(sd_a=0.9)
    with pytest.warns(ps.PysemWarning) as caught:
        model.sample(draws=20, warmup=0, seed=0, progress=False)
    assert all(any(part in str(warning.message) for warning in caught) for part in ("R-hat", "ESS", "cuts"))


def test_no_subject_is_unstable_and_nothing_hangs_on_explosive_data():
    frame = diary().assign(y=lambda rows: 1.3 ** rows["day"] + rows["z"])
    posterior = sample(ar1(frame, ps.Matrix("P0", 1.0), ps.RandomEffects(["a"], stationary=True)).fix(m=0))
    assert 0.9 < posterior._sample.eta.max() < 1


def test_impulse_responses(posterior):
    for subject in (None, "p3"):
        a, q = (posterior.eval(name, subject=subject).ravel() for name in "aq")
        bands = posterior.impulse_response(3, shock="sd", subject=subject, level=0.8)
        expected = np.sqrt(q)[:, None] * a[:, None] ** np.arange(4)
        assert_allclose(bands.draws[:, :, 0], expected)
        assert_allclose([bands.lower.iloc[:, 0], bands.upper.iloc[:, 0]], np.quantile(expected, [0.1, 0.9], axis=0))
    assert "80% bands" in repr(bands)


def test_to_arviz(posterior, monkeypatch):
    pytest.importorskip("arviz")
    data = posterior.to_arviz()
    assert_array_equal(data.posterior["a"].values.ravel(), posterior.eval("a").ravel())
    own = {name: posterior.eval(name, subject="p4")[-1, 0, 0] for name in "aqrm"}
    assert data.posterior["m[subject]"].sel(subject="p4").values[-1, -1] == own["m"]
    alone = ar1(diary().query("id == 'p4'")).minus2ll(own)
    assert_allclose(-2 * data.log_likelihood["data"].sel(subject="p4").values[-1, -1], alone)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"pysem-mx\[bayes\]"):
        posterior.to_arviz()


def test_a_seed_gives_the_same_draws_with_any_number_of_workers(posterior):
    one, two = (sample(posterior.model, 80, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one._draws.eta, two._draws.eta)
    assert one.scores().smoothed.equals(two.scores().smoothed)
    assert not np.array_equal(*one._draws.theta)


def test_two_groups_sampled_from_one_seed_are_independent():
    first, second = (sample(ar1(diary(seed=seed)).fix(a=0.3, q=1, r=1), 150).eval("m").ravel() for seed in (0, 1))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.25


def test_ctrl_c_returns_the_draws_so_far(posterior, monkeypatch):
    advance = chains._advance

    def interrupted(sampler, state, sweeps):
        if state.iteration >= 100:
            raise KeyboardInterrupt
        return advance(sampler, state, sweeps)

    monkeypatch.setattr(chains, "_advance", interrupted)
    with pytest.warns(ps.PysemWarning) as caught:
        partial = posterior.model.sample(chains=2, draws=500, warmup=40, seed=0, n_jobs=1, progress=False)
    assert "interrupted after 60 of 500" in str(caught[0].message)
    assert_array_equal(partial.eval("a"), posterior.eval("a"))
    assert partial.scores().smoothed.equals(posterior.scores().smoothed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
def test_default_priors_follow_the_units_of_the_data():
    """These data hardly tell q from r, so the chains are slow, and the priors' own draws are the sharper check."""
    models = [ar1(diary(12, 20).eval(f"y = y * {unit}"), ps.RandomEffects(["a", "m"])) for unit in (1e-3, 1e4)]
    small, large = (sample(model, 500, 100, n_jobs=1).summary() for model in models)
    factors = 1e7 ** small.index.map({"a": 0, "sd_a": 0, "m": 1, "sd_m": 1, "q": 2, "r": 2}).to_numpy()
    sd = np.maximum(small["sd"], large["sd"] / factors)
    error = 1.25 * sd * np.sqrt(1 / small["ess_bulk"] + 1 / large["ess_bulk"])  # of the gap between two medians
    assert (np.abs(large["q50"] / factors - small["q50"]) < 5 * error).all()
    priors = [model.sample_prior(2000, seed=0) for model in models]
    for name, factor in zip(small.index, factors, strict=True):
        draws = priors[0].eval(name).ravel() * factor, priors[1].eval(name).ravel()
        limit = 0.15 if factor == 1 else 0.07  # the draws of a and sd_a come from a chain
        assert stats.ks_2samp(*draws, method="asymp").statistic < limit, name


def test_groups_with_populations_of_their_own():
    low = ar1(diary(), ps.Matrix("intercept", "m1"), ps.RandomEffects(["m1"]), name="low")
    high = ar1(diary(4, seed=1).eval("y = y + 20"), ps.Matrix("intercept", "m2"), ps.RandomEffects(["m2"]), name="high")
    posterior = sample(ps.Model("both", low, high))
    table = posterior.subject_params()
    assert table.loc["low", "m1"].between(2, 8).all() and table.loc["low", "m2"].isna().all()
    assert table.loc["high", "m2"].between(22, 28).all()
    assert_allclose(posterior.eval("m2", subject=("high", "p1")).mean(), table.loc[("high", "p1"), "m2"])
    assert (posterior.forecast(draws=5).mean["y"].xs("high") > 20).all()
    assert posterior.simulate(seed=0).groupby("group")["y"].mean()["high"] > 20
    assert posterior.impulse_response(subject="p5", draws=3).draws.shape == (3, 11, 1)
    with pytest.raises(ps.SpecificationError, match="Several groups"):
        posterior.eval("m1", subject="p1")


def test_simulate_draws_subjects_from_the_population():
    model = ar1(None, ps.RandomEffects(["m", "q"], correlated=True, predictors={"m": ["age"]}))
    age = np.random.default_rng(0).normal(size=4000)
    values = {"m": 3, "q": 2, "sd_m": 1.5, "sd_q": 0.4, "cor_m_q": 0.6, "beta_m_age": 0.7, "a": 0, "r": 1e-9}
    rows = model.simulate(1, subjects=4000, inputs={"age": age}, params=values, states=True, seed=0)
    effects = np.array([rows["m"] - 0.7 * age, np.log(rows["q"]), (rows["y"] - rows["m"]) / np.sqrt(rows["q"])])
    assert_allclose([effects.mean(axis=1), effects.std(axis=1)], [[3, np.log(2), 0], [1.5, 0.4, 1]], atol=0.06)
    assert_allclose(np.corrcoef(effects)[0, 1], 0.6, atol=0.04)


EFFECTS = ps.RandomEffects(["m"])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: [ps.Prior("aa", "normal(0, 1)")], "Unknown name 'aa'"),
        (lambda: [ps.Prior("a", "gauss(0, 1)")], "gauss"),
        (lambda: [ps.Prior("a", "normal(0, -1)")], "sd"),
        (lambda: [ps.Prior("a * q", "normal(0, 1)")], "one parameter"),
        (lambda: [ps.Prior("a ** 2", "gamma(1, 1)")], "monotone"),
        (lambda: [ps.Prior("q", "uniform(-2, -1)")], "no weight"),
        (lambda: [ps.Prior("cor", "lkj(2)")], "correlated=True"),
        (lambda: [EFFECTS, ps.Prior("log(sd_m)", "flat()")], "improper.*sd_m"),
        (lambda: [ps.Prior("log(r)", "flat()")], "improper.*r = 0"),
        (
            lambda: [
                ps.Matrix("intercept", "m + k"),
                ps.Parameter("m", 1),
                ps.Parameter("k", 1),
                ps.Prior("m", "flat()"),
                ps.Prior("k", "flat()"),
            ],
            "do not identify",
        ),
        (lambda: [ps.RandomEffects(["mm"])], "mm"),
        (lambda: [ps.RandomEffects(["m"], predictors={"m": ["z"]})], "'z' varies.*p0"),
        (lambda: [ps.RandomEffects(["m"], predictors={"m": ["sex"]})], "sex"),
        (lambda: [EFFECTS, ps.Matrix("R", "sd_m")], "sd_m"),
        (lambda: [EFFECTS, ps.Data(diary(1))], "two subjects"),
        (lambda: [ps.Constraint("q == r")], "Constraint"),
    ],
)
def test_errors_before_sampling(parts, message, monkeypatch):
    monkeypatch.setattr(chains, "_advance", None)
    with pytest.raises(ps.PysemError, match=message):
        ar1(None, *parts()).sample()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.model.fit(quadrature=9), "from 0 to 4"),
        (lambda p: p.model.sample(target_accept=2), "`target_accept`"),
        (lambda p: p.model.sample("hmc"), "no sampling method"),
        (lambda p: p.model.sample(draws=0), "`draws`"),
        (lambda p: p.eval("a", subject="p9"), "no subject 'p9'"),
        (lambda p: p.subject_params("mode"), "statistic"),
        (lambda p: p.bayes_factor("a == 0"), "no probability"),
        (lambda p: p.bayes_factor("q > 0"), "every draw from the prior"),
        (lambda p: p.bayes_factor("m > other.m"), "second posterior"),
        (lambda p: sample(ar1(None, ps.Prior("m", "flat()")), 5, 5).bayes_factor("m > 0"), "proper priors"),
    ],
)
def test_bad_requests(posterior, call, message):
    with pytest.raises(ps.SpecificationError, match=message):
        call(posterior)


def test_fit_ignores_priors():
    assert ar1(None, ps.Prior("m", "normal(0, 0.01)")).minus2ll() == ar1().minus2ll()


def test_default_priors_stay_weak_when_subjects_lie_far_apart():
    frame = diary(12, 30)
    frame["y"] += 300 * frame["age"]
    model = ps.templates.hierarchical_var(ps.Data(frame, subject="id"), ["y"], lags=2, errors=None)
    spread = {name: prior.spread for name, prior in zip(model.start.index, model._joint.priors.scalar, strict=True)}
    assert min(spread["phi1_11"], spread["phi2_11"]) > 1 and spread["mu1"] > 300 and spread["sd_mu1"] > 100
    table = sample(model, 150, 100).summary()
    assert abs(table.loc["phi1_11", "mean"]) < 0.2 and 0.7 < table.loc["innovation_var1", "mean"] < 1.3


def test_default_priors_stay_weak_with_an_input_far_from_zero():
    frame = diary(6, 30).eval("y = y + 3 * z").eval("z = z + 2000")
    model = ar1(frame, ps.Matrix("D", "d"), ps.Matrix("u", "data.z")).fix(a=0.5, r=0.5)
    fit, table = model.fit(), sample(model, 150, 50).summary()
    assert (np.abs(table["mean"] - fit.params) / fit.se())[["d", "m"]].max() < 0.3


def test_a_latent_mean_far_from_zero():
    frame = diary(12, 6).eval("y = 1000 + y / 10")
    parts = [ps.Matrix("Lambda", 1), ps.Matrix("Psi", 0), ps.Matrix("Theta", "r"), ps.Matrix("alpha", "i")]
    model = ps.Model("latent", *parts, ps.LISREL(["y"]), ps.RandomEffects(["i"]), ps.Data(frame, subject="id"))
    table = sample(model, 100, 100).summary()
    assert abs(table.loc["i", "mean"] - frame["y"].mean()) < 0.03 and table.loc["sd_i", "mean"] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("effects", [[], ["c"], ["a", "c"]], ids=str)
def test_a_state_intercept_mixes_around_a_large_mean(effects):
    model = ar1(diary(8, 30).eval("y = y + 100"), ps.Matrix("state_intercept", "c")).fix(m=0, r=0.1)
    table = sample(model.update([ps.RandomEffects(effects)] if effects else []), 300, 150).summary()
    assert table.loc[["a", "c"], "ess_bulk"].min() > 30


def test_a_default_prior_that_shapes_the_result_is_warned_of():
    model = ar1(None, ps.Matrix("D", "d"), ps.Matrix("u", 1.0))
    assert re.search("The default priors of (m, )?d(, m)? shape", str(sample(model).summary()))


def test_removing_the_effects_removes_their_priors():
    model = ar1(None, ps.RandomEffects(["a", "m"]), ps.Prior("sd_a ** 2", "gamma(1, 1)"), ps.Prior("a", "normal(0, 1)"))
    table = sample(model.fix(sd_m=1).remove("random_effects"), 5, 5).summary()
    assert list(table.index) == ["a", "q", "r", "m"] and "normal(0, 1)\n" in str(table)
