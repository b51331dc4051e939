"""Time pysem beside OpenMx, statsmodels, lavaan and semopy, and rewrite the figures in docs/performance.md.

Exits with 1 if a peer reaches a better optimum. All parts together take about half an hour.
"""

import argparse
import os
import platform
import re
import shutil
import sys
from importlib.metadata import version
from pathlib import Path

import benchmark_openmx as openmx
import benchmark_peers as peers
import benchmark_scale as scale
import reference
from timing import HERE, disagreements, output_of

from pysem.runtime.writing import write_text

PAGE = HERE.parent / "docs" / "performance.md"


def machine(_: Path) -> str:
    about = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    code = 'cat(format(getRversion()), format(packageVersion("OpenMx")), format(packageVersion("lavaan")))'
    r, in_openmx, in_lavaan = output_of("Rscript", "-e", code).split()
    packages = ", ".join(f"{name} {version(name)}" for name in ("pysem-mx", "numpy", "numba", "statsmodels", "semopy"))
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.processor()} ({platform.system()}, "
        f"{platform.machine()}).\nPython {platform.python_version()}: {packages}.\n"
        f"R {r}: OpenMx {in_openmx}, lavaan {in_lavaan}."
    )


PARTS = {
    part.__name__: part
    for part in (
        machine, openmx.small_cases, openmx.panel, openmx.after_a_fit, peers.series, peers.factor_analysis,
        scale.gradients, scale.threads, scale.long_data, scale.start_up,
    )
}  # fmt: skip


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    reference.add_argument(parser)
    parser.add_argument("--no-write", action="store_true", help="only print")
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(PARTS)}")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}")
    if shutil.which("Rscript") is None:
        raise SystemExit(
            "The benchmark needs R. On Debian: apt-get install r-cran-openmx r-cran-jsonlite r-cran-lavaan"
        )
    for name in args.parts or PARTS:
        text, mark = PARTS[name](args.reference.resolve()), f"<!-- {name} -->"
        print(*(line for line in text.splitlines() if not line.startswith("|")), sep="\n", flush=True)
        if not args.no_write:
            before, _, after = PAGE.read_text().split(mark)
            write_text(PAGE, f"{before}{mark}\n\n{text}\n\n{mark}{after}")
    print(*disagreements, sep="\n", file=sys.stderr)
    return int(bool(disagreements))


if __name__ == "__main__":
    raise SystemExit(main())
