"""The tests of the samplers at sizes that are too long for the test suite. Needs the `test` extra.

geweke      the joint-distribution test of the Gibbs sampler, with 20,000 sweeps for each of three models
sunspots    NUTS on ctsem's example, in 4 chains of 2,500, against a long run of a separate sampler
ctsem       the examples of docs/ctsem.md as they stand
two_groups  the analysis of docs/two_groups.md as it stands, against its true values and the figures in its text

Runs those that are named, or all. Exits with 1 if any fails.
"""

import argparse
import sys
import tempfile
import time
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the tests are not installed

from pysem_tests import test_docs
from pysem_tests.bayes import test_geweke
from pysem_tests.templates import test_ctsem


def geweke() -> None:
    for case in test_geweke.CASES:
        z = test_geweke.z_scores(case, 20_000)
        print(f"{case.__name__}: the largest of {len(z)} scores is {z.max():.2f}")
        assert z.max() < 4, z.nlargest(3)


def sunspots() -> None:
    test_ctsem.check_sunspots(4, draws=2500)


def ctsem() -> None:
    with tempfile.TemporaryDirectory() as folder:
        test_docs.run_page(test_docs.ROOT / "docs" / "ctsem.md", Path(folder))


def two_groups() -> None:
    with tempfile.TemporaryDirectory() as folder:
        test_docs.check_two_groups(Path(folder))


def main() -> int:
    studies = {study.__name__: study for study in (geweke, sunspots, ctsem, two_groups)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="study")
    names, failed = parser.parse_args().names or list(studies), []
    if unknown := [name for name in names if name not in studies]:
        parser.error(f"There is no study {unknown[0]!r}. Choose from {', '.join(studies)}.")
    for name in names:
        began = time.perf_counter()
        try:
            studies[name]()
        except AssertionError:
            traceback.print_exc()
            failed.append(name)
        print(f"{name} {'FAILED' if name in failed else 'passed'} in {time.perf_counter() - began:.0f} s", flush=True)
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
