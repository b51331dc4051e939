"""The steps of steps.py over all of a model's intervals, as a primitive."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff import dual
from pysem.autodiff.primitive import STEP, Primitive, Vjp
from pysem.kernels.discretise.steps import MAX_DOUBLINGS, halve, repeat_fwd_rev, short_step_fwd_rev
from pysem.runtime.jit import Work, alike, plain

Array = np.ndarray


class Intervals(NamedTuple):
    """A model's distinct transitions, as slices of three stacks. Those with the same A and Q should be adjacent."""

    A_slice: Array  # (n_interval,)
    Q_slice: Array  # (n_interval,)
    length_slice: Array  # (n_interval,)
    continuous: bool


def _doubles(array: Array) -> Array:
    """With a last axis, of the components of dual numbers or of length one."""
    return dual.components(array) if array.dtype.kind == "V" else array[..., None]


def _steps(intervals: Intervals, A: Array, Q: Array, lengths: Array) -> tuple[Array, Callable[[Array], list[Array]]]:
    """For any kind of number. The pullback overwrites its argument."""
    A_slice, Q_slice, length_slice, continuous = intervals
    n, length = A.shape[1], lengths.take(length_slice)
    (out,) = dual.empty([(len(length), 3 * n * n)], A.dtype)
    steps, work = out.reshape(-1, 3, n, n), Work(n, A.dtype, 8 * len(length))
    if continuous:
        norm, h, count = np.empty(len(A)), np.empty(len(length)), np.empty(len(length), np.int64)
        halve(plain(dual.values(A).real), A_slice, length, norm, h, count)
        short_step_fwd_rev(work, A, Q, A_slice, Q_slice, norm, h, out, out[:0], A[:0], Q[:0])
    else:
        count, doubles, noise = length.astype(np.int64), _doubles(steps), _doubles(Q)
        doubles[:, 0], doubles[:, 1] = _doubles(A)[A_slice], 0.0
        doubles[:, 2] = 0.5 * (noise + noise.swapaxes(1, 2))[Q_slice]
        doubles[:, :2, :, :, 0] += [-np.eye(n), np.eye(n)]
        doubles[count == 0] = 0.0
    if len(long := (count > 1).nonzero()[0]):
        base, repeating = steps.take(long, axis=0), Work(n, A.dtype, 8 * len(long))
        room = dual.empty([(2 * MAX_DOUBLINGS + 2, 3, n, n)] * 2, A.dtype)
        repeat_fwd_rev(repeating, base, count, long, steps, False, *room)
    dual.values(out)[:, : n * n : n + 1] += 1.0

    def vjp(bar: Array) -> list[Array]:
        (A_bar, Q_bar), bar = dual.zeros([A.shape, Q.shape], A.dtype), bar.reshape(steps.shape)
        if len(long):
            repeat_fwd_rev(repeating, base, count, long, bar, True, *room)
        if continuous:
            short_step_fwd_rev(work, A, Q, A_slice, Q_slice, norm, h, out[:0], bar.reshape(out.shape), A_bar, Q_bar)
        else:
            (doubles := _doubles(bar))[count == 0] = 0.0
            np.add.at(_doubles(A_bar), A_slice, doubles[:, 0])
            np.add.at(_doubles(Q_bar), Q_slice, 0.5 * (doubles[:, 2] + doubles[:, 2].swapaxes(1, 2)))
        return [A_bar, Q_bar]

    return out.reshape(-1, 3 * n, n), vjp


def _transition_rule(intervals: Intervals, arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    A, Q = alike(*arrays[:2])
    out, vjp = _steps(intervals, A, Q, arrays[2])
    return out, lambda bar: vjp(np.array(bar, A.dtype, order="C"))


def _batched_rule(context: tuple[Intervals, int], arrays: Sequence[Array], reverse: bool) -> tuple[Any, Vjp]:
    intervals, count = context
    groups = [slice(first, first + dual.DIRECTIONS) for first in range(0, count, dual.DIRECTIONS)]

    def packed(stacks: Sequence[Array], group: slice) -> list[Array]:
        wide = [x.reshape(count, -1, *x.shape[1:]) if x.dtype.kind == "c" else x[None] for x in stacks]
        slopes = [x[group].imag / STEP if x.dtype.kind == "c" else None for x in wide]
        return dual.from_tangents([x[0].real for x in wide], slopes)

    def unpacked(parts: Sequence[Array]) -> Array:
        out = np.empty((count, parts[0].size), complex)
        for group, part in zip(groups, parts, strict=True):
            doubles = dual.components(part).reshape(part.size, -1).T
            out.real[group], out.imag[group] = doubles[0], STEP * doubles[1 : 1 + len(out[group])]
        return out.reshape(-1, *parts[0].shape[1:])

    outs, vjps = zip(*(_steps(intervals, *packed(arrays[:2], group), arrays[2]) for group in groups), strict=True)  # type: ignore[call-arg]

    def vjp(bar: Array) -> list[Array]:
        bars = [vjp(packed([bar], group)[0]) for vjp, group in zip(vjps, groups, strict=True)]
        return [unpacked(parts) for parts in zip(*bars, strict=True)]

    return unpacked(outs), vjp


def batched_transition(intervals: Intervals, count: int) -> Primitive:
    """`transition` under `count` complex steps of size STEP from one point. A complex stack holds its slices over
    again for each.
    """
    return Primitive(_batched_rule, (intervals, count))


def transition(intervals: Intervals) -> Primitive:
    """Phi, Gamma and W of each interval, one above the other (n_interval, 3 n, n), as a function of A, Q and the
    lengths (n_slice, 1, 1). A length is elapsed time or a whole number of steps, and has no derivative.
    """
    return Primitive(_transition_rule, intervals)
