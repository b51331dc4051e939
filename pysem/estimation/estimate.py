"""The record that a fit leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysem.objectives.marginal import AllModes
from pysem.optimize.newton import OptimizeResult

SAME = 1e-4  # optima whose -2LL differ by less are the same


class Counts(NamedTuple):
    """What a summary needs to know of the data."""

    n_rows: int
    n_statistics: int
    notes: list[str]
    figures: dict[str, dict[str, float]] | None = None  # fit indices and the like, in a file that has no data


class Integration(NamedTuple):
    """How random effects were integrated out."""

    modes: AllModes
    level: int
    matched: bool = False  # the modes are then the one set of quadratics of multilevel/matching.py


class Robust(NamedTuple):
    """Of an estimator other than plain maximum likelihood. The covariance is root @ `middle` @ root'."""

    estimator: str
    middle: np.ndarray | None


class Settings(NamedTuple):
    """What a refit must repeat."""

    importance: int
    estimator: str
    approximation: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Plain arrays and text only."""

    optimum: OptimizeResult
    start: str  # which start led here
    failure: str | None  # why it did not converge
    structural: bool  # its ridges are the model's at any values, and so are exact
    cautions: tuple[str, ...]
    n_equalities: int
    evaluations: int
    attempts: tuple[tuple[float, bool, np.ndarray], ...]  # -2LL, converged, parameters
    notes: tuple[str, ...] = ()  # on how the likelihood was computed
    searched: OptimizeResult | None = None  # where the search ended: with angles, or before a correction
    integration: Integration | None = None
    importance: int = 0  # draws
    counts: Counts | None = None  # if the data were not saved
    n_redundant: int = 0  # parameters that cost no degree of freedom, as their columns are never observed together
    robust: Robust | None = None
    approximation: str = ""  # a `Method`; without one, Laplace's or that of importance sampling

    @property
    def estimator(self) -> str:
        return "ml" if self.robust is None else self.robust.estimator

    @property
    def is_likelihood(self) -> bool:
        """Whether `value` is a -2LL, and no sum of squares."""
        return self.estimator in ("ml", "mlr", "mlm")

    @property
    def settings(self) -> Settings:
        return Settings(self.importance, self.estimator, None if self.importance else self.method)

    @property
    def method(self) -> str:
        """By which the search took the columns that are not Gaussian."""
        return self.approximation or ("ep" if self.importance else "laplace")

    @property
    def theta(self) -> np.ndarray:
        return self.optimum.point.theta

    @property
    def value(self) -> float:
        return self.optimum.point.value

    def propagate(self, jacobian: np.ndarray, middle: np.ndarray | None = None) -> np.ndarray:
        """The covariance (m, m) of quantities with this Jacobian (m, n_param); NaN wherever it would not be valid.

        Nothing is valid away from an optimum. At one, neither is what moves with a parameter at a bound or along a
        ridge, nor what an active inequality pins down. `middle` is the meat of a sandwich around the covariance's root.
        """
        curvature = self.optimum.curvature
        if curvature is None or not self.optimum.stationary:
            return np.full((len(jacobian), len(jacobian)), np.nan)
        with np.errstate(invalid="ignore"):
            size = np.linalg.norm(jacobian / curvature.scale, axis=1)
            void = (np.abs(jacobian @ curvature.ridges) > 1e-3 * size[:, None]).any(axis=1)
            lost = curvature.involved(curvature.ridges) & (not self.structural)
            void |= (jacobian[:, curvature.at_bound | self.optimum.runaway | lost] != 0).any(axis=1)
            spread = jacobian @ curvature.root  # through the root, which keeps twice the digits
            out, variance = spread @ (spread if middle is None else spread @ middle).T, (spread**2).sum(axis=1)
            void |= np.diag(out) < 1e-8 * variance  # every row's score is zero, as for a squared path at 0
            if curvature.rests:
                void |= variance < 1e-10 * size**2
        out[void], out[:, void] = np.nan, np.nan
        return out


def distinct_optima(result: Estimate, names: Sequence[str]) -> pd.DataFrame:
    """A row for each distinct -2LL among the attempts. Mirror images, such as a flipped factor, are one."""
    rows: list[list[Any]] = []
    for value, converged, theta in sorted(result.attempts, key=lambda attempt: (not attempt[1], attempt[0])):
        if rows and rows[-1][1] == converged and value - rows[-1][0] < 10 * SAME:
            rows[-1][2] += 1
        else:
            rows.append([value, converged, 1, *theta])
    return pd.DataFrame(rows, columns=["minus2ll", "converged", "n_starts", *names])
