"""The states' moments in each regime, from the switching filter: predicted, filtered, and by Kim's smoother."""

from typing import NamedTuple

import numpy as np

from pysem.kernels.switching.passes import SwitchingPass

Array = np.ndarray
_VAGUE = 1e7  # a variance, as a multiple of the largest finite one, that stands for an infinite one in the smoother
_ROUNDING = 1e-9


class RegimeStates(NamedTuple):
    """Given each row's regime."""

    x: Array  # (n_row, k, n)
    P: Array  # (n_row, k, layers, n, n)


def collapsed(weights: Array, x: Array, P: Array) -> tuple[Array, Array]:
    """The moments of mixtures along the second axis, with `weights` that need not add up to 1."""
    weights = weights / weights.sum(axis=1, keepdims=True).clip(1e-300)
    x, P = np.where(weights[..., None] > 0, x, 0.0), np.where(weights[..., None, None, None] > 0, P, 0.0)
    mean = (weights[..., None] * x).sum(axis=1)
    away = x - mean[:, None]
    P[..., 0, :, :] += away[..., :, None] * away[..., None, :]
    return mean, (weights[..., None, None, None] * P).sum(axis=1)


def _by_regime(probability: Array, x: Array, P: Array, k: int) -> RegimeStates:
    """From those of the histories."""
    return RegimeStates(*collapsed(*(part.reshape(len(part), -1, k, *part.shape[2:]) for part in (probability, x, P))))


def _without_rounding(P: Array) -> Array:
    """With an infinite part that is exactly 0 for the states that are resolved."""
    if P.shape[-3] > 1:
        vague = np.diagonal(P[..., 1, :, :], axis1=-2, axis2=-1) > _ROUNDING
        P[..., 1, :, :] *= vague[..., :, None] & vague[..., None, :]
    return P


def _pair_predictions(run: SwitchingPass) -> tuple[Array, Array, Array]:
    """A (n_row, 1, k, n, n), and the predicted x (n_row, H, k, n) and P of every history before a row and regime."""
    (data, system, _, diffuse), out, k = run.arguments, run.out, run.out.pairs.shape[2]
    heads, moves = data.series[:, 0], data.slices[:, 0] >= 0

    def of_regimes(stack: Array, slices: Array) -> Array:
        return stack[:, slices].swapaxes(0, 1)[:, None]

    x, P = (np.repeat(np.roll(part, 1, axis=0)[:, :, None], k, axis=2) for part in (out.x, out.P))
    x[heads] = of_regimes(system.x0, data.series[:, 2])[..., 0]
    P[heads, :, :, 0], P[heads, :, :, 1:] = of_regimes(system.P0, data.series[:, 3]), np.diag(diffuse.states)
    A, c, Q = (of_regimes(stack, slices) for stack, slices in zip(system[:3], data.slices.T, strict=False))
    A[~moves], Q[~moves] = np.eye(x.shape[-1]), 0.0
    P = A[:, :, :, None] @ P @ A[:, :, :, None].mT
    P[:, :, :, 0] += Q
    return A, (A @ x[..., None] + c)[..., 0], _without_rounding(P)


def predicted_states(run: SwitchingPass) -> RegimeStates:
    return RegimeStates(*collapsed(run.regimes.predicted(), *_pair_predictions(run)[1:]))


def filtered_states(run: SwitchingPass) -> RegimeStates:
    out = run.out
    return _by_regime(out.probability, out.x, _without_rounding(out.P.copy()), out.pairs.shape[2])


def _pseudo_inverse(P: Array) -> Array:
    sd = np.sqrt(np.diagonal(P, axis1=-2, axis2=-1).clip(0))
    scale = np.where(sd > 1e-7 * sd.max(axis=-1, keepdims=True), 1 / sd.clip(1e-150), 0.0)
    scale = scale[..., :, None] * scale[..., None, :]
    return np.linalg.pinv(P * scale, rtol=1e-12, hermitian=True) * scale


def smoothed_states(run: SwitchingPass) -> RegimeStates:
    """Each pair takes a step of Rauch, Tung and Striebel, with the next row's state given its own history alone."""
    out, series, (H, k) = run.out, run.arguments[0].series, run.out.pairs.shape[1:]
    pairs, (A, ahead, spread) = run.regimes.smoothed()[0], _pair_predictions(run)
    layers = np.array([1.0, _VAGUE * np.abs(spread[:, :, :, 0]).max()])[: out.P.shape[2], None, None]
    x, P, spread = out.x.copy(), (_without_rounding(out.P.copy()) * layers).sum(axis=2), (spread * layers).sum(axis=3)
    gains = np.roll(P, 1, axis=0)[:, :, None] @ A.mT @ _pseudo_inverse(spread)
    after, lengths = out.steps[:, :k], series[:, 1] - series[:, 0]
    for back in range(1, lengths.max()):  # all series at once, from their ends
        t = series[lengths > back, 1] - back
        means = x[t - 1][:, :, None] + (gains[t] @ (x[t][:, after] - ahead[t])[..., None])[..., 0]
        covs = P[t - 1][:, :, None] + gains[t] @ (P[t][:, after] - spread[t]) @ gains[t].mT
        x[t - 1], cov = collapsed(*(part.swapaxes(1, 2) for part in (pairs[t], means, covs[:, :, :, None])))
        P[t - 1] = cov[:, :, 0]
    return _by_regime(pairs.reshape(len(pairs), k, H).sum(axis=1), x, P[:, :, None], k)
