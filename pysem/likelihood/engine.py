"""A term as a latent field: from the parameter vector to the field given the data, and back."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.families.base import Outcome
from pysem.fields.base import Coefficients, Field
from pysem.fields.observed import Observed
from pysem.fields.sites import Laplace, Propagated, find_mode, propagate
from pysem.likelihood.affine import reads
from pysem.likelihood.filtering import BoundSystem
from pysem.likelihood.program import Program
from pysem.spec.graph import Node

Method = str | int  # "laplace", "ep", or a number of draws for importance sampling


class Solved(NamedTuple):
    """-2LL by unit, the field, and the way to the gradient in the vector and in the coefficients' root."""

    value: np.ndarray
    sites: Laplace | Propagated
    pull: Callable[[], tuple[np.ndarray, np.ndarray]]


class Engine:
    """`nodes` are the families' values by column. `field` makes one from the stacks and the coefficients."""

    def __init__(
        self,
        bound: BoundSystem,
        field: Callable[[Sequence[np.ndarray], Coefficients], Field],
        outcomes: Mapping[int, Outcome],
        nodes: Mapping[int, Node],
        method: Method,
    ) -> None:
        self.bound, self._field, self.outcomes, self._method = bound, field, outcomes, method
        self.values = Program(list(nodes.values()), bound.batch)
        names, variants = bound.batch.table.free, bound.batch.variants
        self._moving = [column for column, node in nodes.items() if reads(node, names, variants)]

    def by_row(self, stacks: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        """The families' values (n_row, k) by column, from the stacks of `values`."""
        columns = zip(self.outcomes, stacks, self.values.axes, strict=True)
        return {column: stack[axis.index, :, 0] for column, stack, axis in columns}

    @np.errstate(all="ignore")
    def solve(self, vector: np.ndarray, coefficients: Coefficients) -> Solved:
        """Raises LinAlgError where the field as a whole has no density."""
        run, values_run = self.bound.program.run(vector), self.values.run(vector)
        field = self._field(run.stacks, coefficients)
        sites: Laplace | Propagated = find_mode(field, Observed(field.y, self.outcomes, self.by_row(values_run.stacks)))
        if self._method != "laplace" and self.outcomes and not sites.failed.all() and isinstance(sites, Laplace):
            sites = propagate(sites)
        sampled = isinstance(self._method, int) and isinstance(sites, Propagated)

        @np.errstate(all="ignore")
        def pull() -> tuple[np.ndarray, np.ndarray]:
            bars, root_bar, values_bar = sites.pull(self._moving)
            parts = zip(values_bar.values(), values_run.stacks, self.values.axes, strict=True) if values_bar else ()
            stack_bars = [add_slices.fun(bar[:, :, None], axis.index, len(stack)) for bar, stack, axis in parts]
            return run.pull(bars) + (values_run.pull(stack_bars) if stack_bars else 0.0), root_bar

        return Solved(sites.sampled(self._method)[0] if sampled else sites.value, sites, pull)  # type: ignore[union-attr, arg-type]
