"""The one way from the owners' new tables to predictions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from fdadmm._estimators.classifier import decisions, probabilities, winners
from fdadmm._files import columns, people
from fdadmm._files.columns import Column, Numbers, Texts, Wanted
from fdadmm._files.conventions import Convention
from fdadmm._files.rows import Table
from fdadmm._files.storage import note, require_none
from fdadmm._problem.checks import Floats, Indices, flag
from fdadmm._workflow import categories, explaining
from fdadmm._workflow.explaining import Reasons
from fdadmm._workflow.follow_up import Strata, baseline_of, survival_name, times_of
from fdadmm._workflow.group import Group
from fdadmm._workflow.linking import match_rows
from fdadmm._workflow.owner import require_policy
from fdadmm._workflow.recipes import parse_loss
from fdadmm._workflow.sample import Sample, note_imputed, without_gaps
from fdadmm._workflow.stored import Extra, ExtraColumn, Feature, Matching, Number, Share, Stored
from fdadmm._workflow.target import Extras

FLAGS = ("imputed", "unseen")


@dataclass(frozen=True)
class Request:
    """The checked options of a prediction."""

    missing: str
    probabilities: bool
    #: The times of the survival probabilities.
    at: tuple[float, ...]
    fallback: bool
    #: One of the `explaining.LEVELS`, and the step to which each agent rounds its part.
    explain: int
    step: float | None = None

    @classmethod
    def read(cls, record: Stored, given: Mapping[str, Any]) -> "Request":
        require_policy(missing := given["missing"] or record.missing)
        if given["probabilities"] and not parse_loss(record.loss)._has_probabilities:
            raise ValueError(
                f"only log_loss and multinomial give probabilities, and this model has the loss {record.loss!r}: leave "
                "--probabilities out" + ", and use --at TIME" * (record.task == "survival")
            )
        at = times_of(given["at"])
        if at and record.task != "survival":
            raise ValueError(f"only a Cox model gives survival probabilities, and not {record.loss!r}: leave --at out")
        if at and record.target and record.baseline is None:
            raise ValueError(
                "a sealed fit opens no baseline hazard, so this model gives no survival probabilities: leave --at out"
            )
        falls_back = flag("fallback", given.get("fallback", False))
        falls_back |= flag("fallback_if_down", given.get("fallback_if_down", False))
        if falls_back and record.target and record.own_model is None:
            raise ValueError(
                "--fallback needs the label holder's own model, and this fit has none: add --own-model to it"
            )
        explain = explaining.COLUMNS * flag("explain", given.get("explain", False))
        return cls(missing, given["probabilities"], at, falls_back, explain)


@dataclass(frozen=True)
class Prediction:
    #: The id and `prediction`, at the label holder.
    frame: pl.DataFrame | None
    #: The id and `reason` of the rows in this process that got none.
    unpredicted: pl.DataFrame
    rows_read: dict[str, int]
    rows_matched: int
    #: At the label holder, each predicted row's numbers of `imputed` values and `unseen` categories at all owners.
    flags: pl.DataFrame | None
    matching: Matching | None
    #: The numbers of the label holder's rows that the joint model has predicted, and how many its own model has.
    rows: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    rows_own: int = 0

    def flagged(self) -> "Prediction":
        """With those columns in the frame."""
        if self.frame is None or self.flags is None:
            return self
        return replace(
            self, frame=self.frame.rename({name: f"{name} id" for name in FLAGS}, strict=False).hstack(self.flags)
        )

    def summary(self) -> dict[str, Any]:
        return {
            "rows_read": self.rows_read,
            "rows_matched": self.rows_matched,
            "rows_own": self.rows_own,
            "rows_unpredicted": len(self.unpredicted),
            "matching": self.matching and self.matching.model_dump(),
        } | {f"rows_{name}": None if self.flags is None else int((self.flags[name] > 0).sum()) for name in FLAGS}

    def table(self, with_unpredicted: bool, with_flags: bool) -> pl.DataFrame | None:
        frame = (self.flagged() if with_flags else self).frame
        if frame is None or not with_unpredicted:
            return frame
        return pl.concat([frame, self.unpredicted], how="diagonal")


@dataclass(frozen=True)
class _Rows:
    """One owner's table, with the model's features under the table's own names."""

    table: Table
    features: list[Feature]
    found: dict[str, Column]
    extras: Extras
    strata: Strata | None

    @classmethod
    def read(cls, table: Table, share: Share, record: Stored, request: Request) -> "_Rows":
        features, problems, offsets = list[Feature](), list(table.problems), _extras(record, share, request)
        table = table.with_id_parts(own.column for own in offsets.values())
        for feature in share.features:
            try:
                name = table.names.require(feature.column, f"the agent {share.name!r} had it in the fit")
                features.append(feature if name == feature.column else feature.model_copy(update={"column": name}))
            except ValueError as error:
                problems.append(str(error))
        wanted: dict[str, Wanted] = {f.column: f.form if isinstance(f, Number) else "text" for f in features}
        known = {
            f.column: Convention(f.form, f.decimal, f.date_order, f.unit) for f in features if isinstance(f, Number)
        }
        named = {
            role: table.names.require(own.column, f"it was the {role} in the fit") for role, own in offsets.items()
        }
        known |= {name: Convention(decimal=offsets[role].decimal) for role, name in named.items()}
        more: dict[str, Wanted] = {name: "text" if role == "strata" else "number" for role, name in named.items()}
        found, unreadable = columns.interpret(table, wanted | more, known)
        strata = None
        if isinstance(texts := found.get(named.get("strata", "")), Texts):
            strata = Strata(named["strata"], texts, [str(own.stratum) for own in record.baseline or ()])
        extras = {
            role: (name, column) for role, name in named.items() if isinstance(column := found.get(name), Numbers)
        }
        found = {name: column for name, column in found.items() if name in wanted}
        for name, column in found.items():
            if isinstance(column, Numbers):
                problems += _changes(f"{table.source}, column {name!r}", known[name], column.convention)
        own = cls(
            replace(table, problems=problems + unreadable),
            [f for f in features if f.column in found],
            found,
            Extras(extras),
            strata,
        )
        return replace(own, table=without_gaps(own.table, own._gaps())) if request.missing == "drop" else own

    def problems(self, sample: Sample, missing: str) -> list[str]:
        faults = sample.stored_problems(self.features, missing == "impute")
        unknown = self.strata.problems(sample.table) if self.strata else ()
        return [*self.table.problems, *self.extras.problems(sample.table), *unknown, *faults]

    def parts(self, sample: Sample, count: int) -> Floats:
        """Each row's part of that many scores, and then its `FLAGS`."""
        scores = np.zeros((len(sample.table), count))
        if rows := [row for feature in self.features for row in feature.coefficients]:
            scores += _product(sample.encode(self.features), np.array(rows))
        note_imputed(sample.table.source, list(sample.gap_counts(self.features)), False)
        return np.hstack([scores, sample.made_up(self.features)])

    def _gaps(self) -> Iterator[Any]:
        yield from self.extras.gaps(self.table)
        if self.strata:
            yield self.strata.codes(self.table) == categories.GAP
        for feature in self.features:
            if isinstance(column := self.found[feature.column], Numbers):
                yield columns.gaps(self.table, column, column.of(self.table))
            elif not isinstance(feature, Number):
                yield self.table.pick(categories.encode_feature(column, feature)) == categories.GAP


