"""A switching state space by enumerating its paths, each with a dense joint density; and Kim's filter, plainly."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import stats
from scipy.special import logsumexp


class Regime(NamedTuple):
    """x[t] = A x[t-1] + c + N(0, Q) and y[t] = C x[t] + d + N(0, R); in continuous time, A, c and Q are rates."""

    A: np.ndarray
    c: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    d: np.ndarray
    R: np.ndarray

    def over(self, gap):
        """Its step over a length of continuous time."""
        A, (mean, cov) = scipy.linalg.expm(self.A * gap), self.stationary(True)
        return self._replace(A=A, c=mean - A @ mean, Q=cov - A @ cov @ A.T)

    def stationary(self, continuous=False):
        if continuous:
            return -np.linalg.solve(self.A, self.c), scipy.linalg.solve_continuous_lyapunov(self.A, -self.Q)
        return np.linalg.solve(np.eye(len(self.A)) - self.A, self.c), scipy.linalg.solve_discrete_lyapunov(
            self.A, self.Q
        )


def long_run(moves):
    values, vectors = np.linalg.eig(moves.T)
    found = vectors[:, np.abs(values - 1).argmin()].real
    return found / found.sum()


def given_path(steps, first, y):
    """The log density of y (n_row, n_obs), and the means and variances (n_row, n) of the states given y."""
    (mean, cov), n, T = first, len(first[0]), len(y)
    means, joint = [mean], np.zeros((T, n, T, n))
    joint[0, :, 0] = cov
    for t, step in enumerate(steps[1:], 1):
        means.append(step.A @ means[-1] + step.c)
        for s in range(t):
            joint[t, :, s] = step.A @ joint[t - 1, :, s]
            joint[s, :, t] = joint[t, :, s].T
        joint[t, :, t] = step.A @ joint[t - 1, :, t - 1] @ step.A.T + step.Q
    joint, means, seen = joint.reshape(T * n, T * n), np.concatenate(means), ~np.isnan(y.ravel())
    C = scipy.linalg.block_diag(*(step.C for step in steps))[seen]
    R = scipy.linalg.block_diag(*(step.R for step in steps))[np.ix_(seen, seen)]
    error = y.ravel()[seen] - C @ means - np.concatenate([step.d for step in steps])[seen]
    gain = np.linalg.solve(V := C @ joint @ C.T + R, C @ joint).T
    density = stats.multivariate_normal(cov=V).logpdf(error) if seen.any() else 0.0
    return density, (means + gain @ error).reshape(T, n), np.diag(joint - gain @ C @ joint).reshape(T, n)


class Enumerated(NamedTuple):
    minus2ll: float
    probabilities: np.ndarray  # (n_row, k)
    path: tuple
    means: np.ndarray  # (n_row, n)
    variances: np.ndarray


def enumerated(regimes, moves, first, y, gaps=None, start=None):
    """`moves` has each row's matrix. `start` is the first state's moments, unless they are the regime's stationary."""
    paths, found = list(product(range(len(regimes)), repeat=len(y))), []
    steps = [[regime if gaps is None else regime.over(gaps[t]) for regime in regimes] for t in range(len(y))]
    for path in paths:
        prior = first[path[0]] * np.prod([moves[t][path[t - 1], path[t]] for t in range(1, len(y))])
        moments = start or regimes[path[0]].stationary(gaps is not None)
        density, *states = given_path([steps[t][j] for t, j in enumerate(path)], moments, y)
        found.append((np.log(prior) + density, *states))
    logs, means, variances = map(np.array, zip(*found, strict=True))
    weights = np.exp(logs - logsumexp(logs))
    mean = np.tensordot(weights, means, 1)
    probabilities = np.tensordot(weights, np.eye(len(regimes))[np.array(paths)], 1)
    spread = np.tensordot(weights, variances + (means - mean) ** 2, 1)
    return Enumerated(-2 * logsumexp(logs), probabilities, paths[logs.argmax()], mean, spread)


def kim(regimes, moves, y):
    """-2LL by Kim (1994), from a stationary start."""
    k, total, weights = len(regimes), 0.0, long_run(moves)
    states = [regime.stationary() for regime in regimes]
    for t, row in enumerate(y):
        seen, joint, pairs = ~np.isnan(row), np.zeros((k, k)), {}
        for (i, (x, P)), (j, (A, c, Q, C, d, R)) in product(enumerate(states), enumerate(regimes)):
            x, P = (A @ x + c, A @ P @ A.T + Q) if t else (x, P)
            error, V = (row - C @ x - d)[seen], (C @ P @ C.T + R)[np.ix_(seen, seen)]
            gain = np.linalg.solve(V, C[seen] @ P).T
            pairs[i, j] = x + gain @ error, P - gain @ V @ gain.T
            density = stats.multivariate_normal(cov=V).pdf(error) if seen.any() else 1.0
            joint[i, j] = weights[i] * (moves[i, j] if t else i == j) * density
        total, weights, states = total - 2 * np.log(joint.sum()), joint.sum(axis=0) / joint.sum(), []
        for j, shares in enumerate((joint / joint.sum(axis=0)).T):
            x = sum(shares[i] * pairs[i, j][0] for i in range(k))
            away = [pairs[i, j][0] - x for i in range(k)]
            states.append((x, sum(shares[i] * (pairs[i, j][1] + np.outer(away[i], away[i])) for i in range(k))))
    return total
