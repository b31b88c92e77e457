"""The cost of a round, memory, many agents and users' own losses."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from fdadmm import FeaturePartitionedRegressor
from harness import best_time, correlated, goal_row, timed, write_table
from threadpoolctl import threadpool_limits

Model = partial(FeaturePartitionedRegressor, alpha=0.01, partition=4, graph="ring")


def noisy(rows: int, columns: int) -> tuple[Any, Any]:
    X, signal, rng = correlated(rows, columns, min(columns // 2, 50))
    return X, signal + rng.standard_normal(rows)


def round_time(X: Any, y: Any) -> float:
    """The median over the rounds of three fits."""
    gaps: list[float] = []
    for _ in range(3):
        clock: list[float] = []
        Model(precompute=False, callback=lambda _, clock=clock: clock.append(time.perf_counter())).fit(X, y)
        gaps.extend(np.diff(clock))
    return float(np.median(gaps))


def _resident(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])


def _extra_memory(rows: int, columns: int, options: dict[str, Any]) -> float:
    X, y = noisy(rows, columns)
    Model().fit(X[:50, :8], y[:50])
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _resident("VmRSS:")
    Model(**options).fit(X, y)
    return (_resident("VmHWM:") - before) / X.nbytes


def extra_memory(rows: int, columns: int, **options: Any) -> float:
    """The peak beyond the input, as a multiple of the input, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_extra_memory, rows, columns, options).result()


def main() -> None:
    X, y = noisy(200_000, 100)
    one, read = round_time(X, y), best_time(partial(np.dot, X.ravel(), X.ravel()))
    rows = [goal_row(f"a round on 200,000 × 100 ({1e3 * one:.0f} ms) / one read of the matrix", one / read, 2.5)]
    rows.append(
        goal_row("a round on 2,000,000 × 100 / a round on 200,000 × 100", round_time(*noisy(2_000_000, 100)) / one, 12)
    )
    small, large = (extra_memory(count, 100, precompute=False) for count in (200_000, 2_000_000))
    rows.append(goal_row("the same for extra memory", 10 * large / small, 12))
    rows.append(["extra memory / input, 200,000 × 100 without `precompute`", f"{small:.2f}", ""])
    rows.append(goal_row("extra memory / input, 200,000 × 100 with `precompute`", extra_memory(200_000, 100), 1))
    rows.append(goal_row("extra memory / input, 1,000 × 20,000", extra_memory(1000, 20_000, alpha=0.2), 1))

    X, y = noisy(10_000, 20)
    for name, own in (
        ("absolute_error", lambda e: np.abs(e)),
        ("huber", lambda e: np.minimum(abs(e), 1.35) * (abs(e) - np.minimum(abs(e), 1.35) / 2)),
    ):
        times = [best_time(partial(Model(loss).fit, X, y)) for loss in (own, name)]
        rows.append(goal_row(f"a lambda / the named `{name}`, 10,000 × 20", times[0] / times[1], 20))

    seconds, model = timed(
        partial(Model(alpha=0.1, partition=1000, graph="random", random_state=0).fit, *noisy(100, 1000))
    )
    rows.append(
        [f"1,000 agents on a random graph, 100 × 1,000: seconds for {model.n_iter_} rounds", f"{seconds:.1f}", ""]
    )
    assert model.converged_
    write_table("performance.md", "scaling", ["measure", "value", "goal"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
