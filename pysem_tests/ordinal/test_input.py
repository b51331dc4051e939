"""Ordered columns as users have them, what is refused, and the results beside the estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

TEXT = "f =~ a + b + c + d"


def survey(n=600, cuts=(-1.2, -0.2, 0.9), seed=0):
    rng = np.random.default_rng(seed)
    f = rng.normal(size=(n, 1))
    table = pd.DataFrame(1 + np.digitize(f * [1, 0.8, 1.2, 0.9] + rng.normal(size=(n, 4)), cuts), columns=list("abcd"))
    return table.assign(g=np.arange(n) % 2, x=f[:, 0] + rng.normal(size=n), true=f[:, 0])


def fitted(table, text=TEXT, **options):
    return ps.Model.from_syntax(text, table, **{"ordered": list("abcd")} | options).fit()


def test_any_coding_of_the_categories_is_one_fit():
    table, words = survey(), ["never", "rarely", "often", "always"]
    worded = table.assign(**{c: pd.Categorical.from_codes(table[c] - 1, words, ordered=True) for c in "abcd"})
    fits = [fitted(worded, ordered=()), fitted(table.assign(a=table["a"] ** 2 / 10)), fitted(table, ordered=True)]
    for fit in [*fits, fitted(table, TEXT + "; a + b + c + d | t1", ordered=())]:
        assert_allclose(fit.params[fits[0].params.index], fits[0].params, atol=1e-6)


def test_whole_weights_are_repeated_rows_and_clusters_undo_repeats():
    table = survey().assign(w=lambda t: 1 + t["g"] + (t["a"] > 2))
    assert_allclose(
        fitted(ps.Data(table, weights="w")).params, fitted(table.loc[table.index.repeat(table["w"])]).params, atol=0.01
    )
    with pytest.warns(ps.PysemWarning, match="one value for each subject"):
        twice = fitted(pd.concat([table, table]).reset_index(), subject="index")
    assert_allclose(twice.se(), fitted(table).se(), rtol=5e-3)


REFUSED = {
    "'a' is empty in group '1'": (
        lambda t: t.assign(a=t["a"].mask((t["g"] == 1) & (t["a"] == 4), 3)),
        TEXT,
        {"group": "g"},
    ),
    "'a' has 600 different values": (lambda t: t.assign(a=t["x"]), TEXT, {}),
    "scale of 'b' is not identified": (None, TEXT + "; b ~~ b", {"parameterization": "theta"}),
    "scale of 'c' is not identified": (None, TEXT + "; c ~*~ c", {}),
    "location of 'b' is not identified": (None, TEXT + "; b ~ 1", {}),
    "residual variance of b is no parameter": (None, TEXT + "; b ~~ 1*b", {}),
    "only 3 thresholds": (None, TEXT + "; a | t4", {}),
    "named t1, t2": (None, TEXT + "; a | first", {}),
    "x is not an `ordered` column": (None, TEXT + " + x; x ~*~ x", {}),
    "'e', which is no column": (None, TEXT, {"ordered": ["e"]}),
    "has a family too": (None, TEXT, {"families": {"a": "poisson"}}),
    "have no order": (lambda t: t.assign(a=pd.Categorical(t["a"].map(str) + "x")), TEXT, {}),
    "conditions on 'x'.*x ~~ x": (lambda t: t.assign(x=t["x"].mask(t.index < 3)), TEXT + "; f ~ x", {}),
    "predict some categories of 'a' perfectly": (lambda t: t.assign(x=t["a"] > 2), TEXT + "; f ~ x", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    change, text, options = REFUSED[message]
    with pytest.raises(ps.PysemError, match=message):
        fitted(change(survey()) if change else survey(), text, **options)


def test_an_empty_cell_is_named():
    table = survey(cuts=[0.0]).assign(b=lambda t: t["b"].mask(t["a"] == 1, 1))
    with pytest.warns(ps.PysemWarning) as caught:
        fit = fitted(table)
    assert "empty cell for 'a' and 'b'" in str(caught[0].message) and "empty cell" in str(fit.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "mlm"}, "ordered columns"),
        ({"approximation": "laplace"}, "no Laplace"),
        ({"approximation": "eq"}, "ep"),
    ],
)
def test_options_that_do_not_apply(options, message):
    with pytest.raises(ps.SpecificationError, match=message):
        ps.Model.from_syntax(TEXT, survey(), ordered=True).fit(**options)


@pytest.mark.parametrize("estimator", ["wlsmv", "pml", "ml"])
def test_a_fit_saves_simulates_and_scores(estimator, tmp_path):
    table = survey()
    fit = ps.Model.from_syntax(TEXT + "; f ~ x", table, ordered=True).fit(estimator=estimator)
    for data in (True, False):
        fit.save(path := tmp_path / f"{data}.pysem", data=data)
        assert str(ps.load(path).summary()) == str(fit.summary())
    assert_allclose(ps.load(path, data=table).scores().smoothed["f"], fit.scores().smoothed["f"])
    assert_allclose(fit.scores(table[:3]).smoothed["f"], fit.scores().smoothed["f"][:3], atol=1e-4)
    assert np.corrcoef(fit.scores().smoothed["f"], table["true"])[0, 1] > 0.85
    drawn = pd.concat([fit.simulate(seed=seed) for seed in range(10)])
    assert_allclose(drawn["c"].value_counts(normalize=True).sort_index(), np.bincount(table["c"])[1:] / 600, atol=0.03)
    assert_allclose(fit.bootstrap(20, seed=0, progress=False).se().mean(), fit.se().mean(), rtol=0.25)


def test_omega_is_that_of_the_sum_of_the_answers():
    fit = fitted(survey(cuts=(0.5, 1.5)))
    drawn = fit.simulate(200_000, seed=0, states=True)
    total = drawn[list("abcd")].sum(axis=1)
    explained = total.groupby(pd.qcut(drawn["f"], 200), observed=True).transform("mean")
    assert_allclose(fit.omega()["estimate"], explained.var() / total.var(), atol=0.005)


def test_invariance():
    table = survey(2000).assign(d=lambda t: t["d"].mask((t["g"] == 1) & (t.index % 3 == 0), (t["d"] + 1).clip(upper=4)))
    found = ps.measurement_invariance(TEXT, table, group="g", ordered=True).table
    assert found["df"].tolist() == [4, 11, 14, 18] and found["p"]["scalar"] < 1e-3
    with pytest.warns(ps.PysemWarning, match="no metric step"):
        assert ps.measurement_invariance(TEXT, survey(cuts=[0]), group="g", ordered=True).table["df"].tolist() == [
            4,
            6,
            10,
        ]


def test_exploratory_factors_are_the_same_in_delta_and_theta():
    other = survey(seed=1)
    table = survey().assign(e=other["a"], h=other["b"], i=other["c"], j=other["d"])
    text = 'efa("k")*f1 + efa("k")*f2 =~ a + b + c + d + e + h + i + j'
    first, second = (
        fitted(table, text, ordered=True, parameterization=way).standardized().set_index("path")
        for way in ("delta", "theta")
    )
    assert_allclose(first.loc[second.index, ["std", "std_se"]], second[["std", "std_se"]], atol=2e-4)


def test_a_heywood_case_does_not_only_advise_a_bound_on_what_is_no_parameter():
    latent = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), [[1, 0.7, 0.7], [0.7, 1, 0.3], [0.7, 0.3, 1]], 900
    )
    with pytest.warns(ps.PysemWarning, match="Negative variance: a~~a.*ordered column's is no parameter"):
        fitted(pd.DataFrame(np.digitize(latent, [-0.5, 0.5]), columns=list("abc")), "f =~ a + b + c", ordered=True)
