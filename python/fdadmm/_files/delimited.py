"""CSV and TSV files. Polars reads a tidy one, and the standard library one that needs care or has a fault to name."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import polars as pl

from fdadmm._files.cells import Cells
from fdadmm._files.decoding import as_utf8
from fdadmm._files.headers import Dialect, column_names, find_header, key, no_header
from fdadmm._files.storage import MOST_COLUMNS, note
from fdadmm._files.summaries import REMARK
from fdadmm._problem.checks import listing

_PLAIN_NUMBERS = re.compile(r"((-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?)?\n)*")
#: A point that cannot be a thousands mark.
_DECIMAL_POINT = re.compile(r"\.([0-9]{1,2}\b|[0-9]{4})|\b0\.")
_LONGEST_LINE = 1 << 24
#: The header and a sample of rows are taken from at least this many lines, and from more up to that many characters.
_HEAD = (8, 1 << 20)


def _lines(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")


def _require_short_lines(source: str, data: bytes) -> None:
    start = 0
    while len(data) - start > _LONGEST_LINE:
        if (end := data.rfind(b"\n", start, start + _LONGEST_LINE + 1)) < 0:
            end = data.find(b"\n", start) % (len(data) + 1)
            if len(data[start : min(end, start + 4 * _LONGEST_LINE + 4)].decode(errors="ignore")) > _LONGEST_LINE:
                line = data.count(b"\n", 0, start) + 1
                raise ValueError(
                    f"{source}: line {line} has more than {_LONGEST_LINE:,} characters, which is the limit"
                )
        start = end + 1


def _head(data: bytes, dialect: Dialect) -> list[str]:
    lines, size, long = [], 0, 0
    for line in islice(_lines(data), dialect.head):
        lines.append(line)
        size, long = size + len(line), long + (len(line) > _HEAD[1] // dialect.head)
        if size > _HEAD[1] and long >= _HEAD[0] + (dialect.header_row or 0):
            break
    return lines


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


def _find_layout(source: str, data: bytes, ids: Sequence[str], dialect: Dialect) -> tuple[str, range, list[list[str]]]:
    """Return the separator, the positions of the header's lines, and the first rows."""
    lines = _head(data, dialect)
    separators = {None: ",;\t|", "tab": "\t", r"\t": "\t"}.get(dialect.separator, dialect.separator or "")
    readings = {s: _split(lines, s) for s in separators if s == separators[0] or any(s in line for line in lines)}
    if (widest := max((len(row) for rows in readings.values() for row in rows), default=0)) > MOST_COLUMNS:
        raise ValueError(f"{source} has {widest:,} columns, and the limit is {MOST_COLUMNS:,}")
    for rows in readings.values() if "" in ids else ():
        if len(rows) > 1 and all(len(row) == len(rows[0]) + 1 for row in rows[1:] if row):
            rows[0].insert(0, "")  # R's write.table leaves the row names' cell out of the header
    found = {s: at for s, rows in readings.items() if (at := find_header(rows, ids, dialect.header_row)) is not None}
    if not found:
        rows = max(
            readings.values(), key=lambda rows: sum(len(row) for row in rows[:1]) + len(rows[-1] if rows else "")
        )
        raise no_header(source, rows, ids, dialect, " If it was misread, give --separator, --header-row or --encoding")
    # Without an id to go by, a header that is the first line beats one that decimal commas make of a later line.
    separator = max(found, key=lambda s: (not ids and _is_even(readings[s], found[s]), len(readings[s][found[s]])))
    top = found[separator]
    return separator, range(top, top + _height(lines[top:], separator)), readings[separator]


