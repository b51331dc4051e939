"""What there is to say of a hierarchy's optimum: the edges that it rests on, and how accurate its integral is."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from pysem.autodiff.primitive import value_and_jacobian
from pysem.errors import listing
from pysem.graph.written import as_written, written_parameters
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.barrier import tangents_of
from pysem.multilevel.quadrature import N_LEVELS, rule
from pysem.multilevel.subjects import cut_caution
from pysem.objectives.levels import AFFORDABLE, Hierarchy, StandIn, StandInLikelihood
from pysem.optimize.newton import OptimizeResult

Array = np.ndarray
LARGE_SHIFT, _LARGE_CHANGE = 0.1, 0.3  # under a finer rule: of an estimate, in standard errors; of -2LL
_ON_EDGE = 0.3  # a variance's relative change, for that of the barrier's weight


def _edges(searched: StandInLikelihood, optimum: OptimizeResult) -> tuple[Array, Array, list[str]]:
    """The parameters with the variances at 0 that only the barrier keeps from it; which have no standard error; why."""
    hierarchy, u, names = searched.hierarchy, optimum.point.theta.copy(), np.array(searched.table.names)
    barrier, padded, void = hierarchy.barrier, hierarchy.population.padded, np.zeros(len(u), bool)
    if optimum.curvature is None or not barrier.active:
        return u, void, []
    root, theta, singular = optimum.curvature.root, padded(u), np.zeros(len(u), bool)
    move = -0.5 * searched.weight * root @ (barrier.pulled(theta, barrier(theta)[1]) @ root)
    for stack, tangents in zip(barrier.program(theta), tangents_of(barrier.program, theta, len(u)), strict=True):
        S, tangents = stack[0], tangents[:, 0]
        change, moves = np.tensordot(move, tangents, 1), tangents.any(axis=(1, 2))
        rest = np.flatnonzero(np.diag(change) < _ON_EDGE * np.diag(S))
        void |= moves & ~tangents[:, rest[:, None], rest].any(axis=(1, 2))
        ratios, vectors = (
            scipy.linalg.eigh(change[np.ix_(rest, rest)], S[np.ix_(rest, rest)])
            if len(rest)
            else (np.zeros(0), np.zeros((0, 0)))
        )
        for vector in vectors.T[ratios > _ON_EDGE]:
            weights = np.abs(vector) * np.sqrt(np.diag(S))[rest]
            involved = rest[weights > 0.2 * weights.max()]
            singular |= tangents[:, involved[:, None], involved].any(axis=(1, 2))
    u[void], cautions = 0.0, []
    zeros = names[void]
    if void.any():
        covs = [tangents_of(bound.program, padded(u), len(u))[1] for bound in hierarchy.clusters.levels]
        void |= np.char.startswith(names, "cor_") & ~np.any([cov.any(axis=(1, 2, 3)) for cov in covs], axis=0)
        cautions.append(
            f"At the edge, where a between variance is 0: {listing(zeros)}. The data show no such differences. These "
            "parameters have no standard error, and the other standard errors treat them as known. Use sample() to get "
            "intervals for them."
        )
    if (singular := singular & ~void).any():
        cautions.append(
            f"The between level's covariances are singular, among {listing(names[singular], 6)}: some effect follows "
            "from the others. Standard errors take that as known. The data may be too few for so many covariances: fix "
            "some at 0, or use sample()."
        )
    return u, void, cautions


def _in_all_parameters(searched: StandInLikelihood, optimum: OptimizeResult, u: Array, void: Array) -> OptimizeResult:
    """With the tied medians too."""
    theta, J = value_and_jacobian(searched.natural, u)
    point, curvature, more = optimum.point, optimum.curvature, (0, len(theta) - len(u))
    point = point._replace(
        theta=theta, gradient=np.pad(point.gradient, more), jacobian=np.pad(point.jacobian, [(0, 0), more])
    )
    if curvature is not None:
        curvature = replace(
            curvature,
            hessian=np.pad(curvature.hessian, more),
            scale=1 / np.where(J.any(axis=1), np.linalg.norm(J / curvature.scale, axis=1), 1.0),
            at_bound=np.pad(curvature.at_bound | void, more),
            step=J @ curvature.step,
            downhill=None if curvature.downhill is None else J @ curvature.downhill,
            ridges=J @ curvature.ridges,
            root=J @ curvature.root,
        )
    return replace(optimum, point=point, curvature=curvature, runaway=np.pad(optimum.runaway, more))


def _checked(
    searched: StandInLikelihood, optimum: OptimizeResult, finer: StandIn | None, refine: bool
) -> tuple[float, str, list[str]]:
    """-2LL by the finest rule that was needed, a note on the integral, and any caution."""
    hierarchy, u, level = searched.hierarchy, optimum.point.theta, searched.level + 1
    if hierarchy.exact:
        return optimum.point.value, "The random effects are integrated out exactly.", []
    if finer is None:
        return optimum.point.value, "", ["The integral over the random effects could not be checked. Use sample()."]
    better, shift = hierarchy.evaluate(u, finer, False), np.nan
    if optimum.curvature is not None and optimum.stationary:
        root, change = (
            optimum.curvature.root,
            better.gradient - hierarchy.evaluate(u, searched.stand_in, False).gradient,
        )
        errors = np.linalg.norm(root, axis=1)
        shift = float(np.abs(0.5 * root @ (change @ root) / np.where(errors > 0, errors, np.inf)).max(initial=0.0))
    values = [optimum.point.value, better.value]
    while refine and level + 1 < N_LEVELS and hierarchy.matcher.cost(level + 1) < 3 * AFFORDABLE:
        if abs(values[-1] - values[-2]) < (
            0.01 if hierarchy.matcher.cost(level + 1) < 0.2 * AFFORDABLE else _LARGE_CHANGE
        ):
            break
        values.append(hierarchy.nodes(u, finer, level := level + 1)[1].sum())
    used = rule(hierarchy.clusters.width, searched.level)
    check = f"with more nodes -2LL changes by {values[-1] - values[-2]:.2g}"
    check += f", and no estimate by more than {max(shift, 1e-3):.1g} standard errors" if np.isfinite(shift) else ""
    note = (
        f"The random effects are integrated out by {used.method} with {len(used.nodes)} nodes "
        f"({hierarchy.matcher.n_nodes(level)} for -2LL). Check: {check}."
    )
    if len(hierarchy.clusters.levels) > 1 or hierarchy.integral.own is None:
        note += " Effects that subjects share are taken to be normal given the data, as in expectation propagation."
    advice = f"Refit with fit(quadrature={searched.level + 1}), or use" if searched.level + 2 < N_LEVELS else "Use"
    if shift > LARGE_SHIFT:
        return values[-1], note, [f"The integral over the random effects is not accurate: {check}. {advice} sample()."]
    if not abs(change_ := values[-1] - values[-2]) < _LARGE_CHANGE:
        caution = (
            f"-2LL is known only to about {abs(change_):.1g}, from the integral over the random effects. The estimates "
            "are accurate, but allow for that in comparing models."
        )
        return values[-1], note, [caution]
    return values[-1], note, []


def _improper(hierarchy: Hierarchy, theta: Array) -> Iterator[str]:
    """Where no barrier holds the between level, as lavaan's is not held."""
    structure = hierarchy.pooled.structure
    for form in hierarchy.population.forms:
        cells = [(name, i, j) for name, matrix, i, j in written_parameters(form) if matrix.kind == "covariances"]
        values = {name: theta[structure.table.position[name]] for name, i, j in cells if i == j}
        if negative := [f"{name} = {value:.4g}" for name, value in values.items() if value < 0]:
            yield (
                f"Negative variance at the between level: {listing(negative)}. Small negative variances are common at "
                "that level, and mean that the subjects hardly differ there. Consider fixing them at 0."
            )
            continue
        for matrix in as_written(form):
            constant = matrix.kind == "covariances" and not matrix.node.columns
            if constant and covariance_root(structure.function(matrix.node, "")(theta)[None]) is None:
                yield f"{form.roles.title(matrix.role)} is no covariance matrix: its correlations are impossible."


def conclusion(
    searched: StandInLikelihood, optimum: OptimizeResult, finer: StandIn | None, refine: bool
) -> tuple[OptimizeResult, list[str], list[str]]:
    """The optimum in all the parameters, the cautions and the notes."""
    hierarchy, (u, void, cautions) = searched.hierarchy, _edges(searched, optimum)
    value, note, doubts = _checked(searched, optimum, finer, refine)
    whole = _in_all_parameters(searched, optimum, u, void)
    theta, clusters = whole.point.theta, hierarchy.clusters
    share = clusters.cut_share([theta])
    effects = hierarchy.evaluate(optimum.point.theta, searched.stand_in, False).integrated.mean
    unstable = clusters.instability([(theta, effects)])
    cautions += [*_improper(hierarchy, theta), *doubts, *cut_caution(share)]
    notes = [*clusters.notes(share), *filter(None, [note]), *unstable]
    return replace(whole, point=whole.point._replace(value=value)), cautions, notes
