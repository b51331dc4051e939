"""CPU time of pysem and of OpenMx on the reference cases, from building the model to standard errors.

pysem's time includes reading the CSV file and building the model; OpenMx's is mxRun alone. Each is the median of
several runs in a warm process. Exits with 1 if the two reach different optima where OpenMx's likelihood is right.
"""

import argparse
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import reference

import pysem as ps

CASES = ["hunter_lag1", "multi_subject", "growth_state_space", "hs_cfa_missing", "ct_bivariate", "ct_oscillator"]
OPENMX_IS_WRONG = {"ct_bivariate", "ct_singular_drift"}  # it transposes the drift in the process noise


def median_time(job: Callable[[], object], repeats: int) -> float:
    job()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return statistics.median(times)


def openmx(folder: Path, script: Path, repeats: int) -> tuple[float, float, float]:
    """Median CPU seconds in all and in the back end, and -2LL."""
    output = subprocess.run(["Rscript", script, *[folder] * repeats], capture_output=True, text=True, check=True).stdout
    runs = [[float(word) for word in line.split()[1:]] for line in output.splitlines()]
    total, backend, value = (statistics.median(column) for column in zip(*runs, strict=True))
    return total, backend, value


def against_openmx(folder: Path, cases: list[str], repeats: int) -> bool:
    check, agreed = reference.checker(folder), True
    print("| case | pysem (ms) | OpenMx (ms) | its back end (ms) | ratio |\n|---|--:|--:|--:|--:|")
    for name in cases:
        case = folder / name if (folder / name).exists() else folder / "cases" / name
        spec = reference.read_case(case)["model"]
        total, backend, value = openmx(case, folder / "time_openmx.R", repeats)
        ours = median_time(lambda spec=spec, case=case: check.build(spec, case).fit().se(), 7 * repeats)
        print(
            f"| {name} | {1e3 * ours:.0f} | {1e3 * total:.0f} | {1e3 * backend:.0f} | {total / ours:.0f} |", flush=True
        )
        if name not in OPENMX_IS_WRONG and abs((found := check.build(spec, case).fit().minus2ll) - value) > 1e-3:
            print(f"{name}: pysem reached {found:.4f} and OpenMx {value:.4f}", file=sys.stderr)
            agreed = False
    return agreed


def against_itself(folder: Path) -> None:
    check = reference.checker(folder)

    def build(name: str) -> ps.Model:
        return check.build(reference.read_case(folder / "cases" / name)["model"], folder / "cases" / name)

    growth, frame = build("growth_state_space"), ps.datasets.load("growth_long")
    groups = [growth.update(ps.Data(rows), name=f"s{who}") for who, rows in frame.groupby("id")]
    long = median_time(lambda: growth.update(ps.Data(frame, subject="id")).fit(), 11)
    listed = median_time(lambda: ps.Model("all", groups).fit(), 11)
    print(f"\n500 one-subject groups take {listed / long:.1f} times as long as the long table.")
    fit = build("hunter_lag1").fit()
    ratio = median_time(fit.confint, 5) / median_time(lambda: build("hunter_lag1").fit(), 11)
    print(f"Profile intervals for all 11 parameters of hunter_lag1 take {ratio:.1f} fits' time.")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for which in ("The first process, which compiles,", "A later process"):
            began, demo = time.perf_counter(), Path(__file__).with_name("demo.py")
            subprocess.run(
                [sys.executable, demo], env=os.environ | {"NUMBA_CACHE_DIR": cache}, capture_output=True, check=True
            )
            print(f"{which} imports pysem and fits the demo in {time.perf_counter() - began:.1f} s of wall time.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    reference.add_argument(parser)
    parser.add_argument("--repeats", type=int, default=3, help="of OpenMx; pysem gets seven times as many")
    parser.add_argument("cases", nargs="*", default=CASES)
    args = parser.parse_args()
    if shutil.which("Rscript") is None:
        raise SystemExit("The benchmark needs R with OpenMx. On Debian: apt-get install r-cran-openmx r-cran-jsonlite")
    print(f"pysem {ps.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    agreed = against_openmx(args.reference, args.cases, args.repeats)
    against_itself(args.reference)
    start_up()
    return int(not agreed)


if __name__ == "__main__":
    raise SystemExit(main())
