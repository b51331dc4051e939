"""Threads over the chunks of a panel. The chunks, and the order of their sums, do not depend on how many there are."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import lru_cache
from typing import TypeVar

from pysem.errors import SpecificationError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST = 8  # by default; the Python between the kernels leaves little to gain from more
_alone = ContextVar("alone", default=False)


def n_threads() -> int:
    """One inside a worker thread or a replication. Worker processes of joblib and Dask set OMP_NUM_THREADS."""
    if _alone.get() or threading.current_thread() is not threading.main_thread():
        return 1
    if asked := os.environ.get("PYSEM_NUM_THREADS", "").strip():
        if not asked.isdecimal() or not int(asked):
            raise SpecificationError(f"PYSEM_NUM_THREADS must be a whole number from 1, not {asked!r}.")
        return int(asked)
    if (shared := os.environ.get("OMP_NUM_THREADS", "").strip()).isdecimal() and int(shared):
        return int(shared)
    return min(_MOST, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that is itself one of many in parallel. BLAS is held to one too, as it rounds differently on more."""
    from threadpoolctl import threadpool_limits

    token = _alone.set(True)
    try:
        with threadpool_limits(1):
            yield
    finally:
        _alone.reset(token)


@lru_cache(maxsize=1)
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(size, "pysem")


def in_order(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """map(function, items), with only a few results waiting at a time."""
    if len(items) < 2 or (size := n_threads()) == 1:
        yield from map(function, items)
        return
    pool, waiting = _pool(size, os.getpid()), deque[Future[Result]]()
    for item in items:
        waiting.append(pool.submit(copy_context().run, function, item))  # the context holds np.errstate
        if len(waiting) > 4 * size:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
