"""How kernels are compiled: once, on first use, with a cache on disk and a word to the user."""

import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, reorder: bool = False) -> Function:
    """Compile `function` lazily. If it may `reorder` its sums, they become vector instructions.

    Numba invalidates its cache by source file, so a kernel calls only kernels from its own file.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    options["fastmath"] = {"reassoc", "contract"} if reorder else False
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(Function, numba.njit(**options)(function))


class Work(NamedTuple):
    """For a `sized` kernel: the number of states, what else it is compiled for, and its work in filtered cells."""

    n: int
    types: Any
    cells: int


Size = Any  # in a kernel, something whose length is the number of states
_SMALL, _REPAYS = 6, 60_000_000  # states; cells
WIDE = 10  # states, from which long loops pay


_asked = threading.local()


class _NotCached(Exception):
    """Stops a compilation that has not yet been earned."""


def sized(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose first argument is a `Size`, and which is called with a `Work` there.

    A tuple's length is known when compiling, which makes loops over a few states several times faster. That takes a
    compilation for each length, so it is used only if it is cached, or once enough work has been done to repay it.
    The arithmetic is the same, to the last bit. `WIDE` sizes share another compilation, with vector instructions.
    """
    compiled, reordered, done = kernel(function), kernel(function, reorder=True), dict[Any, float]()

    def call(work: Work, *args: Any) -> Any:
        if work.n >= WIDE:
            return reordered(np.empty(work.n, np.int16), *args)  # a type of its own, as the two share a cache
        key = work[:2]
        if work.n <= _SMALL and (key not in done or done[key] >= _REPAYS):
            _asked.only_cached = key not in done and work.cells < _REPAYS
            try:
                result, done[key] = compiled((0,) * work.n, *args), _REPAYS
                return result
            except _NotCached:
                pass
            finally:
                _asked.only_cached = False
        done[key] = done.get(key, 0) + work.cells
        return compiled(np.empty(work.n, np.int8), *args)

    call.compiled = compiled  # type: ignore[attr-defined]
    return call


def plain(array: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """`array` in the one layout that kernels are compiled for; any other would compile them again."""
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.writeable:
        return array
    return np.array(array, dtype=dtype, order="C")


def alike(*arrays: np.ndarray) -> list[np.ndarray]:
    """The arrays made plain: all complex if any is, else all real."""
    dtype = np.complex128 if any(array.dtype.kind == "c" for array in arrays) else np.float64
    return [plain(array, dtype) for array in arrays]


class _CompileNotice(event.Listener):
    """Says why the first use is slow. Numba raises this event only on a cache miss."""

    given = False

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith("pysem.")
        if ours and getattr(_asked, "only_cached", False):
            raise _NotCached
        if ours and not self.given:
            self.given = True
            print(
                "pysem: compiling numerical kernels for this machine. This takes some seconds, and happens once.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
