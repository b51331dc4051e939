"""The ten examples of Ruiz-Cardenas, Krainski and Rue (2010). Bayes/test_inla.py holds the figures of 7 and 8."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "inla_examples.py"))


EXAMPLES = [
    pytest.param(example, marks=[pytest.mark.slow] * example.__name__.endswith("_order_areas"))
    for example in SCRIPT["EXAMPLES"]
    if example is not SCRIPT["dynamic_regression"]  # which is held against its exact posterior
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


def states_given_sds(frame, sds):
    """Example 2 by dense algebra: the log likelihood, and the states' means and variances as (state, time)."""
    y, x = frame["y"].to_numpy(), frame.assign(one=1.0)[["one", "z1", "z2"]].to_numpy().T
    times = np.arange(len(y))
    walks = 100 + sds[:, None, None] ** 2 * np.minimum.outer(times, times)  # from a start that is all but diffuse
    cross = walks * x[:, None]  # of states and signals
    cov, s, move = (x[:, :, None] * cross).sum(axis=0), np.log(y + 0.5), np.inf
    while move > 1e-4:  # Newton's method for the signals' mode
        w = np.exp(s)
        root = linalg.cholesky(cov + np.diag(1 / w), lower=True)
        alpha = linalg.cho_solve((root, True), s + y / w - 1)
        s, move = cov @ alpha, np.abs(cov @ alpha - s).max()
    loglik = y @ s - np.exp(s).sum() - 0.5 * alpha @ s - np.log(np.diag(root) * np.sqrt(w)).sum()
    inverse = linalg.cho_solve((root, True), np.eye(len(y)))
    skew = 0.5 * (1 - np.diag(inverse) / w) / w  # half a signal's variance, which takes the mode to the mean
    return loglik, cross @ (alpha - inverse @ skew), np.einsum("kii->ki", walks) - (cross @ inverse * cross).sum(axis=2)


def states_as_a_mixture(frame):
    """Weights, means and variances on a grid of the three sds, which is finest near 0 and grows while there is mass.

    The sds have flat priors, as the default ones are over this range.
    """
    found, front, moves = {}, {(8, 8, 8)}, np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
    while front:
        for cell in front:
            u = 0.3 * (np.array(cell) + 0.5)
            loglik, *moments = states_given_sds(frame, 0.01 * np.sinh(u))
            found[cell] = loglik + np.log(np.cosh(u)).sum(), *moments
        floor = max(own[0] for own in found.values()) - 7
        around = (near for cell in front if found[cell][0] > floor for near in cell + moves)
        front = {tuple(cell) for cell in around if cell.min() >= 0} - found.keys()
    logs, means, variances = map(np.array, zip(*found.values(), strict=True))
    return special.softmax(logs), means, variances


def check_example_2(seed):
    """Hold the marginals against the posterior of the same data.

    Returns the share of the true states that they cover, and the largest relative error in a state's sds.

    One path's errors are so dependent that a state's own coverage may be anywhere from a half to all, so the truth
    cannot judge one series. The tolerances are for the composite design: where a variance may be 0, it moves a state's
    means by up to 0.07 sd and widens its sds by up to 9%. In two series of three, the sds agree to 1%.
    """
    posterior, truth = SCRIPT["dynamic_regression"](seed)
    table = posterior.marginals().swaplevel(axis=1)
    found = {part: table[part][["level", "z1_effect", "z2_effect"]].to_numpy().T for part in table.columns.levels[0]}
    weights, means, variances = states_as_a_mixture(SCRIPT["dynamic_regression_data"](seed)[0])
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))
    assert_allclose(np.sqrt((((found["mean"] - mean) / sd) ** 2).mean(axis=1)), 0, atol=0.15)
    sd_error = np.abs((found["sd"] / sd).mean(axis=1) - 1).max()
    assert sd_error < 0.15
    for part, level in (("lower", 0.025), ("upper", 0.975)):
        below = np.tensordot(weights, special.ndtr((found[part] - means) / np.sqrt(variances)), 1)
        assert below.mean() == pytest.approx(level, abs=0.01), part
    states = truth.to_numpy().T
    return ((found["lower"] < states) & (states < found["upper"])).mean(), sd_error


def test_example_2_has_the_posterior_of_dense_algebra():
    check_example_2(1)


@pytest.mark.slow
def test_example_2_holds_and_covers_over_many_series():
    shares, sd_errors = np.array([check_example_2(seed) for seed in range(1, 13)]).T
    assert shares.mean() > 0.95 - 4 * 0.05 / np.sqrt(len(shares))  # a series' share has an sd of up to 0.05
    assert (sd_errors < 0.01).sum() >= 2  # to ignore the variances' uncertainty costs some 4%


def test_example_6_has_the_reference_optimum():
    fit = SCRIPT["second_order_model"]().fit()
    assert_allclose(fit.params[["tau_error", "tau_level", "tau_slope"]], [29.519, 53.375, 49.368], rtol=1e-3)
    assert_allclose(fit.params[["phi_error", "phi_level", "phi_slope"]], [0.85544, 0.75361, 0.92043], atol=2e-4)
    assert fit.se()["tau_level"] / fit.params["tau_level"] == pytest.approx(0.5489, rel=0.01)
    assert -fit.minus2ll / 2 + 100 * np.log(2 * np.pi) == pytest.approx(
        -2139.05528, abs=1e-4
    )  # given the first two times
