"""The regression form of the diffuse start against the recursive one, where both are accurate."""

from dataclasses import replace

import autograd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pysem.models.statespace import kalman as state_space
from pysem_tests.random_models import SETTINGS, random_case, setting_id


@pytest.mark.parametrize("setting", [s for s in SETTINGS if "diffuse" in s.get("initial", "")], ids=setting_id)
def test_both_forms_agree(setting, monkeypatch):
    def results(delicate):
        monkeypatch.setattr(state_space, "with_delicate_series", lambda panel, _: replace(panel, delicate=delicate))
        model = random_case(6, **setting).model
        f, x = model.objective(), model.start.to_numpy()
        return f(x), autograd.grad(f)(x), autograd.hessian(f)(x)

    for got, want in zip(results(np.array([True, False, True])), results(None), strict=True):
        assert_allclose(got, want, rtol=1e-7, atol=1e-9 * np.abs(want).max())
