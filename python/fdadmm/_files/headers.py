"""How a file is to be read, where its header is, and which column a name means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from fdadmm._problem.checks import listing

#: The rows at the top of a file among which the header is looked for.
HEAD = 200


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
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ','; got {self.decimal!r}")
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
    return re.sub(r"[ _]+", " ", tidy(name).casefold())


class Names:
    """Finds a column by its name as written or, failing that, by its key."""

    def __init__(self, source: str, names: Iterable[str]) -> None:
        self.source, self.names = source, list(names)
        self._by_key: dict[str, list[str]] = {}
        for name in self.names:
            self._by_key.setdefault(key(name), []).append(name)

    def find(self, wanted: str) -> str | None:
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


def find_header(rows: Sequence[Sequence[str | None]], id_column: str, given: int | None) -> int | None:
    """Return the position of the fullest row that names the id column. Titles and remarks may stand above it."""
    places = range(len(rows)) if given is None else range(len(rows))[given - 1 : given]
    wanted = key(id_column)
    named = [at for at in places if any(wanted == key(cell) for cell in rows[at])]
    return max(named, key=lambda at: sum(bool(tidy(cell)) for cell in rows[at]), default=None)


def no_header(source: str, rows: Sequence[Sequence[str | None]], id_column: str, hint: str = "") -> ValueError:
    fullest = max(rows, key=lambda row: sum(map(bool, row)), default=[])
    if not any(map(tidy, fullest)):
        return ValueError(f"{source} is empty")
    shown = listing((tidy(cell)[:40] for cell in fullest), 20)
    return ValueError(f"{source} has no column {id_column!r} (--id); its header seems to be {shown}.{hint}")


def column_names(source: str, header: Iterable[str | None]) -> list[str]:
    """Tidy a header. A column without a name gets one that starts with `(unnamed`."""
    names = [re.sub(r"^Unnamed: \d+$|^__index_level_\d+__$", "", tidy(name)) for name in header]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{source} has more than one column named {listing(repeated)}: rename them")
    return [name or f"(unnamed {at + 1})" for at, name in enumerate(names)]
