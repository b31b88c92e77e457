"""Users' Dask collections as one lazy array for each agent, and predictions from them."""

import operator
from collections.abc import Callable, Hashable, Mapping
from functools import reduce
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from fdadmm._problem.blocks import (
    Blocks,
    as_matrix,
    as_table,
    column_names,
    is_dict,
    non_finite,
    non_finite_column,
    require_same_lengths,
)
from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout, read_partition


def is_lazy(X: Any) -> bool:
    return any(map(dask.is_dask_collection, X.values() if is_dict(X) else [X]))


def as_chunk(chunk: Any, owner: str) -> Any:
    """Return float64 values as an array or a SciPy sparse matrix."""
    chunk = chunk.tocsr() if hasattr(chunk, "tocsr") else chunk.tocoo().tocsr() if hasattr(chunk, "tocoo") else chunk
    return as_matrix(chunk, owner) if chunk.shape[0] else np.zeros(chunk.shape)


def _index_sums(table: Any) -> tuple[int, int, int]:
    """The rows, and two sums from which a hash of a whole index follows, however it is cut."""
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(table.index, index=False).to_numpy()
    return len(hashes), int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64))


def _index_hash(parts: Any) -> int:
    start = total = 0
    for rows, plain, weighted in parts:
        total, start = total + weighted + (start + 1) * plain, start + rows
    return total % 2**64


def _as_array(table: Any, owner: str, client: Any) -> tuple[da.Array, int | None]:
    """Return a 2-D array with known chunks, and the hash of its pandas index if it had one."""
    if not dask.is_dask_collection(table):
        index = _index_hash([_index_sums(table)]) if hasattr(table, "iloc") else None
        matrix = as_matrix(table, owner)
        return da.from_array(
            sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix, -1, name=False, asarray=False
        ), index
    if hasattr(table, "to_dask_array"):
        as_matrix(table._meta_nonempty.iloc[:1], owner)
        parts = dask.compute(*map(dask.delayed(_index_sums), table.to_delayed()), scheduler=client)
        return table.astype(np.float64).to_dask_array(lengths=[rows for rows, _, _ in parts]), _index_hash(parts)
    if not isinstance(table, da.Array) or table.ndim != 2 or table.dtype.kind not in "biuf" or not table.shape[1]:
        raise ValueError(
            f"{owner} must be a Dask frame, or a Dask array of real numbers with rows and columns; got {table!r}"
        )
    if np.isnan(table.shape).any():
        shapes = np.reshape(
            dask.compute(*map(dask.delayed(np.shape), table.to_delayed().ravel()), scheduler=client),
            (*table.numblocks, 2),
        )
        chunks = tuple(shapes[:, 0, 0].tolist()), tuple(shapes[0, :, 1].tolist())
        table = da.Array(table.dask, table.name, chunks, meta=table._meta)
    return table, None


def read_blocks(X: Any, cut: Callable[[Any, Any], Layout], client: Any, *aligned: Any) -> Blocks:
    """Read a dict of blocks, or one table that `cut` gives the layout of. All pandas indexes must be equal."""
    given: Mapping[Hashable, Any] = X if is_dict(X) else {None: X}
    if not given:
        raise ValueError("there are no blocks: give at least one agent's columns")
    owners = {agent: f"agent {agent!r}" if given is X else "X" for agent in given}
    tables = {agent: as_table(table) if given is X else table for agent, table in given.items()}
    found = {agent: _as_array(table, owners[agent], client) for agent, table in tables.items()}
    arrays = {agent: array for agent, (array, _) in found.items()}
    require_same_lengths(arrays)
    indexes = {owners[agent]: index for agent, (_, index) in found.items() if index is not None}
    for name, vector in zip(("the target", "sample_weight", "offset"), aligned, strict=False):
        indexes |= {name: _index_hash([_index_sums(vector)])} if hasattr(vector, "iloc") else {}
    for owner, index in indexes.items():
        if index != indexes[first := next(iter(indexes))]:
            raise ValueError(
                f"{first} and {owner} have different indexes, so their rows may not belong together; align them, or "
                "pass .to_dask_array() if they are in the same order"
            )
    if not next(iter(arrays.values())).shape[0]:
        raise ValueError("X has no rows")
    if given is not X:
        return Blocks.cut(arrays[None], cut(arrays[None], column_names(X)))
    widths = {agent: array.shape[1] for agent, array in arrays.items()}
    return Blocks(Layout.side_by_side(widths, map(column_names, tables.values())), list(arrays.values()))


def layout_of(X: Any, partition: Any, array: da.Array, names: Any) -> Layout:
    """Without a partition, each column chunk of a Dask array is an agent."""
    if partition is None and isinstance(X, da.Array):
        return Layout.side_by_side(dict(enumerate(filter(None, array.chunks[1]))))
    return read_partition(partition, array.shape[1], names)


def _product(chunk: Any, coefficients: Floats, places: list[str]) -> Floats:
    chunk = as_chunk(chunk, "X")
    if (column := non_finite_column(chunk)) is not None:
        fault = non_finite(chunk[:, [column]])
        raise ValueError(f"{places[column]} {fault}" + " of a chunk" * ("row" in fault))
    return np.asarray(chunk @ coefficients.T)


def predict(
    blocks: Blocks, coefficients: Floats, intercept: Any, offset: Floats | None, finish: Callable[[Floats], Any]
) -> da.Array:
    """Each chunk is multiplied where it lies, and only scores are added."""
    layout, count, terms = blocks.layout, len(np.atleast_2d(coefficients)), []
    for agent, (block, own) in enumerate(zip(blocks.matrices, layout.split(np.atleast_2d(coefficients)), strict=True)):
        for at, (end, width) in enumerate(zip(np.cumsum(block.chunks[1]), block.chunks[1], strict=True)):
            places = [layout.describe(agent, column) for column in range(end - width, end)]
            arguments = {"coefficients": own[:, end - width : end], "places": places}
            terms.append(
                block.blocks[:, at].map_blocks(
                    _product, chunks=(block.chunks[0], count), meta=np.empty((0, 0)), **arguments
                )
            )
    # Adding in pairs keeps the graph shallow, and few partial scores in memory.
    while len(terms) > 1:
        terms = [reduce(operator.add, terms[at : at + 2]) for at in range(0, len(terms), 2)]
    scores = (terms[0][:, 0] if coefficients.ndim == 1 else terms[0]) + intercept
    if offset is not None:
        scores = (scores.T + da.from_array(offset, scores.chunks[:1])).T
    sample = finish(np.zeros((1, *scores.shape[1:])))
    dropped = [1] if sample.ndim < scores.ndim else []
    return scores.map_blocks(finish, chunks=(scores.chunks[0], *sample.shape[1:]), drop_axis=dropped, meta=sample[:0])
