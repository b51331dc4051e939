"""The exact transition over an interval, in continuous or in discrete time, and its adjoint.

A *step* is three (n, n) matrices: E = Phi - I, where Phi carries the state across the interval; Gamma, which carries
a constant input; and the covariance W of the noise gathered on the way. Steps compose,

    E = Ea + Eb + Ea Eb        Gamma = Gamma_a + Phi_a Gamma_b        W = Wa + Phi_a Wb Phi_a'

so a long interval is a short step repeated, at the cost of a logarithm. Nothing is inverted and exp(-A t) is never
formed, so singular and stiff drift and very long gaps are ordinary cases. Keeping E instead of Phi saves the digits
of slow modes when fast ones force a tiny step.
"""

import math
from functools import partial

import numpy as np

from pysem.runtime.jit import Size, kernel, scratch, sized, states

Array = np.ndarray

_REACH, _TERMS = 1.0, 24  # the largest |A h| of a Taylor step, and the terms that it needs
_RECIPROCALS = 1 / np.arange(2.0, _TERMS + 2)
# Below this |A h|, so many terms leave less than 1e-17 of the value and of its first two derivatives.
_ENOUGH = np.array(
    [0.5 * (1e-17 * math.factorial(k - 1)) ** (1 / (k - 2)) if k > 2 else 0.0 for k in range(_TERMS + 1)]
)
MAX_DOUBLINGS = 62


@partial(kernel, heap=False)
def _compose(size: Size, steps: Array, a: int, b: int, out: int, work: Array) -> None:
    """steps[out] = step b followed by step a. work[0] gets Phi_a Wb."""
    n = states(size)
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


@partial(kernel, heap=False)
def _compose_rev(size: Size, steps: Array, bars: Array, a: int, b: int, out: int, work: Array) -> None:
    """Add the adjoint of `_compose` to bars[a] and bars[b]. W's adjoint is symmetric."""
    n = states(size)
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


@sized
def repeat_fwd_rev(
    size: Size, base: Array, count: Array, which: Array, out: Array, reverse: bool, steps: Array, bars: Array
) -> None:
    """For t = which[k], out[t] (3, n, n) becomes base[k] repeated count[t] times.

    In `reverse`, out[t] is instead that step's adjoint, and becomes base[k]'s. The forward steps are redone for it, as
    they are cheap and their tape is not small. `steps` and `bars` (2 * MAX_DOUBLINGS + 2, 3, n, n) are room for them.
    """
    n = states(size)
    partner = scratch(size, (len(steps),), count.dtype)
    work = scratch(size, (1, n, n), base.dtype)
    for k in range(base.shape[0]):
        t = which[k]
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    steps[0, part, i, j] = base[k, part, i, j]
        bit, top = 0, 0
        while count[t] >> (bit + 1):
            bit += 1
        for position in range(bit - 1, -1, -1):  # [1] for each binary digit: double, and add the base if it is set
            for extra in range(1 + ((count[t] >> position) & 1)):
                partner[top] = 0 if extra else top
                _compose(size, steps, top, partner[top], top + 1, work)
                top += 1
        if not reverse:
            for part in range(3):
                for i in range(n):
                    for j in range(n):
                        out[t, part, i, j] = steps[top, part, i, j]
            continue
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    for level in range(top):
                        bars[level, part, i, j] = 0.0
                    bar = out[t, part, i, j]
                    bars[top, part, i, j] = 0.5 * (bar + out[t, part, j, i]) if part == 2 else bar
        for level in range(top - 1, -1, -1):  # [1]
            _compose_rev(size, steps, bars, level, partner[level], level + 1, work)
        for part in range(3):
            for i in range(n):
                for j in range(n):
                    out[t, part, i, j] = bars[0, part, i, j]


