"""Parties that serve a model, as real processes."""

import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from fdadmm import PartyError, _core
from fdadmm._party.ports import listening
from fdadmm._party.serving import terms
from fdadmm._party.serving.client import Client
from fdadmm._party.serving.quota import Quota
from fdadmm.tables import DataWarning
from leaks import least_p_value
from owners import write
from parties import classes, frames, spoil
from polars.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")


def fit(venture, data=None, model=None, holder=None, **network):
    venture.set_up(data or frames(), model or {"alpha": 0.01}, **{"timeout": 10} | network)
    refit(venture, holder)
    return venture


def refit(venture, holder=None):
    def work(name):
        own = (holder or {}) if name == "p0" else {}
        return venture.fit(name, out=venture.folder / f"{name}.json", missing="impute", **own)

    parts = venture.in_threads(work, helper="[helper]" in venture.network.read_text())
    assert not [part for part in parts if isinstance(part, Exception)], parts


def together(venture, network=None, **options):
    def work(name):
        own = options if name == "p0" else {}
        return venture.party(name, network).predict(
            venture.folder / f"{name}.json", venture.folder / f"{name}.csv", "id", **own
        )

    return venture.in_threads(work)[0]


def serve_all(venture, *more):
    return {name: venture.serve(name, *more) for name in list(venture.data)[1:]}


def connect(venture, network=None):
    return venture.enter_context(venture.party("p0", network).connect(venture.folder / "p0.json"))


def row(venture, id):
    return venture.data["p0"].query("id == @id")


def reload(venture, process, name, word="has reloaded"):
    before = venture.log(name).count(word)
    process.send_signal(signal.SIGHUP)
    venture.wait_for(lambda: venture.log(name).count(word) > before)


def gappy():
    data = spoil(classes(3), "p1", "kind", lambda ids: (ids % 3).map({0: "a", 1: "b"}))
    return spoil(data, "p2", "x1", lambda ids: np.cos(ids).where(ids % 5 > 0))


def study():
    data = frames(2)
    own = data["p0"].assign(
        y=lambda own: own["y"].abs(), died=lambda own: 1 * (own["x0"] > 0), site=lambda own: own["id"].str[-1]
    )
    return data | {"p0": own}


@pytest.mark.parametrize(
    ("data", "model", "holder", "network", "options"),
    [
        (
            gappy,
            {"loss": "log_loss"},
            {},
            {"round_scores": 0.01, "graph": "line"},
            {"probabilities": True, "flags": True},
        ),
        (study, {"loss": "cox"}, {"event": "died", "strata": "site", "offset": "x2"}, {}, {"at": [1, 5]}),
        (lambda: frames(4), {"loss": "huber"}, {}, {"confidential": "sealed"}, {}),
        (frames, {"alpha": 0.1}, {}, {"confidential": True}, {}),
    ],
    ids=["classes", "cox", "sealed", "confidential"],
)
def test_the_answers_are_those_of_a_joint_prediction(venture, monkeypatch, data, model, holder, network, options):
    expected = together(fit(venture, data(), model, holder, **network), **options)
    serve_all(venture)
    scorer, path = connect(venture), venture.folder / "p0.csv"
    assert_frame_equal(scorer.predict(path, "id", **options), expected, check_exact=True)
    monkeypatch.setattr(terms, "IDS_AT_ONCE", 50)
    assert_frame_equal(
        venture.party("p0").predict(venture.folder / "p0.json", path, "id", **options), expected, check_exact=True
    )
    lines = path.read_text().splitlines()
    lacking = (set(venture.data["p0"]["id"]) - set(expected["id"])).pop()
    for id in (expected["id"][7], lacking):
        path.write_text("\n".join([lines[0], *(line for line in lines if line.startswith(f"{id},"))]))
        assert_frame_equal(scorer.predict(path, "id", **options), expected.filter(id=id), check_exact=True)


