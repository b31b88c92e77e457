"""One owner's rows, each with an id."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm._files import dates, instants, summaries
from fdadmm._files.cells import Cells, is_textless, spelled, trimmed
from fdadmm._files.forms import read_cells
from fdadmm._files.frames import from_vector
from fdadmm._files.headers import Dialect, Names
from fdadmm._files.numerals import NO_NUMBER, read_numerals
from fdadmm._files.storage import note, require_none
from fdadmm._problem.checks import Indices, listing

#: Joins the parts of an id of several columns.
_JOINT = "\x1f"
#: What a spreadsheet makes of a long id.
ROUNDED_ID = r"^[0-9]([.,][0-9]{1,14})?E\+[0-9]{2}$"
_ONE_ROW = (
    "each id may stand in one row only. Repeat --id if several columns make the id, or give --repeated-ids if the "
    "target's file has several rows for a person"
)
_NUMERAL = re.compile(r"\W{0,3}[0-9][0-9., ]*\W{0,2}$")
#: Which rows with an id such as "Total" are left out: all at the end, those whose cells show it too, or none.
Totals: TypeAlias = Literal["labelled", "evident", "none"]


@dataclass(frozen=True)
class Field:
    """A column of `--match`, tidied."""

    column: str
    values: pl.Series
    #: For each row of the cells, a position in `values`, or -1 for a gap.
    codes: NDArray[np.int32]
    empty: int
    unreadable: int


@dataclass(frozen=True)
class Fields:
    by_role: Mapping[str, Field]
    country: str | None
    date_order: str | None


@dataclass(frozen=True)
class Table:
    #: The file's path, or what else to call the table in a message.
    source: str
    #: None if the ids are the rows' positions, from 1.
    id_columns: Sequence[str] | None
    ids: pl.Series
    cells: Cells
    #: The position of each row in `cells`. Rows are picked only when a column is asked for.
    picked: Indices | None = None
    #: Faults of the file, which wait to be reported together with those of its columns.
    problems: Sequence[str] = ()
    #: Ids that the file spells differently: as they are matched, and as they are written.
    spellings: tuple[pl.Series, pl.Series] | None = None
    #: The columns of the id. They are not among the `cells`, but may have a role too.
    id_parts: Mapping[str, pl.Series] = field(default_factory=dict)
    #: If it has these, they match its rows, and the ids only name them.
    fields: Fields | None = None
    #: Whether several rows may be about one person.
    repeats: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def names(self) -> Names:
        return Names(self.source, self.cells.columns)

    def pick(self, values: NDArray[Any]) -> NDArray[Any]:
        """From an entry for each row of the cells to one for each row here."""
        return values if self.picked is None else values[self.picked]

    def take(self, positions: Any) -> "Table":
        positions = np.asarray(positions, np.intp)
        picked = positions if self.picked is None else self.picked[positions]
        return replace(self, ids=self.ids.gather(positions), picked=picked)

    def with_id_parts(self, wanted: Iterable[object], cluster: object = None) -> "Table":
        """Put the `wanted` parts of the id back among the columns. The `cluster` may be the whole id."""
        parts, wanted = Names(self.source, self.id_parts), [*(wanted if len(self.id_parts) > 1 else ()), cluster]
        named = (str(name) for name in wanted if name is not None and self.id_parts)
        more = {part: self.id_parts[part] for name in named if not self.names.find(name) and (part := parts.find(name))}
        return replace(self, cells=replace(self.cells, columns=self.cells.columns | more)) if more else self

    def with_repeats(self) -> "Table":
        if self.id_columns is None and not self.fields:
            raise ValueError("--repeated-ids needs --id or --match, and not --by-position")
        return replace(self, repeats=True, problems=[own for own in self.problems if not own.endswith(_ONE_ROW)])

    def row_numbers(self) -> Indices:
        return np.asarray(self.cells.first_row + self.pick(np.arange(len(self.cells))))

    def fault(self, column: str, where: NDArray[np.bool_], what: str) -> str:
        """Name the first of the rows `where` something is wrong."""
        rows = self.row_numbers()[where]
        value, more = self.cells.series(column)[int(rows.min()) - self.cells.first_row], len(rows) - 1
        shown = "" if value in (None, "") or value != value else f"{str(value)[:60]!r} "
        return (
            f"{self.source}, column {column!r}, row {rows.min()}{f' (and {more:,} more)' * bool(more)}: {shown}{what}"
        )

    def texts(self, column: str) -> pl.Series:
        values = self.cells.series(column)
        if is_textless(values):
            raise ValueError(f"{self.source}, column {column!r} holds {values.dtype} values, which are no text")
        texts = spelled(values if self.picked is None else values.rechunk().gather(self.picked))
        return texts if values.dtype.is_integer() else trimmed(texts)

    def as_written(self, ids: pl.Series) -> pl.Series:
        return ids.replace(*self.spellings) if self.spellings else ids

    def named(self) -> pl.Series:
        """The ids as the user knows them."""
        return legible(self.as_written(self.ids)) if self.id_columns else self.ids.cast(pl.Int64)

    def id_frame(self, ids: pl.Series | None = None) -> pl.DataFrame:
        """This table's ids, or others of their kind, with a column for each part."""
        ids = self.as_written(self.ids if ids is None else ids)
        names = ["id" if name.startswith("(unnamed ") else name for name in self.id_columns or ["row"]]
        if len(names) == 1:
            return (ids if self.id_columns else ids.cast(pl.Int64)).to_frame(names[0])
        return ids.str.split_exact(_JOINT, len(names) - 1).struct.rename_fields(names).struct.unnest()


