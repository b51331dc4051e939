"""Estimates that only the stationary start keeps short of a unit root.

The start's variance grows without limit towards the edge of stability, so even an explosive series has an optimum
just inside it, with a small standard error.
"""

from collections.abc import Iterator

import numpy as np

from pysem.models.statespace.kalman import KalmanLikelihood
from pysem.objectives.ml import Likelihood
from pysem.optimize.newton import OptimizeResult

_SLOW = 0.25  # a mode that loses more than this between two rows is far from the edge
_STEP = 1e-3  # standard errors


def _prefers_edge(term: KalmanLikelihood, theta: np.ndarray, edge: np.ndarray) -> bool:
    """Whether -2LL is less than 1 higher at the `edge`, if the first state keeps the distribution that it has."""
    here, there = term.program(theta), term.program(edge)
    return bool(term.loss()(*there[:6], *here[6:]) < term.loss()(*here) + 1.0)


@np.errstate(all="ignore")
def near_unit_root(likelihood: Likelihood, optimum: OptimizeResult) -> Iterator[str]:
    """`optimum` is in the problem's own parameters. With random effects, the dynamics are the median subject's."""
    if optimum.curvature is None or not optimum.stationary:
        return
    theta, root, table = optimum.point.theta, optimum.curvature.root, likelihood.table
    for term in likelihood.terms:
        if not isinstance(term, KalmanLikelihood) or "stationary" not in term.kinds:
            continue
        growth, gaps = term.growth(theta), term.rows.interval[term.rows.interval > 0]
        if not len(gaps) or not 0 < -growth * (np.median(gaps) if term.form.continuous else 1.0) < _SLOW:
            continue
        slopes = np.array([term.growth(theta + _STEP * move) - growth for move in root.T]) / _STEP
        if not (se := float(np.linalg.norm(slopes))) > 0:
            continue
        edge = (theta - growth * root @ slopes / se**2).clip(table.lower, table.upper)
        plain = not likelihood.structure.population.labels and type(term) is KalmanLikelihood
        if -growth < se or (plain and term.growth(edge) > 0.2 * growth and _prefers_edge(term, theta, edge)):
            size = f"real part {growth:.4g}" if term.form.continuous else f"modulus {1 + growth:.5g}"
            apart = len(term.rows.with_data) > 1 and not likelihood.structure.population.labels
            yield (
                f"The dynamics of model {term.roles.model!r} are at the edge of stability: "
                f"{term.roles.parts['A'].name!r} has an eigenvalue of {size}, and only the stationary start holds it "
                "short of a unit root. The series may trend, wander or explode, and then the estimates and their "
                f"standard errors mislead. {'Give the subjects random means, model' if apart else 'Model'} the trend, "
                "or pass initial='diffuse'."
            )
