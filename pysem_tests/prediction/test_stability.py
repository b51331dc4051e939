"""Covariances stay right where the textbook recursions lose their digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pysem as ps
from pysem_tests.examples import noise
from pysem_tests.oracles.numeric import assert_derivatives


def trend(error, *parts):
    return ps.Model(
        "trend",
        ps.Matrix("A", [[1, 1], [0, 1]]),
        ps.Matrix("C", [[1, 0], [1, 0.5]]),
        ps.Matrix("Q", [0.5, 0.01], kind="diag"),
        ps.Matrix("R", [error, error], kind="diag"),
        ps.StateSpace(["y", "z"], origin="first"),
        *parts,
    )


@pytest.mark.parametrize("error", [1e-10, 1e-18])
def test_100000_steps_with_tiny_measurement_error(error):
    model = trend(error).update(ps.Matrix("A", [[0.9, 0.3], [-0.2, 0.8]]))
    scores = model.update(ps.Data(model.simulate(100_000, seed=1))).fit().scores()
    for cov in (scores.predicted_cov, scores.filtered_cov, scores.smoothed_cov):
        assert (cov == cov.mT).all() and np.linalg.eigvalsh(cov).min() > 0
    C = np.array([[1, 0], [1, 0.5]])
    assert_allclose(scores.smoothed_cov[::9999], [error * np.linalg.inv(C.T @ C)] * 11, rtol=1e-5)


@pytest.mark.parametrize("size", [1e7, 1e10])
def test_a_huge_initial_variance_comes_close_to_the_diffuse_start(size):
    frame = noise(20, ["y"], z=np.nan).cumsum()
    frame.loc[5:, "z"], frame.loc[1, "y"] = frame.y[5:] + np.sin(np.arange(15)), np.nan
    exact, rough = (trend(0.3, ps.Data(frame), *more).fit() for more in ([], [ps.Matrix("P0", size * np.eye(2))]))
    assert_allclose(rough.minus2ll - 2 * np.log(size), exact.minus2ll, atol=1e-4)
    assert_allclose(rough.scores().smoothed, exact.scores().smoothed, atol=1e-4)
    assert_allclose(rough.scores().smoothed_cov, exact.scores().smoothed_cov, atol=1e-4)


def test_states_that_are_known_exactly():
    frame = noise(30)
    parts = (
        ps.Matrix("A", [[0.5, 0.3], [1, 0]]),
        ps.Matrix("C", [[1, 0]]),
        ps.Matrix("Q", [1, 0], kind="diag"),
        ps.Matrix("R", 0),
    )
    scores = ps.Model("ar2", *parts, ps.StateSpace(["y"]), ps.Data(frame)).fit().scores()
    assert_allclose(scores.smoothed[1:], np.column_stack([frame.y[1:], frame.y[:-1]]), atol=1e-12)
    assert_allclose(scores.smoothed_sd[1:], 0, atol=1e-7)


def test_diffuse_regression_on_a_covariate_of_any_size():
    frame = noise(25, ["y", "x"])
    parts = (
        ps.Matrix("A", np.eye(2)),
        ps.Matrix("C", [[1, "data.x"]]),
        ps.Matrix("Q", np.zeros((2, 2))),
        ps.Matrix("R", 1),
    )
    want = np.polyfit(frame.x, frame.y, 1)[::-1]
    for scale in (1e-9, 1, 1e9):
        model = ps.Model("ols", *parts, ps.StateSpace(["y"]), ps.Data(frame.assign(x=frame.x * scale)))
        assert_allclose(model.fit().scores().filtered.iloc[-1] * [1, scale], want, rtol=1e-8)


def cycles(period, harmonics, n):
    """A random walk plus fixed harmonics, with its dense form: y = X delta + N(0, cov)."""
    angles, t = 2 * np.pi * np.arange(1, harmonics + 1) / period, np.arange(n)
    A = block_diag(1, *([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]] for w in angles))
    parts = ps.Matrix("A", A), ps.Matrix("C", [[1] + [1, 0] * harmonics]), ps.Matrix("R", 1, free=True, labels="r")
    Q = ps.Matrix("Q", [0.01] + [0] * 2 * harmonics, kind="diag", free=[True] + [False] * 2 * harmonics)
    X = np.column_stack([np.ones(n), *(wave(w * t) for w in angles for wave in (np.cos, np.sin))])
    frame = noise(n) + 0.1 * noise(n, seed=1).cumsum()
    return (
        ps.Model("cycles", *parts, Q, ps.StateSpace(["y"]), ps.Data(frame)),
        X,
        0.01 * np.minimum.outer(t, t) + np.eye(n),
        frame.y,
    )


@pytest.mark.parametrize(("period", "harmonics", "n"), [(28, 3, 90), (52, 2, 156), (365.25, 1, 730), (365.25, 3, 730)])
def test_diffuse_states_that_the_first_rows_barely_tell_apart(period, harmonics, n):
    model, X, cov, y = cycles(period, harmonics, n)

    def dense(rows):
        W = np.linalg.inv(cov[:rows, :rows])
        S, s = X[:rows].T @ W @ X[:rows], X[:rows].T @ W @ y[:rows]
        value = rows * np.log(2 * np.pi) - np.linalg.slogdet(W)[1] + np.linalg.slogdet(S)[1] + y[:rows] @ W @ y[:rows]
        return value - s @ np.linalg.solve(S, s), np.linalg.solve(S, s), np.linalg.inv(S)

    value, first, spread = dense(n)
    scores = model.fix(**model.start).fit().scores()
    assert_allclose(model.minus2ll(), value, rtol=1e-10)
    assert_allclose(scores.smoothed.iloc[0], first, atol=1e-8)
    assert_allclose(scores.smoothed_cov[0], spread, atol=1e-8)
    shorter = model.update(ps.Data(y[: n // 2].to_frame())).fix(**model.start).fit().scores()
    assert_allclose(scores.filtered.iloc[n // 2 - 1], shorter.smoothed.iloc[-1], atol=1e-7)
    assert_derivatives(model.objective(), model.start.to_numpy(), 2e-4)
    assert model.fit().converged
