"""`fdadmm fit` and `fdadmm predict`, against scikit-learn on the joined table."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fdadmm import tables
from fdadmm._cli import app
from fdadmm._files.writing import write_table
from owners import SAMPLES, failure, joined, run, split, write
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import ElasticNet, LogisticRegression, QuantileRegressor
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import scale
from typer.testing import CliRunner

FIT = ["--id", "id", "--target", "y", "--out", "model.json"]
PREDICT = ["--id", "id", "--out", "out.csv"]
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
pytestmark = pytest.mark.usefixtures("in_a_folder")


def predicted(files, *options):
    run("predict", "model.json", *files, *PREDICT, *options)
    return pd.read_csv("out.csv", dtype={"id": str}).set_index("id")


def mixed(rows=200):
    rng = np.random.default_rng(0)
    a = pd.DataFrame({"id": range(rows), "size": rng.normal(50, 9, rows), "colour": rng.choice(["red", "blue"], rows)})
    b = pd.DataFrame(
        {"id": range(rows), "town": rng.choice([f"t{k}" for k in range(30)], rows), "age": rng.random(rows)}
    )
    a["y"] = a["size"] / 9 + (a["colour"] == "red") + b["town"].str.len() + b["age"] + rng.normal(size=rows)
    return {"a": a, "b": b}


def test_regression(diabetes, tmp_path):
    frames = split(*diabetes)
    files, (X, y) = write(frames, tmp_path), joined(frames)
    summary = run("fit", *files, *FIT, "--alpha", 0.1, "--graph", "line")
    assert summary["rows_read"] == {"p0": 398, "p1": 398, "p2": 398} and summary["rows_matched"] == len(y)
    expected = ElasticNet(alpha=0.1, **TIGHT).fit(X, y).predict(X)
    np.testing.assert_allclose(predicted(files[::-1])["prediction"][y.index], expected, atol=1e-4 * expected.std())


@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_classification(load, tmp_path):
    data = load()
    frames = split(data.data, data.target_names[data.target], 2)
    files, (X, y) = write(frames, tmp_path), joined(frames)
    run("fit", *files, *FIT, "--standardize")
    peer = OneVsRestClassifier(LogisticRegression(C=1e3 / len(y), solver="newton-cholesky", **TIGHT)).fit(scale(X), y)
    found = predicted(files, "--probabilities").loc[y.index]
    assert (found["prediction"] == peer.predict(scale(X))).all()
    np.testing.assert_allclose(found.iloc[:, 1:], peer.predict_proba(scale(X)), atol=2e-5)


def test_parameters_and_a_file_with_only_the_target(diabetes):
    frames = split(*diabetes, 1, keep=1)
    frames = {"labels": frames["p0"][["id", "y"]], "features": frames["p0"].drop(columns="y")}
    X, y = joined(frames)
    model = tables.fit(frames, "id", "y", loss="quantile(0.8)", penalty="l1(2)", alpha=0.01, tol=1e-9)
    found = model.predict({"new": frames["features"]}, "id")["prediction"]
    np.testing.assert_allclose(found, QuantileRegressor(quantile=0.8, alpha=0.02).fit(X, y).predict(X), atol=1e-3)


def test_categories_imputing_and_standardizing_are_learned(tmp_path):
    frames = mixed()
    frames["a"].loc[3, "size"], frames["a"].loc[4, "colour"], frames["b"]["remark"] = np.nan, None, range(200)
    files = write(frames, tmp_path)
    assert "a.csv, column 'size', row 5: is missing" in failure("fit", *files, *FIT)
    assert run("fit", *files, *FIT, "--missing", "drop")["rows_matched"] == 198
    run("fit", *files, *FIT, "--missing", "impute", "--standardize", "--exclude", "b=Remark", "--alpha", 0.01)
    table = frames["a"].merge(frames["b"]).drop(columns=["id", "remark"])
    table = table.fillna({"size": table["size"].mean(), "colour": table["colour"].mode()[0]})
    table[["size", "age"]] = scale(table[["size", "age"]])
    X = pd.get_dummies(table.drop(columns="y")).astype(float)
    peer = ElasticNet(alpha=0.01, **TIGHT).fit(X, table["y"])

    new = {"new1": frames["b"].iloc[:9, ::-1].rename(columns=str.upper), "new2": frames["a"].drop(columns="y")}
    new["new1"].loc[0, "TOWN"], X.loc[0, X.columns.str.startswith("town")] = "Atlantis", 0
    summary = run("predict", "model.json", *write(new, tmp_path), *PREDICT)
    assert "unseen category ('Atlantis')" in summary["warnings"][0]
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], peer.predict(X[:9]), atol=1e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [("customer {}", "free text or a second id"), ("10:{:02}", "times"), ("{} kg", "unit")],
)
def test_text_that_is_no_category(values, message, tmp_path):
    frames = mixed(28)
    frames["b"]["town"] = [values.format(k + 1) for k in range(28)]
    assert message in failure("fit", *write(frames, tmp_path), *FIT)
    assert len(run("fit", "a.csv", "b.csv", *FIT, "--categorical", "town")["coefficients"]["b"]) == 29


def test_a_failed_run_leaves_the_old_files(tmp_path, monkeypatch):
    frames = mixed()
    files = write(frames, tmp_path)
    run("fit", *files, *FIT)
    before = Path("model.json").read_bytes()
    write({"c": frames["b"].assign(id=lambda frame: "c" + frame["id"].astype(str))}, tmp_path)
    assert "like '0', '1', '2', '3', and c.csv has 'c0'" in failure("fit", "a.csv", "c.csv", *FIT)
    assert "unknown column 'sise'" in failure("fit", *files, *FIT, "--exclude", "sise")
    assert "choose from" in failure("fit", *files, *FIT, "--loss", "exit()")
    assert "does not exist" in failure("fit", "nowhere.csv", *FIT)
    assert "is an input" in failure("predict", "model.json", *files, "--id", "id", "--out", "a.csv")
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    assert "Bad file descriptor" in failure("fit", *files, *FIT, "--alpha", 0.1)
    assert Path("model.json").read_bytes() == before and not list(tmp_path.glob(".*"))


def test_files_with_equal_columns_are_not_guessed(diabetes, tmp_path):
    frames = split(*diabetes, 2)
    expected = (run("fit", *write(frames, tmp_path), *FIT), predicted(["p0.csv", "p1.csv"]))[1].sort_index()
    write({"u": frames["p1"], "v": frames["p0"].drop(columns="y"), "new_p1": frames["p1"]}, tmp_path)
    assert "which is which" in failure("predict", "model.json", "u.csv", "v.csv", *PREDICT)
    for files in (["p1=u.csv", "p0=v.csv"], ["new_p1.csv", "v.csv"]):
        assert predicted(files).sort_index().equals(expected)


def test_text_cannot_become_a_formula():
    Path("t.csv").write_text("id,x,y\n=1+1,0,@no\n-5,1,-1\n+cmd,0,@no\n7,1,-1\n")
    run("fit", "t.csv", *FIT, "--task", "classification")
    run("predict", "model.json", "t.csv", *PREDICT)
    assert Path("out.csv").read_text() == "id,prediction\n'=1+1,'@no\n-5,-1\n'+cmd,'@no\n7,-1\n"


def test_a_model_reloads_to_identical_predictions():
    model = tables.fit(mixed(), "id", "y", alpha=0.01, standardize=True)
    model.save("model.json")
    assert tables.Model.load("model.json").predict(mixed(), "id").equals(model.predict(mixed(), "id"))
    stored = json.loads(Path("model.json").read_text())
    faults = {"newer": stored | {"version": 99}, "coefficients|fit a": stored | {"intercept": [1, 2]}, "no fdadmm": [1]}
    for message, text in [*((m, json.dumps(fault)) for m, fault in faults.items()), ("recursion", '{"a":' * 100_000)]:
        Path("model.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            tables.Model.load("model.json")


def test_the_first_format_opens():
    model = tables.Model.load(SAMPLES / "model-1.json")
    rows = pd.DataFrame({"id": ["a", "b"], "size": [14.0, None], "colour": ["red", "blue"]})
    assert model.predict({"shop": rows}, "id")["prediction"].to_list() == [1 + 3 * 2 + 0.5, 1 - 0.5]


def test_the_second_format_opens():
    """It remembers a decimal comma, that days come before months, a reference category and an exposure."""
    model = tables.Model.load(SAMPLES / "model-2.json")
    rows = pd.DataFrame({"id": ["a"], "price": ["€ 1.200"], "since": ["2/1/2020"], "colour": ["red"], "years": [2.0]})
    linear = -12.832615293217183 - 4.129709361498238e-5 * 1200 + 7.196056014471187e-4 * 18263 + 0.1803529852952245
    assert model.predict({"shop": rows}, "id")["prediction"][0] == pytest.approx(2 * np.exp(linear), rel=1e-12)
    assert model.summary()["scores"]["test"]["mean_deviance"] == pytest.approx(1.2220540473113166)


def test_control_characters_reach_a_terminal_escaped_and_a_file_unchanged(capsys, monkeypatch):
    odd, shown = ["a\nb", "c\x1b[2Jd", "e\x9b1m\u202ef"], [r"a\nb", r"c\x1b[2Jd", r"e\x9b1m\u202ef"]
    table = pd.DataFrame({"id": range(60), "kind": odd * 20, "y": np.repeat(odd, 20)})
    files = list(map(str, write({"a": table}, Path())))
    summary = CliRunner().invoke(app, ["fit", *files, *FIT]).stdout
    assert f"Classes: {', '.join(shown)}\n" in summary and all(f"  kind={text}" in summary for text in shown)
    model = CliRunner().invoke(app, ["fit", *files, *FIT[:-1], "-"]).stdout
    assert model.isascii() and "\x1b" not in summary + model and json.loads(model)["classes"] == odd
    assert list(predicted(files, "--probabilities").columns[1:]) == [f"probability_{text}" for text in odd]

    frame = tables.read(table, "id").rename({"y": odd[1]})
    write_table(frame, "-")
    assert f'1,{odd[1]},"{odd[0]}"' in capsys.readouterr().out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    write_table(frame, "-")
    lines = capsys.readouterr().out.splitlines()
    assert lines[:3] == [f"id,kind,{shown[1]}", f"0,{shown[0]},{shown[0]}", f"1,{shown[1]},{shown[0]}"]


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
def test_a_prediction_leaves_out_a_total_only_if_it_is_one():
    table = pd.DataFrame({"id": list("abcdef"), "x": [1, 5, 2, 8, 3, 4], "z": [2, 1, 7, 3, 9, 4], "y": range(6)})
    model, new = tables.fit({"a": table}, "id", "y", alpha=0.01), table.drop(columns="y")
    for last, count in (([6, 5], 7), ([23, 26], 6), ([23 / 6, 26 / 6], 6), ([6, None], 6)):
        own = pd.concat([new, pd.DataFrame([["Total", *last]], columns=new.columns)])
        assert len(model.predict({"a": own}, "id")) == count
    assert model.predict({"a": new[:1].assign(id="Total")}, "id")["id"].to_list() == ["Total"]
