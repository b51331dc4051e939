"""What long work writes to a terminal, and to a log."""

import io
import sys
import time
import types

import pytest

import pysem as ps
from pysem.estimation.fitting import MaximumLikelihood
from pysem.runtime import progress
from pysem_tests.examples import autoregression, noise


class Stream(io.StringIO):
    terminal = False

    def isatty(self):
        return self.terminal


@pytest.fixture
def written(monkeypatch):
    """Runs some work, with its kernels compiled, and returns what it wrote to standard error."""

    def run(work, terminal=False):
        work()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream := Stream())
            stream.terminal = terminal
            work()
        return stream.getvalue()

    return run


@pytest.fixture
def long_fit(monkeypatch):
    search = MaximumLikelihood.run

    def slow(*args, **options):
        result = search(*args, **options)
        for _ in range(100):  # until the watcher has had its turn
            time.sleep(0.01)
            if isinstance(sys.stderr, Stream) and "evaluations, -2LL" in sys.stderr.getvalue():
                break
        return result

    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(MaximumLikelihood, "run", slow)
    return autoregression(noise(30)).update(name="mood").fit


def test_a_long_fit_writes_one_line_to_a_log_unless_it_is_silenced(written, long_fit):
    assert written(long_fit) == "pysem: still fitting model 'mood'.\n"
    assert written(lambda: long_fit(progress=False), terminal=True) == ""


def test_on_a_terminal_it_shows_its_state_and_clears_that(written, long_fit):
    *_, last, blank, rest = written(long_fit, terminal=True).split("\r")
    assert last.startswith("Fitting 'mood':") and "evaluations, -2LL" in last
    assert (blank, rest) == (" " * len(last), "")


def test_a_notebook_counts_as_a_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Stream())
    assert not progress.interactive()
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert progress.interactive()


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
@pytest.mark.parametrize(
    "work",
    [
        lambda own: own.fit(progress=False).bootstrap(4, seed=0),
        lambda own: own.sample("gibbs", chains=1, draws=4, warmup=0, seed=0),
        lambda own: ps.study(own.fit(progress=False), replications=4, seed=0),
    ],
    ids=["bootstrap", "gibbs", "study"],
)
def test_bars_are_for_terminals_alone(written, work):
    own = autoregression(noise(30))
    assert written(lambda: work(own)) == ""
    assert "/4" in written(lambda: work(own), terminal=True)
