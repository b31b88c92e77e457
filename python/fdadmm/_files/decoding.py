"""The bytes of a text file as UTF-8 with ordinary line ends."""

import codecs
import re

from fdadmm._files.storage import note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_utf8(source: str, data: bytes, encoding: str | None) -> bytes:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding or _wide(data[:4000]))
    if encoding or not data.isascii():
        data = _recode(source, data, encoding)
    if (at := data.find(b"\0")) >= 0:
        raise ValueError(
            f"{source} is no CSV, TSV, Parquet, Feather or xlsx file: it has a NUL byte in line {_line(data, at)}"
        )
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _wide(head: bytes) -> str | None:
    """Recognize UTF-16 without its mark."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    return None if abs(even - odd) <= len(head) // 8 else "utf-16-be" if even > odd else "utf-16-le"


def _line(data: bytes, at: int) -> int:
    return data.count(b"\n", 0, at) + 1


def _recode(source: str, data: bytes, encoding: str | None) -> bytes:
    try:
        return data.decode(encoding or "utf-8").encode()
    except LookupError:
        raise ValueError(f"--encoding names the unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        line = _line(data, getattr(error, "start", 0))
    # Western text has an accent here and there. Runs of such bytes are another script, or UTF-8 with a flaw.
    foreign = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}"
    if encoding or re.search(foreign, data):
        tried = encoding or "UTF-8, nor does the file look like Windows-1252"
        raise ValueError(f"{source}: line {line} is not {tried}. Name the file's encoding with --encoding")
    note(f"{source} is not UTF-8 and was read as Windows-1252; --encoding names another encoding")
    return data.decode("cp1252").encode()
