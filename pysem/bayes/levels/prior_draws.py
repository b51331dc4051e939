"""Independent draws from the prior of a hierarchy in levels."""

import numpy as np

from pysem.algebra.correlations import sdcor2cov
from pysem.bayes.levels.joint import LevelJoint
from pysem.errors import SpecificationError, listing
from pysem.graph.nodes import reach_of

Array = np.ndarray


def _correlations(size: int, shape: float, n: int, rng: np.random.Generator) -> Array:
    """(n, size, size) under LKJ, whose partial correlations are independent."""
    cells, (j, i) = np.tile(np.eye(size), (n, 1, 1)), np.tril_indices(size, -1)
    shapes = shape + (size - 2 - i) / 2
    cells[:, j, i] = 2 * rng.beta(shapes, shapes, (n, len(i))) - 1
    return sdcor2cov(cells)


def level_prior_draws(joint: LevelJoint, n: int, rng: np.random.Generator) -> Array:
    """(n, n_free). Each connected block of correlations or covariances must be wholly free, under its default."""
    priors, table = joint.check().priors, joint.hierarchy.table
    theta, joined = np.zeros((n, len(priors.scalar))), {*priors.correlations, *priors.covariances}
    for position, prior in enumerate(priors.scalar):
        if position not in joined:
            if (values := prior.quantiles((rng.permutation(n) + rng.uniform(0.01, 0.99, n)) / n)) is None:
                raise SpecificationError(f"Draws from the prior need proper priors, but {prior} is not one.")
            theta[:, position] = values
    theta[:, list(priors.loadings)] /= np.sqrt(theta[:, list(priors.loadings.values())])
    blocks = [(cells, priors.lkj) for cells in joint.population.correlation_cells()]
    for cells, shape in blocks + [(cells, 1.0) for cells in joint.coordinates.matrices]:
        size = len(cells)
        linked = np.array(
            [
                [
                    i == j or cells[max(i, j)][min(i, j)] != 0 or isinstance(cells[max(i, j)][min(i, j)], int)
                    for j in range(size)
                ]
                for i in range(size)
            ]
        )
        for members in map(np.flatnonzero, np.unique(reach_of(linked), axis=0)):
            places = [(a, b, cells[i][j]) for a, i in enumerate(members) for b, j in enumerate(members[:a])]
            if not all(
                isinstance(cell, int) and cell in joined and priors.scalar[cell].default for _, _, cell in places
            ):
                names = listing(table.names[cell] for _, _, cell in places if isinstance(cell, int))
                raise SpecificationError(
                    f"The prior of {names} cannot be drawn from, as some of their block are fixed or have priors of "
                    "their own. Free them all, under the default."
                )
            sds = [np.sqrt(theta[:, cells[i][i]] if isinstance(cells[i][i], int) else cells[i][i]) for i in members]
            cor = _correlations(len(members), shape, n, rng)
            for a, b, cell in places:
                theta[:, cell] = cor[:, a, b] * sds[a] * sds[b]
    with np.errstate(all="ignore"):
        return np.array([joint.population.complete(u) for u in theta])
