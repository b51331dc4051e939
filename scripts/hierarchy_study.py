"""Whether fit(), with default settings, reaches the optimum of hierarchies with 2 to 6 random effects.

Each case draws a design, its effects, their correlations and its size. A third of the true sds are 0, and a third of
the data sets break the model, by heavy tails or by rounding. The judge is the lowest -2LL among many random starts and
the nested fits: without correlations, without the last effect, and without any.
Exits with 1 if a fit is called converged short of that, or if under 95% converge.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysem as ps

BURN_IN = 30  # rows
SHORT = {"exact": 0.01, "quadrature": 0.1}  # of -2LL, by how the effects are integrated out

Effects = dict[str, np.ndarray]  # (n_subject,) by label, on the link scale
Noise = Callable[[], np.ndarray]  # (n_subject, n_row)


class Design(NamedTuple):
    """`effects` has the median and a typical sd of each parameter that may vary. The first `always` do."""

    text: str
    effects: dict[str, tuple[float, float]]
    always: int
    draw: Callable[[Effects, Noise], dict[str, np.ndarray]]
    inputs: tuple[str, ...] = ()


def autoregression(phi: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    series = shocks.copy()
    for t in range(1, series.shape[1]):
        series[:, t] += phi.clip(-0.95, 0.95) * series[:, t - 1]
    return series


def regression(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    x = {f"x{k}": noise() + 0.5 * k * (k % 2) for k in range(1, 6)}
    y = effect["m"][:, None] + sum(effect[f"b{k}"][:, None] * x[f"x{k}"] for k in range(1, 6)) + noise()
    return x | {"y": y}


def dsem(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    x = noise()
    shocks = effect["b"][:, None] * x + np.exp(effect["v"] / 2)[:, None] * noise()
    return {"x": x, "y": effect["m"][:, None] + autoregression(effect["a"], shocks)}


def vector_autoregression(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    x = autoregression(effect["a"], noise())
    y = autoregression(effect["b"], effect["c"][:, None] * np.roll(x, 1, axis=1) + noise())
    z = autoregression(np.full(len(x), 0.5), noise())
    return {name: effect[f"m{name}"][:, None] + series for name, series in zip("xyz", (x, y, z), strict=True)}


def factor(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    state = autoregression(effect["a"], noise())
    return {f"y{k}": effect[f"m{k}"][:, None] + (1.1 - 0.1 * k) * state + 0.7 * noise() for k in range(1, 5)}


def continuous(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    x, y = (autoregression(np.exp(-np.exp(rate)), noise()) for rate in (effect["a"], np.zeros(len(effect["a"]))))
    return {"x": effect["mx"][:, None] + np.exp(effect["v"] / 2)[:, None] * x, "y": effect["my"][:, None] + y}


def persistent(effect: Effects, noise: Noise) -> dict[str, np.ndarray]:
    x, y = (autoregression(effect[label], 0.6 * noise()) for label in "ab")
    return {
        "x": effect["mx"][:, None] + x + 0.6 * noise(),
        "y": effect["my"][:, None] + y + 0.4 * np.roll(x, 1, axis=1),
    }


MEAN = (3.0, 0.7)
DESIGNS = {
    "regression": Design(
        "y ~ m*1 + b1*x1 + b2*x2 + b3*x3 + b4*x4 + b5*x5",
        {"m": MEAN} | {f"b{k}": (0.3, 0.25) for k in range(1, 6)},
        1,
        regression,
        ("x1", "x2", "x3", "x4", "x5"),
    ),
    "AR(1) with an input": Design(
        "y ~ m*1 + a*lag(y) + b*x; y ~~ v*y",
        {"m": MEAN, "a": (0.3, 0.15), "b": (0.5, 0.3), "v": (0.0, 0.4)},
        1,
        dsem,
        ("x",),
    ),
    "VAR(1)": Design(
        "x ~ mx*1 + a*lag(x); y ~ my*1 + b*lag(y) + c*lag(x); z ~ mz*1 + lag(z)",
        {"mx": MEAN, "my": MEAN, "mz": MEAN, "a": (0.4, 0.15), "b": (0.2, 0.15), "c": (0.2, 0.15)},
        2,
        vector_autoregression,
    ),
    "dynamic factor": Design(
        "f =~ y1 + y2 + y3 + y4; f ~ a*lag(f); y1 ~ m1*1; y2 ~ m2*1; y3 ~ m3*1; y4 ~ m4*1",
        {f"m{k}": MEAN for k in range(1, 5)} | {"a": (0.5, 0.15)},
        2,
        factor,
    ),
    "persistent, with error": Design(
        "f =~ x; x ~~ NA*x; f ~ a*lag(f); y ~ b*lag(y) + lag(f); x ~ mx*1; y ~ my*1",
        {"mx": MEAN, "my": MEAN, "a": (0.75, 0.1), "b": (0.7, 0.1)},
        2,
        persistent,
    ),
    "continuous time": Design(
        "d(x) ~ upper(0)*a*x; d(y) ~ y; x ~ mx*1; y ~ my*1; x ~~ v*x + 0*y",
        {"mx": MEAN, "my": MEAN, "a": (-0.4, 0.4), "v": (0.0, 0.4)},
        2,
        continuous,
    ),
}


def case(number: int, seed: int, levels: bool = False) -> tuple[dict[str, Any], Callable[..., ps.Model], list[str]]:
    """A description, a function from labels and `correlated` to the model, and the labels that are random."""
    rng, name = np.random.default_rng([seed, number]), list(DESIGNS)[number % len(DESIGNS)]
    design, n, rows = DESIGNS[name], int(rng.choice([15, 30, 50])), int(rng.choice([5, 10, 20]))
    labels = list(design.effects)
    extra = rng.permutation(labels[design.always :])[: rng.integers(2, len(labels) + 1) - design.always]
    random = [label for label in labels if label in (*labels[: design.always], *extra)]
    varies = np.isin(labels, random) & (rng.random(len(labels)) > 1 / 3)
    loadings = rng.normal(size=(len(labels), len(labels))) * np.r_[2.0, np.ones(len(labels) - 1)]
    z = rng.normal(size=(n, len(labels))) @ (loadings / np.linalg.norm(loadings, axis=1, keepdims=True)).T
    medians, sds = np.transpose(list(design.effects.values()))
    effects = dict(zip(labels, (medians + z * sds * varies * rng.uniform(0.5, 1.5, len(labels))).T, strict=True))
    flaw, shape = rng.choice(["none"] * 4 + ["heavy tails", "rounded"]), (n, BURN_IN + rows)

    def noise() -> np.ndarray:
        return rng.standard_t(4, shape) / np.sqrt(2) if flaw == "heavy tails" else rng.normal(size=shape)

    frame = pd.DataFrame({key: values[:, BURN_IN:].ravel() for key, values in design.draw(effects, noise).items()})
    frame = (2 * frame).round() / 2 if flaw == "rounded" else frame
    outcomes = frame.columns.difference(design.inputs)
    frame[outcomes] = frame[outcomes].mask(rng.random((len(frame), len(outcomes))) < 0.1)
    data = ps.Data(frame.assign(id=np.arange(n).repeat(rows), t=np.tile(np.arange(rows), n)), subject="id", time="t")

    def model(varying: list[str], correlated: bool) -> ps.Model:
        part = ps.RandomEffects(varying, correlated=correlated) if varying else ()
        if levels and varying:
            pairs = [f"{a} ~~ {'' if correlated else '0*'}{b}" for a, b in combinations(varying, 2)]
            between = "; ".join([*(f"{label} ~~ {label}" for label in varying), *pairs])
            return ps.Model.from_syntax(f"level: 1\n{design.text}\nlevel: 2\n{between}", data, inputs=design.inputs)
        return ps.Model.from_syntax(design.text, data, inputs=design.inputs, random=part)

    facts = {"case": number, "design": name, "subjects": n, "rows": rows, "flaw": str(flaw), "effects": len(random)}
    return facts | {"zero sds": len(random) - int(varies.sum()), "correlated": rng.random() < 0.8}, model, random


def trial(number: int, seed: int, starts: int, levels: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore", ps.PysemWarning)
    facts, model, random = case(number, seed, levels)
    correlated, began = bool(facts["correlated"]), time.process_time()
    fit = model(random, correlated).fit(progress=False)
    seconds = time.process_time() - began
    # In levels the start of a series depends on whether its dynamics vary, so only models with the same effects nest.
    nested = [] if levels else [model([], False), model(random[:-1], correlated)]
    if correlated:
        nested.append(model(random, False))
    rivals = [fit.model.fit(starts=starts, seed=1, progress=False), *(one.fit(progress=False) for one in nested)]
    gap = fit.minus2ll - min(rival.minus2ll for rival in (fit, *rivals))
    short = gap > SHORT["quadrature" if " nodes" in fit.summary() else "exact"]
    facts |= {"converged": fit.converged, "on an edge": bool(fit.se().isna().any()), "gap": gap, "seconds": seconds}
    print(facts if short or not fit.converged else f"case {number}: {gap:.3f} above the best", flush=True)
    return facts | {"falsely converged": fit.converged and short}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("-n", type=int, default=200, help="hierarchies")
    parser.add_argument("--starts", type=int, default=8)
    parser.add_argument("--levels", action="store_true", help="write the effects in a `level: between` block")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("cases", nargs="*", type=int, help="by default all")
    args = parser.parse_args()
    tasks = (delayed(trial)(number, args.seed, args.starts, args.levels) for number in args.cases or range(args.n))
    table = pd.DataFrame(Parallel(args.jobs)(tasks)).assign(fits=1, with_a_zero_sd=lambda t: t["zero sds"] > 0)
    how = dict.fromkeys(["fits", "with_a_zero_sd", "on an edge", "converged", "falsely converged"], "sum")
    for key in ("design", "effects"):
        print(table.groupby(key).agg(how | {"gap": "max", "seconds": "median"}).round(3).to_string())
    return int(table["falsely converged"].any() or table["converged"].mean() < 0.95)


if __name__ == "__main__":
    raise SystemExit(main())