def legible(ids: pl.Series) -> pl.Series:
    return ids.str.replace_all(_JOINT, "/", literal=True)


def read(
    data: Any,
    id_columns: Sequence[str] | None,
    *,
    name: str = "the table",
    text: Collection[str] = (),
    dialect: Dialect | None = None,
    added: Mapping[str, Any] | None = None,
    drop: bool = False,
    totals: Totals = "labelled",
) -> Table:
    """Read a file or a frame. `added` holds further columns, and with `drop` rows without an id are left out."""
    source, cells = read_cells(data, name, id_columns or (), text, dialect or Dialect())
    for column, values in (added or {}).items():
        if np.shape(values) != (len(cells),):
            raise ValueError(f"{source} has {len(cells)} rows, but {column} has the shape {np.shape(values)}")
        if column in cells.columns:
            raise ValueError(f"{source} has a column {column!r} already: give its name in place of the values")
        cells.columns[column] = from_vector(values).alias(column)
    for column, values in cells.columns.items():
        if isinstance(values, pl.Series) and isinstance(values.dtype, pl.Duration):
            cells.columns[column] = pl.Series(column, dates.typed_days(values), nan_to_null=True)
    table = _with_ids(Table(source, None, pl.Series(), cells, problems=cells.problems), id_columns)
    table = _without_blanks(table)
    table = table if totals == "none" else _without_summaries(table, totals == "evident" and bool(id_columns))
    if table.id_columns:
        table = _with_sound_ids(table, drop)
    if not len(table):
        require_none(table.problems)
        raise ValueError(f"{source} has no rows below its header: give a file with data, or another --header-row")
    unwanted = {*(table.id_columns or ()), *(column for column in cells.columns if _is_leftover(table, column))}
    kept = {column: values for column, values in cells.columns.items() if column not in unwanted}
    parts = {column: cells.series(column) for column in table.id_columns or ()}
    return replace(table, cells=replace(cells, columns=kept, height=len(cells)), id_parts=parts)


def _with_ids(table: Table, id_columns: Sequence[str] | None) -> Table:
    if id_columns is None:
        return replace(table, ids=pl.int_range(1, len(table.cells) + 1, eager=True).cast(pl.String))
    columns = [table.names.require(column, "--id") for column in id_columns]
    if len(set(columns)) < len(columns):
        raise ValueError(f"--id names a column of {table.source} twice: {listing(columns)}")
    written = [table.texts(column).rechunk() for column in columns]
    matched = list(map(instants.canonical, written))
    table = replace(table, id_columns=columns, ids=_joined(matched))
    if all(own is text for own, text in zip(matched, written, strict=True)):
        return table
    pairs = pl.DataFrame({"matched": table.ids, "written": _joined(written)}).drop_nulls().unique("matched")
    return replace(table, spellings=(pairs["matched"], pairs["written"]))


def _joined(parts: Sequence[pl.Series]) -> pl.Series:
    ids = parts[0]
    for part in parts[1:]:
        ids = ids + _JOINT + part.str.replace_all(_JOINT, " ", literal=True)
    return ids


def _filled(table: Table) -> NDArray[np.bool_]:
    """Which rows have anything in them."""
    filled = np.zeros(len(table), bool)
    for column in table.cells.columns:
        if filled.all():
            break
        values = table.cells.series(column)
        if (present := table.pick(values.is_not_null().to_numpy()) & ~filled).any():
            filled |= present if is_textless(values) else table.texts(column).is_not_null().to_numpy()
    return filled


def _without_blanks(table: Table) -> Table:
    """Leave out empty rows. Where positions are the ids, only those at the end can go."""
    if table.id_columns is None:
        return table.take(np.arange(np.flatnonzero(np.r_[True, _filled(table)])[-1]))
    if not table.ids.null_count():
        return table
    kept = table.ids.is_not_null().to_numpy(writable=True)
    kept[~kept] = _filled(table.take(np.flatnonzero(~kept)))
    return table.take(np.flatnonzero(kept))


def _labels(table: Table) -> pl.Series:
    """Each row's id, or else its first cell."""
    columns = [*(table.id_columns or ()), *list(table.cells.columns)[:3]]
    if table.id_columns is None or table.ids.null_count():
        columns = [column for column in columns if not is_textless(table.cells.series(column))]
    else:
        columns = columns[:1]
    blanks = pl.repeat(None, len(table), dtype=pl.String, eager=True)
    return pl.select(pl.coalesce(blanks, *map(table.texts, columns))).to_series()


