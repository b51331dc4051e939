"""Models in levels, in CPU seconds: beside what Mplus printed, and on real diaries beside lme4 in the same run.

Set OMP_NUM_THREADS=1. The diaries need R with lme4. Each kernel is warmed by a first fit and a few draws.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import mplus_cases
import pandas as pd
import reference
from timing import HERE, output_of, table

import pysem as ps

Result = TypeVar("Result")
_SAMPLE: dict[str, Any] = {"seed": 1, "n_jobs": 1, "progress": False}
_DIARIES = {
    "bringmann_2013.txt": ["opgewkt_", "onplplez", "pieker", "angstig_", "somber__", "ontspann"],
    "rowland_2020.csv": [f"emo{i}_m" for i in range(1, 9)],
}


def timed(job: Callable[[], Result]) -> tuple[Result, float]:
    began = time.process_time()
    return job(), time.process_time() - began


def fitted(build: Callable[[], ps.Model]) -> tuple[ps.Fit, float]:
    build().fit(progress=False)
    fit, seconds = timed(lambda: build().fit(progress=False))
    if not fit.converged:
        raise SystemExit(fit.summary())
    return fit, seconds


def sampled(model: ps.Model, draws: int | None = None) -> tuple[ps.Posterior, list[Any]]:
    posterior, seconds = timed(lambda: model.sample(draws=draws or 1000, ess=None if draws else 400, **_SAMPLE))
    found, diverging = posterior.summary(), posterior._draws.stats.get("diverging")
    divergences = 0 if diverging is None else diverging.sum()
    return posterior, [seconds, found.ess_bulk.min(), f"{found.r_hat.max():.3f}", str(divergences)]


def multilevel_rows(folders: list[Path]) -> Iterator[list[Any]]:
    for folder in folders:
        fit, seconds = fitted(partial(mplus_cases.multilevel, folder))
        yield [folder.name, f"{-fit.minus2ll / 2:.3f}", f"{mplus_cases.read(folder)[1]['loglik']:.3f}", seconds]


def dsem_rows(folders: list[Path], flat: bool, draws: int | None) -> Iterator[list[Any]]:
    for folder in folders:
        model, labels = mplus_cases.dsem(folder)
        fit, seconds = fitted(lambda folder=folder: mplus_cases.dsem(folder)[0])  # type: ignore[misc]
        priors = [ps.Prior(name, "flat()") for name in fit.params.index[: fit.n_params] if flat]
        if folder == folders[0]:
            model.sample(chains=1, draws=10, warmup=10, **_SAMPLE)
        posterior, mixing = sampled(model.update(*priors), draws)
        ours = posterior.estimates().estimate
        theirs = mplus_cases.mplus_estimates(folder, labels, ours.index)
        gaps = (((ours - theirs.estimate).abs() - 0.0005).clip(lower=0) / theirs.se.clip(lower=0.0005)).dropna()
        agreement = [f"{(gaps <= 0.5).sum()} of {len(gaps)}", f"{gaps.max():.2f} (`{gaps.idxmax()}`)"]
        mplus = str(mplus_cases.read(folder)[1]["mplus_elapsed_seconds"])
        yield [folder.name.removeprefix("dsem_"), mplus, seconds, *mixing, *agreement]


def diary_rows(paths: list[Path], sample: bool) -> Iterator[list[Any]]:
    for path in paths:
        frame = pd.read_csv(path).rename(columns={"subjno": "id", "dayno": "day", "beepno": "beep"})
        frame = frame[frame.st_period == 0] if "st_period" in frame else frame
        frame = frame[["id", "day", "beep", *_DIARIES[path.name]]].dropna(subset=["day", "beep"])
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(f"{folder}/diary.csv", index=False)
            lme4 = float(output_of("Rscript", HERE / "benchmark_levels.R", f"{folder}/diary.csv"))
        data = ps.Data(frame, subject="id", time="beep", restart="day")
        build = partial(ps.templates.multilevel_var, data, _DIARIES[path.name])
        seconds, mixing = fitted(build)[1], sampled(build())[1] if sample else [""] * 4
        yield [path.stem, lme4, seconds, seconds / lme4, *mixing, mixing[0] / lme4 if sample else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only the cases whose names have this")
    parser.add_argument("--flat", action="store_true", help="flat priors, as in Mplus")
    parser.add_argument("--draws", type=int, help="for each chain of a DSEM case, in place of an ESS of 400")
    parser.add_argument("--no-sample", action="store_true", help="only fit the diaries")
    reference.add_argument(parser)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ps.PysemWarning)
    cases = [path for path in sorted(options.reference.glob("[md]*/*")) if options.pattern in path.name]
    mixing = ["`sample()`", "least ESS", "R-hat", "divergences"]
    tables = [
        table(
            ["Case", "Log-likelihood", "Mplus's", "`fit()`"],
            multilevel_rows([path for path in cases if path.name.startswith("ug9")]),
        ),
        table(
            ["Case", "Mplus", "`fit()`", *mixing, "medians within half an sd", "largest gap in sds"],
            dsem_rows([path for path in cases if path.name.startswith("dsem")], options.flat, options.draws),
        ),
        table(
            ["Diary", "lme4", "`fit()`", "ratio", *mixing, "ratio"],
            diary_rows([path for path in cases if path.name in _DIARIES], not options.no_sample),
        ),
    ]
    print("", *tables, sep="\n\n")


if __name__ == "__main__":
    main()
