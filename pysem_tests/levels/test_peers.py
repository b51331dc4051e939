"""Levels beside a live lavaan and lme4, on their own data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.oracles.r import rscript

TWO_LEVELS = {
    "factors": "level: 1\nfw =~ y1 + y2 + y3\nfw ~ x1 + x2\nlevel: 2\nfb =~ y1 + y2 + y3\nfb ~ w1 + w2",
    "paths": "level: 1\ny2 ~ y1\ny3 ~ y2\nlevel: 2\ny1 ~ w1\ny2 ~ y1\ny3 ~ y2",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    for name, text in TWO_LEVELS.items():
        (folder / f"{name}.txt").write_text(text + "\n")
    rscript(Path(__file__).with_name("peers.R"), folder, packages=("lavaan", "lme4"))
    return folder


@pytest.mark.filterwarnings("ignore:.*negative:pysem.PysemWarning")
@pytest.mark.parametrize("name", TWO_LEVELS)
def test_a_two_level_sem_equals_lavaans(name, folder):
    fit = ps.Model.from_syntax(TWO_LEVELS[name], ps.Data(folder / "twolevel.csv", subject="cluster")).fit()
    theirs = pd.read_csv(folder / f"{name}.estimates", keep_default_na=False).query("free > 0")
    names = theirs.lhs + theirs.op + theirs.rhs + np.where(theirs.level == 2, ".l2", "")
    assert fit.converged and fit.n_params == len(theirs)
    assert_allclose(fit.params[names], theirs.est, atol=1e-3)
    assert_allclose(fit.se()[names], theirs.se, rtol=0.01)
    indices, found = pd.read_csv(folder / f"{name}.indices", index_col=0).x, fit.fit_indices()
    assert fit.minus2ll == pytest.approx(-2 * indices.logl, abs=1e-3)
    assert_allclose(found[["chi2", "df"]], indices[["chisq", "df"]], atol=0.02)
    shared = ["cfi", "rmsea", "srmr_within", "srmr_between"]
    assert_allclose(found[shared], indices[shared], atol=1e-3)


def lme4(folder, name):
    """The deviance, the fixed effects, and the sds and correlations, with the residual's last."""
    return pd.read_csv(folder / f"{name}.lme4").x.to_numpy()


def test_a_random_slope_equals_lme4s(folder):
    text = "level: 1\nReaction ~ s*Days; Reaction ~~ q*Reaction\n"
    text += "level: 2\nReaction ~~ v*Reaction + c*s; s ~~ w*s; Reaction ~ m*1"
    fit = ps.Model.from_syntax(text, ps.Data(folder / "slopes.csv", subject="Subject"), inputs=["Days"]).fit()
    p = fit.params
    found = fit.minus2ll, p.m, p.s, p.v**0.5, p.w**0.5, p.c / (p.v * p.w) ** 0.5, p.q**0.5
    assert_allclose(found, lme4(folder, "slopes"), rtol=2e-3)
    assert fit.minus2ll == pytest.approx(lme4(folder, "slopes")[0], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "y", "subject", "by"),
    [("nested", "strength", "sample", "batch"), ("crossed", "diameter", "plate", "sample")],
)
def test_further_levels_equal_lme4s(name, y, subject, by, folder):
    data = ps.Data(folder / f"{name}.csv", subject=subject)
    fit = ps.Model.from_syntax(f"{y} ~ m*1; {y} ~~ q*{y}", data, random="m").update(ps.RandomEffects("m", by=by)).fit()
    p = fit.params
    assert_allclose([p.m, p.sd_m, p[f"sd_m.{by}"], p.q**0.5], lme4(folder, name)[1:], rtol=2e-3)
    assert fit.minus2ll == pytest.approx(lme4(folder, name)[0], abs=1e-4)
