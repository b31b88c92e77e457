"""What the reader does not tell, from a sheet's XML: merged cells, formulas without values, and newer errors."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np
import polars as pl

SHEET = re.compile(r"sheets/[^/]*\.xml$")
FILLED_CELL = rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]{1,3})([0-9]{1,9})"[^>]*(?<!/)>(?!\s*</)'
_MERGED = rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]{1,3})([0-9]{1,9}):([A-Z]{1,3})([0-9]{1,9})"'
_FORMULA = rb'\br="([A-Z]{1,3})([0-9]{1,9})"[^<>]*>\s*<f\b[^<>]*(?:/>|>[^<]*</f>)\s*(?:<v>([^<]*))?'
_NEW_ERROR = (
    rb'(\bt="e"[^<>]*>(?:\s*<f\b[^<>]*(?:/>|>[^<]*</f>))?\s*<v>)'
    rb"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)[^<]*"
)


def column_number(letters: bytes) -> int:
    """From 1."""
    return int(sum(26**k * (code - 64) for k, code in enumerate(reversed(letters))))


def with_old_errors(content: bytes) -> bytes:
    """The workbook with #N/A in place of errors such as #SPILL!, which the reader does not know."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            part = archive.read(name)
            copy.writestr(name, re.sub(_NEW_ERROR, rb"\1#N/A", part) if SHEET.search(name) else part)
    return out.getvalue()


@dataclass(frozen=True)
class Sheet:
    xml: bytes
    #: The workbook asks to be calculated when it is opened, as those do that a program has written.
    is_stale: bool

    @classmethod
    def find(cls, content: bytes, name: str) -> "Sheet":
        """It is empty if the workbook's parts are not where they usually are."""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                book, links = archive.read("xl/workbook.xml"), archive.read("xl/_rels/workbook.xml.rels")
                sheets = {own.get("name"): own.attrib for own in ElementTree.fromstring(book).iterfind(".//{*}sheet")}
                link = next(value for key, value in sheets[name].items() if key.endswith("}id"))
                target = {own.get("Id"): own.get("Target", "") for own in ElementTree.fromstring(links)}[link]
                xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
        except (KeyError, StopIteration, ElementTree.ParseError):
            return cls(b"", False)
        return cls(xml, bool(re.search(rb'fullCalcOnLoad="(1|true)"', book)))

    def _first_column(self) -> int:
        """The reader starts with the first that has a filled cell."""
        if re.search(FILLED_CELL.replace(b"[A-Z]{1,3}", b"A"), self.xml):
            return 1
        return min(map(column_number, {cell[1] for cell in re.finditer(FILLED_CELL, self.xml)}), default=1)

    def merged(self, first_row: int) -> Iterator[tuple[range, range]]:
        """The positions of each merged range's rows and columns, in the table whose rows start there."""
        start = self.xml.find(b"mergeCells")
        found = [] if start < 0 else re.findall(_MERGED, self.xml[start:])
        found = [own for own in found if int(own[1]) >= first_row]
        first = self._first_column() if found else 1
        for left, top, right, bottom in found:
            columns = range(column_number(left) - first, column_number(right) - first + 1)
            yield range(int(top) - first_row, int(bottom) - first_row + 1), columns

    def uncalculated(self, first_row: int) -> list[int]:
        """The positions of the columns that have formulas, of which none has a value of its own."""
        blanks, lacking = (b"", b"0") if self.is_stale else (b"",), dict[bytes, bool]()
        for letters, row, value in re.findall(_FORMULA, self.xml) if b"<f>" in self.xml or b"<f " in self.xml else ():
            if int(row) >= first_row:
                lacking[letters] = lacking.get(letters, True) and value in blanks
        first = self._first_column() if any(lacking.values()) else 1
        return [column_number(letters) - first for letters, is_lacking in lacking.items() if is_lacking]


def spread(columns: list[pl.Series], ranges: list[tuple[range, range]]) -> list[pl.Series]:
    """Give each cell of a merged range the value of its first. Columns whose types then differ become text."""
    height, sources = len(columns[0]) if columns else 0, dict[int, list[tuple[range, int]]]()
    for rows, places in ranges:
        if 0 <= places.start < len(columns) and rows.start < height:
            for at in places[: len(columns) - places.start]:
                sources.setdefault(at, []).append((rows, places.start))
    spread = list(columns)
    for at, own in sources.items():
        used, picks = list(dict.fromkeys([at, *(source for _, source in own)])), np.arange(height)
        for rows, source in own:
            picks[rows.start : rows.stop] = used.index(source) * height + rows.start
        parts = [columns[source] for source in used]
        kinds = {part.dtype for part in parts if part.null_count() < height}
        kind = kinds.pop() if len(kinds) == 1 else pl.String
        spread[at] = pl.concat([part.cast(kind) for part in parts]).gather(picks).alias(columns[at].name)
    return spread
