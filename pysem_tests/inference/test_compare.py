import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import (
    X,
    autoregression,
    growth_ram,
    growth_state_space,
    hunter,
    local_level,
    noise,
    one_factor,
)

DEMO = ps.datasets.load("demo_one_factor")


def test_the_table_whichever_model_comes_first():
    large, small, other = hunter().fit(), hunter().fix(a=0).fit(), hunter().fix(a=0.1).update(name="tenth").fit()
    table = ps.compare(small, large, other)
    assert list(table) == ["n_params", "minus2ll", "df", "aic", "bic", "chi2", "chi2_df", "p"]
    assert table.index.tolist() == ["lag1", "lag1 (2)", "tenth"]
    assert_allclose(table[["aic", "bic"]].iloc[1], [large.aic, large.bic])
    assert_allclose(table.p.iloc[1], ps.compare(large, small).p.iloc[1])
    assert table.p.iloc[[0, 2]].isna().all()


@pytest.mark.parametrize(
    "other",
    [
        hunter(DEMO[:-1]),
        hunter(DEMO * 2),
        hunter(DEMO.sample(frac=1, random_state=0)),
        hunter(DEMO.assign(x1=DEMO.x1.to_numpy()[::-1])),
        one_factor().update(ps.Data.from_moments(DEMO.cov(), n=500, means=DEMO.mean())),
    ],
)
def test_different_data_are_refused(other):
    with pytest.raises(ps.SpecificationError, match="different data"):
        ps.compare(hunter().fit(), other.fit())


def test_the_same_data_in_another_arrangement_are_not():
    halves = ps.Model("halves", [one_factor(DEMO[k::2][X[::-1]], f"g{k}") for k in (0, 1)])
    assert_allclose(*ps.compare(one_factor().fit(), halves.fit()).minus2ll)
    with pytest.warns(ps.PysemWarning, match="different numbers of rows"):
        assert_allclose(*ps.compare(growth_ram().fit(), growth_state_space().fit()).bic)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([ps.Matrix("A", "a"), ps.Matrix("intercept", "m")], "sets aside 1 observations .* the other 0"),
        ([ps.Matrix("C", "c"), ps.Matrix("Q", 1)], "marginal"),
        ([ps.Matrix("C", 2)], "different scales"),
    ],
)
def test_incomparable_diffuse_starts_are_refused(parts, message):
    with pytest.raises(ps.SpecificationError, match=message):
        ps.compare(local_level().fit(), local_level().update(*parts).fit())


def test_a_smaller_model_that_fits_better_is_warned_of():
    with pytest.warns(ps.PysemWarning, match="smaller model 'lag1' fits better"):
        table = ps.compare(hunter().fix(a=0.9).fit(), hunter().fix(a=0.07, load1=0.4).fit())
    assert np.isnan(table.p.iloc[1])


@pytest.mark.filterwarnings("ignore:At a bound")
def test_a_boundary_is_warned_of():
    by_root = local_level().update(ps.Matrix("Q", "s ** 2"), ps.Parameter("s", 30))
    for large, small, name in (
        (local_level(), local_level().fix(q=0), "q"),
        (local_level(), local_level().update(ps.Matrix("Q", 0)), "q"),
        (by_root, by_root.fix(s=0), "s"),
        (by_root, by_root.update(ps.Matrix("Q", 0)).remove("s"), r"Q\[0,0\]"),
        (local_level(), local_level().update(ps.Constraint("q == 0")), "q"),
        (growth_ram(), growth_ram().fix(varS=0, covIS=0), "varS"),
    ):
        with pytest.warns(ps.PysemWarning, match=f"test of {name} is on a boundary"):
            ps.compare(large.fit(), small.fit())


@pytest.mark.slow
def test_the_bootstrap_p_halves_the_chi_square_p_on_a_boundary():
    parts = ps.Matrix("Lambda", [1, 1]), ps.Matrix("Psi", "v", lower=0), ps.Matrix("Theta", ["e", "e"], kind="diag")
    model = ps.Model(
        "m", *parts, ps.LISREL(["a", "b"]), ps.Data(noise(200, ["a", "b"]) + 0.3 * noise(200, seed=1).to_numpy())
    )
    row = ps.compare(model.fit(), model.fix(v=0).fit(), bootstrap=300, seed=0, progress=False).iloc[1]
    assert 0.1 < row.p < 0.8
    assert abs(row.p_bootstrap - row.p / 2) < 3 * np.sqrt(row.p / 2 / 300)


def test_only_fits_are_taken():
    with pytest.raises(ps.SpecificationError, match=r"model.fit\(\)"):
        ps.compare(autoregression(noise(9)))
