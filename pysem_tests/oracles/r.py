"""R as a live peer."""

import shutil
import subprocess
from functools import cache

import pytest


@cache
def _has(packages):
    loading = ";".join(["1", *(f"library({name})" for name in packages)])
    return shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", loading], capture_output=True).returncode


def rscript(*arguments, packages=(), cwd=None):
    """Its output. The test is skipped without R and these packages."""
    if not _has(packages):
        pytest.skip(" with ".join(["needs R", *packages]))
    run = subprocess.run(["Rscript", *arguments], capture_output=True, text=True, cwd=cwd)
    assert run.returncode == 0, run.stderr
    return run.stdout
