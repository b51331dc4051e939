"""The likelihood of rows whose states are observed, or independent, from their cross-products.

After a complete row with no measurement error the state is known, so a series falls into independent *segments*. Those
of one subject with the same gaps and missing cells share their covariances, and their prediction errors are linear in
their data. So any W columns with the same cross-products can stand for all of them, however many they are.

    x[t] = A x[t-1] + B u[t] + N(0, Q)        y[t] = C x[t] + D u[t] + N(0, R), R diagonal, u[0] = 1
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.runtime.jit import Size, Work, plain, scratch, sized, states, step

Array = np.ndarray
FIRST, ANCHORED, FRESH = range(3)  # a segment starts from x0 and P0; from its first row; or has no past


class Segments(NamedTuple):
    """Each stands for `count` like ones."""

    table: Array  # (n_segment, 6) a series that has it, its first row, the row after its last, W, its start, count
    gaps: Array  # (n_row,) steps since the row before
    seen: Array  # (n_row, n_obs)
    data: Array  # (n_row, n_obs + n_input, W) y, then u
    column: Array  # (n,) the column that shows each state, if any segment is anchored
    state: Array  # (n_obs,) the state that each column is, where its row of C is fixed and just picks that; else -1


class Matrices(NamedTuple):
    """Stacks, or their gradients."""

    A: Any
    B: Any
    Q: Any
    C: Any
    D: Any
    R: Any
    x0: Any
    P0: Any


@step
def _picked(size: Size, own: int, C: Array, col: int, vectors: Array, which: int) -> float:
    """C[col] @ vectors[which]."""
    if own >= 0:
        return vectors[which, own]
    total = 0.0
    for i in range(states(size)):
        total += C[col, i] * vectors[which, i]
    return total


@step
def _sandwich(size: Size, F: Array, P: Array, noise: Array, FP: Array, out: Array) -> None:
    """out = F P F' + noise."""
    n = states(size)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += F[i, q] * P[j, q]
            FP[i, j] = total
    for i in range(n):
        for j in range(i + 1):
            total = noise[i, j]
            for q in range(n):
                total += FP[i, q] * F[j, q]
            out[i, j] = out[j, i] = total


@step
def _sandwich_rev(size: Size, F: Array, P: Array, bar: Array, work: Array, F_bar: Array, P_bar: Array) -> None:
    """Adds to F_bar and P_bar."""
    n = states(size)
    for i in range(n):
        for j in range(n):
            total = 0.0
            for q in range(n):
                total += bar[i, q] * F[q, j]
            work[i, j] = total
    for i in range(n):
        for j in range(n):
            left, right = 0.0, 0.0
            for q in range(n):
                left, right = left + work[i, q] * P[j, q], right + F[q, i] * work[q, j]
            F_bar[i, j] += 2.0 * left
            P_bar[i, j] += right


@step
def _powers(size: Size, Phi: Array, V: Array, reached: int, gap: int, work: Array) -> None:
    """Phi[g] = A^g, and V[g] is the noise of g steps, from the `reached` ones up to this `gap`."""
    n = states(size)
    for g in range(reached + 1, gap + 1):
        for i in range(n):
            for j in range(n):
                total = 0.0
                for q in range(n):
                    total += Phi[1, i, q] * Phi[g - 1, q, j]
                Phi[g, i, j] = total
        _sandwich(size, Phi[1], V[g - 1], V[1], work, V[g])


@step
def _powers_rev(size: Size, Phi: Array, V: Array, reached: int, Phi_bar: Array, V_bar: Array, work: Array) -> None:
    """Gathers all the gradients in those of one step."""
    n = states(size)
    for g in range(reached, 1, -1):
        _sandwich_rev(size, Phi[1], V[g - 1], V_bar[g], work, Phi_bar[1], V_bar[g - 1])
        for i in range(n):
            for j in range(n):
                left, right = 0.0, 0.0
                for q in range(n):
                    left += Phi_bar[g, i, q] * Phi[g - 1, j, q]
                    right += Phi[1, q, i] * Phi_bar[g, q, j]
                Phi_bar[1, i, j] += left
                Phi_bar[g - 1, i, j] += right
                V_bar[1, i, j] += V_bar[g, i, j]


