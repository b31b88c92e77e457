"""Fits on a cluster of separate processes."""

import _thread
import os
import pickle
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import fdadmm
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from fdadmm.dask import FeaturePartitionedClassifier, FeaturePartitionedCox, FeaturePartitionedRegressor, _host
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

pytestmark = pytest.mark.xdist_group("dask")

rng = np.random.default_rng(0)
X = rng.standard_normal((400, 9)) + 0.5 * rng.standard_normal((400, 1)) + 1
y = X @ rng.standard_normal(9) + rng.standard_normal(400)
CHUNKS = ((150, 0, 30, 220), (2, 1, 3, 1, 2))
PARTITION = [[0, 1], [2], [3, 4, 5], [6], [7, 8]]
lazy = da.from_array(X, CHUNKS)
TIGHT = {"alpha": 0.05, "tol": 1e-10, "graph": "ring"}
ENDLESS = {"tol": 0, "max_iter": 10**9}


@pytest.fixture(scope="module")
def cluster():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        client.wait_for_workers(2, 60)
        yield client


def assert_same(model, expected, atol=1e-8):
    assert_allclose(model.coef_, expected.coef_, atol=atol, rtol=0)
    assert_allclose(model.intercept_, expected.intercept_, atol=atol, rtol=0)


def ports(client):
    pids = client.run(os.getpid).values()
    return {
        each.laddr.port for pid in pids for each in psutil.Process(pid).net_connections() if each.status == "LISTEN"
    }


def test_the_dispersion_is_estimated_on_the_workers(client):
    counts, options = (
        np.random.default_rng(1).negative_binomial(2, 1 / (1 + np.exp(y / 8))),
        TIGHT | {"label_holder": 2},
    )
    model = FeaturePartitionedRegressor("negative_binomial", **options).fit(lazy, counts)
    expected = fdadmm.FeaturePartitionedRegressor("negative_binomial", partition=PARTITION, **options).fit(X, counts)
    assert_same(model, expected, 1e-6)
    assert model.dispersion_ == pytest.approx(expected.dispersion_, 1e-6) and model.dispersion_ > 0.3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "absolute_error", "tol": 1e-6, "label_holder": 3},
        {"loss": lambda e: np.abs(e) ** 1.5, "penalty": lambda x: np.linalg.norm(x), "tol": 1e-6},
    ],
    ids=["smooth", "kinked", "callables"],
)
def test_the_model_of_one_process(client, options):
    weights = np.arange(400.0) % 3
    model = FeaturePartitionedRegressor(**TIGHT | options).fit(lazy, da.from_array(y, 90), da.from_array(weights, 70))
    expected = fdadmm.FeaturePartitionedRegressor(partition=PARTITION, precompute=False, **TIGHT | options)
    assert_same(model, expected.fit(X, y, weights), 1e-5 if options else 1e-8)
    assert model.converged_ and list(model.coef_blocks_) == [0, 1, 2, 3, 4]


def test_predictions_are_lazy_and_the_model_pickles_without_its_client(client):
    model = clone(FeaturePartitionedRegressor(client=client, **TIGHT)).fit(lazy.persist(), y)
    predicted = model.predict(lazy.rechunk((100, 4)))
    assert model.client is client and isinstance(predicted, da.Array)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.client is None and isinstance(copy.predict(X), np.ndarray)
    assert_allclose(predicted.compute(), copy.predict(X))
    assert_allclose(model.score(lazy, da.from_array(y)), copy.score(X, y))


@pytest.mark.parametrize("classes", [2, 3])
def test_classes(client, classes):
    labels = pd.qcut(y, classes, labels=list("abc")[:classes]).astype(str)
    options = TIGHT | {"class_weight": {"a": 2}, "partition": 3}
    model = FeaturePartitionedClassifier(**options).fit(da.from_array(X, (150, -1)), labels)
    expected = fdadmm.FeaturePartitionedClassifier(**options).fit(X, labels)
    assert_same(model, expected, 1e-7)
    assert_array_equal(model.predict(lazy).compute(), expected.predict(X))
    for method in ("predict_proba", "predict_log_proba", "decision_function"):
        assert_allclose(getattr(model, method)(lazy).compute(), getattr(expected, method)(X), atol=1e-6)


