"""Starting values: the user's where given, and otherwise from the data."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pysem.graph.nodes import Cells
from pysem.protocols import Guess, UnitLikelihood
from pysem.spec.parameters import ParameterTable


def _made_definite(cells: Cells, table: ParameterTable, theta: np.ndarray, open_: np.ndarray) -> np.ndarray:
    """`theta` with its open entries changed to make a covariance matrix safely positive definite, if they can."""
    places = np.array(list(cells.names), int)
    positions = np.array([table.position[name] for name in cells.names.values()], int)
    matrix, trial, diagonal = cells.values.copy(), theta.copy(), np.eye(cells.shape[0], dtype=bool)
    matrix.flat[places] = np.where(open_[positions], 0.0, theta[positions])
    if not np.nan_to_num(matrix)[~diagonal].any() and not (np.diag(matrix).any() and (~diagonal).flat[places].any()):
        return theta  # guesses alone are definite
    (rows, cols), used = np.unravel_index(places, cells.shape), open_[positions]
    for _ in range(60):
        matrix.flat[places] = trial[positions]
        varies = np.flatnonzero((matrix != 0).any(axis=0))
        if not np.isfinite(matrix).all() or (np.diag(matrix)[varies] <= 0).any():
            break
        sd = np.sqrt(np.diag(matrix)[varies])
        values, vectors = np.linalg.eigh(matrix[np.ix_(varies, varies)] / np.outer(sd, sd))
        if values.min(initial=1.0) > (1e-8 if (trial == theta).all() else 0.1):
            return trial
        involved = np.isin(np.arange(len(matrix)), varies[np.abs(vectors[:, 0]) > 0.1])
        moved = used & involved[rows] & involved[cols]
        trial[positions[moved]] *= np.where(rows == cols, 1.5, 0.7)[moved]
        trial = np.where(open_, table.inside(trial), trial)
    return trial if np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] >= 0 else theta


class Starts:
    """The starts of a model whose terms are bound, to data or to a blank design."""

    def __init__(self, table: ParameterTable, terms: Sequence[UnitLikelihood], given: np.ndarray | None = None) -> None:
        self.table, self.terms, self._given = table, terms, table.given if given is None else given

    @cached_property
    def _direct(self) -> Guess:
        """For each parameter that is a cell of some role, the mean of those cells' guesses; else NaN."""
        sums, position = np.zeros((3, len(self.table.names))), self.table.position
        for term in self.terms:
            for key, guess in term.guesses.items():
                if key not in term.roles.nodes:
                    sums[:, position[key]] += np.array([*guess, 1])
                    continue
                for cells in term.form.plain_cells(key):
                    for index, name in cells.names.items():
                        sums[:, position[name]] += guess.value.flat[index], guess.unit.flat[index], 1
        with np.errstate(invalid="ignore"):
            return Guess(sums[0] / sums[2], sums[1] / sums[2])

    def _misfit(self, theta: np.ndarray) -> np.ndarray:
        """How far the roles are from their guesses, in units; covariance matrices as log variances and correlations."""
        parts = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                matrices = term.matrices(theta)
                for role in filter(matrices.__contains__, term.guesses):
                    (value, unit), stack = term.guesses[role], matrices[role][:: max(1, len(matrices[role]) // 20)]
                    distance = np.arcsinh(np.where(unit > 0, (stack - value) / unit, 0.0))
                    if role in term.form.matrix_roles.covariances:
                        ratio = np.diagonal(stack, axis1=1, axis2=2) / np.diag(value)
                        rescaled = stack / np.sqrt(np.abs(ratio[:, :, None] * ratio[:, None, :])).clip(1e-300)
                        on_diagonal = (3 * np.log(np.abs(ratio)) - 100 * (ratio < 0))[:, :, None]
                        distance = np.where(np.eye(len(value)) > 0, on_diagonal, (rescaled - value) / unit)
                    parts.append(np.where(term.fixed(role), 0.0, distance).ravel() / np.sqrt(len(stack)))
        return np.nan_to_num(np.concatenate([np.zeros(1), *parts]), nan=1e3, posinf=1e3, neginf=-1e3)

    def _neutral(self) -> np.ndarray:
        """Moderate, unequal values. They are smaller off a square matrix's diagonal, and loadings keep their signs."""
        places = [entry.places[0] if entry.places else None for entry in self.table.free.values()]
        square = np.array([place is None or place.matrix.shape[0] == place.matrix.shape[1] for place in places])
        diagonal = np.array([place is None or place.row == place.col for place in places])
        size = np.where(square & ~diagonal, 0.1, 0.5) * np.random.default_rng(0).uniform(0.8, 1.2, len(places))
        return np.where((self._given < 0) & ~square, -size, size)

    def _completed(self, given: np.ndarray) -> np.ndarray:
        """`given` with its NaNs filled. A parameter inside an algebra is set to bring that near its guess."""
        table, open_ = self.table, np.isnan(given)
        theta = np.where(open_, self._direct.value, given)
        if len(hidden := np.flatnonzero(np.isnan(theta))):
            used = np.isin(hidden, np.concatenate([np.zeros(0, int), *(term.parameters_used for term in self.terms)]))
            theta[hidden] = np.where(used | np.isnan(table.given[hidden]), self._neutral()[hidden], table.given[hidden])
            hidden = hidden[used]
        theta = np.where(open_, table.inside(theta), theta)

        def misfit(values: np.ndarray) -> np.ndarray:
            theta[hidden] = values
            return self._misfit(theta)

        if len(hidden):
            bounds, first = (table.lower[hidden], table.upper[hidden]), theta[hidden]
            with np.errstate(all="ignore"):
                fit = least_squares(misfit, theta[hidden], bounds=bounds, x_scale="jac", ftol=1e-6, max_nfev=200)
            vanished = np.abs(fit.x) < 1e-12 * np.abs(first)  # times such a number, another could be anything
            theta[hidden] = np.where(vanished & (bounds[0] < 0) & (bounds[1] > 0), 0.0, fit.x)
        return self._definite(theta, open_)

    def _definite(self, theta: np.ndarray, open_: np.ndarray) -> np.ndarray:
        """With the open variances raised, and the open covariances lowered, until they suit the given cells."""
        for term in self.terms:
            for role in term.form.matrix_roles.covariances.keys() & term.roles.nodes.keys():
                for cells in term.form.plain_cells(role):
                    theta = _made_definite(cells, self.table, theta, open_)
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
        """Random starts around the automatic one and, now and then, others, without end."""
        rng, hidden = np.random.default_rng(seed), np.isnan(self._direct.value)
        centres = [self.automatic] * 3 + [np.where(hidden, self._neutral(), self.automatic), self.stated]
        for centre in itertools.cycle(centres):
            reach = rng.uniform(0.5, 2.5)
            unit = np.where(hidden, 0.5 * np.abs(centre), self._direct.unit)
            moved = centre + reach * unit * rng.standard_normal(len(centre))
            if rng.random() < 0.5:  # keep every sign, or few draws would have all their variances positive
                moved = np.where(moved * centre < 0, centre * np.exp(-reach * rng.random(len(centre))), moved)
            yield self.table.inside(moved)