def _height(lines: list[str], separator: str) -> int:
    """The number of lines of the first row, whose quoted cells may hold line breaks. A stray quote joins no lines."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return 1
    return reader.line_num


def _is_even(rows: list[list[str]], top: int) -> tuple[bool, int]:
    return all(len(row) == len(rows[top]) for row in rows[top:] if row) and len(rows[top]) > 1, -top


def read_delimited(source: str, content: bytes, ids: Sequence[str], text: Collection[str], dialect: Dialect) -> Cells:
    """The columns named in `ids` and `text` are not turned into numbers."""
    data = as_utf8(source, content, dialect.encoding)
    _require_short_lines(source, data)
    separator, header, rows = _find_layout(source, data, ids, dialect)
    names, top = column_names(source, rows[header[0]]), header[-1]
    sample = [row for row in rows[top + 1 :] if len(row) == len(names)]
    if not ids and not dialect.header_row and all(re.fullmatch(r"[-+0-9.,eE]+", name) for name in names):
        note(f"{source}: its first row, {listing(names, 4)}, was taken for the columns' names")

    body, kept, frame = _Body(source, data, separator, top, len(names)), {*map(key, (*ids, *text))}, None
    pointed = [False] * len(names)
    if sample and not (b'"' in data and f'{separator} "'.encode() in data):
        pointed = [
            dialect.decimal != "," and _has_points(column) and key(name) not in kept and name[0] != "("
            for name, column in zip(names, zip(*sample, strict=True), strict=True)
        ]
        if (frame := body.read_tidy(pointed)) is None and any(pointed):
            frame = body.read_tidy(pointed := [False] * len(names))
    problems: list[str] = []
    frame = body.read_with_care(problems) if frame is None else frame
    columns = dict(zip(names, frame.get_columns(), strict=True))
    own = {name for name, is_pointed in zip(names, pointed, strict=True) if is_pointed}
    return Cells({**columns}, dialect, top + 2, separator, own, problems=problems)


def _has_points(cells: Sequence[str]) -> bool:
    joined = "\n".join(cells) + "\n"
    return bool(_DECIMAL_POINT.search(joined) and _PLAIN_NUMBERS.fullmatch(joined))


@dataclass(frozen=True)
class _Body:
    """The lines below the header."""

    source: str
    data: bytes
    separator: str
    #: The position of the header's last line.
    top: int
    width: int

    def read_tidy(self, numeric: list[bool]) -> pl.DataFrame | None:
        schema = {f"column_{at}": pl.Float64 if is_number else pl.String for at, is_number in enumerate(numeric)}
        with suppress(pl.exceptions.PolarsError):
            options = {"separator": self.separator, "skip_lines": self.top + 1, "schema": schema}
            frame = pl.read_csv(self.data, has_header=False, **options)  # type: ignore[arg-type]
            if self._is_whole(frame):
                return frame
        return None

    def _is_whole(self, frame: pl.DataFrame) -> bool:
        """Polars fills up a short row in silence, and lets a stray quote swallow lines."""
        has_quotes, gaps = b'"' in self.data, frame.to_series(-1).is_null()
        if has_quotes and len(frame) < self.data.count(b"\n") + (self.data[-1:] != b"\n") - self.top - 1:
            texts = pl.concat([column for column in frame if column.dtype == pl.String] or [pl.Series(dtype=pl.String)])
            if any(map(self._swallows, texts.filter(texts.str.contains("\n", literal=True)))):
                return False
        if not gaps.any():
            return True
        blank = frame.filter(gaps).select(pl.all_horizontal(pl.all().is_null())).to_series()
        above = sum(line.count(self.separator) for line in islice(_lines(self.data), self.top + 1))
        is_counted = self.data.count(self.separator.encode()) - above == len(frame) * (self.width - 1)
        return bool(blank.all()) or (is_counted and not has_quotes)

    def _swallows(self, cell: str) -> bool:
        """Whether a cell of several lines has enough separators to be rows."""
        return "\n" in cell and cell.count(self.separator) >= max(1, (cell.count("\n") + 1) // 2 * (self.width - 1))

    def _records(self, problems: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row's cells, with its line's number."""
        lines, own, start = islice(_lines(self.data), self.top + 1, None), list[str](), self.top + 2

        def noted(lines: Iterable[str]) -> Iterator[str]:
            for line in lines:
                own.append(line)
                yield line

        reader, strays, doubtful = (
            csv.reader(noted(lines), delimiter=self.separator, skipinitialspace=True, strict=True),
            [],
            [],
        )
        while True:
            try:
                row, fault = next(reader), None
            except StopIteration:
                break
            except csv.Error as error:
                row, fault = [], error
            is_stray = (len(own) > 1 and any(map(self._swallows, row))) or "expected after" in str(fault)
            if is_stray and (rows := self._line_by_line(own)):
                strays.append(start)
                yield from enumerate(rows, start)
            elif fault:
                problems.append(f"{self.source}, row {start} has a stray quote or an overlong cell: {fault}")
                break
            else:
                doubtful += [start] * is_stray
                yield start, row
            start += len(own)
            own.clear()
        if strays:
            note(f"{self.source}: a stray quote in line {listing(strays)} was read as part of its cell")
        if doubtful:
            note(f"{self.source}: a quoted cell from line {listing(doubtful)} on holds lines that may be rows")

    def _line_by_line(self, lines: list[str]) -> list[list[str]] | None:
        """The lines as rows of their own, if each has the right number of cells."""
        rows = []
        for line in lines:
            try:
                row = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True, strict=True))
            except csv.Error:
                row = line.rstrip("\n").split(self.separator)
            rows.append(row)
        return rows if all(len(row) in (0, self.width) for row in rows) else None

    def read_with_care(self, problems: list[str]) -> pl.DataFrame:
        """A row with the wrong number of cells is left blank."""
        width, ragged = self.width, list[tuple[int, int]]()

        def rows() -> Iterator[list[str]]:
            for line, row in self._records(problems):
                if len(row) == 1 < width and re.match(f"# |{REMARK}", row[0].strip().lower()):
                    note(f"{self.source}: line {line}, {row[0][:40]!r}, was taken for a remark and left out")
                    row = []
                if (len(row) < width and "".join(row).strip()) or "".join(row[width:]).strip():
                    ragged.append((line, len(row)))
                    row = []
                yield row[:width] + [""] * (width - len(row))

        schema, remaining = {str(at): pl.String for at in range(width)}, rows()
        parts = [pl.DataFrame(schema=schema)]
        while part := list(islice(remaining, 20_000)):
            parts.append(pl.DataFrame(part, schema=schema, orient="row"))
        if ragged:
            more = f", and these rows differ too: {listing(line for line, _ in ragged[1:])}" * (len(ragged) > 1)
            names = ' If the first cells are R\'s row names, give --id ""' * (ragged[0] == (self.top + 2, width + 1))
            problems.append(
                f"{self.source}, row {ragged[0][0]} has {ragged[0][1]} cells, but the header in row {self.top + 1} has "
                f"{width}{more}. A cell that holds {self.separator!r} must be quoted, and notes below the table "
                f"removed.{names}"
            )
        return pl.concat(parts)
