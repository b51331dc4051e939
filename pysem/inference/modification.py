"""Modification indices (Sorbom 1989): the score test of freeing each cell, from derivatives at the estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad, make_vjp
from scipy.special import chdtrc

from pysem.autodiff.finite_differences import differences
from pysem.autodiff.primitive import value_and_jacobian
from pysem.display import PathTable
from pysem.errors import EstimationError, SpecificationError
from pysem.estimation.estimators import as_quadratic, is_efficient, moment_groups_of
from pysem.inference.candidates import Candidate, Released, release
from pysem.inference.paths.level import path_levels
from pysem.inference.paths.writable import as_paths
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.optimize.curvature import Curvature

_REDUNDANT = 1e-7  # a cell is not identified if the parameters explain all but this share of its curvature
_TRUSTED = 0.75  # the observed curvature is used if neither it nor the expected one is below this share of the other
_STEP = 0.02  # in standard errors or so, where derivatives have to be taken beside a point and not at it


class _Score(NamedTuple):
    """The slope and curvature of -2LL in one cell, with the parameters re-estimated to first order."""

    slope: float
    curvature: float  # 0 if the cell is not identified


class _Scorer:
    """Works in the released parameters. `basis` spans the moves that the fitted parameters are free to make."""

    def __init__(self, released: Released, objective: Likelihood, curvature: Curvature) -> None:
        self.released, self._objective, self._multipliers = released, objective, curvature.multipliers
        self.basis = released.tie @ curvature.root
        self._gradient: Callable[[np.ndarray], np.ndarray] = grad(self._lagrangian)
        self._times_hessian, self._slopes = make_vjp(self._gradient)(released.phi)
        columns = np.array([self._times_hessian(move) for move in self.basis.T]).reshape(self.basis.T.shape)
        self._inverse = np.linalg.pinv(columns @ self.basis)
        # To keep to the binding constraints when a cell moves, the parameters follow it.
        self._follow = np.zeros(released.tie.T.shape)
        if curvature.binding.any():
            normals = value_and_jacobian(self._excess, released.phi)[1][curvature.binding]
            movable = ~curvature.at_bound / curvature.scale
            self._follow = -movable[:, None] * (np.linalg.pinv(normals @ released.tie * movable) @ normals)

    def _excess(self, phi: Any) -> Any:
        return anp.concatenate([constraint.function(phi) for constraint in self.released.constraints])

    def _lagrangian(self, phi: Any) -> Any:
        value = self._objective.minus2ll(phi)
        return value - anp.dot(self._multipliers, self._excess(phi)) if self._multipliers.any() else value

    def direction(self, cell: Candidate) -> np.ndarray:
        return np.eye(1, len(self.released.phi), cell.position)[0] + self.released.tie @ self._follow[:, cell.position]

    def _partial(self, along: np.ndarray, slopes: np.ndarray, column: np.ndarray, floor: float) -> _Score:
        total, cross = along @ column, column @ self.basis
        explained = cross @ self._inverse @ cross
        left = 0.0 if abs(total - explained) <= floor * max(abs(total), abs(explained)) else total - explained
        return _Score(slopes @ along - cross @ self._inverse @ (self._slopes @ self.basis), left)

    def observed(self, cell: Candidate) -> _Score:
        along = self.direction(cell)
        column = self._times_hessian(along)
        if not cell.reaches_diffuse or along @ column == 0:
            return self._partial(along, self._slopes, column, _REDUNDANT)
        # At exactly 0 the cell may hide a diffuse state that it would reveal, so step off to either side.
        step = _STEP / np.sqrt(abs(along @ column))
        slopes, first, second = differences(self._gradient, self.released.phi, [step * along], self._slopes)
        return self._partial(along, slopes + 0.5 * second[0], first[0] / step, 1e-3)

    def expected(self, cells: list[Candidate]) -> np.ndarray:
        """Each cell's curvature by the expected information, which is never negative; 0 if it is not identified."""
        G = self._objective.information_root(self.released.phi)
        span = np.linalg.qr(G @ self.basis)[0]
        out = np.zeros(len(cells))
        for i, cell in enumerate(cells):
            column = G[:, cell.position].copy()
            if self._follow.any():
                column += G @ (self.released.tie @ self._follow[:, cell.position])
            left = column - span @ (column @ span)
            out[i] = left @ left if left @ left > _REDUNDANT * (column @ column) else 0.0
        return out

    def score_variances(self, cells: list[Candidate], estimator: str) -> np.ndarray:
        """Of each cell's slope, by the sandwich, for the generalised score test (Boos 1992)."""
        objective, phi = self._objective, self.released.phi
        along = np.array([self.direction(cell) for cell in cells]).T
        if estimator == "mlr":
            cross = np.array([self._times_hessian(move) for move in self.basis.T]).reshape(self.basis.T.shape) @ along
            return ((objective.unit_scores(phi) @ (along - self.basis @ self._inverse @ cross)) ** 2).sum(axis=0)
        groups = moment_groups_of(objective, estimator)
        fit = as_quadratic(objective, groups, phi, self.basis)
        return 4 * fit.score_variances(
            [group.jacobian(phi) @ along for group in groups], is_efficient(estimator, groups)
        )


