"""Cell-by-cell functions that autograd lacks, or gets wrong at zero."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.numpy.numpy_vjps import unbroadcast_f
from autograd.tracer import isbox
from scipy import special

from pysem.algebra.stacks import Stack


@primitive
@np.errstate(invalid="ignore")
def _times(a: Any, b: Any) -> Any:
    """a * b with 0 * inf = 0, so that a fixed zero under a square root does not poison the other cells' derivatives."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


@primitive
def multiply(a: Stack, b: Stack) -> Stack:
    """a * b. A zero in one passes no derivative to the other, not even an infinite one, as in sqrt(S * eye(3))."""
    return a * b


@primitive
@np.errstate(divide="ignore", invalid="ignore")
def _fixed_power(x: Any, exponent: Any) -> Any:
    return np.power(x, exponent)


def _like(x: Stack, other: Stack) -> Stack:
    """x broadcast to the other's shape."""
    return x if x.shape == other.shape else x + np.zeros(other.shape)


def _fixed_power_vjp(ans: Any, x: Any, exponent: Any) -> Any:
    return lambda bar: _times(bar, _times(np.broadcast_to(exponent, x.shape), _fixed_power(x, exponent - 1)))


def power(x: Stack, exponent: Stack) -> Stack:
    """x ** exponent."""
    shape = np.broadcast_shapes(x.shape, exponent.shape)
    if isbox(exponent):
        return anp.power(x, exponent)
    return _fixed_power(x if x.shape == shape else x + np.zeros(shape), exponent)


def sqrt(x: Stack) -> Stack:
    """The square root."""
    return _fixed_power(x, 0.5)


def softplus(x: Stack) -> Stack:
    """log(1 + exp(x)), without overflow."""
    return anp.logaddexp(0.0, x)


def normal_pdf(x: Any) -> Any:
    """The standard normal density."""
    return anp.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)


logistic = primitive(lambda x: special.expit(x))
normal_cdf = primitive(lambda x: special.ndtr(x))
normal_quantile = primitive(lambda p: special.ndtri(p))

defvjp(_times, lambda ans, a, b: lambda bar: _times(bar, b), lambda ans, a, b: lambda bar: _times(bar, a))
defvjp(
    multiply,
    lambda ans, a, b: unbroadcast_f(a, lambda bar: _times(bar, _like(b, ans))),
    lambda ans, a, b: unbroadcast_f(b, lambda bar: _times(bar, _like(a, ans))),
)
defvjp(_fixed_power, _fixed_power_vjp)
defvjp(logistic, lambda ans, x: lambda bar: bar * ans * logistic(-x))
defvjp(normal_cdf, lambda ans, x: lambda bar: bar * normal_pdf(anp.clip(x, -40.0, 40.0)))
defvjp(normal_quantile, lambda ans, p: lambda bar: bar / normal_pdf(ans))
