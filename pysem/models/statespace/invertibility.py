"""Moving averages in a discrete state space: whether they are invertible, and if not, their mirror image's weights.

A signal s = Z x with as many noises as dimensions has the weights Z A^j Q Z'. Its noises can be recovered from its past
by a recursion with the matrix (I - Q Z' inv(Z Q Z') Z) A, whose eigenvalues are therefore its zeros. Reflecting those
outside the unit circle leaves its autocovariances as they are.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pysem.graph.bound import BoundMatrices
from pysem.graph.program import Program
from pysem.protocols import MovingAverage

_OUTSIDE = 1e-3  # a repeated root on the circle comes out nearly this far off it
_SINGULAR = 1e-10


def _rank(cov: np.ndarray) -> int:
    """Whatever the variables' units."""
    sd = np.sqrt(np.abs(np.diag(cov))).clip(1e-150)
    return int(np.linalg.matrix_rank(cov / np.outer(sd, sd), rtol=_SINGULAR, hermitian=True))


def _reflected(A: np.ndarray, Q: np.ndarray, Z: np.ndarray) -> np.ndarray | None:
    """What takes the place of Q in the mirror image's weights; None if the signal is invertible, or has no zeros."""
    omega = Z @ Q @ Z.T
    if not len(Z) or not (np.diag(omega) > 0).all():
        return None
    sd = np.sqrt(np.diag(omega))
    loadings = Z / sd[:, None]
    if not _rank(Q) == _rank(omega) == _rank(loadings.T @ loadings):
        return None
    inverse = np.linalg.pinv(omega / np.outer(sd, sd), rtol=_SINGULAR, hermitian=True) / np.outer(sd, sd)
    rest = np.eye(len(A)) - Q @ Z.T @ inverse @ Z
    edge = max(np.abs(np.linalg.eigvals(A)).max(), 1.0) + _OUTSIDE  # a mode that no noise reaches is also a zero
    T, U, k = scipy.linalg.schur(rest @ A, sort=lambda real, imag: np.hypot(real, imag) > edge)
    if not k:
        return None
    # Given the signal so far, the state is unknown only along U, with the precision X: T' X T - X = H' inv(omega) H.
    H, reach = Z @ A @ U[:, :k], A @ U[:, :k]
    X = scipy.linalg.solve_discrete_lyapunov(T[:k, :k].T, -H.T @ inverse @ H)
    return Q + reach @ np.linalg.pinv(X, hermitian=True) @ reach.T


def _weights(A: np.ndarray, Q: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """(2 n_state, n_signal, n_signal), which determine all later ones."""
    columns = [Q @ Z.T]
    for _ in range(2 * len(A) - 1):
        columns.append(A @ columns[-1])
    return Z @ np.array(columns)


class Signal(NamedTuple):
    """One group's, at its first row: C x, or else the `processes`: states with a noise that do not only remember it."""

    program: Program  # of A, Q and C
    processes: np.ndarray  # as rows of the identity

    def moving_average(self, theta: np.ndarray) -> MovingAverage | None:
        A, Q, C = (stack[0] for stack in self.program(theta))
        if not np.isfinite(A.sum() + Q.sum() + C.sum()):
            return None
        S, Z = _reflected(A, Q, C), C
        if S is None and not np.array_equal(C, self.processes) and (S := _reflected(A, Q, self.processes)) is not None:
            Z = self.processes
        target = cache(partial(_weights, A, Q if S is None else S, Z))

        def gap(other: np.ndarray) -> np.ndarray:
            A, Q, C = (stack[0] for stack in self.program(other))
            sd = np.sqrt(np.abs(np.diag(target()[0])))
            sd[sd == 0] = 1.0
            return ((_weights(A, Q, Z if Z is self.processes else C) - target()) / np.outer(sd, sd)).ravel()

        return MovingAverage(S is not None, self.program.parameters, gap)


def signals_of(term: BoundMatrices) -> list[Signal]:
    """None where each state has a noise of its own."""
    if term.form.timing != "discrete" or term.roles["A"].shape[0] < 2:
        return []
    Q = np.nan_to_num(term.probed[0]["Q"][: len(term.form.groups.members)], posinf=0.0, neginf=0.0)
    if not Q.any() or all(_rank(cov) == len(cov) for cov in Q):
        return []
    (A, Q, C), nodes = map(term.nonzero, "AQC"), [term.roles[role] for role in "AQC"]
    processes = np.eye(len(A))[np.diag(Q) & (A.any(axis=1) | C.any(axis=0))]
    firsts = np.unique(term.rows.group, return_index=True)[1]
    return [Signal(Program(nodes, term.batch.subset(row)), processes) for row in firsts[:, None]]
