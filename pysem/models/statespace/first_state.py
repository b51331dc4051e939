"""Other starts for a state space with inputs, as edits of its parts."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import scipy.linalg

from pysem.graph.affine import reads
from pysem.models.statespace.past_inputs import first_row_predictors
from pysem.models.statespace.series import BoundSeries
from pysem.protocols import Edit
from pysem.spec.cells import Cell
from pysem.spec.expectations import Dynamic
from pysem.spec.matrix import Matrix
from pysem.spec.tree import Tree, with_parts

_FEWEST_SERIES, _SERIES_EACH = 20, 5  # in all, and for each predictor of a first state
_FULL_SCALE = 3  # states, up to which their correlations are estimated too
_ROLES = ("first_shift", "first_scale")


def _independent_columns(X: np.ndarray) -> np.ndarray:
    """The positions of those that do not follow from the ones before them."""
    kept: list[int] = []
    for position, column in enumerate(X.T):
        basis = scipy.linalg.orth(X[:, kept] / np.linalg.norm(X[:, kept], axis=0))
        if np.linalg.norm(column - basis @ (column @ basis)) > 1e-6 * np.linalg.norm(column):
            kept.append(position)
    return np.array(kept, int)


def _matrices(term: BoundSeries, suffix: str) -> list[Matrix]:
    """The first state's shift and scale, free for the stationary states that the first rows show; or none."""
    options, seen = term.roles.expectation._options, term.rows.seen[term.heads]
    if term.form.holds_first_inputs or "past_inputs" in options or any(map(term.roles.get, _ROLES)):
        return []
    if (n_series := int(seen.any(axis=1).sum())) < _FEWEST_SERIES or not term.inputs_vary:
        return []
    names, X = first_row_predictors(term.form, term.rows, term.batch)
    predictors = _independent_columns(X[seen.any(axis=1)])[: n_series // _SERIES_EACH]
    loadings = np.abs(term.probed[0]["C"]).mean(axis=0)[seen.sum(axis=0) >= _FEWEST_SERIES]
    states, n = term.form.states, len(term.kinds)
    shown = _independent_columns(loadings * (term.kinds == "stationary")).tolist() if len(loadings) else []
    shift = {
        i * len(names) + j: Cell(0.0, True, f"first_{states[i]}~{names[j]}{suffix}") for i in shown for j in predictors
    }
    scale = {i * (n + 1): Cell(1.0, True, f"first_scale_{states[i]}{suffix}") for i in shown}
    if len(shown) <= _FULL_SCALE:
        pairs = [(i, j) for i in shown for j in shown if j < i]
        scale |= {i * n + j: Cell(0.0, True, f"first_scale_{states[i]}_{states[j]}{suffix}") for i, j in pairs}
    found = [
        Matrix("first_shift", 0.0, shape=(n, len(names)), rows=states)._with_cells(shift, "full"),
        Matrix("first_scale", np.eye(n), rows=states, cols=states)._with_cells(scale, "full"),
    ]
    return found if shown else []


def _with_options(parts: Sequence[Matrix], options: dict[str, str], tree: Tree) -> Tree:
    assert isinstance(tree.expectation, Dynamic)
    return with_parts(tree, [*parts, tree.expectation._with_options(**options)])


def estimated_start(term: BoundSeries, suffix: str) -> Edit | None:
    matrices = _matrices(term, suffix)
    return partial(_with_options, matrices, {role: role for role in _ROLES}) if matrices else None


def held_inputs(term: BoundSeries, random: Collection[str]) -> Edit | None:
    """Where it is only by the inputs' past that some `random` slopes enter the first state's variance."""
    cov, variants = term.timeline.past.cov, term.form.groups.variants
    if cov is None or "past_inputs" in term.roles.expectation._options or reads(term.form.unit.A, random, variants):
        return None
    return partial(_with_options, [], {"past_inputs": "held"}) if reads(cov, random, variants) else None
