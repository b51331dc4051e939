"""Data augmentation: a term's likelihood given a standard normal noise for each cell that is not Gaussian.

The noises place the cells' signals; see kernels/normal/sequence.py. A signal therefore moves with the thresholds and
the other parameters, where a fixed one would pin them down.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pysem.families.rectangles import density
from pysem.graph.system import BoundSystem
from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.kalman.passes import Panel
from pysem.kernels.normal.intervals import NO_NOISE
from pysem.kernels.normal.sequence import (
    GAUSSIAN,
    INTERVAL,
    SMOOTH,
    HiddenCells,
    Placements,
    place_cells_fwd,
    place_cells_rev,
)
from pysem.laplace.field import Coefficients
from pysem.laplace.responses import Responses
from pysem.laplace.solver import LaplaceSolver
from pysem.models.latent_gaussian.states import with_sites
from pysem.protocols import Augmentation, Evaluation, LinearGaussian
from pysem.runtime.jit import plain

Array = np.ndarray
_VAGUE = 1e4  # a diffuse state's variance, in mean squares of the signals
_TURN, _MOST_STEPS = 1.4, 24  # of a Hamiltonian move


def _with_shares(noises: Array) -> Array:
    tail = ndtr(-np.abs(noises))
    return np.stack([noises, np.where(noises < 0, tail, 1 - tail), np.where(noises < 0, 1 - tail, tail)], axis=-1)


class _Weights(NamedTuple):
    """By series -2 log of the weight; and its gradients in the noises, in the stacks and in the families' values."""

    value: Array
    noises: Array
    stacks: Sequence[Array]
    values: dict[int, Array]


