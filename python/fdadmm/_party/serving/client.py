"""The label holder's questions to the servers."""

import json
import os
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fdadmm import _core
from fdadmm._core import PartyError
from fdadmm._party import keys
from fdadmm._party.config import Config
from fdadmm._party.ports import contacts
from fdadmm._party.serving import terms
from fdadmm._workflow.stored import Stored

_PAUSE = 0.05
#: The seconds to wait for a sign that the others serve.
_GLANCE = 1.0
_Answer = tuple[dict[str, str], bytes]


class Unreachable(PartyError):
    pass


class _NotYet(Exception):
    """Its argument says which server is starting, or has new keys."""


@dataclass(frozen=True)
class _Tables:
    """One of each server. The masks cancel only among these."""

    keys: list[str]
    records: list[bytes]
    #: The strictest min_rows, and whose it is.
    least: tuple[int, str]
    #: Whether some server has one, and so gives its pads only in a second step.
    has_two_steps: bool
    #: What they are asked by, or nothing for an id.
    role: str
    #: What each server lets a prediction explain, and the names of its columns. The records have the least of all.
    levels: dict[str, int]
    columns: dict[str, list[str]]
    width: int


@dataclass(frozen=True)
class Found:
    #: For each server and id, whether it has it.
    has: Any
    #: For each id, the servers' sums as the core's words. They mean nothing unless all have it.
    sums: Any
    tables: _Tables


@dataclass(frozen=True)
class _Page:
    """Some ids of a query, with the servers' first answers."""

    query: _core.Query
    tables: _Tables
    answers: list[_Answer]
    found: Found


