"""Named blocks that can be split by rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from fdadmm._problem.blocks import Labelled, as_table, require_same_index, require_same_lengths


class NamedBlocks:
    """A dict of blocks in a form that scikit-learn's model selection can split by rows.

    The estimators take it wherever they take the dict. Its length is the number of rows, and indexing it picks rows.

    Parameters
    ----------
    blocks : dict of arrays, sparse matrices, or pandas or Polars frames
        Each agent's columns, by name.

    Attributes
    ----------
    blocks : dict
    shape : tuple of int
        The rows, and the columns of all blocks.

    Examples
    --------
    >>> X = NamedBlocks({"bank": np.ones((50, 2)), "shop": np.ones((50, 3))})
    >>> X[:10]
    <NamedBlocks of 10 rows: 'bank' has 2 columns, 'shop' has 3 columns>
    """

    def __init__(self, blocks: Mapping[Any, Any]) -> None:
        if not (isinstance(blocks, Mapping) and blocks):
            raise ValueError(f"NamedBlocks needs a dict with at least one agent's columns; got {type(blocks)}")
        shaped = {agent: block if hasattr(block, "shape") else np.asarray(block) for agent, block in blocks.items()}
        self.blocks: dict[Hashable, Any] = {agent: as_table(block) for agent, block in shaped.items()}
        if isinstance(blocks, Labelled):
            self.blocks = Labelled(self.blocks, blocks.features)
        for agent, block in self.blocks.items():
            if len(block.shape) != 2:
                raise ValueError(f"agent {agent!r} must have rows and columns, but has the shape {block.shape}")
        require_same_lengths(self.blocks)
        require_same_index({f"agent {agent!r}": block for agent, block in self.blocks.items()})

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), sum(block.shape[1] for block in self.blocks.values())

    def __len__(self) -> int:
        return int(next(iter(self.blocks.values())).shape[0])

    def __getitem__(self, rows: Any) -> "NamedBlocks":
        if isinstance(rows, tuple) and len(rows) == 2 and (rows[1] is ... or str(rows[1]) == str(slice(None))):
            rows = rows[0]
        if isinstance(rows, str | tuple):
            raise TypeError(f"NamedBlocks are indexed by rows; an agent's block is .blocks[name]; got {rows!r}")
        picked = np.atleast_1d(np.arange(len(self))[rows])
        taken = {
            agent: _safe_indexing(block.tocsr() if hasattr(block, "tocsr") else block, picked)
            for agent, block in self.blocks.items()
        }
        return NamedBlocks(Labelled(taken, self.blocks.features) if isinstance(self.blocks, Labelled) else taken)

    def __repr__(self) -> str:
        widths = ", ".join(f"{agent!r} has {block.shape[1]} columns" for agent, block in self.blocks.items())
        return f"<NamedBlocks of {len(self):,} rows: {widths}>"


def unwrapped(X: Any) -> Any:
    return X.blocks if isinstance(X, NamedBlocks) else X
