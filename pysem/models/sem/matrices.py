"""What the SEM expectations share: an implied mean and covariance, and perhaps factors."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysem.errors import SpecificationError, listing
from pysem.families.cut import Ordered
from pysem.graph.groups import GroupSet
from pysem.graph.nodes import Cells, Node, call, eye, total, zeros
from pysem.kernels.kalman.arrays import System
from pysem.models.sem.thresholds import ordinal_columns
from pysem.protocols import MomentMatrices


class Factors(NamedTuple):
    """y = loadings @ f + error, which is a state space with no dynamics. `shown` picks the latent variables from f."""

    names: tuple[str, ...]
    shown: np.ndarray
    loadings: Node
    mean: Node | None  # of f
    cov: Node
    error: Node | None  # its covariance
    offset: Node | None = None  # its mean, beside the model's intercept


class SemMatrices(MomentMatrices):
    """A subclass sets these, then calls `set_means`."""

    cov: Node
    factors: Factors | None = None

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        categories = ordinal_columns(self) if self.roles.get("thresholds") else {}
        self.ordinal = [self.observed.index(name) for name in categories]  # in the order of the thresholds
        for column in sorted(self.ordinal):
            codes = categories[self.observed[column]]
            self.distributions[column], self.family_roles[column] = Ordered("probit", codes.tolist()), "thresholds"
            self.values[column] = self.roles["thresholds"].block(range(len(codes) - 1), [self.ordinal.index(column)])

    def set_means(self, roles: Sequence[str], through_factors: Node | None, direct: Node | None) -> None:
        """The mean is the sum of two columns. If the model has none of the `roles`, the data's means are saturated."""
        data, size = self.groups.members[0].tree.data, len(self.observed)
        stated = [role for role in roles if self.roles.get(role) is not None]
        self._saturated: list[Cells] = []
        if data is not None and data._moments is not None:
            if columns := self.columns():
                raise SpecificationError(
                    f"Model {self.roles.model!r} has definition variables ({listing(columns)}), which need raw data."
                )
            if self.ordinal:
                raise SpecificationError(f"Model {self.roles.model!r} has ordinal columns, which need raw data.")
            if data._moments.means is None and stated:
                raise SpecificationError(
                    f"{self.roles.title(stated[0])} models the means, but the data have none. Pass `means` to "
                    f"Data.from_moments, or remove {self.roles.parts[stated[0]].name!r}."
                )
        if data is not None and not stated and (data._moments is None or data._moments.means is not None):
            for scope in self.groups.members:
                assert scope.tree.data is not None
                frame = scope.tree.data._frame
                empty = {c for c in self.observed if c in frame and frame[c].isna().to_numpy().all()}
                names = {i: f"{scope.prefix}mean[{c}]" for i, c in enumerate(self.observed) if c not in empty}
                names = {i: name for i, name in names.items() if i not in self.ordinal}
                held = [[self.groups.fixed.get(names.get(i, ""), 0.0)] for i in range(size)]
                free = {i: name for i, name in names.items() if name not in self.groups.fixed}
                self._saturated.append(Cells(np.array(held), free))
            self.groups.variants[self._saturated[0]] = self._saturated
        self.intercept = total(direct, *self._saturated[:1]) or zeros(size, 1)
        self.mean = self.intercept if through_factors is None else through_factors
        if through_factors is not None and (direct is not None or self._saturated):
            self.mean = through_factors + self.intercept

    def moments(self, variants: Mapping[Cells, list[Cells]]) -> list[Node]:
        """`cov` and `mean`, perhaps in a quicker form that holds only while the cells are as in `variants`."""
        return [self.cov, self.mean]

    def variable_moments(self) -> tuple[Node, Node]:
        nodes, shown = self.as_state_space, () if self.factors is None else self.factors.shown
        if not len(shown):
            return call("diag", self.cov), self.mean
        variances = call("vstack", call("diag", self.cov), call("diag", nodes.P0).block(shown))
        return variances, call("vstack", self.mean, nodes.x0.block(shown))

    def equalities(self) -> dict[str, Node]:
        scope = self.groups.members[0]
        if scope.tree.data is None or not getattr(scope.tree.data._moments, "correlation", False):
            return {}
        name = f"the variances of {scope.name!r} are 1, as its data are correlations"
        return {name: call("diag", self.cov - eye(len(self.observed)))}

    def added_parameters(self) -> list[str]:
        return [name for cells in self._saturated for name in cells.names.values()]

    def saturated_means(self) -> Iterator[tuple[str, int, int]]:
        """Each saturated mean's name, group and column."""
        for group, cells in enumerate(self._saturated):
            yield from ((name, group, column) for column, name in cells.names.items())

    @cached_property
    def as_state_space(self) -> System:
        """With no dynamics, and the factors for its first state."""
        size = len(self.observed)
        factors = self.factors or Factors((), np.zeros(0, int), zeros(size, 1), None, zeros(1, 1), self.cov)
        n, error = factors.cov.shape[0], factors.error or zeros(size, size)
        nothing = zeros(n, n), zeros(n, 1), zeros(n, n)  # A, c and Q
        intercept = self.intercept if factors.offset is None else self.intercept + factors.offset
        return System(*nothing, factors.loadings, intercept, error, factors.mean or zeros(n, 1), factors.cov)
