"""Dask as it is deployed: real sources, many or few or paused workers, and limits on memory, files and ports."""

import os
import subprocess
import sys
import uuid
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import fdadmm
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from distributed.core import Status
from fdadmm.dask import FeaturePartitionedRegressor
from numpy.testing import assert_allclose
from problems import gaussian

pytestmark = pytest.mark.xdist_group("deployment")

X, y = gaussian(480, 8)
COLUMNS = list("abcdefgh")
TABLE = pd.DataFrame(X, columns=COLUMNS).assign(y=y)
TIGHT = {"alpha": 0.05, "tol": 1e-10}
LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_port": 0,
    "threads_per_worker": 1,
}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(n_workers=2, memory_limit="500MB", **LOCAL) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def assert_right(model, rows=slice(None)):
    assert_allclose(model.coef_, fdadmm.FeaturePartitionedRegressor(**TIGHT).fit(X[rows], y[rows]).coef_, atol=1e-8)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_a_folder_of_parquet_files(client, tmp_path, filtered, named):
    for at in range(12):
        TABLE[40 * at : 40 * at + 40].to_parquet(tmp_path / f"{at:02}.parquet", index=False)
    frame, rows = dd.read_parquet(tmp_path), (X[:, 0] > 1.2) | (not filtered)
    frame = frame[frame.a > 1.2] if filtered else frame
    blocks = {"left": frame[COLUMNS[:3]], "right": frame[COLUMNS[3:]]} if named else frame[COLUMNS]
    assert_right(model := FeaturePartitionedRegressor(**TIGHT).fit(blocks, frame.y), rows)
    assert_allclose(model.predict(blocks).compute(), X[rows] @ model.coef_ + model.intercept_)
    assert_allclose(model.predict(blocks, frame.y).compute(), X[rows] @ model.coef_ + model.intercept_ + y[rows])


@pytest.mark.parametrize("form", ["frame", "frames", "array", "column chunks", "array with y in memory"])
def test_each_partition_is_computed_once(client, tmp_path, form):
    table, is_shuffled = TABLE, "memory" not in form

    def load(at):
        (tmp_path / f"{at}-{uuid.uuid4()}").touch()
        part = table[120 * at : 120 * at + 120]
        return (part.sample(frac=1) if is_shuffled else part).reset_index(drop=True)

    frame = dd.from_map(load, range(4), meta=TABLE[:0])
    array = da.concatenate([da.from_delayed(dask.delayed(load)(at).to_numpy(), (120, 9), float) for at in range(4)])
    data = {
        "frame": (frame[COLUMNS], frame.y),
        "frames": ({name: frame[[name]] for name in COLUMNS}, frame.y),
        "array": (array[:, :8], array[:, 8]),
        "column chunks": (array[:, :8].rechunk({1: 1}), array[:, 8]),
        "array with y in memory": (array[:, :8].rechunk({1: 1}), y),
    }
    assert_right(
        FeaturePartitionedRegressor(partition=8 if form in ("frame", "array") else None, **TIGHT).fit(*data[form])
    )
    assert Counter(path.name[0] for path in tmp_path.iterdir()) == dict.fromkeys("0123", 1)


def test_the_solvers_vectors_count_as_memory(client):
    with pytest.raises(MemoryError, match="solver's vectors.*memory limit"):
        FeaturePartitionedRegressor("huber").fit(da.ones((1_500_000, 8), chunks=(500_000, 2)), np.ones(1_500_000))


def test_agents_listen_within_the_range_of_ports(client):
    first, pids, seen = 9000 + os.getpid() % 90 * 10, client.run(os.getpid).values(), set()

    def listening():
        return {
            each.laddr.port for pid in pids for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"
        }

    before, model = listening(), FeaturePartitionedRegressor(callback=lambda _: seen.update(listening()), **TIGHT)
    with dask.config.set({"fdadmm.ports": f"{first}-{first + 9}"}):
        assert_right(model.fit(X, y))
        assert len(seen - before) == 4 and seen - before <= set(range(first, first + 10))
    with dask.config.set({"fdadmm.ports": f"{first}-{first}"}), pytest.raises(ValueError, match="no port left"):
        model.fit(X, y)


def test_seven_workers_of_which_one_is_paused():
    with LocalCluster(n_workers=7, processes=False, memory_limit=None, **LOCAL) as cluster, Client(cluster) as client:
        paused = cluster.workers[0]
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused), workers=[paused.address])
        client.sync(client.scheduler.identity)
        assert_right(FeaturePartitionedRegressor(partition=8, **TIGHT).fit(X, y))
        assert not paused.state.executed_count


def test_an_adaptive_cluster_without_workers():
    with LocalCluster(n_workers=0, processes=False, **LOCAL) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=20)
        assert_right(FeaturePartitionedRegressor(**TIGHT).fit(X, y))


def test_many_agents_with_few_file_handles():
    script = """
import resource, numpy as np
from fdadmm.dask import FeaturePartitionedRegressor
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
X = np.random.default_rng(0).standard_normal((200, 32))
print(FeaturePartitionedRegressor(partition=32).fit(X, X.sum(axis=1)).converged_)
FeaturePartitionedRegressor(partition=32, solver="admm").fit(X, X.sum(axis=1))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stdout == "True\n" and "`ulimit -n` allows 1,024" in done.stderr
