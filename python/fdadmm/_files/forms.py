"""Tells the forms of a table apart by their first bytes, and hands each to its reader."""

import io
import os
import sys
import zipfile
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from fdadmm._files import columnar, packed
from fdadmm._files.cells import Cells
from fdadmm._files.delimited import read_delimited
from fdadmm._files.frames import from_memory
from fdadmm._files.headers import Dialect
from fdadmm._files.storage import LARGEST_TABLE, STANDARD_STREAM, require_file
from fdadmm._files.workbook import read_workbook

_EXPORT = "export it as CSV or Parquet, or in Python pass the frame from {}"
_FOREIGN = {
    b"<stata_dta>": f"a Stata file: {_EXPORT.format('pandas.read_stata')}",
    **{
        bytes([release, order, 1]): f"a Stata file: {_EXPORT.format('pandas.read_stata')}"
        for release in range(102, 116)
        for order in (1, 2)
    },
    bytes(12) + b"\xc2\xea\x81\x60": f"a SAS file: {_EXPORT.format('pandas.read_sas')}",
    b"HEADER RECORD*******LIB": f"a SAS transport file: {_EXPORT.format('pandas.read_sas')}",
    b"$FL2": f"an SPSS file: {_EXPORT.format('pandas.read_spss')}",
    b"$FL3": f"an SPSS file: {_EXPORT.format('pandas.read_spss')}",
    b"\xd0\xcf\x11\xe0": "an old or a password-protected workbook: save it as xlsx or CSV",
    b"FEA1": "a Feather file of version 1: write it again as version 2, or as Parquet",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard: unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive: unpack it first",
}
#: A workbook or a gzip file may lie in a zip file, but no deeper.
_DEEPEST = 2


def read_cells(data: Any, name: str, ids: Sequence[str], text: Collection[str], dialect: Dialect) -> tuple[str, Cells]:
    """Return what to call the table, and its cells. The header names the `ids`, and `text` are no numbers."""
    if not isinstance(data, str | os.PathLike):
        return name, from_memory(data, name, dialect)
    source, path = str(data), Path(data)
    if source == STANDARD_STREAM:
        source, content = "standard input", _standard_input()
    elif path.is_dir():
        return source, columnar.read_folder(path, dialect)
    else:
        require_file(path, LARGEST_TABLE)
        content = path.read_bytes()
    limit = packed.limit_for(len(content))
    for _ in range(_DEEPEST + 1):
        if content.startswith(b"PAR1"):
            return source, columnar.read_parquet(source, content, dialect)
        if content.startswith(b"ARROW1"):
            return source, columnar.read_feather(source, content, dialect)
        if content.startswith(b"PK\x03\x04") and _is_workbook(source, content):
            return source, read_workbook(source, content, ids, dialect)
        if (inside := packed.unpack(source, content, limit)) is None:
            _refuse_foreign(source, content)
            return source, read_delimited(source, content, ids, text, dialect)
        content = inside
    raise ValueError(f"{source} is packed again and again: unpack it first")


def _standard_input() -> bytes:
    if sys.stdin is None or not hasattr(sys.stdin, "buffer") or sys.stdin.isatty():
        raise ValueError("- stands for standard input, but nothing is piped into it")
    return packed.read_up_to("standard input holds", sys.stdin.buffer, packed.LARGEST_UNPACKED)


def _is_workbook(source: str, content: bytes) -> bool:
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise ValueError(f"{source} is a damaged zip or xlsx file") from None
    if "content.xml" in names:
        raise ValueError(f"{source} is an OpenDocument file: save it as xlsx or CSV")
    return "[Content_Types].xml" in names or any(name.startswith("xl/") for name in names)


def _refuse_foreign(source: str, content: bytes) -> None:
    for start, what in _FOREIGN.items():
        if content.startswith(start):
            raise ValueError(f"{source} is {what}")
    if b"SPSS PORT FILE" in content[:80]:
        raise ValueError(f"{source} is an SPSS portable file: export it as CSV")
    if content[257:262] == b"ustar" and b"\0" in content[:257]:
        raise ValueError(f"{source} is a tar archive: unpack it first")
