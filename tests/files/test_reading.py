"""Files as people save them."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from decimal import Decimal

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from fdadmm import tables
from fdadmm._cli import app
from fdadmm.tables import Dialect
from owners import workbook
from typer.testing import CliRunner


def zipped(data, names=("export/t.csv", "__MACOSX/._t.csv")):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), data if name == names[0] else b"", zipfile.ZIP_DEFLATED)
    return stream.getvalue()


CLEAN = "id,size,city\n007,1.5,Köln\n7,-1234.25,Malmö\n12345678901234567890,0.125,Köln\n"
ROWS = [("007", 1.5, "Köln"), ("7", -1234.25, "Malmö"), ("12345678901234567890", 0.125, "Köln")]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN.encode()),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234,", "1.234,"),
    "thousands spaces": GERMAN.replace("-1234,", "−1\u00a0234,"),
    "thousands commas": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": 'Export, "2024"\nid,17\n\n' + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "header": CLEAN.replace("id,size,city", " ID , size,city "),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("Köln", '"Köln"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "row numbers": "".join(f"{at or ''},{line}" for at, line in enumerate(CLEAN.splitlines(True))),
    "total": CLEAN + "Total,-1232.625,\n",
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
}


def read(folder, content, **options):
    (folder / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tables.read(folder / "t.csv", "id", **options)


@pytest.mark.filterwarnings("ignore::fdadmm.tables.DataWarning")
@pytest.mark.parametrize("form", FORMS)
def test_forms(form, tmp_path):
    frame = read(tmp_path, FORMS[form])
    assert frame.rows() == ROWS and frame.columns[1:] == ["size", "city"]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(("inner", "end"), [("\n", "\n"), ("\n", "\r\n"), ("\r\n", "\r\n"), ("\n\n", "\n")])
@pytest.mark.parametrize("title", ["", '"An\nexport"\n'])
def test_a_header_may_have_line_breaks_in_quotes(tmp_path, separator, inner, end, title):
    header = separator.join([f'"client{inner}no"', f'"size,{inner}in m"', f'"home{inner}city"'])
    text = title + CLEAN.replace(",", separator).replace("\n", end).replace(f"id{separator}size{separator}city", header)
    for content in (text, text + "(3 rows)" + end):
        (tmp_path / "t.csv").write_bytes(content.encode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tables.DataWarning)
            frame = tables.read(tmp_path / "t.csv", "client no")
        assert frame.rows() == ROWS and frame.columns == ["client no", "size, in m", "home city"]


def test_parquet_and_workbooks(tmp_path):
    pl.DataFrame(ROWS, ["id", "size", "city"], orient="row").write_parquet(tmp_path / "t[1].parquet")
    assert tables.read(tmp_path / "t[1].parquet", "id").rows() == ROWS
    rows = [["Export"], [], ["ID", "size", "city"], ROWS[0], [], [7, "-1234.25", "Malmö"], ROWS[2]]
    assert tables.read(workbook(tmp_path / "t.xlsx", [["notes"]], rows, top=2), "id").rows() == ROWS
    mixed = workbook(tmp_path / "t.xlsx", [["id", "x"], [1, "2"], [2, 1.234567890123e-8]])
    assert tables.read(mixed, "id")["x"].to_list() == [2, 1.234567890123e-8]


def test_one_id_stored_in_five_ways(tmp_path):
    ids = [7, 123456789012345]
    (tmp_path / "a.csv").write_text("id,x\n007,0\n123456789012345,2\n7,1\n")
    files = [tmp_path / "a.csv", workbook(tmp_path / "b.xlsx", [["id", "x"], *zip(ids, [1, 2], strict=True)])]
    for kind in (int, float, Decimal):
        files.append(tmp_path / f"{kind.__name__}.parquet")
        pl.DataFrame({"id": list(map(kind, ids)), "x": [1, 2]}).write_parquet(files[-1])
    aligned = tables.align(files, "id")
    assert aligned.ids.to_list() == ["123456789012345", "7"] and aligned.rows_read["a"] == 3
    assert all(block["x"].to_list() == [2, 1] for block in aligned.blocks.values())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("id,x\n", "no rows"),
        ("key,x\n1,2\n", "no column 'id'.*'key', 'x'"),
        ("id,x,x\n1,2,3\n", "more than one column named 'x'"),
        ("id,x\na,1\nb,2\n\na,3\n", "duplicate id 'a', in rows 2, 5"),
        ("id,x\na,1\n,2\n", "column 'id', row 3.*no id"),
        ("title\nid,x\n\na,1\nb,two\nc,3\n", "t.csv, column 'x', row 5: 'two' is not a number"),
        ("id,x\n" + "".join(f"{k},{k}\n" for k in range(900)) + "b,oops\n", "row 902: 'oops'"),
        ("id,x\na,1\nb,inf\n", "row 3.*infinite"),
        ("id,x,z\na,1,2\nb,2\n", "row 3 has 2 cells"),
        ("id,x\na,1\nb,1,5\n", "row 3 has 3 cells"),
        ('id,x\na,1\nb,"2\nc,3\n', "row 3 has a stray quote"),
        ("id,x,\na,1,u\nb,2,u\n", "without a name"),
        ("id;x\na;1.234\nb;12\n", "row 2: '1.234'.*--decimal"),
        ("id\tx\na\t1,234\n", "--decimal"),
        ("id;x\na;1,5\nb;2.5\nc;3,5\n", "row 3: '2.5'"),
        ("id,x\na,Москва\n".encode("cp1251"), "line 2.*--encoding"),
        (b"id,x\na,K\xc3\xb6ln\nb,\xff\n", "line 3.*--encoding"),
        (b"id,x\na,1\0\n", "NUL byte in line 2"),
        (b"PAR1 and nothing", "damaged Parquet"),
        (b"PK\x03\x04 and nothing", "xlsx"),
        (zipped(b"", ["a.csv", "b.csv"]), "must hold one table"),
        (b"$FL2@(#) IBM SPSS\0", "an SPSS file"),
        (bytes(12) + b"\xc2\xea\x81\x60", "a SAS file"),
        (b"ARROW1 and nothing", "damaged Feather"),
        ("id" + ",x" * 100_000, "limit is 100,000"),
        (gzip.compress(b"0" * (1 << 26), mtime=0), "unpacks to more"),
    ],
    ids=lambda value: str(value)[:20].encode("ascii", "replace").decode(),
)
def test_faults(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "id;x\na;1.234\n", dialect=Dialect(decimal=","))["x"][0] == 1234
    assert read(tmp_path, "id;x\na;1.234\n", dialect=Dialect(decimal="."))["x"][0] == 1.234
    assert read(tmp_path, "id;x;z\na;1.234;0,5\n")["x"][0] == 1234
    assert read(tmp_path, "id,x\na,Москва\n".encode("cp1251"), dialect=Dialect(encoding="cp1251"))["x"][0] == "Москва"
    assert read(tmp_path, "id:a:b\nid:x\n1:2\n", dialect=Dialect(separator=":", header_row=2)).rows() == [("1", 2)]
    path = workbook(tmp_path / "t.xlsx", [["id", "x"], [1, 1]], [["id", "x"], [1, 2]])
    with pytest.raises(ValueError, match="--sheet"):
        tables.read(path, "id")
    assert tables.read(path, "id", dialect=Dialect(sheet="Sheet2"))["x"][0] == 2


def test_faults_of_workbooks(tmp_path):
    path = tmp_path / "t.xlsx"
    with pytest.raises(ValueError, match="row 6: 'two'"):
        tables.read(workbook(path, [["id", "x"], [1, 1], [2, "two"], [3, 3]], top=3), "id")
    with pytest.raises(ValueError, match="15 digits"):
        tables.read(workbook(path, [["id", "x"], [1234567890123456789, 1]]), "id")
    with pytest.raises(ValueError, match="no rows"):
        tables.read(workbook(path, [["id", "x"]]), "id")
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet().write(1_000_000, 16_000, 1)
    with pytest.raises(ValueError, match="spans"):
        tables.read(path, "id")
    zipfile.ZipFile(path, "w").writestr("other.txt", "x")
    with pytest.raises(ValueError, match="xlsx"):
        tables.read(path, "id")


def test_kinds_of_space_are_one_and_lookalike_categories_are_reported(tmp_path):
    towns = ["New York", "New\u00a0York", "Oslo", "oslo"] * 3
    (tmp_path / "a.csv").write_text(
        "id,town,y\n" + "".join(f"{k},{town},{k}\n" for k, town in enumerate(towns)), "utf-8"
    )
    with pytest.warns(tables.DataWarning, match="'Oslo', 'oslo' differ only in case"):
        model = tables.fit([tmp_path / "a.csv"], "id", "y")
    assert list(model.coefficients["a"]) == ["town=New York", "town=Oslo", "town=oslo"]


def test_feather_folders_and_packed_workbooks(tmp_path):
    frame = pl.DataFrame(ROWS, ["id", "size", "city"], orient="row")
    frame.write_ipc(tmp_path / "t.feather", compression="zstd")
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "_SUCCESS").touch()
    for at, number in enumerate((1, 2, 10)):
        frame[at, :: -1 if at == 1 else 1].write_parquet(tmp_path / "parts" / f"part.{number}.parquet")
    (tmp_path / "t.zip").write_bytes(zipped(workbook(tmp_path / "t.xlsx", [frame.columns, *ROWS]).read_bytes()))
    for name in ("t.feather", "parts", "t.zip"):
        assert tables.read(tmp_path / name, "id").rows() == ROWS
    frame.to_pandas().to_parquet(tmp_path / "hive", partition_cols=["city"])
    assert sorted(tables.read(tmp_path / "hive", "id").rows()) == sorted(ROWS)
    frame.drop("city").write_parquet(tmp_path / "parts" / "part.11.parquet")
    with pytest.raises(ValueError, match="differ in the columns 'city'"):
        tables.read(tmp_path / "parts", "id")


def test_cells_with_only_a_style_span_nothing(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column(0, 0, ["id", 1])
        sheet.write_column(0, 1, ["x", 2])
        sheet.write_blank(1_000_000, 200, None, book.add_format({"bold": True}))
    assert tables.read(tmp_path / "t.xlsx", "id").rows() == [("1", 2)]


def test_standard_input_and_output(tmp_path):
    def piped(text, *arguments):
        result = CliRunner().invoke(app, [*map(str, arguments), "--id", "id", "--out", "-"], input=text)
        assert result.exit_code == 0 and "rows matched" in result.stderr, result.output
        return result.stdout

    model = tmp_path / "m.json"
    model.write_text(piped(gzip.compress(b"id,x,y\na,1,2\nb,2,4\n"), "fit", "-", "--target", "y", "--alpha", 0))
    header, row = piped("id,x\nc,5\n", "predict", model, "-").splitlines()
    assert header == "id,prediction" and float(row.removeprefix("c,")) == pytest.approx(10)


@pytest.mark.parametrize(
    "pack", [bz2.compress, lambda data: lzma.compress(data, preset=0), zipped], ids=["bz2", "xz", "zip"]
)
def test_every_packed_form_has_the_limit(pack, tmp_path):
    with pytest.raises(ValueError, match="unpacks to more"):
        read(tmp_path, pack(b"0" * (25 << 20)))
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path, pack(CLEAN.encode())[:-12])


def test_a_late_line_has_the_limit(tmp_path):
    with pytest.raises(ValueError, match="line 302 has more than"):
        read(tmp_path, "id,x\n" + "".join(f"{at},u\n" for at in range(300)) + "z," + "u" * 2**24 + "\n")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files_are_named(version, tmp_path):
    pd.DataFrame({"id": [1], "x": [2]}).to_stata(tmp_path / "t.dta", version=version)
    with pytest.raises(ValueError, match="is a Stata file: export it"):
        tables.read(tmp_path / "t.dta", "id")
