"""Data with classes and regimes, drawn without pysem. The column `truth` counts from 1."""

from functools import cache

import numpy as np
import pandas as pd

import pysem as ps

PROFILES = "a ~ ma*1; b ~ mb*1; a ~~ va*a; b ~~ vb*b"


def profiles(n=300, gap=3.0, seed=0):
    """With a predictor x and an outcome z."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    second = rng.random(n) < 1 / (1 + np.exp(0.8 + x))
    a, b, z = (rng.normal(shift * second) for shift in (gap, -0.5 * gap, 1.0))
    return pd.DataFrame({"a": a, "b": b, "x": x, "z": z, "truth": 1 + second})


def profile_model(frame, k=2, varying="means", **options):
    return ps.Model.from_syntax(PROFILES, frame).update(ps.Classes(k, varying, **options))


@cache
def profile_fit():
    return profile_model(profiles()).fit()


def answers(chances, shares, n, seed=0):
    """From each class's probabilities of each item's categories, (k, n_item, n_category)."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(shares), n, p=shares)
    cumulative = np.cumsum(chances, axis=2)[classes, :, :-1]
    return pd.DataFrame((rng.random((n, len(chances[0]), 1)) > cumulative).sum(axis=2)).add_prefix("u")


def latent_classes(frame, k, family="bernoulli"):
    text = f"{' + '.join(frame)} ~ {'1' if family == 'bernoulli' else '0*1'}"
    model = ps.Model.from_syntax(text, frame, families=dict.fromkeys(frame, family))
    return model.update(ps.Classes(k, "thresholds"))


def diaries(subjects=30, rows=25, seed=0):
    """Two classes of people, with more and less inertia, who have means of their own."""
    rng = np.random.default_rng(seed)
    second, y = np.arange(subjects) % 3 == 0, rng.normal(size=(subjects, rows + 20))
    for t in range(1, rows + 20):
        y[:, t] = (0.1 + 0.6 * second) * y[:, t - 1] + (1 + second) * y[:, t]
    index = pd.MultiIndex.from_product([range(subjects), range(rows)], names=["id", "t"])
    frame = pd.DataFrame({"y": (y[:, 20:] + rng.normal(2, 1, (subjects, 1))).ravel()}, index).reset_index()
    return frame.assign(y=frame.y.mask(rng.random(len(frame)) < 0.1), truth=1 + second[frame.id])


def episodes(subjects=10, rows=40, lag=0.0, seed=0):
    """A mean that switches, with stays of 10 and 4 rows."""
    rng, regime, x, parts = np.random.default_rng(seed), np.zeros(subjects, bool), np.zeros(subjects), []
    for t in range(-20, rows):
        regime, x = regime ^ (rng.random(subjects) < np.where(regime, 0.25, 0.1)), lag * x + rng.normal(size=subjects)
        parts.append(pd.DataFrame({"id": range(subjects), "t": t, "y": x + 3.5 * regime, "truth": 1 + regime}))
    return pd.concat(parts[20:]).sort_values(["id", "t"], ignore_index=True)


def regime_model(frame, text="y ~ m*1; y ~~ v*y", k=2, varying="m", **options):
    return ps.Model.from_syntax(text, frame, subject="id", time="t").update(ps.Regimes(k, varying, **options))


@cache
def regime_fit():
    return regime_model(episodes()).fit()
