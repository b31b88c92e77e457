"""One owner's table on its way into a fit, and a model's scores on their way out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import polars as pl

from fdadmm import losses
from fdadmm._checks import Floats, listing
from fdadmm._classifier import decisions, probabilities, winners
from fdadmm._files.features import Columns, stored_values, target_values, without_gaps
from fdadmm._files.recipes import parse_loss
from fdadmm._files.stored import Feature, Missing, Share, Stored
from fdadmm._files.table import Table


def require_policy(missing: Any) -> None:
    if missing not in get_args(Missing):
        raise ValueError(f"--missing must be one of {listing(get_args(Missing))}; got {missing!r}")


@dataclass(frozen=True)
class Holding:
    name: str
    rows_read: int
    #: The rows that may be matched with other owners'.
    table: Table
    columns: Columns
    unused: list[str]

    @classmethod
    def choose(cls, name: str, table: Table, unused: Sequence[str], categorical: Collection[str]) -> "Holding":
        return cls(name, len(table), table, Columns.choose(table, unused, categorical), list(unused))

    def complete(self, missing: str, target: str | None, classifying: bool) -> "Holding":
        """Drop the rows that the rule for missing values drops. A target is never imputed."""
        needed = [self.columns.values(self.table, name) for name in self.columns.numeric] if missing == "drop" else []
        if target and missing != "error":
            needed.append(target_values(self.table, target, classifying))
        return replace(self, table=without_gaps(self.table, needed)) if needed else self

    def share(self, features: list[Feature], coefficients: Floats) -> Share:
        """Give the features their coefficients, of which there is one row for each score."""
        rows = iter(np.atleast_2d(coefficients).T.tolist())
        for feature in features:
            feature.coefficients = [next(rows) for _ in feature.labels]
        return Share(name=self.name, rows_read=self.rows_read, unused=self.unused, features=features)


def predictable(table: Table, share: Share, missing: str) -> Table:
    for feature in share.features:
        table.names.require(feature.column, f"the agent {share.name!r} had it in the fit")
    if missing != "drop":
        return table
    return without_gaps(table, [stored_values(table, feature) for feature in share.features])


def require_probabilities(stored: Stored) -> None:
    if not isinstance(parse_loss(stored.loss), losses.LogLoss):
        raise ValueError(f"only the log loss gives probabilities, and this model has the loss {stored.loss!r}")


def predictions(stored: Stored, table: Table, scores: Floats, with_probabilities: bool) -> pl.DataFrame:
    """Turn the sum of the agents' scores into the id column and `prediction`."""
    scores = decisions(scores + stored.intercept)
    columns: dict[str, Any] = {"id" if table.id_column == "prediction" else table.id_column: table.ids}
    if stored.classes is None:
        return pl.DataFrame(columns | {"prediction": parse_loss(stored.loss)._mean(scores)})
    columns["prediction"] = pl.Series(stored.classes).gather(winners(scores))
    if with_probabilities:
        columns |= {f"probability_{label}": p for label, p in zip(stored.classes, probabilities(scores).T, strict=True)}
    return pl.DataFrame(columns)
