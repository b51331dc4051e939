"""The Kalman filter, one observed cell at a time (Durbin and Koopman 2012, section 6.4). See arrays.py for shapes.

Each step has a part for the covariances and a part for the means. A row that reuses the covariances of an earlier one
(see reuse.py) takes only the second. adjoint.py retraces the same numbered steps.
"""

import numpy as np

from pysem.kernels.gaussian import SINGULAR
from pysem.kernels.kalman import wide
from pysem.kernels.kalman.arrays import DiffuseGains, Filtered, Observations, System
from pysem.kernels.kalman.reuse import Reuse, calm_rows, source_row
from pysem.runtime.jit import Size, by_size, scratch, sized, states, step

Array = np.ndarray

# P - m m'/f loses digits as r/f shrinks. Below this ratio a second, Joseph-form step restores them.
_CANCELS = 1e-4


@sized
def filter_fwd(
    size: Size, width: Size, data: Observations, system: System, diffuse: DiffuseGains, reuse: Reuse, out: Filtered
) -> int:
    """Fill `out`. Returns -1, or the first cell whose variance is not positive; it is then NaN, and ends its series."""
    (y, slices, series), (A, c, Q, C, d, R, x0, P0), n, W = data, system, states(size), len(width)
    x, P, k = scratch(size, (n, W), A.dtype), scratch(size, (n, n), A.dtype), scratch(size, (n,), A.dtype)
    work, column = scratch(size, (2, n, n), A.dtype), scratch(size, (n,), A.dtype)
    prior, probe = scratch(size, (n,), y.dtype), scratch(size, (3, n), y.dtype)
    failed, n_obs = -1, y.shape[1]
    for s in range(series.shape[0]):
        load_mean(size, width, x0, series[s, 2], x)
        load_cov(size, P0, series[s, 3], P)
        n_given, source, n_calm, alive = 0, series[s, 0] - 1, -1, True
        for t in range(series[s, 0], series[s, 1]):
            iA, iC, resolved, previous = slices[t, 0], slices[t, 3], diffuse.cells[s, n_given] < 0, source
            source = source_row(reuse, t, previous, resolved)
            fresh = source == t
            if fresh and previous < t - 1:
                load_cov(size, out.P, previous, P)

            if fresh and iA >= 0:  # [1] predict
                _predict_cov(size, A, iA, Q, slices[t, 2], P, work)
            _predict_mean(size, width, A, iA, c, slices[t, 1], x, column)
            for i in range(n):
                prior[i] = abs(P[i, i].real)

            for col in range(n_obs):
                if np.isnan(y[t, col]):
                    continue
                r = R[slices[t, 5], col, col]  # [2] score
                f = out.f[t, col] = _score_cov(size, C, iC, col, r, P, out.m, t) if fresh else out.f[source, col]
                _score_mean(size, width, C, iC, col, d, slices[t, 4], y, x, out.v, t)

                given = diffuse.cells[s, n_given] == t * n_obs + col  # [3] update
                if not (given or f.real > (_rounding(size, C, iC, col, prior) if fresh and r.real <= 0 else 0.0)):
                    out.f[t, col], alive, failed = np.nan, False, t * n_obs + col if failed < 0 else failed
                    break
                if given:
                    load_gain(size, diffuse.gains, s, n_given, 1.0, k)
                    n_given += 1
                else:
                    load_gain(size, out.m, source, col, 1.0 / f, k)
                _update_mean(size, width, k, out.v, t, col, x)
                if fresh:
                    _update_cov(size, k, out.m, t, col, P)
                    if given or r.real < _CANCELS * f.real:
                        _restore_digits(size, C, iC, col, r, k, P, column)
            if not alive:
                break

            _store(size, width, x, P, fresh, out.x, out.P, t)
            if fresh and resolved and reuse.plan.shape[1] and reuse.plan[1, t]:  # in a run of like rows
                n_calm = calm_rows(size, y, A, iA, C, iC, out.m, out.f, t, n_calm, prior, probe)
                reuse.steady[t] = n_calm > n + 1
            else:
                n_calm = -1
    return failed


@step
def load_mean(size: Size, width: Size, stack: Array, which: int, x: Array) -> None:
    for i in range(states(size)):
        for w in range(len(width)):
            x[i, w] = stack[which, i, w]