def test_an_id_that_a_party_lacks_gets_a_reason(venture):
    serve_all(fit(venture))
    own = venture.data["p0"].assign(id=lambda own: own["id"].replace({own["id"].iloc[0]: "stranger"}))
    with pytest.warns(DataWarning, match="got no prediction"):
        found = connect(venture).predict(own, "id", unpredicted=True)
    for id, value, reason in found.iter_rows():
        lacking = [name for name in ("p1", "p2") if id not in set(venture.data[name]["id"])]
        assert (value is None, reason) == (bool(lacking), f"not at {', '.join(lacking)}" if lacking else None)
    assert len(found) == len(own) and found["reason"].n_unique() == 4


def test_the_command_finds_servers_that_start_after_it(venture):
    expected = together(fit(venture))
    asking = venture.start("p0", "--out", "out.csv", "--unpredicted", "rest.csv", command="predict")
    venture.wait_for(lambda: "Waiting for" in venture.log("p0"))
    servers = serve_all(venture, "--json")
    venture.finish({"p0": asking})
    assert_frame_equal(pl.read_csv(venture.folder / "out.csv", schema=expected.schema), expected)
    assert "not at p1" in (venture.folder / "rest.csv").read_text()
    for process in servers.values():
        process.send_signal(signal.SIGTERM)
    venture.finish(servers)
    assert f'"ids": {len(venture.data["p0"])}' in venture.log("p1")


def test_a_large_table_comes_in_pages(venture):
    fit(venture, frames(2))
    rng, ids = np.random.default_rng(0), np.arange(50_000)
    big = {
        name: pl.DataFrame(rng.normal(size=(len(ids), 3)), ["x0", "x1", "x2"]).with_columns(id=ids)
        for name in venture.data
    }
    big["p1"].write_csv(venture.folder / "p1.csv")
    serve_all(venture)
    parts, asked = venture.parts(), ids[::11]
    scores = sum(
        big[name][asked, :3].to_numpy() @ list(part.coefficients[name].values())
        for name, part in zip(big, parts, strict=True)
    )
    np.testing.assert_allclose(
        connect(venture).predict(big["p0"][asked], "id")["prediction"], scores + parts[0].intercept
    )


def test_max_queries_survives_a_reconnection_and_a_reload(venture):
    servers, own = serve_all(fit(venture, frames(2), max_queries=12), "--log", "served.log"), venture.data["p0"]
    with pytest.raises(PartyError, match="p1 refuses: its max_queries allows 12 ids in an hour, and this query has 13"):
        connect(venture).predict(own[:13], "id")
    connect(venture).predict(own[:10], "id")
    reload(venture, servers["p1"], "p1")
    scorer = connect(venture, venture.variant("max_queries = 12", "max_queries = 1000"))
    scorer.predict(own[:2], "id")
    with pytest.raises(PartyError, match=r"has answered 12. Ask again in 3,[56]\d\d s"):
        scorer.predict(own[:1], "id")
    servers["p1"].send_signal(signal.SIGTERM)
    venture.finish(servers)
    log = (venture.folder / "served.log").read_text()
    assert np.sum(np.array(re.findall(r"(\d+) queries about (\d+) ids, and refused (\d+)", log), int), 0).tolist() == [
        2,
        12,
        2,
    ]
    assert not {*own["id"]} & {*log.split()}


def test_the_quota_holds_for_any_hour():
    now = [0.0]
    quota = Quota(10, lambda: now[0])
    for now[0], count, planned, is_taken in [
        (0, 6, 6, True),
        (1800, 2, 5, False),
        (1800, 4, 4, True),
        (3599, 1, 1, False),
        (3601, 7, 7, False),
        (3601, 6, 6, True),
        (5401, 4, 4, True),
    ]:
        assert (quota.take(count, planned) is None) == is_taken


