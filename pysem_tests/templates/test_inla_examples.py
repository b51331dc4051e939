"""The ten examples of Ruiz-Cardenas, Krainski and Rue (2010). Bayes/test_inla.py holds the figures of 7 and 8."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "inla_examples.py"))


EXAMPLES = [
    pytest.param(example, marks=[pytest.mark.slow] * example.__name__.endswith("_order_areas"))
    for example in SCRIPT["EXAMPLES"]
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.__name__)
def test_an_example_finds_its_states(example):
    posterior, truth = example()
    if truth is None:  # real data, which the model should predict about as well as it claims
        pit = posterior.pit().iloc[:, 0].dropna()
        assert 0.02 < ((pit < 0.05) | (pit > 0.95)).mean() < 0.16
        return
    found = posterior.marginals()
    for name in truth:
        own = found[name if name in found else f"{name}_effect"]
        assert ((own["lower"] < truth[name]) & (truth[name] < own["upper"])).mean() > 0.75
        assert (own["mean"] - truth[name]).std() < 1.5 * own["sd"].mean()


@pytest.mark.slow
def test_intervals_cover_over_many_series():
    """One path's errors are so dependent that its own coverage may be anywhere from a half to all."""
    shares = []
    for seed in range(1, 19):
        posterior, truth = SCRIPT["dynamic_regression"](seed)
        for name, own in zip(
            truth, map(posterior.marginals().__getitem__, ["level", "z1_effect", "z2_effect"]), strict=True
        ):
            shares.append(truth[name].between(own["lower"], own["upper"]).mean())
    assert 0.91 < sum(shares) / len(shares) < 0.98


def test_example_6_has_the_reference_optimum():
    fit = SCRIPT["second_order_model"]().fit()
    assert_allclose(fit.params[["tau_error", "tau_level", "tau_slope"]], [29.519, 53.375, 49.368], rtol=1e-3)
    assert_allclose(fit.params[["phi_error", "phi_level", "phi_slope"]], [0.85544, 0.75361, 0.92043], atol=2e-4)
    assert fit.se()["tau_level"] / fit.params["tau_level"] == pytest.approx(0.5489, rel=0.01)
    assert -fit.minus2ll / 2 + 100 * np.log(2 * np.pi) == pytest.approx(
        -2139.05528, abs=1e-4
    )  # given the first two times
