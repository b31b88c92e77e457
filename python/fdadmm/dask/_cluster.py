"""The client's side of a fit: it places the agents, has Dask load their blocks, and watches over the workers."""

import re
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
from distributed import Client, KilledWorker, LocalCluster, futures_of, get_worker, worker_client

from fdadmm import _core
from fdadmm._core import PartyError
from fdadmm._engine.links import Contact
from fdadmm._engine.options import Options, Problem
from fdadmm._engine.progress import progress_bar
from fdadmm._engine.results import make_round
from fdadmm._problem import checks
from fdadmm._problem.blocks import Blocks
from fdadmm.dask import _host, _sources
from fdadmm.dask._placement import place, workers_of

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


def _ports() -> range:
    """Those that agents may listen on, where 0 is any."""
    given = dask.config.get("fdadmm.ports", None)
    found = re.fullmatch(r"([0-9]{1,5})[:-]([0-9]{1,5})", str(given))
    if given is not None and not (found and 0 < int(found[1]) <= int(found[2]) < 65536):
        raise ValueError(f'the Dask setting fdadmm.ports must be a range such as "9000-9100"; got {given!r}')
    return range(int(found[1]), int(found[2]) + 1) if found else range(1)


@dataclass(frozen=True)
class LazyBlocks(Blocks):
    #: The futures that were computed for this fit alone, and can go once the agents have their chunks.
    held: list[Any]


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
    def __init__(self, client: Client, blocks: LazyBlocks, options: Options, scores: int) -> None:
        graph = options.graph
        root, tree = _core.spanning_tree(len(graph), graph._links, options.label_holder)
        if options.solver == "newton":  # it uses no other links, and no labels but the root's
            options = replace(options, graph=graph._with_links(tree), label_holder=root)
        self.client, self.blocks, self.options, self.scores = client, blocks, options, scores
        self.name, self.timeout, self.ports = f"fdadmm-{uuid.uuid4().hex}", _timeout(), _ports()
        self.placed = place(client, blocks, options, root, scores, self.timeout)
        self.tasks: dict[str, Any] = {}
        self.loading: list[Any] = []
        self._started = False
        self._checked = self._unpaused = self._last_news = time.monotonic()

    def launch(self, problems: list[Problem], starts: list[Any]) -> None:
        options = replace(self.options, callback=None)
        brief = _host.Brief(
            self.blocks.layout,
            self.blocks.rows,
            problems,
            options,
            starts,
            bool(self.options.callback),
            self.timeout,
            self.ports,
        )
        unlabelled = replace(brief, problems=[problem.unlabelled() for problem in problems])
        for address, agents in self.placed.items():
            own = brief if options.label_holder in (None, *agents) else unlabelled
            sent = self._await(partial(self.client.scatter, own, [address], hash=False))
            self.tasks[address] = self.client.submit(
                _host.host, self.name, sent, agents, workers=[address], pure=False, priority=100
            )

    def load(self) -> None:
        """Copy each chunk into its agent's block as soon as it exists, so that Dask can drop it.

        Blocks that share no task are computed where they are needed, and others in one graph.
        """
        blocks, homes = self.blocks.matrices, {at: address for address, agents in self.placed.items() for at in agents}
        if _sources.share_work(blocks):
            blocks = self.client.persist(blocks, optimize_graph=False)
        else:
            near = ({"workers": [homes[at]], "allow_other_workers": True} for at in range(len(blocks)))
            blocks = [self.client.persist(block, **where) for block, where in zip(blocks, near, strict=True)]
        for address, agents in self.placed.items():
            for at in agents:
                block = blocks[at]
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
        for future in self.blocks.held:
            future.release()

    def run(self) -> "list[tuple[_Outcome, ...]]":
        contacts: dict[int, Contact] = {}
        for _ in self._polling(lambda: len(contacts) == len(self.blocks.matrices)):
            for own in self._ask(_host.contacts):
                contacts.update(own)
        self.load()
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
        workers = workers_of(self.client)
        for address, agents in self.placed.items():
            if address not in workers:
                names = checks.listing(self.blocks.layout.agents[at] for at in agents)
                raise PartyError(
                    f"the worker {address}, which hosted the agents {names}, died or left the cluster. "
                    "Dask ends a worker that runs out of memory: its log says whether that was the cause"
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
            living = [address for address in workers_of(self.client) if address in self.placed]
            _in_background(
                lambda: self.client.run(_host.stop, self.name, _PATIENCE, workers=living, on_error="ignore")
            ).result(_PATIENCE)


def fit(blocks: LazyBlocks, problems: list[Problem], options: Options, starts: list[Any]) -> "list[_Outcome]":
    """Solve each problem on the current client's cluster."""
    job = _Fit(Client.current(), blocks, options, problems[0].scores)
    try:
        job.launch(problems, starts)
        solved = job.run()
    except BaseException as error:
        try:
            if isinstance(error, OSError | KilledWorker | CancelledError):
                job.find_cause()
        finally:
            job.stop()
        raise
    return [
        next((own for own in parts if "linear" in own), parts[0])
        | {
            "coef": [own["coef"][0] for own in parts],
            "intercept": sum(own["intercept"] for own in parts),
        }
        for parts in solved
    ]
