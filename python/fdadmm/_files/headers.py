"""How a file is to be read, where its header is, and which column a name means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fdadmm._problem.checks import listing

#: The rows at the top of a file among which the header is looked for.
HEAD = 200
_NO_ID = "Files without ids are matched with --by-position"
_SPACES = re.compile(r"[ _]+")
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__|\(unnamed \d+\)")
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*")


@dataclass(frozen=True)
class Dialect:
    """Settles what a file leaves ambiguous. Whatever is None is found from the file.

    Attributes
    ----------
    encoding : str
        Such as ``"cp1251"``.
    separator : str
        One character, or ``"tab"``.
    decimal : "." or ","
    header_row : int
        The row with the columns' names, counted from 1.
    sheet : str
        The name of a workbook's sheet.
    date_order : "dmy", "mdy" or "ymd"
        The order of day, month and year in dates such as 01/02/03.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ','; got {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"--date-order must be dmy, mdy or ymd; got {self.date_order!r}")
        if self.separator not in (None, "tab", r"\t") and not re.fullmatch(r"[\t !#-~]", str(self.separator)):
            raise ValueError(f"--separator must be one character or 'tab'; got {self.separator!r}")
        if self.header_row is not None and not 1 <= self.header_row <= 100_000:
            raise ValueError(f"--header-row counts from 1, up to 100,000; got {self.header_row!r}")

    @property
    def head(self) -> int:
        return HEAD + (self.header_row or 0)


def tidy(name: str | None) -> str:
    return " ".join(unicodedata.normalize("NFC", name or "").replace("\ufeff", "").split())


def key(name: str | None) -> str:
    """What is left of a name without letter case and without the ways to write a space."""
    return _SPACES.sub(" ", tidy(name).casefold())


class Names:
    """Finds a column by its name as written or, failing that, by its key."""

    def __init__(self, source: str, names: Iterable[str]) -> None:
        self.source, self.names = source, list(names)
        self._by_key: dict[str, list[str]] = {}
        for name in self.names:
            self._by_key.setdefault(key(name), []).append(name)

    def find(self, wanted: str) -> str | None:
        if not tidy(wanted):
            return next((name for name in self.names if name.startswith("(unnamed ")), None)
        found = self._by_key.get(key(wanted), [])
        if tidy(wanted) in found:
            return tidy(wanted)
        if len(found) > 1:
            raise ValueError(f"{self.source}: {wanted!r} could mean any of the columns {listing(found)}")
        return found[0] if found else None

    def require(self, wanted: str, option: str) -> str:
        if (found := self.find(wanted)) is None:
            raise ValueError(f"{self.source} has no column {wanted!r} ({option}); it has {listing(self.names, 20)}")
        return found


def _extent(row: Sequence[str | None]) -> int:
    """Up to its last cell that is not blank."""
    return next((len(row) - at for at, cell in enumerate(reversed(row)) if tidy(cell)), 0)


def _names(row: Sequence[str | None], column: str) -> bool:
    if not tidy(column) or _UNNAMED.fullmatch(column):
        return _extent(row) > 1 and any(
            not tidy(cell) or _UNNAMED.fullmatch(tidy(cell)) for cell in row[: _extent(row)]
        )
    wanted = key(column)
    if wanted.isascii() and (text := "".join(filter(None, row))).isascii() and wanted.split(" ")[0] not in text.lower():
        return False  # the quick way, for wide rows
    return any(wanted == key(cell) for cell in row)


def find_header(rows: Sequence[Sequence[str | None]], ids: Sequence[str], given: int | None) -> int | None:
    """Return the position of the first of the widest rows that name the ids. Titles and remarks may stand above it."""
    places = range(len(rows)) if given is None else range(len(rows))[given - 1 : given]
    named = [at for at in places if _extent(rows[at]) and all(_names(rows[at], column) for column in ids)]
    top = max(named, key=lambda at: _extent(rows[at]), default=None)
    if top and given is None:
        # Below a whole row as wide as itself, a row with numbers is data, in which a value is spelled like the id.
        width, is_data = _extent(rows[top]), any(_NUMBER.fullmatch(tidy(cell)) for cell in rows[top])
        if is_data and any(_extent(row) == width and all(map(tidy, row[1:width])) for row in rows[:top]):
            return None
    return top


def no_header(
    source: str, rows: Sequence[Sequence[str | None]], ids: Sequence[str], dialect: Dialect, hint: str = ""
) -> ValueError:
    widest = max(rows, key=_extent, default=[])
    if not _extent(widest):
        return ValueError(f"{source} is empty")
    if dialect.header_row and ids and (top := find_header(rows, ids, None)) is not None:
        return ValueError(
            f"{source} has the column {listing(ids)} (--id) in row {top + 1}, and --header-row says "
            f"{dialect.header_row}. To speak of one file, give --header-row FILE=ROW"
        )
    lacking = listing([column for column in ids if not _names(widest, column)] or ids)
    shown = listing((tidy(cell)[:40] for cell in widest), 20)
    other = 'Its first column has no name, and is the id with --id ""' if not tidy(widest[0]) else _NO_ID
    return ValueError(f"{source} has no column {lacking} (--id); its header seems to be {shown}. {other}.{hint}")


def column_names(source: str, header: Iterable[str | None]) -> list[str]:
    """Tidy a header. A column without a name gets one that starts with `(unnamed`."""
    names = ["" if _UNNAMED.fullmatch(name) else name for name in map(tidy, header)]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{source} has more than one column named {listing(repeated)}: rename them")
    names = ["(unnamed index)" if name == "__null_dask_index__" else name for name in names]
    return [name or f"(unnamed {at + 1})" for at, name in enumerate(names)]
