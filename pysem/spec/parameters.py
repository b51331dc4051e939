"""The table of a model's parameters: equal labels merged, with their starts, bounds and cells."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pysem.errors import SpecificationError, listing, suggest
from pysem.spec.cells import SYMMETRIC, Cell
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.links import Transform
from pysem.spec.matrix import Matrix
from pysem.spec.parts import Parameter, Part, checked_number
from pysem.spec.scope import Scope, random_effects, with_between
from pysem.spec.tree import Tree


class Place(NamedTuple):
    """A cell of a matrix in a model."""

    scope: Scope
    matrix: Matrix
    row: int
    col: int

    def __str__(self) -> str:
        return f"{self.scope.prefix}{self.matrix.name}[{self.row},{self.col}]"


@dataclass
class Entry:
    """A parameter, or a fixed cell's label."""

    free: bool
    value: float = math.nan  # NaN: no start was given
    lower: float = -math.inf
    upper: float = math.inf
    places: list[Place] = field(default_factory=list)  # of twin groups, only the first's
    transform: Transform | None = None
    tied: bool = False  # a random effect's median that is not estimated: a between model gives it, or it is held
    held: bool = False  # at `value`


@dataclass(frozen=True, eq=False)
class ParameterTable:
    """The free parameters, in the order of the parameter vector, and the labels of fixed values."""

    free: dict[str, Entry]
    fixed: dict[str, Entry]

    @cached_property
    def names(self) -> list[str]:
        return list(self.free)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.free)}

    @cached_property
    def given(self) -> np.ndarray:
        """The user's starts; NaN where there is none."""
        return np.array([entry.value for entry in self.free.values()], float)

    @cached_property
    def lower(self) -> np.ndarray:
        return np.array([entry.lower for entry in self.free.values()], float)

    @cached_property
    def upper(self) -> np.ndarray:
        return np.array([entry.upper for entry in self.free.values()], float)

    @cached_property
    def n_estimated(self) -> int:
        """The parameters that come first, and are not `tied`."""
        return sum(not entry.tied for entry in self.free.values())

    @cached_property
    def held(self) -> list[str]:
        """The fixed medians, which have a place in the vector but are not shown among the parameters."""
        return [name for name, entry in self.free.items() if entry.held]

    @cached_property
    def estimated(self) -> "ParameterTable":
        return ParameterTable({name: entry for name, entry in self.free.items() if not entry.tied}, self.fixed)

    def inside(self, theta: np.ndarray) -> np.ndarray:
        """`theta`, with values on or beyond a bound moved a little way within it."""
        with np.errstate(invalid="ignore"):
            size = np.maximum(np.abs(theta), np.abs(theta.clip(self.lower, self.upper)))
            margin = 0.1 * np.minimum(self.upper - self.lower, np.where(size > 0, size, 1.0))
        return np.where(
            theta <= self.lower, self.lower + margin, np.where(theta >= self.upper, self.upper - margin, theta)
        )

    @cached_property
    def probes(self) -> list[np.ndarray]:
        """Two points near the start with no special values. What is equal at both does not depend on parameters."""
        rng = np.random.default_rng(0)
        centre = self.inside(np.where(np.isnan(self.given) | (self.given == 0), 0.3, self.given))
        to_bound = np.minimum(centre - self.lower, self.upper - centre)
        room = np.minimum(np.where(centre == 0, 1.0, np.abs(centre)), to_bound)
        return [centre + sign * room * rng.uniform(0.05, 0.25, len(centre)) for sign in (-1, 1)]

    def check(self, name: Any) -> None:
        """Refuse a name that is not a free parameter's."""
        if name in self.fixed or name in self.held:
            raise SpecificationError(
                f"{name!r} is fixed at {(self.fixed | self.free)[name].value:g}. Change it with Model.fix()."
            )
        if name not in self.free:
            raise SpecificationError(
                f"There is no free parameter {name!r}.{suggest(name, self.free)} There are: "
                f"{listing(self.free) or 'none'}."
            )

    def vector(self, values: Any, default: np.ndarray) -> np.ndarray:
        """`default` with the values in a mapping or Series put in."""
        if not hasattr(values, "items"):
            raise SpecificationError("Give parameter values by name, as a dict or a Series such as Fit.params.")
        theta = default.copy()
        for name, value in values.items():
            self.check(name)
            theta[self.position[name]] = checked_number(value, f"The value of {name!r}")
        return theta


def cell_label(scope: Scope, matrix: Matrix, i: int, j: int, cell: Cell) -> str | None:
    """The name that a cell has in the table, if any."""
    if cell.label is None:
        return scope.prefix + matrix._cell_name(i, j) if cell.free else None
    return None if scope.is_reference(matrix, cell) else cell.label


