"""Random lags and variances, against integrals of the dense density that share nothing with pysem's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import pysem as ps
from pysem.models.statespace.segments import SegmentedRows
from pysem_tests.levels.panels import long, panel

RUN_IN = 16  # steps from the mean to a series' first row


def by_grid(frame, p):
    """For each subject and each phi on a grid, the log of the joint density of phi, the series and the outcome."""
    grid, found = np.linspace(-0.9, 1.3, 221), []
    steps = np.subtract.outer(np.arange(frame.t.max() + 1) + RUN_IN - 1, np.arange(frame.t.max() + RUN_IN))
    paths = np.where(steps >= 0, grid[:, None, None] ** np.abs(steps), 0)
    cov = p.q * paths @ paths.mT + p.v
    for _, own in frame.groupby("id"):
        seen, w, z = own.y.notna().to_numpy(), own.w.iloc[0], own.z.iloc[0]
        root = np.linalg.cholesky(cov[:, seen][:, :, seen])
        errors = np.linalg.solve(root, own.y.to_numpy()[seen] - p.m)
        series = stats.norm.logpdf(errors).sum(axis=1) - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        outcome = 0 if np.isnan(z) else stats.norm.logpdf(z, p.c + p.k * grid, p.r**0.5)
        found.append(series + outcome + stats.norm.logpdf(grid, p.a + p.b * w, p.s**0.5) + np.log(0.01))
    return grid, np.array(found)


@pytest.mark.slow
def test_a_random_lag_with_a_predictor_and_an_outcome_against_a_grid():
    frame = panel(24, 30, spread=0.18)
    frame.loc[frame.id < 3, "z"] = np.nan
    text = """
    level: within
      y ~ phi*lag(y); y ~~ q*y
    level: between
      y ~ m*1; y ~~ v*y
      phi ~ a*1 + b*w; phi ~~ s*phi
      z ~ c*1 + k*phi; z ~~ r*z
    """
    fit = ps.Model.from_syntax(text, long(frame), inputs=["w"]).fit()
    p, se = fit.params[list("qmvabsckr")], fit.se()[list("qmvabsckr")]
    assert fit.converged and fit.n_params == len(p)

    def at(steps):
        return -2 * logsumexp(by_grid(frame, p + se * steps)[1], axis=1).sum()

    covariance = 2 * np.linalg.inv(approx_hess(np.zeros(len(p)), at, 0.01))
    assert fit.minus2ll == pytest.approx(at(0), abs=0.1)
    assert_allclose(covariance @ approx_fprime(np.zeros(len(p)), at, 1e-3, centered=True) / 2, 0, atol=0.1)
    assert_allclose(np.sqrt(np.diag(covariance)), 1, rtol=0.06)
    grid, joint = by_grid(frame, p)
    assert_allclose(fit.subject_params().phi, np.exp(joint - logsumexp(joint, axis=1, keepdims=True)) @ grid, atol=0.01)


def pairs(subjects=40, rows=40, seed=0):
    """Two variables whose means, lags, innovation variances and innovation correlation all differ; with missed rows."""
    rng = np.random.default_rng(seed)
    A = np.array([[0.3, 0.15], [0.0, 0.3]]) + rng.normal(0, 0.12, (subjects, 2, 2))
    sd, r = np.exp(rng.normal(0, 0.25, (subjects, 1, 2))), np.tanh(rng.normal(0.3, 0.3, (subjects, 1)))
    x = rng.normal(size=(subjects, rows + 30, 2))
    x[..., 1] = r * x[..., 0] + np.sqrt(1 - r**2) * x[..., 1]
    x *= sd
    for t in range(1, rows + 30):
        x[:, t] += np.einsum("ijk,ik->ij", A, x[:, t - 1])
    values = (x[:, 30:] + rng.normal(size=(subjects, 1, 2))).reshape(-1, 2)
    frame = pd.DataFrame(
        values, pd.MultiIndex.from_product([range(subjects), range(rows)], names=["id", "t"]), ["x", "y"]
    )
    return frame.mask(rng.random(frame.shape) < 0.05).reset_index()[rng.random(len(frame)) < 0.9]


VAR = "x ~ m1*1 + a*lag(x) + b*lag(y); y ~ m2*1 + c*lag(x) + d*lag(y); x ~~ v*x + r*y; y ~~ w*y"
LABELS = ["m1", "m2", "a", "b", "c", "d", "v", "w", "r"]


def filtered(own, effects):
    """The log-likelihood of one subject's rows at each row of effects, by a plain Kalman filter."""
    A, sd, r = effects[:, 2:6].reshape(-1, 2, 2), np.exp(effects[:, 6:8] / 2), np.tanh(effects[:, 8] / 2)
    Q = sd[:, :, None] * sd[:, None] * (np.eye(2) + r[:, None, None] * (1 - np.eye(2)))
    x, P, total = np.zeros((len(A), 2)), np.zeros(A.shape), 0.0
    for row in own.set_index("t")[["x", "y"]].reindex(range(own.t.min() + 1 - RUN_IN, own.t.max() + 1)).to_numpy():
        x, P = np.einsum("ijk,ik->ij", A, x), A @ P @ A.mT + Q
        for j in np.flatnonzero(~np.isnan(row)):
            error, gain = row[j] - effects[:, j] - x[:, j], P[:, j] / P[:, j, j, None]
            total = total + stats.norm.logpdf(error, 0, np.sqrt(P[:, j, j]))
            x, P = x + gain * error[:, None], P - gain[:, :, None] * P[:, None, j]
    return total


