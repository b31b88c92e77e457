"""A party that keeps running, and answers the label holder."""

import hmac
import json
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fdadmm import _core
from fdadmm._engine.links import with_version
from fdadmm._party import keys, reading
from fdadmm._party.config import COMMAND, Config
from fdadmm._party.log import Log
from fdadmm._party.ports import contacts, listening
from fdadmm._party.serving import terms
from fdadmm._party.serving.quota import Quota
from fdadmm._workflow import explaining, predicting
from fdadmm._workflow.model import Model
from fdadmm._workflow.stored import Stored

_WORKERS = 4
#: The seconds between two looks at the signals, and between two lines of the log.
_TICK, _TALLY = 0.05, 1.0
#: The seconds for which an older model is kept after its last query, once the newest is in use.
_KEPT = 600.0
_Answer = tuple[dict[str, str], bytes]


@dataclass(frozen=True)
class _Stock:
    """One file under one model."""

    record: Stored
    shelf: _core.Shelf
    key: str
    rows: int
    terms: dict[str, str]
    #: What it is asked by, or nothing for an id.
    role: str


class Server:
    def __init__(self, config: Config, name: str, given: Mapping[str, Any], threads: int, log: Log | None) -> None:
        """`given` has the arguments of `Party.predict`."""
        if name == config.label_holder:
            raise ValueError(f"{name} is the label holder, which asks and does not serve: use fdadmm party predict")
        self._config, self._name, self._given, self._threads, self._log = config, name, given, threads, log
        #: The newest comes first. An older model may follow, for a label holder that has not changed yet.
        self._stocks: list[_Stock] = []
        #: By fit, when it was last asked about.
        self._asked: dict[str | None, float] = {}
        self._least, self._ticket_key = config.least_rows("predict"), secrets.token_bytes(32)
        self._quota, self._lock, self._recent = Quota(config.max_queries), threading.Lock(), Counter[str]()
        self.counts = Counter(queries=0, ids=0, refused=0)

    def run(self, key: Path, listen: str | None, tell: Callable[[str], None], wants_reload: Callable[[], bool]) -> None:
        """Until an exception arrives, as from a signal's handler. This thread loads, and others answer."""
        config, names = self._config, list(self._config.members)
        known = with_version(config.network_terms() | {COMMAND: "predict"})
        with listening(config.members[self._name], self._name, key, listen, False) as (listener, address):
            desk = _core.Desk(
                listener, names.index(self._name), contacts(config.members), known, names.index(config.label_holder)
            )
        done, secret = threading.Event(), keys.derive_secret(key)
        threads = [threading.Thread(target=self._work, args=(desk,)) for _ in range(_WORKERS)]
        threads.append(threading.Thread(target=self._keep_log, args=(desk, done)))

        def say(news: str, cause: str = "") -> None:
            """The cause may quote the data."""
            tell(news + cause)
            if self._log:
                self._log.write(news)

        try:
            for thread in threads:
                thread.start()
            self._stocks = [self._load(self._part(), secret)]
            rows = self._stocks[0].rows
            say(f"{self._name} is serving {rows:,} ids to {config.label_holder}, and listens on {address}")
            while True:
                time.sleep(_TICK)
                if wants_reload():
                    self._reload(secret, say)
                newest, *older = (self._asked.get(own.record.joint_fit, 0.0) for own in self._stocks)
                if older and newest > older[0] + _KEPT:
                    del self._stocks[1:]
                    say(f"{self._name} has dropped its older model, which is no longer asked for")
        finally:
            desk.close()
            done.set()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
            say(f"{self._name} has stopped")

    def _part(self) -> Stored:
        record = Model.load(self._given["model"])._stored
        return reading.require_own(self._config, self._name, record, self._given["reveal_matches"])

    def _load(self, record: Stored, secret: bytes) -> _Stock:
        config, role = self._config, reading.served_role(record, self._given)
        request = replace(
            predicting.Request.read(record, self._given), explain=config.explain, step=config.round_scores
        )
        table = reading.read_served(record, self._given, request.missing, role, "evident")
        ids, parts, reasons = predicting.parts_of_all(record, table, request)
        numbers, coding = terms.packed(parts), terms.coding(config, record, secret, config.explain)
        if reasons:
            numbers = np.hstack(
                [numbers, reasons.slots(self._name, terms.servers(config), config.explain, request.step)]
            )
        shelf = _core.Shelf(ids.to_list(), numbers.ravel(), coding, self._least > 1, self._threads)
        return _Stock(record, shelf, shelf.public_key.hex(), len(ids), terms.agreed(config, record), role)

    def _reload(self, secret: bytes, say: Callable[..., None]) -> None:
        """Of the older models, that which was last asked about stays, with the new file if it can read that."""
        try:
            newest = self._load(self._part(), secret)
        except Exception as error:
            return say(f"{self._name} keeps its old file and model, as the new ones are faulty", f": {error}")
        older = [own for own in self._stocks if own.record.joint_fit != newest.record.joint_fit]
        older = sorted(older, key=lambda own: -self._asked.get(own.record.joint_fit, 0.0))[:1]
        self._stocks = [newest, *older]
        for own in older:
            self._asked[own.record.joint_fit] = time.monotonic()
            try:
                self._stocks = [newest, self._load(own.record, secret)]
            except Exception as error:
                say(f"{self._name} keeps the old file for its older model, which cannot read the new one", f": {error}")
        return say(f"{self._name} has reloaded, and is serving {newest.rows:,} ids" + " under two models" * bool(older))

    def _work(self, desk: _core.Desk) -> None:
        while call := desk.next():
            head, body, reply = call
            try:
                reply.send(*self._answer(head, body))
            except Exception as error:
                self._count(refused=1)
                reply.send({"error": f"it cannot read the question ({error})"}, b"")

    def _answer(self, head: Mapping[str, str], body: bytes) -> _Answer:
        if not (stocks := list(self._stocks)):
            return {terms.STATE: terms.STARTING}, b""
        if head["asks"] == "greeting":
            return self._greeting(
                next((own for own in stocks if own.record.joint_fit == head.get("fit")), stocks[0])
            ), b""
        if (stock := next((own for own in stocks if own.key == head["key"]), None)) is None:
            return {terms.STATE: terms.RENEWED}, b""
        if head["asks"] == "table":
            if len(body) != terms.POINT * (len(self._config.members) - 1):
                raise ValueError("it lacks some server's key")
            width = int(head["width"])
            return {}, stock.shelf.records(body, int(head["first"]), terms.PAGE // (terms.WORD * (1 + width)), width)
        if head["asks"] == "pads":
            if not hmac.compare_digest(head["ticket"], self._ticket(stock, body)):
                raise ValueError("it asks for the pads of ids that were not counted")
            return {}, stock.shelf.evaluate(body, True) if self._least > 1 else b""
        if head["asks"] != "answers":
            raise ValueError("it asks for something unknown")
        count, batch, left = len(body) // terms.POINT, int(head["batch"]), int(head["left"])
        if batch < self._least:
            refusal: str | None = f"its min_rows asks for {self._least:,} ids in a query, and this one has {batch:,}"
        elif not (refusal := self._quota.take(count, left)):
            self._asked[stock.record.joint_fit] = time.monotonic()
            self._count(queries=int(batch == left), ids=count)
            return {"ticket": self._ticket(stock, body)}, stock.shelf.evaluate(body, False)
        self._count(refused=1)
        return {"error": str(refusal)}, b""

    def _greeting(self, stock: _Stock) -> dict[str, str]:
        level, features = self._config.explain, stock.record.agents[0].features
        facts = {"key": stock.key, "rows": str(stock.rows), "min_rows": str(self._least), "role": stock.role}
        columns = [own.column for own in features if level == explaining.COLUMNS]
        facts |= {"explain": str(level), "columns": json.dumps(columns)}
        return facts | {f"term {name}": value for name, value in stock.terms.items()}

    def _ticket(self, stock: _Stock, blinded: bytes) -> str:
        """Without a min_rows, the first answer opens the pads too."""
        return hmac.digest(self._ticket_key, stock.key.encode() + blinded, "sha256").hex() if self._least > 1 else ""

    def _count(self, **counts: int) -> None:
        with self._lock:
            self.counts.update(counts)
            self._recent.update(counts)

    def _keep_log(self, desk: _core.Desk, done: threading.Event) -> None:
        is_last = False
        while not is_last:
            is_last = done.wait(_TALLY)
            with self._lock:
                own, self._recent, entries = self._recent, Counter(), desk.journal()
            if self._log:
                self._log.record(entries, "")
            if self._log and own:
                self._log.write(
                    f"answered {own['queries']} queries about {own['ids']} ids, and refused {own['refused']}. "
                    f"{self._quota.used} of max_queries {self._config.max_queries} are used"
                )