def test_min_rows_is_any_partys_to_set(venture, monkeypatch):
    expected = together(fit(venture, frames(2)))
    venture.serve("p1", network=venture.variant("[network]", "[network]\nmin_rows = 5"))
    scorer, own = connect(venture), venture.data["p0"][lambda own: own["id"].isin(expected["id"].to_list())]
    with pytest.raises(PartyError, match="p1 refuses: its min_rows asks for 5"):
        scorer.predict(own[:4], "id")
    with pytest.raises(PartyError, match="fewer ids match than the 5 that min_rows asks for at p1"):
        scorer.predict(own[:5].assign(id=[*own["id"][:4], "stranger"]), "id")
    monkeypatch.setattr(terms, "IDS_AT_ONCE", 50)
    for count in (5, len(own)):
        assert_frame_equal(scorer.predict(own[:count], "id"), expected[:count], check_exact=True)
    # All that a refused query has got leaves the totals under their pads.
    assert least_p_value([scorer._client._page(list(own["id"]), 0).found.sums.ravel()]) > 1e-8


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="Windows has no reload")
def test_a_reload_while_a_server_imports_its_modules_does_not_end_it(venture):
    (venture.folder / "typer.py").write_text(
        "import os, signal\nos.kill(os.getpid(), signal.SIGHUP)\nraise SystemExit(7)"
    )
    assert subprocess.run([sys.executable, "-m", "fdadmm", "party", "serve"], cwd=venture.folder).returncode == 7


def test_a_reload_leaves_no_gap_and_a_faulty_one_changes_nothing(venture):
    id, before = together(fit(venture, max_queries=10**6)).row(0)
    servers, scorer, seen, done = serve_all(venture, "--log", "served.log"), connect(venture), [], threading.Event()

    def ask():
        while not done.is_set():
            seen.append(scorer.predict(row(venture, id), "id")["prediction"].item())

    with ThreadPoolExecutor(3) as pool:
        asking = [pool.submit(ask) for _ in range(3)]
        try:
            write({"p1": venture.data["p1"].assign(id="twice")}, venture.folder)
            reload(venture, servers["p1"], "p1", "keeps its old file")
            assert scorer.predict(row(venture, id), "id")["prediction"].item() == before
            write({"p1": venture.data["p1"].assign(x0=lambda own: own["x0"] + 1)}, venture.folder)
            for name in ("p1", "p2", "p1"):
                reload(venture, servers[name], name)
        finally:
            done.set()
    assert not any(each.exception() for each in asking)
    after = scorer.predict(row(venture, id), "id")["prediction"].item()
    assert after - before == pytest.approx(venture.parts()[1].coefficients["p1"]["x0"]) and set(seen) == {before, after}
    assert "twice" in venture.log("p1") and "twice" not in (venture.folder / "served.log").read_text()


def test_parts_of_different_fits_refuse_until_all_have_the_new_one(venture):
    fit(venture)
    (old := venture.folder / "old").mkdir()
    for name in venture.data:
        shutil.copy(venture.folder / f"{name}.json", old)
    refit(venture)
    expected, new = together(venture), (venture.folder / "p2.json").read_text()
    shutil.copy(old / "p2.json", venture.folder)
    servers = serve_all(venture)
    with pytest.raises(PartyError, match=r"the fit that the model part is from is \w+ here, but \w+ at p2"):
        connect(venture)
    (venture.folder / "p2.json").write_text(new)
    reload(venture, servers["p2"], "p2")
    scorer = connect(venture)
    assert_frame_equal(scorer.predict(venture.folder / "p0.csv", "id"), expected)
    shutil.copy(old / "p1.json", venture.folder)
    servers["p1"].kill()
    servers["p1"].wait()
    venture.serve("p1")
    with pytest.raises(PartyError, match="at p1: use parts of one fit"):
        scorer.predict(venture.data["p0"], "id")


@pytest.mark.parametrize("network", [{}, {"confidential": "sealed"}], ids=["plain", "sealed"])
def test_parties_fit_while_they_serve_and_no_query_fails_or_mixes_models(venture, network):
    id, before = together(fit(venture, max_queries=10**6, **network)).row(0)
    servers, seen, done = serve_all(venture), ([], []), threading.Event()
    scorers = connect(venture), venture.enter_context(venture.party("p0").connect(venture.parts()[0]))

    def ask(at):
        while not done.wait(0.005):
            seen[at].append(scorers[at].predict(row(venture, id), "id")["prediction"].item())

    with ThreadPoolExecutor(3) as pool:
        asking = [pool.submit(ask, at) for at in (0, 0, 1)]
        try:
            for _ in range(2):  # the label holder never sees the first of these in service
                venture.data["p0"] = venture.data["p0"].assign(y=lambda own: -2 * own["y"])
                refit(venture)
                reload(venture, servers["p1"], "p1")
                assert set(seen[0]) == {before}
            reload(venture, servers["p2"], "p2")
            venture.wait_for(lambda: seen[0][-1] != before or any(each.done() for each in asking))
            reload(venture, servers["p1"], "p1")
        finally:
            done.set()
    assert not any(each.exception() for each in asking)
    after = connect(venture).predict(row(venture, id), "id")["prediction"].item()
    assert after == pytest.approx(4 * before, rel=0.02) and (set(seen[0]), set(seen[1])) == ({before, after}, {before})
    (venture.folder / "p0.json").write_text("{")
    with pytest.warns(DataWarning, match="keeps its old model"):
        assert scorers[0].predict(row(venture, id), "id")["prediction"].item() == after


