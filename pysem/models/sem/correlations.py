"""A correlation matrix as data (Cudeck 1989).

The model gives the correlations P, and constraints hold its diagonal at 1. The covariances are D P D, for standard
deviations D that nobody knows. The likelihood is taken at the best D, and so is the same for any scaling of the data.
"""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from pysem.autodiff.primitive import Primitive
from pysem.data.moments import SummaryData
from pysem.graph.program import Program

Array = np.ndarray
Whitener = Callable[[Array, Array], Array]


def _newton_step(M: Any, d: Array) -> Any:
    """For the convex d'M d - 2 sum(log d), where d = 1 / D and M is inv(P) times the sample's matrix, cell by cell."""
    return anp.dot(anp.linalg.inv(M + np.diag(d**-2)), 1 / d - anp.dot(M, d))


def at_best_scales(loss: Primitive, program: Program, moments: SummaryData, theta: Any) -> Any:
    """-2LL. A last, traced step from the solution has its derivative, which is all that a Hessian needs."""
    cov, mean = program(theta)
    if not np.isfinite(loss(getval(cov), getval(mean))):
        return np.inf
    M = anp.linalg.inv(cov[0]) * moments.cov * (moments.n - 1) / moments.n
    d = 1 / np.sqrt(np.diag(plain := getval(M)))
    for _ in range(200):
        step = _newton_step(plain, d)
        size = np.sqrt(abs(step @ (1 / d - plain @ d)))
        d = d + step / (1 + size)  # damped, so that d stays positive
        if not size > 1e-9:
            break
    d = d + _newton_step(M, d)
    return loss(cov / anp.outer(d, d), mean)


def without_scales(whitened: Whitener, cov: Array) -> Whitener:
    """Less the information that goes into D."""
    half = np.eye(len(cov))[:, :, None] * cov
    basis = np.linalg.qr(whitened((half + half.mT)[:, None], np.zeros((len(cov), 1, len(cov), 1))).T)[0]

    def projected(d_cov: Array, d_mean: Array) -> Array:
        return (whole := whitened(d_cov, d_mean)) - whole @ basis @ basis.T

    return projected
