"""Special functions under a complex step, and the distribution functions that serve as links."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pysem.algebra.adjoints import stepped

Array = np.ndarray
Function = Callable[[Array], Array]

exp = partial(stepped, np.exp, np.exp)
expm1 = partial(stepped, np.expm1, np.exp)
log = partial(stepped, np.log, np.reciprocal)
log1p = partial(stepped, np.log1p, lambda x: 1 / (1 + x))
log_gamma = partial(stepped, special.gammaln, special.digamma)
digamma = partial(stepped, special.digamma, partial(special.zeta, 2))
trigamma = partial(stepped, partial(special.zeta, 2), lambda x: -2 * special.zeta(3, x))
softplus = partial(stepped, lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))), special.expit)
expit = partial(stepped, special.expit, lambda x: special.expit(x) * special.expit(-x))


def _log_normal_pdf(x: Array) -> Array:
    return -0.5 * (x * x + np.log(2 * np.pi))


log_normal_cdf = partial(stepped, special.log_ndtr, lambda x: np.exp(_log_normal_pdf(x) - special.log_ndtr(x)))


class Curve(NamedTuple):
    """A distribution function F with density f: log F, log (1 - F), log f, f' / f, and the inverse of F."""

    log_cdf: Function
    log_sf: Function
    log_pdf: Function
    score: Function
    quantile: Function


CURVES = {
    "logit": Curve(
        lambda x: -softplus(-x),
        lambda x: -softplus(x),
        lambda x: -softplus(x) - softplus(-x),
        lambda x: 1 - 2 * expit(x),
        special.logit,
    ),
    "probit": Curve(log_normal_cdf, lambda x: log_normal_cdf(-x), _log_normal_pdf, np.negative, special.ndtri),
    "cloglog": Curve(
        lambda x: log(-expm1(-exp(x))),
        lambda x: -exp(x),
        lambda x: x - exp(x),
        lambda x: -expm1(x),
        lambda p: np.log(-np.log1p(-p)),
    ),
}
