"""Users' tables and vectors as the blocks that the core reads."""

import operator
import sys
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.partition import Layout

#: What a fit takes beside X, in the order of the arguments.
VECTORS = ("the target", "sample_weight", "offset", "strata", "entry")
_ENCODE = "encode them, for named blocks with fdadmm.BlockTransformer"


class Labelled(dict[Hashable, Any]):
    """A dict of blocks that also knows the columns' names of those that are no frames."""

    def __init__(self, blocks: Any = (), features: Mapping[Hashable, tuple[Hashable, ...]] | None = None) -> None:
        super().__init__(blocks)
        self.features = dict(features or {})


def names_in(tables: Mapping[Hashable, Any], agent: Hashable) -> tuple[Hashable, ...] | None:
    """Those of an agent's columns."""
    kept = tables.features.get(agent, ()) if isinstance(tables, Labelled) else ()
    return column_names(tables[agent]) or (kept if kept and np.shape(tables[agent])[1:] == (len(kept),) else None)


@dataclass(frozen=True)
class Blocks:
    """Each agent's columns: a float64 array, which is a view where it can be, or a CSC array."""

    layout: Layout
    matrices: list[Any]
    #: The dense array that they were cut from, if there is one. A product reads it faster than its parts.
    whole: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def cut(cls, matrix: Any, layout: Layout) -> "Blocks":
        matrix, whole = (sparse.csc_array(matrix), None) if is_sparse(matrix) else (matrix, matrix)
        return cls(layout, [_columns(matrix, _as_slice(columns)) for columns in layout.columns], whole=whole)

    @classmethod
    def from_mapping(cls, tables: Mapping[Hashable, Any], *aligned: Any) -> "Blocks":
        """Read one table for each agent. The pandas indexes of the tables and the `aligned` vectors must be equal."""
        if not tables:
            raise ValueError("there are no blocks: give at least one agent's columns")
        matrices = {agent: as_matrix(as_table(table), f"agent {agent!r}") for agent, table in tables.items()}
        require_same_lengths(matrices)
        named = {f"agent {agent!r}": table for agent, table in tables.items()}
        require_same_index(named | dict(zip(VECTORS, aligned, strict=False)))
        widths = {agent: matrix.shape[1] for agent, matrix in matrices.items()}
        layout = Layout.side_by_side(widths, [names_in(tables, agent) for agent in tables])
        return cls(layout, [sparse.csc_array(m) if is_sparse(m) else m for m in matrices.values()])

    @property
    def rows(self) -> int:
        return int(self.matrices[0].shape[0])

    def matching(self, layout: Layout) -> "Blocks":
        """Return these blocks in the order of a fitted layout, which they must fit."""
        if set(self.layout.agents) != set(layout.agents):
            raise ValueError(
                f"X has the agents {listing(self.layout.agents)}, but the fit had {listing(layout.agents)}"
            )
        order = [self.layout.agents.index(agent) for agent in layout.agents]
        for agent, at, columns, names in zip(layout.agents, order, layout.columns, layout.features, strict=True):
            width, found = self.matrices[at].shape[1], self.layout.features[at]
            if width != len(columns):
                raise ValueError(f"agent {agent!r} has {width} columns, but had {len(columns)} in the fit")
            if names and found and names != found:
                raise ValueError(f"agent {agent!r} has the columns {listing(found)}, but the fit had {listing(names)}")
        return Blocks(layout, [self.matrices[at] for at in order])

    def take(self, rows: Indices) -> "Blocks":
        return Blocks(self.layout, [matrix[_as_slice(rows), :] for matrix in self.matrices])

    def product(self, coefficients: Floats) -> Floats:
        """Multiply by a vector of coefficients, or by each row of a matrix of them."""
        with np.errstate(invalid="ignore"):
            if self.whole is not None:
                return np.asarray((coefficients @ self.whole.T).T)
            parts = zip(self.matrices, self.layout.split(coefficients), strict=True)
            return np.asarray(reduce(operator.iadd, (x @ matrix.T for matrix, x in parts)).T)

    def transposed(self, vector: Floats) -> list[Floats]:
        """Multiply each block's transpose by a vector."""
        return [np.asarray(vector @ matrix) for matrix in self.matrices]

    def require_finite(self) -> None:
        for agent, matrix in enumerate(self.matrices):
            if (column := non_finite_column(matrix)) is not None:
                self.refuse(agent, column)

    def refuse(self, agent: int, column: int) -> NoReturn:
        fault = non_finite(self.matrices[agent][:, [column]])
        raise ValueError(f"{self.layout.describe(agent, column)} {fault}") from None


