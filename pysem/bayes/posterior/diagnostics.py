"""Rank-normalised R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021).

Each function takes one quantity's draws as (chain, draw). They are here so that sampling needs no extra.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = pd.Series(draws.ravel()).rank().to_numpy().reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _r_hat(chains: np.ndarray) -> float:
    n, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt((n - 1) / n + chains.mean(axis=1).var(ddof=1) / within))


def effective_size(chains: np.ndarray) -> float:
    """By Geyer's initial monotone sequence of the autocorrelations, pooled over the chains."""
    n = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :n].mean(axis=0) / n
    pooled = covariances[0] + (chains.mean(axis=1).var(ddof=1) if len(chains) > 1 else 0.0)
    if not pooled > 0:
        return float("nan")
    correlations = 1 - (covariances[0] * n / (n - 1) - covariances) / pooled
    correlations[0] = 1.0
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)[: max((n - 1) // 2, 1)]
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    time = -1 + 2 * np.minimum.accumulate(pairs[:last]).sum() + max(correlations[2 * last], 0.0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


@np.errstate(all="ignore")
def diagnostics(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat; NaN with fewer than eight draws a chain."""
    if draws.shape[1] < 8:
        return np.nan, np.nan, np.nan
    halves = _split(draws)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tail = np.min([effective_size((halves <= np.quantile(draws, level)).astype(float)) for level in (0.05, 0.95)])
    return effective_size(scores), float(tail), max(_r_hat(scores), _r_hat(folded))
