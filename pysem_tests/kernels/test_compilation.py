import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import autograd
import numba
import numpy as np
import pytest

from pysem.cli.main import main
from pysem.kernels.kalman.adjoint import filter_rev
from pysem.kernels.kalman.filter import filter_fwd
from pysem.runtime import jit, numba_version
from pysem.runtime.kernel_cache import KernelCache, folders
from pysem_tests.examples import growth_state_space, hunter, local_level
from pysem_tests.random_models import random_case


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)


def test_models_share_one_compilation_for_each_kind_of_number():
    for model in (hunter(), growth_state_space(), local_level()):
        model.fit().scores()
    for kernel in (filter_fwd, filter_rev):
        general = [types for types in kernel.compiled.signatures if types[0] == numba.int8[::1] != types[1]]
        assert len(general) == len({types[3].types[0].dtype for types in general}) > 0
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
    assert any(getattr(signature[0], "count", 0) == n for signature in filter_rev.compiled.signatures)


def test_only_the_first_process_compiles_and_it_says_so(tmp_path):
    code = (
        "import pysem as ps; parts = [ps.Matrix(name, 0.5) for name in 'ACQR'];"
        "ps.Model('m', *parts, ps.StateSpace(['y'])).simulate(3)"
    )
    first, second = (python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr for _ in range(2))
    assert first.count("compiling") == 1
    assert second == ""


@pytest.mark.slow
def test_a_damaged_or_full_cache_costs_only_a_compilation(tmp_path):
    code = "import pysem as ps; from pysem.kernels.dense import invert; import numpy as np;"
    code += "invert(x := np.full((1, 1, 1), 4.0), np.ones((1, 1)), np.zeros(1)); print(x.item())"
    right = python(code, NUMBA_CACHE_DIR=str(tmp_path / "a")).stdout
    (entry,) = (tmp_path / "a").rglob("*.nbc")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:5000] + bytes(200) + whole[5200:]):
        entry.write_bytes(damaged)
        found = python(code, NUMBA_CACHE_DIR=str(tmp_path / "a"))
        assert (found.stdout, "compiling" in found.stderr) == (right, True)
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "a")).stderr == ""
    full = python(
        f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (99, 99)); {code}", NUMBA_CACHE_DIR=str(tmp_path / "b")
    )
    assert (full.stdout, "cannot be kept" in full.stderr) == (right, True)
    assert not [path for path in (tmp_path / "b").rglob("*") if path.is_file()]


def test_importing_changes_nothing_outside(tmp_path):
    code = """
import csv, gc, locale, logging, os, sys, threading, warnings
import autograd.numpy, autograd.scipy, numba, numba.extending, numpy as np, pandas
import scipy.optimize, scipy.sparse, scipy.special
from numba.core import event
def state():
    return (sum(event._registered.values(), []), dict(os.environ), list(warnings.filters), np.geterr(), gc.isenabled(),
        sys.getrecursionlimit(), csv.field_size_limit(), locale.setlocale(locale.LC_ALL),
        list(logging.root.handlers), threading.active_count(), sys.excepthook,
        np.get_printoptions(), np.random.get_state()[1].tolist(), os.listdir(os.environ["NUMBA_CACHE_DIR"]))
before = state()
import pysem
assert state() == before
exec("def f(x): return x + 1", space := {})
print(numba.njit(space["f"])(1))
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stdout == "2\n"


def test_numba_outside_its_declared_range_is_named():
    (low, high) = (".".join(map(str, bound)) for bound in (numba_version.OLDEST, numba_version.UNTESTED))
    assert f"numba>={low},<{high}" in (Path(__file__).parents[2] / "setup.cfg").read_text()
    code = "import numba; numba.__version__ = '{}'; import pysem"
    assert f"pysem needs numba>={low},<{high}, but Numba 9.0.1" in python(code.format("9.0.1")).stderr
    with pytest.raises(subprocess.CalledProcessError) as failure:
        python(code.format("0.58.0"))
    assert "ImportError: pysem needs numba" in failure.value.stderr


@pytest.mark.slow
def test_compile_warms_what_a_later_process_needs(tmp_path):
    """With the first of its models; all of them take minutes."""
    code = "from pysem.cli import main, warming; first = next(warming._models()); warming._models = lambda: [first];"
    assert str(tmp_path) in python(code + "main.main(['compile'])", NUMBA_CACHE_DIR=str(tmp_path)).stdout
    code = (
        "import pysem as ps; ps.Model.from_syntax('x1 ~ x2 + x3', ps.datasets.load('demo_one_factor')).fit().summary()"
    )
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).stderr == ""


@pytest.mark.slow
def test_compile_reaches_every_kernel():
    assert main(["compile"]) == 0
    modules = [module for name, module in sys.modules.items() if name.startswith("pysem.")]
    kernels = {
        getattr(value, "compiled", value)
        for module in modules
        for value in vars(module).values()
        if callable(value) and hasattr(getattr(value, "compiled", value), "_cache")
    }
    kept = {path.name.partition("-")[0] for folder in folders() for path in folder.glob("*.nbc")}
    assert {kernel._cache._name for kernel in kernels if isinstance(kernel._cache, KernelCache)} <= kept


def test_import_is_light():
    loaded = python("import sys, pysem; print(*sys.modules)").stdout.split()
    assert not {"statsmodels", "matplotlib", "arviz", "joblib", "scipy.stats"} & set(loaded)


def copy_of_package(folder):
    shutil.copytree(Path(jit.__file__).parents[1], folder / "pysem", ignore=shutil.ignore_patterns("__pycache__"))
    return folder / "pysem"


def test_a_changed_step_in_another_file_is_never_run_stale(tmp_path):
    kernels = copy_of_package(tmp_path) / "kernels"
    (kernels / "caller.py").write_text(
        "from pysem.kernels.callee import inner\nfrom pysem.runtime.jit import kernel\n"
        "@kernel\ndef outer(x):\n    return inner(x)\n"
    )
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from pysem.kernels.caller import outer; print(outer(1))"

    def run(body):
        (kernels / "callee.py").write_text(f"from pysem.runtime.jit import step\n@step\ndef inner(x):\n    {body}\n")
        found = python(code, NUMBA_CACHE_DIR="")
        return int(found.stdout), "compiling" in found.stderr

    assert [run("return x + 1"), run("return x + 1"), run("return x + 10")] == [(2, True), (2, False), (11, True)]


def test_a_fit_needs_no_writable_folder(tmp_path):
    """Files stand where the caches would go, which stops even a user who may write anywhere."""
    home, packages = tmp_path / "home", list(copy_of_package(tmp_path).rglob("__init__.py"))
    for blocked in (home, *(package.with_name("__pycache__") for package in packages)):
        blocked.touch()
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import pysem as ps; print(ps.__file__);"
        "print(ps.Model.from_syntax('x1 ~ x2', ps.datasets.load('demo_one_factor')).fit().converged)"
    )
    found = python(code, HOME=str(home), XDG_CACHE_HOME=str(home), NUMBA_CACHE_DIR="").stdout.split()
    assert found == [str(tmp_path / "pysem" / "__init__.py"), "True"]
    assert not list(tmp_path.rglob("*.nbc"))
