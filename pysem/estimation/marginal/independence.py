"""The score test of random means that a model takes to be uncorrelated.

If they are not, the effects between their variables take up the correlation, and a cross-lag appears from nothing.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from pysem.errors import listing
from pysem.objectives.covariance_scores import mean_slopes, shifted_scores, subject_units
from pysem.objectives.marginal import QuadratureLikelihood
from pysem.optimize.newton import OptimizeResult

LEVEL = 0.01  # over all pairs, by Bonferroni's rule
_STEP = 0.3  # in the sds of one subject's estimates; -2LL is quadratic in the means, or nearly
_LEAST_SHARE = 0.25  # of the information on a covariance, that the other parameters are taken to leave


@np.errstate(all="ignore")
def covariance_tests(likelihood: QuadratureLikelihood, optimum: OptimizeResult) -> dict[tuple[int, int], float]:
    """z for each pair of effects in the mean structure that has no correlation; positive if theirs would be."""
    marginal, vector = likelihood.marginal, optimum.point.theta
    population, medians = marginal.population, marginal.population.median
    in_means = np.union1d(marginal.structure.mean_parameters(), medians[marginal.linear])
    pairs = marginal.subjects.uncorrelated_means(in_means)
    if not pairs or optimum.curvature is None or not optimum.stationary:
        return {}
    slope, here = mean_slopes(likelihood, vector), shifted_scores(likelihood, vector)
    steps = np.diag(_STEP * subject_units(slope))
    changes = {j: shifted_scores(likelihood, vector, steps[j]) - here for j in np.unique(pairs)}
    W = {j: 0.5 * change[:, medians] / steps[j, j] for j, change in changes.items()}  # columns, by subject
    found, w = {}, marginal.subjects.weights
    for j, k in pairs:
        score = 2 * w @ (slope[:, j] * slope[:, k] - W[j][:, k])  # of -2LL, with its sign turned
        # Expected second derivatives: in the covariance alone, and across it and each parameter.
        alone = 2 * w**2 @ (W[j][:, j] * W[k][:, k] + W[j][:, k] ** 2)
        mixed = shifted_scores(likelihood, vector, steps[j] + steps[k]) - here - changes[j] - changes[k]
        across = w @ mixed / (steps[j, j] * steps[k, k])
        across[medians] /= population.slopes(population.linked(population.full(vector))[medians])
        explained = 0.5 * ((across @ optimum.curvature.root) ** 2).sum()
        found[j, k] = float(score / np.sqrt(2 * max(alone - explained, _LEAST_SHARE * alone)))
    return found


def rejected_independence(labels: list[str], tests: dict[tuple[int, int], float], test: str) -> Iterator[str]:
    """The caution, if some z is too large."""
    rejected = [
        f"{labels[j]} with {labels[k]} (z = {z:.1f})"
        for (j, k), z in sorted(tests.items(), key=lambda item: -abs(item[1]))
        if 2 * ndtr(-abs(z)) * len(tests) < LEVEL
    ]
    if rejected:
        yield (
            f"The model takes its random effects to be uncorrelated, but {test} rejects that for "
            f"{listing(rejected, 5)}. The effects between their variables can then be spurious. Correlate them, with "
            "random=ps.RandomEffects([...], correlated=True)."
        )
