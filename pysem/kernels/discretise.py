"""The exact transition over an interval, in continuous or in discrete time, and its adjoint.

A *step* is three (n, n) matrices: E = Phi - I, where Phi carries the state across the interval; Gamma, which carries
a constant input; and the covariance W of the noise gathered on the way. Steps compose,

    E = Ea + Eb + Ea Eb        Gamma = Gamma_a + Phi_a Gamma_b        W = Wa + Phi_a Wb Phi_a'

so a long interval is a short step repeated, at the cost of a logarithm. Nothing is inverted and exp(-A t) is never
formed, so singular and stiff drift and very long gaps are ordinary cases. Keeping E instead of Phi saves the digits
of slow modes when fast ones force a tiny step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.kernels.jit import alike, kernel, plain
from pysem.kernels.primitive import Primitive, Pullback

Array = np.ndarray

_TERMS = 14  # of the Taylor series; with |A h| <= 1/4 the remainder is below 1e-16
_REACH = 0.25
_MAX_DOUBLINGS = 62


class Intervals(NamedTuple):
    """A model's distinct transitions, as slices of three stacks. Those with the same A and Q should be adjacent."""

    A_slice: Array  # (n_interval,)
    Q_slice: Array  # (n_interval,)
    length_slice: Array  # (n_interval,)
    continuous: bool


@kernel
def _compose(steps: Array, a: int, b: int, out: int, work: Array) -> None:
    """steps[out] = step b followed by step a. work[0] gets Phi_a Wb."""
    n = steps.shape[2]
    for i in range(n):
        for j in range(n):
            E, Gamma, PW = steps[b, 0, i, j], steps[b, 1, i, j], steps[b, 2, i, j]
            for q in range(n):
                e = steps[a, 0, i, q]
                E += e * steps[b, 0, q, j]
                Gamma += e * steps[b, 1, q, j]
                PW += e * steps[b, 2, q, j]
            steps[out, 0, i, j] = steps[a, 0, i, j] + E
            steps[out, 1, i, j] = steps[a, 1, i, j] + Gamma
            work[0, i, j] = PW
        for j in range(i + 1):
            W = steps[a, 2, i, j] + work[0, i, j]
            for q in range(n):
                W += work[0, i, q] * steps[a, 0, j, q]
            steps[out, 2, i, j] = W
            steps[out, 2, j, i] = W


@kernel
def _compose_rev(steps: Array, bars: Array, a: int, b: int, out: int, work: Array) -> None:
    """Add the adjoint of `_compose` to bars[a] and bars[b]. W's adjoint is symmetric."""
    n = steps.shape[2]
    for i in range(n):
        for j in range(n):
            T = bars[out, 2, i, j]  # W_bar Phi_a
            for q in range(n):
                T += bars[out, 2, i, q] * steps[a, 0, q, j]
            work[0, i, j] = T
    for i in range(n):
        for j in range(n):
            Ea, Eb, Gamma, W = bars[out, 0, i, j], bars[out, 0, i, j], bars[out, 1, i, j], work[0, i, j]
            for q in range(n):
                Ea += bars[out, 0, i, q] * steps[b, 0, j, q] + bars[out, 1, i, q] * steps[b, 1, j, q]
                Ea += 2.0 * work[0, i, q] * steps[b, 2, q, j]
                e = steps[a, 0, q, i]
                Eb += e * bars[out, 0, q, j]
                Gamma += e * bars[out, 1, q, j]
                W += e * work[0, q, j]
            bars[a, 0, i, j] += Ea
            bars[a, 1, i, j] += bars[out, 1, i, j]
            bars[a, 2, i, j] += bars[out, 2, i, j]
            bars[b, 0, i, j] += Eb
            bars[b, 1, i, j] += Gamma
            bars[b, 2, i, j] += W


