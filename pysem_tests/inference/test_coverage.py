import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_profile_intervals_cover():
    script = Path(__file__).parents[2] / "scripts" / "coverage_study.py"
    study = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert study.returncode == 0, study.stdout + study.stderr
