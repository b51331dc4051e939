"""Panels simulated without pysem, and the joint normal density of all their cells."""

import numpy as np
import pandas as pd
from scipy import stats

import pysem as ps


def long(frame, **options):
    return ps.Data(frame, subject="id", time="t", **options)


def panel(subjects=12, rows=9, seed=0, spread=0.0, holes=0.1):
    """An AR(1) y around each subject's mean, a covariate x, a trait w, an outcome z, and a team; `phi` is the truth."""
    rng = np.random.default_rng(seed)
    w, team = rng.normal(size=subjects), np.arange(subjects) % max(subjects // 4, 3)
    mean = 3 + 0.6 * w + rng.normal(size=subjects) + rng.normal(size=subjects)[team]
    phi = 0.35 + spread * (0.5 * w + rng.normal(size=subjects))
    y = rng.normal(size=(subjects, rows + 30))
    for t in range(1, rows + 30):
        y[:, t] += phi * y[:, t - 1]
    i, t = np.divmod(np.arange(subjects * rows), rows)
    x, z = rng.normal(size=len(i)), 0.5 * mean + 2 * phi + 0.7 * rng.normal(size=subjects)
    y = np.where(rng.random(len(i)) < holes, np.nan, mean[i] + y[i, t + 30])
    return pd.DataFrame({"id": i, "t": t, "y": y, "x": x, "w": w[i], "z": z[i], "team": team[i], "phi": phi[i]})


def same(column):
    return np.equal.outer(column.to_numpy(), column.to_numpy())


def autocovariance(frame, phi, variance):
    """Of a stationary AR(1) with this variance, between all rows."""
    return same(frame.id) * variance * phi ** np.abs(np.subtract.outer(frame.t.to_numpy(), frame.t.to_numpy()))


def minus2ll(values, mean, cov):
    values, mean = np.broadcast_arrays(np.asarray(values, float), np.asarray(mean, float))
    seen = ~np.isnan(values)
    return -2 * stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(values[seen])
