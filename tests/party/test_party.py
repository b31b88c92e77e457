"""Fits and predictions between parties give the answers of one process."""

import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fdadmm import Party, PartyError, tables
from numpy.testing import assert_allclose
from owners import SAMPLES, failure, joined, run
from parties import coefficients, frames
from sklearn.linear_model import ElasticNet


@pytest.mark.parametrize(
    ("count", "graph", "solver"),
    [(2, "ring", "auto"), (3, "ring", "admm"), (3, "line", "auto"), (8, "ring", "auto"), (8, "line", "admm")],
)
def test_processes_give_the_model_of_one_process(venture, count, graph, solver):
    venture.set_up(frames(count), {"alpha": 0.1, "tol": 1e-11, "solver": solver}, graph=graph)
    venture.finish(venture.start_all())
    parts, (X, y) = venture.parts(), joined(venture.data)
    assert [list(part.coefficients) for part in parts] == [[name] for name in venture.data]
    assert_allclose(coefficients(parts), coefficients([venture.central(graph=graph)]), atol=1e-8, rtol=0)
    peer = ElasticNet(alpha=0.1, tol=1e-14, max_iter=100_000).fit(X, y)
    assert_allclose(coefficients(parts), [*peer.coef_, peer.intercept_], atol=1e-8, rtol=0)


def test_the_demo_fits_and_predicts(tmp_path):
    command = [sys.executable, "-m", "fdadmm", "party", "demo", "--dir", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout
    assert float(printed.split()[-1]) < 1e-4
    assert printed.count("The label holder has the predictions") == 2


@pytest.mark.parametrize(
    "model",
    [
        {"loss": "quantile(0.8)", "penalty": "l1(0.5) + non_negative", "alpha": 0.01, "tol": 1e-8},
        {"loss": "huber(delta=0.5)", "penalty": "group_lasso", "alpha": 0.1, "tol": 1e-10, "fit_intercept": False},
        {"loss": "root_mean_square", "penalty": "total_variation", "alpha": 0.05, "tol": 1e-10},
        {"loss": "max_error", "penalty": "l2", "alpha": 0.1, "tol": 1e-8},
        {"penalty": "none", "rho": 0.5, "bcd_iter": 2, "accelerate": False, "tol": 1e-10},
    ],
    ids=lambda model: model.get("loss", "plain"),
)
def test_losses_and_penalties(venture, model):
    venture.set_up(frames(rows=120), model, edges=[["p0", "p2"], ["p2", "p1"]], alignment="plain")
    assert_allclose(coefficients(venture.in_threads()), coefficients([venture.central()]), atol=1e-5)


def test_a_party_has_its_own_penalty_and_the_label_holder_needs_no_columns(venture):
    data = frames()
    data["p0"] = data["p0"][["id", "y"]]
    venture.set_up(data, {"alpha": 0.1, "tol": 1e-10}, graph="line")
    network = venture.variant("[parties.p2]", '[parties.p2]\npenalty = "box(-0.1, 0.1)"')
    parts = venture.in_threads(lambda name: venture.fit(name, network))
    assert_allclose(coefficients(parts), coefficients([venture.central(penalty={"p2": "box(-0.1, 0.1)"})]), atol=1e-8)


@pytest.mark.parametrize("classes", [2, 3])
def test_classes_categories_and_gaps(venture, classes):
    data = frames()
    data["p0"]["y"] = pd.qcut(data["p0"]["y"], classes, labels=list("abc")[:classes]).astype(str)
    data["p1"]["x0"] = np.where(data["p1"]["x0"] > 1, "high", "low")
    data["p2"].iloc[::9, 1] = np.nan
    venture.set_up(data, {"task": "classification", "alpha": 0.01, "tol": 1e-10}, graph="line")
    handling = {"standardize": True, "missing": "impute"}
    parts, whole = venture.in_threads(lambda name: venture.fit(name, **handling)), venture.central(**handling)
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-7)
    assert parts[1].summary()["classes"] is None

    new, own = {name: frame.iloc[20:] for name, frame in data.items()}, dict(zip(data, parts, strict=True))
    found, *others = venture.in_threads(
        lambda name: venture.party(name).predict(own[name], new[name], "id", probabilities=True)
    )
    expected = whole.predict(new, "id", probabilities=True)
    assert others == [None, None] and found[:, :2].equals(expected[:, :2])
    assert_allclose(found[:, 2:], expected[:, 2:], atol=1e-7)


