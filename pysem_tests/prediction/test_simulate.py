import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import (
    X,
    autoregression,
    growth_ram,
    growth_state_space,
    hunter,
    local_level,
    noise,
    one_factor,
    with_holes,
)
from pysem_tests.random_models import SETTINGS, random_case, setting_id


def assert_moments(draws, mean, cov):
    """Within five Monte Carlo standard errors."""
    n, variances = len(draws), np.diag(cov)
    assert (np.abs(draws.mean(axis=0) - mean) < 5 * np.sqrt(variances / n) + 1e-9).all()
    assert (np.abs(np.cov(draws.T) - cov) < 5 * np.sqrt((np.outer(variances, variances) + cov**2) / n) + 1e-9).all()


@pytest.mark.parametrize("setting", [s for s in SETTINGS if "diffuse" not in s.get("initial", "")], ids=setting_id)
def test_states_and_observations_have_the_models_joint_moments(setting):
    case, n = random_case(0, **setting), 4000
    labels, rows, _, dense = case.series[0]
    data, design = case.model._tree.data, case.frame.loc[labels]
    many = design.iloc[np.tile(range(len(design)), n)].assign(id=np.repeat(range(n), len(design)))
    drawn = case.model.update(data._with_frame(many)).simulate(seed=1, states=True)
    states, p = [column for column in drawn if column.startswith("state")], len(case.observed)
    draws = np.hstack([drawn[columns].to_numpy().reshape(n, -1) for columns in (states, case.observed)])
    at = np.concatenate(
        [
            (rows[:, None] * dense.n + np.arange(dense.n)).ravel(),
            dense.n_rows * dense.n + (rows[:, None] * p + np.arange(p)).ravel(),
        ]
    )
    assert_moments(draws, dense.mean[at], dense.cov[np.ix_(at, at)])


def test_sem_moments():
    fit = growth_ram().fit()
    reach = "inv(eye(7) - A)"
    drawn = fit.simulate(20_000, seed=0, states=True)
    assert list(drawn) == [*X, "I", "S"]
    assert_moments(drawn.to_numpy(), fit.eval(f"{reach} @ M.T")[:, 0], fit.eval(f"{reach} @ S @ {reach}.T"))
    cov = np.array([[2, -1], [-1, 1.0]])
    normal = ps.Model("m", ps.Matrix("cov", cov), ps.Matrix("means", [[1, 2]]), ps.Normal(["a", "b"]))
    assert_moments(normal.simulate(20_000, seed=0).to_numpy(), [1, 2], cov)


def test_an_improper_solution_simulates_only_what_exists():
    model = one_factor().fix(**one_factor().fit().params).fix(resid5=-0.001)
    assert model.simulate(5, seed=0).shape == (5, 5)
    with pytest.raises(ps.EstimationError, match="'Theta'.*not a valid covariance"):
        model.simulate(5, states=True)


def test_by_default_it_is_shaped_like_the_data_and_a_seed_repeats_it():
    frame = (
        with_holes(ps.datasets.load("demo_one_factor")[:30])
        .assign(id=list("ab") * 15, note="x")
        .set_axis(range(100, 130))
    )
    model = hunter(frame, subject="id")
    drawn = model.simulate(seed=3)
    assert drawn.drop(columns=X).equals(frame.drop(columns=X)) and drawn.notna().all(axis=None)
    assert drawn.equals(model.simulate(seed=3)) and not drawn.equals(model.simulate(seed=4))
    assert model.simulate(seed=3, keep_missing=True).equals(drawn.where(frame.notna()))


