"""Editing models, and what is refused before any kernel runs."""

import pickle

import autograd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.kernels.kalman import passes as kalman
from pysem.kernels.sem import patterns
from pysem_tests.examples import X, growth_ram, hunter, one_factor


def test_update_remove_and_fix_leave_the_original_alone():
    model = hunter()
    before = model.minus2ll()
    assert model.update(ps.Matrix("A", 0.0), name="lag0").name == "lag0"
    assert model.update(ps.Matrix("A", 0.1)).minus2ll() == model.fix(a=0.1).minus2ll() == model.minus2ll({"a": 0.1})
    assert model.fix(a=0).fix(a=0.1).minus2ll() == model.minus2ll({"a": 0.1})
    assert model.update(ps.Algebra("Q", "2 * P0")).minus2ll() == model.update(ps.Matrix("Q", 2)).minus2ll()
    assert "stationary" in model.remove("x0", "P0").fit().summary()
    assert "a" in model.fix(a=0).update(ps.Matrix("A", "a")).start
    assert model.minus2ll() == before
    with pytest.raises(AttributeError):
        model.name = "other"


def test_fix_reaches_unlabelled_cells_parameters_and_expressions():
    model = hunter().update(
        ps.Matrix("C", 0.6, shape=(5, 1), free=True), ps.Parameter("z", 0.2), ps.Matrix("A", "tanh(z)"),
        ps.Matrix("x0", "m"), ps.Parameter("m", 1.0), ps.Matrix("P0", "1 + m ** 2"),
    )  # fmt: skip
    values = {"C[2,0]": 0.4, "z": 0.5, "m": -1.0}
    fixed = model.fix(**values)
    assert not set(values) & set(fixed.start.index)
    assert_allclose(fixed.minus2ll(), model.minus2ll(values), rtol=1e-14)


def test_objective_is_ordered_as_start():
    model = hunter()
    fit, f = model.fit(), model.objective()
    assert f(list(model.start)) == model.minus2ll()
    assert np.abs(autograd.grad(f)(fit.params.to_numpy())).max() < 1e-4
    assert_allclose(
        2 * np.linalg.inv(autograd.hessian(f)(fit.params.to_numpy())), fit.cov_params(), rtol=1e-4, atol=1e-10
    )


def test_an_infeasible_point_has_no_value_and_no_gradient():
    model = hunter()
    theta = model.start.mask(model.start.index == "resid2", -5.0)
    assert model.objective()(theta) == np.inf
    assert np.isnan(autograd.grad(model.objective())(theta.to_numpy())).all()
    with pytest.warns(ps.PysemWarning, match="variance of 'x2' in row 0"):
        assert model.minus2ll(theta) == np.inf


