"""Parquet files and workbooks."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import polars as pl

from fdadmm._files.cells import Cells
from fdadmm._files.headers import Dialect, column_names, find_header, key, no_header
from fdadmm._files.storage import MOST_CELLS, MOST_COLUMNS
from fdadmm._problem.checks import listing

LARGEST_WORKBOOK = 2 << 30
MOST_SHEET_CELLS = 100_000_000


def read_parquet(path: Path, dialect: Dialect) -> Cells:
    try:
        scan = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        rows, columns = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
        if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
            limits = f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells"
            raise ValueError(f"{path} has {rows:,} rows and {columns:,} columns, and the limits are {limits}")
        frame = scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from None
    frame.columns = column_names(str(path), frame.columns)
    return Cells(frame, 1, dialect.decimal, ".", bool(dialect.decimal))


def read_workbook(path: Path, id_column: str, dialect: Dialect) -> Cells:
    import fastexcel

    try:
        _require_modest(path)
        return _read_sheet(fastexcel.read_excel(path.read_bytes()), path, id_column, dialect)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, pl.exceptions.PolarsError) as error:
        raise ValueError(f"{path} cannot be read as an xlsx workbook: {str(error).splitlines()[0]}") from None


def _require_modest(path: Path) -> None:
    """The reader holds the whole rectangle around a sheet's cells in memory, however few they are."""
    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > LARGEST_WORKBOOK:
            raise ValueError(f"{path} unpacks to {size:,} bytes, and the limit for a workbook is {LARGEST_WORKBOOK:,}")
        for sheet in (archive.read(name) for name in archive.namelist() if re.search(r"sheets/[^/]*\.xml$", name)):
            height = max(map(int, re.findall(rb'row r="([0-9]{1,9})"', sheet)), default=0)
            letters = set(re.findall(rb' r="([A-Z]{2,3})[0-9]', sheet)) | {b"Z"}
            width = max(sum(26**k * (code - 64) for k, code in enumerate(reversed(word))) for word in letters)
            if height * width > MOST_SHEET_CELLS:
                raise ValueError(
                    f"{path} has a sheet that spans {height * width:,} cells, of {MOST_SHEET_CELLS:,} allowed"
                )


def _read_sheet(book: Any, path: Path, id_column: str, dialect: Dialect) -> Cells:
    def load(sheet: str, skipped: int, **options: Any) -> pl.DataFrame:
        found = book.load_sheet(sheet, header_row=None, skip_rows=skipped, schema_sample_rows=None, **options)
        return pl.DataFrame(found.to_polars())

    if dialect.sheet not in (None, *book.sheet_names):
        raise ValueError(f"{path} has no sheet {dialect.sheet!r} (--sheet); it has {listing(book.sheet_names)}")
    sheets = [dialect.sheet] if dialect.sheet else book.sheet_names
    heads = {sheet: load(sheet, 0, n_rows=dialect.head, dtypes="string").rows() for sheet in sheets}
    tops = {s: at for s, rows in heads.items() if (at := find_header(rows, id_column, dialect.header_row)) is not None}
    if not tops:
        raise no_header(str(path), max(heads.values(), key=len, default=[]), id_column)
    if len(tops) > 1:
        raise ValueError(f"{path} has the column {id_column!r} in the sheets {listing(tops)}: choose one with --sheet")
    ((sheet, top),) = tops.items()
    names, frame = column_names(str(path), heads[sheet][top]), load(sheet, top + 1, dtypes="string")
    numbers, guessed = load(sheet, top + 1, dtypes="float"), load(sheet, top + 1)
    columns = []
    for name, texts, values, guess in zip(names, frame, numbers, guessed, strict=True):
        if key(name) == key(id_column) and (lossy := (values.abs() >= 1e15) & (guess.dtype != pl.String)).any():
            raise ValueError(
                f"{path}, column {name!r}, row {top + 2 + lossy.arg_true()[0]}: a spreadsheet keeps only 15 digits of "
                "a number, so this id may have lost some. Store the ids as text"
            )
        # Among text, the reader spells a number with nine decimals at most.
        shortened = (texts.cast(pl.Float64, strict=False) != values).fill_null(False)
        own = values.cast(pl.String).zip_with(shortened, texts) if guess.dtype == pl.String else guess
        columns.append(own.alias(name))
    return Cells(pl.DataFrame(columns), top + 2, dialect.decimal, ".", bool(dialect.decimal))
