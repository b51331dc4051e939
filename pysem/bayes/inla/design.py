"""Integrals over the hyperparameters.

They are taken in z, where u = mode + root @ z is standard normal to second order. Each rule gives a dense weighted
sample, for the hyperparameters' own marginals, and a few weighted points at which the field's marginals are mixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincinv, gammaln, logsumexp, ndtri

Array = np.ndarray
Function = Callable[[Array], Array]

DENSE = 16_384
_DROP = 8.0  # a grid ends where the log density is this far below its top
_REACH = 3.0  # of z, beyond which a grid's steps lengthen
_MOST = 3000  # points of a grid
_RADIUS = 1.1  # of a composite design, in units of sqrt(d)
_WALSH = (1, 2, 4, 8, 15, 16, 32, 51)  # columns of a Hadamard matrix with resolution V (Sanchez and Sanchez 2005)


class IntegrationDesign(NamedTuple):
    dense: Array  # (n, d)
    dense_weights: Array
    points: Array  # (n_point, d)
    weights: Array
    log_integral: float
    text: str
    trouble: str | None = None
    edged: bool = False  # whether part of the space has no density


def _shares(logs: Array) -> Array:
    return np.exp(logs - logsumexp(logs))


def _sobol(n: int, d: int, seed: int = 0) -> Array:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(d, rng=seed).random_base2(int(np.log2(n))).clip(1e-9, 1 - 1e-9)


def _interpolated(known: Array, logs: Array, wanted: Array, possible: Function) -> Array:
    """The log density at `wanted`. Far below its top it is compressed, so that a steep side does not ring."""
    from scipy.interpolate import RBFInterpolator

    usable, top = np.isfinite(logs), logs.max()
    surface = RBFInterpolator(known[usable], np.arcsinh((logs[usable] - top).clip(-60) / 12), kernel="cubic", degree=2)
    found = top + 12 * np.sinh(surface(wanted))
    near = KDTree(known).query(wanted, k=2 * known.shape[1] + 1)[1]
    found = np.minimum(found, logs[near].max(axis=1) + 0.5 + known.shape[1] / 2)
    if len(doubtful := np.flatnonzero(~usable[near].all(axis=1) & (found > top - 20))):
        found[doubtful[~possible(wanted[doubtful])]] = -np.inf
    return found


def grid(log_density: Function, possible: Function, d: int) -> IntegrationDesign:
    """Outwards from the mode, wherever there is mass, in t with z = reach * sinh(t / reach)."""

    def warped(t: Array) -> Array:
        return _REACH * np.sinh(t / _REACH)

    step, found, front = 0.4 if d == 1 else 0.6, dict[tuple[int, ...], float](), [(0,) * d]
    around = [tuple(np.subtract(move, 1)) for move in np.ndindex(*[3] * d)]
    while front and len(found) < _MOST:
        t = step * np.array(front)
        found |= zip(front, log_density(warped(t)) + np.log(np.cosh(t / _REACH)).sum(axis=1), strict=True)
        floor = max(found.values()) - _DROP - 3 * (d == 1)
        reached = {tuple(np.add(cell, move)) for cell in front if found[cell] > floor for move in around}
        front = sorted(cell for cell in reached - found.keys() if np.abs(cell).max() * step < 6 * _REACH)
    t, logs = step * np.array(list(found)), np.array(list(found.values()))
    open_ended = bool(front) or logs[np.abs(t).max(axis=1) >= 6 * _REACH - 1.5 * step].max(initial=-np.inf) > floor
    dense = (t[:, None] + step * (_sobol(max(DENSE // len(t), 8), d) - 0.5)).reshape(-1, d)
    dense_logs = _interpolated(t, logs, dense, lambda points: possible(warped(points)))
    edged, weights = bool(np.isinf(logs).any()), _shares(logs)
    total = logsumexp(dense_logs) - np.log(len(dense) / len(t)) if edged else logsumexp(logs)
    kept = weights > 1e-3 / len(weights)
    return IntegrationDesign(
        warped(dense),
        _shares(dense_logs),
        warped(t[kept]),
        _shares(logs[kept]),
        total + d * np.log(step),
        f"a grid of {kept.sum()} points",
        "their posterior has tails that do not end, and may be improper" if open_ended else None,
        edged,
    )


class _Proposal(NamedTuple):
    """A multivariate t."""

    mean: Array
    root: Array
    df: float

    def draw(self, n: int, seed: int) -> Array:
        levels = _sobol(n, len(self.mean) + 1, seed)
        scale = np.sqrt(self.df / (2 * gammaincinv(self.df / 2, levels[:, -1:])))
        return self.mean + scale * ndtri(levels[:, :-1]) @ self.root.T

    def log_density(self, z: Array) -> Array:
        d, df, squares = len(self.mean), self.df, (np.linalg.solve(self.root, (z - self.mean).T) ** 2).sum(axis=0)
        log_det = np.log(np.diag(self.root)).sum()
        constant = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * np.log(df * np.pi) - log_det
        return constant - (df + d) / 2 * np.log1p(squares / df)


def _moments(z: Array, weights: Array) -> tuple[Array, Array]:
    return (mean := weights @ z), (z - mean).T * weights @ (z - mean)


def composite(z: Array, weights: Array, possible: Function) -> tuple[Array, Array]:
    """A central composite design with the mean and covariance of a weighted sample.

    With many dimensions it is a folded fraction, with no axial points: those would lie too far out.
    """
    from scipy.linalg import hadamard

    (mean, cov), d = _moments(z, weights), z.shape[1]
    columns = np.array(_WALSH[:d] if d <= len(_WALSH) else range(1, d + 1))
    corners = hadamard(2 ** int(columns.max()).bit_length())[:, columns]
    sphere = [corners, np.sqrt(d) * np.eye(d), -np.sqrt(d) * np.eye(d)] if d <= len(_WALSH) else [corners, -corners]
    moves = _RADIUS * np.vstack([np.zeros(d), *sphere]) @ np.linalg.cholesky(cov + 1e-12 * np.eye(d)).T
    centre = mean if possible(mean[None])[0] else z[weights.argmax()]
    for _ in range(40):
        if (usable := possible(centre + moves)).all():
            break
        moves[~usable] *= 0.8
    return centre + moves, np.append(1 - _RADIUS**-2, np.full(len(moves) - 1, _RADIUS**-2 / (len(moves) - 1)))


def adaptive(log_density: Function, possible: Function, d: int, n: int) -> IntegrationDesign:
    """From n Sobol points, drawn in rounds from t distributions that follow the weighted points so far."""
    sides = log_density(2 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)]))
    # The sds that match the fall to each side.
    right, left = np.sqrt(2 / (sides[0] - sides[1:]).clip(0.2, 20)).reshape(2, d)
    proposals = [_Proposal(0.5 * (right - left), np.diag(0.55 * (left + right)), max(d, 4.0))]
    z, logs = np.zeros((0, d)), np.zeros(0)

    def mixed(points: Array, among: list[_Proposal]) -> Array:
        return logsumexp([proposal.log_density(points) for proposal in among], axis=0) - np.log(len(among))

    for seed in range(4):
        z = np.vstack([z, fresh := proposals[-1].draw(n // 4, seed)])
        logs = np.append(logs, log_density(fresh))
        weights = _shares(ratios := logs - mixed(z, proposals))
        effective, (mean, cov), last = 1 / (weights @ weights), _moments(z, weights), proposals[-1]
        trust = effective / (effective + 2 * d + 5)
        cov = trust * cov + (1 - trust) * last.root @ last.root.T
        proposals.append(_Proposal(trust * mean + (1 - trust) * last.mean, np.linalg.cholesky(cov), last.df))
    edged = bool(np.isinf(logs).any())
    if d <= len(_WALSH) and n <= 2048:  # the points are near enough to one another to be interpolated
        dense = np.vstack([proposal.draw(DENSE // 4, 9 + seed) for seed, proposal in enumerate(proposals[:-1])])
        smooth = np.minimum(_interpolated(z, logs, dense, possible) - mixed(dense, proposals[:-1]), ratios.max())
        need = _shares(smooth) * KDTree(z).query(dense)[0] ** 4  # heavy, and far from any point
        unsure = np.argsort(-need)[: n // 8]
        smooth[unsure] = log_density(dense[unsure]) - mixed(dense[unsure], proposals[:-1])
        (centre, spread), sd = _moments(dense, _shares(smooth)), np.sqrt(np.diag(cov))
        gaps = np.abs([centre - mean, np.sqrt(np.diag(spread)) - sd])
        if (gaps < 2 * sd / np.sqrt(effective)).all():  # else it rings
            z, ratios = dense, smooth
    points, weights = composite(z, _shares(ratios), possible)
    text = f"a central composite design of {len(points)} points. Their own marginals rest on {n} Sobol points"
    trouble = None
    if effective < min(0.25 * n, 150):
        trouble = f"their posterior is far from normal, and only {effective:.0f} points are effective"
    return IntegrationDesign(
        z, _shares(ratios), points, weights, logsumexp(ratios) - np.log(len(z)), text, trouble, edged
    )
