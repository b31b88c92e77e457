"""What the text in a cell means: numbers, dates, missing values and categories."""

from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from fdadmm import tables
from fdadmm.tables import DataWarning, Dialect
from numpy.testing import assert_allclose
from owners import failure, run, workbook

FIT = ["--id", "id", "--target", "y", "--alpha", 1e-9, "--out", "m.json"]
pytestmark = pytest.mark.usefixtures("in_a_folder")


def write(separator=",", name="t.csv", **columns):
    count = len(next(iter(columns.values())))
    pd.DataFrame({"id": [f"c{at}" for at in range(count)], **columns}).to_csv(name, sep=separator, index=False)
    return name


def read(separator=",", dialect=None, **columns):
    return tables.read(write(separator, **columns), "id", dialect=dialect)["x"].to_list()


def predict(separator=",", *options, **columns):
    summary = run("predict", "m.json", write(separator, "new.csv", **columns), "--id", "id", "--out", "p.csv", *options)
    return pd.read_csv("p.csv", keep_default_na=False)["prediction"].to_list(), " ".join(summary["warnings"])


def days(*day):
    return (date(*day) - date(1970, 1, 1)).days


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,000.00", "-$5", "$-6", "($7.50)", "$ (8)", "USD 9", "$ -"], [1000, -5, -6, -7.5, -8, 9, 0]),
        (["$1,200", "$3,400"], [1200, 3400]),
        (["1.234,50 €", "7 EUR", "12,- €", "€ 3"], [1234.5, 7, 12, 3]),
        (["₹1,00,000", "Rs. 250"], [100_000, 250]),
        (["R$ 10,5", "R$ 3"], [10.5, 3]),
        (["CHF 1'200.50", "Fr. 3.–"], [1200.5, 3]),
        (["5%", "12.5 %", "(3%)", "0"], [0.05, 0.125, -0.03, 0]),
        (["(2)", "3-", "1,234.5-", "−4", "１２"], [-2, -3, -1234.5, -4, 12]),
        (["500", "1,200", "12,000"], [500, 1200, 12_000]),
        (["1 200", "3"], [1200, 3]),
        (["1.125", "2.125"], [1.125, 2.125]),
        (["1", ".", "#DIV/0!", "NA", "", "2e3"], [1, None, None, None, None, 2000]),
    ],
    ids=lambda cells: ascii(cells[0]),
)
def test_numbers(cells, values):
    assert read(x=cells) == values


@pytest.mark.parametrize(
    ("separator", "columns", "message"),
    [
        (",", {"x": ["$1", "$2", "€3"]}, r"row 4: '€3' is not in \$"),
        (",", {"x": ["5%", "6%", "7"]}, "row 4: '7' is not in %"),
        (",", {"x": ["1", "2", "(-3)"]}, "row 4.*not a number"),
        (",", {"x": ["1", "2", "10²"]}, "row 4.*not a number"),
        (",", {"x": ["1500", "1,200"]}, "--decimal"),
        (",", {"x": ["1.125", "2.125"], "z": ["1,2", "2,3"]}, "--decimal"),
        (",", {"x": ["500", "1,200"], "z": ["1,2", "2,3"]}, "--decimal"),
        ("\t", {"x": ["950", "1.000"]}, "--decimal"),
        (";", {"x": ["1.125"], "a": ["0,5"], "b": ["0.5"]}, "--decimal"),
        (",", {"x": ["01/02/2024", "03/04/2024"]}, "--date-order dmy or mdy"),
        (",", {"x": ["13/02/2024", "14/02/2024", "02/15/2024"]}, "row 4.*not a date"),
        (",", {"x": ["2024-02-28", "2024-02-29", "2024-02-30"]}, "row 4.*not a date"),
    ],
)
def test_what_stays_unclear_is_an_error(separator, columns, message):
    with pytest.raises(ValueError, match=message):
        read(separator, **columns)


@pytest.mark.parametrize("option", ["--exclude", "--categorical"])
@pytest.mark.parametrize("cells", [["500", "900", "1,200", "12,000"], ["1.125", "2.125", "3.125", "5.125"]])
def test_the_mark_rests_on_no_unused_column(option, cells):
    y = [float(cell.replace(",", "")) for cell in cells]
    summary = run("fit", write(x=cells, answers=["1,2", "2,3"] * 2, y=y), *FIT, option, "answers")
    assert summary["coefficients"]["t"]["x"] == pytest.approx(1, abs=1e-4)


