"""The label holder's columns of a survival study, beside the time: the event, the entry and the strata."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdadmm._estimators.baseline import Baseline
from fdadmm._files import columns
from fdadmm._files.columns import Column, Numbers, Texts, Wanted
from fdadmm._files.rows import Table
from fdadmm._problem.checks import Floats, listing
from fdadmm._problem.response import FollowUp
from fdadmm._problem.survival import CODED_AS_IN_R, NO_EVENT, event_of
from fdadmm._workflow import categories
from fdadmm._workflow.categories import Rule
from fdadmm._workflow.stored import Extra, Hazard, Task

#: How each is read.
ROLES: dict[Extra, Wanted] = {"event": "text", "entry": "number", "strata": "text"}
IS_MISSING = "is missing. Fill it in, or use --missing drop"


def require_roles(given: Mapping[Extra, str], task: Task | None) -> None:
    if task == "survival" and "event" not in given:
        raise ValueError(
            "--loss cox takes the time as --target, and needs --event, which says if it ended in the event"
        )
    if task != "survival" and (stray := [role for role in ROLES if role in given]):
        raise ValueError(f"--{stray[0]} is for a survival study: add --loss cox")


def _picked(texts: Texts, table: Table) -> Texts:
    return replace(texts, codes=table.pick(texts.codes))


@dataclass(frozen=True)
class Study:
    #: By role, each column's name and its cells. None is ever imputed.
    found: Mapping[Extra, tuple[str, Column]]

    def _texts(self, role: Extra, table: Table) -> Texts:
        column = self.found[role][1]
        assert isinstance(column, Texts)
        return _picked(column, table)

    def events(self, table: Table) -> Floats:
        texts = self._texts("event", table)
        return np.array([*map(event_of, texts.distinct), np.nan])[texts.codes]

    def gaps(self, table: Table) -> Iterator[Any]:
        for _, own in self.found.values():
            yield (
                Rule().gaps(_picked(own, table)) if isinstance(own, Texts) else columns.gaps(table, own, own.of(table))
            )

    def coding_problems(self, table: Table) -> Iterator[str]:
        """They are looked for in all rows of the file. If the matched ones were all 1, R's coding would go unseen."""
        texts = self._texts("event", table)
        if (strays := np.isnan(self.events(table)) & ~Rule().gaps(texts)).any():
            hint = f". {CODED_AS_IN_R}" * ("2" in map(categories.canonical, texts.distinct))
            yield table.fault(self.found["event"][0], strays, NO_EVENT + hint)

    def problems(self, table: Table, name: str, time: Numbers) -> Iterator[str]:
        for (own, _), gaps in zip(self.found.values(), self.gaps(table), strict=True):
            if gaps.any():
                yield table.fault(own, gaps, IS_MISSING)
        entries = [(own, column) for own, column in self.found.values() if isinstance(column, Numbers)]
        for own, column in [(name, time), *entries]:
            if column.convention.form == "date":
                yield f"{table.source}, column {own!r} holds dates: give the time since a start, such as the days"
            elif (column.of(table) < 0).any():
                yield table.fault(own, column.of(table) < 0, "is a negative time: count from a start before all times")
        for own, column in entries:
            yield from columns.flaws(table, own, column, column.of(table))
            if (late := column.of(table) >= time.of(table)).any():
                yield table.fault(own, late, f"is an entry that is not before its time in {name!r}. Correct it")

    def follow_up(self, table: Table, time: Floats) -> FollowUp:
        entry = next((own.of(table) for _, own in self.found.values() if isinstance(own, Numbers)), None)
        found = FollowUp(np.array(time), None if entry is None else np.array(entry))
        if "strata" not in self.found:
            return found
        names = Rule().categories(texts := self._texts("strata", table))
        return replace(found, strata=categories.encode(texts, names).astype(np.float64), names=names)


def stored_hazards(baseline: Baseline) -> list[Hazard]:
    curves = zip(baseline.names or [None], baseline.times, baseline.log_hazards, strict=True)
    return [Hazard(stratum=name, times=times.tolist(), log_hazards=own.tolist()) for name, times, own in curves]


def baseline_of(hazards: Sequence[Hazard]) -> Baseline:
    names = [own.stratum for own in hazards if own.stratum is not None]
    return Baseline(names, [np.array(own.times) for own in hazards], [np.array(own.log_hazards) for own in hazards])


@dataclass(frozen=True)
class Strata:
    """The column of new rows that says which baseline each has."""

    name: str
    column: Texts
    known: Sequence[str]

    def codes(self, table: Table) -> Any:
        return categories.encode(_picked(self.column, table), self.known)

    def problems(self, table: Table) -> Iterator[str]:
        unknown = f"is an unknown stratum, which has no baseline hazard: the fit had {listing(self.known)}"
        for code, what in ((categories.GAP, IS_MISSING), (categories.UNSEEN, unknown)):
            if (where := self.codes(table) == code).any():
                yield table.fault(self.name, where, what)
