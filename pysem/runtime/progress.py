"""Signs of life during long work: live on a terminal or in a notebook, and at most one line in a log."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

PATIENCE = 5.0  # seconds before a fit says that it is still at work
_REFRESH = 0.5


def interactive() -> bool:
    """Whether standard error is a terminal, or a notebook's output."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None:
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def progress_bar(total: int, unit: str, wanted: bool, initial: int = 0) -> Any:
    """A tqdm bar, which is silent unless someone can watch it."""
    if not (wanted and interactive()):
        from tqdm import tqdm as plain  # the notebook's kind may warn as it is loaded

        return plain(total=total, disable=True)
    from tqdm.auto import tqdm

    return tqdm(total=total, initial=initial, leave=False, unit=unit)


@dataclass
class _Search:
    evaluations: int = 0
    lowest: float = float("inf")

    def __str__(self) -> str:
        return f"{self.evaluations} evaluations" + (f", -2LL {self.lowest:.2f}" if self.lowest < float("inf") else "")


_search = contextvars.ContextVar[_Search | None]("search", default=None)


def evaluated(value: float) -> None:
    """Count one value of -2LL towards the fit that is being watched, if any."""
    if (search := _search.get()) is not None:
        search.evaluations, search.lowest = search.evaluations + 1, min(search.lowest, value)


def _report(name: str, search: _Search, over: threading.Event) -> None:
    began, shown = time.monotonic(), ""
    if over.wait(PATIENCE):
        return
    if not interactive():
        print(f"pysem: still fitting model {name!r}.", file=sys.stderr, flush=True)
        return
    while not over.is_set():
        shown = f"Fitting {name!r}: {time.monotonic() - began:.0f} s, {search}".ljust(len(shown))
        print(f"\r{shown}", end="", file=sys.stderr, flush=True)
        over.wait(_REFRESH)
    print(f"\r{' ' * len(shown)}\r", end="", file=sys.stderr, flush=True)


@contextmanager
def watched_fit(name: str, wanted: bool) -> Iterator[None]:
    """A thread does the reporting, since one evaluation or compilation can itself take long."""
    if not wanted:
        yield
        return
    token, over = _search.set(search := _Search()), threading.Event()
    # A notebook finds the cell that output belongs to through the context.
    thread = threading.Thread(target=contextvars.copy_context().run, args=(_report, name, search, over), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        _search.reset(token)
