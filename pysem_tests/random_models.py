"""Seeded random state-space models, each with its dense joint distribution."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import pysem as ps
from pysem_tests.oracles.dense import discretise, joint


def covariance(rng, n, rank=None):
    root = rng.normal(size=(n, rank or n + 2)) / np.sqrt(n + 2)
    return root @ root.T


@dataclass
class Case:
    model: ps.Model
    frame: pd.DataFrame  # shuffled, with an index of its own
    observed: list
    series: list  # (index labels in time order, their rows in the joint, y with skipped rows, Joint)

    def minus2ll(self, marginal=False):
        return sum(dense.minus2ll(y, marginal) for _, _, y, dense in self.series)


def random_case(
    seed, *, continuous=False, initial="given", origin=None, gaps=False, errors="diag", singular_q=False, varying=False
):
    """Unequal subjects, asymmetric dynamics, inputs in every place, missing cells and empty rows."""
    rng = np.random.default_rng(seed)
    n, p = (3 if isinstance(initial, list) else int(rng.integers(2, 4))), int(rng.integers(2, 5))
    kinds = np.array(initial if isinstance(initial, list) else [initial] * n)
    A = rng.normal(size=(n, n))
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    A *= kinds[:, None] == kinds  # blocks with different starts are apart
    A *= 0.7 / np.abs(np.linalg.eigvals(A)).max()
    A = A - np.eye(n) if continuous else A
    Q, P0, x0 = covariance(rng, n, 1 if singular_q else None), covariance(rng, n), rng.normal(size=(n, 1))
    R = {"diag": np.diag(rng.uniform(0.2, 1, p)), "full": covariance(rng, p), "singular": covariance(rng, p, p - 1)}[
        errors
    ]
    C, B, D, M = (rng.normal(size=shape) for shape in ((p, n), (n, 2), (p, 2), (n, 2)))
    c, d, slope = rng.normal(size=(n, 1)), rng.normal(size=(p, 1)), 0.1 * rng.normal(size=(n, n)) * (A != 0) * varying
    given, steady, diffuse = (np.flatnonzero(kinds == kind) for kind in ("given", "stationary", "diffuse"))
    x0[kinds != "given"] = 0
    observed, frames, series = [f"y{j}" for j in range(p)], [], []

    def step(u, w, dt):
        drift, push = A + w * slope, B @ u + c
        if not continuous:
            return (drift, push, Q) if dt else (np.eye(n), 0 * push, 0 * Q)
        Phi, Gamma, W = discretise(drift, Q, dt)
        return Phi, Gamma @ push, W

    for subject, length in zip(["b", "a", "c"], (7, 5, 6), strict=True):
        jumps = (
            rng.choice([0, 0.3, 1, 2.7], length) if continuous else rng.choice([1, 1, 3, 9] if gaps else [1], length)
        )
        times = np.cumsum(jumps) + (0.5 if continuous else 10)
        rows = np.arange(length) if continuous else times - times[0]
        u, w = np.zeros((rows[-1] + 1, 2, 1)), np.zeros(rows[-1] + 1)
        u[rows], w[rows] = rng.normal(size=(length, 2, 1)), rng.choice([-1.0, 0.5], length)
        for row in np.setdiff1d(np.arange(len(w)), rows):  # as `fill` says below
            u[row, 0], u[row, 1], w[row] = 0.25, u[row - 1, 1], w[row - 1]
        intervals = np.diff(times, prepend=times[0]) if continuous else np.arange(len(w)) > 0
        steps = [step(u[t], w[t], intervals[t]) for t in range(len(w))]
        steps = [(Phi, push + M @ u[t], W) for t, (Phi, push, W) in enumerate(steps)]
        mean, cov = np.zeros((n, 1)), np.zeros((n, n))
        Phi, push, W = step(u[0], w[0], 0 if origin else times[0] if continuous else 1)
        mean[given], cov[np.ix_(given, given)] = (Phi @ x0 + push)[given], (Phi @ P0 @ Phi.T + W)[np.ix_(given, given)]
        if len(steady):
            at = np.ix_(steady, steady)
            drift = (A + w[0] * slope)[at]
            mean[steady] = np.linalg.solve(-drift if continuous else np.eye(len(drift)) - drift, (B @ u[0] + c)[steady])
            cov[at] = solve_continuous_lyapunov(drift, -Q[at]) if continuous else solve_discrete_lyapunov(drift, Q[at])
        outputs = [(C * (1 + 0.3 * varying * w[t]), D @ u[t] + d, R * np.exp(varying * w[t])) for t in range(len(w))]
        y = np.full((len(w), p), np.nan)
        y[rows] = np.where(rng.random((length, p)) < 0.25, np.nan, rng.normal(size=(length, p)) * 2)
        y[rows[2]] = np.nan
        labels = [f"{subject}{t}" for t in range(length)]
        columns = {"id": subject, "t": times, "u0": u[rows, 0, 0], "u1": u[rows, 1, 0], "w": w[rows]}
        frames.append(pd.DataFrame(columns | dict(zip(observed, y[rows].T, strict=True)), labels))
        series.append((labels, rows, y, joint(steps, outputs, mean, cov, diffuse)))

    frame = pd.concat(frames)
    shuffled = frame.iloc[rng.permutation(len(frame))]
    frame = frame.sort_values("t", kind="stable") if continuous else shuffled  # tied rows keep their order
    free = {"free": True}
    parts = [
        ps.Matrix("A0", A, free=A != 0),
        ps.Matrix("C0", C, **free),
        ps.Matrix("B", B, **free),
        ps.Matrix("D", D, **free),
        ps.Matrix("impulse", M, **free),
        ps.Matrix("state_intercept", c, **free),
        ps.Matrix("intercept", d, **free),
        ps.Matrix("Q", Q, kind="symm", **free),
        ps.Matrix("R0", R, kind="diag" if errors == "diag" else "symm", **free),
        ps.Matrix("u", ["data.u0", "data.u1"]),
    ]
    roles = {"A": "A0", "C": "C0", "R": "R0"}
    if varying:
        parts += [ps.Matrix("slope", slope, free=slope != 0), ps.Algebra("A", "A0 + data.w * slope")]
        parts += [ps.Algebra("C", "C0 * (1 + 0.3 * data.w)"), ps.Algebra("R", "R0 * exp(data.w)")]
        roles = {}
    if len(given):
        block = np.outer(kinds == "given", kinds == "given")
        parts += [ps.Matrix("x0", x0, free=x0 != 0), ps.Matrix("P0", P0, kind="symm", free=block)]
    expectation = (ps.ContinuousStateSpace if continuous else ps.StateSpace)(
        observed, initial=initial, origin=origin, **roles
    )
    data = ps.Data(frame, subject="id", time="t", step=1, fill={"u0": 0.25, "u1": "hold", "w": "hold"})
    return Case(ps.Model("random", *parts, expectation, data), frame, observed, series)


MIXED = ["diffuse", "given", "stationary"]
SETTINGS = [
    {},
    {"errors": "full"},
    {"errors": "singular"},
    {"singular_q": True},
    {"varying": True, "errors": "full"},
    {"origin": "first"},
    {"gaps": True},
    {"gaps": True, "varying": True, "origin": "first"},
    {"initial": "stationary", "gaps": True},
    {"initial": "stationary", "varying": True, "errors": "full"},
    {"initial": "diffuse"},
    {"initial": "diffuse", "errors": "full", "gaps": True, "varying": True},
    {"initial": MIXED},
    {"initial": MIXED, "origin": "first", "errors": "full"},
    {"continuous": True},
    {"continuous": True, "varying": True, "errors": "full"},
    {"continuous": True, "singular_q": True, "origin": "first"},
    {"continuous": True, "initial": "stationary"},
    {"continuous": True, "initial": "diffuse"},
    {"continuous": True, "initial": MIXED, "varying": True},
]


def setting_id(setting):
    return (
        ",".join(f"{key}={value if isinstance(value, str) else ''}".rstrip("=") for key, value in setting.items())
        or "plain"
    )
