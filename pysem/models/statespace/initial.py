"""How each state starts: given, stationary or diffuse."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pysem.algebra import stacks
from pysem.algebra.eigen import if_stable
from pysem.algebra.linear import solve_lyapunov
from pysem.errors import SpecificationError, listing
from pysem.graph.nodes import Call, Cells, Node, call, eye, product, reach_of, total, zeros
from pysem.graph.roles import RoleNodes
from pysem.graph.transition import Transition, over_interval
from pysem.models.statespace.past_inputs import PastInputs

_FEW_ROOTS = 16


def _has_unit_root(A: np.ndarray, continuous: bool) -> np.ndarray:
    """(n_slice,). A repeated root is computed only roughly, so the test is that A less the exact root is singular."""
    values = np.linalg.eigvals(np.nan_to_num(A)).astype(complex)
    edge = 1j * values.imag if continuous else np.exp(1j * np.angle(values))
    scale = np.abs(A).max(axis=(1, 2))[:, None] if continuous else np.ones((len(A), 1))
    found = np.zeros(len(A), bool)
    near = np.abs(values - edge) <= 1e-2 * scale
    for k in np.flatnonzero(near.sum(axis=1) > _FEW_ROOTS):  # as with a long lag: one solve rules most of them out
        T = scipy.linalg.schur(A[k], "complex")[0]
        diagonal, ones = T.diagonal().copy(), np.ones(len(T))
        for root in np.flatnonzero(near[k]):
            np.fill_diagonal(T, diagonal - edge[k, root])
            if T.diagonal().all():
                near[k, root] = not np.abs(scipy.linalg.solve_triangular(T, ones)).max() < 1e5 / scale[k, 0]
    for k, root in np.argwhere(near):
        if not found[k]:
            smallest = np.linalg.svd(A[k] - edge[k, root] * np.eye(A.shape[1]), compute_uv=False)[-1]
            found[k] = smallest <= 1e-11 * scale[k, 0]
    return found


def unit_root_states(probes: Sequence[np.ndarray], continuous: bool) -> np.ndarray:
    """Flags the strongly connected blocks of A that have a unit root at every probe, and the states that they feed."""
    reach = reach_of(np.logical_or.reduce([(A != 0).any(axis=0) for A in probes]))
    flagged = np.zeros(len(reach), bool)
    for members in np.unique(reach & reach.T, axis=0):
        block = np.flatnonzero(members)
        if np.logical_and.reduce([_has_unit_root(A[:, block[:, None], block], continuous) for A in probes]).any():
            flagged |= reach[:, block[0]]
    return flagged


def choose_starts(roles: RoleNodes, names: Sequence[str], probes: Sequence[np.ndarray], continuous: bool) -> np.ndarray:
    """Each state's kind of start. `probes` are stacks of A at the series' first rows."""
    asked = roles.expectation._options.get("initial", "given" if roles.get("P0") else None)
    if asked is None:
        return np.where(unit_root_states(probes, continuous), "diffuse", "stationary")
    kinds = np.array([asked] * len(names) if isinstance(asked, str) else asked)
    if len(kinds) != len(names):
        raise SpecificationError(
            f"`initial` has {len(kinds)} entries, but model {roles.model!r} has {len(names)} states ({listing(names)})."
        )
    if len(steady := np.flatnonzero(kinds == "stationary")):
        blocked = unit_root_states([A[:, steady[:, None], steady] for A in probes], continuous)
        for A in probes:
            blocked |= (A[:, steady][:, :, kinds == "diffuse"] != 0).any(axis=(0, 2))
        if blocked.any():
            raise SpecificationError(
                f"{listing(names[i] for i in steady[blocked])} in model {roles.model!r} cannot start as stationary: "
                f"{roles.parts['A'].name!r} has a fixed unit root there, or feeds it from a diffuse state. Make it "
                "'diffuse' or 'given', or leave `initial` out."
            )
    return kinds


def _embedded(node: Node, rows: np.ndarray, cols: Sequence[int], shape: tuple[int, int]) -> Node:
    return node if node.shape == shape else Call(stacks.embed, (node,), shape, (tuple(rows), tuple(cols), shape))


def first_moments(
    unit: Transition,
    x0: Node | None,
    P0: Node | None,
    kinds: np.ndarray,
    lead: bool,
    continuous: bool,
    past: PastInputs,
    run_in: float = 0.0,
) -> tuple[Node, Node]:
    """The mean and the finite part of the covariance at the first row, before any impulse.

    With `lead`, the given states first move over the interval from their origin. Stationary states are stationary
    around the value of any given state that feeds them, as around an input. `past` adds what earlier inputs left.
    With `run_in` they instead left their means that long ago, which unstable dynamics can do too.
    """
    n, given, steady = len(kinds), np.flatnonzero(kinds == "given"), np.flatnonzero(kinds == "stationary")
    mean: Node | None = None
    cov: Node | None = None
    if len(given) and P0 is not None:
        mean, cov = x0.block(given) if x0 else None, P0.block(given, given)
        if lead:
            push = unit.c.block(given) if unit.c else None
            step = over_interval(Transition(unit.A.block(given, given), push, unit.Q.block(given, given)), continuous)
            mean, cov = total(product(step.A, mean), step.c), step.A @ cov @ step.A.T + step.Q
        mean = _embedded(mean, given, (0,), (n, 1)) if mean else None
        cov = _embedded(cov, given, tuple(given), (n, n))
    if len(steady):
        size = len(steady)
        own = Transition(unit.A.block(steady, steady), eye(size), unit.Q.block(steady, steady))
        if run_in:
            _, gain, spread = over_interval(own, continuous, Cells(np.array([[run_in]])))
        else:
            A = Call(if_stable, (own.A,), (size, size), (continuous,))
            spread = Call(solve_lyapunov, (A, own.Q), A.shape, (continuous,))
            gain = call("inv", -A if continuous else eye(size) - A)
        assert gain is not None  # from a steady input to the mean
        level = total(gain @ unit.c.block(steady) if unit.c else None, past.mean)
        level = _embedded(level, steady, (0,), (n, 1)) if level else None
        spread = spread + past.cov if past.cov else spread
        spread = past.scale @ spread @ past.scale.T if past.scale else spread
        if cov is not None:
            carry = eye(n) + _embedded(gain @ unit.A.block(steady, given), steady, tuple(given), (n, n))
            mean, cov = product(carry, mean), carry @ cov @ carry.T
        mean, cov = total(mean, level), total(cov, _embedded(spread, steady, tuple(steady), (n, n)))
    return mean or zeros(n, 1), cov or zeros(n, n)
