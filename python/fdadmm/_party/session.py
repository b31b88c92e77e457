"""One party's time on the network."""

import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from fdadmm import _core
from fdadmm._engine import links
from fdadmm._files.rows import Table, legible
from fdadmm._party import keys
from fdadmm._party.addresses import on_this_host
from fdadmm._party.config import COMMAND, Config, Member
from fdadmm._party.keys import fingerprint
from fdadmm._party.log import Log
from fdadmm._problem import checks
from fdadmm._problem.checks import Floats

_MOST_GATHERED = 1 << 24
_QUIET = 0.3
_REMINDER = 30.0


class Session:
    """The steps that all parties take together, and in the same order."""

    def __init__(
        self, node: _core.Node, config: Config, name: str, command: str, tell: Callable[[str], None], log: Log | None
    ) -> None:
        self._min_rows = config.least_rows(command)
        self.node, self.config, self.name, self.tell, self._log = node, config, name, tell, log
        self._flushing = threading.Lock()
        self.holds_labels = name == config.label_holder
        self._root = list(config.members).index(config.label_holder)
        #: All that the others are told of an error here, whose message may quote the data.
        self.activity = "reading its data"

    def doing(self, activity: str) -> None:
        self.flush()
        self.activity = activity

    def flush(self) -> None:
        if self._log:
            with self._flushing:
                self._log.record(self.node.journal(), self.activity)

    def meet(self) -> None:
        """Return once all parties have come this far."""
        self.total(0)

    def total(self, values: ArrayLike) -> Floats:
        return self.node.sum(np.ravel(values).astype(np.float64), self._root, shared=True)

    def collect(self, values: Floats) -> Floats:
        """Return the sum over all parties at the label holder, and zeros elsewhere."""
        summed = self.node.sum(values.ravel(), self._root, shared=False).reshape(values.shape)
        return summed if self.holds_labels else np.zeros_like(summed)

    def collect_masked(self, values: Floats) -> Floats:
        """The same, where nobody learns a part of the sum."""
        summed = self.node.masked_sum(np.ravel(values), self._root)
        return np.zeros_like(values) if summed is None else summed.reshape(values.shape)

    def announce(self, values: ArrayLike) -> Floats:
        """Return the label holder's values."""
        return self.total(values if self.holds_labels else np.zeros(np.shape(values)))

    def gather(self, values: Floats) -> list[Floats]:
        """Return each party's values."""
        is_own = np.array([name == self.name for name in self.config.members])
        lengths = self.total(is_own * len(values))
        if not ((lengths >= 0) & (lengths <= _MOST_GATHERED)).all():
            raise _core.PartyError("a party announces more numbers than any fit needs")
        parts = [values if own else np.zeros(int(length)) for own, length in zip(is_own, lengths, strict=True)]
        return np.split(self.total(np.concatenate(parts)), np.cumsum(lengths[:-1]).astype(int))

    def draw(self) -> int:
        """Return a random number that is the same at all parties."""
        return int(self.announce(secrets.randbits(52))[0])

    def those(self, holds: bool) -> list[str]:
        """Return the parties at which something holds."""
        flags = self.total([holds and name == self.name for name in self.config.members])
        return [name for name, flag in zip(self.config.members, flags, strict=True) if flag]

    def align(self, table: Table, threads: int) -> Table:
        """Keep the rows that all have, sorted by id."""
        config = self.config
        self.tell(f"All parties are here. Matching {len(table):,} ids ({config.alignment})")
        limits = {"max_ids": config.max_ids, "min_rows": self._min_rows, "threads": threads}
        matched = self.node.align(table.ids.to_list(), self._root, private=config.alignment == "private", **limits)
        shared = table.take(np.flatnonzero(matched))
        shared = shared.take(shared.ids.arg_sort())
        check = int(ids_fingerprint(shared.ids)[:12], 16)
        if differing := self.those(self.announce(check)[0] != check):
            raise _core.PartyError(f"{checks.listing(differing)} matched other ids than the label holder did")
        if not len(shared):
            self.activity = ""  # all parties find this out by themselves
            raise ValueError(
                f"no id is at all parties: {table.source} has ids like {checks.listing(legible(table.ids.head(4)))}. "
                "Ids are compared as text, so leading zeros and letter case count"
            )
        return shared


