"""How kernels are compiled: once, on first use, with a cache on disk and a word to the user."""

import gc
import threading
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from pysem.runtime.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


_asked = threading.local()


class _NotCached(Exception):
    """Stops a compilation that has not yet been earned."""


def _unless_only_cached() -> None:
    if getattr(_asked, "only_cached", False):
        raise _NotCached


def _without_collecting(compile_: Callable[..., Any], *args: Any) -> Any:
    """The garbage collector would take a quarter of a compilation's time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_(*args)
    finally:
        if collecting:
            gc.enable()


def kernel(function: Function, reorder: bool = False, heap: bool = True) -> Function:
    """Compile `function` lazily. If it may `reorder` its sums, they become vector instructions.

    Without a `heap` it cannot allocate, and compiles faster.

    Its machine code is kept only while the text of all kernels is the same, so they may call one another across files.
    """
    options = _OPTIONS | {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "_nrt": heap}
    compiled = numba.njit(**options)(function)
    if hasattr(compiled, "_compiler"):  # else NUMBA_DISABLE_JIT is set
        compiled._cache = KernelCache(function, (reorder, heap), _unless_only_cached)
        compiled._compiler.compile = partial(_without_collecting, compiled._compiler.compile)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """A part of a kernel, which is compiled into each that calls it and with its options. It cannot allocate.

    A first argument `size` tells those options apart by its type, which allows the form that compiles faster.
    """
    options = _OPTIONS | {"forceinline": True, "_nrt": False}
    if function.__code__.co_varnames[0] == "size":
        return cast(Function, numba.njit(no_cpython_wrapper=True, **options)(function))
    return cast(Function, register_jitable(**options)(function))


def by_size(few: Function, many: Function) -> Function:
    """The `step` that is one function below `WIDE` states and another from there. Their first argument is a `Size`."""

    def chosen(*args: Any) -> None:
        """Stands for either in a kernel."""

    @overload(chosen, jit_options={"forceinline": True, **_OPTIONS}, strict=False)
    def choose(*args: Any) -> Function:
        return many if args[0] == numba.int16[::1] else few

    return cast(Function, chosen)


_REAL, _COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)


class Work(NamedTuple):
    """For a `sized` kernel: the number of states, what else it is compiled for, and its work in filtered cells."""

    n: int
    types: Any
    cells: int


Size = Any  # in a kernel, something whose length is the number of states
_SMALL, _REPAYS = 6, 60_000_000  # states; cells
WIDE = 10  # states, from which long loops pay


@intrinsic
def states(context: Any, size: Any) -> Any:
    """len(size), in a `sized` kernel. For a few states that are not known when compiling, it also keeps the kernel's
    loops from being unrolled and vectorised, which would only slow them, and the compiler too.
    """

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        if size == numba.int8[::1]:
            builder.function.attributes.add("optsize")
        return target.get_function(len, signature)(builder, args)

    return numba.intp(size), emit


@intrinsic
def scratch(context: Any, size: Any, shape: Any, kind: Any) -> Any:
    """np.empty(shape, kind), at the top of a `sized` kernel.

    With few states it is on the stack. The kernel then counts no references, and compiles in much less time.
    """
    array, shape = numba.types.Array(kind.dtype, len(shape), "C"), numba.types.UniTuple(numba.intp, len(shape))

    def emit(target: Any, builder: Any, signature: Any, args: Any) -> Any:
        if size == numba.int16[::1]:
            return target.compile_internal(builder, lambda a, b: np.empty(a, b), array(shape, kind), args[1:])
        cell, lengths = target.get_data_type(kind.dtype), cgutils.unpack_tuple(builder, args[1])
        strides = [target.get_constant(numba.intp, target.get_abi_sizeof(cell))]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.alloca(cell, reduce(builder.mul, lengths))
        data.align = 64
        made = target.make_array(array)(target, builder)
        target.populate_array(made, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None)
        return made._getvalue()

    return array(size, shape, kind), emit


def sized(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose first argument is a `Size`, and which is called with a `Work` there.

    A tuple's length is known when compiling, which makes loops over a few states several times faster. That takes a
    compilation for each length, so it is used only if it is cached, or once enough work has been done to repay it.
    The arithmetic is the same, to the last bit. `WIDE` sizes share another compilation, with vector instructions.
    """
    compiled, reordered, done = kernel(function, heap=False), kernel(function, reorder=True), dict[Any, float]()

    def call(work: Work, *args: Any) -> Any:
        if work.n >= WIDE:
            return reordered(np.empty(work.n, np.int16), *args)  # a type of its own, which `by_size` reads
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
    dtype = _COMPLEX if "c" in [array.dtype.kind for array in arrays] else _REAL
    return [x if x.dtype is dtype and x.flags.carray else plain(x, dtype) for x in arrays]
