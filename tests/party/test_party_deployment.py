"""What an operator of a party needs: safe saving, signals, limits, the check and the log."""

import os
import re
import signal
import socket
import stat
import time

import numpy as np
import pytest
from fdadmm import Party, PartyError
from fdadmm._party.config import Config
from numpy.testing import assert_allclose
from owners import failure
from parties import frames

MODEL = {"alpha": 0.1}


@pytest.mark.filterwarnings("ignore:.*got no prediction")
@pytest.mark.parametrize("graph", ["complete", "line", "star"])
def test_a_prediction_reveals_only_the_total(venture, transcripts, graph):
    data = frames(3, rows=2000)
    parts = dict(zip(data, venture.set_up(data, MODEL, graph=graph, alignment="plain").in_threads(), strict=True))
    found = venture.in_threads(lambda name: venture.party(name, log=True).predict(parts[name], data[name], "id"))[0]
    assert_allclose(found["prediction"], venture.central().predict(data, "id")["prediction"], atol=1e-5)
    row_sized = [
        (topic, message) for own in transcripts.values() for _, topic, message in own if len(message) >= 8 * len(found)
    ]
    assert {topic for topic, _ in row_sized} == {"Tags", "Scores"}
    for message in (message for topic, message in row_sized if topic == "Scores"):
        bits = np.unpackbits(np.frombuffer(message, np.uint8)).reshape(-1, 128)
        assert np.abs(np.mean(bits[:, 1:] == bits[:, :-1], axis=0) - 0.5).max() < 0.07


def test_no_party_succeeds_unless_all_have_saved(venture):
    venture.set_up(frames(), MODEL, graph="line")
    (venture.folder / "p0.json").write_text("the last fit")
    (venture.folder / "gone").mkdir()
    late = venture.start("p2", out="gone/p2.json")
    venture.wait_for(lambda: "Waiting for p1 (" in venture.log("p2"))
    (venture.folder / "gone").rmdir()
    venture.finish({name: venture.start(name) for name in ("p0", "p1")} | {"p2": late}, 1)
    assert all("p2 stopped with an error while saving" in venture.log(name) for name in ("p0", "p1"))
    assert [path.read_text() for path in venture.folder.glob("*.json*")] == ["the last fit"]


def test_the_folder_is_synced_after_the_renaming(venture, monkeypatch):
    model, synced, path = venture.set_up(frames(2), MODEL).central(), [], venture.folder / "m.json"
    monkeypatch.setattr(
        os, "fsync", lambda handle: synced.append((stat.S_ISDIR(os.fstat(handle).st_mode), path.exists()))
    )
    model.save(path)
    assert synced == [(False, False), (True, True)]


def test_parties_wait_long_for_each_other_and_announce_sigterm(venture):
    venture.set_up(frames(2), {"tol": 0, "max_iter": 10**9}, timeout=100)
    venture.network.write_text(venture.network.read_text().replace("start_timeout = 60\n", ""))
    assert Config.read(venture.network).start_timeout >= 3600
    processes = venture.start_all()
    venture.wait_for(lambda: all("Fitting" in venture.log(name) for name in processes))
    processes["p1"].send_signal(signal.SIGTERM)
    assert [process.wait(30) for process in processes.values()] == [1, 143]
    assert "p1 was terminated" in venture.log("p0")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_exhausted_fit_stays_at_max_iter(venture, solver):
    venture.set_up(frames(2), MODEL | {"max_iter": 2, "solver": solver})
    first, second = (
        venture.in_threads(lambda n: venture.fit(n, checkpoint=venture.folder / "saved")) for _ in range(2)
    )
    assert second[0].summary() == first[0].summary() and first[0].summary()["rounds"] == 2


def test_an_ipv6_zone(venture):
    venture.set_up(frames(2), MODEL)
    with pytest.raises(ValueError, match="must be an interface of this host"):
        venture.fit("p0", venture.variant("127.0.0.1", "[::1%nowhere]"))
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 here")
    network = venture.variant("127.0.0.1", f"[::1%{socket.if_indextoname(1)}]")
    assert all(part.summary()["converged"] for part in venture.in_threads(lambda name: venture.fit(name, network)))


@pytest.mark.parametrize("alignment", ["private", "plain"])
@pytest.mark.parametrize(
    ("limit", "words"),
    [("max_ids = 200", "more than the 200 ids that max_ids allows"), ("min_rows = 280", "the 280 that min_rows")],
)
def test_each_party_enforces_its_own_limits(venture, transcripts, alignment, limit, words):
    strict = venture.set_up(frames(), MODEL, graph="line", alignment=alignment).variant(
        "[network]", f"[network]\n{limit}"
    )
    errors = venture.in_threads(lambda name: venture.fit(name, strict if name == "p1" else None, log=True))
    assert all(isinstance(error, PartyError) and words in str(error) for error in errors)
    assert "Matches" not in [topic for _, topic, _ in transcripts["p2"]]


def check(venture, name, *more, network=None):
    return [
        "party",
        "check",
        network or venture.network,
        "--name",
        name,
        "--key",
        venture.folder / f"keys/{name}.key",
        *more,
    ]


def test_the_check_between_processes(venture):
    venture.set_up(frames(), MODEL, graph="line")
    venture.finish({name: venture.launch(name, *check(venture, name)) for name in venture.data})
    assert all("All is in order" in venture.log(name) for name in venture.data)


def test_the_check_says_what_to_mend_and_disturbs_no_fit(venture):
    venture.set_up(frames(2), MODEL)
    assert (
        "p0 cannot be reached" in (alone := failure(*check(venture, "p1", "--wait", 0.5)))
        and "nothing listens" in alone
    )
    assert "not the key of p1" in failure(*check(venture, "p1")[:-1], venture.folder / "keys/p0.key")
    waiting = venture.start("p0", "--log", "p0.record")
    venture.wait_for(lambda: "listens" in venture.log("p0"))
    other = venture.variant("alpha = 0.1", "alpha = 0.2")
    assert "alpha is 0.2 here, but 0.1 at p0" in failure(*check(venture, "p1", network=other))
    Party.keygen("stale", venture.folder / "keys")
    assert "get its current .crt" in failure(
        *check(venture, "p1", "--wait", 1, network=venture.variant("p0.crt", "stale.crt"))
    )
    start = time.time()
    venture.finish({"p0": waiting, "p1": venture.start("p1", "--log", "p1.record")})

    records = {name: (venture.folder / f"{name}.record").read_text() for name in venture.data}
    assert all(
        words in records["p0"] for words in ("p1 checked", "was refused", "p1 connected", "blinded ids", "p0 finished")
    )
    assert abs(np.datetime64(records["p1"][:19]).astype(int) - start) < 60
    for sender, receiver in (("p0", "p1"), ("p1", "p0")):
        sent = sum(map(int, re.findall(rf"sent to {receiver}: (\d+) bytes", records[sender])))
        assert sent == sum(map(int, re.findall(rf"received from {sender}: (\d+) bytes", records[receiver]))) > 10_000
