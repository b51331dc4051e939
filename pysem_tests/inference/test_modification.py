"""Modification indices against the score statistic of the model with that one cell freed."""

import numpy as np
from numpy.testing import assert_allclose

import pysem as ps
from pysem_tests.examples import growth_ram, hunter, local_level, noise, one_factor, skewed_with_holes
from pysem_tests.oracles.numeric import jacobian


def score_test(freed, values, step=1e-4):
    """g' inv(H) g / 2, and Newton's step in the parameter `new`, from values of -2LL alone."""
    f, x = freed.objective(), np.array([values[name] for name in freed.start.index])
    scale = np.maximum(np.abs(x), 0.1)
    g, H = (
        jacobian(lambda z: f(z * scale), x / scale, step),
        jacobian(lambda z: jacobian(lambda w: f(w * scale), z, step), x / scale, 10 * step),
    )
    move = -np.linalg.solve(H, g)
    return -g @ move / 2, (move * scale)[freed.start.index.get_loc("new")]


def find(table, matrix, row, col, model=None):
    rows = table[
        (table.matrix == matrix) & (table.row == row) & (table.col == col) & (table.model == (model or table.model))
    ]
    assert len(rows) == 1
    return rows.iloc[0]


def test_an_off_diagonal_of_a_diagonal_covariance():
    fit = hunter().fit()
    table, R = fit.modification_indices(), np.diag([f"resid{i}" for i in range(1, 6)]).astype(object)
    R[R == ""], R[3, 1], R[1, 3] = 0, "new", "new"
    want = score_test(hunter().update(ps.Matrix("R", R, kind="symm")), {**fit.params, "new": 0})
    assert_allclose(find(table, "R", 3, 1)[["mi", "epc"]].to_numpy(float), want, rtol=1e-3)
    assert len(table) == 13 and table.mi.dropna().is_monotonic_decreasing


def test_an_equality_by_label():
    fit = growth_ram().fit()
    S = growth_ram()["S"].labels.copy()
    S[2, 2], S[np.equal(S, None)] = "new", 0
    want = score_test(growth_ram().update(ps.Matrix("S", S, kind="symm")), {**fit.params, "new": fit.params.resid})
    row = find(fit.modification_indices(), "S", 2, 2)
    assert (row["name"], row.kind) == ("resid", "equality")
    assert_allclose(row.mi, want[0], rtol=1e-3)


def test_cells_of_one_group_and_equalities_across_groups():
    groups = [one_factor(rows, f"g{g}") for g, rows in skewed_with_holes().groupby("g")]
    fit = ps.Model("all", groups).fit()
    table = fit.modification_indices()
    for part, value, cell in (
        (ps.Matrix("Psi", "new"), 1, ("Psi", 0, 0)),
        (ps.Matrix("nu", ["nu1", "new", "nu3", "nu4", "nu5"]), fit.params.nu2, ("nu", 1, 0)),
    ):
        want = score_test(ps.Model("all", groups[0], groups[1].update(part)), {**fit.params, "new": value})
        assert_allclose(find(table, *cell, "g1").mi, want[0], rtol=2e-3)


def test_a_cell_that_would_not_be_identified_is_marked():
    row = find(one_factor().fit().modification_indices(), "Psi", 0, 0)
    assert np.isnan(row.mi) and row.note == "not identified"


def test_a_cell_that_would_reveal_a_diffuse_state_sooner():
    walks = noise(40, ["y", "z"], 3).cumsum() + noise(40, ["y", "z"], 4) + [0, 30]
    parts = (
        ps.Matrix("A", np.eye(2)),
        ps.Matrix("Q", ["q1", "q2"], kind="diag"),
        ps.Matrix("R", np.eye(2)),
        ps.StateSpace(["y", "z"]),
    )
    model = local_level(walks).update(*parts, ps.Matrix("C", np.eye(2)))
    fit = model.fit()
    freed = model.update(ps.Matrix("C", [[1, "new"], [0, 1]]))
    want = score_test(freed, {**fit.params, "new": 0}, 1e-2)
    assert_allclose(find(fit.modification_indices(), "C", 0, 1).mi, want[0], rtol=1e-2)