@pytest.mark.slow
def test_nine_effects_against_importance_sampling_with_a_plain_filter():
    frame, rng = pairs(25), np.random.default_rng(0)
    fit = ps.Model.from_syntax(VAR, long(frame), random=["m1", "m2", "lags", "variances", "r"]).fit()
    p = fit.params
    median = np.array([*p[LABELS[:6]], *np.log(p[["v", "w"]]), 2 * np.arctanh(p.r)])
    sd, total, variance = np.maximum(p[[f"sd_{label}" for label in LABELS]].to_numpy(), 1e-6), 0.0, 0.0
    for _, own in frame.groupby("id"):
        centre, cov = np.zeros(9), np.eye(9)
        centre[:2], cov[:2, :2] = (own[["x", "y"]].mean() - median[:2]) / sd[:2], 0.1 * np.eye(2)
        for size in (1500, 1500, 3000, 10000):  # each proposal has the moments that the one before found
            z = (proposal := stats.multivariate_t(centre, cov, 10)).rvs(size, rng)
            logs = filtered(own, median + sd * z) + stats.norm.logpdf(z).sum(axis=1) - proposal.logpdf(z)
            weights = np.exp(logs - logsumexp(logs))
            centre, cov = weights @ z, np.cov(z.T, aweights=weights**0.7) + 0.02 * np.eye(9)
        total, variance = total - 2 * (logsumexp(logs) - np.log(size)), variance + 4 * (weights @ weights - 1 / size)
    assert fit.converged and variance**0.5 < 0.25
    assert fit.minus2ll == pytest.approx(total, abs=0.3 + 3 * variance**0.5)


@pytest.mark.parametrize("text", [VAR, "x ~ m1*1 + a*lag(x) + b*y; y ~ m2*1 + d*lag(y) + t; x ~~ v*x"])
def test_sums_of_cross_products_give_what_the_filter_gives(text, monkeypatch):
    frame, found = pairs(12, 25, seed=1), []
    effects = ps.RandomEffects(["m1", "m2", "a", "b", "d", "v"], stationary=False)
    for shortcut in (True, False):
        if not shortcut:
            monkeypatch.setattr(SegmentedRows, "of", lambda *_: None)
        model = ps.Model.from_syntax(text, long(frame), random=effects)
        local, rng = model._level_joint.hierarchy.local, np.random.default_rng(0)
        assert (local.clusters.shared[0]._segmented is not None) == shortcut
        common = np.full(len(local.common), 0.3)
        found.append(local.evaluate(common, rng.normal(0.2, 0.2, (3, 12, 6))))
    for quick, plain in zip(*found, strict=True):
        assert_allclose(quick, plain, rtol=1e-7, atol=1e-7)


def test_a_predictor_far_from_zero_changes_only_the_intercept():
    frame = panel(40, 30, spread=0.18)
    text = "level: within\ny ~ phi*lag(y)\nlevel: between\ny + phi ~ w"
    near, far = (ps.Model.from_syntax(text, long(frame.eval(w)), inputs=["w"]).fit() for w in ("w = w", "w = w + 2000"))
    names = [name for name in near.params.index if "~1" not in name and name != "phi"]
    assert far.converged and far.minus2ll == pytest.approx(near.minus2ll, abs=0.02)
    assert_allclose((far.params - near.params)[names] / near.se()[names], 0, atol=0.05)
    assert_allclose(far.se()[names], near.se()[names], rtol=0.03)


def test_crossed_days_beside_a_random_lag_where_most_subjects_lack_some_days():
    """With the lag's sd all but 0, the model is the linear one, which is integrated exactly."""
    frame = panel(30, 40).eval("day = t // 4")
    frame["y"] = (frame.y + np.random.default_rng(1).normal(0, 0.5, 10)[frame.day]).where(
        frame.day < 6 + 3 * (frame.id < 3)
    )
    exact, sampled = (
        ps.Model.from_syntax("y ~ m*1 + a*lag(y)", long(frame), random=[*labels, ps.RandomEffects("m", by="day")])
        for labels in (["m"], ["m", "a"])
    )
    exact, sampled = exact.fit(), sampled.fix(sd_a=1e-3).fit()
    assert sampled.converged and sampled.minus2ll == pytest.approx(exact.minus2ll, abs=0.1)
    assert_allclose((sampled.params - exact.params) / exact.se(), 0, atol=0.1)
    assert_allclose(sampled.se() / exact.se(), 1, atol=0.05)


@pytest.mark.filterwarnings("ignore:(At the edge|The between level's covariances):pysem.PysemWarning")
def test_a_dynamic_factor_with_a_random_lag_ends_just_below_the_one_with_a_common_lag():
    """In these diaries the lag hardly differs, so that the between level is all but singular."""
    data = ps.Data(ps.datasets.load("diary"), subject="id", time="day", step="1D")
    text = "level: 1\nf =~ cheerful + relaxed + content; f ~ phi*lag(f)\nlevel: 2\ng =~ cheerful + relaxed + content"
    common, random = (ps.Model.from_syntax(text + more, data).fit() for more in ("", "; g ~~ phi"))
    assert random.converged and -0.05 < common.minus2ll - random.minus2ll < stats.chi2.ppf(0.99, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_bursts_that_trade_off_against_a_random_lag_end_where_the_sampler_does():
    frame = panel(48, 25, spread=0.15).eval("burst = 3 * id + t // 9")
    effects = ["m", "a", ps.RandomEffects("m", by="burst")]
    model = ps.Model.from_syntax("y ~ m*1 + a*lag(y)", long(frame, restart="burst"), random=effects)
    fit, posterior = (
        model.fit(),
        model.sample(chains=2, draws=400, warmup=300, seed=0, n_jobs=1, progress=False).estimates(),
    )
    assert fit.converged
    assert_allclose((fit.params - posterior.estimate) / posterior.se, 0, atol=0.75)
