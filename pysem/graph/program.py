"""A graph bound to a batch: a straight list of steps from the parameter vector to stacks, with constants folded."""

import cmath
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd import make_vjp

from pysem.algebra.adjoints import ADJOINTS
from pysem.algebra.stacks import Stack, scatter, take_slices
from pysem.autodiff.dual import DIRECTIONS
from pysem.autodiff.primitive import STEP, Primitive, Tangents, Vjp, blank_hvps
from pysem.autodiff.replay import Instruction, backward, forward, replayable
from pysem.graph.batch import Axis, Batch
from pysem.graph.batched_jvp import BatchedJvp
from pysem.graph.nodes import Call, Cells, Column, Node, in_order
from pysem.kernels.gaussian import no_density

_ROOMY, _MOST = 500_000, 4_000_000  # cells in the stacks of a batched JVP: as a rule, and at most


def _run(step: Instruction, slots: list[Any]) -> Stack:
    args = [slots[slot] for slot in step.args]
    try:
        return step.function(*args, *step.static)
    except np.linalg.LinAlgError:  # no value here, and no derivative
        return np.full(step.shape, np.nan) * sum(anp.sum(arg) for arg in args)


class Run(NamedTuple):
    """A program's outputs at one vector, and the way from their adjoints to the vector's."""

    stacks: list[np.ndarray]
    vjp: Callable[[Sequence[np.ndarray]], np.ndarray]


class Linearization(NamedTuple):
    """A program's outputs, and their derivatives along a `span` of the directions. The first's are never None."""

    span: slice
    stacks: list[np.ndarray]
    tangents: Tangents
    hvp: Any = None  # from the Hessian products of a function of the outputs to those of the vector


