"""The filter against the dense joint density, and its derivatives against differences."""

import autograd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysem.graph import program
from pysem_tests.oracles.numeric import jacobian
from pysem_tests.random_models import SETTINGS, random_case, setting_id

pytestmark = [
    pytest.mark.parametrize("setting", SETTINGS, ids=setting_id),
    pytest.mark.filterwarnings("ignore:The result depends on the order"),  # tied rows have different inputs here
]


@pytest.mark.parametrize("seed", range(3))
def test_likelihood_equals_the_dense_density(setting, seed):
    case = random_case(seed, **setting)
    marginal = "diffuse" in setting.get("initial", "")  # every loading is free
    assert_allclose(case.model.minus2ll(), case.minus2ll(marginal), rtol=1e-9)


def test_durbin_koopman_likelihood_when_nothing_scales_the_diffuse_states(setting):
    case = random_case(3, **setting)
    start = case.model.start
    fixed = case.model.fix(**start[start.index.str.contains("A0|C0|slope")])
    assert_allclose(fixed.minus2ll(), case.minus2ll(marginal=False), rtol=1e-9)


def test_derivatives_equal_differences(setting):
    model = random_case(4, **setting).model
    f, x = model.objective(), model.start.to_numpy()
    step = 1e-5 if setting.get("errors") == "singular" else 2e-4
    gradient, hessian = autograd.grad(f)(x), autograd.hessian(f)(x)
    assert_allclose(gradient, jacobian(f, x, step), rtol=1e-6, atol=1e-7 * np.abs(gradient).max())
    assert_allclose(hessian, jacobian(autograd.grad(f), x, step), rtol=1e-6, atol=1e-8 * np.abs(hessian).max())


def test_replayed_steps_equal_traced_ones(setting, monkeypatch):
    def derivatives():
        model = random_case(5, **setting).model
        f, x = model.objective(), model.start.to_numpy()
        assert type(model._likelihood.terms[0].minus2ll).__name__ == expected
        return autograd.grad(f)(x), autograd.hessian(f)(x), model._likelihood.information(x)

    expected = "Primitive"
    replayed = derivatives()
    monkeypatch.setattr(program, "replayable", lambda steps: False)
    expected = "function"
    for got, want in zip(replayed, derivatives(), strict=True):
        assert_allclose(got, want, rtol=1e-8, atol=1e-10 * np.abs(want).max())
