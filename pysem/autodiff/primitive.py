"""Turn a function with a hand-derived adjoint into an autograd primitive with two derivatives.

A *rule* is `rule(context, arrays, reverse) -> (value, vjp)`, where `vjp(value_bar)` gives one adjoint per
array and is called only if `reverse` was true. A rule must also run on complex arrays, without conjugating and with
every decision taken on real parts: the second derivative is then a complex step through the same source, exact to
rounding at any scale, with no step size to choose.

An optional `hvp(context, arrays, tangents)` is a quicker way to a scalar rule's second derivatives in many directions.
For each array it gives (*shape, 1 + n_direction): the gradient, then its derivative along each direction.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import grad, make_vjp
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import isbox

from pysem.autodiff.dual import DIRECTIONS

Vjp = Callable[[Any], Sequence[np.ndarray]]
Rule = Callable[[Any, Sequence[np.ndarray], bool], tuple[Any, Vjp]]
Tangents = Sequence[np.ndarray | None]  # for each array (n_direction, *shape), or None if no direction moves it
Hvp = Callable[[Any, Sequence[np.ndarray], Tangents], list[np.ndarray]]

STEP = 1e-40  # the imaginary step, relative to the largest entry of the direction


@dataclass(frozen=True, slots=True, eq=False)
class Primitive:
    """A rule with its context, as a function of the arrays that autograd can differentiate twice."""

    rule: Rule
    context: Any
    hvp: Hvp | None = None

    def __call__(self, *arrays: Any) -> Any:
        return _value(_Call(self.rule, self.context, any(map(isbox, arrays))), *arrays)

    def hessian_products(self, arrays: Sequence[np.ndarray], tangents: Tangents) -> list[np.ndarray]:
        """What `hvp` gives; without one, by a complex step in each direction."""
        if self.hvp is not None:
            return self.hvp(self.context, arrays, tangents)
        out = blank_hvps(arrays, tangents)
        for k in range(out[0].shape[-1] - 1):
            moved, step = _complex_step(
                arrays, {i: tangent[k] for i, tangent in enumerate(tangents) if tangent is not None}
            )
            for hvp, bar in zip(out, self.rule(self.context, moved, True)[1](1.0), strict=True):
                hvp[..., 0], hvp[..., 1 + k] = bar.real, bar.imag / step
        return out


def _count(tangents: Tangents) -> int:
    return max((len(tangent) for tangent in tangents if tangent is not None), default=0)


def blank_hvps(arrays: Sequence[np.ndarray], tangents: Tangents) -> list[np.ndarray]:
    return [np.zeros((*array.shape, 1 + _count(tangents))) for array in arrays]


def in_batches(tangents: Tangents) -> Iterator[tuple[int, Tangents]]:
    """As many directions at a time as a dual number holds, and how many that is."""
    for first in range(0, count := _count(tangents), DIRECTIONS):
        yield min(DIRECTIONS, count - first), [t if t is None else t[first : first + DIRECTIONS] for t in tangents]


def side_by_side(groups: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """The Hessian products along several groups of directions as one."""
    if len(groups) == 1:
        return list(groups[0])
    by_array = zip(*groups, strict=True)
    return [np.concatenate([first, *(hvp[..., 1:] for hvp in others)], axis=-1) for first, *others in by_array]


@dataclass(slots=True)
class _Call:
    """One application of a rule. It carries the pullback from the pass that gave the value to the reverse pass."""

    rule: Rule
    context: Any
    traced: bool
    vjp: Any = None


def _complex_step(arrays: Sequence[np.ndarray], directions: dict[int, np.ndarray]) -> tuple[list[np.ndarray], float]:
    """The arrays after an imaginary step along `directions` (by position), and that step's length."""
    largest = max(float(np.abs(direction).max(initial=0.0)) for direction in directions.values())
    step = STEP / largest if 0 < largest < np.inf else STEP
    moved = [a + 1j * step * directions[i] if i in directions else a for i, a in enumerate(arrays)]
    return moved, step


@primitive
def _value(call: _Call, *arrays: np.ndarray) -> Any:
    value, call.vjp = call.rule(call.context, arrays, call.traced)
    return value


