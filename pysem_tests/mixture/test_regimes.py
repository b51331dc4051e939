"""Regimes with categorical items and with random effects, against Hamilton's filter written out."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pysem as ps
from pysem.mixture.sampling import relabelled
from pysem_tests.mixture.examples import episodes, regime_fit, regime_model


def forward(densities, up, down, first=None):
    """The likelihood of one series, from (n_row, 2) densities and the log odds of the two moves."""
    moves = np.array([expit([-up, up]), expit([down, -down])])
    chances = expit([down, up]) / expit([down, up]).sum() if first is None else first
    for row in np.nan_to_num(densities, nan=1):
        chances = chances * row @ moves
    return chances.sum()


def test_a_latent_transition_model_with_missing_answers():
    rng = np.random.default_rng(0)
    answers = np.where(rng.random((30, 3, 2)) < 0.15, np.nan, rng.random((30, 3, 2)) < 0.4)
    frame = pd.DataFrame(answers.reshape(90, 2), columns=["u", "v"]).assign(id=np.arange(90) // 3, t=np.arange(90) % 3)
    model = ps.Model.from_syntax(
        "u ~ a*1; v ~ b*1", frame, subject="id", time="t", families=dict.fromkeys("uv", "bernoulli")
    )
    p = {"a.r1": -1, "b.r1": -2, "a.r2": 1.5, "b.r2": 0.5, "to2.r1": -1, "to1.r2": -0.3, "start.r1": 0.8}
    densities = np.nanprod(expit((2 * answers[:, :, None] - 1) * np.array([[-1, -2], [1.5, 0.5]])), axis=3)
    expected = -2 * sum(np.log(forward(own, -1, -0.3, expit([0.8, -0.8]))) for own in densities)
    assert model.update(ps.Regimes(2, "means", initial="free")).minus2ll(p) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("random", [["transitions"], ["m.r1", "m.r2"]])
def test_transitions_and_means_that_vary_over_subjects(random):
    frame, p = episodes(4, 12), {"v": 1.0, "m.r1": 0.0, "m.r2": 3.0, "to2.r1": -2.0, "to1.r2": -1.0}
    labels = ["to2.r1", "to1.r2"] if random == ["transitions"] else random
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)

    def likelihood(y, i, j):
        own = p | {labels[0]: p[labels[0]] + 0.4 * nodes[i], labels[1]: p[labels[1]] + 0.3 * nodes[j]}
        densities = stats.norm.pdf(y[:, None], [own["m.r1"], own["m.r2"]])
        return weights[i] * weights[j] / (2 * np.pi) * forward(densities, own["to2.r1"], own["to1.r2"])

    series = frame.y.to_numpy().reshape(4, 12)
    expected = -2 * sum(np.log(sum(likelihood(y, *pair) for pair in product(range(15), repeat=2))) for y in series)
    model = regime_model(frame).update(ps.RandomEffects(random))
    assert model.minus2ll(p | {f"sd_{labels[0]}": 0.4, f"sd_{labels[1]}": 0.3}) == pytest.approx(expected, abs=5e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS):pysem.PysemWarning")
def test_labels_that_switch_are_put_back():
    fit = regime_fit()
    draws = fit.model.sample(chains=1, draws=100, warmup=100, seed=0, n_jobs=1, progress=False)._draws
    theta = draws.theta.copy()
    theta[:, ::3] = theta[:, ::3][..., [0, 2, 1, 4, 3]]
    with pytest.warns(ps.PysemWarning, match="swapped their labels in 34%"):
        found = relabelled(fit._bound, replace(draws, theta=theta), fit.params.to_numpy())
    assert_allclose(found.theta, draws.theta)
