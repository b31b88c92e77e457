"""Parquet and Feather files, and folders of Parquet files."""

import io
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from fdadmm._files.cells import Cells
from fdadmm._files.frames import from_polars
from fdadmm._files.headers import Dialect
from fdadmm._files.storage import LARGEST_TABLE, MOST_CELLS, MOST_COLUMNS, note
from fdadmm._problem.checks import listing


@contextmanager
def _reading(source: object, form: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise ValueError(f"{source} is a damaged {form} file: {error}") from None


def _shape(scan: pl.LazyFrame) -> tuple[int, int]:
    return scan.select(pl.len()).collect().item(), len(scan.collect_schema())


def _require_modest(source: object, shapes: Sequence[tuple[int, int]]) -> None:
    rows, columns = sum(shape[0] for shape in shapes), max(shape[1] for shape in shapes)
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        limits = f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells"
        raise ValueError(f"{source} has {rows:,} rows and {columns:,} columns, and the limits are {limits}")


def _pandas_categories(file: Any) -> list[str]:
    """Parquet has no categories of numbers, but pandas notes them."""
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        described = json.loads(pl.read_parquet_metadata(file)["pandas"])["columns"]
        return [column["field_name"] for column in described if column["pandas_type"] == "categorical"]
    return []


def read_parquet(source: str, content: bytes, dialect: Dialect) -> Cells:
    with _reading(source, "Parquet"):
        scan = pl.scan_parquet(io.BytesIO(content))
        _require_modest(source, [_shape(scan)])
        return from_polars(scan.collect(), source, dialect, _pandas_categories(io.BytesIO(content)))


def read_feather(source: str, content: bytes, dialect: Dialect) -> Cells:
    with _reading(source, "Feather"):
        scan = pl.scan_ipc(io.BytesIO(content))
        _require_modest(source, [_shape(scan)])
        return from_polars(scan.collect(), source, dialect)


def _parts(folder: Path) -> list[Path]:
    """In the order of their numbers. Names that start with _ or . are the writer's own notes."""

    def is_parquet(path: Path) -> bool:
        with path.open("rb") as stream:
            return stream.read(4) == b"PAR1" or path.suffix == ".parquet"

    inner = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = [folder / path for path in inner if not any(part[0] in "_." and "=" not in part for part in path.parts)]
    if not (parts := list(filter(is_parquet, files))):
        raise ValueError(f"{folder} is a folder without Parquet files")
    if others := sorted({*files} - {*parts}):
        note(f"{folder}: only Parquet files were read, and not {listing(path.name for path in others)}")
    if (size := sum(path.stat().st_size for path in parts)) > LARGEST_TABLE:
        raise ValueError(f"{folder} has {size:,} bytes, and the limit for a table is {LARGEST_TABLE:,}")
    return sorted(parts, key=lambda path: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), str(path)))


def read_folder(folder: Path, dialect: Dialect) -> Cells:
    """A subfolder ``name=value`` gives its rows that value in a column of that name."""
    scans, shapes, frames = {}, [], list[pl.DataFrame]()
    for path in _parts(folder):
        with _reading(path, "Parquet"):
            scans[path] = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
            shapes.append(_shape(scans[path]))
    _require_modest(folder, shapes)
    first = next(iter(scans))
    for path, scan in scans.items():
        with _reading(path, "Parquet"):
            frame = scan.collect()
        for name, value in (
            map(unquote, part.split("=", 1)) for part in path.relative_to(folder).parts[:-1] if "=" in part
        ):
            if name not in frame.columns:
                shown = None if value == "__HIVE_DEFAULT_PARTITION__" else value
                frame = frame.with_columns(pl.lit(shown, pl.String).alias(name))
        if frames and (differing := sorted({*frame.columns} ^ {*frames[0].columns})):
            raise ValueError(f"{path} and {first} differ in the columns {listing(differing)}")
        frames.append(frame[frames[0].columns] if frames else frame)
    try:
        whole = pl.concat(frames, how="vertical_relaxed")
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"the files of {folder} have columns of different types: {error}") from None
    return from_polars(whole, str(folder), dialect, _pandas_categories(first))