def is_sparse(matrix: Any) -> bool:
    return type(matrix) is not np.ndarray and bool(sparse.issparse(matrix))


def is_dict(X: Any) -> bool:
    """Whether `X` is a dict of blocks. SciPy's DOK matrix is a dict, too."""
    return isinstance(X, Mapping) and not hasattr(X, "tocsc")


def for_core(matrix: Any) -> Any:
    if not is_sparse(matrix):
        return matrix
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    kind = np.int32 if matrix.indptr.dtype == matrix.indices.dtype == np.int32 else np.int64
    starts, indices = (np.require(part, kind, ["C", "A"]) for part in (matrix.indptr, matrix.indices))
    return matrix.shape[0], starts, indices[: starts[-1]], np.require(matrix.data[: starts[-1]], np.float64, ["C", "A"])


def non_finite_column(matrix: Any) -> int | None:
    """The first column that holds NaN, infinity, or values whose sum overflows."""
    with np.errstate(invalid="ignore", over="ignore"):
        return next(iter(np.flatnonzero(~np.isfinite(matrix.sum(axis=0))).tolist()), None)


def non_finite(column: Any) -> str:
    values = (column.toarray() if is_sparse(column) else column).ravel()
    rows = np.flatnonzero(~np.isfinite(values))
    if not len(rows):
        return "holds values too large to square: rescale it"
    return f"contains {'NaN' if np.isnan(values[rows[0]]) else 'infinity'}, first in row {rows[0]}"


def column_names(table: Any) -> tuple[Hashable, ...] | None:
    return tuple(table.columns) if hasattr(table, "columns") and hasattr(table, "dtypes") else None


def as_matrix(table: Any, owner: str, estimator: Any = None) -> Any:
    """Convert to float64 without looking at the values: the core does that in its first pass."""
    if type(table) is np.ndarray and table.dtype == np.float64 and table.ndim == 2 and table.size:
        return table if table.flags.aligned else table.copy("K")  # scikit-learn's checks take as long as a small fit
    if np.ma.is_masked(table):
        raise ValueError(f"{owner} has masked (missing) values: fill or drop them")
    try:
        matrix = check_array(table, accept_sparse=True, dtype=np.float64, ensure_all_finite=False, estimator=estimator)
    except (TypeError, ValueError) as error:
        kinds = zip(column_names(table) or (), getattr(table, "dtypes", ()), strict=False)
        words = ("float", "int", "uint", "bool", "decimal", "sparse", "double")
        if others := [name for name, kind in kinds if not str(kind).lower().startswith(words)]:
            raise ValueError(f"{owner} has columns that are not numbers: {listing(others)}; {_ENCODE}") from error
        if estimator is None:
            raise ValueError(f"{owner}: {error}") from error
        raise
    return matrix if is_sparse(matrix) else np.require(matrix, requirements="A")


