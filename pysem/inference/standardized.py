"""The completely standardised solution."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import pandas as pd

from pysem.algebra.stacks import pick
from pysem.errors import EstimationError
from pysem.graph.batch import Batch
from pysem.graph.program import Program
from pysem.inference.solution import Solution
from pysem.protocols import MomentStructure
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import cell_label
from pysem.spec.scope import Scope


def _variances(term: MomentStructure, batch: Batch) -> Callable[[Any], Any]:
    """The variables' variances over the batch's rows, numbered as in MatrixRoles, as a function of the parameters."""
    matrix_roles, program = term.form.matrix_roles, Program(term.variances_and_means(), batch)
    weights = [np.bincount(axis.index) / len(axis.index) for axis in program.axes]
    latent = np.setdiff1d(np.arange(len(matrix_roles.names)), matrix_roles.observed)
    order = np.argsort(np.concatenate([matrix_roles.observed, latent]))

    def variances(theta: Any) -> Any:
        within, means = (stack[:, :, 0] for stack in program(theta))
        return (anp.dot(weights[0], within) + anp.dot(weights[1], (means - anp.dot(weights[1], means)) ** 2))[order]

    return variances


def _cell_name(scope: Scope, name: str, i: int, j: int) -> str:
    home, part = scope.find(name) or (scope, None)
    if isinstance(part, Matrix) and i < part.shape[0] and j < part.shape[1]:
        return cell_label(home, part, i, j, part._cells[i * part.shape[1] + j]) or f"{home.prefix}{name}[{i},{j}]"
    return f"{home.prefix}{name}[{i},{j}]"


def _group_table(solution: Solution, term: MomentStructure, group: int, cov: Any) -> pd.DataFrame:
    matrix_roles, roles, scope = term.form.matrix_roles, term.roles, term.form.groups.members[group]
    has_data = term.rows.seen.any(axis=1) | (term.moments is not None)
    batch = term.batch.subset(np.flatnonzero((term.rows.group == group) & has_data))
    variances = _variances(term, batch)
    if term.form.timing != "none" and np.isnan(variances(solution.theta)).any():
        raise EstimationError(f"Model {scope.name!r} is not stable, so its states have no variance to standardise by.")
    sides = {role: (to, to) for role, to in (matrix_roles.lags | matrix_roles.covariances).items()} | matrix_roles.paths
    candidates = (
        *matrix_roles.paths,
        *matrix_roles.lags,
        *matrix_roles.effects,
        *matrix_roles.covariances,
        *matrix_roles.means,
    )
    used = [role for role in candidates if roles.get(role)]
    program = Program([roles[role] for role in used], batch)
    input_sd = (
        Program([roles["u"]], batch).by_row(solution.theta)[0][:, :, 0].std(axis=0) if roles.get("u") else np.zeros(0)
    )
    records, cells = [], []
    for role, here, *probes in zip(used, program(solution.theta), *map(program, term.parameters.probes), strict=True):
        nonzero = np.logical_or.reduce([stack[0] != 0 for stack in (here, *probes)])
        shown = nonzero & (probes[0] == probes[0][:1]).all(axis=0)
        places = np.argwhere(np.tril(shown) if role in matrix_roles.covariances else shown)
        cells.append(places)
        name = roles.parts[role].name
        records += [(scope.name, name, i, j, _cell_name(scope, name, i, j), here[0, i, j]) for i, j in places]

    def standardized(theta: Any) -> Any:
        variance, parts = variances(theta), []

        def sd(variables: np.ndarray) -> Any:
            return anp.sqrt(pick(variance, variables))

        for role, stack, (i, j) in zip(used, program(theta), (places.T for places in cells), strict=True):
            width = stack.shape[2]
            value = pick(stack, i * width + j)
            if role in matrix_roles.means:
                parts.append(value / sd(matrix_roles.means[role][i + j]))
            elif role in matrix_roles.effects:  # an input that is constant is an intercept
                parts.append(
                    value * np.where(input_sd[j] > 1e-12, input_sd[j], 1.0) / sd(matrix_roles.effects[role][i])
                )
            elif role in matrix_roles.covariances:  # variances as shares of the total, covariances as correlations
                product = anp.abs(pick(stack, i * (width + 1)) * pick(stack, j * (width + 1)))
                parts.append(value / anp.where(i == j, pick(variance, sides[role][0][i]), anp.sqrt(product + (i == j))))
            else:
                parts.append(value * sd(sides[role][1][j]) / sd(sides[role][0][i]))
        return anp.concatenate(parts)

    table = pd.DataFrame(records, columns=["model", "matrix", "row", "col", "name", "estimate"])
    return table.assign(std=standardized(solution.theta), std_se=solution.standard_errors(standardized, cov))


def standardized_solution(solution: Solution, group: str | None, cov: Any) -> pd.DataFrame:
    """See Fit.standardized."""
    terms = solution.moment_terms("standardised solution", median_subject=True)
    wanted = None if group is None else solution.structure.member(group)
    groups = [(term, k) for term in terms for k in range(len(term.form.groups.members))]
    with np.errstate(all="ignore"):  # a negative variance gives NaN
        tables = [_group_table(solution, term, k, cov) for term, k in groups if wanted in (None, (term.form, k))]
    return pd.concat(tables, ignore_index=True)
