"""How kernels are compiled: once, on first use, with a cache on disk and a word to the user."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` lazily.

    Numba invalidates its cache by source file, so a kernel calls only kernels from its own file.
    """
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(Function, numba.njit(**options)(function))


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
        if not self.given and compilation.data["dispatcher"].py_func.__module__.startswith("pysem."):
            self.given = True
            print(
                "pysem: compiling numerical kernels for this machine. This takes some seconds, and happens once.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
