"""Which rows of the owners' tables belong together: by an id or by match keys, and once or for several rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fdadmm import _core
from fdadmm._files import people
from fdadmm._files.people import Match
from fdadmm._files.rows import Table
from fdadmm._files.storage import note
from fdadmm._problem.checks import Indices, listing
from fdadmm._workflow.agents import as_list, for_each
from fdadmm._workflow.stored import FieldCounts, MatchColumns, Matching

if TYPE_CHECKING:
    from fdadmm._workflow.group import Group

#: The fields tell people apart badly from this share of false pairs on, or that share of ties, if there are so many.
_MANY_FALSE, _MANY_TIES, _FEW = 0.01, 0.05, 3
NO_MATCH = (
    "no row matches by these fields: check that each role has the same kind of column everywhere, that --date-order "
    "is right, and that the fields can tell people apart"
)


class Plan(NamedTuple):
    """What all know before any token travels. The core's `Rule` explains the last three."""

    keys: list[str]
    chances: list[float]
    distinct: float
    is_fixed: bool


@dataclass(frozen=True)
class Linked:
    #: In one order. If some `persons` have several rows, only the label holder's table has them all.
    tables: dict[str, Table]
    report: Matching | None = None
    #: Each row's position in the other tables.
    persons: Indices | None = None


def matches(given: Mapping[str, Any], agents: Sequence[str]) -> dict[str, Match]:
    """By agent. The argument `match` has columns by role for all, or such dicts by agent, or both."""
    match, country = given["match"], given["country"]
    is_mapping = isinstance(match, Mapping)
    own = {name: roles for name, roles in match.items() if not isinstance(roles, str)} if is_mapping else {}
    shared = people.roles_of({role: name for role, name in match.items() if role not in own} if is_mapping else match)
    each, countries = for_each("--match", own, agents), for_each("--country", country, agents)
    found = {name: Match(shared | people.roles_of(each[name]), countries[name]) for name in agents}
    if given["by_position"] and any(own.columns for own in found.values()):
        raise ValueError("give either --match or --by-position")
    return found


def require_same_roles(roles: Mapping[str, Sequence[str]]) -> None:
    if len({frozenset(own) for own in roles.values()}) > 1:
        shown = "; ".join(f"{name} has {listing(sorted(own), 20) or 'none'}" for name, own in roles.items())
        raise ValueError(f"--match must give all the same roles, but {shown}")


def keys_of(given: Any, table: Table) -> list[str]:
    """The keys that the user has fixed."""
    if (keys := as_list(given)) and not table.fields:
        raise ValueError("a match key needs the columns of its roles: give --match ROLE:COLUMN in place of --id")
    return list(dict.fromkeys(_core.Fields.spelled(list(table.fields.by_role), keys))) if table.fields else []


def in_core(table: Table, threads: int) -> _core.Fields:
    assert table.fields
    given = [(role, own.values.to_list(), table.pick(own.codes)) for role, own in table.fields.by_role.items()]
    return _core.Fields(given, threads)


def planned(group: "Group", fields: Sequence[_core.Fields], fixed: Sequence[str]) -> tuple[Plan, list[int]]:
    """The plan, and for each number of keys the rows of all files that none tells from others of their own file."""
    keys = list(fixed) or fields[0].choose(group.total(np.sum([own.census() for own in fields], axis=0)).tolist())
    rows, square, *counts = group.total(np.sum([own.repeats(keys) for own in fields], axis=0)).tolist()
    chances, alike = [count / square for count in counts[::2]], list(map(int, counts[1::2]))
    return Plan(keys, chances, max(1 - alike[-1] / rows, 0.01), bool(fixed)), alike


def reported(plan: Plan, alike: Sequence[int], found: "_core._Report") -> Matching:
    by_key, ties, false_pairs = found
    keys: dict[str, int | None] = dict(zip(plan.keys, by_key, strict=False))
    return Matching(keys=keys, ties=ties + alike[len(keys) - 1], false_pairs=int(false_pairs))


def note_doubts(report: Matching, rows: int, condition: str = "") -> None:
    flaws = {
        f"about {report.false_pairs:,} of the {rows:,} pairs are false": (report.false_pairs, _MANY_FALSE),
        f"{report.ties:,} rows were left out as ties": (report.ties, _MANY_TIES),
    }
    if found := [text for text, (count, share) in flaws.items() if count >= max(_FEW, share * rows)]:
        note(
            f"{condition}the fields of --match cannot tell people apart: {', and '.join(found)}. Add a role, such as "
            "birth or postcode, or remove the rows that stand in a file twice"
        )


def match_rows(
    group: "Group", tables: Mapping[str, Table], whole: Sequence[Table], holder: str, keys: Sequence[str]
) -> Linked:
    """`holder` is the agent in this process with which all others are matched. `whole` has the tables as read."""
    own = tables[holder]
    firsts, numbers = people.persons(own) if own.repeats else (None, None)
    found = group.link({**tables, holder: own if firsts is None else own.take(firsts)}, whole, holder, keys)
    if found.report:
        note_doubts(found.report, len(found.tables[holder]))
    if numbers is None:
        return found
    matched = np.searchsorted(own.row_numbers(), found.tables[holder].row_numbers())
    places = np.full(len(own), -1)
    places[numbers[matched]] = np.arange(len(matched))
    rows = np.flatnonzero(places[numbers] >= 0)
    rows = rows[np.argsort(places[numbers[rows]], kind="stable")]
    return Linked(found.tables | {holder: own.take(rows)}, found.report, places[numbers[rows]])


def stored_fields(table: Table) -> MatchColumns | None:
    if not (fields := table.fields):
        return None
    each = {
        role: FieldCounts(column=own.column, empty=own.empty, unreadable=own.unreadable)
        for role, own in fields.by_role.items()
    }
    return MatchColumns(fields=each, country=fields.country, date_order=fields.date_order)


def as_in_fit(table: Table, stored: MatchColumns | None, given: Match, by_position: bool) -> Table:
    """For a prediction. A table that has ids and lacks the fit's fields is matched by its ids."""
    known = Match({}) if stored is None else stored.as_match()
    match = Match({**known.columns, **given.columns}, given.country or known.country, known.date_order)
    is_by_id = table.id_columns and not given.columns and not people.has_columns(table, known)
    return table if by_position or is_by_id or not match.columns else people.with_fields(table, match)
