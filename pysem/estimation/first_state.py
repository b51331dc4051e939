"""Check a stationary start under inputs against an estimated one, and take that where it changes the estimates.

The default start rests on a guess at the inputs' past. With many series the first rows can tell when the guess is
wrong, as it is for a treatment that begins with the study, and they can then do without it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from pysem.errors import quietly, warn
from pysem.estimation.estimate import Estimate
from pysem.objectives.levels import LevelledLikelihood, by_matching
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import Likelihood, ModelLikelihood
from pysem.protocols import Edit, LinearSeries, offering
from pysem.spec.tree import Tree

_LEVEL, _SHIFT = 0.01, 0.5  # the test must reject at this level, and an estimate move by this many standard errors


def _edited(tree: Tree, edits: Mapping[str, Edit]) -> Tree:
    """With an edit of each model that they name."""
    tree = replace(tree, groups={name: _edited(group, edits) for name, group in tree.groups.items()})
    return edits[tree.name](tree) if tree.name in edits else tree


def with_estimated_start(likelihood: Likelihood) -> Tree | None:
    """The model with the first states estimated wherever inputs drive many series; None if they do so nowhere."""
    added: dict[str, Edit] = {}
    for number, term in enumerate(likelihood.terms):
        if isinstance(term, LinearSeries) and (edit := term.with_estimated_start(f".{number + 1}" if added else "")):
            added |= {scope.name: edit for scope in term.form.groups.members}
    visible = (name for scope in likelihood.structure.scopes.values() for name in scope.visible())
    taken = {*likelihood.table.free, *likelihood.table.fixed, *visible}
    if not added or any(name.startswith("first_") for name in taken):
        return None
    return _edited(likelihood.structure.tree, added)


def with_linear_slopes(likelihood: Likelihood) -> Tree | None:
    """For INLA, the model with its past inputs held, if their random slopes would enter the first state's variance."""
    changed: dict[str, Edit] = {}
    for term in offering(likelihood.terms, LinearSeries):
        if edit := term.with_linear_effects(likelihood.structure.population):
            changed |= {scope.name: edit for scope in term.form.groups.members}
    if not changed:
        return None
    warn(
        "With random slopes of inputs, inla() takes the inputs to have stayed at their first values before the first "
        "row. That biases the dynamics of short series; fit() and sample() do not assume it."
    )
    return _edited(likelihood.structure.tree, changed)


def _standard_errors(result: Estimate) -> np.ndarray:
    return np.sqrt(np.diag(result.propagate(np.eye(len(result.theta)))))


def _is_doubtful(wide: Likelihood, result: Estimate, shared: np.ndarray) -> bool:
    """By one scoring step from the fit, whose parameters are at `shared` among those of the `wide` problem."""
    theta, se = wide.table.given.copy(), _standard_errors(result)
    judge: ModelLikelihood = wide
    theta[shared] = result.theta
    if by_matching(wide):
        try:
            judge = LevelledLikelihood(wide).near(theta[: wide.table.n_estimated])
        except np.linalg.LinAlgError:
            return False
        theta, kept = theta[: wide.table.n_estimated], shared < wide.table.n_estimated
        shared, se = shared[kept], se[kept]
    elif wide.structure.population.labels:
        marginal = MarginalLikelihood(wide)
        if (integrated := marginal.around(theta, marginal.plain, 0, tolerance=1e-2)) is None:
            return False
        judge = integrated
    gradient, information = judge.value_and_gradient(theta)[1], judge.information(theta)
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
        wide = Likelihood.of(tree)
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
    note = f"{found} So the first state is estimated, by the parameters whose names begin with first_."
    return tree, replace(other, notes=(*other.notes, note))
