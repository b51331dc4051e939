"""A constrained model against the same model reparameterised."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import X, hunter, one_factor


def equal_reliabilities():
    constrained = hunter().update(ps.Constraint("load1 ** 2 / resid1 == load2 ** 2 / resid2", name="equal"))
    R = ps.Matrix("R", ["resid1", "resid1 * load2 ** 2 / load1 ** 2", "resid3", "resid4", "resid5"], kind="diag")
    return constrained.fit(), hunter().update(R).fit()


def test_a_nonlinear_equality():
    got, want = equal_reliabilities()
    assert (got.n_params, got.df, got.converged) == (11, want.df, True)
    assert_allclose([got.minus2ll, got.aic, got.bic], [want.minus2ll, want.aic, want.bic], rtol=1e-10)
    assert_allclose(got.se("diag(R)"), want.se("diag(R)"), rtol=1e-5)
    assert_allclose(got.se(cov="sandwich")[want.params.index], want.se(cov="sandwich"), rtol=1e-5)
    assert_allclose(*(fit.confint("R[1, 1]", "load1").iloc[:, :3] for fit in (got, want)), rtol=1e-5)
    assert ps.compare(hunter().fit(), got).chi2_df.iloc[1] == 1
    assert got.model.remove("equal").fit().df == want.df - 1


def test_modification_indices_on_a_constraint_surface():
    got, want = (fit.modification_indices().set_index(["matrix", "row", "col"]).mi for fit in equal_reliabilities())
    assert_allclose(got[want.index], want, rtol=1e-3, atol=1e-6)


def test_an_inequality_binds_only_when_it_must():
    assert_allclose(hunter().update(ps.Constraint("a ** 2 <= 0.25")).fit().se(), hunter().fit().se(), rtol=1e-5)
    with pytest.warns(ps.PysemWarning, match="rest on the inequality"):
        fit = hunter().update(ps.Constraint("lyapunov(A, Q) >= 4 / 3")).fit()
    assert fit.converged and fit.df == 2489
    assert_allclose(fit.minus2ll, hunter().fix(a=0.5).fit().minus2ll, rtol=1e-10)
    assert_allclose(fit.confint("a").lower, 0.5, rtol=1e-6)
    assert np.isnan(fit.se().a)


def test_repeated_cells_count_once():
    parts = (
        ps.Matrix("cov", np.eye(3), kind="symm", free=True),
        ps.Normal(X[:3]),
        ps.Data(ps.datasets.load("demo_one_factor")),
    )
    fit = ps.Model("m", *parts, ps.Constraint("cov2cor(cov) == eye(3)"), ps.Constraint("2 * cov[0, 1] == 0")).fit()
    want = ps.Model("m", *parts).update(ps.Matrix("cov", [1, 1, 1], kind="diag", free=True)).fit()
    assert (fit.df, fit.minus2ll) == (want.df, pytest.approx(want.minus2ll))


def test_a_constraint_across_groups_and_on_a_parameter_of_its_own():
    frame = ps.datasets.load("demo_one_factor")
    groups = [hunter(frame[k::2]).update(ps.Matrix("A", 0.1 * k, free=True), name=f"g{k}") for k in (0, 1)]
    fit = ps.Model("all", *groups, ps.Parameter("z"), ps.Constraint("vstack(g0.A, g1.A) == tanh(z)")).fit()
    want = ps.Model("all", *(group.update(ps.Matrix("A", "a")) for group in groups)).fit()
    assert (fit.df, fit.minus2ll) == (want.df, pytest.approx(want.minus2ll))
    assert_allclose(fit.se("tanh(z)"), want.se("a"), rtol=1e-5)


@pytest.mark.parametrize(
    ("texts", "error", "message"),
    [
        (["load1 < 1"], ps.SpecificationError, "exactly one of"),
        (["0 <= load1 <= 1"], ps.SpecificationError, "exactly one comparison"),
        (["load1 = 1"], ps.SpecificationError, "=="),
        (["Psi == 2"], ps.SpecificationError, "no free parameter can change"),
        (["load1 == data.x1"], ps.SpecificationError, "depends on the data"),
        (["load1 == 1", "load1 == 2"], ps.EstimationError, "contradicts"),
    ],
)
def test_bad_constraints(texts, error, message):
    with pytest.raises(error, match=message):
        one_factor().update(*map(ps.Constraint, texts)).fit()


def test_a_constraint_that_cannot_be_met():
    with pytest.warns(ps.PysemWarning) as caught:
        fit = hunter().update(ps.Parameter("a", upper=0.5), ps.Constraint("a >= 0.7")).fit()
    assert not fit.converged and "'a >= 0.7' could not be met" in str(caught[0].message)
