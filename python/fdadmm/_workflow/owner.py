"""One owner's table on its way into a fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from fdadmm._files.rows import Table
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.features import Columns, target_values, without_gaps
from fdadmm._workflow.stored import Feature, Missing, Share


def require_policy(missing: Any) -> None:
    if missing not in get_args(Missing):
        raise ValueError(f"--missing must be one of {listing(get_args(Missing))}; got {missing!r}")


@dataclass(frozen=True)
class Owner:
    name: str
    rows_read: int
    #: The rows that may be matched with other owners'.
    table: Table
    columns: Columns
    unused: list[str]
    #: The column to predict, at the label holder.
    target: str

    @classmethod
    def choose(
        cls, name: str, table: Table, excluded: Sequence[str], categorical: Collection[str], target: str
    ) -> "Owner":
        unused = [*excluded, *filter(None, [target])]
        return cls(name, len(table), table, Columns.choose(table, unused, categorical), unused, target)

    def complete(self, missing: str, classifying: bool) -> "Owner":
        """Drop the rows that the rule for missing values drops. A target is never imputed."""
        needed = [self.columns.values(self.table, name) for name in self.columns.numeric] if missing == "drop" else []
        if self.target and missing != "error":
            needed.append(target_values(self.table, self.target, classifying))
        return replace(self, table=without_gaps(self.table, needed)) if needed else self

    def share(self, features: list[Feature], coefficients: Floats) -> Share:
        """Give the features their coefficients, of which there is one row for each score."""
        rows = iter(np.atleast_2d(coefficients).T.tolist())
        for feature in features:
            feature.coefficients = [next(rows) for _ in feature.labels]
        return Share(name=self.name, rows_read=self.rows_read, unused=self.unused, features=features)
