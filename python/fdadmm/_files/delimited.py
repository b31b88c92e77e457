"""CSV and TSV files. Polars reads a tidy one, and the standard library one that needs care or has a fault to name."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import polars as pl

from fdadmm._files.cells import Cells, decimal_mark
from fdadmm._files.decoding import read_text
from fdadmm._files.headers import Dialect, column_names, find_header, key, no_header
from fdadmm._files.storage import MOST_COLUMNS

_PLAIN_NUMBER = re.compile(r"(-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?)?")
_LONGEST_LINE = 1 << 24


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _split(lines: list[str], separator: str) -> list[list[str]]:
    """Split the first lines. A line that is no CSV, as a title may be, stays whole."""
    rows, reader = [], csv.reader(lines, delimiter=separator, skipinitialspace=True)
    while reader.line_num < len(lines):
        first = reader.line_num
        try:
            rows.append(next(reader))
        except csv.Error:
            rows.append([lines[first]])
        rows += [[]] * (reader.line_num - len(rows))
    return rows


def read_delimited(path: Path, id_column: str, text: Collection[str], dialect: Dialect) -> Cells:
    """Columns whose keys are in `text` are not turned into numbers."""
    data = read_text(path, dialect.encoding)
    lines = list(islice(_lines(data[: 4 * _LONGEST_LINE]), dialect.head))
    if max(map(len, lines), default=0) > _LONGEST_LINE:
        raise ValueError(f"{path} has a line of more than {_LONGEST_LINE:,} characters, which is the limit")
    separators = {None: ",;\t|", "tab": "\t", r"\t": "\t"}.get(dialect.separator, dialect.separator or "")
    readings = {separator: _split(lines, separator) for separator in separators}
    if (widest := max((len(row) for rows in readings.values() for row in rows), default=0)) > MOST_COLUMNS:
        raise ValueError(f"{path} has {widest:,} columns, and the limit is {MOST_COLUMNS:,}")
    found = {
        s: at for s, rows in readings.items() if (at := find_header(rows, id_column, dialect.header_row)) is not None
    }
    if not found:
        rows = max(
            readings.values(), key=lambda rows: sum(len(row) for row in rows[:1]) + len(rows[-1] if rows else "")
        )
        raise no_header(str(path), rows, id_column, " If it was misread, give --separator, --header-row or --encoding")
    separator = max(found, key=lambda each: len(readings[each][found[each]]))
    top, rows = found[separator], readings[separator]
    names, sample = column_names(str(path), rows[top]), [row for row in rows[top + 1 :] if len(row) == len(rows[top])]

    columns = [[row[at] for row in sample] for at in range(len(names))]
    values = [column for name, column in zip(names, columns, strict=True) if key(name) != key(id_column)]
    mark = dialect.decimal or decimal_mark(
        pl.Series([cell.strip() for each in values for cell in each], dtype=pl.String)
    )
    usual = None if separator == ";" else "."
    numeric = [
        (mark or usual) == "." and key(name) not in text and any(column) and all(map(_PLAIN_NUMBER.fullmatch, column))
        for name, column in zip(names, columns, strict=True)
    ]
    frame = None
    if sample and not (b'"' in data and f'{separator} "'.encode() in data):
        frame = _read_tidy(data, separator, top, numeric)
        frame = _read_tidy(data, separator, top, [False] * len(names)) if frame is None and any(numeric) else frame
    frame = _read_with_care(path, data, separator, top, len(names)) if frame is None else frame
    frame.columns = names
    return Cells(frame, top + 2, mark, usual, bool(dialect.decimal))


def _read_tidy(data: bytes, separator: str, top: int, numeric: list[bool]) -> pl.DataFrame | None:
    schema = {f"column_{at}": pl.Float64 if is_number else pl.String for at, is_number in enumerate(numeric)}
    with suppress(pl.exceptions.PolarsError):
        frame = pl.read_csv(data, has_header=False, separator=separator, skip_lines=top + 1, schema=schema)
        last = frame.to_series(-1).is_null()
        # Polars fills up a short row in silence.
        if all(column.filter(last).is_null().all() for column in frame):
            return frame
    return None


def _read_with_care(path: Path, data: bytes, separator: str, top: int, width: int) -> pl.DataFrame:
    def rows() -> Iterator[list[str]]:
        reader = csv.reader(
            islice(_lines(data), top + 1, None), delimiter=separator, skipinitialspace=True, strict=True
        )
        start = top + 2
        try:
            for row in reader:
                if (len(row) < width and "".join(row).strip()) or "".join(row[width:]).strip():
                    raise ValueError(
                        f"{path}, row {start} has {len(row)} cells, but the header in row {top + 1} has {width}. "
                        f"A cell that holds {separator!r} must be quoted, and notes below the table removed"
                    )
                yield row[:width] + [""] * (width - len(row))
                start = top + 2 + reader.line_num
        except csv.Error as error:
            raise ValueError(f"{path}, row {start} has a stray quote or an overlong cell: {error}") from None

    schema, remaining = {str(at): pl.String for at in range(width)}, rows()
    parts = [pl.DataFrame(schema=schema)]
    while part := list(islice(remaining, 20_000)):
        parts.append(pl.DataFrame(part, schema=schema, orient="row"))
    return pl.concat(parts)
