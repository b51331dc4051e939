"""A graph bound to a batch: a straight list of steps from the parameter vector to stacks, with constants folded."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from pysem.algebra.stacks import Stack, scatter, take_slices
from pysem.autodiff.dual import DIRECTIONS
from pysem.autodiff.primitive import STEP, Primitive, Tangents, Vjp, blank_hvps
from pysem.autodiff.replay import Instruction, backward, forward, replayable
from pysem.graph.batch import Axis, Batch
from pysem.graph.batched_jvp import BatchedJvp
from pysem.graph.nodes import Call, Cells, Column, Node, in_order
from pysem.kernels.gaussian import no_density

_ROOMY, _MOST = 500_000, 4_000_000  # cells in the stacks of a fan: as a rule, and at most


def _run(step: Instruction, slots: list[Any]) -> Stack:
    args = [slots[slot] for slot in step.args]
    try:
        return step.function(*args, *step.static)
    except np.linalg.LinAlgError:  # no value here, and no derivative
        return np.full(step.shape, np.nan) * sum(anp.sum(arg) for arg in args)


def _replay_rule(
    program: tuple[list[Instruction], list[Any]], arrays: Sequence[np.ndarray], reverse: bool
) -> tuple[Any, Vjp]:
    steps, constants = program
    slots, tape = [arrays[0], *constants], dict[int, Any]()
    try:
        forward(steps, slots, tape if reverse else None)
    except np.linalg.LinAlgError:
        return no_density(arrays)
    if not np.isfinite(slots[-1]):
        return no_density(arrays)
    return slots[-1], lambda bar: [backward(steps, slots, tape, {len(slots) - 1: bar})]


class Run(NamedTuple):
    """A program's outputs at one vector, and the way from their adjoints to the vector's."""

    stacks: list[np.ndarray]
    vjp: Callable[[Sequence[np.ndarray]], np.ndarray]


class Program:
    """Call it with a parameter vector, plain or traced, for a stack per output; `axes` gives each row's slice."""

    def __init__(self, outputs: Sequence[Node], batch: Batch) -> None:
        self._slots: list[Any] = [None]  # slot 0 is the parameter vector; the others hold constants or None
        self._steps: list[Instruction] = []
        self._outputs: list[int] = []
        self._kept: dict[bytes, BatchedJvp] = {}
        self.axes: list[Axis] = []
        self.parameters = np.zeros(0, np.intp)  # the positions of those that it reads
        self.extend(outputs, batch)

    def extend(self, outputs: Sequence[Node], batch: Batch) -> None:
        """Add outputs, which may be on another batch."""
        sources = [self.parameters]
        slot: dict[Node, int] = {}
        keys: dict[Node, frozenset[Hashable]] = {}
        for node in in_order(outputs):
            if isinstance(node, Cells):
                leaf = batch.leaf(node)
                keys[node] = leaf.keys
                sources.append(leaf.sources)
                if len(leaf.cells):
                    slot[node] = self._add(scatter, [0], leaf[1:], leaf.base.shape)
                else:
                    slot[node] = self._hold(leaf.base)
            elif isinstance(node, Column):
                keys[node] = node.columns
                slot[node] = self._hold(batch.columns[node.name][batch.axis(node.columns).first].reshape(-1, 1, 1))
            elif isinstance(node, Call):
                keys[node] = frozenset().union(*(keys[arg] for arg in node.args))
                first = batch.axis(keys[node]).first
                args, shape = [slot[arg] for arg in node.args], (len(first), *node.shape)
                slices = [batch.axis(keys[arg]).index[first] for arg in node.args]
                if node.indexed:
                    slot[node] = self._add(node.function(slices, *node.static), args, (), shape)
                    continue
                for i, arg in enumerate(node.args):
                    if keys[arg] and keys[arg] != keys[node]:
                        args[i] = self._add(take_slices, [args[i]], (slices[i],), (len(first), *arg.shape))
                slot[node] = self._add(node.function, args, node.static, shape)
        self._outputs += [slot[node] for node in outputs]
        self.axes += [batch.axis(keys[node]) for node in outputs]
        self.parameters = np.unique(np.concatenate(sources))
        self._replayable = bool(self._steps) and replayable(self._steps)

    def _hold(self, value: Stack) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _step(
        self, function: Callable[..., Stack], args: list[int], static: Any, shape: tuple[int, ...]
    ) -> Instruction:
        varying = tuple(position for position, slot in enumerate(args) if self._slots[slot] is None)
        return Instruction(function, tuple(args), static, varying, len(self._slots), shape)

    def _add(self, function: Callable[..., Stack], args: list[int], static: Any, shape: tuple[int, ...]) -> int:
        step = self._step(function, args, static, shape)
        if step.varying:
            self._steps.append(step)
            return self._hold(None)
        with np.errstate(all="ignore"):
            return self._hold(_run(step, self._slots))

    def __call__(self, theta: Any) -> list[Stack]:
        return self._outputs_of(self._steps, self._slots, theta)

    def _outputs_of(self, steps: Sequence[Instruction], held: list[Any], theta: Any) -> list[Stack]:
        slots = held.copy()
        slots[0] = theta
        with np.errstate(all="ignore"):  # a point with no value gives NaN, which the likelihood reports
            for step in steps:
                slots[step.out] = _run(step, slots)
        return [slots[slot] for slot in self._outputs]

    def _reached(self, moving: np.ndarray) -> list[Instruction]:
        """The steps whose values depend on the places of the vector where `moving` is true."""
        reached: dict[int, Instruction] = {}
        for step in self._steps:
            if moving[step.static[-1]].any() if step.function is scatter else not reached.keys().isdisjoint(step.args):
                reached[step.out] = step
        return list(reached.values())

    def around(self, theta: np.ndarray, positions: np.ndarray) -> Callable[[np.ndarray], list[Stack]]:
        """The program for vectors that differ from `theta` only at `positions`. The other steps are run once, here."""
        steps, held = self._reached(np.bincount(positions, minlength=len(theta))), [theta, *self._slots[1:]]
        later = {step.out for step in steps}
        with np.errstate(all="ignore"):
            for step in (step for step in self._steps if step.out not in later):
                held[step.out] = _run(step, held)
        return partial(self._outputs_of, steps, held)

    def matrix(self, theta: Any) -> Any:
        """The only slice of the only output, as a 2-D array."""
        (stack,) = self(theta)
        return stack.reshape(stack.shape[1:])

    def by_row(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each output as (n_row, rows, cols)."""
        return [stack[axis.index] for stack, axis in zip(self(theta), self.axes, strict=True)]

    def into(self, loss: Primitive) -> Callable[[Any], Any]:
        """theta -> loss(*outputs), as one primitive where the steps can be replayed, and else traced step by step."""
        if not self._replayable:
            return lambda theta: loss(*self(theta))
        steps = [*self._steps, self._step(loss, self._outputs, (), ())]
        return Primitive(_replay_rule, (steps, [*self._slots[1:], None]), partial(self._hvp, loss))

    @property
    def size(self) -> int:
        """The cells that a run computes."""
        return sum(math.prod(step.shape) for step in self._steps)

    def _jvps(self, moves: np.ndarray) -> Iterator[tuple[slice, BatchedJvp]]:
        """For as many of the directions at a time as memory allows."""
        size = self.size
        roomy = max(_ROOMY // size // DIRECTIONS, 1) * DIRECTIONS
        count = roomy if DIRECTIONS * size < _MOST else max(_MOST // size, 1)
        kept = self._kept if len(moves) * size < _ROOMY else {}  # else only the last, which the next often equals
        for first in range(0, len(moves), count):
            span = slice(first, first + count)
            jvp = kept.get(key := moves[span].tobytes())
            if jvp is None:
                if kept is not self._kept:
                    kept.clear()
                jvp = kept[key] = BatchedJvp(self._steps, self._slots, self._outputs, moves[span])
            yield span, jvp

    def _hvp(self, loss: Primitive, _: Any, arrays: Sequence[np.ndarray], tangents: Any) -> list[np.ndarray]:
        theta, out = arrays[0], blank_hvps(arrays, tangents)[0]
        lengths = np.abs(tangents[0][:, self.parameters]).max(axis=1)
        moving = np.flatnonzero(lengths != 0)
        directions = tangents[0][moving] / lengths[moving, None]
        for span, jvp in self._jvps(np.ones(directions.shape, bool)):
            try:
                slots = jvp.run(theta, directions[span], tape := dict[int, Any]())
                hvp = jvp.vjp(slots, tape, loss.hessian_products(*jvp.outputs(slots)))
            except np.linalg.LinAlgError:
                return [out * np.nan]
            out[:, 0], out[:, 1 + moving[span]] = hvp[:, 0], hvp[:, 1:] * lengths[moving[span]]
        return [out]

    def tangents(self, theta: np.ndarray, positions: np.ndarray) -> Iterator[tuple[list[np.ndarray], Tangents]]:
        """The outputs, and their derivatives in some of the `positions` at a time. The first's are never None."""
        moves = np.asarray(positions)[:, None] == np.arange(len(theta))
        if not self._replayable:
            moved = self.complex_steps(theta, positions)
            while group := list(zip(*itertools.islice(moved, DIRECTIONS), strict=True)):
                yield [stacks[0].real for stacks in group], [np.imag(stacks) / STEP for stacks in group]
            return
        for span, jvp in self._jvps(moves):
            values, tangents = jvp.outputs(jvp.run(theta, moves[span]))
            if tangents[0] is None:
                tangents = [np.broadcast_to(0.0, (len(moves[span]), *values[0].shape)), *tangents[1:]]
            yield values, tangents

    def run(self, theta: np.ndarray) -> Run:
        if not self._steps:
            return Run(self(theta), lambda bars: np.zeros(len(theta)))
        if self._replayable:
            slots, tape = [theta, *self._slots[1:]], dict[int, Any]()
            with contextlib.suppress(np.linalg.LinAlgError):
                forward(self._steps, slots, tape)
                return Run([slots[slot] for slot in self._outputs], partial(self._vjp, slots, tape))
        vjp, values = make_vjp(lambda vector: autograd.builtins.list([*self(vector), vector]))(theta)
        return Run(values[:-1], lambda bars: vjp([*bars, np.zeros(len(theta))]))

    def _vjp(self, slots: list[Any], tape: dict[int, Any], bars: Sequence[np.ndarray]) -> np.ndarray:
        by_slot: dict[int, Any] = {}
        for slot, bar in zip(self._outputs, bars, strict=True):
            by_slot[slot] = by_slot[slot] + bar if slot in by_slot else bar
        return backward(self._steps, slots, tape, by_slot)

    def complex_steps(self, theta: np.ndarray, positions: Iterable[Any]) -> Iterator[list[np.ndarray]]:
        """For each of the `positions`, or set of them, the outputs plus i STEP times their derivative in it."""
        units = (np.bincount(np.atleast_1d(position), minlength=len(theta)).astype(float) for position in positions)
        if not replayable(self._steps):
            vjp, values = make_vjp(lambda vector: autograd.builtins.list(self(vector)))(theta)
            push = make_vjp(vjp)([np.zeros(value.shape) for value in values])[0]  # the reverse pass's reverse
            for unit in units:
                yield [value + 1j * STEP * tangent for value, tangent in zip(values, push(unit), strict=True)]
            return
        base = [theta + 0j, *self._slots[1:]]
        forward(self._steps, base, None)
        for unit in units:
            slots = [theta + 1j * STEP * unit, *base[1:]]
            forward(self._reached(unit), slots, None)
            yield [slots[slot] for slot in self._outputs]
