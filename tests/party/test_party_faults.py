"""Parties that die, freeze, disagree or misbehave, and links that break."""

import queue
import signal
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from fdadmm import Party, PartyError, __version__
from fdadmm._party.config import Config
from loopback import free_address
from numpy.testing import assert_allclose
from parties import coefficients, frames

MODEL = {"loss": "huber", "alpha": 0.1, "tol": 1e-10}
ENDLESS = {"tol": 0, "max_iter": 10**9}


def assert_right(venture, parts):
    assert_allclose(coefficients(parts), coefficients([venture.central()]), atol=1e-8, rtol=0)


def all_fitting(venture):
    venture.wait_for(lambda: all("Fitting" in venture.log(name) for name in venture.data))


def test_a_killed_party_is_named_and_the_fit_resumes(venture, solver):
    venture.set_up(frames(), MODEL | {"solver": solver}, delay=0.03, graph="line", timeout=3)
    processes = venture.start_all("--checkpoint", "saved")
    venture.wait_for(lambda: len(list(venture.folder.glob("saved/p2.*.npz"))) == 2)
    processes.pop("p2").kill()
    venture.finish(processes, 1)
    assert all("p2 has given no sign of life" in venture.log(name) for name in processes)
    assert not list(venture.folder.glob("*.json"))

    venture.relays.delay = 0
    venture.finish(venture.start_all("--checkpoint", "saved"))
    (resumed,) = {venture.log(name).split("Resuming from round ")[1].split()[0] for name in venture.data}
    assert int(resumed) > 1
    assert_right(venture, venture.parts())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:the checkpoint")
@pytest.mark.parametrize("loss", ["squared_error", "huber"])
def test_checkpoints_are_bound_to_the_model_and_the_data(venture, loss, solver):
    rounds, other = {"admm": (12, "newton"), "newton": (4, "admm")}[solver]
    venture.set_up(frames(), MODEL | {"loss": loss, "solver": solver}, graph="line")

    def fit(network=None):
        return venture.in_threads(lambda name: venture.fit(name, network, checkpoint=venture.folder / name))

    fit(venture.variant("[model]", f"[model]\nmax_iter = {rounds}"))
    saved = {path: path.read_bytes() for path in venture.folder.glob("p?/*")}
    assert all("the model has changed" in str(e) and "alpha" in str(e) for e in fit(venture.variant("0.1\n", "0.2\n")))
    assert all("the model has changed" in str(e) and "solver" in str(e) for e in fit(venture.variant(solver, other)))
    original = venture.data["p1"]
    venture.data["p1"] = original.assign(x0=original["x0"] + 1e-9)
    assert all("data of 'p1' have changed" in str(error) for error in fit())
    venture.data["p1"] = original.iloc[::-1]
    (venture.folder / "p2").rename(venture.folder / "away")
    assert all("'p2' has none" in str(error) for error in fit())
    (venture.folder / "away").replace(venture.folder / "p2")
    assert saved == {path: path.read_bytes() for path in venture.folder.glob("p?/*")}

    newest = venture.folder / "p1" / f"p1.score-0.round-{rounds}.npz"
    newest.write_bytes(newest.read_bytes()[:-40])
    assert_right(venture, parts := fit())
    assert [part.summary() for part in fit()] == [part.summary() for part in parts]


@pytest.mark.parametrize(
    ("sent", "words"), [("SIGSTOP", "p0 has given no sign of life"), ("SIGINT", "p0 was interrupted")]
)
def test_a_frozen_or_interrupted_party_is_named(venture, sent, words):
    processes = venture.set_up(frames(), ENDLESS, graph="line", timeout=3).start_all()
    all_fitting(venture)
    processes.pop("p0").send_signal(getattr(signal, sent))
    venture.finish(processes, 1)
    assert all(words in venture.log(name) for name in processes)


def test_cut_and_silent_links_are_mended(venture):
    processes = venture.set_up(frames(), MODEL, delay=0.05, graph="line", timeout=6).start_all()
    all_fitting(venture)
    for _ in range(2):
        time.sleep(0.4)
        venture.relays.cut()
    time.sleep(0.4)
    venture.relays.silent = True
    time.sleep(1)
    assert all(process.poll() is None for process in processes.values())
    venture.relays.silent, venture.relays.delay = False, 0
    venture.finish(processes)
    assert_right(venture, venture.parts())


def test_a_busy_party_is_not_taken_for_a_dead_one(venture):
    class Slow:
        def __array__(self, *_, **__):
            time.sleep(4)
            return venture.data["p1"].drop(columns="id").to_numpy()

    venture.set_up(frames(2), MODEL, timeout=1.5)
    slow = venture.party("p1")
    assert_right(
        venture,
        venture.in_threads(
            lambda name: venture.fit(name) if name == "p0" else slow.fit(Slow(), venture.data[name]["id"])
        ),
    )


def test_a_party_says_whom_it_waits_for_and_gives_up(venture):
    venture.set_up(frames(), MODEL, graph="line", start_timeout=2)
    venture.finish({"p0": venture.start("p0")}, 1)
    assert "Waiting for p1" in venture.log("p0") and "p1 did not join" in venture.log("p0")
    assert "start_timeout" in venture.log("p0")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("alpha = 0.1", "alpha = 0.2", "alpha is 0."),
        ('"line"', '"ring"', "the graph"),
        ('"private"', '"plain"', "alignment"),
    ],
)
def test_every_party_names_a_mismatch_however_late_it_starts(venture, old, new, words):
    other = venture.set_up(frames(4), MODEL, graph="line", alignment="private", timeout=3).variant(old, new)

    def fit(name):
        time.sleep(1.5 * (name == "p3"))
        return venture.fit(name, other if name == "p0" else None)

    for error in venture.in_threads(fit):
        assert isinstance(error, PartyError) and "mismatch" in str(error) and words in str(error)


