"""Record a scalar function of a vector once, then get its value and gradient from one compiled loop.

A `Symbol` stands for a number, or for a row of them side by side, as for all subjects. Arithmetic and a few NumPy
ufuncs on it append steps to its `ScalarTape`; constants are folded. This is for functions of many small steps, where
each call of NumPy would cost far more than its arithmetic.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from pysem.runtime.jit import kernel

Array = np.ndarray

# A step is (code, out, a, b, c, width): places in one vector of values. Each of its operands has that width.
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _LESS_PRODUCT, _SPREAD, _SUM = range(7)
_EXP, _LOG, _SQRT, _SOFTPLUS, _LOGISTIC, _TANH, _NORMAL_CDF = range(7, 14)
_BINARY = {np.add: _ADD, np.subtract: _SUBTRACT, np.multiply: _MULTIPLY, np.divide: _DIVIDE}
_UNARY = {np.exp: _EXP, np.log: _LOG, np.sqrt: _SQRT, expit: _LOGISTIC, np.tanh: _TANH, ndtr: _NORMAL_CDF}


@kernel
def tape_fwd(steps: Array, v: Array) -> None:
    """Fill the values v. Places are unsigned, which spares each access a test of its sign."""
    for step in range(steps.shape[0]):
        code, out, a, b, c, n = (
            steps[step, 0],
            steps[step, 1],
            steps[step, 2],
            steps[step, 3],
            steps[step, 4],
            steps[step, 5],
        )
        if code == _LESS_PRODUCT:
            for i in range(n):
                v[out + i] = v[c + i] - v[a + i] * v[b + i]
        elif code == _ADD:
            for i in range(n):
                v[out + i] = v[a + i] + v[b + i]
        elif code == _SUBTRACT:
            for i in range(n):
                v[out + i] = v[a + i] - v[b + i]
        elif code == _MULTIPLY:
            for i in range(n):
                v[out + i] = v[a + i] * v[b + i]
        elif code == _DIVIDE:
            for i in range(n):
                v[out + i] = v[a + i] / v[b + i]
        elif code == _SPREAD:
            for i in range(n):
                v[out + i] = v[a]
        elif code == _SUM:
            total = 0.0
            for i in range(n):
                total += v[a + i]
            v[out] = total
        else:
            for i in range(n):
                x = v[a + i]
                if code == _EXP:
                    x = math.exp(x)
                elif code == _LOG:
                    x = np.log(x)
                elif code == _SQRT:
                    x = np.sqrt(x)
                elif code == _SOFTPLUS:
                    x = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
                elif code == _LOGISTIC:
                    x = 1.0 / (1.0 + math.exp(-x))
                elif code == _TANH:
                    x = math.tanh(x)
                else:
                    x = 0.5 * math.erfc(-x / math.sqrt(2.0))
                v[out + i] = x


@kernel
def tape_rev(steps: Array, v: Array, bar: Array) -> None:
    """Carry the adjoints in `bar` back to the inputs."""
    for step in range(steps.shape[0] - 1, -1, -1):
        code, out, a, b, c, n = (
            steps[step, 0],
            steps[step, 1],
            steps[step, 2],
            steps[step, 3],
            steps[step, 4],
            steps[step, 5],
        )
        if code == _LESS_PRODUCT:
            for i in range(n):
                bar[c + i] += bar[out + i]
                bar[a + i] -= bar[out + i] * v[b + i]
                bar[b + i] -= bar[out + i] * v[a + i]
        elif code <= _SUBTRACT:
            sign = 1.0 if code == _ADD else -1.0
            for i in range(n):
                bar[a + i] += bar[out + i]
                bar[b + i] += sign * bar[out + i]
        elif code == _MULTIPLY:
            for i in range(n):
                bar[a + i] += bar[out + i] * v[b + i]
                bar[b + i] += bar[out + i] * v[a + i]
        elif code == _DIVIDE:
            for i in range(n):
                share = bar[out + i] / v[b + i]
                bar[a + i] += share
                bar[b + i] -= share * v[out + i]
        elif code == _SPREAD:
            total = 0.0
            for i in range(n):
                total += bar[out + i]
            bar[a] += total
        elif code == _SUM:
            for i in range(n):
                bar[a + i] += bar[out]
        else:
            for i in range(n):
                x, y = v[a + i], v[out + i]
                if code == _EXP:
                    slope = y
                elif code == _LOG:
                    slope = 1.0 / x
                elif code == _SQRT:
                    slope = 0.5 / y
                elif code == _SOFTPLUS:
                    slope = math.exp(x - y)
                elif code == _LOGISTIC:
                    slope = y * (1.0 - y)
                elif code == _TANH:
                    slope = 1.0 - y * y
                else:
                    slope = math.exp(-0.5 * x * x) / math.sqrt(2.0 * math.pi)
                if bar[out + i] != 0:
                    bar[a + i] += bar[out + i] * slope


def _is(value: Any, constant: float) -> bool:
    return not isinstance(value, Symbol) and bool(np.all(value == constant))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """`width` numbers from place `start` of a tape's values."""

    def __init__(self, tape: "ScalarTape", start: int, width: int) -> None:
        self.tape, self.start, self.width = tape, start, width

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        tape, a, b = self.tape, args[0], args[-1]  # `+=` gives a new symbol, so `out` is of no account
        if ufunc in _UNARY:
            return tape.step(_UNARY[ufunc], a)
        if ufunc is np.negative:
            return -1.0 * a
        if ufunc is np.log1p:
            return np.log(1.0 + a)
        if ufunc is np.logaddexp and _is(a, 0):
            return tape.step(_SOFTPLUS, b)
        if ufunc is np.power and not isinstance(b, Symbol):
            return a * a if b == 2 else np.exp(b * np.log(a))
        if ufunc is np.multiply and (_is(a, 0) or _is(b, 0)):
            return 0.0
        neutral = float(ufunc in (np.multiply, np.divide))
        if _is(b, neutral) or (_is(a, neutral) and ufunc in (np.add, np.multiply)):
            return self
        return tape.step(_BINARY[ufunc], a, b)


