"""What a latent Gaussian field provides, at one value of the parameters.

The field is the states, and any *coefficients*: parameters that enter the means linearly and are integrated out. A
cell's *signal* is C x + d. Arrays by cell are (n_row, n_obs), with a last axis for several columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Coefficients(NamedTuple):
    """In a unit, the L linear parameters differ from the stacks' values by design @ beta + root @ w.

    w is standard normal and the unit's own. beta is common to all units, with a normal prior that may be flat.
    """

    units: Array  # (n_series,)
    root: Array  # (n_unit, L, any)
    design: Array  # (n_unit, L, n_beta)
    prior_mean: Array  # (n_beta,)
    prior_precision: Array  # (n_beta,)

    @staticmethod
    def by_unit(units: Array, root: Array) -> "Coefficients":
        return Coefficients(units, root, np.zeros((*root.shape[:2], 0)), np.zeros(0), np.zeros(0))


class FieldParts(NamedTuple):
    """Something of each part of the field, such as its mean."""

    states: Array  # (n_row, n, ...)
    signals: Array  # (n_row, n_obs, ...) of all cells, observed or not
    beta: Array  # (n_beta, ...)


class ConditionalGaussian(ABC):
    """A field given Gaussian data z. Making one raises LinAlgError if they have no density."""

    value: Array  # (n_unit,) -2LL, with beta's share in the first
    alpha: Array  # inv(S) (z - mean), for S the covariance of the data; 0 where missing
    unresolved: Array  # (n_series,) whether the data leave a diffuse state open
    beta: Array
    beta_root: Array  # of its covariance

    @property
    @abstractmethod
    def precision(self) -> Array:
        """The diagonal of inv(S): each cell's precision given all the others."""

    @abstractmethod
    def respond(self, change: Array) -> tuple[Array, Array]:
        """The changes in `alpha` and in `beta` that some columns of changes in z bring."""

    @abstractmethod
    def shift(self, change: Array) -> FieldParts:
        """The changes in the means that they bring."""

    @abstractmethod
    def moments(self) -> tuple[FieldParts, FieldParts]:
        """The means, and the variances; of the states, their covariances (n_row, n, n)."""

    @abstractmethod
    def beta_slopes(self) -> Array:
        """(n_row, n_obs, n_beta) the derivatives of `alpha` in beta, if that were held."""

    @abstractmethod
    def vjp(self, change: Array | None) -> tuple[Sequence[Array], Array]:
        """The gradient, in the stacks and in the coefficients' root, of -2LL less change . alpha."""

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """n columns: how far draws of the observed cells' signals are from their means."""

    def effects(self) -> Array:
        """(n_unit, L, 1 + any) the linear parameters' mean, then a root of their covariance: w's part, then beta's."""
        return np.zeros((len(self.value), 0, 1))


class Field(ABC):
    """`y` is the data, with NaN where missing. `units` (n_row,) are the parts of it that are independent."""

    y: Array
    units: Array

    @abstractmethod
    def given(self, z: Array, variance: Array | None) -> ConditionalGaussian:
        """With z for the data. `variance` is what a site adds to its cell's error, and NaN where there is none."""

    def interval_sites(self, limits: Array, tolerance: float) -> Array | None:
        """If it has a quick way, those of expectation propagation; see kernels/normal/propagation.py."""
        return None