def _merge(name: str, entry: Entry, cell: Cell, place: Place, overridden: Parameter | None) -> None:
    first = entry.places[0] if entry.places else place
    if cell.free != entry.free:
        free, fixed = (place, first) if cell.free else (first, place)
        raise SpecificationError(
            f"Label {name!r} is free in {free} but fixed in {fixed}. Equal labels are one parameter: make the cells "
            "alike, or use different labels."
        )
    settings = ("value", "start", math.nan), ("lower", "lower", -math.inf), ("upper", "upper", math.inf)
    for what, attribute, unset in settings:
        old, new = getattr(entry, what), getattr(cell, what)
        if new != new or new == unset or getattr(overridden, attribute, None) is not None:
            continue
        if old == old and old != unset and old != new:
            setter = next(
                p for p in entry.places if getattr(p.matrix._cells[p.row * p.matrix.shape[1] + p.col], what) == old
            )
            noun = f"{what} bound" if what != "value" else "starting value" if cell.free else "value"
            raise SpecificationError(
                f"Label {name!r} has {noun} {old:.15g} in {setter} but {new:.15g} in {place}. Equal labels are one "
                "parameter: make the cells agree, or use different labels."
            )
        setattr(entry, what, new)
    entry.places.append(place)


def _refuse_substitution(scope: Scope, matrix: Matrix, cell: Cell, place: Place) -> None:
    """OpenMx copies a value into a fixed cell whose label is `name[i,j]`. Here that would stay a mere label."""
    assert cell.label is not None
    head = cell.label.split("[")[0]
    found = scope.find(head.rpartition(".")[2])
    if found and found[1] is not matrix and (head != cell.label or not isinstance(found[1], Matrix)):
        raise SpecificationError(
            f"The fixed cell {place} has label {cell.label!r}, which does not copy a value from {found[1].name!r}. "
            "To do that, write the expression in `values`, counting rows and columns from 0."
        )


def _declared(scopes: Mapping[str, Scope]) -> dict[str, Parameter]:
    declared: dict[str, Parameter] = {}
    for scope in scopes.values():
        for name, parameter in scope.tree.parameters.items():
            if declared.setdefault(name, parameter)._key != parameter._key:
                raise SpecificationError(
                    f"{declared[name]!r} and, in model {scope.name!r}, {parameter!r} are one parameter with "
                    "conflicting values or bounds. Make them agree, or declare it once."
                )
    return declared


def _mentioned(scopes: Mapping[str, Scope]) -> set[str]:
    parts = [part for s in scopes.values() if s.twin is None for part in s.tree.parts() if isinstance(part, Part)]
    names = [leaf.detail for part in parts for e in part._expressions() for leaf in e.leaves() if leaf.op == "name"]
    return {name if isinstance(name, str) else name[1] for name in names}


def _tie_medians(entries: dict[str, Entry], effects: list[RandomEffects]) -> None:
    """A random effect keeps its place in the vector, also where its median is not estimated."""
    given = {label for part in effects if has_means(part._between) for label in part._modelled}
    for label in dict.fromkeys(label for part in effects for label in part.labels):
        if label not in entries:
            raise SpecificationError(f"RandomEffects names {label!r}, which is no parameter.{suggest(label, entries)}")
        entry = entries[label]
        if label in given and not entry.free:
            raise SpecificationError(
                f"The between level gives the mean of {label!r}, so fix its intercept there, on the link scale."
            )
        is_own_mean = any(place.scope.between for place in entry.places)
        entry.held, entry.free = not entry.free, True
        entry.tied = entry.held or (label in given and not is_own_mean)


def has_means(between: Tree | None) -> bool:
    """Whether a between model has a mean structure. Without one, each label is its own median."""
    if between is None or between.expectation is None:
        return False
    roles = between.expectation._roles
    return any(roles.get(role, role) in between.named for role in between.expectation._means)


