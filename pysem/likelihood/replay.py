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

    function: Callable[..., Any]
    args: tuple[int, ...]
    static: tuple[Any, ...]
    varying: tuple[int, ...]  # the positions in `args` that depend on parameters
    out: int
    shape: tuple[int, ...]


def replayable(steps: Sequence[Step]) -> bool:
    """Whether `replay` can run these steps."""
    return all(isinstance(step.function, Primitive) or step.function in _ANALYTIC for step in steps)


def replay(steps: Sequence[Step], slots: list[Any], reverse: bool) -> Pullback:
    """Fill the slots, and return the pullback from the last one to the parameters. Raises LinAlgError."""
    pulls: list[Any] = []
    for function, at, static, varying, out, _ in steps:
        args = [slots[slot] for slot in at]
        if isinstance(function, Primitive):
            slots[out], pull = function.rule(function.context, args, reverse)
            pulls.append(lambda bar, pull=pull, varying=varying: map(pull(bar).__getitem__, varying))
        else:
            slots[out] = function.fun(*args, *static)  # type: ignore[attr-defined]
            if reverse:
                pulls.append(primitive_vjps[function](varying, slots[out], (*args, *static), {}))

    def pullback(value_bar: Any) -> list[np.ndarray]:
        bars = {len(slots) - 1: value_bar}
        for step, pull in zip(reversed(steps), reversed(pulls), strict=True):
            for position, bar in zip(step.varying, pull(bars.pop(step.out)), strict=True):
                slot = step.args[position]
                bars[slot] = bars[slot] + bar if slot in bars else bar
        return [bars[0]]

    return pullback
