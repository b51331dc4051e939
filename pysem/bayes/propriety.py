"""Improper posteriors that can be told before sampling."""

import math

import numpy as np

from pysem.bayes.priors.defaults import Priors
from pysem.errors import SpecificationError, listing
from pysem.multilevel.subjects import Subjects
from pysem.objectives.ml import Likelihood
from pysem.optimize.curvature import null_directions


def _order(prior: Priors, position: int, x: float) -> float:
    """p, where the prior density goes as x ** p near this x; NaN if it is zero there."""
    near, far = (prior.scalar[position].log_density(value) for value in (x, 10 * x))
    return (far - near) / math.log(10) - prior.scalar[position].tilt if math.isfinite(near + far) else math.nan


def check_proper(likelihood: Likelihood, subjects: Subjects, priors: Priors, theta: np.ndarray) -> None:
    """Refuse the improper posteriors that can be told in advance. `theta` has a likelihood."""
    table, population = likelihood.table, subjects.population
    flat = [i for i, prior in enumerate(priors.scalar) if prior.distribution.kind == "flat" and not prior.default]
    flat = [i for i in flat if priors.scalar[i].quantiles(np.array([0.5])) is None]

    def refuse(position: int, reason: str) -> SpecificationError:
        return SpecificationError(
            f"With the Prior {priors.scalar[position]} the posterior is improper: {reason}. Give it a proper prior."
        )

    variances = {table.position[name] for name in likelihood.structure.variance_labels}
    for position in flat:
        zeroed = np.where(np.arange(len(theta)) == position, 0.0, theta)
        possible = position in population.sd or (position in variances and np.isfinite(likelihood.minus2ll(zeroed)))
        if possible and _order(priors, position, 1e-25) < -1 + 1e-6:
            name = table.names[position]
            raise refuse(position, f"it has infinite mass near {name} = 0, which the data cannot rule out")
        for effect in np.flatnonzero(population.sd == position):
            free = [population.median[effect], *population.beta[population.beta[:, 1] == effect, 0]]
            n = subjects.members[:, effect].sum() - len(set(free) & set(flat))
            if _order(priors, position, 1e25) - n > -1 - 1e-6:
                raise refuse(position, "there are too few subjects to rule out an infinite spread")
    for number, median in enumerate(population.median):
        slopes = np.flatnonzero((population.beta[:, 1] == number) & np.isin(population.beta[:, 0], flat))
        intercept = [np.ones(subjects.n)] if median in flat else []
        design = np.column_stack([*intercept, subjects.predictors[:, slopes]])
        if design.size and design.shape[1] > np.linalg.matrix_rank(design[subjects.members[:, number]]):
            raise refuse(population.beta[slopes[0], 0], "its predictor is constant, or follows from the others")
    direct = np.setdiff1d(flat, [*population.sd, *population.beta[:, 0]]).astype(int)
    root = likelihood.information_root(theta, direct)[:, direct]
    if (null := null_directions(root / np.linalg.norm(root, axis=0).clip(1e-300))).size:
        involved = direct[np.abs(null).max(axis=1) > 1e-5]
        raise refuse(involved[0], f"the data do not identify {listing(table.names[i] for i in involved)}")
