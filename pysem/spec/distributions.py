"""The distributions that a Prior may name. A new one is a row."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import SpecificationError, suggest

_REAL, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)


class _Kind(NamedTuple):
    arguments: tuple[str, ...]  # those that end in + must be positive
    log_density: Callable[..., float]  # (math or numpy, x, *arguments), up to a constant
    support: Callable[..., tuple[float, float]]
    frozen: Callable[..., Any] | None  # (scipy.stats, *arguments)


_KINDS = {
    "normal": _Kind(
        ("mean", "sd+"), lambda f, x, m, s: -0.5 * ((x - m) / s) ** 2, lambda *_: _REAL, lambda st, m, s: st.norm(m, s)
    ),
    "half_normal": _Kind(
        ("sd+",), lambda f, x, s: -0.5 * (x / s) ** 2, lambda *_: _POSITIVE, lambda st, s: st.halfnorm(0, s)
    ),
    "lognormal": _Kind(
        ("log_mean", "log_sd+"),
        lambda f, x, m, s: -f.log(x) - 0.5 * ((f.log(x) - m) / s) ** 2,
        lambda *_: _POSITIVE,
        lambda st, m, s: st.lognorm(s, 0, math.exp(m)),
    ),
    "student_t": _Kind(
        ("df+", "location", "scale+"),
        lambda f, x, n, m, s: -0.5 * (n + 1) * f.log1p(((x - m) / s) ** 2 / n),
        lambda *_: _REAL,
        lambda st, n, m, s: st.t(n, m, s),
    ),
    "exponential": _Kind(("rate+",), lambda f, x, r: -r * x, lambda *_: _POSITIVE, lambda st, r: st.expon(0, 1 / r)),
    "gamma": _Kind(
        ("shape+", "rate+"),
        lambda f, x, a, r: (a - 1) * f.log(x) - r * x,
        lambda *_: _POSITIVE,
        lambda st, a, r: st.gamma(a, 0, 1 / r),
    ),
    "inv_gamma": _Kind(
        ("shape+", "scale+"),
        lambda f, x, a, s: -(a + 1) * f.log(x) - s / x,
        lambda *_: _POSITIVE,
        lambda st, a, s: st.invgamma(a, 0, s),
    ),
    "scaled_inv_chi2": _Kind(
        ("df+", "variance+"),
        lambda f, x, n, v: -(n / 2 + 1) * f.log(x) - n * v / (2 * x),
        lambda *_: _POSITIVE,
        lambda st, n, v: st.invgamma(n / 2, 0, n * v / 2),
    ),
    "beta": _Kind(
        ("a+", "b+"),
        lambda f, x, a, b: (a - 1) * f.log(x) + (b - 1) * f.log1p(-x),
        lambda *_: (0.0, 1.0),
        lambda st, a, b: st.beta(a, b),
    ),
    "uniform": _Kind(
        ("lower", "upper"), lambda f, x, a, b: 0.0, lambda a, b: (a, b), lambda st, a, b: st.uniform(a, b - a)
    ),
    "lkj": _Kind(("eta+",), lambda f, x, eta: 0.0, lambda *_: (-1.0, 1.0), None),  # its density is of a whole matrix
    "flat": _Kind((), lambda f, x: 0.0, lambda: _REAL, None),
}


@dataclass(frozen=True)
class Distribution:
    """A kind with its arguments."""

    kind: str
    arguments: tuple[float, ...]

    @property
    def support(self) -> tuple[float, float]:
        return _KINDS[self.kind].support(*self.arguments)

    def log_density(self) -> Callable[[float], float]:
        """Up to a constant; -inf outside the support."""
        density, arguments, (lower, upper) = _KINDS[self.kind].log_density, self.arguments, self.support
        return lambda x: density(math, x, *arguments) if lower < x < upper and abs(x) < 1e150 else -math.inf

    def traced(self, x: Any) -> Any:
        """`log_density` within the support, of an array or a symbol."""
        return _KINDS[self.kind].log_density(np, x, *self.arguments)

    def frozen(self) -> Any:
        """SciPy's version; None if there is none, as for the flat one."""
        from scipy import stats  # slow to import

        make = _KINDS[self.kind].frozen
        return None if make is None else make(stats, *self.arguments)

    @property
    def exact(self) -> str:
        """As text, with all the digits."""
        return f"{self.kind}({', '.join(map(repr, self.arguments))})"

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{value:g}' for value in self.arguments)})"


def parse_distribution(text: Any) -> Distribution:
    """Text such as "normal(0, 10)" or "gamma(shape=1, rate=0.0005)"."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        positional = [float(ast.literal_eval(node)) for node in call.args]
        named = {str(keyword.arg): float(ast.literal_eval(keyword.value)) for keyword in call.keywords}
    except (AttributeError, SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        raise SpecificationError(
            f'{text!r} is not a distribution. Write one with plain numbers, such as "normal(0, 10)".'
        ) from None
    if (kind := call.func.id) not in _KINDS:
        raise SpecificationError(
            f"There is no distribution {kind!r}.{suggest(kind, _KINDS)} There are: {', '.join(_KINDS)}."
        )
    names = [name.removesuffix("+") for name in _KINDS[kind].arguments]
    if len(positional) > len(names) or set(named) != set(names[len(positional) :]):
        raise SpecificationError(f"Cannot read {text!r}: it is written {kind}({', '.join(names)}).")
    values = (*positional, *(named[name] for name in names[len(positional) :]))
    for name, value in zip(_KINDS[kind].arguments, values, strict=True):
        if not math.isfinite(value) or (name.endswith("+") and value <= 0):
            need = "finite and positive" if name.endswith("+") else "finite"
            raise SpecificationError(f"In {text!r}, {name.removesuffix('+')} must be {need}.")
    if (distribution := Distribution(kind, values)).support[0] >= distribution.support[1]:
        raise SpecificationError(f"In {text!r}, the lower limit must be below the upper one.")
    return distribution
