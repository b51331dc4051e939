"""Modification indices (Sorbom 1989): the score test of freeing each cell, from derivatives at the estimates."""

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad, make_vjp
from scipy.special import chdtrc

from pysem.errors import EstimationError
from pysem.estimation.surface import value_and_jacobian
from pysem.inference.candidates import Candidate, release
from pysem.inference.solution import Solution

_REDUNDANT = 1e-7  # a cell is not identified if the parameters explain all but this share of its curvature


def _own_curvature(own: float, cross: np.ndarray, inverse: np.ndarray) -> float:
    """What the parameters leave of a cell's curvature; 0 if that is rounding error."""
    explained = cross @ inverse @ cross
    return own - explained if abs(own - explained) > _REDUNDANT * max(abs(own), abs(explained)) else 0.0


def modification_indices(solution: Solution) -> pd.DataFrame:
    """See Fit.modification_indices."""
    outcome = solution.estimate.outcome
    if outcome.curvature is None or not outcome.stationary:
        raise EstimationError(
            f"Modification indices need an optimum, but the fit did not converge: {solution.estimate.failure}."
        )
    curvature, released = outcome.curvature, release(solution.problem, solution.theta)
    phi, tie, inverse = released.phi, released.tie, curvature.cov / 2

    def excess(at: np.ndarray) -> np.ndarray:
        return anp.concatenate([limit.function(at) for limit in released.limits])

    def lagrangian(at: np.ndarray) -> float:
        value = released.problem.minus2ll(at)
        return value - anp.dot(curvature.multipliers, excess(at)) if curvature.multipliers.any() else value

    # To keep to the binding constraints when a cell moves, the parameters follow it by `follow`.
    follow = np.zeros((len(solution.theta), len(phi)))
    if curvature.binding.any():
        normals = value_and_jacobian(excess, phi)[1][curvature.binding]
        movable = ~curvature.at_bound / curvature.scale
        follow = -movable[:, None] * (np.linalg.pinv(normals @ tie * movable) @ normals)

    def direction(candidate: Candidate) -> np.ndarray:
        return np.eye(1, len(phi), candidate.position)[0] + tie @ follow[:, candidate.position]

    rows, bent = [], {}
    with np.errstate(all="ignore"):
        times_hessian, gradient = make_vjp(grad(lagrangian))(phi) if released.candidates else (None, None)
        for candidate in released.candidates:
            along = direction(candidate)
            slope, column = gradient @ along, times_hessian(along)  # type: ignore[operator, misc]
            if candidate.reaches_diffuse and along @ column != 0:
                # At exactly 0 the cell hides a diffuse state that it would reveal, so step off to either side.
                step = 0.02 / np.sqrt(abs(along @ column))
                above, below = (grad(lagrangian)(phi + side * step * along) for side in (1, -1))
                slope, column = 0.5 * (above + below) @ along, (above - below) / (2 * step)
            own = _own_curvature(along @ column, column @ tie, inverse)
            if candidate.reaches_diffuse and abs(own) < 1e-3 * abs(along @ column):
                own = 0.0
            if own < 0:
                bent[len(rows)] = along
            rows.append(
                [
                    slope,
                    own if own != 0 else np.nan,
                    "" if np.isfinite(own) and own != 0 else "not identified" if own == 0 else "no derivative",
                ]
            )
        if bent:  # far from its best value a cell's observed curvature can be negative; the expected one never is
            moved = np.flatnonzero(np.abs(np.column_stack([tie, *bent.values()])).sum(axis=1))
            information = released.problem.information(phi, among=moved)
            values, vectors = np.linalg.eigh(curvature.cov * np.outer(curvature.scale, curvature.scale))
            basis = tie @ (vectors[:, values > 1e-12 * values.max(initial=0.0)] / curvature.scale[:, None])
            expected = np.linalg.pinv(basis.T @ information @ basis, hermitian=True)
            for at, along in bent.items():
                own = _own_curvature(along @ information @ along, along @ information @ basis, expected)
                rows[at][1:] = (own, "from the expected information") if own > 0 else (np.nan, "not identified")

    table = pd.DataFrame([c[:6] for c in released.candidates], columns=list(Candidate._fields[:6]))
    slopes, owns = (np.array([row[at] for row in rows], float) for at in (0, 1))
    mi = slopes**2 / (2 * owns)
    table = table.assign(mi=mi, epc=-slopes / owns, p=chdtrc(1, mi), note=[row[2] for row in rows])
    order = ["model", "matrix", "row", "col", "name", "mi", "epc", "p", "kind", "note"]
    return table[order].sort_values("mi", ascending=False, kind="stable", ignore_index=True)
