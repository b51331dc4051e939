"""Derivatives of the marginal -2LL in the covariance matrix of the random effects, from those in their means.

A normal density solves the heat equation, so a subject's derivative in the covariance is W - b b', where 2 b and 2 W
are its gradient and Hessian in the means. Unlike the derivatives in sds and correlations, this does not vanish at an
sd of 0 or at a singular matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.autodiff.finite_differences import differences
from pysem.objectives.marginal import QuadratureLikelihood


class MeanDerivatives(NamedTuple):
    """Half of each subject's first and second derivatives of -2LL in the effects' means, on the link scale."""

    slope: np.ndarray  # (n_subject, n_effect)
    precision: np.ndarray  # (n_subject, n_effect, n_effect)
    weights: np.ndarray  # (n_subject,) sampling weights, which are not in the others

    @property
    def covariance_scores(self) -> np.ndarray:
        """(n_subject, n_effect, n_effect) the derivatives of -2LL in the covariance matrix."""
        return self.weights[:, None, None] * (self.precision - self.slope[:, :, None] * self.slope[:, None, :])


def shifted_scores(likelihood: QuadratureLikelihood, vector: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """(n_subject, n_free) unweighted gradients with the means moved by `shift`; all on the link scale."""
    population, moved = likelihood.marginal.population, vector.copy()
    means = population.linked(population.full(vector))[population.median] + shift
    moved[population.median] = np.where(shift == 0, vector[population.median], population.natural(means))
    scores = likelihood.by_subject(moved).scores / likelihood.marginal.subjects.weights.clip(1e-300)[:, None]
    scores[:, population.median] *= population.slopes(means)
    return scores


def mean_slopes(likelihood: QuadratureLikelihood, vector: np.ndarray) -> np.ndarray:
    """`MeanDerivatives.slope` alone."""
    return 0.5 * shifted_scores(likelihood, vector)[:, likelihood.marginal.population.median]


def subject_units(slope: np.ndarray) -> np.ndarray:
    """(n_effect,) about the sd of one subject's estimate of each effect around the mean."""
    squares = (slope**2).sum(axis=0) / np.count_nonzero(slope, axis=0).clip(1)
    return 1 / np.sqrt(np.where(squares > 0, squares, 1.0))


@np.errstate(all="ignore")
def mean_derivatives(likelihood: QuadratureLikelihood, vector: np.ndarray, effects: Sequence[int]) -> MeanDerivatives:
    """The precision is by differences, and is left zero outside `effects`. Across kinks the steps are long."""
    medians, slope = likelihood.marginal.population.median, mean_slopes(likelihood, vector)
    smooth = not (likelihood.is_rough(vector) or likelihood.marginal.noise)
    steps = np.diag((1e-4 if smooth else 0.2) * subject_units(slope))
    precision = np.zeros((*slope.shape, slope.shape[1]))

    def slopes(shift: np.ndarray) -> np.ndarray:
        return 0.5 * shifted_scores(likelihood, vector, shift)[:, medians]

    for j, change in zip(
        effects, differences(slopes, 0.0, steps[effects], slope, central=not smooth).first, strict=True
    ):
        precision[:, effects, j] = change[:, effects] / steps[j, j]
    return MeanDerivatives(slope, 0.5 * (precision + precision.mT), likelihood.marginal.subjects.weights)
