"""One series as a single joint normal distribution of all its states and observations."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import block_diag, expm


def discretise(A, Q, dt):
    """exp(A dt), its integral, and the integral of exp(A s) Q exp(A' s), by quadrature."""
    if dt == 0:
        return np.eye(len(A)), np.zeros_like(A), np.zeros_like(A)
    both = quad_vec(lambda s: np.stack([(E := expm(A * s)), E @ Q @ E.T]), 0, dt, epsabs=1e-13, epsrel=1e-12)[0]
    return expm(A * dt), both[0], both[1]


@dataclass
class Joint:
    """z = mean + X delta + N(0, cov), where z is every state and then every observation, and delta is diffuse."""

    mean: np.ndarray
    cov: np.ndarray
    X: np.ndarray
    n_rows: int
    n: int

    def _seen(self, y, upto=None):
        y = y.copy()
        y[len(y) if upto is None else upto :] = np.nan
        at = np.flatnonzero(~np.isnan(y.ravel()))
        return self.n_rows * self.n + at, y.ravel()[at]

    def minus2ll(self, y, marginal=False):
        at, values = self._seen(y)
        S, r, X = self.cov[np.ix_(at, at)], values - self.mean[at], self.X[at]
        if not len(at):
            return 0.0
        _, singular, directions = np.linalg.svd(X, full_matrices=False)
        X = X @ directions[singular > 1e-10].T
        G, g = X.T @ np.linalg.solve(S, X), X.T @ np.linalg.solve(S, r)
        value = len(at) * np.log(2 * np.pi) + np.linalg.slogdet(S)[1] + r @ np.linalg.solve(S, r)
        value += np.linalg.slogdet(G)[1] - g @ np.linalg.solve(G, g)
        return value - (np.linalg.slogdet(X.T @ X)[1] if marginal else 0.0)

    def conditional(self, y, upto=None):
        """The mean and covariance of z given the rows before `upto`, which must resolve delta."""
        at, values = self._seen(y, upto)
        S = np.linalg.pinv(self.cov[np.ix_(at, at)], hermitian=True, rcond=1e-13)
        gain, r, X = self.cov[:, at] @ S, values - self.mean[at], self.X[at]
        rest, G = self.X - gain @ X, np.linalg.inv(X.T @ S @ X)
        return self.mean + gain @ r + rest @ G @ X.T @ S @ r, self.cov - gain @ self.cov[at] + rest @ G @ rest.T

    def state(self, moments, row):
        at = slice(row * self.n, (row + 1) * self.n)
        return moments[0][at], moments[1][at, at]

    def observation(self, moments, row):
        size = len(self.mean) // self.n_rows - self.n
        at = slice(self.n_rows * self.n + row * size, self.n_rows * self.n + (row + 1) * size)
        return moments[0][at], moments[1][at, at]


def joint(steps, outputs, x0, P0, diffuse=()):
    """steps: (A, c, Q) into each row, from x0 and P0; outputs: (C, d, R) of each row."""
    n, n_rows = len(x0), len(steps)
    weights, mean, rows, means = np.eye(n, n * (n_rows + 1)), np.ravel(x0), [], []
    for t, (A, c, _) in enumerate(steps):  # each state as a sum of the start and all noises so far
        weights, mean = A @ weights + np.eye(n, n * (n_rows + 1), n * (t + 1)), A @ mean + np.ravel(c)
        rows.append(weights)
        means.append(mean)
    C = block_diag(*[C for C, _, _ in outputs])
    both = np.vstack([np.eye(n * n_rows), C])
    W = both @ np.vstack(rows)
    flat = np.isin(np.arange(n), diffuse)
    # A finite variance added to a diffuse state changes nothing, and keeps the covariance invertible.
    cov = W @ block_diag(P0 + np.diag(flat * 1.0), *[Q for _, _, Q in steps]) @ W.T
    cov += block_diag(np.zeros((n * n_rows,) * 2), *[R for _, _, R in outputs])
    offsets = np.concatenate([np.zeros(n * n_rows), *[np.ravel(d) for _, d, _ in outputs]])
    return Joint(both @ np.concatenate(means) + offsets, cov, W[:, :n][:, flat], n_rows, n)


def normal_minus2ll(y, mean, cov):
    """Independent rows with missing cells; `mean` and `cov` are functions of the row's number."""
    from scipy.stats import multivariate_normal

    total = 0.0
    for row, values in enumerate(y):
        if (seen := ~np.isnan(values)).any():
            total -= 2 * multivariate_normal.logpdf(
                values[seen], np.ravel(mean(row))[seen], cov(row)[np.ix_(seen, seen)]
            )
    return total
