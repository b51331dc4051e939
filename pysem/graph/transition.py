"""The step from one row to the next, as graph nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysem.autodiff.primitive import Primitive
from pysem.graph.batch import INTERVAL
from pysem.graph.nodes import Call, Column, Node, product
from pysem.kernels.discretise.transitions import Intervals, transition
from pysem.runtime.jit import plain


class Transition(NamedTuple):
    """x -> A x + c + N(0, Q)."""

    A: Node
    c: Node | None
    Q: Node


def _transition(slices: Sequence[np.ndarray], continuous: bool) -> Primitive:
    A_slice, Q_slice, length_slice = (plain(index, np.int64) for index in slices)
    return transition(Intervals(A_slice, Q_slice, length_slice, continuous))


def over_interval(unit: Transition, continuous: bool, length: Node | None = None) -> Transition:
    """The exact step over a `length`, by default each row's interval, from the drift and diffusion or from one step."""
    n, length = unit.A.shape[0], length or Column(INTERVAL)
    packed = Call(_transition, (unit.A, unit.Q, length), (3 * n, n), (continuous,), indexed=True)
    Phi, Gamma, W = (packed.block(range(part * n, (part + 1) * n)) for part in range(3))
    return Transition(Phi, product(Gamma, unit.c), W)
