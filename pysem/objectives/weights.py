"""Sampling weights on any model whose series are independent."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pysem.autodiff.finite_differences import Slope, differenced
from pysem.errors import SpecificationError
from pysem.protocols import UnitLikelihood

Array = np.ndarray


def weighted(term: UnitLikelihood) -> Callable[[Any], Any]:
    """Its -2LL. Series of one weight share a copy of the parameters, so one reverse pass gives each weight's share."""
    if term.dependent:
        raise SpecificationError(f"Model {term.roles.model!r} has {term.nature}, which cannot have `weights`.")
    assert term.rows.weights is not None
    weights, units = np.unique(term.rows.weights, return_inverse=True)
    shares = UnitLikelihood.by_units(term, units)

    def at(theta: Array, gradient: bool = True) -> tuple[float, Array]:
        value, vjp, _ = shares(theta, gradient)
        return (float(weights @ value), vjp(weights)) if np.isfinite(value).all() else (np.inf, theta * np.nan)

    def slope(theta: Array, traced: bool) -> Slope:
        steps = 1e-5 * np.abs(theta).clip(1e-3 * np.abs(theta).max(initial=1e-100))
        return Slope(
            *at(theta, traced), lambda other: at(other)[1], steps, True, 1e-2 if term.form.distributions else 1e-4
        )

    return partial(differenced, slope)


def weighted_scores(term: UnitLikelihood, theta: Array, clusters: Array) -> Array:
    """As `UnitLikelihood.unit_scores`, with the rows' weights."""
    if term.rows.weights is None:
        return term.unit_scores(theta, clusters)
    (owners, weights), cells = np.unique([clusters, term.rows.row_weights], axis=1, return_inverse=True)
    scores = np.zeros((clusters.max() + 1, len(theta)))
    np.add.at(scores, owners.astype(int), weights[:, None] * term.unit_scores(theta, cells.ravel()))
    return scores
