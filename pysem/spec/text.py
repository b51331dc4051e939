"""What a model keeps of its text: the paths in the user's words, and how its exploratory factors are rotated."""

import math
from typing import NamedTuple

GEOMIN_EPSILON = 0.001  # as in lavaan


class Statement(NamedTuple):
    """One path. Its value is the parameter's of this `label`; without one it is `value`, or that of the `formula`."""

    left: str
    operator: str
    right: str
    kind: str  # such as loadings or lags; see report/sections.py
    label: str = ""
    value: float = math.nan
    formula: str = ""

    @property
    def name(self) -> str:
        return f"{self.left}{self.operator}{self.right}"

    @property
    def key(self) -> tuple[str, str, str]:
        return path_key(self.left, self.operator, self.right)


def path_key(left: str, operator: str, right: str) -> tuple[str, str, str]:
    """Equal for all ways to write one cell."""
    if operator == "~~":
        return min(left, right), operator, max(left, right)
    return (right, "~", left) if operator == "=~" else (left, "~" if operator == "<~" else operator, right)


class ModelText(NamedTuple):
    """A model with groups has the column that they came from, and each of them has its own `statements`."""

    statements: tuple[Statement, ...] = ()
    group: str | None = None


class Rotation(NamedTuple):
    """The matrices `name` + "_loadings", "_cov" and "_errors" repeat a set of factors' cells, for constraint `name`."""

    name: str
    method: str
    orthogonal: bool
    group: str  # whose data it starts from
