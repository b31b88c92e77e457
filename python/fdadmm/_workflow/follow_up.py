"""The label holder's columns of a survival study, beside the time: the event, the entry and the strata."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fdadmm._estimators.baseline import Baseline
from fdadmm._files import columns, dates
from fdadmm._files.cells import MISSING
from fdadmm._files.columns import Numbers, Texts, Wanted
from fdadmm._files.numerals import NO_NUMBER
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Floats, listing, number
from fdadmm._problem.response import FollowUp
from fdadmm._problem.survival import NO_EVENT, event_of
from fdadmm._workflow import categories, oddities
from fdadmm._workflow.labels import SIGNS, Labels, blanked, numbers_in
from fdadmm._workflow.stored import Category, Extra, Hazard, Task

#: How each is read.
ROLES: dict[Extra, Wanted] = {"event": "text", "entry": "number", "strata": "text"}
IS_MISSING = "is missing. Fill it in, or use --missing drop"
#: The names of columns whose 1 usually marks the rows without the event. CNSR is that of clinical trials' ADaM files.
_REVERSED = re.compile(
    r"(?<![a-z])(?<!not.)(?<!non.)(?<!un.)(is|right)?(cens(or(ed|ing|ship)?)?|cnsr|alive|living|survived|event.?free)(?![a-z])"
)


def require_roles(given: Mapping[Extra, str], task: Task | None) -> None:
    if task == "survival" and "event" not in given:
        raise ValueError(
            "--loss cox takes the time as --target, and needs --event, which says if it ended in the event"
        )
    if task != "survival" and (stray := [role for role in ROLES if role in given]):
        raise ValueError(f"--{stray[0]} is for a survival study: add --loss cox")


def event_values(given: Any) -> list[str]:
    """The argument `event_value`, which is one value or several, as texts."""
    values = [] if given is None else [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    texts = [str(value).strip() for value in values]
    if given is not None and not (texts and all(texts)):
        raise ValueError(f"--event-value needs the value that means an event, such as 2 or dead; got {given!r}")
    return texts


def times_of(at: Any) -> tuple[float, ...]:
    """The argument `at`, which is one time or several."""
    times = () if at is None else [at] if isinstance(at, str) or not np.iterable(at) else at
    return tuple(dict.fromkeys(number("--at", time) for time in times))


def survival_name(time: float) -> str:
    return f"survival_{np.format_float_positional(time, trim='-')}"


def _meanings(texts: Sequence[str]) -> list[str | float]:
    """What is left of each value without its spelling. A single letter is no truth value: F may be for failure."""
    found: list[str | float] = []
    for text, value in zip(texts, numbers_in(texts).tolist(), strict=True):
        value = event_of(text) if np.isnan(value) and len(text) > 1 else value
        found.append(categories.loosely(unicodedata.normalize("NFKC", text)) if np.isnan(value) else value)
    return found


def _are_dates(column: Numbers, values: Floats) -> bool:
    """Numbers count too if they are written like 20240131, 202401 or 20240131093000."""
    values = values[np.abs(values) < 1e15]
    return column.convention.form == "date" or any(map(dates.are_compact, (values, 100 * values + 1, values // 1e6)))


@dataclass(frozen=True)
class Study:
    #: By role, each column's name and its cells. None is ever imputed.
    found: Mapping[Extra, tuple[str, Numbers | Labels]]
    #: The values that are events. With none, the column holds truth values.
    event_values: Sequence[str]

    @classmethod
    def read(cls, found: Mapping[Extra, tuple[str, Numbers | Labels]], event_values: Sequence[str]) -> "Study":
        """A sign such as `.` is a gap even among words or declared categories, or it would count as censored."""
        name, event = found["event"]
        if isinstance(event, Labels):
            event = replace(event, texts=blanked(event.texts, SIGNS | MISSING))
        return cls({**found, "event": (name, event)}, event_values)

    def _labels(self, role: Extra) -> Labels:
        column = self.found[role][1]
        assert isinstance(column, Labels)
        return column

    def _entries(self) -> list[tuple[str, Numbers]]:
        return [(name, column) for name, column in self.found.values() if isinstance(column, Numbers)]

    def events(self, table: Table) -> Floats:
        """Each row's 1 or 0. Without `event_values`, whatever is no truth value is NaN."""
        if not self.event_values:
            return self._labels("event").truths(table)
        texts, wanted = self._labels("event").of(table), set(_meanings(self.event_values))
        return np.array([*(own in wanted for own in _meanings(texts.distinct)), False], np.float64)[texts.codes]

    def gaps(self, table: Table) -> Iterator[Any]:
        for _, own in self.found.values():
            yield own.gaps(table) if isinstance(own, Labels) else columns.gaps(table, own, own.of(table))

    def coding_problems(self, table: Table) -> Iterator[str]:
        """They are looked for in all rows of the file. If the matched ones were all 1, R's coding would go unseen."""
        event = self._labels("event")
        where, names = f"{table.source}, column {event.name!r}", event.names(table)
        present = set(_meanings(names))
        is_reversed = _REVERSED.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", event.name).lower())
        if not names:
            return
        if self.event_values:
            pairs = zip(self.event_values, _meanings(self.event_values), strict=True)
            if absent := [value for value, meaning in pairs if meaning not in present]:
                message = f"{where} has no value {listing(absent)} (--event-value); it has {listing(names)}"
                if len(absent) == len(self.event_values):
                    yield message
                else:
                    note(message)
        elif (strays := np.isnan(self.events(table)) & ~event.gaps(table)).any():
            hint = f". The column has {listing(names)}: name each value that is an event with --event-value"
            if present <= {1, 2} and not is_reversed:
                hint += ". R's survival package writes 1 for censored and 2 for an event, which is --event-value 2"
            yield table.fault(event.name, strays, NO_EVENT + hint)
        elif is_reversed:
            no, yes = (next((name for name in names if event_of(name) == own), str(own)) for own in (0, 1))
            note(
                f"{where}: {yes} was taken for the event, but the column's name suggests that it marks the censored "
                f"rows. If so, the model is reversed: give --event-value {no}. If not, give --event-value {yes}"
            )

    def problems(self, table: Table, name: str, time: Numbers) -> Iterator[str]:
        for (own, column), gaps in zip(self.found.values(), self.gaps(table), strict=True):
            if gaps.any():
                is_stratum = "strata" in self.found and column is self.found["strata"][1]
                yield table.fault(own, gaps, IS_MISSING + ". With --categorical it is a stratum" * is_stratum)
        times = {own: (column, column.of(table)) for own, column in [(name, time), *self._entries()]}
        dated = [own for own in times if _are_dates(*times[own])]
        for own, (column, values) in times.items():
            if own in dated:
                yield (
                    f"{table.source}, column {own!r} holds dates: subtract the start of each row's follow-up, and give "
                    "the time since a start, such as the days"
                )
                continue
            yield from columns.flaws(table, own, column, values)
            if (values < 0).any():
                yield table.fault(own, values < 0, "is a negative time: count from a start before all times")
            if own != name and not dated and (late := values >= times[name][1]).any():
                yield table.fault(own, late, f"is an entry that is not before its time in {name!r}. Correct it")

    def oddities(self, table: Table) -> Iterator[str]:
        for name, column in self._entries():
            yield from oddities.in_role(table.source, name, column, column.of(table))
        if self.event_values:
            yield from self._labels("event").oddities(table, "a known outcome")
            yield from self._near_events(table)
        if "strata" in self.found:
            yield from (strata := self._labels("strata")).oddities(table, "a stratum")
            if strata.rule is None:
                categories.note_lookalikes(f"{table.source}, column {strata.name!r}", strata.names(table))

    def _near_events(self, table: Table) -> Iterator[str]:
        """Name the censored values that contain an event's word. The most frequent one may be its negation."""
        event, words = self._labels("event"), [own for own in _meanings(self.event_values) if isinstance(own, str)]
        codes, texts = event.of(table).codes[self.events(table) == 0], event.texts.distinct
        used, counts = np.unique(codes[codes >= 0], return_counts=True)
        rarer = [texts[at] for at in used[np.argsort(-counts)][1:]]
        if near := [
            text for text in rarer if any(len(word) > 2 and word in categories.loosely(text) for word in words)
        ]:
            yield (
                f"{table.source}, column {event.name!r}: {listing(near)} counts as censored. If it is an event, "
                "name it with another --event-value"
            )

    def follow_up(self, table: Table, time: Floats) -> FollowUp:
        found = FollowUp(np.array(time), next((np.array(own.of(table)) for _, own in self._entries()), None))
        if "strata" not in self.found:
            return found
        names = (strata := self._labels("strata")).names(table)
        return replace(found, strata=strata.codes(table, names).astype(np.float64), names=names)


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
        """As for a feature, a text that differs from just one stratum only in letter case or spaces is that one."""
        texts = blanked(self.column, NO_NUMBER - {name.lower() for name in self.known})
        like = Category(column=self.name, fill="", categories=list(self.known))
        codes = table.pick(categories.encode_feature(texts, like))
        return np.where(table.pick(texts.codes != self.column.codes), categories.GAP, codes)

    def problems(self, table: Table) -> Iterator[str]:
        unknown = f"is an unknown stratum, which has no baseline hazard: the fit had {listing(self.known)}"
        for code, what in ((categories.GAP, IS_MISSING), (categories.UNSEEN, unknown)):
            if (where := self.codes(table) == code).any():
                yield table.fault(self.name, where, what)
