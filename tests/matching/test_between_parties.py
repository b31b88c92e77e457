"""`--match` and `--repeated-ids` between parties, against the same on files."""

import numpy as np
import pandas as pd
import pytest
from fdadmm import PartyError
from fdadmm._files import people, rows
from fdadmm._workflow.linking import in_core
from numpy.testing import assert_allclose
from owners import run
from parties import coefficients, frames
from persons import ROLES, files

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
FLAGS = [word for role in ROLES for word in ("--match", f"{role}:{role}")]
UNPENALIZED = {"penalty": "none"}


def owners(count=2, rows=400):
    return {
        name: own.rename(columns={"person": "id"}).drop(columns="email")
        for name, own in files(rows, 0.7, count).items()
    }


@pytest.mark.parametrize(
    ("count", "network"),
    [
        (2, {}),
        (4, {"graph": "line", "label_holder": "p0"}),
        (8, {"graph": "ring", "alignment": "plain"}),
        (3, {"confidential": True, "match_keys": ["birth+given+family", "given+birth+postcode"]}),
        (3, {"confidential": "sealed", "round_answer": 0, "alignment": "plain"}),
    ],
)
def test_the_rows_are_those_on_files(venture, count, network):
    venture.set_up(data := owners(count), UNPENALIZED, **network)
    parts = venture.in_threads(
        lambda name: venture.fit(name, match=ROLES, pairs=venture.folder / f"{name}.pairs"), "confidential" in network
    )
    central = venture.central(match=ROLES, match_key=network.get("match_keys", ()), pairs=venture.folder / "all.pairs")
    pairs = pd.concat([pd.read_csv(venture.folder / f"{name}.pairs") for name in data], axis=1)
    assert sorted(pairs.to_numpy().tolist()) == sorted(pd.read_csv(venture.folder / "all.pairs").to_numpy().tolist())
    assert all(part.summary()["matching"] == central.summary()["matching"] for part in parts)
    assert_allclose(coefficients(parts), coefficients([central]), atol=1e-4)
    found, *_ = venture.in_threads(lambda name: venture.party(name).predict(parts[int(name[1])], data[name], "id"))
    expected = central.predict(data, "id")
    assert found["id"].to_list() == expected["id"].to_list()
    assert_allclose(found["prediction"], expected["prediction"], atol=1e-3)


def test_the_commands_check_fit_resume_and_predict(venture, monkeypatch):
    venture.set_up(owners(), {"test_size": 0.2})
    for attempt in range(2):
        venture.finish({name: venture.start(name, *FLAGS, "--progress", "--checkpoint", name) for name in venture.data})
        assert " keys/s" in venture.log("p1") and "agree in given" in venture.log("p1")
        assert ("Resuming" in venture.log("p1")) == bool(attempt)
    assert_allclose(coefficients(venture.parts()), coefficients([venture.central(match=ROLES)]), atol=1e-5)
    venture.finish(
        {
            name: venture.start(name, *["--out", "found.csv"] * (name == "p0"), command="predict")
            for name in venture.data
        }
    )
    assert "agree in" in venture.log("p0") and "agree in" not in venture.log("p1")
    monkeypatch.chdir(venture.folder)
    other = venture.launch("p0", "party", "check", "network.toml", "--name", "p0", "--key", "keys/p0.key")
    own = ["--name", "p1", "--key", "keys/p1.key", "--data", "p1.csv", "--exclude", "id", *FLAGS]
    summary = run("party", "check", "network.toml", *own)
    assert other.wait(60) == 0 and "--match given:given" in summary["flags"]
    assert any("as birth, the column 'birth' has" in text for text in summary["findings"])


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"match": {"given": "given"}}, "the same roles, but p0 has 'address'"),
        ({}, "p1 has none"),
        ({"match": ROLES, "match_key": "given+birth"}, "the same match_keys"),
    ],
)
def test_differences_stop_all_before_any_matching(venture, transcripts, own, words):
    venture.set_up({name: table[["id", "x", *ROLES, *["y"] * (name == "p0")]] for name, table in owners().items()}, {})
    errors = venture.in_threads(lambda name: venture.fit(name, log=True, **own if name == "p1" else {"match": ROLES}))
    assert all(isinstance(error, ValueError) and words in str(error) for error in errors)
    assert not any(topic in ("Points", "Tags") for each in transcripts.sent.values() for _, topic, _ in each)


