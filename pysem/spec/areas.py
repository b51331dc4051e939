"""A state space whose subjects are the areas of a map."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pysem.spec.expectations import StateSpace


class Map:
    """Areas by name, and the pairs of neighbours by number. `field` is "leroux" or "paper"."""

    def __init__(self, areas: Sequence[str], edges: Sequence[Sequence[int]], field: str) -> None:
        self.areas, self.edges, self.field = tuple(areas), tuple((int(a), int(b)) for a, b in edges), field

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """e and U, such that a field's precision is tau U diag(1 + lambda e) U'."""
        W = np.zeros((len(self.areas),) * 2)
        W[tuple(np.transpose(self.edges))] = 1.0
        values, vectors = np.linalg.eigh(np.diag((W + W.T).sum(axis=0)) - W - W.T)
        values = values.clip(0)
        return values - 1 if self.field == "leroux" else -values / values[-1], vectors

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Map):
            return False
        return (self.areas, self.edges, self.field) == (other.areas, other.edges, other.field)

    def __hash__(self) -> int:
        return hash((self.areas, self.field))

    def __repr__(self) -> str:
        return f"<{len(self.areas)} areas, {len(self.edges)} borders, {self.field} field>"


class AreaStateSpace(StateSpace):
    """Each state's noise, and the error, is a field over the map. Q and R hold their 1 / tau, and the column `spatial`
    holds their lambdas in the same order. The series start at the first time.
    """

    _required = (*StateSpace._required, "spatial")

    def __init__(self, observed: Sequence[str], *, map: Map, **options: Any) -> None:
        options["origin"] = "first"
        super().__init__(observed, **options)
        self._set(_options=self._options | {"map": map}, _key=(self._key, map))
