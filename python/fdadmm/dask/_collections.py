"""Users' Dask collections as one lazy array for each agent, and predictions from them."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import dask
import dask.array as da
import numpy as np

from fdadmm._problem.blocks import (
    Blocks,
    as_table,
    is_dict,
    non_finite,
    non_finite_column,
    require_same_lengths,
)
from fdadmm._problem.checks import Floats
from fdadmm._problem.partition import Layout, read_partition
from fdadmm.dask import _sources


def is_lazy(X: Any) -> bool:
    return any(map(dask.is_dask_collection, X.values() if is_dict(X) else [X]))


def read_blocks(
    X: Any, cut: Callable[[Any, Any], Layout], client: Any, vectors: Mapping[str, Any], held: list[Any] | None
) -> tuple[Blocks, list[Any]]:
    """Read a dict of blocks, or one table that `cut` gives the layout of, and bring the vectors into memory.

    All pandas indexes must be equal. See `_sources.read` for `held`.
    """
    if is_dict(X) and not X:
        raise ValueError("there are no blocks: give at least one agent's columns")
    tables = {f"agent {agent!r}": as_table(table) for agent, table in X.items()} if is_dict(X) else {"X": X}
    sources, in_memory = _sources.read(tables, list(vectors.values()), client, held)
    arrays = dict(zip(X if is_dict(X) else [None], (source.array for source in sources.values()), strict=True))
    require_same_lengths(arrays)
    indexes = {owner: source.index for owner, source in sources.items()}
    indexes |= dict(zip(vectors, map(_sources.index_of, in_memory), strict=True))
    known = [(owner, index) for owner, index in indexes.items() if index is not None]
    for owner, index in known[1:]:
        if index != known[0][1]:
            raise ValueError(
                f"{known[0][0]} and {owner} have different indexes, so their rows may not belong together; align them, "
                "or pass .to_dask_array() if they are in the same order"
            )
    if not next(iter(arrays.values())).shape[0]:
        raise ValueError("X has no rows")
    if not is_dict(X):
        return Blocks.cut(arrays[None], cut(arrays[None], sources["X"].names)), in_memory
    widths = {agent: array.shape[1] for agent, array in arrays.items()}
    layout = Layout.side_by_side(widths, [source.names for source in sources.values()])
    return Blocks(layout, list(arrays.values())), in_memory


def layout_of(X: Any, partition: Any, array: da.Array, names: Any) -> Layout:
    """Without a partition, each column chunk of a Dask array is an agent."""
    if partition is None and isinstance(X, da.Array):
        return Layout.side_by_side(dict(enumerate(filter(None, array.chunks[1]))))
    return read_partition(partition, array.shape[1], names)


def _product(chunk: Any, coefficients: Floats, places: list[str]) -> Floats:
    chunk = _sources.as_chunk(chunk, "X")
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
