"""The label holder's column to predict, with its weights and offsets."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fdadmm._files import columns
from fdadmm._files.columns import Numbers
from fdadmm._files.rows import Table
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.response import Response
from fdadmm._workflow import categories, oddities
from fdadmm._workflow.follow_up import IS_MISSING, Study
from fdadmm._workflow.grouping import Grouping
from fdadmm._workflow.labels import Labels
from fdadmm._workflow.stored import Extra, ExtraColumn


@dataclass(frozen=True)
class Extras:
    """For each of weight, offset and exposure that is given, its column's name and numbers. None is ever imputed."""

    found: Mapping[Extra, tuple[str, Numbers]] = field(default_factory=dict)

    def gaps(self, table: Table) -> Iterator[Any]:
        return (columns.gaps(table, column, column.of(table)) for _, column in self.found.values())

    def problems(self, table: Table) -> Iterator[str]:
        for (role, (name, column)), gaps in zip(self.found.items(), self.gaps(table), strict=True):
            if column.convention.form == "date":
                yield f"{table.source}, column {name!r} holds dates, and --{role} needs numbers: name another column"
                continue
            yield from columns.flaws(table, name, column, values := column.of(table))
            if gaps.any():
                yield table.fault(name, gaps, IS_MISSING)
            if role == "exposure" and (values <= 0).any():
                yield table.fault(name, values <= 0, "is no exposure, which must be above 0")
            if role == "weight" and ((values < 0).any() or not values.any()):
                yield table.fault(
                    name,
                    values < 0 if values.any() else values == 0,
                    "is no weight: one must be above 0, and none below",
                )

    def weights(self, table: Table) -> Floats | None:
        return np.array(self.found["weight"][1].of(table)) if "weight" in self.found else None

    def offset(self, table: Table) -> Floats | None:
        own = {role: column.of(table) for role, (_, column) in self.found.items() if role != "weight"}
        return np.zeros(len(table)) + own.get("offset", 0.0) + np.log(own.get("exposure", 1.0)) if own else None


def _class_problems(table: Table, labels: Labels) -> Iterator[str]:
    classes, are_words = labels.in_order(table)
    if len(classes) < 2 or categories.is_crowded(len(classes), len(table)):
        yield (
            f"{table.source}, column {labels.name!r} has {len(classes):,} different values in {len(table):,} rows "
            f"({listing(classes[:9])}), which are too {'few' if len(classes) < 2 else 'many'} to be classes: choose "
            "another --target"
            + ", merge some classes, or use --task regression if they are numbers"
            * (len(classes) > 1)
        )
    elif labels.rule is None:
        strays = np.r_[are_words, False][labels.codes(table, classes)]
        if len(classes) > 2 and strays.sum() == 1:
            yield table.fault(labels.name, strays, "is not a number like the other labels. Correct it")
        categories.note_lookalikes(f"{table.source}, column {labels.name!r}", classes)


@dataclass(frozen=True)
class Target:
    name: str
    #: Labels are classes.
    column: Numbers | Labels
    extras: Extras
    grouping: Grouping
    #: Set if the column is the time to an event.
    study: Study | None = None

    def extra_columns(self, agent: str) -> dict[Extra, ExtraColumn]:
        groups = {role: (own.name, own) for role, own in self.grouping.found.items()}
        found = {**self.extras.found, **(self.study.found if self.study else {}), **groups}.items()
        marks = {role: own.convention.decimal for role, (_, own) in found if isinstance(own, Numbers)}
        return {role: ExtraColumn(agent=agent, column=name, decimal=marks.get(role)) for role, (name, _) in found}

    def gaps(self, table: Table) -> Any:
        own = self.column
        return own.gaps(table) if isinstance(own, Labels) else columns.gaps(table, own, own.of(table))

    def problems(self, table: Table) -> Iterator[str]:
        own = self.column
        yield from self.extras.problems(table)
        yield from self.grouping.problems(table)
        if (gaps := self.gaps(table)).any():
            hint = ". With --categorical it is a class" * isinstance(own, Labels)
            yield table.fault(self.name, gaps, IS_MISSING + hint)
        if isinstance(own, Labels):
            yield from _class_problems(table, own)
        elif self.study:
            yield from self.study.problems(table, self.name, own)
        else:
            yield from columns.flaws(table, self.name, own, own.of(table), ", or use --task classification")

    def oddities(self, table: Table) -> Iterator[str]:
        """What a feature would be warned of, for each column that has a role."""
        for name, own in [(self.name, self.column), *self.extras.found.values()]:
            if isinstance(own, Labels):
                yield from own.oddities(table, "a class")
            else:
                yield from oddities.in_role(table.source, name, own, own.of(table))
        yield from self.study.oddities(table) if self.study else ()
        yield from self.grouping.oddities(table)

    def values(self, table: Table) -> tuple[Response, list[str] | None]:
        """The targets, the events or, for classes, each row's position in the list of classes."""
        if isinstance(self.column, Numbers):
            y, classes = self.column.of(table), None
        else:
            y = self.column.codes(table, classes := self.column.in_order(table)[0]).astype(np.float64)
        weights, offset = self.extras.weights(table), self.extras.offset(table)
        y, follow_up = (self.study.events(table), self.study.follow_up(table, y)) if self.study else (np.array(y), None)
        return Response(y, weights, offset, follow_up=follow_up, clusters=self.grouping.clusters(table)), classes
