"""One owner's table on its way into a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, get_args

import numpy as np

from fdadmm._files import columns, summaries
from fdadmm._files.columns import Column, Numbers, Texts, Wanted
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, count, flag, listing
from fdadmm._workflow import follow_up, grouping
from fdadmm._workflow.agents import as_list, find_columns, for_each
from fdadmm._workflow.categories import Rule
from fdadmm._workflow.labels import Labels
from fdadmm._workflow.linking import stored_fields
from fdadmm._workflow.sample import Sample, without_gaps
from fdadmm._workflow.stored import Extra, Feature, Missing, Share, Task
from fdadmm._workflow.target import Extras, Target

#: The columns in which a last row of sums is looked for.
_MOST_SUMMED = 6
#: The roles that one column may have together.
_MAY_SHARE = ({"weight", "offset", "exposure"}, {"strata", "cluster"})
_IMPUTE_OR_EXCLUDE = "use --missing impute or --exclude"


def require_policy(missing: Any) -> None:
    if missing not in get_args(Missing):
        raise ValueError(f"--missing must be one of {listing(get_args(Missing))}; got {missing!r}")


def flag_of(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def find_extras(given: Mapping[str, Any], table: Table) -> dict[Extra, str]:
    """The label holder's columns that `given` names as weight, offset and so on."""
    roles = (role for role in get_args(Extra) if given.get(role) is not None)
    return {role: table.names.require(str(given[role]), f"{flag_of(role)} must be beside the target") for role in roles}


@dataclass(frozen=True)
class Roles:
    """The columns that the user has named, as the table spells them."""

    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    keep_blank: Sequence[str] = ()
    #: At the label holder.
    target: str | None = None
    extras: Mapping[Extra, str] = field(default_factory=dict)
    #: The reference level of some categorical columns.
    references: Mapping[str, str] = field(default_factory=dict)
    #: Categories of fewer rows are merged. With None, those that a guard would stop are.
    pool_rare: int | None = None
    #: Number columns that a guard would stop are left out.
    drops_rare: bool = False
    #: The values of the event's column that are events. With none, it holds truth values.
    event_values: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.event_values and "event" not in self.extras:
            raise ValueError("--event-value names a value of the column --event: give that too, with --loss cox")
        flag("--drop-rare-columns", self.drops_rare)
        if self.pool_rare is not None:
            count("--pool-rare", self.pool_rare, 0)


def find_references(given: Any, tables: Mapping[str, Table]) -> dict[str, dict[str, str]]:
    """By agent. `given` has a level by column, or such a dict by agent; or it has texts COLUMN=LEVEL in their place."""

    def levels(own: Any) -> dict[str, Any]:
        if isinstance(own, Mapping):
            return dict(own)
        if wrong := [text for text in as_list(own) if "=" not in str(text)]:
            raise ValueError(f"--reference takes COLUMN=LEVEL; got {wrong[0]!r}")
        pairs = list(dict.fromkeys(tuple(str(text).split("=", 1)) for text in as_list(own)))
        if len(found := {pair[0]: pair[1] for pair in pairs}) < len(pairs):
            raise ValueError(f"--reference gives one column several levels: {listing(own)}. Keep one")
        return found

    by_agent = isinstance(given, Mapping) and any(isinstance(own, Mapping | list | tuple) for own in given.values())
    spread = for_each("--reference", given if by_agent else dict.fromkeys(tables, given), list(tables))
    each = {agent: levels(own) for agent, own in spread.items()}
    find_columns("--reference", {agent: list(own) for agent, own in each.items()}, tables)
    found = {
        agent: {tables[agent].names.find(name): str(level) for name, level in own.items()}
        for agent, own in each.items()
    }
    return {agent: {name: level for name, level in own.items() if name} for agent, own in found.items()}