def parameter_table(scopes: Mapping[str, Scope]) -> ParameterTable:
    """Gather the parameters of every model in the tree."""
    entries: dict[str, Entry] = {}
    declared = _declared(scopes)
    unlabelled: dict[Scope, list[tuple[Matrix, int, int, Cell]]] = {}
    for scope in scopes.values():
        if scope.twin is None:
            matrices = [part for part in scope.tree.named.values() if isinstance(part, Matrix)]
            cells = [(m, i, j, c) for m in matrices for i, j, c in m._filled() if c.free or c.label]
            cells = [(m, i, j, c) for m, i, j, c in cells if j <= i or m.kind not in SYMMETRIC]
            unlabelled[scope] = [(m, i, j, c) for m, i, j, c in cells if c.label is None]
        else:
            cells = unlabelled[scope.twin]
        for matrix, i, j, cell in cells:
            if (name := cell_label(scope, matrix, i, j, cell)) is not None:
                place = Place(scope, matrix, i, j)
                if not cell.free:
                    _refuse_substitution(scope, matrix, cell, place)
                _merge(name, entries.setdefault(name, Entry(cell.free)), cell, place, declared.get(name))
    effects = random_effects(scopes)
    for name, start, lower, upper in (added for part in effects for added in part._added()):
        if name in entries or any(name in scope.tree.named for scope in scopes.values()):
            raise SpecificationError(
                f"RandomEffects adds a parameter {name!r}, but that name is taken. Rename the other."
            )
        free = not (name in declared and declared[name]._fixed)
        entries[name] = Entry(free, start, -math.inf if lower is None else lower, math.inf if upper is None else upper)
    mentioned = _mentioned(scopes) if declared else set()
    for name, parameter in declared.items():
        if name not in entries and name not in mentioned and not parameter._fixed:
            raise SpecificationError(
                f"Parameter {name!r} is not used: no matrix has that label and no expression mentions it."
                f"{suggest(name, [*entries, *mentioned])} Use it, or remove it."
            )
        entry = entries.setdefault(name, Entry(not parameter._fixed))
        if entry.free == parameter._fixed:
            raise SpecificationError(
                f"Parameter {name!r} is {'fixed' if parameter._fixed else 'free'}, but the cell {entry.places[0]} with "
                "that label is not. Update the matrix or the Parameter so that they agree."
            )
        for what, value in (("value", parameter.start), ("lower", parameter.lower), ("upper", parameter.upper)):
            if value is not None:
                setattr(entry, what, value)
        if link := parameter._link:
            entry.transform, entry.lower, entry.upper = link, link.lower, link.upper
    _tie_medians(entries, effects)
    for name, entry in entries.items():
        if entry.lower >= entry.upper:
            raise SpecificationError(
                f"Label {name!r} has conflicting bounds: lower {entry.lower:g} and upper {entry.upper:g}. Make them "
                "agree."
            )
    return ParameterTable(*({name: e for name, e in entries.items() if e.free == free} for free in (True, False)))


def with_fixed(
    root: Tree, scopes: Mapping[str, Scope], values: Mapping[str, Any], implied: Callable[[], list[str]]
) -> Tree:
    """The tree with these parameters held at these values, in every cell and group.

    The `implied` parameters are in no cell, as a saturated mean is not.
    """
    scopes, random = with_between(scopes), {label for part in random_effects(scopes) for label in part.labels}
    matrices = {s: [m for m in s.tree.named.values() if isinstance(m, Matrix)] for s in scopes.values()}
    known = {cell_label(s, m, *entry) for s in matrices for m in matrices[s] for entry in m._entries()} - {None}
    known |= {name for scope in scopes.values() for name in scope.tree.parameters}
    added = {name: Parameter(name) for name in values if name not in known and name in implied()}
    root = replace(root, parameters=root.parameters | added)
    for name in values:
        if name not in known and name not in added:
            known |= set(implied())
            raise SpecificationError(
                f"Model {root.name!r} has no parameter {name!r} to fix.{suggest(name, known)} "
                f"It has: {listing(sorted(map(str, known)))}."
            )
    numbers = {name: checked_number(value, f"The value of {name!r}") for name, value in values.items()}

    def rebuilt(tree: Tree) -> Tree:
        scope, named, labels = scopes[tree.name], dict(tree.named), set()
        for matrix in matrices[scope]:
            changes = {}
            for position, (i, j, cell) in enumerate(matrix._entries()):
                if (name := cell_label(scope, matrix, i, j, cell)) in numbers:
                    changes[position] = Cell(numbers[str(name)], False, cell.label)
                    if name in random:  # its bounds are its link
                        changes[position] = cell._replace(value=numbers[str(name)], free=False, label=name)
                    else:
                        labels.add(name)
            if changes:
                named[matrix.name] = matrix._with_cells(changes)
        parameters = {name: p._fix(numbers[name]) if name in numbers else p for name, p in tree.parameters.items()}
        parameters = {name: p for name, p in parameters.items() if name not in labels}  # it only set their start
        groups = {name: rebuilt(group) for name, group in tree.groups.items()}
        effects = tuple(part._with(between=part._between and rebuilt(part._between)) for part in tree.effects)
        return replace(tree, named=named, parameters=parameters, groups=groups, effects=effects)

    return rebuilt(root)
