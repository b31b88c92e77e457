"""Fits on four Dask workers: an 8 GB matrix, the cost model, and a race with dask-glm. Arguments pick parts."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import fdadmm
import networkx as nx
import numpy as np
from catalogue import correlated
from distributed import Client, LocalCluster, wait
from fdadmm.dask import FeaturePartitionedClassifier, FeaturePartitionedRegressor
from harness import measure_row, timed, write_table

WORKERS, CORES = 4, 2
ACCURACY, LIMIT = 1e-6, 60.0


def cluster() -> LocalCluster:
    return LocalCluster(n_workers=WORKERS, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def peak() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def loopback_bytes() -> int:
    return int(Path("/proc/net/dev").read_text().split("lo:")[1].split()[0])


#: A round's core nanoseconds for each row and column, row and direction of the basis, and row and link of the tree.
PER_COLUMN, PER_DIRECTION, PER_LINK = 4.2, 10, 95


def modelled(rows: int, columns: int, agents: int, rounds: int) -> tuple[float, float, float]:
    """A round's core seconds, the root's worker's bytes and a round's bytes sent, as in docs/methods/cluster.md."""
    directions = min(rounds, 24)
    seconds = 1e-9 * rows * (PER_COLUMN * columns + PER_DIRECTION * directions / 2 + PER_LINK * (agents - 1))
    return seconds, 8 * rows * ((columns + 10 * agents) / WORKERS + directions + 12), 16 * rows * (agents - 1)


def measure(rows: int, columns: int, agents: int, graph: str) -> tuple[list[str], float]:
    """Fit made-up chunks that are never stored. Return a row of the table, and the largest worker's peak."""
    with cluster() as workers, Client(workers) as client:
        X = da.random.default_rng(0).standard_normal((rows, columns), chunks=(50_000, columns // agents))
        truth = np.random.default_rng(0).standard_normal(columns)
        y = (X @ truth).compute() + np.random.default_rng(1).standard_normal(rows)
        marks: list[tuple[float, int]] = []
        model = FeaturePartitionedRegressor(
            alpha=0.01, graph=graph, callback=lambda _: marks.append((time.perf_counter(), loopback_bytes()))
        )
        seconds, _ = timed(partial(model.fit, X, y))
        assert model.converged_ and np.abs(model.coef_ - truth).max() < 0.05
        memory = max(client.run(peak).values())
    round_time, sent = np.diff(marks, axis=0).mean(axis=0)
    cost = modelled(rows, columns, agents, model.n_iter_)
    pairs = (round_time, cost[0] / CORES), (memory / 1e9, cost[1] / 1e9 + 0.3), (sent / 1e6, cost[2] / 1e6)
    row = [f"{rows:,} × {columns}", f"{agents}, {graph}", str(model.n_iter_), f"{seconds:.0f}"]
    row += [f"{found:.3g} ({expected:.3g})" for found, expected in pairs]
    print(row, flush=True)
    return row, memory


def costs() -> None:
    largest, memory = measure(2_000_000, 500, 4, "ring")
    peaks = [measure_row("8 GB matrix: the largest worker's peak / the matrix", memory / 8e9)]
    peaks.append(measure_row("8 GB matrix: the client's peak, with the scheduler, in GB", peak() / 1e9))
    write_table("cluster.md", "large", ["measure", "value"], peaks)
    others = (
        (1_000_000, 100, 4, "complete"),
        (500_000, 400, 8, "ring"),
    )
    header = ["matrix", "agents", "rounds", "seconds in all", "seconds a round", "GB at a worker", "MB a round"]
    write_table("cluster.md", "costs", header, [largest, *(measure(*case)[0] for case in others)])


def projection() -> None:
    """100 workers with 10,000,000 × 125 each. A small fit gives the rounds, which are the same on every graph."""
    X, signal, rng = correlated(40_000, 500, 250)  # too many rows for teams, as in the projection
    small = fdadmm.FeaturePartitionedRegressor(alpha=0.01, partition=100, solver="newton")
    rounds, rows = small.fit(X, signal + rng.standard_normal(len(X))).n_iter_, []
    graphs = {f"`networkx.random_regular_graph({d}, 100)`": nx.random_regular_graph(d, 100, seed=0) for d in (4, 8)}
    named = {
        f'`"{name}"`': nx.Graph(fdadmm.Graph(100, name, random_state=0).edges)
        for name in ("random", "complete", "ring")
    }
    for name, graph in (graphs | named).items():
        tree = nx.bfs_tree(graph, root := nx.center(graph)[0])

        def links_in_turn(agent: int, tree: Any = tree) -> float:
            """An agent serves its children one after another, and each takes its half of a link's work."""
            return (tree.out_degree(agent) + 1) / 2 + max(map(links_in_turn, tree[agent])) if tree[agent] else 0

        seconds = 1e-2 * (PER_COLUMN * 125 + PER_DIRECTION * min(rounds, 24) / 2 + PER_LINK * links_in_turn(root))
        sent = 0.08 * max(degree for _, degree in tree.degree)
        rows.append([name, rounds, *(f"{x:.1f}" for x in (seconds, rounds * seconds / 60, sent))])
    header = ["graph", "rounds", "seconds a round", "minutes", "GB that the busiest agent sends a round"]
    write_table("cluster.md", "projection", header, rows)


def fewest_iterations(fit: Callable[[int], Any], excess: Callable[[Any], float], limit: float) -> float:
    """The time of the fewest iterations that are accurate enough, or infinity if they take longer than the limit.

    Each count that is tried is where the last two say that the excess, falling geometrically, would be small enough.
    """
    too_few, enough, best, tried, count = 0, np.inf, np.inf, [], 3
    while enough != too_few + 1:
        seconds, x = timed(partial(fit, count))
        tried.append((count, np.log(max(excess(x), 1e-6 * ACCURACY) / ACCURACY)))
        if tried[-1][1] <= 0:
            enough, best = count, seconds
        elif seconds > limit:
            return np.inf
        else:
            too_few = count
        (first, high), (second, low) = ([(0, 14.0), *tried])[-2:]
        guess = np.ceil(second + low * (second - first) / (high - low)) if high != low else np.inf
        count = int(
            max(too_few + 1, min(guess if guess > 0 else np.inf, enough - 1, count * 1.2 * limit / seconds, 4 * count))
        )
    return best


def duel(name: str, X: Any, y: Any, by_rows: Any, by_columns: Any, alpha: float) -> list[str]:
    from dask_glm import algorithms, families

    logistic, penalty = name.startswith("logistic"), "l1" if name.endswith("L1") else "l2"
    kind = FeaturePartitionedClassifier if logistic else FeaturePartitionedRegressor

    def objective(x: Any) -> float:
        loss = np.logaddexp(0, (1 - 2 * y) * (X @ x)).mean() if logistic else 0.5 * np.mean((X @ x - y) ** 2)
        return float(loss + alpha * (np.abs(x).sum() if penalty == "l1" else 0.5 * x @ x))

    def own(count: int) -> Any:
        model = kind(penalty=penalty, alpha=alpha, fit_intercept=False, tol=0, max_iter=count)
        return model.fit(by_columns, y).coef_.ravel()

    def peer(solver: str, options: dict[str, float], count: int) -> Any:
        family, weight = (families.Logistic, len(X)) if logistic else (families.Normal, 2 * len(X))
        problem = {"family": family, "regularizer": penalty, "lamduh": alpha * weight, "normalize": False}
        return getattr(algorithms, solver)(by_rows, target, max_iter=count, **problem, **options)

    def excess(x: Any) -> float:
        return objective(x) / least - 1

    least, target = objective(own(16)), da.from_array(y, by_rows.chunks[:1]).persist()
    seconds, curvature = fewest_iterations(own, excess, LIMIT), len(X) / WORKERS * (0.1 if logistic else 2)
    solvers = {"lbfgs": {"tol": 0.0}} if penalty == "l2" else {}  # it takes no L1 penalty, and newton takes none at all
    solvers |= {"proximal_grad": {"tol": 0.0}, "admm": {"abstol": 0.0, "reltol": 0.0, "rho": curvature}}
    times: dict[str, float] = {}
    for solver, options in solvers.items():
        times[solver] = fewest_iterations(partial(peer, solver, options), excess, min([LIMIT, *times.values()]))
        print(f"  {name}: fdadmm {seconds:.1f} s, {solver} {times[solver]:.1f} s", flush=True)
    best = min(times, key=times.__getitem__)
    shown = (
        f"`{best}` ({times[best]:.1f} s)" if times[best] < np.inf else f"{LIMIT:.0f} s, in which no solver got there"
    )
    return measure_row(
        f"{name}: fdadmm ({seconds:.1f} s) / {shown}", seconds / (times[best] if times[best] < np.inf else LIMIT)
    )


def race() -> None:
    X, signal, rng = correlated(1_000_000, 100, 50)
    noisy, labels = signal + rng.standard_normal(len(X)), 1.0 * (signal / 4 + rng.logistic(size=len(X)) > 0)
    with cluster() as workers, Client(workers) as client:

        def spread(axis: int) -> Any:
            parts = [np.ascontiguousarray(part) for part in np.split(X, WORKERS, axis)]
            homes = zip(parts, client.nthreads(), strict=True)
            placed = [da.from_delayed(client.scatter(part, [home]), part.shape, float) for part, home in homes]
            array = da.concatenate(placed, axis).map_blocks(np.copy).persist()  # a copy is aligned in memory
            wait(array)
            return array

        layouts = spread(0), spread(1)
        cases = (
            ("squared, L1", noisy, 0.01),
            ("squared, L2", noisy, 0.01),
            ("logistic, L1", labels, 1e-3),
            ("logistic, L2", labels, 1e-3),
        )
        rows = [duel(name, X, y, *layouts, alpha) for name, y, alpha in cases]
    write_table("cluster.md", "race", ["1,000,000 × 100", "ratio"], rows)


if __name__ == "__main__":
    for part in (costs, projection, race):
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part()
