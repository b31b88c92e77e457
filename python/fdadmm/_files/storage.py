"""Bounded reading and atomic writing of files."""

import errno
import io
import os
import re
import secrets
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

AnyPath: TypeAlias = str | os.PathLike[str]

#: In place of a path, standard input or output.
STANDARD_STREAM = "-"
_MOST_PROBLEMS = 30
LARGEST_TABLE = 16 << 30
MOST_COLUMNS = 100_000
MOST_CELLS = 2_000_000_000
#: The characters that a terminal obeys: control codes, line separators, and changes of the direction of writing.
CONTROLS = r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]"


class DataWarning(UserWarning):
    """Something in the data that did not stop the work, but should be known."""


def note(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def escaped(text: str) -> str:
    """The text with its control characters written as Python writes them, so that a terminal shows them."""
    return re.sub(CONTROLS, lambda found: ascii(found[0])[1:-1], text)


def require_none(problems: Sequence[str], ending: str = "", most: int = _MOST_PROBLEMS) -> None:
    """Report all problems at once."""
    if len(problems) > 1:
        rest = [f"and {len(problems) - most:,} more"] * (len(problems) > most)
        raise ValueError("\n- ".join([f"there are {len(problems):,} problems:", *problems[:most], *rest]) + ending)
    if problems:
        raise ValueError(problems[0] + ending)


def require_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise ValueError(f"{path} {'is not an ordinary file' if path.exists() else 'does not exist'}")
    if (size := path.stat().st_size) > limit:
        raise ValueError(f"{path} has {size:,} bytes, and the limit for such a file is {limit:,}")


def require_writable(path: Path, inputs: Sequence[AnyPath] = ()) -> None:
    """Find out before the work is done whether its result can be kept."""
    if str(path) == STANDARD_STREAM:
        return
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not an ordinary file")
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise ValueError(f"cannot write {path}: its folder {'is read-only' if folder.is_dir() else 'does not exist'}")
    if any(Path(given).is_dir() and path.resolve().is_relative_to(Path(given).resolve()) for given in inputs):
        raise ValueError(f"{path} lies in a folder that is an input: choose another output")
    if path.exists() and any(Path(given).exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is an input, and writing to it would destroy it: choose another output")


def _sync_folder(folder: Path) -> None:
    """Until then a crash can undo a renaming. Not every system can do it."""
    if os.name != "posix" or not os.access(folder, os.R_OK):
        return
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(handle)


@contextmanager
def replacing(path: AnyPath, mode: int = 0o666, ready: Callable[[], object] = lambda: None) -> Iterator[BinaryIO]:
    """Write to a file that takes the place of `path` once it is whole on disk, and `ready` has returned."""
    if str(path) == STANDARD_STREAM:
        yield (whole := io.BytesIO())
        ready()
        sys.stdout.buffer.write(whole.getbuffer())
        sys.stdout.buffer.flush()
        return
    require_writable(Path(path))
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            if target.exists() and mode == 0o666:
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        ready()
        os.replace(draft, target)
        _sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)
