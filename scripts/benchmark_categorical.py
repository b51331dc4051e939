"""Ordered columns beside lavaan, OpenMx and JAGS in the same run, and beside what Mplus printed. Times are CPU seconds.

Set OMP_NUM_THREADS=1. It needs R with lavaan, OpenMx and rjags, the `test` extra, and the reference cases.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mplus_cases
import numpy as np
import ordinal_study
import pandas as pd
import reference
from benchmark_levels import fitted, timed
from timing import HERE, in_turn, output_of, table

import pysem as ps
from pysem.bayes.posterior.diagnostics import diagnostics

sys.path.insert(0, str(HERE.parent))  # the tests are not installed

from pysem_tests.oracles import openmx

_R = "Rscript", HERE / "benchmark_categorical.R"
_GROUPS: dict[str, Any] = {"ordered": True, "group": "g", "group_equal": ["loadings", "thresholds"]}
_GROUPS["group_partial"] = ["f1 =~ u3", "u3 | t1"]
_FACTORS, _CENSORED = "f1 =~ u1 + u2 + u3; f2 =~ u4 + u5 + u6", {"y1": ps.Family("censored", lower=0)}
_GROWTH = """
    i =~ 1*u11 + 1*u12 + 1*u13 + 1*u14; s =~ 0*u11 + 1*u12 + 2*u13 + 3*u14; s ~ 1
    u11 + u12 + u13 + u14 | a*t1; u12 ~*~ u12; u13 ~*~ u13; u14 ~*~ u14
"""
_MPLUS: dict[str, tuple[str, dict[str, Any]]] = {
    "irt_2pl_logit": ("f =~ u1 + u2 + u3 + u4 + u5 + u6", {"families": {f"u{k}": "ordinal" for k in range(1, 7)}}),
    "ug3.2_censored": ("y1 ~ x1 + x3", {"families": _CENSORED, "fixed_x": True}),
    "ug3.3_censored_inflated": ("y1 + zero(y1) ~ x1 + x3", {"families": _CENSORED}),
    "ug3.4_probit": ("u1 ~ x1 + x3", {"ordered": True}),
    "ug3.13_ordinal_path": (
        "u1 + u2 ~ x1 + x2 + x3; u3 ~ u1 + u2 + x2",
        {"ordered": True, "parameterization": "theta"},
    ),
    "ug5.2_binary_cfa": (_FACTORS, {"ordered": True}),
    "ug5.3_mixed_cfa": ("f1 =~ u1 + u2 + u3; f2 =~ y4 + y5 + y6", {"ordered": ["u1", "u2", "u3"]}),
    "ug5.16_binary_groups_delta": (f"{_FACTORS}; f1 + f2 ~ x1 + x2 + x3; u3 ~*~ 1*u3", _GROUPS),
    "ug5.17_binary_groups_theta": (
        f"{_FACTORS}; f1 + f2 ~ x1 + x2 + x3; u3 ~~ 1*u3",
        _GROUPS | {"parameterization": "theta"},
    ),
    "ug6.4_binary_growth": (_GROWTH, {"ordered": True}),
}


def mplus_rows(folder: Path) -> Iterator[list[Any]]:
    """Each of Mplus's estimates is held against the nearest of ours, in both its value and its standard error."""
    for name, (text, options) in _MPLUS.items():
        frame, theirs = mplus_cases.read(folder / name)

        def run(text: str = text, frame: pd.DataFrame = frame, options: Any = options, theirs: Any = theirs) -> ps.Fit:
            return ps.Model.from_syntax(text, frame, **options).fit(estimator=theirs["estimator"].lower())

        fit, printed = run(), pd.DataFrame(theirs["estimates"]).T.to_numpy()
        gaps = (np.abs(fit.estimates()[["estimate", "se"]].to_numpy()[:, None] - printed) - 5e-4).clip(0) / printed[
            :, 1:
        ]
        statistic = fit.fit_indices()["chi2_scaled"] if "chisq" in theirs else -fit.minus2ll / 2
        figures = [
            f"{x:.3f}"
            for x in (statistic, theirs.get("chisq", theirs.get("loglik")), gaps.max(axis=2).min(axis=0).max())
        ]
        yield [name, *figures, in_turn([run], 3)[0]]


