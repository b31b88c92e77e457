"""xlsx workbooks."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from fdadmm._files.cells import Cells
from fdadmm._files.headers import Dialect, column_names, find_header, key, no_header
from fdadmm._problem.checks import listing

LARGEST_WORKBOOK = 2 << 30
MOST_SHEET_CELLS = 100_000_000
_FILLED_CELL = rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>(?!\s*</)'


def read_workbook(source: str, content: bytes, ids: Sequence[str], dialect: Dialect) -> Cells:
    import fastexcel

    try:
        _require_modest(source, content)
        return _read_sheet(fastexcel.read_excel(content), source, ids, dialect)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, pl.exceptions.PolarsError) as error:
        raise ValueError(f"{source} cannot be read as an xlsx workbook: {str(error).splitlines()[0]}") from None


def _span(letters: Iterable[bytes], rows: Iterable[bytes]) -> int:
    widths = (sum(26**k * (code - 64) for k, code in enumerate(reversed(word))) for word in set(letters))
    return int(max(widths, default=1) * max(map(int, rows), default=0))


def _require_modest(source: str, content: bytes) -> None:
    """The reader holds the whole rectangle around a sheet's filled cells in memory, however few they are."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > LARGEST_WORKBOOK:
            raise ValueError(
                f"{source} unpacks to {size:,} bytes, and the limit for a workbook is {LARGEST_WORKBOOK:,}"
            )
        for sheet in (archive.read(name) for name in archive.namelist() if re.search(r"sheets/[^/]*\.xml$", name)):
            span = _span(
                [b"Z", *re.findall(rb' r="([A-Z]{2,3})[0-9]', sheet)], re.findall(rb'row r="([0-9]{1,9})"', sheet)
            )
            if span > MOST_SHEET_CELLS:  # that counts the cells that have only a style, too
                filled = re.findall(_FILLED_CELL, sheet)
                span = _span((cell[0] for cell in filled), (cell[1] for cell in filled)) if filled else span
            if span > MOST_SHEET_CELLS:
                raise ValueError(f"{source} has a sheet that spans {span:,} cells, of {MOST_SHEET_CELLS:,} allowed")


def _read_sheet(book: Any, source: str, ids: Sequence[str], dialect: Dialect) -> Cells:
    def load(sheet: str, skipped: int, **options: Any) -> pl.DataFrame:
        found = book.load_sheet(sheet, header_row=None, skip_rows=skipped, schema_sample_rows=None, **options)
        return pl.DataFrame(found.to_polars())

    if dialect.sheet not in (None, *book.sheet_names):
        raise ValueError(f"{source} has no sheet {dialect.sheet!r} (--sheet); it has {listing(book.sheet_names)}")
    sheets = [dialect.sheet] if dialect.sheet else book.sheet_names
    heads = {sheet: load(sheet, 0, n_rows=dialect.head, dtypes="string").rows() for sheet in sheets}
    tops = {s: at for s, rows in heads.items() if (at := find_header(rows, ids, dialect.header_row)) is not None}
    if not tops:
        raise no_header(source, max(heads.values(), key=len, default=[]), ids, dialect)
    if len(tops) > 1:
        what = f"the column {listing(ids)}" if ids else "a table"
        raise ValueError(f"{source} has {what} in the sheets {listing(tops)}: choose one with --sheet")
    ((sheet, top),) = tops.items()
    names, columns, typed = column_names(source, heads[sheet][top]), dict[str, Any](), {}
    # Read as truth values, only text is null. That tells the number 1.125 from the text.
    readings = (load(sheet, top + 1, dtypes=kind).get_columns() for kind in (None, "string", "float", "boolean"))
    for name, guess, texts, values, truths in zip(names, *readings, strict=True):
        columns[name] = guess
        if guess.dtype == pl.String and truths.null_count() < len(truths):
            is_number = truths.is_not_null() & texts.cast(pl.Float64, strict=False).is_not_null()
            typed[name] = values = values.set(~is_number, None)
            # Among text, the reader spells a number with nine decimals at most.
            shortened = (texts.cast(pl.Float64, strict=False) != values).fill_null(False)
            columns[name] = values.cast(pl.String).zip_with(shortened, texts)
        if key(name) in map(key, ids) and (lossy := (values.abs() >= 1e15) & truths.is_not_null()).any():
            raise ValueError(
                f"{source}, column {name!r}, row {top + 2 + lossy.arg_true()[0]}: a spreadsheet keeps only 15 digits "
                "of a number, so this id may have lost some. Store the ids as text"
            )
    return Cells(columns, dialect, top + 2, typed=typed)