@sized
def _run(
    size: Size, s: Segments, m: Matrices, slices: Array, value: Array, bars: Matrices, reverse: bool, x: Array,
    P: Array, cells: Array, powers: Array, shifts: Array,
) -> None:  # fmt: skip
    """`slices` is (n_copy, n_series, 8), and `value` (n_copy, n_series).

    Unless it is empty, `shifts` (n_copy, n_series, n_obs, 1 + n_obs) gets half the gradient and the lower triangle of
    half the Hessian in the intercepts, from a further column of x for each.

    The rest is room. x (rows + 3, W, n) and P (rows + 3, n, n) hold the states after each row of a segment, and at the
    end their gradients. `cells` (rows, n_obs, n + 1 + W) holds m, f and v; `powers` (4, gap + 1, n, n) two pairs.
    """
    n, n_obs, n_u, n_segment = states(size), s.seen.shape[1], m.D.shape[2], s.table.shape[0]
    work, pull, gain = (
        scratch(size, (n, n), np.float64),
        scratch(size, (n, 2), np.float64),
        scratch(size, (n, 1), np.float64),
    )
    Phi, V, Phi_bar, V_bar = powers[0], powers[1], powers[2], powers[3]
    n_shift = shifts.shape[2] if shifts.shape[0] else 0
    undo = False
    for col in range(n_obs):
        undo |= s.state[col] < 0
    x_bar, P_bar, x_back, P_back = x[-1], P[-1], x[-2], P[-2]
    for copy in range(slices.shape[0]):
        reached = 0
        for segment in range(n_segment):
            series, first, stop = s.table[segment, 0], s.table[segment, 1], s.table[segment, 2]
            W, start, count, k = s.table[segment, 3], s.table[segment, 4], s.table[segment, 5], slices[copy, series]
            B, C, D, R, total = m.B[k[1]], m.C[k[3]], m.D[k[4]], m.R[k[5]], 0.0
            if reached == 0:
                reached = 1
                for i in range(n):
                    for j in range(n):
                        Phi[1, i, j], V[1, i, j] = m.A[k[0], i, j], m.Q[k[2], i, j]

            for i in range(n):  # [1] the start
                for j in range(n):
                    P[0, i, j] = m.P0[k[7], i, j] if start == FIRST else 0.0
                for w in range(W):
                    level = m.x0[k[6], i, 0] * s.data[first, n_obs, w] if start == FIRST else 0.0
                    if start == ANCHORED:
                        level = s.data[first, s.column[i], w]
                        for q in range(n_u):
                            level -= D[s.column[i], q] * s.data[first, n_obs + q, w]
                    x[0, w, i] = level
                for j in range(n_shift):
                    x[0, W + j, i] = -1.0 if start == ANCHORED and s.column[i] == j else 0.0
            head = first + (start == ANCHORED)
            for row in range(head, stop):
                t, gap = row - head + 1, s.gaps[row]
                if gap > reached:
                    _powers(size, Phi, V, reached, gap, work)
                    reached = gap
                for w in range(W + n_shift):  # [2] the step; Phi[0] is the identity
                    for i in range(n):
                        level = 0.0
                        for q in range(n):
                            level += Phi[gap, i, q] * x[t - 1, w, q]
                        for q in range(B.shape[1] if gap and w < W else 0):
                            level += B[i, q] * s.data[row, n_obs + q, w]
                        x[t, w, i] = level
                if t > 1 or start == FIRST:
                    _sandwich(size, Phi[gap], P[t - 1], V[gap], work, P[t])
                else:
                    for i in range(n):
                        for j in range(n):
                            P[t, i, j] = V[gap, i, j]
                for col in range(n_obs):  # [3] m = P c, f = c'm + r, x += m v / f, P -= m m' / f
                    if not s.seen[row, col]:
                        continue
                    cell, f, own, summed = cells[t, col], R[col, col], s.state[col], 0.0
                    for i in range(n):
                        gain[i, 0] = cell[i] = _picked(size, own, C, col, P[t], i)
                    f += _picked(size, own, C, col, cells[t], col)
                    inverse = 1.0 / f
                    cell[n], total = f, total + (count * np.log(f) if f > 0 else np.inf)
                    for w in range(W + n_shift):
                        v = s.data[row, col, w] if w < W else -1.0 if w - W == col else 0.0
                        for q in range(n_u if w < W else 0):
                            v -= D[col, q] * s.data[row, n_obs + q, w]
                        v -= _picked(size, own, C, col, x[t], w)
                        cell[n + 1 + w] = z = v * inverse
                        for i in range(n):
                            x[t, w, i] += gain[i, 0] * z
                        if w < W:
                            total, summed = total + v * z, summed + v * s.data[row, n_obs, w]
                        elif v != 0:
                            shifts[copy, series, w - W, 0] += summed * z
                            for j in range(w - W + 1):
                                shifts[copy, series, w - W, 1 + j] += count * v * cell[n + 1 + W + j]
                    for i in range(n):
                        z = gain[i, 0] * inverse
                        for j in range(n):
                            P[t, i, j] -= z * gain[j, 0]
            value[copy, series] += total

            if reverse and total < np.inf:
                B_bar, C_bar, D_bar, R_bar = bars.B[k[1]], bars.C[k[3]], bars.D[k[4]], bars.R[k[5]]
                for i in range(n):
                    for j in range(n):
                        P_bar[i, j] = 0.0
                    for w in range(W):
                        x_bar[w, i] = 0.0
                for row in range(stop - 1, head - 1, -1):
                    t, gap = row - head + 1, s.gaps[row]
                    for col in range(n_obs - 1, -1, -1):  # [3]; C's gradient needs the update undone
                        if not s.seen[row, col]:
                            continue
                        cell, inverse, own = cells[t, col], 1.0 / cells[t, col, n], s.state[col]
                        f_bar = count * inverse
                        for i in range(n):
                            gain[i, 0], level = cell[i], 0.0
                            for j in range(n):
                                level += P_bar[i, j] * cell[j]
                            pull[i, 0], pull[i, 1] = -2.0 * level * inverse, 0.0
                            f_bar += cell[i] * level * inverse * inverse
                        for w in range(W):
                            z, level = cell[n + 1 + w], 0.0
                            for i in range(n):
                                level += gain[i, 0] * x_bar[w, i]
                                pull[i, 0] += x_bar[w, i] * z
                            v_bar, f_bar = 2.0 * z + level * inverse, f_bar - z * (z + level * inverse)
                            for q in range(n_u):
                                D_bar[col, q] -= v_bar * s.data[row, n_obs + q, w]
                            if own >= 0:
                                x_bar[w, own] -= v_bar
                            for i in range(n if undo else 0):
                                x[t, w, i] -= gain[i, 0] * z
                            for i in range(n if own < 0 else 0):
                                pull[i, 1] -= x[t, w, i] * v_bar
                                x_bar[w, i] -= C[col, i] * v_bar
                        R_bar[col, col] += f_bar
                        for i in range(n if undo else 0):
                            for j in range(n):
                                P[t, i, j] += gain[i, 0] * gain[j, 0] * inverse
                        if own >= 0:
                            pull[own, 0] += f_bar
                            for i in range(n):
                                P_bar[i, own] += 0.5 * pull[i, 0]
                                P_bar[own, i] += 0.5 * pull[i, 0]
                            continue
                        for i in range(n):
                            pull[i, 0] += f_bar * C[col, i]
                        for i in range(n):
                            level = pull[i, 1] + f_bar * gain[i, 0]
                            for j in range(n):
                                level += P[t, i, j] * pull[j, 0]
                                P_bar[i, j] += 0.5 * (pull[i, 0] * C[col, j] + pull[j, 0] * C[col, i])
                            C_bar[col, i] += level
                    for w in range(W):  # [2]
                        for j in range(n):
                            x_back[w, j] = 0.0
                        for i in range(n):
                            z = x_bar[w, i]
                            for j in range(n):
                                Phi_bar[gap, i, j] += z * x[t - 1, w, j]
                                x_back[w, j] += z * Phi[gap, i, j]
                            for q in range(B.shape[1] if gap else 0):
                                B_bar[i, q] += z * s.data[row, n_obs + q, w]
                        for j in range(n):
                            x_bar[w, j] = x_back[w, j]
                    for i in range(n):
                        for j in range(n):
                            V_bar[gap, i, j] += P_bar[i, j]
                            P_back[i, j] = 0.0
                    if t > 1 or start == FIRST:
                        _sandwich_rev(size, Phi[gap], P[t - 1], P_bar, work, Phi_bar[gap], P_back)
                    for i in range(n):
                        for j in range(n):
                            P_bar[i, j] = P_back[i, j]
                for i in range(n if start == FIRST else 0):  # [1]
                    for j in range(n):
                        bars.P0[k[7], i, j] += P_bar[i, j]
                    for w in range(W):
                        bars.x0[k[6], i, 0] += x_bar[w, i] * s.data[first, n_obs, w]
                for i in range(n if start == ANCHORED else 0):
                    for w in range(W):
                        for q in range(n_u):
                            D_bar[s.column[i], q] -= x_bar[w, i] * s.data[first, n_obs + q, w]

            after = slices[copy, s.table[min(segment + 1, n_segment - 1), 0]]
            if segment == n_segment - 1 or after[0] != k[0] or after[2] != k[2]:
                if reverse:
                    _powers_rev(size, Phi, V, reached, Phi_bar, V_bar, work)
                    for i in range(n):
                        for j in range(n):
                            bars.A[k[0], i, j] += Phi_bar[1, i, j]
                            bars.Q[k[2], i, j] += V_bar[1, i, j]
                            for g in range(reached + 1):
                                Phi_bar[g, i, j] = V_bar[g, i, j] = 0.0
                reached = 0