def test_a_typed_cell_keeps_its_value():
    rows = [["id", "x", "z"], [1, 1.125, 1.125], [2, "4,5", 2.125], [3, "1.125", 3.125]]
    assert tables.read(workbook("t.xlsx", rows), "id").rows() == [
        ("1", 1.125, 1.125),
        ("2", 4.5, 2.125),
        ("3", 1125, 3.125),
    ]
    frame = pd.DataFrame({"id": [1, 2], "x": [1.125, "4,5"]})
    assert tables.read(frame, "id")["x"].to_list() == [1.125, 4.5]


def test_the_model_remembers_the_convention():
    run("fit", write("\t", x=["1.000", "2.000", "950"], y=["1000", "2000", "950"]), *FIT, "--decimal", ",")
    assert_allclose(predict("\t", x=["1.500"])[0], [1500])
    assert_allclose(predict("\t", x=["1.500", "0.25"])[0], [1.5, 0.25], atol=1e-4)
    assert_allclose(predict("\t", "--decimal", ".", x=["1.500"])[0], [1.5], atol=1e-4)
    assert "'1.500' was read as 1500" in predict(x=["1.500"])[1]
    run("fit", write(x=["13/01/2024", "14/01/2024", "15/01/2024"], y=[13, 14, 15]), *FIT)
    assert_allclose(predict(x=["01/02/2024"])[0], [32], atol=1e-4)
    assert_allclose(predict(x=["01/02/2024", "01/20/2024"])[0], [2, 20], atol=1e-4)
    run("fit", write(x=["$1", "$2", "$3"], y=[1, 2, 3]), *FIT)
    assert "is in €, but was in $" in failure("predict", "m.json", write(x=["€4"]), "--id", "id", "--out", "p.csv")


@pytest.mark.filterwarnings("ignore:.*years of two digits")
@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%d %b %Y",
        "%B %d, %Y",
        "%d-%b-%y",
        "%d%b%Y",
    ],
)
def test_dates(form):
    given = [(2024, 1, 2), (1999, 12, 31)]
    assert read(x=[*(date(*day).strftime(form) for day in given), "NA"]) == [*(days(*day) for day in given), None]


def test_times_typed_dates_and_the_order_of_other_columns():
    noon = days(2024, 1, 2) + 0.5
    assert read(x=["2024-01-02T12:00:00Z", "2024-01-02 14:00+02:00", "2 Jan 2024 12:00 PM"]) == [noon] * 3
    assert read(x=["02/01/2024"], z=["31/01/2024"]) == [days(2024, 1, 2)]
    assert read(",", Dialect(date_order="mdy"), x=["02/01/2024"]) == [days(2024, 2, 1)]
    frame = pl.DataFrame({"id": [1], "x": [date(2024, 1, 2)], "z": [datetime(2024, 1, 2, 12)]})
    frame.write_excel("t.xlsx")
    for each in (frame, frame.to_pandas(), "t.xlsx"):
        assert tables.read(each, "id").row(0) == ("1", noon - 0.5, noon)
    summary = run("fit", write(x=["2024-01-01", "2024-01-03"], y=[0, 4]), *FIT)
    assert summary["coefficients"]["t"]["x"] == pytest.approx(2) and "days" in summary["dates"]["t"]["x"]


def test_targets():
    summary = run("fit", write(x=[1, 2, 3] * 2, y=["$10", "$20", "$30"] * 2), *FIT)
    assert summary["task"] == "regression" and summary["coefficients"]["t"]["x"] == pytest.approx(10)
    options = [*FIT[:4], *FIT[6:]]
    assert "'Yes', 'yes' differ" in run("fit", write(x=range(6), y=["yes", "no", "Yes"] * 2), *options)["warnings"][0]
    write(x=range(8), y=["NA", "EU", "", "EU"] * 2)
    assert "--categorical" in failure("fit", "t.csv", *options)
    assert run("fit", "t.csv", *options, "--categorical", "y")["classes"] == ["(blank)", "EU", "NA"]


