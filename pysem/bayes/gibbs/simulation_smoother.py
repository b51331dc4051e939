"""A time-series term laid out for the side-by-side kernels: its likelihood by series, and draws of its states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.kernels.gaussian import LOG_2PI, covariance_root
from pysem.kernels.kalman import subject_parallel
from pysem.kernels.kalman.arrays import System
from pysem.protocols import LinearSeries
from pysem.runtime.jit import plain

_MAX_LANES = 128


class Drawn(NamedTuple):
    """States in the term's row order, with those that stand for correlated errors."""

    x: np.ndarray  # (n_row, n)
    before: np.ndarray  # (n_row, n) at the row before, or at the origin


def _root(stack: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        root = covariance_root(stack)
        return np.full(stack.shape, np.nan) if root is None else root


class _LaneBlock:
    """Series of similar length. A shorter one repeats its last row, with nothing observed."""

    def __init__(self, owner: "SubjectParallelFilter", series: np.ndarray) -> None:
        rows, self._owner, self.series = owner.term.rows, owner, series
        first, lengths = rows.starts[series], np.diff(rows.starts)[series]
        time = np.arange(lengths.max())[:, None]
        self.real, self.rows = time < lengths, first + np.minimum(time, lengths - 1)  # (n_time, n_lane)
        self.seen = plain((rows.seen[self.rows] & self.real[:, :, None]).mT)
        self.y = plain(np.nan_to_num(rows.y[self.rows]).mT)
        self._positions: dict[tuple[str, str], np.ndarray] = {}
        self._latest: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def take(self, role: str, stack: np.ndarray, cells: str) -> np.ndarray:
        """(n_time or 1, n_cell, n_lane): some cells of a stack that has the slices of `role`."""
        if (role, cells) not in self._positions:
            index = self._owner.slices[role]
            index = index[self.series][None] if role in ("x0", "P0") else index[self.rows]
            index = index[:1] if (index == index[:1]).all() else index
            offsets = self._owner.cells[cells] @ [stack.shape[2], 1]
            self._positions[role, cells] = index[:, None, :] * stack[0].size + offsets[:, None]
        return stack.take(self._positions[role, cells])

    def read(self, role: str, stack: np.ndarray, cells: str) -> np.ndarray:
        """`take`, for a role that is only read: the same stack again costs nothing."""
        if role not in self._latest or self._latest[role][0] is not stack:
            self._latest[role] = stack, self.take(role, stack, cells)
        return self._latest[role][1]


class SubjectParallelFilter:
    """For a term with no diffuse state. `probes` are its stacks at unremarkable values, which show their zeros."""

    def __init__(self, term: LinearSeries, probes: Sequence[System]) -> None:
        self.term, self.program = term, term.filter_system.program
        self.slices = {role: axis.index for role, axis in zip(System._fields, self.program.axes, strict=True)}
        self.still = len(term.system.still) == len(term.heads)
        by_role = zip(*probes, strict=True)
        used = System(*(np.logical_or.reduce([(stack != 0).any(axis=0) for stack in stacks]) for stacks in by_role))
        self.n, n_obs = used.C.shape[1], len(used.C)
        self.noisy = np.flatnonzero(np.diag(used.Q))
        cells = {
            "A": used.A,
            "C": used.C,
            "Q": used.Q,
            "Q lower": np.tril(used.Q),
            "R": np.eye(n_obs),
            "x": np.ones((self.n, 1)),
            "y": np.ones((n_obs, 1)),
            "P": np.ones((self.n, self.n)),
            "root": np.ones((len(self.noisy),) * 2),
        }
        self.cells = {name: plain(np.argwhere(pattern), np.int64) for name, pattern in cells.items()}
        rows, columns = self.cells["root"].T
        self.root_cells = plain(np.column_stack([self.noisy[rows], columns]), np.int64)
        lengths = np.diff(term.rows.starts)
        order, self.blocks = np.argsort(-lengths, kind="stable"), []
        while len(order):
            size = min(_MAX_LANES, int((lengths[order] >= lengths[order[0]] / 2).sum()))
            self.blocks.append(_LaneBlock(self, order[:size]))
            order = order[size:]


class _BlockPass:
    """One chunk's gains."""

    def __init__(self, layout: SubjectParallelFilter, block: _LaneBlock, system: System) -> None:
        self.layout, self.block, cells = layout, block, layout.cells
        self.A, self.C = (cells["A"], block.read("A", system.A, "A")), (cells["C"], block.take("C", system.C, "C"))
        n_time, n_obs, n_lane = block.seen.shape
        self.K, self.F = np.empty((n_time, n_obs, layout.n, n_lane)), np.empty(block.seen.shape)
        Q, R, P = block.take("Q", system.Q, "Q lower"), block.take("R", system.R, "R"), self.square(system.P0)
        subject_parallel.gains(*self.A, cells["Q lower"], Q, *self.C, R, P, block.seen, layout.still, self.K, self.F)

    def square(self, P0: np.ndarray) -> np.ndarray:
        return self.block.take("P0", P0, "P").reshape(self.layout.n, self.layout.n, -1)

    def errors(self, y: np.ndarray, c: np.ndarray, d: np.ndarray, x0: np.ndarray) -> np.ndarray:
        block = self.block
        V, c, x = y - block.read("d", d, "y"), block.read("c", c, "x"), block.take("x0", x0, "x")[0]
        subject_parallel.innovations(*self.A, c, *self.C, x, block.seen, self.layout.still, self.K, V)
        return V

    def draw(self, system: System, Q_root: np.ndarray, P0_root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Durbin and Koopman's (2002) simulation smoother: a draw from the model, corrected by smoothing how far its
        observations fall from the data. (n_time + 1, n, n_lane), with the start first.
        """
        layout, block, moves = self.layout, self.block, slice(int(self.layout.still), None)
        n_time, _, n_lane = block.seen.shape
        x, noise = np.zeros((n_time + 1, layout.n, n_lane)), rng.standard_normal((n_time, len(layout.noisy), n_lane))
        noise[: moves.start] = 0.0
        x[0] = (self.square(P0_root) * rng.standard_normal(x[0].shape)).sum(axis=1)
        subject_parallel.add_product(layout.root_cells, block.take("Q", Q_root, "root"), noise, x[1:])
        pushes = x.copy()
        subject_parallel.forward(*self.A, layout.still, x)
        y = np.sqrt(block.take("R", system.R, "R")) * rng.standard_normal(block.seen.shape)
        subject_parallel.add_product(*self.C, x[1:], y)
        r = np.zeros(x.shape)
        V = self.errors(block.y - y, system.c, system.d, system.x0)
        subject_parallel.backward(*self.A, *self.C, layout.still, self.K, V / self.F, r)
        pushes[0] += block.take("x0", system.x0, "x")[0] + (self.square(system.P0) * r[0]).sum(axis=1)
        pushes[1:] += block.take("c", system.c, "x")
        r[1 : 1 + moves.start] = 0.0
        subject_parallel.add_product(layout.cells["Q"], block.take("Q", system.Q, "Q"), r[1:], pushes[1:])
        subject_parallel.forward(*self.A, layout.still, pushes)
        return pushes


class FilterPass:
    """The covariance recursion at one parameter vector. The means (c, d and x0 of `system`) may change afterwards."""

    def __init__(self, layout: SubjectParallelFilter, stacks: Sequence[np.ndarray]) -> None:
        self.layout, self.system = layout, System(*stacks)
        self._passes = [_BlockPass(layout, block, self.system) for block in layout.blocks]

    def _errors(self, part: _BlockPass) -> np.ndarray:
        return part.errors(part.block.y, self.system.c, self.system.d, self.system.x0)

    def log_likelihood(self) -> np.ndarray:
        """(n_series,); NaN where there is none."""
        out = np.empty(len(self.layout.term.heads))
        for part in self._passes:
            V = self._errors(part)
            by_cell = np.log(part.F) + V * V / part.F + LOG_2PI * part.block.seen
            out[part.block.series] = -0.5 * by_cell.sum(axis=(0, 1))
        return out

    def quadratic(self, directions: Sequence[Sequence[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Each series' curvature and slope of the log-likelihood along directions (c, d, x0) of the means."""
        n_series, size = len(self.layout.term.heads), len(directions)
        products = np.empty((n_series, size, size + 1))
        for part in self._passes:
            zero = np.zeros(part.F.shape)
            errors = [part.errors(zero, *direction) for direction in directions]
            V = np.array([*errors, self._errors(part)]) / np.sqrt(part.F)
            V = V.reshape(size + 1, -1, V.shape[-1]).transpose(2, 0, 1).copy()
            products[part.block.series] = V[:, :-1] @ V.mT
        return products[:, :, :-1], -products[:, :, -1]

    def draw(self, rng: np.random.Generator) -> Drawn:
        """The states, from their distribution given the data."""
        noisy, system = self.layout.noisy, self.system
        roots = _root(system.Q[:, noisy[:, None], noisy]), _root(system.P0)
        x, before = np.empty((2, len(self.layout.term.rows), self.layout.n))
        for part in self._passes:
            states, real = part.draw(system, *roots, rng).mT, part.block.real
            x[part.block.rows[real]], before[part.block.rows[real]] = states[1:][real], states[:-1][real]
        return Drawn(x, before)