def _changes(where: str, fitted: Convention, now: Convention) -> Iterator[str]:
    if fitted.form != now.form:
        yield f"{where} holds {now.form}s, but held {fitted.form}s in the fit: write it as it was then"
    elif fitted.unit and now.unit and fitted.unit != now.unit:
        yield f"{where} is in {now.unit}, but was in {fitted.unit} in the fit: convert it"
    elif fitted.unit != now.unit and "%" in (fitted.unit, now.unit):
        note(f"{where} has percent signs only {'now' if now.unit else 'in the fit'}; 5% is read as 0.05, and 5 as 5")


def _extras(record: Stored, share: Share, request: Request) -> dict[Extra, ExtraColumn]:
    """The columns that an agent needs beside its features."""
    roles = ("offset", "exposure", *["strata"] * bool(request.at))
    return {role: own for role, own in record.extras.items() if role in roles and own.agent == share.name}


def needs(record: Stored, request: Request) -> list[tuple[Share, list[str]]]:
    """Each agent, with the columns that it needs to predict."""
    return [(s, [own.column for own in (*s.features, *_extras(record, s, request).values())]) for s in record.agents]


def text_columns(record: Stored) -> list[str]:
    strata = [own.column for role, own in record.extras.items() if role == "strata"]
    fields = [own.column for agent in record.agents if agent.match for own in agent.match.fields.values()]
    return strata + fields + [own.column for agent in record.agents for own in agent.features if own.kind == "category"]


