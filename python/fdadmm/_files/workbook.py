"""xlsx workbooks."""

import io
import logging
import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from fdadmm._files import sheets
from fdadmm._files.cells import Cells
from fdadmm._files.headers import Dialect, column_names, find_header, key, no_header
from fdadmm._files.storage import note
from fdadmm._problem.checks import listing

LARGEST_WORKBOOK = 2 << 30
MOST_SHEET_CELLS = 100_000_000

# It logs each empty column, which Python would print for want of a handler.
logging.getLogger("fastexcel").addHandler(logging.NullHandler())


def read_workbook(source: str, content: bytes, ids: Sequence[str], dialect: Dialect) -> Cells:
    import fastexcel

    try:
        _require_modest(source, content)
        try:
            return _read_sheet(fastexcel.read_excel(content), content, source, ids, dialect)
        except fastexcel.FastExcelError:
            return _read_sheet(fastexcel.read_excel(sheets.with_old_errors(content)), content, source, ids, dialect)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, pl.exceptions.PolarsError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{source} cannot be read as an xlsx workbook: {cause}. Save it again, or as CSV") from None


def _span(letters: Iterable[bytes], rows: Iterable[bytes]) -> int:
    widths = map(sheets.column_number, set(letters))
    return int(max(widths, default=1) * max(map(int, rows), default=0))


def _require_modest(source: str, content: bytes) -> None:
    """The reader holds the whole rectangle around a sheet's filled cells in memory, however few they are."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > LARGEST_WORKBOOK:
            raise ValueError(
                f"{source} unpacks to {size:,} bytes, and the limit for a workbook is {LARGEST_WORKBOOK:,}"
            )
        for sheet in (archive.read(name) for name in archive.namelist() if sheets.SHEET.search(name)):
            span = _span(
                [b"Z", *re.findall(rb' r="([A-Z]{2,3})[0-9]', sheet)], re.findall(rb'row r="([0-9]{1,9})"', sheet)
            )
            if span > MOST_SHEET_CELLS:  # that counts the cells that have only a style, too
                filled = re.findall(sheets.FILLED_CELL, sheet)
                span = _span((cell[0] for cell in filled), (cell[1] for cell in filled)) if filled else span
            if span > MOST_SHEET_CELLS:
                raise ValueError(f"{source} has a sheet that spans {span:,} cells, of {MOST_SHEET_CELLS:,} allowed")


def _read_sheet(book: Any, content: bytes, source: str, ids: Sequence[str], dialect: Dialect) -> Cells:
    def load(sheet: str, skipped: int, **options: Any) -> pl.DataFrame:
        found = book.load_sheet(sheet, header_row=None, skip_rows=skipped, schema_sample_rows=None, **options)
        is_visible[sheet] = found.visible == "visible"
        return pl.DataFrame(found.to_polars())

    is_visible: dict[str, bool] = {}
    if dialect.sheet not in (None, *book.sheet_names):
        raise ValueError(f"{source} has no sheet {dialect.sheet!r} (--sheet); it has {listing(book.sheet_names)}")
    titles = [dialect.sheet] if dialect.sheet else book.sheet_names
    heads = {sheet: load(sheet, 0, n_rows=dialect.head, dtypes="string").rows() for sheet in titles}
    tops = {s: at for s, rows in heads.items() if (at := find_header(rows, ids, dialect.header_row)) is not None}
    if not tops:
        raise no_header(source, max(heads.values(), key=len, default=[]), ids, dialect)
    if len(tops := {sheet: at for sheet, at in tops.items() if is_visible[sheet]} or tops) > 1:
        what = f"the column {listing(ids)}" if ids else "a table"
        raise ValueError(f"{source} has {what} in the sheets {listing(tops)}: choose one with --sheet")
    ((sheet, top),) = tops.items()
    names, columns, typed = column_names(source, heads[sheet][top]), dict[str, Any](), {}
    # Read as truth values, only text is null. That tells the number 1.125 from the text.
    readings = (load(sheet, top + 1, dtypes=kind).get_columns() for kind in (None, "string", "float", "boolean"))
    details = sheets.Sheet.find(content, sheet)
    if lacking := [names[at] for at in details.uncalculated(top + 2) if 0 <= at < len(names)]:
        note(
            f"{source}: the formulas in {listing(lacking)} seem never to have been calculated, and were read as 0 or "
            "as missing. Open the workbook in a spreadsheet program and save it, or write the values in their place"
        )
    merged = list(details.merged(top + 2))
    for name, guess, texts, values, truths in zip(
        names, *(sheets.spread(own, merged) for own in readings), strict=True
    ):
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