class Client:
    """It is safe to use from several threads, and in a forked process."""

    def __init__(self, config: Config, key: Path, threads: int, record: Stored) -> None:
        self._config, self._pem, self._key, self._threads = config, keys.read_key(key), key, threads
        self._servers = {name: config.members[name] for name in terms.servers(config)}
        self.names, self._patience = list(self._servers), 0.9 * config.timeout
        self._agreed, self.width = terms.agreed(config, record), len(record.intercept) + 1
        self.record = record
        self.coding = terms.coding(config, record, keys.derive_secret(key))
        self._tables: _Tables | None = None
        #: By process. A forked one has none of its parent's threads, and must neither use nor drop their connections.
        self._lines: dict[int, tuple[_core.Caller, threading.Lock]] = {}
        self._line()

    def _line(self) -> tuple[_core.Caller, threading.Lock]:
        if (line := self._lines.get(os.getpid())) is None:
            holder = self._config.label_holder
            try:
                caller = _core.Caller(self._pem, self._config.members[holder].certificate, contacts(self._servers))
            except ValueError as error:
                raise ValueError(f"{self._key} is not the key of {holder}: {error}") from None
            line = self._lines.setdefault(os.getpid(), (caller, threading.Lock()))
        return line

    def close(self) -> None:
        self._tables = None
        self._lines.pop(os.getpid(), None)

    def is_anyone_serving(self) -> bool:
        answers = self._line()[0].ask([{"asks": "greeting"}] * len(self.names), b"", min(_GLANCE, self._patience))
        return not all(isinstance(own, str) for own in answers)

    def _ask(
        self, heads: Sequence[Mapping[str, str]], body: bytes = b"", seconds: float | None = None
    ) -> list[_Answer]:
        answers = self._line()[0].ask(heads, body, self._patience if seconds is None else seconds)
        pairs = zip(self._servers.items(), answers, strict=True)
        if down := [
            f"{name} cannot be reached at {at.address}, as {own}" for (name, at), own in pairs if isinstance(own, str)
        ]:
            raise Unreachable("; ".join(down) + ". Each party but the label holder must run fdadmm party serve")
        given = [own for own in answers if not isinstance(own, str)]
        named = [(name, head) for name, (head, _) in zip(self.names, given, strict=True)]
        if refusals := [f"{name} refuses: {head['error']}" for name, head in named if "error" in head]:
            raise PartyError("; ".join(refusals))
        if states := [f"{name} is {head[terms.STATE]}" for name, head in named if terms.STATE in head]:
            raise _NotYet("; ".join(states))
        return given

    def _current(self, seconds: float) -> _Tables:
        """The tables, which are fetched unless they are at hand."""
        if tables := self._tables:
            return tables
        start, greeting = time.monotonic(), {"asks": "greeting", "fit": str(self.record.joint_fit)}
        greetings = [head for head, _ in self._ask([greeting] * len(self.names), b"", seconds)]
        for name, head in zip(self.names, greetings, strict=True):
            theirs = {term.removeprefix("term "): value for term, value in head.items() if term.startswith("term ")}
            if differing := list(terms.differences(self._agreed, theirs, name)):
                raise PartyError(f"{'; '.join(differing)}: use parts of one fit, and the same network.toml and fdadmm")
        if not (lock := self._line()[1]).acquire(timeout=max(0.0, start + seconds - time.monotonic())):
            raise Unreachable(f"the tables of {', '.join(self.names)} are still on their way")
        try:
            tables = self._tables = self._tables or self._fetch(greetings)
            return tables
        finally:
            lock.release()

    def _fetch(self, greetings: Sequence[Mapping[str, str]]) -> _Tables:
        own, rows = [head["key"] for head in greetings], [int(head["rows"]) for head in greetings]
        for name, count in zip(self.names, rows, strict=True):
            if count > self._config.max_ids:
                raise PartyError(f"{name} offers more than the {self._config.max_ids} ids that max_ids allows")
        if len(roles := {head.get("role", "") for head in greetings}) > 1:
            shown = ", ".join(f"{n} by {own['role'] or 'its id'}" for n, own in zip(self.names, greetings, strict=True))
            raise PartyError(f"all servers must be asked in the same way, but {shown}")
        named = dict(zip(self.names, greetings, strict=True))
        levels = {name: int(head["explain"]) for name, head in named.items()}
        level = min(self._config.explain, *levels.values())
        width = self.width + level * len(self.names) * (self.width - 1)
        size = terms.WORD * (1 + width)
        pages, height = [list[bytes]() for _ in own], terms.PAGE // size
        for first in range(0, max(rows), height):
            heads = [{"asks": "table", "key": key, "first": str(first), "width": str(width)} for key in own]
            for at, (_, page) in enumerate(self._ask(heads, bytes.fromhex("".join(own)))):
                if len(page) != size * min(height, max(0, rows[at] - first)):
                    raise PartyError(f"{self.names[at]} sent a malformed message (a page has the wrong length)")
                pages[at].append(page)
        limits = [(int(head["min_rows"]), name) for head, name in zip(greetings, self.names, strict=True)]
        least = max([(self._config.least_rows("predict"), self._config.label_holder), *limits])
        records, columns = (
            [b"".join(pages.pop(0)) for _ in own],
            {n: json.loads(h["columns"]) for n, h in named.items()},
        )
        return _Tables(own, records, least, max(limits)[0] > 1, roles.pop(), levels, columns, width)

    def is_served(self) -> bool:
        """Fetch the tables, unless a server is still loading."""
        try:
            return bool(self._current(min(_GLANCE, self._patience)))
        except _NotYet:
            return False

    def prepare(self) -> None:
        """Wait for the servers up to the timeout, or while all are loading up to the start's."""
        start = time.monotonic()
        while True:
            try:
                self._current(max(start + self._patience - time.monotonic(), min(_GLANCE, self._patience)))
                return
            except (Unreachable, _NotYet) as error:
                limit = self._patience - _GLANCE if isinstance(error, Unreachable) else self._config.start_timeout
                if time.monotonic() - start > limit:
                    raise Unreachable(str(error)) from None
                time.sleep(_PAUSE)

    def tables(self) -> _Tables:
        deadline = time.monotonic() + self._patience
        while True:
            try:
                return self._current(max(deadline - time.monotonic(), _PAUSE))
            except _NotYet as error:
                if time.monotonic() > deadline:
                    raise Unreachable(f"{error}: ask again later") from None
                time.sleep(_PAUSE)

    def look_up(self, ids: list[str], role: str) -> Found:
        """If a server gets new keys between the two steps, the query starts again."""
        deadline, pool = time.monotonic() + self._patience, ThreadPoolExecutor(self._threads + 1)
        each = pool.map if len(ids) > terms.IDS_AT_ONCE else map
        try:
            while True:
                # The first question has the whole number, so that a batch is refused before any of it counts.
                pages = [self._page(ids, 0)]
                pages += each(partial(self._page, ids), range(terms.IDS_AT_ONCE, len(ids), terms.IDS_AT_ONCE))
                if other := {own.tables.role for own in pages} - {role}:
                    way = f"the role {min(other)}: give --match {min(other)}:COLUMN" if min(other) else "id: give --id"
                    raise PartyError(f"the serving parties find rows by {way}")
                has, (least, whose) = np.hstack([own.found.has for own in pages]), pages[0].tables.least
                if np.count_nonzero(has.all(axis=0)) < least:
                    raise PartyError(f"fewer ids match than the {least} that min_rows asks for at {whose}")
                try:
                    narrowest = min((own.tables for own in pages), key=lambda own: own.width)
                    return Found(
                        has, np.vstack([own[:, : 2 * narrowest.width] for own in each(self._sums, pages)]), narrowest
                    )
                except _NotYet as error:
                    if time.monotonic() > deadline:
                        raise Unreachable(f"{error}: ask again later") from None
        finally:
            pool.shutdown(cancel_futures=True)

    def _page(self, ids: list[str], first: int) -> _Page:
        own, deadline = ids[first : first + terms.IDS_AT_ONCE], time.monotonic() + self._patience
        head = {"asks": "answers", "batch": str(len(ids)), "left": str(len(own if first else ids))}
        while True:
            tables = None
            try:
                tables, query = self._current(max(deadline - time.monotonic(), _PAUSE)), _core.Query(own)
                answers = self._ask([head | {"key": key} for key in tables.keys], query.blinded)
                return _Page(query, tables, answers, self._read(query, tables, answers, answers))
            except _NotYet as error:
                if time.monotonic() > deadline:
                    raise Unreachable(f"{error}: ask again later") from None
                if tables is None:
                    time.sleep(_PAUSE)
                elif self._tables is tables:
                    self._tables = None

    def _sums(self, page: _Page) -> Any:
        if not page.tables.has_two_steps:
            return page.found.sums
        tickets = zip(page.tables.keys, page.answers, strict=True)
        heads = [{"asks": "pads", "key": key, "ticket": head.get("ticket", "")} for key, (head, _) in tickets]
        return self._read(page.query, page.tables, page.answers, self._ask(heads, page.query.blinded)).sums

    def _read(self, query: _core.Query, tables: _Tables, tags: list[_Answer], pads: list[_Answer]) -> Found:
        count = len(query.blinded) // terms.POINT
        sums, has = np.zeros(2 * tables.width * count, np.uint64), []
        for name, (_, first), (_, second), records in zip(self.names, tags, pads, tables.records, strict=True):
            try:
                own, sums = query.add(first, second or first, records, sums)
            except ValueError as error:
                raise PartyError(f"{name} sent a malformed message ({error})") from None
            has.append(own)
        return Found(np.array(has, bool), sums.reshape(count, 2 * tables.width), tables)
