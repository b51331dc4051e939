"""The smoother under a P0 that dwarfs the noise, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps

A, C, X0 = np.array([[1.0, 1.0, 0.0], [0.0, 0.9, 0.0], [0.1, 0.0, 0.5]]), np.array([[1.0, 0.0, 1.0]]), [1.0, 0.0, -1.0]


def exact(y, P0, Q, R, lead):
    """The means and variances of all states, from one joint covariance that is conditioned on each cell in turn."""
    rational, n = np.vectorize(Fraction, otypes=[object]), len(y)
    step, noise, loads = rational(A), rational(Q), rational(C)[0]
    mean, cov = rational(np.zeros((n, 3))), rational(np.zeros((n, 3, n, 3)))
    x, P = rational(X0), rational(P0)
    for t in range(n):
        if t or lead:
            x, P = step @ x, step @ P @ step.T + noise
        mean[t], cov[t, :, t] = x, P
        for s in range(t):
            cov[t, :, s] = step @ cov[t - 1, :, s]
            cov[s, :, t] = cov[t, :, s].T
    for t in np.flatnonzero(~np.isnan(y)):
        reach = cov[:, :, t] @ loads
        variance = loads @ reach[t] + Fraction(R)
        mean = mean + reach * (Fraction(y[t]) - loads @ mean[t]) / variance
        cov = cov - np.multiply.outer(reach, reach) / variance
    return mean.astype(float), np.diag(cov.reshape(3 * n, -1)).astype(float).reshape(n, 3)


def model(y, P0, Q, R, lead):
    return ps.Model(
        "vague", ps.Matrix("A", A), ps.Matrix("C", C), ps.Matrix("Q", Q), ps.Matrix("R", R), ps.Matrix("x0", X0),
        ps.Matrix("P0", P0), ps.StateSpace(["y"], origin=None if lead else "first"), ps.Data(pd.DataFrame({"y": y})),
    )  # fmt: skip


@pytest.mark.filterwarnings("ignore:.*so large for the noise")
@pytest.mark.parametrize("lead", [False, True])
@pytest.mark.parametrize(("size", "R"), [(1e2, 1e-2), (1e6, 1e-4), (1e7, 1e-8)])
def test_smoothed_states_are_exact(size, R, lead):
    y = np.random.default_rng(0).normal(size=7).cumsum() * np.sqrt(R)
    y[2] = np.nan
    parts = y, np.diag([size, size, R]), np.diag([0, 0.1 * R, R]), R, lead
    scores, (mean, variance) = model(*parts).fit().scores(), exact(*parts)
    assert_allclose(scores.smoothed_sd, np.sqrt(variance), rtol=1e-6)
    assert_allclose(scores.smoothed, mean, atol=1e-5 * np.sqrt(R))


def test_rounding_in_the_likelihood_is_warned_of_only_where_it_shows():
    y = np.random.default_rng(0).normal(size=20).cumsum() * 1e-4
    assert np.isfinite(model(y, 1e2 * np.eye(3), 1e-8 * np.eye(3), 1e-8, True).minus2ll())
    with pytest.warns(ps.PysemWarning, match="'P0'.*so large for the noise.*diffuse"):
        model(y, 1e9 * np.eye(3), 1e-8 * np.eye(3), 1e-8, True).minus2ll()
