"""The estimate and the uncertainty of any function of the parameters and of the subjects' effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pysem.inference.solution import Solution
from pysem.kernels.gaussian import covariance_root
from pysem.multilevel.quadratics import times
from pysem.objectives.levels import LevelledLikelihood, StandIn, StandInLikelihood

Array = np.ndarray
# From parameters (n, n_free) and, if it needs them, effects (n, n_subject, n_effect) on the link scale to (n, any).
Quantities = Callable[[Array, Array | None], Array]
_DRAWS, _STEP = 200, 1e-4  # of a fit's subjects; standard errors


class Uncertainty(ABC):
    @abstractmethod
    def table(self, function: Quantities, of_subjects: bool, level: float = 0.95) -> pd.DataFrame:
        """A row for each quantity: estimate, se, lower, upper. Only with `of_subjects` does it get effects."""

    @abstractmethod
    def estimate(self, function: Quantities, of_subjects: bool) -> Array: ...


class OfDraws(Uncertainty):
    """A posterior's medians, sds and quantiles."""

    def __init__(self, theta: Array, eta: Array) -> None:
        self._theta, self._eta = theta, eta

    def _values(self, function: Quantities, of_subjects: bool) -> Array:
        most = max(_DRAWS, 4_000_000 // self._eta[0].size) if of_subjects else len(self._theta)
        kept = np.linspace(0, len(self._theta) - 1, min(most, len(self._theta))).round().astype(int)
        parts = np.array_split(kept, 1 + len(kept) // 100)
        return np.vstack([function(self._theta[part], self._eta[part] if of_subjects else None) for part in parts])

    def table(self, function: Quantities, of_subjects: bool, level: float = 0.95) -> pd.DataFrame:
        values, tail = pd.DataFrame(self._values(function, of_subjects)), (1 - level) / 2
        columns = values.median(), values.std(), values.quantile(tail), values.quantile(1 - tail)
        return pd.concat(columns, axis=1, keys=["estimate", "se", "lower", "upper"])

    def estimate(self, function: Quantities, of_subjects: bool) -> Array:
        return pd.DataFrame(self._values(function, of_subjects)).median().to_numpy()


class OfFit(Uncertainty):
    """By the delta method. What rests on the subjects' effects is averaged over draws of those given the data, and its
    standard error is from draws of the estimates too.
    """

    def __init__(self, solution: Solution, cov: Any = None) -> None:
        self._solution, self._cov, self._theta = solution, cov, solution.theta

    @cached_property
    def _integral(self) -> StandInLikelihood:
        solution = self._solution
        if isinstance(solution.searched, StandInLikelihood):
            return solution.searched
        return LevelledLikelihood(solution.likelihood).near(self._theta)

    def _effects(self, theta: Array, noise: Array) -> Array:
        """(len(noise), n_subject, width) from the subjects' posteriors."""
        hierarchy, quadratics = self._integral.hierarchy, self._integral.stand_in.quadratics
        found = hierarchy.evaluate(theta[: hierarchy.size], StandIn(quadratics), False).integrated
        values, vectors = np.linalg.eigh(found.cov / np.outer(quadratics.unit, quadratics.unit))
        return found.mean + quadratics.unit * times(vectors, np.sqrt(values.clip(0)) * times(vectors.mT, noise))

    def _noise(self) -> Array:
        half = np.random.default_rng(0).standard_normal((_DRAWS // 2, *self._integral.stand_in.quadratics.slope.shape))
        return np.concatenate([half, -half])

    @np.errstate(all="ignore")
    def estimate(self, function: Quantities, of_subjects: bool) -> Array:
        if not of_subjects:
            return function(self._theta[None], None)[0]
        values = function(np.tile(self._theta, (_DRAWS, 1)), self._effects(self._theta, self._noise()))
        return pd.DataFrame(values).mean().to_numpy()

    def _by_delta_method(self, function: Quantities) -> Array:
        curvature = self._solution.estimate.optimum.curvature
        steps = _STEP / curvature.scale if curvature is not None else np.zeros(len(self._theta))
        pieces = np.array_split(np.diag(steps), 1 + len(steps) // 60)  # each row has matrices of its own
        above, below = (np.vstack([function(self._theta + side * piece, None) for piece in pieces]) for side in (1, -1))
        change = np.where(np.abs(above - below) < 1e-14 * np.abs(above), 0.0, above - below)
        jacobian = np.nan_to_num(change / (2 * steps[:, None])).T
        jacobian[:, np.zeros(len(steps), bool) if curvature is None else curvature.at_bound] = 0.0
        return np.sqrt(np.diag(self._solution.covariance(jacobian, self._cov)).clip(0))

    def _by_draws(self, function: Quantities) -> Array:
        cov, table = self._solution.covariance(np.eye(len(self._theta)), self._cov), self._solution.table
        if np.isnan(cov).all() or (root := covariance_root(np.nan_to_num(cov)[None])) is None:
            return np.array(np.nan)
        moves = np.random.default_rng(1).standard_normal((_DRAWS, len(cov)))
        moves -= moves.mean(axis=0)
        thetas = (self._theta + moves @ root[0].T).clip(table.lower, table.upper)
        effects = [self._effects(theta, noise) for theta, noise in zip(thetas, self._noise(), strict=True)]
        return pd.DataFrame(function(thetas, np.array(effects))).std().to_numpy()

    @np.errstate(all="ignore")
    def table(self, function: Quantities, of_subjects: bool, level: float = 0.95) -> pd.DataFrame:
        estimate = self.estimate(function, of_subjects)
        se = self._by_draws(function) if of_subjects else self._by_delta_method(function) if len(self._theta) else 0.0
        se, z = np.where(np.isnan(estimate), np.nan, se), ndtri(0.5 + level / 2)
        return pd.DataFrame({"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se})