class CrossProducts:
    """`cells` measures the work of one copy, in the filter's cells."""

    def __init__(self, segments: Segments, n: int) -> None:
        self.segments, self.n, table = segments, n, segments.table
        rows = table[:, 2] - table[:, 1] - (table[:, 4] == ANCHORED)
        self._longest, self._gap = int(rows.max(initial=1)), int(segments.gaps.max(initial=1))
        self.cells = int(rows @ (n + table[:, 3])) * segments.seen.shape[1]

    def _call(self, stacks: Sequence[Array], slices: Array, reverse: bool, shifts: Array) -> tuple[Array, Matrices]:
        n, n_obs, rows = self.n, self.segments.seen.shape[1], self._longest + 3
        matrices, W = Matrices(*map(plain, stacks)), self.segments.data.shape[2] + n_obs
        bars = Matrices(*(np.zeros(stack.shape) for stack in matrices)) if reverse else matrices
        value, powers = np.zeros(slices.shape[:2]), np.zeros((4, self._gap + 1, n, n))
        powers[0, 0], work = np.eye(n), Work(n, None, 10 * len(slices) * self.cells)
        room = np.empty((rows, W, n)), np.empty((rows, n, n)), np.empty((rows, n_obs, n + 1 + W)), powers
        _run(work, self.segments, matrices, slices, value, bars, reverse, *room, shifts)
        return value, bars

    def __call__(self, stacks: Sequence[Array], slices: Array, reverse: bool) -> tuple[Array, Matrices]:
        """-2LL less constants, by copy and series, and the stacks' gradients of the total if `reverse`."""
        return self._call(stacks, slices, reverse, np.zeros((0, 0, 0, 0)))

    def in_intercepts(self, stacks: Sequence[Array], slices: Array) -> Array:
        """`shifts`, as the kernel has them."""
        n_obs = self.segments.seen.shape[1]
        self._call(stacks, slices, False, shifts := np.zeros((*slices.shape[:2], n_obs, 1 + n_obs)))
        return shifts
