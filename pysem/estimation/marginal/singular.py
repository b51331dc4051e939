"""Whether a population with an sd of 0, or with singular correlations, is an optimum; and if not, the way on.

There the gradient in sds and angles is zero, optimum or not. So the judge is the gradient in the covariance matrix.
"""

import numpy as np
from scipy.optimize import minimize

from pysem.objectives.covariance_scores import MeanDerivatives, mean_derivatives, mean_slopes, subject_units
from pysem.objectives.marginal import QuadratureLikelihood

_FAINT = 0.02  # a variance, as a share of that of one subject's estimate
_NUDGE = 0.05  # likewise: added to every variance, so that the search for a better matrix starts at full rank


def _covariance(likelihood: QuadratureLikelihood, theta: np.ndarray) -> np.ndarray:
    population = likelihood.marginal.population
    full = population.full(theta)
    return population.correlations(full) * np.outer(full[population.sd], full[population.sd])


def _free_sds(likelihood: QuadratureLikelihood) -> np.ndarray:
    """Flags the effects whose sd is a parameter that may reach 0."""
    sds, lower = likelihood.marginal.population.sd, likelihood.table.lower
    return np.array([position < len(lower) and lower[position] == 0 for position in sds], bool)


def relative_sds(likelihood: QuadratureLikelihood, vector: np.ndarray) -> np.ndarray:
    """Each sd as a share of that of one subject's estimate."""
    population = likelihood.marginal.population
    return population.full(vector)[population.sd] / subject_units(mean_slopes(likelihood, vector))


def near_singular(likelihood: QuadratureLikelihood, vector: np.ndarray) -> bool:
    """Whether some combination of the effects hardly varies, for how well a subject's data would show it."""
    population, slope = likelihood.marginal.population, mean_slopes(likelihood, vector)
    varying = _free_sds(likelihood) | (population.full(vector)[population.sd] > 0)
    if not varying.any() or not np.isfinite(slope).all():
        return False
    units = subject_units(slope)[varying]
    scaled = slope[likelihood.marginal.subjects.has_data][:, varying] * units
    covariance = _covariance(likelihood, likelihood.natural(vector))[np.ix_(varying, varying)] / np.outer(units, units)
    shares = np.linalg.eigvals(covariance @ scaled.T @ scaled / len(scaled)).real
    return bool(min(shares.min(), np.linalg.eigvalsh(covariance)[0]) < _FAINT)


def _free_cells(likelihood: QuadratureLikelihood) -> np.ndarray:
    """(n_effect, n_effect) flags the blocks of the covariance matrix that may be any covariance matrix."""
    population, free = likelihood.marginal.population, _free_sds(likelihood)
    cells = np.diag(free)
    for part, block in zip(population.parts, population.blocks, strict=True):
        if part.correlated:
            angled = np.isin(population.cor[np.isin(population.cor[:, 1], block), 0], likelihood.angles.positions)
            cells[np.ix_(block, block)] = angled.all() and free[block].all()
    return cells


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-12 * values.max(initial=1.0)) ** power) @ vectors.T


def _best_covariance(derivatives: MeanDerivatives, current: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, float]:
    """The best matrix if each subject's -2LL were quadratic in the means, and the fall in -2LL that it promises.

    Adding D to the covariance then adds log|I + W D| - b' D inv(I + W D) b. The search is over a square root of the
    matrix, in which a singular one is no trap.
    """
    units, identity = subject_units(derivatives.slope), np.eye(len(current))
    outer = np.outer(units, units)
    values, vectors = np.linalg.eigh(derivatives.precision * outer)
    # A concave quadratic would promise an endless fall. It is made convex, and the excess is taken off as b b' is.
    W = (vectors * np.abs(values)[:, None, :]) @ vectors.mT
    W += 0.1 * W.mean(axis=0) if values.min() < -1e-3 else 0.0
    w = derivatives.weights[:, None, None]
    excess = (w * (W - derivatives.precision * outer)).sum(axis=0)
    T = _matrix_power(np.where(cells, W.mean(axis=0), identity) + 1e-10 * identity, -0.5)
    W, excess, b = T @ W @ T, T @ excess @ T, ((derivatives.slope * units) @ T)[:, :, None]
    start, typical = np.linalg.solve(T, np.linalg.solve(T, current * cells / outer).T), W.mean(axis=0)

    def change(flat: np.ndarray) -> tuple[float, np.ndarray]:
        root = flat.reshape(cells.shape) * cells
        D = root @ root.T - start
        sign, log_det = np.linalg.slogdet(system := identity + W @ D)
        if not (sign > 0).all():
            return np.inf, np.zeros(flat.shape)
        shrink, common = np.linalg.inv(system), np.linalg.inv(identity + typical @ D)
        shrunk = shrink @ b
        value = w.ravel() @ log_det - (w * b.mT @ D @ shrunk).sum() - np.trace(D @ common @ excess)
        gradient = (w * (shrink @ W - shrunk @ shrunk.mT)).sum(axis=0) - common @ excess @ common.T
        return value / len(b), (2 * gradient @ root * cells).ravel() / len(b)

    first = _matrix_power(start + _NUDGE * identity, 0.5) * cells
    result = minimize(change, first.ravel(), jac=True, method="BFGS", options={"gtol": 1e-7, "maxiter": 200})
    root = T @ (result.x.reshape(cells.shape) * cells)
    return np.where(cells, root @ root.T * outer, current), -result.fun * len(b)


