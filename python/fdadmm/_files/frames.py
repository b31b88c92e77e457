"""Frames and arrays, whose cells have types."""

from collections.abc import Collection
from typing import Any
from uuid import UUID

import numpy as np
import polars as pl
from scipy import sparse

from fdadmm._files.cells import Cells
from fdadmm._files.headers import Dialect, column_names


def from_polars(frame: pl.DataFrame, source: str, dialect: Dialect, categories: Collection[str] = ()) -> Cells:
    names, own = column_names(source, frame.columns), frame.get_columns()
    own = [values.ext.storage() if hasattr(values.dtype, "ext_storage") else values for values in own]
    declared = {
        name
        for name, values in zip(names, own, strict=True)
        if isinstance(values.dtype, pl.Categorical | pl.Enum) or values.name in categories
    }
    return Cells(dict(zip(names, own, strict=True)), dialect, declared=declared)


def _from_numpy(values: Any) -> pl.Series:
    """Polars lacks the coarse units of time, such as seconds."""
    is_coarse = values.dtype.kind in "mM" and np.datetime_data(values.dtype)[0] not in ("ms", "us", "ns")
    return pl.Series(values.astype(f"{values.dtype.kind}8[ms]") if is_coarse else values)


def from_vector(values: Any) -> pl.Series:
    """One column from a series, an array or a list."""
    if hasattr(values, "iloc"):
        return pl.Series(_from_pandas(values))
    if hasattr(values, "dtype") and (array := np.asarray(values)).dtype.kind in "biufmM":
        return _from_numpy(array)
    return pl.Series(values.tolist() if hasattr(values, "tolist") else list(values), strict=False)


def _from_pandas(values: Any) -> Any:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return values.to_numpy() if values.dtype == np.float64 else _from_numpy(values.to_numpy())
    cells = values.astype(object).where(values.notna(), None).tolist()
    return pl.Series([str(cell) if isinstance(cell, UUID) else cell for cell in cells], strict=False)


def from_memory(data: Any, source: str, dialect: Dialect) -> Cells:
    if isinstance(data, pl.DataFrame):
        return from_polars(data, source, dialect)
    if hasattr(data, "iloc") and not hasattr(data, "columns"):
        raise ValueError(f"{source} must be a frame, and not a Series: for one row, use frame.iloc[[row]]")
    if hasattr(data, "iloc"):
        levels = [name for name in data.index.names if name and name not in data.columns]
        data = data.reset_index(levels) if levels else data
        given = dict(zip(column_names(source, map(str, data.columns)), (own for _, own in data.items()), strict=True))
        typed = {
            name: pl.Series([float(cell) if type(cell) in (int, float) else None for cell in own], dtype=pl.Float64)
            for name, own in given.items()
            if own.dtype == object and {str} < set(map(type, own.dropna()))
        }
        declared = {name for name, own in given.items() if own.dtype.name == "category"}
        return Cells({name: _from_pandas(own) for name, own in given.items()}, dialect, typed=typed, declared=declared)
    matrix = None if sparse.issparse(data) else np.asarray(data)
    if matrix is None or matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(f"{source} must be a file's path, a frame or a dense 2-D array of numbers")
    is_plain = matrix.dtype == np.float64
    return Cells({f"x{at}": own if is_plain else pl.Series(own) for at, own in enumerate(matrix.T)}, dialect)
