"""The reference models of a two-level SEM, and its residuals at each level, as lavaan has them."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import EstimationError, SpecificationError, quietly
from pysem.estimation.levels.search import LevelSearch
from pysem.graph.nodes import product, total, zeros
from pysem.graph.written import written_parameters
from pysem.inference.paths.level import ROWS, PathLevel, path_levels
from pysem.inference.solution import Solution
from pysem.objectives.ml import Likelihood
from pysem.protocols import LinearDynamics, MomentMatrices, MomentStructure, Reference

Array = np.ndarray
FromText = Callable[..., Any]  # Model.from_syntax


class TwoLevelReferences(NamedTuple):
    saturated: Reference
    independence: Reference
    srmr: tuple[float, float]  # within and between
    traces: tuple[float, float]  # for MLR: of the sandwich's middle, in each reference model


def _pairs(solution: Solution) -> list[tuple[PathLevel, PathLevel]]:
    """Each group's two levels."""
    likelihood, found = solution.likelihood, []
    for name in (scope.name for form in solution.structure.forms for scope in form.groups.members):
        levels = path_levels(likelihood, "fit indices", name, None)
        within, names = levels[0], [level.name for level in levels]
        static = all(isinstance(term, MomentStructure) and term.row_moments is not None for term in likelihood.terms)
        effects = {label for part in solution.structure.population.parts for label in part._plain}
        if not static or names != ["within", "between"] or len(within.subjects) or effects or not within.dynamic:
            raise SpecificationError(
                f"Model {solution.name!r} has lags, random slopes, a third level, or effects outside its between "
                "model, so it has no one saturated model, and no fit indices. Use ps.compare() to weigh it against "
                "another."
            )
        found.append((within, levels[1]))
    return found


def _observed(level: PathLevel, within: PathLevel) -> list[str]:
    """The columns that a level models. At the between level a random mean stands for its column."""
    means = {
        name: within.variables[i] for name, matrix, i, _ in written_parameters(within.form) if matrix.kind == "means"
    }
    return [means.get(name, name) if level is not within else name for name in level.form.observed]


def _block(level: PathLevel, within: PathLevel, saturated: bool) -> str:
    """In the independence model only predictors covary."""
    names, inputs = _observed(level, within), sorted(map(str, level.form.columns()))
    paths = [path for path in level.paths if path.matrix.kind in ("paths", "effects")]
    sources = {level.variables[path.source] for path in paths if path.matrix.kind == "paths"}
    exogenous = sources - {level.variables[path.target] for path in paths}
    lines = [f"`{name}` ~~ `{name}`" for name in names]
    lines += [f"`{a}` ~~ {'' if saturated or {a, b} <= exogenous else '0*'}`{b}`" for a, b in combinations(names, 2)]
    lines += [f"`{name}` ~ `{column}`" for name in names for column in inputs if saturated]
    return "\n".join([f"level: {level.name}", *lines])


def _fitted(
    build: FromText, levels: tuple[PathLevel, PathLevel], saturated: bool, robust: bool
) -> tuple[Reference, float, Likelihood, Array]:
    within = levels[0]
    text, data = (
        "\n".join(_block(level, within, saturated) for level in levels),
        within.form.groups.members[within.group].tree.data,
    )
    inputs = [str(column) for level in levels for column in level.form.columns() if saturated]
    with quietly(), np.errstate(all="ignore"):
        likelihood = build(text, data, inputs=inputs)._likelihood
        search = LevelSearch(likelihood, improper=False)
        if (first := search.first_position()) is None:
            raise EstimationError(f"The reference models of {within.model!r} have no likelihood.")
        u, searched = search.descent.settle(search.descent.lowered(first[1]), 1e-5)
        plain, trace = searched.with_weight(0.0), np.nan
        if robust:
            scores = plain.unit_scores(u)
            trace = 0.5 * np.trace(np.linalg.solve(searched.hessian(u), scores.T @ scores))
    return Reference(plain.value(u), len(u)), trace, likelihood, searched.natural(u)


def _correlations(level: PathLevel, within: PathLevel, theta: Array) -> tuple[list[str], Array]:
    """Of its columns and its inputs."""
    form, (inputs, values) = level.form, level.inputs
    if isinstance(form, LinearDynamics):
        roles = form.roles
        nodes = [
            roles["C"] @ roles["Q"] @ roles["C"].T + roles["R"],
            total(product(roles["C"], form.unit.c), product(roles.get("D"), roles.get("u")))
            or zeros(len(form.observed), 1),
        ]
    else:
        assert isinstance(form, MomentMatrices)
        nodes = [form.cov, form.mean]
    cov, slopes = level.values(nodes[:1], theta[None], None)[0][0, 0], np.zeros((len(form.observed), 0))
    spread = np.atleast_2d(np.cov(values.T, ddof=0)) if inputs else np.zeros((0, 0))
    if inputs:
        rows, means = (
            values[:: 1 + len(values) // ROWS],
            level.values(nodes[1:], theta[None], None, True)[0][0, :, :, 0],
        )
        slopes = np.linalg.lstsq(rows - rows.mean(axis=0), means - means.mean(axis=0))[0].T
    whole = np.block([[cov + slopes @ spread @ slopes.T, slopes @ spread], [spread @ slopes.T, spread]])
    sd = np.sqrt(np.where(np.diag(whole) > 0, np.diag(whole), np.inf))  # with no variance, it correlates with nothing
    return [*_observed(level, within), *inputs], np.where(np.eye(len(sd)) > 0, 1.0, whole / np.outer(sd, sd))


def two_level_references(solution: Solution, build: FromText) -> TwoLevelReferences:
    """The SRMR is that of the correlations, on average over the groups' rows."""
    references, srmr, sizes, traces, robust = [], [], [], np.zeros(2), solution.estimate.robust is not None
    for levels in _pairs(solution):
        best, trace, likelihood, theta = _fitted(build, levels, True, robust)
        worst, other_trace, *_ = _fitted(build, levels, False, robust)
        references.append((best, worst))
        traces += trace, other_trace
        saturated, roots = path_levels(likelihood, "", None, None), []
        for level, other in zip(levels, saturated, strict=True):
            (names, implied), (order, found) = (
                _correlations(level, levels[0], solution.theta),
                _correlations(other, saturated[0], theta),
            )
            places = [order.index(name) for name in names]
            roots.append(np.sqrt(np.mean((found[np.ix_(places, places)] - implied)[np.tril_indices(len(names))] ** 2)))
        srmr.append(roots)
        sizes.append(likelihood.n_rows)
    best, worst = (Reference(*map(sum, zip(*kind, strict=True))) for kind in zip(*references, strict=True))
    return TwoLevelReferences(best, worst, tuple(np.average(srmr, axis=0, weights=sizes)), (traces[0], traces[1]))