def test_models_and_fits_can_be_sent_to_workers():
    fit = hunter().fit()
    copy = pickle.loads(pickle.dumps(fit))  # noqa: S301
    assert copy.summary() == fit.summary()
    assert copy.scores().smoothed.equals(fit.scores().smoothed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: m.update(ps.Matrix("C", 0.6, shape=(4, 1))),
            r"'C' in model 'lag1' has shape \(4, 1\), but needs \(5, 1\)",
        ),
        (lambda m: m.update(ps.Matrix("R", ps.datasets.load("growth")[X[::-1]].cov())), "same order"),
        (lambda m: m.update(ps.Matrix("C", 1, rows=X[::-1])), "same order"),
        (lambda m: m.remove("Q").update(ps.Matrix("q", 1)), "named 'Q'.*Did you mean 'q'"),
        (lambda m: m.remove("Q").update(ps.Matrix("x0", "Q")), "named 'Q'"),
        (lambda m: m.update(ps.StateSpace(X, B="b")), "named 'b'"),
        (lambda m: m.update(ps.Matrix("B", 1)), "no 'u'"),
        (lambda m: m.update(ps.Matrix("x0", 0.5, free=True, labels="a")), r"0.3 in A\[0,0\] but 0.5 in x0\[0,0\]"),
        (lambda m: m.update(ps.Matrix("x0", 0.3, labels="a")), r"free in A\[0,0\] but fixed in x0\[0,0\]"),
        (lambda m: m.update(ps.Matrix("A", "a", lower=0), ps.Matrix("x0", "a", lower=1)), "lower bound 0.*but 1"),
        (lambda m: m.update(ps.Matrix("A", "a", lower=1), ps.Matrix("x0", "a", upper=0)), "conflicting bounds"),
        (lambda m: m.update(ps.Parameter("lod1", 1)), "not used.*Did you mean 'load1'"),
        (lambda m: m.update(ps.Matrix("Q", "exp(z)")), "Unknown name 'z'"),
        (lambda m: m.update(ps.Matrix("Q", "2 * C")), r"a cell needs \(1, 1\)"),
        (lambda m: m.update(ps.Matrix("Q", 1, labels="P0[1,1]")), "does not copy"),
        (lambda m: m.update(ps.Matrix("R", np.eye(5), free=True)), "not symmetric"),
        (lambda m: m.update(ps.Matrix("a", [1, 2]), ps.Algebra("z", "a")), "could be the matrix or the parameter"),
        (lambda m: m.remove("P0"), "'x0' in model 'lag1' would be ignored"),
        (lambda m: m.remove("P0").update(ps.StateSpace(X, initial="given")), "no 'P0'"),
        (lambda m: m.update(ps.StateSpace(X, initial=["given"] * 2)), "2 entries"),
        (lambda m: m.update(ps.StateSpace(X, initial="difuse")), "Did you mean 'diffuse'"),
        (lambda m: m.update(ps.StateSpace(["x1", "x1"])), "twice"),
        (lambda m: m.remove("x0").fix(a=1).update(ps.StateSpace(X, initial="stationary")), "unit root"),
        (lambda m: m.remove("c"), "Did you mean 'C'"),
        (lambda m: m.fix(load=1), "Did you mean 'load"),
        (lambda m: m.fix(a="0"), "finite number"),
        (lambda m: m.update(ps.datasets.load("nile")), r"ps.Data\(frame\)"),
        (lambda m: m.update(ps.Matrix("A"), ps.Algebra("A", "Q")), "two parts named 'A'"),
        (lambda m: ps.Model("both", m, m), "two parts named 'lag1'"),
        (lambda m: ps.Model("m", m["A"]), "no expectation"),
        (lambda m: ps.Model("m", m["A"], m["C"], m["Q"], m["R"], ps.StateSpace(X)), "no data"),
        (lambda m: growth_ram().update(ps.Matrix("M", np.zeros(7))), r"\(7, 1\), but needs \(1, 7\)"),
        (lambda m: growth_ram().update(ps.RAM(X[::-1])), "same order"),
        (lambda m: one_factor().update(ps.Matrix("Psi", np.eye(2))), r"needs \(1, 1\)"),
    ],
)
def test_bad_models_are_refused_before_any_kernel_runs(change, message, monkeypatch):
    monkeypatch.delattr(kalman, "filter_fwd")
    monkeypatch.delattr(patterns, "patterns_fwd_rev")
    with pytest.raises(ps.SpecificationError, match=message):
        change(hunter()).fit()


def test_unknown_parameter_values():
    with pytest.raises(ps.SpecificationError, match="Did you mean 'resid1'"):
        hunter().minus2ll({"Resid1": 1})


@pytest.mark.parametrize(("name", "meant"), [("p0", "P0"), ("X0", "x0"), ("intercepts", "intercept")])
def test_a_near_miss_of_an_optional_matrix_is_warned_of(name, meant):
    with pytest.warns(ps.PysemWarning, match=f"'{name}'.*not used.*{meant}") as caught:
        hunter().remove("x0", "P0").update(ps.Matrix(name, 1)).minus2ll()
    assert caught[0].filename == __file__


def test_an_optional_matrix_passed_as_none_is_not_used():
    shifted = hunter().update(ps.Matrix("intercept", 1, shape=(5, 1)))
    assert shifted.update(ps.StateSpace(X, intercept=None)).minus2ll() == hunter().minus2ll() != shifted.minus2ll()
