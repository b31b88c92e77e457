"""Parties in processes of their own: against one process, against openmined-psi, and over slow links."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from catalogue import correlated
from fdadmm import FeaturePartitionedRegressor, Party
from harness import best_time, measure_row, timed, write_table
from loopback import Relays, write_network


class Timed(Party):
    """Notes when it begins to match ids and to fit."""

    def _tell(self, news: str) -> None:
        self.__dict__.setdefault("clock", {})[news.split()[0]] = time.perf_counter()


def take_part(network: Path, name: str, X: Any, ids: Any, y: Any) -> tuple[float, float, dict[str, Any]]:
    party = Timed(network, name, network.parent / "keys" / f"{name}.key", n_jobs=1)
    summary = party.fit(X, ids, **y if isinstance(y, dict) else {"target": y}).summary()
    return party.clock["Fitting"] - party.clock["All"], time.perf_counter() - party.clock["Fitting"], summary


def together(
    blocks: list[Any], ids: list[Any], y: Any, model: dict[str, Any], relays: Relays | None = None, **network: Any
) -> tuple[float, float, dict[str, Any]]:
    """The slowest party's seconds to match and to fit, and the label holder's summary. A dict `y` has arguments."""
    names, context = [f"p{at}" for at in range(len(blocks))], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(len(blocks), context) as pool:
        path = write_network(Path(folder), names, model, relays, **network)
        targets = [y] + [None] * (len(blocks) - 1)
        matching, fitting, summaries = zip(
            *pool.map(partial(take_part, path), names, blocks, ids, targets), strict=True
        )
    assert summaries[0]["converged"]
    return max(matching), max(fitting), summaries[0]


def large() -> list[list[str]]:
    X, signal, rng = correlated(1_000_000, 40, 20)
    y, model = signal + rng.standard_normal(len(X)), {"alpha": 0.01, "tol": 1e-7}
    runs = [together(np.split(X, 2, axis=1), [np.arange(len(X))] * 2, y, model, alignment="plain") for _ in range(2)]
    seconds, rows = min(run[1] for run in runs), []
    for threads in (1, 2):
        peer = FeaturePartitionedRegressor(partition=2, label_holder=0, precompute=False, n_jobs=threads, **model)
        alone = best_time(partial(peer.fit, X, y), 10)
        what = f"two parties, 1,000,000 × 20 each ({seconds:.1f} s) / one process, `n_jobs={threads}` ({alone:.1f} s)"
        rows.append(measure_row(what, seconds / alone))
    return [*rows, ["seconds for their plain alignment and encoding", f"{min(run[0] for run in runs):.1f}"]]


def intersection(count: int = 100_000) -> list[str]:
    import private_set_intersection.python as psi

    ids = [[f"customer-{k}" for k in range(start, start + count)] for start in (0, count // 2)]
    X = np.random.default_rng(0).standard_normal((count, 2))
    own, _, summary = together([X[:, :1], X[:, 1:]], ids, X.sum(axis=1), {})
    client, server = psi.client.CreateWithNewKey(True), psi.server.CreateWithNewKey(True)
    first, setup = timed(partial(server.CreateSetupMessage, 1e-9, count, ids[1], psi.DataStructure.RAW))
    second, request = timed(partial(client.CreateRequest, ids[0]))
    rest, found = timed(lambda: client.GetIntersection(setup, server.ProcessRequest(request)))
    assert len(found) == summary["rows_matched"] == count // 2
    peer = max(first, second) + rest  # its two sides could take their first steps at once
    return measure_row(f"private alignment of 100,000 ids ({own:.1f} s) / `openmined-psi` ({peer:.1f} s)", own / peer)


def slow_links(parties: int, graph: str, loss: str = "squared_error") -> list[str]:
    X, signal, rng = correlated(10_000, 5 * parties, 10)
    relays, ids = Relays(0.05), [np.arange(len(X))] * parties
    y = signal + rng.standard_normal(len(X))
    try:
        _, seconds, summary = together(
            np.split(X, parties, axis=1), ids, y, {"loss": loss, "alpha": 0.01}, relays, graph=graph, alignment="plain"
        )
    finally:
        relays.close()
    counts = (summary["rounds"], f"{summary['bytes'] / 1e6:.1f}", f"{relays.bytes / 1e6:.1f}")
    return [f"`{loss}`", str(parties), graph, *counts, f"{seconds:.1f}", f"{1e3 * seconds / summary['rounds']:.0f}"]


def main() -> None:
    write_table("performance.md", "parties", ["measure", "value"], [*large(), intersection()])
    cases = ((3, "ring"), (3, "line"), (8, "complete"), (8, "ring"), (8, "line"), (3, "complete", "absolute_error"))
    header = [
        "loss, with an elastic net",
        "parties",
        "graph",
        "rounds",
        "MB of the rounds",
        "MB on the wire",
        "seconds",
        "ms a round",
    ]
    write_table("performance.md", "latency", header, [slow_links(*case) for case in cases])


if __name__ == "__main__":
    main()
