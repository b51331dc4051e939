"""An expectation's matrices, and what they mean, before there are data."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pysem.data.rows import Rows, Timing, arrange
from pysem.data.table import Table
from pysem.families.base import ResponseDistribution
from pysem.graph.groups import GroupSet
from pysem.graph.nodes import Cells, Node
from pysem.graph.roles import ONE
from pysem.spec.families import categories_of, matrix_name, values_of
from pysem.spec.matrix import Matrix


@dataclass(frozen=True)
class MatrixRoles:
    """What an expectation's matrices mean, for the checks and starts that all expectations share.

    Variables, observed and latent, are numbered together. Each entry gives the variables along a role's sides.
    """

    names: tuple[str, ...]  # of the variables
    observed: np.ndarray
    paths: dict[str, tuple[np.ndarray, np.ndarray]]  # to, from
    covariances: dict[str, np.ndarray]
    means: dict[str, np.ndarray]  # a row or a column
    effects: dict[str, np.ndarray] = field(default_factory=dict)  # of the inputs `u`, on these variables
    lags: dict[str, np.ndarray] = field(default_factory=dict)  # the dynamics


class ModelMatrices:
    """The matrices of some like groups. A subclass checks them, joins them, and sets `matrix_roles`."""

    timing: Timing = "none"
    every_occasion = False  # has a row, also in a long gap
    joins_rows = False  # whether a subject's rows depend on one another in some other way than over time
    matrix_roles: MatrixRoles
    feasible_probes: Sequence[np.ndarray] = ()  # the table's, moved onto any equality constraints

    def __init__(self, groups: GroupSet) -> None:
        self.groups, self.roles, self.observed = groups, groups.roles, groups.roles.expectation.observed
        # For the columns that are not Gaussian, by number: the family, the role of its values, and their node.
        self.distributions: dict[int, ResponseDistribution] = {}
        self.family_roles: dict[int, str] = {}
        for column, spec in self.roles.expectation._families:
            role, kind, index = matrix_name(column), spec._distribution, self.observed.index(column)
            size, codes = self.roles[role].shape[0], np.zeros(0)
            self.roles.check(role, (size if spec._is_ordinal else len(kind.arguments), "value", None), ONE)
            if spec._is_ordinal:
                values = values_of(column, [scope.tree.data for scope in groups.members])
                codes = categories_of(spec, column, size, values)
                self.roles.check(role, (len(codes) - 1, "threshold", None), ONE)
            self.distributions[index], self.family_roles[index] = kind(str(spec.link), codes.tolist()), role
        self.values = {index: self.roles[role] for index, role in self.family_roles.items()}

    @property
    def continuous(self) -> bool:
        return self.timing == "continuous"

    @property
    def cut(self) -> list[int]:
        """The columns that are cut from their own normal variables."""
        return [column for column, distribution in self.distributions.items() if distribution.cut]

    def impulses(self) -> frozenset[Hashable]:
        """The data columns that act at a row, and not over the interval before it."""
        return frozenset()

    def drivers(self) -> frozenset[Hashable]:
        """The data columns that carry over from one row to later ones."""
        return frozenset()

    def plain_cells(self, role: str) -> list[Cells]:
        """If a role is a Matrix, every group's version of its cells that hold numbers and labels."""
        node = self.roles[role]
        leaf = node if isinstance(node, Cells) or not node.args else node.args[0]
        is_matrix = isinstance(self.roles.parts[role], Matrix)
        return list(dict.fromkeys(self.groups.variants[leaf])) if is_matrix and isinstance(leaf, Cells) else []

    def added_parameters(self) -> list[str]:
        """Parameters that the expectation adds to the user's."""
        return []

    def equalities(self) -> dict[str, Node]:
        """What the expectation holds at 0, beside the user's constraints, by what that means."""
        return {}

    def columns(self) -> list[str]:
        """The definition variables."""
        return sorted({str(name) for node in self.roles.nodes.values() for name in node.columns})

    def arrange(self, table: Table, y: np.ndarray, every: bool = False) -> Rows:
        """The rows of a table, in the order that this expectation needs; if `every`, one for each skipped occasion."""
        every = every or self.every_occasion or table.options.time in self.drivers()
        return arrange(table, y, self.columns(), self.timing, every)
