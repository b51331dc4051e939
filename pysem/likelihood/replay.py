"""Differentiate a straight list of steps without tracing it.

On small models autograd's bookkeeping costs more than the kernel. A list of steps is already a trace, so its reverse
pass can call each primitive's own VJP directly. The whole map from parameters to -2LL is then one rule (see
kernels/primitive.py), provided that every step is a primitive through which a complex step is valid.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.core import primitive_vjps

from pysem.algebra import eigen, elementwise, linear, stacks
from pysem.kernels.primitive import Primitive, Pullback

_ANALYTIC = {
    anp.add, anp.subtract, elementwise.multiply, anp.divide, anp.negative, anp.exp, anp.sin, anp.cos, anp.tanh,
    stacks.scatter, stacks.matmul, stacks.transpose, stacks.take_slices, stacks.select, stacks.embed,
    linear.inv, linear.solve_lyapunov, eigen.if_stable,
}  # fmt: skip


class Step(NamedTuple):
    """slots[out] = function(*slots[args], *static). Slot 0 holds the parameters."""

    function: Any
    args: tuple[int, ...]
    static: tuple[Any, ...]
    varying: tuple[int, ...]  # the positions in `args` that depend on parameters
    out: int
    shape: tuple[int, ...]


def replayable(steps: Sequence[Step]) -> bool:
    """Whether `replay` can run these steps."""
    return all(isinstance(step.function, Primitive) or step.function in _ANALYTIC for step in steps)


def _pull_matmul(bar: Any, position: int, ans: Any, a: Any, b: Any) -> Any:
    out = a.mT @ bar if position else bar @ b.mT
    return out if len(out) == len((a, b)[position]) else out.sum(axis=0, keepdims=True)


# The commonest steps' VJPs on plain arrays: (bar, the argument's position, the step's value, its arguments).
_DIRECT: dict[Any, Callable[..., Any]] = {
    stacks.scatter: lambda bar, _, ans, theta, base, cells, sources: stacks.sums(sources, bar.take(cells), len(theta)),
    stacks.matmul: _pull_matmul,
    stacks.transpose: lambda bar, _, ans, x: bar.mT,
    stacks.select: lambda bar, _, ans, x, rows, cols: stacks.embed.fun(bar, rows, cols, x.shape[1:]),
    linear.inv: lambda bar, _, ans, x: -(ans.mT @ bar @ ans.mT),
}


def replay(steps: Sequence[Step], slots: list[Any], reverse: bool) -> Pullback:
    """Fill the slots, and return the pullback from the last one to the parameters. Raises LinAlgError."""
    tape: list[Any] = []  # for each step, its arguments or its rule's pullback
    for function, at, static, _, out, _ in steps:
        args = [slots[slot] for slot in at]
        if isinstance(function, Primitive):
            slots[out], pull = function.rule(function.context, args, reverse)
            tape.append(pull)
        else:
            slots[out] = function.fun(*args, *static)
            tape.append((*args, *static))

    def pullback(value_bar: Any) -> list[np.ndarray]:
        bars = {len(slots) - 1: value_bar}
        for (function, at, _, varying, out, _), kept in zip(reversed(steps), reversed(tape), strict=True):
            bar = bars.pop(out)
            if function in _DIRECT:
                pulled: Any = [_DIRECT[function](bar, position, slots[out], *kept) for position in varying]
            elif isinstance(function, Primitive):
                pulled = map(kept(bar).__getitem__, varying)
            else:
                pulled = primitive_vjps[function](varying, slots[out], kept, {})(bar)
            for position, part in zip(varying, pulled, strict=True):
                bars[at[position]] = bars[at[position]] + part if at[position] in bars else part
        return [bars[0]]

    return pullback
