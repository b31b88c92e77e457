"""The columns by which people are matched who have no common id, and the rows that are about one person."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from fdadmm._files import tidying
from fdadmm._files.cells import is_textless, spelled, trimmed
from fdadmm._files.headers import Names, key
from fdadmm._files.numerals import coded
from fdadmm._files.rows import Field, Fields, Table
from fdadmm._files.storage import note, require_none
from fdadmm._problem.checks import Indices, listing

#: What a role's cells hold. Any other role is a code.
KINDS = {
    "given": "names",
    "family": "names",
    "birth": "dates of birth",
    "sex": "words for a sex, such as m and f",
    "postcode": "postcodes",
    "address": "addresses",
    "email": "e-mail addresses",
    "phone": "phone numbers",
}
#: A column does not fit its role if less than this share of its cells that are not blank can be read.
_FITTING = 0.1
#: A table of fewer rows, such as a single applicant's, may be all gaps.
_FEW = 5
#: An id is suspect if this share of some ids has a pattern, and less than that share of the rows has matched.
_USUAL, _WELL = 0.8, 0.9
_SUSPECTS = {
    "e-mail addresses": (r"^\S+@\S+\.\S+$", None),
    "phone numbers": (r"^[+(0][0-9 ()./-]{7,}$|^[0-9]{3}[ .-][0-9]{3}[ .-][0-9]{4}$", r"^\+|[ (]|^[0-9]{3,5}[./-]"),
    "names": (r"^\p{L}[\p{L} .,'’-]+$", r"\p{Ll}|[ ,]"),
}


@dataclass(frozen=True)
class Match:
    """What the user, or a model, says about one table's fields."""

    #: By role.
    columns: Mapping[str, str]
    country: str | None = None
    date_order: str | None = None


def roles_of(given: Any) -> dict[str, str]:
    """From a dict of columns by role, or from texts ROLE:COLUMN."""
    texts = [] if isinstance(given, Mapping) or given is None else [given] if isinstance(given, str) else list(given)
    pairs = given.items() if isinstance(given, Mapping) else [str(text).partition(":")[::2] for text in texts]
    found: dict[str, str] = {}
    for role, column in pairs:
        if not (isinstance(column, str) and column and re.fullmatch(r"[\w-]+", role := str(role).strip().lower())):
            shown = f"{role}:{column}".removesuffix(":")
            raise ValueError(f"--match takes ROLE:COLUMN, such as family:surname; got {shown!r}")
        if found.setdefault(role, column) != column:
            raise ValueError(f"--match gives the role {role} two columns, {found[role]!r} and {column!r}: keep one")
    return found


def _names(table: Table) -> Names:
    return Names(table.source, dict.fromkeys([*table.names.names, *(table.id_columns or ())]))


def has_columns(table: Table, match: Match) -> bool:
    return all(_names(table).find(column) for column in match.columns.values())


def _texts(table: Table, column: str) -> pl.Series:
    if column in table.id_parts or column in table.cells.columns:
        return table.with_id_parts([column]).texts(column)
    return table.as_written(table.ids)


def _field(table: Table, role: str, column: str, match: Match) -> tuple[Field, str | None]:
    """The tidy field, and for a date its order of day and month."""
    where, order, hint = f"{table.source}, column {column!r}", None, ""
    texts, codes = coded(_texts(table, column))
    plain = tidying.latin(texts)
    is_blank = tidying.bare(plain).str.contains(tidying.PLACEHOLDERS)
    if role == "birth":
        try:
            tidy, order = tidying.births(texts, table.cells.dialect.date_order, match.date_order)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    elif role == "phone":
        tidy = tidying.phones(digits := tidying.dialled(plain), match.country)
        if match.country is None and len(local := texts.filter(digits.is_not_null() & tidy.is_null() & ~is_blank)):
            hint = f". Numbers such as {local[0]!r} lack a country's code: give --country, as in --country DE"
    else:
        tidy = tidying.emails(texts) if role == "email" else tidying.words(role, plain)
    values, places = coded(tidy.set(is_blank, None))
    own, is_empty = np.append(places, np.int32(-1))[codes], np.append(is_blank.to_numpy(), True)[codes]
    read, empty = int(np.count_nonzero(own >= 0)), int(np.count_nonzero(is_empty))
    unreadable = len(table) - read - empty
    if read < _FITTING * (read + unreadable) and (unreadable >= _FEW or hint):
        shown = listing(text[:30] for text in texts.filter(tidy.is_null() & ~is_blank).head(3))
        kind, remedy = KINDS.get(role, "codes"), hint or ". Name another column, or another role"
        raise ValueError(f"{where} does not fit the role {role}: it has {shown}, which are not read as {kind}{remedy}")
    if hint or (2 * read < len(table) and len(table) >= _FEW):
        amount = "mostly" if 2 * read < len(table) else "partly"
        note(
            f"{where} is {amount} empty or unreadable as {role}: of {len(table):,} cells, {empty:,} are empty and "
            f"{unreadable:,} unreadable{hint}"
        )
    spread = np.full(len(table.cells), -1, np.int32)
    spread[slice(None) if table.picked is None else table.picked] = own
    return Field(column, values, spread, empty, unreadable), order


