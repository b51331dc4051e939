"""Scores for other data than the fitted ones, Bartlett's scores, omega, and the covariances of forecast states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

ITEMS = ["cheerful", "relaxed", "content"]
MOOD = "mood =~ cheerful + relaxed + content"


@pytest.fixture(scope="module")
def diary():
    frame, rng = ps.datasets.load("diary"), np.random.default_rng(0)
    kinds = rng.choice(["home", "out", "work"], len(frame))
    return frame.assign(g=np.where(frame["id"] % 2, "a", "b"), x=rng.normal(size=len(frame)), place=kinds)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (MOOD, {}),
        (MOOD, {"group": "g", "group_equal": ["loadings"]}),
        (MOOD + "\nmood ~ x + place + x:stress", {}),
        (MOOD + "\nmood ~ lag(mood)", {"subject": "id", "time": "day", "step": "1D", "random": ["mood ~ 1"]}),
    ],
    ids=["plain", "groups", "derived columns", "random means"],
)
def test_new_data_are_scored_as_they_would_be_among_the_old(diary, text, options):
    where = {key: value for key, value in options.items() if key in ("subject", "time", "step")}
    rest = {key: value for key, value in options.items() if key not in where}
    fit = ps.Model.from_syntax(text, ps.Data(diary, **where) if where else diary, **rest).fit()
    some = diary[diary["id"].isin([3, 5])]
    some = some if where else some[some["place"] != "home"]  # with one group, and without the reference category
    found = fit.scores(some.assign(id=some["id"] + 100))
    new, old = (scores.smoothed["mood"] for scores in (found, fit.scores()))
    new, old = (own.set_axis(own.index.get_level_values(-1)) for own in (new, old))  # without the group
    assert_allclose(new[some.index], old[some.index], atol=1e-6)
    with pytest.raises(ps.DataError, match="relaxed"):
        fit.scores(some.drop(columns="relaxed"))
    if "place" in text:
        with pytest.raises(ps.DataError, match="abroad"):
            fit.scores(some.assign(place="abroad"))


@pytest.mark.parametrize("more", ["", "\nmood ~ x"])
def test_bartletts_scores_are_weighted_least_squares(diary, more):
    fit = ps.Model.from_syntax(MOOD + more, diary).fit()
    loadings = np.array([1, *fit.params[["mood=~relaxed", "mood=~content"]]])
    errors, means = (fit.params[[form.format(x) for x in ITEMS]].to_numpy() for form in ("{0}~~{0}", "{}~1"))
    weights = diary[ITEMS].notna() * loadings / errors
    precision = (weights @ loadings).replace(0, np.nan)
    scores = fit.scores()
    assert_allclose(scores.bartlett["mood"], (weights * (diary[ITEMS] - means)).sum(axis=1) / precision, atol=1e-7)
    assert_allclose(scores.bartlett_sd["mood"], precision**-0.5, atol=1e-7)


def mcdonald(params, suffix=""):
    loadings = np.abs([1, *params[[f"mood=~relaxed{suffix}", f"mood=~content{suffix}"]]])
    common = loadings.sum() ** 2 * params[f"mood~~mood{suffix}"]
    return common / (common + sum(params[f"{x}~~{x}{suffix}"] for x in ITEMS))


def test_omega_is_mcdonalds_whichever_way_an_item_runs(diary):
    fit = ps.Model.from_syntax(MOOD, diary).fit()
    row, turned = fit.omega().loc["mood"], ps.Model.from_syntax(MOOD, diary.assign(relaxed=-diary["relaxed"])).fit()
    steps = 1e-6 * np.eye(len(fit.params))
    slopes = np.array([mcdonald(fit.params + step) - mcdonald(fit.params - step) for step in steps]) / 2e-6
    assert_allclose(
        row[["estimate", "se"]].astype(float), [mcdonald(fit.params), np.sqrt(slopes @ fit.cov_params() @ slopes)], 1e-4
    )
    assert turned.omega().loc["mood", ["estimate", "reversed"]].tolist() == [pytest.approx(row["estimate"]), "relaxed"]


def test_omega_at_each_level(diary):
    between = "trait =~ l1*cheerful + l2*relaxed + l3*content\ntrait ~~ 1*trait\n" + "\n".join(
        f"{x} ~~ 0.05*{x}" for x in ITEMS
    )
    text = f"level: 1\n{MOOD}\nlevel: 2\n{between.replace('l1*', 'NA*cheerful + l1*')}"
    fit = ps.Model.from_syntax(text, diary, subject="id").fit()
    common = fit.params[["l1", "l2", "l3"]].sum() ** 2
    assert_allclose(fit.omega()["estimate"], [mcdonald(fit.params), common / (common + 0.15)], rtol=1e-6)


def test_forecast_states_have_the_covariances_of_the_recursion():
    truth = ps.Model.from_syntax("a ~ 0.5*lag(a) + 0.3*lag(b); b ~ 0.4*lag(b); a ~~ 1*a + 0.5*b; b ~~ 1*b; a + b ~ 0*1")
    frame = pd.DataFrame(truth.simulate(200, seed=0))
    fit = ps.Model.from_syntax("a + b ~ lag(a) + lag(b)", frame).fit()
    A, Q = fit.eval("A"), fit.eval("Q")
    assert_allclose(fit.forecast(2).states_cov, [Q, A @ Q @ A.T + Q], atol=1e-8)
