"""A shortcut for random effects: the rows as segments, which cost no more for being many; see cross_products.py."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from pysem.graph.affine import reads
from pysem.graph.nodes import Cells, Node, call, in_order, zeros
from pysem.graph.program import Program
from pysem.kernels.cross_products import ANCHORED, FIRST, FRESH, CrossProducts, Segments
from pysem.kernels.gaussian import LOG_2PI
from pysem.models.statespace.likelihood import SeriesLikelihood
from pysem.protocols import Evaluation

Array = np.ndarray
_LONGEST_GAP = 200


def _is_constant(term: SeriesLikelihood, node: Node) -> bool:
    leaves = [leaf for leaf in in_order([node]) if isinstance(leaf, Cells)]
    return not any(version.names for leaf in leaves for version in term.batch.variants.get(leaf, [leaf]))


def _picked_states(term: SeriesLikelihood) -> Array:
    """For each column the state that it is, but for its error; -1 unless its row of C is fixed and picks just one."""
    C = term.probed[0]["C"]
    plain = (np.count_nonzero(C[0], axis=1) == 1) & (C[0].sum(axis=1) == 1) & (C[0] == C).all(axis=(0, 2))
    return np.where(plain & _is_constant(term, term.roles["C"]), C[0].argmax(axis=1), -1)


def _shown_by(term: SeriesLikelihood) -> Array | None:
    """The column that is each state, if every one has such a column, with no error."""
    shows = (_picked_states(term) == np.arange(term.roles["A"].shape[0])[:, None]) & ~np.diag(term.nonzero("R"))
    return shows.argmax(axis=1) if shows.any(axis=1).all() else None


def _matrices(term: SeriesLikelihood) -> list[Node] | None:
    """As the kernel takes them; None unless the data enter through `u` alone."""
    roles, (n_obs, n) = term.roles, term.roles["C"].shape
    u, nodes = roles.get("u"), term.timeline.nodes
    if any(node.columns for role, node in roles.nodes.items() if role not in ("u", "x0", "P0")):
        return None
    if roles.get("impulse") or (u is not None and not _is_constant(term, u)):
        return None

    def with_constant(intercept: str, effects: str, size: int) -> Node:
        first = roles.get(intercept) or zeros(size, 1)
        return first if u is None else call("hstack", first, roles.get(effects) or zeros(size, u.shape[0]))

    B = zeros(n, 0) if term.form.unit.c is None else with_constant("state_intercept", "B", n)
    start = (zeros(n, 1), zeros(n, n)) if term.is_static else (nodes.x0, nodes.P0)
    return [roles["A"], B, roles["Q"], roles["C"], with_constant("intercept", "D", n_obs), roles["R"], *start]


def _segments(term: SeriesLikelihood, column: Array, series: Array, owner: Array, start: Array) -> Segments:
    """Of some `series`, each with its `owner` and a number for its x0 and P0."""
    rows, u, static = term.rows, term.roles.get("u"), term.is_static
    inputs = (
        np.zeros((len(rows), 0)) if u is None else Program([u], term.batch).by_row(term.parameters.probes[0])[0][..., 0]
    )
    data = np.column_stack([np.nan_to_num(rows.y), np.ones(len(rows)), inputs])
    number = np.full(len(term.heads), -1)
    number[series] = np.arange(len(series))
    pushed = term.form.unit.c is not None and not static  # then empty rows have inputs that count
    needed = np.arange(len(rows)) < rows.stops[rows.series] if pushed else rows.seen.any(axis=1)
    kept = np.flatnonzero(needed & (number[rows.series] >= 0))
    own, time = number[rows.series[kept]], rows.time[kept]
    is_head = np.diff(own, prepend=-1) != 0
    lead = time - rows.time[term.heads][series][own] + ~np.isin(term.heads, term.timeline.still)[series][own]
    gaps = np.ones(len(kept)) if static else np.where(is_head, lead, np.diff(time, prepend=0.0))
    opens = is_head | static | np.roll(rows.seen[kept][:, column].all(axis=1), 1)
    kinds = np.where(static, FRESH, np.where(is_head, FIRST, ANCHORED))[opens]
    firsts, like = np.flatnonzero(opens), dict[tuple[int, int, int, bytes], list[int]]()
    pattern = pd.factorize(gaps + 1j * np.unique(rows.seen[kept], axis=0, return_inverse=True)[1].ravel())[0]
    for first, stop, kind in zip(firsts.tolist(), [*firsts[1:].tolist(), len(kept)], kinds.tolist(), strict=False):
        key = owner[own[first]], kind, start[own[first]] if kind == FIRST else 0, pattern[first:stop].tobytes()
        like.setdefault(key, []).append(first)

    table, blocks, examples, n_rows = [], [], [], 0
    for (_, kind, _, patterns), members in sorted(like.items(), key=lambda item: item[0][0]):
        places = np.add.outer(members, np.arange(-(kind == ANCHORED), len(patterns) // pattern.itemsize))
        flat = data[kept[places]].reshape(len(members), -1)
        flat = np.asarray(np.linalg.qr(flat, mode="r")) if len(flat) > flat.shape[1] else flat
        blocks.append(flat.T.reshape(places.shape[1], data.shape[1], -1))
        table.append((own[members[0]], n_rows, n_rows := n_rows + places.shape[1], len(flat), kind, len(members)))
        examples += places[0].tolist()
    found = np.array(table, np.int64).reshape(-1, 6)
    padded = np.zeros((n_rows, data.shape[1], found[:, 3].max(initial=1)))
    for (_, first, stop, width, _, _), block in zip(table, blocks, strict=True):
        padded[first:stop, :, :width] = block
    return Segments(
        found,
        gaps[examples].astype(np.int64),
        rows.seen[kept[examples]],
        padded,
        column.astype(np.int64),
        _picked_states(term).astype(np.int64),
    )


class SegmentedRows:
    """Some series of a term, whose `owner`s each have one set of matrices."""

    def __init__(
        self, term: SeriesLikelihood, matrices: list[Node], column: Array, series: Array, owner: Array
    ) -> None:
        self._matrices, self._first = matrices, term.system.first.subset(series)
        axes = Program(matrices[6:], self._first).axes
        segments = _segments(term, column, series, owner, axes[0].index * len(series) + axes[1].index)
        self._term, self._series, self._owner = term, series, owner
        self.kernel = CrossProducts(segments, term.roles["A"].shape[0])
        self._constant = LOG_2PI * np.bincount(term.rows.series, term.rows.seen.sum(axis=1))[series]

    @staticmethod
    def of(term: SeriesLikelihood, series: Array, owner: Array) -> "SegmentedRows | None":
        """None where the shortcut does not hold."""
        if term.form.continuous or "diffuse" in term.kinds or len(term.correlated) or not (nodes := _matrices(term)):
            return None
        column, longest = np.zeros(0, int) if term.is_static else _shown_by(term), term.rows.interval.max()
        if column is None or (not term.is_static and longest > (_LONGEST_GAP if term.form.unit.c is None else 1)):
            return None
        return SegmentedRows(term, nodes, column, series, owner)

    def of_series(self, series: Array) -> "SegmentedRows":
        """Some of its series, where it has them all."""
        if len(series) == len(self._series):
            return self
        return SegmentedRows(self._term, self._matrices, self.kernel.segments.column, series, self._owner[series])

    @property
    def cost(self) -> float:
        """Of one copy, roughly in nanoseconds."""
        return self.kernel.cells * (16 + 2.5 * self.kernel.n) + 2000 * len(np.unique(self._owner))

    def intercepts(self, labels: Sequence[str]) -> list[str]:
        """Those of the labels that are nothing but cells of the `intercept`."""
        roles, variants = self._term.roles.nodes, self._term.form.groups.variants
        others = [node for role, node in roles.items() if role != "intercept" or not isinstance(node, Cells)]
        return [label for label in labels if not any(reads(node, [label], variants) for node in others)]

    def linear_quadratics(
        self, units: Array, effects: Mapping[str, int], linear: Sequence[str]
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """As `UnitLikelihood.linear_quadratics`, for `intercepts`."""
        (program, slices), term = self._program(units, effects), self._term
        cells = term.form.groups.variants[term.roles["intercept"]] if term.roles.get("intercept") else []  # type: ignore[index]
        n_obs, groups = len(term.form.observed), term.rows.group[term.heads[self._series]]
        picks = np.array(
            [[[c.names.get(i) == a for a in linear] for i in range(n_obs)] for c in cells]
            or [[[False] * len(linear)] * n_obs] * (groups.max() + 1),
            float,
        )
        firsts = np.flatnonzero(np.diff(units[0], prepend=-1))
        picks = picks[groups[firsts]]

        def evaluate(vector: Array, errors: Array) -> tuple[Array, Array]:
            shifts = np.add.reduceat(self.kernel.in_intercepts(program(vector), slices), firsts, axis=1)
            lower = shifts[..., 1:]
            slope, precision = (
                (shifts[..., None, :, 0] @ picks)[..., 0, :],
                picks.mT @ (lower + np.tril(lower, -1).mT) @ picks,
            )
            return slope.reshape(-1, len(linear)), precision.reshape(-1, len(linear), len(linear))

        return evaluate

    def _program(self, units: Array, effects: Mapping[str, int]) -> tuple[Program, Array]:
        batch = self._first.subset(np.tile(np.arange(units.shape[1]), len(units))).with_effects(effects, units.ravel())
        program = Program(self._matrices, batch)
        slices = np.column_stack([axis.index for axis in program.axes]).astype(np.int64).reshape(*units.shape, -1)
        return program, slices

    def copies(self, units: Array, effects: Mapping[str, int]) -> Callable[[Array, Array, bool], Evaluation]:
        """As `UnitLikelihood.copies`."""
        program, slices = self._program(units, effects)

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            run = program.vjp(vector)
            by_series, bars = self.kernel(run.stacks, slices, gradient)
            value = np.bincount(units.ravel(), (by_series + self._constant).ravel(), len(root))
            return Evaluation(value, np.zeros((len(root), 0, 1)), run.vjp(bars) if gradient else 0 * vector, root)

        return evaluate