class Program:
    """Call it for a stack per output; `axes` gives each row's slice. Its derivatives are `vjp` and `jvp`."""

    def __init__(self, outputs: Sequence[Node] = (), batch: Batch | None = None) -> None:
        self._slots: list[Any] = [None]  # slot 0 is the parameter vector; the others hold constants or None
        self._steps: list[Instruction] = []
        self._outputs: list[int] = []
        self._kept: dict[bytes, BatchedJvp] = {}
        self.axes: list[Axis] = []
        self.parameters = np.zeros(0, np.intp)  # the positions of those that it reads
        self.replayable = False
        if batch is not None:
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
        self.replayable = bool(self._steps) and replayable(self._steps)

    def _hold(self, value: Stack) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _step(
        self, function: Callable[..., Stack], args: list[int], static: Any, shape: tuple[int, ...]
    ) -> Instruction:
        varying = tuple(position for position, slot in enumerate(args) if self._slots[slot] is None)
        return Instruction(function, tuple(args), static, varying, len(self._slots), shape, ADJOINTS.get(function))

    def _add(self, function: Callable[..., Stack], args: list[int], static: Any, shape: tuple[int, ...]) -> int:
        step = self._step(function, args, static, shape)
        if step.varying:
            self._steps.append(step)
            return self._hold(None)
        with np.errstate(all="ignore"):
            return self._hold(_run(step, self._slots))

    def __call__(self, theta: Any) -> list[Stack]:
        """For a plain or a traced vector."""
        slots = [theta, *self._slots[1:]]
        with np.errstate(all="ignore"):  # a point with no value gives NaN, which the likelihood reports
            for step in self._steps:
                slots[step.out] = _run(step, slots)
        return [slots[slot] for slot in self._outputs]

    def holding(self, theta: np.ndarray, moving: np.ndarray) -> "Program":
        """The program for vectors that differ from `theta` only at the positions `moving`, with the rest folded."""
        program, flags = Program(), np.bincount(moving, minlength=len(theta))
        program._slots, program._outputs, program.axes = [theta, *self._slots[1:]], self._outputs, self.axes
        for step in self._steps:
            waits = any(program._slots[slot] is None for slot in step.args)
            if waits or (step.function is scatter and flags[step.static[-1]].any()):
                program._steps.append(step)
            else:
                with np.errstate(all="ignore"):
                    program._slots[step.out] = _run(step, program._slots)
        return program

    def matrix(self, theta: Any) -> Any:
        """The only slice of the only output, as a 2-D array."""
        (stack,) = self(theta)
        return stack.reshape(stack.shape[1:])

    def by_row(self, theta: np.ndarray) -> list[np.ndarray]:
        """Each output as (n_row, rows, cols)."""
        return [stack[axis.index] for stack, axis in zip(self(theta), self.axes, strict=True)]

    @property
    def size(self) -> int:
        """The cells that a run computes."""
        return sum(math.prod(step.shape) for step in self._steps)

    def vjp(self, theta: np.ndarray) -> Run:
        """If it is `replayable`, also under a complex step."""
        if not self._steps:
            return Run(self(theta), lambda bars: np.zeros(len(theta)))
        if not self.replayable:
            vjp, values = make_vjp(lambda vector: autograd.builtins.list([*self(vector), vector]))(theta)
            return Run(values[:-1], lambda bars: vjp([*bars, np.zeros(len(theta))]))
        slots, tape = [theta, *self._slots[1:]], dict[int, Any]()
        try:
            forward(self._steps, slots, tape)
        except np.linalg.LinAlgError:
            return Run(self(theta.real), lambda bars: theta * np.nan)

        def reverse(bars: Sequence[np.ndarray]) -> np.ndarray:
            by_slot: dict[int, Any] = {}
            for slot, bar in zip(self._outputs, bars, strict=True):
                by_slot[slot] = by_slot[slot] + bar if slot in by_slot else bar
            return backward(self._steps, slots, tape, by_slot)

        return Run([slots[slot] for slot in self._outputs], reverse)

    def jvp(self, theta: np.ndarray, directions: np.ndarray, reverse: bool = False) -> Iterator[Linearization]:
        """Along as many of the `directions` (any, len(theta)) at a time as memory allows. None may be far above 1.

        With `reverse`, which needs it `replayable`, each part has an `hvp`. Raises LinAlgError.
        """
        if not self.replayable:
            yield from self._traced_jvp(theta, directions)
            return
        size, moves = self.size, np.ones(directions.shape, bool) if reverse else directions != 0
        roomy = max(_ROOMY // size // DIRECTIONS, 1) * DIRECTIONS
        count = roomy if DIRECTIONS * size < _MOST else max(_MOST // size, 1)
        kept = self._kept if len(moves) * size < _ROOMY else {}  # else only the last, which the next often equals
        for span in (slice(first, first + count) for first in range(0, len(moves), count)):
            if (jvp := kept.get(key := moves[span].tobytes())) is None:
                if kept is not self._kept:
                    kept.clear()
                jvp = kept[key] = BatchedJvp(self._steps, self._slots, self._outputs, moves[span])
            tape = dict[int, Any]()
            stacks, tangents = jvp.outputs(slots := jvp.run(theta, directions[span], tape if reverse else None))
            if tangents[0] is None:
                tangents = [np.broadcast_to(0.0, (len(moves[span]), *stacks[0].shape)), *tangents[1:]]
            yield Linearization(span, stacks, tangents, partial(jvp.vjp, slots, tape))

    def _traced_jvp(self, theta: np.ndarray, directions: np.ndarray) -> Iterator[Linearization]:
        """By the reverse pass's reverse."""
        vjp, values = make_vjp(lambda vector: autograd.builtins.list([*self(vector), vector]))(theta)
        jvp = make_vjp(vjp)([np.zeros(value.shape) for value in values])[0]
        for span in (slice(first, first + DIRECTIONS) for first in range(0, len(directions), DIRECTIONS)):
            by_output = zip(*(jvp(direction * 1.0)[:-1] for direction in directions[span]), strict=True)
            yield Linearization(span, values[:-1], list(map(np.array, by_output)))


def complex_steps(program: Program, theta: np.ndarray, directions: np.ndarray) -> Iterator[list[np.ndarray]]:
    """For each direction, the outputs plus i STEP times their derivative along it."""
    for span, stacks, tangents, _ in program.jvp(theta, directions):
        for k in range(len(directions[span])):
            yield [x + (0j if t is None else 1j * STEP * t[k]) for x, t in zip(stacks, tangents, strict=True)]


def _composed_rule(context: tuple[Program, Primitive], arrays: Sequence[np.ndarray], reverse: bool) -> tuple[Any, Vjp]:
    program, loss = context
    run = program.vjp(arrays[0])
    value, vjp = loss.rule(loss.context, run.stacks, reverse)
    return (value, lambda bar: [run.vjp(vjp(bar))]) if cmath.isfinite(value) else no_density(arrays)


def _composed_hvp(context: tuple[Program, Primitive], arrays: Sequence[np.ndarray], tangents: Any) -> list[np.ndarray]:
    (program, loss), out = context, blank_hvps(arrays, tangents)[0]
    lengths = np.abs(tangents[0][:, program.parameters]).max(axis=1)
    moving = np.flatnonzero(lengths != 0)
    try:
        for part in program.jvp(arrays[0], tangents[0][moving] / lengths[moving, None], reverse=True):
            hvp, done = part.hvp(loss.hessian_products(part.stacks, part.tangents)), moving[part.span]
            out[:, 0], out[:, 1 + done] = hvp[:, 0], hvp[:, 1:] * lengths[done]
    except np.linalg.LinAlgError:
        return [out * np.nan]
    return [out]


def composed(loss: Primitive, program: Program) -> Callable[[Any], Any]:
    """theta -> loss(*outputs), as one primitive where the steps can be replayed, and else traced step by step."""
    if program.replayable:
        return Primitive(_composed_rule, (program, loss), _composed_hvp)
    return lambda theta: loss(*program(theta))
