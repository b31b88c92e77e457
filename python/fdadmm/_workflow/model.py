"""A model that was fitted to tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from fdadmm._files.headers import Dialect
from fdadmm._files.matching import align
from fdadmm._files.rows import read
from fdadmm._files.storage import AnyPath
from fdadmm._workflow import stored
from fdadmm._workflow.agents import for_each, match_files, name_files
from fdadmm._workflow.features import score
from fdadmm._workflow.owner import require_policy
from fdadmm._workflow.predicting import predictable, predictions, require_probabilities


class Model:
    """Coefficients, with all that was learned to prepare the columns.

    It comes from :func:`fdadmm.tables.fit` or :meth:`load`. The one from :meth:`fdadmm.Party.fit` has that party's
    coefficients alone.
    """

    def __init__(self, record: stored.Stored) -> None:
        self._stored = record

    @classmethod
    def load(cls, path: AnyPath) -> "Model":
        """Read a model file."""
        return cls(stored.load(stored.Stored, path))

    def save(self, path: AnyPath) -> None:
        """Write the model as JSON. An earlier file stays whole until the new one is."""
        stored.save(self._stored, path)

    @property
    def coefficients(self) -> dict[str, dict[str, Any]]:
        """By agent and encoded column, a number or, with more than two classes, a list with one for each class.

        With ``standardize`` they apply to the standardized columns.
        """
        return {
            agent.name: {
                label: row[0] if len(row) == 1 else list(row)
                for feature in agent.features
                for label, row in zip(feature.labels, feature.coefficients, strict=True)
            }
            for agent in self._stored.agents
        }

    @property
    def intercept(self) -> Any:
        """A number or, with more than two classes, a list. Among parties it is 0 except at the label holder."""
        values = self._stored.intercept
        return values[0] if len(values) == 1 else list(values)

    def summary(self) -> dict[str, Any]:
        """Return what ``--json`` prints: the settings, the rows read and matched, the rounds and the coefficients."""
        record = self._stored
        fields = record.model_dump(
            include={"task", "loss", "penalty", "alpha", "classes", "rounds", "bytes", "converged"}
        )
        rows = {"rows_read": {agent.name: agent.rows_read for agent in record.agents}, "rows_matched": record.rows}
        return fields | rows | {"intercept": self.intercept, "coefficients": self.coefficients}

    def predict(
        self,
        files: Any,
        id: str | Mapping[str, str],
        *,
        missing: str | None = None,
        probabilities: bool = False,
        dialect: Dialect | Mapping[str, Dialect] | None = None,
    ) -> pl.DataFrame:
        """Predict the rows whose id is in all files, in the order of the first file.

        Parameters
        ----------
        files, id, dialect
            As in :func:`fdadmm.tables.fit`. Neither the order of the files nor that of their columns matters.
        missing : "error", "drop", "impute" or None, default=None
            None is the rule of the fit.
        probabilities : bool, default=False
            Add a column for each class. Only the log loss has them.

        Returns
        -------
        Polars frame
            The id column, and ``prediction``.
        """
        return self._predict(files, id, missing, probabilities, dialect)[0]

    def _predict(
        self, files: Any, id: Any, missing: str | None, probabilities: bool, dialect: Any
    ) -> tuple[pl.DataFrame, dict[str, int]]:
        """Also return the rows that each file had."""
        record, named = self._stored, name_files(files)
        if record.joint_fit:
            raise ValueError(
                "this is one party's part of a model, which predicts with the others: fdadmm party predict"
            )
        require_policy(missing := missing or record.missing)
        if probabilities:
            require_probabilities(record)
        ids, dialects = for_each("--id", id, list(named), ""), for_each("dialect", dialect, list(named))
        text = [feature.column for agent in record.agents for feature in agent.features if feature.kind == "category"]
        tables = {
            name: read(data, ids[name], name=name, text=text, dialect=dialects[name], drop=missing == "drop")
            for name, data in named.items()
        }
        shares = match_files(record.agents, tables)
        aligned = align([predictable(table, shares[name], missing) for name, table in tables.items()])
        by_agent = {share.name: table for share, table in zip(shares.values(), aligned, strict=True)}
        scores = np.zeros((len(aligned[0]), len(record.intercept)))
        for agent in (agent for agent in record.agents if agent.features):
            scores += score(by_agent[agent.name], agent.features, len(record.intercept), missing == "impute")
        counts = {name: len(table) for name, table in tables.items()}
        return predictions(record, aligned[0], scores, probabilities), counts
