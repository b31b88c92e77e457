"""One party's time on the network."""

import secrets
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
from fdadmm._party.config import Config
from fdadmm._party.keys import fingerprint
from fdadmm._problem import checks
from fdadmm._problem.checks import Floats

_MOST_GATHERED = 1 << 24
_QUIET = 0.3
_REMINDER = 30.0


class Session:
    """The steps that all parties take together, and in the same order."""

    def __init__(self, node: _core.Node, config: Config, name: str, tell: Callable[[str], None]) -> None:
        self.node, self.config, self.name, self.tell = node, config, name, tell
        self.holds_labels = name == config.label_holder
        self._root = list(config.members).index(config.label_holder)
        #: All that the others are told of an error here, whose message may quote the data.
        self.activity = "reading its data"

    def total(self, values: ArrayLike) -> Floats:
        return self.node.sum(np.ravel(values).astype(np.float64), self._root, shared=True)

    def collect(self, values: Floats) -> Floats:
        """Return the sum over all parties at the label holder, and zeros elsewhere."""
        summed = self.node.sum(values.ravel(), self._root, shared=False).reshape(values.shape)
        return summed if self.holds_labels else np.zeros_like(summed)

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
        """Wait for all parties, and keep the rows that all have, sorted by id."""
        self.total(0)
        self.activity = "matching ids"
        self.tell(f"All parties are here. Matching {len(table):,} ids ({self.config.alignment})")
        private = self.config.alignment == "private"
        shared = table.take(
            np.flatnonzero(self.node.align(table.ids.to_list(), self._root, private=private, threads=threads))
        )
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


@contextmanager
def joining(
    config: Config, name: str, key: Path, listen: str | None, terms: Mapping[str, str], tell: Callable[[str], None]
) -> Iterator[Session]:
    """Listen and dial in the background. An error in the block ends the run at all parties."""
    member, pem = config.members[name], keys.read_key(key)
    try:
        listener = _core.Listener(listen or member.listen, pem, member.certificate)
    except ValueError as error:
        raise ValueError(f"{key} is not the key of {name}: {error}") from None
    except OSError as error:
        raise OSError(f"{error}. Free the port, or name another address with --listen") from None
    node = links.connect(
        listener,
        list(config.members).index(name),
        [(party, each.address, each.certificate) for party, each in config.members.items()],
        config.options.graph,
        config.network_terms() | dict(terms),
        config.timeout,
        config.start_timeout,
    )
    session, done = Session(node, config, name, tell), threading.Event()
    watcher = threading.Thread(target=_watch, args=(node, tell, done), daemon=True)
    try:
        neighbours = ", ".join(map(str, config.options.graph.neighbours(name)))
        tell(f"{name} listens on {listen or member.listen}. Waiting for {neighbours}")
        watcher.start()
        yield session
        done.set()
    except KeyboardInterrupt:
        node.stop(f"{name} was interrupted")
        raise
    except _core.PartyError as error:
        node.stop(str(error))
        raise
    except BaseException:
        if session.activity:
            node.stop(f"{name} stopped with an error while {session.activity}; its own output names the cause")
        raise
    finally:
        try:
            node.close()
        finally:
            done.set()


def _watch(node: _core.Node, tell: Callable[[str], None], done: threading.Event) -> None:
    """Say who is absent, whenever that changes and now and then."""
    last, said, since = "", "", time.monotonic()
    while not done.wait(_QUIET):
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
