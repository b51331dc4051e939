"""Which subjects a population is cut to: those with stable dynamics where they must, and valid covariance matrices."""

from collections.abc import Collection, Sequence

import numpy as np

from pysem.algebra.correlations import sdcor2cov
from pysem.algebra.eigen import is_stable
from pysem.algebra.elementwise import power
from pysem.algebra.stacks import matmul, transpose
from pysem.graph.batch import Batch
from pysem.graph.nodes import Call, Cells, Node, reach_of
from pysem.graph.program import Program
from pysem.graph.written import inside_congruence, versions
from pysem.protocols import LinearSeries, Population, UnitLikelihood


def _proper(stack: np.ndarray) -> np.ndarray:
    """(n_slice,) whether each is a covariance matrix."""
    variances = np.diagonal(stack, axis1=1, axis2=2)
    if np.count_nonzero(stack) == np.count_nonzero(variances):
        return variances.min(axis=1) >= 0
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    smallest = np.linalg.eigvalsh(np.nan_to_num(stack / sd[:, :, None] / sd[:, None, :], posinf=0.0, neginf=0.0))[:, 0]
    return (variances >= 0).all(axis=1) & (smallest > -1e-12)


def _always_proper(term: UnitLikelihood, role: str, variances: Collection[str]) -> bool:
    """Whether a covariance matrix is one by its form, or diagonal with only positive parameters and numbers on that."""
    if isinstance(node := inside_congruence(term.roles[role]), Call):
        first, last = node.args[0], node.args[-1]
        factored = node.function is matmul and getattr(last, "function", None) is transpose and last.args[0] is first
        squared = node.function is power and isinstance(last, Cells) and not last.names and (last.values == 2).all()
        return factored or node.function is sdcor2cov or (squared and not np.tril(term.nonzero(role), -1).any())
    matrices, size, free = versions(term.form, node), node.shape[0], term.parameters.free
    return bool(matrices) and all(
        all(
            (name in variances or free[name].lower >= 0) and cell % (size + 1) == 0
            for cell, name in cells.names.items()
        )
        and (cells.values == np.diag(np.diag(cells.values).clip(0))).all()
        for cells in matrices
    )


def doubtful_covariances(term: UnitLikelihood, variances: Collection[str]) -> list[Node]:
    """The covariance matrices that might not be valid, though the `variances` are positive."""
    used = [role for role in term.form.matrix_roles.covariances if role in term.covariances]
    return [term.roles[role] for role in used if not _always_proper(term, role, variances)]


@np.errstate(all="ignore")
def stable_ranges(term: UnitLikelihood, population: Population, groups: np.ndarray) -> dict[int, np.ndarray]:
    """For the effects that are by themselves an eigenvalue of A in some groups: their limits on the link scale."""
    states, found = term.restricted_states(population) if isinstance(term, LinearSeries) else np.zeros(0, int), {}
    if not len(states) or term.roles["A"].args or not term.form.plain_cells("A"):
        return {}
    by_group = term.form.groups.variants[term.form.plain_cells("A")[0]]
    reach, size = reach_of(term.nonzero("A")), term.roles["A"].shape[0]
    for i in states[(reach & reach.T).sum(axis=1)[states] == 1]:
        names = {by_group[group].names.get(i * (size + 1), "") for group in groups}
        if len(names) == 1 and (effect := population.effect.get(names.pop())) is not None:
            link, ends = population.links[effect], (-np.inf, 0.0) if term.form.continuous else (-1.0, 1.0)
            if link.lower < ends[0] or link.upper > ends[1]:
                rising = np.sign(link.slope(0.0))
                low = link.linked(ends[0]) if link.lower < ends[0] else -rising * np.inf
                high = link.linked(ends[1]) if link.upper > ends[1] else rising * np.inf
                found[effect] = np.sort([low, high])
    return found


class Truncation:
    """A test of some matrices on a batch whose rows belong to `units`: of stability if `continuous` is given."""

    def __init__(self, nodes: Sequence[Node], batch: Batch, units: np.ndarray, continuous: bool | None = None) -> None:
        self.program, self._units, self._continuous = Program(nodes, batch), units, continuous

    def apply(self, vector: np.ndarray, kept: np.ndarray) -> None:
        """Clear the flags of the units that fail."""
        for stack, axis in zip(self.program(vector), self.program.axes, strict=True):
            passed = _proper(stack) if self._continuous is None else is_stable(stack, self._continuous)
            if not passed.all():
                kept[self._units[~passed[axis.index]]] = False


def stability_truncation(
    term: UnitLikelihood, population: Population, batch: Batch, heads: np.ndarray, units: np.ndarray
) -> list[Truncation]:
    """The test of A at the `heads` of a batch, each series' first row, if the term needs one."""
    if not isinstance(term, LinearSeries) or not len(states := term.restricted_states(population)):
        return []
    return [Truncation([term.form.unit.A.block(states, states)], batch.subset(heads), units, term.form.continuous)]
