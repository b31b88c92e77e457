"""What runs on a worker: one long task that hosts its agents, and the short calls that reach that task."""

import asyncio
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import psutil
from distributed import get_worker, secede
from distributed.comm import get_address_host
from scipy import sparse

from fdadmm import _core
from fdadmm._engine import links
from fdadmm._engine.links import Contact
from fdadmm._engine.options import Options, Problem
from fdadmm._problem.blocks import Blocks
from fdadmm._problem.graph import Graph
from fdadmm._problem.partition import Layout
from fdadmm.dask._sources import as_chunk

if TYPE_CHECKING:
    from fdadmm._core import _Outcome

_GLANCE = 0.1
#: File handles for an agent, for one end of a link while both ends dial, and to spare.
_HANDLES = (6, 2, 50)


@dataclass(frozen=True)
class Brief:
    """What a worker is told of a fit. Being no list or dict, it is not searched for tasks."""

    layout: Layout
    rows: int
    problems: list[Problem]
    #: Without the callback, which stays with the client.
    options: Options
    starts: list[Any]
    lockstep: bool
    timeout: float
    ports: range


class _Seat:
    """One agent: its port, its throwaway key, and its block as the chunks arrive."""

    def __init__(self, name: str, shape: tuple[int, int], worker: Any, ports: range) -> None:
        key, pem = _core.generate_key("agent")
        certificate = _core.read_certificate(pem.encode())
        self.listener = _listen(_host_of(worker.listen_address), ports, key.encode(), certificate)
        self.contact = (
            f"{name} on the worker {worker.address}",
            f"{_host_of(worker.address)}:{self.listener.port}",
            certificate,
        )
        self.name, self.shape = name, shape
        self.node: _core.Node | None = None
        #: The last round, while the client's callback has yet to answer it.
        self.round: tuple[Any, ...] | None = None
        self.verdicts: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._dense: Any = None
        self._sparse: dict[tuple[int, int], Any] = {}
        self._lock = threading.Lock()

    def fill(self, chunk: Any, rows: slice, columns: slice) -> None:
        expected = (rows.stop - rows.start, columns.stop - columns.start)
        if chunk.shape != expected:
            raise ValueError(f"a chunk of {self.name} has the shape {chunk.shape}, but its array declares {expected}")
        chunk = as_chunk(chunk, self.name)
        if sparse.issparse(chunk):
            self._sparse[rows.start, columns.start] = sparse.csr_array(chunk)
        elif expected == self.shape:
            self._dense = chunk
        else:
            with self._lock:
                if self._dense is None:
                    self._dense = np.empty(self.shape, order="C" if self.shape[0] > self.shape[1] else "F")
            self._dense[rows, columns] = chunk

    def take_block(self) -> Any:
        dense, chunks, self._dense, self._sparse = self._dense, self._sparse, None, {}
        if dense is None:
            tops, lefts = (sorted(set(starts)) for starts in zip(*chunks, strict=True))
            return sparse.block_array([[chunks[top, left] for left in lefts] for top in tops], format="csc")
        for (top, left), chunk in chunks.items():
            dense[top : top + chunk.shape[0], left : left + chunk.shape[1]] = chunk.toarray()
        return dense


def _aligned(value: Any) -> Any:
    """The arrays of a message lie wherever its bytes did, and the core reads only aligned ones."""
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="A")
    if isinstance(value, Problem):
        return Problem(**_aligned(vars(value)))
    if isinstance(value, dict):
        return {name: _aligned(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_aligned, value))
    return value


def _listen(host: str, ports: range, key: bytes, certificate: bytes) -> _core.Listener:
    for port in ports[:-1]:
        with suppress(OSError):
            return _core.Listener(f"{host}:{port}", key, certificate)
    try:
        return _core.Listener(f"{host}:{ports[-1]}", key, certificate)
    except OSError as error:
        if not ports[0]:
            raise
        raise ValueError(f"fdadmm.ports has no port left for another agent, from {ports[0]} on: {error}") from None


def _require_handles(agents: list[int], graph: Graph) -> None:
    """Raise this process's limit on open files if the agents need that, and if it may."""
    if sys.platform == "win32":
        return
    import resource

    ends = sum(end in agents for link in graph._links for end in link)
    needed = psutil.Process().num_fds() + _HANDLES[0] * len(agents) + _HANDLES[1] * ends + _HANDLES[2]
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise ValueError(
            f"{len(agents)} agents with {ends} links need about {needed:,} file handles on one worker, and `ulimit -n` "
            f'allows {hard:,}: raise it, add workers, or choose graph="random" or solver="newton"'
        )
    if 0 <= soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _host_of(address: str) -> str:
    host = "127.0.0.1" if address.startswith("inproc") else get_address_host(address)
    return f"[{host}]" if ":" in host else host


