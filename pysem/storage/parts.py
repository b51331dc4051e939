"""A model's parts as JSON. They are read back through their constructors, and expressions through the parser."""

import json
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

from pysem.spec.areas import AreaStateSpace, Map
from pysem.spec.cells import Cell
from pysem.spec.expectations import LISREL, RAM, ContinuousStateSpace, Expectation, Normal, StateSpace
from pysem.spec.families import Family
from pysem.spec.hierarchy import Prior, RandomEffects
from pysem.spec.matrix import Matrix
from pysem.spec.mixture import Classes, Regimes
from pysem.spec.parser import parse
from pysem.spec.parts import Algebra, Constraint, Parameter
from pysem.spec.tree import Tree
from pysem.storage.archive import Arrays
from pysem.storage.records import CELL
from pysem.storage.tables import decode_data, encode_data
from pysem.storage.values import decode, encode

_EXPECTATIONS: dict[str, Any] = {
    kind.__name__: kind for kind in (Normal, RAM, LISREL, StateSpace, ContinuousStateSpace, AreaStateSpace)
}
_BLANK = CELL.entries(Cell())


def _cell(cell: Cell, arrays: Arrays) -> Any:
    """A fixed number as such; else the fields that are set."""
    fields = {key: value for key, value in CELL.entries(cell).items() if key == "value" or value != _BLANK[key]}
    if fields.keys() <= {"value"}:
        return encode(cell.value, arrays)
    return {"cell": {key: str(value) if key == "formula" else encode(value, arrays) for key, value in fields.items()}}


def _read_cell(entry: Any, arrays: Arrays) -> Cell:
    if not isinstance(entry, dict) or "cell" not in entry:
        return Cell(float(decode(entry, arrays)))
    fields = {key: decode(value, arrays) for key, value in entry["cell"].items()}
    if "formula" in fields:
        fields["formula"] = parse(fields["formula"], "a saved matrix")
    return Cell(**CELL.arguments(fields))


def _named(part: Matrix | Algebra, arrays: Arrays) -> dict[str, Any]:
    if isinstance(part, Algebra):
        return {"name": part.name, "expr": str(part.expr)}
    arguments = {key: getattr(part, key) for key in ("name", "kind", "shape", "rows", "cols")}
    return arguments | {"cells": [_cell(cell, arrays) for cell in part._cells]}


def _read_named(entry: dict[str, Any], arrays: Arrays) -> Matrix | Algebra:
    if "expr" in entry:
        return Algebra(entry["name"], entry["expr"])
    blank = Matrix(entry["name"], shape=entry["shape"], rows=entry["rows"], cols=entry["cols"])
    cells = zip(range(len(blank._cells)), entry["cells"], strict=True)
    return blank._with_cells({position: _read_cell(cell, arrays) for position, cell in cells}, entry["kind"])


def _expectation(part: Expectation, arrays: Arrays) -> dict[str, Any]:
    options = {key: value for key, value in part._options.items() if key not in ("families", "map")}
    families = {
        c: encode({"name": f.name, "link": f.link, "categories": f.categories, **f._cells}, arrays)
        for c, f in part._families
    }
    areas = part._options.get("map")
    return {
        "kind": type(part).__name__,
        "observed": part.observed,
        "arguments": part._roles | options,
        "families": families,
        "map": {"areas": areas.areas, "edges": areas.edges, "field": areas.field} if areas else None,
    }


def _read_expectation(entry: dict[str, Any], arrays: Arrays) -> Expectation:
    families = {column: Family(**decode(family, arrays)) for column, family in entry["families"].items()}
    more = ({"families": families} if families else {}) | ({"map": Map(**entry["map"])} if entry["map"] else {})
    return _EXPECTATIONS[entry["kind"]](entry["observed"], **entry["arguments"], **more)


def _parameter(part: Parameter) -> dict[str, Any]:
    arguments = {key: getattr(part, key) for key in ("name", "start", "lower", "upper", "transform")}
    return arguments | {"fixed": part._fixed}


def _read_parameter(fixed: bool, **arguments: Any) -> Parameter:
    return Parameter(**arguments)._fix(arguments["start"]) if fixed else Parameter(**arguments)


