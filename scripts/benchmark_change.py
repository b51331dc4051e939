"""Time pysem's side of the benchmark in this checkout and in another, in turn. Needs no peer.

Exits with 1 if a case is more than a tenth slower here. Make the other with `git worktree add`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

HERE = Path(__file__).resolve().parent
SLOWER = 1.1
FIRST_FITS = {
    "SEM": "f =~ cheerful + relaxed + content",
    "discrete time": "stress ~ lag(stress)",
    "continuous time": "d(stress) ~ stress",
}


def jobs(folder: Path) -> dict[str, Callable[[], float]]:
    """Each gives its CPU seconds. They come from the scripts of whichever checkout is first on the path."""
    import benchmark_openmx as openmx
    import benchmark_peers as peers
    import benchmark_scale as scale
    from timing import kernels, times

    import pysem as ps

    def fit(build: Callable[[], ps.Model], specialised: bool = False) -> float:
        with kernels(specialised):
            return times(lambda: build().fit().se(), 1)[0]

    found: dict[str, Callable[[], float]] = {}
    for name in [*openmx.CASES, "panel"]:
        found[name] = partial(fit, openmx.builder(folder, name))
        found[f"{name}, specialised"] = partial(fit, openmx.builder(folder, name), True)
    found |= {name: partial(fit, ours) for name, ours, _ in peers._series()}
    for missing in (0.0, 0.1):
        found[f"CFA, {missing:.0%} missing"] = partial(fit, partial(ps.Model.from_syntax, *peers._cfa(missing)))
    for subjects in (1, 300):
        for kind in ("discrete", "continuous"):
            long = partial(scale.long_fit, 30_000, subjects, kind == "continuous")
            found[f"30,000 rows, {subjects} series, {kind}"] = lambda long=long: long()[0]
    return found


def serve(checkout: str, folder: str) -> None:
    """Print the names of the jobs, and then the time of each one that is read."""
    sys.path[:0] = [str(Path(checkout, "scripts")), checkout]
    warnings.simplefilter("ignore")
    found = jobs(Path(folder))
    print(*found, sep="\t", flush=True)
    for name in sys.stdin:
        print(found[name.strip()](), flush=True)


def ask(server: subprocess.Popen[str], name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def first_fit(checkout: Path, text: str) -> float:
    """CPU seconds of a new process with nothing compiled."""
    diary = "ps.datasets.load('diary'), subject='id', time='day', step='1D'"
    code = f"import pysem as ps, time; ps.Model.from_syntax({text!r}, {diary}).fit(progress=False).summary()"
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", f"{code}; print(time.process_time())"]
        return float(subprocess.check_output(command, cwd=checkout, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def compared(name: str, jobs: list[Callable[[], float]], seconds: float) -> float:
    """The median ratio of pairs of runs, of which there are as many as fit in the time."""
    began, pairs = time.monotonic(), list[list[float]]()
    while not pairs or time.monotonic() < began + seconds:
        pairs.append([job() for job in jobs])
    ratio, (before, after) = statistics.median(b / a for a, b in pairs), map(min, zip(*pairs, strict=True))
    print(f"{name:48} {1e3 * before:9.1f} ms there {1e3 * after:9.1f} ms here {ratio:6.2f}", flush=True)
    return ratio


def main() -> int:
    import reference

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    reference.add_argument(parser)
    parser.add_argument("other", type=Path, help="the checkout to compare with")
    parser.add_argument("--seconds", type=float, default=8, help="for each case")
    parser.add_argument("--only", default="", help="a part of the names of the cases to run")
    args = parser.parse_args()
    checkouts, ratios = [args.other.resolve(), HERE.parent], []
    calls = [f"import benchmark_change as b; b.serve({str(c)!r}, {str(args.reference.resolve())!r})" for c in checkouts]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": HERE}
    servers = [subprocess.Popen([sys.executable, "-c", call], **pipes) for call in calls]
    names, _ = (server.stdout.readline().strip().split("\t") for server in servers)
    for name in (name for name in names if args.only in name):
        for server in servers:
            ask(server, name)  # to warm up
        ratios.append(compared(name, [partial(ask, server, name) for server in servers], args.seconds))
    for server in servers:
        server.communicate()
    for name, text in FIRST_FITS.items():
        if args.only in (name := f"first fit, {name}"):
            ratios.append(compared(name, [partial(first_fit, checkout, text) for checkout in checkouts], args.seconds))
    print(f"The geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")
    return int(max(ratios) > SLOWER)


if __name__ == "__main__":
    raise SystemExit(main())
