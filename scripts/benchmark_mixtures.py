"""Classes and regimes beside OpenMx and statsmodels in the same run, and beside what Mplus printed.

Times are CPU seconds, with standard errors. Set OMP_NUM_THREADS=1. It needs R with OpenMx, and the `test` extra.
"""

import argparse
import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import HERE, agreement, disagreements, in_turn, kernels, output_of, table, times

import pysem as ps

sys.path.insert(0, str(HERE.parent))  # the tests are not installed

from pysem_tests.oracles import mixtures


def _from_its_start(model: ps.Model) -> ps.Fit:
    return model.update().fit(starts=0, progress=False)  # a new model, which has nothing cached


def peer_rows(repeats: int) -> Iterator[list[Any]]:
    cases = {
        "growth mixture, 500 rows": ("growth", mixtures.growth_data(500, 0.0)),
        "growth mixture, 3,000 rows with missing cells": ("growth", mixtures.growth_data(3000, 0.15)),
        "hidden Markov model, 1,000 rows": ("hidden", mixtures.hidden_data(1000)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (kind, frame) in cases.items():
            frame.to_csv(path := Path(folder, "data.csv"), index=False)
            theirs, value, _ = mixtures.read_openmx(output_of("Rscript", mixtures.SCRIPT, kind, path, repeats))
            job = partial(_from_its_start, getattr(mixtures, kind)(frame))
            (ours,) = in_turn([job], repeats)
            yield [name, "OpenMx", ours, theirs, theirs / ours, agreement(name, job().minus2ll, value)]
    series = {
        "Hamilton's GNP model": (mixtures.gnp(), 4),
        "switching AR(1), 2,000 rows": (mixtures.switching_data(2000), 1),
    }
    for name, (y, order) in series.items():
        model, peer = mixtures.hamilton(y, order)
        jobs = [partial(_from_its_start, model), lambda peer=peer: (found := peer.fit(peer.start_params), found.bse)[0]]
        ours, theirs = in_turn(jobs, repeats)
        yield [
            name,
            "statsmodels",
            ours,
            theirs,
            theirs / ours,
            agreement(name, jobs[0]().minus2ll, -2 * jobs[1]().llf),
        ]


def panel_rows() -> Iterator[list[Any]]:
    """Two regimes and two states, with the default starts."""
    chain = {
        "to2.r1": -2.5,
        "to1.r2": -2.0,
        "a.r1": 0.2,
        "a.r2": 0.7,
        "b.r1": 0.0,
        "b.r2": 0.3,
        "m.r1": 0.0,
        "m.r2": 1.5,
    }
    texts = {
        "two observed states": "x ~ a*lag(x) + b*lag(y) + m*1; y ~ lag(y) + lag(x)",
        "two factors with two items each": "f =~ x + x2; g =~ y + y2; f ~ a*lag(f) + b*lag(g); g ~ lag(g); x ~ m*1",
    }
    for name, text in texts.items():
        part = ps.Regimes(2, ["a", "b", "m"])
        frame = ps.Model.from_syntax(text).update(part).simulate(100, subjects=100, params=chain, seed=0)
        items = frame.columns.drop("id")
        frame[items] = frame[items].mask(np.random.default_rng(0).random(frame[items].shape) < 0.1)
        model, fits = ps.Model.from_syntax(text, frame, subject="id").update(part), list[ps.Fit]()
        _from_its_start(model)
        (seconds,) = times(lambda model=model, fits=fits: fits.append(model.update().fit(progress=False)), 1)
        yield [name, seconds, str(fits[0].converged)]


def _mplus_model(name: str, frame: pd.DataFrame) -> ps.Model:
    columns = list(frame)
    if "growth" in name:
        loadings = [
            " + ".join(f"{weight}*{y}" for weight, y in zip(own, columns, strict=True)) for own in ([1] * 6, range(6))
        ]
        model = ps.Model.from_syntax(f"i =~ {loadings[0]}; s =~ {loadings[1]}", frame, growth=True)
        return model.update(ps.Classes(2, ["means", "i ~~ s", *(f"{y} ~~ {y}" for y in columns)]))
    if "markov" in name:
        items = columns[:5]
        waves = (
            frame.iloc[:, 5 * t : 5 * t + 5].set_axis(items, axis=1).assign(id=frame.index, wave=t) for t in (0, 1)
        )
        data, families = ps.Data(pd.concat(waves), subject="id", time="wave"), dict.fromkeys(items, "bernoulli")
        model = ps.Model.from_syntax(f"{' + '.join(items)} ~ 1", data, families=families)
        return model.update(ps.Regimes(4, "means", initial="free"))
    families = dict.fromkeys(columns, "bernoulli") if "lca" in name else {}
    model = ps.Model.from_syntax(f"{' + '.join(columns)} ~ 1", frame, families=families)
    return model.update(ps.Classes(2 if "2class" in name else 3, "means"))


def mplus_rows(folder: Path) -> Iterator[list[Any]]:
    """With the default starts. Mplus's times are from other machines."""
    for case in sorted(folder.glob("mixture_*")):
        expected, fits = json.loads((case / "expected.json").read_text()), list[ps.Fit]()
        model = _mplus_model(case.name, pd.read_csv(case / "data.csv"))
        model.fit(progress=False)
        (seconds,) = times(
            lambda model=model, fits=fits: fits.append(model.update().fit(estimator="mlr", progress=False)), 1
        )
        same = agreement(case.name, fits[0].minus2ll, -2 * expected["loglik"])
        entropies = f"{fits[0].entropy():.3f} / {expected['entropy']:.3f}"
        yield [case.name.removeprefix("mixture_"), seconds, str(expected["mplus_elapsed_seconds"]), same, entropies]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--mplus", type=Path, help="the folder of the cases with Mplus's results")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with kernels(specialised=True):
        tables = [table(["From one start", "Peer", "pysem", "Peer's", "Ratio", "-2LL"], peer_rows(options.repeats))]
        tables.append(table(["100 subjects by 100 rows", "Seconds", "Converged"], panel_rows()))
        if options.mplus:
            tables.append(table(["Mplus's case", "Seconds", "Mplus's", "-2LL", "Entropy"], mplus_rows(options.mplus)))
    print("", *tables, *disagreements, sep="\n\n")
    return int(bool(disagreements))


if __name__ == "__main__":
    sys.exit(main())
