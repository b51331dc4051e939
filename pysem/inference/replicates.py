"""Run seeded replications through joblib, with the same results for any number of workers."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from pysem.errors import SpecificationError, quietly
from pysem.series.simulate import generator

Result = TypeVar("Result")

_CHUNK = 10  # replications to a task, which share the work of setting up


def _run_chunk(
    prepare: Callable[..., Callable[[np.random.Generator], Result]], args: Sequence[Any], seeds: Sequence[Any]
) -> list[Result]:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1), quietly():  # BLAS rounds differently on more threads
        replicate = prepare(*args)
        return [replicate(rng) for rng in seeds]


def replicate(
    prepare: Callable[..., Callable[[np.random.Generator], Result]],
    args: Sequence[Any],
    n: int,
    seed: Any,
    n_jobs: int,
    progress: bool,
) -> list[Result]:
    """prepare(*args)(rng) for `n` independent generators. `prepare` and `args` go to the workers."""
    from joblib import Parallel, delayed  # not needed by a plain fit, so not loaded with the package
    from tqdm.auto import tqdm

    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise SpecificationError(f"`n_jobs` must be a number of workers, or -1 for every core, not {n_jobs!r}.")
    seeds, results = np.random.default_rng(generator(seed).integers(2**63)).spawn(n), []
    tasks = (delayed(_run_chunk)(prepare, args, seeds[at : at + _CHUNK]) for at in range(0, n, _CHUNK))
    with tqdm(total=n, disable=not progress, leave=False, unit="fit") as bar:
        for chunk in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            results += chunk
            bar.update(len(chunk))
    return results
