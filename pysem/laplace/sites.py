"""Gaussian stand-ins for the cells that are not Gaussian, and Laplace's method for finding them.

A cell's *site* is a pseudo-observation z of its signal, with a precision w. Laplace's method matches the log density's
slope and curvature at the joint mode.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from scipy.special import roots_hermitenorm

from pysem.kernels.gaussian import LOG_2PI
from pysem.laplace.field import Array, Field
from pysem.laplace.responses import Responses

_NEWTON = 200


@cache
def _hermite(size: int) -> tuple[Array, Array]:
    """Nodes, and the logs of their weights for a standard normal variable."""
    x, weights = roots_hermitenorm(size)
    wider = 1.4 if size > 24 else 1.1  # how far they reach beyond a signal's normal approximation
    return wider * x, np.log(weights * wider / weights.sum()) + 0.5 * (1 - wider**2) * x * x


class Sites:
    """A field given sites. With no cell that needs one, that is the field given its data."""

    def __init__(self, field: Field, observed: Responses, z: Array, w: Array) -> None:
        self.field, self.observed, self.z, self.w = field, observed, z, w
        self.given = field.given(observed.spread(z, field.y), observed.spread(1 / w, np.nan) if len(z) else None)
        self.alpha, self.units = observed.picked(self.given.alpha), field.units[observed.cells // field.y.shape[1]]
        self.signal, self.failed = z - self.alpha / w, ~np.isfinite(self.given.value)  # by unit

    def by_unit(self, values: Array) -> Array:
        return np.bincount(self.units, values, len(self.failed))

    @cached_property
    def variance(self) -> Array:
        """Of each cell's signal."""
        return np.maximum(1 - self.observed.picked(self.given.precision) / self.w, 1e-15) / self.w

    def covariance_with(self, a: Array) -> tuple[Array, Array]:
        """The covariances of the signals, and of beta, with a . signals."""
        alpha, beta = self.given.respond(self.observed.spread((a / self.w)[:, None]))
        return (a - self.observed.picked(alpha)[:, 0]) / self.w, beta[:, 0]

    def log_ratio(self, s: Array, others: bool = False) -> Array:
        """Of the density to its stand-in, for signals (n_cell, any); or for only those of the `others`."""
        cells = np.s_[self.observed.n_interval * others :, None]
        w, alpha, gap = self.w[cells], self.alpha[cells], s - self.signal[cells]
        density = (self.observed.others if others else self.observed).log_density(s)
        return density + 0.5 * (LOG_2PI - np.log(w) + alpha**2 / w) + gap * (0.5 * w * gap - alpha)

    def tilted_nodes(self, others: bool) -> tuple[Array, Array, Array]:
        """Signals (n_cell, n_node), their weights with each cell's density in place of its site, and the log sum."""
        (x, logs), cells = _hermite(self.observed.n_nodes), np.s_[self.observed.n_interval * others :, None]
        s = self.signal[cells] + np.sqrt(self.variance[cells]) * x
        logs = logs + self.log_ratio(s, others)
        logs = np.where(np.isnan(logs), -np.inf, logs)
        shares = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
        return s, shares / (total := shares.sum(axis=1, keepdims=True)), (top + np.log(total))[:, 0]

    @cached_property
    def tilted(self) -> tuple[Array, Array, Array]:
        return self.tilted_nodes(False)


class Laplace(Sites):
    """`mode` is where the sites were made; `signal` equals it but for rounding."""

    def __init__(self, field: Field, observed: Responses, mode: Array) -> None:
        self.mode = mode
        self.log_density, slope, self.curvature, w = observed.terms(mode)
        lost = ~np.isfinite(self.log_density + slope + w)
        super().__init__(field, observed, np.where(lost, 0.0, mode + slope / w), np.where(lost, 1.0, w))
        self.slope, self.failed = slope, self.failed | (self.by_unit(lost) > 0)

    @property
    def value(self) -> Array:
        """-2LL by unit."""
        correction = -2 * self.log_density - LOG_2PI + np.log(self.w) - self.slope**2 / self.w
        return np.where(self.failed, np.inf, self.given.value + self.by_unit(correction))

    @cached_property
    def tilt(self) -> Array:
        """The derivative of the log determinant in each signal."""
        return self.variance * self.observed.slopes(self.mode)[3]

    def vjp(self, moving: Sequence[int]) -> tuple[Sequence[Array], Array, dict[int, Array]]:
        """The gradient in the stacks, the coefficients' root and the families' values, with the mode following them."""
        if not len(self.z):
            return *self.given.vjp(None), {}
        a, b = self.tilt, np.zeros(len(self.z))
        if not self.observed.concave or moving:
            b = self.covariance_with(a)[0]
        for _ in range(0 if self.observed.concave else _NEWTON):  # the mode moves by the curvature, not by the weight
            a, earlier = self.tilt + (self.w - self.curvature) * b, b
            b = self.covariance_with(a)[0]
            if not np.nanmax(np.abs(b - earlier) * np.sqrt(self.w)) > 1e-11:
                break
        values_bar = self.observed.vjp(
            self.mode, lambda log_density, slope, _, w: -2 * log_density + b * slope + self.variance * w, moving
        )
        return *self.given.vjp(self.observed.spread(a / self.w)), values_bar


def find_mode(field: Field, observed: Responses, rough: bool = False) -> Laplace:
    """Newton's method, with a step length for each unit. Units that do not settle are `failed`, unless `rough`."""
    if not len(observed.y):
        return Laplace(field, observed, observed.y)
    # Its signal and alpha belong together, as the line search needs.
    first = Laplace(field, observed, observed.working())
    s, alpha, failed, before = first.signal, first.alpha, first.failed | (first.by_unit(~observed.valid()) > 0), np.inf
    tolerance, n_steps, n_lengths = (1e-2, _NEWTON // 10, 10) if rough else (1e-11, _NEWTON, 40)
    for _ in range(n_steps):
        here = Laplace(field, observed, s)
        failed |= here.failed | (here.failed.any() and not here.units.any())
        move, change = (np.where(failed[here.units], 0.0, x) for x in (here.signal - s, here.alpha - alpha))
        sizes = (
            np.abs(move) * (1.0 if observed.concave else np.sqrt(here.w)) / (1 + 1e-4 * np.abs(s) * observed.concave)
        )
        size = sizes.max()
        if size < tolerance or (size < 1e-5 and size > 0.97 * before):  # the second is rounding error
            break
        length, before, lengths = np.ones(len(failed)), size, range(0 if size <= 1e-4 else n_lengths)
        for _ in lengths:  # the prior changes by -t alpha . move - t^2 change . move / 2
            t = length[here.units]
            gain = observed.log_density(s + t * move) - here.log_density - t * move * (alpha + 0.5 * t * change)
            worse = ~(here.by_unit(gain) > -1e-9 * here.by_unit(1 + np.abs(here.log_density))) & ~failed
            if not worse.any():
                break
            length[worse] *= 0.4
        s, alpha = s + length[here.units] * move, alpha + length[here.units] * change
    else:
        failed |= (here.by_unit(sizes > 1e-6) > 0) & (not rough)
    here.failed = failed
    return here