@np.errstate(all="ignore")
def modification_indices(solution: Solution) -> pd.DataFrame:
    """See Fit.modification_indices."""
    solution.moment_terms("modification indices")
    if solution.likelihood.cut and solution.estimate.is_likelihood:
        raise SpecificationError(
            f'Model {solution.name!r} has ordered columns: refit it with estimator="wlsmv" for these.'
        )
    optimum = solution.estimate.optimum
    if optimum.curvature is None or not optimum.stationary:
        raise EstimationError(
            f"Modification indices need an optimum, but the fit did not converge: {solution.estimate.failure}."
        )
    released = release(solution.likelihood, solution.theta)
    cells, (slope, observed, expected) = released.candidates, np.zeros((3, 0))
    if solution.structure.from_text:
        cells = as_paths(cells, path_levels(solution.likelihood, "modification indices", None, None))
    if cells:
        scorer = _Scorer(released, solution.objective.alike(released.likelihood), optimum.curvature)
        (slope, observed), expected = np.array([scorer.observed(cell) for cell in cells]).T, scorer.expected(cells)
    lost = (observed == 0) | (expected == 0)
    # Far from its best value a cell's observed curvature depends on how the change is written, and can be near 0.
    replaced = (observed < _TRUSTED * expected) | (expected < _TRUSTED * observed)
    curvature = np.where(lost, np.nan, np.where(replaced, expected, observed))
    reasons = ["not identified", "no derivative", "from the expected information"]
    notes = np.select([lost, np.isnan(slope * observed), replaced], reasons, "")
    table = pd.DataFrame([cell[:5] for cell in cells], columns=["model", "matrix", "row", "col", "name"])
    table = table.assign(mi=slope**2 / (2 * curvature), epc=-slope / curvature, p=lambda t: chdtrc(1, t["mi"]))
    mi_expected = np.where(lost, np.nan, slope**2 / (2 * expected))
    table = table.assign(mi_expected=mi_expected, kind=[cell.kind for cell in cells], note=notes)
    if solution.structure.from_text:
        table = table.assign(path=[cell.path for cell in cells], usual=np.array([cell.usual for cell in cells], bool))
    if solution.estimate.robust is not None:
        spread = scorer.score_variances(cells, solution.estimate.estimator) if cells else np.zeros(0)
        table["mi_robust"] = np.where(lost, np.nan, slope**2 / spread)
        table["p"] = chdtrc(1, table["mi_robust"])
    table = table.sort_values("mi", ascending=False, kind="stable", ignore_index=True)
    return PathTable(table) if solution.structure.from_text else table
