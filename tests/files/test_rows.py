"""Which rows a file has, and how they are matched."""

import uuid
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from fdadmm import tables
from fdadmm._cli import app
from fdadmm.tables import DataWarning
from numpy.testing import assert_allclose
from owners import failure, run
from parties import coefficients, frames
from typer.testing import CliRunner

FIT = ["--target", "y", "--alpha", 1e-9, "--out", "m.json"]
pytestmark = pytest.mark.usefixtures("in_a_folder")


def file(text, name="t.csv"):
    Path(name).write_text(text)
    return name


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("notes", [('"great shop', 'a 5"'), ('"so" good', "ok"), ('2" nail', '3" nail')])
def test_stray_quotes_swallow_no_rows(separator, notes):
    cells = ["ok", notes[0], "ok", "ok", notes[1], "ok"]
    text = "id,note,x\n" + "".join(f"c{at},{cell},{at}\n" for at, cell in enumerate(cells))
    with (
        pytest.warns(DataWarning, match="stray quote in line 3") if notes[0][0] == '"' else pytest.MonkeyPatch.context()
    ):
        assert tables.read(file(text.replace(",", separator)), "id")["x"].to_list() == list(range(6))


@pytest.mark.filterwarnings("error")
def test_a_quoted_cell_may_have_several_lines():
    found = tables.read(file('id,note,x\na,"one,\ntwo",1\nb,"say ""hi""",2\n'), "id")
    assert found.rows() == [("a", "one,\ntwo", 1), ("b", 'say "hi"', 2)]


@pytest.mark.parametrize(
    ("ending", "kept"),
    [
        ("Total,3,\nAverage,1.5,\n", []),
        ("\nMin,1,\nMax,2,\nMean:,1.5,\n", []),
        (",3,Grand Total\n", []),
        ("All,3,\n", []),
        ("Total 2024,3,\nGesamtergebnis,3,\n", []),
        ("Total Wine,5,u\nTotal général,8,\n", ["Total Wine"]),
        ("N Total,3,\nc,4,u\nS Total,4,\nGrand Total,7,\n", ["c"]),
        ("Total,3,\n\nSource: ledger,,\n", []),
        ("(2 rows)\n# exported today\n", []),
        ("Max,5,u\nTotal,8,\n", ["Max"]),
    ],
)
def test_summary_rows_are_left_out(ending, kept):
    head = "id,x,name\na,1,u\nb,2,v\n"
    if ending.startswith(","):
        head, ending = "name,x,id\nu,1,a\nv,2,b\n", "Grand Total,3,\n"
    with pytest.warns(DataWarning, match="left out"):
        assert tables.read(file(head + ending), "id")["id"].to_list() == ["a", "b", *kept]


def test_a_last_row_of_sums_without_a_label_is_reported():
    rows = "x,y\n" + "".join(f"{at},{at * at % 7}.5\n" for at in range(1, 9))
    assert "sums" in str(run("fit", file(rows + "36,19\n"), "--by-position", *FIT)["warnings"])
    assert "sums" not in str(run("fit", file(rows + "36,3\n"), "--by-position", *FIT)["warnings"])


def test_a_wrong_header_row_is_named():
    with pytest.raises(ValueError, match="'id' .* row 1, and --header-row says 3"):
        tables.read(file("id,x\na,1\nb,2\n"), "id", dialect=tables.Dialect(header_row=3))


def test_an_id_of_several_columns():
    file("site,patient,x,y\nA,1,1,2\nA,11,2,4\nA1,1,3,6\nB,2,4,8\n", "a.csv")
    file("no,place,z\n1,B,0\n11,A,0\n1,A1,0\n2,B,0\n", "b.csv")
    ids = ["--id", "site", "--id", "patient", "--id", "b=place", "--id", "b=no"]
    assert run("fit", "a.csv", "b.csv", *ids, *FIT)["rows_matched"] == 3
    summary = run("predict", "m.json", "a.csv", "b.csv", *ids, "--out", "p.parquet", "--unpredicted", "lost.csv")
    found = pl.read_parquet("p.parquet")
    assert found[:, :2].rows() == [("A", "11"), ("A1", "1"), ("B", "2")] and summary["rows_unpredicted"] == 2
    assert_allclose(found["prediction"], [4, 6, 8], atol=1e-5)
    assert Path("lost.csv").read_text() == "site,patient,reason\nA,1,not in b.csv\nB,1,not in a.csv\n"
    assert "as many columns" in failure(
        "fit", "a.csv", "b.csv", *ids[:4], "--id", "b=no", "--id", "b=z", "--id", "b=place", *FIT
    )


@pytest.mark.parametrize("header", ['"","x","y"', '"x","y"'])
def test_row_names_of_r(header):
    file(header + '\n"car 1",1,2\n"car 2",2,4\n')
    assert run("fit", "t.csv", "--id", "", *FIT)["coefficients"]["t"]["x"] == pytest.approx(2)
    assert '--id ""' in failure("fit", "t.csv", "--id", "x" if header[1] == "x" else "id", *FIT)


