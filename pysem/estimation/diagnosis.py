"""What is wrong with a result, in the user's names."""

from collections.abc import Iterator

import numpy as np

from pysem.errors import EstimationError, listing
from pysem.objectives.marginal import MarginalLikelihood
from pysem.objectives.ml import ModelLikelihood
from pysem.optimize.newton import OptimizeResult
from pysem.optimize.problem import ConstrainedProblem
from pysem.protocols import UnitLikelihood
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import ParameterTable

_FAR = 5.0  # sds of a predictor
_INFLATED, _LINK_INFLATED = 1e4, 20.0  # beyond these an se can be off by 1%; the second is for a median behind a link


def _names(likelihood: ModelLikelihood, flags: np.ndarray) -> str:
    return listing((name for name, flag in zip(likelihood.table.names, flags, strict=True) if flag), 20)


def failure(
    likelihood: ModelLikelihood, problem: ConstrainedProblem, optimum: OptimizeResult, structural: bool
) -> str | None:
    """Why the outcome is not a converged one."""
    curvature = optimum.curvature
    if curvature is None:
        return "the likelihood has no finite second derivatives where the search ended"
    if optimum.violation:
        broken = problem.constraint_names[problem.violation(optimum.point, curvature.scale).argmax()]
        return f"the constraint {str(broken)!r} could not be met; check it against the bounds and the others"
    if not optimum.stationary:
        direction = curvature.step if curvature.downhill is None or curvature.decrement > 1e-3 else curvature.downhill
        weights = np.abs(direction * curvature.scale)
        what = "is still falling" if direction is curvature.step else "is at a saddle point, not a minimum,"
        return (
            f"-2LL {what} along {_names(likelihood, weights > 0.3 * weights.max())}. The likelihood may have no "
            "maximum: bound the variances at 0, or simplify the model"
        )
    if curvature.ridges.size:
        names = _names(likelihood, curvature.involved(curvature.ridges))
        if structural:
            return (
                f"these parameters are not identified, as other values of them fit equally well: {names}. "
                f"Fix or constrain {curvature.ridges.shape[1]} of them"
            )
        return (
            f"these parameters are not identified at the estimates, though they are elsewhere: {names}. Usually a "
            "variance has reached 0, or runs off without limit; bound the variances at 0, or simplify the model"
        )
    if optimum.runaway.any():
        return f"-2LL only levels off as {_names(likelihood, optimum.runaway)} runs towards infinity. Bound or fix it"
    return None


def _cell_or_label(term: UnitLikelihood, role: str, layer: int, i: int) -> str:
    part, cell = term.roles.parts[role], term.cell(role, layer, i, i)
    if term.form.groups.members[0].tree.text is not None and role in ("S", "Psi", "Theta", "Q", "R"):
        name, groups = term.form.matrix_roles.names[term.form.matrix_roles.covariances[role][i]], term.rows.table.groups
        group = groups[term.rows.group[term.slices(role)[layer]]]
        return f"{name}~~{name}" + (f" in group {group!r}" if len(groups) > 1 else "")
    alike = len(term.slices(role)) == 1 or term.rows.group[term.slices(role)[layer]] == 0
    label = part._cells[i * (part.shape[1] + 1)].label if isinstance(part, Matrix) and alike else None
    return f"{label} ({cell})" if label else cell


def improper(likelihood: ModelLikelihood, theta: np.ndarray) -> Iterator[str]:
    """Negative variances, and covariance matrices that are none."""
    for term in likelihood.terms:
        for role, stack in term.matrices(theta).items():
            if role not in term.covariances or not np.isfinite(stack).all():
                continue
            variances = np.diagonal(stack, axis1=1, axis2=2)
            if len(negative := np.argwhere(variances < 0)):
                cells = {_cell_or_label(term, role, k, i): variances[k, i] for k, i in negative[:50]}
                advice = "To rule this out, give the variance a lower bound of 0."
                if "scales" in term.roles.parts:
                    advice += " An ordered column's is no parameter: look for an item that nearly repeats another."
                yield (
                    f"Negative variance: {listing(f'{cell} = {value:.4g}' for cell, value in cells.items())}. The "
                    f"model may be misspecified or the sample small. {advice}"
                )
                continue
            floor = np.maximum(variances.max(axis=1, keepdims=True) * 1e-12, 1e-150)
            sd = np.sqrt(np.where(variances > 0, variances, floor))
            values, vectors = np.linalg.eigh(stack / sd[:, :, None] / sd[:, None, :])
            if len(indefinite := np.flatnonzero(values[:, 0] < -1e-6)):
                weights = np.abs(vectors[indefinite[0], :, 0])
                rows = np.flatnonzero(weights > 0.1 * weights.max()).tolist()
                names = [term.cell(role, indefinite[0], i, i) for i in rows]
                if term.form.groups.members[0].tree.text is not None:
                    names = [term.form.matrix_roles.names[i] for i in term.form.matrix_roles.covariances[role][rows]]
                yield (
                    f"{term.roles.title(role)} is not a valid covariance matrix: the correlations among "
                    f"{listing(names)} are impossible, such as beyond 1."
                )


