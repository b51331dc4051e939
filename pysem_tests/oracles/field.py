"""A latent normal vector with any log-likelihood: Laplace's method by dense algebra, and brute-force integration."""

import numpy as np
from scipy import optimize, special, stats


def moments(A, Q, C, x0, P0, n):
    """The mean and covariance of C x at n times, from x0 and P0 at the first; time by time."""
    k = len(A)
    spread = np.block([[np.linalg.matrix_power(A, max(i - j, 0)) * (i >= j) for j in range(n)] for i in range(n)])
    noise = np.kron(np.eye(n), Q)
    noise[:k, :k] = P0
    out = np.kron(np.eye(n), C) @ spread
    return out[:, :k] @ x0, out @ noise @ out.T


def _whitened(mean, cov):
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-11 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    return root


def laplace(mean, cov, log_density):
    """-2LL, the signals' mode, and a root of their covariance. `log_density` gives a value for each signal."""
    root, h = _whitened(mean, cov), 1e-3

    def derivatives(z):
        v = [log_density(mean + root @ z + k * h) for k in (-2, -1, 0, 1, 2)]
        slope = (v[0] - 8 * v[1] + 8 * v[3] - v[4]) / (12 * h)
        curvature = (v[0] - 16 * v[1] + 30 * v[2] - 16 * v[3] + v[4]) / (12 * h * h)
        return 0.5 * z @ z - v[2].sum(), z - root.T @ slope, np.eye(len(z)) + root.T * curvature @ root

    z = optimize.minimize(lambda z: derivatives(z)[:2], np.zeros(root.shape[1]), jac=True).x
    for _ in range(5):
        value, gradient, hessian = derivatives(z)
        z = z - np.linalg.solve(hessian, gradient)
    return 2 * value + np.linalg.slogdet(hessian)[1], mean + root @ z, root @ np.linalg.cholesky(np.linalg.inv(hessian))


def brute_force(mean, cov, log_density, nodes=24):
    """-2LL, and signals with their posterior weights, on a product rule. For up to four dimensions."""
    _, mode, root = laplace(mean, cov, log_density)
    x, w = special.roots_hermitenorm(nodes)
    z = np.stack(np.meshgrid(*[x] * len(mean)), axis=-1).reshape(-1, len(mean))
    logs = np.log(np.stack(np.meshgrid(*[w] * len(mean)), axis=-1)).sum(axis=-1).ravel() + 0.5 * (z * z).sum(axis=1)
    s = mode + z @ root.T
    logs += np.linalg.slogdet(root)[1] + stats.multivariate_normal(mean, cov).logpdf(s) + log_density(s).sum(axis=1)
    return -2 * special.logsumexp(logs), s, np.exp(logs - special.logsumexp(logs))