@pytest.mark.parametrize(
    ("model", "arguments", "columns", "n_rows"),
    [
        (autoregression(None), {"n": 7}, ["y"], 7),
        (autoregression(None), {"n": 7, "subjects": 3}, ["id", "y"], 21),
        (autoregression(None), {"times": [1, 2, 50]}, ["time", "y"], 3),
        (autoregression(None, True), {"n": 4, "subjects": ["p", "q"]}, ["id", "time", "y"], 8),
        (autoregression(None, True), {"times": [[0, 0.5], [0.2, 1, 3]]}, ["id", "time", "y"], 5),
        (autoregression(None, True), {"times": np.ones((3, 2)).cumsum(axis=1), "subjects": 3}, ["id", "time", "y"], 6),
        (autoregression(None, True), {"times": {"p": pd.date_range("2024", periods=3)}}, ["id", "time", "y"], 3),
        (autoregression(noise(6, who=[1, 2] * 3), subject="who"), {"n": 9}, ["who", "y"], 18),
        (autoregression(noise(6, who=[1, 2] * 3), subject="who"), {"subjects": 5}, ["who", "y"], 15),
        (autoregression(noise(6, d=pd.date_range("2024", periods=6)), time="d", step="1D"), {"n": 9}, ["d", "y"], 9),
        (growth_state_space(), {"subjects": 3}, ["id", "time", "y"], 15),
        (growth_state_space(), {"subjects": 3, "times": [0, 0.5]}, ["id", "time", "y"], 6),
        (growth_state_space(), {"subjects": 3, "n": 7, "inputs": {"time": range(7)}}, ["id", "time", "y"], 21),
        (one_factor().update(ps.Data.from_moments(np.eye(5), n=40, means=np.zeros(5))), {}, X, 40),
        (ps.Model("all", hunter(), one_factor()), {"n": 4}, ["group", *X], 8),
    ],
)
def test_shapes(model, arguments, columns, n_rows):
    drawn = model.simulate(seed=0, **arguments)
    assert (list(drawn), len(drawn)) == (columns, n_rows) and drawn.notna().all(axis=None)


def test_inputs_and_a_design_with_no_outcomes():
    parts = ps.Matrix("D", 100), ps.Matrix("u", "data.dose")
    model = autoregression(None).update(*parts)
    for drawn in (
        model.simulate(3, subjects=2, inputs={"dose": [0, 1, 2]}),
        model.update(ps.Data(pd.DataFrame({"dose": [0, 1, 2] * 2}))).simulate(),
    ):
        assert_allclose(drawn.y, [0, 100, 200] * 2, atol=10)
    with pytest.raises(ps.DataError, match="need values of 'dose'"):
        model.simulate(3)
    with pytest.raises(ps.DataError, match="'dose' is missing in row 1"):
        model.simulate(3, inputs={"dose": [0, np.nan, 2]})


def test_a_diffuse_state_starts_where_the_data_put_it():
    fit = local_level().fit()
    for shape in ({}, {"n": 3}):
        assert_allclose(fit.simulate(states=True, **shape).level[0], fit.scores().smoothed.level[0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Pass `n` or `times`"),
        ({"n": 2.5}, "whole number"),
        ({"n": 2, "seed": "a"}, "seed"),
        ({"n": 2, "keep_missing": True}, "raw data"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(ps.SpecificationError, match=message):
        autoregression(None).simulate(**arguments)


def test_each_group_keeps_its_own_diffuse_level():
    groups = [local_level(noise(20) + level, "y").fix(q=0.01, r=1).update(name=f"g{level}") for level in (0, 100)]
    assert_allclose(ps.Model("all", groups).simulate(5, subjects=9, seed=0).groupby("group").y.mean(), [0, 100], atol=1)


def test_inputs_for_a_subjects_rows_go_by_time():
    model = autoregression(noise(4, id=[1, 2, 1, 2], t=[2, 1, 1, 2]), subject="id", time="t")
    model = model.update(ps.Matrix("D", 1), ps.Matrix("u", "data.dose"))
    with pytest.warns(ps.PysemWarning, match="each subject's occasions"):  # there are two subjects too
        assert model.simulate(inputs={"dose": [9, 0]}).dose.tolist() == [0, 9, 9, 0]
    assert model.simulate(2, inputs={"dose": [[1, 2], [3, 4]]}).dose.tolist() == [1, 2, 3, 4]