def _unseen_pairs(likelihood: ModelLikelihood) -> tuple[int, list[str]]:
    """How many pairs of columns are never observed together, counted in each group; and cautions that name them."""
    count, cautions = 0, list[str]()
    for term in likelihood.terms:
        if term.moments is not None:
            continue
        observed, first = term.form.observed, len(cautions)
        for group, name in enumerate(term.rows.table.groups):
            seen = term.rows.seen[term.rows.group == group].astype(float)
            apart = np.argwhere(np.triu(seen.T @ seen == 0))
            count += len(apart) + sum(i == j for i, j in apart)  # a column with no values has no mean either
            if len(apart) and len(cautions) == first:
                pairs = listing((observed[i] if i == j else f"{observed[i]} with {observed[j]}" for i, j in apart), 6)
                cautions.append(
                    f"Never observed together in model {name!r}: {pairs}. The data say nothing of their covariance."
                )
    return int(count), cautions


def redundancy(likelihood: ModelLikelihood, optimum: OptimizeResult, structural: bool) -> tuple[int, list[str]]:
    """The number of parameters that are idle for want of columns observed together, and the cautions about those."""
    if not structural or optimum.curvature is None:
        return 0, []
    count, cautions = _unseen_pairs(likelihood)
    return min(count, optimum.curvature.ridges.shape[1]), cautions


def uncentred(marginal: MarginalLikelihood, optimum: OptimizeResult) -> Iterator[str]:
    """Predictors so far from 0 that a Hessian by differences may have lost its digits."""
    population, curvature = marginal.population, optimum.curvature
    columns = dict(zip(population.predictors, marginal.subjects.predictors.T, strict=True))
    for term in marginal.terms:
        roles = term.roles.nodes.keys() & {"u", *term.form.matrix_roles.means, *term.form.matrix_roles.effects}
        names = {name for role in roles for name in term.roles[role].columns}
        columns |= {name: values for name, values in term.rows.columns.items() if name in names}
    known = {name: values[~np.isnan(values)] for name, values in columns.items()}
    far = {name: x for name, x in known.items() if len(x) and 0 < _FAR * x.std() < abs(x.mean())}
    if not far:
        return
    if curvature is not None and optimum.converged:
        inflation = np.linalg.norm(curvature.root, axis=1) * curvature.scale / np.sqrt(2)  # of an se, by collinearity
        nonlinear = [j for j, link in zip(population.median, population.links, strict=True) if not link.linear]
        if inflation.max() < _INFLATED and (inflation[nonlinear] < _LINK_INFLATED).all():
            return
    described = listing(f"{name!r} (mean {x.mean():.4g}, sd {x.std():.2g})" for name, x in far.items())
    yield (
        f"A predictor is far from 0 for its spread: {described}. With random effects that can make standard errors "
        "inaccurate, or stop the search. Subtract its mean, and fit again."
    )


def edges(table: ParameterTable, problem: ConstrainedProblem, optimum: OptimizeResult) -> Iterator[str]:
    """Bounds and inequalities that the estimates rest on."""
    if (curvature := optimum.curvature) is None:
        return
    stated = (problem.lower == table.lower) & (problem.upper == table.upper)  # a search tells of its own limits
    if (curvature.at_bound & stated).any():
        theta = optimum.point.theta
        held = listing(f"{table.names[j]} = {theta[j]:.6g}" for j in np.flatnonzero(curvature.at_bound & stated))
        yield (
            f"At a bound: {held}. A parameter at a bound has no standard error, and the other standard errors treat it "
            "as fixed. Use confint() for intervals that allow for the bound."
        )
    if len(active := problem.constraint_names[curvature.binding & ~problem.equality]) and optimum.stationary:
        yield (
            f"The estimates rest on the inequality {listing(map(repr, dict.fromkeys(active.tolist())))}. Standard "
            "errors treat it as an equality. Use confint() for intervals that allow for it."
        )


def check_constraints(likelihood: ModelLikelihood, optimum: OptimizeResult) -> None:
    """Cells that seemed to repeat other equalities were left out of the search. They may instead contradict them."""
    for constraint, node in likelihood.structure.constraints:
        if constraint._relation == "==" and not optimum.violation and optimum.curvature is not None:
            function, theta = likelihood.structure.function(node, ""), optimum.point.theta
            moves = np.diag(1e-4 / optimum.curvature.scale)
            reach = sum(np.abs(function(theta + move) - function(theta)) for move in moves)
            if (np.abs(function(theta)) > reach + 1e-10).any():
                raise EstimationError(
                    f"Constraint {constraint.name!r} contradicts the model's other equalities. Remove one."
                )