@kernel
def repeat_fwd_rev(base: Array, count: Array, out: Array, out_bar: Array, base_bar: Array) -> None:
    """out[k] = base[k] repeated count[k] times, all (n_interval, 3, n, n); `out` and `base_bar` are zero on entry.

    If `out_bar` is not empty, base_bar gets the adjoint. The forward steps are redone for it, as they are cheap and
    their tape is not small.
    """
    n = base.shape[2]
    steps = np.empty((2 * _MAX_DOUBLINGS + 2, 3, n, n), base.dtype)
    bars = np.empty((2 * _MAX_DOUBLINGS + 2, 3, n, n), base.dtype)
    partner = np.empty(2 * _MAX_DOUBLINGS + 2, np.int64)
    work = np.empty((1, n, n), base.dtype)
    for k in range(base.shape[0]):
        if count[k] == 0:
            continue
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    steps[0, part, i, j] = base[k, part, i, j]
        bit, top = 0, 0
        while count[k] >> (bit + 1):
            bit += 1
        for position in range(bit - 1, -1, -1):  # [1] for each binary digit: double, and add the base if it is set
            for extra in range(1 + ((count[k] >> position) & 1)):
                partner[top] = 0 if extra else top
                _compose(steps, top, partner[top], top + 1, work)
                top += 1
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    out[k, part, i, j] = steps[top, part, i, j]
        if out_bar.shape[0] == 0:
            continue
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    for level in range(top):
                        bars[level, part, i, j] = 0.0
                    bar = out_bar[k, part, i, j]
                    bars[top, part, i, j] = 0.5 * (bar + out_bar[k, part, j, i]) if part == 2 else bar
        for level in range(top - 1, -1, -1):  # [1]
            _compose_rev(steps, bars, level, partner[level], level + 1, work)
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    base_bar[k, part, i, j] = bars[0, part, i, j]


@kernel
def short_step_fwd_rev(
    A: Array, Q: Array, A_slice: Array, Q_slice: Array, norm: Array, h: Array,
    out: Array, out_bar: Array, A_bar: Array, Q_bar: Array,
) -> None:  # fmt: skip
    """The step over each short interval h into `out` or, if `out_bar` is not empty, its adjoint.

    With a = A / norm, r = norm h and L(X) = a X + X a', the series are
        E = sum r^(k+1) a^(k+1) / (k+1)!     Gamma = h sum r^k a^k / (k+1)!     W = h sum r^k L^k(Q) / (k+1)!
    Their matrices are shared by a run of intervals with the same A and Q.
    """
    n, reverse = A.shape[1], out_bar.shape[0] > 0
    zero = A.dtype.type(0)
    terms = np.empty((_TERMS + 1, 2, n, n), A.dtype)  # a^k and L^k(Q)
    bars = np.empty((_TERMS + 1, 2, n, n), A.dtype)
    weights, first = np.empty(_TERMS), 0
    while first < h.shape[0]:
        iA, iQ, stop = A_slice[first], Q_slice[first], first + 1
        while stop < h.shape[0] and A_slice[stop] == iA and Q_slice[stop] == iQ:
            stop += 1
        shrink = 1.0 / norm[iA]
        for k in range(_TERMS + 1):  # [1] the matrices
            for i in range(n):
                for j in range(n):
                    power, lyap = zero + (1.0 if i == j else 0.0), 0.5 * (Q[iQ, i, j] + Q[iQ, j, i])
                    if k > 0:
                        power, lyap = zero, zero
                        for q in range(n):
                            power += A[iA, i, q] * terms[k - 1, 0, q, j]
                            lyap += A[iA, i, q] * terms[k - 1, 1, q, j] + terms[k - 1, 1, i, q] * A[iA, j, q]
                        power, lyap = power * shrink, lyap * shrink
                    terms[k, 0, i, j], terms[k, 1, i, j] = power, lyap
                    bars[k, 0, i, j], bars[k, 1, i, j] = zero, zero
        for t in range(first, stop):  # [2] the sums
            r, weights[0] = norm[iA] * h[t], 1.0
            for k in range(1, _TERMS):
                weights[k] = weights[k - 1] * (r / (k + 1))
            for i in range(n):
                for j in range(n):
                    if reverse:
                        E, Gamma, W = r * out_bar[t, 0, i, j], h[t] * out_bar[t, 1, i, j], h[t] * out_bar[t, 2, i, j]
                        for k in range(_TERMS):
                            bars[k + 1, 0, i, j] += weights[k] * E
                            bars[k, 0, i, j] += weights[k] * Gamma
                            bars[k, 1, i, j] += weights[k] * W
                    else:
                        E, Gamma, W = zero, zero, zero
                        for k in range(_TERMS):
                            E += weights[k] * terms[k + 1, 0, i, j]
                            Gamma += weights[k] * terms[k, 0, i, j]
                            W += weights[k] * terms[k, 1, i, j]
                        out[t, 0, i, j], out[t, 1, i, j], out[t, 2, i, j] = r * E, h[t] * Gamma, h[t] * W
        if reverse:  # [1]
            for k in range(_TERMS, 0, -1):
                for i in range(n):
                    for j in range(n):
                        a_bar, power, lyap = zero, zero, zero
                        for q in range(n):
                            a_bar += bars[k, 0, i, q] * terms[k - 1, 0, j, q]
                            a_bar += 2.0 * bars[k, 1, i, q] * terms[k - 1, 1, q, j]
                            power += A[iA, q, i] * bars[k, 0, q, j]
                            lyap += A[iA, q, i] * bars[k, 1, q, j] + bars[k, 1, i, q] * A[iA, q, j]
                        A_bar[iA, i, j] += a_bar * shrink
                        bars[k - 1, 0, i, j] += power * shrink
                        bars[k - 1, 1, i, j] += lyap * shrink
            for i in range(n):
                for j in range(n):
                    Q_bar[iQ, i, j] += bars[0, 1, i, j]
        first = stop


