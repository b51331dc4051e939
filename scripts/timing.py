"""What the parts of the benchmark share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pysem.runtime import jit

HERE = Path(__file__).resolve().parent
disagreements: list[str] = []


def times(job: Callable[[], object], repeats: int, clock: Callable[[], float] = time.process_time) -> list[float]:
    found = []
    for _ in range(repeats):
        began = clock()
        job()
        found.append(clock() - began)
    return found


def in_turn(jobs: Sequence[Callable[[], object]], repeats: int, **options: Any) -> list[float]:
    """Each job's median time after one run to warm up. They take turns, so a busy spell slows them all."""
    runs = [[times(job, 1, **options)[0] for job in jobs] for _ in range(1 + repeats)]
    return [statistics.median(own) for own in zip(*runs[1:], strict=True)]


@contextmanager
def kernels(specialised: bool) -> Iterator[None]:
    """Whatever the cache holds, use the general kernels, or those for each small number of states."""
    saved = jit._SMALL, jit._REPAYS
    jit._SMALL, jit._REPAYS = (saved[0], 0) if specialised else (0, saved[1])
    try:
        yield
    finally:
        jit._SMALL, jit._REPAYS = saved


def output_of(*command: Any, **options: Any) -> str:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True, **options).stdout


def in_new_process(module: str, call: str, **options: Any) -> list[float]:
    """The numbers that a function of one of these scripts returns."""
    code = f"import {module}; print(*{module}.{call})"
    return list(map(float, output_of(sys.executable, "-c", code, cwd=HERE, **options).split()))


def agreement(case: str, ours: float, theirs: float) -> str:
    """On -2LL. A peer that stops higher is noted; one that goes lower fails the benchmark."""
    if abs(ours - theirs) < 1e-2:
        return "same"
    if theirs < ours:
        disagreements.append(f"{case}: pysem reached {ours:.4f}, and its peer {theirs:.4f}")
    return f"peer's is {theirs - ours:+.2g}"


def shown(number: float) -> str:
    return f"{number:,.0f}" if number >= 20 else f"{number:.1f}" if number >= 1 else f"{number:.2g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown. Each row is printed as it comes."""
    lines = []
    for row in rows:
        lines.append("| " + " | ".join(own if isinstance(own, str) else shown(own) for own in row) + " |")
        print(lines[-1], flush=True)
    return "\n".join(["| " + " | ".join(header) + " |", "|---" + "|--:" * (len(header) - 1) + "|", *lines])
