"""What every expectation provides: a Form before there are data, and a Term once there are."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from pysem.autodiff.primitive import Primitive
from pysem.data.rows import Rows, Timing, arrange
from pysem.data.table import Table
from pysem.errors import DataError, SpecificationError
from pysem.families import DISTRIBUTIONS
from pysem.families.base import ResponseDistribution
from pysem.graph.affine import is_affine
from pysem.graph.batch import Batch, stand_in
from pysem.graph.groups import GroupSet
from pysem.graph.nodes import Cells, Node
from pysem.graph.program import Program
from pysem.graph.roles import ONE
from pysem.graph.system import BoundSystem, Latent
from pysem.kernels.kalman.information import short
from pysem.kernels.kalman.passes import Panel
from pysem.laplace.field import Coefficients, Field
from pysem.laplace.solver import LaplaceSolver, Method
from pysem.models.linear.series_field import SeriesField
from pysem.spec.families import categories_of, matrix_name, values_of
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import ParameterTable

_ON_THE_BATCH = (  # cached properties
    "program", "minus2ll", "summands", "chunks", "patterns", "together", "_row_by_row", "solver", "parameters_used"
)  # fmt: skip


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


class ModelMatrices(ABC):
    """A family's matrices, checked against one another and joined into what its kernel needs."""

    timing: ClassVar[Timing] = "none"
    every_occasion: ClassVar[bool] = False  # has a row, also in a long gap
    matrix_roles: MatrixRoles
    feasible_probes: Sequence[np.ndarray] = ()  # the table's, moved onto any equality constraints

    def __init__(self, groups: GroupSet) -> None:
        self.groups, self.roles, self.observed = groups, groups.roles, groups.roles.expectation.observed
        # For the columns that are not Gaussian, by number: the family, the role of its values, and their node.
        self.distributions: dict[int, ResponseDistribution] = {}
        self.family_roles: dict[int, str] = {}
        for column, spec in self.roles.expectation._families:
            role, kind, index = matrix_name(column), DISTRIBUTIONS[spec.name], self.observed.index(column)
            size, codes = self.roles[role].shape[0], np.zeros(0)
            self.roles.check(role, (size if spec.name == "ordinal" else len(kind.arguments), "value", None), ONE)
            if spec.name == "ordinal":
                values = values_of(column, [scope.tree.data for scope in groups.members])
                codes = categories_of(spec, column, size, values)
                self.roles.check(role, (len(codes) - 1, "threshold", None), ONE)
            self.distributions[index], self.family_roles[index] = kind(str(spec.link), codes.tolist()), role
        self.values = {index: self.roles[role] for index, role in self.family_roles.items()}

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

    def columns(self) -> list[str]:
        """The definition variables."""
        return sorted({str(name) for node in self.roles.nodes.values() for name in node.columns})

    def arrange(self, table: Table, y: np.ndarray, every: bool = False) -> Rows:
        """The rows of a table, in the order that this expectation needs; if `every`, one for each skipped occasion."""
        every = every or self.every_occasion or table.options.time in self.drivers()
        return arrange(table, y, self.columns(), self.timing, every)

    @abstractmethod
    def bind(self, parameters: ParameterTable, rows: Rows, jumps: np.ndarray | None = None) -> "GroupLikelihood":
        """The term for these rows. `jumps` (n_row,), if given, is 0 in those where no impulse acts."""


