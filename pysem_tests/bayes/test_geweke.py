"""Geweke's (2004) joint-distribution test. Drawing the data, then sweeping once, must keep the prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysem as ps
from pysem.bayes.gibbs import conditional, gaussian, population
from pysem.bayes.gibbs.sampler import Gibbs
from pysem.bayes.posterior.diagnostics import effective_size

N = 100_000  # direct draws from the prior
LIMIT = 4.5  # a right sampler takes the largest of 38 normal scores beyond this once in 4,000 runs
AGE = np.array([-1.0, 0.5, 1.5])


def data(**options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": [0, 0, 0, 0, 1, 1, 2, 2, 2], "t": [1, 2, 3, 5, 1, 2, 1, 2, 3]})
    frame = frame.assign(y1=rng.normal(size=9), y2=rng.normal(size=9), z=rng.normal(size=9), age=AGE[frame["id"]])
    frame.loc[1, "y1"] = frame.loc[7, "y2"] = np.nan
    return ps.Data(frame, subject="id", time="t", **options)


def normal(mean, sd):
    return f"normal({mean}, {sd})", stats.norm(mean, sd)


def gamma(shape, rate):
    return f"gamma({shape}, {rate})", stats.gamma(shape, scale=1 / rate)


def uniform(lower, upper):
    return f"uniform({lower}, {upper})", stats.uniform(lower, upper - lower)


def companion():
    """Two lags, a loading, inputs in both equations, correlated effects with a predictor, and a cut that bites."""
    parts = [
        ps.Matrix("A", [["a", "a2"], [1, 0]]),
        ps.Matrix("C", [[1, 0], ["l", 0]]),
        ps.Matrix("Q", ["q", 0], kind="diag"),
        ps.Matrix("R", ["r1", "r2"], kind="diag"),
        ps.Matrix("B", ["b", 0]),
        ps.Matrix("D", [0, "d"]),
        ps.Matrix("u", ["data.z"]),
        ps.Matrix("intercept", ["m", 0]),
        ps.Matrix("P0", np.eye(2), kind="symm"),
        ps.StateSpace(["y1", "y2"], origin="first"),
        data(fill={"z": 0}),
        ps.RandomEffects(["a", "m", "l"], correlated=True, predictors={"m": ["age"]}, stationary=True),
    ]
    priors = {
        "a": normal(0.4, 0.4), "a2": uniform(-0.5, 0.5), "l": normal(1, 0.5), "q": gamma(3, 4), "r1": gamma(4, 3),
        "r2": gamma(4, 3), "b": normal(0, 0.5), "d": ("student_t(5, 0, 0.5)", stats.t(5, 0, 0.5)), "m": normal(0, 0.5),
        "sd_a": ("half_normal(0.4)", stats.halfnorm(0, 0.4)), "sd_m": gamma(2, 4), "sd_l": gamma(2, 6),
        "beta_m_age": normal(0, 0.4),
    }  # fmt: skip

    def finish(p, rng):
        rows = rng.standard_normal((N, 3, 4))  # LKJ(1) is the correlation matrix of a Wishart with 4 df
        rows /= np.linalg.norm(rows, axis=2, keepdims=True)
        cor, z = rows @ rows.mT, rows @ rng.standard_normal((N, 4, 3))
        p |= {"cor_a_m": cor[:, 0, 1], "cor_a_l": cor[:, 0, 2], "cor_m_l": cor[:, 1, 2]}
        a, m, loading = (p[name][:, None] + p[f"sd_{name}"][:, None] * z[:, at] for at, name in enumerate("aml"))
        return [a, m + p["beta_m_age"][:, None] * AGE, loading], (np.abs(a) < 1 - p["a2"][:, None]).all(axis=1)

    return parts, priors, finish


def full_covariances():
    """A stationary start, which A and Q move, with correlated innovations and correlated errors."""
    parts = [
        ps.Matrix("A", [["a", 0], ["c", 0.3]]),
        ps.Matrix("C", np.eye(2)),
        ps.Matrix("intercept", ["m", "m"]),
        ps.Matrix("Q", [["q1", "q"], ["q", "q2"]], kind="symm"),
        ps.Matrix("R", [["r1", "r"], ["r", "r2"]], kind="symm"),
        ps.StateSpace(["y1", "y2"]),
        data(),
        ps.RandomEffects(["a"]),
    ]
    priors = {
        "a": normal(0.3, 0.4),
        "sd_a": gamma(2, 8),
        "c": normal(0, 0.4),
        "m": normal(0, 0.5),
        "q": normal(0.2, 0.4),
    }
    priors |= {"q1": gamma(3, 4), "q2": gamma(3, 4), "r1": gamma(4, 3), "r2": gamma(4, 3)}

    def finish(p, rng):
        p["r"] = rng.uniform(-1, 1, N) * np.sqrt(p["r1"] * p["r2"])  # the default
        a = p["a"][:, None] + p["sd_a"][:, None] * rng.standard_normal((N, 3))
        return [a], (np.abs(a) < 1).all(axis=1) & (p["q"] ** 2 < p["q1"] * p["q2"])

    return parts, priors, finish


def continuous():
    """No conjugate update for the dynamics: a bounded drift and a variance that both vary, and an algebra."""
    parts = [
        ps.Matrix("A", "a", upper=0),
        ps.Matrix("Q", "q"),
        ps.Parameter("l", 0.0),
        ps.Matrix("C", [1, "exp(l)"]),
        ps.Matrix("R", ["r", "r"], kind="diag"),
        ps.Matrix("intercept", ["m", 0]),
        ps.ContinuousStateSpace(["y1", "y2"]),
        data(),
        ps.RandomEffects(["a", "q", "m"]),
        ps.Prior("log(-a)", "normal(0, 0.5)"),
        ps.Prior("1 / r", "gamma(5, 5)"),
    ]
    priors = {"q": gamma(3, 3), "l": normal(0, 0.3), "m": normal(0, 0.5)}
    priors |= {name: gamma(2, 5) for name in ("sd_a", "sd_q", "sd_m")}

    def finish(p, rng):
        p |= {"a": -np.exp(rng.normal(0, 0.5, N)), "r": 1 / rng.gamma(5, 1 / 5, N)}
        centres = {"a": np.log(-p["a"]), "q": np.log(p["q"]), "m": p["m"]}
        effects = [x[:, None] + p[f"sd_{name}"][:, None] * rng.standard_normal((N, 3)) for name, x in centres.items()]
        return effects, np.ones(N, bool)

    return parts, priors, finish


def z_scores(case, sweeps):
    """For each parameter and effect, how far the mean and the spread of its prior rank are from a uniform's."""
    parts, priors, finish = case()
    rng = np.random.default_rng(1)
    direct = {name: frozen.rvs(N, random_state=rng) for name, (_, frozen) in priors.items()}
    effects, kept = finish(direct, rng)
    sampler = Gibbs(ps.Model("geweke", *parts, *(ps.Prior(name, text) for name, (text, _) in priors.items()))._joint)
    names, (term,), (layout,) = sampler.likelihood.table.names, sampler.subjects.terms, sampler.likelihoods.filters
    reference = np.sort(np.column_stack([*(direct[name] for name in names), *(own[:, 2] for own in effects)])[kept], 0)
    state, chain = sampler.start(rng, 100), []
    for _ in range(100 + sweeps):
        y = term.draw(sampler.population.vector(state.full, state.eta), rng)[0]
        term.rows.y[:] = np.where(term.rows.seen, y, np.nan)
        for block in layout.blocks:
            block.y[:] = np.nan_to_num(term.rows.y[block.rows]).mT
        sampler.sweep(state)
        chain.append(np.append(state.full[: len(names)], state.eta[2]))
    z = {}
    for name, known, values in zip([*names, *range(len(effects))], reference.T, np.array(chain[100:]).T, strict=True):
        rank = np.searchsorted(known, values) / len(known) - 0.5
        for power, mean, variance in ((1, 0, 1 / 12), (2, 1 / 12, 1 / 180)):
            error = np.sqrt(variance / effective_size(rank[None] ** power) + variance / len(known))
            z[name, power] = abs((rank**power).mean() - mean) / error
    return pd.Series(z)


