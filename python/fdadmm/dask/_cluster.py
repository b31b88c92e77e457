"""The client's side of a fit: it places the agents, has Dask load their blocks, and watches over the workers."""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from distributed import Client, KilledWorker, LocalCluster, futures_of, get_worker, worker_client

from fdadmm._core import PartyError
from fdadmm._engine.links import Contact
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import make_round
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks
from fdadmm.dask import _host

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

#: Seconds between looks at the workers, and for the agents to end or the cause of a failure to show.
_GLANCE = 0.25
_PATIENCE = 5.0


def _timeout() -> float:
    return checks.number("the Dask setting fdadmm.timeout", dask.config.get("fdadmm.timeout", 60), 0, 1e7, strict=True)


@contextmanager
def connected(client: Any) -> Iterator[Client]:
    """Make the given client current, or else the current one, or else one with a local cluster for this block."""
    with ExitStack() as stack:
        if client is None:
            with suppress(ValueError):
                get_worker()  # within a task, whose thread the fit may need
                client = stack.enter_context(worker_client())
        if client is None:
            with suppress(ValueError):
                client = Client.current()
        if client is None:
            # Agents run without the GIL, and threads ask no script for a __main__ guard.
            local: dict[str, Any] = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
            local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            cluster = stack.enter_context(LocalCluster(n_workers=1, processes=False, **local))
            client = Client(cluster, set_as_default=False)
            stack.callback(client.close)
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise ValueError(f"client must be None or an open, synchronous distributed.Client; got {client!r}")
        with client.as_current():
            yield client


def _workers(client: Client) -> dict[str, Any]:
    if (workers := client.scheduler_info(n_workers=-1).get("workers")) is None or client.status != "running":
        raise PartyError("the Dask client was closed, or has lost its scheduler")
    return dict(workers)


def _place(client: Client, blocks: Blocks) -> dict[str, list[int]]:
    """Give the widest block to the least loaded worker, and among those to one that holds its chunks already."""
    if not (workers := _workers(client)):
        client.wait_for_workers(1, _timeout())
        workers = _workers(client)
    placed: dict[str, list[int]] = {address: [] for address in workers}
    load = dict.fromkeys(workers, 0)
    for at, block in sorted(enumerate(blocks.matrices), key=lambda pair: -pair[1].shape[1]):
        stored = futures_of(dask.optimize(block)[0]) if futures_of(block) else []
        held = Counter(address for each in client.who_has(stored).values() for address in each) if stored else Counter()
        chosen = min(workers, key=lambda address: (load[address], -held[address]))
        placed[chosen].append(at)
        load[chosen] += block.shape[1]
    for address, agents in placed.items():
        dense = [each for at in agents if isinstance((each := blocks.matrices[at])._meta, np.ndarray)]
        if 0 < (limit := workers[address]["memory_limit"] or 0) < (needed := 8 * sum(each.size for each in dense)):
            raise MemoryError(
                f"the worker {address} would hold {needed:,} bytes of columns, and its memory limit is {limit:,}: "
                "cut X into more column chunks and add workers, or if the chunks are sparse, declare that with meta="
            )
    return {address: agents for address, agents in placed.items() if agents}


def _in_background(work: Callable[[], Any]) -> "Future[Any]":
    """A call to a frozen worker never returns, so it gets a thread that nothing waits for."""
    future: Future[Any] = Future()

    def settle() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=settle, daemon=True).start()
    return future


