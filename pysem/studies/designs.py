"""The conditions of a study, and the data of one replication."""

import hashlib
import inspect
import itertools
import json
import math
from collections import UserDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pysem.data.source import Data
from pysem.errors import SpecificationError, listing, suggest
from pysem.model import Model
from pysem.prediction.simulate import simulate
from pysem.spec.tree import Tree, with_parts

Design = dict[str, Any]

_SHAPE, _SHARES = ("n", "subjects"), ("missing", "missed")
_COLUMNS = {"subject": "id", "time": "time"}  # as simulate() names them


def _plain(key: str, value: Any) -> Any:
    """3 and 3.0 are one design."""
    if isinstance(value, str | bool | np.bool_):
        return str(value) if isinstance(value, str) else bool(value)
    if not isinstance(value, Real) or not math.isfinite(value):
        raise SpecificationError(f"The designs have {value!r} for {key!r}. Give finite numbers or text.")
    return int(value) if isinstance(value, Integral) or float(value).is_integer() else float(value)  # type: ignore[call-overload]


def designs_of(given: Any, labels: Sequence[str]) -> list[Design]:
    """From a grid or a list."""
    if isinstance(given, pd.DataFrame):
        given = given.to_dict("records")
    if given is None or isinstance(given, Mapping):
        grid = {key: list(x) if pd.api.types.is_list_like(x) else [x] for key, x in (given or {}).items()}
        given = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    listed = isinstance(given, Sequence) and given and all(isinstance(design, Mapping) for design in given)
    if not listed or any(set(design) != set(given[0]) for design in given):
        raise SpecificationError(
            '`designs` is a grid such as {"subjects": [30, 60], "n": [20, 40]}, or a list of mappings with the same '
            "keys."
        )
    for key in given[0]:
        if key in labels and key in (*_SHAPE, *_SHARES):
            raise SpecificationError(f"{key!r} has another meaning in a study. Rename that parameter.")
    designs = [{str(key): _plain(key, design[key]) for key in given[0]} for design in given]
    for key, share in ((key, design[key]) for design in designs for key in _SHARES if key in design):
        if isinstance(share, str) or not 0 <= share < 1:
            raise SpecificationError(f"{key!r} is a share from 0 to below 1, not {share!r}.")
    return list({key_of(design): design for design in designs}.values())


def _unknown(key: str, known: Sequence[str]) -> SpecificationError:
    return SpecificationError(
        f"The designs have {key!r}, which is none of {listing((*_SHAPE, *_SHARES))}, is no free parameter, and is read "
        f"by no function for `times` or `inputs`.{suggest(key, known)}"
    )


def key_of(design: Design) -> str:
    return json.dumps(design, sort_keys=True)


class _Watched(UserDict[str, Any]):
    """A design that notes which keys are read."""

    def __init__(self, design: Design, read: set[str]) -> None:
        super().__init__(design)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        self._read.add(key)
        return super().__getitem__(key)