@primitive
def _adjoints(call: _Call, wanted: list[int], value_bar: Any, *arrays: np.ndarray) -> np.ndarray:
    bars = call.vjp(value_bar)
    return np.concatenate([bars[i].ravel() for i in wanted])


@primitive
def _piece(packed: np.ndarray, start: int, stop: int, shape: tuple[int, ...]) -> np.ndarray:
    return packed[start:stop].reshape(shape)


def _piece_vjp(ans: Any, packed: Any, start: int, stop: int, shape: tuple[int, ...]) -> Callable[[Any], Any]:
    def vjp(bar: np.ndarray) -> np.ndarray:
        out = np.zeros(packed.shape)
        out[start:stop] = bar.ravel()
        return out

    return vjp


def _unpack(packed: Any, arrays: Sequence[Any], wanted: list[int], cut: Callable[..., Any]) -> list[Any]:
    pieces, start = [], 0
    for i in wanted:
        pieces.append(cut(packed, start, start + arrays[i].size, arrays[i].shape))
        start += arrays[i].size
    return pieces


def _value_vjp(argnums: Sequence[int], ans: Any, args: Sequence[Any], kwargs: Any) -> Callable[[Any], Any]:
    call, *arrays = args
    wanted = [argnum - 1 for argnum in argnums]

    def vjp(value_bar: Any) -> list[Any]:
        if isbox(value_bar) or any(map(isbox, arrays)):  # an outer derivative is watching
            return _unpack(_adjoints(call, wanted, value_bar, *arrays), arrays, wanted, _piece)
        bars = call.vjp(value_bar)
        return [bars[i] for i in wanted]

    return vjp


def _adjoints_vjp(argnums: Sequence[int], ans: Any, args: Sequence[Any], kwargs: Any) -> Callable[[Any], Any]:
    call, wanted, value_bar, *arrays = args

    def vjp(packed: np.ndarray) -> list[Any]:
        # With w = packed, <w, J' value_bar> has gradient J w in value_bar and, as Hessians are symmetric, the
        # derivative of J' value_bar along w in the arrays. One complex pass gives both.
        if isbox(packed) or isbox(value_bar) or any(map(isbox, arrays)):
            raise NotImplementedError("pysem's kernels have first and second derivatives only.")
        moved, step = _complex_step(arrays, dict(zip(wanted, _unpack(packed, arrays, wanted, _piece.fun), strict=True)))
        reverse = max(argnums) > 2
        value, vjp = call.rule(call.context, moved, reverse)
        bars = vjp(value_bar) if reverse else ()
        return [np.imag(value if argnum == 2 else bars[argnum - 3]) / step for argnum in argnums]

    return vjp


defvjp(_piece, _piece_vjp)
defvjp_argnums(_value, _value_vjp)
defvjp_argnums(_adjoints, _adjoints_vjp)


def value_and_gradient(function: Callable[[Any], Any], x: np.ndarray) -> tuple[float, np.ndarray]:
    """Of a scalar function of one array. A Primitive needs no trace."""
    if isinstance(function, Primitive):
        value, vjp = function.rule(function.context, [x], True)
        return value, vjp(1.0)[0]
    vjp, value = make_vjp(_tied(function))(x)
    return value, vjp(1.0) if np.isfinite(value) else x * np.nan


def _tied(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """autograd warns of a constant."""
    return lambda x: function(x) + 0.0 * (x[:0] * x[:0]).sum()


def times_hessian(function: Callable[[Any], Any], x: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """directions (n_direction, len(x)) times the Hessian of a scalar function of one vector."""
    if isinstance(function, Primitive) and function.hvp is not None:
        return function.hessian_products([x], [directions])[0][:, 1:].T
    vjp = make_vjp(grad(_tied(function)))(x)[0]
    return np.array([vjp(direction) for direction in directions])


def value_and_jacobian(function: Callable[[Any], Any], theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A function's cells in a row (m,), and their derivatives (m, n_param), by autograd."""
    with np.errstate(all="ignore"):
        vjp, value = make_vjp(lambda x: anp.ravel(function(x)) + 0.0 * anp.sum(x))(theta)
        return value, np.array([vjp(unit) for unit in np.eye(len(value))]).reshape(len(value), len(theta))