class GroupLikelihood(ABC):
    """A family's share of the -2 log-likelihood."""

    method: Method = "laplace"

    def __init__(self, form: ModelMatrices, parameters: ParameterTable, rows: Rows) -> None:
        self.form, self.roles, self.parameters, self.rows = form, form.roles, parameters, rows
        complete: dict[Hashable, np.ndarray] = {
            name: np.nan_to_num(v, nan=stand_in(v)) if np.isnan(v).any() else v for name, v in rows.columns.items()
        }
        self.batch = Batch(parameters, form.groups.variants, rows.group, {**complete, **self.added_columns()})
        self._role_program = Program(list(self.roles.nodes.values()), self.batch)
        self._check_roles()

    @cached_property
    def marginal(self) -> bool:
        """Whether diffuse states call for the marginal likelihood."""
        return False

    @cached_property
    def parameters_used(self) -> np.ndarray:
        """The positions of those in its matrices, and of its own."""
        added = [self.parameters.position[name] for name in self.form.added_parameters()]
        return np.union1d(self._role_program.parameters, added).astype(np.intp)

    @property
    def n_rows(self) -> int:
        """Rows with data."""
        return int(self.rows.seen.any(axis=1).sum())

    @property
    def n_statistics(self) -> int:
        return int(self.rows.seen.sum())

    @property
    @abstractmethod
    def program(self) -> Program:
        """From the parameters to the kernel's stacks."""

    @abstractmethod
    def loss(self) -> Primitive:
        """From the stacks to -2LL; +inf where the data have no density."""

    @property
    @abstractmethod
    def latent(self) -> Latent:
        """The states, for scores and simulation."""

    @cached_property
    def minus2ll(self) -> Callable[[Any], Any]:
        """From the parameters to -2LL."""
        return self.program.into(self.loss())

    @cached_property
    def summands(self) -> list[Callable[[Any], Any]]:
        """Functions that add up to `minus2ll`."""
        return [self.minus2ll]

    @abstractmethod
    def sensitivities(self, theta: np.ndarray, positions: Iterable[Any]) -> Iterator[np.ndarray]:
        """For each of some parameters, a vector g such that g_j . g_k approximates the expected Hessian.

        A combination of them gives zero exactly if it leaves the distribution of the data unchanged.
        """

    def information_root(self, theta: np.ndarray, positions: np.ndarray, rough: bool) -> np.ndarray:
        """The sensitivities as columns, perhaps sketched. If `rough`, a sample of the rows may stand for all."""
        return np.vstack([short(vector[None]) for vector in self.sensitivities(theta, positions)]).T

    @abstractmethod
    def contributions(self, stacks: Sequence[np.ndarray]) -> np.ndarray:
        """(n_row,) each row's share of -2LL, less constants; real or complex."""

    @abstractmethod
    def check_inputs(self) -> None:
        """Refuse a definition variable that is missing where it affects the likelihood."""

    def check_responses(self) -> None:  # noqa: B027
        """Refuse an observed cell that its family rules out."""

    @abstractmethod
    def obstacle(self, theta: np.ndarray) -> str | None:
        """Why the data have no density at `theta`, given that the matrices are finite."""

    def _on(self, batch: Batch) -> Self:
        """A copy on another batch of the same rows. It keeps every choice that was made from the matrices' values."""
        term = copy.copy(self)
        for name in _ON_THE_BATCH:
            term.__dict__.pop(name, None)
        term.batch = batch
        return term

    def released(self, parameters: ParameterTable, variants: dict[Cells, list[Cells]]) -> Self:
        """The term with more of its cells free."""
        term = self._on(self.batch.over(parameters, variants))
        term.parameters, term._role_program = parameters, Program(list(self.roles.nodes.values()), term.batch)
        return term

    def with_effects(self, effects: Mapping[str, int], subject: np.ndarray) -> Self:
        """The term with some parameters taken from each row's `subject`; see `Batch`."""
        term = self._on(self.batch.with_effects(effects, subject))
        term.__dict__ |= {"probed": self.probed, "latent": self.latent.with_effects(effects, subject)}
        term._role_program = Program(list(self.roles.nodes.values()), term.batch)
        return term

    def added_columns(self) -> dict[Hashable, np.ndarray]:
        """That its matrices depend on, besides the data's."""
        return {}

    @property
    def working(self) -> np.ndarray:
        """The data on the scale of the signals."""
        return self.rows.y

    def family_values(self, theta: np.ndarray) -> dict[int, np.ndarray]:
        """(n_row, k) for each column that is not Gaussian."""
        return {}

    def approximated(self, method: Method) -> Self:
        """The term with another approximation for those columns."""
        return self

    def correlated(self, noise: np.ndarray) -> np.ndarray:
        """Independent draws of a noise, by row or by series, made as dependent between series as they should be."""
        return noise

    def error_variances(self, R: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """(n_row, n_obs) from the stack of R."""
        return np.diagonal(R, axis1=1, axis2=2)[slices]

    def independent_units(self) -> np.ndarray:
        """(n_series,) numbers for the parts of the data that are independent."""
        return np.arange(len(self.latent.starts) - 1)

    def cost(self) -> float:
        """Of one value of the likelihood as a field, roughly in nanoseconds."""
        n_obs, n = self.latent.for_filter.system.C.shape
        return (5e5 + len(self.rows) * (150 + 4 * n * n * (n + n_obs))) * (8 if self.form.distributions else 1)

    def field_on(self, bound: BoundSystem) -> Callable[[Sequence[np.ndarray], Coefficients], Field]:
        gaussian = np.setdiff1d(np.arange(len(self.form.observed)), list(self.form.distributions)).astype(int)
        n_state = self.latent.unknown_states.shape[1]
        return partial(SeriesField, bound.panel, self.marginal, n_state=n_state, gaussian=gaussian)

    def solver_on(self, bound: BoundSystem) -> LaplaceSolver:
        """The term as a latent field, on its own rows or on `Latent.copied` ones."""
        return LaplaceSolver(bound, self.field_on(bound), self.form.distributions, self.form.values, self.method)

    def copied_panel(self, bound: BoundSystem, series: np.ndarray) -> Panel:
        """The panel of `Latent.copied`, with the choices that were made for these series."""
        return bound.panel

    def is_affine(self, labels: Collection[str]) -> bool:
        """Whether these parameters can be integrated out exactly."""
        return is_affine(self.latent.for_filter.system, labels, self.batch.variants)

    def notes(self) -> list[str]:
        """The conventions in force, for the summary."""
        return []

    def doubts(self, theta: np.ndarray) -> list[str]:
        """Reasons to think that the model at `theta` is not what the user meant."""
        return []

    def matrices(self, theta: Any) -> dict[str, Any]:
        """The stack of each role."""
        return dict(zip(self.roles.nodes, self._role_program(theta), strict=True))

    def slices(self, role: str) -> np.ndarray:
        """(n_slice,) a row that has each slice of a role's stack."""
        return self._role_program.axes[list(self.roles.nodes).index(role)].first

    @cached_property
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
        batch, rows = (self.batch, np.arange(len(self.rows))) if first is None else (first, self.rows.starts[:-1])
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

    def why_infeasible(self, theta: np.ndarray) -> str | None:
        """Why the data have no density at `theta`, in the user's names."""
        for role, stack in self.matrices(theta).items():
            if not np.isfinite(stack).all():
                k, i, j = np.argwhere(~np.isfinite(stack))[0]
                where = f" in {self.rows.place(self.slices(role)[k])}" if self.roles[role].columns else ""
                return (
                    f"{self.cell(role, k, i, j)} is {stack[k, i, j]}{where}: look for a division by zero, the log or "
                    "root of a negative number, or the inverse of a singular matrix"
                )
        return self.obstacle(theta)


def touched(seen: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """(n_row, n_obs) the `seen` cells flagged in their mean (n_row, n_obs, any) or in a seen covariance."""
    return seen & (mean.any(axis=2) | (cov & seen[:, None, :]).any(axis=2))
