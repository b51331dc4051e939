"""The likelihood of independent rows whose cells are not all Gaussian, by numerical integration.

A row's Gaussian cells come first, and give the rest a normal distribution. If the others are independent given a few
factors, those are integrated out. If they are all cut from normal variables, their probability is a rectangle's.
"""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pysem.algebra.stacks import add_slices
from pysem.families import rectangles
from pysem.families.base import ResponseDistribution
from pysem.graph.affine import reads
from pysem.graph.batch import Batch
from pysem.graph.nodes import Cells, Node, call, zeros
from pysem.graph.program import Program
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.kalman.arrays import System
from pysem.kernels.normal import OPEN
from pysem.laplace.factors import NODES, FactorRows, hermite_rule, over_factors
from pysem.laplace.responses import Responses

Array = np.ndarray
_CHEAP, _CHUNK, _MOST = 40_000, 300_000, 40_000_000  # cells times nodes: for a finer first rule; at a time; at most
_POINTS = 400_000  # cells times points, in the first rule for rectangles that are sampled
_MANY_RECTANGLES = 1500  # in the most dimensions that are exact


@dataclass(frozen=True, eq=False)
class RowPlan:
    """How the rows are integrated. Their normal vector is some `columns`, and then any factors.

    `nodes` are its covariance and its mean, and with factors their loadings, the offsets and the errors' variances.
    `rank` is the number of factors that are integrated out, or None for rectangles. `first` numbers the first rule.
    """

    distributions: Mapping[int, ResponseDistribution]
    values: Mapping[int, Node]
    columns: Array
    nodes: list[Node]
    with_states: Node  # the states' covariances with that vector
    rank: int | None = None
    first: int = 0
    dimensions: int = 0  # of the largest rectangle

    @property
    def is_exact(self) -> bool:
        return self.rank == 0 or (self.rank is None and not self.first)

    def described(self, level: int) -> str:
        if self.rank is not None:
            size = hermite_rule(self.rank, NODES[self.rank][self.first + level])[1].size
            return f"adaptive quadrature with {size} nodes"
        return f"quasi-Monte Carlo integration with {2 ** (self.first + 2 * level)} points"


class _Conditional(NamedTuple):
    """By row: -2LL of the Gaussian cells, the moments of the rest given those, and what the adjoint needs."""

    value: Array
    mean: Array
    cov: Array
    inverse: Array
    weighed: Array
    passing: Array

    def vjp(self, mean_bar: Array, cov_bar: Array) -> tuple[Array, Array]:
        """The gradients of the whole -2LL in the covariance and the mean, from those in the conditional moments."""
        u, pull = self.weighed, self.passing.mT @ mean_bar[..., None]
        cross = pull * u.mT
        return self.inverse - u * u.mT + 0.5 * (
            cross + cross.mT
        ) + self.passing.mT @ cov_bar @ self.passing, pull - 2 * u


class RowShares(NamedTuple):
    """-2LL of each distinct row, and its gradients in that row's slice of each of the program's outputs."""

    value: Array
    bars: list[Array]