@kernel
def _halve(A: Array, A_slice: Array, length: Array, norm: Array, h: Array, count: Array) -> None:
    """Each slice's norm, and for each interval the short step h, and the power of two `count` with h count = length."""
    longest = 0.0
    for t in range(length.shape[0]):
        longest = max(longest, length[t])
    for s in range(A.shape[0]):
        norm[s] = 0.5 * _REACH / longest if longest > 0 else 1.0  # it also scales A, so it must not be tiny
        for i in range(A.shape[1]):
            row, column = 0.0, 0.0
            for j in range(A.shape[1]):
                row, column = row + abs(A[s, i, j]), column + abs(A[s, j, i])
            norm[s] = max(norm[s], row, column)
    for t in range(length.shape[0]):
        h[t], count[t] = length[t], 1
        while norm[A_slice[t]] * h[t] > _REACH and count[t] < 1 << _MAX_DOUBLINGS:
            h[t], count[t] = 0.5 * h[t], 2 * count[t]
        if norm[A_slice[t]] * h[t] > _REACH:
            h[t] = np.nan


def _transition_rule(intervals: Intervals, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Pullback]:
    A, Q = alike(*arrays[:2])
    A_slice, Q_slice, length_slice, continuous = intervals
    n, length = A.shape[1], arrays[2][length_slice, 0, 0]
    base, out = np.zeros((len(length), 3, n, n), A.dtype), np.zeros((len(length), 3, n, n), A.dtype)
    nothing = base[:0]
    if continuous:
        norm, h, count = np.zeros(len(A)), np.empty(len(length)), np.empty(len(length), np.int64)
        _halve(plain(A.real), A_slice, length, norm, h, count)
        short_step_fwd_rev(A, Q, A_slice, Q_slice, norm, h, base, nothing, A[:0], Q[:0])
    else:
        count = length.astype(np.int64)
        base[:, 0], base[:, 1], base[:, 2] = A[A_slice] - np.eye(n), np.eye(n), 0.5 * (Q + Q.mT)[Q_slice]
    repeat_fwd_rev(base, count, out, nothing, nothing)
    out[:, 0] += np.eye(n)

    def pullback(out_bar: Array) -> list[Array]:
        base_bar, A_bar, Q_bar = (np.zeros(x.shape, A.dtype) for x in (base, A, Q))
        repeat_fwd_rev(base, count, np.empty_like(base), plain(out_bar, A.dtype).reshape(base.shape), base_bar)
        if continuous:
            short_step_fwd_rev(A, Q, A_slice, Q_slice, norm, h, nothing, base_bar, A_bar, Q_bar)
        else:
            np.add.at(A_bar, A_slice, base_bar[:, 0])
            np.add.at(Q_bar, Q_slice, base_bar[:, 2])
        return [A_bar, Q_bar]

    return out.reshape(-1, 3 * n, n), pullback


def transition(intervals: Intervals) -> Primitive:
    """Phi, Gamma and W of each interval, one above the other (n_interval, 3 n, n), as a function of A, Q and the
    lengths (n_slice, 1, 1). A length is elapsed time or a whole number of steps, and has no derivative.
    """
    return Primitive(_transition_rule, intervals)
