"""Estimates that only the stationary start keeps short of a unit root.

The start's variance grows without limit towards the edge of stability, so even an explosive series has an optimum
just inside it, with a small standard error.
"""

from collections.abc import Callable

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.models.statespace.series import BoundSeries

_SLOW = 0.25  # a mode that loses more than this between two rows is far from the edge
_STEP = 1e-3  # standard errors


@np.errstate(all="ignore")
def near_unit_root(
    term: BoundSeries, theta: np.ndarray, root: np.ndarray, random: bool, prefers_edge: Callable[..., bool]
) -> list[str]:
    """`root` is that of the estimates' covariance. With `random` effects, the dynamics are the median subject's."""
    if "stationary" not in term.kinds:
        return []
    growth, gaps = term.growth(theta), term.rows.interval[term.rows.interval > 0]
    if not len(gaps) or not 0 < -growth * (np.median(gaps) if term.form.continuous else 1.0) < _SLOW:
        return []
    slopes = differences(term.growth, theta, _STEP * root.T, growth, central=False).first / _STEP
    if not (se := float(np.linalg.norm(slopes))) > 0:
        return []
    edge = (theta - growth * root @ slopes / se**2).clip(term.parameters.lower, term.parameters.upper)
    if not (-growth < se or (not random and term.growth(edge) > 0.2 * growth and prefers_edge(theta, edge))):
        return []
    size = f"real part {growth:.4g}" if term.form.continuous else f"modulus {1 + growth:.5g}"
    advice = "Give the subjects random means, model" if len(term.rows.with_data) > 1 and not random else "Model"
    return [
        f"The dynamics of model {term.roles.model!r} are at the edge of stability: {term.roles.parts['A'].name!r} has "
        f"an eigenvalue of {size}, and only the stationary start holds it short of a unit root. The series may trend, "
        f"wander or explode, and then the estimates and their standard errors mislead. {advice} the trend, or pass "
        "initial='diffuse'."
    ]
