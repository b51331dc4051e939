"""How often the default search finds the best known optimum of a mixture with 2 to 4 classes.

That optimum is the best of the default's, of a far longer search from another seed and, where it is easily written, of
a plain EM from many random starts. A quarter of the models have one class more than their data, and a third of the
continuous data sets have skewed errors. Set OMP_NUM_THREADS=1.
"""

import argparse
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pysem as ps
from pysem.errors import quietly

KINDS = "profiles", "binary items", "growth", "profiles with variances", "factor"
_SAME, _WANTED = 0.02, 0.99  # of -2LL; the share of data sets
_STARTS = 200  # of the longer search, and of plain EM


def case(number: int) -> tuple[str, int, bool, pd.DataFrame, ps.Model]:
    """Its kind, its number of classes, whether one of those is spare, its data and its model."""
    rng, kind, k = np.random.default_rng(number), KINDS[number % len(KINDS)], 2 + number // len(KINDS) % 3
    true, n, p = k - (rng.random() < 0.25), int(rng.choice([200, 500, 1000])), int(rng.integers(5, 9))
    classes, apart = rng.choice(true, n, p=rng.dirichlet(np.full(true, 4.0))), rng.uniform(0.8, 1.6)
    noise = (rng.gamma(8, size=(n, p)) - 8) / 8**0.5 if rng.random() < 1 / 3 else rng.normal(size=(n, p))
    centres, columns, waves = apart * rng.normal(size=(true, p)), [f"y{j}" for j in range(p)], np.arange(p)
    text, varying, options = f"{' + '.join(columns)} ~ 1", ["means"], dict[str, Any]()
    if kind == "binary items":
        y, options = (
            1.0 * (rng.random((n, p)) < expit(1.3 * centres[classes])),
            {"families": dict.fromkeys(columns, "bernoulli")},
        )
    elif kind == "growth":
        i, s = (size * (2 * centres[classes, j] + rng.normal(size=n)) for j, size in enumerate((1, 0.3)))
        y, options = i[:, None] + s[:, None] * waves + noise, {"growth": True}
        text = f"i =~ {' + '.join(f'1*{y}' for y in columns)}; s =~ {' + '.join(f'{t}*y{t}' for t in waves)}"
    elif kind == "factor":
        y, text = (
            centres[classes] + rng.normal(size=(n, 1)) * rng.uniform(0.5, 1, p) + noise,
            f"f =~ {' + '.join(columns)}",
        )
    else:
        differs = kind == "profiles with variances"
        y, varying = (
            centres[classes] + noise * np.exp(0.3 * differs * rng.normal(size=(true, p)))[classes],
            varying + ["variances"] * differs,
        )
    frame = pd.DataFrame(np.where(rng.random(y.shape) < rng.choice([0, 0.1]), np.nan, y), columns=columns)
    return kind, k, true < k, frame, ps.Model.from_syntax(text, frame, **options).update(ps.Classes(k, varying))


@np.errstate(all="ignore")
def plain_em(frame: pd.DataFrame, k: int, binary: bool) -> float:
    """The least -2LL of independent columns whose means differ."""
    rng, seen, y = np.random.default_rng(0), 1.0 * frame.notna().to_numpy(), frame.fillna(0).to_numpy()
    means = frame.fillna(frame.mean()).to_numpy()[rng.integers(len(y), size=(_STARTS, k))]  # (start, k, column)
    means, shares = 0.2 + 0.6 * means if binary else means, np.full((_STARTS, k, 1), 1 / k)
    variances = np.tile(frame.var().to_numpy(), (_STARTS, 1, 1))
    for iteration in range(1500):
        if binary:
            logs = np.log(means.clip(1e-12)) @ y.T + np.log((1 - means).clip(1e-12)) @ (seen - y).T
        else:
            logs = (means / variances) @ y.T - 0.5 * (means**2 / variances + np.log(2 * np.pi * variances)) @ seen.T
            logs -= 0.5 / variances @ (y**2).T
        posterior = shares * np.exp(logs)
        values = np.nan_to_num(-2 * np.log(total := posterior.sum(axis=1, keepdims=True)).sum(axis=(1, 2)), nan=np.inf)
        posterior = (posterior / total)[np.argsort(values)[: 15 if iteration > 100 else None]]
        counts, shares = posterior @ seen, posterior.mean(axis=2, keepdims=True)
        means = posterior @ y / counts
        variances = ((y**2).sum(axis=0) - (counts * means**2).sum(axis=1, keepdims=True)) / seen.sum(axis=0)
    return float(values.min())


def trial(number: int) -> dict[str, Any]:
    kind, k, spare, frame, model = case(number)
    with quietly() as heard:
        began, fit = time.process_time(), model.fit(progress=False)
        seconds = time.process_time() - began
    with quietly():
        others = [model.fit(starts=_STARTS, seed=1, progress=False).minus2ll]
    others += [plain_em(frame, k, kind == "binary items")] if kind in KINDS[:2] else []
    excess, warned = fit.minus2ll - min(others), any("only one start" in text for text in heard)
    row = {"number": number, "kind": kind, "k": k, "found": excess < _SAME, "excess": excess, "warned": warned}
    return row | {"converged": fit.converged, "seconds": seconds, "spare": spare}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number, and seed, of the first data set")
    parser.add_argument("--count", type=int, default=200)
    options, rows = parser.parse_args(), []
    for number in range(options.first, options.first + options.count):
        rows.append(trial(number))
        print(*(f"{x:.3f}" if isinstance(x, float) else x for x in rows[-1].values()), sep="\t", file=sys.stderr)
    table = pd.DataFrame(rows)
    columns = {"found": "sum", "warned": "sum", "converged": "sum", "number": "count", "seconds": "median"}
    print(table.groupby(["spare", "kind"]).agg(columns).round(1), table[~table["found"]], sep="\n\n")
    print(f"\nThe default found the best known optimum in {table['found'].sum()} of {len(table)}.")
    return int(table["found"].mean() < _WANTED)


if __name__ == "__main__":
    sys.exit(main())
