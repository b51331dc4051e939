"""Seeded replications, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pysem.runtime.arguments import generator
from pysem.runtime.progress import progress_bar
from pysem.runtime.workers import Result, in_workers

_CHUNK = 10  # replications to a task, which share the work of setting up


def _run_chunk(
    prepare: Callable[..., Callable[[np.random.Generator], Result]], args: Sequence[Any], seeds: Sequence[Any]
) -> list[Result]:
    replicate = prepare(*args)
    return [replicate(np.random.default_rng(seed)) for seed in seeds]


def replicate(
    prepare: Callable[..., Callable[[np.random.Generator], Result]],
    args: Sequence[Any],
    n: int,
    seed: Any,
    n_jobs: int,
    progress: bool,
    is_enough: Callable[[list[Result]], bool] = lambda results: False,
) -> list[Result]:
    """prepare(*args)(rng) for `n` independent generators. `prepare` and `args` go to the workers."""
    seeds, results = np.random.SeedSequence(generator(seed).integers(2**63)).spawn(n), []
    tasks = ((prepare, args, seeds[i : i + _CHUNK]) for i in range(0, n, _CHUNK))
    with progress_bar(n, "fit", progress) as bar:
        for chunk in in_workers(_run_chunk, tasks, n_jobs):
            results += chunk
            bar.update(len(chunk))
            if is_enough(results):
                break
    return results
