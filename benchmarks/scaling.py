"""ADMM's cost of a round, memory, many agents and users' own losses, and how Newton's fits grow with the rows."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from catalogue import correlated
from fdadmm import FeaturePartitionedClassifier, FeaturePartitionedRegressor
from harness import best_time, measure_row, peak, reset_peak, timed, write_table
from sklearn.base import clone
from threadpoolctl import threadpool_limits

Data = Callable[[int, int], tuple[Any, Any]]
Admm = partial(FeaturePartitionedRegressor, alpha=0.01, partition=4, graph="ring", solver="admm")


def noisy(rows: int, columns: int) -> tuple[Any, Any]:
    X, signal, rng = correlated(rows, columns, min(columns // 2, 50))
    return X, signal + rng.standard_normal(rows)


def labelled(rows: int, columns: int) -> tuple[Any, Any]:
    X, signal, rng = correlated(rows, columns, min(columns // 2, 50))
    return X, np.sign(signal + rng.logistic(size=rows))


def round_time(X: Any, y: Any) -> float:
    """The median over the rounds of three fits."""
    gaps: list[float] = []
    for _ in range(3):
        clock: list[float] = []
        Admm(precompute=False, callback=lambda _, clock=clock: clock.append(time.perf_counter())).fit(X, y)
        gaps.extend(np.diff(clock))
    return float(np.median(gaps))


def _extra_memory(model: Any, rows: int, columns: int, data: Data) -> float:
    X, y = data(rows, columns)
    clone(model).fit(X[:50, :8], y[:50])
    before = reset_peak()
    model.fit(X, y)
    return (peak() - before) / X.nbytes


def extra_memory(model: Any, rows: int, columns: int, data: Data = noisy) -> float:
    """The peak beyond the input, as a multiple of the input, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_extra_memory, clone(model), rows, columns, data).result()


def admm() -> Iterator[list[str]]:
    X, y = noisy(200_000, 100)
    one, read = round_time(X, y), best_time(partial(np.dot, X.ravel(), X.ravel()))
    yield measure_row(f"a round on 200,000 × 100 ({1e3 * one:.0f} ms) / one read of the matrix", one / read)
    yield measure_row("a round on 2,000,000 × 100 / a round on 200,000 × 100", round_time(*noisy(2_000_000, 100)) / one)
    small, large = (extra_memory(Admm(precompute=False), count, 100) for count in (200_000, 2_000_000))
    yield measure_row("the same for extra memory", 10 * large / small)
    yield measure_row("extra memory / input, 200,000 × 100 without `precompute`", small)
    yield measure_row("extra memory / input, 200,000 × 100 with `precompute`", extra_memory(Admm(), 200_000, 100))
    yield measure_row("extra memory / input, 1,000 × 20,000", extra_memory(Admm(alpha=0.2), 1000, 20_000))

    X, y = noisy(10_000, 20)
    for name, own in (
        ("absolute_error", lambda e: np.abs(e)),
        ("huber", lambda e: np.minimum(abs(e), 1.35) * (abs(e) - np.minimum(abs(e), 1.35) / 2)),
    ):
        times = [best_time(partial(Admm(loss).fit, X, y)) for loss in (own, name)]
        yield measure_row(f"a lambda / the named `{name}`, 10,000 × 20", times[0] / times[1])

    seconds, model = timed(
        partial(Admm(alpha=0.1, partition=1000, graph="random", random_state=0).fit, *noisy(100, 1000))
    )
    assert model.converged_
    yield [f"1,000 agents on a random graph, 100 × 1,000: seconds for {model.n_iter_} rounds", f"{seconds:.1f}"]


def growth(name: str, model: Any, data: Data, rows: int = 100_000, columns: int = 50) -> Iterator[list[str]]:
    """A whole fit's time and extra memory at ten times the rows."""
    times, fits = [], []
    for count in (rows, 10 * rows):
        times.append(best_time(partial(model.fit, *data(count, columns)), 5))
        assert model.converged_ and model.solver_ == "newton"
        fits.append(f"{count:,} × {columns} ({times[-1]:.2f} s, {model.n_iter_} rounds)")
    yield measure_row(f"{name}: a fit on {fits[1]} / a fit on {fits[0]}", times[1] / times[0])
    small, large = (extra_memory(model, count, columns, data) for count in (rows, 10 * rows))
    yield measure_row(f"the same for extra memory ({large:.2f} and {small:.2f} times the input)", 10 * large / small)


def newton() -> Iterator[list[str]]:
    yield from growth("logistic, L2", FeaturePartitionedClassifier(), labelled)
    yield from growth("median, L1", FeaturePartitionedRegressor("absolute_error", "l1", alpha=1e-3), noisy)


def main() -> None:
    rows = [[solver, *row] for solver, part in (("ADMM", admm), ("Newton", newton)) for row in part()]
    write_table("performance.md", "scaling", ["solver", "measure", "value"], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
