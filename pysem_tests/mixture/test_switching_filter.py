"""The likelihood, probabilities and states of regimes, against every path taken one by one."""

import autograd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.tools.numdiff import approx_fprime

import pysem as ps
from pysem_tests.oracles.switching import Regime, enumerated, kim, long_run

LABELS = {
    "A": [["a11", "a12"], ["a21", "a22"]], "state_intercept": [["c1"], ["c2"]], "Q": [["q1", "q12"], ["q12", "q2"]],
    "C": [[1, 0], ["l1", 1], [0, "l2"]], "intercept": [[0], [0], ["d"]],
    "R": [["r1", 0, "r13"], [0, "r2", 0], ["r13", 0, "r3"]],
}  # fmt: skip
CENTRES = {"a11": 0.4, "a12": 0.2, "a21": -0.1, "a22": 0.3, "c1": 0, "c2": 0.5, "q1": 1, "q12": 0.2, "q2": 0.8}
CENTRES |= {"l1": 0.5, "l2": 1.2, "d": 0, "r1": 0.6, "r13": 0.1, "r2": 0.9, "r3": 0.7}
COLUMNS = ["u", "v", "w"]


def case(seed, k, lengths, continuous=False, memory=True):
    """Data, values by name, and the regimes. Every parameter differs among those."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(sum(lengths), 3)) * 1.5, columns=COLUMNS)
    frame = frame.mask(rng.random(frame.shape) < 0.2).assign(id=np.repeat(range(len(lengths)), lengths))
    frame["x"], steps = rng.normal(size=len(frame)), rng.uniform(0.2, 2, len(frame)) if continuous else 1.0
    frame["t"] = frame.assign(t=steps).groupby("id").t.cumsum()
    values, regimes = {}, []
    for j in range(k):
        own = {
            name: centre + rng.uniform(-0.15, 0.15) + rng.normal() * (name[0] in "cd")
            for name, centre in CENTRES.items()
        }
        own |= {name: own[name] - 1.0 * continuous for name in ("a11", "a22")}
        own |= {} if memory else dict.fromkeys(("a11", "a12", "a21", "a22"), 0.0)
        A, c, Q, C, d, R = (
            np.array([[own.get(x, x) for x in row] for row in cells], float) for cells in LABELS.values()
        )
        regimes.append(Regime(A, c[:, 0], Q, C, d[:, 0], R))
        values |= {f"{name}.r{j + 1}": value for name, value in own.items() if memory or name[0] != "a"}
    values |= {f"to{j + 1}.r{i + 1}": rng.normal(-1, 0.5) for i in range(k) for j in range(k) if i != j}
    return frame, values, regimes


def model_of(frame, k, continuous=False, memory=True, **options):
    parts = [ps.Matrix(name, cells if memory or name != "A" else np.zeros((2, 2))) for name, cells in LABELS.items()]
    expectation = (ps.ContinuousStateSpace if continuous and memory else ps.StateSpace)(COLUMNS)
    return ps.Model("m", parts, expectation, ps.Data(frame, subject="id", time="t"), ps.Regimes(k, "all", **options))


def logits(values, k, predictor=""):
    return np.array([[values.get(f"to{j + 1}{predictor}.r{i + 1}", 0.0) for j in range(k)] for i in range(k)])


def oracle(frame, values, regimes, continuous=False, memory=True):
    k, found = len(regimes), []
    for _, rows in frame.groupby("id"):
        tables = [logits(values, k) + x * logits(values, k, "_x") for x in rows.x]
        gaps, moves = np.diff(rows.t, prepend=0), [softmax(table, axis=1) for table in tables]
        first = long_run(moves[0])
        if continuous:
            rates = [np.exp(table) * (1 - np.eye(k)) for table in tables]
            moves = [scipy.linalg.expm((r - np.diag(r.sum(axis=1))) * gap) for r, gap in zip(rates, gaps, strict=True)]
            first = long_run(moves[0])
        if "start.r1" in values:
            first = softmax(
                [
                    values.get(f"start.r{j + 1}", 0) + rows.x.iloc[0] * values.get(f"start_x.r{j + 1}", 0)
                    for j in range(k)
                ]
            )
        found.append(
            enumerated(regimes, moves, first, rows[COLUMNS].to_numpy(), gaps if continuous and memory else None)
        )
    return found


def at(model, values):
    """A fit with no free parameter, whose results are those at these values."""
    return model.fix(**values).fit()


KINDS = [(2, False, True), (3, False, True), (2, True, True), (3, False, False), (2, True, False)]


@pytest.mark.parametrize(("k", "continuous", "memory"), KINDS)
@pytest.mark.parametrize("predictors", [False, True])
def test_short_series_equal_the_sum_over_all_paths(k, continuous, memory, predictors):
    frame, values, regimes = case(k + continuous, k, [7 - k, 1, 3], continuous, memory)
    options = {"predictors": ["x"], "initial": "free" if k == 3 else "stationary"} if predictors else {}
    model, rng = model_of(frame, k, continuous, memory, **options), np.random.default_rng(0)
    values |= {name: rng.normal(0, 0.5) for name in model.start.index if name not in values}
    expected = oracle(frame, values, regimes, continuous, memory)

    assert model.minus2ll(values) == pytest.approx(sum(own.minus2ll for own in expected), rel=1e-10)
    fit = at(model, values)
    assert_allclose(fit.class_probabilities(), np.vstack([own.probabilities for own in expected]), atol=1e-9)
    assert list(fit.most_likely() - 1) == [j for own in expected for j in own.path]
    scores = fit.scores()
    assert_allclose(scores.smoothed, np.vstack([own.means for own in expected]), atol=1e-8)
    assert_allclose(scores.smoothed_sd**2, np.vstack([own.variances for own in expected]), atol=1e-8)


def test_filtered_and_predicted_results_are_smoothed_ones_of_fewer_rows():
    frame, values, regimes = case(0, 2, [5])
    fit = at(model_of(frame, 2), values)
    scores = fit.scores()
    for t in range(5):
        rows = frame[: t + 1]
        blank = rows.assign(**{name: rows[name].mask(rows.index == t) for name in COLUMNS})
        for kind, known in (("filtered", rows), ("predicted", blank)):
            (expected,) = oracle(known, values, regimes)
            assert_allclose(fit.class_probabilities(kind).iloc[t], expected.probabilities[t], atol=1e-9)
            assert_allclose(getattr(scores, kind).iloc[t], expected.means[t], atol=1e-9)
            assert_allclose(getattr(scores, kind + "_sd").iloc[t] ** 2, expected.variances[t], atol=1e-9)


@pytest.mark.parametrize("memory", [True, False])
def test_a_forecast_mixes_the_paths_that_lie_ahead(memory):
    frame, values, regimes = case(1, 2, [7], memory=memory)
    frame.loc[3:, COLUMNS], frame.loc[2, COLUMNS] = np.nan, [0.3, -1.0, 2.0]
    (expected,) = oracle(frame, values, regimes, memory=memory)
    fit = at(model_of(frame[:3], 2, memory=memory, depth=8), values)
    found = fit.forecast(4)
    assert_allclose(found.states, expected.means[3:], atol=1e-9)
    assert_allclose(found.states_sd**2, expected.variances[3:], atol=1e-9)
    assert_allclose(fit.forecast(times=[7.0]).mean, found.mean[3:], atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_at_a_depth_of_one_it_is_kims_filter(seed):
    frame, values, regimes = case(seed, k := 2 + seed % 2, [40])
    expected = kim(regimes, softmax(logits(values, k), axis=1), frame[COLUMNS].to_numpy())
    assert model_of(frame, k, depth=1).minus2ll(values) == pytest.approx(expected, rel=1e-10)


def test_deeper_filters_close_in_on_the_exact_likelihood():
    frame, values, regimes = case(2, 2, [9])
    (expected,) = oracle(frame, values, regimes)
    errors = [abs(model_of(frame, 2, depth=depth).minus2ll(values) - expected.minus2ll) for depth in (1, 2, 3, 8)]
    assert errors[0] > errors[1] > errors[2] > 1e-12 > errors[3]


def test_a_skipped_occasion_is_a_step_of_the_chain():
    frame, values, regimes = case(3, 2, [9])
    frame.loc[1:6, COLUMNS] = np.nan
    (expected,) = oracle(frame, values, regimes)
    assert model_of(frame.drop(range(1, 7)), 2, depth=8).minus2ll(values) == pytest.approx(expected.minus2ll, rel=1e-10)


def assert_exact_gradient(model, values):
    theta, objective = pd.Series(values)[model.start.index].to_numpy(), model.objective()
    assert_allclose(
        autograd.grad(objective)(theta), approx_fprime(theta, objective, 1e-6, centered=True), rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize(("k", "continuous", "memory"), KINDS)
@pytest.mark.parametrize("depth", [1, 2])
def test_the_gradient_is_exact(k, continuous, memory, depth):
    frame, values, _ = case(depth, k, [12, 1, 6], continuous, memory)
    model = model_of(frame, k, continuous, memory, predictors=["x"], depth=depth)
    assert_exact_gradient(model, dict.fromkeys(model.start.index, 0.3) | values)


@pytest.mark.parametrize("start", ["diffuse", "given"])
def test_the_gradient_is_exact_from_other_starts(start):
    frame, values, _ = case(4, 2, [12, 1, 6])
    first = [ps.Matrix("x0", [["x1"], [0]]), ps.Matrix("P0", [["p1", 0.1], [0.1, 1]])] if start == "given" else []
    model = model_of(frame, 2, depth=2).update(first, ps.StateSpace(COLUMNS, initial=start))
    assert_exact_gradient(model, {name: 0.7 + 0.5 * name.endswith("2") for name in model.start.index} | values)


def test_a_diffuse_level_is_the_limit_of_a_vague_one():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"y": [np.nan, *(rng.normal(size=6).cumsum() + 20)]})
    parts = [ps.Matrix(name, cell) for name, cell in {"A": 1, "C": 1, "Q": "q", "R": "r"}.items()]
    model = ps.Model("level", parts, ps.StateSpace(["y"]), ps.Data(frame), ps.Regimes(2, ["q", "r"]))
    values = {"q.r1": 0.2, "q.r2": 2.0, "r.r1": 0.5, "r.r2": 1.0, "to2.r1": -1.0, "to1.r2": -0.5}
    one, moves, vague = np.ones((1, 1)), softmax(logits(values, 2), axis=1), 1e8
    regimes = [Regime(one, np.zeros(1), q * one, one, np.zeros(1), r * one) for q, r in ((0.2, 0.5), (2.0, 1.0))]
    expected = enumerated(
        regimes, [moves] * 7, long_run(moves), frame.to_numpy(), start=(np.full(1, 20.0), vague * one)
    )

    assert model.minus2ll(values) == pytest.approx(expected.minus2ll - np.log(2 * np.pi * vague), abs=1e-5)
    scores = at(model, values).scores()
    assert_allclose(scores.smoothed, expected.means, atol=1e-4)
    assert np.isinf(scores.predicted_sd.iloc[1, 0]) and np.isfinite(scores.predicted_sd.iloc[2, 0])


def test_simulated_series_have_the_moments_of_the_paths():
    frame, values, regimes = case(6, 2, [3])
    (expected,) = oracle(frame.assign(**dict.fromkeys(COLUMNS, np.nan)), values, regimes)
    drawn = model_of(frame, 2).simulate(3, subjects=20_000, params=values, seed=0, states=True).groupby("t")
    assert_allclose(drawn.regime.mean() - 1, expected.probabilities[:, 1], atol=0.015)
    assert_allclose(drawn[["state1", "state2"]].mean(), expected.means, atol=0.05)
    assert_allclose(drawn[["state1", "state2"]].var(), expected.variances, rtol=0.05)
