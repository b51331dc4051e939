import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, growth_state_space, hunter, one_factor, with_holes
from pysem_tests.oracles.numeric import assert_derivatives

FRAME = with_holes(ps.datasets.load("demo_one_factor").iloc[:90])


def test_subjects_may_have_any_ids_unequal_lengths_and_interleaved_rows():
    who = np.random.default_rng(0).choice(3, 90, p=[0.6, 0.3, 0.1])
    want = sum(hunter(FRAME[who == k]).minus2ll() for k in range(3))
    for ids in ([5, -1, 2], ["b", "a", 3.5], [(1, 2), (0, 0), ("a",)]):
        assert_allclose(hunter(FRAME.assign(id=[ids[k] for k in who]), subject="id").minus2ll(), want, rtol=1e-13)


def test_one_subject_groups_are_one_kernel_call_and_equal_the_long_table():
    long = growth_state_space()
    groups = [long.update(ps.Data(rows), name=f"s{who}") for who, rows in ps.datasets.load("growth_long").groupby("id")]
    model = ps.Model("all", *groups)
    assert len(model._likelihood.terms) == 1
    got, want = model.fit(), long.fit()
    assert_allclose([got.minus2ll, got.bic, got.df], [want.minus2ll, want.bic, want.df], rtol=1e-12)
    assert_allclose(got.se(cov="sandwich"), want.se(cov="sandwich"), rtol=1e-6)
    assert_allclose(got.scores().smoothed, want.scores().smoothed, rtol=1e-7)
    assert got.scores().smoothed.index[7] == ("s2", 7)


def test_groups_of_one_structure_keep_their_own_values_and_unlabelled_cells():
    unlabelled = ps.Matrix("C", 0.6, shape=(5, 1), free=True)
    groups = [
        hunter(FRAME[30 * k : 30 * k + 30]).update(unlabelled, ps.Matrix("Q", q), name=f"g{k}")
        for k, q in enumerate((1, 1, 2))
    ]
    model = ps.Model("all", *groups)
    assert len(model._likelihood.terms) == 1 and len(model.start) == 21
    own = [group.minus2ll({"a": 0.1, "C[2,0]": value}) for group, value in zip(groups, (0.6, 0.2, 0.9), strict=True)]
    assert_allclose(model.minus2ll({"a": 0.1, "g1.C[2,0]": 0.2, "g2.C[2,0]": 0.9}), sum(own), rtol=1e-13)
    assert_allclose(model.fix(**{"g1.C[2,0]": 0.2}).minus2ll(), model.minus2ll({"g1.C[2,0]": 0.2}), rtol=1e-13)
    assert_derivatives(model.objective(), model.start.to_numpy(), 1e-4)


def test_groups_may_have_different_expectations_and_be_nested():
    series, sem = hunter(FRAME[:50]), one_factor(FRAME[50:])
    fit = ps.Model("all", ps.Model("inner", series), sem).fit()
    assert fit.n_params == 16 and fit.converged
    parts = (model.minus2ll(fit.params[model.start.index]) for model in (series, sem))
    assert_allclose(fit.minus2ll, sum(parts), rtol=1e-13)
    assert fit.scores().smoothed.loc["factor"].index.tolist() == list(range(50, 90))


def test_names_reach_across_groups_and_up_to_the_parent():
    base = hunter().update(ps.Matrix("A", 0.3, free=True), ps.Matrix("x0", "g1.A[0, 0]")).remove("Q")
    model = ps.Model("all", ps.Matrix("Q", 2), *(base.update(ps.Data(FRAME[k::2]), name=f"g{k + 1}") for k in (0, 1)))
    alone = [
        hunter(FRAME[k::2]).update(ps.Matrix("Q", 2), ps.Matrix("x0", 0.7)).minus2ll({"a": a})
        for k, a in ((0, 0.7), (1, 0.1))
    ]
    assert_allclose(model.minus2ll({"g1.A[0,0]": 0.7, "g2.A[0,0]": 0.1}), sum(alone), rtol=1e-13)


def test_each_group_has_its_own_default_start():
    base = hunter().remove("x0", "P0").fix(load1=1)
    groups = [
        base.update(ps.Matrix("A", a), ps.Data(FRAME[k::2].fillna(0)), name=f"g{k}") for k, a in enumerate((1.0, 0.5))
    ]
    assert_allclose(ps.Model("all", *groups).minus2ll(), sum(group.minus2ll() for group in groups), rtol=1e-13)


def test_errors_name_the_group():
    groups = hunter(FRAME).update(name="a"), hunter(FRAME.assign(x2=np.inf)).update(name="b")
    with pytest.raises(ps.DataError, match="row 0 in group 'b'"):
        ps.Model("all", *groups).fit()
    with pytest.raises(ps.DataError, match="observed in model 'b'"):
        ps.Model("all", groups[0], groups[1].update(ps.Data(FRAME[X[1:]]))).fit()
    with pytest.warns(ps.PysemWarning, match="keeps its own 'A'"):
        ps.Model("all", *groups).update(ps.Matrix("A", 0))
