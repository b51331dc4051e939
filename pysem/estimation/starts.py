"""Starting values: the user's where given, and otherwise from the data."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pysem.estimation.guesses import Guess, describe, guesses
from pysem.likelihood.sem import SemForm
from pysem.likelihood.term import Term
from pysem.spec.graph import Cells, Node
from pysem.spec.matrix import Matrix
from pysem.spec.parameters import ParameterTable


def _plain_cells(term: Term, role: str) -> list[Cells]:
    """Every group's version of the free cells of a role that is a Matrix."""
    node: Node = term.roles[role]
    if not isinstance(term.roles.parts[role], Matrix):
        return []
    leaf = node if isinstance(node, Cells) else node.args[0]
    return list(dict.fromkeys(term.form.family.variants[leaf])) if isinstance(leaf, Cells) else []


class Starts:
    """The starts of a model whose terms are bound, to data or to a blank design."""

    def __init__(self, table: ParameterTable, terms: Sequence[Term], given: np.ndarray | None = None) -> None:
        self.table, self.terms, self._given = table, terms, table.given if given is None else given

    @cached_property
    def _guesses(self) -> list[dict[str, Guess]]:
        with np.errstate(all="ignore"):
            return [guesses(term) for term in self.terms]

    @cached_property
    def _direct(self) -> Guess:
        """For each parameter that is a cell of some role, the mean of those cells' guesses; else NaN."""
        sums, position = np.zeros((3, len(self.table.names))), self.table.position
        for term, found in zip(self.terms, self._guesses, strict=True):
            for role, guess in found.items():
                for cells in _plain_cells(term, role):
                    for at, name in cells.names.items():
                        sums[:, position[name]] += guess.value.flat[at], guess.unit.flat[at], 1
            if isinstance(term.form, SemForm) and term.form.own_parameters():
                data = describe(term)
                for name, _, column in term.form.saturated_means():
                    sums[:, position[name]] += data.mean[column], 0.1 * data.sd[column], 1
        with np.errstate(invalid="ignore"):
            return Guess(sums[0] / sums[2], sums[1] / sums[2])

    def _misfit(self, theta: np.ndarray) -> np.ndarray:
        """How far the roles are from their guesses, in units; variances on the log scale."""
        parts = []
        with np.errstate(all="ignore"):
            for term, found in zip(self.terms, self._guesses, strict=True):
                matrices = term.matrices(theta)
                for role, (value, unit) in found.items():
                    stack = matrices[role][:: max(1, len(matrices[role]) // 20)]
                    distance = np.where(unit > 0, (stack - value) / unit, 0.0)
                    if role in term.form.anatomy.covariances:
                        distance = np.where(value > 0, 3 * np.log(np.abs(stack) / value), distance)
                        distance -= 100 * ((value > 0) & (stack < 0))
                    parts.append(np.where(term.fixed(role), 0.0, distance).ravel() / np.sqrt(len(stack)))
        return np.nan_to_num(np.concatenate([np.zeros(1), *parts]), nan=1e3, posinf=1e3, neginf=-1e3)

    def _completed(self, given: np.ndarray) -> np.ndarray:
        """`given` with its NaNs filled. Parameters inside algebras are set so that the algebras come near their guesses."""
        table, open_ = self.table, np.isnan(given)
        theta = np.where(open_, self._direct.value, given)
        if len(hidden := np.flatnonzero(np.isnan(theta))):
            theta[hidden] = table.probes[0][hidden]
        theta = np.where(open_, table.inside(theta), theta)

        def misfit(values: np.ndarray) -> np.ndarray:
            theta[hidden] = values
            return self._misfit(theta)

        if len(hidden):
            bounds = table.lower[hidden], table.upper[hidden]
            with np.errstate(all="ignore"):
                theta[hidden] = least_squares(
                    misfit, theta[hidden], bounds=bounds, x_scale="jac", ftol=1e-3, max_nfev=60
                ).x
        return theta

    @cached_property
    def stated(self) -> np.ndarray:
        """The model's start: what the user gave, and automatic values for the rest."""
        return self._completed(self._given) if np.isnan(self._given).any() else self._given

    @cached_property
    def automatic(self) -> np.ndarray:
        """From the data alone, but for the signs of factors."""
        return self._completed(np.full(len(self.table.names), np.nan))

    def scattered(self, seed: Any) -> Iterator[np.ndarray]:
        """Random starts around the automatic one, without end."""
        rng, centre = np.random.default_rng(seed), self.automatic
        unit = np.where(np.isnan(self._direct.unit), 0.5 * np.abs(centre), self._direct.unit)
        while True:
            reach = rng.uniform(0.5, 2.5)
            moved = centre + reach * unit * rng.standard_normal(len(centre))
            yield self.table.inside(
                np.where(moved * centre < 0, centre * np.exp(-reach * rng.random()), moved)
                if rng.random() < 0.5
                else moved
            )