@pytest.mark.parametrize(("limit", "words"), [({"min_rows": 390}, "min_rows"), ({"max_ids": 100}, "max_ids")])
def test_limits(venture, limit, words):
    venture.set_up(owners(3), {}, **limit)
    errors = venture.in_threads(lambda name: venture.fit(name, match=ROLES))
    assert all(isinstance(error, PartyError) and words in str(error) for error in errors)


def test_nothing_that_travels_can_be_linked_to_a_token_or_to_a_row(venture, transcripts):
    data, runs = owners(), []
    data["p1"].loc[:99, "given"] = ["Abc", None] * 50
    for _ in range(2):
        transcripts.sent.clear()
        (folder := venture.folder / str(len(runs))).mkdir()
        with type(venture)(folder) as own:
            own.set_up(data, {}).in_threads(lambda name, own=own: own.fit(name, log=True, match=ROLES))
        runs.append(
            {name: [(topic, bytes(each)) for _, topic, each in sent] for name, sent in transcripts.sent.items()}
        )
    points = [own for run in runs for sent in run.values() for topic, own in sent if topic in ("Points", "Tags")]
    words = np.frombuffer(b"".join(points), "<u8")
    assert len(np.unique(words)) == len(words) > 20_000
    # The label holder gets only sorted sets, which are in terms of new secret orders in each run.
    sets = [[np.frombuffer(own, "<u4") for topic, own in run["p0"] if topic == "Matches"] for run in runs]
    assert all(len(run) == 2 and all((np.diff(own.astype(int)) > 0).all() for own in run) for run in sets)
    assert len({tuple(own) for run in sets for own in run}) == 4


def test_the_counts_that_choose_the_keys_do_not_depend_on_the_values():
    def census(table):
        return in_core(people.with_fields(rows.read(table, None), people.Match(ROLES)), 1).census()

    table = owners()["p0"]
    assert census(table) == census(table.assign(given=table["given"].str.translate(str.maketrans("bcdBCD", "cdbCDB"))))


def test_repeated_ids(venture, transcripts):
    data = frames()
    data["p0"] = pd.concat([data["p0"], data["p0"].head(90).assign(y=1.0, x0=2.0), data["p0"].head(9)])
    venture.set_up(data, {"penalty": "none", "test_size": 0.2})
    parts = venture.in_threads(lambda name: venture.fit(name, repeated_ids=name == "p0"))
    central = venture.central(repeated_ids=True)
    assert_allclose(coefficients(parts), coefficients([central]), atol=1e-5)
    found, *_ = venture.in_threads(
        lambda name: venture.party(name, log=True).predict(parts[int(name[1])], data[name], "id")
    )
    assert_allclose(found["prediction"], central.predict(data, "id")["prediction"], atol=1e-4)
    (size,) = {len(own) for _, topic, own in transcripts.sent["p0"] if topic == "Scores"}
    assert size == 3 * 16 * central.summary()["people"]


def test_the_confidential_mode_refuses_repeated_ids(venture):
    venture.set_up(frames(), {}, confidential=True)
    first, *_ = venture.in_threads(lambda name: venture.fit(name, repeated_ids=name == "p0"), helper=True)
    assert "who has how many rows" in str(first)


def test_a_server_is_asked_by_one_role(venture):
    data = {
        name: own.rename(columns={"person": "id"})[["id", "email", "x", *["y"] * (name == "p0")]]
        for name, own in files(300).items()
    }
    data["p1"] = data["p1"].assign(email=data["p1"]["email"].str.upper())
    venture.set_up(data, UNPENALIZED)
    venture.in_threads(lambda name: venture.fit(name, match={"email": "email"}, out=venture.folder / f"{name}.json"))
    assert venture.serve("p1", "--match", "family:email").wait(60) == 1 and "compared whole" in venture.log("p1")
    venture.serve("p1", "--match", "email:email")
    expected, asked = venture.central(match={"email": "email"}).predict(data, "id"), data["p0"].drop(columns="y")
    with venture.party("p0").connect(venture.folder / "p0.json") as scorer:
        found = scorer.predict(asked, "id")
        assert found["id"].to_list() == expected["id"].to_list()
        assert_allclose(found["prediction"], expected["prediction"], atol=1e-5)
        one = pd.DataFrame({"mail": [f" User{found['id'][0]}@example.org", None], "x": 0.0})
        assert scorer.predict(one, match={"email": "mail"}, unpredicted=True)["reason"].to_list() == [None, "not at p1"]
        with pytest.raises(ValueError, match="give --match email:COLUMN"):
            scorer.predict(one, match={"phone": "mail"})
