"""The series of a map's areas; models/spatial/mode_field.py has the layout."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from pysem.data.areas import area_names
from pysem.data.rows import Rows
from pysem.data.table import Table
from pysem.errors import DataError, SpecificationError, listing, suggest
from pysem.graph.bound import inherited
from pysem.graph.groups import GroupSet
from pysem.graph.nodes import Cells, Column, Node, call
from pysem.graph.roles import ONE
from pysem.graph.system import BoundSystem
from pysem.graph.transition import Transition
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel
from pysem.laplace.field import Coefficients, Field
from pysem.models.latent_gaussian.likelihood import LaplaceLikelihood
from pysem.models.latent_gaussian.states import SiteMoments
from pysem.models.linear.states import Gaussian, StateMoments
from pysem.models.spatial.block_field import BlockField
from pysem.models.spatial.mode_field import ModeField, in_modes, turned
from pysem.models.statespace.matrices import StateSpaceMatrices
from pysem.spec.areas import Map

_MODE = ("mode",)  # a column that holds e of `Map.spectrum`


class AreaMatrices(StateSpaceMatrices):
    every_occasion = True

    def __init__(self, groups: GroupSet) -> None:
        super().__init__(groups)
        self.map: Map = self.roles.expectation._options["map"]
        self.roles.check("spatial", (len(self.states) + 1, "state and then the error", None), ONE)
        has_effects = any(scope.tree.effects for member in groups.members for scope in member.outwards())
        if len(groups.members) > 1 or has_effects:
            raise SpecificationError(
                f"Model {self.roles.model!r} is over areas, so it takes no RandomEffects, and no group like it."
            )

    @property
    def holds_first_inputs(self) -> bool:
        """Always, as the areas' first states must share one covariance with the map's pattern."""
        return True


def _order_of(table: Table, rows: Rows, areas: Sequence[str]) -> np.ndarray:
    """For each series, its area's place on the map."""
    if (column := table.options.subject) is None or table.options.restart is not None:
        raise DataError("A model over areas needs their column as `subject` of the Data, and takes no `restart`.")
    names = area_names(table.raw(column).iloc[rows.source[rows.starts[:-1]]])
    place = {name: i for i, name in enumerate(areas)}
    if unknown := [name for name in names if name not in place]:
        raise DataError(
            f"The area {unknown[0]!r} in column {column!r} is not on the map.{suggest(unknown[0], areas)} Add it "
            "there, or drop its rows."
        )
    if absent := sorted(set(areas) - set(names), key=place.__getitem__):
        raise DataError(
            f"The map has the area {listing(map(repr, absent))}, but column {column!r} has not. Give each area a "
            "row, even an empty one."
        )
    firsts = table.raw(table.options.time).iloc[rows.source[rows.starts[:-1]]] if table.options.time else None
    lengths = np.diff(rows.starts)
    if (odd := (lengths != lengths.max()) | (False if firsts is None else (firsts != firsts.iloc[0]).to_numpy())).any():
        raise DataError(
            f"The area {names[int(odd.argmax())]!r} does not begin and end when the others do. Give every area a row "
            "at the first and the last time, even an empty one; forecasts too are for all areas."
        )
    return np.array([place[name] for name in names])


class AreaLikelihood(LaplaceLikelihood):
    form: AreaMatrices
    dependent = True

    def __post_init__(self) -> None:
        if self.origin is None:
            n_area = len(_order_of(self.rows.table, self.rows, self.form.map.areas))
            self.batch.columns[_MODE] = self.form.map.spectrum[0].repeat(len(self.rows) // n_area)
        super().__post_init__()

    @property
    def nature(self) -> str:
        return "areas"

    @inherited
    def U(self) -> np.ndarray:
        """The modes, with the areas in the order of the rows."""
        return self.form.map.spectrum[1][_order_of(self.rows.table, self.rows, self.form.map.areas)]

    def estimate_states(self, vector: np.ndarray) -> StateMoments:
        return _AreaMoments(self, vector, self.sites(vector))

    def noises(self) -> tuple[Transition, Node]:
        n, unit = len(self.form.states), self.form.unit
        if np.tril(self.nonzero("Q"), -1).any():
            raise SpecificationError(f"{self.roles.title('Q')} must be diagonal, as each state has a field of its own.")
        precision = Cells(np.ones((1, 1))) + self.roles["spatial"] * Column(_MODE)
        Q, R = call("/", unit.Q, precision.block(range(n))), call("/", self.roles["R"], precision.block([n]))
        return unit._replace(Q=Q), R

    def _columns_of(self, *roles: str) -> set[Hashable]:
        return {name for role, node in self.roles.nodes.items() if role in roles for name in node.columns}

    def _alike(self, values: np.ndarray) -> bool:
        by_area = values.reshape(len(self.U), -1)
        return bool((by_area == by_area[0]).all())

    @inherited
    def separable(self) -> bool:
        """Whether the modes are independent series."""
        names = self._columns_of("A", "C", "Q", "R", "P0", "spatial")
        by_row = [self.rows.seen, *(self.batch.columns[name] for name in names)]
        return not self.form.distributions and all(map(self._alike, by_row))

    def field_on(self, bound: BoundSystem) -> Callable[[Sequence[np.ndarray], Coefficients], Field]:
        if self.separable:
            return partial(ModeField, bound.panel, self.marginal, U=self.U)
        varying = self._columns_of("A", "Q", "R", "P0", "spatial")
        if varying or self.marginal or len(self.rows) < 2 * len(self.U):
            raise SpecificationError(
                f"Model {self.roles.model!r} has counts, missing cells or loadings that differ by area. It then needs "
                "two times or more, no definition variable in A, Q, R or P0, and no free loading on a diffuse state."
            )
        return partial(BlockField, bound.panel, U=self.U)

    def field_cost(self) -> float:
        if self.separable:
            return super().field_cost() + len(self.rows) * len(self.U)
        n, passes = len(self.form.states) * len(self.U), 8 if self.form.distributions else 1
        return passes * len(self.rows) / len(self.U) * (1e5 + 0.3 * n**3)

    def coupled(self, noise: np.ndarray) -> np.ndarray:
        return turned(self.U, noise)

    def error_variances(self, R: np.ndarray, slices: np.ndarray) -> np.ndarray:
        return turned(self.U**2, super().error_variances(R, slices))

    def notes(self) -> list[str]:
        leroux = self.form.map.field == "leroux"
        form = "(1 - lambda) I + lambda (D - W)" if leroux else "I - phi (D - W) / its largest eigenvalue"
        return [*super().notes()[:-1], f"{len(self.U)} areas. Each noise has the precision tau ({form})."]


class _AreaMoments(SiteMoments):
    term: AreaLikelihood

    def _gaussian(self, smoothed: bool) -> tuple[Panel, System]:
        return in_modes(self._panel, self._system, self.term.U)

    def _joined(self, kind: str) -> Gaussian:
        if self.term.separable:
            (mean, cov, infinite), U = super()._joined(kind), self.term.U
            return Gaussian(turned(U, mean), turned(U * U, cov), None if infinite is None else turned(U * U, infinite))
        if kind != "smoothed":
            raise SpecificationError(
                "A model over areas with counts, missing cells or loadings that differ by area has only smoothed "
                "states."
            )
        means, covs = self._sites.given.moments()
        return Gaussian(means.states, covs.states, None)
