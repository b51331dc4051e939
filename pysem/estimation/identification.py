"""Which parameters the data could not determine, whatever their values: a check that needs no fit."""

import itertools

import numpy as np
import scipy.linalg

from pysem.errors import EstimationError
from pysem.estimation.starts import Starts
from pysem.objectives.ml import ModelLikelihood
from pysem.optimize.curvature import null_directions
from pysem.optimize.problem import scale_of


@np.errstate(all="ignore")
def unidentified(likelihood: ModelLikelihood, starts: Starts) -> list[str]:
    """The parameters in the null space of the information, on the equality constraints, at generic points.

    The rank there is the model's own, so the point with the highest of a few decides.
    """
    problem = likelihood.constrained()
    draws = (problem.evaluate(theta) for theta in itertools.islice(starts.scattered(0), 200))
    verdicts = []
    for point in itertools.islice((point for point in draws if point.value < np.inf), 3):
        root = likelihood.information_root(point.theta)
        scale = scale_of(np.diag((root**2).sum(axis=0)), point.theta)
        normals = point.jacobian[problem.equality] / scale
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-150)
        basis = scipy.linalg.null_space(normals) if len(normals) else np.eye(len(scale))
        if not (null := null_directions(likelihood.evened(root / scale) @ basis, likelihood.resolution)).size:
            return []
        verdicts.append(basis @ null)
    if not verdicts:
        raise EstimationError(
            f"Model {likelihood.name!r} has no likelihood to check: {likelihood.why_infeasible(starts.stated)}."
        )
    null = min(verdicts, key=lambda directions: directions.shape[1])
    least = max(1e-5, 30 * likelihood.resolution)
    return [name for name, weights in zip(likelihood.table.names, null, strict=True) if np.abs(weights).max() > least]