def _without_summaries(table: Table, needs_evidence: bool) -> Table:
    """Leave out the totals, averages and remarks at the end, and then any subtotals above them."""
    if table.id_columns and len(table) and (id := table.ids[-1]) and not summaries.may_be_one(id.split(_JOINT)[0]):
        return table
    end = table.take(np.arange(max(0, len(table) - summaries.MOST), len(table)))
    if not (count := summaries.count_at_end(last := _labels(end), table.id_columns is not None)):
        return table
    found = summaries.subtotals(labels := _labels(table.take(np.arange(len(table) - count))))
    kept = table.take(np.flatnonzero(~found))
    if needs_evidence and not _summarizes(end.take(np.arange(len(end) - count, len(end))), kept):
        return table
    shown = listing(last[-count:])
    which = (
        f"row, {shown}, was taken for a sum or a remark"
        if count == 1
        else f"{count} rows, {shown}, were taken for summaries"
    )
    note(f"{table.source}: the last {which} and left out")
    if found.any():
        note(f"{table.source}: the rows {listing(labels.filter(found))} were taken for subtotals and left out")
    return kept if table.id_columns else _without_blanks(kept)


def _summarizes(end: Table, data: Table) -> bool:
    """Whether the rows at the `end` have a blank where the `data` have none, or hold the data's sums or means."""
    if not len(data):
        return False
    numbers = []
    for name in islice((name for name in data.cells.columns if not is_textless(data.cells.series(name))), 20):
        above, own = data.texts(name), end.texts(name)
        if own.null_count() and (not above.null_count() or name in (data.id_columns or ())):
            return True
        if name not in (data.id_columns or ()):
            read = read_numerals(pl.concat([above, own]))
            numbers.append(max(read.point, read.comma, key=lambda values: np.count_nonzero(~np.isnan(values))))
    return summaries.has_sums_or_means(numbers, len(data))


def _units(table: Table) -> list[str]:
    """The first row's cells above columns of numbers, if none of them is a number or a missing value."""
    if len(table) < 3:
        return []
    top, found = table.take(np.arange(min(len(table), 6))).picked, []
    for name, values in islice(table.cells.columns.items(), 20):
        if name not in (table.id_columns or ()) and isinstance(values, pl.Series) and values.dtype == pl.String:
            first, *rest = trimmed(values.gather(np.asarray(top)))
            if first and any(rest) and all(_NUMERAL.match(cell) for cell in rest if cell):
                if _NUMERAL.match(first) or first.lower() in NO_NUMBER:
                    return []
                found.append(first)
    return found


def _with_sound_ids(table: Table, drop: bool) -> Table:
    """Leave out the rows without an id of their own, and note that as a problem."""
    columns, problems = table.id_columns or (), list(table.problems)
    if units := _units(table):
        what = f"{table.source}, row {table.row_numbers()[0]} looks like a row of units ({listing(units)})"
        if table.ids[0] is None and not drop:
            problems.append(f"{what}. Remove it, or use --missing drop")
            table = table.take(np.arange(1, len(table)))
        elif table.ids[0] is not None and len(units) > 1:
            note(f"{what}. If it is one, remove it")
    if table.ids.null_count():
        if drop:
            note(f"{table.source}: {table.ids.null_count():,} rows without an id were dropped")
        for column in () if drop else columns:
            if (nameless := table.texts(column).is_null().to_numpy()).any():
                problems.append(table.fault(column, nameless, "has no id. Give it one, or use --missing drop"))
        table = table.take(table.ids.is_not_null().arg_true())
    for column, stored in ((column, table.cells.series(column)) for column in columns):
        exact = 2 ** (24 if stored.dtype == pl.Float32 else 53)
        if stored.dtype.is_float() and (lossy := np.abs(table.pick(stored.to_numpy())) >= exact).any():
            what = "is a floating-point number that may have lost digits. Store ids as text"
            problems.append(table.fault(column, lossy, what))
    if table.ids.hash().n_unique() < len(table) and table.ids.n_unique() < len(table):  # the first is faster
        repeated = table.ids.filter(table.ids.is_duplicated()).unique(maintain_order=True)
        rows = listing(table.row_numbers()[(table.ids == repeated[0]).to_numpy()])
        more = f", and {len(repeated) - 1:,} more such as {listing(legible(repeated[1:4]))}" * (len(repeated) > 1)
        remedy = (
            "a spreadsheet has rounded these ids. Export them again, as text"
            if repeated.str.contains(ROUNDED_ID).any()
            else _ONE_ROW
        )
        problems.append(f"{table.source} has the duplicate id {legible(repeated)[0]!r}, in rows {rows}{more}: {remedy}")
    return replace(table, problems=problems)


def _is_leftover(table: Table, column: str) -> bool:
    """Whether a column without a name is empty, or the row numbers that pandas and R write."""
    if not column.startswith("(unnamed ") or column in (table.id_columns or ()):
        return False
    texts = table.texts(column)
    if texts.null_count() == len(texts):
        return True
    is_index = column == "(unnamed index)" or texts.n_unique() == len(texts)
    if not is_index or texts.cast(pl.UInt64, strict=False).null_count():
        return False
    note(f"{table.source}: a column of row numbers without a name was left out")
    return True
