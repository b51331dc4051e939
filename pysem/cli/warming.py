"""Compile the kernels ahead of their use, by putting a small model of each kind through what users do with it."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from pysem import templates
from pysem.data.source import Data
from pysem.errors import DataError, SpecificationError, quietly
from pysem.model import Model
from pysem.runtime import kernel_cache
from pysem.runtime.jit import WIDE
from pysem.spec.hierarchy import RandomEffects
from pysem.spec.mixture import Classes, Regimes

_SUBJECTS, _ROWS = 40, 10


def _panel() -> pd.DataFrame:
    rng, names = np.random.default_rng(0), [f"y{k}" for k in range(WIDE + 2)]
    x = rng.normal(size=(_ROWS, _SUBJECTS, len(names))) + rng.normal(size=(_ROWS, _SUBJECTS, 1))
    for t in range(1, _ROWS):
        x[t] += 0.5 * x[t - 1]
    frame = pd.DataFrame((x + rng.normal(size=x.shape[1:])).transpose(1, 0, 2).reshape(-1, len(names)), columns=names)
    subject, time = np.divmod(np.arange(len(frame)), _ROWS)
    return frame.assign(id=subject, t=time, when=time + rng.random(len(frame)) / 2, n=rng.poisson(np.exp(frame.y0 / 3)))


def _models() -> Iterator[tuple[str, Model]]:
    whole, text = _panel(), Model.from_syntax
    items = [name for name in whole if name.startswith("y")]
    holed = whole.assign(**whole[items].mask(np.random.default_rng(1).random((len(whole), len(items))) < 0.1))
    gappy = holed[(holed.t < 2) | (holed.t > 7) | (holed.id > 9)]
    regular, diary = Data(whole, subject="id", time="t"), Data(gappy, subject="id", time="t")
    timed, means = Data(holed, subject="id", time="when"), RandomEffects(["y0 ~ 1", "y1 ~ 1"], correlated=True)
    var, drift = "y0 + y1 + y2 ~ lag(y0) + lag(y1) + lag(y2)", "d(y0) + d(y1) ~ y0 + y1"
    factor = "f =~ y0 + y1 + y2; f ~ a*lag(f)"
    yield "SEM", text("f =~ y0 + y1 + y2", whole)
    yield "SEM with missing cells", text(f"f =~ {' + '.join(items)}", holed)
    rng = np.random.default_rng(2)
    survey = pd.DataFrame(rng.normal(size=(400, 30)) + rng.normal(size=(400, 1))).add_prefix("q")
    survey = survey.mask(rng.random(survey.shape) < 0.05)
    yield "large SEM with missing cells", text(f"f =~ {' + '.join(survey)}", survey)
    yield "discrete time", text(factor, diary)
    yield "complete panels", text(factor, regular)
    yield "unit roots", text("f =~ y0 + y1; f ~ 1*lag(f); y0 ~ 0*1", diary)
    yield "continuous time", text(drift, timed)
    yield "many states", text(f"y0 ~ lag(y0) + lag(y0, {WIDE})", Data(holed[:80]))
    yield "many states, with a unit root", text(f"y0 ~ 1*lag(y0, {WIDE}) + 0*1", Data(holed[:80]))
    apart = [f"d({a}) ~ a*{a}; {a} ~~ v*{a}" + "".join(f" + 0*{b}" for b in items[:i]) for i, a in enumerate(items)]
    yield "many states in continuous time", text("\n".join(apart), Data(holed[:30], subject="id", time="when"))
    yield "random means", text(var, diary, random=means)
    yield "random dynamics", text(factor, regular, random=RandomEffects(["a", "y0 ~ 1"]))
    yield "random dynamics in continuous time", text("d(y0) ~ upper(0)*a*y0", timed, random=["a", "y0 ~ 1"])
    yield "levels", text("y0 + y1 + y2 ~ lag(y0); y1 ~ lag(y1); y2 ~ lag(y2)", diary, random=["means", "lags"])
    yield "levels with a factor", text(factor, diary, random=["means", "lags"])
    yield "two-level SEM", text("level: 1; y0 ~ y1; level: 2; y0 ~~ y1", diary)
    yield "counts", text("n ~ lag(n)", regular, families={"n": "poisson"})
    rated = whole.assign(**{name: np.digitize(whole[name], [-1, 1]) for name in items[:6]})
    yield "ratings in a series", text("y0 ~ lag(y0)", Data(rated, subject="id", time="t"), ordered=True)
    yield "item responses", text("f =~ y0 + y1 + y2", rated, families=dict.fromkeys(items[:3], "ordinal"))
    yield "ratings with no factor", text("y0 ~~ y1 + y2 + y3 + y4", rated[:60], ordered=True)
    yield "ctsem's model", templates.ctsem(Data(holed[:100], subject="id", time="when"), ["y0", "y1"], varying=False)
    split = whole.assign(**{name: whole[name] + 6 * (whole.id % 3 == 0) for name in items[:2]})
    yield "classes", text("y0 + y1 ~ 1", split).update(Classes(2, "means"))
    split = Data(whole.assign(y0=whole.y0 + 8 * (whole.t > 5)), subject="id", time="t")
    yield "hidden Markov models", text("y0 ~ 1", split).update(Regimes(2, "means"))
    yield "switching dynamics", text("y0 ~ lag(y0)", split).update(Regimes(2, "means"))
    ring = pd.DataFrame({"area": range(_SUBJECTS), "neighbour": [*range(1, _SUBJECTS), 0]})
    yield "areas", templates.spatiotemporal(regular, "y0", ring, stationary=True)


def _use(model: Model) -> None:
    fit = model.fit(progress=False, estimator="ml")
    fit.summary(), fit.simulate(seed=0), fit.scores()
    if any(form.timing != "none" for form in model._structure.forms):
        fit.forecast(1)
    if model._tree.mixture:
        fit.most_likely()
    methods = ["gibbs", *["nuts"] * (importlib.util.find_spec("nutpie") is not None)]
    for method in methods[: 1 if model._structure.levelled else None]:
        with suppress(SpecificationError):  # not every sampler takes every model
            model.sample(method, chains=1, draws=4, warmup=4, seed=0, n_jobs=1, progress=False)


def warm_kernels() -> Path:
    """Returns the folder that holds them."""
    if (folder := kernel_cache.writable_folder()) is not None:
        with quietly():
            for name, model in _models():
                print(f"pysem: kernels for {name}", file=sys.stderr, flush=True)
                _use(model)
    if folder is None or not kernel_cache.all_kept():
        raise DataError(
            f"The kernels cannot be kept in {kernel_cache.folders()[0]}. Set NUMBA_CACHE_DIR to a folder that can be "
            "written, and has room."
        )
    return folder
