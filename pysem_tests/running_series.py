"""Panels whose series, and their inputs, were running long before the first row."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

BURN_IN = 60


def inputs(kind, rng, shape):
    z, t = rng.normal(size=shape), np.arange(shape[1]) - BURN_IN + np.zeros(shape)
    persistent = lfilter([0.6], [1, -0.8], z)
    return {
        "independent": 2 + z,
        "persistent": persistent,
        "with levels": lfilter([0.8], [1, -0.4], z) + rng.normal(3, 1, (shape[0], 1)),
        "noisy and persistent": persistent + 0.7 * rng.normal(size=shape),
        "events": 2.0 * (z > 0.8),
        "trend": 0.3 * t,
        "cycle": 2 * np.sin(t + rng.uniform(0, 7, (shape[0], 1))),
        "intervention": 1.0 * (t >= rng.integers(1, 6, (shape[0], 1))),
    }[kind]


def running_panel(kind, n=300, rows=8, seed=0, irregular=False, sd_mean=0.0, error=0.0, impulse=False):
    """dy = (-0.35 y + x) dt + dW, or with a jump of x at each row; around a mean of 1."""
    rng, shape = np.random.default_rng(seed), (n, BURN_IN + rows)
    x, gaps = inputs(kind, rng, shape), rng.gamma(1.5, 1 / 1.5, shape) if irregular else np.ones(shape)
    phi, y = np.exp(-0.35 * gaps), np.zeros(shape)
    shocks = x * (1.0 if impulse else (1 - phi) / 0.35) + rng.normal(size=shape) * np.sqrt((1 - phi**2) / 0.7)
    for t in range(1, shape[1]):
        y[:, t] = phi[:, t] * y[:, t - 1] + shocks[:, t]
    y += rng.normal(1, sd_mean, (n, 1)) + error * rng.normal(size=shape)
    columns = {"t": gaps[:, BURN_IN:].cumsum(axis=1), "x": x[:, BURN_IN:], "y": y[:, BURN_IN:]}
    return pd.DataFrame({"id": np.arange(n).repeat(rows), **{name: values.ravel() for name, values in columns.items()}})
