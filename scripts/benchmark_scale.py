"""The benchmark's measures of pysem against itself: gradients, threads, long data, and the first fit."""

import os
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmark_openmx import builder
from timing import HERE, in_new_process, in_turn, kernels, output_of, table, times

import pysem as ps
from pysem.autodiff.primitive import value_and_gradient
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import run_filter
from pysem.runtime.jit import alike
from pysem.runtime.threads import in_order


def _gradient_row(n: int) -> list[Any]:
    rng, row = np.random.default_rng(n), [str(n)]
    columns = [f"y{j}" for j in range(max(2, n // 2))]
    for A, missing in (
        (rng.normal(size=(n, n)) * 0.6 / np.sqrt(n), 0.1),
        (0.8 * np.eye(n, k=-1), 0.1),
        (0.5 * np.eye(n), 0),
    ):
        frame = pd.DataFrame(rng.normal(size=(max(500, 40_000 // n**2), len(columns))), columns=columns)
        parts = [ps.Matrix("A", A, free=A != 0), ps.Matrix("C", rng.normal(size=(len(columns), n)), free=True)]
        parts += [
            ps.Matrix(name, np.eye(size), kind="diag", free=name != "P0")
            for name, size in (("Q", n), ("P0", n), ("R", len(columns)))
        ]
        model = ps.Model("m", parts, ps.StateSpace(columns), ps.Data(frame.mask(rng.random(frame.shape) < missing)))
        (function,), theta = model._likelihood.summands(), model.start.to_numpy()
        value, both = in_turn(
            [lambda f=function, x=theta: f(x), lambda f=function, x=theta: value_and_gradient(f, x)], 21
        )
        row.append(both / value)
    return row


def gradients(_: Path) -> str:
    with kernels(False):
        return table(["states", "dense A", "sparse A", "no cell missing"], map(_gradient_row, (2, 6, 20, 60)))


def threads(folder: Path) -> str:
    build = builder(folder, "panel")
    (function,), theta = build()._likelihood.summands(), build().start.to_numpy()
    (term,) = build()._likelihood.terms
    system = System(*alike(*term.program(theta)))

    def speed_up(job: Any) -> float:
        def on(count: int) -> Any:
            return lambda: (os.environ.update(PYSEM_NUM_THREADS=str(count)), job())

        one, two = in_turn([on(1), on(2)], 41, clock=time.perf_counter)
        del os.environ["PYSEM_NUM_THREADS"]
        return one / two

    with kernels(False):
        gradient, fit = speed_up(lambda: value_and_gradient(function, theta)), speed_up(lambda: build().fit().se())
        most = speed_up(lambda: list(in_order(lambda _: run_filter(term.panel, system), range(8))))
    return (
        f"In wall time on the panel, two threads speed up a gradient {gradient:.2f} times, and the whole fit {fit:.2f} "
        f"times.\nFilter passes that are wholly apart gain {most:.2f} times, which is all that these two cores allow."
    )


def long_fit(rows: int, subjects: int, continuous: bool) -> list[float]:
    """CPU seconds, and the process's peak memory in MB, before the fit and after."""
    rng, n = np.random.default_rng(0), 2 if continuous else 3
    columns = [f"y{j}" for j in range(3 * n)]
    dynamics, pattern = 0.5 * np.eye(n) + 0.1 * np.eye(n, k=1) - continuous * np.eye(n), np.eye(n).repeat(3, axis=0)

    def model(A: np.ndarray, loading: float, error: float) -> ps.Model:
        parts = [ps.Matrix("A", A, free=True), ps.Matrix("C", loading * pattern, free=pattern > 0)]
        parts += [ps.Matrix("Q", np.eye(n)), ps.Matrix("R", error * np.eye(3 * n), kind="diag", free=True)]
        return ps.Model("long", parts, (ps.ContinuousStateSpace if continuous else ps.StateSpace)(columns))

    def drawn(count: int, length: int) -> pd.DataFrame:
        when = rng.uniform(0.5, 1.5, (count, length)).cumsum(axis=1) if continuous else np.arange(length)
        frame = model(dynamics, 0.8, 0.5).simulate(subjects=count, times=when, seed=rng)
        return frame.assign(**{c: frame[c].mask(rng.random(len(frame)) < 0.1) for c in columns})

    def fit(frame: pd.DataFrame) -> None:
        data = ps.Data(frame, subject="id", time="time")
        result = model((0.3 - continuous) * np.eye(n), 0.6, 0.3).update(data).fit()
        assert result.converged and result.se().notna().all()

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    with kernels(False), warnings.catch_warnings(action="ignore"):
        fit(drawn(5, 100))
        idle, frame = peak(), drawn(subjects, rows // subjects)
        return [*times(lambda: fit(frame), 1), idle, peak()]


def long_data(_: Path) -> str:
    def row(continuous: bool, apart: bool) -> list[str]:
        calls = [f"long_fit({rows}, {rows // 100 if apart else 1}, {continuous})" for rows in (10**4, 10**5, 10**6)]
        found = [in_new_process("benchmark_scale", call) for call in calls]
        name = ("continuous" if continuous else "discrete") + (", 100 rows a subject" if apart else ", one series")
        return [name, *(f"{spent:.2f} s, {memory:,.0f} MB" for spent, _, memory in found)]

    rows = (row(continuous, apart) for continuous in (False, True) for apart in (True, False))
    return table(["time", "10,000 rows", "100,000 rows", "1,000,000 rows"], rows)


def start_up(_: Path) -> str:
    def row(name: str, code: str) -> list[Any]:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", f"import pysem as ps; ps.Model.from_syntax({code}).fit().summary()"]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            return [name, *times(lambda: output_of(*command, env=environment, cwd=HERE), 2, time.perf_counter)]

    diary = "ps.datasets.load('diary'), subject='id', time='day', step='1D'"
    texts = {
        "SEM": "f =~ cheerful + relaxed + content",
        "discrete time": "stress ~ lag(stress)",
        "continuous time": "d(stress) ~ stress",
    }
    rows = (row(name, f"{text!r}, {diary}") for name, text in texts.items())
    return table(["model", "after installing (s)", "later (s)"], rows)