def _tilted(likelihood: QuadratureLikelihood, theta: np.ndarray, scores: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """With the free correlations of the `idle` effects, whose sds are 0, set so that those sds have a way down."""
    population, table = likelihood.marginal.population, likelihood.marginal.table
    cor = population.cor[(population.cor[:, 0] < len(theta)) & idle[population.cor[:, 1:]].any(axis=1)]
    positions, tilted = cor[:, 0], theta.copy()
    for size in 0.5 ** np.arange(1, 8):
        wanted = -size * np.sign(scores[cor[:, 1], cor[:, 2]])
        tilted[positions] = wanted.clip(table.lower[positions], table.upper[positions])
        if np.linalg.eigvalsh(population.correlations(population.full(tilted)))[0] > 0:
            return tilted
    return theta


def _with_covariance(
    likelihood: QuadratureLikelihood, theta: np.ndarray, covariance: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """With the sds and correlations of the `free` effects read off a matrix."""
    population, found = likelihood.marginal.population, theta.copy()
    sd, cor = np.sqrt(np.diag(covariance)).clip(1e-150), population.cor[free[population.cor[:, 1]]]
    found[population.sd[free]] = sd[free].clip(max=likelihood.table.upper[population.sd[free]])
    found[cor[:, 0]] = (1 - 1e-9) * (covariance / sd / sd[:, None])[cor[:, 1], cor[:, 2]]
    return found


def ways_on(likelihood: QuadratureLikelihood, vector: np.ndarray, enough: float) -> list[np.ndarray]:
    """Parameters with other covariances, from which a descent should gain more than `enough`; the boldest first."""
    theta, cells = likelihood.natural(vector), _free_cells(likelihood)
    derivatives, free, found = mean_derivatives(likelihood, vector, range(len(cells))), np.diag(cells), []
    if not np.isfinite(derivatives.precision).all():
        return []
    derivatives = MeanDerivatives(*(part[likelihood.marginal.subjects.has_data] for part in derivatives))
    if free.any():
        current = _covariance(likelihood, theta)
        best, gain = _best_covariance(derivatives, current, cells)
        shares = [share for share in (1.0, 0.3, 0.05, 0.005) if share * gain > enough]
        found += [_with_covariance(likelihood, theta, current + share * (best - current), free) for share in shares]
    if (idle := _free_sds(likelihood) & ~free & (relative_sds(likelihood, vector) < _FAINT)).any():
        tilted = _tilted(likelihood, theta, derivatives.covariance_scores.sum(axis=0), idle)
        if (tilted != theta).any():
            found.append(tilted)
    return found


def with_zero_sds(likelihood: QuadratureLikelihood, vector: np.ndarray, slack: float) -> np.ndarray:
    """With each sd at exactly 0 that is too small to change -2LL by `slack`. Newton's steps only ever come near."""
    sds, shares = likelihood.marginal.population.sd, relative_sds(likelihood, vector)
    ceiling = likelihood.slope(vector, False).value + slack
    for position in sds[_free_sds(likelihood) & (shares > 0) & (shares < np.sqrt(_FAINT))]:
        trial = vector.copy()
        trial[position] = 0.0
        if likelihood.slope(trial, False).value < ceiling:
            vector = trial
    return vector