def test_binary_ids_match_their_text():
    ids = [uuid.UUID(int=2**127 + at) for at in range(3)]
    pl.DataFrame({"id": [each.bytes for each in ids], "x": [1, 2, 3]}).write_parquet("a.parquet")
    others = {"text": pd.DataFrame({"id": map(str, ids[::-1]), "z": 0}), "objects": pd.DataFrame({"id": ids, "z": 0})}
    assert tables.align({"a": "a.parquet"} | others, "id").ids.to_list() == list(map(str, ids))


@pytest.mark.filterwarnings("ignore:.*row numbers")
def test_a_value_is_not_taken_for_the_header():
    assert tables.read(file(",id,country\n1,c1,MY\n2,c2,ID\n"), "id")["country"].to_list() == ["MY", "ID"]
    with pytest.raises(ValueError, match="no column 'id'"):
        tables.read(file("key,country,x\nc1,ID,1\nc2,MY,2\n"), "id")


def test_files_without_ids():
    files = [file("Export\nx;y\n1,5;3\n2;4\n4;8\n5;10\nTotal;25\n", "a.csv"), file("z\n1\n\n1\n1\n\n", "b.csv")]
    summary = run("fit", *files, "--by-position", *FIT, "--missing", "drop")
    assert summary["rows_matched"] == 3 and summary["coefficients"]["a"]["x"] == pytest.approx(2)
    run("predict", "m.json", *files, "--by-position", "--out", "p.csv")
    assert_allclose(pd.read_csv("p.csv")[["row", "prediction"]], [[1, 3], [3, 8], [4, 10]])
    assert "same number of rows" in failure("fit", "a.csv", file("z\n1\n2\n", "b.csv"), "--by-position", *FIT)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [("096", "96", "leading zeros"), ("ab1", "AB1", "letter case"), ("123456789012", "1.23457E+11", "rounding")],
)
def test_ids_that_nearly_match(first, second, cause):
    files = [file(f"id,x\n{first},1\n100,2\n", "a.csv"), file(f"id,z\n{second},1\n100,2\n", "b.csv")]
    with pytest.warns(DataWarning, match=f"{cause}, such as '{first}' and '{second[:4]}"):
        assert len(tables.align(files, "id").ids) == 1
    with pytest.raises(ValueError, match=f"no id is in all files.*{cause}"):
        tables.align([files[0], file(f"id,z\n{second},1\n", "b.csv")], "id")


@pytest.mark.parametrize(
    "options", ["--alpha 2", "--target x", "--decimal . --decimal ,", "--penalty t=l1 --penalty t=l2"]
)
def test_a_repeated_option_is_an_error(options):
    arguments = ["fit", file("id,x,y\n1,1,1\n2,2,2\n"), "--id", "id", *map(str, FIT), *options.split()]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code and options.split()[0] in result.stderr and "one value" in result.stderr


@pytest.mark.filterwarnings("ignore:.*got no prediction")
@pytest.mark.parametrize("by_position", [False, True])
def test_parties_read_as_files_do(venture, by_position):
    data = frames(2, rows=60)
    for name, frame in data.items():
        frame = frame.assign(x0=frame["x0"].map("{:.2%}".format), site=frame["id"].str[:3], id=frame["id"].str[3:])
        data[name] = frame.drop(columns=["id", "site"]) if by_position else frame
    how = {"by_position": True} if by_position else {"id": ["site", "id"]}
    venture.set_up(data, {"alpha": 0.1, "tol": 1e-10}, alignment="plain")
    parts = venture.in_threads(lambda n: venture.party(n).fit(data[n], target="y" if n == "p0" else None, **how))
    whole = tables.fit(data, target="y", alpha=0.1, tol=1e-10, **how)
    assert_allclose(coefficients(parts), coefficients([whole]), atol=1e-8)
    own = dict(zip(data, parts, strict=True))
    found = venture.in_threads(lambda name: venture.party(name).predict(own[name], data[name], **how))[0]
    assert found.drop("prediction").equals(whole.predict(data, **how).drop("prediction"))
    if by_position:
        errors = venture.in_threads(lambda n: venture.party(n).predict(own[n], data[n].iloc[int(n == "p0") :], **how))
        assert all("same number of rows" in str(error) for error in errors)


def test_a_party_says_which_kind_of_its_ids_never_matches(venture):
    data = {name: frame.assign(id=frame["id"].str[1:]) for name, frame in frames(2).items()}
    data["p1"]["id"] = data["p1"]["id"].str.lstrip("0").replace("", "0")
    with pytest.warns(DataWarning, match="p0: no id with leading zeros has matched"):
        parts = venture.set_up(data, {}, alignment="plain").in_threads()
    assert all(part.summary()["converged"] for part in parts)
