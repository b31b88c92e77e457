"""The label holder's columns that group its rows: into clusters, and into those to train on and to test on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fdadmm._files.rows import Table
from fdadmm._problem.checks import Flags, Indices, listing
from fdadmm._workflow.follow_up import IS_MISSING
from fdadmm._workflow.labels import Labels
from fdadmm._workflow.stored import Extra

ROLES: tuple[Extra, ...] = ("cluster", "test_column")


@dataclass(frozen=True)
class Grouping:
    found: Mapping[Extra, Labels] = field(default_factory=dict)

    def gaps(self, table: Table) -> Iterator[Flags]:
        return (own.gaps(table) for own in self.found.values())

    def clusters(self, table: Table) -> Indices | None:
        """Like ids, they are compared as text. They are numbered from 0, with no number left out."""
        own = self.found.get("cluster")
        return None if own is None else np.unique(own.of(table).codes, return_inverse=True)[1]

    def held_out(self, table: Table) -> Flags | None:
        return self.found["test_column"].truths(table) == 1 if "test_column" in self.found else None

    def problems(self, table: Table) -> Iterator[str]:
        for role, own in self.found.items():
            where = f"{table.source}, column {own.name!r}"
            if (gaps := own.gaps(table)).any():
                yield table.fault(own.name, gaps, IS_MISSING)
            elif role == "cluster":
                if not np.ptp(own.of(table).codes):
                    yield (
                        f"{where} puts all rows into a single cluster ({listing(own.names(table))}): --cluster needs "
                        "the column that says which rows belong together"
                    )
            elif (strays := np.isnan(marks := own.truths(table))).any():
                yield table.fault(
                    own.name, strays, "is not yes or no, true or false, or 1 or 0, as --test-column needs"
                )
            elif not np.ptp(marks):
                yield f"{where} marks {'every' if marks[0] else 'no'} row, and --test-column needs rows of both kinds"

    def oddities(self, table: Table) -> Iterator[str]:
        clusters, held = self.clusters(table), self.held_out(table)
        if clusters is not None and self.found["cluster"].numbers is None:
            yield from self.found["cluster"].oddities(table, "a cluster")
        if clusters is not None and held is not None and (both := np.intersect1d(clusters[held], clusters[~held])).size:
            yield (
                f"{table.source}: --test-column splits {len(both):,} clusters, so the held-out measures are not those "
                "on new clusters"
            )
