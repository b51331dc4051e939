"""The predicted, filtered and smoothed moments of one term's states, in the filter's row order."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pysem.errors import EstimationError
from pysem.kernels.jit import alike
from pysem.kernels.kalman import System, Tape, tapes
from pysem.kernels.smoother import smooth
from pysem.likelihood.term import Term

_RESOLVED = 1e-8  # an infinite part this much smaller than its terms is rounding error


class Gaussian(NamedTuple):
    """For each row. The covariance is `cov` plus infinity times `infinite`."""

    mean: np.ndarray  # (n_row, n)
    cov: np.ndarray  # (n_row, n, n)
    infinite: np.ndarray | None

    def full_cov(self) -> np.ndarray:
        return (
            self.cov
            if self.infinite is None
            else np.where(self.infinite == 0, self.cov, np.copysign(np.inf, self.infinite))
        )


def _outer(factor: np.ndarray) -> np.ndarray | None:
    return factor @ factor.mT if factor.shape[2] else None


def _without_rounding(infinite: np.ndarray, size: np.ndarray) -> np.ndarray:
    """An infinite part with the variables cleared whose variance is negligible beside `size` (n_row, n)."""
    live = np.diagonal(infinite, axis1=1, axis2=2) > _RESOLVED * size
    return infinite * (live[:, :, None] & live[:, None, :])


class StateMoments:
    """Each kind is computed when first asked for. States that stand for correlated errors are left out.

    If `blind`, no data are looked at, so all three kinds are the moments that the model implies.
    """

    def __init__(self, term: Term, theta: np.ndarray, blind: bool = False) -> None:
        self.term, self.latent, self._theta = term, term.latent, theta
        bound = self.latent.for_filter
        self._system, self._panel = System(*alike(*bound.program(theta))), bound.panel
        if blind:
            self._panel = replace(bound.panel, y=np.full(bound.panel.y.shape, np.nan))
        self._passes = list(tapes(self._panel, self._system))
        if any(tape.failed >= 0 for _, tape in self._passes) or not np.isfinite(self._system.P0).all():
            raise EstimationError(f"There are no scores at these parameter values: {term.why_infeasible(theta)}.")
        self._n = self.latent.unknown_states.shape[1]

    def _joined(self, field: str) -> np.ndarray:
        return np.concatenate([getattr(tape, field) for _, tape in self._passes])

    def _own(self, mean: np.ndarray, cov: np.ndarray, infinite: np.ndarray | None) -> Gaussian:
        n = self._n
        cov = cov[:, :n, :n]
        return Gaussian(mean[:, :n], 0.5 * (cov + cov.mT), None if infinite is None else infinite[:, :n, :n])

    @cached_property
    def filtered(self) -> Gaussian:
        return self._own(self._joined("x"), self._joined("P"), _outer(self._joined("L_after")))

    @cached_property
    def predicted(self) -> Gaussian:
        system, index, series = self._system, self._panel.index, self._panel.series
        x, P = np.roll(self._joined("x"), 1, axis=0)[:, :, None], np.roll(self._joined("P"), 1, axis=0)
        x[series[:, 0]], P[series[:, 0]] = system.x0[series[:, 2]], system.P0[series[:, 3]]
        moving = index[:, 0] >= 0
        A = system.A[index[moving, 0]]
        x[moving], P[moving] = A @ x[moving], A @ P[moving] @ A.mT + system.Q[index[moving, 2]]
        return self._own((x + system.c[index[:, 1]])[:, :, 0], P, _outer(self._joined("L_before")))

    def _smooth(self, at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        block, tape = self._passes[at]
        system, P_inf = self._system, _outer(tape.L_after)
        P_inf = tape.P[:0] if P_inf is None else P_inf
        x, V, V_inf = np.empty_like(tape.x), np.empty_like(tape.P), np.empty_like(P_inf)
        smooth(
            block.y, block.index, block.series, tape.forced, tape.gains, tape.f_inf, system.A, system.Q, system.C,
            tape.x, tape.P, tape.m, tape.f, tape.v, P_inf, x, V, V_inf,
        )  # fmt: skip
        if len(P_inf):
            V_inf = _without_rounding(V_inf, np.diagonal(P_inf, axis1=1, axis2=2))
            V_inf[np.repeat(_resolved(tape), block.series[:, 1] - block.series[:, 0])] = 0.0
        return x, V, V_inf

    @cached_property
    def smoothed(self) -> Gaussian:
        x, V, V_inf = (np.concatenate(part) for part in zip(*map(self._smooth, range(len(self._passes))), strict=True))
        return self._own(x, V, V_inf if len(V_inf) else None)

    def outputs(self, states: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """(n_row, n_obs) the mean and the variance of a new observation, given these moments of the states."""
        bound = self.latent.plain
        system, index = System(*bound.program(self._theta)), bound.panel.index
        C = system.C[index[:, 3]] if len(system.C) > 1 else system.C
        mean = (C @ states.mean[:, :, None] + system.d[index[:, 4]])[:, :, 0]
        variance = (C @ states.cov * C).sum(axis=2) + np.diagonal(system.R, axis1=1, axis2=2)[index[:, 5]]
        if states.infinite is not None:
            size = (np.abs(C) @ np.abs(states.infinite) * np.abs(C)).sum(axis=2)
            variance[(C @ states.infinite * C).sum(axis=2) > 1e-13 * size] = np.inf
        unknown = self.latent.unknown_outputs
        return np.where(unknown, np.nan, mean), np.where(unknown, np.nan, variance)

    def shown(self, states: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the named states; NaN for those that rest on a missing input."""
        at, unknown = self.latent.shown, self.latent.unknown_states[:, self.latent.shown]
        cov = states.full_cov()[:, at[:, None], at]
        row, state = np.nonzero(np.diagonal(cov, axis1=1, axis2=2) < 0)
        if len(row):  # a state that is known exactly comes out as zero plus rounding error, of either sign
            size = np.abs(np.diagonal(self.predicted.cov, axis1=1, axis2=2)[:, at]).max(axis=0)
            cov[row, state, state] *= cov[row, state, state] < -1e-9 * size[state]
        cov[unknown[:, :, None] | unknown[:, None, :]] = np.nan
        return np.where(unknown, np.nan, states.mean[:, at]), cov


def _resolved(tape: Tape) -> np.ndarray:
    """(n_series,) whether the data resolve every diffuse direction."""
    return np.all(tape.forced[:, :-1] >= 0, axis=1)


def standard_deviation(variance: np.ndarray) -> np.ndarray:
    """NaN for a negative variance, which an improper solution can give."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))
