"""Tasks through joblib, and so on whatever back end is in force, with the same results for any number of workers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

from pysem.errors import SpecificationError, quietly
from pysem.runtime.threads import one_thread

Result = TypeVar("Result")


def checked_jobs(n_jobs: Any) -> int:
    if not isinstance(n_jobs, Integral) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise SpecificationError(f"`n_jobs` must be a number of workers, or -1 for every core, not {n_jobs!r}.")
    return int(n_jobs)


def _task(function: Callable[..., Result], args: Sequence[Any]) -> Result:
    with one_thread(), quietly():
        return function(*args)


def _in_rounds(pool: Any, calls: Iterator[Any], size: int) -> Iterator[Any]:
    """For a back end that gives its results only all at once, as multiprocessing does."""
    with pool:
        while batch := list(islice(calls, size)):
            yield from pool(batch)


def in_workers(
    function: Callable[..., Result], tasks: Iterable[Sequence[Any]], n_jobs: int, ordered: bool = True
) -> Iterator[Result]:
    """function(*args) for each of the tasks, on one thread and without warnings. A task may be run twice."""
    from joblib import Parallel, delayed, effective_n_jobs, parallel  # a plain fit needs none of them

    if checked_jobs(n_jobs) == 1:  # here, whatever the back end
        return (_task(function, args) for args in tasks)
    calls = (delayed(_task)(function, args) for args in tasks)
    if not getattr(parallel.get_active_backend()[0], "supports_return_generator", True):
        return _in_rounds(Parallel(n_jobs, max_nbytes=None), calls, 4 * effective_n_jobs(n_jobs))
    how = "generator" if ordered else "generator_unordered"
    return Parallel(n_jobs, return_as=how, batch_size=1, max_nbytes=None)(calls)
