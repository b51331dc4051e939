"""A result of each kind, with every kind of part. Run this file to write the fixtures of a new format version."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pysem as ps
from pysem.storage.archive import VERSION


def diary():
    model = ps.Model.from_syntax("y ~ 0.5*lag(y); y ~~ 1*y; y ~ 2*1; n ~ 0.4*y + 1*1", families={"n": "poisson"})
    frame = model.simulate(12, subjects=list("abcdefgh"), seed=0)
    days = pd.date_range("2024-03-25 09:00", periods=12, tz="Europe/Berlin")
    return frame.assign(
        y=frame["y"] + np.arange(96) // 12 * 0.5, day=list(days) * 8, g=np.arange(96) // 48, z=np.cos(np.arange(96))
    )


def results():
    data = ps.Data(diary(), subject="id", time="day", step="1D", missing=[-99, "?"])
    hierarchy = ps.Model.from_syntax("y ~ a*lag(y)", data, random=["y ~ 1", "a"]).update(
        ps.Prior("a", "normal(0, 0.123456789)")
    )
    counts = ps.Model.from_syntax(
        "n ~ lag(n) + z", data, inputs=["z"], families={"n": ps.Family("poisson", exposure=2)}
    )
    groups = ps.Model.from_syntax("y ~ c(a, b)*n; a == 2*b; gap := a - b", diary(), group="g")
    edges = list(zip("abcdefg", "bcdefgh", strict=True))
    areas = ps.templates.spatiotemporal(data, "y", edges).fix(lambda_error=0)
    drift = ps.templates.ctsem(data, ["y"], varying=[], MANIFESTVAR=0, stationary_mean_prior=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.PysemWarning)
        return {
            "model": drift,
            "groups": groups.fit(),
            "hierarchy": hierarchy.fit(quadrature=1),
            "counts": counts.fit(importance=20),
            "areas": areas.fit(),
            "inla": counts.fix(**{"n~lag(n)": 0.5}).inla(),
            "draws": hierarchy.sample("gibbs", chains=2, draws=15, warmup=10, seed=0, n_jobs=1, progress=False),
        }


def figures(saved):
    """Numbers that rest on the parts, the data and the result."""
    if isinstance(saved, ps.Model):
        return [saved.minus2ll(dict.fromkeys(saved.start.index, 0.4) | {"drift_eta1_eta1": -0.5})]
    own = [*saved.params, *saved.se(), saved.bic] if isinstance(saved, ps.Fit) else saved.summary()["mean"].tolist()
    return [*own, *saved.scores().smoothed_y.sum()]


if __name__ == "__main__":
    (folder := Path(__file__).with_name(f"version{VERSION}")).mkdir()
    for name, result in (found := results()).items():
        result.save(folder / f"{name}.pysem")
    found["hierarchy"].save(folder / "no_data.pysem", data=False)
    (folder / "figures.json").write_text(json.dumps({name: figures(result) for name, result in found.items()}))