def test_a_port_is_lent_to_one_run_of_its_own_party_at_a_time(venture):
    serve_all(fit(venture, frames(2)))
    config, keys = venture.party("p1")._config, venture.folder / "keys"
    with listening(config.members["p1"], "p1", keys / "p1.key", None, True) as (_, address):
        assert "through its server" in address and len(connect(venture).predict(venture.data["p0"], "id"))
        with pytest.raises(OSError, match="Free the port"):
            venture.fit("p1")
    with pytest.raises(OSError, match="Free the port"):
        venture.party("p1").predict(venture.folder / "p1.json", venture.data["p1"], "id")
    with pytest.raises(PartyError, match="cannot read"):
        connect(venture)._client._ask([{"port": "1"}])
    refit(venture)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGSTOP])
def test_a_server_that_is_down_is_named_and_may_come_back(venture, blow):
    expected = together(fit(venture, timeout=3))[:1]
    own, servers = row(venture, expected["id"][0]), {"p1": venture.serve("p1")}
    with pytest.warns(DataWarning, match="p2 cannot be reached"):
        scorer = connect(venture)
    for _ in range(2):
        servers["p2"] = venture.serve("p2")
        assert_frame_equal(scorer.predict(own, "id"), expected)
        servers["p2"].send_signal(blow)
        time.sleep(0.2)
        with pytest.raises(PartyError, match="^p2 cannot be reached"):
            scorer.predict(own, "id")
        servers["p2"].kill()
        servers["p2"].wait()


def test_only_the_label_holder_is_served(venture):
    serve_all(fit(venture))
    with pytest.raises(ValueError, match="only the label holder"):
        venture.party("p1").connect(venture.folder / "p1.json")
    config = venture.party("p1")._config
    key, shop = (venture.folder / "keys/p1.key").read_bytes(), config.members["p2"]
    caller = _core.Caller(key, config.members["p1"].certificate, [("p2", shop.address, shop.certificate)])
    assert caller.ask([{"asks": "greeting"}], b"", 5) == ["it serves another label holder"]
    assert venture.serve("p0").wait(60) == 1 and "asks and does not serve" in venture.log("p0")
    check = venture.launch("check", "party", "check", venture.network, "--name", "p0", "--key", "keys/p0.key")
    venture.finish({"check": check})


def test_a_faulty_file_stops_a_server_at_the_start_and_a_faulty_question_does_not(venture):
    fit(venture, frames(2))
    write({"p1": venture.data["p1"].drop(columns="x1")}, venture.folder)
    assert venture.serve("p1").wait(60) == 1 and "x1" in venture.log("p1")
    write(venture.data, venture.folder)
    serve_all(venture)
    scorer = connect(venture)
    scorer.predict(venture.data["p0"], "id")
    head = {"key": scorer._client._tables.keys[0], "batch": "1", "left": "1", "first": "0", "ticket": "0", "width": "2"}
    for asks, body in [
        ("answers", bytes(32)),
        ("answers", b"short"),
        ("table", bytes(32)),
        ("table", b""),
        ("pads", _core.Query(["uncounted"]).blinded),
        ("new", b""),
    ]:
        with pytest.raises(PartyError, match="p1 refuses: it cannot read"):
            scorer._client._ask([head | {"asks": asks}], body)
    assert len(scorer.predict(venture.data["p0"], "id"))
    scorer.close()
    with pytest.raises(ValueError, match="closed"):
        scorer.predict(venture.data["p0"], "id")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_dials_for_itself(venture):
    serve_all(fit(venture, frames(2)))
    scorer, id = connect(venture), venture.data["p1"]["id"].iloc[0]

    def ask():
        return scorer._client.look_up([id], "").sums.tobytes()

    expected, context = ask(), multiprocessing.get_context("fork")
    child = context.Process(target=lambda: os._exit(int(ask() != expected)))
    child.start()
    venture.callback(child.kill)
    child.join(30)
    assert child.exitcode == 0 and ask() == expected


