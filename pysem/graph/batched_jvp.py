"""A list of steps under a complex step in many directions at once, so that Python's overhead is paid once.

Each stack gets its slices over again for every direction that moves it, its *copies*, and once more unmoved if some
direction does not.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysem.algebra.adjoints import ADJOINTS
from pysem.algebra.stacks import scatter, take_slices
from pysem.autodiff.primitive import STEP, Primitive, Tangents
from pysem.autodiff.replay import Instruction, backward, forward
from pysem.kernels.discretise.transitions import Intervals, batched_transition


class BatchedJvp:
    """`moves` (n_direction, len(theta)) flags the places that each direction may move; a reverse pass needs all."""

    def __init__(
        self, steps: Sequence[Instruction], held: list[Any], outputs: Sequence[int], moves: np.ndarray
    ) -> None:
        self._held, self._outputs, self._count = list(held), outputs, len(moves)
        self._still, self._steps = list[Instruction](), list[Instruction]()  # on real numbers; widened
        self._shapes = {slot: value.shape for slot, value in enumerate(held) if value is not None}
        self._copies: dict[int, np.ndarray] = {}  # by slot; the unmoved copy is number n_direction
        reach: dict[int, np.ndarray] = {}
        for step in steps:
            self._shapes[step.out] = step.shape
            if step.function is scatter:
                moved: Any = np.logical_or.reduce(moves[:, step.static[-1]].T)
            else:
                moved = np.logical_or.reduce([reach[slot] for slot in step.args if slot in reach])
            if not moved.any():
                self._still.append(step)
                continue
            reach[step.out], self._copies[step.out] = moved, np.flatnonzero(np.append(moved, not moved.all()))
            self._steps.append(self._widened(step, self._copies[step.out], moves.shape[1]))
        partly = [slot for slot in outputs if slot in reach and not reach[slot].all()]
        self._spread = {slot: self._copy_of(slot, np.arange(self._count)) for slot in partly}

    def _widened(self, step: Instruction, copies: np.ndarray, size: int) -> Instruction:
        function, args, static, each = step.function, step.args, step.static, np.arange(len(copies))[:, None]
        if function is scatter:
            base, cells, sources = static
            static = np.tile(base, (len(copies), 1, 1)), each * base.size + cells, copies[:, None] * size + sources
            static = static[0], static[1].ravel(), static[2].ravel()
        elif function is take_slices:
            static = ((each * self._shapes[args[0]][0] + static[0]).ravel(),)
        elif isinstance(function, Primitive) and isinstance(function.context, Intervals):
            depths = [self._shapes[slot][0] if slot in self._copies else 0 for slot in args]
            args = tuple(self._laid_out(slot, copies, d) if d else slot for slot, d in zip(args, depths, strict=True))
            function = batched_transition(function.context, len(copies)) if len(copies) > 1 else function
        else:
            args = tuple(self._laid_out(slot, copies, step.shape[0]) for slot in args)
        return step._replace(function=function, args=args, static=static)

    def _copy_of(self, slot: int, copies: np.ndarray) -> np.ndarray:
        """Where a slot holds some copies."""
        held_copies = self._copies[slot]
        where = np.full(self._count + 1, len(held_copies) - 1)
        where[held_copies] = np.arange(len(held_copies))
        return where[copies]

    def _laid_out(self, slot: int, copies: np.ndarray, depth: int) -> int:
        """A slot that holds this one with `depth` slices for each of the copies, or that broadcasts to that."""
        n_slice, moving = self._shapes[slot][0], slot in self._copies
        if moving and n_slice == depth and np.array_equal(self._copies[slot], copies):
            return slot
        if not moving and (n_slice == 1 or len(copies) == 1):
            return slot
        where = self._copy_of(slot, copies) if moving else 0 * copies
        index = (where[:, None] * n_slice + np.arange(depth) % n_slice).ravel()
        self._held.append(None)
        step = Instruction(take_slices, (slot,), (index,), (0,), len(self._held) - 1, (), ADJOINTS[take_slices])
        (self._steps if moving else self._still).append(step)
        return step.out

    def run(self, theta: np.ndarray, directions: np.ndarray, tape: dict[int, Any] | None = None) -> list[Any]:
        """The slots. No entry of the directions may be far above 1. Raises LinAlgError."""
        slots = [theta, *self._held[1:]]
        forward(self._still, slots, None)
        slots[0] = np.concatenate([(theta + 1j * STEP * directions).ravel(), theta])
        forward(self._steps, slots, tape)
        return slots

    def outputs(self, slots: list[Any]) -> tuple[list[np.ndarray], Tangents]:
        """Their values, and their derivatives along each direction."""
        values, tangents = [], list[np.ndarray | None]()
        for slot in self._outputs:
            if slot not in self._copies:
                values.append(slots[slot])
                tangents.append(None)
                continue
            wide = slots[slot].reshape(-1, *self._shapes[slot])
            slopes = wide.imag / STEP
            values.append(wide[0].real)
            tangents.append(slopes[self._spread[slot]] if slot in self._spread else slopes)
        return values, tangents

    def vjp(self, slots: list[Any], tape: dict[int, Any], hvps: Sequence[np.ndarray]) -> np.ndarray:
        """(len(theta), 1 + n_direction) the gradient and its derivatives, from the outputs' in the same layout."""
        bars: dict[int, Any] = {}
        for slot, hvp in zip(self._outputs, hvps, strict=True):
            if slot in self._copies:
                bar = np.empty((self._count, *hvp.shape[:3]), complex)
                bar.real, bar.imag = hvp[..., 0], STEP * hvp[..., 1:].transpose(3, 0, 1, 2)
                bar = bar.reshape(-1, *hvp.shape[1:3])
                bars[slot] = bars[slot] + bar if slot in bars else bar
        total = backward(self._steps, slots, tape, bars).reshape(self._count + 1, -1)
        return np.column_stack([total[0].real, total[:-1].imag.T / STEP])
