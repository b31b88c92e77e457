"""The rows that several tables have in common, and the ids that nearly match."""

from collections.abc import Callable, Sequence
from itertools import combinations

import polars as pl

from fdadmm._files.people import suggestion
from fdadmm._files.rows import ROUNDED_ID, Table, legible
from fdadmm._files.storage import note
from fdadmm._problem.checks import listing

_ZEROS = r"(^|[^0-9])0+([0-9])"
_LOOSER: dict[str, Callable[[pl.Series], pl.Series]] = {
    "leading zeros": lambda ids: ids.str.replace_all(_ZEROS, "$1$2"),
    "letter case": lambda ids: ids.str.to_lowercase(),
    "a trailing .0": lambda ids: ids.str.replace_all(r"\.0+\b", ""),
    "leading zeros and letter case": lambda ids: ids.str.to_lowercase().str.replace_all(_ZEROS, "$1$2"),
}
_TRAITS = {
    "with leading zeros": r"(^|\x1f)0[0-9]",
    "with capital letters": r"\p{Lu}",
    "with small letters": r"\p{Ll}",
    "that ends in .0": r"\.0+$",
}


class NoMatch(ValueError):
    """No row is at all agents."""


def require_comparable(tables: Sequence[Table]) -> None:
    """Before any rows are dropped."""
    if len({len(table.id_columns or ()) for table in tables}) > 1:
        shown = "; ".join(f"{table.source} has {listing(table.id_columns or ())}" for table in tables)
        raise ValueError(f"--id must name as many columns in each file: {shown}")
    if tables[0].id_columns is None and len(set(map(len, tables))) > 1:
        shown = ", ".join(f"{table.source} has {len(table):,}" for table in tables)
        raise ValueError(f"--by-position needs the same number of rows in each file: {shown}")


def align(tables: Sequence[Table]) -> list[Table]:
    """Keep the rows whose id is in every table, in the order of the first."""
    shared = tables[0].ids.to_frame("id").with_row_index("0")
    for at, table in enumerate(tables[1:], 1):
        joined = shared.join(table.ids.to_frame("id").with_row_index(str(at)), on="id", maintain_order="left")
        if joined.is_empty():
            before = " and ".join(earlier.source for earlier in tables[:at])
            causes = ". ".join(
                ["Ids are compared as text", *near_misses(tables), *filter(None, [suggestion(table, 0)])]
            )
            raise NoMatch(
                f"no id is in all files: {before} {'has' if at == 1 else 'share'} ids like "
                f"{listing(legible(shared['id'].head(4)))}, and {table.source} has "
                f"{listing(legible(table.ids.head(4)))}. {causes}"
            )
        shared = joined
    aligned = [table.take(shared[str(at)]) for at, table in enumerate(tables)]
    if sum(len(table) > len(shared) for table in tables) > 1:
        for miss in near_misses(tables):
            note(miss)
    return aligned


def _lacking(ids: pl.Series, others: pl.Series) -> pl.Series:
    return ids.to_frame("id").join(others.to_frame("id"), on="id", how="anti", maintain_order="left").to_series()


def _rounded(ids: pl.Series) -> pl.Series:
    """Long numbers as a spreadsheet shows them."""
    numbers = ids.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return pl.Series([f"{number:.5e}" if number and number >= 1e10 else None for number in numbers], dtype=pl.String)


def _pairs(first: pl.Series, second: pl.Series, loosen: Callable[[pl.Series], pl.Series]) -> pl.DataFrame:
    left, right = (pl.DataFrame({name: ids, "key": loosen(ids)}) for name, ids in (("a", first), ("b", second)))
    return left.join(right.unique("key", keep="first"), on="key", maintain_order="left")


def near_misses(tables: Sequence[Table]) -> list[str]:
    """Describe the ids that would match but for their spelling."""
    misses = []
    for one, other in combinations(tables, 2) if tables[0].id_columns else ():
        first, second = _lacking(one.ids, other.ids), _lacking(other.ids, one.ids)
        is_rounded = first.str.contains(ROUNDED_ID).any() or second.str.contains(ROUNDED_ID).any()
        kinds = _LOOSER | ({"a spreadsheet's rounding": _rounded} if is_rounded else {})
        for kind, loosen in kinds.items():
            pairs = _pairs(first, second, loosen)
            if loosen is _rounded:
                pairs = pairs.filter(pl.any_horizontal(pl.col("a", "b").str.contains(ROUNDED_ID)))
            if len(pairs):
                shown = "; ".join(
                    f"{a!r} and {b!r}" for a, b in zip(*map(legible, pairs["a", "b"].head(3)), strict=True)
                )
                misses.append(
                    f"{len(pairs):,} ids of {one.source} would match those of {other.source} but for {kind}, such as "
                    f"{shown}: write them alike"
                )
                first, second = _lacking(first, pairs["a"]), _lacking(second, pairs["b"])
    return misses


def odd_ones_out(table: Table, shared: Table) -> list[str]:
    """For a party, which sees no other's ids: the kinds of its own of which none has matched."""
    unmatched, found = _lacking(table.ids, shared.ids), []
    for trait, pattern in (
        (_TRAITS | {"that a spreadsheet has rounded": ROUNDED_ID}).items() if table.id_columns else ()
    ):
        odd = unmatched.filter(unmatched.str.contains(pattern))
        if len(odd) and not shared.ids.str.contains(pattern).any():
            shown = listing(legible(odd.head(3)))
            found.append(f"no id {trait} has matched, such as {shown}: the others may write them differently")
    return found
