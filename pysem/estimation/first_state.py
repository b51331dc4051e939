"""Check a stationary start under inputs against an estimated one, and take that where it changes the estimates.

The default start rests on a guess at the inputs' past. With many series the first rows can tell when the guess is
wrong, as it is for a treatment that begins with the study, and they can then do without it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from pysem.autodiff.primitive import value_and_gradient
from pysem.errors import quietly, warn
from pysem.estimation.estimate import Estimate
from pysem.graph.affine import reads
from pysem.models.statespace.kalman import KalmanLikelihood
from pysem.models.statespace.past_inputs import first_row_predictors
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import Likelihood
from pysem.spec.cells import Cell
from pysem.spec.expectations import Dynamic
from pysem.spec.matrix import Matrix
from pysem.spec.tree import Tree, with_parts
from pysem.structure import Structure

_LEVEL, _SHIFT = 0.01, 0.5  # the test must reject at this level, and an estimate move by this many standard errors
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


def _matrices(term: KalmanLikelihood, suffix: str) -> list[Matrix]:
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


def _changed(tree: Tree, matrices: Mapping[str, list[Matrix]], **options: str) -> Tree:
    """With `matrices` added to the models that it names, and these options for their expectations."""
    tree = replace(tree, groups={name: _changed(group, matrices, **options) for name, group in tree.groups.items()})
    if tree.name not in matrices:
        return tree
    assert isinstance(tree.expectation, Dynamic)
    return with_parts(tree, [*matrices[tree.name], tree.expectation._with_options(**options)])


def with_estimated_start(likelihood: Likelihood) -> Tree | None:
    """The model with the first states estimated wherever inputs drive many series; None if they do so nowhere."""
    added: dict[str, list[Matrix]] = {}
    for number, term in enumerate(likelihood.terms):
        if isinstance(term, KalmanLikelihood) and (matrices := _matrices(term, f".{number + 1}" if added else "")):
            added |= {scope.name: matrices for scope in term.form.groups.members}
    visible = (name for scope in likelihood.structure.scopes.values() for name in scope.visible())
    taken = {*likelihood.table.free, *likelihood.table.fixed, *visible}
    if not added or any(name.startswith("first_") for name in taken):
        return None
    return _changed(likelihood.structure.tree, added, **{role: role for role in _ROLES})


def with_linear_slopes(likelihood: Likelihood) -> Tree | None:
    """For INLA, the model with its past inputs held, if their random slopes would enter the first state's variance."""
    labels, changed = likelihood.structure.population.labels, dict[str, list[Matrix]]()
    for term in likelihood.terms:
        if not isinstance(term, KalmanLikelihood) or term.past.cov is None:
            continue
        if "past_inputs" in term.roles.expectation._options:
            continue
        variants = term.form.groups.variants
        if reads(term.past.cov, labels, variants) and not reads(term.form.unit.A, labels, variants):
            changed |= {scope.name: [] for scope in term.form.groups.members}
    if not changed:
        return None
    warn(
        "With random slopes of inputs, inla() takes the inputs to have stayed at their first values before the first "
        "row. That biases the dynamics of short series; fit() and sample() do not assume it."
    )
    return _changed(likelihood.structure.tree, changed, past_inputs="held")


def _standard_errors(result: Estimate) -> np.ndarray:
    return np.sqrt(np.diag(result.propagate(np.eye(len(result.theta)))))


def _is_doubtful(wide: Likelihood, result: Estimate, shared: np.ndarray) -> bool:
    """By one scoring step from the fit, whose parameters are at `shared` among those of the `wide` problem."""
    theta, se, judge = wide.table.given.copy(), _standard_errors(result), wide
    theta[shared] = result.theta
    if wide.structure.population.labels:
        marginal = MarginalLikelihood(wide)
        if (integrated := marginal.around(theta, marginal.plain, 0, tolerance=1e-2)) is None:
            return False
        judge = integrated
    gradient, information = value_and_gradient(judge.minus2ll, theta)[1], judge.information(theta)
    gradient[shared] = 0.0
    moving = ~np.isin(np.arange(len(theta)), shared[np.isnan(se)]) & (np.diag(information) > 0)
    scale, step = np.sqrt(np.diag(information))[moving], np.zeros(len(theta))
    if not np.isfinite(gradient.sum() + information.sum()):
        return False
    scaled = information[np.ix_(moving, moving)] / np.outer(scale, scale)
    step[moving] = -np.linalg.pinv(scaled, rtol=1e-10, hermitian=True) @ (gradient[moving] / scale) / scale
    p = chdtrc(len(theta) - len(shared), -0.5 * step @ gradient)
    return bool(p < 3 * _LEVEL and (np.abs(step[shared]) > 0.5 * _SHIFT * se).any())


@np.errstate(all="ignore")
def confirmed_start(
    likelihood: Likelihood, result: Estimate, fit: Callable[[Likelihood], Estimate]
) -> tuple[Tree, Estimate]:
    """The model and its `result`; or, if the first rows reject its start and that matters, the wider model and its."""
    kept = likelihood.structure.tree, result
    if not result.optimum.stationary or (tree := with_estimated_start(likelihood)) is None:
        return kept
    with quietly():
        wide = Likelihood(Structure(tree))
    shared = np.array([wide.table.position[name] for name in likelihood.table.names], int)
    if not len(shared) or not _is_doubtful(wide, result, shared):
        return kept
    other = fit(wide)
    chi2, df = result.value - other.value, len(other.theta) - len(result.theta)
    shifts = np.nan_to_num(np.abs(other.theta[shared] - result.theta) / _standard_errors(result))
    if not chdtrc(df, max(chi2, 0.0)) < _LEVEL or shifts.max() < _SHIFT:
        return kept
    found = (
        f"The first rows reject a stationary start under the inputs (chi-square {chi2:.1f} on {df} df), which moves "
        f"{likelihood.table.names[int(shifts.argmax())]} by {shifts.max():.1f} standard errors."
    )
    if other.failure is not None and result.failure is None:
        caution = (
            f"{found} A fit with the first state estimated did not converge. Give the model x0 and P0 of your own."
        )
        return kept[0], replace(result, cautions=(*result.cautions, caution))
    note = f"{found} So the first state is estimated, by the first_ parameters."
    return tree, replace(other, notes=(*other.notes, note))
