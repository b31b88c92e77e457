"""A table as its reader found it, and its cells as text."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import polars as pl

from fdadmm._files.headers import Dialect
from fdadmm._problem.checks import Floats

#: In lower case, these stand for a missing value in any column.
MISSING = frozenset(["na", "n/a", "nan", "null", "#n/a", "<na>"])
#: So few cells are looked at sooner one by one, as each call of Polars takes a while.
_FEW = 32


@dataclass(frozen=True)
class Cells:
    #: By name. A caller's own array is kept as it is.
    columns: dict[str, pl.Series | Floats]
    dialect: Dialect
    #: The number by which the user knows the first row.
    first_row: int = 1
    #: What separates the cells of a text file.
    separator: str | None = None
    #: Columns of a text file that plainly have a decimal point, and were read as numbers at once.
    pointed: Collection[str] = ()
    #: For a sheet's columns that mix numbers and text, the cells that are numbers.
    typed: Mapping[str, pl.Series] = field(default_factory=dict)
    #: Columns that the file declares to be categories.
    declared: Collection[str] = ()
    #: What is wrong with rows that were passed over.
    problems: Sequence[str] = ()
    #: The number of rows, if there may be no columns.
    height: int = 0

    def __len__(self) -> int:
        return self.height or len(next(iter(self.columns.values()), ()))

    def series(self, column: str) -> pl.Series:
        values = self.columns[column]
        return values if isinstance(values, pl.Series) else pl.Series(column, values)


def is_textless(values: pl.Series) -> bool:
    return values.dtype.is_nested() or values.dtype == pl.Object


def spelled(values: pl.Series) -> pl.Series:
    """Spell values as a CSV file would, so that the kind of file does not matter."""
    kind = values.dtype
    if kind == pl.String:
        return values
    if kind == pl.Binary:
        return _spelled_bytes(values)
    if kind.is_numeric() and not kind.is_integer():
        return (values.fill_nan(None) if kind.is_float() else values).cast(pl.String).str.replace(r"\.0+$", "")
    texts = values.cast(pl.String)
    return texts.str.replace(r"( 00:00:00)?\.0+$", "") if kind == pl.Datetime else texts


def _spelled_bytes(values: pl.Series) -> pl.Series:
    """Text if it is text, a UUID if it has 16 bytes, and else hexadecimal."""
    with suppress(pl.exceptions.PolarsError):
        if not (texts := values.cast(pl.String)).str.contains(r"[\x00-\x08\x0e-\x1f]").any():
            return texts
    return values.bin.encode("hex").str.replace(r"^(.{8})(.{4})(.{4})(.{4})(.{12})$", "$1-$2-$3-$4-$5")


def trimmed(texts: pl.Series) -> pl.Series:
    """With one way to write a letter or a space, and null for a blank."""
    if len(texts) <= _FEW and all(own and own.isascii() and own == own.strip() for own in texts.to_list()):
        return texts
    texts = texts.str.strip_chars()
    if texts.str.len_bytes().sum() != texts.str.len_chars().sum():
        texts = texts.str.normalize("NFC").str.replace_all(r"\p{Zs}", " ")
    return texts.replace("", None)
