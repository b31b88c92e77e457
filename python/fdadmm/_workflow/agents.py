"""Which file is which agent, and which options are meant for it."""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fdadmm._files import rows
from fdadmm._files.headers import key
from fdadmm._files.rows import Table
from fdadmm._files.storage import STANDARD_STREAM
from fdadmm._problem.checks import listing, threads
from fdadmm._workflow.stored import Share

_Result = TypeVar("_Result")


def _stem(path: Any) -> str:
    name = re.sub(r"\.(gz|bz2|xz|zip)$", "", Path(path).name or Path(path).resolve().name)
    return "stdin" if str(path) == STANDARD_STREAM else name.rpartition(".")[0] or name


def name_files(files: Any) -> dict[str, Any]:
    """Name each file's agent: by its key in a dict, or else by as little of its path as tells the files apart."""
    if isinstance(files, Mapping):
        named = {str(name): data for name, data in files.items()}
    else:
        given = [files] if isinstance(files, str | os.PathLike) else list(files)
        if not all(isinstance(path, str | os.PathLike) for path in given):
            raise ValueError("give a list of paths, or a dict of paths or frames by agent name")
        paths = [Path(path).resolve() for path in given]
        if repeated := [
            str(a) for (a, first), (_, second) in combinations(zip(given, paths, strict=True), 2) if first == second
        ]:
            raise ValueError(f"the file {repeated[0]} is given twice")
        stems = list(map(_stem, given))
        choices = (
            stems,
            [f"{path.parent.name}/{stem}" for path, stem in zip(paths, stems, strict=True)],
            map(str, given),
        )
        named = next(each for names in choices if len(each := dict(zip(names, given, strict=True))) == len(given))
    if not named:
        raise ValueError("there are no files: give one for each agent")
    return named


def for_each(option: str, given: Any, agents: Sequence[str], default: Any = None) -> dict[str, Any]:
    """Spread an option that is one value for all agents, or a dict with values for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(agents, default if given is None else given)
    if unknown := [agent for agent in given if agent not in agents]:
        raise ValueError(f"{option} names the unknown agents {listing(unknown)}; the agents are {listing(agents)}")
    return {agent: default if given.get(agent) is None else given[agent] for agent in agents}


def side_by_side(work: Callable[[str], _Result], agents: Iterable[str]) -> dict[str, _Result]:
    """Work on a few agents' tables at once. An error is that of the first agent that has one."""
    names, pool = list(agents), ThreadPoolExecutor(min(4, threads(-1)))
    try:
        return dict(zip(names, pool.map(work, names), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)


def as_list(columns: Any) -> list[str]:
    return [columns] if isinstance(columns, str) else [] if columns is None else list(columns)


def id_columns(id: Any, by_position: bool, has_fields: bool = False) -> list[str] | None:
    """None stands for the rows' positions."""
    names = as_list(id)
    is_clear = bool(names) != bool(by_position) or (has_fields and not names)
    if not is_clear or not all(isinstance(name, str) for name in names):
        raise ValueError("give each file either --id, with the names of its id's columns, or --by-position, or --match")
    return names or None


def read_files(
    files: Any,
    id: Any,
    by_position: bool,
    texts: Sequence[Any],
    dialect: Any,
    drop: bool,
    totals: rows.Totals = "labelled",
    has_fields: bool = False,
) -> dict[str, Table]:
    """Each of `texts` names columns that are no numbers, for all agents or in a dict for some."""
    named = name_files(files)
    ids, dialects = for_each("--id", id, list(named)), for_each("dialect", dialect, list(named))
    if not (by_position or has_fields) and (lacking := [name for name, own in ids.items() if not as_list(own)]):
        raise ValueError(
            f"--id names no column for {listing(lacking)}. Files without ids need --match or --by-position"
        )
    spread = [for_each("an option", given, list(named)) for given in texts]

    def read(name: str) -> Table:
        text = [column for each in spread for column in as_list(each[name])]
        own = id_columns(ids[name], by_position, has_fields)
        return rows.read(named[name], own, name=name, text=text, dialect=dialects[name], drop=drop, totals=totals)

    return side_by_side(read, named)


def find_columns(option: str, given: Any, tables: Mapping[str, Table]) -> dict[str, list[str]]:
    """Find named columns in the tables. Each must be in some table for which it is meant."""
    wanted = {agent: as_list(columns) for agent, columns in for_each(option, given, list(tables)).items()}
    found = {agent: {name: tables[agent].names.find(name) for name in names} for agent, names in wanted.items()}
    for name in (name for names in wanted.values() for name in names):
        if not any(own.get(name) for own in found.values()):
            known = (column for agent, own in found.items() if name in own for column in tables[agent].names.names)
            raise ValueError(f"{option} names the unknown column {name!r}; the columns are {listing(known, 20)}")
    return {agent: [column for column in own.values() if column] for agent, own in found.items()}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|\d+", name.casefold()))


def _likeness(share: Share, columns: Sequence[str], name: str, table: Table) -> float:
    needed, present = set(map(key, columns)), set(map(key, table.names.names))
    present |= needed & set(map(key, table.id_parts))
    if not needed <= present:
        return -100.0 * len(needed - present) / len(needed) - 100
    fields = [own.column for own in share.match.fields.values()] if share.match else []
    same_columns = present - set(map(key, [*share.unused, *fields])) <= needed
    words = _words(share.name), _words(name)
    return 4 * (name == share.name) + 2 * same_columns + len(words[0] & words[1]) / (1 + len(words[0] | words[1]))


def match_files(needs: Sequence[tuple[Share, list[str]]], tables: Mapping[str, Table]) -> dict[str, Share]:
    """Find the agent whose new rows each table holds, by the columns that it needs and then by its name."""
    from scipy.optimize import linear_sum_assignment

    shares = [share for share, _ in needs]
    if len(tables) > len(shares) or len(tables) < sum(bool(columns) for _, columns in needs):
        agents = listing(share.name for share, columns in needs if columns)
        raise ValueError(f"the model needs one file for each of the agents {agents}; got {len(tables)}")
    names = list(tables)
    likeness = np.array([[_likeness(*need, name, tables[name]) for need in needs] for name in names])
    _, chosen = linear_sum_assignment(likeness + [1000 * bool(columns) for _, columns in needs], maximize=True)
    own = likeness[:, chosen]
    for a, b in combinations(range(len(names)), 2):
        if min(own[a, a], own[b, b]) >= 0 and np.isclose(own[a, a] + own[b, b], own[a, b] + own[b, a]):
            first, second = shares[chosen[a]].name, shares[chosen[b]].name
            raise ValueError(
                f"{tables[names[a]].source} and {tables[names[b]].source} both have the columns of the agents "
                f"{first!r} and {second!r}. Say which is which, as in {first}=FILE {second}=FILE"
            )
    return {name: shares[at] for name, at in zip(names, chosen, strict=True)}