def test_the_messages_for_two_ids_cannot_be_told_apart(venture, monkeypatch):
    expected, messages, unwatched = together(fit(venture)), [], Client._ask
    serve_all(venture)
    scorer = connect(venture)

    def watched(client, heads, body=b"", seconds=None):
        messages.append((heads, body, answers := unwatched(client, heads, body, seconds)))
        return answers

    monkeypatch.setattr(Client, "_ask", watched)
    for id in [expected["id"][0], "an id that is long, and that nobody has"] * 150:
        scorer._client.look_up([id], "")
    assert (
        len({str((heads, len(body), [(head, len(own)) for head, own in answers])) for heads, body, answers in messages})
        == 1
    )
    for own in (messages[::2], messages[1::2]):
        # The first and the last byte of an encoded point have a bit that is always 0.
        points = [point[4:28] for _, body, answers in own for point in (body, answers[0][1], answers[1][1])]
        assert least_p_value([np.frombuffer(b"".join(points), "<u8")]) > 1e-8


def test_only_the_sum_over_all_servers_of_an_asked_id_can_be_read():
    ids, coding = [str(row) for row in range(400)], _core.Coding(1, 0, 1.0, b"")
    shelves = [_core.Shelf(ids, np.full(len(ids), own), coding, False, 1) for own in (1.0, 2.0, 4.0)]
    keys, query = b"".join(shelf.public_key for shelf in shelves), _core.Query(ids)
    tables, sums = [shelf.records(keys, 0, len(ids)) for shelf in shelves], np.zeros(2 * len(ids), np.uint64)
    assert least_p_value([np.frombuffer(own, "<u8").reshape(-1, 4)[:, 1:].ravel() for own in tables]) > 1e-8
    for shelf, table in zip(shelves, tables, strict=True):
        assert not sums.any() or least_p_value([sums]) > 1e-8
        assert not any(query.add(query.blinded, query.blinded, table, sums)[0])
        answer = shelf.evaluate(query.blinded, False)
        has, sums = query.add(answer, answer, table, sums)
    assert all(has) and (coding.total(sums, np.full(len(ids), 8.0)) == 15).all()
    alone = shelves[0].records(shelves[0].public_key, 0, len(ids))
    assert least_p_value([np.frombuffer(alone, "<u8").reshape(-1, 4)[:, 1:].ravel()]) > 1e-8


def test_a_series_or_a_row_without_an_id_is_refused(venture):
    serve_all(fit(venture, frames(2)))
    with pytest.raises(ValueError, match="not a Series"):
        connect(venture).predict(venture.data["p0"].iloc[0], "id")
    with pytest.raises(ValueError, match="name the id column"):
        connect(venture).predict(venture.data["p0"])


def test_an_id_may_be_total(venture):
    fit(venture)
    id = min(set.intersection(*(set(own["id"]) for own in venture.data.values())))
    renamed = {name: own.replace({"id": {id: "Total"}}).sort_values("id") for name, own in venture.data.items()}
    expected = together(venture).filter(id=id)["prediction"].to_list()
    write(renamed, venture.folder)
    serve_all(venture)
    scorer, own = connect(venture), renamed["p0"]
    for asked in (own[-1:], own[-9:], venture.folder / "p0.csv"):
        assert scorer.predict(asked, "id").filter(id="Total")["prediction"].to_list() == pytest.approx(expected)
    asked = own[-3:].assign(id=["Mean", "Sum", "All"], x0=[1.0, 2.0, None])
    assert scorer.predict(asked, "id", unpredicted=True)["id"].to_list() == ["Mean", "Sum", "All"]