class _Fit:
    def __init__(self, client: Client, blocks: Blocks, options: Options) -> None:
        self.client, self.blocks, self.options, self.timeout = client, blocks, options, _timeout()
        self.name, self.placed = f"fdadmm-{uuid.uuid4().hex}", _place(client, blocks)
        self.tasks: dict[str, Any] = {}
        self.loading: list[Any] = []
        self._started = False
        self._checked = self._unpaused = self._last_news = time.monotonic()

    def launch(self, problems: list[Problem], starts: list[Any]) -> None:
        options, self.scores = replace(self.options, callback=None), problems[0].scores
        brief = _host.Brief(
            self.blocks.layout, self.blocks.rows, problems, options, starts, bool(self.options.callback), self.timeout
        )
        unlabelled = replace(
            brief, problems=[replace(problem, target=np.empty(0), offset=None) for problem in problems]
        )
        for address, agents in self.placed.items():
            own = brief if options.label_holder in (None, *agents) else unlabelled
            sent = self._await(partial(self.client.scatter, own, [address], hash=False))
            self.tasks[address] = self.client.submit(
                _host.host, self.name, sent, agents, workers=[address], pure=False, priority=100
            )

    def load(self, near: bool) -> None:
        """Copy each chunk into its agent's block as soon as it exists, so that Dask can drop it.

        With `near`, chunks are computed where they are needed.
        """
        for address, agents in self.placed.items():
            for at in agents:
                block = self.blocks.matrices[at]
                block = self.client.persist(
                    block, **({"workers": [address], "allow_other_workers": True} if near else {})
                )
                rows, columns = (np.cumsum([0, *sizes]).tolist() for sizes in block.chunks)
                places = {
                    future: (*rows[i : i + 2], *columns[j : j + 2])
                    for future in futures_of(block)
                    for _, i, j in [future.key]
                }
                places = {future: (a, b, c, d) for future, (a, b, c, d) in places.items() if a < b and c < d}
                where = {"workers": [address], "pure": False, "priority": 100}
                self.loading += self.client.map(
                    _host.fill, list(places), list(places.values()), fit=self.name, agent=at, **where
                )

    def run(self, near: bool) -> "list[tuple[_Outcome, ...]]":
        contacts: dict[int, Contact] = {}
        for _ in self._polling(lambda: len(contacts) == len(self.blocks.matrices)):
            for own in self._ask(_host.contacts):
                contacts.update(own)
        self.load(near)
        for _ in self._polling(lambda: all(future.status == "finished" for future in self.loading)):
            pass
        self.loading, self._started = [], True
        self._ask(_host.start, [contacts[at] for at in sorted(contacts)])
        self._follow()
        results = {
            at: each
            for own in self._await(lambda: self.client.gather(list(self.tasks.values())))
            for at, each in own.items()
        }
        if len(results) < len(contacts):
            raise PartyError("a worker shut down during the fit")
        return list(zip(*(results[at] for at in sorted(results)), strict=True))

    def _follow(self) -> None:
        callback, verdict = self.options.callback, None
        with progress_bar(self.options.verbose) as show:
            for _ in self._polling(lambda: all(task.status == "finished" for task in self.tasks.values())):
                if not (callback or show):
                    continue
                replies, verdict = self._ask(_host.news, verdict), None
                if show and replies[0][0]:
                    show(*replies[0][0])
                rounds = {at: round for _, own in replies for at, round in own.items()}
                if callback and len(rounds) == len(self.blocks.matrices):
                    verdict = bool(
                        callback(make_round(self.blocks.layout, self.scores, [rounds[at] for at in sorted(rounds)]))
                    )
                    self._last_news = time.monotonic()

    def _polling(self, done: Callable[[], bool]) -> Iterator[None]:
        """The longer nothing has happened, the longer the pauses."""
        self._last_news = time.monotonic()
        while not done():
            self._check()
            yield
            time.sleep(min(0.002 + 0.03 * (time.monotonic() - self._last_news), _GLANCE))

    def _await(self, work: Callable[[], Any]) -> Any:
        future = _in_background(work)
        while not wait([future], _GLANCE).done:
            self._check()
        return future.result()

    def _ask(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(
            self._await(lambda: self.client.run(function, self.name, *arguments, workers=list(self.placed))).values()
        )

    def _check(self) -> None:
        if (now := time.monotonic()) - self._checked < _GLANCE:
            return
        self._checked, workers = now, self._living()
        for future in (*self.loading, *self.tasks.values()):
            if future.status in ("error", "cancelled"):
                future.result(_PATIENCE)
        paused = [address for address in self.placed if workers[address]["status"] == "paused"]
        if self._started or not paused:
            self._unpaused = now
        elif now - self._unpaused > self.timeout:
            raise MemoryError(
                f"the worker {paused[0]} is so short of memory that Dask has paused it: add workers or memory"
            )

    def _living(self) -> dict[str, Any]:
        workers = _workers(self.client)
        for address, agents in self.placed.items():
            if address not in workers:
                names = checks.listing(self.blocks.layout.agents[at] for at in agents)
                raise PartyError(
                    f"the worker {address}, which hosted the agents {names}, died or left the cluster"
                ) from None
        return workers

    def find_cause(self) -> None:
        """A broken connection is a symptom. Raise the error behind it, if one shows."""
        deadline = time.monotonic() + _PATIENCE
        while True:
            self._living()
            errors = [task.exception() for task in self.tasks.values() if task.status == "error"]
            for error in errors:
                if not isinstance(error, PartyError):
                    raise error from None
            if len(errors) == len(self.placed) or time.monotonic() > deadline:
                return
            time.sleep(0.05)

    def stop(self) -> None:
        with suppress(Exception):
            self.client.cancel([*self.loading, *self.tasks.values()])
            living = [address for address in _workers(self.client) if address in self.placed]
            _in_background(
                lambda: self.client.run(_host.stop, self.name, _PATIENCE, workers=living, on_error="ignore")
            ).result(_PATIENCE)


def fit(blocks: Blocks, problems: list[Problem], options: Options, starts: list[Any], near: bool) -> "list[_Outcome]":
    """Solve each problem on the current client's cluster."""
    job = _Fit(Client.current(), blocks, options)
    try:
        job.launch(problems, starts)
        solved = job.run(near)
    except BaseException as error:
        try:
            if isinstance(error, OSError | KilledWorker | CancelledError):
                job.find_cause()
        finally:
            job.stop()
        raise
    return [
        parts[0]
        | {
            "coef": [own["coef"][0] for own in parts],
            "intercept": sum(own["intercept"] for own in parts),
        }
        for parts in solved
    ]
