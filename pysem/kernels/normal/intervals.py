"""The probability that a signal plus a noise lies between limits: at given signals, and for a normal signal."""

import math

import numpy as np

from pysem.kernels.normal.univariate import LEAST, interval, mass, pdf
from pysem.runtime.jit import kernel, step

Array = np.ndarray
NO_NOISE, NORMAL, LOGISTIC = 0, 1, 2
# Normal distributions whose mixture has the logistic distribution function to 3e-6, and its tails to 1% as far as 16.
_SHARES = 0.058002964, 0.30829682, 0.392719545, 0.199887162, 0.039369926, 0.001723583
_VARIANCES = 0.84133632, 1.63070155, 3.06017466, 5.59001774, 9.88689126, 17.3583974


@step
def _logistic_tails(x: float) -> tuple[float, float]:
    """F(x) and 1 - F(x)."""
    small = math.exp(-abs(x)) if abs(x) < 700 else 0.0
    large = 1 / (1 + small)
    return (large, small * large) if x > 0 else (small * large, large)


@kernel
def at_signals(lower: Array, upper: Array, noise: Array, sd: Array, signals: Array, out: Array) -> None:
    """For `signals` (n, k), `out` (4, n, k) gets the log probability, its slope, minus its second derivative, and its
    derivative in the upper limit. A noise that is not logistic is normal, with this `sd`.
    """
    for i in range(len(signals)):
        width, unit = -math.expm1(lower[i] - upper[i]), 1 / sd[i]
        beyond = (1 - width) / width
        for k in range(signals.shape[1]):
            a, b = lower[i] - signals[i, k], upper[i] - signals[i, k]
            if noise[i] == LOGISTIC:  # F(b) - F(a) = F(b) (1 - F(a)) (1 - exp(a - b))
                (below, over), (under, above) = _logistic_tails(a), _logistic_tails(b)
                out[0, i, k], out[1, i, k] = math.log(under * over * width), below - above
                out[2, i, k], out[3, i, k] = below * over + under * above, above + beyond
            else:
                a, b = a * unit, b * unit
                value, at_a, at_b = interval(a, b)
                out[0, i, k], out[1, i, k], out[3, i, k] = value, (at_a - at_b) * unit, at_b * unit
                out[2, i, k] = ((at_a - at_b) ** 2 - a * at_a + b * at_b) * unit * unit


@step
def _add_derivatives(a: float, b: float, at_a: float, at_b: float, unit: float, out: Array, i: int) -> None:
    """Of a normal mass in its mean: Hermite polynomials times the densities at the limits."""
    out[1, i] += at_b * unit
    before_a, before_b, power = 0.0, 0.0, unit
    for order in range(len(out) - 2):
        out[2 + order, i] += (at_a - at_b) * power
        at_a, before_a = a * at_a - order * before_a, at_a
        at_b, before_b, power = b * at_b - order * before_b, at_b, power * unit


@step
def of_normal_signal(low: float, high: float, noise: float, variance: float, out: Array, i: int) -> None:
    """Column i of `of_normal_signals`, for limits less the mean."""
    total = 0.0
    for k in range(len(_SHARES) if noise == LOGISTIC else 0):
        unit = 1 / math.sqrt(variance + _VARIANCES[k])
        a, b = low * unit, high * unit
        total += _SHARES[k] * mass(a, b)
        _add_derivatives(a, b, _SHARES[k] * pdf(a), _SHARES[k] * pdf(b), unit, out, i)
    for row in range(1, len(out)):
        out[row, i] = out[row, i] / total if total > LEAST else 0.0
    if total > LEAST:
        out[0, i] = math.log(total)
    else:
        share, added = (_SHARES[-1], _VARIANCES[-1]) if noise == LOGISTIC else (1.0, 1.0 * (noise == NORMAL))
        unit = 1 / math.sqrt(variance + added)
        value, at_a, at_b = interval(low * unit, high * unit)
        out[0, i] = value + math.log(share) if share < 1 else value
        _add_derivatives(low * unit, high * unit, at_a, at_b, unit, out, i)


@kernel
def of_normal_signals(lower: Array, upper: Array, noise: Array, mean: Array, variance: Array, out: Array) -> None:
    """`out` (2 + k, n), which is zero, gets the log of the probability Z; its derivative in the upper limit; and the
    first k derivatives of Z in the mean, each over Z.
    """
    for i in range(len(mean)):
        of_normal_signal(lower[i] - mean[i], upper[i] - mean[i], noise[i], variance[i], out, i)