def peer_rows(folder: Path) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    factors = np.repeat(rng.multivariate_normal(np.zeros(5), 0.3 + 0.7 * np.eye(5), 2000), 6, axis=1)
    frame = pd.DataFrame(np.digitize(factors + rng.normal(size=(2000, 30)), [-1.8, -0.6, 0.5, 1.7])).add_prefix("u")
    text = "\n".join(f"f{k} =~ {' + '.join(frame.columns[6 * k : 6 * k + 6])}" for k in range(5))
    frame.to_csv(folder / "items.csv", index=False)
    theirs, chi2 = map(float, output_of(*_R, "lavaan", folder / "items.csv", text).split())

    def wlsmv() -> float:
        return ps.Model.from_syntax(text, frame, ordered=True).fit().fit_indices()["chi2_scaled"]

    yield [
        "WLSMV, 30 items by 2,000 rows",
        "lavaan",
        ours := in_turn([wlsmv], 5)[0],
        theirs,
        theirs / ours,
        f"{wlsmv() - chi2:z.3f}",
    ]
    output_of("Rscript", openmx.SCRIPT, folder, "large")
    for name, build in openmx.MODELS.items():
        frame, found = openmx.results(folder, name)
        ours, theirs = in_turn([lambda: build(frame).fit().se()], 5)[0], found["seconds"].iloc[0]  # noqa: B023
        gap = build(frame).fit().minus2ll - found["minus2ll"].iloc[0]
        yield [f"full information, {name}", "OpenMx", ours, theirs, theirs / ours, f"{gap:z.3f}"]


def sampler_rows(folder: Path) -> Iterator[list[Any]]:
    """The least ESS of any parameter, for each second of the whole run."""
    run: dict[str, Any] = {"chains": 2, "seed": 1, "n_jobs": 1, "progress": False}
    for kind in ordinal_study.THRESHOLDS:
        (frame := ordinal_study.diary(kind, 0)).to_csv(folder / "diary.csv", index=False)
        ordinal_study.model(frame[:500]).sample(draws=5, warmup=5, **run)
        posterior, seconds = timed(partial(ordinal_study.model(frame).sample, warmup=600, **run))
        ours = posterior.summary().ess_bulk.min() / seconds
        seconds = float(output_of(*_R, "jags", folder / "diary.csv", 5000, folder / "draws.csv"))
        draws = pd.read_csv(folder / "draws.csv").to_numpy()
        theirs = min(diagnostics(column.reshape(2, -1))[0] for column in draws.T) / seconds
        yield [kind, ours, theirs, ours / theirs]


def diary_rows(path: Path) -> Iterator[list[Any]]:
    data = ps.Data(path, subject="ID", time="beepvar", restart="Day", duplicates="first")
    for item in ("Q1", "Q4"):
        build = partial(ps.Model.from_syntax, f"{item} ~ lag({item})", data, ordered=True, random=["means", "lags"])
        yield [item, fitted(build)[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["mplus", "peers", "samplers", "diary"])
    reference.add_argument(parser)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ps.PysemWarning)
    with tempfile.TemporaryDirectory() as name:
        parts = {
            "mplus": (
                ["Case", "Statistic", "Mplus's", "Largest gap in SEs", "Seconds"],
                mplus_rows(options.reference / "mplus"),
            ),
            "peers": (["Case", "Peer", "pysem", "Peer's", "Ratio", "Gap in chi-square or -2LL"], peer_rows(Path(name))),
            "samplers": (["Autoregression", "pysem", "JAGS", "Ratio"], sampler_rows(Path(name))),
            "diary": (["Item", "Seconds"], diary_rows(options.reference / "diaries" / "fried_2022.csv")),
        }
        print("", *[table(*parts[part]) for part in options.parts], sep="\n\n")


if __name__ == "__main__":
    main()
