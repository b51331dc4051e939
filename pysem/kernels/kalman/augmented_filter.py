"""The diffuse start as a regression (de Jong 1991).

Started at x0 + delta, the filter's prediction errors are v - V delta, and the diffuse -2LL is the ordinary one at the
generalised least-squares delta, plus log|S| with S = sum V'V / f. This draws on all the rows at once, so it keeps its
digits where the first rows barely tell the states apart, as with a yearly cycle in daily data. Its gradient costs a
pass for each diffuse state, so the likelihood uses it only where diffuse.py's recursion fails. Scores always do.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysem.kernels.kalman.passes import FilterTape, Panel, System, run_filter, run_reverse
from pysem.runtime.jit import kernel, plain

Array = np.ndarray


@kernel
def respond(
    y: Array, index: Array, series: Array, states: Array, A: Array, C: Array, m_tape: Array, f_tape: Array,
    X: Array, V: Array,
) -> None:  # fmt: skip
    """The derivatives in delta of the filtered state, X (n_row, n, n_diffuse), and of the predictions, V (n_row,
    n_obs, n_diffuse). Both are zero on entry. No time passes before a series' first row.
    """
    n, n_diffuse = A.shape[1], states.shape[0]
    for s in range(series.shape[0]):
        for t in range(series[s, 0], series[s, 1]):
            for i in range(n):
                for q in range(n if t > series[s, 0] else 0):
                    a = A[index[t, 0], i, q]
                    for j in range(n_diffuse if a != 0 else 0):
                        X[t, i, j] += a * X[t - 1, q, j]
            for j in range(n_diffuse if t == series[s, 0] else 0):
                X[t, states[j], j] = 1.0
            for col in range(y.shape[1]):
                if np.isnan(y[t, col]):
                    continue
                for i in range(n):
                    for j in range(n_diffuse):
                        V[t, col, j] += C[index[t, 3], col, i] * X[t, i, j]
                for i in range(n):
                    gain = m_tape[t, col, i] / f_tape[t, col]
                    for j in range(n_diffuse):
                        X[t, i, j] -= gain * V[t, col, j]


def _inverse_root(S: Array) -> tuple[Array, Array] | None:
    """U with U U' = inv(S), and log|S|, for each slice; None if one is singular. LAPACK would conjugate."""
    U, rest, log_det = np.eye(S.shape[1]) + 0 * S, S.copy(), 0 * S[:, 0, 0]
    for j in range(S.shape[1]):
        pivot = rest[:, j, j].copy()
        if not (pivot.real > 1e-14 * S[:, j, j].real).all():
            return None
        weights = rest[:, j : j + 1, j + 1 :] / pivot[:, None, None]
        rest[:, :, j + 1 :] -= rest[:, :, j : j + 1] * weights
        U[:, :, j + 1 :] -= U[:, :, j : j + 1] * weights
        U[:, :, j] /= np.sqrt(pivot)[:, None]
        log_det += np.log(pivot)
    return U, log_det


class Regression:
    """One block's filter at delta = 0, with its derivatives in delta. Check `tape.failed` first."""

    def __init__(self, block: Panel, system: System) -> None:
        self.states, self.block = block.diffuse, replace(block, diffuse=block.diffuse[:0])
        self.series = np.searchsorted(block.series[:, 0], np.arange(len(block.y)), side="right") - 1  # by row
        # A finite variance on a diffuse state changes nothing, and gives an error-free first cell a density.
        noise = np.diagonal(system.Q, axis1=1, axis2=2).mean(axis=0)
        for extra in (noise[self.states], np.abs(noise.real).max(), 1.0):
            P0 = system.P0.copy()
            P0[:, self.states, self.states] += extra
            self.system = system._replace(P0=P0)
            self.tape = run_filter(self.block, self.system)
            if self.tape.failed < 0:
                break
        (n_row, n_obs), dtype = block.y.shape, system.A.dtype
        self.X = np.zeros((n_row, system.A.shape[1], len(self.states)), dtype)
        self.V = np.zeros((n_row, n_obs, len(self.states)), dtype)
        if self.tape.failed < 0:
            layout = block.y, block.index, block.series
            respond(*layout, self.states, system.A, system.C, self.tape.m, self.tape.f, self.X, self.V)

    @cached_property
    def by_row(self) -> Array:
        """(n_row, n_diffuse, n_diffuse + 1) each row's share of S, and beside it of s = sum V'v / f."""
        return (self.V / self.tape.f[:, :, None]).mT @ np.concatenate([self.V, self.tape.v[:, :, None]], axis=2)

    @cached_property
    def by_series(self) -> Array:
        """The sums of `by_row`."""
        sums = np.zeros((len(self.block.series), *self.by_row.shape[1:]), self.V.dtype)
        np.add.at(sums, self.series, self.by_row)
        return sums

    @cached_property
    def solution(self) -> tuple[Array, Array, Array] | None:
        """For each series: delta, U with U U' = inv(S), and log|S|. None unless all with rows resolve delta."""
        if self.tape.failed >= 0:
            return None
        empty = (self.block.series[:, 0] == self.block.series[:, 1])[:, None, None]
        found = _inverse_root(self.by_series[:, :, :-1] + empty * np.eye(len(self.states)))
        return None if found is None else (found[0] @ (found[0].mT @ self.by_series[:, :, -1:]), *found)

    def errors(self, delta: Array) -> Array:
        """The prediction errors at each series' delta (n_series, n_diffuse, 1)."""
        return self.tape.v - (self.V @ delta[self.series])[:, :, 0]

    def add_gradient(self, delta: Array, U: Array, bars: System) -> None:
        """The filter's gradient at delta, plus log|S|'s: that of the sum of squares from each column of U."""
        block, tape, system = self.block, self.tape, self.system
        series = np.column_stack([block.series[:, :2], np.arange(len(delta)), block.series[:, 3]])
        separate = replace(block, series=plain(series, np.int64))  # a slice of x0 for each series

        def gradient(start: Array, x0: Array, x: Array, v: Array) -> System:
            x0 = x0.copy()
            x0[:, self.states] += start
            shift = start[self.series]
            moved: FilterTape = tape._replace(x=x + (self.X @ shift)[:, :, 0], v=v - (self.V @ shift)[:, :, 0])
            shifted = system._replace(x0=x0)
            out = System(*(np.zeros_like(stack) for stack in shifted))
            run_reverse(separate, shifted, moved, out)
            return out

        x0 = system.x0[block.series[:, 2]]
        main, nothing = gradient(delta, x0, tape.x, tape.v), (0 * x0, 0 * tape.x, 0 * tape.v)
        np.add.at(bars.x0, block.series[:, 2], main.x0)
        bars.c[...] += main.c
        bars.d[...] += main.d
        log_terms = gradient(0 * delta, *nothing)
        columns = [gradient(U[:, :, j : j + 1], *nothing) for j in range(U.shape[2])]
        for name in ("A", "Q", "C", "R", "P0"):
            of_log_det = sum(getattr(column, name) - getattr(log_terms, name) for column in columns)
            getattr(bars, name)[...] += getattr(main, name) + of_log_det
