"""Moving averages in a discrete state space: whether they are invertible, and if not, their mirror image.

A signal s = Z x with as many noises as dimensions has the weights Z A^j Q Z'. Its zeros are the eigenvalues of
(I - Q Z' inv(Z Q Z') Z) A (Fernandez-Villaverde et al. 2007). Reflecting those outside the unit circle leaves its
autocovariances as they are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from pysem.graph.program import Program
from pysem.models.base import GroupLikelihood
from pysem.objectives.ml import Likelihood

_OUTSIDE = 1e-3  # a repeated root on the circle comes out nearly this far off it
_SINGULAR = 1e-10

NOT_INVERTIBLE = (
    "The moving average is not invertible, so its noises are not the errors of prediction, and its weights are not "
    "those that other programs report. Free or unbound its weights and variance, with a stationary start, for the "
    "invertible form."
)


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


class _Signal(NamedTuple):
    """One group's signal, with the weights that it should have."""

    program: Program  # of A, Q and C
    states: np.ndarray | None  # Z, if that is not C
    target: np.ndarray
    reflected: bool

    def gap(self, theta: np.ndarray) -> np.ndarray:
        A, Q, C = (stack[0] for stack in self.program(theta))
        sd = np.sqrt(np.abs(np.diag(self.target[0])))
        sd[sd == 0] = 1.0
        return ((_weights(A, Q, C if self.states is None else self.states) - self.target) / np.outer(sd, sd)).ravel()


def _signals(term: GroupLikelihood, theta: np.ndarray) -> Iterator[_Signal]:
    """At each group's first row: C x, or else the states with a noise, less those that only remember one."""
    if term.form.timing != "discrete" or term.roles["A"].shape[0] < 2:
        return
    Q = np.nan_to_num(term.probed[0]["Q"][: len(term.form.groups.members)], posinf=0.0, neginf=0.0)
    if not Q.any() or all(_rank(cov) == len(cov) for cov in Q):  # each state has its own noise
        return
    A, Q, C = map(term.nonzero, "AQC")
    processes = np.eye(len(A))[np.diag(Q) & (A.any(axis=1) | C.any(axis=0))]
    for row in np.unique(term.rows.group, return_index=True)[1]:
        program = Program([term.roles[role] for role in "AQC"], term.batch.subset(np.array([row])))
        A, Q, C = (stack[0] for stack in program(theta))
        if not np.isfinite(A.sum() + Q.sum() + C.sum()):
            continue
        for states, Z in [(None, C), (processes, processes)][: 1 if np.array_equal(C, processes) else 2]:
            if (S := _reflected(A, Q, Z)) is not None:
                yield _Signal(program, states, _weights(A, S, Z), True)
                break
        else:
            yield _Signal(program, None, _weights(A, Q, C), False)


def invertible(likelihood: Likelihood, theta: np.ndarray) -> bool:
    """True also where there is no moving average."""
    return not any(signal.reflected for term in likelihood.terms for signal in _signals(term, theta))


def mirror_image(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray | None:
    """The parameters that come nearest to the invertible form of the model at `theta`; None if that is its own."""
    signals = [signal for term in likelihood.terms for signal in _signals(term, theta)]
    if not any(signal.reflected for signal in signals):
        return None
    lower, upper = likelihood.table.lower, likelihood.table.upper
    used = np.concatenate([signal.program.parameters for signal in signals])
    if not len(free := np.intersect1d(used, np.flatnonzero(lower < upper))):
        return theta

    def placed(values: np.ndarray) -> np.ndarray:
        out = theta.copy()
        out[free] = values * units
        return out

    def gaps(values: np.ndarray) -> np.ndarray:
        return np.concatenate([signal.gap(placed(values)) for signal in signals])

    units = np.where(theta[free] == 0, 1.0, np.abs(theta[free]))
    start, bounds = theta[free] / units, (lower[free] / units, upper[free] / units)
    return placed(scipy.optimize.least_squares(gaps, start, bounds=bounds, x_scale="jac", max_nfev=200).x)
