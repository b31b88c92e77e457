"""The steps that the parties of a run take together."""

import hashlib
import hmac
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from fdadmm import _core
from fdadmm._engine.progress import progress_bar
from fdadmm._files.matching import NoMatch
from fdadmm._files.people import suggestion
from fdadmm._files.rows import Table, legible
from fdadmm._party.config import Config
from fdadmm._party.keys import fingerprint
from fdadmm._party.log import Log
from fdadmm._problem import checks
from fdadmm._problem.checks import Floats
from fdadmm._workflow.linking import Plan

_MOST_GATHERED = 1 << 24
#: The seconds between two lines about the progress.
_QUIET = 10.0


class Session:
    """The steps that all parties take together, and in the same order."""

    def __init__(
        self,
        node: _core.Node,
        config: Config,
        name: str,
        secret: bytes,
        command: str,
        tell: Callable[[str], None],
        log: Log | None,
    ) -> None:
        #: This party's, which is the same in each run.
        self.secret = secret
        #: Outside a fit, there is no hidden one.
        self.alignment = "private" if config.is_hidden else config.alignment
        self._rules = config.alignment != "plain", config.max_ids, config.least_rows(command)
        self.node, self.config, self.name, self.tell, self._log = node, config, name, tell, log
        self._flushing = threading.Lock()
        self.holds_labels = name == config.label_holder
        self.root = list(config.members).index(config.label_holder)
        self.command = command
        self._are_all_linked = command != "predict" and config.helper is not None
        #: All that the others are told of an error here, whose message may quote the data.
        self.activity = "reading its data"
        #: That message, for this party's own output.
        self.cause = ""

    def doing(self, activity: str) -> None:
        self.flush()
        self.activity = activity

    def flush(self) -> None:
        if self._log:
            with self._flushing:
                self._log.record(self.node.journal(), self.activity)

    def finds_servers(self) -> bool:
        """Wait until all neighbours are here, or the run has failed, or one turns out to serve."""
        while (absent := self.node.absent()) and not self.node.fault():
            if any(_core.SERVING in why for why in absent.values()):
                return True
            time.sleep(0.01)
        return False

    def member(self) -> _core.Member:
        """Join the computation on shares, which waits for the helper."""
        return _core.Member(self.node, self.root)

    def meet(self) -> None:
        """Return once all parties have come this far."""
        self.those(False)

    def total(self, values: ArrayLike) -> Floats:
        return self.node.sum(np.ravel(values).astype(np.float64), self.root, shared=True)

    def collect(self, values: Floats) -> Floats:
        """Return the sum over all parties at the label holder, and zeros elsewhere."""
        summed = self.node.sum(values.ravel(), self.root, shared=False).reshape(values.shape)
        return summed if self.holds_labels else np.zeros_like(summed)

    def collect_masked(self, values: Floats, counts: int, step: float | None) -> Floats:
        """The same, where nobody learns a part of the sum. Each row has scores, and then that many counts."""
        coding = _core.Coding(int(np.prod(values.shape[1:])) - counts, counts, step, self.secret)
        summed = self.node.masked_sum(np.ravel(values), coding, self.root)
        return np.zeros_like(values) if summed is None else summed.reshape(values.shape)

    def announce(self, values: ArrayLike) -> Floats:
        """Return the label holder's values."""
        return self.node.spread(np.ravel(values).astype(np.float64), self.root)

    def gather(self, values: Floats) -> list[Floats]:
        """Return each party's values."""
        if self._are_all_linked:
            return list(map(np.array, self.node.exchange(np.asarray(values, np.float64), _MOST_GATHERED)))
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
        own = [holds and name == self.name for name in self.config.members]
        flags = map(np.any, self.gather(np.array([holds]))) if self._are_all_linked else self.total(own)
        return [name for name, flag in zip(self.config.members, flags, strict=True) if flag]

    def align(self, table: Table, threads: int, dropped: int) -> Table:
        """Keep the rows that all have, sorted by id. `dropped` rows were left out before, for their gaps."""
        self.tell(f"All parties are here. Matching {len(table):,} ids ({self.alignment})")
        matched = self.node.align(table.ids.to_list(), self.root, self._rules, threads)
        shared = table if matched.all() else table.take(np.flatnonzero(matched))
        shared = shared.take(shared.ids.arg_sort())
        check = int(ids_fingerprint(shared.ids)[:12], 16)
        if differing := self.those(self.announce(check)[0] != check):
            raise _core.PartyError(f"{checks.listing(differing)} matched other ids than the label holder did")
        if not len(shared):
            self.activity = ""  # all parties find this out by themselves
            raise NoMatch(
                f"no id is at all parties: {table.source} has ids like {checks.listing(legible(table.ids.head(4)))}. "
                "Ids are compared as text, so leading zeros and letter case count"
                + f". {dropped:,} of its rows were dropped for a missing value, and --missing impute keeps them"
                * bool(dropped)
                + "".join(f". Also, {hint}" for hint in filter(None, [suggestion(table, 0)]))
            )
        return shared

    def texts(self, own: str) -> dict[str, str]:
        """Return each party's short text."""
        each = self.gather(np.array(list(own.encode()), np.float64))
        return dict(zip(self.config.members, map(_text, each), strict=True))

    def texts_to_holder(self, own: str) -> dict[str, str]:
        """The same at the label holder alone. The others learn only the lengths."""
        ends, letters = np.cumsum(self.gather(np.array([len(own.encode())])), dtype=int), list(own.encode())
        spread, end = np.zeros((1, 1 + ends[-1])), 1 + ends[list(self.config.members).index(self.name)]
        spread[0, end - len(letters) : end] = letters
        each = np.split(self.collect_masked(spread, int(ends[-1]), None)[0, 1:], ends[:-1])
        return dict(zip(self.config.members, map(_text, each), strict=True))

    def sort_keys(self, ids: pl.Series, count: int) -> NDArray[np.uint64]:
        """Random numbers that only this party knows, and that are the same in each run with the same ids."""
        seed = hmac.digest(self.secret, f"fdadmm order {ids_fingerprint(ids)}".encode(), "sha256")
        return np.frombuffer(hashlib.shake_256(seed).digest(8 * count), "<u8")

    def link(self, fields: _core.Fields, plan: Plan, has_bar: bool) -> "tuple[Any, _core._Report | None]":
        """Return the rows that all have, in the label holder's order, and there the report."""
        said = time.monotonic()

        def tell(done: int) -> None:
            nonlocal said
            if time.monotonic() - said > _QUIET:
                said = time.monotonic()
                self.tell(f"{done} of {len(plan.keys)} keys are compared")

        with progress_bar(has_bar, len(plan.keys), "keys") as show:
            return self.node.link(fields, plan, self.root, self._rules, show or tell)


def _text(letters: Floats) -> str:
    return np.nan_to_num(letters).astype(np.uint8).tobytes().decode(errors="replace")


def ids_fingerprint(ids: pl.Series) -> str:
    return fingerprint(ids.str.len_bytes().to_numpy().astype("<u4"), ids.str.join("").item().encode())
