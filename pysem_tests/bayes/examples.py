"""Small hierarchies."""

import warnings

import numpy as np
import pandas as pd

import pysem as ps


def sample(model, draws=60, warmup=40, **options):
    """A run too short to be free of warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.PysemWarning)
        return model.sample(
            **{"method": "gibbs", "chains": 2, "seed": 0, "progress": False} | options, draws=draws, warmup=warmup
        )


def diary(n=6, length=15, seed=0):
    rng = np.random.default_rng(seed)
    ids = np.repeat([f"p{at}" for at in range(n)], length)
    y = np.repeat(rng.normal(5, 1, n), length) + rng.normal(size=n * length)
    frame = pd.DataFrame({"id": ids, "day": np.tile(np.arange(length), n), "y": y})
    return frame.assign(age=np.repeat(rng.normal(size=n), length), z=rng.normal(size=n * length))


def ar1(frame=None, *parts, name="ar1"):
    """An AR(1) with error around a mean."""
    return ps.Model(
        name, ps.Matrix("A", "a"), ps.Matrix("C", 1.0), ps.Matrix("Q", "q"), ps.Matrix("R", "r"),
        ps.Matrix("intercept", "m"), ps.StateSpace(["y"]),
        ps.Data(diary() if frame is None else frame, subject="id", time="day"),
    ).update(*parts)  # fmt: skip
