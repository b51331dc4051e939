"""A model as a tree of parts, and the edits that give a new one."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pysem.data.derived import with_derived
from pysem.data.source import Data
from pysem.errors import SpecificationError, listing, suggest, warn
from pysem.spec.expectations import LISREL, RAM, Expectation, Normal
from pysem.spec.families import family_matrix, matrix_name
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.mixture import Classes, MixturePart, Regimes, as_series, evident_step, is_uneven
from pysem.spec.parts import Algebra, Constraint, Parameter, Part
from pysem.spec.text import ModelText, Rotation


@dataclass(frozen=True, eq=False)
class Tree:
    """One model's own parts, and its groups."""

    name: str
    named: dict[str, Matrix | Algebra] = field(default_factory=dict)
    parameters: dict[str, Parameter] = field(default_factory=dict)
    constraints: dict[str, Constraint] = field(default_factory=dict)
    groups: dict[str, "Tree"] = field(default_factory=dict)
    effects: tuple[RandomEffects, ...] = ()
    priors: dict[str, Prior] = field(default_factory=dict)  # by target, the latest last
    expectation: Expectation | None = None
    data: Data | None = None
    text: ModelText | None = None  # as long as the matrices are those of the text
    rotations: tuple[Rotation, ...] = ()
    mixture: Classes | Regimes | None = None

    @property
    def has_submodels(self) -> bool:
        """Whether its groups are classes, which share its data."""
        return self.mixture is not None and self.mixture.k is None

    def walk(self) -> Iterator["Tree"]:
        """This model, then every group below it."""
        yield self
        for group in self.groups.values():
            yield from group.walk()

    def parts(self) -> list[Any]:
        """Its own parts, without the groups."""
        singles = [part for part in (self.expectation, self.data, self.mixture) if part is not None]
        scalars = [*self.parameters.values(), *self.constraints.values()]
        return [*self.named.values(), *scalars, *singles, *self.effects, *self.priors.values()]


_SHELVES = {Matrix: "named", Algebra: "named", Parameter: "parameters", Constraint: "constraints", Tree: "groups"}


def _shelf(part: Any, model: str) -> tuple[str, str | None]:
    """The Tree field that holds a part, and its key there."""
    for kind, shelf in _SHELVES.items():
        if isinstance(part, kind):
            return shelf, getattr(part, "name")  # noqa: B009
    if isinstance(part, Expectation | Data):
        return ("data" if isinstance(part, Data) else "expectation"), None
    if isinstance(part, MixturePart):
        return "mixture", None
    hint = " Wrap it as ps.Data(frame)." if hasattr(part, "columns") else ""
    raise SpecificationError(
        f"Model {model!r} was given a {type(part).__name__}, which is not a part.{hint} Parts are matrices, "
        "algebras, parameters, constraints, random effects, priors, Classes or Regimes, one expectation, one Data, and "
        "other models."
    )


def labels_itself(part: Any) -> bool:
    """Whether a part is a 1x1 matrix that has its own name for a label, so that the two mean the same."""
    return isinstance(part, Matrix) and part.shape == (1, 1) and part._cells[0].label == part.name


def with_parts(tree: Tree, parts: Iterable[Any]) -> Tree:
    """The tree with `parts` added, each replacing any of its name or role."""
    shelves: dict[str, Any] = {shelf: dict(getattr(tree, shelf)) for shelf in set(_SHELVES.values())}
    given, parts, priors = set(), list(parts), dict(tree.priors)
    effects = [part for part in parts if isinstance(part, RandomEffects)]  # which replace the old ones of their `by`
    effects = [old for old in tree.effects if old.by not in {part.by for part in effects}] + effects
    for part in parts:
        if isinstance(part, Prior):
            priors.pop(part.target, None)
            priors[part.target] = part
        if isinstance(part, Prior | RandomEffects):
            continue
        shelf, key = _shelf(part, tree.name)
        if (
            shelf == "mixture"
            and (other := shelves.get(shelf, tree.mixture))
            and (shelf in shelves or other.name != part.name)
        ):
            raise SpecificationError(
                f"Model {tree.name!r} has {other!r}, and takes only one Classes or Regimes. To replace that, first "
                f"remove({other.name!r})."
            )
        rival = {"named": "parameters", "parameters": "named"}.get(shelf)
        shares_name = rival is not None and not (labels_itself(part) or labels_itself(shelves["named"].get(key)))
        if (shelf, key) in given or (shares_name and (rival, key) in given):
            what = f"two parts named {key!r}" if key else f"two {'Data parts' if shelf == 'data' else 'expectations'}"
            hint = "Give each its own name" if key else "Make each a model of its own, and add those as groups"
            raise SpecificationError(f"Model {tree.name!r} was given {what}. {hint}, or replace one with update().")
        given.add((shelf, key))
        if key is None:
            shelves[shelf] = part
            continue
        if rival and shares_name:
            shelves[rival].pop(key, None)
        in_every_group = bool(tree.groups) and all(key in group.named for group in tree.groups.values())
        if shelf == "named" and key not in tree.named and in_every_group:
            warn(
                f"Each group of model {tree.name!r} keeps its own {key!r}. To replace it, update the groups themselves."
            )
        shelves[shelf][key] = part
    text = (
        None
        if any(shelf == "named" and isinstance(tree.named.get(key or ""), Matrix) for shelf, key in given)
        else tree.text
    )
    new = replace(tree, **shelves, effects=tuple(effects), priors=priors, text=text)
    new = _with_spelling(_with_families(_with_spelling(new), tree))
    return _with_regimes(new, new.mixture) if isinstance(new.mixture, Regimes) else new


