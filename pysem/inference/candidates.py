"""A model in which every cell of every matrix is a parameter of its own, for modification indices."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Cells, in_order
from pysem.objectives.constraints import constraints_of
from pysem.objectives.ml import Likelihood
from pysem.optimize.problem import VectorConstraint
from pysem.protocols import LinearSeries
from pysem.spec.cells import SYMMETRIC
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import Entry

_SEPARATE = 30  # with more copies of a group than this, a cell is freed in all of them at once


class Candidate(NamedTuple):
    """A fixed cell, or a free one that its label holds equal to others."""

    model: str
    matrix: str
    row: int
    col: int
    name: str
    kind: str  # "fixed" or "equality"
    position: int  # in the released parameter vector
    reaches_diffuse: bool  # it is in A or C of a model with diffuse states
    path: str = ""  # as model text would have it
    usual: bool = False  # whether lavaan would list it


@dataclass(frozen=True, eq=False)
class Released:
    """The released parameters are the original ones followed by the cells: phi = tie @ theta + a constant."""

    likelihood: Likelihood
    constraints: list[VectorConstraint]
    phi: np.ndarray  # at the estimates
    tie: np.ndarray  # (n_released, n_param)
    candidates: list[Candidate]


def _mirrored(form: ModelMatrices, leaf: Cells, matrix: Matrix) -> bool:
    """Whether a cell is freed together with its mirror image, as it must be in a covariance matrix."""
    direct = [role for role, part in form.roles.parts.items() if part is leaf.source[1]]
    if matrix.kind in SYMMETRIC or direct:
        return matrix.kind in SYMMETRIC or any(role in form.matrix_roles.covariances for role in direct)
    size, cells = matrix.shape[0], matrix._cells
    alike = matrix.shape[1] == size and all(
        c == cells[j * size + i] and (i == j or not c.free or c.label) for i, j, c in matrix._entries()
    )
    covariances = (node for role, node in form.roles.nodes.items() if role in form.matrix_roles.covariances)
    return alike and leaf in in_order(covariances)


def _owned(form: ModelMatrices) -> Iterator[tuple[Cells, int, Cells, str]]:
    """Each leaf that is a Matrix, with each member's number, its version of it, and the model that owns that."""
    members = form.groups.members
    no_hypotheses = [role for role in ("F", "first_shift", "first_scale") if form.roles.get(role)]
    skipped = set(in_order(form.roles[role] for role in no_hypotheses))
    for leaf, versions in form.groups.variants.items():
        if leaf.source is None or leaf in skipped:
            continue
        for group, version in enumerate(versions):
            member, owner = members[group], version.source[0]
            if owner in (member, member.twin) and member.parent is not None:
                pooled = len(members) > _SEPARATE and not version.unlabelled and owner is (member.twin or member)
                owner = member.parent if pooled and (member.twin or group == 0) else member
            yield leaf, group, version, owner.name


def release(likelihood: Likelihood, theta: np.ndarray) -> Released:
    """The problem with its cells set free, at values that change nothing."""
    table = likelihood.table
    names: list[str] = []
    sources: list[str | float] = []  # for each cell, the parameter or the number that it now equals
    cells: list[Candidate] = []
    opened: dict[tuple[str, str], Cells] = {}
    by_leaf: dict[Cells, list[Cells]] = {}
    terms_variants = []
    for term in likelihood.terms:
        form, variants = term.form, {leaf: list(versions) for leaf, versions in term.form.groups.variants.items()}
        diffuse = isinstance(term, LinearSeries) and "diffuse" in term.kinds
        delicate = set(in_order([form.roles["A"], form.roles["C"]])) if diffuse else set()
        for leaf, group, version, owner in _owned(form):
            scope, matrix = version.source
            if (owner, matrix.name) not in opened:
                mirrored, free = _mirrored(form, leaf, matrix), {}
                for position, (i, j, cell) in enumerate(matrix._entries()):
                    if cell.formula is not None or scope.is_reference(matrix, cell):
                        continue
                    free[position] = f"\0{owner}\0{matrix.name}\0{(max(i, j), min(i, j)) if mirrored else (i, j)}"
                    if not mirrored or i >= j:
                        prefix = "" if owner == likelihood.name else f"{owner}."
                        label = version.names.get(position) or cell.label or f"{prefix}{matrix.name}[{i},{j}]"
                        kind, index = "equality" if cell.free else "fixed", len(theta) + len(names)
                        cells.append(Candidate(owner, matrix.name, i, j, label, kind, index, leaf in delicate))
                        names.append(free[position])
                        sources.append(version.names.get(position, cell.value))
                opened[owner, matrix.name] = Cells(version.values, free)
            variants[leaf][group] = opened[owner, matrix.name]
            by_leaf.setdefault(version, [variants[leaf][group]])
        terms_variants.append(variants)

    tie = np.vstack([np.eye(len(theta)), np.zeros((len(names), len(theta)))])
    phi = np.concatenate([theta, [theta[table.position[s]] if isinstance(s, str) else s for s in sources]])
    for row, source in enumerate(sources, len(theta)):
        if isinstance(source, str):
            tie[row, table.position[source]] = 1.0
    wider = replace(table, free=table.free | {name: Entry(True) for name in names})
    terms = [term.released(wider, variants) for term, variants in zip(likelihood.terms, terms_variants, strict=True)]
    wide = Likelihood(likelihood.structure, terms, wider)
    shared = Counter(source for source in sources if isinstance(source, str))
    restricted = [cell for cell in cells if cell.kind == "fixed" or shared[cell.name] > 1]
    candidates = [cell for cell in restricted if np.isfinite(phi[cell.position])]
    return Released(wide, constraints_of(likelihood.structure, (wider, by_leaf)), phi, tie, candidates)
