"""Updates given the drawn states: the noise covariances, then the regressions in A and C."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pysem.bayes.gibbs.classify import Kinds
from pysem.bayes.gibbs.covariances import draw_cell, draw_scale
from pysem.bayes.gibbs.gaussian import Factor, GaussianBlock
from pysem.bayes.gibbs.likelihood import SubjectLikelihoods
from pysem.bayes.gibbs.simulation_smoother import Drawn, SubjectParallelFilter
from pysem.bayes.gibbs.state import State
from pysem.bayes.priors.defaults import Priors
from pysem.graph.program import Program
from pysem.kernels.conjugate import regress, subtract_product
from pysem.kernels.kalman.arrays import System
from pysem.runtime.jit import plain

_NOISE = {"A": "Q", "C": "R"}
_OFFSET = {"A": "c", "C": "d"}


class _Equation:
    """One term's state equation (role "A") or output equation ("C"), on the variables that have noise."""

    def __init__(
        self,
        role: str,
        layout: SubjectParallelFilter,
        subject: np.ndarray,
        directions: dict[str, dict[int, np.ndarray]],
        theta: np.ndarray,
    ) -> None:
        term, bound, shared = layout.term, layout.term.system, layout.term.origin or layout.term  # the median subject's
        self.role, self._term, self._subject = role, term, plain(subject, np.int64)
        nodes = [getattr(bound.nodes, name) for name in (role, _OFFSET[role], _NOISE[role])]
        self._program = Program(nodes, bound.batch)
        self._slices = [plain(axis.index, np.int64) for axis in self._program.axes]
        pattern = (getattr(shared.system.stacks(theta), _NOISE[role]) != 0).any(axis=0)
        self._noisy = noisy = plain(np.flatnonzero(np.diag(pattern)), np.int64)
        self._related = np.linalg.matrix_power(pattern[np.ix_(noisy, noisy)], max(len(noisy), 1))
        live = np.arange(len(term.rows)) < term.rows.stops[term.rows.series]  # later states have no bearing on the data
        if role == "A":
            live[term.system.still] = False
        drawn = np.isin(noisy, term.correlated)  # a correlated error is a state, so it is there even if y is not
        present = (term.rows.seen[:, noisy] | drawn) if role == "C" else np.ones(len(noisy), bool)
        self._used = plain(live[:, None] & present)
        self._shared_slices = System(*(axis.index for axis in shared.system.program.axes))
        self.coefficients, self.variances = directions[role], directions[_NOISE[role]]

    def arrange(self, positions: list[int]) -> None:
        """List the cells that the coefficients move, numbered as in `positions`."""
        directions = [(positions.index(k), direction[:, self._noisy]) for k, direction in self.coefficients.items()]
        cells = [
            (number, i, j, direction[:, i, j])
            for number, direction in directions
            for i, j in np.argwhere(direction.any(axis=0))
        ]
        self._cells = plain(np.array([cell[:3] for cell in cells]).reshape(-1, 3), np.int64)
        self._weights = plain(np.array([cell[3] for cell in cells]).T)
        self._pairs = plain(np.argwhere(np.tril(self._related[np.ix_(self._cells[:, 1], self._cells[:, 1])])), np.int64)

    def observe(self, drawn: Drawn, vector: np.ndarray) -> None:
        """Take in new states."""
        term, noisy = self._term, self._noisy
        M, offset, self._cov = self._program(vector)
        self._x = plain((drawn.before if self.role == "A" else drawn.x)[:, : M.shape[2]])
        distribution = drawn.x if self.role == "A" else term.rows.y
        residual = plain(distribution[:, noisy] - offset[:, noisy, 0][self._slices[1]])
        subtract_product(plain(M), self._slices[0], noisy, self._x, residual)
        if self.role == "C":
            residual[:, np.searchsorted(noisy, term.correlated)] = drawn.x[:, M.shape[2] :]
        self._residual = np.where(self._used > 0, residual, 0.0)

    def scatters(self) -> Iterator[tuple[np.ndarray, dict[int, np.ndarray], np.ndarray, np.ndarray]]:
        """Each version of the covariance matrix, with each parameter's cells, counts by variable, and squares."""
        index, block = getattr(self._shared_slices, _NOISE[self.role]), np.ix_(self._noisy, self._noisy)
        for version in range(index.max() + 1 if self.variances else 0):
            rows = np.flatnonzero(index == version) if index.any() else slice(None)
            cells = {k: np.argwhere(np.tril(direction[version][block])) for k, direction in self.variances.items()}
            cov, residual = self._cov[self._slices[2][rows][0]][block], self._residual[rows]
            yield cov, cells, self._used[rows].sum(axis=0), residual.T @ residual

    def related(self, variable: int) -> np.ndarray:
        """The variables whose noise is correlated with this one's, itself included."""
        return np.flatnonzero(self._related[variable])

    def add_quadratic(self, vector: np.ndarray, curvature: np.ndarray, slope: np.ndarray) -> None:
        if len(self._cells):
            precision = np.linalg.inv(self._program(vector)[2][:, self._noisy[:, None], self._noisy])
            regress(
                self._subject,
                self._residual,
                self._used,
                self._x,
                plain(precision),
                self._slices[2],
                self._cells,
                self._pairs,
                self._weights,
                plain(getattr(self._shared_slices, self.role), np.int64),
                curvature,
                slope,
            )


