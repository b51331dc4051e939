"""Bartlett's (1937) factor scores: each row's indicators regressed on the loadings, with no pull towards the mean."""

import numpy as np

from pysem.errors import SpecificationError
from pysem.graph.program import Program
from pysem.graph.written import as_written
from pysem.protocols import MomentStructure, StateEstimates, StateInference

Array = np.ndarray


def _measurement(term: StateInference, theta: Array) -> tuple[Array, Array, Array]:
    """The paths into the columns (k, n_obs, n_variable), their errors' covariance, and which of the k each row has."""
    names, observed = term.form.matrix_roles.names, term.form.observed
    place = np.array([names.index(name) for name in names])  # a column that is a state too is one variable
    matrices = [
        matrix for matrix in as_written(term.form) if matrix.kind in ("paths", "covariances") and matrix.role != "P0"
    ]
    program = Program([matrix.node for matrix in matrices], term.batch)
    slices, kinds = np.unique([axis.index for axis in program.axes], axis=1, return_inverse=True)
    whole = {kind: np.zeros((slices.shape[1], len(names), len(names))) for kind in ("paths", "covariances")}
    for matrix, stack, index in zip(matrices, program(theta), slices, strict=True):
        whole[matrix.kind][:, place[matrix.rows, None], place[matrix.cols]] += stack[index]
    columns = [names.index(name) for name in observed]
    whole["paths"][:, columns, columns] = 0.0
    return whole["paths"][:, columns], whole["covariances"][:, columns][:, :, columns], kinds.ravel()


def _measuring(term: StateInference, factors: list[str]) -> Array:
    """(n_obs,) which columns are indicators. In text, one that is only regressed on a factor is not."""
    texts = [scope.tree.text for scope in term.form.groups.members]
    named = {s.right for text in texts if text for s in text.statements if s.kind == "loadings" and s.left in factors}
    return np.array([name in named or texts[0] is None for name in term.form.observed])


def bartlett_scores(term: StateInference, estimates: StateEstimates, theta: Array) -> tuple[Array, Array, list[str]]:
    """(n_row, n_factor) the scores and their variances, NaN where they are not determined; and the factors."""
    if not isinstance(term, MomentStructure) or term.row_moments is None:
        raise SpecificationError(
            f"Bartlett scores are for an SEM, and model {term.roles.model!r} is none. Use `smoothed`, or `filtered`."
        )
    if term.form.cut:
        raise SpecificationError(
            f"Bartlett scores are not for the ordered columns of model {term.roles.model!r}. Use `smoothed`."
        )
    names, observed = term.form.matrix_roles.names, term.form.observed
    factors = [name for name in term.state_names if name not in observed and name != "none"]
    paths, errors, kinds = _measurement(term, theta)
    loadings, others = paths[:, :, list(map(names.index, factors))], paths[:, :, list(map(names.index, observed))]
    centre = estimates.states("predicted")[0][:, list(map(term.state_names.index, factors))]
    away, out = term.rows.y - estimates.outputs("predicted")[0], np.full((2, *centre.shape), np.nan)
    cases, case = np.unique(np.column_stack([kinds, np.isnan(away)]), axis=0, return_inverse=True)
    order, measuring = np.argsort(case.ravel(), kind="stable"), _measuring(term, factors)
    for (kind, *missing), rows in zip(
        cases, np.split(order, np.flatnonzero(np.diff(case.ravel()[order])) + 1), strict=True
    ):
        lacking = np.array(missing, bool)
        used = measuring & ~lacking & loadings[kind].any(axis=1) & ~others[kind][:, lacking].any(axis=1)
        L, R, own = loadings[kind][used], errors[kind][np.ix_(used, used)], np.nan_to_num(away[rows])
        unit = np.sqrt(np.abs(np.diag(R)) + (L**2).sum(axis=1) * (np.diag(R) == 0))
        size = np.linalg.norm(L / unit[:, None], axis=0)
        Z = L / unit[:, None] / (size := np.where(size > 0, size, 1.0))
        # With Z Z' added, the weights are the same, and exist also where an error has no variance (Rao 1971).
        pulls = Z.T @ np.linalg.pinv(R / np.outer(unit, unit) + Z @ Z.T, hermitian=True)
        inverse = np.linalg.pinv(pulls @ Z, 1e-10, hermitian=True)
        known = np.where(np.abs(np.diag(inverse @ pulls @ Z) - 1) < 1e-6, 1.0, np.nan)
        out[0, rows] = centre[rows] + (own - own @ others[kind].T)[:, used] / unit @ (inverse @ pulls).T / size * known
        out[1, rows] = (np.diag(inverse) - 1).round(12) / size**2 * known
    return out[0], out[1], factors
