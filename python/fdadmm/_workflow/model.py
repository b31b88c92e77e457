"""A model that was fitted to tables."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from fdadmm._files.headers import Dialect
from fdadmm._files.storage import AnyPath
from fdadmm._stats import inference, wald
from fdadmm._stats.hazards import Residuals
from fdadmm._workflow import fallback, linking, predicting, ratios, stored
from fdadmm._workflow.agents import match_files, name_files, read_files
from fdadmm._workflow.follow_up import baseline_of
from fdadmm._workflow.group import Group


class Model:
    """Coefficients, with all that was learned to prepare the columns.

    It comes from :func:`fdadmm.tables.fit` or :meth:`load`. The one from :meth:`fdadmm.Party.fit` has that party's
    coefficients alone.
    """

    _split: pl.DataFrame | None = None
    _residuals: Residuals | None = None

    def __init__(
        self, record: stored.Stored, split: pl.DataFrame | None = None, residuals: Residuals | None = None
    ) -> None:
        self._stored, self._split, self._residuals = record, split, residuals

    @property
    def hazard_residuals(self) -> pl.DataFrame | None:
        """After a Cox fit to files with ``inference``: see :meth:`fdadmm.FeaturePartitionedCox.hazard_residuals`.

        They are not saved.
        """
        return self._residuals.table() if self._residuals else None

    @property
    def folds(self) -> pl.DataFrame | None:
        """After a fit with folds or held-out rows: the id, and ``fold``, which is -1 for those.

        It is not saved, and there is none under a hidden intersection.
        """
        return self._split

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

        With ``standardize`` they apply to the standardized columns. A reference level has 0, and under ``inference``
        it is left out.
        """

        def rows(feature: stored.Feature) -> Iterator[tuple[str, list[float]]]:
            if feature.kind == "category" and feature.reference is not None and not self._stored.inference:
                yield f"{feature.column}={feature.reference}", [0.0] * len(self._stored.intercept)
            yield from zip(feature.labels, feature.coefficients, strict=True)

        return {
            agent.name: {
                label: row[0] if len(row) == 1 else list(row)
                for feature in agent.features
                for label, row in rows(feature)
            }
            for agent in self._stored.agents
        }

    @property
    def intercept(self) -> Any:
        """A number or, with more than two classes, a list. Among parties it is 0 except at the label holder."""
        values = self._stored.intercept
        return values[0] if len(values) == 1 else list(values)

    @property
    def baseline_hazard(self) -> pl.DataFrame | None:
        """That of a Cox model, as in :class:`fdadmm.FeaturePartitionedCox`. Only the label holder's part has it."""
        return baseline_of(self._stored.baseline).table() if self._stored.baseline else None

    def inference(self, *, level: float = 0.95) -> pl.DataFrame:
        """Return the standard errors, tests and intervals of a fit with ``inference=True``, as the estimators do."""
        record, rows = self._stored, list[Any]()
        if record.inference is None:
            raise ValueError("this model has no standard errors: fit it with --inference")
        if record.inference.intercept:
            rows.append(((None, "intercept"), record.intercept[0], record.inference.intercept))
        for share in record.agents:
            for each in share.features:
                own = zip(each.labels, each.coefficients, each.errors or (), strict=True)
                rows += [((share.name, label), values[0], error) for label, values, error in own]
        labels, coefficients, errors = ([row[at] for row in rows] for at in range(3))
        return inference.table(labels, coefficients, errors, record.inference.freedom, level, record.task == "survival")

    def _tests(self) -> dict[str, Any]:
        """The part of the summary that comes with the standard errors."""
        found, shares = self._stored.inference, self._stored.agents

        def rows(tests: list[tuple[Any, stored.JointTest]], freedom: float | None = None) -> Any:
            own = [(agent, wald.Test(test.feature, test.df, test.statistic)) for agent, test in tests]
            return wald.table(own, freedom).to_dicts() if own else None

        of_hazards: list[Any] = [(share.name, own) for share in shares for own in share.hazard_tests]
        freedom = found.freedom if found and not found.robust else None
        return {
            "inference": found and self.inference().fill_nan(None).to_dicts(),
            "robust": bool(found and found.robust),
            "sampling_weights": bool(found and found.sampling_weights),
            "tests": rows([(share.name, own) for share in shares for own in share.tests], freedom),
            "proportional_hazards": rows([*of_hazards, (None, found.hazard_test)])
            if found and found.hazard_test
            else None,
            **{name: getattr(found, name, None) for name in ("log_likelihood", "aic", "bic")},
        }

    def summary(self) -> dict[str, Any]:
        """Return what ``--json`` prints: the settings, the rows, the rounds, the measures and the coefficients."""
        record = self._stored
        fields = record.model_dump(
            include={
                "task",
                "loss",
                "penalty",
                "alpha",
                "classes",
                "rounds",
                "bytes",
                "converged",
                "scores",
                "rows_held_out",
                "events",
                "clusters",
                "dispersion",
            }
        )
        rows: dict[str, Any] = {
            "rows_read": {agent.name: agent.rows_read for agent in record.agents},
            "rows_matched": record.rows,
            "people": record.people,
            "hidden": record.is_hidden,
            "matching": record.matching and record.matching.model_dump(),
            "fields": {own.name: own.match.model_dump()["fields"] for own in record.agents if own.match},
        }
        imputed, dates, pooled, references = (dict[str, Any]() for _ in range(4))
        for agent, feature in ((share.name, each) for share in record.agents for each in share.features):
            if feature.imputed:
                imputed.setdefault(agent, {})[feature.column] = {"rows": feature.imputed, "value": feature.shown_fill}
            if feature.kind == "number" and feature.form == "date":
                dates.setdefault(agent, {})[feature.column] = "days since 1970-01-01"
            if feature.kind == "category" and feature.pooled:
                merge = {"categories": feature.pooled, "into": feature.pool, "below": feature.pooled_below}
                pooled.setdefault(agent, {})[feature.column] = merge
            if feature.kind == "category" and (level := feature.reference or feature.baseline):
                references.setdefault(agent, {})[feature.column] = level
        fields["cv"] = record.search and record.search.model_dump(exclude={"converged"})
        fields |= self._tests() | {"measures": fields["scores"], "lift": record.lift and record.lift.model_dump()}
        fields["own_model"] = record.own_model and Model(record.own_model).summary()
        fields |= {role: own.column for role, own in record.extras.items()}
        fields["ratios"] = ratios.describe(record, fields["inference"])
        rows |= {"imputed": imputed, "dates": dates, "pooled": pooled, "references": references}
        rows["dropped"] = {agent.name: agent.dropped for agent in record.agents if agent.dropped}
        return fields | rows | {"intercept": self.intercept, "coefficients": self.coefficients}

    def predict(
        self,
        files: Any,
        id: Any = None,
        *,
        by_position: bool = False,
        match: Any = None,
        country: Any = None,
        repeated_ids: bool = False,
        missing: str | None = None,
        probabilities: bool = False,
        unpredicted: bool = False,
        flags: bool = False,
        at: float | Iterable[float] | None = None,
        fallback: bool = False,
        explain: bool = False,
        dialect: Dialect | Mapping[str, Dialect] | None = None,
    ) -> pl.DataFrame:
        """Predict the rows whose id is in all files, in the order of the first file.

        Parameters
        ----------
        files, id, by_position, dialect
            As in :func:`fdadmm.tables.fit`. Neither the order of the files nor that of their columns matters.
        match, country, repeated_ids
            Likewise. By default they are those of the fit, with its keys.
        missing : "error", "drop", "impute" or None, default=None
            None is the rule of the fit.
        probabilities : bool, default=False
            Add a column for each class. Only the log loss has them.
        unpredicted : bool, default=False
            Add the rows that got no prediction at the end, with a column ``reason``.
        flags : bool, default=False
            Add the columns ``imputed`` and ``unseen``: each row's numbers of imputed values and of unseen categories.
        at : float, list of float or None, default=None
            For a Cox model, add ``survival_TIME`` for each of these times: the probability of no event by then.
        fallback : bool, default=False
            After a fit with ``own_model``, let that predict the label holder's rows that another file lacks. The column
            ``model`` says ``joint`` or ``own``, and the rows are in the order of the label holder's file.
        explain : bool, default=False
            Add ``part_NAME`` for each agent: its part of the score, less that of its average training row. ``raises``
            and ``lowers`` name each agent's columns that move the score most.

        Returns
        -------
        Polars frame
            The id column, and ``prediction``. A Cox model's is the linear predictor.
        """
        frame = self._predict(locals()).table(unpredicted, flags)
        assert frame is not None
        return frame

    def _predict(self, given: Mapping[str, Any]) -> predicting.Prediction:
        """It takes the arguments of `predict`."""
        record = self._stored
        if record.joint_fit:
            raise ValueError(
                "this is one party's part of a model, which predicts with the others: fdadmm party predict"
            )
        request, files = predicting.Request.read(record, given), name_files(given["files"])
        matches = linking.matches(given, list(files))
        texts = [predicting.text_columns(record), {name: list(own.columns.values()) for name, own in matches.items()}]
        has_fields = any(own.match for own in record.agents) or any(own.columns for own in matches.values())
        drop = request.missing == "drop"
        tables = read_files(
            files, given["id"], given["by_position"], texts, given["dialect"], drop, "evident", has_fields
        )
        shares = match_files(predicting.needs(record, request), tables)
        for name, share in shares.items():
            own = linking.as_in_fit(tables[name], share.match, matches[name], given["by_position"])
            tables[name] = predicting.with_repeats(own, share, record, given["repeated_ids"])
        return fallback.predict(Group(), record, {name: (own, shares[name]) for name, own in tables.items()}, request)