def with_repeats(table: Table, share: Share, record: Stored, is_asked: bool) -> Table:
    """The label holder's table may have them on request, or if it could in the fit."""
    is_usual = record.people is not None and bool(table.id_columns or table.fields)
    return table.with_repeats() if share.name == record.label_holder and (is_asked or is_usual) else table


def predict(group: Group, record: Stored, tables: Mapping[str, tuple[Table, Share]], request: Request) -> Prediction:
    """The predictions are in the order of the first table."""
    owners = {name: _Rows.read(table, share, record, request) for name, (table, share) in tables.items()}
    missing = request.missing

    def checked(matched: Mapping[str, Table]) -> dict[str, Sample]:
        samples = {name: Sample(matched[name], own.found) for name, own in owners.items()}
        require_none([problem for name, own in owners.items() for problem in own.problems(samples[name], missing)])
        return samples

    complete = {name: own.table for name, own in owners.items()}
    if any(table.problems for table in complete.values()):
        checked(complete)
    names = {share.name: name for name, (_, share) in tables.items()}
    holder = names.get(record.label_holder or "", next(iter(tables)))
    is_by_row = bool(complete[holder].fields or complete[holder].repeats)
    keys = list(record.matching.keys) if record.matching and complete[holder].fields else []
    linked = match_rows(group, complete, [table for table, _ in tables.values()], holder, keys)
    group.doing("scoring its rows")
    matched, persons = linked.tables, linked.persons
    samples, first = checked(matched), matched[holder if is_by_row else next(iter(matched))]
    width = len(record.intercept) + len(FLAGS)
    # The others' parts are summed for each person, so that they do not learn who has several rows.
    parts = np.zeros((len(first) if persons is None else persons.max(initial=-1) + 1, width))
    of_rows, offsets = np.zeros((len(first), width)), np.zeros((len(first), 1))
    reasons = dict[str, Reasons]()
    for agent in (own.name for own in record.agents if own.name in names):
        sample, own = samples[names[agent]], owners[names[agent]]
        (of_rows if sample.table.repeats else parts)[:] += (found := own.parts(sample, len(record.intercept)))
        if request.explain:
            reasons[agent] = Reasons.of(sample, own.features, found[:, : -len(FLAGS)], request.step)
        if (offset := own.extras.offset(sample.table)) is not None:
            offsets += offset[:, None]
    summed = group.collect_predicted(parts, len(FLAGS))
    if request.explain:
        # The label holder takes part with a blank for each person.
        blank = np.zeros((len(parts), len(record.intercept)))
        reasons |= group.collect_reasons(
            reasons | {record.label_holder or "": Reasons(blank, blank, ())}, request.explain
        )
        if persons is not None:
            reasons = {name: own if name == record.label_holder else own.take(persons) for name, own in reasons.items()}
    numbers = matched[holder].row_numbers()
    order = np.argsort(numbers if request.fallback else first.row_numbers())
    summed = summed if persons is None else summed[persons] + of_rows
    scores, made_up = summed[:, : -len(FLAGS)] + offsets, summed[:, -len(FLAGS) :]
    if is_by_row:
        unpredicted = _left_out(first, tables[holder][0], complete[holder], group)
    else:
        unpredicted = _unpredicted(first, [(tables[name][0], own) for name, own in complete.items()], group.absences())
    strata = next((own.strata.codes(matched[name]) for name, own in owners.items() if own.strata), 0 * order)
    frame = _frame(record, first.take(order), scores[order], strata[order], request) if group.holds_labels else None
    if frame is not None and request.explain:
        chosen = winners(scores[order] + record.intercept) if len(record.intercept) > 1 else 0
        agents = {name: reasons[name] for name in record.penalty if name in reasons}
        frame = _beside(frame, explaining.columns(agents, order, chosen, request.explain))
    if frame is not None and request.fallback:
        _beside(frame, pl.DataFrame(schema=["model"]))
    flags = (
        pl.DataFrame(dict(zip(FLAGS, made_up[order].T.astype(np.int64), strict=True))) if group.holds_labels else None
    )
    if group.is_remote and made_up.any():
        imputed, unseen = np.count_nonzero(made_up, axis=0)
        note(
            f"at some party, {imputed:,} of the {len(first):,} rows had a value imputed, and {unseen:,} a category "
            "unseen in the fit. --flags says which"
        )
    read = {name: len(table) for name, (table, _) in tables.items()}
    return Prediction(frame, unpredicted, read, len(first), flags, linked.report, numbers[order])


def _beside(frame: pl.DataFrame, more: pl.DataFrame) -> pl.DataFrame:
    if taken := [name for name in more.columns if name in frame.columns]:
        raise ValueError(f"the prediction gets a column {taken[0]!r}, and that is the id's name: rename the id")
    return frame.hstack(more) if len(more) == len(frame) else frame