def with_fields(table: Table, match: Match) -> Table:
    """Tidy the fields, and take them out of the columns. Like a part of an id, one may still have another role."""
    match = replace(match, country=match.country and tidying.require_country(match.country))
    found, orders, problems = {}, {}, []
    for role, wanted in match.columns.items():
        try:
            column = _names(table).require(wanted, f"--match {role}")
            found[role], orders[role] = _field(table, role, column, match)
        except ValueError as error:
            problems.append(str(error))
    require_none(problems)
    if not any(len(own.values) for own in found.values()) and len(table) >= _FEW:
        raise ValueError(f"{table.source} has no value in any column of --match: name other columns")
    taken = {own.column: table.cells.series(own.column) for own in found.values() if own.column in table.cells.columns}
    cells = replace(table.cells, columns={name: own for name, own in table.cells.columns.items() if name not in taken})
    fields = Fields(found, match.country, orders.get("birth"))
    return replace(table, cells=cells, id_parts={**table.id_parts, **taken}, fields=fields)


def is_whole(role: str) -> bool:
    """Whether one value of that role can stand for a person."""
    return role in ("email", "phone") or role not in KINDS


def as_ids(table: Table) -> pl.Series:
    """The tidy values of a table's only field."""
    assert table.fields
    (own,) = table.fields.by_role.values()
    return pl.concat([own.values, pl.Series([None], dtype=pl.String)]).gather(table.pick(own.codes))


def persons(table: Table) -> tuple[Indices, Indices]:
    """One row of each person, which is the first with the fewest gaps, and each row's person.

    Rows are one person's if they have the same id or, without one, the same fields.
    """
    fields = [table.pick(own.codes) for own in table.fields.by_role.values()] if table.fields else []
    if table.id_columns:
        numbers = coded(table.ids)[1].astype(np.intp)
    else:
        numbers = np.unique(np.column_stack(fields), axis=0, return_inverse=True)[1].ravel()
    order = np.lexsort((sum((own < 0 for own in fields), np.zeros(len(table))), numbers))
    return order[np.flatnonzero(np.diff(numbers[order], prepend=-1))], numbers


def suggestion(table: Table, matched: int) -> str | None:
    """For an id that people write in many ways, if few have matched by it."""
    if not table.id_columns or table.fields or matched >= _WELL * len(table):
        return None
    for column in table.id_frame(table.ids[:: 1 + len(table) // 1000]):
        texts = pl.Series([], dtype=pl.String) if is_textless(column) else trimmed(spelled(column))
        for kind, (pattern, sign) in _SUSPECTS.items():
            is_named = kind == "phone numbers" and re.search("phone|mobile|^tel", key(column.name))
            is_varied = kind != "names" or 20 * texts.n_unique() > len(texts) > 0 or "name" in key(column.name)
            has_sign = sign is None or texts.str.contains(sign).any()
            if is_named or (is_varied and has_sign and texts.str.contains(pattern).sum() > _USUAL * len(texts)):
                return (
                    f"the id {column.name!r} of {table.source} looks like {kind}, which are seldom written alike, and "
                    f"{matched:,} of its {len(table):,} rows have matched: use --match in place of --id"
                )
    return None
