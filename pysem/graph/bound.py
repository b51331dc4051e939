"""A model's matrices bound to the rows of its data: their values, their patterns, and what they need of the data."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Self, TypeVar

import numpy as np

from pysem.data.moments import SummaryData
from pysem.data.rows import Rows
from pysem.errors import DataError, SpecificationError
from pysem.graph.batch import Batch, stand_in
from pysem.graph.matrices import ModelMatrices
from pysem.graph.nodes import Node
from pysem.graph.program import Program
from pysem.spec.parameters import ParameterTable

Value = TypeVar("Value")


def inherited(compute: Callable[[Any], Value]) -> "cached_property[Value]":
    """A cached property that is read off the data or the probes, and so is the `origin`'s if there is one."""

    @wraps(compute)
    def found(self: "BoundMatrices") -> Value:
        return compute(self) if self.origin is None else getattr(self.origin, compute.__name__)

    return cached_property(found)


def batch_of(form: ModelMatrices, parameters: ParameterTable, rows: Rows, more: Mapping[Hashable, Any]) -> Batch:
    """With a stand-in for each missing definition variable, and `more` columns."""
    complete: dict[Hashable, np.ndarray] = {
        name: np.nan_to_num(v, nan=stand_in(v)) if np.isnan(v).any() else v for name, v in rows.columns.items()
    }
    return Batch(parameters, form.groups.variants, rows.group, {**complete, **more})


@dataclass(eq=False, repr=False)
class BoundMatrices:
    """If the data are `moments`, `rows` is one empty row.

    `origin` is the same model on the same rows, of which this is a variant, such as one with a value of some
    parameters for each subject. A variant keeps every choice that was made from the matrices' values.
    """

    form: ModelMatrices
    rows: Rows
    batch: Batch
    origin: Self | None = None

    def __post_init__(self) -> None:
        self.roles, self.parameters, self.heads = self.form.roles, self.batch.table, self.rows.starts[:-1]
        if self.origin is None:
            self._check_roles()

    @inherited
    def moments(self) -> SummaryData | None:
        given = self.rows.table.options._moments
        return None if given is None else given.of(self.form.observed, self.roles.model)

    @cached_property
    def _role_program(self) -> Program:
        return Program(list(self.roles.nodes.values()), self.batch)

    @property
    def covariances(self) -> list[str]:
        """The roles that serve as covariance matrices."""
        return [role for role in self.roles.nodes if role in self.form.matrix_roles.covariances]

    @cached_property
    def parameters_used(self) -> np.ndarray:
        """The positions of those in its matrices, and of its own."""
        added = [self.parameters.position[name] for name in self.form.added_parameters()]
        return np.union1d(self._role_program.parameters, added).astype(np.intp)

    def matrices(self, theta: Any) -> dict[str, Any]:
        """The stack of each role."""
        return dict(zip(self.roles.nodes, self._role_program(theta), strict=True))

    def slices(self, role: str) -> np.ndarray:
        """(n_slice,) a row that has each slice of a role's stack."""
        return self._role_program.axes[list(self.roles.nodes).index(role)].first

    @inherited
    def probed(self) -> list[dict[str, np.ndarray]]:
        """The roles at two unremarkable parameter vectors."""
        return [self.matrices(theta) for theta in self.parameters.probes]

    def nonzero(self, role: str) -> np.ndarray:
        """The cells of a role that are not always zero."""
        return np.logical_or.reduce([(probe[role] != 0).any(axis=0) for probe in self.probed])

    def fixed(self, role: str) -> np.ndarray:
        """The cells of a role that no parameter moves."""
        return (self.probed[0][role] == self.probed[1][role]).all(axis=0)

    def cell(self, role: str, slice_index: int, i: int, j: int) -> str:
        """A cell of a slice of a role, with its group if the groups differ in it."""
        members = self.form.groups.members
        scope = members[self.rows.group[self.slices(role)[slice_index]]]
        shared = len(members) > 1 and len(self.slices(role)) == 1
        return f"{'' if shared else scope.prefix}{self.roles.parts[role].name}[{i},{j}]"

    def _check_roles(self) -> None:
        for role in self.form.matrix_roles.covariances.keys() & self.roles.nodes.keys():
            stack = self.probed[0][role]
            with np.errstate(all="ignore"):
                sd = np.sqrt(np.abs(np.diagonal(stack, axis1=1, axis2=2)))
                apart = np.abs(stack - stack.mT) > 1e-7 * (sd[:, :, None] * sd[:, None, :] + np.abs(stack))
            if apart.any():
                k, i, j = np.argwhere(apart)[0]
                raise SpecificationError(
                    f"{self.roles.title(role)} is a covariance matrix, but is not symmetric: "
                    f"{self.cell(role, k, i, j)} "
                    f'can differ from {self.cell(role, k, j, i)}. Use kind="symm", or an algebra such as L @ L.T.'
                )

    def reliance(
        self, outputs: Sequence[Node], first: Batch | None = None
    ) -> Iterator[tuple[str, np.ndarray, list[np.ndarray]]]:
        """For each column with missing values: those rows, and which cells of each output there depend on it.

        `first`, a batch of each series' first row, limits it to those. Dependence is found by moving the stand-in.
        """
        batch, rows = (self.batch, np.arange(len(self.rows))) if first is None else (first, self.heads)
        for name, values in self.rows.columns.items():
            missing = np.flatnonzero(np.isnan(values[rows]))
            if len(missing) and any(name in node.columns for node in outputs):
                batches = batch.subset(missing), batch.subset(missing, {name: batch.columns[name][missing] * 0.987})
                a, b = (Program(outputs, subset).by_row(self.parameters.probes[0]) for subset in batches)
                same = [np.isclose(x, y, rtol=1e-12, atol=0, equal_nan=True) for x, y in zip(a, b, strict=True)]
                yield name, rows[missing], [~mask for mask in same]

    def missing_input(self, name: str, row: int) -> DataError:
        """The error for a definition variable that is needed in a row."""
        return DataError(
            f"Column {name!r} is missing in {self.rows.place(row)}, where model {self.roles.model!r} needs it as an "
            f"input or definition variable. Supply the value, or pass fill={{{name!r}: 'hold'}} to Data for the "
            f"subject's last one, or a number, as in fill={{{name!r}: 0}}."
        )


def touched(seen: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """(n_row, n_obs) the `seen` cells flagged in their mean (n_row, n_obs, any) or in a seen covariance."""
    return seen & (mean.any(axis=2) | (cov & seen[:, None, :]).any(axis=2))