@dataclass(frozen=True)
class Source:
    """What generates the data. `times` and `inputs` may be functions of a generator and the design."""

    model: Model
    params: pd.Series
    times: Any
    inputs: Any
    seed: int

    def truth(self, design: Design) -> dict[str, Any]:
        return {label: design.get(label, value) for label, value in self.params.items()}

    def draw(self, design: Design, replication: int, read: set[str] | None = None) -> pd.DataFrame:
        """It depends on no other design or replication, so a study can grow."""
        code = int.from_bytes(hashlib.sha256(key_of(design).encode()).digest()[:8])
        rng = np.random.default_rng([self.seed, code, replication])
        times, inputs = (
            setting(rng, _Watched(design, set() if read is None else read)) if callable(setting) else setting
            for setting in (self.times, self.inputs)
        )
        shape, theta = (design.get("n"), design.get("subjects"), times, inputs), self.model._vector(self.truth(design))
        frame = simulate(self.model._structure, theta, shape, rng, False, False, sampled=True)
        if any(design.get(key) for key in _SHARES):
            gone = rng.random((len(frame), len(columns := self.observed))) < design.get("missing", 0)
            frame[columns] = frame[columns].mask(gone | (rng.random((len(frame), 1)) < design.get("missed", 0)))
        return frame

    def try_out(self, designs: Sequence[Design]) -> list[pd.DataFrame]:
        """The first data of each design. Raises what would be wrong with all of them."""
        for name, function in (("times", self.times), ("inputs", self.inputs)):
            if callable(function):
                try:
                    inspect.signature(function).bind(None, None)
                except TypeError:
                    raise SpecificationError(f"A function for `{name}` takes two arguments: (rng, design).") from None
        known, read, structure = [*_SHAPE, *_SHARES, *self.params.index], set[str](), self.model._structure
        extra = [key for key in designs[0] if key not in known]
        if extra and not (callable(self.times) or callable(self.inputs)):
            raise _unknown(extra[0], known)
        for design, (constraint, node) in itertools.product(designs, structure.constraints):
            theta = self.model._vector(self.truth(design))
            excess = structure.function(node, "")(theta)
            if (np.abs(excess) if constraint._relation == "==" else -excess).max() > 1e-5 * np.abs(theta).max():
                raise SpecificationError(
                    f"The true values of the design {design} break the constraint {constraint.name!r}."
                )
        frames = [self.draw(design, 0, read) for design in designs]
        if unread := [key for key in extra if key not in read]:
            raise _unknown(unread[0], known)
        return frames

    @property
    def observed(self) -> list[str]:
        return list(dict.fromkeys(column for form in self.model._structure.forms for column in form.observed))

    def given(self, model: Model, frame: pd.DataFrame) -> Model:
        """A model with drawn data in place of its own. Groups are matched by name."""
        scopes = self.model._structure.scopes
        members = {name: scope.tree for name, scope in scopes.items() if scope.tree.expectation is not None}
        ours = [name for name, scope in model._structure.scopes.items() if scope.tree.expectation is not None]
        if len(model._structure.scopes) > 1 and ours != list(members):  # labels number the groups, so order matters
            raise SpecificationError(
                f"Model {model.name!r} has the groups {listing(ours)}, but the study draws {listing(members)}. They "
                "must be the same, in the same order."
            )

        def attached(tree: Tree) -> Tree:
            groups = {name: attached(group) for name, group in tree.groups.items() if not tree.has_submodels}
            if tree.has_submodels:
                groups = {name: replace(group, data=None) for name, group in tree.groups.items()}
                tree = replace(tree, data=model._structure.scopes[tree.name].tree.data)
            elif tree.expectation is None:
                return replace(tree, groups=groups)
            rows = frame[frame.iloc[:, 0] == tree.name] if len(model._structure.scopes) > 1 else frame
            data = _as_data(rows, [tree.data, members.get(tree.name, next(iter(members.values()))).data])
            if rows is frame and len(scopes) > 1 and data.subject:  # the groups' ids may be the same
                ids = frame.groupby([frame.columns[0], data.subject], sort=False).ngroup()
                data = data._with_frame(frame.assign(**{data.subject: ids}))
            return replace(tree, groups=groups, data=data)

        return Model._of(with_parts(attached(model._tree), ()) if model._tree.mixture else attached(model._tree))


def _as_data(frame: pd.DataFrame, examples: Sequence[Data | None]) -> Data:
    """With the options of the first example that suits it."""
    for data in (example for example in examples if example is not None and example._moments is None):
        if all(name is None or name in frame for name in (data.subject, data.time)):
            added = {key: name for key, name in _COLUMNS.items() if name in frame and name not in data._frame}
            new = {key: name for key, name in added.items() if getattr(data, key) is None}
            restart = data.restart if set(data._restarts) <= set(frame) else None  # new times are drawn without
            return data._with_frame(frame, _sheet=None, _withheld=False, restart=restart, **new)
    return Data(frame, subject="id" if "id" in frame else None, time="time" if "time" in frame else None)
