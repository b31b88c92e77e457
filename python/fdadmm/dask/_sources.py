"""Users' Dask collections as arrays with known chunks, such that all of them see the same rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import flatten
from distributed import futures_of
from scipy import sparse

from fdadmm._problem.blocks import as_matrix, column_names


@dataclass(frozen=True)
class Source:
    array: da.Array
    names: Any
    #: The hash of its pandas index, if it had one.
    index: int | None


def as_chunk(chunk: Any, owner: str) -> Any:
    """Return float64 values as an array or a SciPy sparse matrix."""
    chunk = chunk.tocsr() if hasattr(chunk, "tocsr") else chunk.tocoo().tocsr() if hasattr(chunk, "tocoo") else chunk
    return as_matrix(chunk, owner) if chunk.shape[0] else np.zeros(chunk.shape)


def _survey(part: Any) -> tuple[tuple[int, ...], int, int]:
    """The shape, and two sums from which a hash of a whole index follows, however it is cut."""
    if not hasattr(part, "iloc"):
        return part.shape, 0, 0
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(part.index, index=False).to_numpy()
    return part.shape, int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64))


def _index_hash(surveys: Any) -> int:
    start = total = 0
    for shape, plain, weighted in surveys:
        total, start = total + weighted + (start + 1) * plain, start + shape[0]
    return total % 2**64


def index_of(table: Any) -> int | None:
    """For data in memory."""
    return _index_hash([_survey(table)]) if hasattr(table, "iloc") else None


def _is_frame(collection: Any) -> bool:
    return hasattr(collection, "to_dask_array")


def _needs_survey(table: Any) -> bool:
    return dask.is_dask_collection(table) and (_is_frame(table) or bool(np.isnan(table.shape).any()))


def share_work(arrays: Sequence[Any]) -> bool:
    """Whether a task is needed for more than one of them."""
    keys = [set(each.__dask_graph__().cull(set(flatten(each.__dask_keys__())))) for each in arrays]
    return sum(map(len, keys)) > len(set().union(*keys))


def _parts(collections: Sequence[Any]) -> list[list[Any]]:
    """Each one's partitions. Optimizing them one by one would give each its own copy of a source that they share."""
    return [list(np.ravel(each.to_delayed(optimize_graph=len(collections) == 1))) for each in collections]


def _require_numbers(table: Any, owner: str) -> None:
    if _is_frame(table):
        as_matrix(table._meta_nonempty.iloc[:1], owner)
    elif not isinstance(table, da.Array) or table.ndim != 2 or table.dtype.kind not in "biuf" or not table.shape[1]:
        raise ValueError(
            f"{owner} must be a Dask frame, or a Dask array of real numbers with rows and columns; got {table!r}"
        )


def _assemble(table: Any, parts: Sequence[Any], surveys: Sequence[Any], owner: str) -> Source:
    if _is_frame(table):
        values = (dask.delayed(as_chunk, pure=False)(part, owner) for part in parts)
        chunks = [da.from_delayed(own, shape, np.float64) for own, (shape, _, _) in zip(values, surveys, strict=True)]
        return Source(da.concatenate(chunks), column_names(table), _index_hash(surveys))
    chunks = [
        da.from_delayed(part, shape, meta=table._meta) for part, (shape, _, _) in zip(parts, surveys, strict=True)
    ]
    width = table.numblocks[1]
    return Source(da.block([chunks[first : first + width] for first in range(0, len(chunks), width)]), None, None)


def _plain(table: Any, owner: str) -> Source:
    if dask.is_dask_collection(table):
        return Source(table, None, None)
    matrix = as_matrix(table, owner)
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix
    return Source(da.from_array(matrix, -1, name=False, asarray=False), column_names(table), index_of(table))


def read(
    tables: dict[str, Any], vectors: Sequence[Any], client: Any, held: list[Any] | None
) -> tuple[dict[str, Source], list[Any]]:
    """Return a source for each owner, and the vectors in memory.

    In a fit, which gives a list for the futures that are `held`, each partition is computed once. So where a first pass
    is needed, for lengths or for a vector, its partitions stay on the cluster.
    """
    lazy = {owner: table for owner, table in tables.items() if dask.is_dask_collection(table)}
    for owner, table in lazy.items():
        _require_numbers(table, owner)
    vectors = [own.rechunk({1: -1}) if isinstance(own, da.Array) and own.ndim == 2 else own for own in vectors]
    waiting = [vector for vector in vectors if dask.is_dask_collection(vector)]
    if held is None:
        lazy = {owner: table for owner, table in lazy.items() if _needs_survey(table)}
    elif not any(map(_needs_survey, lazy.values())) and not any(
        not isinstance(vector, da.Array) or share_work([vector, table]) for vector in waiting for table in lazy.values()
    ):
        lazy = {}
    parts = _parts([*lazy.values(), *waiting])
    if held is not None and lazy:
        kept = iter(client.persist([part for own in parts for part in own], optimize_graph=False))
        parts = [[next(kept) for _ in own] for own in parts]
        held += futures_of(parts)
    asked = [[dask.delayed(_survey, pure=False)(part) for part in own] for own in parts[: len(lazy)]]
    surveys, values = (
        dask.compute(asked, parts[len(lazy) :], scheduler=client, optimize_graph=False) if parts else ([], [])
    )
    found = {
        owner: _assemble(lazy[owner], own, survey, owner)
        for owner, own, survey in zip(lazy, parts, surveys, strict=False)
    }
    joined = (_join(vector, own) for vector, own in zip(waiting, values, strict=True))
    in_memory = [next(joined) if dask.is_dask_collection(vector) else vector for vector in vectors]
    return {owner: found.get(owner) or _plain(table, owner) for owner, table in tables.items()}, in_memory


def _join(vector: Any, parts: Sequence[Any]) -> Any:
    if not _is_frame(vector):
        return np.concatenate(parts) if np.ndim(parts[0]) else parts[0]
    import pandas as pd

    return pd.concat(parts)