def test_what_is_imputed_is_said_and_can_be_kept():
    write(x=["NA", "NA", "EU", "AP", "AP", ""], n=["1", "", "3", "1", "3", "2"], flag=["yes", ""] * 3, y=range(6))
    summary = run("fit", "t.csv", *FIT, "--missing", "impute")
    filled = {"x": {"rows": 3, "value": "AP"}, "n": {"rows": 1, "value": 2}, "flag": {"rows": 3, "value": "yes"}}
    assert summary["imputed"] == {"t": filled} and "3 in 'x' with 'AP'" in summary["warnings"][0]
    summary = run("fit", "t.csv", *FIT, "--missing", "impute", "--categorical", "x", "--categorical", "flag")
    assert list(summary["coefficients"]["t"]) == ["x=AP", "x=EU", "x=NA", "n", "flag=(blank)", "flag=yes"]
    assert "x=(blank)" in run("fit", "t.csv", *FIT, "--missing", "impute", "--keep-blank", "x")["coefficients"]["t"]
    run("fit", write(x=["yes", ""] * 2, y=[10, 0] * 2), *FIT, "--categorical", "x")
    assert_allclose(predict(x=["", "yes"])[0], [0, 10], atol=1e-4)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["TRUE", "FALSE", "NA"], ["TRUE", "FALSE"]),
        (["TRUE", "FALSE", "maybe"], ["True", "false"]),
        (["true", "false", "true"], ["TRUE", "FALSE", "maybe"]),
        (["1.0", "2.0", "3.0"], ["1", "2", "x"]),
    ],
)
def test_a_value_is_encoded_alike_whatever_its_company(fitted, new):
    forced = ["--categorical", "x"] * (new[0] == "1")
    run("fit", write(x=fitted * 2, y=[5, 1, 5] * 2), *FIT, "--missing", "impute", *forced)
    found = predict(x=new)[0]
    assert found[0] == pytest.approx(5, abs=1e-4) and found[1] < 4
    assert_allclose(found[:2], predict(x=fitted)[0][:2])


def test_declared_categories_and_late_leading_zeros():
    frame = pd.DataFrame({"id": range(4), "x": pd.Categorical(["1", "2"] * 2), "z": pd.Categorical([7, 7, 8, 8])})
    frame.assign(y=range(4)).to_parquet("t.parquet")
    for each in ("t.parquet", frame.assign(y=range(4))):
        assert list(tables.fit({"t": each}, "id", "y").coefficients["t"]) == ["x=1", "x=2", "z=7", "z=8"]
    with pytest.warns(DataWarning, match="leading zeros"):
        read(x=["10001"] * 300 + ["01234"])


def test_all_problems_are_reported_at_once():
    Path("t.csv").write_text("id,a,b,c,y\n1,1,1,u,1\n1,two,2,u,2\n2,3,,u,3\n3,4\n,5,5,u,4\n4,6,6,,\n")
    message = failure("fit", "t.csv", *FIT)
    for part in ("7 problems", "row 5 has 2 cells", "row 6: has no id", "duplicate id '1'", "'a', row 3: 'two'"):
        assert part in message
    assert all(f"{column!r}, row {row}: is missing" in message for column, row in (("b", 4), ("c", 7), ("y", 7)))


def test_a_wide_file_of_every_kind_of_column():
    rng = np.random.default_rng(0)
    numbers = rng.integers(0, 3, (30, 900))
    spellings = (str, "{}.5".format, "{},5".format, "{}%".format)
    write(**{f"x{j}": list(map(spellings[j % 4], column)) for j, column in enumerate(numbers.T)}, k=list("abc") * 10)
    found = tables.read("t.csv", "id")
    assert_allclose(found[:, 1:-1], (numbers + np.tile([0, 0.5, 0.5, 0], 225)) / np.tile([1, 1, 1, 100], 225))
    assert found["k"].to_list() == list("abc") * 10


def test_a_dash_for_no_cents_shows_the_decimal_mark():
    assert read(";", x=["57.438,-", "1.200,-", "950,-"]) == [57438, 1200, 950]
    assert read(";", x=["57,438.-", "950.-"]) == [57438, 950]


def test_months_with_a_point_are_not_taken_for_decimals_in_silence():
    with pytest.warns(DataWarning, match="codes or months"):
        read(x=["01.2020", "12.2021", "03.2022"])


def test_numbered_answers_are_categories():
    summary = run("fit", write(x=["1. Yes", "2. No"] * 4, y=[1, 2, 1.5, 2] * 2), *FIT)
    assert list(summary["coefficients"]["t"]) == ["x=1. Yes", "x=2. No"]
