"""Which worker hosts which agents."""

import time
from collections import Counter
from typing import Any

import dask
import numpy as np
from distributed import Client, futures_of

from fdadmm._core import PartyError
from fdadmm._engine.options import Options
from fdadmm._problem.blocks import Blocks
from fdadmm.dask import _cost

#: Below this share of its limit, a fit is not what ends a worker.
_HARMLESS = 0.05


def workers_of(client: Client) -> dict[str, Any]:
    """From the scheduler itself: in some releases the client's own record has only a few of them."""
    if client.status != "running" or client.scheduler is None:
        raise PartyError("the Dask client was closed, or has lost its scheduler")
    return dict(client.sync(client.scheduler.identity, n_workers=-1)["workers"])


def _running(client: Client, timeout: float) -> dict[str, Any]:
    """Wait for a worker that is not paused. An adaptive cluster starts one only when it sees a task."""
    deadline, demand = time.monotonic() + timeout, None
    while True:
        workers = workers_of(client)
        if running := {address: worker for address, worker in workers.items() if worker["status"] == "running"}:
            return running
        if time.monotonic() > deadline:
            if workers:
                raise MemoryError("Dask has paused every worker, as they are short of memory: add workers or memory")
            raise TimeoutError(f"the cluster got no worker within {timeout:g} seconds, the Dask setting fdadmm.timeout")
        demand = demand or client.submit(int, pure=False)
        time.sleep(0.1)


def place(
    client: Client, blocks: Blocks, options: Options, root: int, scores: int, timeout: float
) -> dict[str, list[int]]:
    """Give the costliest agent to the least loaded worker, and among those to one that holds its chunks already."""
    workers, degrees = _running(client, timeout), options.graph.adjacency().sum(axis=0)
    widths = [block.shape[1] for block in blocks.matrices]
    costs = [
        _cost.agent_bytes(blocks.rows, width * isinstance(block._meta, np.ndarray), scores, options.solver, int(degree))
        for block, width, degree in zip(blocks.matrices, widths, degrees, strict=True)
    ]
    costs[root] += _cost.root_bytes(blocks.rows, widths, scores) * (options.solver == "newton")
    placed: dict[str, list[int]] = {address: [] for address in workers}
    for at in sorted(range(len(costs)), key=lambda at: (-costs[at], -widths[at])):
        block = blocks.matrices[at]
        stored = futures_of(dask.optimize(block)[0]) if futures_of(block) else []
        held = Counter(address for each in client.who_has(stored).values() for address in each) if stored else Counter()
        placed[min(workers, key=lambda address: (sum(costs[own] for own in placed[address]), -held[address]))].append(
            at
        )
    for address, agents in placed.items():
        limit, needed = workers[address]["memory_limit"] or np.inf, sum(costs[at] for at in agents)
        if needed > max(_cost.FATAL * limit - _cost.BASE, _HARMLESS * limit):
            raise MemoryError(
                f"the worker {address} would need about {needed + _cost.BASE:,} bytes for its columns, the solver's "
                f"vectors and Python, and its memory limit is {limit:,}: give the workers more memory, cut X into more "
                "column chunks and add workers, or if the chunks are sparse, declare that with meta="
            )
    return {address: agents for address, agents in placed.items() if agents}