class _Start:
    """The density of one term's first states, which a stationary start makes depend on A and Q."""

    def __init__(self, layout: SubjectParallelFilter, subject: np.ndarray, n_subjects: int) -> None:
        bound = layout.term.system
        self._program, self._heads = Program(bound.nodes[6:], bound.first), layout.term.heads
        self._subject, self._n_subjects = subject[self._heads], n_subjects

    def log_density(self, drawn: Drawn, vector: np.ndarray) -> np.ndarray:
        (x0, P0), (x0_axis, P0_axis) = self._program(vector), self._program.axes
        bad = ~np.isfinite(P0).all(axis=(1, 2))
        certain = np.diagonal(P0, axis1=1, axis2=2) == 0
        P0 = np.where(bad[:, None, None], np.eye(P0.shape[1]), P0 + certain[:, :, None] * np.eye(P0.shape[1]))
        sign, log_det = np.linalg.slogdet(P0)
        gap = drawn.before[self._heads, : P0.shape[1], None] - x0[x0_axis.index]
        P0 = np.where((sign <= 0)[:, None, None], np.eye(P0.shape[1]), P0)
        squares = (gap * np.linalg.solve(P0[P0_axis.index], gap)).sum(axis=(1, 2))
        values = -0.5 * (np.where(bad | (sign <= 0), np.inf, log_det)[P0_axis.index] + squares)
        return np.bincount(self._subject, values, self._n_subjects)


class GivenStates:
    """All the updates that need the states."""

    def __init__(self, likelihoods: SubjectLikelihoods, kinds: Kinds, priors: Priors, theta: np.ndarray) -> None:
        subjects, self._priors, self._kinds = likelihoods.subjects, priors, kinds
        self._subjects, self._population = subjects, likelihoods.population
        self._blocks = {
            role: GaussianBlock(role, getattr(kinds, role), subjects, priors) for role in "AC" if getattr(kinds, role)
        }
        self._equations: list[tuple[int, _Equation]] = []
        self._starts: list[tuple[int, _Start]] = []
        for number, layout in enumerate(likelihoods.filters):
            if layout is None:
                continue
            directions, subject = kinds.directions[number], subjects.of_rows[number]
            for role in "AC":
                if directions[role] or directions[_NOISE[role]]:
                    equation = _Equation(role, layout, subject, directions, theta)
                    equation.arrange(self._blocks[role].positions if role in self._blocks else [])
                    self._equations.append((number, equation))
            if kinds.moves_start & {*directions["A"], *directions["Q"]}:
                self._starts.append((number, _Start(layout, subject, subjects.n)))

    def update(self, state: State, drawn: list[Drawn | None]) -> None:
        states = {number: draw for number, draw in enumerate(drawn) if draw is not None}

        def start(vector: np.ndarray) -> np.ndarray:
            logs = (first.log_density(states[number], vector) for number, first in self._starts)
            return sum(logs, np.zeros(self._subjects.n))

        def with_truncation(vector: np.ndarray) -> np.ndarray:
            return np.where(self._subjects.stable(vector), start(vector), -np.inf)

        vector = self._population.vector(state.full, state.eta)
        for number, equation in self._equations:
            equation.observe(states[number], vector)
        for role in "AC":
            if getattr(self._kinds, _NOISE[role]):
                self._covariances(state, role, start if role == "A" and self._starts else None)
            if (block := self._blocks.get(role)) is not None:
                size, vector = len(block.positions), self._population.vector(state.full, state.eta)
                curvature, slope = np.zeros((self._subjects.n, size, size)), np.zeros((self._subjects.n, size))
                for equation in (equation for _, equation in self._equations if equation.role == role):
                    equation.add_quadratic(vector, curvature, slope)
                block.update(
                    state, curvature, slope, with_truncation if role == "A" and self._subjects.dynamics else None
                )

    def _covariances(self, state: State, role: str, factor: Factor | None) -> None:
        """Each cell in random order, which makes the whole reversible, and so a proposal for the `factor` to judge."""
        full, alone = state.full.copy(), defaultdict[int, np.ndarray](lambda: np.zeros(2))
        tied = {}
        for equation in (equation for _, equation in self._equations if equation.role == role):
            for cov, cells, counts, squares in equation.scatters():
                for position, i, j in ((k, i, j) for k, pairs in cells.items() for i, j in pairs.tolist()):
                    if len(block := equation.related(i)) == 1:
                        alone[position] += counts[i], squares[i, i]
                    else:
                        tied[position] = cov, i, j, block, counts[i], squares
        for k in state.rng.permutation([*alone, *tied]).tolist():
            prior = self._priors.scalar[k].log_density
            if k in alone:
                full[k] = draw_scale(prior, full[k], float(alone[k][0]), float(alone[k][1]), state.rng)
                continue
            cov, i, j, block, count, squares = tied[k]
            within, cell = np.ix_(block, block), np.searchsorted(block, [i, j]).tolist()
            full[k] = cov[i, j] = cov[j, i] = draw_cell(
                prior, cov[within], cell[0], cell[1], count, squares[within], state.rng
            )
        vectors = [self._population.vector(values, state.eta) for values in (full, state.full)] if factor else []
        if factor is None or state.accept((factor(vectors[0]) - factor(vectors[1])).sum()):
            state.full = full
