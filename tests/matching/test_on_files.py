"""`--match` and `--repeated-ids` on files, against the truth, a slow twin and pandas."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from fdadmm import tables
from numpy.testing import assert_allclose
from owners import SAMPLES, failure, run, write
from parties import coefficients, frames
from persons import ROLES, files
from sklearn.linear_model import LinearRegression

pytestmark = pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
FLAGS = [word for role in ROLES for word in ("--match", f"{role}:{role}")]


def matched(data, folder, roles=ROLES, **options):
    unused = [name for name in (*ROLES, "email") if name not in roles]
    model = tables.fit(data, "person", "y", match=roles, exclude=unused, pairs=folder / "pairs.csv", **options)
    return model, pd.read_csv(folder / "pairs.csv")


@pytest.mark.parametrize(
    ("rows", "common", "count", "recall"),
    [(20_000, 0.5, 2, 0.94), (20_000, 0.05, 2, 0.75), (300, 0.5, 2, 0.9), (3000, 0.6, 4, 0.85)],
)
def test_precision_and_recall(tmp_path, rows, common, count, recall):
    _, pairs = matched(files(rows, common, count), tmp_path)
    right = (pairs.nunique(axis=1) == 1).sum()
    assert right >= 0.995 * len(pairs) and right >= recall * rows * common


@pytest.mark.parametrize("keys", [["family+birth"], ["given+family", "family+birth+postcode"], ["given.start+birth"]])
def test_false_pairs_are_estimated_and_warned_of(tmp_path, keys):
    with pytest.warns(tables.DataWarning, match="cannot tell people apart"):
        model, pairs = matched(files(20_000, 0.3), tmp_path, match_key=keys)
    false, report = (pairs["p0"] != pairs["p1"]).sum(), model.summary()["matching"]
    assert false > 20 and false / 2 < report["false_pairs"] < 2 * false and list(report["keys"]) == keys


def test_people_who_stand_in_a_file_twice_cost_no_keys(tmp_path):
    data, again = files(5000), files(5000)["p1"].head(150)
    again = again.assign(person=again["person"] + 10**6, postcode=np.where(again.index % 2, again["postcode"], "99999"))
    (_, before), (model, after) = (
        matched(own, tmp_path) for own in (data, data | {"p1": pd.concat([data["p1"], again])})
    )
    assert len(after) > len(before) - 100 and model.summary()["matching"]["ties"] >= 150


@pytest.mark.parametrize("seed", range(5))
def test_the_vote_is_that_of_a_slow_twin(tmp_path, seed):
    rng, keys = np.random.default_rng(seed), ["a+b", "a+c", "b+c", "d"]
    data = {
        name: pd.DataFrame({role: rng.integers(1, 80 if role == "d" else 10, 60) for role in "abcd"}).assign(
            **{column: rng.random(60)}
        )
        for name, column in (("p0", "y"), ("p1", "x"))
    }
    votes = Counter()
    for key in keys:
        first, second = (own[key.split("+")].drop_duplicates(keep=False).reset_index() for own in data.values())
        votes.update(map(tuple, first.merge(second, on=key.split("+"))[["index_x", "index_y"]].to_numpy() + 1))
    winners = {
        pair
        for pair, count in votes.items()
        if all(count > own for other, own in votes.items() if (other[0] == pair[0]) != (other[1] == pair[1]))
    }
    tables.fit(data, target="y", match={role: role for role in "abcd"}, match_key=keys, pairs=tmp_path / "pairs.csv")
    assert set(map(tuple, pd.read_csv(tmp_path / "pairs.csv").to_numpy())) == winners != set()


def test_the_commands_fit_the_matched_rows_and_predict_alike(in_a_folder, tmp_path):
    data = {name: own.drop(columns="email") for name, own in files(2000).items()}
    paths = write(data | {"p1": data["p1"].rename(columns={"birth": "born"})}, tmp_path)
    flags = [*FLAGS, "--match", "p1=birth:born", "--exclude", "person", "--penalty", "none"]
    summary = run("fit", *paths, *flags, "--target", "y", "--pairs", "pairs.csv", "--out", "model.json")
    pairs = pd.read_csv("pairs.csv")
    first, second = (own.iloc[pairs[name] - 1] for name, own in data.items())
    reference = LinearRegression().fit(X := np.c_[first["x"], second["x"]], first["y"])
    assert_allclose(
        coefficients([tables.Model.load("model.json")]), [*reference.coef_, reference.intercept_], atol=1e-6
    )
    again = run("predict", "model.json", *paths[::-1], "--out", "found.csv", "--unpredicted", "rest.csv")
    assert again["matching"] == summary["matching"] and again["rows_unpredicted"] == 2000 - len(pairs)
    found = pd.read_csv("found.csv")
    assert found["row"].to_list() == pairs["p0"].to_list() and set(pd.read_csv("rest.csv")["reason"]) == {
        "no match in some file"
    }
    assert_allclose(found["prediction"], reference.predict(X), atol=1e-5)
    by_id = {name: own[["person", "x"]] for name, own in data.items()}
    assert len(tables.Model.load("model.json").predict(by_id, "person")) == 1000


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--match", "given:first"], "has no column 'first' (--match given)"),
        (["--match", "given"], "--match takes ROLE:COLUMN"),
        (["--match", "given:given", "--match", "given:family"], "two columns"),
        (["--match", "given:given", "--match", "p1=family:family"], "the same roles, but p0 has 'given'; p1 has"),
        (["--match", "birth:given"], "does not fit the role birth"),
        ([*FLAGS, "--match-key", "given+phone"], 'needs "phone", but --match gives only given, given.start'),
        (["--id", "person", "--match-key", "given"], "give --match"),
        ([*FLAGS, "--country", "Germany"], "two letters"),
        (["--match", "p0=code:person", "--match", "p1=code:email"], "no row matches"),
        ([*FLAGS, "--pairs", "p0.csv"], "p0.csv"),
        (["--by-position", "--repeated-ids"], "needs --id or --match"),
    ],
)
def test_errors(in_a_folder, tmp_path, flags, words):
    assert words in failure("fit", *write(files(100), tmp_path), *flags, "--target", "y", "--out", "model.json")


@pytest.mark.parametrize(
    ("spell", "kind"),
    [
        ("user{}@example.org".format, "e-mail addresses"),
        ("+49 30 90{:04}".format, "phone numbers"),
        (lambda at: "Name " + "".join("abcdefghij"[int(digit)] for digit in str(at)), "names"),
        ("C{:05}".format, None),
        ("{:09}".format, None),
    ],
)
def test_an_id_that_matches_badly(recwarn, spell, kind):
    ids = [spell(at) for at in range(140)]
    tables.fit(
        {"a": pd.DataFrame({"id": ids[:100], "y": range(100)}), "b": pd.DataFrame({"id": ids[40:], "x": range(100)})},
        "id",
        "y",
    )
    hints = [str(own.message) for own in recwarn if "use --match" in str(own.message)]
    assert [f"looks like {kind}" in own for own in hints] == [True] * bool(kind)


def visits(table):
    rng = np.random.default_rng(0)
    table = table.loc[table.index.repeat(rng.integers(1, 5, len(table)))].sample(frac=1, random_state=rng)
    return table.assign(y=table["y"] + rng.standard_normal(len(table)), visit=rng.random(len(table)))


def test_repeated_ids_are_a_join():
    data = frames()
    data["p0"] = visits(data["p0"])
    with pytest.raises(ValueError, match="duplicate id.*--repeated-ids"):
        tables.fit(data, "id", "y")
    with pytest.raises(ValueError, match="p1 has the duplicate id"):
        tables.fit(data | {"p1": pd.concat([data["p1"]] * 2)}, "id", "y", repeated_ids=True)
    pooled = data["p0"].merge(data["p1"], on="id").merge(data["p2"], on="id")
    reference = LinearRegression().fit(X := pooled.drop(columns=["id", "y"]), pooled["y"])
    model = tables.fit(data, "id", "y", repeated_ids=True, penalty="none")
    assert (model.summary()["rows_matched"], model.summary()["people"]) == (len(pooled), pooled["id"].nunique())
    found = model.predict(dict(reversed(data.items())), "id", unpredicted=True)
    assert len(found) == len(data["p0"]) and found["id"][: len(pooled)].to_list() == pooled["id"].to_list()
    assert_allclose(found["prediction"][: len(pooled)], reference.predict(X), atol=1e-5)
    folds = tables.fit(data, "id", "y", repeated_ids=True, alpha="cv", test_size=0.2).folds.to_pandas()
    assert folds["fold"].nunique() == 6 and folds.groupby("id")["fold"].nunique().max() == 1


@pytest.mark.parametrize("id", [None, "person"])
def test_repeated_people_match_as_single_ones_do(id):
    data = {name: own.drop(columns=["email", *["person"] * (not id)]) for name, own in files(1000).items()}
    single = tables.fit(data, id, "y", match=ROLES).summary()
    several = tables.fit(data | {"p0": visits(data["p0"])}, id, "y", match=ROLES, repeated_ids=True).summary()
    assert several["people"] == single["rows_matched"] < several["rows_matched"] / 2


def test_the_fourth_format_opens():
    """It has fields, keys and repeated people."""
    model = tables.Model.load(SAMPLES / "model-4.json")
    first = pd.DataFrame({"mail": ["A@example.org", "b@example.org", "a@example.org"]})
    second = pd.DataFrame({"mail": ["a@example.org", "c@example.org"], "x": [2.0, 5.0]})
    assert model.predict({"a": first, "b": second}).rows() == [(1, pytest.approx(5)), (3, pytest.approx(5))]
