"""Every shortcut against the plain path: one recursion for each series, under a complex step in each direction."""

import threading
from dataclasses import replace

import autograd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysem as ps
from pysem.graph import program
from pysem.kernels.gaussian import prediction_error
from pysem.kernels.kalman import chunks, sweep
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.information import error_slopes
from pysem.kernels.kalman.likelihood import filter_minus2ll
from pysem.kernels.kalman.passes import Panel, run_filter, run_reverse
from pysem.kernels.kalman.reuse import plan_of
from pysem.kernels.sem import precision
from pysem.kernels.sem.patterns import patterns_minus2ll
from pysem.models.linear.patterns import from_rows
from pysem.models.sem import ram
from pysem.models.statespace import kalman as state_space
from pysem.optimize.problem import ConstrainedProblem
from pysem.runtime import jit, threads
from pysem_tests.random_models import SETTINGS, covariance, random_case, setting_id


def panel_and_system(seed, lengths, n=3, p=2, diffuse=(), missing=0.0, slices=1, sparse=False):
    """Some series share a history up to a point, and the matrices change at a few rows."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(slices, n, n)) * (np.eye(n, k=-1) + np.eye(n, k=n - 1) if sparse else 1.0)
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    Q, R = np.array([covariance(rng, n) for _ in range(slices)]), np.eye(p) * rng.uniform(0.3, 1, (slices, p, 1))
    c, C, d, x0 = (rng.normal(size=shape) for shape in ((40, n, 1), (slices, p, n), (2, p, 1), (3, n, 1)))
    system = System(A, c, Q, C, d, R, x0, np.array([covariance(rng, n) for _ in range(2)]))
    starts = np.cumsum([0, *lengths])
    y = np.where(rng.random((starts[-1], p)) < missing, np.nan, rng.normal(size=(starts[-1], p)))
    index = (np.cumsum(rng.random((len(y), 6)) < 0.003, axis=0) % slices).astype(np.int64)
    index[:, 1], index[:, 4] = rng.integers(40, size=len(y)), rng.integers(2, size=len(y))
    index[starts[:-1], 0] = -1
    series = np.column_stack([starts[:-1], starts[1:], np.arange(len(lengths)) % 3, np.arange(len(lengths)) // 3 % 2])
    return Panel(y, index, series, np.array(diffuse, np.int64)), system


def plainly(panel, system):
    """-2LL less constants, its gradient, and the tape."""
    system = System(*jit.alike(*system))
    tape, bars = run_filter(panel, system), System(*map(np.zeros_like, system))
    run_reverse(panel, system, tape, bars)
    cells = tape.forced[tape.forced >= 0]
    tape.v.flat[cells], tape.f.flat[cells] = 0.0, 1.0
    return prediction_error(tape.v, tape.f).sum() + np.log(tape.f_inf).sum(), bars, tape


def close(got, want):
    assert_allclose(got, want, rtol=1e-9, atol=1e-10 * np.abs(want).max())


def check(panel, system, count=9):
    rng, loss = np.random.default_rng(0), filter_minus2ll(panel)
    tangents = [rng.normal(size=(count, *stack.shape)) for stack in system]
    value, vjp = loss.rule(panel, system, True)
    expected, bars, _ = plainly(panel, system)
    assert_allclose(value - panel.n_cells * np.log(2 * np.pi), expected, rtol=1e-12)
    for got, want in zip(vjp(1.0), bars, strict=True):
        close(got, want)
    hvps, G = loss.hessian_products(system, tangents), error_slopes(panel, system, tangents, False)
    for at in (0, count - 1):
        _, bars, tape = plainly(panel, [a + 1e-30j * t[at] for a, t in zip(system, tangents, strict=True)])
        for hvp, bar in zip(hvps, bars, strict=True):
            close(hvp[..., 0], bar.real)
            close(hvp[..., 1 + at], bar.imag * 1e30)
        f, v = tape.f, tape.v
        close(G[at] @ G[at], ((f.imag / f.real) ** 2 + 2 * v.imag**2 / f.real).sum() * 1e60)


def share_reused(panel, system):
    return (run_filter(panel, system, plan_of(panel.y, panel.index, panel.series)).reuse.back[:-1] > 0).mean()


@pytest.mark.parametrize("diffuse", [(), (0, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_series_with_one_history_share_covariances(seed, diffuse):
    lengths = np.random.default_rng(seed).integers(1, 15, 40)
    panel, system = panel_and_system(seed, lengths, diffuse=diffuse, missing=0.03, slices=1 + seed)
    assert share_reused(panel, system) > 0.15
    check(panel, system)


@pytest.mark.parametrize("diffuse", [(), (1,)])
@pytest.mark.parametrize("seed", range(3))
def test_the_steady_state_is_entered_and_left(seed, diffuse):
    panel, system = panel_and_system(seed, [300, 500, 200], diffuse=diffuse, missing=0.002, slices=1 + seed)
    assert share_reused(replace(panel, series=panel.series[1:2]), system) > 0.05
    check(panel, system)


def test_a_covariance_that_stands_still_is_not_steady_while_its_derivatives_grow():
    panel, system = panel_and_system(0, [200], n=1, p=1)
    system = system._replace(A=np.ones((1, 1, 1)), Q=0 * system.Q, P0=0 * system.P0)
    assert share_reused(panel, system) == 0
    check(panel, system)


def test_an_exactly_observed_autoregression_settles_with_its_derivatives():
    panel, system = panel_and_system(0, [200], n=4, p=1)
    A, first = np.vstack([[0.4, 0.2, -0.1, 0.1], np.eye(3, 4)]), np.eye(4)[:1]
    system = system._replace(A=A[None], Q=(first.T @ first)[None], C=first[None], R=0 * system.R)
    assert share_reused(panel, system) > 0.85
    check(panel, system)


@pytest.mark.parametrize(("diffuse", "missing"), [((), 0.0), ((), 0.2), ((0, 1), 0.1)])
def test_checkpoints_change_nothing(monkeypatch, diffuse, missing):
    monkeypatch.setattr(chunks, "_LONGEST", 8000)
    panel, system = panel_and_system(1, [20, 700, 30, 450], diffuse=diffuse, missing=missing, slices=20)
    assert sorted(map(len, sweep.Stacks(system).chains(panel))) == [1, 1, 5, 8]
    check(panel, system)


def test_a_diffuse_phase_may_outlast_a_segment(monkeypatch):
    monkeypatch.setattr(chunks, "_LONGEST", 8000)
    panel, system = panel_and_system(1, [20, 700], diffuse=(0,))
    panel.y[20:200] = np.nan
    check(panel, system._replace(A=np.diag([1.0, 0.5, 0.2])[None]))


def test_no_density_in_a_later_segment_is_reported(monkeypatch):
    monkeypatch.setattr(chunks, "_LONGEST", 8000)
    panel, system = panel_and_system(1, [700], slices=2)
    panel.index[:, 5], system.R[1] = np.arange(700) == 400, -100 * np.eye(2)
    assert filter_minus2ll(panel).rule(panel, system, True)[0] == np.inf


@pytest.mark.slow  # three more compilations
@pytest.mark.parametrize("sparse", [False, True])
def test_many_states_in_all_derivatives(sparse):
    check(*panel_and_system(2, [60, 40, 9, 9], n=14, p=3, diffuse=(0,), missing=0.01, slices=2, sparse=sparse))


@pytest.mark.parametrize("sparse", [False, True])
def test_blas_and_sparse_products_equal_plain_loops(monkeypatch, sparse):
    panel, system = panel_and_system(2, [60, 40], n=14, p=3, missing=0.1, slices=2, sparse=sparse)
    value, bars, _ = plainly(panel, system)
    monkeypatch.setattr(jit, "WIDE", 100)
    expected, expected_bars, _ = plainly(panel, system)
    for got, want in zip([value, *bars], [expected, *expected_bars], strict=True):
        close(got, want)


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    panel, system = panel_and_system(3, [50] * 290, missing=0.1, slices=30)
    tangents, loss, names, results = [np.ones((2, *stack.shape)) for stack in system], filter_minus2ll(panel), set(), []
    monkeypatch.setattr(sweep, "run_filter", lambda *a: names.add(threading.current_thread().name) or run_filter(*a))
    for count in "123":
        monkeypatch.setenv("PYSEM_NUM_THREADS", count)
        value, vjp = loss.rule(panel, system, True)
        parts = [
            value,
            *vjp(1.0),
            *loss.hessian_products(system, tangents),
            error_slopes(panel, system, tangents, False),
        ]
        results.append(b"".join(np.asarray(part).tobytes() for part in parts))
    assert results[0] == results[1] == results[2]
    assert len(names) > 2
    close(value - panel.n_cells * np.log(2 * np.pi), plainly(panel, system)[0])


def test_threads_give_way_to_other_parallel_work(monkeypatch):
    from joblib import Parallel, cpu_count, delayed

    for name in ("PYSEM_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    assert Parallel(2, backend="threading")(delayed(threads.n_threads)() for _ in range(2)) == [1, 1]
    assert Parallel(2)(delayed(threads.n_threads)() for _ in range(2)) == [max(cpu_count() // 2, 1)] * 2
    monkeypatch.setenv("PYSEM_NUM_THREADS", "5")
    with threads.one_thread():
        assert threads.n_threads() == 1
    assert threads.n_threads() == 5
    monkeypatch.setenv("PYSEM_NUM_THREADS", "many")
    with pytest.raises(ps.SpecificationError, match="PYSEM_NUM_THREADS"):
        threads.n_threads()


@pytest.mark.filterwarnings("ignore:The result depends on the order")
@pytest.mark.parametrize(
    "room", [None, (program, "_MOST", 1), (state_space, "_CHUNK", 1)], ids=["all", "one", "chunks"]
)
@pytest.mark.parametrize("setting", SETTINGS, ids=setting_id)
def test_many_directions_at_once_equal_one_at_a_time(monkeypatch, setting, room):
    if room:
        monkeypatch.setattr(*room)
    model = random_case(6, **setting).model
    likelihood, x = model._likelihood, model.start.to_numpy()
    assert len(likelihood.summands()) == (3 if room and state_space in room else 1)
    point = ConstrainedProblem(likelihood).evaluate(x)
    close(np.append(point.value, point.gradient), np.append(*autograd.value_and_grad(model.objective())(x)))
    close(ConstrainedProblem(likelihood).hessian(x), autograd.hessian(model.objective())(x))
    G = likelihood.terms[0].information_by_complex_steps(x, np.eye(len(x)))
    close(likelihood.information(x), G.T @ G)


def test_many_directions_in_groups_of_a_structural_model():
    frame = ps.datasets.load("demo_one_factor").assign(school=lambda own: own.index % 2)
    frame = frame.assign(x2=frame.x2.mask(frame.index % 5 == 0), x5=frame.x5.mask(frame.index % 7 == 0))
    model = ps.Model.from_syntax("f =~ x1 + x2 + x3; g =~ x4 + x5; g ~ f", frame, group="school")
    likelihood, x = model._likelihood, model.start.to_numpy()
    close(ConstrainedProblem(likelihood).hessian(x), autograd.hessian(model.objective())(x))
    root = likelihood.terms[0].information_root
    G = np.hstack([root(x, direction[None]) for direction in np.eye(len(x))])
    close(likelihood.information(x), G.T @ G)


def test_a_sample_of_rows_stands_for_all_unless_it_misses_a_parameter():
    rng, size = np.random.default_rng(0), 60_000
    frame = pd.DataFrame({"id": np.arange(size) // 50, "y": rng.normal(size=size), "rare": np.arange(size) == 7})
    parts = [ps.Matrix(name, 0.5, free=name in "AQ") for name in "ACQR"]
    model = ps.Model("m", *parts, ps.StateSpace(["y"]), ps.Data(frame.astype({"rare": float}), subject="id"))
    x = model.start.to_numpy()
    rough, whole = model._likelihood.metric(x), model._likelihood.information(x)
    assert_allclose(np.diag(rough), np.diag(whole), rtol=0.1)
    assert not (rough == whole).any()
    model = model.update(ps.Matrix("D", 0.5, free=True), ps.Matrix("u", ["data.rare"]))
    x = model.start.to_numpy()
    close(model._likelihood.metric(x), model._likelihood.information(x))


@pytest.mark.parametrize("proper", [True, False])
def test_the_precision_matrix_equals_a_factorisation_for_each_pattern(proper):
    rng, (n, p) = np.random.default_rng(0), (300, 30)
    y = np.where(rng.random((n, p)) < 0.1 * (np.arange(n) % 3 > 0)[:, None], np.nan, rng.normal(size=(n, p)))
    y[:, 1] = np.where(np.isnan(y[:, 0]), y[:, 1], np.nan)  # the first two columns are never seen together
    patterns = from_rows(y, np.arange(n) % 2, np.arange(n) % 4, compress=True)[0]
    arrays = [np.array([covariance(rng, p) + np.eye(p) for _ in range(2)]), rng.normal(size=(4, p, 1))]
    arrays[0][:, [0, 1], [1, 0]] += 0 if proper else 50
    tangents = [rng.normal(size=(9, *array.shape)) for array in arrays]
    quick, plain = precision.precision_minus2ll(patterns), patterns_minus2ll(patterns)
    assert precision.repays(patterns) and quick.rule is not plain.rule
    assert (precision._inverse(arrays[0]) is not None) == proper
    for own in (arrays, [a + 1e-30j * t[0] for a, t in zip(arrays, tangents, strict=True)]):
        (a, pull_a), (b, pull_b) = (loss.rule(patterns, own, True) for loss in (quick, plain))
        for got, want in zip([a, *pull_a(1.0)], [b, *pull_b(1.0)], strict=True):
            close(np.real(got), np.real(want))
            close(np.imag(got), np.imag(want))
    for got, want in zip(
        quick.hessian_products(arrays, tangents), plain.hessian_products(arrays, tangents), strict=True
    ):
        close(got, want)


@pytest.mark.parametrize("means", [True, False])
def test_a_ram_model_of_low_rank_equals_the_whole_inverse(monkeypatch, means):
    def found():
        rng, columns = np.random.default_rng(0), [f"x{j}" for j in range(24)]
        frame = pd.DataFrame(rng.normal(size=(80, 24)), columns=columns)
        paths = [ps.Path("f", columns[:12], values=0.5), ps.Path("g", columns[10:22], values=0.4)]
        paths += [ps.Path(["x23", "f"], "g", values=0.3), ps.Path("x0", "x22", values=0.2, free=False)]
        paths += [ps.Path([*columns, "f", "g"], arrows=2, values=1), ps.Path("x3", "g", arrows=2, values=0.1)]
        paths += [ps.Path("one", [*columns[1:], "f"], values=0.3)] * means
        model = ps.Model.from_paths("m", *paths, ps.Data(frame), observed=columns, latent=["f", "g"])
        problem, x = ConstrainedProblem(model._likelihood), model.start.to_numpy()
        return model._likelihood.terms[0].program.size, *problem.evaluate(x)[1:3], problem.hessian(x)

    size, *quick = found()
    monkeypatch.setattr(ram, "_MANY", 100)
    whole, *plain = found()
    assert size < whole
    for got, want in zip(quick, plain, strict=True):
        close(got, want)
