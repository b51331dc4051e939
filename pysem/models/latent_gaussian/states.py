"""The moments of the states where some columns are not Gaussian, or the subjects are areas."""

from functools import cached_property

import numpy as np

from pysem.errors import EstimationError, SpecificationError
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.passes import Panel, tapes
from pysem.models.base import GroupLikelihood
from pysem.models.latent_gaussian.likelihood import LaplaceLikelihood, with_sites
from pysem.models.linear.states import Gaussian, StateMoments
from pysem.models.spatial.likelihood import AreaLikelihood
from pysem.models.spatial.mode_field import in_modes, turned
from pysem.runtime.jit import alike

_SWEEPS = 300


class _SiteMoments(StateMoments):
    """Smoothed states are at the joint mode. Predicted and filtered ones have sites that look only backwards."""

    term: LaplaceLikelihood

    def __init__(self, term: LaplaceLikelihood, theta: np.ndarray) -> None:
        self.term, self.latent, self._theta, self._blocks = term, term.latent, theta, {}
        self._system, self._panel = System(*alike(*term.program(theta))), term.solver.bound.panel
        if (solved := term.solve(theta)) is None or solved.sites.failed.any():
            raise EstimationError(f"There are no scores at these parameter values: {term.why_infeasible(theta)}.")
        self._sites = solved.sites

    @cached_property
    @np.errstate(all="ignore")
    def _backward_sites(self) -> tuple[np.ndarray, np.ndarray]:
        """Each at the mode given the cells before it. The cells that resolve a diffuse state keep theirs."""
        observed, s = self._sites.observed, self._sites.signal
        for _ in range(_SWEEPS):
            _, slope, _, w = observed.terms(s)
            v, f = np.zeros(observed.shape), np.zeros(observed.shape)
            for block, tape in tapes(*with_sites(self._panel, self._system, observed, z := s + slope / w, w)):
                tape.v.flat[tape.forced[tape.forced >= 0]] = np.nan
                rows = slice(block.offset, block.offset + len(tape.v))
                v[rows], f[rows] = tape.v, tape.f
            move = np.nan_to_num(z - observed.picked(v / f) / w - s)
            if not np.abs(move * np.sqrt(w)).max(initial=0.0) > 1e-7:
                break
            s = s + (move.clip(-1, 1) if observed.concave else 0.5 * move)
        return z, w

    def _gaussian(self, smoothed: bool) -> tuple[Panel, System]:
        sites = (self._sites.z, self._sites.w) if smoothed else self._backward_sites
        return with_sites(self._panel, self._system, self._sites.observed, *sites)

    def _blocks_for(self, kind: str) -> bool:
        return kind == "smoothed"

    @property
    def ahead(self) -> Gaussian:
        return self.smoothed


class _AreaMoments(_SiteMoments):
    term: AreaLikelihood

    def _gaussian(self, smoothed: bool) -> tuple[Panel, System]:
        return in_modes(self._panel, self._system, self.term.U)

    def _joined(self, kind: str) -> Gaussian:
        if self.term.separable:
            (mean, cov, infinite), U = super()._joined(kind), self.term.U
            return Gaussian(turned(U, mean), turned(U * U, cov), None if infinite is None else turned(U * U, infinite))
        if kind != "smoothed":
            raise SpecificationError(
                "A model over areas with counts, missing cells or loadings that differ by area has only smoothed "
                "states."
            )
        means, covs = self._sites.given.moments()
        return Gaussian(means.states, covs.states, None)


def moments_of(term: GroupLikelihood, theta: np.ndarray) -> StateMoments:
    """Of any kind of term."""
    if isinstance(term, LaplaceLikelihood):
        return (_AreaMoments if isinstance(term, AreaLikelihood) else _SiteMoments)(term, theta)
    return StateMoments(term, theta)
