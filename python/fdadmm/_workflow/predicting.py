"""A model's scores on their way out."""

from typing import Any

import polars as pl

from fdadmm import losses
from fdadmm._estimators.classifier import decisions, probabilities, winners
from fdadmm._files.rows import Table
from fdadmm._problem.checks import Floats
from fdadmm._workflow.features import stored_values, without_gaps
from fdadmm._workflow.recipes import parse_loss
from fdadmm._workflow.stored import Share, Stored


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