CASES = companion, full_covariances, continuous  # scripts/sampling_study.py gives each 20,000 sweeps
STUDIES = [pytest.param(case, 5000, marks=pytest.mark.slow) for case in CASES]


@pytest.mark.parametrize(("case", "sweeps"), [(companion, 1200), *STUDIES])
def test_the_sampler_keeps_the_joint_distribution(case, sweeps):
    assert (z := z_scores(case, sweeps)).max() < LIMIT, z.nlargest(3)


def too_many_degrees_of_freedom(patch):
    right = conditional.draw_scale
    patch.setattr(conditional, "draw_scale", lambda prior, x, n, squares, rng: right(prior, x, n + 2, squares, rng))


def sds_from_too_many_subjects(patch):
    right = population._log_sd_density
    patch.setattr(population, "_log_sd_density", lambda n, *others: right(n + 2, *others))


def effects_too_certain(patch):
    right = gaussian.gaussian_moves

    def wrong(precision, centre, noise):
        right(precision, centre, noise)
        noise *= 0.7

    patch.setattr(gaussian, "gaussian_moves", wrong)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [too_many_degrees_of_freedom, sds_from_too_many_subjects, effects_too_certain])
def test_a_broken_conditional_is_caught(fault, monkeypatch):
    fault(monkeypatch)
    assert z_scores(companion, 1200).max() > LIMIT
