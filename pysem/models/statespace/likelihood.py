"""What every state space offers, whether or not its columns are Gaussian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.data.disorder import disorder
from pysem.graph.bound import inherited
from pysem.graph.system import BoundSystem, correlated_columns
from pysem.kernels.kalman.arrays import System
from pysem.kernels.kalman.likelihood import design_system, errors
from pysem.kernels.kalman.passes import Panel, tapes
from pysem.models.linear.likelihood import LinearLikelihood
from pysem.models.statespace.diffuse import needs_marginal
from pysem.models.statespace.first_state import estimated_start, held_inputs
from pysem.models.statespace.initial import unit_root_states
from pysem.models.statespace.invertibility import Signal, signals_of
from pysem.models.statespace.matrices import StateSpaceMatrices
from pysem.models.statespace.missing_inputs import unknown_cells
from pysem.models.statespace.notes import conventions, doubts_of_times
from pysem.models.statespace.series import BoundSeries
from pysem.models.statespace.stability import near_unit_root
from pysem.models.statespace.ties import near_ties
from pysem.protocols import Edit, LinearSeries, MovingAverage, Population, Screening, Unknown

Array = np.ndarray


class SeriesLikelihood(BoundSeries, LinearLikelihood, LinearSeries):
    form: StateSpaceMatrices

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.form.states

    @cached_property
    def correlated(self) -> Array:
        """With its cells released, any two errors may be."""
        n_obs, released = len(self.form.observed), self.batch.variants is not self.form.groups.variants
        return np.arange(n_obs) if released and n_obs > 1 else correlated_columns(self.nonzero("R"))

    @property
    def delicate(self) -> Array | None:
        """See `Panel`."""
        return None

    @cached_property
    def panel(self) -> Panel:
        """Without the empty rows that end a series, which have no bearing on the likelihood."""
        return self.filter_system.until(self.rows.stops, self.delicate)

    def panel_of(self, bound: BoundSystem, series: Array) -> Panel:
        stops = bound.starts[:-1] + (self.rows.stops - self.heads)[series]
        return bound.until(stops, None if self.delicate is None else self.delicate[series])

    @inherited
    def _probed_systems(self) -> list[System]:
        return list(map(self.filter_system.stacks, self.parameters.probes))

    @inherited
    def marginal(self) -> bool:
        return "diffuse" in self.kinds and needs_marginal(self.panel, self._probed_systems)

    def diffuse_reach(self, theta: Array) -> Array:
        design, system = self.panel.design, design_system(self.filter_system.stacks(theta))
        out = np.array([sum((tape.forced >= 0).sum() for _, tape in tapes(design, system)), 0.0, 0.0])
        for _, v, f, diffuse in errors(replace(design, y=self.panel.y), system):
            out[1:] += np.log(f).sum() + (0.0 if diffuse is None else diffuse.sum()), (v * v / f).sum()
        return out

    def restricted_states(self, population: Population) -> Array:
        states = (self.kinds == "stationary") & (not self.form.run_in)
        if population.stationary:
            states |= ~unit_root_states([probe["A"] for probe in self.probed], self.form.continuous)
        return np.flatnonzero(states)

    @inherited
    def _signals(self) -> list[Signal]:
        return signals_of(self)

    def moving_averages(self, theta: Array) -> list[MovingAverage]:
        return [found for signal in self._signals if (found := signal.moving_average(theta))]

    def with_estimated_start(self, suffix: str) -> Edit | None:
        return estimated_start(self, suffix)

    def with_linear_effects(self, population: Population) -> Edit | None:
        return held_inputs(self, population.labels)

    def check_inputs(self) -> None:
        unknown_cells(self, self.rows.seen)

    @inherited
    def unknown(self) -> Unknown:
        return unknown_cells(self, np.zeros_like(self.rows.seen))

    def screen(self) -> Screening:
        if self.is_static:
            return Screening([], [])
        return Screening(list(disorder(self.rows)), list(near_ties(self)) if self.form.continuous else [])

    def notes(self) -> list[str]:
        return conventions(self, self.marginal)

    def prefers_edge(self, theta: Array, edge: Array) -> bool:
        """Whether the data are known to be as well off with the dynamics at the `edge` of stability."""
        return False

    def doubts(self, theta: Array, root: Array | None = None, population: Population | None = None) -> list[str]:
        found, random = doubts_of_times(self, theta), bool(population and population.labels)
        return (
            found
            if root is None or self.form.run_in
            else [*near_unit_root(self, theta, root, random, self.prefers_edge), *found]
        )