def test_arrays_longer_than_a_chunk(venture, solver):
    data = frames(2, rows=80_000, width=2)
    venture.set_up(data, {"alpha": 0.1, "tol": 1e-10, "solver": solver}, alignment="plain")

    def fit(name):
        return venture.party(name).fit(data[name][["x0", "x1"]].to_numpy(), data[name]["id"], data[name].get("y"))

    assert_allclose(coefficients(venture.in_threads(fit)), coefficients([venture.central()]), atol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_parts_of_different_fits_do_not_predict_together(venture):
    venture.set_up(frames(2), {"max_iter": 2})
    first, second = venture.in_threads(), venture.in_threads()
    assert not first[1].summary()["converged"]
    own = {"p0": first[0], "p1": second[1]}
    for error in venture.in_threads(lambda name: venture.party(name).predict(own[name], venture.data[name], "id")):
        assert isinstance(error, PartyError) and "the fit that the model part is from" in str(error)
    with pytest.raises(ValueError, match="one party's part"):
        first[0].predict(venture.data, "id")


def test_no_shared_ids(venture):
    data = frames()
    data["p2"]["id"] = "x" + data["p2"]["id"]
    assert all("no id is at all parties" in str(error) for error in venture.set_up(data, {}, graph="line").in_threads())


def test_an_error_in_the_data_stops_all_and_stays_with_its_owner(venture):
    data = frames()
    data["p2"] = data["p2"].astype({"x1": object})
    data["p2"].iloc[::7, 2] = "secret"
    *others, own = venture.set_up(data, {}, graph="line").in_threads()
    assert "secret" in str(own)
    assert all("p2 stopped with an error" in str(error) and "secret" not in str(error) for error in others)


def test_keys_are_private_and_never_overwritten(tmp_path):
    key = Path(run("party", "keygen", "bank", "--dir", tmp_path / "keys")["key"])
    before = key.read_bytes()
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "exists already" in failure("party", "keygen", "bank", "--dir", tmp_path / "keys")
    assert "name" in failure("party", "keygen", "../bank", "--dir", tmp_path / "keys")
    assert key.read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha = 0.1", "alpah = 0.1", "model.alpah: unknown key"),
        ("alpha = 0.1", "alpha = nan", "model.alpha"),
        ("alpha = 0.1", 'loss = "exec(1)"', "cannot read the loss"),
        ("alpha = 0.1", 'task = "regression"\nloss = "hinge"', "for classification"),
        ("alpha = 0.1", 'solver = "newton"\nloss = "max_error"', "not a sum over the rows"),
        ("alpha = 0.1", 'solver = "newton"\nrho = 1.0', "rho is a setting of ADMM"),
        ("[model]", "version = 2\n[model]", "newer fdadmm"),
        ("[model]", "[model", "no TOML file"),
        ('label_holder = "p0"', 'label_holder = "p9"', "the parties are"),
        ('graph = "ring"', 'edges = [["p0", "p1"]]', "not connected"),
        ('graph = "ring"', 'graph = "ring"\nedges = []', "either graph or edges"),
        ("127.0.0.1:", "127.0.0.1;", "HOST:PORT"),
        ("p1.crt", "p2.crt", "same certificate"),
        ("p1.crt", "p1.key", "private key"),
        ("keys/p1.crt", "p1.csv", "no certificate"),
        ("p1.crt", "p9.crt", "does not exist"),
    ],
)
def test_a_bad_network_file_is_explained(venture, old, new, message):
    network = venture.set_up(frames(), {"alpha": 0.1}, graph="ring").variant(old, new)
    with pytest.raises(ValueError, match=message):
        venture.party("p0", network)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_files_of_each_version(venture, tmp_path, version):
    """The checkpoints are ADMM's in version 1, and Newton's in version 2."""
    shutil.copytree(SAMPLES / f"party-{version}", tmp_path / "old")
    data = {name: pd.read_csv(SAMPLES / "party-1" / f"{name}.csv", dtype={"id": str}) for name in ("p0", "p1")}
    venture.set_up(data, {"loss": "huber", "alpha": 0.1, "tol": 1e-10})
    resumed = venture.in_threads(lambda name: venture.fit(name, checkpoint=tmp_path / "old"))
    assert_allclose(coefficients(resumed), coefficients([venture.central()]), atol=1e-8)
    assert not (tmp_path / "old" / "p0.score-0.round-1.npz").exists()
    stored = [tables.Model.load(tmp_path / "old" / f"{name}.json") for name in venture.data]
    assert_allclose(coefficients(stored), coefficients(resumed), atol=1e-8)
    assert "'bank', 'shop', 'clinic'" in repr(Party(SAMPLES / "party-1" / "network.toml", "shop", "shop.key"))


def test_remedies_name_the_keys_of_the_network_file(venture):
    data = frames(2)
    venture.set_up(data, {"alpha": 1e6})
    with pytest.warns(tables.DataWarning, match='alpha = "cv" under'):
        parts = venture.in_threads()
    assert all(part.summary()["converged"] for part in parts)
    data["p0"]["y"] = np.where(data["p0"]["y"] > data["p0"]["y"].median(), "yes", "no")
    error = str(venture.in_threads()[0])
    assert 'task = "classification" under [model]' in error and "rest of the column" not in error
    with pytest.raises(ValueError, match='penalty = "none" under'):
        venture.party("p0", venture.variant("[model]", "[model]\ninference = true"))