def parts_of_all(record: Stored, table: Table, request: Request) -> tuple[pl.Series, Floats, Reasons | None]:
    """For a party that serves: the ids that it can score, its parts, and on request their reasons."""
    if table.fields:
        if not len(kept := (people.as_ids(table).is_unique() & people.as_ids(table).is_not_null()).arg_true()):
            raise ValueError(f"no row of {table.source} has a value of its own in the column of --match")
        if len(kept) < len(table):
            note(f"{table.source}: {len(table) - len(kept):,} rows are not served, as --match has a gap or a repeat")
        table = table.take(kept)
    own = _Rows.read(table, record.agents[0], record, request)
    sample = Sample(own.table, own.found)
    require_none(own.problems(sample, request.missing))
    parts = own.parts(sample, len(record.intercept))
    reasons = Reasons.of(sample, own.features, parts[:, : -len(FLAGS)], request.step) if request.explain else None
    return people.as_ids(own.table) if table.fields else own.table.ids, parts, reasons


def _product(block: Any, coefficients: Floats) -> Any:
    """Column by column, since BLAS rounds a row differently at another place in the table."""
    if not isinstance(block, np.ndarray):
        return block @ coefficients
    return sum(np.outer(column, own) for column, own in zip(block.T, coefficients, strict=True))


def _unpredicted(matched: Table, tables: list[tuple[Table, Table]], known: Mapping[str, str]) -> pl.DataFrame:
    """`tables` are each owner's, before and after rows were dropped. Some ids' reasons may be `known`."""
    ids = pl.concat([whole.ids.alias("id") for whole, _ in tables if len(whole) > len(matched)] or [matched.ids[:0]])
    if len(ids):
        ids = ids.unique(maintain_order=True).filter(~ids.unique(maintain_order=True).is_in(matched.ids.implode()))
    reasons = np.full(len(ids), "not at every party", object)
    if known:
        reasons[:] = [known.get(id) for id in ids]
    for whole, complete in reversed(tables) if len(ids) else ():
        reasons[~ids.is_in(complete.ids.implode()).to_numpy()] = f"a missing value in {whole.source}"
        reasons[~ids.is_in(whole.ids.implode()).to_numpy()] = f"not in {whole.source}"
    return _id_frame(matched, ids).with_columns(reason=pl.Series(reasons.tolist(), dtype=pl.String))


def _left_out(matched: Table, whole: Table, complete: Table, group: Group) -> pl.DataFrame:
    """The same for one table, whose ids are not the others' or not those of single rows."""
    rows, known = whole.take(np.flatnonzero(~np.isin(whole.row_numbers(), matched.row_numbers()))), group.absences()
    usual = "not at every party" if group.is_remote else "no match in some file"
    pairs = zip(rows.ids, np.isin(rows.row_numbers(), complete.row_numbers()), strict=True)
    reasons = [known.get(id, usual) if is_whole else f"a missing value in {whole.source}" for id, is_whole in pairs]
    return _id_frame(rows, rows.ids).with_columns(reason=pl.Series(reasons, dtype=pl.String))


def left_out(table: Table, reason: str) -> pl.DataFrame:
    """All its rows, as they stand among the unpredicted ones."""
    return _id_frame(table, table.ids).with_columns(reason=pl.lit(reason))


def _id_frame(table: Table, ids: pl.Series) -> pl.DataFrame:
    frame = table.id_frame(ids)
    return frame.rename({"prediction": "id", "reason": "reason id"}, strict=False)


def _frame(stored: Stored, table: Table, scores: Floats, strata: Any, request: Request) -> pl.DataFrame:
    """Turn the sum of the agents' scores into the id and `prediction`."""
    scores, added = decisions(scores + stored.intercept), dict[str, Any]()
    if stored.classes is None:
        added["prediction"] = parse_loss(stored.loss)._mean(scores)
        if request.at:
            curves = baseline_of(stored.baseline or ()).survival(scores, strata, np.array(request.at))
            added |= dict(zip(map(survival_name, request.at), curves.T, strict=True))
    else:
        added["prediction"] = pl.Series(stored.classes).gather(winners(scores))
        if request.probabilities:
            added |= {
                f"probability_{name}": p
                for name, p in zip(stored.classes, probabilities(scores, parse_loss(stored.loss)).T, strict=True)
            }
    return _id_frame(table, table.ids).hstack(pl.DataFrame(added))
