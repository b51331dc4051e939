"""Models that several tests use."""

import numpy as np
import pandas as pd

import pysem as ps

X = ["x1", "x2", "x3", "x4", "x5"]


def hunter(frame=None, **data_options):
    """Hunter's (2018) lag-one model."""
    return ps.Model(
        "lag1",
        ps.Matrix("A", 0.3, free=True, labels="a"),
        ps.Matrix("C", 0.6, shape=(5, 1), free=True, labels=[f"load{i}" for i in range(1, 6)], cols=["F"]),
        ps.Matrix("Q", 1.0),
        ps.Matrix("R", 0.2, kind="diag", shape=(5, 5), free=True, labels=[f"resid{i}" for i in range(1, 6)]),
        ps.Matrix("x0", 0.0),
        ps.Matrix("P0", 1.0),
        ps.StateSpace(observed=X),
        ps.Data(ps.datasets.load("demo_one_factor") if frame is None else frame, **data_options),
    )


def growth_state_space():
    return ps.Model(
        "growth",
        ps.Matrix("A", kind="identity", shape=2),
        ps.Matrix("C", [[1, "data.time"]], cols=["I", "S"]),
        ps.Matrix("Q", kind="zero", shape=(2, 2)),
        ps.Matrix("R", "resid"),
        ps.Matrix("x0", ["meanI", "meanS"]),
        ps.Matrix("P0", [["varI", "covIS"], ["covIS", "varS"]], kind="symm"),
        ps.StateSpace(["y"]),
        ps.Data(ps.datasets.load("growth_long"), subject="id"),
    )


def growth_ram(frame=None):
    A, S = np.zeros((7, 7)), np.zeros((7, 7), object)
    A[:5, 5], A[:5, 6] = 1, np.arange(5)
    S[range(5), range(5)], S[5:, 5:] = "resid", [["varI", "covIS"], ["covIS", "varS"]]
    return ps.Model(
        "growth_ram",
        ps.Matrix("A", A),
        ps.Matrix("S", S, kind="symm"),
        ps.Matrix("F", np.eye(5, 7), cols=[*X, "I", "S"]),
        ps.Matrix("M", [[0, 0, 0, 0, 0, "meanI", "meanS"]]),
        ps.RAM(X),
        ps.Data(ps.datasets.load("growth") if frame is None else frame),
    )


def one_factor(frame=None, name="factor"):
    return ps.Model(
        name,
        ps.Matrix("Lambda", [f"load{i}" for i in range(1, 6)], cols=["F"]),
        ps.Matrix("Psi", 1.0),
        ps.Matrix("Theta", [f"resid{i}" for i in range(1, 6)], kind="diag"),
        ps.Matrix("nu", [f"nu{i}" for i in range(1, 6)]),
        ps.LISREL(X),
        ps.Data(ps.datasets.load("demo_one_factor") if frame is None else frame),
    )


def local_level(frame=None, column="flow", **data_options):
    return ps.Model(
        "level",
        ps.Matrix("A", 1),
        ps.Matrix("C", 1, cols=["level"]),
        ps.Matrix("Q", "q", lower=0),
        ps.Matrix("R", "r", lower=0),
        ps.StateSpace([column]),
        ps.Data(ps.datasets.load("nile") if frame is None else frame, **data_options),
    )


def autoregression(frame, continuous=False, **data_options):
    """Of column y, with error, from its stationary distribution."""
    return ps.Model(
        "ar",
        ps.Matrix("A", -0.4 if continuous else 0.6, free=True, labels="a"),
        ps.Matrix("C", 1.0),
        ps.Matrix("Q", 1.0, free=True, labels="q"),
        ps.Matrix("R", 0.3),
        (ps.ContinuousStateSpace if continuous else ps.StateSpace)(["y"]),
        *([] if frame is None else [ps.Data(frame, **data_options)]),
    )


def with_holes(frame, share=0.15, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def noise(n, columns=("y",), seed=0, **others):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, len(columns))), columns=list(columns)).assign(
        **others
    )


def skewed_with_holes():
    """demo_one_factor's first 200 rows, made non-normal and incomplete by rule, with two groups and 40 clusters."""
    frame = ps.datasets.load("demo_one_factor").iloc[:200]
    row = np.arange(200)
    frame = frame.assign(x1=frame.x1 + 0.5 * frame.x2**2, x2=frame.x2 + 0.25 * frame.x1)
    frame = frame.mask((row[:, None] * 7 + np.arange(5) * 3) % 11 == 0)
    return frame.assign(g=row % 2, id=row // 5, z=np.sin(row) + frame.x5.fillna(0))
