"""Sort rows into the blocks of the pattern kernel, and reduce them to sufficient statistics."""

import numpy as np

from pysem.data.moments import SummaryData
from pysem.kernels.gaussian import LOG_2PI
from pysem.kernels.sem.patterns import Patterns
from pysem.runtime.jit import plain


def _run_starts(*keys: np.ndarray) -> np.ndarray:
    changed = np.logical_or.reduce([np.diff(key, prepend=-1) != 0 for key in keys])
    return np.flatnonzero(changed)


def _pattern_codes(seen: np.ndarray) -> np.ndarray:
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


def from_rows(
    y: np.ndarray, cov_slice: np.ndarray, mean_slice: np.ndarray, compress: bool, weights: np.ndarray | None = None
) -> tuple[Patterns, np.ndarray]:
    """The blocks, and the order in which they take y's rows. Empty rows are left out.

    With `compress`, n rows that share everything become sqrt(n) times their mean, and the triangular factor of their
    deviations from it: the same sums of squares in at most n_obs + 1 rows. A row counts as often as its weight says.
    """
    seen = ~np.isnan(y)
    pattern = _pattern_codes(seen)
    order = np.lexsort((mean_slice, pattern, cov_slice))
    order = order[seen[order].any(axis=1)]
    cov_slice, pattern, mean_slice, seen = cov_slice[order], pattern[order], mean_slice[order], seen[order]
    columns, packed, sizes = np.argsort(~seen, axis=1, kind="stable"), y[order], seen.sum(axis=1)
    if not seen.all():
        packed = np.nan_to_num(np.take_along_axis(packed, columns, axis=1))
    weight, kept = np.ones(len(order)), np.ones(len(order), bool)
    times = np.ones(len(order)) if weights is None else weights[order]
    if weights is not None:
        weight = np.sqrt(times)
        packed = packed * weight[:, None]
    if compress:
        starts = _run_starts(cov_slice, pattern, mean_slice)
        counts = np.diff(starts, append=len(order))
        large = counts > 2 * (sizes[starts] + 1)
        for first, count in zip(starts[large], counts[large], strict=True):
            size = sizes[first]
            rows, roots = packed[first : first + count, :size], weight[first : first + count]
            mean = roots @ rows / ((total := roots @ roots) or 1.0)
            rows[1 : size + 1] = np.linalg.qr(rows - roots[:, None] * mean, mode="r")
            rows[0], weight[first] = np.sqrt(total) * mean, np.sqrt(total)
            weight[first + 1 : first + count], kept[first + size + 1 : first + count] = 0.0, False
    starts = _run_starts(cov_slice, pattern)
    bounds = np.concatenate([[0], np.cumsum(kept)])[np.append(starts, len(order))]
    patterns = Patterns(
        blocks=plain(np.column_stack([bounds[:-1], bounds[1:], cov_slice[starts], sizes[starts]]), np.int64),
        columns=plain(columns[starts], np.int64),
        counts=plain(np.add.reduceat(times, starts) if len(order) else times),
        y=plain(packed[kept]),
        mean_slice=plain(mean_slice[kept], np.int64),
        mean_weight=weight[kept],
        constant=float(sizes @ times) * LOG_2PI,
    )
    return patterns, order


def with_row_weights(patterns: Patterns, weights: np.ndarray) -> Patterns:
    """Patterns that were not compressed, with a weight for each of their rows. The constant is not weighted."""
    roots, counts = np.sqrt(weights), np.add.reduceat(weights, patterns.blocks[:, 0]) if len(weights) else weights
    return patterns._replace(counts=counts, y=patterns.y * roots[:, None], mean_weight=roots)


def from_moments(moments: SummaryData) -> Patterns:
    """One block with the sums of squares of the rows that the moments summarise. As in OpenMx, -2LL has no constant."""
    size, root_n = len(moments.cov), np.sqrt(moments.n)
    mean = np.zeros(size) if moments.means is None else moments.means
    y = np.vstack([root_n * mean, np.linalg.cholesky((moments.n - 1) * moments.cov).T])
    return Patterns(
        blocks=np.array([[0, size + 1, 0, size]], np.int64),
        columns=np.arange(size, dtype=np.int64)[None],
        counts=np.array([float(moments.n)]),
        y=plain(y),
        mean_slice=np.zeros(size + 1, np.int64),
        mean_weight=np.append(root_n, np.zeros(size)),
    )