@dataclass(frozen=True)
class Owner:
    name: str
    rows_read: int
    #: The rows that may be matched with other owners'.
    table: Table
    features: dict[str, Column]
    #: For the columns that the user or the file calls categories.
    rules: dict[str, Rule]
    unused: list[str]
    target: Target | None
    missing: Missing
    roles: Roles

    @classmethod
    def read(cls, name: str, table: Table, roles: Roles, task: Task | None, missing: Missing) -> "Owner":
        """Without a task, the target has classes unless it holds numbers."""
        special, forced = (
            [*filter(None, [roles.target]), *roles.extras.values()],
            {*roles.categorical, *roles.keep_blank},
        )
        for pair in combinations(roles.extras, 2):
            if roles.extras[pair[0]] == roles.extras[pair[1]] and not any({*pair} <= own for own in _MAY_SHARE):
                raise ValueError(f"{table.source}: {' and '.join(map(flag_of, pair))} each need a column of their own")
        if roles.target in roles.extras.values():
            flag = next(flag_of(role) for role, column in roles.extras.items() if column == roles.target)
            raise ValueError(
                f"{table.source}: the target {roles.target!r} cannot be a weight or the like too: see {flag}"
            )
        unused = [*roles.exclude, *special]
        skipped = set(unused)
        wanted: dict[str, Wanted] = {n: "text" if n in forced else "any" for n in table.names.names if n not in skipped}
        if roles.target:
            follow_up.require_roles(roles.extras, task)
            is_text = task == "classification" or (task is None and roles.target in forced)
            wanted[roles.target] = "text" if is_text else "number" if task else "any"
        wanted |= {column: follow_up.ROLES.get(role, "number") for role, column in roles.extras.items()}
        wanted |= {roles.extras[role]: "text" for role in grouping.ROLES if role in roles.extras}
        found, problems = columns.interpret(table, wanted)
        numeric = [column for column in found.values() if isinstance(column, Numbers)][:_MOST_SUMMED]
        if summaries.ends_in_sums(column.of(table) for column in numeric):
            row = table.row_numbers()[-1]
            note(f"{table.source}: the last row, {row}, holds the sums of the rows above. If it is a total, remove it")

        def rule(name: str, texts: Texts) -> Rule:
            is_flag = missing == "impute" and len(texts.distinct) == 1  # imputing would leave one value
            return Rule(True, name in roles.keep_blank or (name in forced and (missing == "error" or is_flag)))

        named = (name for name in found if name in forced or name in table.cells.declared)
        rules = {name: rule(name, column) for name in named if isinstance(column := found[name], Texts)}
        kept = {
            name: Labels.read(name, column, rules.pop(name, None)) if isinstance(column, Texts) else column
            for name, column in found.items()
            if name in special
        }
        given = {role: (column, kept[column]) for role, column in roles.extras.items() if column in kept}
        studied = {role: given.pop(role) for role in follow_up.ROLES if role in given}
        study = follow_up.Study.read(studied, roles.event_values) if "event" in studied else None
        problems += study.coding_problems(table) if study else ()
        extras = {role: (n, column) for role, (n, column) in given.items() if isinstance(column, Numbers)}
        groups = grouping.Grouping({role: own for role, (_, own) in given.items() if isinstance(own, Labels)})
        target = None
        if roles.target in kept:
            target = Target(roles.target, kept[roles.target], Extras(extras), groups, study)
        table = replace(table, problems=[*table.problems, *problems])
        features = {name: column for name, column in found.items() if name not in special}
        return cls(name, len(table), table, features, rules, unused, target, missing, roles)

    def complete(self) -> "Owner":
        """Drop the rows that the rule for missing values drops. A target is never imputed."""
        return (
            self
            if self.missing == "error"
            else replace(self, table=without_gaps(self.table, self._gaps(), _IMPUTE_OR_EXCLUDE))
        )

    def _gaps(self) -> Iterator[Any]:
        for name, column in self.features.items() if self.missing == "drop" else ():
            if isinstance(column, Numbers):
                gaps = columns.gaps(self.table, column, column.of(self.table))
            else:
                gaps = self.table.pick(self.rules.get(name, Rule()).gaps(column))
            yield gaps & ~gaps.all()  # an empty column is a problem of its own
        if self.target:
            yield self.target.gaps(self.table)
            yield from self.target.extras.gaps(self.table)
            yield from self.target.grouping.gaps(self.table)
            yield from self.target.study.gaps(self.table) if self.target.study else ()

    def problems(self, sample: Sample) -> list[str]:
        impute = self.missing == "impute"
        return [
            *self.table.problems,
            *(self.target.problems(sample.table) if self.target else ()),
            *sample.number_problems(impute, True),
            *sample.category_problems(self.rules, impute),
            *(
                f"{self.table.source}: --reference needs a column of categories, and {name!r} is none here. "
                + ("If its numbers are codes, add --categorical" if name in self.features else "It is not a feature")
                for name in self.roles.references
                if not isinstance(self.features.get(name), Texts)
            ),
        ]

    def oddities(self, sample: Sample) -> Iterator[str]:
        yield from sample.oddities()
        yield from self.target.oddities(sample.table) if self.target else ()

    def share(self, features: list[Feature], coefficients: Floats, errors: Floats | None) -> Share:
        """Give the features their coefficients, of which there is one row for each score."""
        rows = iter(np.atleast_2d(coefficients).T.tolist())
        spreads = iter([] if errors is None else errors.tolist())
        for feature in features:
            feature.coefficients = [next(rows) for _ in feature.labels]
            if errors is not None:
                feature.errors = [next(spreads) for _ in feature.labels]
        kept = {feature.column for feature in features}
        dropped = [name for name in self.features if name not in kept]
        return Share(
            name=self.name,
            rows_read=self.rows_read,
            unused=self.unused + dropped,
            dropped=dropped,
            match=stored_fields(self.table),
            features=features,
        )
