"""One transition of the no-U-turn sampler (Hoffman and Gelman 2014), with Betancourt's (2017) multinomial choice.

A library's sampler runs a whole chain on one density. Here it changes between transitions, as the subjects move.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray
MAX_DEPTH = 8
_DIVERGENT = 1000.0  # an error in the energy


class Phase(NamedTuple):
    """A position and momentum under a unit metric; the log density and its gradient; what else the density gave."""

    position: Array
    momentum: Array
    value: float
    gradient: Array
    found: Any

    @property
    def energy(self) -> float:
        return 0.5 * float(self.momentum @ self.momentum) - self.value


class Trajectory(NamedTuple):
    """Its ends in the order in which it was built, a draw from it, the log of its weight, and its summed momentum."""

    near: Phase
    far: Phase
    chosen: Phase
    weight: float
    momentum: Array
    stopped: bool


class NutsStep:
    """Call it for the next point. Its counts then describe that trajectory, under ArviZ's names."""

    def __init__(
        self, density: Callable[[Array], tuple[float, Array, Any]], step_size: float, rng: np.random.Generator
    ) -> None:
        self._density, self._rng, self.step_size = density, rng, step_size
        self.n_steps, self.tree_depth, self.diverging, self.energy, self._chances = 0, 0, False, 0.0, 0.0

    @property
    def acceptance(self) -> float:
        return self._chances / self.n_steps

    def _leap(self, here: Phase, step: float) -> Trajectory:
        momentum = here.momentum + 0.5 * step * here.gradient
        value, gradient, found = self._density(position := here.position + step * momentum)
        there = Phase(position, momentum + 0.5 * step * gradient, value, gradient, found)
        error = there.energy - self.energy
        self.n_steps, self.diverging = self.n_steps + 1, not error < _DIVERGENT
        self._chances += 0.0 if self.diverging else math.exp(min(-error, 0.0))
        return Trajectory(there, there, there, -error, there.momentum, self.diverging)

    def _joined(self, old: Trajectory, new: Trajectory, outermost: bool) -> Trajectory:
        if new.stopped:
            return old._replace(stopped=True)
        weight, momentum = float(np.logaddexp(old.weight, new.weight)), old.momentum + new.momentum
        takes_new = -self._rng.standard_exponential() < new.weight - (old.weight if outermost else weight)
        spans = [(old.near, new.far, momentum), (old.near, new.near, old.momentum + new.near.momentum)]
        spans.append((old.far, new.far, new.momentum + old.far.momentum))
        turned = any(min(first.momentum @ total, last.momentum @ total) <= 0 for first, last, total in spans)
        return Trajectory(old.near, new.far, new.chosen if takes_new else old.chosen, weight, momentum, turned)

    def _grown(self, start: Phase, step: float, depth: int) -> Trajectory:
        if not depth:
            return self._leap(start, step)
        half = self._grown(start, step, depth - 1)
        return half if half.stopped else self._joined(half, self._grown(half.far, step, depth - 1), False)

    def __call__(self, position: Array, value: float, gradient: Array, found: Any, depth: int = MAX_DEPTH) -> Phase:
        start = Phase(position, self._rng.standard_normal(len(position)), value, gradient, found)
        self.energy, step, whole = (
            start.energy,
            self.step_size,
            Trajectory(start, start, start, 0.0, start.momentum, False),
        )
        while not whole.stopped and self.tree_depth < min(depth, MAX_DEPTH):
            if self._rng.random() < 0.5:
                step, whole = -step, whole._replace(near=whole.far, far=whole.near)
            whole = self._joined(whole, self._grown(whole.far, step, self.tree_depth), True)
            self.tree_depth += 1
        return whole.chosen