class _AtParameters:
    """Some series at one vector, as a function of their noises."""

    def __init__(self, panel: Panel, system: System, observed: Responses, sites: Array, work: "_Copies") -> None:
        self.data = Observations(plain(panel.y), plain(panel.index, np.int64), plain(panel.series, np.int64))
        self.system, self.sites, self._work, self._owner = (
            System(*map(plain, system)),
            sites,
            work,
            panel.series_of_rows,
        )
        self._cut, self._smooth = observed.only(True), observed.only(False)
        self.kinds = self._smooth.spread(np.full(len(self._smooth.y), SMOOTH), ~np.isnan(panel.y) * GAUSSIAN).astype(
            np.int8
        )
        self.kinds.flat[self._cut.cells] = INTERVAL
        self._limits = self._cut.spread(np.column_stack(self._cut.intervals[:2]))
        self._impossible = self._owner[observed.cells[~observed.valid()] // panel.y.shape[1]]

    def __call__(self, noises: Array, gradient: bool, moving: Sequence[int] = ()) -> _Weights:
        cells, out, smooth = (
            HiddenCells(self.kinds, self._limits, self.sites, noises),
            self._work.placements,
            self._smooth,
        )
        place_cells_fwd(self.data, self.system, cells, out)
        logs, slopes, values = smooth.with_gradient(smooth.picked(out.signals), -2.0, moving if gradient else ())
        value = out.value + np.bincount(self._owner[smooth.cells // self.kinds.shape[1]], logs, len(out.value))
        value[np.isnan(value)], value[self._impossible] = np.inf, np.inf
        if not gradient:
            return _Weights(value, noises, (), {})
        cell_bars, bars = np.zeros(noises.shape), System(*(np.zeros(stack.shape) for stack in self.system))
        cell_bars.reshape(-1, 3)[smooth.cells, 0] = slopes
        place_cells_rev(self.data, self.system, cells, out, cell_bars, bars)
        values |= self._cut.limits_vjp(*self._cut.picked(cell_bars).T[1:]) if moving else {}
        return _Weights(value, cell_bars[..., 0], bars, values)


class _Copies:
    """What `UnitLikelihood.copies` gives. `rows` are its rows among the term's."""

    def __init__(
        self, owner: "CellNoises", bound: BoundSystem, solver: LaplaceSolver, rows: Array, units: Array
    ) -> None:
        self._owner, self._bound, self._solver, self._units = owner, bound, solver, units
        self._rows = slice(None) if np.array_equal(rows, np.arange(len(owner.sites))) else rows
        (n_row, n_obs), n = bound.y.shape, bound.nodes.A.shape[0]
        shapes = [(len(units),), (n_row, n_obs), (n_row, n_obs, 2), (n_row, n_obs, 6), (n_row, 1 + n_obs, n + 1, n)]
        self.placements = Placements(*(np.zeros(shape) for shape in shapes))

    def _system(self, stacks: Sequence[Array]) -> System:
        system, diffuse = System(*stacks), np.isin(np.arange(stacks[0].shape[1]), self._bound.diffuse)
        return system._replace(P0=system.P0 + np.diag(diffuse * self._owner.vague)) if diffuse.any() else system

    def _aim(self, vector: Array, system: System, observed: Responses) -> None:
        """A cell's site is its signal's posterior by expectation propagation, over its prediction from those before."""
        found = self._solver.solve(
            vector, Coefficients.by_unit(self._units, np.zeros((self._units.max() + 1, 0, 0)))
        ).sites
        panel, gaussian = with_sites(self._bound.panel, system, observed, found.z, found.w)
        _AtParameters(panel, gaussian, Responses(panel.y, {}, {}), self._owner.sites, self)(self._owner.shares, False)
        m, f = observed.picked(self.placements.predicted).T
        own = np.zeros(len(m), bool)
        own[: observed.n_interval] = observed.intervals.noise == NO_NOISE  # its limits stand for its own data
        precision = 1 / found.variance - 1 / (f - 1 / found.w)
        pull = found.signal / found.variance - m / (f - 1 / found.w)
        sites = np.column_stack([precision - own * found.w, pull - own * found.w * found.z])
        usable = np.isfinite(sites).all(axis=1) & (sites[:, 0] > 1e-6 * found.w) & ~found.failed[found.units]
        self._owner.sites, self._owner.is_aimed = observed.spread(np.where(usable[:, None], sites, 0.0)), True

    @np.errstate(all="ignore")
    def __call__(self, vector: Array, root: Array, gradient: bool) -> Evaluation:
        owner, solver = self._owner, self._solver
        run, values_run = self._bound.program.vjp(vector), solver.values.vjp(vector)
        system = self._system(run.stacks)
        observed = Responses(self._bound.y, solver.distributions, solver.by_row(values_run.stacks))
        if not owner.is_aimed:
            self._aim(vector, system, observed)
        here = _AtParameters(self._bound.panel, system, observed, plain(owner.sites[self._rows]), self)
        owner.latest = here if isinstance(self._rows, slice) else owner.latest
        found = here(plain(owner.shares[self._rows]), gradient, solver.moving)
        value, bar = np.bincount(self._units, found.value, len(root)), 0 * vector
        if gradient:
            bar = run.vjp(found.stacks) + solver.pulled(values_run, found.values)
        return Evaluation(value, np.zeros((len(root), 0, 1)), bar, 0 * root)


class CellNoises(Augmentation):
    """The sites are made at the first evaluation, which should be near the posterior's mode."""

    def __init__(self, term: LinearGaussian, hidden: Array, signals: Array) -> None:
        self._term, self._hidden, self.vague = term, hidden, _VAGUE * np.nanmean(signals**2)
        self.sites, self.is_aimed = np.zeros((*hidden.shape, 2)), False
        self.latest: _AtParameters | None = None
        self.state = np.zeros(hidden.shape), np.full(len(term.heads), 0.5)

    @property
    def state(self) -> tuple[Array, Array]:
        return self.shares[..., 0], self._steps

    @state.setter
    def state(self, state: tuple[Array, Array]) -> None:
        self.shares, self._steps = _with_shares(state[0]), state[1]

    def copies(self, bound: BoundSystem, rows: Array, units: Array) -> _Copies:
        return _Copies(self, bound, self._term.field_solver(bound, "ep"), rows, units)

    @np.errstate(all="ignore")
    def move(self, rng: np.random.Generator, tune: bool) -> None:
        """Hamiltonian steps for each series, in which the noises' own normal density is followed exactly."""
        assert self.latest is not None
        at, series, (noises, steps) = self.latest, self._term.rows.series, self.state
        n_steps = min(int(np.ceil(_TURN / np.median(steps))), _MOST_STEPS)
        angle = (np.minimum(steps, 1.2 * _TURN / n_steps) * rng.uniform(0.7, 1.0, len(steps)))[series, None]

        def evaluated(x: Array) -> tuple[Array, Array]:
            """Twice the energy but for the momentum's, and half the kick."""
            found = at(_with_shares(x), True)
            slope = np.where(at.kinds == INTERVAL, density(x), 1.0) * found.noises
            return found.value + np.bincount(series, (x * x).sum(axis=1)), 0.25 * angle * np.nan_to_num(slope)

        x, p = noises, rng.standard_normal(noises.shape) * self._hidden
        value, kick = evaluated(x)
        before = value + np.bincount(series, (p * p).sum(axis=1))
        for _ in range(n_steps):
            x, p = np.cos(angle) * x + np.sin(angle) * (p - kick), np.cos(angle) * (p - kick) - np.sin(angle) * x
            value, kick = evaluated(x)
            p = p - kick
        chances = np.nan_to_num(
            np.exp(np.minimum(0.5 * (before - value - np.bincount(series, (p * p).sum(axis=1))), 0))
        )
        steps = np.minimum(steps * np.exp(0.2 * (chances - 0.75)), 2 * _TURN) if tune else steps
        self.state = np.where((rng.random(len(steps)) < chances)[series, None], x, noises), steps
