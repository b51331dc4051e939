"""What goes wrong around pysem gets a plain message, or is worked around."""

import os
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

import pysem as ps
from pysem.runtime import memory
from pysem.syntax import statements
from pysem_tests.examples import noise


@pytest.fixture(scope="module")
def fit():
    return ps.Model.from_syntax("y ~ lag(y)", noise(60, id=np.arange(60) // 20), subject="id").fit()


def test_joblibs_multiprocessing_gives_the_same_replicates(fit):
    with joblib.parallel_config(backend="multiprocessing"):
        theirs = fit.bootstrap(6, seed=0, n_jobs=2, progress=False)
    pd.testing.assert_series_equal(theirs.se(), fit.bootstrap(6, seed=0, n_jobs=1, progress=False).se())


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full disk")
def test_output_to_a_full_disk_is_one_line(tmp_path):
    noise(5).to_csv(tmp_path / "d.csv", index=False)
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "pysem", "describe", tmp_path / "d.csv"]
        run = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr) == (1, "pysem: error: Cannot write the output: No space left on device.\n")


def test_a_report_is_written_when_dot_fails(fit, tmp_path, monkeypatch):
    (tmp_path / "dot").write_text("#!/bin/sh\ncat >/dev/null; echo 'no <svg> here' >&2; exit 1\n")
    (tmp_path / "dot").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    ps.write_report(fit, tmp_path / "r.html")
    assert "no &lt;svg&gt; here" in (text := (tmp_path / "r.html").read_text()) and "digraph" in text
    with pytest.raises(ps.PysemError, match="could not draw"):
        ps.plot.diagram(fit).save(tmp_path / "d.svg")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.forecast(10**11),
        lambda fit: fit.simulate(10**11),
        lambda fit: fit.simulate(subjects=10**11),
        lambda fit: fit.simulate(10**6, subjects=10**6),
        lambda fit: fit.simulate(times=range(10**12)),
        lambda fit: fit.forecast(times=range(10**12)),
    ],
)
def test_what_the_memory_cannot_hold_is_refused_first(fit, call):
    with pytest.raises(ps.SpecificationError, match="GB of memory"):
        call(fit)


def test_a_yearly_lag_has_its_likelihood_or_is_refused_for_its_size(monkeypatch):
    y = noise(400).y.to_numpy()
    model = ps.Model.from_syntax("y ~ 0*1 + a*lag(y, 365); y ~~ 1*y", pd.DataFrame({"y": y}))
    want = (
        400 * np.log(2 * np.pi)
        - 365 * np.log(0.75)
        + 0.75 * (y[:365] ** 2).sum()
        + ((y[365:] - 0.5 * y[:35]) ** 2).sum()
    )
    assert model.minus2ll({"a": 0.5}) == pytest.approx(want, rel=1e-9)
    monkeypatch.setattr(memory, "_memory", lambda: 1 << 29)
    with pytest.raises(ps.SpecificationError, match="365 states.*use it as an input"):
        model.update(name="again").fit()


@pytest.mark.parametrize(
    "text",
    [
        lambda n: "x0\n" + "+x1\n" * n + "~x2",
        lambda n: "y ~ x0\n" + "".join(f"+x{i % 50}\n" for i in range(n)),
        lambda n: "y ~ a*x\n" + "".join(f"d{i} := a\n" for i in range(n)),
    ],
)
def test_parsing_takes_work_in_proportion_to_the_text(text):
    def calls(n):
        count = [0]
        sys.setprofile(lambda *_: count.__setitem__(0, count[0] + 1))
        try:
            statements.parse_text(text(n))
        finally:
            sys.setprofile(None)
        return count[0]

    assert calls(800) < 4.4 * calls(200)
