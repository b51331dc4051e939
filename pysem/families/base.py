"""What a family provides.

Its methods take arrays that broadcast together: y, the signal s = C x + d, and the family's own values in the order of
`arguments`. `terms` and `weight` must allow a complex step in s and in those values, for their other derivatives.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pysem.families.special import softplus

Array = np.ndarray
_FLOOR = 1e-10  # of a weight, which keeps a pseudo-observation's variance in range


class Argument(NamedTuple):
    """A cell of a family. With no `default` it is free unless given, between these bounds."""

    default: float | None = None
    lower: float | None = None
    upper: float | None = None


class ResponseDistribution(ABC):
    """`links` has the default first."""

    title: ClassVar[str]  # as in "y is ..."
    links: ClassVar[tuple[str, ...]]
    arguments: ClassVar[dict[str, Argument]]
    discrete: ClassVar[bool] = True
    atoms: ClassVar[bool] = False  # whether a continuous column has values with a probability of their own
    concave: ClassVar[bool] = True  # whether the log density is concave in the signal
    cut: ClassVar[bool] = False  # whether the column is its signal itself, Gaussian error included, cut at limits
    n_nodes: ClassVar[int] = 32  # of the quadrature over a signal

    def __init__(self, link: str, categories: Sequence[float] = ()) -> None:
        self.link, self.categories = link, np.array(categories, float)

    @abstractmethod
    def terms(self, y: Array, s: Array, *values: Array) -> tuple[Array, Array, Array]:
        """The log density, its derivative in s, and minus its second."""

    def log_density(self, y: Array, s: Array, *values: Array) -> Array:
        return self.terms(y, s, *values)[0]

    def hidden(self, y: Array, *values: Array) -> Array:
        """The cells that are observed, but are not Gaussian."""
        return ~np.isnan(y)

    def noise(self, *values: Array) -> int | None:
        """Which noise of kernels/normal/intervals.py, if y says that the signal plus that lies within `limits`."""
        return None

    def limits(self, y: Array, *values: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def limits_vjp(self, y: Array, lower_bar: Array, upper_bar: Array, size: int) -> Array:
        """(len(y), size) the gradient in the values, where the limits depend on free ones."""
        return np.zeros((len(y), size))

    def weight(self, curvature: Array, *values: Array) -> Array:
        """The positive precision that stands in for the curvature."""
        return np.where(curvature.real > _FLOOR, curvature, _FLOOR)

    @abstractmethod
    def moments(self, s: Array, *values: Array) -> tuple[Array, Array]:
        """The mean and the variance."""

    @abstractmethod
    def cdf(self, y: Array, s: Array, *values: Array) -> Array:
        """The probability of at most y, for any real y."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, s: Array, *values: Array) -> Array: ...

    @abstractmethod
    def working(self, y: Array, *values: Array) -> Array:
        """A finite signal that goes with y. Only the values with a default need be real ones."""

    def faults(self, y: Array, *values: Array) -> Iterator[tuple[Array, str]]:
        """The cells that cannot be, each with what the family needs."""
        return iter(())

    def starts(self, y: Array) -> Sequence[Any]:
        """For the values that may be free, from a column's observed cells and their working signals' spread."""
        return [argument.default or 0.5 for argument in self.arguments.values()]

    def valid(self, *values: Array) -> Array | bool:
        """Whether the values are possible."""
        return np.logical_and.reduce([value > 0 for value in np.broadcast_arrays(*values)])


def softly_floored(curvature: Array, floor: Any) -> Array:
    """A weight for a log density that is not concave: its curvature, but for a smooth floor."""
    return floor * (1 + softplus(curvature / floor - 1))


def whole_numbers(y: Array) -> Iterator[tuple[Array, str]]:
    yield y < 0, "a count cannot be negative. If that is a code for a missing value, pass it as `missing` to Data"
    yield y % 1 != 0, "a count must be a whole number. For a rate, give the count and its `exposure` or `trials`"