def test_offsets_and_the_multinomial_loss(client):
    offset, amounts = np.linspace(0, 1, 400), np.exp(y / y.std())
    model = FeaturePartitionedRegressor("gamma", label_holder=1, **TIGHT).fit(
        lazy, amounts, offset=da.from_array(offset)
    )
    expected = fdadmm.FeaturePartitionedRegressor("gamma", **TIGHT).fit(X, amounts, offset=offset)
    assert_allclose(model.predict(lazy, offset).compute(), expected.predict(X, offset), rtol=1e-7)
    labels, seen = np.digitize(y, np.quantile(y, [0.3, 0.6])), []
    model = FeaturePartitionedClassifier("multinomial", callback=seen.append, **TIGHT).fit(lazy, labels)
    assert_same(model, expected := fdadmm.FeaturePartitionedClassifier("multinomial", **TIGHT).fit(X, labels), 1e-7)
    assert_allclose(seen[-1].coef, model.coef_)
    assert_allclose(model.predict_proba(lazy).compute(), expected.predict_proba(X), atol=1e-7)


def test_frames_sparse_blocks_and_unknown_chunks(client):
    frame, thin = pd.DataFrame(X[:, :3], columns=list("abc")), X[:, 3:7] * (X[:, 3:7] > 1.5)
    blocks = {
        "frame": dd.from_pandas(frame, npartitions=3),
        "sparse": da.from_array(thin, (130, 3)).map_blocks(sparse.csr_matrix),
        "filtered": da.from_array(X[:, 7], 99)[da.ones(400, chunks=99) > 0],
        "in memory": X[:, 8:].astype(np.float32),
    }
    model = FeaturePartitionedRegressor(**TIGHT).fit(blocks, dd.from_pandas(pd.Series(y), npartitions=2))
    local = blocks | {"frame": frame, "sparse": thin, "filtered": X[:, 7]}
    assert_same(model, expected := fdadmm.FeaturePartitionedRegressor(**TIGHT).fit(local, y))
    assert_allclose(model.predict(blocks).compute(), expected.predict(local), atol=1e-7)


def test_callbacks_and_warm_starts(client):
    seen, expected = [], []
    options = TIGHT | {"loss": "huber", "warm_start": True}
    model = FeaturePartitionedRegressor(callback=lambda r: seen.append(r) or r.n_iter == 5, **options).fit(lazy, y)
    local = fdadmm.FeaturePartitionedRegressor(partition=PARTITION, callback=expected.append, **options).fit(X, y)
    assert model.n_iter_ == 5
    assert_allclose([[*r.coef, r.intercept] for r in seen], [[*r.coef, r.intercept] for r in expected[:5]], atol=1e-9)
    assert_same(model.set_params(callback=None, verbose=1).fit(lazy, y), local)
    assert model.set_params(tol=1e-4).fit(lazy, y).n_iter_ < 10


