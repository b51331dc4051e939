"""A number that carries its derivatives along seven directions, as a Numba type.

One is eight doubles, the value and then the derivatives, and its arithmetic is on all eight at once. A kernel
that is written for a complex step runs on them as it is, and gives seven directions for about the price of one.
NumPy only stores them: `components` shows the doubles.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_cast, lower_getattr, models, register_model, type_callable, typeof_impl

DIRECTIONS = 7
_WIDTH = 1 + DIRECTIONS
_BYTES = 8 * _WIDTH
DUAL = np.dtype((np.void, _BYTES))


class DualArray(np.ndarray):
    """An array of dual numbers."""

    __numba_array_subtype_dispatch__ = True


def empty(shapes: Sequence[tuple[int, ...]], dtype: np.dtype, blank: bool = False) -> list[np.ndarray]:
    """np.empty for each shape or, if `blank`, np.zeros; for duals too. Each of those gets a cache line to itself."""
    if dtype.kind != "V":
        return [(np.zeros if blank else np.empty)(shape, dtype) for shape in shapes]
    *starts, size = accumulate([math.prod(shape) * _BYTES for shape in shapes], initial=0)
    raw = (np.zeros if blank else np.empty)(size + _BYTES, np.uint8)
    first = -raw.ctypes.data % _BYTES
    return [DualArray(shape, DUAL, raw, first + start) for shape, start in zip(shapes, starts, strict=True)]


def zeros(shapes: Sequence[tuple[int, ...]], dtype: np.dtype) -> list[np.ndarray]:
    return empty(shapes, dtype, True)


def components(duals: np.ndarray) -> np.ndarray:
    """A view (..., 8) of the doubles."""
    return np.ndarray((*duals.shape, _WIDTH), np.float64, duals)


def values(array: np.ndarray) -> np.ndarray:
    """A view of the values of dual numbers; any other array itself."""
    return components(array)[..., 0] if array.dtype.kind == "V" else array


def from_tangents(arrays: Sequence[np.ndarray], tangents: Sequence[np.ndarray | None]) -> list[np.ndarray]:
    """Each array's tangents are (at most 7, *shape), or None if they are zero."""
    out = zeros([array.shape for array in arrays], DUAL)
    for duals, array, tangent in zip(out, arrays, tangents, strict=True):
        doubles = np.ndarray((_WIDTH, array.size), np.float64, duals, 0, (8, _BYTES))
        doubles[0] = array.reshape(-1)
        if tangent is not None:
            doubles[1 : 1 + len(tangent)] = tangent.reshape(len(tangent), -1)
    return out


class DualType(types.Type):
    """A real number converts to one."""

    def __init__(self) -> None:
        super().__init__("dual")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if _is_real(other) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if _is_real(other) else None


def _is_real(kind: Any) -> bool:
    return isinstance(kind, types.Float | types.Integer)


_DUAL, _INDEX = DualType(), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), _WIDTH)
_STORED = ir.LiteralStructType([_VECTOR], packed=True)  # a bare vector would have to be aligned
_ZERO = ir.Constant(_VECTOR, [0.0] * _WIDTH)


@register_model(DualType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: DualType) -> None:
        super().__init__(manager, kind, _STORED)


@typeof_impl.register(DualArray)
def _typeof(array: DualArray, context: Any) -> Any:
    return types.Array(_DUAL, array.ndim, "C" if array.flags.c_contiguous else "A")


@infer_getattr
class _Attributes(AttributeTemplate):
    key = DualType

    def resolve_real(self, kind: DualType) -> Any:
        return types.float64


@lower_getattr(DualType, "real")
def _real(context: Any, builder: Any, kind: DualType, number: Any) -> Any:
    return builder.extract_element(builder.extract_value(number, 0), _INDEX(0))


def _vector(context: Any, builder: Any, kind: Any, number: Any) -> Any:
    if kind == _DUAL:
        return builder.extract_value(number, 0)
    return builder.insert_element(_ZERO, context.cast(builder, number, kind, types.float64), _INDEX(0))


def _stored(builder: Any, vector: Any) -> Any:
    return builder.insert_value(ir.Constant(_STORED, ir.Undefined), vector, 0)


@lower_cast(types.Float, DualType)
@lower_cast(types.Integer, DualType)
def _cast(context: Any, builder: Any, source: Any, target: DualType, number: Any) -> Any:
    return _stored(builder, _vector(context, builder, source, number))


def _picked(builder: Any, a: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, _ZERO, ir.Constant(ir.VectorType(_INDEX, _WIDTH), picks))


def _value(builder: Any, a: Any) -> Any:
    """The value in every component."""
    return _picked(builder, a, [0] * _WIDTH)


def _slopes(builder: Any, a: Any) -> Any:
    """With a value of zero."""
    return _picked(builder, a, [_WIDTH, *range(1, _WIDTH)])


def _times_plus(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{_WIDTH}f64")
    return builder.call(function, [a, b, c])


def _multiply(builder: Any, a: Any, b: Any, kinds: Any) -> Any:
    if kinds[0] != kinds[1]:
        return builder.fmul(_value(builder, b), a) if kinds[0] == _DUAL else builder.fmul(_value(builder, a), b)
    return _times_plus(builder, _value(builder, a), b, builder.fmul(_slopes(builder, a), _value(builder, b)))


def _divide(builder: Any, a: Any, b: Any, kinds: Any) -> Any:
    """With q = a / b, the derivative is (a' - q b') / b."""
    ratio = builder.fdiv(a, _value(builder, b))
    change = builder.fdiv(_slopes(builder, b), _value(builder, b))
    return builder.fsub(ratio, builder.fmul(_value(builder, ratio), change))


def _differs(builder: Any, a: Any, b: Any, kinds: Any) -> Any:
    bits = ir.IntType(_WIDTH)
    return builder.icmp_unsigned("!=", builder.bitcast(builder.fcmp_unordered("!=", a, b), bits), bits(0))


def _define(functions: list[Any], emit: Callable[..., Any], result: Any = _DUAL) -> None:
    """Some binary operators, for a dual number with another or with a real number."""

    def typer(a: Any, b: Any) -> Any:
        return result if _DUAL in (a, b) and all(kind == _DUAL or _is_real(kind) for kind in (a, b)) else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [_vector(context, builder, kind, arg) for kind, arg in zip(signature.args, args, strict=True)]
        out = emit(builder, *vectors, signature.args)
        return _stored(builder, out) if result == _DUAL else out

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in ((DualType, DualType), (DualType, types.Number), (types.Number, DualType)):
            lower_builtin(function, *pair)(lower)


_define([operator.add, operator.iadd], lambda builder, a, b, _: builder.fadd(a, b))
_define([operator.sub, operator.isub], lambda builder, a, b, _: builder.fsub(a, b))
_define([operator.mul, operator.imul], _multiply)
_define([operator.truediv], _divide)
_define([operator.ne], _differs, types.boolean)
