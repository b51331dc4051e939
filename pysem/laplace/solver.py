"""A term as a latent field: from the parameter vector to the field given the data, and back."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.families.base import ResponseDistribution
from pysem.graph.affine import reads
from pysem.graph.nodes import Node
from pysem.graph.program import Program
from pysem.graph.system import BoundSystem
from pysem.laplace.field import Coefficients, Field
from pysem.laplace.responses import Responses
from pysem.laplace.sites import Laplace, Propagated, find_mode, propagate

Method = str | int  # "laplace", "ep", or a number of draws for importance sampling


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
        self._moving = [column for column, node in nodes.items() if reads(node, names, variants)]

    def by_row(self, stacks: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        """The families' values (n_row, k) by column, from the stacks of `values`."""
        columns = zip(self.distributions, stacks, self.values.axes, strict=True)
        return {column: stack[axis.index, :, 0] for column, stack, axis in columns}

    @np.errstate(all="ignore")
    def solve(self, vector: np.ndarray, coefficients: Coefficients) -> FieldSolution:
        """Raises LinAlgError where the field as a whole has no density."""
        run, values_run = self.bound.program.vjp(vector), self.values.vjp(vector)
        field = self._field(run.stacks, coefficients)
        sites: Laplace | Propagated = find_mode(
            field, Responses(field.y, self.distributions, self.by_row(values_run.stacks))
        )
        if self._method != "laplace" and self.distributions and not sites.failed.all() and isinstance(sites, Laplace):
            sites = propagate(sites)
        sampled = isinstance(self._method, int) and isinstance(sites, Propagated)

        @np.errstate(all="ignore")
        def vjp() -> tuple[np.ndarray, np.ndarray]:
            bars, root_bar, values_bar = sites.vjp(self._moving)
            parts = zip(values_bar.values(), values_run.stacks, self.values.axes, strict=True) if values_bar else ()
            stack_bars = [add_slices.fun(bar[:, :, None], axis.index, len(stack)) for bar, stack, axis in parts]
            return run.vjp(bars) + (values_run.vjp(stack_bars) if stack_bars else 0.0), root_bar

        return FieldSolution(sites.sampled(self._method)[0] if sampled else sites.value, sites, vjp)  # type: ignore[union-attr, arg-type]
