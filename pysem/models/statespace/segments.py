"""A shortcut for random effects: the rows as segments, which cost no more for being many; see cross_products.py."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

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


def _shown_by(term: SeriesLikelihood) -> Array | None:
    """The column that is each state, if every one has such a column, with no error."""
    C, roles = term.probed[0]["C"], term.roles
    if len(C) > 1 or not _is_constant(term, roles["C"]):
        return None
    exact = (np.count_nonzero(C[0], axis=1) == 1) & ~np.diag(term.nonzero("R"))
    shows = (C[0] == 1) & exact[:, None]
    return shows.argmax(axis=0) if shows.any(axis=0).all() else None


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
        flat = np.linalg.qr(flat, mode="r") if len(flat) > flat.shape[1] else flat
        blocks.append(flat.T.reshape(places.shape[1], data.shape[1], -1))
        table.append((own[members[0]], n_rows, n_rows := n_rows + places.shape[1], len(flat), kind, len(members)))
        examples += places[0].tolist()
    found = np.array(table, np.int64).reshape(-1, 6)
    padded = np.zeros((n_rows, data.shape[1], found[:, 3].max(initial=1)))
    for (_, first, stop, width, _, _), block in zip(table, blocks, strict=True):
        padded[first:stop, :, :width] = block
    return Segments(found, gaps[examples].astype(np.int64), rows.seen[kept[examples]], padded, column.astype(np.int64))


class SegmentedRows:
    """Some series of a term, whose `owner`s each have one set of matrices."""

    def __init__(
        self, term: SeriesLikelihood, matrices: list[Node], column: Array, series: Array, owner: Array
    ) -> None:
        self._matrices, self._first = matrices, term.system.first.subset(series)
        axes = Program(matrices[6:], self._first).axes
        segments = _segments(term, column, series, owner, axes[0].index * len(series) + axes[1].index)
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

    @property
    def cost(self) -> float:
        """Of one copy, roughly in nanoseconds."""
        return self.kernel.cells * (6 + 2.5 * self.kernel.n) + 500 * len(self._constant)

    def copies(self, units: Array, effects: Mapping[str, int]) -> Callable[[Array, Array, bool], Evaluation]:
        """As `UnitLikelihood.copies`."""
        batch = self._first.subset(np.tile(np.arange(units.shape[1]), len(units))).with_effects(effects, units.ravel())
        program = Program(self._matrices, batch)
        slices = np.column_stack([axis.index for axis in program.axes]).astype(np.int64).reshape(*units.shape, -1)

        def evaluate(vector: Array, root: Array, gradient: bool) -> Evaluation:
            run = program.vjp(vector)
            by_series, bars = self.kernel(run.stacks, slices, gradient)
            value = np.bincount(units.ravel(), (by_series + self._constant).ravel(), len(root))
            return Evaluation(value, np.zeros((len(root), 0, 1)), run.vjp(bars) if gradient else 0 * vector, root)

        return evaluate
