"""Expectation propagation (Minka 2001), and two ways to improve on it.

A cell's *cavity* is its signal's distribution given all the other sites, and its *tilted* distribution is that times
its own density. The sites are made to give each signal its tilted mean and variance. That takes longer than Laplace's
method, and is far more accurate where a cell says little.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import eval_hermitenorm, logsumexp

from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.normal.intervals import of_normal_signals
from pysem.kernels.normal.propagation import FAINT
from pysem.laplace.field import Array, Field
from pysem.laplace.responses import Responses
from pysem.laplace.sites import Sites, find_mode

_SWEEPS, _TOLERANCE = 100, 1e-7
_UNSETTLED = 0.03  # a site's last change, in its signal's sds
_DRAWS_AT_ONCE = 4_000_000  # cells times draws
_ENOUGH = 0.02  # of the draws must be effective, or the importance weights say nothing
_BAND, _ORDERS = 64, np.arange(2, 7)  # cells that are paired with one another; Hermite polynomials


def matching_sites(mean: Array, variance: Array, derivatives: Array, noise: Any) -> tuple[Array, Array]:
    """For intervals with these cavities, from `of_normal_signals`. `noise` is about the variance of theirs."""
    slope = derivatives[2]
    curvature = slope * slope - derivatives[3]
    w = np.maximum(curvature / np.maximum(1 - variance * curvature, 1e-10), FAINT / (variance + noise))
    return mean + slope * (variance + 1 / w), w


class Propagated(Sites):
    """At the fixed point the sites need no derivative."""

    settled = False
    floors: Array  # the precisions that it began with

    @cached_property
    def _cavity(self) -> tuple[Array, Array, Array]:
        """Of the intervals: its mean and its variance, and the precision of the site given the others."""
        cells = slice(self.observed.n_interval)
        w = self.w[cells]
        precision = np.maximum(self.observed.picked(self.given.precision)[cells], 1e-9 * w)
        return self.z[cells] - self.alpha[cells] / precision, np.maximum(1 / precision - 1 / w, 0.0), precision

    def _derivatives(self, order: int) -> Array:
        out = np.zeros((2 + order, self.observed.n_interval))
        if out.size:
            of_normal_signals(*self.observed.intervals, *self._cavity[:2], out)
        return out

    @cached_property
    def _of_intervals(self) -> Array:
        return self._derivatives(2)

    @cached_property
    def _of_others(self) -> tuple[Array, Array, Array]:
        if self.observed.n_interval == len(self.z):
            return np.zeros((0, 1)), np.zeros((0, 1)), np.zeros(0)
        return self.tilted_nodes(True)

    @property
    def value(self) -> Array:
        """-2LL by unit."""
        precision, alpha = self._cavity[2], self.alpha[: self.observed.n_interval]
        ratios = self._of_intervals[0] + 0.5 * (LOG_2PI - np.log(precision) + alpha * alpha / precision)
        value = self.given.value - 2 * self.by_unit(np.append(ratios, self._of_others[2]))
        return np.where(self.failed | np.isnan(value), np.inf, value)

    def left_out(self) -> Array:
        """(n_row, n_obs) the log density of each observed cell given all the others; 0 elsewhere."""
        precision, alpha = self.given.precision, self.given.alpha
        out = np.where(precision > 0, 0.5 * (np.log(precision) - LOG_2PI - alpha * alpha / precision), 0.0)
        own = self.observed.picked(out)[self.observed.n_interval :] + self._of_others[2]
        return self.observed.spread(np.append(self._of_intervals[0], own), out)

    def vjp(self, moving: Sequence[int]) -> tuple[Sequence[Array], Array, dict[int, Array]]:
        (s, weights, _), (_, upper, slope, _) = self._of_others, -2 * self._of_intervals
        bars = self.observed.limits_vjp(-slope - upper, upper)
        return *self.given.vjp(None), bars | self.observed.others.density_vjp(s, -2 * weights, moving)

    def matched(self, floors: Array) -> tuple[Array, Array]:
        """The precisions of sites that would give the tilted moments, and their `alpha` if the rest stayed."""
        k, noisy = self.observed.n_interval, self.observed.intervals.noise > 0
        z, w = matching_sites(*self._cavity[:2], self._of_intervals, noisy)
        (s, weights, _), variance = self._of_others, self.variance[k:]
        gaps = s - self.signal[k:, None]
        shift = (weights * gaps).sum(axis=1)
        added = 1 / (weights * (gaps - shift[:, None]) ** 2).sum(axis=1) - 1 / variance
        own = np.maximum(self.w[k:] + added, 1e-2 * np.minimum(floors[k:], 0.1 / variance))
        informed = variance * self.w[k:] > 1e-9  # else the signal is known, and the site may stay
        own = np.where(informed, own, self.w[k:])
        pull = self.alpha[k:] + np.where(informed, shift * (own - self.w[k:] + 1 / variance), 0.0)
        return np.append(w, own), np.append(w * (z - self.signal[:k]), pull)

    def _departures(self) -> Array:
        """(len(_ORDERS), n_cell) the tilted means of the normalised Hermite polynomials of each standardised signal."""
        k, spread = self.observed.n_interval, self._cavity[1]
        moments = [np.ones(k), *(self._derivatives(6)[2:] * spread ** (np.arange(1, 7)[:, None] / 2))]
        cumulants: list[Array] = []  # of the signal in its cavity's units, but for a 1 in the second
        for n in range(1, 7):
            cumulants.append(
                moments[n] - sum(math.comb(n - 1, j) * c * moments[n - 1 - j] for j, c in enumerate(cumulants))
            )
        left = 1 + cumulants[1]
        c3, c4, c5, c6 = (np.where(left > 1e-3, cumulants[n - 1] / left ** (n / 2), 0.0) for n in range(3, 7))
        (s, weights, _), sd = self._of_others, np.sqrt(self.variance[k:, None])
        z = (s - self.signal[k:, None]) / sd
        others = [(weights * eval_hermitenorm(n, z)).sum(axis=1) for n in _ORDERS.tolist()]
        found = np.hstack([[0 * c3, c3, c4, c5, c6 + 10 * c3 * c3], others])
        return np.nan_to_num(found) / np.sqrt([[math.factorial(n)] for n in _ORDERS.tolist()])

    def paired(self) -> Array:
        """By unit, -2LL with what every pair of cells adds (Opper, Paquet and Winther 2013).

        By Mehler's formula, that is a power series in the pair's correlation. One column of the field's response gives
        the correlations with every `_BAND`-th cell; their signs vary, so that the far ones tend to cancel.
        """
        observed, order = self.observed, np.lexsort([self.observed.cells, self.units])
        units, departures = self.units[order], self._departures()[:, order]
        scale = 1 / (self.w * np.sqrt(self.variance))[order]
        rank, size = np.arange(len(order)) - np.searchsorted(units, units), np.bincount(units)[units]
        signs, total = np.random.default_rng(0).choice([-1.0, 1.0], len(order)), np.zeros(len(order))
        for first in range(0, min(size.max(initial=0), _BAND), 16):
            teeth = np.arange(first, min(first + 16, size.max()))
            comb = np.zeros((len(order), len(teeth)))
            comb[order] = (rank[:, None] % _BAND == teeth) * (signs * scale)[:, None]
            response = observed.picked(self.given.respond(observed.spread(comb))[0])[order]
            ahead = (teeth - rank[:, None]) % _BAND
            reach = np.minimum(size - rank - 1, np.where(size > _BAND, _BAND // 2, _BAND))
            i, tooth = np.nonzero((ahead > 0) & (ahead <= reach[:, None]))
            j = i + ahead[i, tooth]
            cor = (-response[i, tooth] * scale[i] * signs[j]).clip(-1, 1)
            series = np.zeros(len(cor))
            for own in departures[::-1]:
                series = series * cor + own[i] * own[j]
            total += np.bincount(i, series * cor * cor, len(total))
        return self.value - 2 * np.bincount(units, np.nan_to_num(total), len(self.failed))

    def sampled(self, n: int) -> tuple[Array, Array]:
        """By unit: -2LL by importance sampling with n mirrored draws, and the share of those that are effective.

        Where too few are, as in a long series, the value is that of expectation propagation.
        """
        rng, logs, size = np.random.default_rng(0), [], max(min(_DRAWS_AT_ONCE // self.field.y.size, 128), 1)
        for done in range(0, (n + 1) // 2, size):
            gaps = self.observed.picked(self.given.draw(min(size, (n + 1) // 2 - done), rng))
            ratios = self.log_ratio(self.signal[:, None] + np.hstack([gaps, -gaps]))
            logs += [self.by_unit(column) for column in ratios.T]
        total, squares = (logsumexp(k * np.nan_to_num(logs, nan=-np.inf), axis=0) for k in (1, 2))
        share = np.exp(2 * total - squares) / len(logs)
        usable = (share > _ENOUGH) & ~self.failed
        return np.where(usable, self.given.value - 2 * (total - np.log(len(logs))), self.value), share


def _swept(here: Propagated, floors: Array, tolerance: float, sweeps: int) -> Propagated:
    """Update all sites at once, with damping if they swing."""
    damping, before, failed, alive = 1.0, np.inf, here.failed, ~here.failed[here.units]
    for _ in range(sweeps):
        w, pull = here.matched(floors)
        known = np.isfinite(w + pull) & alive
        change, push = np.where(known, w - here.w, 0.0), np.where(known, pull - here.alpha, 0.0)
        sizes = np.maximum(np.abs(push * np.sqrt(here.variance)), np.abs(change * here.variance))
        if not (size := sizes.max(initial=0.0, where=known)) > tolerance:
            here.settled = bool((known | ~alive).all())
            break
        damping, before = max(0.7 * damping, 0.2) if size > 0.9 * before else damping, size
        w = here.w + damping * change
        z = np.where(known, here.signal + (here.alpha + damping * push) / w, here.z)
        here = Propagated(here.field, here.observed, z, w)
    else:  # its value would be made up
        failed = failed | (here.by_unit(known & (sizes > _UNSETTLED)) > 0)
    here.failed, here.floors = here.failed | failed, floors
    return here


def propagate(
    field: Field, observed: Responses, near: tuple[Array, Array, Array] | None = None, tolerance: float = _TOLERANCE
) -> Propagated:
    """From the sites and floors at parameters that are `near`, or else from Laplace's. Intervals may be quicker."""
    only_intervals, invalid = observed.n_interval == len(observed.y), ~observed.valid()

    def placed(z: Array, w: Array, lost: Any = False) -> Propagated:
        here = Propagated(field, observed, np.where(lost, 0.0, z), np.where(lost, 1.0, w))
        here.failed = here.failed | (here.by_unit(invalid) > 0)
        return here

    limits = observed.spread(np.column_stack(observed.intervals), -1.0) if only_intervals else None
    if limits is not None and (quick := field.interval_sites(limits, tolerance)) is not None:
        z, variance = observed.picked(quick).T
        here = placed(z, 1 / variance, lost := ~np.isfinite(z + variance))
        here.failed |= here.by_unit(lost) > 0
        return here
    if near is not None and (here := _swept(placed(*near[:2]), near[2], tolerance, _SWEEPS // 4)).settled:
        return here
    if only_intervals:
        _, slope, _, w = observed.terms(working := observed.working())
        here = placed(working + slope / np.maximum(w, 0.1), np.maximum(w, 0.1), ~np.isfinite(slope + w))
    else:
        here = placed((start := find_mode(field, observed, rough=True)).z, start.w)
        here.failed |= start.failed
    return _swept(here, here.w, tolerance, _SWEEPS)
