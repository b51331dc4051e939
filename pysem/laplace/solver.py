"""A term as a latent field: from the parameter vector to the field given the data, and back."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.families.base import ResponseDistribution
from pysem.graph.affine import reads
from pysem.graph.nodes import Node
from pysem.graph.program import Program, Run
from pysem.graph.system import BoundSystem
from pysem.laplace.field import Coefficients, Field
from pysem.laplace.propagation import Propagated, propagate
from pysem.laplace.responses import Responses
from pysem.laplace.sites import Laplace, find_mode

# "laplace"; "ep"; "pairs", which improves only the value of that; one of QUADRATURES; or a number of importance draws.
Method = str | int
QUADRATURES = "quadrature", "finer quadrature", "still finer quadrature", "finest quadrature"


class FieldSolution(NamedTuple):
    """-2LL by unit, the field, and the way to the gradient in the vector and in the coefficients' root."""

    value: np.ndarray
    sites: Laplace | Propagated
    vjp: Callable[[], tuple[np.ndarray, np.ndarray]]


class LaplaceSolver:
    """`nodes` are the families' values by column. `field` makes one from the stacks and the coefficients."""

    def __init__(
        self,
        bound: BoundSystem,
        field: Callable[[Sequence[np.ndarray], Coefficients], Field],
        distributions: Mapping[int, ResponseDistribution],
        nodes: Mapping[int, Node],
        method: Method,
    ) -> None:
        self.bound, self._field, self.distributions, self._method = bound, field, distributions, method
        self.values = Program(list(nodes.values()), bound.batch)
        names, variants = bound.batch.table.free, bound.batch.variants
        self._near: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self.moving = [column for column, node in nodes.items() if reads(node, names, variants)]

    def by_row(self, stacks: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        """The families' values (n_row, k) by column, from the stacks of `values`."""
        columns = zip(self.distributions, stacks, self.values.axes, strict=True)
        return {column: stack[axis.index, :, 0] for column, stack, axis in columns}

    def pulled(self, values_run: Run, bars: Mapping[int, np.ndarray]) -> np.ndarray | float:
        """The gradient in the vector, from that in the families' values by row."""
        if not bars:
            return 0.0
        parts = zip(self.distributions, values_run.stacks, self.values.axes, strict=True)
        return values_run.vjp([add_slices.fun(bars[c][:, :, None], axis.index, len(stack)) for c, stack, axis in parts])

    @np.errstate(all="ignore")
    def solve(self, vector: np.ndarray, coefficients: Coefficients, tolerance: float = 1e-7) -> FieldSolution:
        """Raises LinAlgError where the field as a whole has no density."""
        run, values_run = self.bound.program.vjp(vector), self.values.vjp(vector)
        field = self._field(run.stacks, coefficients)
        observed, method = Responses(field.y, self.distributions, self.by_row(values_run.stacks)), self._method
        sites: Laplace | Propagated
        if method == "laplace" or not len(observed.y):
            value = (sites := find_mode(field, observed)).value
        else:
            sites = propagate(field, observed, self._near, tolerance)
            self._near = (sites.z, sites.w, sites.floors) if sites.settled else self._near
            value = sites.sampled(method)[0] if isinstance(method, int) else sites.value
            value = sites.paired() if method == "pairs" else value

        @np.errstate(all="ignore")
        def vjp() -> tuple[np.ndarray, np.ndarray]:
            bars, root_bar, values_bar = sites.vjp(self.moving)
            return run.vjp(bars) + self.pulled(values_run, values_bar), root_bar

        return FieldSolution(value, sites, vjp)
