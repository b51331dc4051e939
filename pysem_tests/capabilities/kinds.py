"""A small example of each kind of model. Each has a column y, and the truth in `state`, which no model reads."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import pysem as ps


class Example(NamedTuple):
    model: ps.Model
    frame: pd.DataFrame
    slope: str = "a"  # the label of a loading or of the dynamics
    mean: str = "m"


def autoregression(subjects, rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(subjects, rows + 20))
    for t in range(1, rows + 20):
        x[:, t] += 0.6 * x[:, t - 1]
    index = pd.MultiIndex.from_product([range(subjects), range(rows)], names=["id", "t"])
    return rng, pd.DataFrame({"state": x[:, 20:].ravel()}, index).reset_index()


def long(frame):
    return ps.Data(frame, subject="id", time="t")


def sem():
    rng = np.random.default_rng(0)
    state = rng.normal(size=200)
    frame = pd.DataFrame({name: 3 + state + 0.7 * rng.normal(size=200) for name in "xyzw"}).assign(state=state)
    return Example(ps.Model.from_syntax("f =~ x + a*y + z + w; y ~ m*1", frame), frame)


def discrete():
    frame = autoregression(1, 150)[1].eval("y = 3 + state")
    return Example(ps.Model.from_syntax("y ~ m*1 + a*lag(y)", long(frame)), frame)


def continuous():
    rng, frame = autoregression(1, 200)
    frame = frame[rng.random(200) < 0.75].eval("y = 3 + state")
    return Example(ps.Model.from_syntax("d(y) ~ a*y; y ~ m*1", long(frame)), frame)


def hierarchy():
    rng, frame = autoregression(20, 15)
    frame["y"] = frame.state + rng.normal(3, 1.5, 20)[frame.id]
    return Example(ps.Model.from_syntax("y ~ m*1 + a*lag(y)", long(frame), random=ps.RandomEffects("m")), frame)


def levels():
    rng, frame = autoregression(30, 15)
    means = rng.normal(3, 1.5, 30)
    frame = frame.assign(y=frame.state + means[frame.id], z=(means + rng.normal(size=30))[frame.id])
    text = "level: within\ny ~ a*lag(y)\nlevel: between\ny ~ m*1; y ~~ v*y; z ~ y"
    return Example(ps.Model.from_syntax(text, long(frame)), frame)


def counts():
    rng, frame = autoregression(1, 120)
    frame["y"] = rng.poisson(np.exp(2.5 + 0.5 * frame.state))
    parts = [ps.Matrix(name, cell) for name, cell in {"A": "a", "C": 1, "Q": "q", "intercept": "m"}.items()]
    return Example(ps.Model("counts", parts, ps.StateSpace(["y"], families={"y": "poisson"}), long(frame)), frame)


def areas():
    rng, frame = autoregression(12, 25)
    error, ring = rng.normal(size=len(frame)), pd.DataFrame({"area": range(12), "neighbour": [*range(1, 12), 0]})
    frame["state"] += 0.5 * np.roll(frame.state, 25)
    frame["y"] = 3 + frame.state + 0.6 * error + 0.3 * np.roll(error, 25)
    model = ps.templates.spatiotemporal(long(frame), "y", ring, stationary=True)
    return Example(model, frame, "rho_level", "intercept")


HIERARCHIES = "random effects", "levels"
KINDS = {
    "SEM": sem,
    "discrete time": discrete,
    "continuous time": continuous,
    "random effects": hierarchy,
    "levels": levels,
    "counts and ratings": counts,
    "areas": areas,
}
