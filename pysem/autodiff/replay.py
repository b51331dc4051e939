"""Differentiate a straight list of steps without tracing it.

On small models autograd's bookkeeping costs more than the kernel. A list of steps is already a trace, so its reverse
pass can call each step's adjoint directly. The whole map from parameters to -2LL is then one rule (see
autodiff/primitive.py), provided that every step has an entry in algebra/adjoints.py or is such a rule itself.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pysem.autodiff.primitive import Primitive


class Adjoint(NamedTuple):
    """`vjp` takes (bar, an argument's position, the value, *the arguments). Only the first few arguments may vary."""

    value: Callable[..., np.ndarray]
    vjp: Callable[..., np.ndarray]
    n_varying: int = 1_000_000


class Instruction(NamedTuple):
    """slots[out] = function(*slots[args], *static). Slot 0 holds the parameters."""

    function: Any
    args: tuple[int, ...]
    static: tuple[Any, ...]
    varying: tuple[int, ...]  # the positions in `args` that depend on parameters
    out: int
    shape: tuple[int, ...]
    adjoint: Any = None  # an Adjoint, unless the function is a Primitive or has none


def replayable(steps: Sequence[Instruction]) -> bool:
    """Whether `forward` can run these steps."""
    return all(
        isinstance(step.function, Primitive) or (step.adjoint and step.varying[-1] < step.adjoint.n_varying)
        for step in steps
    )


def forward(steps: Sequence[Instruction], slots: list[Any], tape: dict[int, Any] | None) -> None:
    """Fill the slots and, for a reverse pass, the tape. Raises LinAlgError."""
    for function, arg_slots, static, _, out, _, adjoint in steps:
        args = [slots[slot] for slot in arg_slots]
        kept: Any
        if isinstance(function, Primitive):
            slots[out], kept = function.rule(function.context, args, tape is not None)
        else:
            slots[out], kept = adjoint.value(*args, *static), (*args, *static)
        if tape is not None:
            tape[out] = kept


def backward(steps: Sequence[Instruction], slots: list[Any], tape: dict[int, Any], bars: dict[int, Any]) -> Any:
    """The parameters' adjoint, from the adjoints of the outputs by slot, which are used up."""
    for function, arg_slots, _, varying, out, _, adjoint in reversed(steps):
        bar, kept = bars.pop(out), tape[out]
        adjoints = kept(bar) if isinstance(function, Primitive) else None
        for position in varying:
            part = adjoint.vjp(bar, position, slots[out], *kept) if adjoints is None else adjoints[position]
            bars[arg_slots[position]] = bars[arg_slots[position]] + part if arg_slots[position] in bars else part
    return bars[0]
