"""Cells that can be read, but would mislead: placeholders, codes, compact dates, timestamps and a workbook's tricks."""

import io
import re
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from fdadmm import tables
from fdadmm._workflow import splitting
from fdadmm.tables import DataWarning, Dialect
from harness import treating_warnings
from owners import failure, run, workbook

pytestmark = pytest.mark.usefixtures("in_a_folder")
IDS = [f"P{row:03}" for row in range(40)]
TARGET = pd.DataFrame({"id": IDS, "y": np.sin(np.arange(40))})
DAYS = [datetime(2023, 12, 20) + timedelta(row) for row in range(40)]


def fit(values, form="csv", **options):
    getattr(pd.DataFrame({"id": IDS, "x": values}), f"to_{form}")(f"own.{form}", index=False)
    return tables.fit({"own": f"own.{form}", "y": TARGET}, "id", "y", penalty="l2", standardize=True, **options)


def ending(usual, *odd):
    return [*usual[: 40 - len(odd)], *odd]


ISO, SMALL = [f"{day:%Y-%m-%d}" for day in DAYS], [20 + row % 17 for row in range(40)]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (ending(ISO, "9999-12-31", "9999-12-31"), "9999-12-31, in 2 of the rows.*--missing impute"),
        (ending(ISO, "1900-01-01"), "1900-01-01, in 1 of"),
        (ending(ISO, "1970-01-01", "2999-12-31"), "1970-01-01|2999-12-31"),
        (ending(SMALL, -999), "-999, in 1 of"),
        (ending(SMALL, 99998, 99999), "99999, in 1 of"),
        (ending(SMALL, -9999.9), "-9999.9, in 1 of"),
        (ending(["250.00", "401.9"] * 20, "038.9", "008.45"), "leading zeros"),
        ([f"{day:%Y%m%d}" for day in DAYS], "looks like dates.*--date-order ymd"),
        (["1", "2", "2-", "3", "3-"] * 8, "'2-' was read as a negative number.*--categorical"),
    ],
)
def test_what_is_fitted_as_a_number_but_may_be_none_gets_a_warning(values, message):
    with pytest.warns(DataWarning, match=message):
        fit(values)


@pytest.mark.parametrize(
    "values",
    [
        ending(list(range(60, 100)), 99),
        ending(SMALL, 1234),
        [0, 999] * 20,
        ending(ISO, "2024-12-31"),
        [20_000_000 + 123_457 * row for row in range(40)],
        ["120.50-", "80", "3-", "1500"] * 10,
        ["0.5", "0.25", "10.1", "0"] * 10,
        ["-2", "1", "3", "-1"] * 10,
    ],
)
def test_ordinary_numbers_get_none(values):
    with treating_warnings("error", DataWarning):
        assert fit(values).summary()["converged"]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_compact_dates_are_read_on_request_and_remembered(form):
    model = fit([int(f"{day:%Y%m%d}") for day in DAYS], form, dialect=Dialect(date_order="ymd"))
    found = model.predict({"own": f"own.{form}"}, "id")
    assert found.equals(fit(ISO).predict({"own": "own.csv"}, "id")) and model.summary()["dates"]


@pytest.mark.parametrize(
    "spell",
    [
        lambda own: own.dt.cast_time_unit("us"),
        lambda own: own.dt.replace_time_zone("UTC"),
        lambda own: own.dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Paris"),
        lambda own: own.dt.to_string("%FT%T%.f"),
        lambda own: own.dt.to_string("%FT%T%.6fZ"),
        lambda own: own.dt.to_string("%F %T%.f+00"),
        lambda own: (own + timedelta(hours=2)).dt.to_string("%F %T%.3f+02:00"),
    ],
)
def test_the_same_instants_match_and_are_written_as_they_came(spell):
    stamps = pl.Series(
        "id", [datetime(2024, 1, 1) + timedelta(seconds=row / 4) for row in range(40)], pl.Datetime("ns")
    )
    files = {
        "a": pl.DataFrame([spell(stamps), pl.Series("x", SMALL)]),
        "b": pl.DataFrame([stamps, pl.Series("y", SMALL)]),
    }
    model = tables.fit(files, "id", "y", alpha=0.1)
    assert model.summary()["rows_matched"] == 40
    if files["a"]["id"].dtype == pl.String:
        assert model.predict(files, "id")["id"].equals(files["a"]["id"])