def test_strangers_are_refused_and_disturb_nothing(venture):
    venture.set_up(frames(), MODEL, graph="line")
    members, folder = Config.read(venture.network).members, venture.folder
    Party.keygen("forged", folder / "keys")
    with pytest.raises(ValueError, match="not the key of p2"):
        Party(venture.network, "p2", folder / "keys/forged.key").fit(venture.data["p2"], "id")
    processes = {name: venture.start(name) for name in ("p0", "p1")}
    venture.wait_for(lambda: all("listens" in venture.log(name) for name in processes))

    forged = venture.variant("p2.crt", "forged.crt")
    forged.write_text(forged.read_text().replace("start_timeout = 60", "start_timeout = 2"))
    with pytest.raises(PartyError, match="p1 did not join"):
        Party(forged, "p2", folder / "keys/forged.key", verbose=0).fit(venture.data["p2"], "id")
    assert "another certificate than the pinned one" in venture.log("p1")
    with pytest.raises(grpc.RpcError) as refusal:
        talk(venture, "p2", "p0", [])
    assert refusal.value.code() == grpc.StatusCode.PERMISSION_DENIED
    host, port = members["p1"].address.split(":")
    with socket.create_connection((host, int(port))) as noisy, socket.create_connection((host, int(port))):
        noisy.sendall(b"GET / HTTP/1.1\r\n\r\n")
        venture.finish(processes | {"p2": venture.start("p2")})
    assert_right(venture, venture.parts())


def test_a_party_listens_elsewhere_than_it_advertises(venture):
    """Nothing answers at the advertised address, so the link is made in the other direction."""
    venture.set_up(frames(2), MODEL)
    hidden = Party(venture.network, "p1", venture.folder / "keys/p1.key", listen=free_address(), verbose=0)
    assert_right(
        venture,
        venture.in_threads(lambda name: venture.fit(name) if name == "p0" else hidden.fit(venture.data[name], "id")),
    )


def field(number, value):
    """One field of a Protocol Buffers message."""

    def varint(n):
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + varint(n >> 7)

    return (
        varint(number << 3) + varint(value)
        if isinstance(value, int)
        else varint(number << 3 | 2) + varint(len(value)) + value
    )


def talk(venture, name, other, messages):
    """Send raw messages with gRPC's own client, and read the answers."""
    keys, outbox = venture.folder / "keys", queue.Queue()
    pems = [(keys / file).read_bytes() for file in (f"{other}.crt", f"{name}.key", f"{name}.crt")]
    options = [("grpc.ssl_target_name_override", "fdadmm"), ("grpc.enable_http_proxy", 0)]
    address = Config.read(venture.network).members[other].address
    with grpc.secure_channel(address, grpc.ssl_channel_credentials(*pems), options) as channel:
        for message in messages:
            outbox.put(message)
        try:
            return list(
                channel.stream_stream("/fdadmm.Link/Talk")(iter(outbox.get, None), timeout=30, wait_for_ready=True)
            )
        finally:
            outbox.put(None)


def chunk(topic, data, sequence=0):
    return field(1, 1) + field(5, field(1, sequence) + field(2, topic) + field(4, data))


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (b"\xff\xff\xff", "malformed"),
        (field(1, 2), "version 2 of the protocol"),
        (chunk(3, bytes(300_000)), "oversized"),
        (chunk(3, struct.pack("<dd", 0, float("nan"))), "non-finite"),
        (chunk(3, bytes(12)), "12 bytes where 16 were due"),
        (chunk(1, bytes(8)), "kind Multiplier"),
        (chunk(3, bytes(8), 5), "out of order"),
        (chunk(0, b""), "left before"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_messages_are_clear_errors(venture, message, words):
    config = Config.read(venture.set_up(frames(2), MODEL, timeout=10).network)
    terms = config.network_terms() | config.model_terms() | config.solving_terms()
    terms |= {"the fdadmm version": __version__, "the command": "fit", "--checkpoint": "not given"}
    listed = b"".join(field(4, field(1, key.encode()) + field(2, value.encode())) for key, value in terms.items())
    hello = field(1, 1) + field(4, b"\x09" + struct.pack("<Q", 7) + field(3, 1000) + listed)
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(venture.fit, "p0")
        talk(venture, "p1", "p0", [hello, message])
    with pytest.raises(PartyError, match=f"p1 .*{words}"):
        fit.result()


def test_a_party_that_stops_before_it_connects_tells_the_others(venture):
    venture.set_up(frames(), MODEL)
    others = {name: venture.start(name) for name in ("p0", "p2")}
    venture.wait_for(lambda: all("Waiting for" in venture.log(name) for name in others))
    venture.finish(others | {"p1": venture.start("p1", out="nowhere/p1.json")}, 1)
    assert "nowhere" in venture.log("p1")
    assert all("p1 stopped with an error while checking its options" in venture.log(name) for name in others)