def _each_data(tree: Tree, change: Callable[[Data], Data]) -> Tree:
    groups = {name: _each_data(group, change) for name, group in tree.groups.items()}
    return replace(tree, groups=groups, data=tree.data and change(tree.data))


def _with_regimes(tree: Tree, part: Regimes) -> Tree:
    """With its rows as series, whose times tell whether the chain moves in steps. Dynamics have steps of their own."""
    own = [model for model in tree.walk() if model.data is not None and not model.data._withheld]
    is_static = all(m.data._set_aside or isinstance(m.expectation, Normal | RAM | LISREL) for m in own if m.data)
    if is_static and (step := evident_step([as_series(model.data) for model in own if model.data])):
        tree = _each_data(tree, lambda data: (series := as_series(data))._with_frame(series._frame, step=step))
    tree = _each_data(tree, as_series)
    datas = [model.data for model in tree.walk() if model.data is not None and not model.data._withheld]
    return replace(tree, mixture=part._with(_uneven=any(map(is_uneven, datas)))) if datas else tree


def _with_spelling(tree: Tree) -> Tree:
    """With the columns of a file in the case in which the model names them, and with those that text derives."""
    if tree.data is None or (tree.data._sheet is None and tree.text is None):
        return tree
    leaves = [leaf for part in tree.named.values() for formula in part._expressions() for leaf in formula.leaves()]
    wanted = [*getattr(tree.expectation, "observed", ()), *(leaf.detail for leaf in leaves if leaf.op == "data")]
    for part in tree.effects:
        wanted += [*(column for _, column in part.predictors), *filter(None, [part.by])]
        wanted += [] if part._between is None else part._between.expectation.observed
    if tree.mixture is not None:
        wanted += [*tree.mixture.predictors, *filter(None, [getattr(tree.mixture, "known", None)])]
    data = tree.data._spelt([*wanted, *(part.partition("[")[0] for name in wanted for part in str(name).split(":"))])
    return replace(tree, data=data if tree.text is None else with_derived(data, wanted))


def _with_families(tree: Tree, before: Tree) -> Tree:
    """With a matrix for the cells of each Family. One that is there already stays, with any edits, while it fits."""
    new, old = (dict(model.expectation._families) if model.expectation else {} for model in (tree, before))
    named = dict(tree.named)
    for column in old.keys() - new.keys():
        named.pop(matrix_name(column), None)
    for column, family in new.items():
        kept, given = named.get(name := matrix_name(column)), named.get(name) is not before.named.get(name)
        if given or (kept is not None and old.get(column) == family and tree.data is before.data):
            continue
        matrix = family_matrix(family, column, tree.data)
        outgrown = matrix is not None and matrix.shape[0] > getattr(kept, "shape", (0,))[0]
        if kept is None or old.get(column) != family or outgrown:
            named.pop(name, None)
            if matrix is not None:
                named[name] = matrix
    return replace(tree, named=named) if new or old else tree


def _read_names(part: Part) -> list[Any]:
    return [leaf.detail for formula in part._expressions() for leaf in formula.leaves() if leaf.op == "name"]


def without_parts(tree: Tree, names: Sequence[Any]) -> Tree:
    """The tree less the parts and groups of these names."""
    shelves = {shelf: getattr(tree, shelf) for shelf in set(_SHELVES.values())}
    known = [key for shelf in shelves.values() for key in shelf] + ([RandomEffects.name] if tree.effects else [])
    known += [tree.mixture.name] if tree.mixture else []
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise SpecificationError(
                f"Model {tree.name!r} has no part named {name!r} to remove.{suggest(name, known)} "
                f"It has: {listing(sorted(known))}."
            )
    kept: dict[str, Any] = {
        kind: {k: part for k, part in shelf.items() if k not in names} for kind, shelf in shelves.items()
    }
    kept["text"] = None if any(isinstance(tree.named.get(name), Matrix) for name in names) else tree.text
    kept["rotations"] = tuple(rotation for rotation in tree.rotations if rotation.name not in names)
    if tree.mixture and tree.mixture.name in names:
        kept["mixture"] = None
    if RandomEffects.name not in names:
        return replace(tree, **kept)
    gone = {"cor"} | {name for part in tree.effects for name, *_ in part._added()}  # with them go their priors
    inner = [m for part in tree.effects if part._between for m in part._between.named.values() if isinstance(m, Matrix)]
    gone |= {cell.label for matrix in inner for cell in matrix._cells if cell.label}
    kept["priors"] = {k: p for k, p in tree.priors.items() if gone.isdisjoint([k, *re.findall(r"\w+", k)])}
    kept["named"] = {name: part for name, part in kept["named"].items() if gone.isdisjoint(_read_names(part))}
    kept["parameters"] = {name: part for name, part in kept["parameters"].items() if name not in gone - {"cor"}}
    return replace(tree, **kept, effects=())