@pytest.mark.parametrize("holder", [None, 3])
def test_a_cox_model_is_that_of_one_process(client, solver, holder):
    frame = pd.DataFrame({"event": y < 8, "time": np.ceil(np.exp(y / 9) * 5 + np.arange(400) % 11)})
    more = {"strata": np.arange(400) % 2, "entry": frame.time // 2}
    options = TIGHT | {"solver": solver, "label_holder": holder}
    model = FeaturePartitionedCox(**options).fit(lazy, dd.from_pandas(frame, 3), **more)
    expected = fdadmm.FeaturePartitionedCox(partition=PARTITION, **options).fit(X, frame, **more)
    assert_allclose(model.predict(lazy).compute(), expected.predict(X), atol=1e-7)
    assert_allclose(
        model.predict_survival_function(lazy, strata=1), expected.predict_survival_function(X, strata=1), atol=1e-7
    )
    assert model.score(lazy, dd.from_pandas(frame, 3)) == pytest.approx(expected.score(X, frame))


def test_bad_input_is_named(client):
    before = ports(client)
    model, holed = FeaturePartitionedRegressor(), np.where(np.arange(X.size).reshape(X.shape) == 9 * 200 + 4, np.nan, X)
    with pytest.raises(ValueError, match="column 4 of agent 2.*NaN, first in row 200"):
        model.fit(da.from_array(holed, CHUNKS), y)
    with pytest.raises(ZeroDivisionError):
        model.fit(lazy.map_blocks(lambda chunk: 1 // 0, meta=X[:0]), y)
    with pytest.raises(ValueError, match="declares"):
        model.fit(lazy.map_blocks(lambda chunk: chunk[:1], meta=X[:0]), y)
    with pytest.raises(ValueError, match="different lengths"):
        model.fit({"a": lazy, "b": lazy[1:]}, y)
    with pytest.raises(ValueError, match="different indexes"):
        model.fit(dd.from_pandas(pd.DataFrame(X), npartitions=2), pd.Series(y)[::-1])
    with pytest.raises(ValueError, match="not numbers: 'b'"):
        model.fit(dd.from_pandas(pd.DataFrame({"a": y, "b": "text"}), npartitions=2), y)
    with pytest.raises(MemoryError, match="memory limit"):
        model.fit(da.ones((10**6, 10**6), chunks=(10**5, -1)), np.ones(10**6))
    with pytest.raises(ValueError, match="column 4 of agent 2.*NaN"):
        model.fit(lazy, y).predict(da.from_array(holed)).compute()
    assert ports(client) == before


def test_fits_share_a_cluster_and_may_run_in_tasks(client):
    def fit(alpha):
        return FeaturePartitionedRegressor(**TIGHT | {"alpha": alpha}).fit(da.from_array(X, CHUNKS), y)

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(fit, 0.1), pool.submit(fit, 0.2), *client.map(fit, [0.3, 0.4])]
        for alpha, future in zip((0.1, 0.2, 0.3, 0.4), futures, strict=True):
            assert_same(future.result(120), fdadmm.FeaturePartitionedRegressor(**TIGHT | {"alpha": alpha}).fit(X, y))


def during_the_fit(client, action):
    """Run an endless fit, and act once its agents are at work."""

    def is_fitting(dask_worker):
        return any(seat.node for host in _host._HOSTS.values() for seat in host.seats.values())

    def act():
        deadline = time.monotonic() + 60
        while not all(client.run(is_fitting).values()) and time.monotonic() < deadline:
            time.sleep(0.05)
        action()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(act)
        FeaturePartitionedRegressor(**ENDLESS).fit(lazy, y)


def test_ctrl_c_frees_the_ports(client):
    before = ports(client)
    with pytest.raises(KeyboardInterrupt):
        during_the_fit(client, _thread.interrupt_main)
    assert ports(client) == before


def test_agents_stop_when_their_client_goes(cluster, client):
    before, deadline = ports(client), time.monotonic() + 90
    with Client(cluster) as leaving, pytest.raises(Exception, match="(?i)clos|cancel"):
        during_the_fit(client, leaving.close)
    while ports(client) != before:
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_frozen_worker_is_named(client):
    address, pid = client.run(os.getpid).popitem()
    try:
        with dask.config.set({"fdadmm.timeout": 3}), pytest.raises(fdadmm.PartyError, match=address):
            during_the_fit(client, lambda: os.kill(pid, signal.SIGSTOP))
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_dead_worker_is_named(client):
    address, pid = client.run(os.getpid).popitem()
    with pytest.raises(fdadmm.PartyError, match=f"{address}.* died"):
        during_the_fit(client, lambda: os.kill(pid, signal.SIGKILL))
    assert FeaturePartitionedRegressor().fit(lazy, y).converged_


def test_without_a_client_a_cluster_lasts_for_the_fit():
    assert_same(FeaturePartitionedRegressor(**TIGHT).fit(X, y), fdadmm.FeaturePartitionedRegressor(**TIGHT).fit(X, y))
    with pytest.raises(ValueError):
        Client.current()


def test_what_elastic_net_has(client):
    Y, options = np.c_[y, X[:, 0] - y], TIGHT | {"positive": True}
    model = FeaturePartitionedRegressor(**options).fit(lazy, da.from_array(Y, (100, 1)))
    expected = fdadmm.FeaturePartitionedRegressor(**options).fit(X, Y)
    assert_allclose(model.sparse_coef_.toarray(), expected.coef_, atol=1e-7)
    assert_allclose(model.predict(lazy).compute(), expected.predict(X), atol=1e-6)
    with pytest.raises(AttributeError, match="On Dask"):
        _ = model.dual_gap_
