import gc
import os
import subprocess
import sys

import autograd
import numba
import numpy as np

from pysem.kernels import filter as kernels
from pysem.kernels import jit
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
