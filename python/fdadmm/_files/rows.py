"""One owner's rows, each with an id."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from fdadmm._files.binary import read_parquet, read_workbook
from fdadmm._files.cells import Cells, parse_numbers
from fdadmm._files.delimited import read_delimited
from fdadmm._files.headers import Dialect, Names, column_names, key
from fdadmm._files.storage import LARGEST_TABLE, note, require_file
from fdadmm._problem.checks import Indices, listing


@dataclass(frozen=True)
class Table:
    #: The file's path, or what else to call the table in a message.
    source: str
    id_column: str
    ids: pl.Series
    cells: Cells
    #: The position of each row in `cells`. Rows are picked only when a column is asked for.
    picked: pl.Series | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def names(self) -> Names:
        return Names(self.source, self.cells.frame.columns)

    def take(self, positions: Indices | pl.Series) -> "Table":
        picked = (
            pl.Series(positions, dtype=pl.UInt32).rechunk() if self.picked is None else self.picked.gather(positions)
        )
        return replace(self, ids=self.ids.gather(positions), picked=picked)

    def row_number(self, position: int) -> int:
        return self.cells.first_row + (position if self.picked is None else int(self.picked[position]))

    def fault(self, column: str, where: pl.Series, what: str) -> ValueError:
        """Name the first of the rows `where` something is wrong."""
        at, count = min(where.arg_true(), key=self.row_number), int(where.sum())
        value = self.raw(column)[at]
        shown, more = "" if value is None else f"{str(value)[:60]!r} ", f" (and {count - 1:,} more)" * (count > 1)
        return ValueError(f"{self.source}, column {column!r}, row {self.row_number(at)}{more}: {shown}{what}")

    def raw(self, column: str) -> pl.Series:
        values = self.cells.frame.get_column(column)
        # Gathering from a reader's many chunks is several times slower than joining them first.
        return values if self.picked is None else values.rechunk().gather(self.picked)

    def texts(self, column: str) -> pl.Series:
        return _as_text(self.source, self.raw(column))

    def holds_numbers(self, column: str) -> bool:
        """Whether at least half of the cells that are not missing are numbers."""
        if self.cells.frame.schema[column].is_numeric():
            return True
        numbers, strays, _ = parse_numbers(self.texts(column).gather_every(1 + len(self) // 5000), self.cells)
        return len(numbers) - numbers.null_count() >= strays.sum()

    def numbers(self, column: str, hint: str = "") -> pl.Series:
        """Return a column as finite numbers, with null where one is missing."""
        if self.cells.frame.schema[column].is_numeric():
            numbers = self.raw(column).cast(pl.Float64)
        else:
            numbers, strays, unsure = parse_numbers(self.texts(column), self.cells)
            if strays.any():
                raise self.fault(column, strays, f"is not a number like the rest of the column. Correct it{hint}")
            if unsure.any():
                raise self.fault(column, unsure, "could have a decimal or a thousands mark: give --decimal , or .")
        if numbers.is_finite().all():
            return numbers
        if numbers.is_infinite().any():
            raise self.fault(column, numbers.is_infinite(), "is infinite")
        return numbers.fill_nan(None)


def _as_text(source: str, values: pl.Series) -> pl.Series:
    """Spell values as a CSV file would, so that the kind of file does not matter."""
    if values.dtype.is_nested() or values.dtype in (pl.Object, pl.Duration):
        raise ValueError(f"{source}, column {values.name!r} holds {values.dtype} values: leave it out with --exclude")
    if values.dtype.is_integer():
        return values.cast(pl.String)
    if values.dtype.is_numeric():
        values = values.fill_nan(None) if values.dtype.is_float() else values
        return values.cast(pl.String).str.replace(r"\.0+$", "")
    texts = values.cast(pl.String).str.strip_chars()
    if texts.str.len_bytes().sum() != texts.str.len_chars().sum():
        texts = texts.str.normalize("NFC").str.replace_all(r"\p{Zs}", " ")
    return texts.replace("", None)


def _from_memory(data: Any, source: str) -> pl.DataFrame:
    if isinstance(data, pl.DataFrame):
        frame = data.clone()
    elif hasattr(data, "iloc"):
        data = data.reset_index() if data.index.name and data.index.name not in data.columns else data
        own = [data.iloc[:, at] for at in range(data.shape[1])]
        columns = [
            pl.Series(each.to_numpy())
            if isinstance(each.dtype, np.dtype) and each.dtype.kind in "biuf"
            else pl.Series(each.astype(object).where(each.notna(), None).tolist(), strict=False)
            for each in own
        ]
        return pl.DataFrame(dict(zip(column_names(source, map(str, data.columns)), columns, strict=True)))
    else:
        matrix = None if sparse.issparse(data) else np.asarray(data)
        if matrix is None or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise ValueError(f"{source} must be a file's path, a frame or a dense 2-D array of numbers")
        frame = pl.DataFrame({f"x{at}": column for at, column in enumerate(matrix.T)})
    frame.columns = column_names(source, frame.columns)
    return frame


def _read_cells(path: Path, id_column: str, text: Collection[str], dialect: Dialect) -> Cells:
    require_file(path, LARGEST_TABLE)
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"PAR1":
        return read_parquet(path, dialect)
    if start == b"PK\x03\x04":
        return read_workbook(path, id_column, dialect)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old or a password-protected workbook: save it as xlsx or CSV")
    return read_delimited(path, id_column, {key(name) for name in (id_column, *text)}, dialect)


def read(
    data: Any,
    id_column: str,
    *,
    name: str = "the table",
    text: Collection[str] = (),
    dialect: Dialect | None = None,
    added: Mapping[str, Any] | None = None,
    drop: bool = False,
) -> Table:
    """Read a file or a frame. `added` holds further columns, and with `drop` rows without an id are left out."""
    if isinstance(data, str | os.PathLike):
        source, cells = str(data), _read_cells(Path(data), id_column, text, dialect or Dialect())
    else:
        source, cells = name, Cells(_from_memory(data, name))
    for column, values in (added or {}).items():
        if np.shape(values) != (len(cells.frame),):
            raise ValueError(f"{source} has {len(cells.frame)} rows, but {column} has the shape {np.shape(values)}")
        if column in cells.frame.columns:
            raise ValueError(f"{source} has a column {column!r} already: give its name in place of the values")
        given = pl.Series(column, values.tolist() if hasattr(values, "tolist") else list(values), strict=False)
        cells = replace(cells, frame=cells.frame.with_columns(given))
    id_column = Names(source, cells.frame.columns).require(id_column, "--id")
    stored = cells.frame.get_column(id_column).rechunk()
    table = _without_blanks(Table(source, id_column, _as_text(source, stored), cells), drop)
    if (
        stored.dtype.is_float()
        and (lossy := table.raw(id_column).abs() >= 2 ** (24 if stored.dtype == pl.Float32 else 53)).any()
    ):
        raise table.fault(id_column, lossy, "is a floating-point number that may have lost digits. Store ids as text")
    if not len(table):
        raise ValueError(f"{source} has no rows below its header")
    if table.ids.hash().n_unique() < len(table) and table.ids.n_unique() < len(table):  # the first is faster
        first = table.ids.filter(table.ids.is_duplicated())[0]
        rows = listing(table.row_number(at) for at in (table.ids == first).arg_true())
        raise ValueError(f"{source} has the duplicate id {first!r}, in rows {rows}: each id may stand in one row only")
    kept = [column for column in cells.frame if column.name != id_column and not _is_leftover(table, column.name)]
    return replace(table, cells=replace(cells, frame=pl.DataFrame(kept)))


def _without_blanks(table: Table, drop: bool) -> Table:
    """Leave out empty rows, and a row of totals at the end."""
    if table.ids.null_count():
        nameless = table.take(table.ids.is_null().arg_true())
        for column in table.cells.frame.columns:
            if (filled := nameless.texts(column).is_not_null()).any():
                if not drop:
                    raise nameless.fault(table.id_column, filled, "has no id. Give it one, or use --missing drop")
                note(f"{table.source}: rows without an id were dropped")
                break
        table = table.take(table.ids.is_not_null().arg_true())
    if len(table) and table.ids[-1].casefold().rstrip(":") in ("total", "totals", "grand total", "sum"):
        note(f"{table.source}: the last row, {table.ids[-1]!r}, was taken for a sum and left out")
        table = table.take(np.arange(len(table) - 1))
    return table


def _is_leftover(table: Table, column: str) -> bool:
    """Whether a column without a name is empty, or the row numbers that pandas and R write."""
    if not column.startswith("(unnamed "):
        return False
    texts = table.texts(column)
    if texts.null_count() == len(texts):
        return True
    if texts.n_unique() < len(texts) or texts.cast(pl.UInt64, strict=False).null_count():
        raise table.fault(column, texts.is_not_null(), "stands in a column without a name: name the column")
    note(f"{table.source}: a column of row numbers without a name was left out")
    return True