@sized
def short_step_fwd_rev(
    size: Size, A: Array, Q: Array, A_slice: Array, Q_slice: Array, norm: Array, h: Array,
    out: Array, out_bar: Array, A_bar: Array, Q_bar: Array,
) -> None:  # fmt: skip
    """The step over each short interval h into `out` (n_interval, 3 n n) or, if `out_bar` is not empty, its adjoint.

    With a = A / norm, r = norm h and L(X) = a X + X a', the series are

        E = r sum r^k a^(k+1) / (k+1)!     Gamma = h sum r^k a^k / (k+1)!     W = h sum r^k L^k(Q) / (k+1)!

    Their matrices are shared by a run of intervals with the same A and Q.
    """
    n, reverse = len(size), out_bar.shape[0] > 0
    G, W = n * n, 2 * n * n  # where Gamma and W begin
    terms, bars = scratch(size, (_TERMS, 3 * n * n), A.dtype), scratch(size, (_TERMS, 3 * n * n), A.dtype)
    sums, first = scratch(size, (3 * n * n,), A.dtype), 0
    while first < h.shape[0]:
        iA, iQ, stop, longest = A_slice[first], Q_slice[first], first + 1, h[first]
        while stop < h.shape[0] and A_slice[stop] == iA and Q_slice[stop] == iQ:
            stop, longest = stop + 1, max(longest, h[stop])
        shrink, n_terms = 1.0 / norm[iA], 1
        while n_terms < _TERMS and not (norm[iA] * longest < _ENOUGH[n_terms] and n_terms > 2 * n):
            n_terms += 1
        for k in range(n_terms):  # [1] the matrices
            for i in range(n):
                for j in range(n):
                    terms[k, G + i * n + j] = terms[k - 1, i * n + j] if k else (1.0 if i == j else 0.0)
                    power, lyap = A[iA, i, j], 0.5 * (Q[iQ, i, j] + Q[iQ, j, i])
                    if k:
                        power, lyap = 0.0, 0.0
                        for q in range(n):
                            power += A[iA, i, q] * terms[k - 1, q * n + j]
                            lyap += (
                                A[iA, i, q] * terms[k - 1, W + q * n + j] + terms[k - 1, W + i * n + q] * A[iA, j, q]
                            )
                        lyap *= shrink
                    terms[k, i * n + j], terms[k, W + i * n + j] = power * shrink, lyap
            for m in range(3 * n * n):
                bars[k, m] = 0.0
        for t in range(first, stop):  # [2] the sums
            r, weight = norm[iA] * h[t], 1.0
            for m in range(3 * n * n):
                sums[m] = out_bar[t, m] * (r if m < G else h[t]) if reverse else 0.0
            for k in range(n_terms):
                if reverse:
                    for m in range(3 * n * n):
                        bars[k, m] += weight * sums[m]
                else:
                    for m in range(3 * n * n):
                        sums[m] += weight * terms[k, m]
                if r < _ENOUGH[k + 1] and k >= 2 * n:  # a state that is integrated n times begins with such a term
                    break
                weight *= r * _RECIPROCALS[k]
            for m in range(0 if reverse else 3 * n * n):
                out[t, m] = sums[m] * (r if m < G else h[t])
        for k in range(n_terms - 1 if reverse else -1, -1, -1):  # [1]
            for i in range(n):
                for j in range(n):
                    if k == 0:
                        A_bar[iA, i, j] += bars[0, i * n + j] * shrink
                        Q_bar[iQ, i, j] += 0.5 * (bars[0, W + i * n + j] + bars[0, W + j * n + i])
                        continue
                    a_bar, power, lyap = 0.0, 0.0, 0.0
                    for q in range(n):
                        a_bar += bars[k, i * n + q] * terms[k - 1, j * n + q]
                        a_bar += (bars[k, W + i * n + q] + bars[k, W + q * n + i]) * terms[k - 1, W + q * n + j]
                        power += A[iA, q, i] * bars[k, q * n + j]
                        lyap += A[iA, q, i] * bars[k, W + q * n + j] + bars[k, W + i * n + q] * A[iA, q, j]
                    A_bar[iA, i, j] += a_bar * shrink
                    bars[k - 1, i * n + j] += power * shrink + bars[k, G + i * n + j]
                    bars[k - 1, W + i * n + j] += lyap * shrink
        first = stop


@partial(kernel, heap=False)
def halve(A: Array, A_slice: Array, length: Array, norm: Array, h: Array, count: Array) -> None:
    """Each slice's norm, and for each interval the short step h, and the power of two `count` with h count = length."""
    longest = 0.0
    for t in range(length.shape[0]):
        longest = max(longest, length[t])
    for s in range(A.shape[0]):
        norm[s] = 0.1 * _REACH / longest if longest > 0 else 1.0  # it also scales A, so it must not be tiny
        for i in range(A.shape[1]):
            row, column = 0.0, 0.0
            for j in range(A.shape[1]):
                row, column = row + abs(A[s, i, j]), column + abs(A[s, j, i])
            norm[s] = max(norm[s], row, column)
    for t in range(length.shape[0]):
        h[t], count[t] = length[t], 1
        while norm[A_slice[t]] * h[t] > _REACH and count[t] < 1 << MAX_DOUBLINGS:
            h[t], count[t] = 0.5 * h[t], 2 * count[t]
        if norm[A_slice[t]] * h[t] > _REACH:
            h[t] = np.nan
