"""Modification indices (Sorbom 1989): the score test of freeing each cell, from derivatives at the estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pandas as pd
from autograd import grad, make_vjp
from scipy.special import chdtrc

from pysem.errors import EstimationError
from pysem.estimation.curvature import Curvature
from pysem.estimation.surface import value_and_jacobian
from pysem.inference.candidates import Candidate, Released, release
from pysem.inference.solution import Solution

_REDUNDANT = 1e-7  # a cell is not identified if the parameters explain all but this share of its curvature
_STEP = 0.02  # in standard errors or so, where derivatives have to be taken beside a point and not at it


class _Score(NamedTuple):
    """The slope and curvature of -2LL in one cell, with the parameters re-estimated to first order."""

    slope: float
    curvature: float  # 0 if the cell is not identified
    note: str = ""


class _Scorer:
    """Works in the released parameters. `basis` spans the moves that the fitted parameters are free to make."""

    def __init__(self, released: Released, curvature: Curvature) -> None:
        self.released, self._multipliers = released, curvature.multipliers
        values, vectors = np.linalg.eigh(curvature.cov * np.outer(curvature.scale, curvature.scale))
        free = values > 1e-14 * len(values) * values.max(initial=0.0)
        self.basis = released.tie @ (vectors[:, free] * np.sqrt(values[free]) / curvature.scale[:, None])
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
        return anp.concatenate([limit.function(phi) for limit in self.released.limits])

    def _lagrangian(self, phi: Any) -> Any:
        value = self.released.problem.minus2ll(phi)
        return value - anp.dot(self._multipliers, self._excess(phi)) if self._multipliers.any() else value

    def direction(self, cell: Candidate) -> np.ndarray:
        return np.eye(1, len(self.released.phi), cell.position)[0] + self.released.tie @ self._follow[:, cell.position]

    def _partial(
        self, along: np.ndarray, slopes: np.ndarray, column: np.ndarray, inverse: np.ndarray, floor: float
    ) -> _Score:
        own, cross = along @ column, column @ self.basis
        explained = cross @ inverse @ cross
        left = 0.0 if abs(own - explained) <= floor * max(abs(own), abs(explained)) else own - explained
        note = "not identified" if left == 0 else "" if np.isfinite(left) else "no derivative"
        return _Score(slopes @ along - cross @ inverse @ (self._slopes @ self.basis), left, note)

    def observed(self, cell: Candidate) -> _Score:
        along = self.direction(cell)
        column = self._times_hessian(along)
        if not cell.reaches_diffuse or along @ column == 0:
            return self._partial(along, self._slopes, column, self._inverse, _REDUNDANT)
        # At exactly 0 the cell may hide a diffuse state that it would reveal, so step off to either side.
        step = _STEP / np.sqrt(abs(along @ column))
        above, below = (self._gradient(self.released.phi + side * step * along) for side in (1, -1))
        return self._partial(along, 0.5 * (above + below), (above - below) / (2 * step), self._inverse, 1e-3)

    def expected(self, cells: list[Candidate], observed: list[_Score]) -> list[_Score]:
        """Far from its best value a cell's observed curvature can be negative; the expected one never is."""
        directions = [self.direction(cell) for cell in cells]
        moved = np.flatnonzero(np.column_stack([self.basis, *directions]).any(axis=1))
        information = self.released.problem.information(self.released.phi, among=moved)
        inverse = np.linalg.pinv(self.basis.T @ information @ self.basis, hermitian=True)
        scores = [self._partial(along, self._slopes, information @ along, inverse, _REDUNDANT) for along in directions]
        return [
            _Score(old.slope, new.curvature, new.note or "from the expected information")
            for old, new in zip(observed, scores, strict=True)
        ]


@np.errstate(all="ignore")
def modification_indices(solution: Solution) -> pd.DataFrame:
    """See Fit.modification_indices."""
    outcome = solution.estimate.outcome
    if outcome.curvature is None or not outcome.stationary:
        raise EstimationError(
            f"Modification indices need an optimum, but the fit did not converge: {solution.estimate.failure}."
        )
    released, scores = release(solution.problem, solution.theta), []
    if cells := released.candidates:
        scorer = _Scorer(released, outcome.curvature)
        scores = [scorer.observed(cell) for cell in cells]
        if bent := [at for at, score in enumerate(scores) if score.curvature < 0]:
            for at, score in zip(
                bent, scorer.expected([cells[at] for at in bent], [scores[at] for at in bent]), strict=True
            ):
                scores[at] = score
    slope = np.array([score.slope for score in scores], float)
    curvature = np.array([score.curvature if score.curvature > 0 else np.nan for score in scores], float)
    mi = slope**2 / (2 * curvature)
    table = pd.DataFrame([cell[:5] for cell in cells], columns=["model", "matrix", "row", "col", "name"])
    table = table.assign(mi=mi, epc=-slope / curvature, p=chdtrc(1, mi))
    table = table.assign(kind=[cell.kind for cell in cells], note=[score.note for score in scores])
    return table.sort_values("mi", ascending=False, kind="stable", ignore_index=True)