class RowIntegral:
    """On some rows, of which `hidden` flags the cells that are not Gaussian. Equal rows are integrated once."""

    def __init__(self, plan: RowPlan, batch: Batch, y: Array, hidden: Array, level: int = 0) -> None:
        self.plan, self._level, self._repeats = plan, level, dict[int, RowIntegral]()
        self.program = Program([*plan.nodes, *plan.values.values()], batch)
        codes = np.zeros(len(y), np.int64)
        for column in (*np.nan_to_num(y, nan=-OPEN).T, *(axis.index for axis in self.program.axes if axis.index.any())):
            codes = np.unique(codes * len(y) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
        _, first, self.of_rows = np.unique(codes, return_index=True, return_inverse=True)
        self.n_distinct = len(first)
        self._slices, self._y = [axis.index[first] for axis in self.program.axes], y[first]
        self._hidden, self._others = hidden[first], list(plan.distributions)
        size, given = plan.nodes[0].shape[0], (~np.isnan(y) & ~hidden)[first][:, plan.columns]
        self._given = np.pad(given, [(0, 0), (0, size - len(plan.columns))])
        self._rest = np.arange(len(plan.columns), size) if plan.rank is not None else np.array(self._others)
        _, self._examples, pattern = np.unique(
            np.column_stack([self._slices[0], self._given]), axis=0, return_index=True, return_inverse=True
        )
        self._pattern, names = pattern.ravel(), batch.table.free
        self._moving = [j for j, node in enumerate(plan.values.values()) if reads(node, names, batch.variants)]
        shares = [np.bincount(k := np.unique(column, return_inverse=True)[1])[k] for column in y[:, self._others].T]
        self._order = np.argsort(np.where(hidden[:, self._others], np.transpose(shares), np.inf)[first], kind="stable")

    def conditional(self, cov: Array, mean: Array) -> _Conditional:
        """From the first two stacks."""
        given, rest, pattern, size = self._given[self._examples], self._rest, self._pattern, cov.shape[1]
        cov, both = cov[self._slices[0][self._examples]], given[:, :, None] & given[:, None]
        log_det, inverse = np.zeros(len(cov)), np.zeros(cov.shape)
        if given.any():
            sd = np.sqrt(np.where(given, np.abs(np.diagonal(cov, axis1=1, axis2=2)), 1.0))
            cor = np.nan_to_num(np.where(both, cov / sd[:, :, None] / sd[:, None], np.eye(size)), posinf=0, neginf=0)
            values, vectors = np.linalg.eigh(cor)
            log_det = (np.log(values) + 2 * np.log(sd)).sum(axis=1) + LOG_2PI * given.sum(axis=1)
            inverse = both * (vectors / values[:, None] @ vectors.mT) / sd[:, :, None] / sd[:, None]
        passing, mean = np.eye(size)[rest] - cov[:, rest] @ inverse, mean[self._slices[1]]
        errors = np.zeros(mean.shape)
        errors[:, : len(self.plan.columns), 0] = self._y[:, self.plan.columns]
        errors = np.where(self._given[..., None], errors - mean, 0.0)
        weighed, left = inverse[pattern] @ errors, passing @ cov[:, :, rest]
        # What the Gaussian cells determine is left with rounding error for a variance.
        known = np.abs(np.diagonal(left, axis1=1, axis2=2)) <= 1e-11 * np.abs(cov[:, rest, rest])
        left = np.where(known[:, :, None] | known[:, None], 0.0, 0.5 * (left + left.mT))
        value = log_det[pattern] + (errors * weighed).sum(axis=(1, 2))
        centres = (mean[:, rest] + cov[:, rest][pattern] @ weighed)[..., 0]
        return _Conditional(value, centres, left[pattern], inverse[pattern], weighed, passing[pattern])

    def _responses(self, rows: slice, values: Sequence[Array]) -> Responses:
        distributions = dict(enumerate(self.plan.distributions.values()))
        return Responses(
            self._y[rows][:, self._others], distributions, {j: x[rows, :, 0] for j, x in enumerate(values)}
        )

    def _over_factors(self, given: _Conditional, stacks: Sequence[Array], gradient: bool) -> Iterator[list[Array]]:
        """For some rows at a time: their log-likelihood, and its gradients in the moments and in the other stacks."""
        plan, (loadings, offsets, errors, *values) = self.plan, stacks
        assert plan.rank is not None
        size = NODES[plan.rank][plan.first + self._level]
        step = max(_CHUNK // (len(self._others) * size**plan.rank), 1)
        whole = FactorRows(given.mean, given.cov, loadings, offsets[..., 0], errors[..., 0])
        for rows in (slice(start, start + step) for start in range(0, len(self._y), step)):
            some, moving = FactorRows(*(part[rows] for part in whole)), self._moving if gradient else None
            value, bars, of_values = over_factors(some, self._responses(rows, values), plan.rank, size, moving)
            columns = [] if bars is None else [bars.offsets, bars.errors, *map(of_values.get, range(len(values)))]
            yield [value, *(bars or ())[:3], *(column[..., None] for column in columns)]  # type: ignore[index]

    def _over_rectangles(self, given: _Conditional, values: Sequence[Array]) -> list[Array]:
        """Likewise, for all rows."""
        observed, counts = self._responses(slice(None), values), self._hidden.sum(axis=1)
        limits = np.array([observed.spread(limit) for limit in observed.intervals[:2]])
        value, limits_bar, cov_bar = np.zeros(len(counts)), np.zeros(limits.shape), np.zeros(given.cov.shape)
        for d in np.unique(counts[counts > 0]).tolist():
            rows = np.flatnonzero(counts == d)[:, None]
            cells = rows, (columns := self._order[rows[:, 0], :d])
            cov = given.cov[block := (rows[..., None], columns[:, :, None], columns[:, None])]
            sd = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
            cor = np.nan_to_num(cov / sd[:, :, None] / sd[:, None], posinf=0.0, neginf=0.0)
            ends = (limits[:, *cells] - given.mean[cells]) / sd
            possible = (np.linalg.eigvalsh(cor)[:, 0] > 1e-10) & (ends[0] < ends[1]).all(axis=1)
            cor[~possible], ends[:, ~possible] = np.eye(d), np.array([-1.0, 1.0])[:, None, None]
            is_exact = d < rectangles.EXACT or not self.plan.first
            power = self.plan.first + 2 * self._level
            found = (
                rectangles.exact(ends[0], ends[1], cor)
                if is_exact
                else rectangles.sampled(ends[0], ends[1], cor, power)
            )
            value[rows[:, 0]], limits_bar[:, *cells] = np.where(possible, found.value, np.nan), found[1:3] / sd
            cov_bar[block] = found.cov / sd[:, :, None] / sd[:, None]
        value[observed.spread(~observed.valid()).any(axis=1)] = np.nan
        of_values = observed.limits_vjp(*map(observed.picked, limits_bar))
        return [value, -limits_bar.sum(axis=0), cov_bar, *(of_values[j][..., None] for j in range(len(values)))]

    @np.errstate(all="ignore")
    def shares(self, stacks: Sequence[Array], gradient: bool = True) -> RowShares:
        """A row with no likelihood has inf, and gradients of 0."""
        given = self.conditional(*stacks[:2])
        by_row = [stack[slices] for stack, slices in zip(stacks[2:], self._slices[2:], strict=True)]
        if self.plan.rank is None:
            logs, *bars = self._over_rectangles(given, by_row)
        else:
            logs, *bars = map(np.concatenate, zip(*self._over_factors(given, by_row, gradient), strict=True))
        value, bars = given.value - 2 * logs, [-2 * bar for bar in bars]
        bars = [*given.vjp(*bars[:2]), *bars[2:]] if gradient else []
        lost = ~np.isfinite(value + sum(bar.sum(axis=(1, 2)) for bar in bars))
        for bar in bars:
            bar[lost] = 0.0
        return RowShares(np.where(lost, np.inf, value), bars)

    def evaluate(self, vector: Array, weights: Array | None, gradient: bool) -> tuple[Array, Array]:
        """Each row's -2LL, and the gradient of their sum with these weights."""
        ((value, vjp),) = self.linearized([vector], gradient)
        return value, vjp(weights) if gradient else 0 * vector

    def _repeated(self, count: int, stacks: Sequence[Array]) -> "RowIntegral":
        """With the distinct rows several times over, for as many sets of such stacks laid end to end."""
        if count == 1:
            return self
        if count not in self._repeats:
            other = self._repeats[count] = copy.copy(self)

            def shifted(index: Array, length: int) -> Array:
                return (index + length * np.arange(count)[:, None]).ravel()

            other._slices = [shifted(at, len(stack)) for at, stack in zip(self._slices, stacks, strict=True)]
            other._examples = shifted(self._examples, self.n_distinct)
            other._pattern = shifted(self._pattern, len(self._examples))
            other._y, other._hidden, other._given, other._order = (
                np.tile(part, (count, 1)) for part in (self._y, self._hidden, self._given, self._order)
            )
        return self._repeats[count]

    def linearized(self, vectors: Sequence[Array], gradient: bool) -> list[tuple[Array, Callable[..., Array]]]:
        """Likewise at several vectors in one pass, for weights that are known later."""
        runs, n = [self.program.vjp(vector) for vector in vectors], self.n_distinct
        stacks = [np.concatenate(own) for own in zip(*(run.stacks for run in runs), strict=True)]
        value, bars = self._repeated(len(runs), runs[0].stacks).shares(stacks, gradient)

        def vjp(j: int, weights: Array | None) -> Array:
            counts, rows = np.bincount(self.of_rows, weights)[:, None, None], slice(j * n, (j + 1) * n)
            parts = zip(bars, self._slices, runs[j].stacks, strict=True)
            return runs[j].vjp([add_slices.fun(counts * bar[rows], at, len(stack)) for bar, at, stack in parts])

        return [(value[j * n + self.of_rows], partial(vjp, j)) for j in range(len(runs))]

    def scores(self, vector: Array, directions: Array) -> Array:
        """(n_distinct, n_direction) the derivatives of each distinct row's -2LL."""
        bars, out = self.shares(self.program(vector)).bars, np.zeros((len(self._y), len(directions)))
        for span, _, tangents, _ in self.program.jvp(vector, directions):
            for bar, slices, tangent in zip(bars, self._slices, tangents, strict=True):
                if tangent is None:
                    continue
                flat, moves = bar.reshape(len(bar), -1), tangent.reshape(*tangent.shape[:2], -1)
                if moves.shape[1] == 1:
                    out[:, span] += flat @ moves[:, 0].T
                else:
                    out[:, span] += np.transpose([np.einsum("nc,nc->n", flat, move[slices]) for move in moves])
        return out

    def posterior(self, vector: Array, mean: Array, cov: Array, cross: Array) -> tuple[Array, Array] | None:
        """By row, the moments given the data of normal variables that have these, and `cross` as in the plan."""
        value, (cov_bar, mean_bar, *_) = self.shares(self.program(vector))
        slope, bend = -0.5 * mean_bar[self.of_rows], cov_bar[self.of_rows]
        moments = (mean + cross @ slope)[..., 0], cov - cross @ (slope * slope.mT + bend) @ cross.mT
        return moments if np.isfinite(value).all() else None


def _through_factors(system: System, plan: RowPlan, loaded: Array, gaussian: Array) -> RowPlan:
    """The factors are the states that the other columns load on or, if those are fewer, these columns' signals."""
    others, states = list(plan.distributions), np.flatnonzero(loaded) if loaded.any() else np.zeros(1, int)
    basis, loadings = Cells(np.eye(len(loaded))[states]), system.C.block(others, states)
    reach: Node
    reach, shift, noise = basis, zeros(len(states), 1), zeros(len(states), len(states))
    if len(others) < len(states):
        reach, loadings = system.C.block(others), Cells(np.eye(len(others)))
        shift, noise = zeros(len(others), 1), zeros(len(others), len(others))
    if len(gaussian):
        reach, shift = call("vstack", system.C.block(gaussian), reach), call("vstack", system.d.block(gaussian), shift)
        noise = call("block_diag", system.R.block(gaussian, gaussian), noise)
    cross, errors = system.P0 @ reach.T, (system.R * Cells(np.eye(system.R.shape[0])) @ Cells(np.ones(system.d.shape)))
    nodes = [reach @ cross + noise, reach @ system.x0 + shift, loadings, system.d.block(others), errors.block(others)]
    return replace(plan, columns=gaussian, nodes=nodes, with_states=cross, rank=0)


@np.errstate(all="ignore")
def plan_rows(
    system: System,
    batch: Batch,
    y: Array,
    hidden: Array,
    distributions: Mapping[int, ResponseDistribution],
    values: Mapping[int, Node],
) -> RowPlan | None:
    """For y = C x + d + N(0, R) with x ~ N(x0, P0). None if that needs too many dimensions."""
    others, cut = list(distributions), np.array([own.cut for own in distributions.values()])
    program, cross = Program([system.C, system.R], batch), system.P0 @ system.C.T
    C, R = (
        np.any([(stack != 0).any(axis=0) for stack in part], 0)
        for part in zip(*map(program, batch.table.probes), strict=True)
    )
    moments, d = [system.C @ cross + system.R, system.C @ system.x0 + system.d], int(hidden.sum(axis=1).max())
    whole = RowPlan(distributions, values, np.arange(y.shape[1]), moments, cross, dimensions=d)
    n_distinct, factored = RowIntegral(whole, batch, y, hidden).n_distinct, None
    if not (R & ~np.eye(len(R), dtype=bool))[others].any() and R[others, others][cut].all():
        gaussian = np.flatnonzero((~np.isnan(y) & ~hidden).any(axis=0))
        rows = RowIntegral(plan := _through_factors(system, whole, C[others].any(axis=0), gaussian), batch, y, hidden)
        spreads = (np.nan_to_num(rows.conditional(*rows.program(theta)[:2]).cov) for theta in batch.table.probes)
        rank = max(int(np.linalg.matrix_rank(cov, rtol=1e-9, hermitian=True).max()) for cov in spreads)
        costs = [n_distinct * len(others) * size**rank for size in NODES.get(rank, ())]
        if costs and (rank < max(NODES) or costs[0] < _MOST):
            factored = replace(plan, rank=rank, first=int(np.searchsorted(costs[1:3], _CHEAP)))
    if not cut.all() or (factored is not None and d > 2 and (d > 3 or factored.rank in (0, 1))):
        return factored
    if d < rectangles.EXACT + (n_distinct < _MANY_RECTANGLES):
        return whole
    return replace(whole, first=int(np.clip(np.log2(_POINTS / (n_distinct * d)), 7, 12)))