def _effects(part: RandomEffects, arrays: Arrays) -> dict[str, Any]:
    """`between` and `by` are written only if they are given."""
    arguments = part._arguments() | {"between": part._between and encode_tree(part._between, arrays)}
    return {key: value for key, value in arguments.items() if value is not None or key == "stationary"}


def _read_effects(entry: dict[str, Any], arrays: Arrays) -> RandomEffects:
    arguments: dict[str, Any] = {"between": entry.get("between") and decode_tree(entry["between"], arrays)}
    return RandomEffects(**entry | arguments)


def _mixture(part: Classes | Regimes) -> dict[str, Any]:
    return {"kind": type(part).__name__} | {key.lstrip("_"): value for key, value in part._settings().items()}


def _read_mixture(entry: dict[str, Any]) -> Classes | Regimes:
    common = entry["k"], entry["varying"]
    if entry["kind"] == "Classes":
        return Classes(*common, predictors=entry["predictors"], known=entry["known"])._with(_level=int(entry["level"]))
    part = Regimes(*common, predictors=entry["predictors"], initial=entry["initial"], depth=entry["depth"])
    return part._with(_uneven=bool(entry["uneven"]))


def _with_past_inputs(expectation: Any, matrices: list[dict[str, Any]], default: str | None) -> Any:
    """In the format, a state space that says nothing of `past_inputs` holds them; null stands for today's default.

    It is written only where it can matter: where data may push states that have the default, stationary start.
    """
    if not expectation or expectation["kind"] not in ("StateSpace", "ContinuousStateSpace"):
        return expectation
    arguments, names = expectation["arguments"], {matrix["name"] for matrix in matrices}
    present = {role for role in ("B", "impulse", "state_intercept", "P0") if arguments.get(role, role in names)}
    if not present or "P0" in present or "initial" in arguments or not re.search(r"\bdata[.[]", json.dumps(matrices)):
        return expectation
    return expectation | {"arguments": {"past_inputs": default} | arguments}


def encode_tree(tree: Tree, arrays: Arrays, outer: Sequence[dict[str, Any]] = ()) -> dict[str, Any]:
    """`outer` are the matrices of the models around it."""
    matrices = [_named(part, arrays) for part in tree.named.values()]
    expectation = tree.expectation and _expectation(tree.expectation, arrays)
    optional = {key: encode(value, arrays) for key in ("text", "rotations") if (value := getattr(tree, key))}
    optional |= {"mixture": _mixture(tree.mixture)} if tree.mixture else {}
    return {
        "name": tree.name,
        "matrices": matrices,
        "parameters": list(map(_parameter, tree.parameters.values())),
        "constraints": [
            {"expr": c.expr, "name": None if c.name == c.expr else c.name} for c in tree.constraints.values()
        ],
        "random_effects": list(map(partial(_effects, arrays=arrays), tree.effects)),
        "priors": [
            {"target": p.target, "distribution": p._distribution.exact, "joint": p.joint} for p in tree.priors.values()
        ],
        "expectation": _with_past_inputs(expectation, [*outer, *matrices], None),
        "data": tree.data and encode_data(tree.data, arrays),
        "groups": [encode_tree(group, arrays, [*outer, *matrices]) for group in tree.groups.values()],
    } | optional


def decode_tree(entry: dict[str, Any], arrays: Arrays, outer: Sequence[dict[str, Any]] = ()) -> Tree:
    visible = [*outer, *entry["matrices"]]
    expectation = _with_past_inputs(entry["expectation"], visible, "held")

    def by_name(parts: Any) -> dict[str, Any]:
        return {part.name: part for part in parts}

    return Tree(
        str(entry["name"]),
        named=by_name(_read_named(part, arrays) for part in entry["matrices"]),
        parameters=by_name(_read_parameter(**part) for part in entry["parameters"]),
        constraints=by_name(Constraint(**part) for part in entry["constraints"]),
        groups=by_name(decode_tree(group, arrays, visible) for group in entry["groups"]),
        effects=tuple(_read_effects(part, arrays) for part in entry["random_effects"]),
        priors={part["target"]: Prior(**part) for part in entry["priors"]},
        expectation=expectation and _read_expectation(expectation, arrays),
        data=entry["data"] and decode_data(entry["data"], arrays),
        mixture=_read_mixture(entry["mixture"]) if "mixture" in entry else None,
        **{key: decode(entry[key], arrays) for key in ("text", "rotations") if key in entry},
    )