@step
def load_cov(size: Size, stack: Array, which: int, P: Array) -> None:
    for i in range(states(size)):
        for j in range(states(size)):
            P[i, j] = 0.5 * (stack[which, i, j] + stack[which, j, i])


@step
def load_gain(size: Size, table: Array, row: int, col: int, factor: complex, k: Array) -> None:
    for i in range(states(size)):
        k[i] = table[row, col, i] * factor


@step
def _store(size: Size, width: Size, x: Array, P: Array, fresh: bool, means: Array, covs: Array, t: int) -> None:
    for i in range(states(size)):
        for w in range(len(width)):
            means[t, i, w] = x[i, w]
        if fresh:
            for j in range(states(size)):
                covs[t, i, j] = P[i, j]


@step
def _predict_mean(size: Size, width: Size, A: Array, iA: int, c: Array, ic: int, x: Array, moved: Array) -> None:
    """x = A x + c."""
    n = states(size)
    for w in range(len(width)):
        for i in range(n):
            total = x[i, w]
            if iA >= 0:
                total = 0.0
                for q in range(n):
                    total += A[iA, i, q] * x[q, w]
            moved[i] = total
        for i in range(n):
            x[i, w] = moved[i] + c[ic, i, w]


def _predict_cov_by_loops(size: Size, A: Array, iA: int, Q: Array, iQ: int, P: Array, work: Array) -> None:
    """P = A P A' + Q."""
    n = states(size)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += A[iA, i, q] * P[q, j]
            work[0, i, j] = total
    for i in range(n):
        for j in range(i + 1):
            total = 0.5 * (Q[iQ, i, j] + Q[iQ, j, i])
            for q in range(n):
                total += work[0, i, q] * A[iA, j, q]
            P[i, j] = P[j, i] = total


_predict_cov = by_size(_predict_cov_by_loops, wide.predict_cov)


@step
def _score_cov(size: Size, C: Array, iC: int, col: int, r: complex, P: Array, m: Array, t: int) -> complex:
    """m = P h and f = h'm + r, where h is this cell's row of C."""
    n, f = states(size), r
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += P[i, j] * C[iC, col, j]
        m[t, col, i] = total
        f += C[iC, col, i] * total
    return f


@step
def _score_mean(
    size: Size, width: Size, C: Array, iC: int, col: int, d: Array, id_: int, y: Array, x: Array, v: Array, t: int
) -> None:
    """v = y - d - h'x."""
    for w in range(len(width)):
        error = (0.0 if w else y[t, col]) - d[id_, col, w]
        for i in range(states(size)):
            error -= C[iC, col, i] * x[i, w]
        v[t, col, w] = error


@step
def _rounding(size: Size, C: Array, iC: int, col: int, prior: Array) -> float:
    """What rounding may leave of the variance of a cell with no error, given the states' before this row's cells."""
    floor = 0.0
    for i in range(states(size)):
        floor += SINGULAR * C[iC, col, i].real * C[iC, col, i].real * prior[i]
    return floor


@step
def _update_mean(size: Size, width: Size, k: Array, v: Array, t: int, col: int, x: Array) -> None:
    """x += k v, with the gain k = m / f unless it is given."""
    for w in range(len(width)):
        error = v[t, col, w]
        for i in range(states(size)):
            x[i, w] += k[i] * error


@step
def _update_cov(size: Size, k: Array, m: Array, t: int, col: int, P: Array) -> None:
    """P -= k m'."""
    for i in range(states(size)):
        gain = k[i]
        for j in range(states(size)):
            P[i, j] -= gain * m[t, col, j]


@step
def _restore_digits(size: Size, C: Array, iC: int, col: int, r: complex, k: Array, P: Array, excess: Array) -> None:
    """Completes Joseph's (I - k h') P (I - k h')' + k r k', which holds for any gain."""
    n = states(size)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += P[i, j] * C[iC, col, j]
        excess[i] = total - r * k[i]
    for i in range(n):
        for j in range(i + 1):
            P[i, j] = P[j, i] = 0.5 * ((P[i, j] - excess[i] * k[j]) + (P[j, i] - excess[j] * k[i]))