@pytest.mark.parametrize(("top", "left"), [(0, 0), (2, 1)])
def test_each_cell_of_a_merged_range_has_its_value(top, left):
    with xlsxwriter.Workbook("own.xlsx") as book:
        book.add_worksheet().merge_range("A2:A3", "elsewhere")
        sheet = book.add_worksheet()
        for at, row in enumerate([["id", "region", "a", "b"], *([f"r{k}", None, k, 2 * k] for k in range(5))]):
            sheet.write_row(top + at, left, row)
        sheet.merge_range(top + 1, left + 1, top + 3, left + 1, "north")
        sheet.merge_range(top + 4, left + 1, top + 5, left + 1, "south")
        sheet.merge_range(top + 2, left + 2, top + 3, left + 3, 0.125)
    found = tables.read("own.xlsx", "id").to_dict(as_series=False)
    assert found["region"] == ["north"] * 3 + ["south"] * 2
    assert (found["a"], found["b"]) == ([0, 0.125, 0.125, 3, 4], [0, 0.125, 0.125, 6, 8])


@pytest.mark.parametrize("is_calculated", [False, True])
def test_formulas_that_were_never_calculated_are_named(is_calculated):
    with xlsxwriter.Workbook("own.xlsx") as book:
        (sheet := book.add_worksheet()).write_row(0, 0, ["id", "a", "twice"])
        for row in range(1, 5):
            sheet.write_row(row, 0, [f"r{row}", row - 1])
            sheet.write_formula(row, 2, f"=2*B{row + 1}", None, 2 * (row - 1) * is_calculated)
    with treating_warnings("error") if is_calculated else pytest.warns(DataWarning, match="formulas in 'twice'"):
        assert tables.read("own.xlsx", "id")["twice"].sum() == 12 * is_calculated


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#DIV/0!"])
def test_a_spreadsheets_error_is_a_missing_value(error):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([["id", "a"], ["r1", 1.5], ["r2", 2]]):
            sheet.write_row(at, 0, row)
        sheet.write(3, 0, "r3")
        sheet.write_formula(3, 1, "=1/0", None, "#REF!")
    with zipfile.ZipFile(content) as archive, zipfile.ZipFile("own.xlsx", "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, archive.read(name).replace(b"#REF!", error.encode()))
    assert tables.read("own.xlsx", "id")["a"].to_list() == [1.5, 2, None]


def test_a_hidden_sheet_is_taken_only_on_request():
    with xlsxwriter.Workbook("own.xlsx") as book:
        for name, value in (("shown", 1), ("lookup", 2)):
            (sheet := book.add_worksheet(name)).write_row(0, 0, ["id", "a"])
            sheet.write_row(1, 0, ["r1", value])
        sheet.hide()
    assert [tables.read("own.xlsx", "id", dialect=Dialect(sheet=own))["a"][0] for own in (None, "lookup")] == [1, 2]


def test_an_empty_column_gives_the_error_alone():
    workbook("own.xlsx", [["id", "x", "empty", "y"], *([name, at, None, at % 3] for at, name in enumerate(IDS))])
    command = [sys.executable, "-m", "fdadmm", "fit", "own.xlsx", "--id", "id", "--target", "y", "--out", "o.json"]
    assert re.fullmatch(
        "Error: .*'empty' is missing in every row.*\n", subprocess.run(command, capture_output=True, text=True).stderr
    )


def test_messages_name_the_real_cause():
    with pytest.raises(ValueError, match="looks like ids"):
        fit([f"1005-00-{row:03}-9421" for row in range(40)])
    Path("units.csv").write_text(
        "id,mass,speed\n,kg,m/s\n" + "".join(f"{name},1.5,{at}\n" for at, name in enumerate(IDS))
    )
    with pytest.raises(ValueError, match=r"row 2 looks like a row of units \('kg', 'm/s'\)") as caught:
        tables.fit({"own": "units.csv", "y": TARGET}, "id", "y")
    assert "problems" not in str(caught.value)
    halves = {"a": TARGET.assign(x=[None, 1] * 20), "b": TARGET[["id"]].assign(z=[1, None] * 20)}
    with treating_warnings("ignore"), pytest.raises(ValueError, match="40 ids are in all.*dropped.*--missing impute"):
        tables.fit(halves, "id", "y", missing="drop")


def test_predict_advises_only_what_it_offers_and_warns_of_a_misleading_name():
    fit(SMALL).save("model.json")
    common = ["predict", "model.json", "own.csv", "--id", "id", "--out"]
    assert "written as CSV" in run(*common, "p.xlsx")["warnings"][0]
    Path("own.csv").write_text("id,x\nP1,\n")
    assert failure(*common, "p.csv", "--missing", "drop").endswith("every row: use --missing impute\n")


def test_a_split_stays_bound_to_the_timestamps_as_they_are_written():
    ids = pl.Series("id", [f"{day:%Y-%m-%dT%H:%M:%S}Z" for day in DAYS])
    model = tables.fit({"a": pl.DataFrame({"id": ids, "x": SMALL, "y": range(40)})}, "id", "y", test_size=0.3)
    assert model.folds["fold"].to_list() == splitting.assign(ids, None, 0.3, 1).tolist()
