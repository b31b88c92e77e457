"""A table's columns as numbers or as texts. Each array has an entry for every row of the cells, kept or not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from fdadmm._files import dates
from fdadmm._files.cells import is_textless, spelled, trimmed
from fdadmm._files.conventions import Convention, Mask, Verdict, possible_orders, settle_mark, settle_order, shown_mark
from fdadmm._files.numerals import NO_NUMBER, Numerals, coded, read_numerals
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats

#: "any" is numbers or dates if at least half of the cells that are not missing are, and else text. "number" is never
#: text: it is durations or dates by the same rule, and else numbers.
Wanted: TypeAlias = Literal["any", "number", "date", "text"]

#: Text is worked on for many columns at once, up to this many cells, since each call into Polars has its price.
_BATCH = 1 << 20
_HIGHEST_GRADE = 20
_PLAIN, _POINTED = Convention(), Convention(decimal=".")


@dataclass
class Numbers:
    source: pl.Series | Floats
    convention: Convention = _PLAIN
    #: Cells that cannot be used, and why. They are NaN, as missing ones are.
    flaws: list[tuple[Mask, str]] = field(default_factory=list)

    def of(self, table: Table) -> Floats:
        values = self.source.to_numpy() if isinstance(self.source, pl.Series) else self.source
        return np.asarray(table.pick(values), np.float64)


@dataclass(frozen=True)
class Texts:
    #: Positions in `distinct`, or -1 for a blank.
    codes: NDArray[np.int32]
    distinct: list[str]


Column: TypeAlias = Numbers | Texts


def interpret(
    table: Table, wanted: Mapping[str, Wanted], known: Mapping[str, Convention] | None = None
) -> tuple[dict[str, Column], list[str]]:
    """Return the columns, and the problems of those that cannot be read at all. `known` is what a model remembers."""
    cells, found, problems, texts = table.cells, dict[str, Column](), [], []
    for name, kind in wanted.items():
        values = cells.columns[name]
        dtype = values.dtype if isinstance(values, pl.Series) else pl.Float64()
        if name.startswith("(unnamed ") and known is None:
            what = 'stands in a column without a name: name the column, or take it as the id with --id ""'
            problems.append(table.fault(name, table.texts(name).is_not_null().to_numpy(), what))
        elif kind != "text" and dtype.is_numeric() and (kind, name in cells.declared) != ("any", True):
            values = cells.series(name).cast(pl.Float64) if dtype.is_decimal() else values
            found[name] = Numbers(values, _POINTED if name in cells.pointed else _PLAIN)
        elif kind != "text" and dtype in (pl.Date, pl.Datetime):
            found[name] = Numbers(dates.typed_days(cells.series(name)), Convention("date"))
        elif dtype != pl.String and is_textless(cells.series(name)):
            remedy = "leave it out with --exclude" if known is None else "store it as it was in the fit"
            problems.append(f"{table.source}, column {name!r} holds {dtype} values: {remedy}")
        else:
            texts.append(name)
    reader = _Reader(table, known or {})
    reader.marks |= {"." for name in found if name in cells.pointed}
    kinds: dict[str, Wanted] = {n: "text" if wanted[n] == "any" and n in cells.declared else wanted[n] for n in texts}
    found |= reader.read(kinds)
    # Numbers such as 20240131 are dates if the user says so, or the model.
    is_ymd = cells.dialect.date_order == "ymd" and known is None
    maybe = (name for name, kind in wanted.items() if kind == "date" or is_ymd)
    numeric = (name for name in maybe if isinstance(own := found.get(name), Numbers) and own.convention.form != "date")
    found |= reader.read({n: "date" for n in numeric if dates.are_compact(cast(Numbers, found[n]).of(table))})
    return {name: found[name] for name in wanted if name in found}, problems


class _Reader:
    """Reads the columns that hold text. Those that leave their convention open wait for the others."""

    def __init__(self, table: Table, known: Mapping[str, Convention]) -> None:
        self.table, self.cells, self.known = table, table.cells, known
        self.marks, self.orders = set[str](), set[str]()
        self._dropped = np.ones(len(self.cells), bool)
        self._dropped[table.pick(np.arange(len(self.cells)))] = False

    def _batches(self, names: Sequence[str]) -> Iterator[tuple[Sequence[str], pl.Series]]:
        width = max(1, _BATCH // len(self.cells))
        for batch in (names[at : at + width] for at in range(0, len(names), width)):
            texts = trimmed(pl.concat([spelled(self.cells.series(name)) for name in batch], rechunk=True))
            yield (
                batch,
                texts.set(pl.Series(np.tile(self._dropped, len(batch))), None) if self._dropped.any() else texts,
            )

    def read(self, wanted: Mapping[str, Wanted]) -> dict[str, Column]:
        found, undecided, unread = dict[str, Column](), dict[str, Numerals](), dict[str, Numerals]()
        for batch, texts in self._batches([name for name, kind in wanted.items() if kind in ("any", "number")]):
            for name, own in zip(batch, self._numerals(batch, texts), strict=True):
                readable = np.count_nonzero(~np.isnan(np.fmax(own.point, own.comma)))
                if 2 * readable >= np.count_nonzero(~own.missing):
                    if mark := self.cells.dialect.decimal or shown_mark(own.point, own.comma):
                        self.marks.add(mark)
                        found[name] = self._numbers(name, own, Verdict(mark))
                    else:
                        undecided[name] = own
                elif wanted[name] == "number":
                    unread[name] = own
        for name, own in undecided.items():
            verdict = settle_mark(own.point, own.comma, self.cells, self.marks, self.known.get(name))
            found[name] = self._numbers(name, own, verdict)

        days = {}
        for name, column in self._texts([name for name in wanted if name not in found]):
            found[name] = column
            if wanted[name] != "text" and (read := self._days(name, column, wanted[name] == "date")):
                days[name] = read
            elif name in unread:
                found[name] = _spans(column) or self._numbers(name, unread[name], Verdict(self.cells.dialect.decimal))
        self.orders = {orders[0] for readings, _ in days.values() if len(orders := possible_orders(readings)) == 1}
        return found | {name: self._dates(name, *read) for name, read in days.items()}

    def _numerals(self, batch: Sequence[str], texts: pl.Series) -> Iterator[Numerals]:
        whole = read_numerals(texts)
        parts = (whole.point, whole.comma, whole.missing, whole.padded, whole.unit)
        for name, *own in zip(batch, *(part.reshape(len(batch), -1) for part in parts), strict=True):
            numerals = Numerals(*own, whole.units)  # type: ignore[call-arg]
            if name in self.cells.typed:
                typed = self.cells.typed[name].to_numpy()
                places = ~np.isnan(typed) & ~self._dropped
                numerals.point[places] = numerals.comma[places] = typed[places]
            yield numerals

    def _texts(self, names: Sequence[str]) -> Iterator[tuple[str, Texts]]:
        for batch, texts in self._batches(names):
            distinct, codes = coded(texts)
            words = distinct.to_list()
            for name, own in zip(batch, codes.reshape(len(batch), -1), strict=True):
                if len(batch) == 1:
                    yield name, Texts(own, words)
                else:
                    used, places = np.unique(np.append(own, -1), return_inverse=True)
                    yield name, Texts((places[:-1] - 1).astype(np.int32), [words[at] for at in used[1:].tolist()])

    def _numbers(self, name: str, own: Numerals, verdict: Verdict) -> Numbers:
        where, values = f"{self.table.source}, column {name!r}", own.comma if verdict.choice == "," else own.point
        column = Numbers(values, Convention(decimal=verdict.choice))
        if (strays := np.isnan(values) > own.missing).any():
            like = " like the rest of the column" * (not np.isnan(values).all())
            column.flaws.append((strays, f"is not a number{like}. Correct it{{hint}}"))
        if own.unit.any():
            counts = np.bincount(own.unit)
            usual = 1 + int(counts[1:].argmax())
            column.convention = replace(column.convention, unit=own.units[usual])
            is_bare = (own.unit == 0) & (np.abs(values) > 0) & (own.units[usual] in "%‰")
            is_bare &= self.cells.typed[name].is_null().to_numpy() if name in self.cells.typed else True
            if (odd := ((own.unit != usual) & (own.unit > 0)) | is_bare).any():
                column.flaws.append((odd, f"is not in {own.units[usual]} like the rest of the column: use one unit"))
        if verdict.unsure is not None:
            column.flaws.append((verdict.unsure, "could have a decimal or a thousands mark: give --decimal , or ."))
        elif verdict.is_guess and column.convention.unit not in ("$", "£", "₹", "¥"):
            at = int(np.argmax(np.abs(own.point - own.comma) > 0))
            note(f"{where}: {self.cells.series(name)[at]!r} was read as {values[at]:g}; --decimal names another mark")
        if own.padded.any() and name not in self.known:
            note(f"{where} was read as numbers; if its leading zeros mark codes or months, use --categorical")
        elif name not in self.known and (grade := self._grade(name, values)):
            note(f"{where}: {grade!r} was read as a negative number; if these are grades, use --categorical")
        return column

    def _grade(self, name: str, values: Floats) -> str | None:
        """A cell with a minus behind it, among small whole numbers. An account's amounts are larger."""
        if abs(values[0]) > _HIGHEST_GRADE or abs(values[-1]) > _HIGHEST_GRADE or not (values < 0).any():
            return None
        if np.nanmax(np.abs(values)) > _HIGHEST_GRADE or (values % 1 > 0).any():
            return None
        texts = trimmed(spelled(self.cells.series(name)).gather(np.flatnonzero(values < 0)))
        return str(texts[0]) if texts.str.contains(r"^[0-9]+ ?[-−–]$").all() else None

    def _days(self, name: str, column: Texts, is_required: bool) -> tuple[Floats, Mask] | None:
        """If the column has dates: each cell's days in each order, and which cells are missing."""
        if not (is_required or any(map(dates.may_be_date, column.distinct[:50]))):
            return None
        readings, has_short_years = dates.read_dates(_with_blank(column), self.cells.dialect.date_order)
        readings, missing = readings[:, column.codes], _lacks_time(column)
        if not is_required and 2 * np.count_nonzero(~np.isnan(readings).all(axis=0)) < np.count_nonzero(~missing):
            return None
        if has_short_years:
            first = 1900 + dates.CENTURY_PIVOT
            note(f"{self.table.source}, column {name!r}: years of two digits were read as {first} to {first + 99}")
        return readings, missing

    def _dates(self, name: str, readings: Floats, missing: Mask) -> Numbers:
        given, possible = self.cells.dialect.date_order, possible_orders(readings)
        verdict = Verdict(given) if given else settle_order(readings, self.orders, self.known.get(name))
        values = readings[dates.ORDERS.index(verdict.choice or possible[0])]
        column = Numbers(values, Convention("date", date_order=verdict.choice))
        if (strays := np.isnan(values) > missing).any():
            column.flaws.append((strays, "is not a date like the rest of the column. Correct it{hint}"))
        if verdict.unsure is not None:
            choices = " or ".join(possible)
            column.flaws.append((verdict.unsure, f"could be more than one date: give --date-order {choices}"))
        return column


