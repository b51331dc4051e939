import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats


@pytest.mark.slow
def test_profile_intervals_cover():
    """The first 200 replications of the study. True coverage of 95% fails each check once in 2,000 sets of seeds."""
    replication = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "coverage_study.py"))["replication"]
    n, alarm = 200, 1 / 2000
    covered = np.array([[replication(continuous, seed) for seed in range(n)] for continuous in (False, True)])
    counts = covered.sum(axis=1)  # (kind of time, quantity)
    least, most = stats.binom.interval(1 - alarm / counts.size, n, 0.95)
    assert ((least <= counts) & (counts <= most)).all(), counts
    shares = covered.mean(axis=2).ravel()  # a replication's intervals are dependent, but these are not
    assert abs(shares.mean() - 0.95) < stats.norm.isf(alarm / 2) * stats.sem(shares) < 0.02
