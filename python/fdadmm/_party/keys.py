"""A party's name, key and certificate."""

import hashlib
import hmac
import os
import re
from pathlib import Path
from typing import Any

from fdadmm import _core
from fdadmm._files.storage import AnyPath, note, replacing, require_file

_LARGEST = 1 << 16


def fingerprint(*parts: Any) -> str:
    """SHA-256 of bytes and contiguous arrays."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def require_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w .-]{0,62}\w)?", name):
        raise ValueError(f"a party's name is up to 64 letters and digits, with any of '-_. ' inside; got {name!r}")
    return name


def generate(name: str, folder: AnyPath) -> tuple[Path, Path]:
    key, certificate = (Path(folder, f"{require_name(name)}.{suffix}") for suffix in ("key", "crt"))
    for path in (key, certificate):
        if os.path.lexists(path):
            raise ValueError(f"{path} exists already, and others may have pinned it: move it away to make a new one")
    Path(folder).mkdir(parents=True, exist_ok=True)
    for path, text, mode in zip((key, certificate), _core.generate_key(name), (0o600, 0o644), strict=True):
        with replacing(path, mode) as stream:
            stream.write(text.encode())
    return key, certificate


def _read_pem(path: Path) -> bytes:
    """Mail and editors may have changed the encoding, the line ends or the indentation."""
    require_file(path, _LARGEST)
    return b"\n".join(line.strip() for line in re.sub(rb"[\x00\x80-\xff]", b"", path.read_bytes()).splitlines())


def read_certificate(path: Path) -> bytes:
    pem = _read_pem(path)
    if b"PRIVATE KEY" in pem:
        raise ValueError(f"{path} holds a private key, which is not to be shared: name the .crt file")
    try:
        return _core.read_certificate(pem)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_key(path: Path) -> bytes:
    pem = _read_pem(path)
    if os.name == "posix" and path.stat().st_mode & 0o077:
        note(f"{path} can be read by other users: chmod 600 it")
    return pem


def derive_secret(path: Path) -> bytes:
    """Bytes that only the key's holder has, and that are the same in each run."""
    return hmac.digest(b"".join(_read_pem(path).split()), b"fdadmm secret", "sha256")
