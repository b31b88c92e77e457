"""The rows that several tables have in common."""

from collections.abc import Sequence

from fdadmm._files.rows import Table
from fdadmm._problem.checks import listing


def align(tables: Sequence[Table]) -> list[Table]:
    """Keep the rows whose id is in every table, in the order of the first."""
    shared = tables[0].ids.to_frame("id").with_row_index("0")
    for at, table in enumerate(tables[1:], 1):
        joined = shared.join(table.ids.to_frame("id").with_row_index(str(at)), on="id", maintain_order="left")
        if joined.is_empty():
            before = " and ".join(earlier.source for earlier in tables[:at])
            raise ValueError(
                f"no id is in all files: {before} {'has' if at == 1 else 'share'} ids like "
                f"{listing(shared['id'].head(4))}, and {table.source} has {listing(table.ids.head(4))}. "
                "Ids are compared as text"
            )
        shared = joined
    return [table.take(shared[str(at)].rechunk()) for at, table in enumerate(tables)]
