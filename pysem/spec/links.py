"""Links: monotone maps from the whole real line to a parameter's range.

`natural` and `log_slope` use only ufuncs that autodiff/scalar_tape.py can record.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from pysem.errors import SpecificationError
from pysem.spec.expression import Expression
from pysem.spec.parser import parse

RAW = "raw"  # what a transform calls its argument


def _log_logistic_slope(u: Any) -> Any:
    return -np.logaddexp(0, u) - np.logaddexp(0, -u)


@dataclass(frozen=True)
class Link:
    """The link that bounds imply: the identity, the exponential, or the logistic function."""

    lower: float
    upper: float

    @property
    def name(self) -> str:
        return ("identity", "log", "logit")[math.isfinite(self.lower) + math.isfinite(self.upper)]

    @property
    def linear(self) -> bool:
        return self.name == "identity"

    def natural(self, u: Any) -> Any:
        if self.lower > -np.inf:
            return self.lower + ((self.upper - self.lower) * expit(u) if self.upper < np.inf else np.exp(u))
        return self.upper - np.exp(u) if self.upper < np.inf else u

    def linked(self, x: Any) -> Any:
        if self.lower > -np.inf and self.upper < np.inf:
            return logit((x - self.lower) / (self.upper - self.lower))
        if self.lower > -np.inf:
            return np.log(x - self.lower)
        return np.log(self.upper - x) if self.upper < np.inf else x

    def log_slope(self, u: Any) -> Any:
        """log |d natural / du|."""
        if self.lower > -np.inf and self.upper < np.inf:
            return _log_logistic_slope(u) + math.log(self.upper - self.lower)
        return u if self.lower > -np.inf or self.upper < np.inf else 0.0

    def slope(self, u: Any) -> Any:
        """d natural / du."""
        return np.copysign(np.exp(self.log_slope(u)), self.natural(1.0) - self.natural(-1.0))


class _Stage(NamedTuple):
    """An increasing function."""

    apply: Callable[[Any], Any]
    invert: Callable[[Any], Any]
    log_slope: Callable[[Any], Any]


_STAGES = {
    "exp": _Stage(np.exp, np.log, lambda x: x),
    "log": _Stage(np.log, np.exp, lambda x: -np.log(x)),
    "softplus": _Stage(
        lambda x: np.logaddexp(0, x), lambda y: y + np.log(-np.expm1(-y)), lambda x: -np.logaddexp(0, -x)
    ),
    "logistic": _Stage(expit, logit, _log_logistic_slope),
    "tanh": _Stage(np.tanh, np.arctanh, lambda x: _log_logistic_slope(2 * x) + math.log(4)),
    "normal_cdf": _Stage(ndtr, ndtri, lambda x: -0.5 * (x * x + math.log(2 * math.pi))),
    "": _Stage(lambda x: x, lambda y: y, lambda x: 0.0),
}
Stages = tuple[tuple[str, float, float], ...]  # each takes x to factor * function(x) + shift


@dataclass(frozen=True)
class Transform(Link):
    """A link that the user wrote, as a chain of invertible stages. The first is linear."""

    stages: Stages
    text: str

    @property
    def name(self) -> str:
        return self.text

    @property
    def linear(self) -> bool:
        return len(self.stages) == 1

    def natural(self, u: Any) -> Any:
        for function, factor, shift in self.stages:
            u = factor * _STAGES[function].apply(u) + shift
        return u

    def linked(self, x: Any) -> Any:
        for function, factor, shift in reversed(self.stages):
            x = _STAGES[function].invert((x - shift) / factor)
        return x

    def log_slope(self, u: Any) -> Any:
        total = 0.0
        for function, factor, shift in self.stages:
            total = total + _STAGES[function].log_slope(u) + math.log(abs(factor))
            u = factor * _STAGES[function].apply(u) + shift
        return total


def _scaled(stages: Stages, factor: float, shift: float = 0.0) -> Stages:
    function, old_factor, old_shift = stages[-1]
    return (*stages[:-1], (function, factor * old_factor, factor * old_shift + shift))


def _through(stages: Stages, function: str) -> Stages:
    if function == "log" and stages[-1] == ("exp", 1.0, 1.0):  # the same function, without the loss of digits
        return (*stages[:-1], ("softplus", 1.0, 0.0))
    return (*stages, (function, 1.0, 0.0))


def _power(stages: Stages, exponent: float) -> Stages:
    return _through(_scaled(_through(stages, "log"), exponent), "exp")


def _chain(expression: Expression) -> Stages | float:
    """The stages, or the value of a constant. Raises ValueError."""
    if expression.op == "name" and expression.detail == RAW:
        return (("", 1.0, 0.0),)
    if expression.op == "number":
        return np.array(expression.detail).item()
    parts: list[Any] = [expression.op, *map(_chain, expression.args)]
    match parts:
        case ["neg", x]:
            return _scaled(x, -1.0) if isinstance(x, tuple) else -x
        case ["sqrt", x]:
            return _power(x, 0.5) if isinstance(x, tuple) else math.sqrt(x)
        case [str(function), x] if function in _STAGES:
            return _through(x, function) if isinstance(x, tuple) else float(_STAGES[function].apply(x))
        case ["+" | "-" | "*" | "/" | "**" as op, float(a), float(b)]:
            operations = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
            return float(operations[op](a, b))
        case ["+", tuple(x), float(c)] | ["+", float(c), tuple(x)]:
            return _scaled(x, 1.0, c)
        case ["*", tuple(x), float(c)] | ["*", float(c), tuple(x)]:
            return _scaled(x, c)
        case ["-", tuple(x), float(c)]:
            return _scaled(x, 1.0, -c)
        case ["-", float(c), tuple(x)]:
            return _scaled(x, -1.0, c)
        case ["/", tuple(x), float(c)] if c:
            return _scaled(x, 1 / c)
        case ["/", float(c), tuple(x)]:
            return _scaled(_power(x, -1.0), c)
        case ["**", tuple(x), float(c)]:
            return _power(x, c)
        case ["**", float(c), tuple(x)]:
            return _through(_scaled(x, math.log(c)), "exp")
    raise ValueError


@np.errstate(all="ignore")
def parse_transform(text: Any, label: str) -> Transform:
    """Text such as "exp(2 * raw) + 0.1"."""
    where = f"The transform of {label!r}"
    expression = parse(text, where.replace("The", "the"))
    try:
        if isinstance(stages := _chain(expression), tuple):
            values = Transform(-np.inf, np.inf, stages, "").natural(np.array([-np.inf, -1.0, 1.0, np.inf]))
            if not np.isnan(values).any() and np.isfinite(values[1:3]).all() and values[1] != values[2]:
                return Transform(float(values.min()) + 0.0, float(values.max()) + 0.0, stages, str(expression))
    except (ValueError, RecursionError):
        pass
    raise SpecificationError(
        f"{where} is {str(expression)!r}, but must take every real number, {RAW!r}, to a value of its own. Mention "
        f"{RAW!r} once, as in 'exp(2 * {RAW}) + 0.1', with numbers, arithmetic, sqrt, "
        f"{', '.join(filter(None, _STAGES))}."
    )