def less_products(start: Any, left: Sequence[Any], right: Sequence[Any]) -> Any:
    """start - sum(left * right), of symbols or numbers."""
    for a, b in zip(left, right, strict=False):
        symbol = a if isinstance(a, Symbol) else b
        if not isinstance(symbol, Symbol):
            start = start - a * b
        elif not (_is(a, 0) or _is(b, 0)):
            start = symbol.tape.step(_LESS_PRODUCT, a, b, start)
    return start


def total(value: Any, width: int) -> Any:
    """The sum of a row of this width, which may be given as one number for all."""
    if isinstance(value, Symbol):
        return value * width if value.width == 1 else value.tape.step(_SUM, value)
    return float(np.broadcast_to(value, width).sum())


class ScalarTape:
    """The first `n_inputs` values are the function's argument."""

    def __init__(self, n_inputs: int) -> None:
        self.n_inputs = self._size = n_inputs
        self._steps: list[tuple[int, ...]] = []
        self._constants: list[tuple[int, Any, int]] = []
        self._shared: dict[tuple[Any, ...], int] = {}

    def input(self, start: int, width: int = 1) -> Symbol:
        return Symbol(self, start, width)

    def _new(self, width: int) -> int:
        self._size += width
        return self._size - width

    def place(self, value: Any, width: int = 1) -> int:
        """Where a symbol or a constant is, as a row of this width."""
        if isinstance(value, Symbol) and value.width == width:
            return value.start
        key = (value.start if isinstance(value, Symbol) else np.asarray(value, float).tobytes(), width)
        if key not in self._shared:
            start = self._shared[key] = self._new(width)
            if isinstance(value, Symbol):
                self._steps.append((_SPREAD, start, value.start, 0, 0, width))
            else:
                self._constants.append((start, value, width))
        return self._shared[key]

    def step(self, code: int, *operands: Any) -> Symbol:
        width = max(x.width if isinstance(x, Symbol) else np.size(x) for x in operands)
        places = [self.place(x, width) for x in operands]
        out = Symbol(self, self._new(1 if code == _SUM else width), 1 if code == _SUM else width)
        self._steps.append((code, out.start, *[*places, 0, 0][:3], width))
        return out

    def close(self) -> None:
        """End the recording. `values` and `bars` are then indexed by place."""
        self._program = np.array(self._steps, np.uint64).reshape(-1, 6)
        self.values, self.bars = np.zeros(self._size), np.zeros(self._size)
        for start, value, width in self._constants:
            self.values[start : start + width] = value

    def forward(self, x: Array) -> Array:
        self.values[: self.n_inputs] = x
        tape_fwd(self._program, self.values)
        return self.values

    def backward(self, places: Array, bars: Array) -> Array:
        """The gradient at the latest `forward`, from the adjoints of the values at some places."""
        self.bars.fill(0.0)
        np.add.at(self.bars, places, bars)
        tape_rev(self._program, self.values, self.bars)
        return self.bars[: self.n_inputs].copy()
