"""Parallel work gives the serial results: in local processes, and on a Dask cluster that loses a worker."""

import os
import threading
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal

import pysem as ps
from pysem_tests.studies.test_study import LAG, TRUTH, small, text

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def client():
    small(replications=1)  # compiles for the workers too
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(silence_logs=50, **options) as cluster, Client(cluster) as client:
        yield client


def on(client, job):
    """job(n_jobs) on the cluster, which must have run some of it."""
    before = client.cluster.scheduler.n_tasks
    with joblib.parallel_config(backend="dask"):
        result = job(-1)
    assert client.cluster.scheduler.n_tasks > before + 1
    return result


@pytest.fixture(scope="module")
def model():
    frame = LAG.simulate(12, subjects=8, params=TRUTH, seed=0)
    return LAG.update(ps.Data(frame.assign(y=frame.y + frame.id % 3), subject="id"))


@pytest.mark.slow
def test_a_study_survives_the_loss_of_a_worker(client, tmp_path):
    path, (address, pid), seen = tmp_path / "s.jsonl", next(iter(client.run(os.getpid).items())), []

    def kill_midway():
        while not path.exists() or (lines := path.read_text().count("\n")) < 30:
            time.sleep(0.005)
        os.kill(pid, 9)
        seen.append(lines)

    threading.Thread(target=kill_midway, daemon=True).start()
    spread = on(client, lambda n_jobs: small(replications=70, file=path, n_jobs=n_jobs))
    assert 30 <= seen[0] < 130 and address not in client.nthreads()
    assert_frame_equal(spread.estimates(), small(replications=70).estimates(), check_exact=True)
    assert path.read_text().count("\n") == 141


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
@pytest.mark.parametrize(
    "job",
    [
        lambda model, n: model.fit().bootstrap(25, n_jobs=n, **QUIET).params,
        lambda model, n: model.fit(starts=6, n_jobs=n).optima(),
        lambda model, n: model.update(ps.RandomEffects(["m"])).fit(starts=3, n_jobs=n).optima(),
        pytest.param(
            lambda model, n: model.sample("gibbs", chains=2, draws=300, warmup=100, n_jobs=n, **QUIET).summary(),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda model, n: model.sample("nuts", chains=2, draws=50, warmup=100, n_jobs=n, **QUIET).summary(),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["bootstrap", "starts", "starts with random effects", "gibbs", "nuts"],
)
def test_the_cluster_gives_the_serial_result(client, model, job):
    serial = job(model, 1)
    assert_frame_equal(on(client, lambda n_jobs: job(model, n_jobs)), serial, check_exact=True)


def test_threads_give_the_serial_result():
    with joblib.parallel_config(backend="threading"):
        assert_frame_equal(small(n_jobs=2).estimates(), small().estimates(), check_exact=True)


@pytest.mark.filterwarnings("ignore::pysem.PysemWarning")
def test_starts_are_shared_out_for_counts_too():
    counts = text(
        "y ~ lag(y)", ps.datasets.load("van_drivers").killed.rename("y")[:40].to_frame(), families={"y": "poisson"}
    )
    table = counts.fit(starts=3).optima()
    assert table["n_starts"].sum() == 3 and np.ptp(table["minus2ll"][table["converged"]]) < 1e-2
