"""Tasks through joblib, and so on whatever back end is in force, with the same results for any number of workers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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


def in_workers(
    function: Callable[..., Result], tasks: Iterable[Sequence[Any]], n_jobs: int, ordered: bool = True
) -> Iterator[Result]:
    """function(*args) for each of the tasks, on one thread and without warnings. A task may be run twice."""
    from joblib import Parallel, delayed  # not needed by a plain fit, so not loaded with the package

    if checked_jobs(n_jobs) == 1:  # here, whatever the back end
        return (_task(function, args) for args in tasks)
    how = "generator" if ordered else "generator_unordered"
    return Parallel(n_jobs, return_as=how, batch_size=1, max_nbytes=None)(
        delayed(_task)(function, args) for args in tasks
    )
