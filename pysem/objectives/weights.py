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
    (weights, units), used = np.unique(term.rows.weights, return_inverse=True), term.parameters_used
    effects = {term.parameters.names[position]: j for j, position in enumerate(used)}
    subjects = term.rows.table.subject[term.rows.source[term.heads]]
    mixed = np.unique([subjects, units], axis=1).shape[1] > len(np.unique(subjects))  # weights differ in a subject
    evaluate = term.copies(
        np.arange(len(units)), units[None], effects, [], units[term.rows.series][None] if mixed else None
    )

    def at(theta: Array, gradient: bool = True) -> tuple[float, Array]:
        found = evaluate(np.append(theta, np.tile(theta[used], len(weights))), np.zeros((len(weights), 0, 0)), gradient)
        if not np.isfinite(found.value).all():
            return np.inf, theta * np.nan
        bar = np.zeros(len(theta))
        bar[used] = weights @ found.values_bar[len(theta) :].reshape(len(weights), len(used))
        return float(weights @ found.value), bar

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
