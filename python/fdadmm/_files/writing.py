"""Predictions as a file."""

import sys
from pathlib import Path
from typing import BinaryIO

import polars as pl

from fdadmm._files.storage import CONTROLS, STANDARD_STREAM, AnyPath, escaped, note, replacing

_OTHER_FORMS = (".xlsx", ".xls", ".xlsm", ".ods", ".json", ".feather", ".arrow", ".tsv", ".gz", ".zip")


def _inert(texts: pl.Series) -> pl.Series:
    """Put an apostrophe before whatever a spreadsheet would run as a formula."""
    risky = texts.str.contains(r"^(\s*[=+\-@＝＋－＠]|[\t\r])") & ~texts.str.contains(r"^[+-]?[0-9]+(\.[0-9]+)?$")
    return ("'" + texts).zip_with(risky, texts)


def _escaped(texts: pl.Series) -> pl.Series:
    odd = texts.filter(texts.str.contains(CONTROLS)).unique()
    return texts.replace({text: escaped(text) for text in odd}) if len(odd) else texts


def _write_csv(frame: pl.DataFrame, stream: BinaryIO, is_terminal: bool) -> None:
    def harmless(texts: pl.Series) -> pl.Series:
        return _inert(_escaped(texts) if is_terminal else texts)

    columns = [harmless(column) if column.dtype == pl.String else column for column in frame]
    names = harmless(pl.Series(frame.columns))
    # Quoting all text keeps a spreadsheet that splits at semicolons or tabs from finding a formula within a cell.
    texts = (column for column in (names, *columns) if column.dtype == pl.String)
    quoted = any(column.str.contains(r"[;\t]").any() for column in texts)
    safe = pl.DataFrame(dict(zip(names, columns, strict=True)))
    safe.write_csv(stream, quote_style="non_numeric" if quoted else "necessary")


def write_table(frame: pl.DataFrame, path: AnyPath) -> None:
    """As Parquet if the name says so, and else as CSV."""
    with replacing(path) as stream:
        if Path(path).suffix.lower() in (".parquet", ".pq"):
            frame.write_parquet(stream)
        else:
            _write_csv(frame, stream, str(path) == STANDARD_STREAM and sys.stdout.isatty())
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMS:
        note(f"{path} was written as CSV, which a name in {suffix} does not suggest: name it .csv, or .parquet")
