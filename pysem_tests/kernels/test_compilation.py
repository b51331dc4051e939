import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import autograd
import numba
import numpy as np

from pysem.kernels.kalman import filter as kernels
from pysem.runtime import jit
from pysem_tests.examples import growth_state_space, hunter, local_level
from pysem_tests.random_models import random_case


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)


def test_models_share_one_compilation_for_each_kind_of_number():
    for model in (hunter(), growth_state_space(), local_level()):
        model.fit().scores()
    for kernel in (kernels.filter_fwd, kernels.filter_rev):
        general = [own for own in kernel.compiled.signatures if own[0] == numba.int8[::1] and own[1] != own[0]]
        assert len(general) == len({own[9].dtype for own in general})
    assert gc.isenabled()


def test_kernels_for_one_size_give_the_same_bits(monkeypatch):
    def derivatives(largest):
        monkeypatch.setattr(jit, "_SMALL", largest)
        return np.append(*autograd.value_and_grad(model.objective())(model.start.to_numpy()))

    model = random_case(5, continuous=True).model
    n = model["A0"].shape[0]
    general = derivatives(0)
    monkeypatch.setattr(jit, "_REPAYS", 0)
    assert derivatives(n).tolist() == general.tolist()
    assert any(getattr(signature[0], "count", 0) == n for signature in kernels.filter_rev.compiled.signatures)


def test_only_the_first_process_compiles_and_it_says_so(tmp_path):
    code = (
        "import pysem as ps; parts = [ps.Matrix(name, 0.5) for name in 'ACQR'];"
        "ps.Model('m', *parts, ps.StateSpace(['y'])).simulate(3)"
    )
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert first.count("compiling") == 1
    assert second == ""


def test_import_is_light():
    loaded = python("import sys, pysem; print(*sys.modules)").stdout.split()
    assert not {"statsmodels", "matplotlib", "arviz", "joblib", "scipy.stats"} & set(loaded)


def test_a_fit_needs_no_writable_folder(tmp_path):
    """Files stand where the caches would go, which stops even a user who may write anywhere."""
    shutil.copytree(Path(jit.__file__).parents[1], tmp_path / "pysem", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (
        tmp_path / "pysem" / "kernels" / "__pycache__",
        tmp_path / "pysem" / "algebra" / "__pycache__",
        home := tmp_path / "home",
    ):
        blocked.touch()
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import pysem as ps; print(ps.__file__);"
        "print(ps.Model.from_syntax('x1 ~ x2', ps.datasets.load('demo_one_factor')).fit().converged)"
    )
    found = python(code, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR="").stdout.split()
    assert found == [str(tmp_path / "pysem" / "__init__.py"), "True"]
    assert not list(tmp_path.rglob("*.nbi"))