def _with_blank(column: Texts) -> pl.Series:
    """The distinct texts, and last one that stands for blanks."""
    return pl.Series([*column.distinct, "na"], dtype=pl.String)


def _lacks_time(column: Texts) -> Mask:
    return np.asarray(_with_blank(column).str.to_lowercase().is_in([*NO_NUMBER, "nat"]).to_numpy()[column.codes])


def _spans(column: Texts) -> Numbers | None:
    """The days, if the column has durations."""
    values = dates.read_spans(_with_blank(column))[column.codes]
    strays = np.isnan(values) > _lacks_time(column)
    if np.count_nonzero(~np.isnan(values)) < max(1, int(strays.sum())):
        return None
    return Numbers(values, flaws=[(strays, "is not a duration like the rest of the column. Correct it{hint}")])


def flaws(table: Table, name: str, column: Numbers, values: Floats, hint: str = "") -> list[str]:
    """What is wrong with the `values` of the table's rows, apart from missing ones."""
    found = [(table.pick(where), what.replace("{hint}", hint)) for where, what in column.flaws]
    found.append((np.isinf(values), f"is infinite. Correct it{hint}"))
    return [table.fault(name, where, what) for where, what in found if where.any()]


def gaps(table: Table, column: Numbers, values: Floats) -> Mask:
    """Which of the `values` of the table's rows are missing."""
    missing: Mask = np.isnan(values)
    for where, _ in column.flaws:
        missing &= ~table.pick(where)
    return missing
