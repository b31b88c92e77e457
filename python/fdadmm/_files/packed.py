"""gzip, bz2, xz and zip, unpacked within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from fdadmm._problem.checks import listing

LARGEST_UNPACKED = 4 << 30


def limit_for(size: int) -> int:
    return min(LARGEST_UNPACKED, 200 * size + (1 << 24))


def read_up_to(what: str, stream: Any, limit: int) -> bytes:
    whole = io.BytesIO()
    while part := stream.read(1 << 24):
        if whole.tell() + len(part) > limit:
            raise ValueError(f"{what} more than {limit:,} bytes, its limit: give it as a plain file")
        whole.write(part)
    return whole.getvalue()


def _only_member(source: str, stream: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(stream)
    hidden = ("__MACOSX", ".")
    names = [
        n for n in archive.namelist() if n[-1:] != "/" and not any(p.startswith(hidden) for p in PurePosixPath(n).parts)
    ]
    tables = [name for name in names if not re.search(r"(?i)(^|/)(readme|licen[cs]e)[^/]*$|\.(md|pdf)$", name)]
    if len(tables) != 1:
        raise ValueError(f"{source} is a zip file that must hold one table, but holds [{listing(names)}]: unpack it")
    if archive.getinfo(tables[0]).flag_bits & 1:
        raise ValueError(f"{source} is protected by a password: unpack it first")
    if archive.getinfo(tables[0]).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # The standard library unpacks the other methods without a bound.
        raise ValueError(f"{source} is a zip file with an unusual method of compression: unpack it first")
    return archive.open(tables[0])


def unpack(source: str, content: bytes, limit: int) -> bytes | None:
    """Return None for what is not packed."""
    forms: dict[bytes, tuple[str, Any]] = {
        rb"\x1f\x8b": ("gzip", gzip.open),
        rb"BZh[1-9](1AY&SY|\x17rE8P)": ("bz2", bz2.open),
        rb"\xfd7zXZ\x00": ("xz", lzma.open),
        rb"PK\x03\x04|PK\x05\x06": ("zip", lambda stream: _only_member(source, stream)),
    }
    for start, (form, opener) in forms.items():
        if re.match(start, content):
            try:
                with opener(io.BytesIO(content)) as stream:
                    return read_up_to(f"{source} unpacks to", stream, limit)
            except (OSError, EOFError, NotImplementedError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                raise ValueError(f"{source} is a damaged {form} file: {error}") from None
    return None