def _as_floats(name: str, values: Any) -> Floats:
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        vector = np.asarray(values, np.float64, "C")
        return vector if vector.flags.aligned else vector.copy()
    if np.iscomplexobj(values) or np.ma.is_masked(values):
        raise ValueError(f"Complex data not supported, nor masked values: {name} must hold real numbers")
    try:
        return np.require(values, np.float64, ["C", "A", "E"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from error


def as_vector(name: str, values: Any, rows: int) -> Floats:
    vector = _as_floats(name, values)
    if vector.shape != (rows,):
        raise ValueError(f"{name} has shape {vector.shape}, but X has {rows} rows: inconsistent numbers of samples")
    if np.count_nonzero(np.isfinite(vector)) < rows:
        raise ValueError(f"{name} {non_finite(vector)}")
    return vector


def as_offset(offset: Any, rows: int) -> Floats | None:
    if offset is None:
        return None
    return as_vector("offset", np.full(rows, offset) if np.ndim(offset) == 0 else offset, rows)


def as_weights(sample_weight: Any, rows: int) -> Floats | None:
    if sample_weight is None:
        return None
    given = np.asarray(sample_weight)
    weights = as_vector("sample_weight", np.full(rows, given) if given.ndim == 0 else given, rows)
    if np.count_nonzero(weights < 0):
        raise ValueError(f"sample_weight is negative in row {np.argmax(weights < 0)}")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row: at least one weight must be non-zero")
    return weights


def as_table(table: Any) -> Any:
    """One column may be given as a vector."""
    if hasattr(table, "to_frame") and len(table.shape) == 1:
        return table.to_frame()
    return table[:, None] if hasattr(table, "__array_function__") and table.ndim == 1 else table


def _as_slice(positions: Indices) -> Any:
    first = int(positions[0]) if len(positions) else 0
    run = np.arange(first, first + len(positions), dtype=positions.dtype)
    return slice(first, first + len(run)) if len(run) and run.tobytes() == positions.tobytes() else positions


def _columns(matrix: Any, columns: Any) -> Any:
    """A view where one is possible. SciPy would copy, in its constructor too."""
    if not (is_sparse(matrix) and isinstance(columns, slice) and matrix.has_canonical_format):
        return matrix[:, columns]
    starts = matrix.indptr[columns.start : columns.stop + 1]
    view, stored = sparse.csc_array((matrix.shape[0], len(starts) - 1)), slice(starts[0], starts[-1])
    view.data, view.indices, view.indptr = matrix.data[stored], matrix.indices[stored], starts - starts[0]
    view.has_canonical_format = True
    return view


def require_same_lengths(matrices: Mapping[Hashable, Any]) -> None:
    lengths = {agent: matrix.shape[0] for agent, matrix in matrices.items()}
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"agent {agent!r} has {length}" for agent, length in list(lengths.items())[:20])
        raise ValueError(f"the blocks have different lengths (numbers of rows): {shown}")


def require_same_index(tables: Mapping[str, Any]) -> None:
    indexes = [(owner, table.index) for owner, table in tables.items() if hasattr(table, "iloc")]
    for owner, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {owner} have different pandas indexes, so their rows may not belong together; "
                "align them with .loc, or pass .to_numpy() if they are in the same order"
            )


def warn_of_other_order(X: Any, *vectors: Any, groups: Any = None) -> None:
    """Warn if two arguments' pandas indexes have the same labels in different orders. See `VECTORS` for the vectors."""
    if (pandas := sys.modules.get("pandas")) is None:
        return
    indexes = {}
    for owner, given in (("X", X), *zip(VECTORS, vectors, strict=False), ("groups", groups)):
        for table in given.values() if is_dict(given) else [given]:
            if isinstance(table, pandas.Series | pandas.DataFrame):
                indexes[owner] = table.index
    for (first, index), (second, other) in combinations(indexes.items(), 2):
        is_comparable = len(index) == len(other) and index.nlevels == other.nlevels
        if is_comparable and not index.equals(other) and index.isin(other).all() and other.isin(index).all():
            warnings.warn(
                f"{first} and {second} have the same labels in their pandas indexes, but in different orders. Rows "
                "are paired by position: align them with .loc, or pass .to_numpy() if they are in the same order.",
                stacklevel=4,
            )
            return
