"""The moments of the states where some columns are not Gaussian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.graph.program import Program
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel, tapes
from pysem.kernels.normal.intervals import NO_NOISE, of_normal_signals
from pysem.laplace.propagation import matching_sites
from pysem.laplace.responses import Responses
from pysem.laplace.rows import RowIntegral
from pysem.laplace.sites import Sites
from pysem.models.linear.states import Gaussian, StateMoments
from pysem.protocols import LinearGaussian

_SWEEPS = 300


def with_sites(panel: Panel, system: System, observed: Responses, z: np.ndarray, w: np.ndarray) -> tuple[Panel, System]:
    """The Gaussian model with pseudo-observations. Any imaginary part of theirs goes into d."""
    if not len(z):
        return panel, system
    index, (n_row, n_obs) = panel.index.copy(), panel.y.shape
    d, R = system.d[index[:, 4]], system.R[index[:, 5]] + observed.spread(1 / w)[:, :, None] * np.eye(n_obs)
    d = d - 1j * observed.spread(z.imag)[:, :, None] if z.dtype.kind == "c" else d
    index[:, 4] = index[:, 5] = np.arange(n_row)
    return replace(panel, y=observed.spread(z.real, panel.y), index=index), system._replace(d=d, R=R)


class SiteMoments(StateMoments):
    """Smoothed states are at the joint mode. Predicted and filtered ones have sites that look only backwards."""

    smooths_apart = True

    def __init__(self, term: LinearGaussian, theta: np.ndarray, sites: Sites) -> None:
        super().__init__(term, theta)
        self._sites = sites

    @cached_property
    @np.errstate(all="ignore")
    def _backward_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Each at the mode given the cells before it, or for a cut cell at the mean. The cells that resolve a diffuse
        state keep theirs.
        """
        observed, s = self._sites.observed, self._sites.signal
        z, w, cut = self._sites.z, self._sites.w, np.flatnonzero(observed.intervals.noise == NO_NOISE)
        for _ in range(_SWEEPS):
            matched = z[cut], w[cut]
            _, slope, _, w = observed.terms(s)
            z, v, f = s + slope / w, np.zeros(observed.shape), np.zeros(observed.shape)
            z[cut], w[cut] = matched
            for block, tape in tapes(*with_sites(self._panel, self._system, observed, z, w)):
                tape.v.flat[tape.forced[tape.forced >= 0]] = np.nan
                rows = slice(block.offset, block.offset + len(tape.v))
                v[rows], f[rows] = tape.v, tape.f
            move = np.nan_to_num((filtered := z - observed.picked(v / f) / w) - s)
            if len(cut):
                mean, variance = (z - observed.picked(v))[cut], (observed.picked(f) - 1 / w)[cut]
                (lower, upper, noise), out = (limit[cut] for limit in observed.intervals), np.zeros((4, len(cut)))
                of_normal_signals(lower, upper, noise, mean, variance, out)
                sites = matching_sites(mean, variance, out, 0.0)
                z[cut], w[cut] = np.where(np.isfinite(sites).all(axis=0), sites, matched)
            if not np.abs(move * np.sqrt(w)).max(initial=0.0) > 1e-7:
                break
            s = s + (move.clip(-1, 1) if observed.concave else 0.5 * move)
            s[cut] = np.nan_to_num(filtered[cut])
        return z, w

    def _gaussian(self, smoothed: bool) -> tuple[Panel, System]:
        sites = (self._sites.z, self._sites.w) if smoothed else self._backward_sites
        return with_sites(self._panel, self._system, self._sites.observed, *sites)

    @property
    def ahead(self) -> Gaussian:
        return self.smoothed


class RowMoments(StateMoments):
    """Of independent rows, by the integral that gives their likelihood."""

    smooths_apart = True

    @classmethod
    def of(cls, term: LinearGaussian, theta: np.ndarray, system: System, integral: RowIntegral) -> "RowMoments | None":
        """None where some row has no likelihood."""
        mean, cov, cross = Program([system.x0, system.P0, integral.plan.with_states], term.batch).by_row(theta)
        if (posterior := integral.posterior(theta, mean, cov, cross)) is None:
            return None
        moments = cls(term, theta)
        moments.predicted = Gaussian(mean[..., 0], cov, None)
        moments.filtered = moments.smoothed = Gaussian(*posterior, None)
        return moments
