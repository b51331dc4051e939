"""Regimes of a state space, by the switching filter. Its `fineness` is the depth of that filter's histories."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pysem.data.rows import Rows
from pysem.errors import EstimationError
from pysem.families.predictive import Component
from pysem.graph.bound import inherited
from pysem.graph.system import rows_of
from pysem.kernels.kalman.arrays import Observations, System
from pysem.kernels.kalman.passes import tapes
from pysem.kernels.switching.chain import MarkovChain
from pysem.kernels.switching.filter import DiffuseCells
from pysem.kernels.switching.passes import SwitchingPass
from pysem.kernels.switching.smoother import RegimeStates, filtered_states, predicted_states, smoothed_states
from pysem.mixture.regimes.likelihood import Filtering, RegimeLikelihood
from pysem.models.linear.conditioning import given_errors
from pysem.models.linear.states import Gaussian, StateMoments
from pysem.protocols import StateEstimates
from pysem.runtime.jit import plain
from pysem.runtime.memory import need_memory

Array = np.ndarray
_CHEAP = 3e6  # nanoseconds for a pass, up to which a filter that is not exact goes deeper unasked
_MOST_PAIRS = 1024  # of a history and a regime, in a filter that is deep so as to be exact
_STATES = {"predicted": predicted_states, "filtered": filtered_states, "smoothed": smoothed_states}


class _InRegime(StateMoments):
    """The wrapped model's moments, given each row's regime."""

    smooths_apart = True  # it has no filter of its own to run

    def __init__(self, term: Any, vector: Array, regime: int, states: Mapping[str, RegimeStates]) -> None:
        super().__init__(term, vector)
        self._regime, self._states = regime, states

    @property
    def ahead(self) -> Gaussian:
        return self._joined(next(iter(self._states)))

    def _joined(self, kind: str) -> Gaussian:
        n, (x, P) = self.term.unknown.states.shape[1], (part[:, self._regime] for part in self._states[kind])
        return Gaussian(x[:, :n], P[:, 0, :n, :n], P[:, 1, :n, :n] if P.shape[1] > 1 else None)


class SwitchingLikelihood(RegimeLikelihood):
    checked_ahead = 12  # the most that a check adds to the depth

    def described(self, depth: int) -> str:
        if depth >= self.deepest - 1:
            return "enumerating every path of regimes"
        return "Kim's filter" + (f" with histories of {depth} regimes" if depth > 1 else "")

    def recorded(self, depth: int) -> dict[str, Any]:
        return {"depth": depth}

    @cached_property
    def _data(self) -> Observations:
        y, index, series = self.term.filter_system.panel.arrays
        return Observations(plain(y), plain(index, np.int64), plain(series, np.int64))

    @inherited
    def _diffuse(self) -> DiffuseCells:
        """Which cells resolve the diffuse states rests on the matrices' patterns, which all regimes share."""
        bound, resolving = self.inner[0].filter_system, np.zeros(self.rows.y.shape, bool)
        states, layers = (
            np.isin(np.arange(bound.nodes.A.shape[0]), bound.diffuse) * 1.0,
            np.ones(len(self.rows), np.int64),
        )
        for block, tape in tapes(bound.panel, bound.stacks(self.inner[0].parameters.probes[0])) if states.any() else ():
            resolving[block.offset :].flat[tape.forced[tape.forced >= 0]] = True
            cells, (first, stop) = tape.forced[:, :-1], block.series[:, :2].T
            last = np.where((cells >= 0).all(axis=1), cells.max(axis=1) // len(resolving[0]), stop - 1)
            layers[block.offset :][: len(block.y)] += np.arange(len(block.y)) <= np.repeat(last, stop - first)
        return DiffuseCells(states, resolving, layers)

    def cost(self, depth: int) -> float:
        """Of a forward pass, roughly in nanoseconds."""
        n_obs, n = self.inner[0].filter_system.nodes.C.shape
        return len(self.rows) * float(self.structure.k) ** (depth + 1) * (40 + 2 * n * n * (n + 2 * n_obs))

    def row_cost(self, n_linear: int) -> float:
        return 4 * self.cost(self.depth) / len(self.rows)

    @property
    def deepest(self) -> int:
        """At which the filter and the smoother enumerate every path. The likelihood is exact at one less."""
        return int(np.diff(self.rows.starts).max()) if self.structure.k > 1 else 1

    @inherited
    @np.errstate(all="ignore")
    def exact_depth(self) -> int | None:
        """The least at which a complete series would be exact, as for an autoregression; found by trying one."""
        k, n, longest = self.structure.k, self.inner[0].system.nodes.A.shape[0], np.diff(self.rows.starts).argmax()
        rows = rows_of(self.rows.starts, np.array([longest]))[0][: 2 * n + 6]
        y, index, series = self.inner[0].filter_system.panel.arrays
        data = Observations(
            np.random.default_rng(0).normal(size=y[rows].shape),
            plain(index[rows], np.int64),
            np.array([[0, len(rows), *series[longest, 2:]]]),
        )
        probe = np.array([self.guesses[name].value if name in self.guesses else 0.1 for name in self.parameters.names])
        probe += 0.3 * self.sizes(probe) * np.sin(np.arange(len(probe)))
        system = self._stacked([self.inner[0].filter_system.program(model.vector(probe)) for model in self.models])
        data.y[:] = data.y * self.scales + np.nan_to_num(self.inner[0].description.mean)
        chain = MarkovChain(
            np.array([0, len(rows)]),
            np.full((1, k, k), 1 / k),
            np.zeros(len(rows), np.int64),
            np.full((1, k, 1), 1 / k),
            np.zeros(1, np.int64),
        )
        vague = DiffuseCells(0 * self._diffuse.states, np.zeros(data.y.shape, bool), np.ones(len(rows), np.int64))
        system.P0[:] += np.diag(self._diffuse.states) * self.scales.max() ** 2

        def value(depth: int) -> float:
            return SwitchingPass(data, system, chain, vague, np.zeros((len(rows), k)), depth).out.shares.sum()

        depths = (depth for depth in range(1, min(n + 1, len(rows) - 2)) if k ** (depth + 1) <= _MOST_PAIRS)
        return next((depth for depth in depths if abs(value(depth) - value(depth + 1)) < 1e-9), None)

    @property
    def is_exact(self) -> bool:
        complete = self.rows.seen[self.units < self.rows.stops[self.rows.series]].all()
        return self.depth >= self.deepest - 1 or (complete and self.depth >= (self.exact_depth or np.inf))

    @property
    def roughest(self) -> Self:
        depth = self.exact_depth or 1
        while depth > 1 and self.cost(depth) > 10 * _CHEAP:
            depth -= 1
        return self.at_fineness(depth)

    @cached_property
    def depth(self) -> int:
        if self.fineness is not None:
            return min(self.fineness, self.deepest)
        if (rough := self.roughest).is_exact:
            return rough.depth
        cheap = (depth for depth in range(min(self.deepest, 20), rough.depth, -1) if self.cost(depth) < _CHEAP)
        return next(cheap, rough.depth)

    def on_rows(self, rows: Rows, columns: Mapping[Hashable, Array] | None = None) -> Self:
        return replace(super().on_rows(rows, columns), fineness=self.depth)

    @staticmethod
    def _stacked(regimes: list[list[Array]]) -> System:
        return System(*map(np.array, zip(*regimes, strict=True)))

    def _filter(self, chain: MarkovChain, vectors: list[Array], offsets: Array, gradient: bool) -> Filtering:
        k, n = self.structure.k, len(self._diffuse.states)
        size = 8 * len(offsets) * k**self.depth * (2 * k + (n + 1) ** 2)
        need_memory(size, f"A filter of depth {self.depth} for {k} regimes", "Give Regimes a smaller `depth`.")
        runs = [self.term.filter_system.program.vjp(vector) for vector in vectors]
        run = SwitchingPass(
            self._data, self._stacked([own.stacks for own in runs]), chain, self._diffuse, offsets, self.depth
        )

        def reverse(weights: Array) -> tuple[list[Array], Array, Array]:
            bars, moves_bar, first_bar = run.reverse(weights)
            by_regime = zip(*bars, strict=True)
            return [own.vjp(bar) for own, bar in zip(runs, by_regime, strict=True)], moves_bar, first_bar

        return Filtering(run.regimes, reverse, run)

    def _moments(self, vector: Array, kind: str) -> Iterator[tuple[_InRegime, Array]]:
        if not np.isfinite((found := self.filter(vector)).regimes.shares).all():
            raise EstimationError(f"There are no scores at these parameter values: {self.why_infeasible(vector)}.")
        states, weights = {kind: _STATES[kind](found.source)}, self._probabilities(found.regimes, kind)
        for j, own in enumerate(self.vectors(vector)):
            yield _InRegime(self.term, own, j, states), weights[:, j, None]

    def _parts(self, vector: Array, kind: str) -> Iterator[tuple[StateEstimates, Array]]:
        return self._moments(vector, kind)

    def forecast(self, vector: Array, weight: Array | None = None) -> list[Component]:
        found, is_given = [], self.rows.requested.any()
        for (moments, share), own in zip(
            self._moments(vector, "smoothed" if is_given else "predicted"), self.vectors(vector), strict=True
        ):
            part = moments.component(moments.ahead, share if weight is None else share * weight)
            found.append(given_errors(self.term, own, moments.ahead, part) if is_given else part)
        return found

    def notes(self) -> list[str]:
        """The wrapped model's words on its diffuse likelihood do not hold here."""
        found = [note for note in super().notes() if "Koopman" not in note]
        if self._diffuse.states.any():
            found.append("The likelihood is conditional on the first observations, which resolve the diffuse states.")
        return found