def ids_fingerprint(ids: pl.Series) -> str:
    return fingerprint(ids.str.len_bytes().to_numpy().astype("<u4"), ids.str.join("").item().encode())


def contacts(hosts: Mapping[str, Member]) -> list[links.Contact]:
    return [(party, on_this_host(each.address), each.certificate) for party, each in hosts.items()]


def listen_as(member: Member, name: str, key: Path, listen: str | None) -> tuple[_core.Listener, str]:
    pem = keys.read_key(key)
    address = on_this_host(listen or member.listen)
    try:
        return _core.Listener(address, pem, member.certificate), listen or member.listen
    except ValueError as error:
        raise ValueError(f"{key} is not the key of {name}: {error}") from None
    except OSError as error:
        raise OSError(f"{error}. Free the port, or name another address with --listen") from None


class Terminated(SystemExit):
    """SIGTERM, raised so that the others are told before the process ends."""


@contextmanager
def _catching_sigterm() -> Iterator[None]:
    """Unless the program has a handler of its own, or this is not its main thread."""

    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated(128 + signal.SIGTERM)

    is_free = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_free:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        if is_free:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def joining(
    config: Config,
    name: str,
    key: Path,
    listen: str | None,
    terms: Mapping[str, str],
    tell: Callable[[str], None],
    log: Log | None,
) -> Iterator[Session]:
    """Listen and dial in the background. An error in the block ends the run at all parties."""
    (hosts, graph), agreed = config.hosts(terms[COMMAND]), config.network_terms() | dict(terms)
    (listener, address), timeouts = listen_as(hosts[name], name, key, listen), (config.timeout, config.start_timeout)
    more = log and log.is_transcript, len(hosts) > len(config.members)
    node = links.connect(listener, list(hosts).index(name), contacts(hosts), graph, agreed, *timeouts, *more)
    session, done, ending = Session(node, config, name, terms[COMMAND], tell, log), threading.Event(), "finished"
    watcher = threading.Thread(target=_watch, args=(session, done), daemon=True)
    try:
        with _catching_sigterm():
            if log:
                log.write(f"{name} starts to {terms[COMMAND]}, and listens on {address}")
            tell(f"{name} listens on {address}. Waiting for {', '.join(map(str, graph.neighbours(name)))}")
            watcher.start()
            yield session
        done.set()
    except (KeyboardInterrupt, Terminated) as signalled:
        ending = "was interrupted" if isinstance(signalled, KeyboardInterrupt) else "was terminated (SIGTERM)"
        node.stop(f"{name} {ending}")
        raise
    except _core.PartyError as error:
        ending = f"failed: {error}"
        node.stop(str(error))
        if "did not join" in ending:
            raise _core.PartyError(f"{error}. To wait longer, raise start_timeout in network.toml") from None
        raise
    except BaseException:
        ending = "stopped with an error"
        if session.activity:
            node.stop(f"{name} {ending} while {session.activity}; its own output names the cause")
        raise
    finally:
        try:
            node.close()
        finally:
            done.set()
            session.flush()
            if log:
                log.write(f"{name} {ending}")


def _watch(session: Session, done: threading.Event) -> None:
    """Say who is absent, whenever that changes and now and then."""
    node, tell, last, said, since = session.node, session.tell, "", "", time.monotonic()
    while not done.wait(_QUIET):
        session.flush()
        absent = ", ".join(f"{name} ({why})" if why else name for name, why in node.absent().items())
        fault = node.fault()
        news = absent and (
            f"Waiting to tell {absent} that the run is over: {fault}" if fault else f"Waiting for {absent}"
        )
        if news == last and (news != said or time.monotonic() - since > _REMINDER):
            if news or (said and not fault):
                tell(news or "All neighbours are connected")
            said, since = news, time.monotonic()
        last = news