class _Host:
    def __init__(self, brief: Brief, agents: list[int], worker: Any) -> None:
        _require_handles(agents, brief.options.graph)
        layout = brief.layout
        shapes = {at: (brief.rows, len(layout.columns[at])) for at in agents}
        self.seats = {
            at: _Seat(f"agent {layout.agents[at]!r}", shape, worker, brief.ports) for at, shape in shapes.items()
        }
        self.brief = replace(brief, problems=_aligned(brief.problems), starts=_aligned(brief.starts))
        self.stopped = threading.Event()
        self.contacts: queue.SimpleQueue[list[Contact]] = queue.SimpleQueue()
        self.progress: tuple[int, float] | None = None

    def stop(self, reason: str = "the fit was stopped") -> None:
        self.stopped.set()
        for seat in self.seats.values():
            seat.verdicts.put(True)
            if seat.node:
                seat.node.stop(reason)

    def run(self, at: int) -> "list[_Outcome]":
        seat, brief = self.seats[at], self.brief
        assert seat.node

        def callback(*round: Any) -> bool:
            seat.round = round
            return self.stopped.is_set() or seat.verdicts.get()

        def solve(node: _core.Node, blocks: Blocks, problem: Problem, start: Any) -> "_Outcome":
            (outcome,) = links.run(
                node,
                blocks,
                at,
                problem,
                brief.options,
                origin=start and (start[0][at], start[1], start[2]),
                callback=callback if brief.lockstep else None,
                progress=(lambda *news: setattr(self, "progress", news)) if brief.options.verbose else None,
            )
            if problem.is_cox:
                root = brief.options.label_holder or 0
                linear = node.sum(blocks.matrices[at] @ outcome["coef"][0], root, shared=False)
                outcome.update({"linear": linear} if at == root else {})
            return outcome

        try:
            blocks = Blocks(brief.layout, [seat.take_block()] * len(brief.layout.agents))
            return [solve(seat.node, blocks, *own) for own in zip(brief.problems, brief.starts, strict=True)]
        except BaseException as error:
            seat.node.stop(f"{seat.contact[0]} failed: {error!r}")
            raise
        finally:
            seat.node.close()


#: By fit and worker, since workers may share a process.
_HOSTS: dict[tuple[str, str], _Host] = {}


def host(fit: str, brief: Brief, agents: list[int]) -> "dict[int, list[_Outcome]]":
    """The long task. It gives up its worker's thread, so that it holds up neither the loading nor another fit."""
    worker = get_worker()
    key = worker.get_current_task()
    secede()

    def is_wanted() -> bool:
        """Dask cannot end a running task, but marks it when its client cancels it or goes away."""
        task = worker.state.tasks.get(key)
        return (
            not own.stopped.is_set()
            and task is not None
            and task.state != "cancelled"
            and worker.status.name not in ("closing", "closed")
        )

    own = _HOSTS[fit, worker.address] = _Host(brief, agents, worker)
    try:
        contacts = None
        while not contacts:
            if not is_wanted():
                return {}
            with suppress(queue.Empty):
                contacts = own.contacts.get(timeout=_GLANCE)
        for at, seat in own.seats.items():
            graph = brief.options.graph
            seat.node = links.connect(seat.listener, at, contacts, graph, {}, brief.timeout, brief.timeout)
        with ThreadPoolExecutor(len(agents), "fdadmm-agent") as pool:
            running = {at: pool.submit(own.run, at) for at in agents}
            while wait(running.values(), _GLANCE).not_done:
                if not is_wanted() or any(each.done() and each.exception() for each in running.values()):
                    own.stop()
        errors = [error for each in running.values() if (error := each.exception())]
        if errors:
            raise min(errors, key=lambda error: isinstance(error, _core.PartyError))
        return {at: each.result() for at, each in running.items()}
    finally:
        for seat in own.seats.values():
            if seat.node:
                seat.node.stop("the fit was stopped")
                seat.node.close()
            del seat.listener  # a failed task's traceback would keep the port open
        own.seats = {}
        del _HOSTS[fit, worker.address]


def fill(chunk: Any, place: tuple[int, int, int, int], fit: str, agent: int) -> None:
    if own := _HOSTS.get((fit, get_worker().address)):
        own.seats[agent].fill(chunk, slice(*place[:2]), slice(*place[2:]))


def contacts(fit: str, dask_worker: Any) -> dict[int, Contact]:
    own = _HOSTS.get((fit, dask_worker.address))
    return {at: seat.contact for at, seat in own.seats.items()} if own else {}


def start(fit: str, everyone: list[Contact], dask_worker: Any) -> None:
    _HOSTS[fit, dask_worker.address].contacts.put(everyone)


def news(fit: str, verdict: bool | None, dask_worker: Any) -> tuple[Any, dict[int, Any]]:
    """Pass on the callback's verdict, and return the progress and the rounds that wait for the next one."""
    if not (own := _HOSTS.get((fit, dask_worker.address))):
        return None, {}
    for seat in own.seats.values() if verdict is not None else ():
        seat.round = None
        seat.verdicts.put(bool(verdict))
    return own.progress, {at: seat.round for at, seat in own.seats.items() if seat.round}


async def stop(fit: str, patience: float, dask_worker: Any) -> None:
    """Return once the agents have ended and their ports are free."""
    deadline = time.monotonic() + patience
    while (own := _HOSTS.get((fit, dask_worker.address))) and time.monotonic() < deadline:
        own.stop()
        await asyncio.sleep(0.02)
