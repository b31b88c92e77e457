"""The one way from the owners' tables to a table of their columns by groups."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fdadmm._files.columns import Texts
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, Indices, listing
from fdadmm._problem.response import Response
from fdadmm._stats.curves import Ranks, with_interval
from fdadmm._workflow import categories, fitting, follow_up
from fdadmm._workflow.agents import as_list, find_columns
from fdadmm._workflow.categories import Rule
from fdadmm._workflow.dataset import Dataset
from fdadmm._workflow.group import Group
from fdadmm._workflow.labels import Labels
from fdadmm._workflow.owner import Owner, Roles, find_extras, flag_of, require_policy
from fdadmm._workflow.sample import without_gaps
from fdadmm._workflow.settings import Settings
from fdadmm._workflow.stored import Feature, Number

MOST_GROUPS, MOST_TIMES = 50, 200
_GAPS = "(missing)"
_SCHEMA = {"column": pl.String, "group": pl.String, "statistic": pl.String, "value": pl.Float64}


class Variable(NamedTuple):
    """One column on the matched rows."""

    agent: str
    feature: Feature
    #: Numbers with NaN for a gap, or positions among the `levels`.
    values: Any
    levels: Sequence[str] = ()


@dataclass(frozen=True)
class Study:
    """What the agents in this process bring."""

    data: Dataset
    variables: list[Variable]
    #: The column of groups, with those that occur as its levels.
    by: Variable | None
    #: At the label holder of a study with events.
    ranks: Ranks | None
    times: int


class Figures(NamedTuple):
    """Each array's last axis is the groups', and whatever is suppressed is NaN."""

    groups: Sequence[str]
    rows: int
    sizes: Floats
    #: For each variable, its count, mean and deviation, or the counts of its levels.
    variables: list[Floats]
    events: Floats | None
    #: The curve, and the two ends of its interval, at each time.
    curves: Floats | None


@dataclass(frozen=True)
class Description:
    frame: pl.DataFrame
    rows_read: dict[str, int]
    rows_matched: int
    is_hidden: bool

    def summary(self) -> dict[str, Any]:
        rows = {"rows_read": self.rows_read, "rows_matched": self.rows_matched, "hidden": self.is_hidden}
        return rows | {"matching": None, "table": self.frame.to_dicts()}


def times_of(given: Mapping[str, Any]) -> list[float]:
    """Check the options of a survival study, and return the rising times of its curves."""
    at = sorted(follow_up.times_of(given["at"]))
    if given["event"] is not None and given["target"] is None:
        raise ValueError("--event needs --target, the column of the times")
    if given["event"] is None and (stray := ["at"] * bool(at) + [n for n in ("entry", "event_value") if given[n]]):
        raise ValueError(f"{flag_of(stray[0])} is for survival curves: give the time as --target, and --event")
    if len(at) > MOST_TIMES:
        raise ValueError(f"--at names {len(at):,} times, and may name up to {MOST_TIMES}")
    return at


def read_owner(name: str, table: Table, roles: Roles, by: str | None, given: Mapping[str, Any]) -> Owner:
    """A target without an event is a column like any other. Unless a rule is given, a gap drops only a row that then
    has no group, time or event."""
    missing: Any = given["missing"] or "impute"
    require_policy(missing)
    if roles.target and given["event"] is not None:
        roles = replace(
            roles, extras=find_extras(given, table), event_values=follow_up.event_values(given["event_value"])
        )
    else:
        roles = replace(roles, target=None)
    if by in (*roles.exclude, *roles.extras.values(), roles.target or ""):
        raise ValueError(f"{table.source}: --by needs a column of its own, and {by!r} is excluded or has another role")
    forced = replace(roles, categorical=[*roles.categorical, *as_list(by)])
    owner = Owner.read(name, table, forced, "survival" if roles.target else None, missing)
    if by is None or not isinstance(texts := owner.features.get(by), Texts):
        return owner
    labels = Labels.read(by, texts, owner.rules[by] if by in (*roles.categorical, *roles.keep_blank) else None)
    names = _require_groups(labels, table, "")
    if labels.rule is None:
        categories.note_lookalikes(f"{table.source}, column {by!r}", names)
    for oddity in labels.oddities(table, "a group"):
        note(oddity)
    return replace(
        owner,
        table=owner.table if missing == "error" else without_gaps(owner.table, iter([labels.gaps(table)])),
        features=owner.features | {by: labels.texts},
        rules=owner.rules | {by: labels.rule or Rule()},
    )


def find_by(by: Any, tables: Mapping[str, Table]) -> tuple[str, str]:
    """Its agent and its column."""
    found = [(name, column) for name, own in find_columns("--by", by, tables).items() for column in own]
    if len(found) != 1:
        where = f", but is in {listing(name for name, _ in found)}: choose with --by FILE=COLUMN" * bool(found)
        raise ValueError(f"--by must name one column, that of the groups{where}")
    return found[0]


def _require_groups(labels: Labels, table: Table, where: str) -> list[str]:
    if not 2 <= len(names := labels.in_order(table)[0]) <= MOST_GROUPS:
        remedy = "merge its values, or cut its numbers into a few ranges" if names[1:] else "name another column"
        raise ValueError(
            f"{table.source}, column {labels.name!r} has {len(names):,} different value{'s' * (len(names) != 1)}"
            f"{where} ({listing(names, 5)}), and --by needs 2 to {MOST_GROUPS} groups: {remedy}"
        )
    return names


def _variables(data: Dataset, owner: Owner, is_filled: bool) -> Iterator[Variable]:
    sample = data.samples[owner.name]
    for feature in sample.learn(owner.rules, False, None):
        column = owner.features[feature.column]
        if isinstance(feature, Number):
            values = sample.scaled(feature, None) if is_filled else sample.unfilled(feature)
            yield Variable(owner.name, feature, values)
        elif isinstance(column, Texts):
            labels = Labels(feature.column, column, owner.rules.get(feature.column))
            levels = labels.in_order(sample.table)[0]
            codes = labels.codes(sample.table, [*levels, feature.fill])
            codes[codes == len(levels)] = fill = categories.encode(
                Texts(np.zeros(1, np.int32), [feature.fill]), levels
            )[0]
            if (codes < 0).any() and not is_filled:
                fill, levels = len(levels), [*levels, _GAPS]
            yield Variable(owner.name, feature, np.where(codes < 0, fill, codes), levels)


def describe(
    group: Group,
    owners: Sequence[Owner],
    by: tuple[str, str] | None,
    given: Mapping[str, Any],
    keys: Sequence[str],
    figures: Callable[[Study], Figures],
) -> Description:
    """`by` is the agent and the column of the groups, if they are in this process."""
    holder, at = next((own for own in owners if own.target), owners[0]), times_of(given)
    has_events, times = map(int, group.announce([bool(holder.target), len(at)]))
    samples, _ = fitting.match(group, owners, holder.name, keys)
    table, target = samples[holder.name].table, holder.target
    truth = target.values(table)[0] if target else Response(np.zeros(len(table)))
    data = Dataset(Settings.of_no_model(bool(has_events)), owners, samples, False, truth, None, None, [truth])
    variables, groups = [each for own in owners for each in _variables(data, own, given["missing"] == "impute")], None
    for owner, column in ((own, by[1]) for own in owners if by and own.name == by[0]):
        texts = owner.features[column]
        assert isinstance(texts, Texts)
        _require_groups(Labels(column, texts, owner.rules[column]), samples[owner.name].table, " in the matched rows")
        groups = next(own for own in variables if (own.agent, own.feature.column) == by)
    if truth.follow_up and at and at[-1] > (last := truth.follow_up.time.max()):
        note(f"--at {at[-1]:g} is after the last time, {last:g}, at which every curve stays")
    ranks = Ranks.of(truth.follow_up, at) if truth.follow_up else None
    study = Study(data, [own for own in variables if own is not groups], groups, ranks, times)
    found = figures(study)
    frame = _frame(study, found, (holder.name, target.name) if target else None, at)
    return Description(frame, {own.name: own.rows_read for own in owners}, found.rows, group.is_hidden)


def in_process(study: Study) -> Figures:
    """All digits, and nothing suppressed."""
    assert study.by
    codes, count, events = study.by.values, len(study.by.levels), study.data.truth.target
    members: list[Indices] = [np.flatnonzero(codes == at) for at in range(count)]

    def moments(values: Floats) -> list[float]:
        own = values[~np.isnan(values)]
        return [len(own), own.mean() if len(own) else np.nan, own.std(ddof=1) if len(own) > 1 else np.nan]

    def figures(own: Variable) -> Floats:
        each = (own.values[rows] for rows in members)
        return np.transpose([np.bincount(x, minlength=len(own.levels)) if own.levels else moments(x) for x in each])

    sizes, ended = (np.array([own[rows].sum() for rows in members]) for own in (np.ones(len(codes)), events))
    found = Figures(study.by.levels, len(codes), sizes, list(map(figures, study.variables)), None, None)
    if study.ranks is None:
        return found
    hazards = np.stack([study.ranks.hazards(events, rows, study.times) for rows in members], -1)
    return found._replace(events=ended, curves=with_interval(*hazards))


def _frame(study: Study, found: Figures, target: tuple[str, str] | None, at: Sequence[float]) -> pl.DataFrame:
    """A column that several agents have gets its agent's name."""
    entries: list[tuple[str, str, str, dict[str, Floats]]] = []
    if by := study.by:
        entries.append((by.agent, by.feature.column, "", {"count": found.sizes}))
    if target and found.events is not None and found.curves is not None:
        names = (follow_up.survival_name(time) + end for time in at for end in ("", "_lower", "_upper"))
        curves = dict(zip(names, np.swapaxes(found.curves, 0, 1).reshape(-1, len(found.groups)), strict=True))
        entries.append((*target, "", {"count": found.sizes, "events": found.events} | curves))
    for own, figures in zip(study.variables, found.variables, strict=True):
        each = [(f"={level}", {"count": row}) for level, row in zip(own.levels, figures, strict=False)]
        each = each or [("", dict(zip(("count", "mean", "sd"), figures, strict=True)))]
        entries += [(own.agent, own.feature.column, *pair) for pair in each]
    owners: dict[str, set[str]] = {}
    for agent, column, *_ in entries:
        owners.setdefault(column, set()).add(agent)
    rows = [
        (f"{agent}/" * (len(owners[column]) > 1) + column + level, group, statistic, float(values[place]))
        for agent, column, level, own in entries
        for place, group in enumerate(found.groups)
        for statistic, values in own.items()
    ]
    return pl.DataFrame(rows, _SCHEMA, orient="row").fill_nan(None)
