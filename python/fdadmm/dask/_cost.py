"""The memory that agents need on a worker, as docs/methods/cluster.md models it."""

from collections.abc import Sequence

#: What Python and the libraries take.
BASE = 300_000_000
#: The share of its limit at which Dask ends a worker.
FATAL = 0.95


def agent_bytes(rows: int, columns: int, scores: int, solver: str, links: int) -> int:
    """`columns` are the dense ones."""
    return 8 * rows * (columns + (10 * scores if solver == "newton" else 24 + 3 * links))


def root_bytes(rows: int, widths: Sequence[int], scores: int) -> int:
    """Newton's root keeps a direction for each round. It is counted with the least room that it takes for them."""
    return 8 * rows * scores * (min(24, scores * sum(widths)) + 12)
