"""The models of mixtures.R with the same starts, and statsmodels' switching autoregressions."""

import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import pysem as ps

SCRIPT = Path(__file__).with_suffix(".R")


def read_openmx(output):
    """Its seconds, its -2LL, and its estimates with their errors."""
    first, *rows = (line.split() for line in output.splitlines())
    table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], ["estimate", "se"]).replace("NA", np.nan)
    return float(first[0]), float(first[1]), table.astype(float)


def growth_data(n, missing, seed=0):
    rng, waves = np.random.default_rng(seed), np.arange(5)
    second = rng.random(n) < 0.4
    i, s = rng.normal(3 * second, 1 + 0.3 * second), rng.normal(0.5 + second, 0.5)
    y = i[:, None] + s[:, None] * waves + rng.normal(size=(n, 5))
    return pd.DataFrame(np.where(rng.random(y.shape) < missing, np.nan, y)).add_prefix("y").dropna(how="all")


def growth(table):
    first, columns = table.iloc[:, 0], list(table)
    text = f"""
        i =~ {" + ".join(f"1*{y}" for y in columns)}; s =~ {" + ".join(f"{t}*{y}" for t, y in enumerate(columns))}
        i ~ mi*1; s ~ ms*1; i ~~ vi*i + cis*s; s ~~ vs*s; {"; ".join(f"{y} ~~ error*{y}" for y in columns)}
    """
    starts = {"vi": first.var() / 3, "cis": 0, "vs": 0.5, "error": first.var() / 3, "ms": 1, "logit.c1": 0}
    starts |= {f"mi.c{j}": first.mean() + (j - 1.5) * first.std() for j in (1, 2)}
    model = ps.Model.from_syntax(text, table, growth=True)
    return model.update(
        ps.Classes(2, ["mi", "ms", "vi", "cis", "vs"]), [ps.Parameter(*pair) for pair in starts.items()]
    )


def hidden_data(n, seed=0):
    rng, path = np.random.default_rng(seed), [0]
    moves = np.array([[0.9, 0.07, 0.03], [0.15, 0.75, 0.1], [0.1, 0.2, 0.7]])
    for _ in range(n - 1):
        path.append(rng.choice(3, p=moves[path[-1]]))
    return pd.DataFrame({"y": rng.normal(np.array([-1.5, 1.0, 4.0])[path], np.array([1.0, 0.7, 1.2])[path])})


def hidden(table):
    """OpenMx makes one move before the first row, so it is given the long-run distribution, which that keeps."""
    starts = {f"mean.r{j}": 2 * j - 3 for j in (1, 2, 3)} | {"variance": 1}
    starts |= {f"to{j}.r{i}": -2 for i in (1, 2, 3) for j in (1, 2, 3) if i != j}
    parts = ps.Matrix("means", "mean"), ps.Matrix("cov", "variance", lower=1e-3), ps.Normal(["y"]), ps.Data(table)
    return ps.Model("hidden", parts, ps.Regimes(3, "all"), [ps.Parameter(*x) for x in starts.items()])


def switching_data(n, seed=0):
    rng, regime, x, y = np.random.default_rng(seed), 0, 0.0, []
    for _ in range(n):
        regime = regime if rng.random() < (0.95, 0.85)[regime] else 1 - regime
        y.append((x := 0.5 * x + rng.normal()) + 2.5 * regime)
    return np.array(y)


def gnp():
    """Hamilton's (1989) growth rates, which statsmodels has only in the source of its tests."""
    source = Path(find_spec("statsmodels.tsa.regime_switching.tests.test_markov_autoregression").origin).read_text()
    return np.array(re.search(r"rgnp = \[(.*?)\]", source, re.S)[1].replace(",", " ").split(), float)


def hamilton(y, order):
    """An autoregression around a mean that switches: ours, and statsmodels' model, whose start ours has."""
    peer = MarkovAutoregression(np.array(y), k_regimes=2, order=order, switching_ar=False)
    stay, back, low, high, variance, *lags = peer.start_params
    starts = {"to2.r1": logit(1 - stay), "to1.r2": logit(back), "mu.r1": low, "mu.r2": high, "v": variance}
    starts |= {f"phi{lag}": value for lag, value in enumerate(lags, 1)}
    text = f"y ~ mu*1 + {' + '.join(f'phi{lag}*lag(y, {lag})' for lag in range(1, order + 1))}; y ~~ v*y"
    model = ps.Model.from_syntax(text, pd.DataFrame({"y": y}), initial="diffuse")
    return model.update(ps.Regimes(2, "mu"), [ps.Parameter(*pair) for pair in starts.items()]), peer


def as_openmx(fit, theirs):
    """Our estimates and errors under OpenMx's names. Its components are in the order of their first means."""
    table = pd.DataFrame({"estimate": fit.params, "se": fit.se()})
    numbers = fit.params.filter(regex=r"^(mi|mean)\.").rank().astype(int).astype(str).tolist()
    if "logit.c1" in table.index:
        table.loc["logit.c1", "estimate"] *= 1 if numbers[0] == "1" else -1
    names = [re.sub(r"\d", lambda digit: numbers[int(digit[0]) - 1], name) for name in table.index]
    return (
        table.set_axis([re.sub(r"\.[cr]", "_", name) for name in names])
        .rename({"logit_2": "logit_1"})
        .loc[theirs.index]
    )
