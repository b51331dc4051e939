"""The benchmark's comparisons with statsmodels, lavaan and semopy, on simulated data and on real series."""

import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import HERE, agreement, in_turn, kernels, output_of, table, times

import pysem as ps
from pysem.templates import dynamic_factor, structural, varma

HEADER = ["model", "peer", "pysem", "peer", "ratio", "optimum"]
PATIENCE = 120  # seconds, after which a peer is stopped


def _series() -> Iterator[tuple[str, Any, Any]]:
    """A name, and how each package builds the model."""
    rng, columns = np.random.default_rng(0), [f"y{j}" for j in range(6)]
    factors = np.zeros((500, 2))
    for t in range(1, 500):
        factors[t] = [[0.7, 0.1], [-0.2, 0.4]] @ factors[t - 1] + rng.normal(size=2)
    for k in (1, 2):
        loadings = [[1.0, 0.8, 0.9, 0.3, 0.5, 0.4], [0.0, 0.2, -0.3, 0.9, 0.8, 1.0]][:k]
        frame = pd.DataFrame(factors[:, :k] @ loadings + 0.7 * rng.normal(size=(500, 6)), columns=columns)
        yield (
            f"dynamic factor, {k} of 6 columns, 500 rows",
            lambda frame=frame, k=k: dynamic_factor(ps.Data(frame), columns, factors=k, means=False),
            lambda frame=frame, k=k: sm.tsa.DynamicFactor(frame, k_factors=k, factor_order=1),
        )
    long = pd.DataFrame({"y": sm.tsa.arma_generate_sample([1, -0.9, 0.3], [1, 0.4], 5000, distrvs=rng.standard_normal)})
    for frame in (long[:200], long):
        yield (
            f"ARMA(2, 1), {len(frame):,} rows",
            lambda frame=frame: varma(ps.Data(frame), ["y"], ar=2, ma=1, means=False),
            lambda frame=frame: sm.tsa.SARIMAX(frame, order=(2, 0, 1)),
        )
    nile, gas = (ps.datasets.load(name).iloc[:, -1:].set_axis(["y"], axis=1) * 1.0 for name in ("nile", "uk_gas"))
    vans = np.log(ps.datasets.load("van_drivers")[["killed"]]).set_axis(["y"], axis=1)
    for name, frame, period in (("Nile", nile, None), ("UK gas", np.log(gas), 4), ("van drivers", vans, 12)):
        yield (
            f"{name}: level" + (f", slope, seasonal of {period}" if period else ""),
            lambda frame=frame, period=period: structural(ps.Data(frame), "y", slope=bool(period), seasonal=period),
            lambda frame=frame, period=period: sm.tsa.UnobservedComponents(
                frame, "lltrend" if period else "llevel", seasonal=period, use_exact_diffuse=True
            ),
        )


def _against_statsmodels(name: str, ours: Any, theirs: Any) -> list[Any]:
    def peer() -> Any:
        result = theirs().fit(disp=False, maxiter=1000)
        return result, result.bse

    with kernels(False):
        a, b = in_turn([lambda: ours().fit().se(), peer], 5)
    optimum = agreement(name, ours().fit().minus2ll, -2 * peer()[0].llf)
    return [name, "statsmodels", 1e3 * a, 1e3 * b, b / a, optimum]


def _cfa(missing: float) -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    factors = rng.normal(size=(5000, 6)) + 0.6 * rng.normal(size=(5000, 1))
    y = factors.repeat(10, axis=1) * rng.uniform(0.6, 1.2, 60) + rng.normal(size=(5000, 60))
    frame = pd.DataFrame(y, columns=[f"x{j}" for j in range(60)]).mask(rng.random(y.shape) < missing)
    return "\n".join(f"f{k} =~ " + " + ".join(frame.columns[10 * k : 10 * k + 10]) for k in range(6)), frame


def semopy_fit(folder: str) -> list[float]:
    """CPU seconds, -2LL at its estimates, and pysem's seconds in the same process."""
    import semopy

    text, frame = Path(folder, "model.txt").read_text(), pd.read_csv(Path(folder, "data.csv"))
    centred, complete, found = frame - frame.mean(), frame.notna().all(axis=None), []

    def job() -> None:
        model = semopy.Model(text)
        model.fit(centred, obj="MLW" if complete else "FIML")
        found[:] = model, model.inspect()

    jobs = [job, lambda: ps.Model.from_syntax(text, frame).fit().se()]
    spent, ours = in_turn(jobs, 15) if complete else (times(job, 1)[0], in_turn(jobs[1:], 3)[0])
    cov, total = pd.DataFrame(found[0].calc_sigma()[0], *[found[0].vars["observed"]] * 2), 0.0
    for _, row in centred.iterrows():
        own = cov.loc[(row := row.dropna()).index, row.index].to_numpy()
        total += np.linalg.slogdet(2 * np.pi * own)[1] + row @ np.linalg.solve(own, row)
    return [spent, total, ours]


def _against_sem(missing: float) -> Iterator[list[Any]]:
    (text, frame), name = _cfa(missing), f"CFA, 60 columns, 5,000 rows, {missing:.0%} missing"
    (ours,) = in_turn([lambda: ps.Model.from_syntax(text, frame).fit().se()], 3)
    value = ps.Model.from_syntax(text, frame).fit().minus2ll
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.txt").write_text(text)
        frame.to_csv(Path(folder, "data.csv"), index=False)
        code = f"import benchmark_peers as b; print(*b.semopy_fit({json.dumps(folder)}))"
        for peer, command in (
            ("lavaan", ["Rscript", "benchmark_lavaan.R", folder]),
            ("semopy", [sys.executable, "-c", code]),
        ):
            try:
                theirs, reached, *beside = map(float, output_of(*command, cwd=HERE, timeout=PATIENCE + 15).split())
            except subprocess.TimeoutExpired:
                yield [name, peer, 1e3 * ours, f"over {1e3 * PATIENCE:,.0f}", f"over {PATIENCE / ours:.0f}", "stopped"]
            else:
                own = beside[0] if beside else ours
                yield [name, peer, 1e3 * own, 1e3 * theirs, theirs / own, agreement(name, value, reached)]


def _with_losses(rows: list[list[Any]]) -> str:
    lost = [f"{row[0]} (to {row[1]})" for row in rows if not isinstance(row[4], str) and row[4] < 1]
    return table(HEADER, rows) + (f"\n\npysem is the slower on {'; '.join(lost)}." if lost else "")


def series(_: Path) -> str:
    with warnings.catch_warnings(action="ignore"):
        return _with_losses([_against_statsmodels(*case) for case in _series()])


def factor_analysis(_: Path) -> str:
    return _with_losses([row for missing in (0.0, 0.05) for row in _against_sem(missing)])
