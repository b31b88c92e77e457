"""One owner's table on its way into a fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, get_args

import numpy as np

from fdadmm._files import columns, summaries
from fdadmm._files.columns import Column, Numbers, Texts, Wanted
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, listing
from fdadmm._workflow.categories import Rule
from fdadmm._workflow.sample import Sample, without_gaps
from fdadmm._workflow.stored import Extra, Feature, Missing, Share, Task
from fdadmm._workflow.target import Extras, Target

#: The columns in which a last row of sums is looked for.
_MOST_SUMMED = 6


def require_policy(missing: Any) -> None:
    if missing not in get_args(Missing):
        raise ValueError(f"--missing must be one of {listing(get_args(Missing))}; got {missing!r}")


def find_extras(given: Mapping[str, Any], table: Table) -> dict[Extra, str]:
    """The label holder's columns that `given` names as weight, offset and exposure."""
    roles = (role for role in get_args(Extra) if given[role] is not None)
    return {role: table.names.require(str(given[role]), f"--{role} must be beside the target") for role in roles}


@dataclass(frozen=True)
class Roles:
    """The columns that the user has named, as the table spells them."""

    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    keep_blank: Sequence[str] = ()
    #: At the label holder.
    target: str | None = None
    extras: Mapping[Extra, str] = field(default_factory=dict)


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

    @classmethod
    def read(cls, name: str, table: Table, roles: Roles, task: Task | None, missing: Missing) -> "Owner":
        """Without a task, the target has classes unless it holds numbers."""
        special, forced = (
            [*filter(None, [roles.target]), *roles.extras.values()],
            {*roles.categorical, *roles.keep_blank},
        )
        if roles.target in roles.extras.values():
            raise ValueError(
                f"{table.source}: the target {roles.target!r} cannot be a weight, an offset or an exposure too"
            )
        unused = [*roles.exclude, *special]
        skipped = set(unused)
        wanted: dict[str, Wanted] = {n: "text" if n in forced else "any" for n in table.names.names if n not in skipped}
        if roles.target:
            by_task: dict[Task | None, Wanted] = {"regression": "number", "classification": "text"}
            wanted[roles.target] = by_task.get(task, "text" if roles.target in forced else "any")
        found, problems = columns.interpret(table, wanted | dict.fromkeys(roles.extras.values(), "number"))
        numeric = [column for column in found.values() if isinstance(column, Numbers)][:_MOST_SUMMED]
        if summaries.ends_in_sums(column.of(table) for column in numeric):
            row = table.row_numbers()[-1]
            note(f"{table.source}: the last row, {row}, holds the sums of the rows above. If it is a total, remove it")
        extras = {role: (n, column) for role, n in roles.extras.items() if isinstance(column := found.get(n), Numbers)}

        def rule(name: str, texts: Texts) -> Rule:
            is_flag = missing == "impute" and len(texts.distinct) == 1  # imputing would leave one value
            return Rule(True, name in roles.keep_blank or (name in forced and (missing == "error" or is_flag)))

        named = (name for name in found if name in forced or name in table.cells.declared)
        rules = {name: rule(name, column) for name in named if isinstance(column := found[name], Texts)}
        own = roles.target if roles.target in found else None
        target = Target(own, found[own], rules.pop(own, None), Extras(extras)) if own else None
        table = replace(table, problems=[*table.problems, *problems])
        features = {name: column for name, column in found.items() if name not in special}
        return cls(name, len(table), table, features, rules, unused, target, missing)

    def complete(self) -> "Owner":
        """Drop the rows that the rule for missing values drops. A target is never imputed."""
        return self if self.missing == "error" else replace(self, table=without_gaps(self.table, self._gaps()))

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

    def problems(self, sample: Sample) -> list[str]:
        impute = self.missing == "impute"
        return [
            *self.table.problems,
            *(self.target.problems(sample.table) if self.target else ()),
            *sample.number_problems(impute, True),
            *sample.category_problems(self.rules, impute),
        ]

    def share(self, features: list[Feature], coefficients: Floats, errors: Floats | None) -> Share:
        """Give the features their coefficients, of which there is one row for each score."""
        rows = iter(np.atleast_2d(coefficients).T.tolist())
        spreads = iter([] if errors is None else errors.tolist())
        for feature in features:
            feature.coefficients = [next(rows) for _ in feature.labels]
            if errors is not None:
                feature.errors = [next(spreads) for _ in feature.labels]
        return Share(name=self.name, rows_read=self.rows_read, unused=self.unused, features=features)
