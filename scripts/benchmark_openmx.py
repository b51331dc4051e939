"""The benchmark's comparison with OpenMx, on the reference cases."""

import functools
import statistics
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import reference
from timing import agreement, in_new_process, in_turn, kernels, output_of, table, times

import pysem as ps

CASES = ["hunter_lag1", "multi_subject", "growth_state_space", "hs_cfa_missing", "ct_bivariate", "ct_oscillator"]
HEADER = [
    "case",
    "pysem",
    "specialised",
    "first fit",
    "OpenMx",
    "back end",
    "first run",
    "ratio",
    "to back end",
    "optimum",
]


def builder(folder: Path, name: str) -> Callable[[], ps.Model]:
    """With the data file already read, as it is for OpenMx."""
    check, case = reference.checker(folder), folder / name if name == "panel" else folder / "cases" / name
    check.pd = types.SimpleNamespace(read_csv=functools.cache(pd.read_csv))
    build = functools.partial(check.build, reference.read_case(case)["model"], case)
    build()
    return build


def first_fit(folder: str, name: str) -> list[float]:
    build = builder(Path(folder), name)
    return times(lambda: build().fit().se(), 1)


def _row(folder: Path, name: str, rounds: int, runs: int) -> list[Any]:
    """Each round is some `runs` in one R process, between runs of pysem."""
    build, ours, theirs = builder(folder, name), dict[bool, list[float]](), []
    for round_ in range(rounds + 1):
        for specialised in (False, True):
            with kernels(specialised):
                ours.setdefault(specialised, []).extend(times(lambda: build().fit().se(), 11)[2:])
        if round_ < rounds:
            lines = output_of("Rscript", folder / "time_openmx.R", *[build.args[1]] * runs).splitlines()
            theirs.append([[float(word) for word in line.split()[1:]] for line in lines])
    total, backend, value = map(statistics.median, zip(*(own[-1] for own in theirs), strict=True))
    general, special = (statistics.median(ours[key]) for key in (False, True))
    (cold,), first = in_new_process("benchmark_openmx", f"first_fit({str(folder)!r}, {name!r})"), theirs[0][0][0]
    found = build().fit().minus2ll
    if name == "ct_bivariate":  # OpenMx transposes the drift in the process noise
        optimum = agreement(name, found, reference.read_case(build.args[1])["expected"]["minus2ll"]) + " as exact"
    else:
        optimum = agreement(name, found, value)
    spent = [1e3 * own for own in (general, special, cold, total, backend, first)]
    return [name, *spent, total / general, backend / general, optimum]


def small_cases(folder: Path) -> str:
    rows = [_row(folder, name, 3, 2) for name in CASES]
    mean, backend = (statistics.geometric_mean(row[at] for row in rows) for at in (7, 8))
    special = statistics.geometric_mean(row[4] / row[2] for row in rows)
    return (
        f"{table(HEADER, rows)}\n\nThe geometric mean of the ratios is {mean:.0f}: {backend:.0f} against the back end "
        f"alone, and {special:.0f} with specialised kernels."
    )


def panel(folder: Path) -> str:
    return table(HEADER, [_row(folder, "panel", 1, 1)])


def after_a_fit(folder: Path) -> str:
    growth, frame, hunter = builder(folder, CASES[2])(), ps.datasets.load("growth_long"), builder(folder, CASES[0])
    groups = [growth.update(ps.Data(rows), name=f"s{who}") for who, rows in frame.groupby("id")]
    jobs = [lambda: growth.update(ps.Data(frame, subject="id")).fit(), lambda: ps.Model("all", groups).fit()]
    long, listed, fit, both = in_turn([*jobs, lambda: hunter().fit(), lambda: hunter().fit().confint()], 9)
    return (
        f"- 500 one-subject groups take {listed / long:.1f} times as long as the long table.\n"
        f"- Profile intervals for all 11 parameters of hunter_lag1 take {both / fit - 1:.1f} fits' time."
    )
