import os
import subprocess
import sys

from pysem.kernels import filter as kernels
from pysem_tests.examples import growth_state_space, hunter, local_level


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)


def test_models_share_one_real_and_one_complex_compilation():
    for model in (hunter(), growth_state_space(), local_level()):
        model.fit().scores()
    assert [len(kernel.signatures) for kernel in (kernels.filter_fwd, kernels.filter_rev)] == [2, 2]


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
